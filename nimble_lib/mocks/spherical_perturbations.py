"""What real halos and real surveys add to a spherical mock.

The moving halos draw no random numbers of their own, so one seed gives the same stars with and without them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nimble_lib.core.data import Catalogue
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import direction
from nimble_lib.core.units import Array
from nimble_lib.mocks.spherical import Halo, unit_vectors
from nimble_lib.survey.selection import Survey


@dataclass(frozen=True)
class _MovingHalo(Halo):
    """The mass, the density and the second moments of `still`, with a mean motion added."""

    still: Halo

    def enclosed_mass(self, radius: ArrayLike) -> Array:
        return self.still.enclosed_mass(radius)

    def density(self, radius: ArrayLike) -> Array:
        return self.still.density(radius)

    def beta(self, radius: ArrayLike) -> Array:
        return self.still.beta(radius)

    def radial_dispersion(self, radius: ArrayLike) -> Array:
        return self.still.radial_dispersion(radius)


@dataclass(frozen=True)
class ReflexHalo(_MovingHalo):
    """The outer halo drifts against the inner Galaxy, which the LMC has pulled away from it.

    The default direction is opposite the disc's travel, as Petersen & Peñarrubia (2021) measured it.

    Parameters
    ----------
    still : Halo
        The same halo at rest.
    speed : float
        The drift far out, in km/s.
    towards : (float, float)
        (l, b) of the halo's motion, in degrees.
    onset : float
        In kpc. The drift grows as 1 − exp(−r²/onset²).
    """

    speed: float = 65.0
    towards: tuple[float, float] = (236.0, 33.0)
    onset: float = 45.0

    def velocities(self, position: Array, rng: np.random.Generator) -> Array:
        growth = -np.expm1(-np.sum(position**2, axis=1) / self.onset**2)
        drift = self.speed * growth[:, None] * direction(*np.array(self.towards))
        return self.still.velocities(position, rng) + drift


@dataclass(frozen=True)
class RotatingHalo(_MovingHalo):
    """A mean velocity W × r̂, with |W| = spin × the tangential dispersion.

    The random motions give up the (2/3)|W|² that it adds on each sphere, so the Jeans equation still holds.

    Parameters
    ----------
    still : Halo
        The same halo without rotation.
    spin : float
        At most √3.
    axis : (float, float)
        (l, b) of the angular momentum, in degrees.
    """

    spin: float = 0.7
    axis: tuple[float, float] = (60.0, 45.0)

    def __post_init__(self) -> None:
        if self.spin**2 > 3:
            raise InputError(f"A spin of {self.spin} leaves no random motion. Keep it below 1.73.")

    def velocities(self, position: Array, rng: np.random.Generator) -> Array:
        velocity = self.still.velocities(position, rng)
        outward = unit_vectors(position)
        radial = np.einsum("ij,ij->i", velocity, outward)[:, None] * outward
        speed = self.spin * self.tangential_dispersion(np.linalg.norm(position, axis=1))
        streaming = speed[:, None] * np.cross(direction(*np.array(self.axis)), outward)
        return radial + np.sqrt(1 - self.spin**2 / 3) * (velocity - radial) + streaming


def misplace_stars(
    catalogue: Catalogue,
    survey: Survey,
    rng: np.random.Generator,
    fraction: float = 0.02,
    factor: float = 2.5,
    dim: bool = False,
) -> tuple[Catalogue, NDArray[np.bool_]]:
    """Put some of a catalogue's stars at the wrong distance.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
        The stars are chosen from those that it would still hold.
    rng : Generator
    fraction, factor : float
        This share of the stars is placed this many times too far.
    dim : bool
        Give them the errors of the stars that they now lie among, as if they were faint stars taken for
        bright ones. Otherwise they keep their own.

    Returns
    -------
    catalogue : Catalogue
    wrong : ndarray of bool, shape (N,)
    """
    moved = catalogue.distance_modulus + 5 * np.log10(factor)
    eligible = np.flatnonzero(survey.detection(moved) > 0)
    count = round(fraction * len(catalogue))
    if not 0 <= count <= len(eligible):
        raise InputError(
            f"Only {len(eligible)} of {len(catalogue)} stars stay in the survey at {factor} times their "
            f"distance, so a fraction {fraction} cannot be moved. Choose a smaller fraction or factor."
        )
    wrong = np.zeros(len(catalogue), dtype=bool)
    wrong[rng.choice(eligible, count, replace=False)] = True
    changed = {"distance_modulus": np.where(wrong, moved, catalogue.distance_modulus)}
    if dim:
        order = np.argsort(catalogue.distance_modulus)
        for name in ("pml", "pmb"):
            error = getattr(catalogue, f"{name}_error")
            usual = np.interp(moved, catalogue.distance_modulus[order], error[order])
            changed[f"{name}_error"] = wider = np.where(wrong, np.maximum(usual, error), error)
            changed[name] = rng.normal(getattr(catalogue, name), np.sqrt(wider**2 - error**2))
    return replace(catalogue, **changed), wrong
