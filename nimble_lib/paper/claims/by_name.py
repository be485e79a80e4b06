"""The paper's claims about m12f, m12i and m12m by name. No other galaxy can test them."""

from collections.abc import Iterator

import numpy as np

from nimble_lib.mocks.mock import Mock
from nimble_lib.paper.claims.claim import ALIKE, GOOD, Claim, percent, within
from nimble_lib.paper.claims.cosmological import profile_error
from nimble_lib.paper.trials import Trials, scored_radii

TRACER_COUNTS = {"m12f": 187_457, "m12i": 229_347, "m12m": 217_286}  # from the paper's section 3.2


def claims_by_name(trials: Trials) -> list[Claim]:
    return [*_galaxies(trials), *_deconvolutions(trials), *_releases(trials)]


def _galaxies(trials: Trials) -> Iterator[Claim]:
    fits = [trials.error_free[galaxy] for galaxy in TRACER_COUNTS]
    counts = np.array([len(fit.mock.tracers) for fit in fits])
    yield Claim(
        "3.2",
        "The cuts leave 187,457 tracers in m12f, 229,347 in m12i and 217,286 in m12m.",
        f"Each count is within {ALIKE:.0%}.",
        " / ".join(f"{count:,}" for count in counts),
        np.abs(counts / list(TRACER_COUNTS.values()) - 1).max() <= ALIKE,
    )
    speeds = [_streaming_speed(fit.mock) for fit in fits]
    yield Claim(
        "3.2",
        "m12m has the most streaming motion (Figure 1).",
        "Its mean of r̂ × v from 20 to 100 kpc is the largest.",
        " / ".join(f"{speed:.0f}" for speed in speeds) + " km/s",
        speeds[-1] > max(speeds[:-1]),
    )
    worst = [fit.worst((5, 100)) for fit in fits]
    yield Claim(
        "4.3",
        "Even with perfect data, m12m deviates most.",
        "Its largest error from 5 to 100 kpc exceeds those of the others.",
        percent(worst),
        worst[-1] > max(worst[:-1]),
    )


def _deconvolutions(trials: Trials) -> Iterator[Claim]:
    error = profile_error(trials.deconvolved["m12f", 0, "dr3"], "density", (5, 100))
    yield Claim(
        "4.3",
        "The density of m12f is well recovered (Figure 6).",
        f"Every shell from 5 to 100 kpc is within {GOOD:.0%}.",
        f"largest error {error:.0%}",
        error <= GOOD,
    )
    errors = [
        profile_error(trials.deconvolved[each, 0, "dr3"], "density", (5, 10)) for each in ("m12i", "m12m")
    ]
    yield Claim(
        "4.3",
        "The densities of m12i and m12m have large errors within 10 kpc (Figure 6).",
        f"Each errs by over {GOOD:.0%} in some shell from 5 to 10 kpc.",
        f"largest error {percent(errors, '.0%')}",
        np.min(errors) > GOOD,
    )
    for galaxy, outer in (("m12f", 85), ("m12i", 100)):
        paper = f"With DR5, {galaxy} is within 20% from 20 to {outer} kpc (Figure 7)."
        yield within("4.3", paper, trials.fits("dr5", galaxy), (20, outer), 0.2)
    fits = trials.fits("dr5", "m12m")
    masses = np.array([np.median(fit.profile.mass_at(scored_radii((20, 100))), axis=0) for fit in fits])
    fall = (1 - masses / np.maximum.accumulate(masses, axis=1)).max(axis=1)
    yield Claim(
        "4.3, 5",
        "With DR5, the mass of m12m oscillates, and is not monotonic.",
        "From some solar position, it falls somewhere between 20 and 100 kpc.",
        f"it falls by {percent(fall)}",
        fall.max() > 0,
    )
    perfect = trials.error_free["m12m"].rms((20, 100))
    observed = [fit.rms((20, 100)) for fit in fits]
    yield Claim(
        "4.3",
        "m12m is fitted better from perfect data than after deconvolution.",
        "Its RMS error from 20 to 100 kpc is below that of every fit with DR5.",
        f"{perfect:.1%} against {percent(observed)}",
        perfect < min(observed),
    )


def _releases(trials: Trials) -> Iterator[Claim]:
    for galaxy, outer in (("m12f", 100), ("m12i", 50)):
        early, late = ([fit.across((20, outer)) for fit in trials.fits(dr, galaxy)] for dr in ("dr3", "dr5"))
        differences = np.abs(np.subtract(early, late)).max(axis=1)
        yield Claim(
            "4.3",
            f"DR3 and DR5 give nearly identical masses for {galaxy}, out to {outer} kpc.",
            f"From each solar position, they differ by at most {ALIKE:.0%} from 20 to {outer} kpc.",
            percent(differences),
            differences.max() <= ALIKE,
        )

    def spread(release: str, galaxy: str) -> float:
        return float(np.ptp([fit.across((50, 100)) for fit in trials.fits(release, galaxy)], axis=0).mean())

    if len(trials.fits("dr3", "m12i")) > 1:
        before = np.array([spread("dr3", galaxy) for galaxy in ("m12i", "m12m")])
        after = np.array([spread("dr5", galaxy) for galaxy in ("m12i", "m12m")])
        yield Claim(
            "4.3, 5",
            "For m12i and m12m, the solar positions differ more with DR3 than with DR5.",
            "Their range, averaged from 50 to 100 kpc, is larger for both.",
            f"{percent(before)} against {percent(after)}",
            np.all(before > after),
        )


def _streaming_speed(mock: Mock) -> float:
    """The size of the mean of r̂ × v from 20 to 100 kpc, in km/s."""
    radius = mock.tracers.radius
    halo = mock.tracers.select((radius > 20) & (radius < 100))
    return float(np.linalg.norm(np.cross(halo.position / halo.radius[:, None], halo.velocity).mean(axis=0)))
