"""A small export of a stand-in takes the place of m12b. Its only address is that of a server on loopback."""

import hashlib
import struct
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import numpy as np
import pooch
import pytest
from scipy.spatial.transform import Rotation

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.cosmological import download, folder, m12b
from nimble_lib.mocks.cosmological.frame import Box
from nimble_lib.mocks.cosmological.galaxy import describe_origin
from nimble_lib.mocks.cosmological.simulated import read_galaxy
from nimble_lib.pipeline.plan import plan
from nimble_lib.pipeline.reproduce import find_m12b
from nimble_lib.pipeline.settings import Settings
from nimble_lib.pipeline.table import rows

SHELL = 200.0 * np.concatenate([np.eye(3), -np.eye(3)])  # six particles, 200 kpc from the centre


def firefly(position, velocity, **fields):
    content = struct.pack("<i??ii", 0, True, False, len(position), len(fields))
    for name in fields:
        content += struct.pack("<i", len(name)) + name.encode()
    content += bytes(3 * len(fields))
    return content + b"".join(
        np.asarray(each, "<f4").tobytes() for each in (position, velocity, *fields.values())
    )


class Silent(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def export(stand_in, tmp_path, monkeypatch):
    """The stand-in, turned, moving and off centre, with peculiar velocities."""
    stars = stand_in.stars
    turn = Rotation.from_euler("xz", [50, 20], degrees=True)
    centre = np.array([1.0, -2.0, 0.5])
    peculiar = turn.apply(stars.velocity - Box().hubble_rate * stars.position) + np.array([30.0, 0, -20.0])
    files = {
        "DataStars000.ffly": firefly(
            turn.apply(stars.position) + centre, peculiar, GCRadius=stars.particles.radius, AgeGyr=stars.age
        ),
        "DataHRDM000.ffly": firefly(SHELL + centre, 0 * SHELL),
        "DataGas000.ffly": firefly(2 * SHELL + centre, 0 * SHELL),
    }
    source = tmp_path / "source"
    source.mkdir()
    for name, content in files.items():
        (source / name).write_bytes(content)
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    for module in (download, folder, m12b):
        monkeypatch.setattr(module, "m12b_checksums", lambda: checksums)
    return source


@pytest.fixture
def server(export, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), partial(Silent, directory=export)) as server:
        monkeypatch.setattr(pooch.core, "time", SimpleNamespace(sleep=lambda _: None))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv(download.M12B_VARIABLE, f"http://127.0.0.1:{server.server_port}")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_the_export_gives_back_its_galaxy(export, stand_in):
    galaxy = read_galaxy(export, "m12b")
    mock = galaxy.to_mock(min_age=10.0)
    stars = stand_in.stars.select(stand_in.stars.particles.radius < 500)
    old = stars.select(stars.age > 10).particles
    assert np.abs(mock.tracers.radius - old.radius).max() < 0.2  # the shrinking sphere has few stars
    change = np.subtract(mock.tracers.spherical_velocity(), old.spherical_velocity())[:, old.radius > 50]
    # So few stars fix the galaxy's velocity to 1 km/s. Without the Hubble flow, v_r would be 5 km/s low.
    assert np.abs(change.mean(axis=1)).max() < 3
    assert galaxy.stars.particles.spherical_velocity()[2].mean() < -50
    stellar = 65_000 * np.searchsorted(np.sort(stars.particles.radius), mock.radius)
    dark = np.where(mock.radius > 200, 6 * 50 * 35_181, 0)
    gas = np.where(mock.radius > 400, 6 * 7 * 7_200, 0)
    far = mock.radius > 150
    np.testing.assert_allclose(mock.enclosed_mass[far], (stellar + dark + gas)[far], atol=2 * 65_000)
    assert not mock.has_metallicities
    assert "not one of the paper's three" in describe_origin([mock])


def test_a_damaged_or_missing_file_is_named(export):
    path = export / "DataGas000.ffly"
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match=r"DataGas000.ffly is damaged"):
        m12b.read_m12b(export)
    path.unlink()
    with pytest.raises(InputError, match=r"DataGas000.ffly is missing"):
        m12b.read_m12b(export)


def test_a_download_keeps_only_right_files_and_resumes(server, export, tmp_path, capsys):
    run = Settings(tmp_path / "out")
    home = run.data / "m12b"
    assert find_m12b(run, download=False) == ""
    assert capsys.readouterr().err == ""

    right = (export / "DataGas000.ffly").read_bytes()
    (export / "DataGas000.ffly").write_text("Down for maintenance")
    assert find_m12b(run, download=True) == ""
    assert "DataGas000.ffly (its checksum is wrong)" in capsys.readouterr().err
    assert sorted(path.name for path in home.iterdir()) == ["DataHRDM000.ffly", "DataStars000.ffly"]
    assert find_m12b(run, download=False) == ""
    assert "Add --download" in capsys.readouterr().err

    (export / "DataGas000.ffly").write_bytes(right)
    (export / "DataStars000.ffly").unlink()  # which has arrived, and is not asked for again
    assert find_m12b(run, download=True) == str(home)
    assert find_m12b(run, download=False) == str(home)


def test_a_failed_download_stops_the_run_only_if_the_user_named_the_folder(server, export, tmp_path, capsys):
    (export / "DataStars000.ffly").unlink()
    assert find_m12b(Settings(tmp_path), download=True) == ""
    assert "warning: This run leaves m12b out. Could not fetch" in capsys.readouterr().err
    with pytest.raises(InputError, match="Could not fetch"):
        find_m12b(Settings(tmp_path, m12b=str(tmp_path / "mine")), download=True)


def test_m12b_adds_jobs_and_changes_no_other_galaxys(tmp_path):
    plain = Settings(tmp_path, quick=False)
    more = Settings(tmp_path, quick=False, m12b=str(tmp_path))
    before = {job.name: job.parameters for job in plan(rows(plain), plain) if job.case}
    after = {job.name: job.parameters for job in plan(rows(more), more) if job.case}
    added = after.keys() - before.keys()
    assert len(added) == 1 + 1 + 3 + 9
    assert after["02_m12b"]["m12b"] == more.m12b
    assert {name: after[name] for name in before} == before
