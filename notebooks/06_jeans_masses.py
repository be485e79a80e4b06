# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 06 Jeans masses
#
# Notebook 05 recovered the tracers' profiles from realistic catalogues. How good is the mass that follows
# from them, and which of the paper's claims have we reproduced?
#
# This follows the paper's sections 4.3 and 5. Nothing is fitted here.
#
# **Reads** the mocks, the catalogues, and the fits of notebooks 03 and 05. **Writes** Figure 7,
# `departures.md` and `claims.md`. **Takes** under a minute.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # what builds the equilibrium mocks: "galpy" or "agama"
latte = ""  # folder of Latte snapshots; empty means the stand-ins
galaxy = ""  # the one whose mass is worked out step by step; empty means the first of the three
release = "dr3"  # and its Gaia errors: "dr3" or "dr5"
deficit_radii = [40, 80]  # kpc: where the paper's underestimate is sought

# %%
from itertools import product

import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte)

# %% [markdown] tags=["gather"]
# ## From profiles to a mass
#
# A *trial* is a fit together with the mock that it came from. There is one for each galaxy, solar position
# and Gaia release.

# %%
from nimble_lib.mocks import MODELS, load_mock
from nimble_lib.paper import Trial

mocks = {name: load_mock(work.need(f"mocks/{name}.h5")) for name in (*MODELS, *work.galaxies)}
stems = {(g, k, dr): f"{g}_sun{k}_{dr}" for g, k, dr in product(work.galaxies, work.suns, work.releases)}


def error_free_fits(folder, names):
    """Fits of notebook 03. A name is a mock's, or such as "metal_rich/quiet"."""
    return {n: Trial.load(mocks[n.split("/")[-1]], work.need(f"fits/{folder}{n}.h5")) for n in names}


def survey_fits(folder):
    """Fits of notebook 05, by galaxy, solar position and release."""
    return {key: Trial.load(mocks[key[0]], work.need(f"fits/{folder}{s}.h5")) for key, s in stems.items()}


deconvolved = survey_fits("")
print(f"{len(deconvolved)} deconvolved catalogues")

# %% [markdown]
# The model has no mean motion, so its dispersions are the second moments that the Jeans equation needs:
#
# $$
# M(\lt r) = \frac{r \sigma_r^2}{G} \left( -\frac{d \ln \rho}{d \ln r} - \frac{d \ln \sigma_r^2}{d \ln r}
#            - 2 \beta \right), \qquad \beta = 1 - \frac{\sigma_t^2}{\sigma_r^2} .
# $$
#
# We apply it to *every* point of the chain, and take percentiles only at the end. The three profiles are
# correlated, and adding up their separate credible intervals would give the wrong width.

# %%
from nimble_lib.core import G

first = work.galaxies[0]
example = deconvolved[galaxy or first, 0, release]
radius, tracer = example.profile.radius, example.profile.tracer  # a row for each point of the chain

radial_variance = tracer["sigma_r"] ** 2
density_slope = np.gradient(np.log(tracer["density"]), np.log(radius), axis=1)
variance_slope = np.gradient(np.log(radial_variance), np.log(radius), axis=1)
beta = 1 - tracer["sigma_t"] ** 2 / radial_variance
mass = radius * radial_variance / G * (-density_slope - variance_slope - 2 * beta)

# %% [markdown]
# On the left are the three terms in the bracket. On the right, thirty points of the chain are each turned
# into a mass, beside the true one.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import draw_band, draw_mass, log_radius_axis, use_style

use_style()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7))
draw_band(left, radius, -density_slope, "C4", r"$-d \ln \rho \, / \, d \ln r$")
draw_band(left, radius, -variance_slope, "C2", r"$-d \ln \sigma_r^2 \, / \, d \ln r$")
draw_band(left, radius, -2 * beta, "C0", r"$-2 \beta$")
left.set(ylabel="term in the bracket", ylim=(-3, 8))
for draw in mass[:: len(mass) // 30]:
    right.plot(radius, draw, color="C3", linewidth=0.5)
right.plot(radius, example.mock.true_mass(radius), "k--", label=f"true mass of {example.mock.name}")
right.set(ylabel=r"$M(<r)$ [$M_\odot$]", ylim=(0, 1.6 * example.mock.true_mass(100)))
for axes in (left, right):
    log_radius_axis(axes, (5, 100))
    axes.legend(loc="upper left")
plt.show()

# %% [markdown]
# The slope of the density is the largest term, and radial orbits cancel part of it. That is why a mistake in
# the selection is so costly. Each thin line on the right is one point of the chain. They agree best in the
# middle, where the stars are many and well measured.
#
# ## Figure 7: the masses
#
# Each solid line is one solar position, within its formal 68% credible interval, which holds only the noise.
# Where the lines of one galaxy part by more than that, the cause is the galaxy: each Sun sees other streams
# and shells.

# %%
from nimble_lib.mocks import describe_origin

limits = (5, 100)
figure, grid = plt.subplots(6, 2, figsize=(10, 11.5), sharex=True, sharey="row", height_ratios=(1.6, 1) * 3)
for (row, name), (column, gaia) in product(enumerate(work.galaxies), enumerate(("dr5", "dr3"))):
    masses, errors = grid[2 * row : 2 * row + 2, column]
    for sun in work.suns:
        profile, label = deconvolved[name, sun, gaia].profile, f"solar position {sun}"
        draw_mass(masses, errors, profile, mocks[name].true_mass, limits, f"C{sun}", label, truth_colour="k")
    errors.hlines([-20, 20], 20, limits[1], color="0.2", linestyle=":", linewidth=1)
    masses.set_title(f"{mocks[name].name}, Gaia {gaia.upper()}")
for axes in grid.flat:
    axes.label_outer()
grid[0, 0].plot([], [], "k--", label="true mass")
grid[0, 0].plot([], [], ":", color="0.2", linewidth=1, label="the paper's ±20%")
grid[0, 0].legend(loc="upper left")
origin = describe_origin([mocks[name] for name in work.galaxies])
work.figure(figure, "fig7_deconvolved_masses", origin=f"{origin}; formal 68% intervals")
plt.show()

# %% [markdown]
# ## Was deconvolution needed?
#
# Notebook 05 also fitted each catalogue at face value. Here are both masses at 100 kpc, over the true one,
# for every release. Better proper motions help, but they do not move the survey's faint limit.

# %%
face_value = survey_fits("face_value/")

figure, axes = plt.subplots(figsize=(6, 3.5))
for label, group, style in (("at face value", face_value, "C1s"), ("deconvolved", deconvolved, "C0o")):
    x = [work.releases.index(release) for _, _, release in group] + np.linspace(-0.15, 0.15, len(group))
    axes.semilogy(x, [1 + trial.error(100) for trial in group.values()], style, markersize=4, label=label)
axes.axhline(1, color="black", linestyle="--")
axes.set_xticks(range(len(work.releases)), [f"Gaia {release.upper()}" for release in work.releases])
axes.set_ylabel("$M(<100$ kpc) over the truth")
axes.legend()
plt.show()

# %% [markdown]
# ## What our departures from the paper do
#
# Before comparing with the paper, we should know how much we changed by not following it to the letter.
# `docs/departures.md` gives the reason for each departure, and here we measure it. Each table below is shown,
# and is also kept for a page in `figures/`. (Their digits depend on the random path of a chain, which differs
# between processors, so the notebook's tests do not compare them.)

# %%
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

departures = ["docs/departures.md explains the choices. Changes and errors are in per cent of the mass."]


def show(page, title, caption, header, rows):
    page.append(f"## {title}\n\n{caption}\n\n{markdown_table(header, rows)}")
    return Markdown(f"##{page[-1]}")


def by_radius(changes, radii):
    """The header and rows of a table of fractional changes."""
    rows = [(label, *(f"{100 * value:+.1f}" for value in values)) for label, values in changes.items()]
    return ("", *(f"{r:.0f} kpc" for r in radii)), rows


names = {key: f"{mock.name} ({mock.origin})" for key, mock in mocks.items()}

# %% [markdown]
# ### The likelihood
#
# The paper's equation 4 leaves out the volume factor $D^3$, keeps only the diagonal of each star's
# covariance, and averages over twenty random distances. Notebook 05 made each of those choices in turn on one
# catalogue. A change matters if it is not small beside the 20% that the paper claims.

# %% tags=["nbval-ignore-output"]
import json

found = json.loads(work.need(f"fits/recipes/{first}_sun0_dr3.json").read_text(encoding="utf-8"))
radii = np.array(found["radius"])
caption = (
    f"The change of the best-fitting mass when the paper's choice replaces ours, for "
    f"{found['likelihood_stars']:,} stars of {names[first]} with DR3's errors. The last row makes all three."
)
show(departures, "The likelihood", caption, *by_radius(found["likelihood"], radii))

# %% [markdown]
# ### The optimiser and the sampler
#
# These should change the cost and nothing else, since the posterior is the same. Two chains never agree
# exactly, so the last three rows are yardsticks: the difference that chance allows, and the width of each
# chain's credible interval.

# %% tags=["nbval-ignore-output"]
(ours, our_cost), (theirs, their_cost) = found["chains"]["ours"], found["chains"]["stretch"]
caption = (
    f"For {found['sampler_stars']:,} of those stars. Our chain gave {ours:,.0f} effective samples for "
    f"{our_cost:,} models tried, and the stretch move {theirs:,.0f} for {their_cost:,}."
)
show(departures, "The optimiser and the sampler", caption, *by_radius(found["sampler"], radii))

# %% [markdown]
# ### The potential
#
# The paper writes $|\Phi| = GM/r$, which holds only outside all the mass. In general $d\Phi/dr = GM/r^2$. No
# fitted mass changes, since the Jeans equation gives $M$ without $\Phi$. But an orbit in $-GM/r$ would feel
# only $(1 - d \ln M / d \ln r)$ of the mass, and the escape speed would miss all that lies further out.

# %% tags=["nbval-ignore-output"]
host = mocks[first]
mass_slope = np.log(host.true_mass(radii * np.exp(0.05)) / host.true_mass(radii / np.exp(0.05))) / 0.1
changes = {
    "the mass that an orbit feels, r² (dΦ/dr) / G": -mass_slope,
    "the escape speed": np.sqrt(2 * G * host.true_mass(radii) / radii) / host.escape_speed(radii) - 1,
}
caption = f"The change if Φ is taken as −GM/r, for the true mass of {names[first]}."
show(departures, "The potential", caption, *by_radius(changes, radii))

# %% [markdown]
# ### Our cut in Figures 4 and 5
#
# The rest concerns the error-free fits of notebook 03, which repeated each with one thing changed. The
# paper lets every particle enter, and continues the splines as power laws beyond their end knots. Our cut
# keeps only the particles within the radii that a figure shows.

# %% tags=["nbval-ignore-output"]
halos = [name for name in MODELS if name.startswith("halo_")]  # Figure 3
discs = [name for name in MODELS if name not in halos]  # Figure 4
shown = [*discs, *work.galaxies]  # Figures 4 and 5
samples = product(("to_200_kpc", "metal_rich", "metal_poor"), work.galaxies)
extrapolated = [*shown, *map("/".join, samples)]
error_free, cut = error_free_fits("", halos + extrapolated), error_free_fits("cut/", extrapolated)

radii = np.array([10, 15, 20, 30, 40, 50, 60, 80])
changes = {names[n]: (1 + error_free[n].error(radii)) / (1 + cut[n].error(radii)) - 1 for n in shown}
caption = "The change of the mass when all particles enter, as in the paper."
show(departures, "Our cut in Figures 4 and 5", caption, *by_radius(changes, radii))

# %% [markdown]
# The change swings from one sign to the other, as a spline does when its end is pushed. The paper leaves two
# things open that bear on that swing. Its appendix can be read as allowing no curvature at the end knots
# (**natural ends**), and it does not say where its halo ends (a **short tail** ends it at 160 kpc).

# %% tags=["nbval-ignore-output"]
natural_ends = error_free_fits("natural_ends/", halos + extrapolated)
short_tail = error_free_fits("short_tail/", extrapolated)
readings = {"The paper's recipe": error_free, "Natural ends": natural_ends}


def largest_errors(chosen, limits, columns):
    rows = [(names[n], *(f"{fits[n].worst(limits):.1%}" for fits in columns.values())) for n in chosen]
    return ("Mock", *columns), rows


table = largest_errors(shown, (10, 80), readings | {"Short tail": short_tail, "Our cut": cut})
show(departures, "What the paper leaves open", "The largest error from 10 to 80 kpc.", *table)

# %% [markdown]
# ### The end of the spline in Figure 3
#
# Figure 3 extrapolates nothing, but its last radius is the spline's last knot. A slope is least certain
# there, since only the particles on one side steady it. One more knot, with its particles, moves the end out
# of the figure.

# %% tags=["nbval-ignore-output"]
extra_knot = error_free_fits("extra_knot/", halos)
table = largest_errors(halos, (5, 70), readings | {"One more knot": extra_knot})
last = show(departures, "The end of the spline in Figure 3", "The largest error from 5 to 70 kpc.", *table)
title = "What the departures from the paper do"
write_report(work.figures / "departures.md", title, "\n\n".join(departures), "06", quick)
last

# %% [markdown]
# ## Why is the mass too low beyond 40 kpc?
#
# The paper finds this in both its Figures 4 and 5, and gives no cause. If the galaxies are the cause, it will
# stay however the splines are laid. If the extrapolation is, it will go when the same particles are fitted
# with knots that reach as far as they do, and also when the far particles are dropped. We count a deficit as
# explained if both changes remove over half of it.

# %% tags=["nbval-ignore-output"]
more_knots, outer_cut = (error_free_fits(f"{each}/", extrapolated) for each in ("more_knots", "outer_cut"))
treatments = {"The paper's recipe": error_free, "Knots continued": more_knots, "Far ones dropped": outer_cut}
far, rows, underestimate = np.geomspace(*deficit_radii, 40), [], []
for name in shown:
    deepest = far[error_free[name].error(far).argmin()]
    deficit, *others = errors = [fits[name].error(deepest) for fits in treatments.values()]
    explained = "yes" if np.abs(others).max() < -deficit / 2 else "no"
    rows.append((names[name], f"{deepest:.0f} kpc", *(f"{error:+.1%}" for error in errors), explained))

caption = (
    f"The error where the paper's recipe is lowest from {far[0]:.0f} to {far[-1]:.0f} kpc. The extrapolation "
    "explains a deficit if each control removes over half of it."
)
header = ("Mock", "Radius", *treatments, "Explained")
show(underestimate, f"The underestimate beyond {far[0]:.0f} kpc", caption, header, rows)

# %% [markdown]
# In the equilibrium models a quarter of the particles lie beyond the last knot, where their density steepens.
# A power law cannot follow them. To come close, the spline must turn down early and hard, so its slope is too
# shallow at 50 to 60 kpc and too steep at 80. The mass follows the slope.
#
# The size and radius of that swing depend on what the paper leaves open. So this test shows what can cause
# the paper's underestimate, and does not prove what did.

# %% tags=["nbval-ignore-output"]
radii = np.array([30, 40, 50, 60, 70, 80])
swings = {
    label: np.mean([fits[name].error(radii) for name in discs], axis=0)
    for label, fits in (readings | {"Short tail": short_tail}).items()
}
caption = "The error in per cent, averaged over the models of Figure 4. It depends on the reading."
show(underestimate, "The swing that holds that deficit", caption, *by_radius(swings, radii))

# %% [markdown]
# ## The paper's claims
#
# Each quantitative statement of the paper's sections 3 to 5 becomes a criterion, taken from its words, and is
# tried on fits by its own recipe. The verdict is **reproduced** or **not reproduced** only if we used the
# kind of data that the paper did. A claim about Latte that was tried on another galaxy is marked
# **stand-in**, whether or not that galaxy meets it. Checks of the set-up are listed apart, and not counted.
#
# Some claims are about the catalogues themselves, so these join the fits.

# %%
from nimble_lib.core import to_galactocentric
from nimble_lib.paper import Trials, claims_report
from nimble_lib.tables import read_sample, read_survey

seen = {}
for key, stem in stems.items():
    survey = read_survey(work.need(f"surveys/{key[0]}_sun{key[1]}.toml"))
    catalogue = read_sample(work.need(f"surveys/{stem}.ecsv"), survey=survey).sample
    seen[key] = to_galactocentric(catalogue, survey.sun)
trials = Trials(work.galaxies, error_free, seen, face_value, deconvolved)

# %% [markdown]
# A missed claim is judged again on each **control**: the same fits, with one suspected cause removed. The
# cause is named only if its control meets the criterion. We have met all the controls but the last, in which
# notebook 05 shuffled the galaxy to erase its substructure and its shape.
#
# The page of a full run is `figures/claims.md`. A quick run says nothing about the paper, and leaves out the
# claims that need DR4 or several solar positions.

# %% tags=["nbval-ignore-output"]
from dataclasses import replace


def refitted(fits):
    return replace(trials, error_free=error_free | fits)


controls = {  # by the suspected cause, and the change that removes it
    ("the end of the spline", "one more knot"): refitted(extra_knot),
    ("extrapolating the splines", "knots continued"): refitted(more_knots),
    ("extrapolating the splines", "far ones dropped"): refitted(outer_cut),
    ("extrapolating the splines", "our cut"): refitted(cut),
    ("extrapolating the splines", "short tail"): refitted(short_tail),
    ("the splines' free ends", "natural ends"): refitted(natural_ends),
    ("substructure and shape", "galaxy shuffled"): replace(trials, deconvolved=survey_fits("shuffled/")),
}
report = claims_report(trials, refitted(cut), controls)
page = "\n\n".join([report, *underestimate])
write_report(work.figures / "claims.md", "The paper's claims", page, "06", quick)
Markdown(report.replace("## ", "#### "))

# %% [markdown]
# ## A check: are the masses right?
#
# A claim that fails is a finding, and does not stop the run. A broken method must. So the mass that we worked
# out above must be the one that was saved, and the typical fit must be within 15% of the truth on average
# from 20 to 70 kpc, where the survey sees best. That is what the paper finds even for perfect data.

# %%
inside = (radius > 20) & (radius < 70)
agrees = np.allclose(
    np.median(mass, axis=0)[inside], np.median(example.profile.mass, axis=0)[inside], rtol=0.02
)
assert agrees, "The saved mass does not follow from the saved profiles."

typical = np.median([abs(trial.offset((20, 70))[0]) for trial in deconvolved.values()])
assert typical < 0.15, f"The typical deconvolved mass is off by {typical:.0%}."
print("Both checks pass.")

# %% [markdown]
# The paper's method works, within limits that Figure 7 makes plain: it differentiates two fitted curves, so
# its mass wiggles, and its credible intervals know nothing of substructure. Notebook 09 asks whether we can
# do better.
#
# ## Things to try
#
# - Set `release = "dr5"`. Which of the three terms gains most from better proper motions, and where?
# - Set `galaxy = "stream"`. Its heavy stream turns with the disc: look for it in the anisotropy's term.
# - Set `deficit_radii = [10, 30]`. Is the extrapolation to blame for the inner errors too?
