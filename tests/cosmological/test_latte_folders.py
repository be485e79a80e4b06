import shutil
from dataclasses import replace

import numpy as np
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.cosmological import latte
from nimble_lib.mocks.cosmological.folder import (
    LATTE_GALAXIES,
    STAND_INS,
    frame_files,
    galaxies_in,
    snapshot_files,
)
from nimble_lib.mocks.cosmological.frame import find_frame
from nimble_lib.mocks.cosmological.galaxy import join
from nimble_lib.mocks.cosmological.gizmo import open_snapshot
from nimble_lib.mocks.cosmological.gizmo_writer import write_snapshot
from nimble_lib.mocks.cosmological.latte import read_ananke
from nimble_lib.mocks.cosmological.simulated import read_galaxy
from nimble_lib.pipeline.table import rows
from nimble_lib.pipeline.workspace import Workspace


@pytest.fixture
def frame(stand_in, tmp_path, rng):
    return write_snapshot(stand_in, tmp_path, rng, dark_particles=60_000, files=3)


def publish(folder, frame, observers, handedness=1):
    mirror = np.array([1, 1, handedness])
    rows = np.vstack([frame.centre, frame.velocity, mirror[:, None] * frame.axes])
    np.savetxt(folder / "stream_res7100_center.txt", rows, delimiter=", ", header="centre, velocity, axes")
    for k, observer in enumerate(observers):
        np.savetxt(folder / f"stream_res7100_LSR{k}.txt", [observer * np.tile(mirror, 2)], delimiter=", ")


def test_a_round_trip_finds_the_frame_and_the_masses(stand_in, frame, tmp_path):
    snapshot = open_snapshot(snapshot_files(tmp_path, "stream"))
    box = snapshot.header.box
    stars = join(list(snapshot.stars()))
    assert np.all(np.ptp(stars.position, axis=0) > 0.99 * box.side)  # it lies across all three edges
    found = find_frame(stars, box)
    # A few times the noise of a mean over the 1,000 innermost stars, and over the 25,000 nearest.
    assert np.linalg.norm(box.offset(found.centre, frame.centre)) < 0.1
    assert np.linalg.norm(found.velocity - frame.velocity) < 4
    assert found.axes[2] @ frame.axes[2] > np.cos(np.radians(1))
    assert np.linalg.det(found.axes) == pytest.approx(1)

    before = stand_in.to_mock()
    after = read_galaxy(tmp_path, "stream").to_mock()
    assert (after.name, after.origin) == ("stream", "stand-in")
    assert len(after.tracers) == len(before.tracers)
    radius = np.geomspace(5, 300, 30)
    np.testing.assert_allclose(after.true_mass(radius), before.true_mass(radius), rtol=0.01)
    np.testing.assert_allclose(after.observers, before.observers, atol=30)  # the ring lags the circular speed


@pytest.mark.parametrize("handedness", [1, -1])
def test_published_axes_of_either_hand_give_back_the_galaxy(stand_in, frame, tmp_path, handedness):
    observers = stand_in.observers + np.array([0, 0, 0, 0, 0, 7.0])
    publish(tmp_path, frame, observers, handedness)
    galaxy = read_galaxy(tmp_path, "stream")
    before = stand_in.to_mock().tracers
    after = galaxy.to_mock().tracers
    before, after = (stars.select(np.argsort(stars.radius)) for stars in (before, after))
    np.testing.assert_allclose(after.position, before.position, atol=1e-6)
    np.testing.assert_allclose(after.velocity, before.velocity, atol=1e-3)
    np.testing.assert_allclose(galaxy.observers, observers)


def test_chunks_and_thinning_lose_no_tracer(stand_in, frame, tmp_path, monkeypatch):
    publish(tmp_path, frame, stand_in.observers)
    whole = read_galaxy(tmp_path, "stream")
    monkeypatch.setattr(latte, "SAMPLE", 5000)
    thinned = read_galaxy(tmp_path, "stream", chunk=999)
    assert len(thinned.stars) < 0.7 * len(whole.stars)
    np.testing.assert_allclose(thinned.to_mock(-1.0).tracers.position, whole.to_mock(-1.0).tracers.position)
    np.testing.assert_allclose(thinned.enclosed_mass, whole.enclosed_mass)


def test_bad_frame_files_are_named(stand_in, frame, tmp_path):
    publish(tmp_path, replace(frame, centre=frame.centre + 900), stand_in.observers)
    with pytest.raises(InputError, match=r"hardly any stars.*center\.txt"):
        read_galaxy(tmp_path, "stream")
    publish(tmp_path, replace(frame, axes=2 * frame.axes), stand_in.observers)
    with pytest.raises(InputError, match=r"axes in .*center\.txt"):
        read_galaxy(tmp_path, "stream")
    publish(tmp_path, frame, stand_in.observers * [1000, 1000, 1000, 1, 1, 1])
    with pytest.raises(InputError, match=r"LSR0\.txt"):
        read_galaxy(tmp_path, "stream")
    publish(tmp_path, frame, stand_in.observers)
    (tmp_path / "stream_res7100_LSR1.txt").write_text("# cut short\n0.0, 8.2, 0.")
    with pytest.raises(InputError, match=r"LSR1\.txt is truncated"):
        read_galaxy(tmp_path, "stream")
    (tmp_path / "stream_res7100_LSR1.txt").unlink()
    with pytest.raises(InputError, match=r"without stream_res7100_LSR1\.txt"):
        read_galaxy(tmp_path, "stream")


def test_a_stand_in_keeps_its_name_in_any_folder(frame, tmp_path):
    assert galaxies_in("") == galaxies_in(tmp_path) == STAND_INS
    (tmp_path / "stream").rename(tmp_path / "m12m")
    assert galaxies_in(tmp_path) == galaxies_in(tmp_path / "absent") == LATTE_GALAXIES
    galaxy = read_galaxy(tmp_path, "m12m")
    assert (galaxy.name, galaxy.origin) == ("stream", "stand-in")


def test_the_job_depends_on_the_snapshot_and_its_frame(stand_in, frame, tmp_path):
    publish(tmp_path, frame, stand_in.observers)
    work = Workspace(tmp_path / "out", latte=str(tmp_path))
    for name in {"quiet", "lumpy"}:
        shutil.copytree(tmp_path / "stream", tmp_path / name)
    row = next(row for row in rows(work) if row.notebook == "02_cosmological_mocks")
    assert set(row.external) == {*tmp_path.rglob("*.hdf5"), *tmp_path.glob("*.txt")}
    assert len(row.external) == 13


@pytest.mark.parametrize("name", LATTE_GALAXIES)
def test_ananke_frames_match_their_files_and_keep_the_rotation(shared_data, name):
    files = frame_files(shared_data / "latte-frames", name)
    frame, observers = read_ananke(files)
    raw = np.loadtxt(files["center"], delimiter=",")
    suns = np.array([np.loadtxt(files[f"LSR{k}"], delimiter=",") for k in range(3)])
    assert np.linalg.det(raw[2:]) == pytest.approx(-1 if name == "m12i" else 1)
    assert np.linalg.det(frame.axes) == pytest.approx(1)
    np.testing.assert_array_equal([frame.centre, frame.velocity], raw[:2])
    # Each Sun is the same point, with the same velocity, in the box; and it still turns clockwise.
    np.testing.assert_allclose(observers.reshape(6, 3) @ frame.axes, suns.reshape(6, 3) @ raw[2:])
    assert np.all(np.cross(observers[:, :3], observers[:, 3:])[:, 2] < -1500)


def test_a_cut_down_m12i_is_read_as_latte(shared_data, tmp_path):
    shutil.copytree(
        shared_data / "gizmo-tiny" / "two-files", tmp_path / "m12i", copy_function=shutil.copyfile
    )
    for path in (shared_data / "latte-frames").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    galaxy = read_galaxy(tmp_path, "m12i")
    assert (galaxy.name, galaxy.origin) == ("m12i", "Latte")
    offset = np.array([29336.59834227, 30980.85920139, 32481.31786383]) / 0.702 - [
        41792.14534,
        44131.23473,
        46267.67629,
    ]
    assert galaxy.stars.particles.radius[0] == pytest.approx(np.linalg.norm(offset), abs=1e-5)
