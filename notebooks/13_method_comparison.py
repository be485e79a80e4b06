# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 13 Four methods on galaxies with substructure
#
# On smooth halos the direct method beats the paper's (notebook 11). Is it still the better method on halos
# made of streams and shells, and is either method better than the simple estimators that preceded them?
#
# With tens of thousands of stars, noise matters little, and a method is only as good as its assumptions. All
# four methods here assume equilibrium, so we should expect the galaxy's debris to set the error of each. We
# give them the same stars, so that the differences between them are due to the methods alone.
#
# **Reads** the galaxies and surveys of notebooks 02 and 04. **Writes**
# `evidence/method_comparison_<batch>.ecsv`, `evidence/removal_<batch>.ecsv`, the figures `methods_error_free`
# and `methods_survey`, and `method_comparison.md`. **Takes** under a minute for each galaxy at full size, and
# seconds when quick. [figures/method_comparison.md](../figures/method_comparison.md) is from a full run.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # "galpy" or "agama"; only the equilibrium mocks use it
latte = ""  # folder of Latte snapshots; empty means the stand-ins
batch = 0  # which galaxy Part 1 fits: 0, 1 or 2
batches = 1  # how many galaxies Part 2 reads
keep_substructure = False  # True leaves satellites and streams in the direct fits
shells = 10  # of binned Jeans without errors; a survey gets three fewer

# %%
import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte)

# %% [markdown] tags=["compute"]
# ## Part 1: one galaxy
#
# These are the paper's Figures 5 and 7 again: a galaxy of notebook 02, first without errors and then as
# surveyed. Two classic estimators join in. **Binned Jeans** takes finite differences between shells. The
# **tracer mass estimator** of Watkins, Evans & An (2010) assumes power laws, $\Phi \propto r^{-\alpha}$ and
# $\rho \propto r^{-\gamma}$:
#
# $$
# M(\lt R) = \frac{\alpha + \gamma - 2 \beta}{G} R^{1 - \alpha} \langle v_r^2 r^\alpha \rangle .
# $$
#
# We give it the Milky Way's $\alpha$, and measure $\gamma$ and $\beta$ between $R/2$ and $R$. Both baselines
# are corrected for the selection and the velocity errors, and take distances at face value.
#
# Each method is run with its default settings. So the direct one first removes the satellites and streams
# that it finds, and the other three keep every star. The paper's method has the paper's own knots.

# %%
from nimble_lib import fit
from nimble_lib.mocks import describe_origin, load_catalogue, load_mock
from nimble_lib.paper import Scores, WeightedStars, binned_jeans, score, tracer_mass

name = work.galaxies[batch]
mock = load_mock(work.need(f"mocks/{name}.h5"))


def four_methods(sample, survey, data, sun):
    rng = work.rng(f"bootstrap {mock.name} {data} {sun}")
    if survey is None:
        stars = WeightedStars.of_particles(sample)
        radius = np.geomspace(5, 100, 40)
        binned = binned_jeans(stars, (5, 100), rng, bins=shells)
        tracer = tracer_mass(stars, (5, 100), rng)
    else:  # the shells must lie within the survey's reach
        stars = WeightedStars.of_catalogue(sample, survey)
        radius = np.geomspace(15, 100, 40)
        binned = binned_jeans(stars, (15, 90), rng, bins=shells - 3)
        tracer = tracer_mass(stars, (20, 100), rng)
    paper = fit(sample, survey=survey, method="paper", knots=(5, 80, 5))
    direct = fit(sample, survey=survey, keep_clumps=keep_substructure, cross_check=False)
    removed = direct.diagnostics.get("clumps", {}).get("removed", 0) / len(sample)
    labels = {"galaxy": mock.name, "origin": describe_origin([mock]), "data": data, "sun": sun}
    for method, profile, warnings in (
        ("direct", direct.profile, direct.warnings),
        ("paper", paper.profile, paper.warnings),
        ("binned", binned, ()),
        ("tracer", tracer, ()),
    ):
        row = score(profile, mock.true_mass, radius, warnings)
        yield labels | {"method": method, "removed": removed if method == "direct" else 0.0} | row


rows = list(four_methods(mock.tracers, None, "error-free", 0))
for sun in work.suns:
    for release in ("dr3", "dr5"):
        catalogue, survey = load_catalogue(work.need(f"surveys/{name}_sun{sun}_{release}.h5"))
        rows += four_methods(catalogue, survey, release.upper(), sun)
Scores(rows).save(work.product(f"evidence/method_comparison_{batch}.ecsv"))
print(f"{mock.name}: {len(rows)} estimates")

# %% [markdown]
# ### What the search finds
#
# The stand-ins are all debris, so they cannot say how much smooth halo the search for substructure takes by
# mistake. For that we draw random galaxies in which every star's origin is known, and count what is found of
# each kind: without errors, in a survey, and in that survey with one kind of velocity withheld.

# %%
from dataclasses import replace

from nimble_lib.mocks import lumpy_galaxy
from nimble_lib.substructure import find_substructure
from nimble_lib.survey import DESI

withheld = {
    "survey": (),
    "survey without proper motions": ("pml", "pmb", "pml_error", "pmb_error", "pml_pmb_corr"),
    "survey without line-of-sight velocities": ("radial_velocity", "radial_velocity_error"),
}
counts = []
size = 2000 if quick else 5000
for number in range(1 if quick else 4):
    galaxy = lumpy_galaxy(rng := work.rng(f"labelled galaxy {batch} {number}"))
    samples = {"error-free": galaxy.labelled_particles(size, rng)}
    (seen, origin) = galaxy.labelled_survey(size, rng)
    for label, columns in withheld.items():
        samples[label] = replace(seen, **{column: np.full(len(seen), np.nan) for column in columns}), origin
    for label, (stars, origin) in samples.items():
        found = find_substructure(stars, DESI.sun) > 0
        kinds = np.char.partition(origin, " ")[:, 0]
        kinds = np.where(np.isin(kinds, ["satellite", "stream", "shell"]), kinds, "smooth")
        for kind in np.unique(kinds):
            own = found[kinds == kind]
            counts.append({"sample": label, "kind": kind, "stars": len(own), "found": own.sum()})
Scores(counts).save(work.product(f"evidence/removal_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: the comparison
#
# ### Without errors
#
# Each column is a galaxy. The top row has the four masses, and the rows below have their errors, two methods
# to a panel, with the 68% intervals.

# %%
import matplotlib.pyplot as plt

from nimble_lib.paper import Scores
from nimble_lib.plots import RADIUS_LABEL, use_style

scores = Scores.load([work.data / f"evidence/method_comparison_{each}.ecsv" for each in range(batches)])
galaxies = list(dict.fromkeys(scores["galaxy"]))
source = "; ".join(dict.fromkeys(scores["origin"]))
titles = {"direct": "Direct", "paper": "The paper's splines"}
titles |= {"binned": "Binned Jeans", "tracer": "Tracer mass estimator"}
colours = {"direct": "C0", "paper": "C1", "binned": "C2", "tracer": "C3"}


def draw_error(axes, row, width=1.5, label=None):
    colour = colours[row["method"]]
    axes.plot(row["radius"], 100 * row["error"], color=colour, linewidth=width, label=label)
    if row["sun"] == 0:
        axes.fill_between(row["radius"], 100 * row["low"], 100 * row["high"], color=colour, alpha=0.22, lw=0)
        axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)


def label_radii(panels, inner, ticks):
    for axes in panels:
        axes.set(xscale="log", xlim=(inner, 100), xlabel=RADIUS_LABEL, xticks=ticks, xticklabels=ticks)
        axes.set_xticks([], minor=True)


use_style()
size = 1.5 + 3.3 * len(galaxies), 7.5
figure, grid = plt.subplots(3, len(galaxies), figsize=size, sharex=True, sharey="row", squeeze=False)
for galaxy, (masses, splines, classic) in zip(galaxies, grid.T, strict=True):
    for row in scores.where(galaxy=galaxy, data="error-free"):
        method = row["method"]
        masses.plot(row["radius"], row["truth"] * (1 + row["error"]), color=colours[method])
        draw_error(splines if method in ("direct", "paper") else classic, row, label=titles[method])
    masses.plot(row["radius"], row["truth"], "k--", linewidth=1, label="truth")
    masses.set_title(galaxy)
for axes, label in zip(grid[:, 0], (r"$M(<r)$ [$M_\odot$]", "error [%]", "error [%]"), strict=True):
    axes.set_ylabel(label)
    axes.legend()
reach = 100 * max(np.nanmax(np.abs(scores.where(data="error-free").array(end))) for end in ("low", "high"))
for axes in grid[1:, 0]:
    axes.set_ylim(-reach, reach)
label_radii(grid[-1], 5, [5, 10, 20, 50, 100])
work.figure(figure, "methods_error_free", origin=f"{source}; no errors")
plt.show()

# %% [markdown]
# ### As surveyed
#
# Now each column is a method, and each row a galaxy seen with Gaia DR3's errors. The thick curve and its 68%
# interval are from the first solar position, and thin curves from the others. The last row is the RMS error
# over all of them, and shows how little DR5's better proper motions help: the errors come from the galaxy.

# %%
size = 12.5, 3 + 1.9 * len(galaxies)
figure, grid = plt.subplots(len(galaxies) + 1, 4, figsize=size, sharex=True, sharey="row")
for (method, title), (*panels, total) in zip(titles.items(), grid.T, strict=True):
    for galaxy, axes in zip(galaxies, panels, strict=True):
        for row in scores.where(method=method, galaxy=galaxy, data="DR3"):
            draw_error(axes, row, width=0.7 if row["sun"] else 1.7)
    for release, style in (("DR3", "-"), ("DR5", ":")):
        fits = scores.where(method=method, data=release)
        total.plot(fits["radius"][0], 100 * fits.rms_error(), style, color=colours[method], label=release)
    panels[0].set_title(title)
for galaxy, axes in zip(galaxies, grid[:-1, 0], strict=True):
    axes.set_ylabel(f"{galaxy}: error [%]")
grid[-1, 0].set(ylabel="RMS error [%]", ylim=(0, None))
grid[-1, 0].legend()
label_radii(grid[-1], 15, [20, 30, 50, 100])
origin = f"{source}; DESI's selection; Gaia DR3 errors; a curve for each solar position"
work.figure(figure, "methods_survey", origin=origin)
plt.show()

# %% [markdown]
# ### Errors and coverage
#
# A formal interval assumes that stars are independent. The stars of a stream are not: a thousand of them may
# tell no more than one orbit does. So `fit` also runs a spatial jackknife, which measures how much the mass
# changes when whole patches of sky are resampled. Wherever this error exceeds the formal one, the interval is
# widened to match it. The table gives the coverage before and after. The baselines resample single stars, so
# theirs is a formal interval.
#
# Patches cannot reveal what they all share, such as a shell around the whole galaxy, or a footprint that
# misses the plane. That is the systematic error of notebook 15, which is not added here.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import Scores, markdown_table, write_report

judged = {"error-free": (10, 100), "DR3": (20, 90), "DR5": (20, 90)}  # kpc
rows = []
for data, (inner, outer) in judged.items():
    for method in titles:
        fits = scores.where(data=data, method=method).between(inner, outer)
        error = np.abs(fits.array("error"))
        errors = f"{fits.rms_error().mean():.1%}", f"{error.max():.0%}"
        coverage = [f"{fits.holds_truth(level).mean():.0%}" for level in (0.68, 0.95)]
        formal = f"{np.mean(error <= fits.array('formal')):.0%}"
        removed = f"{fits['removed'].mean():.1%}" if method == "direct" else ""
        extras = [formal, removed, fits.warned()] if method in ("direct", "paper") else ["", "", ""]
        rows.append([f"{data}, {inner} to {outer} kpc", method, len(fits), *errors, *coverage, *extras])
header = ["data", "method", "fits", "RMS", "worst", "in 68% interval", "in 95% interval", "within formal 1σ"]
by_method = markdown_table([*header, "stars removed as substructure", "that warn"], rows)
Markdown(by_method)

# %% [markdown]
# ### The share of each kind of star that is found
#
# Satellites are dense, so the search rarely misses them. Shells are found only near their apocentres. Stars
# of the smooth halo are removed by mistake when they lie beside a stream and share its velocity. This happens
# more often when their velocities are poorly known.

# %% tags=["nbval-ignore-output"]
counts = Scores.load([work.data / f"evidence/removal_{each}.ecsv" for each in range(batches)])
kinds = [kind for kind in ("satellite", "stream", "shell", "smooth") if kind in counts["kind"]]
rows = []
for label in counts.distinct("sample"):
    parts = [counts.where(sample=label, kind=kind) for kind in kinds]
    shares = [f"{part['found'].sum() / max(part['stars'].sum(), 1):.1%}" for part in parts]
    rows.append([label, f"{counts.where(sample=label)['stars'].sum():,}", *shares])
by_origin = markdown_table(["sample", "stars in all", *kinds], rows)
Markdown(by_origin)

# %% [markdown]
# ### Where binned Jeans does as well
#
# With tens of thousands of stars, a shell's moments have little noise, and the error comes from the galaxy's
# debris, which every Jeans method shares. So binned Jeans, which is a few lines of arithmetic, does about as
# well as the splines wherever its shells are full and the proper motions are good. The table shows where.
#
# To tell a real difference from chance, we subtract the two methods' errors on the same stars, and take the
# standard error of that difference over the galaxies and the Suns.

# %% tags=["nbval-ignore-output"]
from nimble_lib.paper import mean_and_error


def direct_less_binned(part):
    """How much larger the direct method's error is than that of binned Jeans, and the standard error."""
    sizes = [np.abs(part.where(method=method).array("error")) for method in ("direct", "binned")]
    return mean_and_error(sizes[0] - sizes[1])


rows = []
sentences = []
for data, (first, last) in judged.items():
    for inner, outer in ((first, 30), (30, 60), (60, last), (first, last)):
        part = scores.where(data=data).between(inner, outer)
        rms = {method: part.where(method=method).rms_error().mean() for method in titles}
        difference = "{:+.1%} ± {:.1%}".format(*direct_less_binned(part)).replace(" ± nan%", "")
        rows.append([data, f"{inner} to {outer}", *(f"{each:.1%}" for each in rms.values()), difference])
    errors = "Without errors" if data == "error-free" else f"With the errors of Gaia {data}"
    sentences.append(f"{errors}, direct errs by {rms['direct']:.1%} and binned Jeans by {rms['binned']:.1%}.")
by_radius = markdown_table(["data", "r [kpc]", *titles, "size of direct's error, less binned's"], rows)
answer = " ".join(sentences)
Markdown(f"{by_radius}\n\n{answer}")

# %% [markdown]
# `method_comparison.md` keeps the three tables.

# %%
report = f"""These are galaxies with substructure ({source}), [without errors](methods_error_free.png) and \
[as DESI and Gaia would survey them](methods_survey.png). Errors are those of the median M(<r). Intervals \
are statistical, without the systematic error, and the formal one is before the spatial jackknife. Only \
the direct method removes substructure. The paper's method has 5 knots from 5 to 80 kpc.

{by_method}

## RMS error by radius

{answer}

{by_radius}

## What the search finds

This is the share of each kind of star that is found as substructure, in random galaxies of `lumpy_galaxy`.

{by_origin}"""
write_report(work.figures / "method_comparison.md", "Four methods compared", report, "13", quick)

# %% [markdown]
# ### Why substructure is removed by orbit
#
# Along one orbit, the fast passage at pericentre balances the slow one at apocentre: that is the virial
# theorem. But debris is found where it is dense, which is near apocentre. Removing only what was found would
# leave the fast stars, and raise the mass. So without errors `fit` removes stars by their energy and angular
# momentum, which takes every phase of an orbit alike. A survey sees only part of each orbit, so for a survey
# `fit` removes all the stars of a satellite and half the stars of a stream.
# [docs/clumps.md](../docs/clumps.md) has the rules.
#
# ### The check
#
# Without errors, the two methods that assume only the Jeans equation must find the mass to 20%, which is what
# the virial check of notebook 02 allows these galaxies. And the direct method must not be led astray by what
# it removes: on the stand-ins, its mean error must be under 4%, and at full size it must beat binned Jeans.
#
# In a survey we cannot ask that it always wins. Both methods are misled by the same debris, and which comes
# out ahead changes from one galaxy to the next. So in a survey the direct method must be no worse than binned
# Jeans by more than two standard errors. This test runs only on the stand-ins, at full size.

# %%
exact = scores.where(data="error-free").between(10, 100)
for method in ("direct", "binned"):
    error = exact.where(method=method).rms_error().mean()
    assert error < 0.2, f"Without errors, the {method} mass is off by {error:.0%}."
bias = exact.where(method="direct").array("error").mean()
assert work.latte or abs(bias) < 0.04, f"Without errors, the direct mass is biased by {bias:+.0%}."
if not (quick or work.latte):
    direct, binned = (exact.where(method=method).rms_error().mean() for method in ("direct", "binned"))
    assert direct <= binned, f"Without errors, direct errs by {direct:.1%}, and binned Jeans by {binned:.1%}."
    for data in ("DR3", "DR5"):
        loss, spread = direct_less_binned(scores.where(data=data).between(*judged[data]))
        assert not loss > 2 * spread, f"With {data}'s errors, direct loses to binned Jeans by {loss:.1%}."
print("The error-free masses agree with the truth.")

# %% [markdown]
# ### The answer
#
# Without errors, removing the debris by its orbits puts the direct method ahead. In a survey of a halo with
# no bound satellites it gains little or nothing on binned Jeans. Far out, proper motions are poor and one
# stream can fill the footprint, and there every method errs most. What the direct method offers is that it
# needs no bins, that its mass only rises, and that it survives the satellites of notebook 15.
#
# ## Things to try
#
# - Set `keep_substructure = True`. These galaxies have no bound satellites, so how much does removal matter?
# - Set `shells = 20`. Finer bins follow the profile better, and their differences are noisier.
# - Set `batch = 2` and `quick = False`, for the galaxy with one great stream.
