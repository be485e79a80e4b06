"""`python -m nimble_lib fit`, as a user meets it."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import nimble_lib
from nimble_lib.cli import main
from nimble_lib.results.files.folder import WRITTEN
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.write import write_catalogue, write_particles

STORED_FIT = Path(__file__).parents[1] / "stored" / "version_1" / "fit.h5"
SURVEY = ["--survey", "desi"]


@pytest.fixture(scope="module")
def tables(stars, halo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    write_catalogue(stars.select(slice(1000)), folder / "stars.csv", DESI)
    write_particles(halo.sample(80, np.random.default_rng(0)), folder / "particles.csv")
    table = Table.read(folder / "stars.csv")
    table[:10].write(folder / "few.csv")
    table[[name for name in table.colnames if name != "dec"]].write(folder / "no_dec.csv")
    table["pmra_error"][3] *= -1
    table.write(folder / "negative.csv")
    (folder / "empty.csv").touch()
    return folder


@pytest.fixture
def folder(tables, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(tables, tmp_path / "work"))
    return tmp_path / "work"


@pytest.fixture(scope="module")
def written(tables, tmp_path_factory):
    """The folder of one fit in a process of its own, and what it printed."""
    out = tmp_path_factory.mktemp("written") / "a café/fit"
    command = [sys.executable, "-m", "nimble_lib", "fit", tables / "stars.csv", "--out", out, "--seed", "3"]
    return out, subprocess.run([*command, *SURVEY], capture_output=True, text=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_files(written):
    out, process = written
    assert (process.returncode, process.stderr) == (0, "")
    assert "Used 1,000" in process.stdout and "M(<50 kpc)" in process.stdout
    figures = {f"{name}.{end}" for name in ("mass", "anisotropy", "corner", "sky") for end in ("pdf", "png")}
    paper = {"quantities.ecsv", "masses.tex", "methods.tex", "references.bib", "model_checks.pdf", *figures}
    assert {"fit.h5", "mass_profile.ecsv", "mass_profile.png", *paper} <= contents(out).keys() <= {*WRITTEN}
    table = Table.read(out / "mass_profile.ecsv")
    assert [str(table[name].unit) for name in ("r", "mass_p16", "vcirc_p50")] == ["kpc", "solMass", "km / s"]
    assert table["r"][0] <= 10 and table["r"][-1] >= 100
    assert table["extrapolated"][0] and not table["extrapolated"][len(table) // 2]
    assert np.all(table["beta_p16"] < table["beta_p84"])


def test_the_seed_and_nothing_else_sets_the_draws(folder, written):
    assert main(["fit", "stars.csv", "--out", "again", "--seed", "3", *SURVEY]) == 0
    assert contents(folder / "again") == contents(written[0])
    other = nimble_lib.fit("stars.csv", survey="desi", seed=4)
    assert other.mass(30)[1] != nimble_lib.load("again").mass(30)[1]


def test_a_warning_goes_to_stderr_and_is_kept(folder, capsys):
    assert main(["fit", "particles.csv", "--out", "out"]) == 0
    assert (
        capsys.readouterr().err.splitlines()
        == [f"warning: {text}" for text in nimble_lib.load("out").warnings]
        != []
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.csv"], "absent.csv"),
        (["empty.csv"], "no rows"),
        (["no_dec.csv", *SURVEY], "dec"),
        (["few.csv", *SURVEY], "Too few stars"),
        (["negative.csv", *SURVEY], "negative"),
        (["stars.csv", "--column", "distance=phot_g_mean_mag", "--column", "distance_error=1"], "modulus"),
        (["stars.csv"], "--survey"),
        (["stars.csv", "--complete", *SURVEY], "contradicts"),
        (["stars.csv", "--density", "power:3.5", *SURVEY], "negative"),
        (["stars.csv", "--slope-error", "nan", *SURVEY], "--slope-error"),
        (["stars.csv", "--knots", "80", "5", "5", *SURVEY], "smaller first"),
        (["stars.csv", "--knots", "5", "80", "5000", *SURVEY], "limit of 20"),
        (["stars.csv", "--knots", "500", "900", "4", *SURVEY], "cover the stars"),
        (["stars.csv", "--column", "ra", *SURVEY], "ROLE=NAME"),
        (["stars.csv", "--seed", "-1", *SURVEY], "--seed"),
        (["stars.csv", "--sun", "8.1", "11", "12", "7"], "V from 150 to 350 km/s"),
        (["stars.csv", "--distance-scale", "1", "-0.1"], "SIGMA from 0 to 0.5."),
        (["stars.csv", "--speed-limit", "0.35"], "100 to 10000 km/s"),
        (["stars.csv", "--surve", "desi"], "--surve"),
        (["particles.csv", *SURVEY], "error-free"),
        (["particles.csv", "--out", "stars.csv/fit"], "not a writable folder"),
    ],
)
def test_a_refusal_is_one_message_and_spares_earlier_results(arguments, cause, folder, capsys):
    (folder / "out").mkdir()
    shutil.copy(STORED_FIT, folder / "out")
    assert main(["fit", "--out", "out", *arguments]) == 2
    message = capsys.readouterr().err
    assert message.startswith("error: ") and message.count("\n") == 1 and cause in message
    assert contents(folder / "out") == {"fit.h5": STORED_FIT.read_bytes()}


def test_a_users_own_file_is_named_before_the_table_is_even_read(folder, capsys):
    (folder / "references.bib").write_text("mine")
    assert main(["fit", "empty.csv", "--out", "."]) == 2
    assert "overwrite references.bib" in capsys.readouterr().err
    assert (folder / "references.bib").read_text() == "mine"


def test_help_loads_nothing_heavy():
    code = "import sys, nimble_lib.cli as cli; cli.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
