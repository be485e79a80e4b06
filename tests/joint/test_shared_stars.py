"""Finding the stars that two tables share, and comparing their measurements."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

from nimble_lib.core.frames import angles, direction
from nimble_lib.results.shared_stars import compare_stars, describe_shared, match_stars


def measured(stars, rng, turn=0.0, decimals=9):
    l, b = angles(Rotation.from_euler("y", turn, degrees=True).apply(direction(stars.l, stars.b)))
    noisy = {
        name: getattr(stars, name) + rng.normal(0, getattr(stars, f"{name}_error"))
        for name in ("distance_modulus", "radial_velocity", "pml", "pmb")
    }
    return replace(stars, l=l.round(decimals), b=b.round(decimals), **noisy)


@pytest.mark.parametrize(("turn", "decimals"), [(0, 9), (0, 2), (0.21, 2), (0, 1)])
@pytest.mark.parametrize("proper_motions", [True, False])
def test_they_are_found_in_rounded_or_turned_coordinates(galaxy, turn, decimals, proper_motions):
    stars = galaxy.catalogue(7500)
    one = measured(stars.select(slice(4000)), galaxy.rng)
    other = measured(stars.select(slice(3500, None)), galaxy.rng, turn, decimals)
    if not proper_motions:
        other = replace(other, pml=other.pml * np.nan, pmb=other.pmb * np.nan)
    first, second = match_stars(one, other)
    right = first == second + 3500
    assert right.sum() >= 490 and (~right).sum() <= (50 if decimals == 1 else 3)


def test_none_are_found_between_unrelated_tables(galaxy):
    one, other = (measured(galaxy.catalogue(10_000), galaxy.rng, decimals=1) for _ in range(2))
    assert len(match_stars(one, other)[0]) < 10


def test_the_comparison(galaxy):
    stars = galaxy.catalogue(2000)
    rng = galaxy.rng
    one = measured(stars, rng)
    other = measured(stars, rng)
    found = compare_stars(one, other)
    assert (
        abs(found["trend"]) < 3 * found["trend_error"]
        and describe_shared("a", "b", found | {"stars": 2000})[1] == []
    )

    modulus = other.distance_modulus + 0.1 + 0.05 * (stars.distance_modulus - 16.5)
    modulus[:40] += 2  # blue stragglers
    other = replace(other, distance_modulus=modulus, radial_velocity=other.radial_velocity + 4)
    found = compare_stars(replace(one, radial_velocity_error=4 * one.radial_velocity_error), other)
    assert (found["ratio"], found["trend"]) == approx((10**0.02, 0.05), abs=0.008)
    assert (found["offset"], found["offset_scatter"]) == approx((4, 3 * np.sqrt(2)), abs=0.35)
    trend, scatter = describe_shared("a", "b", found | {"stars": 2000})[1]
    assert trend.code == "shared_trend" and "velocities" in scatter.message and "too large" in scatter.remedy
