"""The Jeans equation, both ways round, and both error-free fits, on spheres whose solution is known."""

from functools import partial

import numpy as np
import pytest

import nimble_lib
from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import G
from nimble_lib.estimators import equation

fit = partial(nimble_lib.fit, cross_check=False)  # these velocities are Gaussian, which df refuses
MASS, SCALE, SPEED = 1e12, 20.0, 200.0


def plummer(r):
    """The mass, the tracers' density, σ_r² and β."""
    soft = np.hypot(r, SCALE)
    return MASS * (r / soft) ** 3, soft**-5, G * MASS / (6 * soft), 0 * r


def hernquist(r):
    """Hernquist (1990), equation 10."""
    x = r / SCALE
    bracket = 12 * x * (1 + x) ** 3 * np.log1p(1 / x) - x / (1 + x) * (25 + 52 * x + 42 * x**2 + 12 * x**3)
    return MASS * (x / (1 + x)) ** 2, 1 / (x * (1 + x) ** 3), G * MASS / (12 * SCALE) * bracket, 0 * r


def isothermal(r):
    """Tracers that fall as r^-3.5, on radial orbits: σ_r² = v_c² / (3.5 − 2β)."""
    return SPEED**2 * r / G, r**-3.5, SPEED**2 / 2.5 + 0 * r, 0.5 + 0 * r


each_sphere = pytest.mark.parametrize("sphere", [plummer, hernquist, isothermal])
each_method = pytest.mark.parametrize("method", ["direct", "paper"])


def sample(sphere, count, rng):
    grid = np.geomspace(3, 150, 4000)
    enclosed = np.cumsum(sphere(grid)[1] * grid**3)
    radius = np.interp(rng.uniform(enclosed[0], enclosed[-1], count), enclosed, grid)
    outward = rng.normal(size=(count, 3))
    outward /= np.linalg.norm(outward, axis=1)[:, None]
    *_, variance, beta = sphere(radius)
    across = np.cross(outward, rng.normal(size=(count, 3))) * np.sqrt(1 - beta)[:, None]
    velocity = np.sqrt(variance)[:, None] * (rng.normal(size=(count, 1)) * outward + across)
    return Particles(radius[:, None] * outward, velocity)


@each_sphere
def test_the_equation_gives_the_mass_and_the_dispersion(sphere):
    s, step = np.linspace(np.log(1), np.log(4000), 2000, retstep=True)
    r = np.exp(s)
    mass, density, variance, beta = sphere(r)
    slope, inside = np.gradient(np.log(density * variance), step), (r > 2) & (r < 200)
    assert equation.jeans_mass(r, variance, slope, beta)[inside] == pytest.approx(mass[inside], rel=1e-3)
    solved = equation.radial_variance(step, np.log(density), beta, G * mass / r)
    assert solved[inside] == pytest.approx(variance[inside], rel=1e-3)


@each_method
@each_sphere
def test_a_fit_finds_the_mass_and_the_anisotropy(sphere, method, rng):
    result = fit(sample(sphere, 200_000, rng), method=method)
    radius = np.geomspace(8, 50, 7)
    # The noise is under 1.5% at these radii. A wrong sign or factor in any term moves the mass by over 20%.
    assert result.mass(radius)[1].value == pytest.approx(sphere(radius)[0], rel=0.05)
    table = result.table()
    assert np.interp(radius, table["r"].value, table["beta_p50"]) == pytest.approx(
        sphere(radius)[3], abs=0.05
    )
    assert result.warnings == ()


@each_method
def test_weights_undo_a_thinning(method, rng):
    particles = sample(hernquist, 300_000, rng)
    chance = np.minimum(1, (particles.radius / 15) ** -0.8)
    keep = rng.random(len(particles)) < chance
    thinned = particles.select(keep)
    weighted = Particles(thinned.position, thinned.velocity, 1 / chance[keep])
    ratios = [fit(each, method=method).mass(40)[1].value / hernquist(40)[0] for each in (weighted, thinned)]
    assert ratios[0] == pytest.approx(1, abs=0.05) and ratios[1] > 1.15


@each_method
def test_the_bands_hold_the_truth_two_times_in_three(method, rng):
    radius = np.array([10.0, 20.0, 40.0])
    bands = np.array([fit(sample(hernquist, 4000, rng), method=method).mass(radius) for _ in range(30)])
    held = np.mean((bands[:, 0] < hernquist(radius)[0]) & (hernquist(radius)[0] < bands[:, 2]))
    assert 0.5 < held < 0.88  # three standard errors of 68%, for about 60 independent trials


def test_a_negative_mass_is_shown_as_it_is_and_the_direct_mass_still_rises(rng):
    particles = sample(isothermal, 50_000, rng)
    heating = 1 + 6 / (1 + (20 / particles.radius) ** 8)  # the pressure rises outward near 20 kpc
    hot = Particles(particles.position, particles.velocity * heating[:, None])
    paper, direct = (fit(hot, method=method, knots=(5, 80, 8)) for method in ("paper", "direct"))
    assert paper.mass(18)[1].value < 0 and any("negative" in warning for warning in paper.warnings)
    assert np.all(np.diff(direct.profile.mass) > 0)
    assert any("test of equilibrium" in warning for warning in direct.warnings)


def test_a_shell_of_stars_is_refused(rng):
    particles = sample(plummer, 5000, rng)
    with pytest.raises(InputError, match="too narrow"):
        fit(particles.select(np.abs(particles.radius - 20) < 1))


def test_a_gap_in_radius_is_noticed(rng):
    particles = sample(hernquist, 2000, rng)
    result = fit(particles.select(np.abs(particles.radius - 25) > 5))
    assert any("gap near 2" in warning for warning in result.warnings)


@pytest.mark.parametrize(("factors", "cause"), [((0, 0, 1), "exactly zero"), ((1000, 1000, 1000), "m/s")])
def test_the_smallest_sample_is_checked_for_mistakes_too(factors, cause, rng):
    particles = sample(hernquist, 30, rng)
    columns = np.hstack([particles.position, particles.velocity * factors]).T
    with pytest.raises(InputError, match=cause):
        fit(dict(zip(("x", "y", "z", "vx", "vy", "vz"), columns, strict=True)))
