"""The paper's claims about its mocks and their error-free fits: sections 3.1, 3.2, 4.1, 4.2 and 5."""

from collections.abc import Iterator

import numpy as np

from nimble_lib.mocks.mock import Mock
from nimble_lib.paper.claims.claim import ALIKE, NEARLY_ALL, Claim, mocks_of, mostly_within, percent, within
from nimble_lib.paper.trials import Trial, Trials

AXIS_RATIOS = (1.0, 0.9, 0.8, 0.7, 0.6)
DISC_MODELS = ("galaxy_plain", "galaxy_disc_stars", "galaxy_radial")


def error_free_claims(trials: Trials) -> list[Claim]:
    halos = {q: trials.error_free[f"halo_q{q}"] for q in AXIS_RATIOS}
    discs = [trials.error_free[name] for name in DISC_MODELS]
    return [*_halo_alone(halos), *_halo_disc_bulge(discs), *_cosmological(trials, [*halos.values(), *discs])]


def _halo_alone(halos: dict[float, Trial]) -> Iterator[Claim]:
    mocks, shown = mocks_of(halos.values()), [halos[q] for q in (1.0, 0.8, 0.6)]
    measured = np.array([mock.details["axis_ratio"] for mock in mocks])
    yield Claim(
        "3.1",
        "The halo-alone models have axis ratios from 1.0 to 0.6",
        "each within 0.05 of its name, at the half-mass radius",
        " / ".join(f"{q:.2f}" for q in measured),
        np.abs(measured - AXIS_RATIOS).max() <= 0.05,
        mocks,
        setup=True,
    )
    for q in (1.0, 0.8, 0.6):
        yield within(
            "4.1, 5", f"q = {q}: the error is under 4% beyond 5 kpc (Figure 3)", [halos[q]], (5, 70), 0.04
        )
    for q in (0.9, 0.7):
        yield within("4.1", f"q = {q} performs in line with Figure 3", [halos[q]], (5, 70), 0.04)
    yield mostly_within(
        "4.1", "No more than 4% at most radii (Figure 3's caption)", shown, (1, 70), 0.04, 0.5
    )
    inner, outer = (np.array([trial.worst(limits) for trial in shown]) for limits in ((1, 5), (5, 70)))
    yield Claim(
        "4.1",
        "The error has a blip within 5 kpc (Figure 3)",
        "the largest error from 1 to 5 kpc exceeds that beyond",
        f"{inner.max():.1%} against {outer.max():.1%}",
        inner.max() > outer.max(),
        mocks_of(shown),
    )
    rms = np.array([trial.rms((5, 70)) for trial in shown])
    yield Claim(
        "4.1, 5",
        "q = 0.6 is the least stable, but flattening raises the error only slightly",
        f"its RMS error from 5 to 70 kpc is the largest, by at most {ALIKE:.0%} of the mass",
        percent(rms),
        rms.argmax() == 2 and np.ptp(rms) <= ALIKE,
        mocks_of(shown),
    )


def _halo_disc_bulge(discs: list[Trial]) -> Iterator[Claim]:
    plain, mixed, _ = (len(trial.mock.tracers) for trial in discs)
    yield Claim(
        "3.1",
        "300,000 halo particles, and 40,000 more from the disc in one model",
        "the same counts",
        f"{plain:,} and {mixed - plain:,}",
        (plain, mixed - plain) == (300_000, 40_000),
        mocks_of(discs[:2]),
        setup=True,
    )
    yield within("4.1", "With a disc and bulge, within 10% beyond 10 kpc (Figure 4)", discs, (10, 80), 0.1)
    caption = "With a disc and bulge, at most 10% at most radii (Figure 4's caption)"
    yield mostly_within("4.1", caption, discs, (5, 80), 0.1, 0.5)
    yield mostly_within(
        "5", "With a disc and bulge, almost always within 10%", discs, (5, 80), 0.1, NEARLY_ALL
    )
    yield mostly_within("5", "With a disc and bulge, under 5% at most radii", discs, (5, 80), 0.05, 0.5)
    inner, outer = (
        np.ptp([each.across(limits) for each in discs], axis=0).max() for limits in ((5, 30), (30, 80))
    )
    yield Claim(
        "4.1",
        "With a disc and bulge, the three variants differ only within about 30 kpc",
        f"their errors differ by ≤ {ALIKE:.0%} from 30 to 80 kpc",
        f"{outer:.1%}",
        outer <= ALIKE,
        mocks_of(discs),
        f"from 5 to 30 kpc, {inner:.1%}",
    )
    yield _too_low("With a disc and bulge, the mass is too low beyond about 40 kpc", discs, 80)


def _cosmological(trials: Trials, equilibrium: list[Trial]) -> Iterator[Claim]:
    fits = [trials.error_free[galaxy] for galaxy in trials.galaxies]
    mocks = mocks_of(fits)
    counts = [len(mock.tracers) for mock in mocks]
    yield Claim(
        "3.2",
        "About 200,000 tracers pass the cuts: 187,457 / 229,347 / 217,286",
        "each from 180,000 to 230,000 (stand-ins are built to this size)",
        " / ".join(f"{count:,}" for count in counts),
        min(counts) >= 180_000 and max(counts) <= 230_000,
        mocks,
        setup=True,
    )
    speeds = np.array([streaming_speed(mock) for mock in mocks])
    yield Claim(
        "3.2",
        "m12m has the most streaming motion (Figure 1)",
        "the third has the largest mean of r̂ × v from 20 to 100 kpc (its stand-in is built to)",
        " / ".join(f"{speed:.0f}" for speed in speeds) + " km/s",
        speeds.argmax() == 2,
        mocks,
        setup=True,
    )
    yield within("4.2, 5", "Error-free Latte: within 15% from 5 to 100 kpc (Figure 5)", fits, (5, 100), 0.15)
    yield mostly_within(
        "4.2", "Error-free Latte: within 15% nearly everywhere", fits, (5, 100), 0.15, NEARLY_ALL
    )
    yield within("5", "Error-free Latte: about 5 to 15% on M(<100 kpc)", fits, (100, 100), 0.15)
    yield _too_low("The Latte masses are too low beyond about 40 kpc", fits, 100)

    far, rich, poor = (
        [trials.error_free[f"{sample}/{galaxy}"] for galaxy in trials.galaxies]
        for sample in ("to_200_kpc", "metal_rich", "metal_poor")
    )
    yield within("4.2", "With the last knot at 100 kpc, ≲ 15% out to 200 kpc", far, (5, 200), 0.15)
    yield within("5", "With the last knot at 100 kpc, 15% on M(<200 kpc)", far, (200, 200), 0.15)
    yield within("4.2", "With [M/H] < −1.0, ≲ 20%", rich, (5, 100), 0.2)
    yield within("4.2", "With [M/H] < −2.0, ≲ 20%", poor, (5, 100), 0.2)
    yield within("5", "With more metal-rich stars, up to 20% on M(<100 kpc)", rich, (100, 100), 0.2)

    messy, settled = (np.mean([trial.rms((10, 70)) for trial in group]) for group in (fits, equilibrium))
    yield Claim(
        "4.2",
        "Disequilibrium costs more accuracy than asymmetry does",
        "the mean RMS error from 10 to 70 kpc exceeds that of the eight equilibrium models",
        f"{messy:.1%} against {settled:.1%}",
        messy > settled,
        mocks,
    )
    worst = np.array([trial.worst((5, 100)) for trial in fits])
    yield Claim(
        "4.3",
        "Even with perfect data, m12m deviates most",
        "the third has the largest error from 5 to 100 kpc",
        percent(worst),
        worst.argmax() == 2,
        mocks,
    )


def _too_low(paper: str, fits: list[Trial], outer: float) -> Claim:
    means, noise = np.transpose([trial.offset((40, outer)) for trial in fits])
    criterion = f"each mean error from 40 to {outer} kpc is negative, by over twice its noise"
    errors = np.array([trial.across((40, outer)) for trial in fits])
    detail = f"single radii range from {errors.min():+.1%} to {errors.max():+.1%}"
    met = np.all(means < -2 * noise)
    return Claim("4.2", paper, criterion, percent(means, "+"), met, mocks_of(fits), detail)


def streaming_speed(mock: Mock) -> float:
    """The size of the mean of r̂ × v from 20 to 100 kpc, in km/s."""
    radius = mock.tracers.radius
    halo = mock.tracers.select((radius > 20) & (radius < 100))
    return float(np.linalg.norm(np.cross(halo.position / halo.radius[:, None], halo.velocity).mean(axis=0)))
