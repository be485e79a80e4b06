"""The paper's claims about Latte galaxies in general: its abstract, and sections 3.3, 4.2, 4.3 and 5.

Each function judges the galaxies in `trials.galaxies`. It leaves out a claim whose fits are lacking.
"""

from collections.abc import Iterator

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.paper.claims.claim import (
    GOOD,
    MOST,
    NEARLY_ALL,
    Claim,
    mostly_within,
    percent,
    too_low,
    within,
    within_at,
)
from nimble_lib.paper.claims.equilibrium import DISC_MODELS, HALOS
from nimble_lib.paper.trials import Limits, Trial, Trials, shell_profiles


def headline_claims(trials: Trials) -> Iterator[Claim]:
    fits = [trials.error_free[galaxy] for galaxy in trials.galaxies]
    paper = "With perfect data, the mass of a Latte galaxy is right to 15% from 5 to 100 kpc."
    yield within("4.2, 5", paper, fits, (5, 100), 0.15)
    # Section 4.3 excepts the radii within 20 kpc and beyond 85 kpc, and one galaxy of its three.
    for release in ("dr5", "dr3"):
        worst = np.array([fit.worst((20, 85)) for fit in trials.fits(release)])
        good = np.count_nonzero(worst <= GOOD)
        yield Claim(
            "abstract, 4.3",
            f"With DESI's selection and the errors of Gaia {release.upper()}, the mass is right to 20%.",
            "Over half of the fits are within 20% at every radius from 20 to 85 kpc.",
            f"{good} of {len(worst)} fits are within 20% from 20 to 85 kpc; largest error {worst.max():.1%}",
            good > MOST * len(worst),
        )


def general_claims(trials: Trials) -> list[Claim]:
    parts = (headline_claims, _error_free, _face_value, _profiles, _masses)
    return [claim for part in parts for claim in part(trials)]


def profile_error(fit: Trial, name: str, limits: Limits) -> float:
    """The largest error of one deconvolved profile, among the shells between two radii."""
    radius, truth = shell_profiles(fit.mock.tracers)
    error = np.median(fit.tracer(radius)[name], axis=0) / truth[name] - 1
    return float(np.abs(error[(radius > limits[0]) & (radius < limits[1])]).max())


def _error_free(trials: Trials) -> Iterator[Claim]:
    def samples(folder: str) -> list[Trial]:
        names = [folder + galaxy for galaxy in trials.galaxies]
        return [trials.error_free[name] for name in names if name in trials.error_free]

    fits = samples("")
    paper = "With perfect data, the error is within 15% nearly everywhere."
    yield mostly_within("4.2", paper, fits, (5, 100), 0.15, NEARLY_ALL)
    yield within_at("5", "With perfect data, M(<100 kpc) errs by about 5 to 15%.", fits, 100, 0.15)
    yield too_low("With perfect data, the mass is too low beyond about 40 kpc.", fits, 100)
    far = samples("to_200_kpc/")
    paper = "With the last knot at 100 kpc, the error is about 15% or less out to 200 kpc."
    yield within("4.2", paper, far, (5, 200), 0.15)
    yield within_at("5", "With the last knot at 100 kpc, M(<200 kpc) errs by 15%.", far, 200, 0.15)
    if rich := samples("metal_rich/"):
        yield within("4.2", "With [M/H] < −1.0, the error is about 20% or less.", rich, (5, 100), 0.2)
        yield within_at("5", "With [M/H] < −1.0, M(<100 kpc) errs by up to 20%.", rich, 100, 0.2)
    if poor := samples("metal_poor/"):
        yield within("4.2", "With [M/H] < −2.0, the error is about 20% or less.", poor, (5, 100), 0.2)
    disturbed = np.mean([fit.rms((10, 70)) for fit in fits])
    settled = np.mean([trials.error_free[name].rms((10, 70)) for name in (*HALOS.values(), *DISC_MODELS)])
    yield Claim(
        "4.2",
        "Disequilibrium costs more accuracy than asymmetry does.",
        "The mean RMS error from 10 to 70 kpc exceeds that of the eight equilibrium models.",
        f"{disturbed:.1%} against {settled:.1%}",
        disturbed > settled,
    )


def _face_value(trials: Trials) -> Iterator[Claim]:
    releases = sorted({release for *_, release in trials.seen})

    def seem_unbound(galaxy: str, release: str) -> int:
        stars = trials.seen[galaxy, 0, release]
        escape_speed = trials.error_free[galaxy].mock.escape_speed(stars.radius)
        return int(np.count_nonzero(np.linalg.norm(stars.velocity, axis=1) > escape_speed))

    unbound = np.array(
        [[seem_unbound(galaxy, release) for release in releases] for galaxy in trials.galaxies]
    )
    totals = zip(releases, unbound.sum(axis=0), strict=True)
    yield Claim(
        "3.3",
        "Dramatically fewer stars seem unbound with each Gaia release (Figure 2).",
        "In each galaxy the count falls each time, and by over half in all.",
        "; ".join(f"{count:,} in {release.upper()}" for release, count in totals),
        np.all(np.diff(unbound) < 0) and np.all(unbound[:, -1] < unbound[:, 0] / 2),
    )
    for release in releases:
        errors = np.array([trials.face_value[key].error(100) for key in trials.sightings(release)])
        least = GOOD if release == "dr5" else 1.0  # the paper says "especially" of the earlier releases
        yield Claim(
            "3.3",
            f"Without deconvolution, the errors of {release.upper()} blow up the outer mass.",
            f"Every M(<100 kpc) is over {least:.0%} too high.",
            percent(errors, "+.0%"),
            errors.min() > least,
        )


def _profiles(trials: Trials) -> Iterator[Claim]:
    """Figure 6, which is of DR3 from the first solar position."""
    fits = [trials.deconvolved[galaxy, 0, "dr3"] for galaxy in trials.galaxies]
    observed = [shell_profiles(trials.seen[galaxy, 0, "dr3"]) for galaxy in trials.galaxies]
    true = [shell_profiles(fit.mock.tracers)[1] for fit in fits]
    radius = observed[0][0]

    def observed_over_true(name: str) -> Array:
        return np.array([seen[name] / truth[name] for (_, seen), truth in zip(observed, true, strict=True)])

    too_high = observed_over_true("tangential") > 1 + GOOD
    stays_high = np.logical_and.accumulate(too_high[:, ::-1], axis=1)[:, ::-1]
    onset = np.where(stays_high, radius, np.inf).min(axis=1)
    yield Claim(
        "4.3",
        "The uncorrected σ_t² deviates strongly from around 40 kpc (Figure 6).",
        f"It stays over {GOOD:.0%} too high from some radius between 30 and 55 kpc.",
        "from " + " / ".join(f"{each:.0f}" for each in onset) + " kpc",
        onset.min() >= 30 and onset.max() <= 55,
    )
    share = np.nan_to_num(observed_over_true("density"))
    drop = share[:, radius < 10].mean(axis=1) / share[:, (radius > 20) & (radius < 80)].mean(axis=1)
    yield Claim(
        "4.3",
        "The uncorrected density drops sharply within 10 kpc (Figure 6).",
        "The share of tracers seen there is under half of the share seen from 20 to 80 kpc.",
        f"{percent(drop, '.0%')} of that share",
        drop.max() < 0.5,
    )
    for paper, name, limits in (
        ("Deconvolution recovers σ_t² very well at large radii (Figure 6).", "tangential", (40, 100)),
        ("Deconvolution recovers σ_r² (Figure 6).", "radial", (10, 100)),
    ):
        errors = np.array([profile_error(fit, name, limits) for fit in fits])
        criterion = f"Every shell from {limits[0]} to {limits[1]} kpc is within {GOOD:.0%}."
        yield Claim("4.3", paper, criterion, f"largest error {percent(errors)}", errors.max() <= GOOD)


def _masses(trials: Trials) -> Iterator[Claim]:
    """Figure 7."""
    inner = np.array(
        [max(fit.worst((5, 20)) for fit in trials.fits("dr5", each)) for each in trials.galaxies]
    )
    yield Claim(
        "4.3",
        "With DR5, the errors are large within 20 kpc (Figure 7).",
        f"Each galaxy errs by over {GOOD:.0%} somewhere from 5 to 20 kpc.",
        f"largest error {percent(inner, '.0%')}",
        inner.min() > GOOD,
    )
    for section, release, said in (
        ("4.3", "dr3", "usually within 20%"),
        ("5", "dr5", "around 20% or better"),
    ):
        errors = np.array([fit.error(100) for fit in trials.fits(release)])
        good = np.count_nonzero(np.abs(errors) <= GOOD)
        yield Claim(
            section,
            f"With {release.upper()}, M(<100 kpc) is {said} (Figure 7).",
            "Over half of the fits are within 20% at 100 kpc.",
            f"{good} of {len(errors)} fits; errors {percent(errors, '+.0%')}",
            good > MOST * len(errors),
        )
    error = {dr: np.array([fit.error(100) for fit in trials.fits(dr)]) for dr in ("dr3", "dr4", "dr5")}
    width = {dr: np.array([fit.width(100) for fit in trials.fits(dr)]) for dr in error}
    yield Claim(
        "4.3",
        "The credible intervals are wider with DR3 than with DR5 (Figure 7).",
        "At 100 kpc they are wider for every galaxy and solar position.",
        f"±{width['dr3'].mean():.1%} against ±{width['dr5'].mean():.1%} on average",
        np.all(width["dr3"] > width["dr5"]),
    )
    if trials.fits("dr4"):
        low, high = np.sort([error["dr3"], error["dr5"]], axis=0)
        between = (error["dr4"] >= low - width["dr4"]) & (error["dr4"] <= high + width["dr4"])
        mean_widths = [width[release].mean() for release in ("dr3", "dr4", "dr5")]
        yield Claim(
            "3.3",
            "The results of DR4 lie between those of DR3 and DR5.",
            "At 100 kpc the mean interval does, and so does every mass to within its own interval.",
            f"intervals {percent(mean_widths)}; {np.count_nonzero(between)} of {len(between)} masses",
            np.all(np.diff(mean_widths) < 0) and between.all(),
        )


def catalogue_check(trials: Trials) -> Claim:
    """Whether our catalogues are of the size of the paper's."""
    counts = [len(trials.seen[key]) for key in trials.sightings("dr3")]
    return Claim(
        "3.3",
        "A catalogue has roughly 20,000 to 30,000 stars.",
        "Every catalogue has 18,000 to 33,000, which allows 10%.",
        f"{min(counts):,} to {max(counts):,}",
        min(counts) >= 18_000 and max(counts) <= 33_000,
    )
