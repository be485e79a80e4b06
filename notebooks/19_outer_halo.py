# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 19 The outer halo
#
# The Large Magellanic Cloud (LMC) has just passed its pericentre, and the outer halo has not settled since.
# How much does that bias the Milky Way's mass, how can it be undone, and what does a measured density add?
#
# **Reads** nothing. **Writes** `evidence/outer_halo_<batch>.ecsv`, the figures `lmc_halo`, `lmc_undone` and
# `lmc_scores`, and `outer_halo.md`. **Takes** about twenty seconds when quick, and a minute and a half for
# each batch at full size.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # one small survey; False is full size
batch = 0  # which random galaxies Part 1 fits
batches = 1  # how many batches Part 2 reads
lmc_mass = 2.5e11  # Msun: the whole mass of the LMC in the worked example
galaxy_seed = 0  # which galaxy the worked example shows

# %%
import numpy as np

from nimble_lib import fit
from nimble_lib.mocks import miscalibrate, random_encounter
from nimble_lib.paper import Scores, score
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
RADII = np.array([20.0, 30, 50, 70, 100])
ALONE = "velocities alone"
WITH_DENSITY = "with the density"

# %% [markdown] tags=["compute"]
# ## Part 1: surveys of random galaxies
#
# This part does the slow work, and Part 2 explains the method that it scores.
#
# Each galaxy has a disc, a flattened halo and the debris of one merger. In each batch of six, one has no LMC,
# and the others have one of up to $2.5 \times 10^{11}\,M_\odot$. The mock's LMC has a different density
# profile from the one that the fit assumes. Its orbit and its concentration are drawn from their published
# errors.
#
# A survey of giants sees each galaxy through a selection that the fit is not told. Its distance scale, its
# zero points and the Sun's velocity are all a little wrong, as a real catalogue's are, and those errors mimic
# a reflex. We fit it twice: with no option at all, and with the stars' true density, as a photometric survey
# would measure it.


# %%
def scored(result, encounter, label):
    found = result.diagnostics["lmc"]
    row = score(result.profile, encounter.undisturbed.enclosed_mass, RADII)
    shift = dict(found.get("shift", []))
    return row | {
        "fit": label,
        "uncorrected": (1 + row["error"]) / [1 + shift.get(radius, 0.0) for radius in RADII] - 1,
        "corrected": found["outcome"] == "corrected",
        "lmc_mass": encounter.lmc_mass(),
        "lmc_inner_mass": encounter.lmc_mass(50.0),
        "lmc_inner_fitted": found["mass_inside_50_kpc"],
    }


# %%
EDGES = np.linspace(0.3e11, 2.5e11, 6)
rows = []
for number in [5] if quick else range(6):
    rng = work.rng(f"outer halo, batch {batch}, galaxy {number}, {'quick' if quick else 'held out'}")
    encounter = random_encounter(rng, rng.uniform(*EDGES[number - 1 : number + 1]) if number else 0)
    stars = encounter.disturbed.survey(2500 if quick else 6000, rng, tracer="giants")
    stars = miscalibrate(stars, rng)[0]
    rows.append(scored(fit(stars), encounter, ALONE))
    rows.append(scored(fit(stars, method="df", density=encounter.disturbed.density), encounter, WITH_DENSITY))
Scores(rows).save(work.product(f"evidence/outer_halo_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: one encounter, and then all of them
#
# ### What the LMC does to a halo
#
# We follow the same stars twice, with and without the LMC, and keep those from 10 to 200 kpc. They have no
# errors and no selection, so every difference between the two samples is the LMC's doing.

# %%
example = random_encounter(work.rng(f"outer halo, example {galaxy_seed}"), lmc_mass)
true_mass = example.undisturbed.enclosed_mass


def halo_stars(galaxy):
    stars = galaxy.particles(40_000 if quick else 200_000, work.rng("outer halo, example stars"))
    return stars.select((stars.radius > 10) & (stars.radius < 200))


undisturbed = halo_stars(example.undisturbed)
today = halo_stars(example.disturbed)

# %% [markdown]
# Every mass estimator assumes that the halo is in equilibrium about the Galactic centre. In that centre's
# frame, a star feels the LMC's *tide*, which is the star's acceleration due to the LMC, minus the
# acceleration of the Galactic centre:
#
# $$
# \mathbf{a}_\mathrm{tide}(\mathbf{x}, t)
# = \mathbf{g}_\mathrm{LMC}(\mathbf{x}, t) - \mathbf{g}_\mathrm{LMC}(0, t).
# $$
#
# The LMC passed below the disc and dragged the inner Galaxy south. Outer stars orbit too slowly to follow, so
# they seem to drift north. This is the *reflex*, and on the sky it is a dipole in $v_r$ (left and middle).
# The tide also does work on the stars. That raises their dispersion about the drift too (right), and a mass
# estimator reads the higher dispersion as a heavier Galaxy.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import draw_band, log_radius_axis, use_style

SHELLS = np.geomspace(10, 150, 9)
MIDDLES = np.sqrt(SHELLS[1:] * SHELLS[:-1])


def shell_moments(stars):
    """The mean v_z and the dispersion of one component, in each shell."""
    shell = np.digitize(stars.radius, SHELLS)
    weight = np.ones(len(stars)) if stars.weight is None else stars.weight
    drifts = []
    dispersions = []
    for number in range(1, len(SHELLS)):
        inside = shell == number
        drifts.append(np.average(stars.velocity[inside, 2], weights=weight[inside]))
        dispersions.append(np.sqrt(np.trace(np.cov(stars.velocity[inside].T, aweights=weight[inside])) / 3))
    return np.array(drifts), np.array(dispersions)


def sky_angles(position):
    """The longitude and the sine of the latitude, as seen from the Galactic centre."""
    longitude = np.degrees(np.arctan2(position[:, 1], position[:, 0]))
    return longitude, position[:, 2] / np.linalg.norm(position, axis=1)


# %%
use_style()
ORIGIN = f"a mock galaxy, with a rigid Hernquist LMC of {lmc_mass:.1e} Msun"
figure, (sky, drift, dispersion) = plt.subplots(1, 3, figsize=(13, 3.9), width_ratios=(1.5, 1, 1))

outer = today.select(today.radius > 45)
cells = (np.linspace(-180, 180, 9), np.linspace(-1, 1, 7))
counts = np.histogram2d(*sky_angles(outer.position), cells)[0]
sums = np.histogram2d(*sky_angles(outer.position), cells, weights=outer.spherical_velocity()[0])[0]
image = sky.pcolormesh(*cells, (sums / counts).T, cmap="RdBu_r", vmin=-45, vmax=45)
sky.plot(*sky_angles(example.lmc.track), "k.", label="the LMC's past orbit")
sky.plot(*sky_angles(example.lmc.today[None, :3]), "k*", markersize=13, label="the LMC today")
sky.set(xlabel="longitude, from the centre [degrees]", ylabel="sine of the latitude")
sky.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
figure.colorbar(image, label="mean $v_r$ beyond 45 kpc [km/s]", extend="both")

for stars, style, label in ((undisturbed, "k--", "without the LMC"), (today, "C1", "today")):
    for axes, values in zip((drift, dispersion), shell_moments(stars), strict=True):
        axes.plot(MIDDLES, values, style, label=label)
        log_radius_axis(axes, (10, 150))
drift.set(ylabel="mean $v_z$ [km/s]")
dispersion.set(ylabel="dispersion about the mean [km/s]")
drift.legend()
work.figure(figure, "lmc_halo", origin=ORIGIN)

# %% [markdown]
# ### One weight for each star
#
# Before the LMC came, the halo was in equilibrium, so its phase-space density was a function $f_0(E, L)$ of
# the energy and the angular momentum. By Liouville's theorem, that density is constant along every orbit,
# however the potential changes. So today it is
#
# $$
# f(\mathbf{x}, \mathbf{v}) = f_0(E_0, L_0),
# $$
#
# where $E_0$ and $L_0$ are the values that the orbit through $(\mathbf{x}, \mathbf{v})$ had before. We find
# them by following the orbit back for 2 Gyr, and adding up the tide's work and torque:
#
# $$
# E_0 = E - \int \mathbf{v} \cdot \mathbf{a}_\mathrm{tide}\, dt, \qquad
# \mathbf{L}_0 = \mathbf{L} - \int \mathbf{x} \times \mathbf{a}_\mathrm{tide}\, dt.
# $$
#
# Our stars are a sample of $f$, and we want one of $f_0$. Importance sampling gives it, with the weight
#
# $$
# w = \frac{f_0(E, L)}{f_0(E_0, L_0)}.
# $$
#
# No star moves, so the survey's selection stays as it was, and need not be known. A star that the LMC sped up
# counts for less, and one that it slowed counts for more.
#
# The weights need an $f_0$, a potential and the LMC's mass. A first fit, which ignores the LMC, gives the
# first two. The reflex gives the third, since a heavier LMC drags the disc faster.

# %%
from nimble_lib.lmc import Correction

OPTIONS = {"keep_clumps": True, "cross_check": False}  # these halos are smooth, so we save the time
ignored = fit(today, lmc="none", **OPTIONS)
correction = Correction.of(today, ignored.estimate, work.rng("outer halo, example weights"))
weight = correction.weights()

for name, vector in (("measured", correction.measured.vector), ("predicted", correction.reflex)):
    print(f"The {name} reflex is {np.linalg.norm(vector):.0f} km/s, of which {vector[2]:.0f} is northwards.")
low, middle, high = np.percentile(correction.draws.inner_mass / 1e11, [16, 50, 84])
print(f"Inside 50 kpc the LMC holds {middle:.1f}e11 Msun ({low:.1f} to {high:.1f}).")
print(f"The truth is {example.lmc_mass(50.0) / 1e11:.1f}e11 Msun.")

# %% [markdown]
# ### Undoing it
#
# The weights (left) are near 1 in the inner halo, whose stars orbit fast enough to follow the tide. Their
# scatter grows with radius, which reduces the effective number of stars. They do not remove the reflex
# motion, because it can be subtracted from the velocities without any such loss. The weights remove most of
# the excess dispersion (middle).
#
# `fit` does all of this by default for a sky table, and with `lmc="auto"` for particles. On the right we
# compare it with fitting the reflex alone, which removes the drift but not the heating.

# %%
fits = {
    "without the LMC": (fit(undisturbed, **OPTIONS), "0.4"),
    "today": (ignored, "C1"),
    "today, with the reflex fitted": (fit(today, reflex=True, **OPTIONS), "C3"),
    "today, with the weights": (fit(today, lmc="auto", **OPTIONS), "C0"),
}

figure, (spread, dispersion, error) = plt.subplots(1, 3, figsize=(13, 3.9))
shell = np.digitize(today.radius, SHELLS)
levels = np.array(
    [np.percentile(weight[shell == n], [2.5, 16, 50, 84, 97.5]) for n in range(1, len(SHELLS))]
).T
spread.fill_between(MIDDLES, levels[0], levels[4], color="C0", alpha=0.15, lw=0, label="95% of the stars")
spread.fill_between(MIDDLES, levels[1], levels[3], color="C0", alpha=0.35, lw=0, label="68% of the stars")
spread.plot(MIDDLES, levels[2], "C0", label="median")
spread.set(ylabel="weight $w$", ylim=(0, None))

expected = shell_moments(undisturbed)[1]
for stars, colour, label in ((today, "C1", "today"), (today.with_weight(weight), "C0", "with the weights")):
    dispersion.plot(MIDDLES, 100 * (shell_moments(stars)[1] / expected - 1), colour, label=label)
dispersion.set(ylabel="excess of the dispersion [%]")

radius = np.geomspace(15, 110, 60)
for label, (result, colour) in fits.items():
    draw_band(error, radius, 100 * (result.profile.mass_at(radius) / true_mass(radius) - 1), colour, label)
error.set(ylabel="error of $M(<r)$ [%]")
for axes in (dispersion, error):
    axes.axhline(0, color="k", linestyle="--", linewidth=0.8)
for axes in (spread, dispersion, error):
    log_radius_axis(axes, (11, 130))
    axes.legend(loc="upper left")
work.figure(figure, "lmc_undone", origin=ORIGIN)

# %% [markdown]
# ### What the density adds
#
# Those particles were a complete sample, so their own counts gave their density. A spectroscopic survey does
# not give it. Its velocities fix the mass near 20 kpc, but hardly fix how fast the mass rises beyond, because
# a steeper density in a deeper potential has the same dispersion. So far out, `df` leans on its broad prior
# for the density, and that uncertainty is as large as the LMC's bias. An accurate outer mass needs both the
# correction and a measured density.
#
# The figure shows the surveys of Part 1. The first two panels have the error at 70 kpc against the LMC's
# mass, before and after the correction. The third has the LMC's own mass inside 50 kpc. The reflex constrains
# this enclosed mass better than the LMC's total mass, much of which lies too far out to accelerate the disc
# relative to the halo. A light LMC is sometimes missed, and its fitted mass is then zero.

# %%
scores = Scores.load([work.product(f"evidence/outer_halo_{each}.ecsv") for each in range(batches)])
groups = {label: scores.where(fit=label) for label in (ALONE, WITH_DENSITY)}
SHOWN = RADII.tolist().index(70)

figure, (*panels, recovered) = plt.subplots(1, 3, figsize=(13, 4.1))
panels[1].sharey(panels[0])
for axes, (label, group) in zip(panels, groups.items(), strict=True):
    masses = group["lmc_mass"] / 1e11
    axes.plot(masses, 100 * group.array("uncorrected")[:, SHOWN], "C1x", label="uncorrected")
    widths = 100 * group.half_width()[:, SHOWN]
    axes.errorbar(
        masses, 100 * group.array("error")[:, SHOWN], widths, fmt="C0o", lw=0.7, ms=4, label="the fit"
    )
    axes.axhline(0, color="k", linestyle="--", linewidth=0.8)
    axes.set(xlabel=r"the LMC's whole mass [$10^{11}\,M_\odot$]", title=label.capitalize())
    axes.set(ylabel=r"error of $M(<70\,\mathrm{kpc})$ [%]")
panels[1].legend(loc="upper left")

true_inner = groups[ALONE].array("lmc_inner_mass")
low, middle, high = groups[ALONE].array("lmc_inner_fitted").T
recovered.errorbar(
    true_inner / 1e11, middle / 1e11, np.array([middle - low, high - middle]) / 1e11, fmt="C0o", lw=0.7, ms=4
)
recovered.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=0.8)
recovered.set(xlabel=r"true [$10^{11}\,M_\odot$]", ylabel=r"fitted [$10^{11}\,M_\odot$]")
recovered.set(title="The LMC's mass inside 50 kpc")
work.figure(
    figure, "lmc_scores", origin=f"mock surveys of random galaxies with rigid LMCs ({len(true_inner)} in all)"
)

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

lines = []
for label, group in groups.items():
    for name, column in (("uncorrected", "uncorrected"), ("corrected", "error")):
        errors = group.array(column)
        pairs = zip(errors.mean(axis=0), np.sqrt((errors**2).mean(axis=0)), strict=True)
        lines.append(
            [f"{label}, {name}: mean error (RMS)", *(f"{mean:+.0%} ({rms:.0%})" for mean, rms in pairs)]
        )
    lines.append([f"{label}: quoted error", *(f"{width:.0%}" for width in group.half_width().mean(axis=0))])
    lines.append([f"{label}: coverage", *(f"{share:.0%}" for share in group.holds_truth(0.68).mean(axis=0))])

has_lmc = true_inner > 0
covered = (low <= true_inner) & (true_inner <= high)
corrected = np.array(groups[ALONE]["corrected"])
coverage = {label: group.holds_truth(0.68).mean() for label, group in groups.items()}
facts = [
    *(
        f"Over all these radii, {share:.0%} of the 68% credible intervals hold the Milky Way's mass "
        f"({label}). They include the correction's error, and no systematic error."
        for label, share in coverage.items()
    ),
    f"The 68% credible interval holds the LMC's mass inside 50 kpc in {covered.sum()} of {len(covered)} "
    f"galaxies ({covered.mean():.0%}), and in {covered[has_lmc].sum()} of the {has_lmc.sum()} with an LMC.",
    f"The default fit corrected {corrected[has_lmc].sum()} of the {has_lmc.sum()} galaxies that have an LMC, "
    f"and {corrected[~has_lmc].sum()} of the {(~has_lmc).sum()} that have none.",
    "Both galaxies are rigid in these mocks. docs/lmc.md describes the test on N-body models.",
]
table = markdown_table(["M(<r)", *(f"{radius:g} kpc" for radius in RADII)], lines)
body = table + "\n\n" + "\n".join(f"- {fact}" for fact in facts)
write_report(work.figures / "outer_halo.md", "The outer halo and the LMC", body, "19", quick)
Markdown(body)

# %% [markdown]
# ### A check
#
# In the worked example, the LMC must raise the mass from 50 to 100 kpc by more than 5%, and the weights must
# remove at least half of that. Fitting the reflex alone must do worse. For the random galaxies, the root mean
# square of the errors, in units of their quoted uncertainties, must be below three.
#
# These mocks are rigid, as the fit's model is, so they test the method but not that assumption. Real galaxies
# deform each other. [docs/lmc.md](../docs/lmc.md) describes the test on N-body models, in which they do.

# %%
outer_mass = {label: result.mass([50, 70, 100])[1].value for label, (result, _) in fits.items()}
excess = {label: np.mean(mass / outer_mass["without the LMC"] - 1) for label, mass in outer_mass.items()}
for label in list(excess)[1:]:
    print(f"{label}: {excess[label]:+.0%}")
assert excess["today"] > 0.05
assert abs(excess["today, with the weights"]) < excess["today"] / 2
assert abs(excess["today, with the weights"]) < excess["today, with the reflex fitted"]
assert np.sqrt(np.mean((scores.array("error") / scores.half_width()) ** 2)) < 3

# %% [markdown]
# ## Things to try
#
# - Set `lmc_mass = 5e10`. The reflex falls by less than the bias of the mass does, so even a light LMC can be
#   seen. The first check may then fail, since there is little to correct.
# - Set `galaxy_seed = 1`. In another Galaxy, the same LMC has come along another orbit.
