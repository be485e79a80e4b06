"""The three classes that carry everything between stages. Units are those of `core.units`."""

from dataclasses import dataclass, field, fields
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nimble_lib.core.units import Array, G, distance_from_modulus


@dataclass(frozen=True)
class Particles:
    """Error-free Galactocentric phase-space points.

    Parameters
    ----------
    position : ndarray, shape (N, 3)
        In kpc.
    velocity : ndarray, shape (N, 3)
        In km/s.
    weight : ndarray, shape (N,), optional
        In any unit. By default all weigh alike.
    """

    position: Array
    velocity: Array
    weight: Array | None = None

    def __len__(self) -> int:
        return len(self.position)

    def select(self, keep: NDArray | slice) -> "Particles":
        """The particles picked by a mask, an index array or a slice."""
        weight = None if self.weight is None else self.weight[keep]
        return Particles(self.position[keep], self.velocity[keep], weight)

    def with_weight(self, weight: Array | None) -> "Particles":
        """The same particles, with these weights (N,) in place of their own."""
        return Particles(self.position, self.velocity, weight)

    @property
    def radius(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.position, self.position))

    def spherical_velocity(self) -> tuple[Array, Array, Array]:
        """(v_r, v_θ, v_φ), with θ measured from +z and φ from +x towards +y."""
        x, y, z = self.position.T
        vx, vy, vz = self.velocity.T
        phi = np.arctan2(y, x)
        theta = np.arctan2(np.hypot(x, y), z)
        outward = vx * np.cos(phi) + vy * np.sin(phi)
        return (
            outward * np.sin(theta) + vz * np.cos(theta),
            outward * np.cos(theta) - vz * np.sin(theta),
            vy * np.cos(phi) - vx * np.sin(phi),
        )


@dataclass(frozen=True)
class Catalogue:
    """Observed stars in Galactic coordinates. Every field has shape (N,).

    Positions and moduli are always finite. A missing line-of-sight velocity is NaN, with its error;
    a missing proper motion is NaN in all five of its fields. `weight` is None, unless the catalogue was made
    by `with_weight`.
    """

    l: Array
    b: Array
    distance_modulus: Array
    distance_modulus_error: Array
    pml: Array  # includes cos b
    pmb: Array
    pml_error: Array
    pmb_error: Array
    pml_pmb_corr: Array
    radial_velocity: Array  # heliocentric
    radial_velocity_error: Array
    # It is no field, so that `vars(catalogue)` is a table of observations.
    weight: ClassVar[Array | None] = None

    def __len__(self) -> int:
        return len(self.l)

    def select(self, keep: NDArray | slice) -> Self:
        """The stars picked by a mask, an index array or a slice."""
        return type(self)(**{column.name: getattr(self, column.name)[keep] for column in fields(self)})

    def with_weight(self, weight: Array | None) -> "Catalogue":
        """The same stars, each counted `weight` (N,) times in a fit. The weights may be in any unit."""
        columns = [getattr(self, column.name) for column in fields(Catalogue)]
        return Catalogue(*columns) if weight is None else WeightedCatalogue(*columns, weight=weight)

    @property
    def distance(self) -> Array:
        return distance_from_modulus(self.distance_modulus)


@dataclass(frozen=True)
class WeightedCatalogue(Catalogue):
    """A catalogue whose stars have weights, as after the correction for the LMC."""

    weight: Array = field(kw_only=True)  # type: ignore[misc]


@dataclass(frozen=True)
class MassProfile:
    """Draws of the enclosed mass and the tracers' profiles: S draws at R radii."""

    radius: Array  # (R,), rising
    mass: Array  # (S, R)
    beta: Array  # (S, R)
    constrained: tuple[float, float]  # the radii between which the data constrain the mass
    # (S, R) each, where the estimator has them: "density" (arbitrary scale), "sigma_r", "sigma_t"
    tracer: dict[str, Array] = field(default_factory=dict)
    # (R,): the 1σ scatter of the mass, in Msun, from resampling patches of sky
    patch_scatter: Array | None = None
    # (R,), Msun: the 1σ error from the number of stars and their measurements alone
    formal_error: Array | None = None
    # (R,), Msun: the 1σ error that all patches share, which the draws leave out
    systematic: Array | None = None
    # (R,), from 0 to 1: how much of the answer is the prior's
    prior_share: Array | None = None
    # (R,), from 0 to 1: the share of the systematic variance that moves all radii together
    level_share: Array | None = None

    @property
    def circular_velocity(self) -> Array:
        """(S, R). It takes the sign of the mass, so that a negative mass stays visible."""
        return np.sign(self.mass) * np.sqrt(G * np.abs(self.mass) / self.radius)

    @property
    def extrapolated(self) -> NDArray[np.bool_]:
        return (self.radius < self.constrained[0]) | (self.radius > self.constrained[1])

    def mass_at(self, radius: ArrayLike) -> Array:
        """Every draw at the given radii, (S, ...): M/r is interpolated in ln r, and is NaN off the grid."""
        wanted = np.asarray(radius, dtype=float)
        grid = np.log(self.radius)
        index = np.interp(np.log(wanted), grid, np.arange(len(grid)))
        lower = np.minimum(index.astype(int), len(grid) - 2)
        per_radius = self.mass / self.radius
        between = per_radius[:, lower] * (lower + 1 - index) + per_radius[:, lower + 1] * (index - lower)
        on_grid = (wanted >= self.radius[0] * (1 - 1e-9)) & (wanted <= self.radius[-1] * (1 + 1e-9))
        return np.where(on_grid, between * wanted, np.nan)

    def systematic_at(self, radius: ArrayLike) -> Array:
        """The systematic error at the given radii, in Msun; NaN if the profile has none."""
        error = self.radius * np.nan if self.systematic is None else self.systematic / self.radius
        return np.interp(np.log(radius), np.log(self.radius), error) * np.asarray(radius, dtype=float)


def band(draws: Array) -> Array:
    """The 16th, 50th and 84th percentiles over the first axis."""
    return np.percentile(draws, [16, 50, 84], axis=0)


def half_band(draws: Array) -> Array:
    """Half the distance from the 16th to the 84th percentile over the first axis: 1σ, for a Gaussian."""
    low, high = np.percentile(draws, [16, 84], axis=0)
    return (high - low) / 2
