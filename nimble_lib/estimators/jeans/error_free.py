"""The fit of error-free particles, by either method."""

import numpy as np

from nimble_lib.core.calibration import DISTANCE_SCALE
from nimble_lib.core.data import MassProfile, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.estimate import DRAWS, HALO_RADII, Estimate, Settings, log_grid, log_knots
from nimble_lib.estimators.jeans.halo_model import check_settings, where_stars_decide
from nimble_lib.estimators.jeans.mean_motion import fit_mean_motion
from nimble_lib.estimators.jeans.moments import Moments, fit_moments
from nimble_lib.estimators.jeans.spline_fit import fit_splines
from nimble_lib.estimators.priors import SLOPE_PRIOR
from nimble_lib.survey.patches import resampling_offsets


class ErrorFreeFit:
    """Both estimators on one sample: the splines always give β, and the moments always test equilibrium.

    Particles are used within `span`: by default between the end knots if those are given, or else all but
    0.5% at each end. Beyond the end knots the splines are power laws, so a wider span steadies them, at the
    price of a bias if the tracers bend there.

    Parameters
    ----------
    particles : Particles
    settings : Settings
    span : (float, float), optional
        In kpc.
    """

    def __init__(
        self, particles: Particles, settings: Settings, span: tuple[float, float] | None = None
    ) -> None:
        check_settings(settings)
        if settings.distance_scale not in (DISTANCE_SCALE, (1, 0)):
            raise InputError("--distance-scale needs sky observables. Leave it out for x, y and z.")
        self.settings = settings
        radius = particles.radius if particles.weight is None else particles.radius[particles.weight > 0]
        inner, outer, count = self.knots = settings.knots or rules.paper_knots(radius, (0.03, 0.97))
        first, last = span or ((inner, outer) if settings.knots else rules.trimmed_range(radius, 0.005, 2))
        self.constrained = rules.constrained_range(radius, (first, last, count))
        first, last = max(first, radius[radius > 0].min()), min(last, radius.max())  # it may end at a cut
        wanted = [name for name, on in (("rotation", settings.streaming), ("reflex", settings.reflex)) if on]
        self.motion = fit_mean_motion(particles, wanted) if wanted else None
        self.particles = self.motion.without_reflex(particles) if self.motion else particles
        self.moments = Moments.of(self.particles, first, last)
        if self.moments.effective_count < rules.LEAST_STARS * 0.8:
            raise InputError(
                f"Between {first:.3g} and {last:.3g} kpc there are in effect only "
                f"{self.moments.effective_count:.0f} stars, and a fit needs {rules.LEAST_STARS}. Widen "
                "--knots, or check the weights."
            )
        shown = rules.reported_range(self.constrained)
        self.grid = log_grid(min(first, shown[0]), max(last, shown[1]))
        inner, outer = max(inner, first), min(outer, last)
        self.splines = fit_splines(self.moments, SplineBasis(log_knots(inner, outer, count), natural=False))
        if not (settings.knots and settings.method == "direct"):
            count = rules.speed_knot_count(first, last)
        curves = self.splines.curves(self.splines.coefficients[None], self.moments.s)[:, 0].T
        speed_basis = SplineBasis(log_knots(first, last, count))
        self.balance = fit_moments(
            self.moments, speed_basis, self.grid, np.exp(curves - curves[:, :1]), settings.slope_prior
        )

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """Draws from the Gaussian of each fit's covariance."""

        def draw(centre: Array, covariance: Array) -> Array:
            variances, axes = np.linalg.eigh(covariance)
            root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # symmetric, so alike on all machines
            return centre + rng.standard_normal((DRAWS // 2, len(centre))) @ root

        shown = rules.reported(self.grid, self.constrained)
        s, splines, balance = self.grid[shown], self.splines, self.balance
        parameters = {"splines": draw(splines.coefficients, splines.covariance)}
        tracer = splines.profiles(parameters["splines"], s)
        mass, beta = tracer.pop("mass"), tracer.pop("beta")
        knots = {"splines": np.exp(splines.basis.knots).tolist()}
        likelihood, share, scatter, constrained = None, None, None, self.constrained
        solved = splines if self.settings.method == "paper" else balance

        def mass_of(coefficients: Array) -> Array:
            if solved is splines:
                return splines.profiles(coefficients, s)["mass"]
            return np.exp(s) * balance.curve(coefficients)[:, shown] / G

        if (filled := self.moments.by_patch[..., 0].sum(axis=1) > 0).sum() >= 4:  # the spatial jackknife
            centre, offsets = solved.coefficients, resampling_offsets(solved.influence, filled)
            scatter = np.linalg.norm(mass_of(centre + offsets) - mass_of(centre - offsets), axis=0) / 2
        if solved is balance:
            parameters["speed"] = draw(balance.coefficients, balance.covariance)
            mass = mass_of(parameters["speed"])
            basis, covariance, prior = balance.basis, balance.covariance, balance.prior
            knots["speed"] = np.exp(basis.knots).tolist()
            share, constrained = where_stars_decide(basis, covariance, prior, s, constrained)
            likelihood = SpeedLikelihood.of_posterior(
                np.exp(basis.knots), balance.coefficients, covariance, prior.centre, prior.precision
            )
        diagnostics = {
            "knots": knots,
            "smoothing": {"speed": balance.prior.tau, "penalties": list(splines.penalties)},
            "chi_squared": balance.chi_squared,
            "degrees_of_freedom": balance.freedom,
            "equilibrium_p_value": balance.p_value,
        }
        if likelihood is not None and HALO_RADII[0] < np.exp(balance.middle) < HALO_RADII[1]:
            diagnostics["priors"] = {"slope": [*(self.settings.slope_prior or SLOPE_PRIOR)]}
        motion = self.motion
        motions = motion.vectors(draw(motion.coefficients, motion.covariance), s) if motion else {}
        profile = MassProfile(rules.radii_of(s), mass, beta, constrained, tracer, scatter, prior_share=share)
        return Estimate(profile, diagnostics, parameters, motions, likelihood=likelihood)
