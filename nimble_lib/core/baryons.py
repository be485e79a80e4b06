"""The host's stars and gas: what a model of them offers, and two models of the Milky Way's."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import i0e, i1e, k0e, k1e

from nimble_lib.core.mass_models import ExponentialDisc, Hernquist
from nimble_lib.core.units import Array, G

BARYON_ERROR = 0.2  # 1σ of their mass: the stars weigh (5 ± 1) × 1e10 Msun (Bland-Hawthorn & Gerhard 2016)
DISC_LENGTH = 1.25  # a Miyamoto-Nagai disc of this many exponential scale lengths peaks at the same radius


@dataclass(frozen=True)
class Disc(ExponentialDisc):
    """An exponential disc in the plane z = 0, whose density also falls exponentially with |z|."""

    height: float  # kpc

    def plane_excess(self, radius: Array) -> Array:
        """How much its v_c² in the plane exceeds G M(<r)/r, in (km/s)².

        This is Freeman's (1970) thin disc, less the first-order effect of its thickness, 2πG Σ h R / R_d.
        """
        y = radius / (2 * self.scale)
        thin = 2 * y**2 * (i0e(y) * k0e(y) - i1e(y) * k1e(y))
        thick = thin - 2 * y * np.exp(-2 * y) * self.height / self.scale
        return G * (self.mass * thick / self.scale - self(radius) / radius)

    def potential(self, radius: Array, z: Array) -> Array:
        """Φ in (km/s)² at a spherical radius and a height, for the most similar Miyamoto-Nagai disc."""
        softening = DISC_LENGTH * self.scale + np.hypot(z, self.height)
        return -G * self.mass / np.sqrt(radius**2 - z**2 + softening**2)


@dataclass(frozen=True)
class Baryons:
    """The stars and gas of a galaxy, as round bulges and flat discs. It is false if there are none."""

    name: str
    bulges: tuple[Hernquist, ...] = ()
    discs: tuple[Disc, ...] = ()
    error: float = BARYON_ERROR  # the fractional 1σ of their mass
    citation: str = ""  # the key of their source in references.bib

    def __bool__(self) -> bool:
        return bool(self.bulges or self.discs)

    @property
    def components(self) -> tuple[Hernquist | Disc, ...]:
        return (*self.bulges, *self.discs)

    @property
    def total_mass(self) -> float:
        """In Msun."""
        return sum(part.mass for part in self.components)

    def mass(self, radius: Array) -> Array:
        """The mass within spheres of these radii, in Msun."""
        return sum((part(radius) for part in self.components), np.zeros(np.shape(radius)))

    def plane_excess(self, radius: Array) -> Array:
        """How much v_c² in the plane exceeds G M(<r)/r, in (km/s)², because the discs are flat."""
        return sum((disc.plane_excess(radius) for disc in self.discs), np.zeros(np.shape(radius)))

    def disc_potential(self, radius: Array, z: Array) -> Array:
        """The discs' Φ in (km/s)², at spherical radii and heights that broadcast together."""
        nothing = np.zeros(np.broadcast_shapes(np.shape(radius), np.shape(z)))
        return sum((disc.potential(radius, z) for disc in self.discs), nothing)

    def record(self) -> dict[str, Any]:
        """The whole model, for JSON. It has the keys of a file of baryons."""
        return {
            "name": self.name,
            "bulge": [asdict(bulge) for bulge in self.bulges],
            "disc": [asdict(disc) for disc in self.discs],
            "error": self.error,
            "citation": self.citation,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Baryons":
        """The inverse of `record`."""
        return cls(
            record["name"],
            tuple(Hernquist(**bulge) for bulge in record.get("bulge", ())),
            tuple(Disc(**disc) for disc in record.get("disc", ())),
            record.get("error", BARYON_ERROR),
            record.get("citation", ""),
        )


# In both models the masses and the stellar discs' scales are the authors', and the other shapes are
# simplified. Cautun et al.'s circumgalactic gas is left out: it is round, so it counts with the dark halo.
GAS_DISCS = (Disc(1.09e10, 8.5, 0.085), Disc(0.12e10, 3.0, 0.045))  # atomic and molecular
CAUTUN_2020 = Baryons(  # MNRAS 494, 4291
    "cautun2020",
    (Hernquist(0.94e10, 0.3),),
    (Disc(3.18e10, 2.63, 0.3), Disc(0.92e10, 3.80, 0.9), *GAS_DISCS),
    citation="Cautun2020",
)
MCMILLAN_2017 = Baryons(  # MNRAS 465, 76
    "mcmillan2017",
    (Hernquist(0.89e10, 0.3),),
    (Disc(3.52e10, 2.50, 0.3), Disc(1.05e10, 3.02, 0.9), *GAS_DISCS),
    citation="McMillan2017",
)
NO_BARYONS = Baryons("none")
NAMED_BARYONS = {model.name: model for model in (CAUTUN_2020, MCMILLAN_2017, NO_BARYONS)}
