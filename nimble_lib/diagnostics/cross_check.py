"""Does `df`, which needs no density, find the mass that `direct` found, and the table free of faults?"""

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, MassProfile, Particles, half_band
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun
from nimble_lib.core.units import G
from nimble_lib.diagnostics.cut_checks import faults_that_direct_ignores
from nimble_lib.estimators.df.calibration import NAMES
from nimble_lib.estimators.df.estimator import LEAST_STARS, DFFit
from nimble_lib.estimators.estimate import Settings
from nimble_lib.substructure.finder import find_substructure

MOST_STARS = 4000  # enough to show a gross error, and quick to fit
RADII = (10.0, 40.0)  # kpc: nearer and farther, `df` has large systematic errors of its own
LEAST_GAP = np.log(1.2)  # in ln M
LEAST_SIGMAS = 2.5  # of the two statistical errors together
# `direct` holds the calibration fixed, and has no contaminants. A fault matters if it is this large, and if
# it is also FAULT_SIGMAS of its own error.
LEAST_FAULTS = {"distance_scale": 0.03, "pm_error_scale": 0.3}  # in their logarithms
LEAST_SHARE = 0.05
FAULT_SIGMAS = 3.0


def check_against_df(
    profile: MassProfile, stars: Catalogue | Particles, sun: Sun, settings: Settings
) -> list[Finding]:
    """Fit `df` to some of the table's stars, before any removal. If it does not apply, nothing is found."""
    radius = profile.radius
    compared = ~profile.extrapolated & (radius >= RADII[0]) & (radius <= RADII[1])
    if len(stars) < LEAST_STARS or not compared.any():
        return []
    some = stars.select(np.random.default_rng(0).permutation(len(stars))[: 3 * MOST_STARS])
    some = some.select(np.flatnonzero(find_substructure(some, sun) == 0)[:MOST_STARS])
    priors = Settings(
        "df", slope_prior=settings.slope_prior, distance_scale=settings.distance_scale, host=settings.host
    )
    try:
        other = DFFit(some, sun, priors)
    except (InputError, np.linalg.LinAlgError):
        return []
    compared &= (radius >= other.constrained[0]) & (radius <= other.constrained[1])
    faults = [*faults_that_direct_ignores(other), *_better_served(other, settings)]
    return [*faults, *_disagreement(profile, compared, other)]


def _better_served(other: DFFit, settings: Settings) -> list[Finding]:
    """A finding if the table has faults for which `df` allows, and `direct` does not."""
    if not other.table.on_sky:
        return []
    calibration = other.likelihood.slices["calibration"]
    moved = other.mean[calibration] - other.posterior.centre[calibration]
    error = np.sqrt(np.diag(other.covariance))[calibration]
    numbers = {}
    faults = []
    for name, least in LEAST_FAULTS.items():
        index = NAMES.index(name)
        if abs(moved[index]) > max(least, FAULT_SIGMAS * error[index]):
            numbers[name] = float(np.exp(other.mean[calibration][index]))
            what = "distances" if name == "distance_scale" else "proper-motion errors"
            faults.append(f"the {what} must be multiplied by {numbers[name]:.2f}")
    for name, doing in (("disc", "move with the disc"), ("wrong_distance", "lie at other distances")):
        share = other.likelihood.contaminants.share(name, other.block("contaminants"))[0]
        if share > LEAST_SHARE:
            numbers[f"{name}_share"] = share
            faults.append(f"{share:.0%} of the stars {doing}")
    if not faults:
        return []
    message = f"the velocities show that {', and that '.join(faults)}. This method does not allow for that."
    options = "--method df --density counts" if settings.density is None else "--method df"
    remedy = f"Add {options}, which uses the same density and also fits the calibration and the contaminants."
    return [Finding("df_would_serve", message, remedy, "cause", numbers)]


def _disagreement(profile: MassProfile, compared: NDArray[np.bool_], other: DFFit) -> list[Finding]:
    """A finding if the two masses differ at any of the `compared` radii."""
    radius = profile.radius[compared]
    log_mass = np.log(profile.mass[:, compared])
    speed = other.posterior.speed
    design = 2 * other.likelihood.basis(np.log(radius))
    gap = np.median(log_mass, axis=0) - np.log(radius / G) - design @ other.mean[speed]
    variance = half_band(log_mass) ** 2 + (design @ other.covariance[speed, speed] * design).sum(axis=1)
    sigmas = np.where(np.abs(gap) > LEAST_GAP, np.abs(gap) / np.sqrt(variance), 0.0)
    if not (sigmas > LEAST_SIGMAS).any():
        return []
    worst = sigmas.argmax()
    numbers = {"radius": radius[worst], "ratio": np.exp(gap[worst]), "sigma": sigmas[worst]}
    message = (
        "the methods disagree: near {radius:.3g} kpc this mass is {ratio:.2f} times that of --method df "
        "({sigma:.1f} sigma), so one of them is further off than its errors say."
    )
    remedy = (
        "Run --method df without --density, and quote both. It needs no density or selection and fits the "
        "distance scale, so suspect those first, and then debris that is not mixed."
    )
    return [Finding("methods_disagree", message.format(**numbers), remedy, numbers=numbers)]
