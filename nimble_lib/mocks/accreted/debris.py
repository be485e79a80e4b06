"""The stars that a dwarf galaxy has lost to the host's tide."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.mocks.accreted.host import Host


@dataclass(frozen=True, eq=False)
class TidalDebris:
    """Stars sprayed from a dwarf galaxy, mostly at pericentre: a stream, or shells if its orbit is radial."""

    name: str
    track: Array  # (T, 6): the dwarf, at the times when it loses stars
    ago: Array  # (T,)
    dispersion: float

    def launch(self, count: int, host: Host, rng: np.random.Generator) -> tuple[Array, Array]:
        radius = np.linalg.norm(self.track[:, :3], axis=1)
        tide = np.maximum(radius, 5.0) ** -3
        when = rng.choice(len(tide), count, p=tide / tide.sum())
        tidal_radius = radius * self.dispersion / host.orbital_speed(self.track[:, :3])
        offset = rng.standard_normal((count, 6))
        offset[:, :3] *= tidal_radius[when, None] / 2
        offset[:, 3:] *= self.dispersion
        return self.track[when] + offset, self.ago[when]
