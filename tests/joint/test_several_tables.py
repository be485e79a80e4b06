"""`fit A B ...`: the list of tables, each one's options, and what the result keeps of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from nimble_lib import InputError, combine, fit, load
from nimble_lib.cli import main
from nimble_lib.mocks import smooth_galaxy
from nimble_lib.survey.selection import DESI
from nimble_lib.table_list import is_several
from nimble_lib.tables.write import write_catalogue, write_particles


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two surveys that share 400 stars and whose distances differ by 5%, a small table, and particles."""
    folder = tmp_path_factory.mktemp("tables")
    rng = np.random.default_rng(0)
    galaxy = smooth_galaxy(rng)
    stars = galaxy.survey(2100, rng, "bhb")
    second = stars.select(slice(800, 2000))
    modulus = rng.normal(second.distance_modulus + 5 * np.log10(1.05), 0.1)
    second = replace(second, distance_modulus=modulus, distance_modulus_error=np.full(1200, 0.14))
    for name, each in {
        "a": stars.select(slice(1200)),
        "b": second,
        "few": stars.select(slice(2000, None)),
    }.items():
        write_catalogue(each, folder / f"{name}.csv", DESI)
    write_particles(galaxy.particles(2000, rng), folder / "particles.csv")
    return folder


def test_the_command(folder, capsys):
    tables = [str(folder / name) for name in ("few.csv", "a.csv", "b.csv")]
    assert main(["fit", *tables, "--rotation-curve", "eilers2019", "--out", str(folder / "out")]) == 0
    printed = capsys.readouterr()
    joint = load(folder / "out")
    assert "a.csv and b.csv share 400 stars" in printed.out and "straight line" in printed.out
    assert "In few.csv: Too few tracers" in printed.err and "slope marginalised" in printed.err
    assert [each["method"] for each in joint.settings["inputs"].values()] == ["direct", "df", "df"]
    assert joint.settings["inputs"]["few.csv"]["slope_error"] == 0.75

    calibration = Table.read(folder / "out" / "calibration.ecsv")
    scales = calibration[(calibration["parameter"] == "distance_scale") & (calibration["table"] > 0)]
    assert list(scales["table"]) == [1, 2]
    assert scales["value"][0] / scales["value"][1] == pytest.approx(1.05, abs=0.007)  # 3σ of 400 pairs
    assert len(joint.rows) == len(joint.star_table) == len(joint.estimate.membership["halo"])
    assert np.bincount(joint.star_table).tolist() == [
        each["stars"] for each in joint.settings["inputs"].values()
    ]

    assert list(joint.parts) == ["few.csv", "a.csv", "b.csv"]
    assert all(part.comparisons and np.isfinite(part.profile.beta).all() for part in joint.parts.values())
    assert np.isfinite(joint.draws(15)["beta_2"]).all()
    again = combine(joint.parts, rotation_curve="eilers2019")
    assert again.diagnostics["shared_stars"] == joint.diagnostics["shared_stars"]
    assert np.array_equal(again.star_table, joint.star_table)
    for column in ("mass", "m200"):
        assert again.draws(total=True)[column].value == pytest.approx(joint.draws(total=True)[column].value)


def test_a_toml_list_gives_each_table_its_options_and_the_result_of_combine(folder):
    (folder / "list.toml").write_text(
        '[[table]]\nsource = "particles.csv"\nname = "one"\nwhere = "random < 0.5"\nknots = [6, 60, 5]\n'
        '[[table]]\nsource = "particles.csv"\nname = "other"\nwhere = ["random >= 0.5"]\n'
    )
    joint = fit(folder / "list.toml", where="r_gc < 60")
    source = folder / "particles.csv"
    one = fit(source, where=["r_gc < 60", "random < 0.5"], knots=(6, 60, 5))
    other = fit(source, where=["r_gc < 60", "random >= 0.5"])
    assert list(joint.settings["inputs"]) == ["one", "other"]
    assert joint.profile.mass == pytest.approx(combine([one, other]).profile.mass)
    listed = fit([{"source": source, "where": "random < 0.5", "knots": (6, 60, 5)}], where="r_gc < 60")
    assert listed.mass(20).value == pytest.approx(one.mass(20).value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[table]\n", "cannot be read as a list of tables"),
        ("[sun]\ndistance = 8\n", "A survey file goes after --survey"),
        ('[[table]]\nname = "a"\n', 'source = "FILE"'),
        ('[[table]]\nsource = "a.csv"\nwher = "b > 0"\n', "cannot have an option 'wher'"),
        ('[[table]]\nsource = "a.csv"\nsun = [8, 11, 245, 7]\n', "common to all tables"),
        ('[[table]]\nsource = "a.csv"\ncolumns = "distance=d"\n', "Write them as"),
        ('[[table]]\nsource = "a.csv"\n[[table]]\nsource = "absent.csv"\n', "In absent.csv: "),
        (
            '[[table]]\nsource = "few.csv"\nmethod = "df"\n[[table]]\nsource = "a.csv"\n',
            "In few.csv: Too few.*For this one alone",
        ),
        ('[[table]]\nsource = "particles.csv"\n' * 2, "count twice"),
    ],
)
def test_a_bad_list_is_refused(folder, text, cause):
    (folder / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        fit(folder / "bad.toml")


def test_a_table_gets_the_common_sun_and_its_own_constant_error(folder):
    table = {"source": folder / "a.csv", "where": "random < 0.7", "columns": {"radial_velocity_error": 7}}
    joint = fit([table], sun=(8.3, 11, 240, 7))
    assert joint.settings["sun"]["distance"] == 8.3
    assert np.all(joint.stars.radial_velocity_error == 7)


def test_a_list_of_rows_or_columns_is_still_one_table():
    row = dict.fromkeys(("x", "y", "z", "vx", "vy", "vz"), 1.0) | {"source": "a survey"}
    assert not is_several([row, row]) and not is_several(list(Table([row]).columns.values()))
    assert is_several([Table([row]), Path("a.csv"), {"x": [1.0]}, {"source": "b.csv", "slope_error": 0.1}])
