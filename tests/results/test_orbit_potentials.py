import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from nimble_lib import Result
from nimble_lib.core.baryons import CAUTUN_2020
from nimble_lib.core.data import MassProfile
from nimble_lib.core.errors import InputError, import_galpy
from nimble_lib.core.mass_models import NFW, nfw_shape, radius_200
from nimble_lib.core.units import GYR_PER_TIME_UNIT, G
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.potentials import extended_mass, to_potential

HALO = NFW(1e12, 10)
RADIUS = np.geomspace(5, 150, 80)
PROFILE = MassProfile(RADIUS, np.outer([0.8, 1, 1.3], HALO(RADIUS)), np.zeros((3, 80)), (10, 100))
SPEED = float(np.sqrt(G * HALO(30.0) / 30))
GALAXY = Result(
    Estimate(replace(PROFILE, mass=PROFILE.mass + CAUTUN_2020.mass(RADIUS)), {}),
    {"source": "a table", "method": "df", "kind": "sky"},
)


def test_an_nfw_profile_is_continued_as_itself():
    radius, mass = extended_mass(PROFILE, None)
    assert mass[radius > 5] == pytest.approx(HALO(radius[radius > 5]), rel=1e-3)
    assert np.all(np.diff(mass) > 0)


@pytest.mark.filterwarnings("ignore:Using C implementation")
@pytest.mark.parametrize(("draw", "factor"), [(None, 1), (2, 1.3)])
def test_a_circular_orbit_closes_in_galpy(draw, factor):
    from astropy import units

    potential = to_potential(PROFILE, draw, "galpy")
    speed = SPEED * np.sqrt(factor)
    orbit = import_galpy("galpy.orbit", "This test").Orbit([30 / 8, 0, speed / 220, 0, 0, 0], ro=8, vo=220)
    times = np.linspace(0, 2 * np.pi * 30 / speed * GYR_PER_TIME_UNIT, 50) * units.Gyr
    orbit.integrate(times, potential)
    assert orbit.r(times, quantity=False) == pytest.approx(30, rel=1e-4)
    assert orbit.x(times[-1], quantity=False) == pytest.approx(30, rel=1e-4)
    assert potential.mass(50 * units.kpc, quantity=False) == pytest.approx(factor * HALO(50.0), rel=1e-3)
    assert abs(potential(1e8 * units.kpc, 0, quantity=False)) < 1  # zero at infinity, in (km/s)²


@pytest.mark.parametrize(("draw", "factor"), [(None, 1), (2, 1.3)])
def test_galas_potential_is_the_closed_form_and_a_circular_orbit_closes(draw, factor):
    from astropy import units as u

    dynamics = pytest.importorskip("gala.dynamics", reason="gala is not installed")
    potential = to_potential(PROFILE, draw, "gala")
    r = np.array([8.0, 30, 400])
    scale = radius_200(1e12) / 10
    at = np.outer([0.6, 0, 0.8], r) * u.kpc
    assert potential.mass_enclosed(at).to_value(u.Msun) == pytest.approx(factor * HALO(r), rel=1e-3)
    exact = -factor * G * 1e12 / nfw_shape(10) * np.log1p(r / scale) / r
    assert np.diff(potential.energy(at).to_value("km2 / s2")) == pytest.approx(np.diff(exact), rel=1e-3)
    speed = SPEED * np.sqrt(factor)
    start = dynamics.PhaseSpacePosition([30, 0, 0] * u.kpc, [0, speed, 0] * u.km / u.s)
    orbit = potential.integrate_orbit(
        start, t=np.linspace(0, 2 * np.pi * 30 / speed, 2000) * GYR_PER_TIME_UNIT * u.Gyr
    )
    assert orbit.spherical.distance.to_value(u.kpc) == pytest.approx(30, rel=1e-4)
    assert orbit.x[-1].to_value(u.kpc) == pytest.approx(30, rel=1e-4)


@pytest.mark.parametrize("package", ["galpy", "gala"])
def test_the_discs_give_the_quoted_speed_at_the_sun_and_keep_the_mass(package):
    from astropy import units as u

    if package == "gala":
        pytest.importorskip("gala.potential", reason="gala is not installed")

    def vcirc(radius, **options):
        potential = GALAXY.potential(package=package, **options)
        if package == "galpy":
            return potential.vcirc(radius * u.kpc, quantity=False)
        return potential.circular_velocity([radius, 0, 0] * u.kpc).to_value("km / s")[0]

    quoted = np.median(GALAXY.halo.draws["vcirc_sun"])
    assert vcirc(8.122) == pytest.approx(quoted, rel=0.005)
    assert vcirc(8.122, spherical=True) < 0.96 * quoted
    assert vcirc(100) == pytest.approx(np.sqrt(G * GALAXY.mass(100)[1].value / 100), rel=0.005)


def test_discs_that_outweigh_a_galaxy_are_left_out():
    dwarf = replace(PROFILE, mass=PROFILE.mass / 100)
    speed = to_potential(dwarf, discs=CAUTUN_2020.discs).vcirc(30 / 8, use_physical=False)
    assert 220 * speed == pytest.approx(SPEED / 10, rel=1e-3)


AGAMA_ORBIT = """
import sys, agama, astropy.units, numpy as np
from test_orbit_potentials import GALAXY, PROFILE, SPEED, to_potential
length, velocity = float(sys.argv[1]), float(sys.argv[2])
if length != 1:
    agama.setUnits(length=length, velocity=velocity, mass=1)
before = agama.getUnits()
potential = to_potential(PROFILE, 1, "agama")
start = [30 / length, 0, 0, 0, SPEED / velocity, 0]
path = agama.orbit(potential=potential, ic=start, time=2 * np.pi * start[0] / start[4], trajsize=50)[1]
assert np.allclose(np.linalg.norm(path[:, :3], axis=1), start[0], rtol=1e-3)
assert np.allclose(path[-1, :3], start[:3], atol=1e-2 * start[0])
force = GALAXY.potential(package="agama").force([8.122 / length, 0, 0])[0]
quoted = np.median(GALAXY.halo.draws["vcirc_sun"])
assert abs(np.sqrt(-8.122 / length * force) * velocity / quoted - 1) < 0.005
assert agama.getUnits() == before
"""


@pytest.mark.parametrize("units", [("1", "1"), ("0.001", "10")])
def test_a_circular_orbit_closes_in_agama_whatever_its_units(units, request):
    pytest.importorskip("agama", reason="Agama is not installed")
    # Agama's units are global and cannot be unset, so each case has a process of its own.
    script = f"import sys; sys.path.append({str(request.path.parent)!r})" + AGAMA_ORBIT
    run = subprocess.run([sys.executable, "-c", script, *units], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_negative_masses_are_dropped_outside_the_constrained_radii_and_refused_inside():
    outside = replace(PROFILE, mass=np.where(RADIUS > 130, -1.0, PROFILE.mass))
    assert np.all(np.diff(extended_mass(outside, 0)[1]) > 0)
    with pytest.raises(InputError, match="not positive"):
        to_potential(replace(PROFILE, mass=np.where(RADIUS > 80, -1.0, PROFILE.mass)))


@pytest.mark.parametrize(
    ("draw", "package", "message"), [(3, "galpy", "0 to 2"), (0.5, "galpy", "no draw"), (0, "nemo", "gala")]
)
def test_refusals(draw, package, message):
    with pytest.raises(InputError, match=message):
        to_potential(PROFILE, draw, package)
