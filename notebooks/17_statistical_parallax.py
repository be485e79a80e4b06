# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 17 Statistical parallax
#
# Every catalogue's distances are wrong by a few per cent, and a mass from a distribution function multiplies
# that error many times over. Why does it, and how can the stars measure their own distance scale?
#
# **Reads** DESI's and SDSS's horizontal-branch stars, if the catalogues of notebook 08 are at hand.
# **Writes** the figure `statistical_parallax`, and with those stars `statistical_parallax_milky_way` and
# `statistical_parallax.md`. **Takes** about 15 seconds, and a minute more with the real stars.

# %% tags=["parameters"]
out_dir = ""  # where data/ and figures/ go; empty means the project's own folders
quick = True  # 2,000 mock stars; False is 5,000
catalogues = ""  # folder of public tables; empty means the environment variable NIMBLE_CATALOGUES
stretch = 1.08  # we multiply and divide the distances by this
tracer = "bhb"  # of the mock: "bhb", "rr_lyrae" or "giants", with distances good to 5, 7 or 14%

# %%
import os
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

from nimble_lib import InputError, fit
from nimble_lib.pipeline import Workspace
from nimble_lib.plots import log_radius_axis, use_style

work = Workspace(out_dir, quick, catalogues=catalogues or os.environ.get("NIMBLE_CATALOGUES", ""))
use_style()


def stretched(stars, factor):
    return replace(stars, distance_modulus=stars.distance_modulus + 5 * np.log10(factor))


# %% [markdown] tags=["gather"]
# ## One solar motion, measured twice
#
# The halo hardly rotates, so from the Sun it seems to stream past at about 245 km/s. We see this apparent
# motion in two ways. Along the line of sight it is a Doppler shift, which needs no distance. Across it, it is
# a proper motion $\mu$, which becomes a velocity only through the distance $D$:
#
# $$ v_t = 4.74 \, \frac{D}{\mathrm{kpc}} \, \frac{\mu}{\mathrm{mas/yr}} \ \mathrm{km/s}. $$
#
# If every distance is too long by a factor $s$, the second measure is too large by $s$, and the first is
# unchanged. The two must agree, so they fix $s$. That is **statistical parallax**. Below, we make each
# measurement by a least-squares fit of a single velocity in the direction of the Sun's motion. The mock
# catalogue has a true distance scale of 1.

# %%
from nimble_lib.mocks import smooth_galaxy

rng = work.rng("statistical parallax")
galaxy = smooth_galaxy(rng)
mock = galaxy.survey(2_000 if quick else 5_000, rng, tracer)

l, b = np.radians([mock.l, mock.b])
ahead = np.array([np.sin(l) * np.cos(b), np.cos(l), -np.sin(l) * np.sin(b)])  # the Sun's path: los, l and b
seen = np.array([mock.radial_velocity, *(4.74047 * mock.distance * [mock.pml, mock.pmb])])
along, across = (-np.sum((seen * ahead)[axes]) / np.sum(ahead[axes] ** 2) for axes in (0, slice(1, 3)))

factors = np.linspace(0.85, 1.15, 7)
figure, axes = plt.subplots(figsize=(5.5, 3.4))
axes.plot(factors, np.full_like(factors, along), label="from line-of-sight velocities")
axes.plot(factors, across * factors, label="from proper motions")
axes.set(xlabel="the distances are multiplied by", ylabel="the halo streams past at [km/s]")
axes.legend(title="one mock catalogue")
plt.show()
noise = np.std(seen[0]) / np.linalg.norm(ahead[0]) / across
print(f"The two agree if the distances are multiplied by {along / across:.2f} +- {noise:.2f}.")

# %% [markdown]
# These two means measure the scale poorly. Sampling noise moves the point where they agree by several per
# cent, and so does the slight spin that this halo has. The whole velocity distribution holds far more: one
# velocity ellipsoid, with its narrow core of radial orbits, must be seen both along the line of sight and
# across it.
#
# ## Why the mass is so sensitive
#
# A fit subtracts the Sun's 245 km/s from every star. If the distances are 4% too long, the proper motions
# overestimate the reflex of that motion by 10 km/s. Half the halo is on nearly radial orbits, whose
# tangential velocities are only a few times that, so they gain an angular momentum that they do not have. The
# model then needs their density to fall more steeply than it really does, and the fit compensates by changing
# the mass.
#
# ## The cure
#
# `df` makes $s$ a parameter of the likelihood, beside the potential. The data are proper motions and the
# model is of velocities, so each star brings a Jacobian:
#
# $$ \ln L = \sum_i \ln p(\mathbf{v}_i(s) \mid \mathbf{x}_i(s)) + 2 N \ln s. $$
#
# Without the last term, the fit would shrink every distance to make the halo cold. A spin of the halo, or a
# wrong velocity of the Sun, also changes the halo's apparent motion, so both are fitted too. We now stretch
# the mock's distances, and fit each table twice: with the scale held at 1, and with it free, which is the
# default.

# %%
RADII = np.geomspace(10, 50, 9)
STYLES = {1 / stretch: "C0", 1.0: "k", stretch: "C3"}


def fits_of(stars):
    """The fit of each stretched table, with the scale held and free. One that is refused is left out."""
    results = {}
    for name, options in {"held": {"distance_scale": (1, 0)}, "fitted": {}}.items():
        for factor in STYLES:
            try:
                results[name, factor] = fit(stretched(stars, factor), **options)
            except InputError:
                print(f"With the scale {name}, distances times {factor:.2f} are refused.")
    return results


def found(result, parameter):
    table = result.tables()["calibration"]
    return next((row["value"], row["error"]) for row in table if row["parameter"] == parameter)


def shift(result, reference):
    return (result.mass(RADII)[1] / reference.mass(RADII)[1]).value - 1


def draw(results, panels, title):
    for (name, factor), result in results.items():
        axes = panels[1] if name == "fitted" else panels[0]
        change = 100 * shift(result, results["fitted", 1.0])
        axes.plot(RADII, change, color=STYLES[factor], label=f"distances × {factor:.2f}")
        axes.set_title(f"{title}, scale {name}")
        log_radius_axis(axes, (10, 50))
    panels[0].set_ylabel("shift in $M(<r)$ [%]")
    panels[1].legend()


# %%
on_mock = fits_of(mock)
figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True)
draw(on_mock, panels, "A mock")
work.figure(figure, "statistical_parallax", origin=f"{len(mock):,} stars of one mock galaxy in equilibrium")
plt.show()
for factor in STYLES:
    value, error = found(on_mock["fitted", factor], "distance_scale")
    print(f"distances times {factor:.2f}: the fit multiplies them by {value:.2f} +- {error:.2f}")

# %% [markdown]
# With the scale held, the mass follows the distances. The fitted velocity of the Sun absorbs part of the
# error, and the shift is larger if that is held too (notebook 12). With the scale fitted, the three tables
# give one mass.
#
# ## DESI and SDSS
#
# Both surveys find distances to blue horizontal-branch stars from their colours, by different calibrations.
# Hundreds of stars are in both, so the ratio of the two distances is known without any dynamics. The two
# fitted scales give that ratio independently, and if the method works the ratios agree. We also stretch each
# table by a tenth both ways, and give it the older value of the Sun's velocity, 232.24 km/s.

# %% tags=["nbval-ignore-output"]
from pathlib import Path

from nimble_lib.paper import what_is_needed
from nimble_lib.results import match_stars
from nimble_lib.tables import read_sample

tables = {}
real = {}
if needed := what_is_needed(work.catalogues):
    print(needed)
else:
    files = {"DESI": "desi_bhb.csv", "SDSS": "sdss_bhb.txt"}
    tables = {name: read_sample(Path(work.catalogues, file)).sample for name, file in files.items()}
    STYLES = {0.9: "C0", 1.0: "k", 1.1: "C3"}
    real = {name: fits_of(stars) for name, stars in tables.items()}
    older = {name: fit(stars, sun=(8.122, 11.1, 232.24, 7.25)) for name, stars in tables.items()}
    first, second = match_stars(*tables.values())
    desi = tables["DESI"].distance[first]
    sdss = tables["SDSS"].distance[second]

# %% [markdown]
# The left panel has the shared stars, and the ratio that the two dynamical scales predict for them. The
# others repeat the mock's experiment on each table.

# %% tags=["nbval-ignore-output"]
if real:
    scales = [found(each["fitted", 1.0], "distance_scale") for each in real.values()]
    ratio = scales[0][0] / scales[1][0]
    shared = np.median(sdss / desi)
    ratio_error = ratio * np.hypot(*(error / value for value, error in scales))
    figure, panels = plt.subplot_mosaic("SAB;SCD", figsize=(12, 6))
    panels["S"].plot(desi, sdss / desi, ".", color="0.5", markersize=3, label=f"{len(desi)} shared stars")
    panels["S"].axhspan(ratio - ratio_error, ratio + ratio_error, color="C2", alpha=0.5, label="the two fits")
    panels["S"].set(xlabel="DESI's distance [kpc]", ylabel="SDSS's distance over DESI's")
    panels["S"].legend()
    for (name, results), keys in zip(real.items(), ("AB", "CD"), strict=True):
        panels[keys[1]].sharey(panels[keys[0]])
        draw(results, [panels[key] for key in keys], name)
    origin = "horizontal-branch stars of DESI (Byström et al. 2025) and SDSS"
    work.figure(figure, "statistical_parallax_milky_way", origin=origin)
    plt.show()

# %% tags=["nbval-ignore-output"]
from IPython.display import Markdown, display

from nimble_lib.paper import markdown_table, write_report

rows = []
moves = []
for name, results in real.items():
    plain = results["fitted", 1.0]
    others = (results["fitted", 0.9], results["fitted", 1.1], older[name])
    moves += [np.abs(shift(other, plain)).max() for other in others]
    shares = ("{:.1%} ± {:.1%}".format(*found(plain, f"{part}_share")) for part in ("disc", "wrong_distance"))
    scale = "{:.3f} ± {:.3f}".format(*found(plain, "distance_scale"))
    rows.append([name, scale, *shares, *(f"{move:.1%}" for move in moves[-3:])])
if real:
    header = ["table", "distance scale", "disc", "wrong distance", "× 0.9", "× 1.1", "older Sun"]
    report = (
        f"{markdown_table(header, rows)}\n\nThe last three columns are the largest shift of the mass from 10 "
        f"to 50 kpc. The two scales put SDSS's distances at {ratio:.3f} ± {ratio_error:.3f} times DESI's. "
        f"The median of the {len(desi)} shared stars is {shared:.3f}."
    )
    page = f"![The shared stars, and the stretched tables](statistical_parallax_milky_way.png)\n\n{report}"
    write_report(work.figures / "statistical_parallax.md", "Statistical parallax", page, "17", False)
    display(Markdown(report))

# %% [markdown]
# ## The check
#
# The fit must undo each stretch to 2%, and its mass must then move by under 5%. The same must hold for the
# real stars. In addition, the distance ratio from the shared stars must agree with the ratio of the fitted
# scales, to within three times the error of the latter.

# %%
for factor in (1 / stretch, stretch):
    result = on_mock["fitted", factor]
    reference = on_mock["fitted", 1.0]
    assert abs(factor * found(result, "distance_scale")[0] / found(reference, "distance_scale")[0] - 1) < 0.02
    assert np.abs(shift(result, reference)).max() < 0.05, "The mass still depends on the distance scale."
if real:
    assert max(moves) < 0.05, "The Milky Way's mass still depends on the calibration."
    assert abs(ratio - shared) < 3 * ratio_error, "The fitted scales contradict the shared stars."
print("The stars calibrate their own distances.")

# %% [markdown]
# So a catalogue's distances need only be right *relative to one another*. A scale that drifts with magnitude
# or colour is not fitted. `fit` tests for a drift with magnitude, and warns of one.
#
# ## Things to try
#
# - Set `tracer = "giants"`. Does a star's own distance error matter much to the scale of thousands?
# - Set `stretch = 1.25`. The prior on the scale is ± 6%: how far can the stars overrule it?
# - Set `quick = False`, and compare the scale's error with $1/\sqrt{N}$.
