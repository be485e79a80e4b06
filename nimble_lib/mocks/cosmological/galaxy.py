"""A galaxy's stars, with ages and metallicities, and the cuts that turn them into tracers (paper 3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.mocks.cosmological.folder import M12B
from nimble_lib.mocks.mock import RICHEST_KEPT, Mock, check_cut

# The two origins of a galaxy.
STAND_IN = "stand-in"
LATTE = "Latte"
# The paper's two cuts.
MAX_METALLICITY = -1.5  # dex
MIN_AGE = 8.0  # Gyr
SOLAR_RADIUS = 8.2
OUTER_RADIUS = 500.0  # a mock ends here


@dataclass(frozen=True)
class Stars:
    """Star particles."""

    position: Array  # (N, 3), kpc
    velocity: Array  # (N, 3), km/s
    mass: Array  # (N,), Msun
    age: Array  # (N,), Gyr
    metallicity: Array  # (N,), [M/H]; NaN if the source has none

    def __len__(self) -> int:
        return len(self.position)

    def select(self, keep: NDArray | slice) -> "Stars":
        return Stars(*(column[keep] for column in vars(self).values()))

    @property
    def particles(self) -> Particles:
        """One tracer for each particle, whatever its mass, as in the paper."""
        return Particles(self.position, self.velocity)


def join(parts: Sequence[Stars]) -> Stars:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Stars(*(np.concatenate(column) for column in columns))


@dataclass(frozen=True)
class Galaxy:
    """A galaxy before any cut, in the frame of `Mock`. Its disc turns clockwise seen from +z, as ours does.

    Only the metal-poor stars are all there: the millions of metal-rich ones are thinned.
    """

    name: str
    origin: str
    stars: Stars
    enclosed_mass: Array  # of all matter, at `truth_radii()`
    observers: Array  # (3, 6)
    details: dict[str, Any] = field(default_factory=dict)

    def to_mock(self, max_metallicity: float = MAX_METALLICITY, min_age: float = MIN_AGE) -> Mock:
        """Choose its old, metal-poor stars as its tracers (the paper's section 3.2).

        Parameters
        ----------
        max_metallicity : float
            Tracers have [M/H] below this, in dex. It must be −1 or less. A galaxy without metallicities, such
            as m12b, ignores it.
        min_age : float
            They are older than this, in Gyr.

        Returns
        -------
        Mock
        """
        check_cut(max_metallicity)
        stars = self.stars
        old = stars.select((stars.particles.radius < OUTER_RADIUS) & (stars.age > min_age))
        details = self.details | {"min_age": min_age}
        wanted = f"an age over {min_age} Gyr"
        arrays = {}
        if not np.isnan(stars.metallicity).all():
            kept = old.select(old.metallicity < RICHEST_KEPT)
            arrays["old_position"] = kept.position
            arrays["old_velocity"] = kept.velocity
            arrays["old_metallicity"] = kept.metallicity
            old = kept.select(kept.metallicity < max_metallicity)
            details["max_metallicity"] = max_metallicity
            wanted = f"[M/H] < {max_metallicity} and {wanted}"
        if not len(old):
            raise InputError(
                f"{self.name} has no star with {wanted} within {OUTER_RADIUS:.0f} kpc. "
                "Widen the cuts, or check that the snapshot is whole."
            )
        truth = (truth_radii(), self.enclosed_mass, self.observers)
        return Mock(self.name, self.origin, old.particles, *truth, arrays, details)


def truth_radii() -> Array:
    return np.geomspace(0.5, OUTER_RADIUS, 181)


def solar_observers(speed: float) -> Array:
    """Three Suns, 120° apart from (0, 8.2, 0) as in Ananke, that move clockwise at this speed."""
    azimuth = np.radians([90, 210, 330])
    cos = np.cos(azimuth)
    sin = np.sin(azimuth)
    zero = np.zeros(3)
    return np.column_stack([SOLAR_RADIUS * cos, SOLAR_RADIUS * sin, zero, speed * sin, -speed * cos, zero])


def describe_origin(mocks: Sequence[Mock]) -> str:
    """What to write on a figure, so that no stand-in, nor m12b, is taken for one of the paper's galaxies.

    Parameters
    ----------
    mocks : sequence of Mock
        Cosmological ones.

    Returns
    -------
    str
    """
    words = {STAND_IN: "stand-in galaxies, not Latte", LATTE: "Latte simulations (FIRE-2)"}
    m12b = (
        "Latte's m12b (FIRE-2), not one of the paper's three galaxies; tracers chosen by age alone; "
        "masses of star and gas particles assumed"
    )
    return "; ".join(dict.fromkeys(m12b if mock.name == M12B else words[mock.origin] for mock in mocks))
