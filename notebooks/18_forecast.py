# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 18 Forecast
#
# You are planning a survey of halo stars. How well will it weigh the Galaxy at each radius, and which would
# help most: more stars, more depth or better proper motions?
#
# **Reads** nothing. **Writes** `evidence/forecast_<batch>.ecsv`, the figure `forecast` and `forecast.md`.
# **Takes** under half a minute when quick, and under a minute for each batch at full size. A quick run makes
# the same forecast from one mock, and checks it on fewer fits.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # few repeats; False is full size
batch = 0  # which mock surveys Part 1 makes
batches = 1  # how many batches Part 2 reads
stars = 2000  # how many the survey catalogues
latitude = 30.0  # the footprint: |b| above this, in degrees
declination = [-35.0, 90.0]  # and between these declinations
depth = 19.0  # the faintest Gaia G magnitude; at most 21
release = "dr3"  # the proper motions: Gaia "dr3", "dr4" or "dr5"
absolute_magnitude = 0.58  # of the tracer; this is an RR Lyrae star's
modulus_error = 0.15  # of its distance, in magnitudes
radial_velocity_error = 10.0  # km/s
density = "prior"  # what is known of the density: "none", the broad "prior", or the survey's "counts"
galaxy_seed = 0  # which mock galaxy is surveyed

# %%
import numpy as np

from nimble_lib.paper import Scores, score
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
RADII = np.array([10.0, 15, 20, 30, 40, 50])
PLANNED = "as planned"
REPEATED = "repeated"

# %% [markdown] tags=["compute"]
# ## Part 1: mock surveys
#
# ### A galaxy, and a survey of it
#
# The method `df` fits the tracers' distribution function, so the mock must have one. Its stars follow orbits,
# and are in equilibrium. It has a disc, a flattened old halo, and the radial debris of one merger, like the
# Milky Way. It has no streams, so a forecast from it is of the *statistical* error. Notebook 15 measures the
# systematic error that a real galaxy adds, which no survey reduces.
#
# A star of absolute magnitude $M_G$ is seen out to the distance $D$ at which
#
# $$
# G = M_G + 5 \log_{10} \frac{D}{\mathrm{kpc}} + 10
# $$
#
# reaches the survey's depth. Its proper-motion error is Gaia's at that $G$. We observe a trial sample to
# learn what share of the halo's stars the survey sees, and so how many to draw.

# %%
from dataclasses import replace

from nimble_lib import InputError, fit
from nimble_lib.mocks import miscalibrate, observe, smooth_galaxy
from nimble_lib.survey import DESI

galaxy = smooth_galaxy(work.rng(f"forecast galaxy {galaxy_seed}"))
footprint = {"abs_b_min": latitude, "dec_min": declination[0], "dec_max": declination[1]}
tracer = {"absolute_magnitude": absolute_magnitude, "scatter": modulus_error}
survey = replace(DESI, **footprint, **tracer, magnitude_min=14.0, magnitude_max=depth)

rng = work.rng("forecast trial")
trial = observe(galaxy.particles(50_000, rng), survey, rng, release)
if len(trial) < 200:
    raise InputError(f"This survey sees {len(trial)} of 50,000 halo stars. Widen its footprint or its depth.")
share = len(trial) / 50_000
print(f"The survey sees {share:.0%} of the halo's stars, out to {trial.distance.max():.0f} kpc.")

# %% [markdown]
# ### Three ways to do better
#
# - **Twice the stars**, in the same footprint and to the same depth.
# - **A magnitude deeper**, or to Gaia's limit. The survey keeps its stars, and gains the fainter ones.
# - **Gaia DR5**, for the same stars.
#
# Each of these shares its stars with the survey as planned. Most of the sampling noise is then common to all
# four, and cancels when we compare them. To arrange that, we observe one pool of stars to the greater depth,
# and each survey takes its part of the pool.


# %%
def four_surveys(name):
    pool = galaxy.particles(int(2.5 * stars / share) + 10_000, work.rng(f"{name} pool"))
    deeper = replace(survey, magnitude_max=min(depth + 1, 21.0))
    now, later = (observe(pool, deeper, work.rng(name), dr, radial_velocity_error) for dr in (release, "dr5"))
    bright = np.flatnonzero(now.distance_modulus + absolute_magnitude <= depth)
    return {
        PLANNED: now.select(bright[:stars]),
        "twice the stars": now.select(bright[: 2 * stars]),
        "a magnitude deeper": now.select(slice(bright[stars])),
        "Gaia DR5": later.select(bright[:stars]),
    }


surveys = four_surveys(f"forecast {batch}")
for label, catalogue in surveys.items():
    print(f"{label:20} {round(len(catalogue), -1):6,} stars")

# %% [markdown] tags=["illustration"]
# A deeper survey gains few stars, because the halo's density falls steeply, but they lie at radii that were
# not sampled before. These stars have the worst velocities. A far star is faint, so its proper motion is
# poor, and the same error in proper motion is a larger error in velocity at a greater distance.

# %% tags=["illustration"]
import matplotlib.pyplot as plt

from nimble_lib.plots import use_style

use_style()
figure, (counts, errors) = plt.subplots(1, 2, figsize=(10, 3.4))
for (label, catalogue), style in zip(surveys.items(), ("-", "-", "--", ":"), strict=True):
    counts.hist(catalogue.distance, np.linspace(0, 100, 26), histtype="step", log=True, ls=style, lw=1.5)
    distance = catalogue.distance
    error = np.hypot(catalogue.pml_error, catalogue.pmb_error) / np.sqrt(2)
    errors.semilogy(np.sort(distance), (4.74 * distance * error)[distance.argsort()], style, label=label)
counts.set(xlabel="distance [kpc]", ylabel="stars")
errors.set(xlabel="distance [kpc]", ylabel="error across the line of sight [km/s]")
errors.legend()
plt.show()

# %% [markdown]
# ### The forecast
#
# With thousands of stars the posterior is nearly Gaussian, and its covariance is the inverse of a Hessian:
#
# $$
# C = (F + P)^{-1} .
# $$
#
# $P$ is the prior's precision. $F$ is the Fisher information, a sum over the stars, which hardly depends on
# which of them happened to be drawn. So one fit to one mock survey forecasts the error of the real one. We
# use the public `fit`, so the forecast includes all that a real fit must learn besides the mass: the orbits,
# the distance scale, the Sun's velocity and the contaminants. We keep the formal error. The spatial jackknife
# is left out, because on a smooth galaxy it adds only noise.


# %%
def scored(catalogue, label):
    options = {} if density == "prior" else {"density": density}
    if density == "counts":  # the counts stop at the faintest star, so one limit serves every depth
        options["survey"] = replace(survey, magnitude_max=21.0)
    profile = fit(catalogue, **options).profile
    prior_share = np.interp(RADII, profile.radius, profile.prior_share)
    return score(profile, galaxy.enclosed_mass, RADII) | {"survey": label, "prior_share": prior_share}


rows = [scored(catalogue, label) for label, catalogue in surveys.items()]

# %% [markdown]
# ### Doing the survey again and again
#
# To check the forecast we make the planned survey many times, each with other stars. The forecast allows for
# an unknown calibration, so each of these catalogues is given a wrong one. Its distances err by 5% and the
# Sun's velocity by 6 km/s, and its zero points and proper-motion errors are wrong too.

# %%
for repeat in range(3 if quick else 16):
    rng = work.rng(f"forecast {batch} repeat {repeat}")
    pool = galaxy.particles(int(1.25 * stars / share) + 10_000, rng)
    catalogue = observe(pool, survey, rng, release, radial_velocity_error).select(slice(stars))
    rows.append(scored(miscalibrate(catalogue, rng)[0], REPEATED))
Scores(rows).save(work.product(f"evidence/forecast_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: the answer
#
# The forecast $\sigma$ is half the 68% credible interval, as a fraction of the fitted mass. A share $p$ of
# its variance comes from the priors on the rotation curve and the density. That part is the same in every
# survey of one galaxy, so repeated surveys scatter by only $\sigma \sqrt{1 - p}$. Where $p$ is large, the
# stars say little, and a small error comes from the priors.

# %%
scores = Scores.load([work.product(f"evidence/forecast_{each}.ecsv") for each in range(batches)])
labels = [label for label in scores.distinct("survey") if label != REPEATED]
fits = {label: scores.where(survey=label) for label in labels}
forecast = {label: np.mean(f.array("formal") / (1 + f.array("error")), axis=0) for label, f in fits.items()}
prior_share = fits[PLANNED].array("prior_share").mean(axis=0)
expected = forecast[PLANNED] * np.sqrt(1 - prior_share)

repeats = np.log1p(scores.where(survey=REPEATED).array("error"))
scatter = repeats.std(axis=0, ddof=1)
noise = 1 / np.sqrt(2 * (len(repeats) - 1))

# %% [markdown]
# On the left is the forecast for each survey. On the right, the scatter of the repeated fits stands beside
# the one that was forecast. Its error bars come from the finite number of repeats.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style

use_style()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True)
for label, error in forecast.items():
    left.plot(RADII, 100 * error, "o-", markersize=3, label=label)
right.plot(RADII, 100 * forecast[PLANNED], "C0:", label=r"forecast error, $\sigma$")
right.plot(RADII, 100 * expected, "C0", label=r"forecast scatter, $\sigma \sqrt{1 - p}$")
right.errorbar(RADII, 100 * scatter, 100 * noise * scatter, fmt="ko", label=f"scatter of {len(repeats)} fits")
left.set(ylabel="error of $M(<r)$ [%]", ylim=(0, None))
for axes in (left, right):
    log_radius_axis(axes, (9, 55))
    axes.legend(loc="lower left")
plan = f"{stars:,} stars to G = {depth:g} at |b| > {latitude:g}°, with Gaia {release.upper()}"
work.figure(figure, "forecast", origin=f"a smooth mock galaxy; {plan}")
plt.show()

# %% [markdown]
# ### What helps most
#
# If the error came only from the number of stars, twice the stars would divide it by $\sqrt{2}$. The gain is
# smaller where the priors or the calibration set the error.
#
# Depth helps only near the survey's edge. Better proper motions help only where their errors approach the
# stars' own motions, so a shallow survey gains little from waiting for Gaia.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

gains = np.array([1 - forecast[label] / forecast[PLANNED] for label in labels[1:]])
best = [f"{labels[1 + at.argmax()]}, by {at.max():.0%}" for at in gains.T]
shown = {f"error, {label}": error for label, error in forecast.items()} | {
    "the prior's share, as planned": prior_share,
    "scatter, forecast": expected,
    f"scatter of {len(repeats)} fits": scatter,
    "their mean error": repeats.mean(axis=0),
}
rows = [(label, *(f"{value:.1%}" for value in values)) for label, values in shown.items()]
rows += [("scatter over its forecast", *(f"{x:.2f}" for x in scatter / expected)), ("helps most", *best)]
report = f"""This is the statistical error of M(<r) from `df`, for {plan}, in a smooth mock galaxy.
The repeated surveys have wrong calibrations. Their scatter is itself uncertain by {noise:.0%}.

{markdown_table(("", *(f"{r:.0f} kpc" for r in RADII)), rows)}"""
write_report(work.figures / "forecast.md", "A forecast", report, "18", quick)
Markdown(report)

# %% [markdown]
# ### A check: do real fits scatter as forecast?
#
# Averaged over the radii, the scatter must be within 25% of its forecast. A scatter measured from so few fits
# is itself uncertain, so we widen the tolerance by twice that uncertainty. A quick run therefore catches only
# a gross fault. Also, twice the stars must narrow the interval, but not by much more than a factor of
# $\sqrt{2}$.

# %%
ratio = np.nanmean(np.log(scatter / expected))
assert abs(ratio) < np.log(1.25) + 2 * noise, f"Fits scatter by {np.exp(ratio):.2f} times the forecast."
narrowing = np.nanmean(forecast["twice the stars"] / forecast[PLANNED])
assert 0.6 < narrowing < 1, f"Twice the stars give {narrowing:.2f} times the error."
print("Both checks pass.")

# %% [markdown]
# ## Things to try
#
# - Set `depth = 20.5`. The survey now reaches stars whose proper motions are mostly noise. Does DR5 win?
# - Set `density = "counts"`. How much is it worth to design a survey whose selection is known?
# - Set `stars = 20000`. Compare the error with the systematic one of notebook 15. When do more stars stop
#   helping?
# - Set `declination = [20.0, 90.0]`. From one side of the sky, the Sun's motion is harder to tell from the
#   halo's.
