"""`example` writes a table that `fit` weighs rightly, and never replaces a file."""

import re

import numpy as np
import pytest

import nimble_lib
from nimble_lib.cli import main


def test_the_example_gives_the_mass_that_it_prints(tmp_path, capsys):
    assert main(["example", str(tmp_path / "stars.csv")]) == 0
    radius, truth = np.array(re.findall(r"M\(<(\d+) kpc\) = (\S+)", capsys.readouterr().out), float).T
    result = nimble_lib.fit(tmp_path / "stars.csv")
    draws = result.profile.mass_at(radius)
    assert len(radius) == 4 and result.warnings == ()
    assert np.all(np.abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0))


@pytest.mark.parametrize(
    ("name", "words"), [("mine.csv", "exists already"), ("stars.fits", ".ecsv"), ("no/stars.csv", "folder")]
)
def test_a_bad_file_is_refused_and_nothing_is_lost(name, words, tmp_path, capsys):
    (tmp_path / "mine.csv").write_text("mine")
    assert main(["example", str(tmp_path / name)]) == 2
    assert words in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
