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
# A real halo turns, drifts and is flattened, and a real survey makes mistakes. How far does each of these
# move the mass, does the fit notice, and can it be mended?
#
# **Reads** two flattened halos of notebook 01. **Writes** `evidence/error_budget_<batch>.ecsv`, the figure
# `error_budget` and `error_budget.md`. **Takes** about a minute and a half for each batch at full size, and
# seconds when quick. The results of `python run_all.py --calibrate` are in
# [figures/error_budget.md](../figures/error_budget.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
engine = "galpy"  # "galpy" or "agama"; it builds the flattened halos
batch = 0  # which random halo Part 1 fits; batch 0 also fits the flattened ones
batches = 1  # how many Part 2 reads

# %%
import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick, engine=engine)
count = 2_500 if quick else 25_000  # stars in a mock survey

# %% [markdown] tags=["compute"]
# ## Part 1: one halo
#
# ### Motions and mistakes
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
# Every version is made from the *same stars*, and compared with the clean fit of those stars. Most of the
# noise then cancels, and a few halos are enough to measure a shift of one per cent.

# %%
from dataclasses import replace

from nimble_lib.mocks import ReflexHalo, RotatingHalo, misplace_stars, random_halo, survey_mock
from nimble_lib.survey import DESI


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
from nimble_lib import fit
from nimble_lib.paper import Scores, score

radius = np.array([15.0, 17, 20, 25, 30, 35, 40, 50, 60, 70, 85, 100])
reference = np.median(fit(clean, survey=DESI).profile.mass_at(radius), axis=0)
rows = []
for effect, (catalogue, survey, flags) in effects.items():
    for remedy, options in {"none": {}, **{f"--{flag}": {flag: True} for flag in flags}}.items():
        result = fit(catalogue, survey=survey, **options)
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
# where a flattened halo's density and dispersions are not the sphere's average. No flag mends that. To show
# that the footprint is to blame, we also fit the whole sky, without errors.

# %%
from nimble_lib.mocks import load_mock, observe

for q in (0.8, 0.6) if batch == 0 else ():
    mock, rng = load_mock(work.need(f"mocks/halo_q{q}.h5")), work.rng(f"flattened halo {q}")
    seen = observe(mock.tracers, DESI, rng)
    seen = seen.select(rng.permutation(len(seen))[:count])
    for remedy, result in {"none": fit(seen, survey=DESI), "the whole sky": fit(mock.tracers)}.items():
        row = score(result.profile, mock.true_mass, radius, result.warnings)
        row["shift"] = row["error"]
        rows.append({"effect": "flattening", "remedy": remedy, "shape": f"q = {q}"} | row)

Scores(rows).save(work.product(f"evidence/error_budget_{batch}.ecsv"))
print(f"batch {batch}: {len(rows)} fits")

# %% [markdown] tags=["gather"]
# ## Part 2: the budget
#
# Each curve is the mean over the halos, and the shading is their range. Misplaced stars matter most. Their
# proper motions are multiplied by too large a distance, and they land where true tracers are rare, so that a
# small share of the catalogue is a large share of its outskirts. A zero point does its harm in silence: the
# data look just as consistent as before.

# %%
import matplotlib.pyplot as plt

from nimble_lib.paper import Scores
from nimble_lib.plots import RADIUS_LABEL, use_style

scores = Scores.load([work.data / f"evidence/error_budget_{each}.ecsv" for each in range(batches)])
radius, ticks = scores["radius"][0], [20, 30, 50, 100]
cases = {
    (effect, shape, remedy): scores.where(effect=effect, shape=shape, remedy=remedy)
    for effect, shape, remedy in scores.iterrows("effect", "shape", "remedy")
}

use_style()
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
    axes.set(xscale="log", xlim=(15, 100), xlabel=RADIUS_LABEL, xticks=ticks, xticklabels=ticks)
    axes.set_xticks([], minor=True)
for axes in grid[:, 0]:
    axes.set_ylabel("shift in mass [%]")
origin = f"spherical mocks and flattened equilibria; up to {count:,} stars with Gaia DR3 errors"
work.figure(figure, "error_budget", origin=origin)
plt.show()

# %% [markdown]
# The table also counts the fits that warn, and those whose warning names the flag that would mend them.

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown

from nimble_lib.paper import Scores, markdown_table, write_report

flags = {effect: remedy for effect, _, remedy in cases if remedy.startswith("--")}
rows, listed = [], (20, 30, 50, 70, 100)
for (effect, shape, remedy), fits in cases.items():
    name = effect if shape == "sphere" else f"{effect}, {shape}"
    shifts = [f"{x:+.1%}" for x in np.interp(listed, radius, fits.array("shift").mean(axis=0))]
    named = fits.warned(flags[effect]) if remedy == "none" and effect in flags else ""
    remedy = f"`{remedy}`" if remedy.startswith("--") else remedy
    rows.append([name, remedy, len(fits), *shifts, fits.warned(), named])
header = ["effect", "remedy", "fits", *(f"{r} kpc" for r in listed), "that warn", "naming the flag"]
by_effect = markdown_table(header, rows)
Markdown(by_effect)

# %% [markdown]
# `error_budget.md` holds that table, and a verdict on the project's goals for each flag. The goals are set
# for 25,000 stars, so a quick run may miss some.

# %%
goals = []
for effect, flag in flags.items():
    mended, plain = cases[effect, "sphere", flag], cases[effect, "sphere", "none"]
    worst, named = np.abs(mended.between(20, 70).array("shift").mean(axis=0)).max(), plain.warned(flag)
    goals += [
        (f"{effect}, with `{flag}`: shift under 3% from 20 to 70 kpc", f"{worst:.1%}", worst < 0.03),
        ("and without it, a warning names the flag", f"{named} of {len(plain)}", named == len(plain)),
    ]
rows = [(goal, measured, "met" if met else "**missed**") for goal, measured, met in goals]

report = f"""The direct method on {origin}. A shift is the mean change of the median M(<r) from the clean \
fit of the same stars; for flattening, from the truth.

![The shift of the mass by each effect](error_budget.png)

{by_effect}

## Goals

{markdown_table(["goal", "measured", "verdict"], rows)}"""
write_report(work.figures / "error_budget.md", "The error budget", report, "12", quick)

# %% [markdown]
# ### The check
#
# These must hold at any size. Every profile rises, even where the model is wrong. And modelling the reflex
# removes most of what it adds in the outer halo.

# %%
assert scores["rises"].all(), "A direct mass profile falls with radius."
ignored, modelled = (
    np.abs(cases["reflex", "sphere", remedy].between(50, 100).array("shift")).mean()
    for remedy in ("none", "--reflex")
)
assert modelled < ignored / 2, "--reflex should remove the bias that the reflex causes."
print("The masses rise, and survive the reflex.")

# %% [markdown]
# So heed the warnings: motions and misplaced stars have a flag that mends them. A zero point and flattening
# have none, and must be allowed for beside the statistical band.
