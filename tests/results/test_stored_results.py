"""A result's trip to disk and back."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import nimble_lib
from nimble_lib import InputError
from nimble_lib.core.calibration import REFLEX
from nimble_lib.core.data import Catalogue
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import direction
from nimble_lib.results.files.folder import WRITTEN
from nimble_lib.results.fit_file import Outcome, write_result

STORED = Path(__file__).parents[1] / "stored"
FINDING = Finding("odd", 'A "σ" of 5%: # see {x}\nbelow.', "Look.", "cause", {"share": np.float32(0.5)})


@pytest.fixture(scope="module")
def result():
    """A stored fit, given all that version 3 adds, with values that the tests know."""
    old, rng = nimble_lib.load(STORED / "version_2" / "fit"), np.random.default_rng(0)
    draws, stars = len(old.profile.mass), len(old.sky)
    noise = np.resize([-1.0, 1.0], draws)
    reflex = -32 * direction(56.0, -33.0)  # the disc's travel of Petersen & Peñarrubia (2021), reversed
    calibration = {"distance_scale": 1 / (1.028 + 0.009 * noise), "disc_share": 0.1 + 0.02 * noise}
    calibration |= {name: value + noise for name, value in zip(REFLEX, reflex, strict=True)}
    estimate = replace(
        old.estimate,
        profile=replace(old.profile, prior_share=np.linspace(0, 1, len(old.profile.radius))),
        likelihood=replace(old.estimate.likelihood, names=("sun_u", "sun_v")),
        calibration=(calibration,),
        membership={"halo": (halo := rng.random(stars)), "disc": 1 - halo},
    )
    old = replace(
        old, variations=(Outcome("north", 9, [[15, 0.2, 5]], [0.1, 4]), Outcome("a", refused="No."))
    )
    return replace(old, estimate=estimate, findings=(FINDING,), stars=Catalogue(*rng.random((11, stars))))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("saved"), figures=False)
    return folder


def test_all_that_version_3_adds_comes_back(result, folder):
    again = nimble_lib.load(folder)
    np.testing.assert_equal(asdict(again), asdict(result))
    assert again.findings == (FINDING,) and again.estimate.likelihood.names == ("sun_u", "sun_v")
    assert {path.name for path in folder.iterdir()} <= {*WRITTEN}


def test_every_table_and_latex_file_carries_the_warnings(result, folder):
    tables = {path.stem: Table.read(path) for path in folder.glob("*.ecsv")}
    assert tables.keys() == result.tables().keys() >= {"mass_profile", "calibration", "membership"}
    for name, table in tables.items():
        assert table.meta["warnings"] == result.tables()[name].meta["warnings"] == [str(FINDING)]
    for path in folder.glob("*.tex"):
        assert path.read_text(encoding="utf-8").startswith('% warning: A "σ" of 5%: # see {x} below. Look.\n')
    assert np.allclose(tables["mass_profile"]["prior_share"], result.profile.prior_share)
    assert np.allclose(tables["membership"]["p_halo"], result.estimate.membership["halo"])
    assert np.array_equal(tables["membership"]["row"], result.rows)
    table, parameter, value, error, _ = tables["calibration"][1]
    assert (table, parameter, value, error) == (0, "disc_share", pytest.approx(0.1), pytest.approx(0.02))


def test_what_was_found_is_printed(result):
    assert "your distances are 2.8 +- 0.9% too long" in repr(result)
    assert "10.0 +- 2.0% thick disc" in repr(result)
    assert "the apex of the disc's travel is l = 56, b = -33" in repr(result)


def test_the_draws_are_those_of_the_tables(result):
    draws = result.draws([15, 20])
    assert np.allclose(np.percentile(draws["mass"], [16, 50, 84], axis=0), result.mass([15, 20]))
    for row in result.tables()["quantities"]:
        assert np.median(np.asarray(draws[row["quantity"]])) == pytest.approx(row["p50"], nan_ok=True)
    assert np.array_equal(draws["disc_share"], result.estimate.calibration[0]["disc_share"])


@pytest.mark.parametrize("share", [1e-4, 0.003, 0.02, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("version", ["version_1", "version_2/fit", "today"])
def test_a_file_whose_end_is_zeroed_is_called_damaged(version, share, folder, tmp_path):
    data = ((folder if version == "today" else STORED / version) / "fit.h5").read_bytes()
    # Older files have no checksum, so the zeros must reach more than the last numbers of a check.
    count = max(int(share * len(data.rstrip(b"\0"))), 1 if version == "today" else 4096)
    (tmp_path / "fit.h5").write_bytes(data.rstrip(b"\0")[:-count].ljust(len(data), b"\0"))
    with pytest.raises(InputError, match="damaged"):
        nimble_lib.load(tmp_path)


def test_zeros_among_the_draws_are_noticed(result, folder, tmp_path):
    data, draw = (folder / "fit.h5").read_bytes(), result.profile.mass[3].tobytes()
    (tmp_path / "fit.h5").write_bytes(data.replace(draw, bytes(len(draw))))
    with pytest.raises(InputError, match="damaged"):
        nimble_lib.load(tmp_path)


def test_the_same_result_gives_the_same_bytes(result, tmp_path):
    for name in "ab":
        write_result(result, tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
