"""Actions for millions of points, interpolated from those of a few thousand orbits (Binney 2012).

In the Stäckel approximation an orbit is labelled by E, L_z and a third integral I₃, and so are its actions.
I₃ costs a few values of the potential; the actions themselves cost hundreds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import map_coordinates

from nimble_lib.core.units import Array
from nimble_lib.mocks.equilibrium.potential import INNERMOST, Potential, bisect

# (J_r, J_z) of orbits that cross the plane, from R, v_R, v_φ, v_z and the focal distance
ActionFinder = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array]]

CIRCULAR_RADIUS = np.geomspace(INNERMOST, 5e6, 300)
TABLE_RADII = (0.2, 2000.0)  # beyond these, the scaled actions no longer change


def _share_nodes(count: int) -> Array:
    """Nodes between 0 and 1 that crowd at both ends."""
    return np.clip(np.sin(np.linspace(0, np.pi / 2, count)) ** 2, 2e-3, 1 - 2e-3)


def _share_index(share: Array, count: int) -> Array:
    """A share's fractional index among `_share_nodes`."""
    return np.arcsin(np.sqrt(share)) * (count - 1) / (np.pi / 2)


def _rough_actions(momentum: Array, x: Array, t: Array) -> tuple[Array, Array]:
    """(J_r, J_z) in a Kepler potential, kept from zero for plunging orbits, which feel any flattening."""
    remaining = momentum * (1 - x)
    floor = 0.2 * (1 - x) ** 4
    return remaining * (1 - t + floor), remaining * (t + floor)


def _vertical_barrier(potential: Potential, R: Array, sine: Array, focus: Array) -> Array:
    """The part of I₃ that an orbit needs to climb from the plane along the spheroid of equatorial radius R.

    `sine` is that of the spheroidal polar angle. In a separable potential it is the same for every R.
    """
    height = np.sqrt((R**2 + focus**2) * (1 - sine**2))
    above = (R**2 + (focus * sine) ** 2) * potential(R * sine, height)
    return above - (R**2 + focus**2) * potential.in_plane(R)


def _focal_distance(potential: Potential, radius: Array, circularity: Array) -> Array:
    """The Δ of the spheroidal coordinates in which Φ is separable between the plane and an orbit's top."""
    sine = np.minimum(circularity, 0.98)
    # Eccentric orbits are torqued near pericentre. This span best balances the vertical forces on them.
    inner = (0.1 + 0.65 * circularity) * radius
    outer = (0.6 + 0.65 * circularity) * radius

    def mismatch(focus: Array) -> Array:
        barrier = partial(_vertical_barrier, potential, sine=sine, focus=focus)
        return barrier(inner) - barrier(outer)

    # In a core Δ grows without limit, and I₃ would cease to tell orbits apart.
    return bisect(mismatch, 0.01 * radius, 0.8 * radius)


class ActionTable:
    """The actions in one potential, from `energies` × `shapes` × `shapes` calls of `finder`.

    The axes are the radius of the circular orbit of the same energy, the circularity x = |L_z| / L_c, and the
    share t of the remaining action L_c − |L_z| that would be vertical in a Kepler potential. The table holds
    the actions divided by their values there, and so is smooth.
    """

    def __init__(self, potential: Potential, finder: ActionFinder, energies: int, shapes: int) -> None:
        self.potential = potential
        self._shapes = shapes
        self._log_radius = np.log(np.geomspace(*TABLE_RADII, energies))
        energy, momentum = self._circular_orbit(CIRCULAR_RADIUS)
        self._energy_range = energy[0], energy[-1]
        self._circular = CubicSpline(-np.log(-energy), np.log(np.c_[CIRCULAR_RADIUS, momentum]))

        radius, x = np.meshgrid(np.exp(self._log_radius), _share_nodes(shapes), indexing="ij")
        energy, momentum = self._circular_orbit(radius)
        focus = _focal_distance(potential, radius, x)
        # The shell orbit, with no radial action, crosses the plane where I₃ can be greatest.
        third_limit = partial(self._third_limit, energy=energy, momentum=x * momentum, focus=focus)
        shell = bisect(
            lambda R: third_limit(0.9999 * R) - third_limit(1.0001 * R), 0.01 * radius, 1.5 * radius
        )
        self._focus = focus / radius
        self._greatest_third = third_limit(shell) / ((1 + self._focus**2) * (1 - x**2) * momentum**2 / 2)

        speed_squared = 2 * third_limit(shell) / (shell**2 + focus**2)
        shell, focus, momentum, x, speed_squared, t = np.broadcast_arrays(
            *(values[..., None] for values in (shell, focus, momentum, x, speed_squared)),
            _share_nodes(shapes),
        )
        upward = ((x + t * (1 - x)) ** 2 - x**2) / (1 - x**2)
        v_R = np.sqrt(speed_squared * (1 - upward))
        v_z = np.sqrt(speed_squared * upward)
        radial, vertical = finder(
            *(values.ravel() for values in (shell, v_R, x * momentum / shell, v_z, focus))
        )
        self._scaled = np.reshape([radial, vertical], (2, *t.shape)) / _rough_actions(momentum, x, t)
        if not np.all((self._scaled >= 0) & (self._scaled < 10)):
            raise RuntimeError("The action finder failed on some of the orbits in the table of actions.")

    def _circular_orbit(self, radius: Array) -> tuple[Array, Array]:
        """Its energy and angular momentum."""
        speed = self.potential.circular_velocity(radius)
        return self.potential.in_plane(radius) + speed**2 / 2, radius * speed

    def _third_limit(self, R: Array, energy: Array, momentum: Array, focus: Array) -> Array:
        """I₃ + p_u²/2, which is the most that I₃ can be, on the spheroid whose equatorial radius is R."""
        return (R**2 + focus**2) * (energy - self.potential.in_plane(R) - momentum**2 / (2 * R**2))

    def __call__(
        self, R: Array, z: Array, v_R: Array, v_phi: Array, v_z: Array
    ) -> tuple[Array, Array, Array]:
        """(J_r, J_z, J_φ) of bound points, in kpc km/s. The arguments broadcast."""
        energy = np.clip(self.potential(R, z) + (v_R**2 + v_phi**2 + v_z**2) / 2, *self._energy_range)
        log_radius, log_momentum = np.moveaxis(self._circular(-np.log(-energy)), -1, 0)
        momentum = np.exp(log_momentum)
        azimuthal = R * v_phi
        x = np.minimum(np.abs(azimuthal) / momentum, 1 - 1e-9)
        step = self._log_radius[1] - self._log_radius[0]
        index = [(log_radius - self._log_radius[0]) / step, _share_index(x, self._shapes)]

        def look_up(table: Array) -> Array:
            return map_coordinates(table, index, order=1, mode="nearest")

        relative_focus = look_up(self._focus)
        focus = relative_focus * np.exp(log_radius)
        half = (R**2 + z**2 - focus**2) / 2
        equator = np.sqrt(half + np.hypot(half, R * focus) + 1e-12)
        pole = np.hypot(equator, focus)
        p_u = v_R * R * pole / equator + v_z * z * equator / pole
        third = self._third_limit(equator, energy, azimuthal, focus) - p_u**2 / 2
        # Φ is not quite separable. Taking the barrier on one fixed spheroid keeps radial forces in balance.
        sine = np.minimum(R / equator, 1)
        fixed = np.exp(log_radius) * (0.8 + 0.2 * x)
        third += _vertical_barrier(self.potential, fixed, sine, focus)
        third -= _vertical_barrier(self.potential, equator, sine, focus)
        greatest = look_up(self._greatest_third) * (1 + relative_focus**2) * momentum**2 / 2
        t = np.clip((np.sqrt(x**2 + np.maximum(third / greatest, 0)) - x) / (1 - x), 0, 1)
        index.append(_share_index(t, self._shapes))
        radial, vertical = _rough_actions(momentum, x, t)
        return radial * look_up(self._scaled[0]), vertical * look_up(self._scaled[1]), azimuthal
