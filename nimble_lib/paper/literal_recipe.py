"""The paper's deconvolution as printed (its section 2.2), in plain NumPy.

It is the benchmark's baseline, and its switches measure what each departure of docs/departures.md does.
"""

from typing import Any

import emcee
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from nimble_lib.core.data import Catalogue, band
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import sky_basis
from nimble_lib.core.released import renamed_attribute
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array, distance_from_modulus
from nimble_lib.estimators.equation import anisotropy, jeans_mass
from nimble_lib.estimators.estimate import STEP, Settings, log_grid, log_knots
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.nodes import gauss_hermite
from nimble_lib.estimators.jeans.sampler import LogDensity, effective_samples
from nimble_lib.survey.kernel import SelectionKernel
from nimble_lib.survey.selection import Survey

# The switches of this project's likelihood, and the paper's choice in place of each, alone and together.
CORRECTED: dict[str, Any] = {"jacobian": True, "full_covariance": True, "quadrature": True, "samples": 7}
DEPARTURES: dict[str, dict[str, Any]] = {
    "no Jacobian": CORRECTED | {"jacobian": False},
    "diagonal covariance": CORRECTED | {"full_covariance": False},
    "20 random distances": CORRECTED | {"quadrature": False, "samples": 20},
    "equation 4 as printed": {},
}
RADII = np.array([15.0, 20.0, 30.0, 50.0, 70.0, 100.0])
# The paper's way is slow, so it is tried on at most this many stars: for its likelihood, and for its sampler.
LIKELIHOOD_STARS = 25_000
SAMPLER_STARS = 4_000
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # of a Gaussian sample's median, in σ/√N


class LiteralRecipe:
    """Equation 4 for one catalogue. The defaults are the paper's.

    The parameters are the values at the knots of ln ρ (but the first, held at 0), ln σ_r and ln σ_t.
    `jacobian` adds the volume's D³; the velocities' D² is already in equation 4's Gaussians of proper motion.
    `full_covariance` adds the correlations between the three velocities. `quadrature` puts the distance
    samples at Gauss-Hermite nodes.

    Parameters
    ----------
    catalogue : Catalogue
        N stars, each with all three velocities.
    survey : Survey
    rng : numpy.random.Generator
        It draws the distances.
    knots : (float, float, int)
        The first and the last in kpc, and their number K. There are 3 K − 1 parameters.
    samples : int
        Distances for each star.
    jacobian, full_covariance, quadrature : bool
    """

    __getattr__ = renamed_attribute

    def __init__(
        self,
        catalogue: Catalogue,
        survey: Survey,
        rng: np.random.Generator,
        knots: tuple[float, float, int] = (5.0, 80.0, 5),
        samples: int = 20,
        jacobian: bool = False,
        full_covariance: bool = False,
        quadrature: bool = False,
    ) -> None:
        if not np.isfinite([catalogue.radial_velocity, catalogue.pml, catalogue.pmb]).all():
            raise InputError(
                "The literal recipe needs all three velocities of every star. Drop those without."
            )
        self.knots = log_knots(*knots)
        self.full_covariance = full_covariance
        offsets = rng.standard_normal((samples, len(catalogue)))
        weights = np.full(samples, 1 / samples)
        if quadrature:
            nodes, weights = gauss_hermite(samples)
            offsets = nodes[:, None]
        distance = distance_from_modulus(
            catalogue.distance_modulus + catalogue.distance_modulus_error * offsets
        )

        # All that does not depend on the parameters is computed once, with shape (3, samples, stars).
        # The three components are along the line of sight, l and b, and are all in km/s.
        basis = sky_basis(catalogue.l, catalogue.b) @ survey.sun.tilt.T
        position = np.repeat((basis @ survey.sun.position).T[:, None], samples, axis=1)
        position[0] += distance
        radius = np.linalg.norm(position, axis=0)
        lever = np.stack([np.ones_like(distance), *2 * [KMS_PER_MASYR_KPC * distance]])
        measured = np.array([catalogue.radial_velocity, catalogue.pml, catalogue.pmb])[:, None]
        errors = np.array([catalogue.radial_velocity_error, catalogue.pml_error, catalogue.pmb_error])
        self._s = np.log(radius)
        self._outward = position / radius
        self._velocity = lever * measured + (basis @ np.array(survey.sun.velocity)).T[:, None]
        self._outward_squared = self._outward**2
        self._velocity_squared = self._velocity**2
        self._noise = (lever * errors[:, None]) ** 2
        self._cross_noise = catalogue.pml_pmb_corr * np.sqrt(self._noise[1] * self._noise[2])
        self._weight = (
            weights[:, None] * lever[1] ** 2 * (distance**3 if jacobian else 1) / (2 * np.pi) ** 1.5
        )

        self._grid = log_grid(radius.min() / 4, radius.max() * 2)
        self._volume = STEP * SelectionKernel(survey, self._grid)(np.median(catalogue.distance_modulus_error))

    @property
    def start(self) -> Array:
        """A first guess: ρ ∝ r⁻³, and the isotropic dispersion of the line-of-sight velocities."""
        level = np.full(2 * len(self.knots), np.log(self._velocity[0].std()))
        return np.concatenate([-3 * (self.knots[1:] - self.knots[0]), level])

    def parameters_of(self, halo: Halo, grid: Array) -> Array:
        """The parameters (W, P) of models that the kernel's splines, on the same knots, have tabulated."""
        curves = np.array(
            [halo.log_density, np.log(halo.radial_variance) / 2, np.log(halo.tangential_variance) / 2]
        )
        density, radial, tangential = CubicSpline(grid, curves, axis=2)(self.knots)
        return np.hstack([density[:, 1:] - density[:, :1], radial, tangential])

    def splines(self, parameters: Array) -> CubicSpline:
        """(ln ρ, ln σ_r, ln σ_t) as one natural spline in ln r, straight beyond its end knots."""
        spline = CubicSpline(self.knots, np.append(0, parameters).reshape(3, -1), axis=1, bc_type="natural")
        for end, step in ((self.knots[0], -1), (self.knots[-1], 1)):
            slope = spline(end, 1)
            line = np.array([0 * slope, 0 * slope, slope, spline(end) + min(step, 0) * slope])
            spline.extend(line[:, None], np.array([end + step]))
        return spline

    def per_star(self, parameters: Array) -> Array:
        """Each star's term of ln L, with ρ normalised over the survey."""
        splines = self.splines(parameters)
        log_density, log_radial, log_tangential = splines(self._s)
        tangential = np.exp(2 * log_tangential)
        excess = np.exp(2 * log_radial) - tangential
        variance = tangential + excess * self._outward_squared + self._noise
        if self.full_covariance:
            chi_squared, determinant = self._correlated(variance, excess)
        else:
            chi_squared = (self._velocity_squared / variance).sum(axis=0)
            determinant = variance.prod(axis=0)
        likelihood = (self._weight * np.exp(log_density - chi_squared / 2) / np.sqrt(determinant)).sum(axis=0)
        return np.log(likelihood / (np.exp(splines(self._grid)[0]) @ self._volume))

    def _correlated(self, variance: Array, excess: Array) -> tuple[Array, Array]:
        """yᵀ C⁻¹ y and det C, by eliminating one component at a time."""
        nx, ny, nz = self._outward
        x, y, z = self._velocity
        xx, yy, zz = variance
        xy = excess * nx * ny
        xz = excess * nx * nz
        yz = excess * ny * nz + self._cross_noise
        # Condition the other two components on x.
        y = y - x * xy / xx
        z = z - x * xz / xx
        yy = yy - xy**2 / xx
        yz = yz - xy * xz / xx
        zz = zz - xz**2 / xx
        # Condition z on y.
        z = z - y * yz / yy
        zz = zz - yz**2 / yy
        return x**2 / xx + y**2 / yy + z**2 / zz, xx * yy * zz

    def log_likelihood(self, parameters: Array) -> float:
        """Equation 4. It is −∞ for a model so extreme that it overflows."""
        with np.errstate(all="ignore"):
            total = float(self.per_star(parameters).sum())
        return total if np.isfinite(total) else -np.inf

    def find_map(self, start: Array | None = None) -> tuple[Array, Array]:
        """The best fit and its covariance from the stars' scores, far sooner than by Nelder-Mead."""
        point = self.start if start is None else start
        for _ in range(100):
            here = self.per_star(point)
            scores = (
                np.array([self.per_star(point + nudge) - here for nudge in 1e-6 * np.eye(len(point))]) / 1e-6
            )
            covariance = np.linalg.inv(scores @ scores.T)
            step = covariance @ scores.sum(axis=1)
            if step @ scores.sum(axis=1) < 0.01:
                return point + step, covariance
            while self.log_likelihood(point + step) < here.sum():
                step /= 2
            point = point + step
        raise InputError(
            "The literal recipe found no best fit. Use fewer knots, or move them onto the stars."
        )

    def enclosed_mass(self, parameters: Array, radius: Array) -> Array:
        """The paper's equation 1."""
        splines = self.splines(parameters)
        radial, tangential = np.exp(2 * splines(np.log(radius))[1:])
        slopes = splines(np.log(radius), 1)
        return jeans_mass(radius, radial, slopes[0] + 2 * slopes[1], anisotropy(radial, 2 * tangential))


def sample_as_printed(
    function: LogDensity, start: Array, steps: int, rng: np.random.Generator
) -> tuple[Array, Array, int]:
    """Find the MAP estimate by Nelder-Mead, and sample from there by the stretch move, as the paper does.

    Parameters
    ----------
    function : callable
        From parameters (W, P) to their log posterior (W,).
    start : (P,) array
    steps : int
    rng : numpy.random.Generator

    Returns
    -------
    best : (P,) array
    chain : (steps kept, 2 P + 4, P) array
        The last two thirds.
    evaluations : int
        The number of models tried.
    """
    size = len(start)
    walkers = 2 * size + 4
    options: dict[str, Any] = {"adaptive": True, "fatol": 0.01, "xatol": np.inf, "maxfev": 20_000}
    options |= {"initial_simplex": np.vstack([start, start + 0.3 * np.eye(size)])}
    best = minimize(lambda point: -function(point[None])[0], start, method="Nelder-Mead", options=options)
    stretch = emcee.EnsembleSampler(walkers, size, function, vectorize=True)
    ball = best.x + 0.01 * rng.standard_normal((walkers, size))
    stretch.run_mcmc(
        emcee.State(ball, random_state=np.random.RandomState(rng.integers(2**32)).get_state()), steps
    )
    return best.x, stretch.get_chain(discard=steps // 3), best.nfev + steps * walkers


def departure_effects(
    catalogue: Catalogue,
    survey: Survey,
    radius: Array,
    rng: np.random.Generator,
    knots: tuple[float, float, int] = (5.0, 80.0, 5),
) -> dict[str, Array]:
    """For each of DEPARTURES, the fractional change from this project's best-fitting mass at `radius`."""
    corrected = LiteralRecipe(catalogue, survey, rng, knots, **CORRECTED)
    best = corrected.find_map()[0]
    effects = {}
    for name, switches in DEPARTURES.items():
        recipe = LiteralRecipe(catalogue, survey, rng, knots, **switches)
        mass = recipe.enclosed_mass(recipe.find_map(best)[0], radius)
        effects[name] = mass / corrected.enclosed_mass(best, radius) - 1
    return effects


def compare_with_paper(
    catalogue: Catalogue,
    survey: Survey,
    knots: tuple[float, float, int],
    steps: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Make each of the paper's choices in place of ours, and measure how the mass moves.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
    knots : (float, float, int)
        The first and the last in kpc, and their number.
    steps : int
        The length of the paper's chain.
    rng : numpy.random.Generator

    Returns
    -------
    dict
        "radius", (R,) in kpc; "likelihood" and "sampler", which map each choice to its fractional changes of
        mass, (R,); the stars used for each; and "chains", the effective samples and models tried of each.
    """
    many, few = (
        catalogue.select(rng.permutation(len(catalogue))[:n]) for n in (LIKELIHOOD_STARS, SAMPLER_STARS)
    )
    sampler, chains = sampler_effects(Deconvolution(few, survey, Settings("paper", knots)), steps, rng)
    return {
        "radius": RADII,
        "likelihood": departure_effects(many, survey, RADII, rng, knots),
        "likelihood_stars": len(many),
        "sampler": sampler,
        "sampler_stars": len(few),
        "chains": chains,
    }


def sampler_effects(
    problem: Deconvolution, steps: int, rng: np.random.Generator
) -> tuple[dict[str, Array], dict[str, tuple[float, int]]]:
    """The paper's optimiser and sampler against ours, and each chain's effective samples and models tried."""
    problem.find_map()
    ours = problem.sample(rng)
    size = len(problem.map_estimate)
    best, theirs, their_cost = sample_as_printed(problem.log_posterior, problem.start, steps, rng)

    def mass(points: Array) -> Array:
        flat = points.reshape(-1, size)
        tables = problem.model.halo(flat[:: 1 + len(flat) // 3000]).mass
        return np.array([np.interp(np.log(RADII), problem.model.grid, table) for table in tables])

    low, middle, high = band(mass(ours.samples))
    their_low, their_middle, their_high = band(mass(theirs))
    spread = (high - low) / 2 / middle
    their_count = effective_samples(theirs)
    effects = {
        "Nelder-Mead: best fit": mass(best)[0] / mass(problem.map_estimate)[0] - 1,
        "stretch move: median": their_middle / middle - 1,
        "chance difference of two medians (1σ)": (
            MEDIAN_ERROR * spread * np.sqrt(1 / ours.effective_samples + 1 / max(their_count, 1))
        ),
        "half-width of our interval": spread,
        "half-width of the stretch move's interval": (their_high - their_low) / 2 / middle,
    }
    chains = {"ours": (ours.effective_samples, ours.evaluations), "stretch": (their_count, their_cost)}
    return effects, chains
