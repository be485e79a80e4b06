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
# correlated, and adding up their separate bands would give the wrong width.

# %%
from nimble_lib.core import G

first = work.galaxies[0]
example = deconvolved[first, 0, "dr3"]
radius, tracer = example.profile.radius, example.profile.tracer  # a row for each point of the chain

radial_variance = tracer["sigma_r"] ** 2
density_slope = np.gradient(np.log(tracer["density"]), np.log(radius), axis=1)
variance_slope = np.gradient(np.log(radial_variance), np.log(radius), axis=1)
beta = 1 - tracer["sigma_t"] ** 2 / radial_variance
mass = radius * radial_variance / G * (-density_slope - variance_slope - 2 * beta)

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
# Each solid line is one solar position, within its formal 16 to 84% band, which holds only the noise. Where
# the lines of one galaxy part by more than that, the cause is the galaxy: each Sun sees other streams and
# shells.

# %%
from nimble_lib.mocks import describe_origin

limits = (5, 100)
figure, grid = plt.subplots(6, 2, figsize=(10, 11.5), sharex=True, sharey="row", height_ratios=(1.6, 1) * 3)
for (row, name), (column, release) in product(enumerate(work.galaxies), enumerate(("dr5", "dr3"))):
    masses, errors = grid[2 * row : 2 * row + 2, column]
    for sun in work.suns:
        profile, label = deconvolved[name, sun, release].profile, f"solar position {sun}"
        draw_mass(masses, errors, profile, mocks[name].true_mass, limits, f"C{sun}", label, truth_colour="k")
    errors.hlines([-20, 20], 20, limits[1], color="0.2", linestyle=":", linewidth=1)
    masses.set_title(f"{mocks[name].name}, Gaia {release.upper()}")
for axes in grid.flat:
    axes.label_outer()
grid[0, 0].plot([], [], "k--", label="true mass")
grid[0, 0].plot([], [], ":", color="0.2", linewidth=1, label="the paper's ±20%")
grid[0, 0].legend(loc="upper left")
origin = describe_origin([mocks[name] for name in work.galaxies])
work.figure(figure, "fig7_deconvolved_masses", origin=f"{origin}; formal bands")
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
    place = [work.releases.index(release) for _, _, release in group] + np.linspace(-0.15, 0.15, len(group))
    axes.semilogy(place, [1 + trial.error(100) for trial in group.values()], style, markersize=4, label=label)
axes.axhline(1, color="black", linestyle="--")
axes.set_xticks(range(len(work.releases)), [f"Gaia {release.upper()}" for release in work.releases])
axes.set_ylabel("$M(<100$ kpc) over the truth")
axes.legend()
plt.show()

# %% [markdown]
# ## What our departures from the paper do
#
# Before comparing with the paper, we should know how much we changed by not following it to the letter.
# Notebooks 03 and 05 made the fits. (The digits of the tables from here on depend on the random path of a
# chain, which differs between processors, so the notebook's tests do not compare them.)

# %%
halos = [name for name in MODELS if name.startswith("halo_")]  # Figure 3
discs = [name for name in MODELS if name not in halos]  # Figure 4
samples = product(("to_200_kpc", "metal_rich", "metal_poor"), work.galaxies)
extrapolated = [*discs, *work.galaxies, *map("/".join, samples)]

error_free = error_free_fits("", halos + extrapolated)
extra_knot = error_free_fits("extra_knot/", halos)
natural_ends = error_free_fits("natural_ends/", halos + extrapolated)
cut, outer_cut, short_tail, more_knots = (
    error_free_fits(f"{f}/", extrapolated) for f in ("cut", "outer_cut", "short_tail", "more_knots")
)

# %% tags=["nbval-ignore-output"]
import json

from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

found = json.loads(work.need(f"fits/recipes/{first}_sun0_dr3.json").read_text(encoding="utf-8"))
radii, host = np.array(found["radius"]), mocks[first]
(ours, our_cost), (theirs, their_cost) = found["chains"]["ours"], found["chains"]["stretch"]


def named(name):
    return f"{mocks[name].name} ({mocks[name].origin})"


def changes(effects, radii=radii):
    rows = [(label, *(f"{100 * value:+.1f}" for value in values)) for label, values in effects.items()]
    return markdown_table(("", *(f"{r:.0f} kpc" for r in radii)), rows)


def largest_errors(names, limits, columns):
    rows = [(named(n), *(f"{fits[n].worst(limits):.1%}" for fits in columns.values())) for n in names]
    return markdown_table(("Mock", *columns), rows)


mass_slope = np.log(host.true_mass(radii * np.exp(0.05)) / host.true_mass(radii / np.exp(0.05))) / 0.1
potential = {  # if Φ is taken as −GM/r
    "the mass that an orbit feels, r² (dΦ/dr) / G": -mass_slope,
    "the escape speed": np.sqrt(2 * G * host.true_mass(radii) / radii) / host.escape_speed(radii) - 1,
}
shown = [*discs, *work.galaxies]
knotted = np.array([10, 15, 20, 30, 40, 50, 60, 80])
uncut = {named(n): (1 + error_free[n].error(knotted)) / (1 + cut[n].error(knotted)) - 1 for n in shown}
readings = {"The paper's recipe": error_free, "Natural ends": natural_ends}

report = f"""Each entry is the change, in per cent, when the paper's choice replaces this project's.
docs/departures.md explains the choices.

## The likelihood

The best-fitting mass from {found["likelihood_stars"]:,} stars of {named(first)}, with Gaia DR3 errors.
The last row makes all three changes at once.

{changes(found["likelihood"])}

## The optimiser and the sampler

The mass from {found["sampler_stars"]:,} of those stars, with the same posterior throughout. Our chain gave
{ours:,.0f} effective samples for {our_cost:,} models tried, and the stretch move {theirs:,.0f} for
{their_cost:,}. The last three rows are yardsticks, in per cent of the mass.

{changes(found["sampler"])}

## The potential

No fitted mass changes, since the Jeans equation gives M without Φ. What follows from Φ does. This is for the
true mass of {named(first)}.

{changes(potential)}

## Our cut in Figures 4 and 5

The mass when all particles enter, as in the paper, and not only those within the radii that the figure shows.

{changes(uncut, knotted)}

Below is the largest error from 10 to 80 kpc, against the truth. "Natural ends" is the other reading of the
paper's appendix, with no curvature at the end knots. "Short tail" ends the tracers at 160 kpc.

{largest_errors(shown, (10, 80), readings | {"Short tail": short_tail, "Our cut": cut})}

## The end of the spline in Figure 3

Figure 3 keeps the paper's knots, so its last radius is the spline's end, where the slope is least certain.
This is the largest error from 5 to 70 kpc, and what it would be with one more knot beyond, and its particles.

{largest_errors(halos, (5, 70), readings | {"One more knot": extra_knot})}"""
write_report(work.figures / "departures.md", "What the departures from the paper do", report, "06", quick)
Markdown(report.replace("## ", "#### "))

# %% [markdown]
# ## Why is the mass too low beyond 40 kpc?
#
# The paper finds this in both its Figures 4 and 5, and gives no cause. If the galaxies are the cause, it will
# stay however the splines are laid. If the extrapolation is, it will go when the same particles are fitted
# with knots that reach as far as they do, and also when the far particles are dropped. We count a deficit as
# explained if both changes remove over half of it.

# %% tags=["nbval-ignore-output"]
treatments = {"The paper's recipe": error_free, "Knots continued": more_knots, "Far ones dropped": outer_cut}
far = np.geomspace(40, 80, 40)
rows, explained = [], []
for name in shown:
    deepest = far[error_free[name].error(far).argmin()]
    deficit, *others = (fits[name].error(deepest) for fits in treatments.values())
    if deficit < 0 and np.abs(others).max() < -deficit / 2:
        explained.append(name)
    cells = [f"{error:+.1%}" for error in (deficit, *others)]
    rows.append((named(name), f"{deepest:.0f} kpc", *cells, "yes" if name in explained else "no"))

outer = np.array([30, 40, 50, 60, 70, 80])
open_points = readings | {"Short tail": short_tail}
swings = {
    label: np.mean([fits[n].error(outer) for n in discs], axis=0) for label, fits in open_points.items()
}

underestimate = f"""## The underestimate beyond 40 kpc

The extrapolation explains the deepest deficit in {len(set(explained) & set(discs))} of the {len(discs)}
models of Figure 4, and in {len(set(explained) - set(discs))} of the {len(work.galaxies)} galaxies of
Figure 5. The table gives the error where the paper's recipe is lowest between 40 and 80 kpc. "Knots
continued" fits the same particles with no extrapolation, and "far ones dropped" keeps the paper's knots. A
deficit is explained if each removes over half of it.

{markdown_table(("Mock", "Radius", *treatments, "Explained"), rows)}

The deficit is part of a swing, whose size and place depend on two things that the paper leaves open. Below is
the error in per cent, averaged over the models of Figure 4, with no curvature at the end knots, and with
tracers that end at 160 kpc. So this test shows what can cause the paper's underestimate, and does not prove
what did.

{changes(swings, outer)}"""
Markdown(underestimate.replace("## ", "#### "))

# %% [markdown]
# In the equilibrium models a quarter of the particles lie beyond the last knot, where their density steepens.
# A power law cannot follow them. To come close, the spline must turn down early and hard, so its slope is too
# shallow at 50 to 60 kpc and too steep at 80. The mass follows the slope.
#
# ## The paper's claims
#
# Each quantitative statement of the paper's sections 3 to 5 becomes a criterion, taken from its words, and is
# tried on fits by its own recipe. The verdict is **reproduced** or **not reproduced** only if we used the
# kind of data that the paper did. A claim about Latte that was tried on another galaxy is marked
# **stand-in**, whether or not that galaxy meets it. Checks of the set-up are listed apart, and not counted.
#
# A missed claim is judged again on each of the controls below, to find its cause. The page of a full run is
# `figures/claims.md`. A quick run says nothing about the paper, and leaves out the claims that need DR4 or
# several solar positions.

# %% tags=["nbval-ignore-output"]
from dataclasses import replace

from nimble_lib.core import to_galactocentric
from nimble_lib.paper import Trials, claims_report
from nimble_lib.tables import read_sample, read_survey

seen = {}
for (galaxy, sun, release), stem in stems.items():
    survey = read_survey(work.need(f"surveys/{galaxy}_sun{sun}.toml"))
    catalogue = read_sample(work.need(f"surveys/{stem}.ecsv"), survey=survey).sample
    seen[galaxy, sun, release] = to_galactocentric(catalogue, survey.sun)
trials = Trials(work.galaxies, error_free, seen, face_value, deconvolved)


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
meanings = """## The controls

| Control | What changes |
| --- | --- |
| one more knot | Figure 3 gains a knot beyond 70 kpc, and the particles out to it. |
| knots continued | The same particles, with knots at the same spacing as far in and out as they reach. |
| far ones dropped | The particles beyond the radii shown are dropped. |
| our cut | So are those inside the first knot. |
| short tail | The tracers end at twice the radius of the last knot. |
| natural ends | The splines have no curvature at their end knots. |
| galaxy shuffled | Each tracer is turned at random about the centre, which erases lumps and shape. |"""
report = f"{claims_report(trials, refitted(cut), controls)}\n\n{meanings}"
write_report(work.figures / "claims.md", "The paper's claims", f"{report}\n\n{underestimate}", "06", quick)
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
# its mass wiggles, and its bands know nothing of substructure. Notebook 09 asks whether we can do better.
