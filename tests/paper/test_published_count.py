"""The README gives the count of reproduced claims that the committed verdicts give."""

from collections import Counter

from nimble_lib.mocks.cosmological.galaxy import STAND_IN
from nimble_lib.paper.claims.claim import NOT_REPRODUCED, REPRODUCED
from nimble_lib.pipeline.settings import checkout


def words(name):
    return " ".join((checkout() / name).read_text(encoding="utf-8").split())


def test_the_readme_and_the_page_of_verdicts_count_its_rows():
    page = (checkout() / "figures/claims.md").read_text(encoding="utf-8")
    table = page.split("## Results\n")[1].split("\n## ")[0].strip().splitlines()[2:]
    rows = Counter(tuple(cell.strip() for cell in line.split("|")[-3:-1]) for line in table)
    won, lost = rows["yes", REPRODUCED], rows["no", NOT_REPRODUCED]
    met, missed = rows["yes", STAND_IN], rows["no", STAND_IN]
    assert won + lost + met + missed == len(table) > 0

    count = (
        f"Of the {won + lost} results tested on the paper's kind of data, "
        f"{won} are reproduced and {lost} are not. "
        f"Another {met + missed} are about Latte and were tried on stand-ins, which meet {met}."
    )
    assert count in words("figures/claims.md")
    assert count in words("README.md")
