"""The page of verdicts: a short table, then every claim with its criterion."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from nimble_lib.mocks.cosmological.galaxy import STAND_IN
from nimble_lib.paper.claims import cosmological, equilibrium
from nimble_lib.paper.claims.claim import ALIKE, GOOD, NEARLY_ALL, Claim, percent
from nimble_lib.paper.reports import markdown_table
from nimble_lib.paper.trials import Trials

THE_PAPERS = ("m12f", "m12i", "m12m")
# The labels of the two groups of several galaxies. Any other Latte galaxy is a group of its own.
PAPERS_GALAXIES = "m12f, m12i and m12m"
STAND_INS = "the stand-ins"

READING = f"""The paper is Rehemtulla, Valluri & Vasiliev (2022). An error is the median fitted mass over \
the mock's true mass, minus one. Radii are sampled evenly in ln r. Values parted by / are for each model, \
galaxy or solar position in turn.

Where the paper gives only words, we read "similar" as within {ALIKE:.0%}, "well recovered" as within \
{GOOD:.0%}, and "large" as beyond that. We read "nearly everywhere" and "almost always" as over \
{NEARLY_ALL:.0%} of the radii, and "most" and "usually" as over half.

A claim is **reproduced** or **not reproduced** only on the kind of data that the paper used. On other \
galaxies it **holds** or **does not hold**, which says how general it is, and cannot refute the paper. Our \
models are other random samples than the authors', so a claim near its limit can go either way.

This page leaves out the paper's inputs, which notebooks 01, 02 and 04 adopt, and the numbers that it quotes \
from other work. Notebook 10 measures the run time. No mock can test its forecast of 25% for real data."""
FIGURE_4 = (
    "The paper's section 4.1 limits its 10% for Figure 4 to the radii beyond 10 kpc. Its caption and its "
    "summary give no such limit, so we judge those statements from 5 kpc."
)
NOT_JUDGED = (
    "The paper also says how m12f, m12i and m12m differ: for example, that m12m streams most, and that its "
    "mass oscillates. Those claims are not judged here, because this run did not have those galaxies. "
    "`python run_all.py --latte DIR` judges them."
)


def claims_report(trials: Trials, improved: object = None, controls: object = None) -> str:
    """Judge the paper's claims.

    Parameters
    ----------
    trials : Trials
    improved, controls : optional
        An earlier release took these. They are ignored.

    Returns
    -------
    str
        Markdown.
    """
    groups = _groups(trials)
    models = [*equilibrium.halo_claims(trials), *equilibrium.disc_claims(trials)]
    general = {label: cosmological.general_claims(group) for label, group in groups.items()}
    engine = trials.error_free["halo_q1.0"].mock.origin
    by_name = NOT_JUDGED
    if PAPERS_GALAXIES in groups:
        from nimble_lib.paper.claims.by_name import claims_by_name

        by_name = _table(claims_by_name(trials))
    checks = [(claim, "the models") for claim in equilibrium.model_checks(trials)]
    checks += [(cosmological.catalogue_check(group), label) for label, group in groups.items()]
    check_rows = [
        (claim.paper, claim.criterion, label, claim.found, "yes" if claim.holds else "no")
        for claim, label in checks
    ]
    parts = (
        _summary(trials, groups),
        _tally(models, general),
        *_notes(trials, groups),
        "## The equilibrium models",
        f"We rebuilt the paper's eight models with {engine}. Our estimator is [tested against the Agama "
        "routines](../docs/departures.md) that the paper used.",
        _table(models),
        FIGURE_4,
        "## Latte galaxies in general",
        _side_by_side(general),
        "## The errors of each galaxy",
        _largest_errors(trials),
        "## The paper's three galaxies by name",
        by_name,
        "## Are our mocks like the paper's?",
        markdown_table(("The paper says", "Criterion", "Tested on", "We find", "Alike"), check_rows),
        "## How to read this page",
        READING,
    )
    return "\n\n".join(part for part in parts if part)


def _groups(trials: Trials) -> dict[str, Trials]:
    """The galaxies that are judged together, by their label. Latte galaxies come first."""
    members: dict[str, list[str]] = {}
    for galaxy in trials.galaxies:
        if trials.error_free[galaxy].mock.origin == STAND_IN:
            label = STAND_INS
        elif galaxy in THE_PAPERS and set(THE_PAPERS) <= set(trials.galaxies):
            label = PAPERS_GALAXIES
        else:
            label = galaxy
        members.setdefault(label, []).append(galaxy)
    labels = sorted(members, key=lambda label: label == STAND_INS)
    return {label: replace(trials, galaxies=tuple(members[label])) for label in labels}


def _verdict(claim: Claim, label: str = PAPERS_GALAXIES) -> str:
    if label == PAPERS_GALAXIES:
        return "reproduced" if claim.holds else "**not reproduced**"
    return "holds" if claim.holds else "**does not hold**"


def _summary(trials: Trials, groups: Mapping[str, Trials]) -> str:
    rows = [
        (claim.paper, "the paper's models, rebuilt", claim.found, _verdict(claim))
        for claim in equilibrium.headline_claims(trials)
    ]
    headlines = [cosmological.headline_claims(group) for group in groups.values()]
    for claims in zip(*headlines, strict=True):
        for index, (label, claim) in enumerate(zip(groups, claims, strict=True)):
            rows.append((claim.paper if index == 0 else "", label, claim.found, _verdict(claim, label)))
    return markdown_table(("The paper says", "Tested on", "We find", "Verdict"), rows)


def _tally(models: Sequence[Claim], general: Mapping[str, Sequence[Claim]]) -> str:
    def count(claims: Sequence[Claim]) -> str:
        return f"{len([claim for claim in claims if claim.holds])} of the {len(claims)}"

    sentences = [f"We reproduce {count(models)} claims that the paper makes of its equilibrium models."]
    for label, claims in general.items():
        sentences.append(f"On {label}, {count(claims)} testable claims about Latte galaxies in general hold.")
    return " ".join(sentences)


def _notes(trials: Trials, groups: Mapping[str, Trials]) -> Iterator[str]:
    """What a reader must know of the galaxies that are not the paper's."""
    if without_bulge := trials.error_free.get("no_bulge/m12b"):
        inside = (without_bulge.mock.tracers.radius < 5).mean()
        yield (
            "m12b is a Latte galaxy, but it is not one of the paper's three, and its true mass assumes the "
            "masses of its gas and star particles. Its tracers are chosen by age alone, so they include its "
            f"bulge: {inside:.0%} of them lie inside the first knot, at 5 kpc. The verdicts use them all, as "
            "the paper's recipe does. Without those inner stars, its largest error from perfect data is "
            f"{without_bulge.worst((5, 100)):.1%}."
        )
    if STAND_INS in groups:
        yield "The stand-ins are three galaxies that we built. They are no part of the Latte simulations."


def _table(claims: Iterable[Claim]) -> str:
    rows = [(claim.section, claim.paper, claim.criterion, claim.found, _verdict(claim)) for claim in claims]
    return markdown_table(("Section", "The paper says", "Criterion", "We find", "Verdict"), rows)


def _side_by_side(general: Mapping[str, Sequence[Claim]]) -> str:
    """A row for each claim, and a column for each group of galaxies."""
    outcomes: dict[tuple[str, str, str], dict[str, str]] = {}
    for label, claims in sorted(
        general.items(), key=lambda item: -len(item[1])
    ):  # the fullest sets the order
        for claim in claims:
            row = outcomes.setdefault((claim.section, claim.paper, claim.criterion), {})
            row[label] = f"{_verdict(claim, label)}: {claim.found}"
    rows = [
        (*words, *(row.get(label, "not tested: no metallicities") for label in general))
        for words, row in outcomes.items()
    ]
    return markdown_table(
        ("Section", "The paper says", "Criterion", *(f"On {each}" for each in general)), rows
    )


def _largest_errors(trials: Trials) -> str:
    """Each galaxy's largest errors in three ranges of radius, beside the accuracy that the paper gives."""
    ranges = ((5, 10), (10, 20), (20, 100))
    rows = []
    for galaxy in (galaxy for group in _groups(trials).values() for galaxy in group.galaxies):
        perfect = trials.error_free[galaxy]
        cases = [("perfect", "15% beyond 5 kpc", [perfect])]
        if without_bulge := trials.error_free.get(f"no_bulge/{galaxy}"):
            cases.append(("perfect, beyond 5 kpc only", "15% beyond 5 kpc", [without_bulge]))
        for release in ("dr5", "dr4", "dr3"):
            if fits := trials.fits(release, galaxy):
                cases.append((f"Gaia {release.upper()}", "20% beyond 20 kpc", fits))
        for data, claimed, fits in cases:
            largest = [percent([fit.worst(limits) for fit in fits], ".0%") for limits in ranges]
            at_the_end = percent([fit.error(100) for fit in fits], "+.0%")
            rows.append((f"{galaxy} ({perfect.mock.origin})", data, claimed, *largest, at_the_end))
    header = ("Galaxy", "Data", "The paper's accuracy", *(f"{a} to {b} kpc" for a, b in ranges), "At 100 kpc")
    caption = "The largest error in each range of radius, and the error at 100 kpc, from each solar position."
    return f"{caption}\n\n{markdown_table(header, rows)}"
