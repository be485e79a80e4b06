# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 14 A mass with no selection function
#
# Nobody can say which stars a spectroscopic survey would have missed, so its counts give no density, and the
# Jeans equation needs one. Can the velocities alone weigh a galaxy, how well, and when do they fail?
#
# **Reads** nothing. **Writes** `evidence/no_selection_<batch>.ecsv`, the figures `distribution_function` and
# `no_selection`, and `no_selection.md`. **Takes** over a minute for each batch at full size. The evidence
# itself, from `python run_all.py --calibrate`, is in [figures/no_selection.md](../figures/no_selection.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # one galaxy with small samples; False is five to a batch, at full size
batch = 0  # which galaxies Part 1 makes
batches = 1  # how many batches Part 2 reads
borrowed = "broken:-2.05,-4.47,18"  # a published density: the Milky Way's RR Lyrae (Medina et al. 2024)

# %%
import numpy as np

from nimble_lib import InputError, fit
from nimble_lib.mocks import SphericalHalo, smooth_galaxy, survey_mock
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
RADII = np.array([10.0, 15, 20, 30, 50])
STARS, FEW = (2_000, 1_000) if quick else (5_000, 1_000)

# %% [markdown]
# ## Why the Jeans equation needs a density
#
# $$
# M(\lt r) = -\frac{r\,\sigma_r^2}{G}
# \left(\frac{d\ln\rho}{d\ln r} + \frac{d\ln\sigma_r^2}{d\ln r} + 2\beta\right)
# $$
#
# The first term is the largest, and it comes from counting stars. Below, one galaxy is seen through two
# selections. The counts (left) tell of the telescope as much as of the halo. The speeds at each radius
# (right) do not care which stars were picked.

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.core import to_galactocentric
from nimble_lib.plots import log_radius_axis, use_style
from nimble_lib.survey import DESI

use_style()
rng = work.rng("one galaxy, seen twice")
galaxy, edges = smooth_galaxy(rng), np.geomspace(10, 70, 9)
seen = {"all stars": galaxy.particles(20_000, rng)}
for tracer, name in {"bhb": "a survey of BHB stars", "giants": "a survey of giants"}.items():
    seen[name] = to_galactocentric(galaxy.survey(5_000, rng, tracer), DESI.sun)
figure, (counts, speeds) = plt.subplots(1, 2, figsize=(10, 3.8))
for name, stars in seen.items():
    shell, middle = np.digitize(stars.radius, edges), np.sqrt(edges[1:] * edges[:-1])
    each = [stars.spherical_velocity()[0][shell == k] for k in range(1, len(edges))]
    share = np.array([len(v) for v in each]) / np.histogram(seen["all stars"].radius, edges)[0]
    counts.plot(middle, share / share.max(), "o-", label=name)
    speeds.plot(middle, [np.median(np.abs(v)) for v in each], "o-")
counts.set(ylabel="counted density over the true one [scaled]", ylim=(0, None))
speeds.set(ylabel="median $|v_r|$ [km/s]", ylim=(0, None))
counts.legend(title="one mock galaxy")
for axes in (counts, speeds):
    log_radius_axis(axes, (10, 70))
plt.show()

# %% [markdown] tags=["compute"]
# ## Part 1: fits of random galaxies
#
# In equilibrium the stars follow a distribution function $f(E, L)$, with $E = \Phi(r) + v^2/2$. The
# velocities at a given position,
#
# $$ p(\mathbf{v} \mid \mathbf{x}) = \frac{f(E, L)}{\int f \, d^3v}, $$
#
# do not depend on which positions were observed. `df` makes $\ln f$ and $\ln v_c$ splines, and finds the pair
# that best explains every star's velocity, with its errors. Part 2 shows why that fixes $\Phi$. The pair also
# implies a density, $\int f \, d^3v$, and a broad prior keeps its slope among those that stellar halos have.
#
# Our galaxies' stars follow orbits round a disc: a flattened old halo, and the radial debris of one merger.
# The slope of the rotation curve at 25 kpc is anything from −0.25 to +0.1, the halo spins, and its outskirts
# have a reflex. Each is seen through a patchy selection that no fit is told, and its catalogue has a real
# one's faults: distances wrong by 5%, the Sun by 6 km/s, and proper-motion errors by up to 25%.
#
# `direct` is run on the same stars, once with the galaxy's true density, which nobody has, and once with a
# published one. Two galaxies of each batch are also seen through another selection, and with fewer stars.

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

from nimble_lib.mocks import random_halo
from nimble_lib.paper import Scores, score

rows, refusals = [], []


def trial(name, number, galaxy, stars, calibration=None, **options):
    try:
        result = fit(stars, cross_check=False, **options)
    except InputError as refusal:
        refusals.append({"trial": name, "galaxy": number, "reason": str(refusal).split(":")[0]})
        return
    refusals.append({"trial": name, "galaxy": number, "reason": "accepted"})
    scale = result.draws()["distance_scale"] / calibration["distance_scale"] if calibration else [np.nan]
    scored = score(result.profile, galaxy.enclosed_mass, RADII, result.warnings)
    scored |= {"scale_error": np.median(scale) - 1, "scale_rank": np.mean(np.less(scale, 1))}
    rows.append({"trial": name, "galaxy": number} | scored)


numbers = range(5 * batch, 5 * batch + (1 if quick else 5))
for number in numbers:
    rng = work.rng(f"no selection: wide galaxy {number} of {STARS} stars")
    galaxy = smooth_galaxy(rng, wide=True)
    stars, calibration = galaxy.faulty_survey(STARS, rng)
    trial("df", number, galaxy, stars, calibration)
    trial("direct, borrowed density", number, galaxy, stars, density=borrowed)
    with TemporaryDirectory() as folder:
        density = galaxy.save_density(Path(folder) / "density.csv")
        trial("direct, true density", number, galaxy, stars, density=density, slope_error=0.0)
    if number in numbers[:2]:
        trial("df, another selection", number, galaxy, *galaxy.faulty_survey(STARS, rng))
        trial("df, few stars", number, galaxy, *galaxy.faulty_survey(FEW, rng))

# %% [markdown]
# **Where it must fail.** If the velocities are Gaussian, $f \propto e^{-E/\sigma^2}$ factors into a part in
# $v$ and a part in $\Phi$, and the second cancels in $p(\mathbf{v} \mid \mathbf{x})$. Every potential then
# fits equally well. So `df` also fits Gaussians whose dispersions are free functions of radius, and refuses
# unless it beats them clearly. The spherical mocks of notebook 11 are Gaussian, and must all be refused.

# %%
for number in numbers[:2]:
    rng = work.rng(f"no selection: Gaussian halo {number} of {STARS} stars")
    halo = random_halo(rng)
    for count in (FEW // 2, STARS):
        trial("Gaussian", number, halo, survey_mock(halo, count, rng))
    trial("Gaussian", number, halo, halo.sample(STARS, rng), method="df")
Scores(rows).save(work.product(f"evidence/no_selection_{batch}.ecsv"))
Scores(refusals).save(work.product(f"evidence/no_selection_refusals_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: how it works, and how well
#
# ### One f, seen at two radii
#
# Take the stars of one galaxy that are on nearly radial orbits, in a shell at 12 kpc and in one at 24 kpc.
# At fixed $L$, the density of stars in velocity is $f$ itself. Against $v^2/2$ (left) the two shells show one
# curve, with the same bends, at two speeds. The gap between them is $\Delta\Phi$, the energy that a star
# spends in climbing from one shell to the other. Add the true potential and they meet (middle), and that is
# what the fit looks for, among all radii and all $L$ at once. Their levels, which depend on the selection,
# are never used: a straight line could slide along itself, so only the bends count.

# %%
import matplotlib.pyplot as plt
from scipy.integrate import cumulative_trapezoid

from nimble_lib.core import G
from nimble_lib.plots import draw_mass, log_radius_axis, use_style

rng = work.rng("the galaxy in the picture")
galaxy = smooth_galaxy(rng)
particles = galaxy.particles(100_000 if quick else 300_000, rng)
r, kinetic = particles.radius, (particles.velocity**2).sum(axis=1) / 2
momentum = np.linalg.norm(np.cross(particles.position, particles.velocity), axis=1)
radial_speed = np.abs(particles.spherical_velocity()[0])
grid = np.geomspace(8, 32, 30)
potential = cumulative_trapezoid(G * galaxy.enclosed_mass(grid) / grid**2, grid, initial=0)

use_style()
figure, panels = plt.subplot_mosaic("ABC;ABD", figsize=(12.5, 4.4), height_ratios=[2, 1])
for radius in (12, 24):
    # A shell holds 16π² f L dL dE dr / |v_r| stars, so weighing each by |v_r| measures f.
    chosen = (np.abs(r - radius) < 1) & (momentum < 1000)
    counts, edges = np.histogram(kinetic[chosen], np.arange(0.4e4, 9e4, 0.5e4), weights=radial_speed[chosen])
    enough = np.histogram(kinetic[chosen], edges)[0] >= 10
    x, f = (edges[1:] + edges[:-1])[enough] / 2, counts[enough] / len(particles)
    panels["A"].plot(x / 1e4, f, "o-", markersize=3, label=f"r = {radius} kpc")
    panels["B"].plot((x + np.interp(radius, grid, potential)) / 1e4, f, "o-", markersize=3)
panels["A"].set(
    xlabel="$v^2/2$ [$10^4$ km²/s²]", ylabel="$f$ at $L$ < 1000 kpc km/s [any unit]", yscale="log"
)
panels["B"].set(xlabel=r"$E = \Phi(r) + v^2/2$ [$10^4$ km²/s²]", yscale="log")
panels["A"].legend()
for key in "AB":
    panels[key].yaxis.set(major_formatter="{x:g}", minor_formatter=plt.NullFormatter())
    panels[key].yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))

stars = galaxy.survey(STARS, rng, "bhb")
example, direct = fit(stars), fit(stars, density=borrowed, cross_check=False)
for name, result, colour in (("df", example, "C2"), ("borrowed density", direct, "C3")):
    draw_mass(panels["C"], panels["D"], result.profile, galaxy.enclosed_mass, (8, 60), colour, name, "k")
for axes in (panels["C"], panels["D"]):
    log_radius_axis(axes, (8, 60))
panels["C"].set(yscale="log", xlabel="", title=f"{STARS:,} of its stars, fitted")
panels["C"].legend()
work.figure(figure, "distribution_function", origin="one mock galaxy in equilibrium; the truth is dashed")
plt.show()

# %% [markdown]
# The right-hand panels are the fit, `fit(stars)`, of a survey of this galaxy. Its velocities are far from
# Gaussian. Those of a Gaussian mock are not, and it is refused.

# %%
gain, needed = (example.diagnostics[name] for name in ("gain_over_gaussians", "gain_needed"))
print(f"This galaxy gains {round(gain, -1):.0f} in ln L over Gaussians, and needs {round(needed, -1):.0f}.")
try:
    fit(survey_mock(SphericalHalo(), STARS, work.rng("a Gaussian halo")))
except InputError as refusal:
    print("The Gaussian mock:", str(refusal).split(":")[0])

# %% [markdown]
# ### Accuracy, beside `direct` with a right and a wrong density
#
# Each faint line is one galaxy. The errors here are the statistical ones alone, since these halos are smooth.

# %%
from nimble_lib.paper import Scores, markdown_table, mean_and_error, write_report

scores, outcomes = (
    Scores.load([work.data / f"evidence/no_selection_{kind}{each}.ecsv" for each in range(batches)])
    for kind in ("", "refusals_")
)
METHODS = {"df": "C2", "direct, true density": "C0", "direct, borrowed density": "C3"}
figure, panels = plt.subplots(1, 3, figsize=(11.5, 3.9), sharey=True)
for axes, (name, colour) in zip(panels, METHODS.items(), strict=True):
    errors = 100 * scores.where(trial=name).array("error")
    axes.plot(RADII, errors.T, color=colour, alpha=0.3, linewidth=0.8)
    axes.errorbar(RADII, errors.mean(axis=0), errors.std(axis=0), fmt="o-", color="k", markersize=4)
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    log_radius_axis(axes, (9, 55))
    axes.set_title(name)
panels[0].set_ylabel("error in $M(<r)$ [%], with mean and scatter")
galaxies = len(outcomes.where(trial="df"))
origin = f"{galaxies} random galaxies, each with {STARS:,} miscalibrated stars and a hidden selection"
work.figure(figure, "no_selection", origin=origin)
plt.show()

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

rows = []
for name in [*METHODS, "df, another selection", "df, few stars"]:
    fits = scores.where(trial=name)
    both = zip(fits.rms_error(), fits.array("error").mean(axis=0), strict=True)
    coverage = "{:.0%} ± {:.0%}".format(*mean_and_error(fits.holds_truth(0.68)))
    label = name.replace("few", f"{FEW:,}")
    rows.append(
        [label, len(fits), *(f"{rms:.1%} ({bias:+.1%})" for rms, bias in both), coverage, fits.warned()]
    )
header = ["RMS error (mean error)", "fits", *(f"{r:g} kpc" for r in RADII), "68% interval covers", "warned"]
accuracy = markdown_table(header, rows)
Markdown(accuracy)

# %% [markdown]
# ### The goals
#
# They are set for 40 galaxies at full size. Two selections of one galaxy should differ by about their errors,
# so the RMS of their difference, in units of its error, should be near 1.

# %% tags=["nbval-ignore-output"]
first, second = scores.where(trial="df"), scores.where(trial="df, another selection")
paired = np.intersect1d(first["galaxy"], second["galaxy"])
one, other = (fits[np.isin(fits["galaxy"], paired)] for fits in (first, second))
residuals = (one.array("error") - other.array("error")) / np.hypot(one.half_width(), other.half_width())
spread, noise = np.sqrt(np.mean(residuals**2)), 1 / np.sqrt(2 * len(paired))
inner, outer = first.between(10, 30).rms_error().mean(), first.rms_error()[-1]
covered, covered_error = mean_and_error(first.holds_truth(0.68))
gaussian = outcomes.where(trial="Gaussian")["reason"] != "accepted"
accepted = outcomes[np.char.startswith(outcomes["trial"], "df")]["reason"] == "accepted"
bias = np.abs(first.array("error").mean(axis=0)).max()
scale_rms, scale_covered = (
    np.sqrt(np.mean(first["scale_error"] ** 2)),
    np.mean(abs(first["scale_rank"] - 0.5) < 0.34),
)
goals = [
    ("RMS error of at most 9%, averaged from 10 to 30 kpc", f"{inner:.1%}", inner <= 0.09),
    ("RMS error of at most 16% at 50 kpc", f"{outer:.1%}", outer <= 0.16),
    ("bias under 4% at every radius", f"at most {bias:.1%}", bias < 0.04),
    (
        "the mass's 68% intervals cover 60 to 80%",
        f"{covered:.0%} ± {covered_error:.0%}",
        0.6 <= covered <= 0.8,
    ),
    ("so do the distance scale's", f"{scale_covered:.0%}; RMS {scale_rms:.1%}", 0.6 <= scale_covered <= 0.8),
    ("two selections differ as their errors allow", f"{spread:.2f}σ RMS", spread < 1 + 2 * noise),
    ("every Gaussian mock is refused", f"{gaussian.sum()} of {len(gaussian)}", gaussian.all()),
    ("95% of the others are accepted", f"{accepted.sum()} of {len(accepted)}", accepted.mean() >= 0.95),
]
rows = [(goal, text, "met" if met else "**missed**") for goal, text, met in goals]
by_goal = markdown_table(["goal for `df`", "measured", "verdict"], rows)
report = f"""{origin}. They played no part in choosing the method's settings.

![The error of each fit](no_selection.png)

{accuracy}

{by_goal}"""
write_report(work.figures / "no_selection.md", "A mass with no selection function", report, "14", quick)
Markdown(by_goal)

# %% [markdown]
# ### A check
#
# A missed goal is reported above, and does not stop the run. A broken method does. The error may be at most
# twice the goal, which is scaled up for a small sample as $1/\sqrt{N}$, and no more than the intervals
# allow.

# %%
assert gaussian.all(), "A Gaussian mock was given a mass."
assert accepted.mean() > 0.8, "Halos in equilibrium are refused."
assert inner < 2 * 0.09 * np.sqrt(5_000 / STARS), f"The RMS error from 10 to 30 kpc is {inner:.0%}."
assert np.sqrt(np.mean((first.array("error") / first.half_width()) ** 2)) < 1 + 4 * noise
assert scale_rms < 0.025 * np.sqrt(5_000 / STARS), "The distance scale is not found."
assert spread < 1 + 3 * noise, "The mass depends on the selection."

# %% [markdown]
# ## Which method to use
#
# If you know the selection, or the density of these very tracers, use `direct`: it has the counts as well as
# the velocities. If you do not, use `df`, and do not borrow a density. It is weakest far out, where stars
# are few and their proper motions poor, and there it leans on its priors for the slopes of $v_c$ and of the
# density. Notebook 15 tries it on halos that are not in equilibrium.
#
# ## Things to try
#
# - Set `borrowed = "broken:-2.3,-4.6,27"`, the density of horizontal-branch stars. What does `direct` do?
# - Set `quick = False`. Which falls faster with more stars, the error of `df` or that of a borrowed density?
# - Set `batch = 1` and `batches = 2`, for another galaxy beside the first.
