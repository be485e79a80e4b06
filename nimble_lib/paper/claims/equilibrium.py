"""The paper's claims about its equilibrium models: sections 3.1, 4.1 and 5."""

from collections.abc import Iterator

import numpy as np

from nimble_lib.paper.claims.claim import (
    ALIKE,
    MOST,
    NEARLY_ALL,
    Claim,
    mostly_within,
    percent,
    too_low,
    within,
)
from nimble_lib.paper.trials import Trials

HALOS = {q: f"halo_q{q}" for q in (1.0, 0.9, 0.8, 0.7, 0.6)}
DISC_MODELS = ("galaxy_plain", "galaxy_disc_stars", "galaxy_radial")
SHOWN = (1.0, 0.8, 0.6)  # the axis ratios of Figure 3


def headline_claims(trials: Trials) -> Iterator[Claim]:
    halos = [trials.error_free[name] for name in HALOS.values()]
    discs = [trials.error_free[name] for name in DISC_MODELS]
    paper = "The mass of a flattened halo is right to 4% beyond 5 kpc."
    yield within("4.1", paper, halos, (5, 70), 0.04)
    paper = "The mass of a galaxy with a disc and a bulge is right to 10% beyond 10 kpc."
    yield within("4.1", paper, discs, (10, 80), 0.1)


def halo_claims(trials: Trials) -> Iterator[Claim]:
    for q, name in HALOS.items():
        said = "the error is under 4% beyond 5 kpc" if q in SHOWN else "the errors are like those of Figure 3"
        yield within("4.1", f"With the axis ratio q = {q}, {said}.", [trials.error_free[name]], (5, 70), 0.04)
    shown = [trials.error_free[HALOS[q]] for q in SHOWN]
    yield mostly_within(
        "4.1", "In Figure 3 the error is at most 4% at most radii.", shown, (1, 70), 0.04, MOST
    )
    inner = np.max([trial.worst((1, 5)) for trial in shown])
    outer = np.max([trial.worst((5, 70)) for trial in shown])
    yield Claim(
        "4.1",
        "In Figure 3 the error has a blip within 5 kpc.",
        "The largest error from 1 to 5 kpc exceeds the largest beyond.",
        f"{inner:.1%} against {outer:.1%}",
        inner > outer,
    )
    rms = np.array([trial.rms((5, 70)) for trial in shown])
    yield Claim(
        "4.1, 5",
        "Of q = 1.0, 0.8 and 0.6 the last is the least stable, but its error is only slightly larger.",
        f"Its RMS error from 5 to 70 kpc is the largest, by at most {ALIKE:.0%} of the mass.",
        percent(rms),
        rms.argmax() == SHOWN.index(0.6) and np.ptp(rms) <= ALIKE,
    )


def disc_claims(trials: Trials) -> Iterator[Claim]:
    discs = [trials.error_free[name] for name in DISC_MODELS]
    yield within("4.1", "In Figure 4 the error is within 10% beyond 10 kpc.", discs, (10, 80), 0.1)
    for section, said, bound, share in (
        ("4.1", "at most 10% at most radii", 0.1, MOST),
        ("5", "almost always within 10%", 0.1, NEARLY_ALL),
        ("5", "under 5% at most radii", 0.05, MOST),
    ):
        yield mostly_within(section, f"In Figure 4 the error is {said}.", discs, (5, 80), bound, share)
    difference = np.ptp([trial.across((30, 80)) for trial in discs], axis=0).max()
    yield Claim(
        "4.1",
        "The three models of Figure 4 give similar masses beyond about 30 kpc.",
        f"Their errors differ by at most {ALIKE:.0%} from 30 to 80 kpc.",
        percent(difference),
        difference <= ALIKE,
    )
    yield too_low("In Figure 4 the mass is too low beyond about 40 kpc.", discs, 80)


def model_checks(trials: Trials) -> Iterator[Claim]:
    """Whether our models are like the paper's."""
    measured = np.array([trials.error_free[name].mock.details["axis_ratio"] for name in HALOS.values()])
    yield Claim(
        "3.1",
        "The halos have axis ratios from 1.0 to 0.6.",
        "At the half-mass radius, each is within 0.05 of its nominal value.",
        " / ".join(f"{q:.2f}" for q in measured),
        np.abs(measured - list(HALOS)).max() <= 0.05,
    )
    plain, mixed, _ = (len(trials.error_free[name].mock.tracers) for name in DISC_MODELS)
    yield Claim(
        "3.1",
        "A halo has 300,000 particles, and one model adds 40,000 from the disc.",
        "The counts are the same.",
        f"{plain:,} and {mixed - plain:,}",
        plain == 300_000 and mixed - plain == 40_000,
    )
