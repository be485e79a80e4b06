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
# An astronomer with two surveys and a rotation curve wants one mass profile. Is the joint fit better than its
# parts, can its errors be trusted, and does it count each star once?
#
# **Reads** nothing. **Writes** tables of scores in `evidence/`, the figure `combining` and `combining.md`.
# **Takes** about 90 seconds for each batch at full size. A quick run has only two small galaxies, which is
# enough to show the steps. The results at full size, from `python run_all.py --calibrate`, are in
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
STARS = 2_500 if quick else 4_000  # in each survey
JOINT = "both, and the rotation curve"
SLOPE_RADII = np.array([15.0, 30.0])  # kpc: the slope of v_c is measured between these

# %% [markdown] tags=["compute"]
# ## Part 1: mock galaxies
#
# Each fit yields a nearly Gaussian likelihood for a parameter vector $\mathbf{a}$. This vector contains the
# values of $\ln v_c$ at some knots, the Sun's velocity, the reflex motion and the table's own calibration.
# Independent likelihoods multiply, and the prior applies once:
#
# $$
# p(\mathbf{a}) \propto \pi(\mathbf{a}) \prod_j L_j(\mathbf{a} + \boldsymbol{\delta}_j).
# $$
#
# Here $\boldsymbol{\delta}_j$ is the systematic error of input $j$. Two surveys of one halo feel the same
# shape and the same substructure, so they share this error, and their product cannot reduce it. The rotation
# curve has errors of its own. [The manual](../docs/combine.md#the-steps) has the details.
#
# ### Two surveys that overlap
#
# We draw one catalogue with a selection function that the fit does not know. Like a real catalogue, it has
# errors in its distance scale, its zero points, its quoted proper-motion uncertainties and the assumed solar
# velocity. Two surveys then take its eastern and its western stars, and some are in both. Each adds errors of
# its own. The second has another distance scale and velocity zero point, and rounds its coordinates, so the
# shared stars are not trivial to match.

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
# The mock rotation curve runs from 5 to 25 kpc in the plane. Each point has an independent error of 1%, and
# there is also an error common to all the points. The curve assumes the usual solar velocity of 245.6 km/s.
# If the Sun is in truth faster, the curve is too low by as much. The halo stars measure the Sun's speed, so
# the joint fit can correct the curve.


# %%
def rotation_curve(galaxy, sun_v, rng):
    radius = np.arange(5.0, 26)
    errors = 1 + rng.normal(0, 0.01, len(radius)) + rng.normal(0, curve_error)
    vcirc = galaxy.circular_speed(radius) * errors + 245.6 - sun_v
    return {"r": radius, "vcirc": vcirc, "vcirc_error": 0.01 * vcirc, "vcirc_systematic": curve_error * vcirc}


# %% [markdown]
# ### What is scored
#
# Besides the mass, we score the slope of the circular velocity from 15 to 30 kpc. It stands for anything that
# a user computes from the draws. Its error depends on how the errors at the two radii are correlated, which
# `draws(total=True)` carries.


# %%
def slope(vcirc):
    return np.log(vcirc[..., 1] / vcirc[..., 0]) / np.log(SLOPE_RADII[1] / SLOPE_RADII[0])


def row(result, galaxy, truth, /, **labels):
    scored = labels | score(result.profile, galaxy.enclosed_mass, RADII, result.warnings)
    scored["systematic"] = result.profile.systematic_at(RADII) / scored["truth"]
    true_slope = slope(np.sqrt(galaxy.enclosed_mass(SLOPE_RADII) / SLOPE_RADII))
    for name, total in (("statistical", False), ("total", True)):
        errors = slope(result.draws(SLOPE_RADII, total=total)["vcirc"].value) - true_slope
        scored[f"slope_{name}"] = np.percentile(errors, [16, 50, 84])
    scales = [np.median(table["distance_scale"]) for table in result.estimate.calibration]
    sun = result.estimate.calibration[0]["sun_v"] - truth["sun_v"]
    return scored | {"ratio": scales[0] / scales[-1], "sun": sun.mean(), "sun_error": sun.std()}


# %% [markdown]
# ### The trials
#
# One call of `fit` takes both tables and the curve. The result keeps each survey's own fit in `parts`, so we
# can score those too, and combine them again without the curve or with one that is 30% too fast.


# %%
def joint_fits(first, second, curve):
    tables = [{"source": first, "name": "first survey"}, {"source": second, "name": "second survey"}]
    joint = fit(tables, rotation_curve=curve)
    too_fast = curve | {"vcirc": 1.3 * curve["vcirc"]}
    return joint.parts | {
        "both": combine(joint.parts),
        JOINT: joint,
        "with a wrong curve": combine(joint.parts, rotation_curve=too_fast),
    }


# %% [markdown]
# One galaxy of each batch also tests the arithmetic. Its first survey is split into four parts (two in a
# quick run), and combining their fits should reproduce the fit of the whole survey. The whole survey is also
# passed to `combine` on its own, with an uninformative rotation curve, and with a second measurement of the
# same stars. None of these should change it.

# %%
WORTHLESS = {"r": [8, 15, 22], "vcirc": [230, 220, 210], "vcirc_error": [100, 100, 100]}


def rearranged_fits(stars, rng):
    whole = fit(stars, lmc="none")
    count = 2 if quick else 4
    return {
        "whole": whole,
        "in parts": fit([stars.select(slice(part, None, count)) for part in range(count)], lmc="none"),
        "alone": combine([whole]),
        "with a worthless curve": combine([whole], rotation_curve=WORTHLESS),
        "with a copy": combine([whole, fit(remeasured(stars, rng), lmc="none")]),
    }


# %% [markdown]
# Half of the galaxies are smooth. The other half are triaxial, full of substructure, and disturbed by the LMC
# (notebook 15). Their circular velocities may rise or fall, and their halos spin. No setting of the library
# is tuned on these galaxies.

# %%
MAKERS = {"smooth": smooth_galaxy, "lumpy": lumpy_galaxy}
rows = []
for index in range(5 * batch, 5 * batch + (1 if quick else 5)):
    for family, make in MAKERS.items():
        rng = work.rng(f"two surveys of {STARS} stars: held-out {family} galaxy {index}")
        galaxy = make(rng, wide=True)
        first, second, truth = two_surveys(galaxy, rng)
        try:
            results = joint_fits(first, second, rotation_curve(galaxy, truth["sun_v"], rng))
            if index == 5 * batch and family == list(MAKERS)[batch % 2]:
                results |= rearranged_fits(first, rng)
        except InputError as refusal:  # the report counts the galaxies that are left
            print(f"{family} galaxy {index}: {refusal}")
            continue
        for name, each in results.items():
            rows.append(row(each, galaxy, truth, family=family, galaxy=index, result=name))
Scores(rows).save(work.product(f"evidence/combining_{batch}.ecsv"))

# %% [markdown]
# ### Two tables that share their inner half
#
# Surveys often share their bright, nearby stars, while each has faint ones of its own. The shared stars must
# count once, but that should cost the outer halo nothing. To test it, we deal the same stars into two tables
# in two ways. In the first way, both tables get all the inner stars. In the second, no star is in both.
#
# We try `df` with no prior on the density, since that prior would hide any loss. We also try `direct` on
# particles. That method needs an unbiased sample, so a table that contains only half of the outer particles
# gives each of them twice the weight.

# %%
from nimble_lib.core import Sun, to_galactocentric


def errors_with_and_without_overlap(stars, radius, rng, **options):
    inner = radius < np.quantile(radius, 1 / 3)
    heads = rng.random(len(stars)) < 0.5
    weighted = stars.with_weight(np.where(inner, 1.0, 2.0)) if options["method"] == "direct" else stars
    dealt = {
        "shared": [weighted.select(inner | heads), weighted.select(inner | ~heads)],
        "apart": [stars.select(heads), stars.select(~heads)],
    }
    for name, tables in dealt.items():
        joint = fit(tables, lmc="none", keep_clumps=True, cross_check=False, **options)
        yield score(joint.profile, galaxy.enclosed_mass, RADII) | {"method": options["method"], "dealt": name}


rng = work.rng(f"a shared inner half, held out: galaxy {batch}")
galaxy = smooth_galaxy(rng)
particles = galaxy.particles(3 * STARS, rng)
rows = [*errors_with_and_without_overlap(particles, particles.radius, rng, method="direct")]
if not quick:
    stars = galaxy.survey(3 * STARS // 2, rng, "bhb")
    radius = to_galactocentric(stars, Sun()).radius
    rows += errors_with_and_without_overlap(stars, radius, rng, method="df", density="none")
Scores(rows).save(work.product(f"evidence/combining_overlap_{batch}.ecsv"))

# %% [markdown] tags=["gather"]
# ## Part 2: the scores
#
# A second survey gains less than its number of stars would suggest, because it sees the same halo, with the
# same departures from the model. The rotation curve has other errors, so it gains far more. It fixes the
# inner mass, and since the profile is smooth it also helps beyond its last row.

# %%
import matplotlib.pyplot as plt

from nimble_lib.paper import Scores, markdown_table
from nimble_lib.plots import RADIUS_LABEL, use_style

scores = Scores.load([work.data / f"evidence/combining_{number}.ecsv" for number in range(batches)])
NAMES = ("first survey", "second survey", "both", JOINT)
FAMILIES = ("smooth", "lumpy")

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
# ### Can the errors of the mass be trusted?
#
# A 68% credible interval should hold the truth 68% of the time in a smooth galaxy, where the model is nearly
# right. The total uncertainty adds the systematic error, which was measured on lumpy galaxies. It should hold
# the truth in 68% of those, and in more of the smooth ones. A joint fit's systematic error was not measured
# separately, but follows from those of its inputs. This table tests that.


# %% tags=["nbval-ignore-output"]
def rms(rows):
    return np.sqrt(np.mean(rows.rms_error() ** 2))


def mass_coverage(rows):
    error = np.abs(rows.array("error"))
    total = np.hypot(rows.half_width(), rows.array("systematic"))
    return [f"{np.mean(error < width):.0%}" for width in (rows.half_width(), total)]


groups = {(family, name): scores.where(family=family, result=name) for family in FAMILIES for name in NAMES}
groups |= {("all", name): scores.where(result=name) for name in NAMES}
lines = [[*labels, len(rows), f"{rms(rows):.1%}", *mass_coverage(rows)] for labels, rows in groups.items()]
header = ["galaxies", "from", "fits", "RMS error", "the interval covers", "the total uncertainty covers"]
masses = markdown_table(header, lines)
print(masses)

# %% [markdown]
# ### And those of a slope?
#
# An error that scaled the whole profile would leave the slope unchanged, and one that was independent at each
# radius would make it very uncertain. The truth lies between. The statistical draws omit the systematic
# error, so in a galaxy with substructure their intervals should contain the truth too rarely.


# %% tags=["nbval-ignore-output"]
def slope_coverage(rows, kind):
    low, _, high = rows.array(f"slope_{kind}").T
    return np.mean((low < 0) & (high > 0))


lines = []
for labels, rows in groups.items():
    low, middle, high = rows.array("slope_total").T
    sizes = [f"{np.sqrt(np.mean(middle**2)):.3f}", f"{np.mean(high - low) / 2:.3f}"]
    coverage = [f"{slope_coverage(rows, kind):.0%}" for kind in ("statistical", "total")]
    lines.append([*labels, len(rows), *sizes, *coverage])
header = ["galaxies", "from", "fits", "RMS error", "total uncertainty", "statistical draws cover"]
slopes = markdown_table([*header, "total draws cover"], lines)
print(slopes)

# %% [markdown]
# ### Does it obey the arithmetic?
#
# Each trial is compared with the survey's own fit. The parts cannot agree with it exactly, because each has
# to find its own distribution function and calibration from fewer stars.

# %%
whole = scores.where(result="whole")
mass = 1 + whole.array("error")
total = np.hypot(whole.half_width(), whole.array("systematic"))

arithmetic = {}
for name in ("alone", "with a worthless curve", "with a copy", "in parts"):
    rows = scores.where(result=name)
    new = 1 + rows.array("error")
    arithmetic[name] = {
        "RMS shift, per cent": 100 * np.sqrt(np.mean((new / mass - 1) ** 2)),
        "in total uncertainties": np.sqrt(np.mean(((new - mass) / total) ** 2)),
        "interval, ×": np.mean(rows.half_width() / whole.half_width() * mass / new),
        "systematic error, ×": np.mean(rows.array("systematic") / whole.array("systematic") * mass / new),
    }
lines = [[name, *(f"{value:.2f}" for value in found.values())] for name, found in arithmetic.items()]
rules = markdown_table(["the survey", *arithmetic["alone"]], lines)
print(rules)

# %% [markdown]
# ### What do shared stars cost?
#
# The table gives the statistical error when the two tables share their inner half, divided by the error for
# the same stars with no overlap. It should be near 1 at every radius. Counting the shared stars twice would
# lower it in the inner halo. Discounting a whole table for them would raise it in the outer halo.

# %%
dealt = Scores.load([work.data / f"evidence/combining_overlap_{number}.ecsv" for number in range(batches)])


def fractional_error(rows):
    return rows.half_width() / (1 + rows.array("error"))


cost = {}
for method in dealt.distinct("method"):
    shared, apart = (fractional_error(dealt.where(method=method, dealt=way)) for way in ("shared", "apart"))
    cost[method] = np.mean(shared / apart, axis=0)
lines = [[method, *(f"{ratio:.2f}" for ratio in ratios)] for method, ratios in cost.items()]
sharing = markdown_table(["method", *(f"{radius:.0f} kpc" for radius in RADII)], lines)
print(sharing)

# %% [markdown]
# ### The calibration
#
# The ratio of the two distance scales comes almost wholly from the shared stars. Several hundred pairs
# measure it much better than the stars' motions do.
#
# The Sun's speed matters because the curve moves with it. Halos drift and spin in ways that the model lacks,
# so the true error of that speed is larger than the fit's own. The joint fit therefore includes an additional
# uncertainty of 3.5 km/s.

# %%
joint = scores.where(result=JOINT)
wrong = scores.where(result="with a wrong curve")
ratio_error = np.sqrt(np.mean((joint["ratio"] / scale_ratio - 1) ** 2))
sun, stated = (np.sqrt(np.mean(joint[name] ** 2)) for name in ("sun", "sun_error"))
notes = f"""\
- The ratio of the two distance scales is right to {ratio_error:.2%} (RMS).
- The Sun's speed is right to {sun:.1f} km/s (RMS), and its statistical error is {stated:.1f} km/s.
- A curve that is 30% too fast was said to disagree in {wrong.warned("disagree")} of {len(wrong)} galaxies.
- The right inputs were said to disagree in {joint.warned("disagree")} of {len(joint)}."""
print(notes)

# %%
report = [
    "# Combining tracers",
    f"Made by notebook 16. Each galaxy has two surveys of {STARS:,} stars, which are fitted by `df`. They "
    f"share {overlap:.0%} of their stars, and their distances differ by {scale_ratio - 1:.0%}. The rotation "
    f"curve runs from 5 to 25 kpc, and its rows share an error of {curve_error:.0%}.",
    "## M(<r) from 10 to 50 kpc",
    masses,
    notes,
    "## The slope of the circular velocity from 15 to 30 kpc",
    slopes,
    "## Rearranging one survey",
    f"Each of these should give back the survey's own fit. Galaxies tried: {len(whole)}.",
    rules,
    "## Two tables that share their inner half",
    "This is the statistical error of M(<r), over that of the same stars without any overlap. "
    f"Galaxies tried: {batches}.",
    sharing,
]
work.report("combining.md", "\n\n".join(report))

# %% [markdown]
# ### A check
#
# The joint fit must beat each survey alone, and must find the ratio of their distance scales. Cutting up a
# sample or copying it must gain nothing. If the four parts were treated as independent, the systematic error
# would halve. If the copy were counted as new data, the interval would narrow by 29%. Shared inner stars must
# leave the error beyond 25 kpc as it was. Finally, the fit must flag a wrong rotation curve, and must seldom
# flag a correct one.

# %%
for survey in NAMES[:2]:
    alone = scores.where(result=survey)
    assert joint.half_width().mean() < alone.half_width().mean()
    if not quick:  # in two galaxies, a survey can beat the joint fit by chance
        assert rms(joint) < rms(alone)
assert ratio_error < 0.005
for name in ("alone", "with a worthless curve"):
    assert np.allclose(list(arithmetic[name].values()), [0, 0, 1, 1], atol=[1, 0.01, 0.01, 0.01])
parts = arithmetic["in parts"]
assert parts["in total uncertainties"] < 1
assert 0.7 < parts["interval, ×"] < 1.25
assert parts["systematic error, ×"] > 0.95
assert arithmetic["with a copy"]["interval, ×"] > 0.9
assert all(abs(ratios[RADII > 25].mean() - 1) < 0.1 for ratios in cost.values())
assert wrong.warned("disagree") > len(wrong) / 2
assert joint.warned("disagree") <= 1 + len(joint) / 10

# %% [markdown]
# ## Things to try
#
# - Set `overlap = 0.01`. How well is the ratio of the scales known from a few dozen pairs?
# - Set `curve_error = 0.1`. The curve then gives the profile's shape, and the stars give its level.
# - Set `scale_ratio = 1.15`. The second survey alone is hardly worse, because `df` fits its scale.
