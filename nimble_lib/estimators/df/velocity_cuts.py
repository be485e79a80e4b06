"""Cuts on velocity that were made before a table was fitted, and the sharp edges by which they are found."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.estimators.df.stars import Stars

# An edge is sought where the stars nearest it crowd this many times more than those further in. In a tail
# that fades out they crowd equally, and twice as much in one that ends at the escape speed.
SHARP = 2.5
MOST_BEYOND = 0.03  # of the stars may lie beyond a declared limit, which another Sun would explain
# The forward velocities, in km/s, about which authors cut: zero with any published Sun, and the disc's.
FORWARD = {"top speed": np.arange(-16.0, 22, 2), "Toomre": np.arange(200.0, 262, 2)}


@dataclass(frozen=True)
class VelocityCut:
    """A sphere in the table's own Galactocentric velocities: a "top speed", or a "Toomre" cut of the disc.

    Its centre moves `forward` km/s: along y, or round the Galaxy if it is `cylindrical`.
    """

    kind: str
    speed: float
    forward: float = 0.0
    cylindrical: bool = False

    def passes(self, stars: Stars, measured: Array) -> NDArray[np.bool_]:
        """Whether `stars` would be in the table, had they these values (3, J, N) of `seen.velocity`."""
        speed = self.speeds(stars, measured)
        inside = speed < self.speed
        return (inside if self.kind == "top speed" else ~inside) | ~stars.whole

    def speeds(self, stars: Stars, measured: Array) -> Array:
        """(J, N): the distance from the sphere's centre, with the stars' calibration undone."""
        ahead = stars.frames.basis[:, :, 1].T
        if self.cylindrical:
            ahead = np.cross(stars.seen.radial, stars.pole.T, axis=0)
            ahead /= np.maximum(np.linalg.norm(ahead, axis=0), 1e-9)
        lever = np.exp(-np.outer([0, 1, 1], stars.log_stretch))[:, None]
        centre = self.forward * ahead - (stars.observer - stars.drift.T)
        return np.linalg.norm((measured - stars.observer[:, None]) * lever - centre[:, None], axis=0)


def declared_cut(table: Stars, limit: float) -> VelocityCut | None:
    """The cut of `--speed-limit`, if finite. It raises InputError if the table plainly was not cut there."""
    cut = VelocityCut("top speed", limit)
    if (beyond := 1 - cut.passes(table, table.seen.velocity[:, None]).mean()) > MOST_BEYOND:
        raise InputError(
            f"--speed-limit says that the table was cut at {limit:g} km/s, but {beyond:.0%} of its stars "
            f'are faster. Give the limit that was used, or make the cut with --where "v_gc < {limit:g}".'
        )
    return cut if np.isfinite(limit) else None


def find_cut(table: Stars) -> VelocityCut | None:
    """The sharpest edge in the velocities, if there is one. Allowing for a false one does no harm.

    In a smooth tail, the gap after the i-th most extreme star, times i, has a steady mean (Rényi 1953).
    """
    whole = table.select(table.whole)
    nearest, best, found = int(np.clip(len(whole) / 100, 12, 60)), SHARP, None
    if len(whole) < 20 * nearest or not table.on_sky:
        return None
    for kind, cylindrical in (("top speed", False), ("Toomre", False), ("Toomre", True)):
        sign, trial = (-1 if kind == "top speed" else 1), VelocityCut(kind, 0.0, 0.0, cylindrical)
        # The squared distance from the centre is a parabola in `forward`, which two more values fix.
        still, ahead = (
            replace(trial, forward=v).speeds(whole, whole.seen.velocity[:, None])[0] ** 2 for v in (0, 1)
        )
        forward = FORWARD[kind][:, None]
        speeds = sign * np.sqrt(np.abs(still + forward * (ahead - still - 1) + forward**2))
        ordered = np.sort(np.partition(speeds, 15 * nearest)[:, : 15 * nearest])
        gaps = np.diff(ordered) * np.arange(1, 15 * nearest)
        sharpness = gaps[:, nearest:].mean(axis=1) / np.maximum(gaps[:, :nearest].mean(axis=1), 1e-9)
        # An empty sphere must be large to be a cut: at the centre of any smooth cloud the gaps grow slowly.
        sharpness *= np.abs(ordered[:, 0]) > 80
        if sharpness.max() > best:
            best, at = sharpness.max(), sharpness.argmax()
            found = replace(trial, speed=abs(float(ordered[at, 0] - 0.1)), forward=float(forward[at, 0]))
    return found
