"""After a fit, values that no halo has are named as symptoms, and no flag is advised that would hide them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nimble_lib
from nimble_lib.core.data import MassProfile
from nimble_lib.core.frames import Sun, direction
from nimble_lib.core.units import G
from nimble_lib.diagnostics.motion_checks import check_motions
from nimble_lib.diagnostics.profile_checks import check_estimate
from nimble_lib.estimators.estimate import Estimate, Settings
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.mocks.spherical_perturbations import ReflexHalo, RotatingHalo, misplace_stars
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.density import read_density
from nimble_lib.tables.write import catalogue_columns

fit = partial(nimble_lib.fit, cross_check=False)  # these velocities are Gaussian, which df refuses
RADIUS = np.geomspace(8, 80, 20)


@pytest.fixture(scope="module")
def stars():
    return survey_mock(SphericalHalo(), 400, np.random.default_rng(2))


def said(sample, speed, settings=None, **motions):
    """The findings on a flat rotation curve known to 3%, with constant motions known to 10 km/s."""
    rng = np.random.default_rng(0)
    mass = RADIUS * (speed * rng.normal(1, 0.03, (200, 1))) ** 2 / G
    draws = {name: np.tile(rng.normal(mean, 10, (200, 1, 3)), (1, 20, 1)) for name, mean in motions.items()}
    estimate = Estimate(MassProfile(RADIUS, mass, 0 * mass, (8, 80)), {}, motions=draws)
    return {each.code: each for each in check_estimate(estimate, sample, settings or Settings("df"))}


def codes(result):
    return [finding.code for finding in result.findings]


def test_a_circular_velocity_that_is_not_the_milky_ways(stars, rng):
    assert said(stars, 120) == said(stars, 290) == {}
    found = said(stars, 400, Settings("df", density=read_density("power:-7")))["implausible_vcirc"]
    assert found.numbers["vcirc"] == pytest.approx(400, rel=0.02) and "too steep" in found.remedy
    assert "far below" in said(stars, 60)["implausible_vcirc"].message
    assert said(SphericalHalo().sample(400, rng), 15) == {}  # particles may be a dwarf galaxy's


def test_motions_that_no_halo_has(stars):
    assert said(stars, 200, reflex=(-30, -45, 35), rotation=(0, 0, 150)) == {}
    assert said(stars, 200, reflex=Sun().velocity)["wrong_frame"].severity == "mistake"
    assert "LMC" in said(stars, 200, reflex=(200, 0, 0))["impossible_motion"].message
    assert "any orbit" in said(stars, 200, rotation=(0, 0, 300))["impossible_motion"].message


@pytest.mark.parametrize("flags", [{}, {"reflex": True, "streaming": True}])
def test_rest_frame_velocities_that_reach_the_fit_are_never_talked_away(stars, flags):
    solar = direction(stars.l, stars.b) @ Sun().velocity
    result = fit(replace(stars, radial_velocity=stars.radial_velocity + solar), survey="desi", **flags)
    assert codes(result)[0] == "wrong_frame"
    assert not any("Add --" in warning for warning in result.warnings)


def test_no_flag_is_advised_beside_a_suspected_mistake():
    stars = survey_mock(RotatingHalo(SphericalHalo()), 1500, np.random.default_rng(4))
    table = {name: values for name, (values, _) in catalogue_columns(stars).items()}
    assert "Add --streaming" in " ".join(fit(table, survey="desi").warnings)
    for fault in ({"columns": {"pmra": "pmra:nocosdec"}}, {"where": "abs(radial_velocity) < 200"}):
        result = fit(table, survey="desi", **fault)
        assert result.findings[0].severity in ("mistake", "cause") and "rotation" in codes(result)
        assert "Add --" not in " ".join(result.warnings)


@pytest.mark.parametrize("flags", [{}, {"reflex": True}])
def test_fitting_a_reflex_hides_neither_wrong_distances_nor_blue_stragglers(flags):
    rng = np.random.default_rng(5)
    stars, options = survey_mock(SphericalHalo(), 1500, rng), {"density": "power:-3.5", **flags}
    first = fit(replace(stars, distance_modulus=stars.distance_modulus + 0.5), **options).findings[0]
    assert first.code == "solar_parallax"
    assert first.numbers["scale"] == pytest.approx(10**-0.1, abs=0.06)  # twice its error
    assert "heavy_tails" in codes(fit(misplace_stars(stars, Survey(), rng, 0.1)[0], **options))


def test_a_true_reflex_is_not_blamed_on_the_distances():
    stars = survey_mock(ReflexHalo(SphericalHalo()), 3000, np.random.default_rng(6))
    assert codes(fit(stars, survey="desi")) == [
        "reflex",
        "reflex_not_lmc",
    ]  # this drift is 55° from the LMC's


def test_a_motion_that_the_data_hardly_see_is_not_quoted(rng):
    """Along lines of sight that are nearly radial, a slight pattern takes a rotation of 500 km/s."""
    sight = direction(rng.uniform(0, 360, 4000), rng.uniform(30, 90, 4000))
    position = Sun().position + rng.uniform(20, 60, (4000, 1)) * sight
    radius = np.linalg.norm(position, axis=1)
    basis, spread = np.repeat(sight[:, None], 3, axis=1), np.tile([[110], [np.inf], [np.inf]], 4000)
    basis[:, 1] = np.cross([0, 0, 1], sight) / np.hypot(*sight.T[:2])[:, None]
    basis[:, 2] = np.cross(sight, basis[:, 1])
    radial = np.einsum("nij,nj->in", basis, position / radius[:, None])
    seen = np.array([[1], [0], [0]]) * (rng.normal(size=4000) + 40 * sight[:, 1] / radius)
    _, findings = check_motions(seen, spread, basis, radial, np.log(radius), Settings())
    assert [finding.code for finding in findings] == ["mean_motion"]
