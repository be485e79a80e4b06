"""Random galaxies, from the range of what has been measured for the Milky Way and simulated for its like."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import NFW, radius_200
from nimble_lib.core.units import Array
from nimble_lib.mocks.accreted.debris import TidalDebris
from nimble_lib.mocks.accreted.galaxy import AccretedGalaxy
from nimble_lib.mocks.accreted.host import Host
from nimble_lib.mocks.accreted.infall import Infall, advance
from nimble_lib.mocks.accreted.populations import (
    ORBIT_SIZES,
    MixedPopulation,
    Population,
    Satellite,
    orbit_starts,
)
from nimble_lib.mocks.spherical import log_uniform

HALO_STELLAR_MASS = 1.4e9  # Msun (Deason, Belokurov & Sanders 2019)
DWARFS = 10
# For each fate of a dwarf: its chance, the range of its orbit's size in kpc, and that of its circularity.
FATES = {
    "stream": (0.5, (20, 90), (0.4, 0.9)),
    "shell": (0.25, (20, 70), (0.05, 0.25)),
    "satellite": (0.25, (35, 130), (0.4, 0.95)),
}


def smooth_galaxy(rng: np.random.Generator, wide: bool = False, any_density: bool = False) -> AccretedGalaxy:
    """A random axisymmetric galaxy whose stellar halo is in equilibrium.

    The halo has two phase-mixed parts: a flattened "old halo" of mild anisotropy, and the radial "debris"
    of one large merger, which holds 35 to 65% of the stars.

    Parameters
    ----------
    rng : numpy.random.Generator
        It draws the galaxy's parameters. No star is made until a sample is asked for.
    wide : bool
        Draw from the wider family: d ln v_c / d ln r at 25 kpc lies anywhere from −0.25 to +0.1, the halo
        spins either way at up to about 25 km/s, and the outer halo has a reflex of up to 50 km/s.
    any_density : bool
        Give the stars a density that owes nothing to measurements of the Milky Way, and so nothing to the
        prior of the method "df". Its outer slope lies anywhere from −3 to −6, and one halo in three is cored.

    Returns
    -------
    AccretedGalaxy
    """
    host = _host(rng, np.diag([1, 1, rng.uniform(0.92, 1.0)]), wide)
    old = _old_halo(rng, np.diag([1, 1, rng.uniform(0.35, 0.7)]))
    debris = _debris(rng, np.diag([1, 1, rng.uniform(0.55, 0.9)]))
    share = rng.uniform(0.35, 0.65)
    if any_density:
        old, debris = _with_any_density(old, debris, rng)
    if not wide:
        return AccretedGalaxy(host, (old, debris), np.array([1 - share, share]))
    # The halo moves roughly towards the north pole, away from where the LMC has pulled the disc.
    heading = np.array([0, 0.3, 1]) + 0.4 * rng.standard_normal(3)
    reflex = rng.uniform(0, 50) * heading / np.linalg.norm(heading), rng.uniform(10, 30), rng.uniform(50, 90)
    return AccretedGalaxy(host, _spun(old, debris, rng), np.array([1 - share, share]), reflex=reflex)


def stream_galaxy(rng: np.random.Generator, share: float = 0.15) -> AccretedGalaxy:
    """The `smooth_galaxy` of the same generator, crossed by three to six streams of dissolved dwarfs.

    Parameters
    ----------
    rng : numpy.random.Generator
    share : float
        The share of the stars in streams: exactly so in every catalogue, and on average among particles.

    Returns
    -------
    AccretedGalaxy
    """
    if not 0 < share < 1:
        raise InputError(f"Streams cannot hold {share!r} of the stars. Give a share between 0 and 1.")
    smooth = smooth_galaxy(rng)
    shares = share * rng.dirichlet(np.full(rng.integers(3, 7), 2.0))
    streams = []
    for number, part in enumerate(shares, 1):
        track, ago = _dwarf_orbit(rng, smooth.host, None, (15, 50), FATES["stream"][2])
        streams.append(TidalDebris(f"stream {number}", track, ago, _dwarf_structure(part)[1]))
    everything = np.append((1 - share) * smooth.shares, shares)
    return AccretedGalaxy(smooth.host, (*smooth.populations, *streams), everything, observed_lumps=share)


def lumpy_galaxy(rng: np.random.Generator, wide: bool = False) -> AccretedGalaxy:
    """A random galaxy that is neither round nor relaxed.

    Parameters
    ----------
    rng : numpy.random.Generator
    wide : bool
        Draw the slope and the spin as `smooth_galaxy` then does. The reflex comes from the LMC itself.

    Returns
    -------
    AccretedGalaxy

    Notes
    -----
    The ranges bracket these published values, and were set before any fit.

    - The dark halo has c/a from 0.5 to 0.9, and is anything from oblate to prolate. Illustris has a median
      of 0.7 (Chua et al. 2019), and IllustrisTNG 0.75, or 0.54 without baryons (Chua et al. 2022).
    - It is tilted by up to 40°, and the stars with it. The Milky Way's merger debris is tilted by 25°, with
      axes of 10:8:7 (Han et al. 2022), and its whole halo has c/a from 0.5 to 0.8 (Bell et al. 2008).
    - Ten dwarfs hold 10 to 40% of the stars, as satellites, streams and shells, and most of that is in three.
      The Aquarius halos come from fewer than five significant progenitors, of which several survive (Cooper
      et al. 2010). The Milky Way's star counts depart from a smooth model by 40% or more (Bell et al.
      2008), and one stream dominates beyond 25 kpc (Naidu et al. 2020).
    - The LMC has 1.38 ± 0.25e11 Msun (Erkal et al. 2019).

    The dwarfs have no gravity of their own, and the dark halo neither tumbles nor deforms.
    """
    node = rng.uniform(0, 360)
    tilt = rng.uniform(0, 40)
    turn = rng.uniform(0, 360)
    frame = Rotation.from_euler("ZXZ", [node, tilt, turn], degrees=True).as_matrix()
    triaxiality = rng.uniform(0.1, 0.9)

    def semi_axes(minor: float) -> Array:
        return np.array([1, np.sqrt(1 - triaxiality * (1 - minor**2)), minor])

    # Equipotentials are rounder than the density that causes them.
    host = _host(rng, frame * (1 - 0.4 * (1 - semi_axes(rng.uniform(0.5, 0.9)))), wide)
    infall = Infall(host, np.clip(rng.normal(1.38e11, 0.25e11), 0.7e11, 2.1e11))
    # The stars set out in a narrower figure than the one that they settle into.
    old = replace(_old_halo(rng, frame * semi_axes(rng.uniform(0.35, 0.75))), age=11.0)
    debris = replace(_debris(rng, frame * semi_axes(rng.uniform(0.3, 0.8))), age=rng.uniform(6, 10))
    if wide:
        old, debris = _spun(old, debris, rng)
    merger = rng.uniform(0.35, 0.65)
    unmixed = rng.uniform(0.1, 0.4)
    parts: dict[Population, float] = {old: (1 - unmixed) * (1 - merger), debris: (1 - unmixed) * merger}
    masses = np.sort(10 ** rng.uniform(0, 2, DWARFS))[::-1]
    for number, share in enumerate(unmixed * masses / masses.sum(), 1):
        parts |= _dwarf_remains(rng, host, infall, number, share)
    return AccretedGalaxy(host, tuple(parts), np.array(list(parts.values())), infall)


def _dwarf_remains(
    rng: np.random.Generator, host: Host, infall: Infall, number: int, share: float
) -> dict[Population, float]:
    """What one dwarf has become, with each part's share of the stars. Half the streams keep a core."""
    fate = list(FATES)[rng.choice(len(FATES), p=[chance for chance, _, _ in FATES.values()])]
    track, ago = _dwarf_orbit(rng, host, infall, *FATES[fate][1:])
    core_share = rng.uniform(0.2, 0.7)
    keeps_core = rng.random() < 0.5
    bound = {"satellite": 1.0, "shell": 0.0, "stream": core_share if keeps_core else 0.0}[fate]
    parts: dict[Population, float] = {}
    if bound > 0:
        parts[Satellite(f"satellite {number}", track[-1], *_dwarf_structure(bound * share))] = bound * share
    if bound < 1:
        lasts = len(ago) // 3 if fate == "shell" else len(ago)  # a plunging dwarf is soon destroyed
        lost = TidalDebris(f"{fate} {number}", track[:lasts], ago[:lasts], _dwarf_structure(share)[1])
        parts[lost] = (1 - bound) * share
    return parts


def _dwarf_orbit(
    rng: np.random.Generator,
    host: Host,
    infall: Infall | None,
    sizes: tuple[float, float],
    circularities: tuple[float, float],
) -> tuple[Array, Array]:
    """A dwarf's track (T, 6), from its arrival 2 to 7 Gyr ago until today, and how long ago each point is."""
    size, circularity = np.array([[log_uniform(*sizes, rng)], [rng.uniform(*circularities)]])
    start = orbit_starts(host, size, circularity, *rng.standard_normal((2, 1, 3)))
    ago = np.linspace(rng.uniform(2, 7), 0, 400)
    return advance(host, infall, np.repeat(start, len(ago), axis=0), np.full(len(ago), ago[0]), ago), ago


def _dwarf_structure(share: float) -> tuple[float, float]:
    """The half-light radius and the dispersion of a dwarf that holds this share of the halo's stars.

    They are scaled from a dwarf like Fornax: 0.7 kpc and 11.7 km/s at 2e7 Msun.
    """
    mass = share * HALO_STELLAR_MASS / 2e7
    return 0.7 * mass**0.3, 11.7 * mass**0.2


def _spun(
    old: MixedPopulation, debris: MixedPopulation, rng: np.random.Generator
) -> tuple[MixedPopulation, MixedPopulation]:
    spin = rng.uniform(-0.5, 0.5)
    return replace(old, prograde=spin), replace(debris, prograde=spin * rng.uniform(0, 0.6))


def _host(rng: np.random.Generator, axes: Array, wide: bool) -> Host:
    """The columns of `axes` are the semi-axes of the dark halo's equipotentials.

    The halo follows an NFW profile, contracted by up to a half inside its scale radius. If `wide`, the
    rotation curve is then tilted about 25 kpc to a random slope.
    """
    halo = NFW(log_uniform(0.7e12, 1.6e12, rng), rng.uniform(7, 14))
    scale = radius_200(halo.mass_200) / halo.concentration
    radius = np.geomspace(3, 250, 40)
    mass = halo(radius) * (1 + rng.uniform(0, 0.5) / (1 + radius / scale))
    scales = scale * np.array([0.4, 1.8, 9.0])
    weight = 1 / mass
    bulge = (rng.uniform(0.6e10, 1.5e10), 0.7)
    disc = (rng.uniform(4.5e10, 7.5e10), rng.uniform(2.5, 3.8), 0.35)
    if wide:
        baryons = bulge[0] + disc[0] * (radius / (radius + disc[1] / 2)) ** 2
        slope = np.interp(25, radius, np.gradient(np.log((mass + baryons) / radius), np.log(radius))) / 2
        total = (mass + baryons) * (radius / 25) ** (2 * (rng.uniform(-0.25, 0.1) - slope))
        mass = total - baryons
        weight = np.exp(-(np.log(radius / 25) ** 2)) / total
    shapes = 1e12 * (radius[:, None] / (radius[:, None] + scales)) ** 2
    masses = nnls(shapes * weight[:, None], mass * weight)[0]
    shape = np.linalg.inv(axes @ axes.T)
    return Host(
        bulge=bulge,
        disc=disc,
        halo_masses=1e12 * masses,
        halo_scales=scales,
        halo_shape=shape / np.cbrt(np.linalg.det(shape)),
    )


def _broken(inner: float, outer: float, radius: float, sharpness: float) -> Array:
    """A broken power law at ORBIT_SIZES. It has a core, since no survey of the halo sees the bulge."""
    x = ORBIT_SIZES / radius
    return np.hypot(x, 2 / radius) ** inner * (1 + x**sharpness) ** ((outer - inner) / sharpness)


def _with_any_density(
    old: MixedPopulation, debris: MixedPopulation, rng: np.random.Generator
) -> tuple[MixedPopulation, MixedPopulation]:
    """The two populations share their slopes, but each has a break of its own radius and sharpness."""
    cored = rng.random() < 1 / 3
    inner_slope = rng.uniform(-1.0, 0.0) if cored else rng.uniform(-3.0, -1.5)
    outer_slope = rng.uniform(-6.0, -3.0)
    radius = log_uniform(12, 35, rng)
    old_density = _broken(inner_slope, outer_slope, radius, rng.uniform(2, 4))
    debris_density = _broken(inner_slope, outer_slope, radius * rng.uniform(0.6, 1.0), rng.uniform(3, 8))
    return replace(old, density=old_density), replace(debris, density=debris_density)


def _old_halo(rng: np.random.Generator, axes: Array) -> MixedPopulation:
    """Its slopes and break span those of Deason et al. (2011) and Xue et al. (2015)."""
    density = _broken(rng.uniform(-2.9, -2.1), rng.uniform(-4.6, -3.6), rng.uniform(14, 26), 3.0)
    inner = rng.uniform(0.0, 0.45)
    outer = rng.uniform(-0.2, 0.55)
    beta = outer + (inner - outer) / (1 + (ORBIT_SIZES / 30) ** 2)
    return MixedPopulation("old halo", density, beta, axes, rng.uniform(0, 0.25), 0.05)


def _debris(rng: np.random.Generator, axes: Array) -> MixedPopulation:
    """Orbits with β near 0.85, whose apocentres pile up twice: Han et al. (2022) find 12 and 28 kpc."""
    edge = rng.uniform(12, 19)  # a radial orbit reaches 1.6 times its size
    density = _broken(rng.uniform(-2.2, -1.2), rng.uniform(-5.5, -4.3), edge, rng.uniform(4, 8))
    density *= 1 + rng.uniform(0, 1) * np.exp(-0.5 * (np.log(ORBIT_SIZES / (0.45 * edge)) / 0.2) ** 2)
    beta = np.full(len(ORBIT_SIZES), rng.uniform(0.88, 0.97))
    return MixedPopulation("debris", density, beta, axes, rng.uniform(0, 0.1), rng.uniform(0.08, 0.14))
