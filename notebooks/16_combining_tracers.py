# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 16 Combining tracers
#
# An astronomer with two surveys and a rotation curve wants one mass. Is the joint fit better than its parts,
# is its error honest, and does it obey the arithmetic that any way of combining must?
#
# **Reads** nothing. **Writes** `evidence/combining_<batch>.ecsv`, the figure `combining` and `combining.md`.
# **Takes** over a minute for each batch at full size. A quick run has two small galaxies, enough to show
# the steps. The evidence itself, from `python run_all.py --calibrate`, is in
# [figures/combining.md](../figures/combining.md).

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # small samples; False is full size
batch = 0  # which galaxies Part 1 makes
batches = 1  # how many batches Part 2 reads
overlap = 0.2  # the part of each survey's stars that the other has too
scale_ratio = 1.05  # the second survey's distances over the first's
curve_error = 0.03  # the fractional error that all rows of the rotation curve share

# %%
import numpy as np

from nimble_lib.pipeline import Workspace

work = Workspace(out_dir, quick)
RADII = np.geomspace(10, 50, 7)
STARS = 2_500 if quick else 5_000  # in each survey
JOINT = "both, and the rotation curve"

# %% [markdown] tags=["compute"]
# ## Part 1: mock galaxies
#
# A fit ends in a nearly Gaussian likelihood for $\mathbf{a}$: the values of $\ln v_c$ at some knots, the
# Sun's velocity, the reflex and the table's own calibration. Independent likelihoods multiply, and the prior
# applies once:
#
# $$
# p(\mathbf{a}) \propto \pi(\mathbf{a}) \prod_j L_j(\mathbf{a} + \boldsymbol{\delta}_j).
# $$
#
# Here $\boldsymbol{\delta}_j$ is the systematic error of input $j$. Two surveys of one halo feel the same
# shape and the same substructure, so they share it, and their product cannot reduce it. The disc's errors are
# its own. [The manual](../docs/combine.md#the-steps) has the details.
#
# ### Two surveys that overlap
#
# We draw one catalogue through a hidden selection, with a real one's faults: its distance scale, its zero
# points, its proper-motion errors and the Sun's velocity are all wrong. Two surveys then take its eastern and
# its western stars, and some are in both. Each adds errors of its own. The second has another distance scale
# and velocity zero point, and rounds its coordinates, so the shared stars do not give themselves away.

# %%
from dataclasses import replace

from nimble_lib import InputError, combine, fit
from nimble_lib.mocks import lumpy_galaxy, smooth_galaxy
from nimble_lib.paper import Scores, score


def remeasured(stars, rng, stretch=1.0, zero_point=0.0):
    return replace(
        stars,
        distance_modulus=rng.normal(stars.distance_modulus + 5 * np.log10(stretch), 0.07),
        distance_modulus_error=np.hypot(stars.distance_modulus_error, 0.07),
        radial_velocity=rng.normal(stars.radial_velocity + zero_point, 5),
        radial_velocity_error=np.hypot(stars.radial_velocity_error, 5),
    )


def two_surveys(galaxy, rng):
    stars, truth = galaxy.faulty_survey(round((2 - overlap) * STARS), rng, "bhb")
    order = np.argsort(rng.normal(stars.l, 90))
    first = remeasured(stars.select(order[:STARS]), rng)
    second = remeasured(stars.select(order[-STARS:]), rng, scale_ratio, 2.0)
    return first, replace(second, l=second.l.round(2), b=second.b.round(2)), truth


# %% [markdown]
# ### A rotation curve
#
# It runs from 5 to 25 kpc in the plane, with an error of 1% in each row and one that all rows share. Its
# authors took the Sun's speed to be the usual 245.6 km/s. If the Sun is in truth faster, their curve is too
# low by as much. The halo stars measure the Sun's speed, so the joint fit can put that right.


# %%
def rotation_curve(galaxy, sun_v, rng):
    radius = np.arange(5.0, 26)
    errors = 1 + rng.normal(0, 0.01, len(radius)) + rng.normal(0, curve_error)
    vcirc = galaxy.circular_speed(radius) * errors + 245.6 - sun_v
    return {"r": radius, "vcirc": vcirc, "vcirc_error": 0.01 * vcirc, "vcirc_systematic": curve_error * vcirc}


# %% [markdown]
# ### The trials
#
# `fit([first, second], rotation_curve=curve)` fits each table and multiplies the likelihoods. We take the two
# steps apart, so as to score each survey alone too.
#
# The first galaxies of each batch also test the arithmetic. The first survey is cut in five parts (two in a
# quick run), which should give back the whole. It is combined with nothing, with a worthless curve, and with
# a copy of itself that was measured again, none of which should change it. And the rotation curve is made
# 30% too fast, which should be noticed.


# %%
WORTHLESS = {"r": [8, 15, 22], "vcirc": [230, 220, 210], "vcirc_error": [100, 100, 100]}


def results_for(first, second, curve, rng, with_arithmetic):
    fits = {"first survey": fit(first), "second survey": fit(second)}
    results = fits | {"both": combine(fits), JOINT: combine(fits, rotation_curve=curve)}
    if with_arithmetic:
        count, whole = 2 if quick else 5, fits["first survey"]
        results["parts"] = fit([first.select(slice(part, None, count)) for part in range(count)])
        results["alone"] = combine([whole])
        results["with a worthless curve"] = combine([whole], rotation_curve=WORTHLESS)
        results["with a copy"] = combine([whole, fit(remeasured(first, rng))])
        results["with a wrong curve"] = combine(fits, rotation_curve=curve | {"vcirc": 1.3 * curve["vcirc"]})
    return results


def row(result, galaxy, truth, /, **labels):
    scored = score(result.profile, galaxy.enclosed_mass, RADII, result.warnings)
    scales = [np.median(table.get("distance_scale", np.nan)) for table in result.estimate.calibration]
    scored["systematic"] = result.profile.systematic_at(RADII) / scored["truth"]
    sun = result.estimate.calibration[0]["sun_v"] - truth["sun_v"]
    return labels | scored | {"ratio": scales[0] / scales[-1], "sun": sun.mean(), "sun_error": sun.std()}


# %% [markdown]
# Half of the galaxies are smooth, and half are triaxial and full of substructure (notebook 15). All come from
# the wider family: their curves may rise or fall, and their halos spin and show a reflex. Nothing in the
# library was chosen on these seeds.

# %%
rows = []
for index in range(5 * batch, 5 * batch + (1 if quick else 5)):
    for family, make in {"smooth": smooth_galaxy, "lumpy": lumpy_galaxy}.items():
        rng = work.rng(f"two surveys of {STARS} stars, held out: {family} galaxy {index}")
        galaxy = make(rng, wide=True)
        first, second, truth = two_surveys(galaxy, rng)
        curve = rotation_curve(galaxy, truth["sun_v"], rng)
        try:
            results = results_for(first, second, curve, rng, with_arithmetic=index == 5 * batch)
        except InputError as refusal:  # the report counts the galaxies that are left
            print(f"{family} galaxy {index}: {refusal}")
            continue
        for name, each in results.items():
            rows.append(row(each, galaxy, truth, family=family, galaxy=index, result=name))
Scores(rows).save(work.product(f"evidence/combining_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: the scores
#
# A second survey gains less than its stars would suggest, because it sees the same halo, with the same
# departures from the model. The rotation curve has other errors, so it gains far more. It pins the inner
# mass, and since the profile is smooth it helps beyond its last row too.

# %%
import matplotlib.pyplot as plt

from nimble_lib.paper import Scores, markdown_table
from nimble_lib.plots import RADIUS_LABEL, use_style

scores = Scores.load([work.data / f"evidence/combining_{number}.ecsv" for number in range(batches)])
NAMES, FAMILIES = ("first survey", "second survey", "both", JOINT), ("smooth", "lumpy")

use_style()
figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
for axes, family in zip(panels, FAMILIES, strict=True):
    for name in NAMES:
        rows = scores.where(family=family, result=name)
        axes.plot(RADII, 100 * rows.rms_error(), "o-", markersize=3, label=name)
    axes.set(xlabel=RADIUS_LABEL, title=f"{family} galaxies: {len(rows)}")
panels[0].set(ylabel="RMS error of $M(<r)$ [%]", ylim=(0, None))
panels[0].legend()
work.figure(figure, "combining", origin="random mock galaxies, through hidden selections")

# %% [markdown]
# ### Is the error honest?
#
# A 68% credible interval should hold the truth 68% of the time in a smooth galaxy, where the model is nearly
# right. The total uncertainty adds the systematic error, which was measured on lumpy galaxies. It should hold
# 68% of those, and more of the smooth ones. The joint fit's systematic error is not measured apart: it
# follows from each input's. This table is the test of that.


# %%
def rms(rows):
    return np.sqrt(np.mean(rows.rms_error() ** 2))


def covers(rows, systematic):
    error = np.hypot(rows.half_width(), systematic * rows.array("systematic"))
    return np.mean(np.abs(rows.array("error")) < error)


joint = scores.where(result=JOINT)
groups = {(family, name): scores.where(family=family, result=name) for family in FAMILIES for name in NAMES}
lines = [
    [*labels, len(rows), f"{rms(rows):.1%}", f"{covers(rows, 0):.0%}", f"{covers(rows, 1):.0%}"]
    for labels, rows in (groups | {("all", JOINT): joint}).items()
]
header = ["galaxies", "from", "fits", "RMS error", "the interval covers", "the total uncertainty covers"]
print(table := markdown_table(header, lines))

# %% [markdown]
# ### Does it obey the arithmetic?
#
# Each trial is compared with the first survey's own fit. The parts cannot agree with it exactly: each has
# its own distribution function and calibration to find, from fewer stars.

# %%
whole = scores.where(result="first survey")
whole = whole[np.asarray(whole["galaxy"]) % 5 == 0]
mass, width, systematic = 1 + whole.array("error"), whole.half_width(), whole.array("systematic")

arithmetic = {}
for name in ("alone", "with a worthless curve", "with a copy", "parts"):
    rows = scores.where(result=name)
    new = 1 + rows.array("error")
    shifts = [np.sqrt(np.mean(((new - mass) / unit) ** 2)) for unit in (mass, np.hypot(width, systematic))]
    errors = rows.half_width() / width, rows.array("systematic") / systematic
    arithmetic[name] = [*shifts, *(np.mean(ratio * mass / new) for ratio in errors)]

header = ["the first survey", "RMS shift", "in total uncertainties", "interval, ×", "systematic error, ×"]
lines = [[name, f"{shift:.1%}", *(f"{x:.2f}" for x in rest)] for name, (shift, *rest) in arithmetic.items()]
print(rules := markdown_table(header, lines))

# %% [markdown]
# ### The calibration
#
# The ratio of the two distance scales comes almost wholly from the shared stars. A thousand pairs measure it
# several times better than the stars' motions do.
#
# The Sun's speed matters because the curve moves with it. Halos drift and spin in ways that the model lacks,
# so its error is larger than the fit's own, and the joint fit allows 3.5 km/s more.

# %%
wrong = scores.where(result="with a wrong curve")
ratio_error = np.sqrt(np.mean((joint["ratio"] / scale_ratio - 1) ** 2))
sun, stated = (np.sqrt(np.mean(joint[name] ** 2)) for name in ("sun", "sun_error"))
notes = f"""\
- The ratio of the two distance scales is right to {ratio_error:.2%} (RMS).
- The Sun's speed is right to {sun:.1f} km/s (RMS), and its statistical error is {stated:.1f}.
- A curve that is 30% too fast drew the warning "disagree" in {wrong.warned("disagree")} of {len(wrong)}.
- Right inputs drew it in {joint.warned("disagree")} of {len(joint)}."""
print(notes)

# %%
about = (
    f"Made by notebook 16. Each galaxy has two surveys of {STARS:,} stars, fitted by `df`, which share "
    f"{overlap:.0%} of them and whose distances differ by {scale_ratio - 1:.0%}. Its rotation curve runs "
    f"from 5 to 25 kpc, with a shared error of {curve_error:.0%}. Errors are of M(<r), from 10 to 50 kpc."
)
trials = f"In {len(whole)} of the galaxies, each of these should give back the first survey's own fit:"
work.report("combining.md", "\n\n".join(["# Combining tracers", about, table, notes, trials, rules]))

# %% [markdown]
# ### A check
#
# The joint fit must beat each survey alone, and find the ratio of their scales. Cutting a sample up or
# copying it must gain nothing: five independent parts would divide the systematic error by 2.2, and a copy
# that counted would narrow the interval by 29%. And a wrong curve must be noticed, where right ones seldom
# are.

# %%
assert all(rms(joint) < rms(scores.where(result=survey)) for survey in NAMES[:2])
assert ratio_error < 0.005
for name in ("alone", "with a worthless curve"):
    assert np.allclose(arithmetic[name], [0, 0, 1, 1], atol=0.01)
_, shift, interval, kept = arithmetic["parts"]
assert shift < 1 and 0.7 < interval < 1.25 and kept > 0.95 and arithmetic["with a copy"][2] > 0.9
assert wrong.warned("disagree") > len(wrong) / 2 and joint.warned("disagree") <= 1 + len(joint) / 10

# %% [markdown]
# ## Things to try
#
# - Set `overlap = 0.01`. How well is the ratio of the scales known from a few dozen pairs?
# - Set `curve_error = 0.1`. The curve then gives the profile's shape, and the stars its level.
# - Set `scale_ratio = 1.15`. The second survey alone is hardly worse, because `df` fits its scale.
