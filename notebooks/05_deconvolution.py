# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 05 Deconvolution
#
# A survey's stars are a biased sample with blurred velocities. Can we recover the intrinsic density and
# velocity dispersions of the halo from them?
#
# This follows the paper's sections 2.2 and 4.3. We do not correct the stars. We propose a halo, work out what
# the survey would see of it, and ask how likely that makes the catalogue.
#
# **Reads** the catalogues of notebook 04, and their galaxies. **Writes** `fits/<galaxy>_sun<k>_<release>.h5`,
# control fits in folders beside them, Figure 6, a corner plot, `convergence.md` and
# `tangential_dispersion.md`. **Takes** a few seconds for each catalogue, and longer for the one on which we
# also try the paper's own recipe.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # what builds the equilibrium mocks: "galpy" or "agama"
latte = ""  # folder of Latte snapshots; empty means the stand-ins
m12b = ""  # folder of the Latte galaxy m12b; empty leaves it out
galaxy = ""  # quiet, lumpy or stream; with their folders, m12f, m12i, m12m or m12b; empty means the first
sun = 0  # the solar position: 0, 1 or 2
release = "dr3"  # the Gaia errors: "dr3", "dr4" or "dr5"
knots = [5, 80, 5]  # first and last in kpc, and their number: the paper's
compare_recipes = True  # also measure the departures from the paper, and fit the smooth halo of the check

# %%
from dataclasses import replace

import numpy as np

from nimble_lib.core import to_galactocentric
from nimble_lib.mocks import load_catalogue, load_mock
from nimble_lib.paper import Trial
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine, latte=latte, m12b=m12b)

# %% [markdown] tags=["compute"]
# ## Part 1: one catalogue
#
# ### What happens if we do nothing
#
# The fits use only what an observer would have: the stars and the survey's description. We open the mock
# galaxy to compare with its truth afterwards. First we take the measurements at face value, and fit them as
# notebook 03 fitted perfect data.

# %%
from nimble_lib.estimators import ErrorFreeFit, Settings

name = galaxy or work.galaxies[0]
site = f"{name}_sun{sun}"
stem = f"{site}_{release}"
mock = load_mock(work.need(f"mocks/{name}.h5"))
catalogue, survey = load_catalogue(work.need(f"surveys/{stem}.h5"))
settings = Settings("paper", tuple(knots))

naive_fit = ErrorFreeFit(to_galactocentric(catalogue, survey.sun), settings)
naive = Trial.of_splines(mock, naive_fit.tracer_fit, (5, 100), work.rng(f"{stem} at face value"))
naive.save(work.product(f"fits/face_value/{stem}.h5"))
print(f"At face value, M(<100 kpc) is {1 + naive.error(100):.0f} times the truth.")

# %% [markdown]
# Two things have gone wrong. The errors of the proper motions are mistaken for orbital speed, and the
# survey's faint limit is mistaken for an edge of the halo.
#
# ### The model
#
# At each position the velocities are taken to be Gaussian, with zero mean (the paper's equation 3):
#
# $$
# f(\mathbf{x}, \mathbf{v}) = \rho(r) \, \mathcal{N}(v_r \mid 0, \sigma_r^2) \,
#     \mathcal{N}(v_\theta \mid 0, \sigma_t^2) \, \mathcal{N}(v_\phi \mid 0, \sigma_t^2) .
# $$
#
# $\ln \rho$, $\ln \sigma_r$ and $\ln \sigma_t$ are splines in $s = \ln r$, and the parameters are their
# values at the knots. The normalisation of $\rho$ does not matter, so there is one parameter fewer. There is
# no mass in this model: that comes afterwards, in notebook 06.
#
# ### The selection
#
# Let $S(\mathbf{x})$ be the chance that a star at $\mathbf{x}$ enters the catalogue. A spherical halo then
# yields $\int \rho K \, ds$ stars, where
#
# $$
# K(s) = r^3 \oint S \, d\Omega
# $$
#
# is the volume that the survey sees of each shell. $K$ does not depend on the halo, so it is computed once,
# when we set the problem up.

# %%
from nimble_lib.estimators import Deconvolution

problem = Deconvolution(catalogue, survey, settings)

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style

use_style()
radius = np.exp(problem.likelihood.grid)
kernel = problem.likelihood.selection
figure, axes = plt.subplots(figsize=(6, 3.2))
for scatter, style in ((survey.scatter, "-"), (0, ":")):
    axes.plot(radius, kernel(scatter) / (4 * np.pi * radius**3), style, label=f"scatter {scatter} mag")
axes.set_ylabel(r"share of the shell seen, $K / 4 \pi r^3$")
log_radius_axis(axes, (3, 200))
axes.legend()
plt.show()

# %% [markdown] tags=["illustration"]
# The plateau is the footprint's share of the sky. The inner halo is hidden by the bright limit and the cut in
# latitude, and the outer halo by the faint limit, which the scatter in magnitude softens.

# %% [markdown]
# ### The likelihood
#
# Suppose that star $i$ has the true distance modulus $\mu$, and so the distance $D$. Its velocity
# $\mathbf{y}$, along and across the line of sight and with the Sun's motion removed, is then the halo's
# Gaussian plus the Gaussian of its errors. Covariances add:
#
# $$
# C = \sigma_t^2 I + (\sigma_r^2 - \sigma_t^2) \, \mathbf{n} \mathbf{n}^T + E_i(D),
# $$
#
# where $\mathbf{n}$ points away from the Galactic centre and $E_i$ holds the errors. We do not know $\mu$, so
# we integrate over it, and then divide by the number of stars that the survey would see:
#
# $$
# L_i = \int \mathcal{N}(\mu_i \mid \mu, \sigma_{\mu,i}^2) \; \rho(r) D^3 \;
#       D^2 \mathcal{N}(\mathbf{y} \mid 0, C) \, d\mu,
# \qquad
# \ln L = \sum_i \ln L_i - N \ln \int \rho K \, ds .
# $$
#
# Here $\mu_i$ is the measured modulus, $\sigma_{\mu,i}$ its error in magnitudes, and $N$ the number of stars.
# $D^3$ is the volume of the star's cone per unit $\mu$, and $D^2$ turns velocities into the proper motions
# that were measured. The posterior is $L$ times a very broad prior. Newton's method finds its maximum, the
# MAP estimate.

# %%
best = problem.find_map()  # its profiles are tabulated at s = problem.model.grid


def best_at(s, profile):
    return np.interp(s, problem.model.grid, profile[0])


print(f"{len(problem.map_estimate)} parameters")
for r in (20, 40, 80):
    radial, tangential = (best_at(np.log(r), v) for v in (best.radial_variance, best.tangential_variance))
    print(f"r = {r} kpc: sigma_r = {radial**0.5:.0f} km/s, sigma_t = {tangential**0.5:.0f} km/s")

# %% [markdown] tags=["illustration"]
# ### One star's integral
#
# Here is $L_i$ written out in NumPy, for the star that seems to cross the sky fastest, among
# those nearer than 30 kpc. The library does the same for all the stars in one compiled loop.

# %% tags=["illustration"]
nearby = catalogue.select(catalogue.distance < 30)
star = nearby.select([np.argmax(np.hypot(nearby.pml, nearby.pmb) * nearby.distance)])
nudges = [{v: getattr(star, v) + getattr(star, f"{v}_error")} for v in ("radial_velocity", "pml", "pmb")]
correlation = np.eye(3) + star.pml_pmb_corr * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])


def integrand(offset):
    """The distance, and all of the integrand but the Gaussian in μ, this many σ from the measured modulus."""
    moved = replace(star, distance_modulus=star.distance_modulus + star.distance_modulus_error * offset)
    at, *nudged = (to_galactocentric(replace(moved, **nudge), survey.sun) for nudge in ({}, *nudges))
    n = at.position[0] / at.radius[0]
    y = at.velocity[0]
    s = np.log(at.radius[0])
    D = moved.distance[0]
    errors = np.array([each.velocity[0] - y for each in nudged])  # what 1σ of each measurement does to y
    radial = best_at(s, best.radial_variance)
    tangential = best_at(s, best.tangential_variance)
    C = tangential * np.eye(3) + (radial - tangential) * np.outer(n, n) + errors.T @ correlation @ errors
    gaussian = np.exp(-y @ np.linalg.solve(C, y) / 2) / np.sqrt(np.linalg.det(2 * np.pi * C))
    return D, np.exp(best_at(s, best.log_density)) * D**5 * gaussian


# %% [markdown] tags=["illustration"]
# We sum it on a fine grid, and then with only five points. Divided by $L_i$, it is the probability of the
# star's true distance.

# %% tags=["illustration"]
offsets = np.linspace(-5, 5, 201)
distance, halo_term = np.transpose([integrand(offset) for offset in offsets])
magnitude_term = np.exp(-(offsets**2) / 2) / np.sqrt(2 * np.pi)
exact = np.trapezoid(magnitude_term * halo_term, offsets)
nodes, weights = np.polynomial.hermite_e.hermegauss(5)
node_distance, node_term = np.transpose([integrand(node) for node in nodes])
print(f"five nodes / fine grid = {np.average(node_term, weights=weights) / exact:.2f}")

figure, axes = plt.subplots(figsize=(6, 3.2))
axes.plot(distance, magnitude_term, ":", label="from its magnitude alone")
axes.plot(distance, magnitude_term * halo_term / exact, label="with the halo and its velocity")
axes.plot(node_distance, np.zeros(5), "k^", clip_on=False, label="Gauss-Hermite nodes")
axes.set(xlabel="true distance [kpc]", ylabel=r"probability per $\sigma_\mu$", ylim=(0, None))
axes.legend()
plt.show()

# %% [markdown] tags=["illustration"]
# The star is probably nearer than its measured distance, because its proper motion then implies a lower, more
# likely velocity. The paper averages over twenty random distances. But the integrand is a Gaussian times a
# smooth function, so Gauss-Hermite quadrature with five fixed distances does the same job. This extreme star
# is the hardest case for the quadrature, which is almost exact for a typical star.

# %% [markdown]
# ### Sampling
#
# With thousands of stars the posterior is nearly Gaussian, and the Hessian at its maximum gives its shape. We
# sample it with emcee, which runs many Markov chains, called walkers. Most of their steps propose a new point
# from a Student-t distribution of that shape, and the Metropolis-Hastings rule corrects for the difference
# between the two. Successive points are then almost independent.
#
# A chain of $n$ points with autocorrelation time $\tau$ is worth $n / \tau$ independent ones. The sampler
# goes on until every parameter has 1,000 of these **effective samples**. We also record the **drift**, which
# is the largest change in any parameter's mean between the two halves of the chain, in standard deviations.
#
# The spread of the chain is the **formal** credible interval, as in the paper. `nimble_lib.fit` widens it by
# a spatial jackknife, but every interval here and in notebook 06 is the formal one.

# %%
rng = work.rng(stem)
chain = problem.sample(rng)
estimate = problem.estimate(chain, rng, calibration=False)
early, late = (half.mean(axis=(0, 1)) for half in np.array_split(chain.samples, 2))
drift = float(np.max(np.abs(late - early) / chain.samples.std(axis=(0, 1))))
trial = Trial(mock, estimate.profile, len(catalogue), estimate.diagnostics | {"drift": drift})
trial.save(work.product(f"fits/{stem}.h5"))

# %% [markdown] tags=["illustration"]
# On the left, a few walkers jump across the whole posterior from one step to the next, with no trend. On the
# right is what we gained: the tangential dispersion no longer grows with the errors.

# %% tags=["illustration"]
from nimble_lib.plots import draw_band

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4))
left.plot(chain.samples[:, :5, 0], linewidth=1)
left.set(xlabel="step", ylabel=r"$\ln \sigma_r$ at the first knot")
for label, profile, colour in (
    ("at face value", naive.profile, "C1"),
    ("deconvolved", estimate.profile, "C0"),
):
    draw_band(right, profile.radius, profile.tracer["sigma_t"], colour, label)
right.set(ylabel=r"$\sigma_t$ [km/s]", ylim=(0, 350))
log_radius_axis(right, (5, 100))
right.legend()
plt.show()

# %% [markdown]
# ### The paper's own recipe
#
# The paper's equation 4 has no $D^3$, keeps only the diagonal of $C$, and uses random distances. It finds the
# maximum by Nelder-Mead, which uses no derivatives, and samples with emcee's default step, the stretch move.
# We make each of those choices in turn and record how the mass moves. Notebook 06 shows the result, and
# `docs/departures.md` gives the reasons.

# %%
import json

if compare_recipes:
    from nimble_lib.paper import compare_with_paper

    steps = 300 if quick else 1500
    comparison = compare_with_paper(catalogue, survey, settings.knots, steps, work.rng(f"{stem} recipes"))
    work.write(f"fits/recipes/{stem}.json", json.dumps(comparison, default=np.ndarray.tolist, indent=1))

# %% [markdown]
# ### Controls
#
# When a fit misses the truth, is the fault the fit's or the galaxy's? To tell, we **shuffle** the galaxy:
# each tracer is turned about the centre by a random rotation of its own. That keeps every true profile, and
# erases the streams, the flattening and the mean motions, which the model does not have. The same survey then
# observes it. We do this for the catalogues of Figure 6, which have DR3's errors, and for their counterparts
# with DR5's errors. The DR3 catalogues also get a second control fit, with twice as many knots. For speed, a
# control's draws come from the Gaussian at its maximum, not from a chain.

# %%
from scipy.spatial.transform import Rotation

from nimble_lib.paper import laplace_estimate


def control(label, sample, its_knots):
    fit = Deconvolution(sample, survey, Settings("paper", tuple(its_knots)))
    return laplace_estimate(fit, work.rng(label)).profile


if name in work.galaxies and sun == 0 and release != "dr4":
    from nimble_lib.mocks import observe

    rng = work.rng(f"{site} shuffled")  # as in notebook 04, every release sees the same stars
    tracers = mock.tracers
    turn = Rotation.from_quat(rng.standard_normal((len(tracers), 4)))
    tracers = replace(tracers, position=turn.apply(tracers.position), velocity=turn.apply(tracers.velocity))
    shuffled = observe(tracers, survey, rng, release, np.median(catalogue.radial_velocity_error))
    controls = {f"shuffled/{stem}": knots}
    if release == "dr3":
        half_step = (knots[1] / knots[0]) ** (0.5 / (knots[2] - 1))
        controls[f"finer_knots/{stem}"] = (knots[0], knots[1] * half_step, 2 * knots[2])
    for label, its_knots in controls.items():
        Trial(mock, control(label, shuffled, its_knots), len(shuffled)).save(work.product(f"fits/{label}.h5"))

# %% [markdown]
# The last control is for the check at the end. It is 20,000 stars of a smooth, round halo with Gaussian
# velocities, seen with DR3's errors. We fit it once correctly, and twice with the errors of the proper
# motions misstated. For each posterior draw, we keep the ratio of $\sigma_t^2$ to its true value from 50 to
# 100 kpc.

# %%
if compare_recipes:
    from nimble_lib.mocks import SphericalHalo, survey_mock

    halo = SphericalHalo()
    smooth = survey_mock(halo, 20_000, work.rng("smooth halo"), survey)
    ratios = {}
    for label, factor in (("right", 1.0), ("understated", 0.8), ("overstated", 1.2)):
        told = replace(smooth, pml_error=factor * smooth.pml_error, pmb_error=factor * smooth.pmb_error)
        profile = control(f"smooth_halo/{label}", told, knots)
        far = (profile.radius > 50) & (profile.radius <= 100)
        ratios[label] = (profile.tracer["sigma_t"] / halo.tangential_dispersion(profile.radius))[:, far] ** 2
    work.write("fits/smooth_halo.json", json.dumps(ratios, default=np.ndarray.tolist))

# %% [markdown] tags=["gather"]
# ## Part 2: all the catalogues
#
# ### Figure 6: the profiles, before and after
#
# Now we may look at the truth, which is every tracer of the galaxy, counted in shells. The figure is for Gaia
# DR3 and the first solar position. The deconvolved density is not scaled to the truth: its level follows from
# the number of stars seen and from $K$. The error panels show the ratio to the truth on a logarithmic scale,
# so that estimates of half and of twice the truth lie equally far from it.

# %%
import matplotlib.pyplot as plt

from nimble_lib.mocks import describe_origin
from nimble_lib.paper import shell_profiles
from nimble_lib.plots import draw_band, log_radius_axis, use_style

use_style()
mocks = {each: load_mock(work.need(f"mocks/{each}.h5")) for each in work.galaxies}
trials = {each: Trial.load(mocks[each], work.need(f"fits/{each}_sun0_dr3.h5")) for each in mocks}
true = {each: shell_profiles(mocks[each].tracers)[1] for each in mocks}
observed = {}
for each in mocks:
    catalogue, survey = load_catalogue(work.need(f"surveys/{each}_sun0_dr3.h5"))
    shells, observed[each] = shell_profiles(to_galactocentric(catalogue, survey.sun))
origin = describe_origin(list(mocks.values()))

# %% [markdown]
# Each galaxy has a row of three profiles, with their errors beneath. Compare the dots, which are what the
# catalogue shows, with the dashed truth: that gap is what the deconvolution must close.

# %%
LABELS = {
    "density": r"$\rho$ [tracers kpc$^{-3}$]",
    "radial": r"$\sigma_r^2$ [km$^2$ s$^{-2}$]",
    "tangential": r"$\sigma_t^2$ [km$^2$ s$^{-2}$]",
}

figure, grid = plt.subplots(6, 3, figsize=(11, 11.5), sharex=True, height_ratios=(1.7, 1) * 3)
for each, upper, lower in zip(mocks, grid[::2], grid[1::2], strict=False):
    fitted = trials[each].tracer(shells)
    for (quantity, label), above, below in zip(LABELS.items(), upper, lower, strict=True):
        above.plot(shells, true[each][quantity], "k--", label="true: all tracers", zorder=3)
        above.plot(shells, observed[each][quantity], "C1o", markersize=3.5, label="as observed")
        draw_band(above, shells, fitted[quantity], "C0", "deconvolved")
        above.set(yscale="log", ylabel=label, title=mocks[each].name)
        draw_band(below, shells, np.log(fitted[quantity] / true[each][quantity]), "C0")
        below.axhline(0, color="black", linestyle="--", linewidth=0.8)
for column in grid[1::2].T:
    reach = max(abs(limit) for axes in column for limit in axes.get_ylim())  # no miss is cut off
    ticks = np.array([-90, -75, -50, 0, 100, 300, 900] if reach > np.log(4) else [-50, -25, 0, 40, 100])
    for axes in column:
        axes.set_yticks(np.log1p(ticks / 100), [f"{tick}".replace("-", "−") for tick in ticks])
        axes.set_yticks([], minor=True)
        axes.set(ylabel="error [%]", ylim=(-reach, reach))
for axes in grid[-1]:
    log_radius_axis(axes, (4.7, 106))
grid[0, 0].legend(loc="upper right")
work.figure(figure, "fig6_deconvolved_profiles", origin=f"{origin}; Gaia DR3, solar position 0; formal 68%")
plt.show()

# %% [markdown]
# The survey sees under half of the sky and almost none of the centre, and the model fills in the density as
# if the halo were round and smooth. Most of what the errors add to $\sigma_t^2$ is removed, because we know
# their size. But what is left far out can be wrong by a large factor, either way. We come back to that below.
#
# ### The posterior
#
# A corner plot shows each pair of quantities. The contours are close to ellipses, which is why the sampler's
# proposals work. The last row shows what the mass depends on most. The width of the posterior reflects only
# the statistical noise, so the true mass can lie far outside it.

# %%
import corner

example = trials[work.galaxies[0]]
inner = 40
outer = 80
at = example.tracer(np.array([inner, outer]))
slope = np.log(at["density"][:, 1] / at["density"][:, 0]) / np.log(outer / inner)
columns = {
    f"slope of $\\rho$,\n{inner} to {outer} kpc": slope,
    f"$\\sigma_r$({inner} kpc)\n[km/s]": np.sqrt(at["radial"][:, 0]),
    f"$\\sigma_r$({outer} kpc)\n[km/s]": np.sqrt(at["radial"][:, 1]),
    f"$\\sigma_t$({outer} kpc)\n[km/s]": np.sqrt(at["tangential"][:, 1]),
    f"$M(<{outer}$ kpc)\n[$10^{{11}} M_\\odot$]": example.profile.mass_at(outer) / 1e11,
}
points = np.column_stack(list(columns.values()))
true_mass = example.mock.true_mass(outer) / 1e11
ranges = np.column_stack([points.min(axis=0), points.max(axis=0)])
ranges[-1] = [min(ranges[-1, 0], true_mass), max(ranges[-1, 1], true_mass)]
ranges += 0.1 * np.diff(ranges) * [-1, 1]

# %% [markdown]
# The mass axis is extended to include the true mass, so that any discrepancy is visible.

# %%
figure = plt.figure(figsize=(8, 8), layout="none")
look = {"levels": (0.68, 0.95), "plot_datapoints": False, "plot_density": False, "fill_contours": True}
corner.corner(points, 25, range=ranges, color="C0", smooth=1, max_n_ticks=3, fig=figure, quiet=True, **look)
grid = np.reshape(figure.axes, (len(columns), -1))
for index, label in enumerate(columns):
    grid[-1, index].set_xlabel(label)
    grid[-1, index].xaxis.set_major_locator(plt.MaxNLocator(4, prune="both"))
    grid[index, 0].set_ylabel(label if index else "")
line = grid[-1, -1].axvline(true_mass, color="black", linestyle="--", label="true mass")
figure.legend(handles=[line], title="68% and 95% of the posterior", bbox_to_anchor=(0.9, 0.9))
figure.subplots_adjust(left=0.13, bottom=0.15, right=0.98, top=0.98)
work.figure(figure, "deconvolution_corner", origin=f"{example.mock.name} ({origin}); Gaia DR3 errors")
plt.show()

# %% [markdown]
# ### Convergence
#
# A chain that has not yet settled drifts. With $N$ effective samples, chance alone separates the means of its
# two halves by about $2/\sqrt{N}$ standard deviations. We allow five times that. `convergence.md` lists every
# fit.

# %%
from itertools import product

from nimble_lib.paper import markdown_table, write_report

LEAST_SAMPLES = 1000
MOST_DRIFT = 5 * 2 / np.sqrt(LEAST_SAMPLES)
COLUMNS = {
    "effective_samples": ("Effective samples", ",.0f"),
    "autocorrelation_time": ("Autocorrelation time", ".1f"),
    "acceptance": ("Accepted", ".0%"),
    "drift": ("Drift", ".2f"),
    "evaluations": ("Models tried", ","),
}

mock_of = mocks | {each: load_mock(work.need(f"mocks/{each}.h5")) for each in work.all_galaxies[len(mocks) :]}
converged = []
rows = []
for its_galaxy, its_sun, gaia in product(work.all_galaxies, work.suns, work.releases):
    each = f"{its_galaxy}_sun{its_sun}_{gaia}"
    found = Trial.load(mock_of[its_galaxy], work.need(f"fits/{each}.h5")).diagnostics
    converged.append(found["effective_samples"] >= LEAST_SAMPLES and found["drift"] < MOST_DRIFT)
    cells = [format(found[key], form) for key, (_, form) in COLUMNS.items()]
    rows.append((each, *cells, "yes" if converged[-1] else "**no**"))
report = f"""Data: {describe_origin(list(mock_of.values()))}.

A chain has converged if its worst parameter has {LEAST_SAMPLES:,} effective samples, and no parameter's mean
drifts by {MOST_DRIFT:.2f} standard deviations between the chain's two halves. The autocorrelation time is in
steps.

{markdown_table(("Fit", *(title for title, _ in COLUMNS.values()), "Converged"), rows)}"""
write_report(work.figures / "convergence.md", "Convergence", report, "05", quick)
print(f"{sum(converged)} of {len(converged)} chains have converged")

# %% [markdown]
# ### Why $\sigma_t^2$ is wrong far out
#
# The table gives the ratio of $\sigma_t^2$ to its true value in the last shell, at 100 kpc, with its formal
# interval. Read it downwards. (Its digits depend on the path of a chain, so the notebook's tests do not
# compare them.)
#
# 1. **The data say almost nothing there.** With DR3 the variance of the errors is tens of times that of the
#    motions. When the spline has enough knots to bend freely, its interval widens severalfold.
# 2. **A spline with five knots therefore extrapolates.** Its last segment starts at 40 kpc. The well-measured
#    stars near that radius determine the whole segment, and its credible interval is far too narrow. Where
#    the true profile turns down further out, even the fit of the shuffled galaxy is wrong.
# 3. **Substructure bends that extrapolation.** A stream in the footprint moves $\sigma_t^2$ a little at
#    middle radii, and the spline carries the bend outwards. Shuffling removes this part, and another solar
#    position changes it.
#
# The likelihood and the optimiser are not at fault, since they recover the smooth halo. The limitation lies
# in the paper's model, and it matters less when the measurement errors are smaller.

# %%
import json

from IPython.display import Markdown

smooth_ratios = json.loads(work.need("fits/smooth_halo.json").read_text(encoding="utf-8"))


def ratio(each, fit):
    """Draws (S, shells) of a fit's σ_t² over that of its galaxy."""
    trial = Trial.load(mocks[each], work.need(f"fits/{fit}.h5"))
    return trial.tracer(shells)["tangential"] / true[each]["tangential"]


def last_shell(draws):
    low, middle, high = np.percentile(np.array(draws)[:, -1], [16, 50, 84])
    return f"{middle:.2f} ({low:.2f} to {high:.2f})"


# %% [markdown]
# Each row is one fit, and each column one galaxy. A right answer is 1.

# %% tags=["nbval-ignore-output"]
fits = {
    "DR3, as in Figure 6": "{}_sun0_dr3",
    **{f"DR3, solar position {k}": f"{{}}_sun{k}_dr3" for k in work.suns[1:]},
    "DR3, shuffled": "shuffled/{}_sun0_dr3",
    "DR3, shuffled, with twice the knots": "finer_knots/{}_sun0_dr3",
    "DR5": "{}_sun0_dr5",
    "DR5, shuffled": "shuffled/{}_sun0_dr5",
}
excess = {each: observed[each]["tangential"] / true[each]["tangential"] for each in mocks}
rows = [("DR3, as observed", *(f"{excess[each][-1]:.0f}" for each in mocks))]
rows += [(row, *(last_shell(ratio(each, fit.format(each))) for each in mocks)) for row, fit in fits.items()]
report = f"""σ_t² at 100 kpc over its true value, with the formal 68% interval. Data: {origin}, from solar
position 0 unless another is named. To shuffle a galaxy is to turn each tracer about the centre at random,
which keeps the true profiles and erases the substructure. Notebook 05 explains the rows.

{markdown_table(("Fit", *(mock.name for mock in mocks.values())), rows)}

On a smooth halo of 20,000 stars with DR3's errors, the fit gives {last_shell(smooth_ratios["right"])}."""
write_report(work.figures / "tangential_dispersion.md", "σ_t² far out", report, "05", quick)
Markdown(report)

# %% [markdown]
# ### A check: have the errors been removed, and no more?
#
# We take the ratio of the deconvolved $\sigma_t^2$ to the true one, averaged beyond 50 kpc. Its logarithm
# must be small, so that removing too much fails as surely as removing too little.
#
# On the smooth halo the model is right, and the noise in that ratio is about 10%. The ratio must lie between
# 1/1.5 and 1.5. The two fits with misstated errors must fall outside that, one on each side. Every chain must
# have converged, too.
#
# For the galaxies, we ask only that deconvolution reduce the logarithm of this ratio to a third of its value
# in the observed catalogue. A galaxy that fails this tells us about the paper's model, as we saw above. So
# the result is printed, and does not stop the run.

# %% tags=["nbval-ignore-output"]
print("sigma_t^2 over the truth, beyond 50 kpc")
for each in mocks:
    before = np.nanmean(excess[each][shells > 50])
    after = np.nanmean(np.median(ratio(each, f"{each}_sun0_dr3"), axis=0)[shells > 50])
    outcome = "passes" if abs(np.log(after)) < np.log(before) / 3 else "FAILS"
    print(f"{mocks[each].name:8} observed {before:.1f}, deconvolved {after:.1f}: {outcome}")

right, high, low = (
    np.median(np.mean(smooth_ratios[label], axis=1)) for label in ("right", "understated", "overstated")
)
print(f"smooth halo: {right:.1f}; with the errors understated {high:.1f}, and overstated {low:.1f}")

# %%
assert 1 / 1.5 < right < 1.5, f"The smooth halo's σ_t² is {right:.2f} times the truth."
assert low < 1 / 1.5 and high > 1.5, "The check cannot tell a wrong fit from a right one."
assert all(converged), "A chain has not converged: see convergence.md."
print("The checks pass.")

# %% [markdown]
# Each point of each chain is a halo that could have given the catalogue. Notebook 06 weighs them all.
#
# ## Things to try
#
# - Set `release = "dr5"`. How far out can the face-value dispersion now be trusted?
# - Set `knots = [5, 100, 9]`. The interval of $\sigma_t$ far out widens to what the data really know.
