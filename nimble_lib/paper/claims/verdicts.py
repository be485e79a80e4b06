"""The page of verdicts: the count, the results, the cause of each miss, and the checks of the set-up."""

from collections import Counter
from collections.abc import Mapping, Sequence

from nimble_lib.mocks.cosmological.galaxy import STAND_IN
from nimble_lib.paper.claims.claim import ALIKE, GOOD, NEARLY_ALL, NOT_REPRODUCED, REPRODUCED, Claim
from nimble_lib.paper.claims.error_free import error_free_claims
from nimble_lib.paper.claims.survey import survey_claims
from nimble_lib.paper.reports import markdown_table
from nimble_lib.paper.trials import Trials

UNTESTED = (
    "Not on this page: the paper's inputs (masses, scale radii, cuts and errors), which notebooks 01, 02 and "
    "04 adopt; numbers that it quotes from other work; its run time, which notebook 10 measures; and its "
    "forecast of 25% for real data, which no mock can test."
)
Control = tuple[str, str]  # a suspected cause, and the change that removes it


def judge(trials: Trials) -> list[Claim]:
    """Every claim that these trials can test, in the order of the paper's sections."""
    return sorted(error_free_claims(trials) + survey_claims(trials), key=lambda claim: claim.section)


def claims_report(trials: Trials, improved: Trials, controls: Mapping[Control, Trials]) -> str:
    """Judge the paper's claims, and trace each miss to its cause.

    Parameters
    ----------
    trials : Trials
        The fits by the paper's recipe. They alone decide the verdicts.
    improved : Trials
        The same, but with our cut in radius. Its figures are shown beside the paper's.
    controls : dict of Trials
        The same, but each with one suspected cause removed. A key is (the cause, the change made). A missed
        claim is put down to a cause only if that control meets it.

    Returns
    -------
    str
        Markdown.
    """
    claims = judge(trials)
    results = [claim for claim in claims if not claim.setup]
    with_cut = _changed(results, improved)
    retried = {control: _changed(results, each) for control, each in controls.items()}
    rows = [
        (*_cells(claim), _outcome(with_cut.get(claim.paper)), _yes(claim), claim.verdict) for claim in results
    ]
    misses = [
        (claim.paper, claim.verdict, claim.ours, *_explain(claim, retried))
        for claim in sorted(results, key=lambda claim: claim.verdict)
        if not claim.met
    ]
    columns = ("Section", "The paper", "Criterion", "Data", "Ours")
    parts = (
        tally(results),
        _other_counts(results, {change: again for (_, change), again in retried.items()}),
        "\n".join(f"- {note}" for note in _notes(results)),
        "## Results",
        markdown_table((*columns, "With our cut", "Met", "Verdict"), rows),
        "## Why claims are missed",
        "Each missed claim is judged again on control fits, which each remove one suspected cause. A cause "
        "is named if its control meets the criterion. A control is one draw, with noise of its own.",
        markdown_table(("The paper", "Verdict", "Ours", "Cause", "Controls"), misses),
        "## Checks of the set-up",
        "These say whether our mocks are like the paper's. They are not results, and are not counted.",
        markdown_table((*columns, "Met"), [(*_cells(claim), _yes(claim)) for claim in claims if claim.setup]),
        UNTESTED,
    )
    return "\n\n".join(filter(None, parts))


def tally(results: Sequence[Claim]) -> str:
    count = Counter(claim.verdict for claim in results)
    text = (
        f"Of the {count[REPRODUCED] + count[NOT_REPRODUCED]} results tested on the paper's kind of data, "
        f"{count[REPRODUCED]} are reproduced and {count[NOT_REPRODUCED]} are not."
    )
    if count[STAND_IN]:
        met = sum(bool(claim.met) for claim in results if claim.verdict == STAND_IN)
        text += f" Another {count[STAND_IN]} are about Latte and were tried on stand-ins, which meet {met}."
    return text


def _other_counts(results: Sequence[Claim], retried: Mapping[str, Mapping[str, Claim]]) -> str:
    """What the count would be after each change that bears on it: the verdicts lost as well as those won."""
    counted = [claim for claim in results if claim.verdict != STAND_IN]
    counts = [
        f"{change}, {sum(bool(again.get(claim.paper, claim).met) for claim in counted)}"
        for change, again in retried.items()
        if any(claim.paper in again for claim in counted)
    ]
    lead = f"Under each of the controls, the number of those {len(counted)} that are met would be"
    return f"{lead}: {'; '.join(counts)}." if counts else ""


def _changed(claims: Sequence[Claim], trials: Trials) -> dict[str, Claim]:
    """The claims judged on other trials, by the paper's words, but for those that the change left alone."""
    before = {claim.paper: claim.ours for claim in claims}
    return {
        claim.paper: claim for claim in judge(trials) if before.get(claim.paper, claim.ours) != claim.ours
    }


def _explain(claim: Claim, retried: Mapping[Control, Mapping[str, Claim]]) -> tuple[str, str]:
    """A miss's cause, and what each control that bears on it gave."""
    tried = {control: again[claim.paper] for control, again in retried.items() if claim.paper in again}
    causes = dict.fromkeys(cause for (cause, _), again in tried.items() if again.met)
    unknown = "none alone: no control meets it" if tried else "no control bears on it"
    cause = "; ".join(causes) or unknown
    return (
        f"{cause}. {claim.context}" if claim.context else cause,
        "<br>".join(f"{change}: {_outcome(again)}" for (_, change), again in tried.items()),
    )


def _cells(claim: Claim) -> tuple[str, ...]:
    ours = f"{claim.ours}; {claim.detail}" if claim.detail else claim.ours
    return claim.section, claim.paper, claim.criterion, claim.data, ours


def _outcome(claim: Claim | None) -> str:
    return "" if claim is None else f"{claim.ours} ({'met' if claim.met else 'missed'})"


def _yes(claim: Claim) -> str:
    return "yes" if claim.met else "no"


def _notes(results: Sequence[Claim]) -> list[str]:
    notes = [
        "The paper is Rehemtulla, Valluri & Vasiliev (2022). An error is that of the median mass, against "
        "the mock's true mass, and ± is the formal 68% interval, as in the paper. Values parted by / follow "
        "the order of the data, and of more than three the range is given.",
        f'Where the paper gives only words, "similar" is read as within {ALIKE:.0%}, "well recovered" as '
        f'within {GOOD:.0%}, "large" as beyond that, "nearly everywhere" as over {NEARLY_ALL:.0%} of radii '
        '(evenly spaced in ln r), and "most" or "usually" as over half.',
        'The error-free fits follow the paper\'s recipe, and "With our cut" decides no verdict. '
        "docs/departures.md explains it, the controls, and what the paper leaves open. A miss is a finding "
        "about our rebuilt mocks, and need be no error of the paper's.",
    ]
    if any(claim.verdict == STAND_IN for claim in results):
        notes.append(
            "**stand-in** means that the claim is about a Latte galaxy and this run had none. Three other "
            "galaxies took the parts of m12f, m12i and m12m, in that order. Whether they meet the criterion "
            "neither confirms nor refutes the paper. `python run_all.py --latte DIR` tests these rows."
        )
    return notes
