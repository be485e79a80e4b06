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
# The Jeans equation needs the tracers' density, and a spectroscopic survey's counts seldom give it. Can the
# velocities alone weigh a galaxy, and how much further out can we weigh it once the density is known?
#
# **Reads** nothing. **Writes** `evidence/no_selection_<batch>.ecsv`, the figures `distribution_function`,
# `toy_fit` and `no_selection`, and `no_selection.md`. **Takes** about three minutes for each batch at full
# size. The evidence itself, from `python run_all.py --calibrate`, is in
# [figures/no_selection.md](../figures/no_selection.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # one galaxy with small samples; False is five to a batch, at full size
batch = 0  # which galaxies Part 1 makes
batches = 1  # how many batches Part 2 reads
slope_error = 0.15  # the 1σ error of each slope of a measured density, both true and stated
borrowed = "broken:-2.05,-4.47,18"  # a published density: the Milky Way's RR Lyrae (Medina et al. 2024)

# %%
from dataclasses import replace

import numpy as np

from nimble_lib import InputError, fit
from nimble_lib.mocks import SphericalHalo, smooth_galaxy, survey_mock
from nimble_lib.pipeline import Workspace
from nimble_lib.survey import DESI

work = Workspace(out_dir, quick)
RADII = np.array([10.0, 15, 20, 30, 50, 70, 100])
STARS = 1_500 if quick else 8_000
HIDDEN = 1_500 if quick else 4_000  # stars of a survey whose selection is hidden
FEW = 800

# %% [markdown]
# ## Why the Jeans equation needs a density
#
# $$
# M(\lt r) = -\frac{r\,\sigma_r^2}{G}
# \left(\frac{d\ln\rho}{d\ln r} + \frac{d\ln\sigma_r^2}{d\ln r} + 2\beta\right)
# $$
#
# The first term is the largest, and it comes from counting stars. Below, one galaxy is seen through two
# selections. The counts (left) depend on the telescope as much as on the halo. The speeds at each
# radius (right) do not depend on which stars were picked.

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.core import to_galactocentric
from nimble_lib.plots import log_radius_axis, use_style

use_style()
rng = work.rng("one galaxy, seen twice")
galaxy = smooth_galaxy(rng)
edges = np.geomspace(10, 70, 9)
middle = np.sqrt(edges[1:] * edges[:-1])
seen = {"all stars": galaxy.particles(20_000, rng)}
for tracer, name in {"bhb": "a survey of BHB stars", "giants": "a survey of giants"}.items():
    seen[name] = to_galactocentric(galaxy.survey(5_000, rng, tracer), DESI.sun)
figure, (counts, speeds) = plt.subplots(1, 2, figsize=(10, 3.8))
for name, stars in seen.items():
    shell = np.digitize(stars.radius, edges)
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
# velocities at a given position have the distribution
#
# $$ p(\mathbf{v} \mid \mathbf{x}) = \frac{f(E, L)}{\int f \, d^3v}, $$
#
# which does not depend on which positions were observed. The method `df` makes $\ln f$ and $\ln v_c$ splines,
# and finds the pair that best explains every star's velocity. Part 2 shows why that fixes $\Phi$.
#
# The pair also implies a density, $\rho = \int f \, d^3v$. So whatever we know of the density constrains the
# mass too. The option `density` says what we know, and it has four settings:
#
# | setting | what is known of the slope of the density |
# | --- | --- |
# | `"none"` | Nothing. |
# | the default | It lies in the broad range that has been published for the Milky Way's halo. |
# | a profile | It was measured for these tracers, with an error. |
# | `"counts"` | It follows from this table's own counts, because the selection is known. |
#
# ### The galaxies
#
# Our galaxies' stars follow orbits round a disc. They form a flattened old halo, and the radial debris of one
# merger. The slope of the rotation curve at 25 kpc lies anywhere from −0.25 to +0.1. The densities owe
# nothing to the Milky Way's, and so nothing to the prior: their outer slopes run from −3 to −6, and a third
# of them have cores. There is no LMC here, since notebook 19 deals with that.
#
# A deep survey sees each galaxy out to 140 kpc. Its catalogue has the faults of a real one: the distances are
# wrong by 5%, the Sun's velocity by 6 km/s, and the proper-motion errors by up to 25%. The measured density
# is wrong too. Its slope errs by one amount inside a random radius, and by another outside it.

# %%
from nimble_lib.mocks import miscalibrate, random_halo
from nimble_lib.paper import Scores, score

DEEP = replace(DESI, magnitude_min=14.5, absolute_magnitude=0.0, scatter=0.12)
rows = []
outcomes = []


def measured_density(galaxy, rng, offset=0.0):
    """The true density as a pair of arrays, with errors in its slopes and an `offset` in both."""
    radius = np.exp(galaxy.density.log_radius)
    s = np.log(radius / rng.uniform(15, 35))
    inner, outer = rng.normal(offset, slope_error, 2)
    return radius, np.exp(galaxy.density.log_value + np.where(s < 0, inner, outer) * s)


def trial(name, number, galaxy, stars, true_scale=np.nan, **options):
    """Fit the stars, and record the errors of the fit or the reason that it was refused."""
    labels = {"trial": name, "galaxy": number}
    try:
        result = fit(stars, cross_check=False, **options)
    except InputError as refusal:
        outcomes.append(labels | {"reason": str(refusal).split(":")[0]})
        return
    outcomes.append(labels | {"reason": "accepted"})
    inner, outer = result.profile.constrained
    scale = result.draws()["distance_scale"] / true_scale if name.startswith("df") else [np.nan]
    row = labels | score(result.profile, galaxy.enclosed_mass, RADII, result.warnings)
    row["constrained"] = (inner <= RADII) & (outer >= RADII)
    row["tension"] = any(finding.code == "density_tension" for finding in result.findings)
    row["scale_error"] = np.median(scale) - 1
    row["scale_rank"] = np.mean(np.less(scale, 1))
    rows.append(row)


# %% [markdown]
# Each catalogue is fitted with all four settings. It is also fitted with a density whose slope is wrong by 1,
# which ought to draw a warning, and by `direct`, which is told the same selection as `counts`. The first
# galaxy of each batch is seen again through a patchy selection that no fit is told.

# %%
numbers = range(5 * batch, 5 * batch + (1 if quick else 5))
for number in numbers:
    rng = work.rng(f"no selection: galaxy {number} of any density, with {STARS} stars")
    galaxy = replace(smooth_galaxy(rng, wide=True, any_density=True), reflex=None)
    stars, calibration = miscalibrate(galaxy.observe(STARS, rng, DEEP), rng)
    scale = calibration["distance_scale"]
    # The distances are wrong because the tracer's absolute magnitude is, and the survey file repeats that.
    survey = replace(DEEP, absolute_magnitude=DEEP.absolute_magnitude + 5 * np.log10(scale))
    with_profile = {"method": "df", "slope_error": slope_error}
    trials = {
        "df, no density": {"density": "none"},
        "df, the prior": {},
        "df, measured density": with_profile | {"density": measured_density(galaxy, rng)},
        "df, counts": {"density": "counts", "survey": survey},
        "df, slope wrong by 1": with_profile | {"density": measured_density(galaxy, rng, (-1) ** number)},
        "direct, counts": {"survey": survey},
    }
    for name, options in trials.items():
        trial(name, number, galaxy, stars, scale, **options)
    if number == numbers[0]:
        stars, calibration = galaxy.faulty_survey(HIDDEN, rng)
        trial("df, hidden selection", number, galaxy, stars, calibration["distance_scale"])

# %% [markdown]
# ### What a flattened dark halo does
#
# These galaxies' dark halos are a little flattened, with equipotentials whose axis ratios run from 0.92 to 1.
# A flattened halo exerts a torque, so $L$ changes along an orbit, and $f(E, L)$ is no longer exact. The error
# that results has one sign near the plane and the other near the poles, so a survey of high latitudes does
# not average it away. To measure it, we make each galaxy's dark halo round, and survey and fit it again.

# %%
for number in numbers:
    rng = work.rng(f"no selection: galaxy {number} of any density, with {STARS} stars")
    galaxy = replace(smooth_galaxy(rng, wide=True, any_density=True), reflex=None)
    galaxy = replace(galaxy, host=replace(galaxy.host, halo_shape=np.eye(3)))
    stars, calibration = miscalibrate(galaxy.observe(STARS, rng, DEEP), rng)
    trials = {"df, the prior": {}}
    if not quick:
        trials["df, no density"] = {"density": "none"}
        trials["df, measured density"] = with_profile | {"density": measured_density(galaxy, rng)}
    for name, options in trials.items():
        trial(f"{name}, round dark halo", number, galaxy, stars, calibration["distance_scale"], **options)

# %% [markdown]
# ### Where it must fail
#
# If the velocities are Gaussian, $f \propto e^{-E/\sigma^2}$ factors into a part in $v$ and a part in $\Phi$,
# and the second cancels in $p(\mathbf{v} \mid \mathbf{x})$. Every potential then fits equally well. So `df`
# also fits Gaussians whose dispersions are free functions of radius. Unless it has a measured density, it
# must beat them clearly or it gives no mass. The spherical mocks of notebook 11 are Gaussian, so all of them
# must be refused.

# %%
rng = work.rng(f"no selection: Gaussian halo {batch} of {STARS} stars")
halo = random_halo(rng)
trial("Gaussian", batch, halo, survey_mock(halo, FEW, rng))
if not quick:
    trial("Gaussian", batch, halo, survey_mock(halo, STARS // 2, rng))
    trial("Gaussian", batch, halo, halo.sample(STARS // 2, rng), method="df")
Scores(rows).save(work.product(f"evidence/no_selection_{batch}.ecsv"))
Scores(outcomes).save(work.product(f"evidence/no_selection_refusals_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: how it works, and how well
#
# ### One f, seen at two radii
#
# Take the stars of one galaxy that are on nearly radial orbits, in a shell at 12 kpc and in one at 24 kpc.
# At fixed $L$, the density of stars in velocity is $f$ itself. Against $v^2/2$ (left) the two shells show the
# same curve, with the same bends, but shifted. The shift is $\Delta\Phi$, the energy that a star spends in
# climbing from one shell to the other. Add the true potential and the curves meet (middle). The fit looks for
# the potential that does this at all radii and all $L$ at once. It never uses the heights of the curves,
# which depend on the selection. A straight line could slide along itself, so only the bends count.

# %%
import matplotlib.pyplot as plt
from scipy.integrate import cumulative_trapezoid

from nimble_lib.core import G
from nimble_lib.plots import draw_mass, log_radius_axis, use_style

rng = work.rng("the galaxy in the picture")
galaxy = smooth_galaxy(rng)
particles = galaxy.particles(100_000 if quick else 300_000, rng)
kinetic = (particles.velocity**2).sum(axis=1) / 2
momentum = np.linalg.norm(np.cross(particles.position, particles.velocity), axis=1)
radial_speed = np.abs(particles.spherical_velocity()[0])
grid = np.geomspace(8, 32, 30)
potential = cumulative_trapezoid(G * galaxy.enclosed_mass(grid) / grid**2, grid, initial=0)
stars = galaxy.survey(STARS, rng, "bhb")
example = fit(stars)
direct = fit(stars, density=borrowed, cross_check=False)

# %%
use_style()
figure, panels = plt.subplot_mosaic("ABC;ABD", figsize=(12.5, 4.4), height_ratios=[2, 1])
for radius in (12, 24):
    # A shell holds 16π² f L dL dE dr / |v_r| stars, so weighing each by |v_r| measures f.
    chosen = (np.abs(particles.radius - radius) < 1) & (momentum < 1000)
    counts, edges = np.histogram(kinetic[chosen], np.arange(0.4e4, 9e4, 0.5e4), weights=radial_speed[chosen])
    enough = np.histogram(kinetic[chosen], edges)[0] >= 10
    middle = (edges[1:] + edges[:-1])[enough] / 2
    f = counts[enough] / len(particles)
    panels["A"].plot(middle / 1e4, f, "o-", markersize=3, label=f"r = {radius} kpc")
    panels["B"].plot((middle + np.interp(radius, grid, potential)) / 1e4, f, "o-", markersize=3)
panels["A"].set(xlabel="$v^2/2$ [$10^4$ km²/s²]", ylabel="$f$ at $L$ < 1000 kpc km/s [any unit]")
panels["B"].set(xlabel=r"$E = \Phi(r) + v^2/2$ [$10^4$ km²/s²]")
panels["A"].legend()
for key in "AB":
    panels[key].set_yscale("log")
    panels[key].yaxis.set(major_formatter="{x:g}", minor_formatter=plt.NullFormatter())
    panels[key].yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
for name, result, colour in (("df", example, "C2"), ("direct, borrowed density", direct, "C3")):
    draw_mass(panels["C"], panels["D"], result.profile, galaxy.enclosed_mass, (8, 60), colour, name, "k")
for axes in (panels["C"], panels["D"]):
    log_radius_axis(axes, (8, 60))
panels["C"].set(yscale="log", xlabel="", title=f"{STARS:,} of its stars, fitted")
panels["C"].legend()
work.figure(figure, "distribution_function", origin="one mock galaxy in equilibrium; the truth is dashed")
plt.show()

# %% [markdown]
# The right-hand panels show `fit(stars)` for a survey of this galaxy. Beside it is the Jeans equation with a
# density that was borrowed from another galaxy's stars.
#
# ### The method in forty lines
#
# Here is the whole idea, for stars without errors. The toy has a flat rotation curve, $\Phi = v_c^2 \ln r$,
# so the potential has one parameter. Its $\ln f$ is a polynomial in the energy and in the square root of the
# circularity $L / L_c(E)$. The stars are grouped in thin shells, and for each shell we sum $f$ over a grid of
# velocities to get $\rho$. Then
#
# $$ \ln \mathcal{L} = \sum_i \left[ \ln f(E_i, L_i) - \ln \rho(r_i) \right], $$
#
# and for each trial $v_c$ we find the polynomial that makes this largest.

# %%
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax


def polynomial_terms(radius, speed, angle, vcirc):
    """The terms of ln f, for a velocity at this angle to the radius."""
    energy = vcirc**2 * np.log(radius / 20) + speed**2 / 2
    circular_momentum = 20 * vcirc * np.exp(energy / vcirc**2 - 0.5)
    x = energy / 200**2
    y = np.sqrt(radius * speed * np.sin(angle) / circular_momentum)
    return np.stack([x**i * y**j for i in range(5) for j in range(5) if 0 < i + j <= 4], axis=-1)


def best_log_likelihood(stars, vcirc):
    """ln L of the velocities, given the radii, for the best f in this potential."""
    speed = np.linalg.norm(stars.velocity, axis=1)
    angle = np.arccos(stars.spherical_velocity()[0] / speed)
    counts, edges = np.histogram(np.log(stars.radius), 20)
    shells = np.exp((edges[1:] + edges[:-1]) / 2)
    radius = shells[np.digitize(np.log(stars.radius), edges[1:-1])]
    at_stars = polynomial_terms(radius, speed, angle, vcirc).sum(axis=0)

    speeds, angles = np.meshgrid(np.arange(10, 600, 20), np.radians(np.arange(1.5, 90, 3)))
    on_grid = polynomial_terms(shells[:, None], speeds.ravel(), angles.ravel(), vcirc)
    log_volume = np.log(speeds**2 * np.sin(angles)).ravel()

    def cost(coefficients):
        """Minus ln L, and its gradient."""
        log_terms = on_grid @ coefficients + log_volume
        log_density = logsumexp(log_terms, axis=1)
        expected = np.tensordot(counts[:, None] * softmax(log_terms, axis=1), on_grid)
        return counts @ log_density - at_stars @ coefficients, expected - at_stars

    return -minimize(cost, np.zeros(len(at_stars)), jac=True).fun


# %% [markdown]
# We try it on the stars from 12 to 36 kpc. Then we impose a harsh selection, which keeps a star with a chance
# that falls as $r^{-3}$. The counts now give a slope that is wrong by 3, which would double a Jeans mass. The
# toy's answer moves far less. It does move a little, because the toy's flat curve and stiff polynomial are
# not quite right, and the selection changes which radii count most.

# %%
trial_vcirc = np.arange(150.0, 291, 20)
nearby = particles.select((particles.radius > 12) & (particles.radius < 36)).select(slice(20_000))
kept = rng.random(len(nearby)) < (nearby.radius / 12) ** -3
true_vcirc = np.sqrt(G * galaxy.enclosed_mass(20.0) / 20)

figure, axes = plt.subplots(figsize=(5.6, 3.8))
toy_vcirc = {}
for name, sample in {"all the stars": nearby, "a harsh selection": nearby.select(kept)}.items():
    log_likelihood = np.array([best_log_likelihood(sample, vcirc) for vcirc in trial_vcirc])
    curve = np.polynomial.Polynomial.fit(trial_vcirc, log_likelihood, 4)
    fine_vcirc, fine_curve = curve.linspace(141)
    toy_vcirc[name] = fine_vcirc[fine_curve.argmax()]
    (line,) = axes.plot(fine_vcirc, fine_curve - fine_curve.max(), label=name)
    axes.plot(trial_vcirc, log_likelihood - fine_curve.max(), "o", color=line.get_color(), markersize=3)
    print(f"With {name}, the toy finds {toy_vcirc[name]:.0f} km/s. The truth is {true_vcirc:.0f} km/s.")
axes.axvline(true_vcirc, color="k", linestyle="--", label="the truth at 20 kpc")
axes.set(xlabel="trial circular velocity [km/s]", ylabel=r"$\ln \mathcal{L}$, from its maximum")
axes.legend()
work.figure(figure, "toy_fit", origin="error-free stars of one mock galaxy")
plt.show()

# %% [markdown]
# The real method adds what the toy lacks: a free rotation curve, each star's errors, the calibration and the
# contaminants. It also knows when to give up. This galaxy's velocities are far from Gaussian, but those of a
# Gaussian mock are not, and it is refused.

# %%
gain = example.diagnostics["gain_over_gaussians"]
needed = example.diagnostics["gain_needed"]
print(f"This galaxy gains {round(gain, -1):.0f} in ln L over Gaussians, and needs {round(needed, -1):.0f}.")
try:
    fit(survey_mock(SphericalHalo(), FEW, work.rng("a Gaussian halo")))
except InputError as refusal:
    print("The Gaussian mock:", str(refusal).split(":")[0])

# %% [markdown]
# ### What each setting of the density gives
#
# Each faint line is one galaxy, and it is dotted where the fit called itself extrapolated. The errors here
# are the statistical ones alone, since these halos are smooth.

# %%
from nimble_lib.paper import Scores, markdown_table, mean_and_error, write_report

scores = Scores.load([work.data / f"evidence/no_selection_{each}.ecsv" for each in range(batches)])
outcomes = Scores.load([work.data / f"evidence/no_selection_refusals_{each}.ecsv" for each in range(batches)])
SETTINGS = ["df, no density", "df, the prior", "df, measured density", "df, counts"]
figure, panels = plt.subplots(1, 5, figsize=(14, 3.9), sharey=True)
for axes, name in zip(panels, [*SETTINGS, "direct, counts"], strict=True):
    fits = scores.where(trial=name)
    errors = 100 * fits.array("error")
    colour = "C2" if name in SETTINGS else "C0"
    axes.plot(RADII, errors.T, ":", color=colour, alpha=0.5, linewidth=0.8)
    axes.plot(RADII, np.where(fits["constrained"], errors, np.nan).T, color=colour, alpha=0.5, linewidth=0.8)
    axes.errorbar(RADII, errors.mean(axis=0), errors.std(axis=0), fmt="o-", color="k", markersize=4)
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    log_radius_axis(axes, (9, 110))
    axes.set_title(name)
panels[0].set_ylabel("error in $M(<r)$ [%], with mean and scatter")
galaxies = len(outcomes.where(trial=SETTINGS[0]))
origin = f"{galaxies} random galaxies, each with {STARS:,} miscalibrated stars that reach beyond 100 kpc"
work.figure(figure, "no_selection", origin=origin)
plt.show()

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

rows = []
for name in scores.distinct("trial"):
    fits = scores.where(trial=name)
    both = zip(fits.rms_error(), fits.array("error").mean(axis=0), strict=True)
    rows.append([name, len(fits), *(f"{rms:.1%} ({mean:+.1%})" for rms, mean in both)])
accuracy = markdown_table(["RMS error (mean error)", "fits", *(f"{r:g} kpc" for r in RADII)], rows)
Markdown(accuracy)

# %% [markdown]
# ### Can the fits be believed?
#
# A fit says at which radii it is constrained. At those radii, its 68% interval should hold the truth about
# 68% of the time, and its mean error should be near zero. We also measure the error in the slope of $v_c$
# from 10 to 50 kpc, and count the fits that warned of tension between the velocities and the density.


# %% tags=["nbval-ignore-output"]
def where_constrained(fits, values):
    """The mean of `values` over each fit's constrained radii and then over the fits, and its error."""
    return mean_and_error(np.average(values, axis=1, weights=fits["constrained"])[:, None])


rows = []
for name in scores.distinct("trial"):
    fits = scores.where(trial=name)
    log_ratio = np.log1p(fits.between(10, 50).array("error"))
    slope = (log_ratio[:, -1:] - log_ratio[:, :1]) / (2 * np.log(50 / 10))
    reach = np.median([RADII[constrained].max() for constrained in fits["constrained"]])
    rows.append(
        [
            name,
            f"{reach:g} kpc",
            "{:.0%} ± {:.0%}".format(*where_constrained(fits, fits.holds_truth(0.68))),
            "{:+.1%} ± {:.1%}".format(*where_constrained(fits, fits.array("error"))),
            "{:+.3f} ± {:.3f}".format(*mean_and_error(slope)),
            f"{fits['tension'].sum()} of {len(fits)}",
            f"{fits.warned()} of {len(fits)}",
        ]
    )
header = ["", "median reach", "68% interval covers", "mean error", "error in slope", "tension", "any warning"]
honesty = markdown_table(header, rows)
Markdown(honesty)

# %% [markdown]
# ### Is the posterior really Gaussian?
#
# `df` runs no chain. It takes the posterior as a Gaussian, whose width and skewness it measures near the
# maximum. That is least safe in a small sample, so we check one against a real chain of the same posterior.
# The chain is Hamiltonian Monte Carlo. The Gaussian sets its steps, but cannot change what it converges to.

# %%
from nimble_lib.estimators import DFFit, Settings


def hamiltonian_chain(posterior, start, covariance, length, rng):
    """Draws (length, P), each at the end of eight leapfrog steps."""
    root = np.linalg.cholesky(covariance)
    state = (start, *posterior(start))
    draws = []
    for _ in range(length):
        point, log_p, gradient = state
        momentum = rng.standard_normal(len(point))
        before = log_p - momentum @ momentum / 2
        step = rng.uniform(0.08, 0.22)
        for _ in range(8):
            momentum = momentum + step / 2 * gradient @ root
            point = point + step * root @ momentum
            log_p, gradient = posterior(point)
            momentum = momentum + step / 2 * gradient @ root
        if np.log(rng.random()) < log_p - momentum @ momentum / 2 - before:
            state = (point, log_p, gradient)
        draws.append(state[0])
    return np.array(draws)


# %% tags=["nbval-ignore-output"]
length = 15 if quick else 450
with np.errstate(all="ignore"):
    small = DFFit(stars.select(slice(FEW)), DESI.sun, Settings("df"))
    chain = hamiltonian_chain(small.posterior, small.best, small.covariance, length, rng)[length // 9 :]
log_vcirc = chain[:, small.posterior.speed] @ small.likelihood.basis(np.log(RADII)).T
by_chain = np.quantile(np.log(RADII / G) + 2 * log_vcirc, [0.16, 0.5, 0.84], axis=0)
by_gaussian = np.log(small.mass(RADII))
width = (by_gaussian[2] - by_gaussian[0]) / 2
width_ratio = (by_chain[2] - by_chain[0]) / 2 / width
offset = (by_chain[1] - by_gaussian[1]) / width
rows = [
    ["the Gaussian's 1σ in ln M", *(f"{value:.2f}" for value in width)],
    ["the chain's 1σ, over that", *(f"{value:.2f}" for value in width_ratio)],
    ["the chain's median less the Gaussian's, in σ", *(f"{value:+.2f}" for value in offset)],
]
against_chain = markdown_table(["", *(f"{r:g} kpc" for r in RADII)], rows)
Markdown(against_chain)

# %% [markdown]
# ### The report
#
# One more measurement goes into it. Two selections of one galaxy should differ by about their errors, so the
# RMS of their difference, in units of its error, should be near 1.

# %%
known = scores.where(trial="df, the prior")
hidden = scores.where(trial="df, hidden selection")
paired = np.intersect1d(known["galaxy"], hidden["galaxy"])
one, other = (fits[np.isin(fits["galaxy"], paired)].between(10, 30) for fits in (known, hidden))
residuals = (one.array("error") - other.array("error")) / np.hypot(one.half_width(), other.half_width())
spread = np.sqrt(np.mean(residuals**2))
refused = outcomes.where(trial="Gaussian")["reason"] != "accepted"
accepted = outcomes[np.char.startswith(outcomes["trial"], "df")]["reason"] == "accepted"
scale_rms = np.sqrt(np.mean(known["scale_error"] ** 2))
scale_covered = np.mean(abs(known["scale_rank"] - 0.5) < 0.34)

report = f"""These are fits of {origin}.
The galaxies' densities owe nothing to the prior: the outer slopes run from −3 to −6, and a third are cored.
The method's settings were chosen on other galaxies of this same family, and on the halos of an N-body model.
The slopes of each measured density err by {slope_error:g}, as its fit is told.
The dark halos' equipotentials have axis ratios from 0.92 to 1. The last rows show the same galaxies with
round dark halos.

![The error of each fit](no_selection.png)

{accuracy}

## At the radii that each fit calls constrained

The reach is the largest of the radii above that a fit calls constrained. The slope is d ln v_c / d ln r from
10 to 50 kpc, constrained or not. Tension is the warning that the velocities disagree with the density.

{honesty}

- With the prior, the distance scale is found to {scale_rms:.1%} RMS. Its 68% interval covers the truth in
  {scale_covered:.0%} of the fits.
- {len(paired)} galaxies were also seen through a hidden selection, with {HIDDEN:,} stars. From 10 to 30 kpc
  the two fits differ by {spread:.2f}σ RMS.
- Of {len(refused)} Gaussian mocks, {refused.sum()} were refused. Of {len(accepted)} other fits by `df`,
  {accepted.sum()} gave a mass.

## The Gaussian posterior against a chain

This is one fit of {FEW} stars with the prior, and {len(chain)} draws by Hamiltonian Monte Carlo.

{against_chain}"""
write_report(work.figures / "no_selection.md", "A mass with no selection function", report, "14", quick)

# %% [markdown]
# ### A check
#
# These limits catch a broken method. The errors must be no larger than the intervals allow, and a limit on
# an error grows as $1/\sqrt{N}$ for a small sample.

# %%
small_sample = np.sqrt(5_000 / STARS)
assert all(abs(vcirc / true_vcirc - 1) < 0.1 for vcirc in toy_vcirc.values()), "The toy fit is wrong."
assert refused.all(), "A Gaussian mock was given a mass."
assert accepted.mean() > 0.8, "Halos in equilibrium are refused."
for name in SETTINGS:
    fits = scores.where(trial=name)
    sigmas = (fits.array("error") / fits.half_width())[fits["constrained"]]
    assert np.sqrt(np.mean(sigmas**2)) < 1 + 4 / np.sqrt(2 * len(fits)), (
        f"{name}: the intervals are too narrow."
    )
    assert fits.between(10, 30).rms_error().mean() < 0.18 * small_sample, f"{name}: the mass is wrong."
assert scale_rms < 0.025 * small_sample, "The distance scale is not found."
assert spread < 1 + 3 / np.sqrt(2 * len(paired)), "The mass depends on the selection."
if not quick:  # a quick run's chain is too short to judge by
    assert np.all(np.abs(np.log(width_ratio)) < 0.35), "The Gaussian has the wrong width."
    assert np.all(np.abs(offset) < 0.6), "The Gaussian is in the wrong place."

# %% [markdown]
# ## What this means
#
# The velocities alone give the mass near the middle of the sample, whatever the selection. They say little
# of its slope, so far out the answer comes from what is known of the density. If you have measured the
# density of these very tracers, give it to `df`. If you know the selection, ask for `counts`. If you have
# neither, keep the default and do not borrow a density.
#
# The bias of a few per cent near 20 kpc is due to the flattening of the dark halo, since it vanishes when
# that halo is made round. The statistical error omits it, but the systematic error does not. Notebook 15
# measures that error, on halos that are neither round nor in equilibrium.
#
# ## Things to try
#
# - Set `slope_error = 0.4`. At which radii does a poorly measured density still help?
# - Set `borrowed = "broken:-2.3,-4.6,27"`, the density of horizontal-branch stars. What does `direct` do?
# - In the toy, lower the polynomial's order from 4 to 2. What happens to the peak?
