# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 07 From your catalogue to a paper
#
# You have a table of halo stars. What mass does it imply, and what will a referee ask before believing it?
#
# This notebook is a template, in the order of a short paper: the table, the fit, its checks, its robustness
# and the methods. Copy it, and set `catalogue` in the next cell. You can also pass the path from a shell:
#
# ```
# papermill notebooks/07_your_catalogue.ipynb mine.ipynb -r catalogue stars.fits
# ```
#
# Without a path it makes a **mock** table, whose true mass is known.
# [docs/catalogue.md](../docs/catalogue.md) lists the formats, column names and units that are understood.
#
# **Reads** your table. **Writes** `your_catalogue/` in the data folder, with the tables, figures and LaTeX of
# [docs/formats.md](../docs/formats.md). **Takes** about a minute for 5,000 stars, most of it in the refits.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # the size of the mock table; your own is always used in full
catalogue = ""  # the path of your table; empty means a mock
columns = {}  # columns that are not recognised, such as {"pmra": "MU_A:arcsec/yr"}
where = ""  # the rows to keep, such as "FEH < -1.2 and abs(z_gc) > 4"
method = ""  # "df" or "direct"; empty means "direct" if you give a selection or a density, and else "df"
survey = ""  # a known selection, if you have one: "desi", or the path of a survey file
complete = False  # True if the sample has no selection at all
density = ""  # the tracers' measured density, such as "broken:-2.05,-4.47,18"; or "counts", or "none"
slope_error = 0.15  # how well each slope of that density is known
keep_clumps = False  # True leaves satellites and streams in
streaming = False  # also fit the axis of the halo's rotation
reflex = False  # with a selection or a density, also fit a bulk motion of the halo
outliers = False  # with a selection or a density, also allow for stars at wrong distances
lmc = ""  # "auto", "none", or the LMC's mass in Msun; empty means "auto" for a table of observed stars
baryons = ""  # "cautun2020", "mcmillan2017", "none", or a TOML file; empty means the first
halo = ""  # the form from which M200 is taken: "nfw", "contracted" or "einasto"; empty means the first
more = {}  # other keywords of fit, such as {"speed_limit": 350, "distance_scale": (1.0, 0.03)}
seed = 0  # the same seed and table give the same result
robustness = True  # False skips the refits
variations = {}  # your own, as keywords of fit: {"bright stars": {"where": "G < 18"}}
others = []  # folders of fits to other tracers of the same galaxy, to combine with this one
rotation_curve = ""  # the disc's, to combine with it: "eilers2019" for the Milky Way, or a file
masses = ""  # a file of enclosed masses from other work, to combine with it
mock_stretch = 1.05  # the mock's distances are too long by this factor

# %%
# %matplotlib inline
import numpy as np
from IPython.display import display

import nimble_lib
from nimble_lib.mocks import stream_galaxy
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
mock = None if catalogue else stream_galaxy(work.rng("your galaxy"))

# %% [markdown] tags=["compute"]
# ## 1. The table
#
# Each star needs a position on the sky, a distance (or a magnitude, if it is a standard candle), a proper
# motion and a line-of-sight velocity, with their errors. A star that lacks one of the two kinds of velocity
# still counts.
#
# The mock is a flattened halo crossed by streams, seen through a selection that the fit is not told. Like any
# real table it has a wrong distance scale. With your own table this cell does nothing.

# %%
if mock:
    from nimble_lib.tables import write_catalogue

    stars = mock.survey(2_000 if quick else 5_000, work.rng("your catalogue"), tracer="bhb")
    stars.distance_modulus[:] += 5 * np.log10(mock_stretch)
    catalogue = work.product("your_catalogue/mock_stars.csv")
    write_catalogue(stars, catalogue)

# %% [markdown]
# ## 2. The fit
#
# Few catalogues come with a selection function. So the default method, `df`, asks only how the stars move
# *given where they are*. In equilibrium their distribution function depends on the energy
# $E = \Phi(r) + v^2/2$ and the angular momentum $L$, and each star contributes
#
# $$
# p(\mathbf v \mid \mathbf x) = \frac{f(E, L)}{\int f(E, L)\, d^3v},
# $$
#
# averaged over its measurement errors. Any selection on position cancels from this ratio. The fit finds the
# potential $\Phi$, and hence the mass, for which a single $f$ describes the velocities at every radius
# (notebook 14). A selection on velocity does not cancel, so the fit looks for the edge that such a cut
# leaves, and allows for any that it finds. If you know that the table was cut at a maximum speed, give it as
# `speed_limit` in the parameter `more`.
#
# Distances turn proper motions into velocities, so a wrong distance scale would give a wrong mass. The fit
# therefore measures that scale, the Sun's motion and the other calibrations, each under a prior. It also
# allows for thick-disc stars and stars at wrong distances. Satellites and streams are removed first. If the
# outer halo shows the reflex of the Large Magellanic Cloud, the fit corrects for that too (notebook 19).
#
# Velocities alone fix the mass well near 20 kpc, but hardly at all in the outer halo. To reach further, set
# `method = "df"` and give the tracers' measured `density` (notebook 19). If you give a selection or a density
# and no method, the Jeans equation is fitted instead (notebook 09). The methods at the end say which was run.

# %%
options = {
    "columns": columns,
    "where": where or None,
    "method": method or None,
    "survey": survey or None,
    "complete": complete,
    "density": density or None,
    "slope_error": slope_error,
    "keep_clumps": keep_clumps,
    "streaming": streaming,
    "reflex": reflex,
    "outliers": outliers,
    "lmc": lmc or None,
    "baryons": baryons or None,
    "halo": halo or None,
    "seed": seed,
    "robustness": variations or robustness,
}
result = nimble_lib.fit(catalogue, **(options | more))
result.save(work.product("your_catalogue/fit.h5").parent)

# %% [markdown] tags=["gather"]
# Read the report before anything else. It says what each column was taken to be. Where a unit is marked
# *assumed*, the file stated none; if that is wrong, set it in `columns`. If a message suggests the
# command-line option `--column pmra=NAME:UNIT`, put `{"pmra": "NAME:UNIT"}` in `columns`.

# %%
result = nimble_lib.load(work.data / "your_catalogue")
tables = result.tables()
figures = result.figures()
print(*result.report, sep="\n")

# %% [markdown]
# ## 3. The result
#
# The mass has two errors. The **statistical** one is the 68% credible interval, with the calibration
# marginalised. The **systematic** one is what a galaxy's shape and disequilibrium add, as measured on
# simulated galaxies in notebook 15. For a real galaxy, add them in quadrature.
#
# Quote the mass only where the stars constrain it. In the grey regions at either end of the figure, the mass
# comes from the priors. $M_{200}$ and the escape speed extend a model of the halo far beyond the last star,
# so they are marked as extrapolated, and $M_{200}$ is given for three forms of that halo. The published
# values are the Milky Way's, so a mock need not agree with them.

# %%
print(result)
figures["mass"]

# %% [markdown]
# The corner plot shows which errors are correlated: $M_{200}$ with the concentration, and the distance scale
# with the Sun's velocity. To compute anything else, such as the slope of the rotation curve, use
# `result.draws(total=True)`. It has a row for each posterior draw, and includes the systematic error.
# `result.potential()` gives the potential, for orbits in galpy, Agama or gala.

# %%
for name in ("corner", "anisotropy"):
    if name in figures:
        display(figures[name])

# %% [markdown]
# ## 4. Does the model describe the stars?
#
# A narrow interval means little if the model is wrong. Every fit simulates stars from its model and compares
# them with those observed. Each failure is a warning that says what to try, and
# [docs/warnings.md](../docs/warnings.md) explains them. They are saved in every table's header.
#
# The sky map shows which stars were removed as substructure. `tables["clumps"]` lists those rows, and
# `tables["membership"]` gives each other row's chance of being a halo star.

# %%
print(*result.warnings or ["The fit gave no warning."], sep="\n")
display(figures["model_checks"], figures["sky"])

# %% [markdown]
# ## 5. Is it robust?
#
# A referee will ask how the mass depends on each choice. The mass from half of a sample differs from that of
# the whole by chance alone. The two fits share stars, so the variance of that shift is the difference of
# their variances:
#
# $$
# \sigma^2_\mathrm{shift} = \sigma^2_\mathrm{part} - \sigma^2_\mathrm{whole}.
# $$
#
# The bars below are that $\sigma_\mathrm{shift}$, and the shaded band is the total uncertainty of the first
# fit. A variation is named, in red, if it moves the mass or the distance scale by over $3.3\sigma$.

# %%
if "robustness" in figures:
    display(figures["robustness"])

# %% [markdown]
# All tracers orbit in the same potential, so another sample is the best test of all. `combine` joins saved
# fits, the disc's rotation curve and masses from other work, and warns if they disagree (notebook 16).

# %%
if others or rotation_curve or masses:
    joint = nimble_lib.combine(
        [result, *others], rotation_curve=rotation_curve or None, masses=masses or None
    )
    print(joint, *joint.warnings, sep="\n")
    display(joint.plot())

# %% [markdown]
# ## 6. Writing it up
#
# The folder holds each figure as a PDF at a journal's width, and the tables `masses.tex` and
# `robustness.tex`. The text below is `methods.tex`, and its BibTeX is `references.bib`. It is made from the
# record of the fit, so it changes when your choices do. Copy it into your paper before you edit it, because
# a later fit refuses to overwrite a file that you have changed. Add the citation of your catalogue.

# %%
print(result.methods())

# %% [markdown]
# ## A check
#
# For the mock we know the answer. Its halo is in equilibrium apart from the streams, so the fitted mass
# should lie within three times its total uncertainty of the truth. The fitted distance scale should likewise
# undo `mock_stretch`. Your own table has no known answer, so its checks are the warnings and refits above.

# %%
if mock:
    rows = tables["masses"][~tables["masses"]["extrapolated"]]
    total = np.hypot((rows["mass_p84"] - rows["mass_p16"]) / 2, rows["mass_systematic"]).value
    deviations = list((rows["mass_p50"].value - mock.enclosed_mass(rows["r"].value)) / total)
    if result.settings["method"] == "df":
        scale = result.draws()["distance_scale"]
        deviations.append((np.median(scale) - 1 / mock_stretch) / np.std(scale))
    assert np.all(np.abs(deviations) < 3), deviations
    print(f"The true mass is within {np.ceil(np.abs(deviations).max()):.0f} sigma of the fit.")

# %% [markdown]
# ## Things to try
#
# - Set `mock_stretch = 0.9`. The fitted scale follows, and the mass hardly moves.
# - Set `keep_clumps = True`. Do the model checks or the variations notice the streams?
# - Set `variations = {"high latitudes": {"where": "abs(b) > 45"}}`, and find it in the figure of section 5.
