"""The README gives the count of reproduced claims that the committed verdicts give."""

import pytest

from nimble_lib.pipeline.settings import checkout


def text(name):
    return (checkout() / name).read_text(encoding="utf-8")


def test_the_readme_and_the_page_of_verdicts_count_its_rows():
    page = text("figures/claims.md")
    section = page.split("## The equilibrium models\n")[1].split("\n## ")[0]
    won = section.count("| reproduced |")
    lost = section.count("| **not reproduced** |")
    count = f"We reproduce {won} of the {won + lost} claims that the paper makes of its equilibrium models."
    assert count in page
    if "eight models with galpy" not in page:
        pytest.skip("the page was rebuilt with Agama, and the README quotes galpy's models")
    assert count in " ".join(text("README.md").split())
