"""A folder of outside simulations is read whole, or refused with the case and the remedy."""

import shutil

import numpy as np
import pytest

from nimble_lib import InputError
from nimble_lib.core.data import Particles
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.paper.simulation_cases import read_cases


@pytest.fixture
def case(tmp_path):
    (folder := tmp_path / "halo").mkdir()
    stars = SphericalHalo().sample(200, np.random.default_rng(0), (3, 100))
    points = np.hstack([stars.position, stars.velocity])
    np.savetxt(folder / "stars.csv", points, delimiter=",", header="x,y,z,vx,vy,vz", comments="")
    (folder / "truth.csv").write_text("r,mass\n50,4e11\n10,1e11\n")
    return folder


def test_a_case_is_read_and_other_files_are_passed_over(case):
    (case.parent / "README.md").write_text("notes")
    (case.parent / ".ipynb_checkpoints").mkdir()
    (read,) = read_cases(case.parent)
    assert (read.name, len(read.stars), read.survey) == ("halo", 200, None)
    assert isinstance(read.stars, Particles)
    assert (read.radius.tolist(), read.mass.tolist()) == ([10, 50], [1e11, 4e11])


def test_cases_of_one_true_mass_are_one_galaxy_and_particles_are_seen_from_several_suns(case, rng):
    for name, truth in {"other": "10,2e11\n50,4e11", "twin": "22.36,2e11\n90,6e11"}.items():
        (shutil.copytree(case, case.parent / name) / "truth.csv").write_text(f"r,mass\n{truth}\n")
    cases = read_cases(case.parent)
    assert [each.galaxy for each in cases] == ["halo", "other", "halo"]
    (first, _), (second, survey) = cases[0].views(2, 60, rng)
    assert len(first) == len(second) == 60 and not np.isin(first.l, second.l).any()
    assert survey.covers(second.l, second.b).all() and 35 < second.distance.max() <= 50


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("stars.csv", None, "no stars.csv"),
        ("truth.csv", None, "no truth.csv"),
        ("stars.csv", "a,b\n1,2\n", "column"),
        ("truth.csv", "", "r and mass"),
        ("truth.csv", "radius,M\n10,1e11\n", "r and mass"),
        ("truth.csv", "r,mass\n10,heavy\n", "r and mass"),
        ("truth.csv", "r,mass\n", "at least one row"),
        ("truth.csv", "r,mass\n10,\n20,2e11\n", "positive"),
        ("truth.csv", "r,mass\n10,2e11\n20,1e11\n", "falls"),
        ("truth.csv", "r,mass\n10,11.0\n20,11.3\n", "units"),
        ("truth.csv", "r,mass\n10000,1e11\n", "units"),
        ("survey.toml", "[footprint]\nabs_b_min = 20.0\n", "Remove survey.toml"),
    ],
)
def test_a_malformed_case_is_named(case, name, text, words):
    (case / name).unlink() if text is None else (case / name).write_text(text)
    with pytest.raises(InputError, match=f"(?s)In the case .*halo: .*{words}"):
        read_cases(case.parent)


def test_the_wrong_folder_is_refused(case):
    (empty := case / "empty").mkdir()
    for folder, words in ((case, "itself one case"), (empty, "no cases"), (case / "absent", "not a folder")):
        with pytest.raises(InputError, match=words):
            read_cases(folder)
