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
# **Reads** the mocks, the catalogues, and the fits of notebooks 03 and 05. **Writes** Figure 7, the figure
# `m12b`, `departures.md` and `claims.md`. **Takes** under a minute.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # what builds the equilibrium mocks: "galpy" or "agama"
latte = ""  # folder of Latte snapshots; empty means the stand-ins
m12b = ""  # folder of the Latte galaxy m12b; empty leaves it out
galaxy = ""  # the one whose mass is worked out step by step; empty means the first of the three
release = "dr3"  # and its Gaia errors: "dr3" or "dr5"
error_limit = 50  # per cent: where the error axes of Figure 7 end

# %%
from itertools import product

import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte, m12b=m12b)

# %% [markdown] tags=["gather"]
# ## From profiles to a mass
#
# A *trial* is a fit together with the mock that it came from. There is one for each galaxy, solar position
# and Gaia release.

# %%
from nimble_lib.core import to_galactocentric
from nimble_lib.mocks import MODELS, load_catalogue, load_mock
from nimble_lib.paper import Trial

mocks = {name: load_mock(work.need(f"mocks/{name}.h5")) for name in (*MODELS, *work.all_galaxies)}
error_free = {name: Trial.load(mock, work.need(f"fits/{name}.h5")) for name, mock in mocks.items()}
for name in work.all_galaxies:  # the variants of notebook 03
    others = ("metal_rich", "metal_poor") if mocks[name].has_metallicities else ("no_bulge",)
    for folder in ("to_200_kpc", *others):
        error_free[f"{folder}/{name}"] = Trial.load(mocks[name], work.need(f"fits/{folder}/{name}.h5"))
deconvolved = {}
face_value = {}
seen = {}  # the stars of each catalogue, at face value
for name, sun, gaia in product(work.all_galaxies, work.suns, work.releases):
    stem = f"{name}_sun{sun}_{gaia}"
    deconvolved[name, sun, gaia] = Trial.load(mocks[name], work.need(f"fits/{stem}.h5"))
    face_value[name, sun, gaia] = Trial.load(mocks[name], work.need(f"fits/face_value/{stem}.h5"))
    catalogue, survey = load_catalogue(work.need(f"surveys/{stem}.h5"))
    seen[name, sun, gaia] = to_galactocentric(catalogue, survey.sun)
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
radius = example.profile.radius
tracer = example.profile.tracer  # a row for each point of the chain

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

from nimble_lib.plots import RADIUS_LABEL, draw_band, draw_mass, log_radius_axis, use_style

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
# Where the lines of one galaxy differ by more than this interval, the cause is substructure: an observer at
# each solar position sees different streams and shells. The survey sees few stars within 20 kpc, and the
# paper makes no claim there. A triangle marks each place where a curve leaves the axis, and a label gives how
# far it goes.

# %%
from nimble_lib.mocks import describe_origin

LIMITS = (5, 100)


def draw_fits(masses, errors, fits, bound=20, claimed=(20, 100)):
    """Fits of one galaxy, by their labels. Dotted lines mark the paper's `bound`, in %."""
    for index, (label, fit) in enumerate(fits.items()):
        truth = fit.mock.true_mass
        draw_mass(masses, errors, fit.profile, truth, LIMITS, f"C{index}", label, "black", error_limit)
    errors.hlines([-bound, bound], *claimed, color="black", linestyle=":", linewidth=1.4)
    errors.set_yticks([-2 * bound, -bound, 0, bound, 2 * bound])
    errors.set_ylim(-error_limit, error_limit)
    log_radius_axis(errors, LIMITS)
    masses.plot([], [], "k--", label="true mass")
    masses.plot([], [], "k:", linewidth=1.4, label=f"the paper's ±{bound}%")


def from_each_sun(name, gaia):
    return {f"solar position {sun}": deconvolved[name, sun, gaia] for sun in work.suns}


figure, grid = plt.subplots(6, 2, figsize=(10, 12), sharex=True, sharey="row", height_ratios=(1.2, 1) * 3)
for (row, name), (column, gaia) in product(enumerate(work.galaxies), enumerate(("dr5", "dr3"))):
    masses, errors = grid[2 * row : 2 * row + 2, column]
    draw_fits(masses, errors, from_each_sun(name, gaia))
    masses.set_title(f"{mocks[name].name}, Gaia {gaia.upper()}")
for axes in grid.flat:
    axes.label_outer()
grid[0, 0].legend(loc="upper left")
origin = describe_origin([mocks[name] for name in work.galaxies])
work.figure(figure, "fig7_deconvolved_masses", origin=f"{origin}; formal 68% intervals")
plt.show()

# %% [markdown]
# ## A real Latte galaxy: m12b
#
# The snapshots of the paper's three galaxies are large, but a sample of a fourth Latte galaxy, m12b, is a
# small download. `python run_all.py --download` fetches it, and takes it through notebooks 02 to 06. Without
# it, the next two cells do nothing.
#
# m12b is not one of the paper's three. Its sample has no metallicities, so its tracers are chosen by age
# alone, and they include old stars of the bulge and the disc. Its true mass assumes the masses of its gas and
# star particles. `docs/latte.md` has the details.
#
# The figure's top row shows its streaming motions, as in Figure 1, and two of its profiles, as in Figure 6.
# Below are its masses, from perfect data as in Figure 5, and from each Gaia release as in Figure 7.

# %%
from nimble_lib.paper import shell_profiles


def draw_streaming(axes, tracers):
    polar_angle = np.degrees(np.arccos(tracers.position[:, 2] / tracers.radius))
    edges = (np.linspace(0, 100, 21), np.linspace(0, 180, 19))
    count = np.histogram2d(tracers.radius, polar_angle, edges)[0]
    total = np.histogram2d(tracers.radius, polar_angle, edges, weights=tracers.spherical_velocity()[2])[0]
    mean = total / np.where(count >= 4, count, np.nan)
    mesh = axes.pcolormesh(*edges, mean.T, cmap="RdBu_r", vmin=-160, vmax=160, rasterized=True)
    axes.figure.colorbar(mesh, label=r"$\overline{v}_\phi$ [km/s]", extend="both")
    axes.set(xlabel=RADIUS_LABEL, ylabel=r"polar angle $\theta$ [deg]", title="streaming motion")
    axes.set(facecolor="0.8", ylim=(180, 0), yticks=range(0, 181, 45))


def draw_profile(axes, sighting, quantity, label):
    shells, true = shell_profiles(deconvolved[sighting].mock.tracers)
    axes.plot(shells, true[quantity], "k--", label="true: all tracers", zorder=3)
    axes.plot(shells, shell_profiles(seen[sighting])[1][quantity], "C1o", markersize=3.5, label="as observed")
    draw_band(axes, shells, deconvolved[sighting].tracer(shells)[quantity], "C0", "deconvolved")
    axes.set(yscale="log", ylabel=label, title=f"Gaia {sighting[2].upper()}, solar position {sighting[1]}")
    log_radius_axis(axes, (4.7, 106))


# %%
if work.m12b:
    figure = plt.figure(figsize=(11, 8.5))
    top, bottom = figure.subfigures(2, height_ratios=(1, 1.7))
    streaming, density, dispersion = top.subplots(1, 3)
    draw_streaming(streaming, mocks["m12b"].tracers)
    draw_profile(density, ("m12b", 0, "dr3"), "density", r"$\rho$ [tracers kpc$^{-3}$]")
    draw_profile(dispersion, ("m12b", 0, "dr3"), "tangential", r"$\sigma_t^2$ [km$^2$ s$^{-2}$]")
    dispersion.legend()

    grid = bottom.subplots(2, 1 + len(work.releases), sharex=True, sharey="row")
    perfect = {"all tracers": error_free["m12b"], "those beyond 5 kpc": error_free["no_bulge/m12b"]}
    draw_fits(*grid[:, 0], perfect, bound=15, claimed=LIMITS)
    grid[0, 0].set_title("perfect data")
    for (masses, errors), gaia in zip(grid.T[1:], reversed(work.releases), strict=True):
        draw_fits(masses, errors, from_each_sun("m12b", gaia))
        masses.set_title(f"Gaia {gaia.upper()}")
    for axes in grid[0, :2]:
        axes.legend(loc="upper left")
    for axes in grid.flat:
        axes.label_outer()
    work.figure(figure, "m12b", origin=f"{describe_origin([mocks['m12b']])}; formal 68% intervals")
    plt.show()

# %% [markdown]
# ## Was deconvolution needed?
#
# Notebook 05 also fitted each catalogue at face value. Here are the face-value and the deconvolved masses at
# 100 kpc, each divided by the true mass, for every Gaia release. Better proper motions help, but they do not
# move the survey's faint limit.

# %%
figure, axes = plt.subplots(figsize=(6, 3.5))
for label, group, style in (("at face value", face_value, "C1s"), ("deconvolved", deconvolved, "C0o")):
    x = [work.releases.index(gaia) for _, _, gaia in group] + np.linspace(-0.15, 0.15, len(group))
    axes.plot(x, [1 + trial.error(100) for trial in group.values()], style, markersize=4, label=label)
axes.axhline(1, color="black", linestyle="--")
axes.set_yscale("symlog", linthresh=2)
axes.set_yticks([0, 1, 2, 5, 10], [0, 1, 2, 5, 10])
axes.set_xticks(range(len(work.releases)), [f"Gaia {gaia.upper()}" for gaia in work.releases])
axes.set_ylabel("$M(<100$ kpc) over the truth")
axes.legend()
plt.show()

# %% [markdown]
# ## What our departures from the paper do
#
# Our deconvolution does not follow the paper to the letter, so we should know how much that changes the mass.
# `docs/departures.md` gives the reason for each departure, and here we measure it. The tables also go into
# `figures/departures.md`. Their digits depend on the random path of a chain, which differs between
# processors, so the notebook's tests do not compare them.

# %%
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

departures = ["docs/departures.md explains the choices. Changes and errors are in per cent of the mass."]


def show(title, caption, header, rows):
    departures.append(f"## {title}\n\n{caption}\n\n{markdown_table(header, rows)}")
    return Markdown(f"##{departures[-1]}")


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
# catalogue. A change matters if it is a significant fraction of the 20% accuracy that the paper claims.

# %% tags=["nbval-ignore-output"]
import json

found = json.loads(work.need(f"fits/recipes/{first}_sun0_dr3.json").read_text(encoding="utf-8"))
radii = np.array(found["radius"])
caption = (
    f"The change of the best-fitting mass when the paper's choice replaces ours, for "
    f"{found['likelihood_stars']:,} stars of {names[first]} with DR3's errors. The last row makes all three."
)
show("The likelihood", caption, *by_radius(found["likelihood"], radii))

# %% [markdown]
# ### The optimiser and the sampler
#
# The choice of optimiser and sampler should change only the computing time, since the posterior is the same.
# Two chains never agree exactly, so the last three rows are yardsticks: the difference that chance allows,
# and the width of each chain's credible interval.

# %% tags=["nbval-ignore-output"]
ours, our_cost = found["chains"]["ours"]
theirs, their_cost = found["chains"]["stretch"]
caption = (
    f"For {found['sampler_stars']:,} of those stars. Our chain gave {ours:,.0f} effective samples for "
    f"{our_cost:,} models tried, and the stretch move {theirs:,.0f} for {their_cost:,}."
)
show("The optimiser and the sampler", caption, *by_radius(found["sampler"], radii))

# %% [markdown]
# ### The potential
#
# The paper writes $|\Phi| = GM/r$, which holds only outside all the mass. In general $d\Phi/dr = GM/r^2$. No
# fitted mass changes, since the Jeans equation gives $M$ without $\Phi$. But a star orbiting in the potential
# $-GM/r$ would feel only a fraction $(1 - d \ln M / d \ln r)$ of the enclosed mass, and the escape speed
# would omit all the mass at larger radii.

# %% tags=["nbval-ignore-output"]
host = mocks[first]
mass_slope = np.log(host.true_mass(radii * np.exp(0.05)) / host.true_mass(radii / np.exp(0.05))) / 0.1
changes = {
    "the mass that an orbit feels, r² (dΦ/dr) / G": -mass_slope,
    "the escape speed": np.sqrt(2 * G * host.true_mass(radii) / radii) / host.escape_speed(radii) - 1,
}
caption = f"The change if Φ is taken as −GM/r, for the true mass of {names[first]}."
show("The potential", caption, *by_radius(changes, radii))

# %% [markdown]
# ### The paper's alternative for perfect data
#
# Notebook 03 fitted each mock by regression, as the paper does, and also by the densities of kinetic energy,
# which the paper calls equally valid. The verdicts rest on the regression alone.

# %% tags=["nbval-ignore-output"]
rows = []
for name, mock in mocks.items():
    limits = (5, 70) if name.startswith("halo_") else (10, 80)
    alternative = Trial.load(mock, work.need(f"fits/kinetic_energy/{name}.h5"))
    largest = [f"{100 * fit.worst(limits):.1f}" for fit in (error_free[name], alternative)]
    rows.append((names[name].replace("$", ""), f"{limits[0]} to {limits[1]} kpc", *largest))
header = ("Mock", "Radii", "Regression", "Kinetic energy")
caption = (
    "The largest error. The splines of kinetic energy may curve at their end knots, so substructure near the "
    "last knot can move their mass a long way."
)
table = show("The two fits of perfect data", caption, header, rows)
title = "What the departures from the paper do"
write_report(work.figures / "departures.md", title, "\n\n".join(departures), "06", quick)
table

# %% [markdown]
# ## The paper's claims
#
# Each quantitative statement of the paper becomes a criterion, which is taken from its words. The claims are
# of three kinds.
#
# - Claims about the **equilibrium models** can be tested directly, since we use the same models.
# - Claims about **Latte galaxies in general** are tested on every cosmological galaxy of the run. The result
#   for m12b or a stand-in shows how general a claim is, but it cannot refute the paper.
# - Claims about **m12f, m12i or m12m by name** are judged only if the run has those galaxies.
#
# A full run's page is `figures/claims.md`. A quick run says nothing about the paper, and leaves out the
# claims that need DR4 or several solar positions.

# %% tags=["nbval-ignore-output"]
from nimble_lib.paper import Trials, claims_report

report = claims_report(Trials(work.all_galaxies, error_free, seen, face_value, deconvolved))
write_report(work.figures / "claims.md", "The paper's claims", report, "06", quick)
Markdown(report.replace("## ", "#### "))

# %% [markdown]
# ## A check: are the masses right?
#
# A claim that fails does not stop the run, but a broken method must. So we check two things. The mass that we
# worked out above must be the one that was saved. And from 20 to 70 kpc, where the survey sees best, the
# typical fit's mean error must be under 15%, which is the paper's accuracy for perfect data.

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
# its mass wiggles, and its credible intervals do not allow for substructure. Notebook 09 asks whether we can
# do better.
#
# ## Things to try
#
# - Set `release = "dr5"`. Which of the three terms gains most from better proper motions, and where?
# - Set `galaxy = "stream"`. Its heavy stream turns with the disc: look for it in the anisotropy's term.
# - Set `error_limit = 200`, to see the whole of the swings within 20 kpc.
