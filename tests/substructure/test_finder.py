"""The search for substructure, on halos where it is known because it was put there."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from nimble_lib import fit
from nimble_lib.core.data import Particles
from nimble_lib.core.frames import Sun, direction
from nimble_lib.mocks.accreted import smooth_galaxy, stream_galaxy
from nimble_lib.mocks.observation import observe
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.mocks.spherical_perturbations import ReflexHalo, RotatingHalo, misplace_stars
from nimble_lib.substructure import finder
from nimble_lib.substructure.finder import describe_groups, find_substructure
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample

HALO, SUN = SphericalHalo(), Sun()
SMOOTH, SATELLITE, STREAM = 4000, 600, 300
ORIGIN = np.repeat(["smooth", "satellite", "stream"], [SMOOTH, SATELLITE, STREAM])
PLACE = (150.0, 50.0, 35.0)  # of the satellite, from the Sun
PROPER_MOTION = ("pml", "pmb", "pml_error", "pmb_error", "pml_pmb_corr")
REDSHIFT = ("radial_velocity", "radial_velocity_error")


def joined(*parts):
    return type(parts[0])(
        **{
            name: np.concatenate([getattr(part, name) for part in parts])
            for name, values in vars(parts[0]).items()
            if values is not None
        }
    )


def without(stars, names, rows=True):
    return replace(stars, **{name: np.where(rows, np.nan, getattr(stars, name)) for name in names})


def satellite(count, rng):
    centre = SUN.position + PLACE[2] * direction(*np.array(PLACE[:2]))
    return Particles(rng.normal(centre, 0.4, (count, 3)), rng.normal([150, -200, 180], 10, (count, 3)))


def stream(count, rng):
    """100° of a circular orbit of 22 kpc, over the pole."""
    phase = np.radians(rng.uniform(40, 140, count))
    outward = np.column_stack([0 * phase, np.cos(phase), np.sin(phase)])
    return Particles(rng.normal(22 * outward, 0.4), rng.normal(210 * np.cross([1, 0, 0], outward), 8))


def disc(count, rng):
    radius, azimuth = rng.gamma(2, 3.0, count), rng.uniform(0, 360, count)
    outward = direction(azimuth, 0 * azimuth)
    position = radius[:, None] * outward + rng.laplace(0, 0.8, (count, 1)) * [0, 0, 1]
    return Particles(position, rng.normal(210 * np.cross(outward, [0, 0, 1]), 30))


@pytest.fixture(scope="module")
def particles():
    rng = np.random.default_rng(1)
    return joined(HALO.sample(SMOOTH, rng), satellite(SATELLITE, rng), stream(STREAM, rng))


def surveyed(rng):
    parts = [
        observe(make(3 * count, rng), DESI, rng).select(slice(count))
        for make, count in ((satellite, SATELLITE), (stream, STREAM))
    ]
    return joined(survey_mock(HALO, SMOOTH, rng), *parts)


@pytest.fixture(scope="module")
def catalogue():
    return surveyed(np.random.default_rng(2))


@pytest.fixture(params=["particles", "catalogue"])
def lumpy(request):
    return request.getfixturevalue(request.param)


def assert_found(group, least_of_stream=0.8, most_of_smooth=0.02):
    removed = {name: np.mean(group[..., name == ORIGIN] > 0) for name in set(ORIGIN)}
    assert removed["satellite"] > 0.98  # a dozen stars are too few to move a mass
    assert removed["stream"] > least_of_stream
    assert removed["smooth"] < most_of_smooth


def test_a_satellite_and_a_stream_are_found(lumpy):
    assert_found(find_substructure(lumpy, SUN))


def test_proper_motions_are_enough(catalogue):
    assert_found(find_substructure(without(catalogue, REDSHIFT), SUN), least_of_stream=0.5)


def test_line_of_sight_velocities_are_enough():
    # One component finds 0.82 ± 0.14 of the stream, and more neighbours share it by chance and go too.
    surveys = [without(surveyed(np.random.default_rng(seed)), PROPER_MOTION) for seed in range(2, 6)]
    assert_found(np.array([find_substructure(each, SUN) for each in surveys]), 0.6, most_of_smooth=0.04)


def test_stars_that_lack_different_things_join_one_group(catalogue, rng):
    lacks = rng.integers(3, size=len(catalogue))
    group = find_substructure(
        without(without(catalogue, PROPER_MOTION, lacks == 1), REDSHIFT, lacks == 2), SUN
    )
    assert_found(group, least_of_stream=0.5)
    assert np.mean(group[ORIGIN == "satellite"] == 1) > 0.95


def test_a_dwarf_galaxy_is_searched_like_a_large_one(particles):
    # Powers of two scale without rounding.
    dwarf = Particles(particles.position / 64, particles.velocity / 16)
    assert np.mean((find_substructure(dwarf, SUN) > 0) == (find_substructure(particles, SUN) > 0)) > 0.995


def test_the_order_of_the_rows_does_not_matter(lumpy, rng):
    order = rng.permutation(len(lumpy))
    assert np.array_equal(find_substructure(lumpy.select(order), SUN), find_substructure(lumpy, SUN)[order])


def test_nor_does_it_when_rounded_positions_tie(catalogue, rng):
    rounded, order = replace(catalogue, l=catalogue.l.round()), rng.permutation(len(catalogue))
    assert np.array_equal(
        find_substructure(rounded.select(order), SUN), find_substructure(rounded, SUN)[order]
    )


def test_groups_are_numbered_by_size_and_described(catalogue):
    group = find_substructure(catalogue, SUN)
    first, second, *_ = described = describe_groups(catalogue, SUN, group)
    sizes = [one["stars"] for one in described]
    assert sizes == np.bincount(group)[1:].tolist() == sorted(sizes, reverse=True)
    assert (first["kind"], second["kind"]) == ("satellite", "stream")
    assert [first["l"], first["b"], first["distance"]] == pytest.approx(PLACE, abs=0.5)
    assert first["size"] == pytest.approx(np.degrees(1.177 * 0.4 / 35), rel=0.15)  # a Gaussian's median


def test_streams_on_real_orbits_are_found_through_an_unknown_selection(rng):
    stars, origin = stream_galaxy(rng).labelled_survey(5000, rng)
    removed, in_stream = find_substructure(stars, SUN) > 0, np.char.startswith(origin, "stream")
    assert removed[in_stream].mean() > 0.5
    assert removed[~in_stream].mean() < 0.03


@pytest.mark.parametrize(
    "halo",
    [HALO, SphericalHalo(inner_beta=0.9, outer_beta=0.95), RotatingHalo(HALO), ReflexHalo(HALO)],
    ids=["plain", "radial", "rotating", "reflex"],
)
def test_a_smooth_halo_loses_nothing(halo, rng):
    stars = survey_mock(halo, 4000, rng)
    for sample in (halo.sample(4000, rng), stars, without(stars, PROPER_MOTION), without(stars, REDSHIFT)):
        assert not find_substructure(sample, SUN).any()


def test_a_patchy_selection_of_a_flattened_halo_is_no_substructure(rng):
    assert not find_substructure(smooth_galaxy(rng).survey(5000, rng), SUN).any()


def test_a_deep_field_is_no_substructure(rng):
    stars = survey_mock(HALO, 40_000, rng)
    field = direction(stars.l, stars.b) @ direction(*np.array(PLACE[:2])) > np.cos(np.radians(10))
    assert field.sum() > 300
    assert not find_substructure(stars.select(field | (rng.random(len(stars)) < 0.05)), SUN).any()


@pytest.mark.parametrize("tilt", [0, 55])
def test_a_disc_is_no_substructure_however_it_lies(tilt, rng):
    both, turn = joined(HALO.sample(4000, rng), disc(6000, rng)), Rotation.from_euler("x", tilt, degrees=True)
    group = find_substructure(Particles(turn.apply(both.position), turn.apply(both.velocity)), SUN)
    assert np.mean(group > 0) < 0.002


def test_nor_is_the_side_of_the_disc_that_a_survey_sees(rng):
    near = observe(disc(60_000, rng), replace(DESI, magnitude_min=10.0), rng)
    assert len(near) > 500
    assert np.mean(find_substructure(joined(survey_mock(HALO, 4000, rng), near), SUN) > 0) < 0.002


@pytest.mark.parametrize("jitter", [0, 0.3 / 3600])
def test_repeated_stars_are_no_substructure(jitter, rng):
    stars = survey_mock(HALO, 1000, rng).select(np.r_[np.repeat(np.arange(1000), 3), np.arange(200) // 10])
    stars = replace(stars, b=rng.normal(stars.b, jitter), pml=rng.normal(stars.pml, 100 * jitter))
    assert not find_substructure(stars, SUN).any()


def test_blue_stragglers_are_no_substructure(rng):
    stars, _ = misplace_stars(survey_mock(HALO, 4000, rng), DESI, rng, fraction=0.1)
    assert not find_substructure(stars, SUN).any()


def test_a_large_sample_is_searched_through_a_part_of_it(lumpy, monkeypatch):
    monkeypatch.setattr(finder, "MOST_SEARCHED", len(lumpy) // 2)
    assert_found(find_substructure(lumpy, SUN))


def test_a_survey_for_a_jeans_fit_loses_its_satellite_and_half_of_its_stream(catalogue):
    found, removed = (find_substructure(catalogue, SUN, for_jeans) > 0 for for_jeans in (False, True))
    assert removed[ORIGIN == "satellite"].mean() > 0.98
    assert removed[found & (ORIGIN == "stream")].mean() == pytest.approx(0.5, abs=0.1)  # 3σ


def test_the_pile_at_an_apocentre_is_dense_but_no_satellite(rng):
    """It is over 100 times denser than the mean at its distance, but its half-light radius is 5 kpc."""
    centre = SUN.position + 60 * direction(*np.array(PLACE[:2]))
    pile = Particles(rng.normal(centre, 4.0, (400, 3)), rng.normal([0, 40, 0], 10, (400, 3)))
    stars = joined(survey_mock(HALO, SMOOTH, rng), observe(pile, DESI, rng))
    found, removed = (find_substructure(stars, SUN, for_jeans)[SMOOTH:] > 0 for for_jeans in (False, True))
    assert found.mean() > 0.8 and removed[found].mean() == pytest.approx(0.5, abs=0.1)  # over 3σ


def test_removing_debris_by_orbit_halves_the_imbalance_even_of_a_halo_made_of_it(rng):
    """Thirty cold streams, each spread evenly in time over an orbit in a flat rotation curve of 200 km/s."""

    def motion(_, state):
        position, velocity = state.reshape(2, -1, 3)
        return np.r_[velocity, -(200**2) * position / (position**2).sum(axis=1, keepdims=True)].ravel()

    outward, across = Rotation.random(30, random_state=1).as_matrix().transpose(2, 0, 1)[:2]
    start = np.r_[np.geomspace(20, 80, 30)[:, None] * outward, rng.uniform(30, 120, (30, 1)) * across]
    times = np.sort(rng.uniform(0, 4, 200))
    orbits = solve_ivp(motion, (0, 4), start.ravel(), t_eval=times, rtol=1e-6).y.T.reshape(-1, 2, 30, 3)
    position, velocity = orbits.transpose(1, 0, 2, 3).reshape(2, -1, 3)
    stars = Particles(rng.normal(position, 0.3), rng.normal(velocity, 5))

    def virial_ratio(for_jeans):
        kept = find_substructure(stars, SUN, for_jeans) == 0
        return (stars.velocity[kept] ** 2).sum(axis=1).mean() / 200**2

    assert virial_ratio(False) > 1.3
    assert abs(virial_ratio(True) - 1) < (virial_ratio(False) - 1) / 2


@pytest.mark.parametrize("count", [0, 40, 100, 170, 400])
def test_a_table_as_short_as_one_of_clusters_loses_nothing(count, rng):
    group = find_substructure(survey_mock(HALO, 400, rng).select(slice(count)), SUN)
    assert group.tolist() == [0] * count


@pytest.mark.parametrize("name", ["globular_clusters_edr3.txt", "dwarfs_lvdb.csv"])
def test_the_milky_way_keeps_its_clusters_and_dwarfs(name, shared_data):
    assert not find_substructure(
        read_sample(shared_data / "milky-way" / name, None, None, False).sample, SUN
    ).any()


def test_particles_at_rest_or_at_the_centre_do_no_harm(rng):
    sample = HALO.sample(500, rng)
    sample.position[0] = 0
    with np.errstate(divide="raise", invalid="raise"):
        assert not find_substructure(sample, SUN).any()
        assert not find_substructure(replace(sample, velocity=0 * sample.velocity), SUN).any()


def test_a_fit_removes_substructure_lists_it_and_recovers_the_mass(particles):
    def worst_error(result):
        radius = np.array([15.0, 25.0, 35.0, 50.0])
        return np.abs(
            np.median(result.profile.mass_at(radius), axis=0) / HALO.enclosed_mass(radius) - 1
        ).max()

    cleaned = fit(particles)
    assert worst_error(cleaned) < 0.15 < worst_error(fit(particles, keep_clumps=True))  # 3σ for 4,000 stars
    group = find_substructure(particles, SUN, for_jeans=True)
    assert cleaned.settings["stars"] == np.sum(group == 0)
    assert np.array_equal(cleaned.clumps.row, np.flatnonzero(group))
    assert np.array_equal(cleaned.clumps.group, group[group > 0])
    assert fit(particles, method="paper").settings["stars"] == len(particles)
