"""The paper's claims about its surveys and their deconvolution: sections 3.3, 4.3 and 5."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.units import distance_from_modulus
from nimble_lib.paper.claims.claim import ALIKE, GOOD, Claim, mocks_of, percent, within
from nimble_lib.paper.claims.error_free import streaming_speed
from nimble_lib.paper.trials import Limits, Sighting, Trial, Trials, scored_radii, shell_profiles
from nimble_lib.survey.selection import DESI

Item = TypeVar("Item")


def survey_claims(trials: Trials) -> list[Claim]:
    """Claims that need DR4, or several solar positions, are left out if the trials lack them."""
    return [*_catalogues(trials), *_profiles(trials), *_masses(trials), *_releases(trials)]


def pick(items: Mapping[Sighting, Item], release: str, *galaxies: str) -> list[Item]:
    """Those of one release, from every solar position, of the named galaxies or of all."""
    return [
        item
        for (galaxy, _, each), item in items.items()
        if each == release and galaxy in (galaxies or [galaxy])
    ]


def _catalogues(trials: Trials) -> Iterator[Claim]:
    fits = pick(trials.deconvolved, "dr3")
    mocks, counts = mocks_of(fits), [len(stars) for stars in pick(trials.seen, "dr3")]
    yield Claim(
        "3.3",
        "Roughly 20,000 to 30,000 tracers are left after selection",
        "every catalogue has 18,000 to 33,000, which allows 10%",
        f"{min(counts):,} to {max(counts):,}",
        min(counts) >= 18_000 and max(counts) <= 33_000,
        mocks,
        setup=True,
    )
    near, far = distance_from_modulus(np.array([-1.0, 1.0]) * (DESI.scatter or np.nan))
    spread = np.log(far / near) / 2
    yield Claim(
        "3.3",
        "A scatter of 0.24 mag is about a 10% error in distance",
        "the survey's scatter in ln D rounds to 10%",
        percent(spread),
        0.095 <= spread < 0.15,
        [],
        setup=True,
    )
    releases = sorted({release for *_, release in trials.seen})
    unbound = np.array(
        [
            np.sum(np.linalg.norm(stars.velocity, axis=1) > mocks[0].escape_speed(stars.radius))
            for stars in (trials.seen[trials.galaxies[0], 0, release] for release in releases)
        ]
    )
    yield Claim(
        "3.3",
        "Dramatically fewer stars of m12f seem unbound with each Gaia release (Figure 2)",
        "the count falls each time, and by over half in all",
        ", ".join(f"{release.upper()} {count:,}" for release, count in zip(releases, unbound, strict=True)),
        np.all(np.diff(unbound) < 0) and unbound[-1] < unbound[0] / 2,
        mocks[:1],
    )
    true = {galaxy: _tangential_far_out(trials.error_free[galaxy].mock.tracers) for galaxy in trials.galaxies}
    for release in releases:
        errors = np.array([trial.error(100) for trial in pick(trials.face_value, release)])
        excess = [
            _tangential_far_out(stars) / true[galaxy]
            for (galaxy, _, each), stars in trials.seen.items()
            if each == release
        ]
        stress = "" if release == "dr5" else ", especially so"
        yield Claim(
            "3.3",
            f"Without deconvolution the outer mass blows up and is unusable: {release.upper()}{stress}",
            f"every M(<100 kpc) is over {GOOD:.0%} too high"
            if release == "dr5"
            else "every M(<100 kpc) is doubled",
            percent(errors, "+"),
            errors.min() > (GOOD if release == "dr5" else 1),
            mocks,
            context=f"Observed σ_t² at 100 kpc is {min(excess):.1f} to {max(excess):.1f} times the truth.",
        )


def _tangential_far_out(particles: Particles) -> float:
    """σ_t² in the last shell. Leaving out the inner particles only saves time."""
    return float(shell_profiles(particles.select(particles.radius > 50))[1]["tangential"][-1])


def _profiles(trials: Trials) -> Iterator[Claim]:
    """Figure 6, which is of DR3 from the first solar position."""
    fits = [trials.deconvolved[galaxy, 0, "dr3"] for galaxy in trials.galaxies]
    seen, mocks = [trials.seen[galaxy, 0, "dr3"] for galaxy in trials.galaxies], mocks_of(fits)
    radius = shell_profiles(seen[0])[0]
    raw, true = ([shell_profiles(each)[1] for each in group] for group in (seen, [m.tracers for m in mocks]))
    fitted = [
        {name: np.median(draws, axis=0) / truth[name] - 1 for name, draws in trial.tracer(radius).items()}
        for trial, truth in zip(fits, true, strict=True)
    ]

    def worst(name: str, inner: float, outer: float) -> np.ndarray:
        return np.array([np.abs(each[name][(radius > inner) & (radius < outer)]).max() for each in fitted])

    excess, share = (
        np.array([each[name] / truth[name] for each, truth in zip(raw, true, strict=True)])
        for name in ("tangential", "density")
    )
    beyond = np.logical_and.accumulate(excess[:, ::-1] > 1 + GOOD, axis=1)[:, ::-1]
    onset = np.where(beyond, radius, np.inf).min(axis=1)
    yield Claim(
        "4.3",
        "The uncorrected σ_t² deviates strongly from around 40 kpc (Figure 6)",
        f"it stays over {GOOD:.0%} too high from a radius between 30 and 55 kpc",
        " / ".join(f"{each:.0f}" for each in onset) + " kpc",
        onset.min() >= 30 and onset.max() <= 55,
        mocks,
    )
    share = np.nan_to_num(share)
    drop = share[:, radius < 10].mean(axis=1) / share[:, (radius > 20) & (radius < 80)].mean(axis=1)
    yield Claim(
        "4.3",
        "The uncorrected density drops sharply within 10 kpc",
        "the share of tracers seen there is under half that from 20 to 80 kpc",
        f"{percent(drop)} of it",
        drop.max() < 0.5,
        mocks,
    )
    for paper, name, limits, count in (
        ("Deconvolution recovers σ_t² very well at large radii", "tangential", (40, 100), 3),
        ("Deconvolution recovers σ_r²", "radial", (10, 100), 3),
        ("The density of m12f is well recovered", "density", (5, 100), 1),
    ):
        errors = worst(name, *limits)[:count]
        criterion = f"every shell from {limits[0]} to {limits[1]} kpc is within {GOOD:.0%}"
        context = ""
        if name == "tangential":
            times = " / ".join(f"{each:.0f}" for each in excess[:, -1] - 1)
            context = (
                f"At 100 kpc the errors' variance is {times} times the motions', so "
                "the spline is extrapolating: see [tangential_dispersion.md](tangential_dispersion.md)."
            )
        met = errors.max() <= GOOD
        yield Claim("4.3", paper, criterion, percent(errors), met, mocks[:count], context=context)
    errors = worst("density", 5, 10)[1:]
    yield Claim(
        "4.3",
        "The densities of m12i and m12m have large errors within 10 kpc",
        f"each is off by over {GOOD:.0%} in some shell from 5 to 10 kpc",
        percent(errors),
        errors.min() > GOOD,
        mocks[1:],
    )


def _masses(trials: Trials) -> Iterator[Claim]:
    """Figure 7."""
    fits = pick(trials.deconvolved, "dr5")
    first, second, third = (pick(trials.deconvolved, "dr5", galaxy) for galaxy in trials.galaxies)
    inner = np.array([max(fit.worst((5, 20)) for fit in group) for group in (first, second, third)])
    yield Claim(
        "4.3",
        "DR5: all three galaxies have large errors within 20 kpc",
        f"each is off by over {GOOD:.0%} somewhere from 5 to 20 kpc",
        percent(inner),
        inner.min() > GOOD,
        mocks_of(fits),
    )
    yield within("4.3", "DR5: m12f is within 20% from 20 to about 85 kpc (Figure 7)", first, (20, 85), 0.2)
    yield within("4.3", "DR5: m12i is within 20% from 20 to 100 kpc (Figure 7)", second, (20, 100), 0.2)
    masses = np.array([np.median(fit.profile.mass_at(scored_radii((20, 100))), axis=0) for fit in third])
    fall = (1 - masses / np.maximum.accumulate(masses, axis=1)).max(axis=1)
    yield Claim(
        "4.3, 5",
        "DR5: the mass of m12m oscillates, and is not monotonic",
        "it falls somewhere from 20 to 100 kpc, from some solar position",
        f"falls by {percent(fall)}",
        fall.max() > 0,
        mocks_of(third),
        context=f"The paper blames streaming, which here is {streaming_speed(third[0].mock):.0f} km/s.",
    )
    perfect, observed = (
        trials.error_free[trials.galaxies[2]].rms((20, 100)),
        [f.rms((20, 100)) for f in third],
    )
    yield Claim(
        "4.3",
        "m12m is fitted better from perfect data than after deconvolution",
        "the RMS error from 20 to 100 kpc is below that of every DR5 fit",
        f"{perfect:.1%} against {percent(observed)}",
        perfect < min(observed),
        mocks_of(third),
    )
    for section, release, words in (
        ("4.3", "dr3", "usually within 20%"),
        ("4.3, 5", "dr5", "around 20%, often better"),
    ):
        errors = np.array([fit.error(100) for fit in pick(trials.deconvolved, release)])
        good = int(np.sum(np.abs(errors) <= 0.2))
        yield Claim(
            section,
            f"{release.upper()}: the error at 100 kpc is {words}",
            "over half of the fits are within 20%",
            f"{good} of {len(errors)}: {percent(errors, '+')}",
            good > len(errors) / 2,
            mocks_of(fits),
        )


def _releases(trials: Trials) -> Iterator[Claim]:
    """DR3 against DR5, and DR4 between them."""
    early, middle, late = (pick(trials.deconvolved, release) for release in ("dr3", "dr4", "dr5"))
    yield _alike("DR3 and DR5 are nearly identical for m12f", trials, trials.galaxies[0], (20, 100))
    yield _alike(
        "DR3 and DR5 are nearly identical for m12i out to 50 kpc", trials, trials.galaxies[1], (20, 50)
    )
    wide, narrow = (np.array([fit.width(100) for fit in group]) for group in (early, late))
    yield Claim(
        "4.3",
        "The credible intervals are wider for DR3 than for DR5",
        "at 100 kpc, for every galaxy and solar position",
        f"±{wide.mean():.1%} against ±{narrow.mean():.1%} on average; wider in {np.sum(wide > narrow)} of "
        f"{len(wide)}",
        np.all(wide > narrow),
        mocks_of(early),
    )
    if len(early) > len(trials.galaxies):
        before, after = (
            np.array([_spread(pick(trials.deconvolved, release, galaxy)) for galaxy in trials.galaxies[1:]])
            for release in ("dr3", "dr5")
        )
        yield Claim(
            "4.3, 5",
            "For m12i and m12m, solar positions differ more with DR3 than with DR5",
            "their range, averaged from 50 to 100 kpc, is larger for both",
            f"{percent(before)} against {percent(after)}",
            np.all(before > after),
            mocks_of(pick(trials.deconvolved, "dr3", *trials.galaxies[1:])),
        )
    if middle:
        old, between, new = (np.array([fit.error(100) for fit in group]) for group in (early, middle, late))
        width = np.array([fit.width(100) for fit in middle])
        outside = np.abs(between - np.clip(between, np.minimum(old, new), np.maximum(old, new)))
        yield Claim(
            "3.3",
            "The DR4 results lie between those of DR3 and DR5",
            "at 100 kpc, so does the mean interval, and every mass to within its own",
            f"intervals ±{wide.mean():.1%}, ±{width.mean():.1%}, ±{narrow.mean():.1%}; "
            f"{np.sum(outside <= width)} of {len(width)} masses ({np.sum(outside == 0)} strictly)",
            narrow.mean() < width.mean() < wide.mean() and np.all(outside <= width),
            mocks_of(middle),
        )


def _alike(paper: str, trials: Trials, galaxy: str, limits: Limits) -> Claim:
    early, late = (pick(trials.deconvolved, release, galaxy) for release in ("dr3", "dr5"))
    gaps = np.array(
        [np.abs(a.across(limits) - b.across(limits)).max() for a, b in zip(early, late, strict=True)]
    )
    criterion = f"they differ by ≤ {ALIKE:.0%} from {limits[0]} to {limits[1]} kpc, at each solar position"
    return Claim("4.3", paper, criterion, percent(gaps), gaps.max() <= ALIKE, mocks_of(early))


def _spread(fits: list[Trial]) -> float:
    return float(np.ptp([fit.across((50, 100)) for fit in fits], axis=0).mean())
