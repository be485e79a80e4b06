# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 12 The error budget
#
# A real halo turns, drifts and is flattened, and a real catalogue is miscalibrated, impure and cut. How far
# does each of these move the mass by `df` and by `direct`, does the fit notice, and can it be corrected?
#
# **Reads** two flattened halos of notebook 01. **Writes** `evidence/error_budget_*.ecsv`, the figures
# `error_budget_df` and `error_budget`, and `error_budget.md`. **Takes** about three minutes for each batch at
# full size, and under one when quick. The results of `python run_all.py --calibrate` are in
# [figures/error_budget.md](../figures/error_budget.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # "galpy" or "agama"; it builds the flattened halos
share = 0.1  # of the stars that are contaminants
speed_limit = 350.0  # km/s: where the table is cut
batch = 0  # which random halos Part 1 fits; batch 0 also fits the flattened ones
batches = 1  # how many Part 2 reads

# %%
import numpy as np

from nimble_lib.paper import Scores, score
from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine)
count, df_count = (2_500, 1_500) if quick else (25_000, 5_000)  # stars in a mock survey, for each method

# %% [markdown] tags=["compute"]
# ## Part 1: one fault at a time
#
# ### `df`, with each fault of a catalogue
#
# `df` reads the mass from the *shape* of the velocity distribution, so whatever changes that shape changes
# the mass. Its likelihood therefore has room for each fault. For one star,
#
# $$
# L = w_\mathrm{halo} \frac{L_\mathrm{halo}}{P(\mathrm{passes\ the\ cut})}
#   + w_\mathrm{disc} L_\mathrm{disc} + w_\mathrm{wrong} L_\mathrm{wrong} + w_\mathrm{out} L_\mathrm{out},
# $$
#
# and the calibration (notebook 17) enters every term. Each faulty table below is made from the *same stars*
# as a pure one, and compared with the fit of that. Most of the noise then cancels.

# %%
from copy import deepcopy
from dataclasses import replace

from nimble_lib.core import to_galactocentric
from nimble_lib.mocks import smooth_galaxy
from nimble_lib.survey import DESI

SUN = DESI.sun
OLDER_SUN = replace(SUN, velocity=(11.1, 232.24, 7.25))


def faulty_tables(galaxy, rng):
    """By fault: the stars, the Sun that their owner believes in, and the speed limit that is declared."""
    pure, disc, stragglers = (
        galaxy.faulty_survey(df_count, deepcopy(rng), "bhb", miscalibrated=False, **impurity)[0]
        for impurity in ({}, {"disc": share}, {"stragglers": share})
    )
    speed = np.linalg.norm(to_galactocentric(pure, SUN).velocity, axis=1)
    too_long = replace(pure, distance_modulus=pure.distance_modulus + 5 * np.log10(1.05))
    too_sure = replace(pure, pml_error=0.8 * pure.pml_error, pmb_error=0.8 * pure.pmb_error)
    return {
        "pure": (pure, SUN, None),
        "thick disc": (disc, SUN, None),
        "blue stragglers": (stragglers, SUN, None),
        "speed limit": (pure.select(speed < speed_limit), SUN, speed_limit),
        "distances 5% long": (too_long, SUN, None),
        "older Sun": (pure, OLDER_SUN, None),
        "motion errors 20% low": (too_sure, SUN, None),
    }


# %% [markdown]
# **After** is the default `fit`. **Before** is the same likelihood told to trust the table: the calibration
# is held, there is no disc and no wrong distance, and no cut. Every galaxy's pure table is also fitted with
# only the contaminants left out, to see what allowing for them costs. The faults of calibration, and the fits
# before, take one galaxy of each batch.

# %%
from nimble_lib import InputError, fit
from nimble_lib.estimators import DFFit, Settings

RADII = np.array([10.0, 15, 20, 30, 50])
PURE = {"disc_share": 0.0, "wrong_distance_share": 0.0}


def trusting(stars, sun, calibrated=False):
    held = dict(zip(("sun_u", "sun_v", "sun_w"), sun.velocity, strict=True))
    held |= dict.fromkeys(("distance_scale", "distance_error_scale", "pm_error_scale"), 1.0)
    held |= dict.fromkeys(("vlos_zero_point", "pmra_zero_point", "pmdec_zero_point"), 0.0)
    settings = Settings("df", speed_limit=np.inf, fixed=PURE if calibrated else PURE | held)
    try:
        with np.errstate(all="ignore"):  # extreme trial models overflow, and are rejected
            return DFFit(stars, sun, settings).mass(RADII)[1]
    except InputError:
        return np.nan * RADII


# %%
rows, nothing = [], np.nan * RADII
for number in range(4 * batch, 4 * batch + (1 if quick else 4)):
    rng, first = work.rng(f"budget galaxy {number} of {df_count} stars"), number % 4 == 0
    galaxy = smooth_galaxy(rng, wide=True)
    for fault, (stars, sun, limit) in list(faulty_tables(galaxy, rng).items())[: 7 if first else 4]:
        result = fit(stars, sun=(sun.distance, *sun.velocity), speed_limit=limit)
        row = score(result.profile, galaxy.enclosed_mass, RADII, [each.code for each in result.findings])
        row |= {name: np.median(result.draws()[name]) for name in PURE}
        row["before"] = trusting(stars, sun) if first else nothing
        row["unmixed"] = trusting(stars, sun, calibrated=True) if fault == "pure" else nothing
        rows.append({"fault": fault, "galaxy": number} | row)
Scores(rows).save(work.product(f"evidence/error_budget_df_{batch}.ecsv"))

# %% [markdown]
# ### `direct`, with motions and mistakes
#
# We break the assumptions one at a time. Where `fit` has a flag that models the effect, we fit both with and
# without it.
#
# | effect | in the mock | what the flag adds to the model |
# | --- | --- | --- |
# | rotation | about a tilted axis, at $0.7 \sigma_t$ | `--streaming`: a mean $\mathbf{W}(r) \times \hat{r}$ |
# | reflex | the LMC makes the outer halo seem to drift, by 65 km/s | `--reflex`: a mean $\mathbf{T}(r)$ |
# | wrong distances | 2% of the stars are placed 2.5 times too far | `--outliers`: a second population |
# | zero point | every distance is 3% too large | there is no flag |
# | Sun's motion | the Sun is taken to orbit 13 km/s too slowly | `--reflex` again |
#
# $\mathbf{W}$ is the rotation's axis times its speed. The **reflex** arises because the Large Magellanic
# Cloud (LMC) pulls the inner Galaxy, and us with it, away from the outer halo; $\mathbf{T}$ is the drift that
# we see.
#
# Again every version is made from the same stars, so a few halos are enough to measure a shift of 1%.

# %%
from nimble_lib.mocks import ReflexHalo, RotatingHalo, misplace_stars, random_halo, survey_mock


def observed(halo):
    return survey_mock(halo, count, work.rng(f"budget stars {batch}"))


rng = work.rng(f"budget halo {batch} of {count} stars")
halo = random_halo(rng)
clean = observed(halo)

misplaced, _ = misplace_stars(clean, DESI, rng, fraction=0.02, factor=2.5)
offset = 5 * np.log10(1.03)  # in magnitudes: the stars are thought brighter than they are
too_far = replace(clean, distance_modulus=clean.distance_modulus + offset)
too_bright = replace(DESI, absolute_magnitude=DESI.absolute_magnitude - offset)
vx, vy, vz = DESI.sun.velocity
slow_sun = replace(DESI, sun=replace(DESI.sun, velocity=(vx, vy - 13, vz)))

effects = {  # the catalogue, the survey as its observer believes it to be, and the flags to try
    "rotation": (observed(RotatingHalo(halo, spin=0.7)), DESI, ["streaming"]),
    "reflex": (observed(ReflexHalo(halo, speed=65.0)), DESI, ["reflex"]),
    "wrong distances": (misplaced, DESI, ["outliers"]),
    "distance zero point": (too_far, too_bright, []),
    "wrong solar motion": (clean, slow_sun, ["reflex"]),
}

# %%
from functools import partial

direct = partial(fit, cross_check=False)  # these halos are Gaussian, so df has no opinion
radius = np.array([15.0, 17, 20, 25, 30, 35, 40, 50, 60, 70, 85, 100])
reference = np.median(direct(clean, survey=DESI).profile.mass_at(radius), axis=0)
rows = []
for effect, (catalogue, survey, flags) in effects.items():
    for remedy, options in {"none": {}, **{f"--{flag}": {flag: True} for flag in flags}}.items():
        result = direct(catalogue, survey=survey, **options)
        row = score(result.profile, halo.enclosed_mass, radius, result.warnings)
        row["shift"] = (1 + row["error"]) * row["truth"] / reference - 1
        rows.append({"effect": effect, "remedy": remedy, "shape": "sphere"} | row)

# %% [markdown]
# ### Flattening
#
# Squashing a sphere would take it out of equilibrium, so we use the flattened equilibria of notebook 01, with
# axis ratios $q = 0.8$ and $0.6$. No round halo has the same stars, so the shift is measured from the true
# mass, and includes noise.
#
# Over whole spheres, flattening costs only the small bias of notebook 01. But DESI sees only high latitudes,
# where a flattened halo's density and dispersions are not the sphere's average. No flag corrects that. To
# show that the footprint is to blame, we also fit the whole sky, without errors.

# %%
from nimble_lib.mocks import load_mock, observe

for q in (0.8, 0.6) if batch == 0 else ():
    mock, rng = load_mock(work.need(f"mocks/halo_q{q}.h5")), work.rng(f"flattened halo {q}")
    seen = observe(mock.tracers, DESI, rng)
    seen = seen.select(rng.permutation(len(seen))[:count])
    for remedy, result in {"none": direct(seen, survey=DESI), "the whole sky": direct(mock.tracers)}.items():
        row = score(result.profile, mock.true_mass, radius, result.warnings)
        row["shift"] = row["error"]
        rows.append({"effect": "flattening", "remedy": remedy, "shape": f"q = {q}"} | row)

Scores(rows).save(work.product(f"evidence/error_budget_{batch}.ecsv"))
print(f"batch {batch}: {len(rows)} fits")

# %% [markdown] tags=["gather"]
# ## Part 2: the budget
#
# ### `df`
#
# Each curve is the mean shift from the pure table, and the shading is its range over the galaxies. Disc stars
# lie close in, and act there. Blue stragglers seem to move too fast at every radius. A cut on speed looks
# like a low escape speed. Mind the scales: the panels differ tenfold.

# %%
import matplotlib.pyplot as plt

from nimble_lib.plots import log_radius_axis, use_style

by_df = Scores.load([work.data / f"evidence/error_budget_df_{each}.ecsv" for each in range(batches)])
pure, faults = by_df.where(fault="pure"), by_df.distinct("fault")[1:]


def shifts(fault):
    """(galaxies, radii): the change of the mass from the pure table's, before and after."""
    fits = by_df.where(fault=fault)
    own = pure[np.isin(pure["galaxy"], fits["galaxy"])]
    before = fits.array("before") / own.array("before") - 1
    return before[np.isfinite(before[:, 0])], (1 + fits.array("error")) / (1 + own.array("error")) - 1


use_style()
figure, grid = plt.subplots(2, 3, figsize=(11.5, 6.2), sharex=True)
for axes, fault in zip(grid.flat, faults, strict=True):
    for label, colour, each in zip(("before", "after"), ("C4", "C0"), shifts(fault), strict=True):
        if len(each):
            axes.plot(pure["radius"][0], 100 * each.mean(axis=0), color=colour, label=label)
            axes.fill_between(
                pure["radius"][0], *np.percentile(100 * each, [0, 100], 0), fc=colour, alpha=0.2
            )
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    axes.set(title=fault[0].upper() + fault[1:], ylabel="shift in mass [%]")
    log_radius_axis(axes, (10, 50))
grid[0, 0].legend()
df_origin = f"{len(pure)} mock galaxies in equilibrium, each with {df_count:,} stars; fitted by df"
work.figure(figure, "error_budget_df", origin=df_origin)
plt.show()

# %% [markdown]
# The table gives the mean shift after, with the shift before in brackets. It also says how often the 68%
# credible interval holds the truth, and what shares the fit found. A pure table's row has its RMS error
# instead, and in brackets that of a fit with no room for contaminants.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import markdown_table, write_report

unmixed = np.sqrt(np.nanmean((pure.array("unmixed") / pure.array("truth") - 1) ** 2, axis=0))
rows = []
for fault in ("pure", *faults):
    fits, (before, after) = by_df.where(fault=fault), shifts(fault)
    cells = [f"{x:+.1%}" for x in after.mean(axis=0)]
    if fault == "pure":
        cells = [f"RMS {x:.1%} ({y:.1%})" for x, y in zip(pure.rms_error(), unmixed, strict=True)]
    elif len(before):
        cells = [f"{cell} ({x:+.0%})" for cell, x in zip(cells, before.mean(axis=0), strict=True)]
    found = (
        f"{np.mean(fits[n]):.1%} ± {np.std(fits[n]):.1%}" for n in ("disc_share", "wrong_distance_share")
    )
    rows.append([fault, len(fits), *cells, f"{fits.holds_truth(0.68).mean():.0%}", *found, fits.warned()])
header = ["table", "fits", *(f"{r:g} kpc" for r in pure["radius"][0]), "covers", "disc", "wrong distance"]
by_fault = markdown_table([*header, "that warn"], rows)
Markdown(by_fault)

# %% [markdown]
# ### `direct`
#
# Each curve is the mean over the halos, and the shading is their range. Misplaced stars matter most. Their
# proper motions are multiplied by too large a distance, and they land where true tracers are rare, so that a
# small share of the catalogue is a large share of its outskirts. A zero point leaves no mark on a Jeans
# fit, so `direct` adds the scale's prior to its systematic error.

# %%
scores = Scores.load([work.data / f"evidence/error_budget_{each}.ecsv" for each in range(batches)])
radius = scores["radius"][0]
cases = {
    (effect, shape, remedy): scores.where(effect=effect, shape=shape, remedy=remedy)
    for effect, shape, remedy in scores.iterrows("effect", "shape", "remedy")
}

figure, grid = plt.subplots(2, 3, figsize=(11.5, 6.4), sharex=True)
panels = dict(zip(dict.fromkeys(scores["effect"]), grid.flat, strict=True))
for (effect, shape, remedy), fits in cases.items():
    shift = 100 * fits.array("shift")
    colour, label = ("C4", "as it is") if remedy == "none" else ("C0", f"with {remedy}")
    label = label.replace("--", "-\u200a-") if shape == "sphere" else f"{shape}, {label}"
    width = 0.8 if shape == "q = 0.8" else 1.8
    panels[effect].plot(radius, shift.mean(axis=0), color=colour, linewidth=width, label=label)
    panels[effect].fill_between(radius, shift.min(axis=0), shift.max(axis=0), color=colour, alpha=0.22, lw=0)
for effect, axes in panels.items():
    low, high = axes.get_ylim()
    axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    axes.set(title=effect.capitalize(), ylim=(min(low, -8), max(high, 8)))
    axes.legend()
for axes in grid[-1]:
    log_radius_axis(axes, (15, 100))
for axes in grid[:, 0]:
    axes.set_ylabel("shift in mass [%]")
origin = f"spherical mocks and flattened equilibria; up to {count:,} stars with Gaia DR3 errors"
work.figure(figure, "error_budget", origin=origin)
plt.show()

# %% [markdown]
# The table also counts the fits that warn, and those whose warning names the flag that would correct them.

# %% tags=["nbval-ignore-output"]
flags = {effect: remedy for effect, _, remedy in cases if remedy.startswith("--")}
rows, listed = [], (20, 30, 50, 70, 100)
for (effect, shape, remedy), fits in cases.items():
    name = effect if shape == "sphere" else f"{effect}, {shape}"
    cells = [f"{x:+.1%}" for x in np.interp(listed, radius, fits.array("shift").mean(axis=0))]
    named = fits.warned(flags[effect]) if remedy == "none" and effect in flags else ""
    remedy = f"`{remedy}`" if remedy.startswith("--") else remedy
    rows.append([name, remedy, len(fits), *cells, fits.warned(), named])
header = ["effect", "remedy", "fits", *(f"{r} kpc" for r in listed), "that warn", "naming the flag"]
by_effect = markdown_table(header, rows)
Markdown(by_effect)

# %% [markdown]
# `error_budget.md` holds that table, and a verdict on the project's goals for each flag. The goals are set
# for 25,000 stars, so a quick run may miss some.

# %%
goals = []
for effect, flag in flags.items():
    corrected, plain = cases[effect, "sphere", flag], cases[effect, "sphere", "none"]
    worst, named = np.abs(corrected.between(20, 70).array("shift").mean(axis=0)).max(), plain.warned(flag)
    goals += [
        (f"{effect}, with `{flag}`: shift under 3% from 20 to 70 kpc", f"{worst:.1%}", worst < 0.03),
        ("and without it, a warning names the flag", f"{named} of {len(plain)}", named == len(plain)),
    ]
rows = [(goal, measured, "met" if met else "**missed**") for goal, measured, met in goals]

report = f"""## df

{df_origin}. Each cell is the mean shift of M(<r) from the fit of the pure table. In brackets is that of a \
fit that trusts the table, on a quarter of the galaxies, where it is not refused. The pure table's row has \
the RMS error, and in brackets that of a fit with no room for contaminants.

![The shift of the mass by each fault, before and after](error_budget_df.png)

{by_fault}

## direct

The direct method on {origin}. A shift is the mean change of the median M(<r) from the clean \
fit of the same stars; for flattening, from the truth.

![The shift of the mass by each effect](error_budget.png)

{by_effect}

### Goals

{markdown_table(["goal", "measured", "verdict"], rows)}"""
write_report(work.figures / "error_budget.md", "The error budget", report, "12", quick)

# %% [markdown]
# ### The check
#
# These must hold at any size. With `df`, no fault may shift the mass by more than its statistical error on
# average, or twice that for the one galaxy of a quick run. Each contaminant's share must be found to a third
# of itself. With `direct`, modelling the reflex must remove most of what it adds in the outer halo.

# %%
for fault in faults:
    fits = by_df.where(fault=fault)
    allowed = (fits.half_width() / (1 + fits.array("error"))).mean(axis=0) * (2 if quick else 1)
    assert np.all(np.abs(shifts(fault)[1].mean(axis=0)) < allowed), f"df does not cope with: {fault}."
for fault, name in {"thick disc": "disc_share", "blue stragglers": "wrong_distance_share"}.items():
    assert abs(np.mean(by_df.where(fault=fault)[name]) - share) < max(share / 3, 0.02), f"{name} is wrong."
ignored, modelled = (
    np.abs(cases["reflex", "sphere", remedy].between(50, 100).array("shift")).mean()
    for remedy in ("none", "--reflex")
)
assert modelled < ignored / 2, "--reflex should remove the bias that the reflex causes."
print("df copes with each fault, and direct with the reflex.")

# %% [markdown]
# So `df` needs no flag but for a known cut. With `direct`, heed the warnings: motions and misplaced stars
# have a flag that corrects them. A zero point and flattening have none, and are in the systematic error.
#
# ## Things to try
#
# - Set `share = 0.3`. Which contaminant costs more of the precision?
# - Set `speed_limit = 280`. How much of the halo can be cut away before the fit is refused?
# - Set `batch = 1` and `batches = 2`, to see the range between two galaxies.
