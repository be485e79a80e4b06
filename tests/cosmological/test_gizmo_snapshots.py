import re
import shutil

import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.cosmological.folder import snapshot_files
from nimble_lib.mocks.cosmological.frame import Frame
from nimble_lib.mocks.cosmological.galaxy import join
from nimble_lib.mocks.cosmological.gizmo import open_snapshot
from nimble_lib.mocks.cosmological.latte import enclosed_mass
from nimble_lib.mocks.cosmological.simulated import read_galaxy


@pytest.fixture
def files(tmp_path):
    """Two files at a = 0.25 and h = 0.5, in a box of 500 physical kpc, made without the writer."""
    paths = [tmp_path / "m12i" / f"snapshot_600.{part}.hdf5" for part in range(2)]
    paths[0].parent.mkdir()
    for path in paths:
        with h5py.File(path, "w") as file:
            file.create_group("Header").attrs.update(
                BoxSize=1000.0, Time=0.25, Redshift=3.0, HubbleParam=0.5, Omega_Matter=0.3, Omega_Lambda=0.7,
                NumFilesPerSnapshot=2, MassTable=[0, 2.0, 0, 0, 0, 0],
                NumPart_ThisFile=[1, 1, 0, 0, 1, 0], NumPart_Total=[2, 2, 0, 0, 2, 0],
            )  # fmt: skip
            file["PartType0/Coordinates"] = [[2.0, 998, 0]]
            file["PartType0/Masses"] = [0.5]
            file["PartType1/Coordinates"] = [[2.0, 0, 940]]
            file["PartType4/Coordinates"] = [[982.0, 0, 0]]
            file["PartType4/Masses"] = [0.25]
            file["PartType4/Velocities"] = [[100.0, 40, 0]]
            file["PartType4/StellarFormationTime"] = [0.1]
            file["PartType4/Metallicity"] = [[0.0134, 0.2485, 0.001]]
    return paths


def test_units_box_hubble_flow_age_and_metallicity(files):
    snapshot = open_snapshot(files)
    universe = FlatLambdaCDM(50, 0.3)
    frame = Frame(np.array([1.0, 0, 0]), np.array([10.0, 0, 0]), np.eye(3))
    stars = frame.to_galaxy(join(list(snapshot.stars())), snapshot.header.box)
    np.testing.assert_allclose(stars.position[0], [-10, 0, 0])
    np.testing.assert_allclose(
        stars.velocity[0], [50 - 10 - 10 * universe.H(3).to_value("km/(s kpc)"), 20, 0]
    )
    np.testing.assert_allclose(stars.age, (universe.age(3) - universe.age(9)).to_value("Gyr"))
    np.testing.assert_allclose(stars.metallicity, 0, atol=1e-12)
    # Gas at 1 kpc, stars at 10 and dark matter at 30, each across an edge of the box.
    np.testing.assert_allclose(
        enclosed_mass(snapshot, frame, np.array([0.5, 2, 11, 31])), [0, 2e10, 3e10, 11e10]
    )


def change(path, name, value):
    with h5py.File(path, "r+") as file:
        if "/" not in name and name != "Header":
            file["Header"].attrs[name] = value
            return
        del file[name]
        if value is not None:
            file[name] = value


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "lacks"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated"),
        (lambda path: path.write_bytes(b""), "not an HDF5 file|truncated"),
        (lambda path: path.write_text("<html>Not found</html>"), "not an HDF5 file"),
        (lambda path: change(path, "Header", None), "no Header"),
        (lambda path: change(path, "HubbleParam", 0.7), "different snapshots"),
        (lambda path: change(path, "HubbleParam", "seventy"), "not GIZMO's"),
        (lambda path: change(path, "Omega_Lambda", 0.0), "flat ΛCDM"),
        (lambda path: change(path, "NumPart_ThisFile", [0, 1, 0, 0, 1, 0]), "header promises"),
        (lambda path: change(path, "PartType0/Masses", None), "lacks PartType0/Masses"),
        (lambda path: change(path, "PartType4/Velocities", np.zeros((2, 3))), "shape"),
        (lambda path: change(path, "PartType4/Metallicity", [0.01]), "shape"),
        (lambda path: change(path, "PartType4/Metallicity", [[-1.5, 0.2]]), "mass fractions"),
        (lambda path: change(path, "PartType4/StellarFormationTime", [9.0]), "scale factor"),
        (lambda path: change(path, "PartType4/Coordinates", [[np.nan, 0, 0]]), "NaN"),
        (lambda path: change(path, "PartType4/Masses", [-1.0]), "negative"),
    ],
)
def test_a_bad_file_is_named(files, tmp_path, spoil, cause):
    spoil(files[1])
    with pytest.raises(InputError, match=cause) as refusal:
        read_galaxy(tmp_path, "m12i")
    assert str(files[1]) in str(refusal.value)


def test_a_bad_folder_is_explained(files, tmp_path):
    with pytest.raises(InputError, match=re.escape(str(tmp_path / "m12f"))):
        read_galaxy(tmp_path, "m12f")
    with pytest.raises(InputError, match=r"could not be located.*m12i_res7100_center\.txt"):
        read_galaxy(tmp_path, "m12i")
    shutil.copy(files[0], files[0].with_name("snapshot_600.2.hdf5"))
    with pytest.raises(InputError, match=r"Remove .*600\.2\.hdf5"):
        read_galaxy(tmp_path, "m12i")
    shutil.copytree(tmp_path / "m12i", tmp_path / "m12i_res7100")
    with pytest.raises(InputError, match="more than one snapshot"):
        read_galaxy(tmp_path, "m12i")


@pytest.mark.parametrize(("name", "parts"), [("one-file", 1), ("two-files", 2), ("four-files", 4)])
def test_fire_snapshots_match_their_raw_datasets(shared_data, name, parts):
    paths = snapshot_files(shared_data / "gizmo-tiny", name)
    assert len(paths) == parts

    def raw(key):
        pieces = []
        for path in paths:
            with h5py.File(path) as file:
                pieces.append(file[key][()].astype(float))
        return np.concatenate(pieces)

    snapshot = open_snapshot(paths, chunk=2)
    universe = FlatLambdaCDM(70.2, 0.272)
    for kind in (0, 1, 2, 4):
        position, mass = (np.concatenate(column) for column in zip(*snapshot.masses(kind), strict=True))
        np.testing.assert_allclose(position, raw(f"PartType{kind}/Coordinates") / 0.702)
        np.testing.assert_allclose(mass, raw(f"PartType{kind}/Masses") * 1e10 / 0.702)
    stars = join(list(snapshot.stars()))
    (Z, Y) = raw("PartType4/Metallicity")[:, :2].T
    born = universe.age(1 / raw("PartType4/StellarFormationTime") - 1)
    np.testing.assert_allclose(stars.velocity, raw("PartType4/Velocities"))
    np.testing.assert_allclose(stars.age, (universe.age(0) - born).to_value("Gyr"))
    np.testing.assert_allclose(stars.metallicity, np.log10(Z / (1 - Y - Z)) - np.log10(0.0134 / 0.7381))
