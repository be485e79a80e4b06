"""A distribution function's density by quadrature, and its particles by rejection.

Both work in a five-dimensional unit cube, stretched over (R, |z|, v_R, v_φ, v_z) so that a component fills
much of it. The azimuth, the side of the plane and the direction of time are symmetries, and are drawn last.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.units import Array
from nimble_lib.mocks.equilibrium.actions import ActionTable
from nimble_lib.mocks.equilibrium.distributions import Distribution
from nimble_lib.mocks.equilibrium.models import Disc
from nimble_lib.mocks.equilibrium.potential import INNERMOST, Potential, unit_quadrature

HEADROOM = 1.15  # of the envelope, over the highest corner of each cell
GREATEST_LOSS = 1e-3  # the share of the mass that may lie above the envelope
BATCH = 50_000


def _stretch(
    unit: Array, low: Array | float, high: Array | float, core: Array | float
) -> tuple[Array, Array]:
    """A map onto (low, high), linear within `core` of zero and logarithmic beyond, and its derivative."""
    start = np.arcsinh(low / core)
    stop = np.arcsinh(high / core)
    angle = start + unit * (stop - start)
    return core * np.sinh(angle), core * np.cosh(angle) * (stop - start)


@dataclass(frozen=True)
class SpheroidChart:
    """Radius, latitude, speed and two angles. It covers v_φ > 0, and so suits what does not rotate."""

    scale_radius: float
    extent: float
    rotates = False

    def position(self, outward: Array, upward: Array) -> tuple[Array, Array, Array]:
        """R, z, and the volume for each unit of the cube's."""
        start, stop = np.arctan(np.sqrt(np.array([0.005, self.extent]) / self.scale_radius))
        angle = start + outward * (stop - start)
        radius = self.scale_radius * np.tan(angle) ** 2
        volume = 16 * np.pi * radius**3 * (stop - start) / np.sin(2 * angle)
        return radius * np.sqrt(1 - upward**2), radius * upward, volume

    def move(
        self, potential: Potential, R: Array, z: Array, *unit: Array
    ) -> tuple[Array, Array, Array, Array]:
        """v_R, v_φ, v_z, and the volume of velocity space for each unit of the cube's."""
        radius = np.hypot(R, z)
        escape = np.sqrt(-2 * potential(R, z))
        speed, step = _stretch(unit[0], 0, escape, 0.7 * potential.circular_velocity(radius + INNERMOST))
        pitch = np.pi / 2 * unit[1]
        roll = np.pi * (unit[2] - 0.5)
        v_r = speed * np.cos(pitch)
        v_t = speed * np.sin(pitch)
        v_theta = v_t * np.sin(roll)
        v_R = (v_r * R + v_theta * z) / radius
        v_z = (v_r * z - v_theta * R) / radius
        return v_R, v_t * np.cos(roll), v_z, 2 * np.pi**2 * speed * v_t * step


@dataclass(frozen=True)
class DiscChart:
    """Cylindrical coordinates, crowded about the plane and the circular velocity. It covers v_z > 0."""

    disc: Disc
    rotates = True

    def position(self, outward: Array, upward: Array) -> tuple[Array, Array, Array]:
        R, width = _stretch(outward, 0.02, 14 * self.disc.scale_radius, self.disc.scale_radius)
        z, height = _stretch(upward, 0, 16 * self.disc.scale_height, self.disc.scale_height)
        return R, z, 4 * np.pi * R * width * height

    def move(
        self, potential: Potential, R: Array, z: Array, *unit: Array
    ) -> tuple[Array, Array, Array, Array]:
        spread = self.disc.radial_dispersion(R)
        circular = potential.circular_velocity(R + INNERMOST)
        limit = np.minimum(np.sqrt(-2 * potential(R, z)), 12 * spread)
        v_R, first = _stretch(unit[0], -limit, limit, spread)
        lead, second = _stretch(unit[1], -limit, limit, spread)
        v_z, third = _stretch(unit[2], 0, limit, spread / 2)
        return v_R, circular + lead, v_z, 2 * first * second * third


Chart = SpheroidChart | DiscChart


def quadrature_nodes(chart: Chart, orders: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """R, z and the volume of the rings over which a component's density is summed."""
    (outward, first) = unit_quadrature(orders[0])
    (upward, second) = unit_quadrature(orders[1])
    R, z, volume = np.broadcast_arrays(*chart.position(outward[:, None], upward))
    return R.ravel(), z.ravel(), (volume * np.outer(first, second)).ravel()


@dataclass(frozen=True)
class PhaseSpace:
    """One component in one potential."""

    distribution: Distribution
    actions: ActionTable
    chart: Chart
    orders: tuple[int, ...]  # the number of nodes along each axis of the cube

    def _weights(self, R: Array, z: Array, *unit: Array) -> tuple[list[Array], Array]:
        """The velocities that the cube's last three axes stand for, and f times their volume."""
        potential = self.actions.potential
        *velocity, volume = self.chart.move(potential, R, z, *unit)
        bound = sum(v**2 for v in velocity) < -2 * potential(R, z)
        weight = volume * self.distribution(*self.actions(R, z, *velocity))
        return velocity, np.where(bound, weight, 0.0)

    def _on_grid(self, R: Array, z: Array, axes: list[Array]) -> Array:
        """The weights at each position, on a grid of velocities: (positions, *axes)."""
        unit = np.meshgrid(*axes, indexing="ij", sparse=True)
        parts = math.ceil(len(R) * math.prod(len(axis) for axis in axes) / BATCH)
        positions = np.array_split(np.array([R, z])[..., None, None, None], parts, axis=1)
        return np.concatenate([self._weights(R, z, *unit)[1] for R, z in positions])

    def density(self, R: Array, z: Array) -> Array:
        """ρ = ∫ f d³v, by the midpoint rule."""
        axes = [(np.arange(order) + 0.5) / order for order in self.orders[2:]]
        return self._on_grid(R, z, axes).mean(axis=(1, 2, 3))

    def _envelope(self) -> Array:
        """For each cell of the cube, the greatest weight at its corners."""
        axes = [np.linspace(1e-3, 1 - 1e-3, order + 1) for order in self.orders]
        R, z, volume = (
            a.ravel() for a in np.broadcast_arrays(*self.chart.position(axes[0][:, None], axes[1]))
        )
        corners = self._on_grid(R, z, axes[2:]) * volume[:, None, None, None]
        corners = corners.reshape([len(axis) for axis in axes])
        envelope = np.zeros(self.orders)
        for shift in product((slice(None, -1), slice(1, None)), repeat=5):
            np.maximum(envelope, corners[shift], out=envelope)
        return (HEADROOM * envelope + 0.01 * envelope.mean()).ravel()  # no cell is left untried

    def sample(self, count: int, rng: np.random.Generator) -> Particles:
        """Independent particles of equal mass. An envelope that proves too low is raised, and all redrawn."""
        envelope = self._envelope()
        while True:
            kept = []
            found = 0
            lost = 0.0
            probability = envelope / envelope.sum()
            raised = envelope.copy()
            while found < count:
                cell = rng.choice(len(probability), min(BATCH, 4 * count + 1000), p=probability)
                unit = (np.unravel_index(cell, self.orders) + rng.random((5, len(cell)))).T / self.orders
                R, z, volume = self.chart.position(unit[:, 0], unit[:, 1])
                velocity, weight = self._weights(R, z, *unit[:, 2:].T)
                chance = weight * volume / envelope[cell]
                if not np.all(np.isfinite(chance)):
                    raise RuntimeError("The distribution function is not finite everywhere.")
                kept.append(np.array([R, z, *velocity])[:, rng.random(len(cell)) < chance])
                found += kept[-1].shape[1]
                lost += np.maximum(chance - 1, 0).sum()
                np.maximum.at(raised, cell, weight * volume)
            if lost <= GREATEST_LOSS * found:
                return self._unfold(np.hstack(kept)[:, :count], rng)
            envelope = HEADROOM * raised

    def _unfold(self, points: Array, rng: np.random.Generator) -> Particles:
        R, z, v_R, v_phi, v_z = points
        side, time, sense = rng.choice([-1.0, 1.0], (3, len(R)))
        azimuth = rng.uniform(0, 2 * np.pi, len(R))
        v_phi = v_phi if self.chart.rotates else sense * v_phi
        v_R = time * v_R
        cos = np.cos(azimuth)
        sin = np.sin(azimuth)
        velocity = np.c_[v_R * cos - v_phi * sin, v_R * sin + v_phi * cos, side * time * v_z]
        return Particles(np.c_[R * cos, R * sin, side * z], velocity)
