"""The fit of error-free particles, by either method."""

from functools import cached_property

import numpy as np

from nimble_lib.core.calibration import DISTANCE_SCALE
from nimble_lib.core.data import MassProfile, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.estimate import DRAWS, HALO_RADII, Estimate, Settings, log_grid, log_knots
from nimble_lib.estimators.jeans.halo_model import check_settings, where_stars_decide
from nimble_lib.estimators.jeans.moments import MomentFit, Moments, fit_moments
from nimble_lib.estimators.jeans.regression_fit import RegressionFit
from nimble_lib.estimators.jeans.sampler import gaussian_offsets
from nimble_lib.estimators.jeans.spline_fit import SplineFit, fit_splines
from nimble_lib.estimators.priors import SLOPE_PRIOR
from nimble_lib.survey.patches import resampling_offsets

LEAST_PATCHES = 4  # of sky, for a spatial jackknife
STARS_PER_KNOT = 200  # the fewest for which a wide range of radii earns more knots by default


class ErrorFreeFit:
    """The fit of one sample of particles, by the paper's method or by the direct one.

    Parameters
    ----------
    particles : Particles
    settings : Settings
    span : (float, float), optional
        Only the particles between these radii, in kpc, are used. By default the paper's method is given every
        particle. The direct method is given those between the end knots or, if no knots are set, all but
        0.5% at each end.

    Attributes
    ----------
    splines : SplineFit
        The densities of the particles' number and kinetic energy, which the model checks compare with them.
    tracer_fit : RegressionFit or SplineFit
        The fit that gives β and the tracers' profiles. For the paper's method it is that of the paper's
        section 2.1, and gives the mass too. For the direct method it is `splines`.
    """

    def __init__(
        self, particles: Particles, settings: Settings, span: tuple[float, float] | None = None
    ) -> None:
        check_settings(settings)
        if settings.distance_scale not in (DISTANCE_SCALE, (1, 0)):
            raise InputError("--distance-scale needs sky observables. Leave it out for x, y and z.")
        self.settings = settings
        radius = particles.radius if particles.weight is None else particles.radius[particles.weight > 0]
        self.knots = settings.knots or _default_knots(radius, settings.method)
        inner, outer, count = self.knots
        first, last = span or ((inner, outer) if settings.knots else rules.trimmed_range(radius, 0.005, 2))
        self.constrained = rules.constrained_range(radius, (first, last, count))
        # The sample may end at a cut, so neither the span nor the knots go beyond its last particles.
        first = max(first, radius[radius > 0].min())
        last = min(last, radius.max())
        knots = (max(inner, first), min(outer, last), count)

        wanted = [name for name, on in (("rotation", settings.streaming), ("reflex", settings.reflex)) if on]
        self.motion = None
        self.particles = particles
        if wanted:
            from nimble_lib.estimators.jeans.mean_motion import fit_mean_motion

            self.motion = fit_mean_motion(particles, wanted)
            self.particles = self.motion.without_reflex(particles)
        self.moments = Moments.of(self.particles, first, last)
        if self.moments.effective_count < rules.LEAST_STARS * 0.8:
            raise InputError(
                f"Between {first:.3g} and {last:.3g} kpc there are in effect only "
                f"{self.moments.effective_count:.0f} stars, and a fit needs {rules.LEAST_STARS}. Widen "
                "--knots, or check the weights."
            )
        self._span = (first, last)
        shown = rules.reported_range(self.constrained)
        self.grid = log_grid(min(first, shown[0]), max(last, shown[1]))
        self.splines = fit_splines(self.moments, SplineBasis(log_knots(*knots), natural=False))
        self.tracer_fit: RegressionFit | SplineFit = self.splines
        if settings.method == "paper":
            given = self.particles
            if span:
                given = given.select((given.radius >= span[0]) & (given.radius <= span[1]))
            self.tracer_fit = RegressionFit.of(given, knots)

    @cached_property
    def balance(self) -> MomentFit:
        """The direct method's solution. Under either method it tests for equilibrium."""
        settings = self.settings
        count = rules.speed_knot_count(*self._span)
        if settings.knots and settings.method == "direct":
            count = settings.knots[2]
        curves = self.splines.curves(self.splines.coefficients[None], self.moments.s)[:, 0].T
        mean_squares = np.exp(curves - curves[:, :1])
        vcirc_basis = SplineBasis(log_knots(*self._span, count))
        return fit_moments(self.moments, vcirc_basis, self.grid, mean_squares, settings.slope_prior)

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """The profiles of draws from the Gaussian of each fit's covariance."""

        def draw(centre: Array, covariance: Array) -> Array:
            return centre + gaussian_offsets(covariance, DRAWS // 2, rng)

        s = self.grid[rules.reported(self.grid, self.constrained)]
        tracer_fit = self.tracer_fit
        balance = self.balance
        parameters = {"splines": draw(tracer_fit.coefficients, tracer_fit.covariance)}
        tracer = tracer_fit.profiles(parameters["splines"], s)
        mass = tracer.pop("mass")
        beta = tracer.pop("beta")
        knots = {"splines": np.exp(tracer_fit.basis.knots).tolist()}
        diagnostics = {
            "knots": knots,
            "smoothing": {"speed": balance.prior.tau, "penalties": list(tracer_fit.penalties)},
            "chi_squared": balance.chi_squared,
            "degrees_of_freedom": balance.freedom,
            "equilibrium_p_value": balance.p_value,
        }
        constrained = self.constrained
        prior_share = None
        likelihood = None
        if self.settings.method != "paper":
            from nimble_lib.core.speed_likelihood import SpeedLikelihood

            parameters["speed"] = draw(balance.coefficients, balance.covariance)
            mass = self._mass(parameters["speed"])
            knots["speed"] = np.exp(balance.basis.knots).tolist()
            prior = balance.prior
            prior_share, constrained = where_stars_decide(
                balance.basis, balance.covariance, prior, s, constrained
            )
            likelihood = SpeedLikelihood.of_posterior(
                np.exp(balance.basis.knots),
                balance.coefficients,
                balance.covariance,
                prior.centre,
                prior.precision,
            )
            if HALO_RADII[0] < np.exp(balance.middle) < HALO_RADII[1]:
                diagnostics["priors"] = {"slope": [*(self.settings.slope_prior or SLOPE_PRIOR)]}
        motion = self.motion
        motions = motion.vectors(draw(motion.coefficients, motion.covariance), s) if motion else {}
        profile = MassProfile(
            rules.radii_of(s), mass, beta, constrained, tracer, self._jackknife(), prior_share=prior_share
        )
        return Estimate(profile, diagnostics, parameters, motions, likelihood=likelihood)

    def _mass(self, coefficients: Array) -> Array:
        """The mass at the reported radii, for rows of the chosen method's coefficients."""
        shown = rules.reported(self.grid, self.constrained)
        if self.settings.method == "paper":
            return self.tracer_fit.profiles(coefficients, self.grid[shown])["mass"]
        return np.exp(self.grid[shown]) * self.balance.curve(coefficients)[:, shown] / G

    def _jackknife(self) -> Array | None:
        """The scatter of the mass when whole patches of sky are resampled."""
        filled = self.moments.by_patch[..., 0].sum(axis=1) > 0
        if filled.sum() < LEAST_PATCHES:
            return None
        solved = self.tracer_fit if self.settings.method == "paper" else self.balance
        offsets = resampling_offsets(solved.influence, filled)
        change = self._mass(solved.coefficients + offsets) - self._mass(solved.coefficients - offsets)
        return np.linalg.norm(change, axis=0) / 2


def _default_knots(radius: Array, method: str) -> tuple[float, float, int]:
    if method != "paper":
        return rules.paper_knots(radius, (0.03, 0.97))
    # The paper's density ignores particles beyond its knots, so they span all the radii that are quoted. A
    # large sample gets a knot for each e-fold of radius, which is about the spacing of the paper's Figure 3.
    inner, outer, count = rules.paper_knots(radius, (0.01, 0.99))
    for_range = round(np.log(outer / inner)) + 1
    return inner, outer, max(count, min(for_range, len(radius) // STARS_PER_KNOT))
