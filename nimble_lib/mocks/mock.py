"""A galaxy of known mass, and its file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array, G

RICHEST_KEPT = -1.0  # a cosmological mock keeps its old stars up to this [M/H], so that the cut can be moved


@dataclass(frozen=True)
class Mock:
    """Tracers in a right-handed frame centred on the galaxy, with z along the disc's axis."""

    name: str  # for a legend
    origin: str  # for the corner of a figure: "galpy", "Agama", "stand-in" or "Latte"
    tracers: Particles
    radius: Array  # (R,), rising
    enclosed_mass: Array  # (R,): the truth, from all matter
    # (K, 6): the position and velocity of each solar position; none for a mock that is never observed
    observers: Array = field(default_factory=lambda: np.empty((0, 6)))
    arrays: dict[str, Array] = field(default_factory=dict)  # whatever else was measured, by name
    details: dict[str, Any] = field(default_factory=dict)  # settings and single numbers; must suit JSON

    @property
    def has_metallicities(self) -> bool:
        """Whether `tracers_below` can move the cut in [M/H]."""
        return "old_metallicity" in self.arrays

    def true_mass(self, radius: ArrayLike) -> Array:
        """The enclosed mass at the given radii; NaN beyond the tabulated ones."""
        filled = self.enclosed_mass > 0
        table = np.log(self.radius[filled]), np.log(self.enclosed_mass[filled])
        return np.exp(np.interp(np.log(np.asarray(radius, dtype=float)), *table, left=np.nan, right=np.nan))

    def seen_from(self, observer: int) -> tuple[Particles, Sun]:
        """The tracers, turned so that this observer sits where the Sun does and orbits towards +y."""
        if not 0 <= observer < len(self.observers):
            raise InputError(
                f"{self.name} has {len(self.observers)} solar positions, counted from 0: not {observer}."
            )
        position = self.observers[observer, :3]
        velocity = self.observers[observer, 3:]
        inward = np.array([-position[0], -position[1], 0]) / np.hypot(*position[:2])
        north = np.array([0, 0, 1.0 if np.cross(position, velocity)[2] < 0 else -1.0])
        axes = np.array([inward, np.cross(north, inward), north])
        vx, vy, vz = (float(part) for part in axes @ velocity)
        sun = Sun(float(np.linalg.norm(position)), float(north @ position), (vx, vy, vz))
        tracers = self.tracers
        return Particles(tracers.position @ axes.T, tracers.velocity @ axes.T, tracers.weight), sun

    def tracers_below(self, metallicity: float) -> Particles:
        """The tracers that another cut in [M/H] would have given, with the same cut in age (paper 4.2).

        Parameters
        ----------
        metallicity : float
            The new cut, in dex. It must be −1 or less.

        Returns
        -------
        Particles
        """
        check_cut(metallicity)
        if not self.has_metallicities:
            raise InputError(
                f"The mock {self.name} has no metallicities. Use a stand-in, or a Latte snapshot."
            )
        old = Particles(self.arrays["old_position"], self.arrays["old_velocity"])
        return old.select(self.arrays["old_metallicity"] < metallicity)

    def escape_speed(self, radius: ArrayLike) -> Array:
        """√(−2Φ) of the true mass, taken as spherical and as ending at the mock's last radius.

        Parameters
        ----------
        radius : array_like
            In kpc.

        Returns
        -------
        ndarray
            In km/s, with the shape of `radius`.
        """
        log_radius = np.log(self.radius)
        vcirc_squared = G * self.enclosed_mass / self.radius
        rise = cumulative_trapezoid(vcirc_squared, log_radius, initial=0)  # of Φ, from the first radius
        depth = vcirc_squared[-1] + rise[-1] - rise
        return np.sqrt(2 * np.interp(np.log(np.asarray(radius, dtype=float)), log_radius, depth))

    def save(self, path: str | Path) -> None:
        """Write it as HDF5. `fit` reads the file as an error-free sample.

        Parameters
        ----------
        path : str or Path
        """
        with write_hdf5(path, "mock") as file:
            file.attrs.update(name=self.name, origin=self.origin, details=json.dumps(self.details))
            file["position"] = self.tracers.position
            file["velocity"] = self.tracers.velocity
            if self.tracers.weight is not None:
                file["weight"] = self.tracers.weight
            file["truth/radius"] = self.radius
            file["truth/enclosed_mass"] = self.enclosed_mass
            file["truth/observers"] = self.observers
            file.create_group("arrays").update(self.arrays)


def check_cut(metallicity: float) -> None:
    if not metallicity <= RICHEST_KEPT:
        raise InputError(
            f"Stars above [M/H] = {RICHEST_KEPT} are not all kept, so a cut at {metallicity} would be "
            f"incomplete. Cut at {RICHEST_KEPT} or below."
        )


def load_mock(path: str | Path) -> Mock:
    """Open a file that `Mock.save` wrote.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Mock
        Its `tracers` have positions (N, 3) in kpc and velocities (N, 3) in km/s. `true_mass(r)` is in Msun.
    """
    with read_hdf5(path, "mock") as file:
        weight = file["weight"][()] if "weight" in file else None
        return Mock(
            name=file.attrs["name"],
            origin=file.attrs["origin"],
            tracers=Particles(file["position"][()], file["velocity"][()], weight),
            radius=file["truth/radius"][()],
            enclosed_mass=file["truth/enclosed_mass"][()],
            observers=file["truth/observers"][()],
            arrays={name: values[()] for name, values in file["arrays"].items()},
            details=json.loads(file.attrs["details"]),
        )
