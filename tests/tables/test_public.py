"""Downloads, from a server on this machine, and the real catalogues where they are at hand."""

import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from astropy.table import Table

from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, to_galactocentric
from nimble_lib.core.storage import file_hash
from nimble_lib.paper.public_catalogues import (
    CATALOGUES,
    PublicCatalogue,
    download_catalogues,
    missing_catalogues,
    what_is_needed,
)
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.survey_file import read_survey


@pytest.fixture
def address(tmp_path, monkeypatch):
    pytest.importorskip("pooch")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (tmp_path / "served.csv").write_text("ra,dec\n1,2\n")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_download_is_kept_only_if_its_checksum_is_right(address, tmp_path):
    folder, checksum = tmp_path / "tables", file_hash(tmp_path / "served.csv")
    for served, expected, cause in (
        ("served.csv", "0" * 64, "checksum"),
        ("absent.csv", checksum, "HTTPError"),
    ):
        with pytest.raises(InputError, match=cause):
            download_catalogues(folder, [PublicCatalogue("stars.csv", f"{address}/{served}", expected)])
        assert list(folder.iterdir()) == []
    entry = PublicCatalogue("stars.csv", f"{address}/served.csv", checksum)
    [path] = download_catalogues(folder, [entry])
    assert file_hash(path) == checksum
    path.write_text("edited by its owner")
    assert download_catalogues(folder, [entry])[0].read_text() == "edited by its owner"


def test_missing_catalogues(tmp_path):
    (tmp_path / CATALOGUES[0].name).touch()
    assert missing_catalogues(tmp_path) == [entry.name for entry in CATALOGUES[1:]]
    assert all(entry.name in what_is_needed("") for entry in CATALOGUES)
    for entry in CATALOGUES:
        (tmp_path / entry.name).touch()
    assert what_is_needed(tmp_path) == ""


@pytest.mark.parametrize(("entry", "count"), list(zip(CATALOGUES[:4], (5434, 4514, 158, 68), strict=True)))
def test_the_real_catalogues_need_no_options(entry, count, shared_data):
    path = shared_data / "milky-way" / entry.name
    assert file_hash(path) == entry.sha256
    assert len(read_sample(path).sample) == count


def test_the_rotation_curve_has_its_checksum(shared_data):
    assert file_hash(shared_data / "milky-way" / CATALOGUES[4].name) == CATALOGUES[4].sha256


def test_the_dr2_clusters_are_stopped_for_their_units(shared_data):
    path = shared_data / "milky-way" / "globular_clusters_dr2.csv"
    with pytest.raises(InputError, match="--column pmra=PMra:arcsec/yr"):
        read_sample(path)
    sample = read_sample(path, {"pmra": "PMra:arcsec/yr"}).sample
    assert np.hypot(sample.pml[0], sample.pmb[0]) == pytest.approx(np.hypot(5.237, 2.527))  # 47 Tucanae


@pytest.mark.parametrize("survey", [None, DESI])
@pytest.mark.parametrize("name", ["gaia_archive.ecsv", "gaia_archive.vot", "vizier.vot"])
def test_archive_files_are_refused_for_what_they_lack(name, survey, shared_data):
    # A cone search's `dist` is an angle. With a candle, it is refused for contradicting the magnitudes.
    cause = "'dist' typically differ" if survey and name == "gaia_archive.ecsv" else "The table lacks"
    with pytest.raises(InputError, match=cause):
        read_sample(shared_data / "formats" / name, survey=survey)


def test_the_survey_mock_reads_cleanly(shared_data):
    survey = read_survey(shared_data / "survey-mock" / "survey.toml")
    reading = read_sample(shared_data / "survey-mock" / "stars.csv", survey=survey)
    assert survey == DESI and len(reading.sample) == 25_000 and reading.warnings == ()
    assert np.isfinite([reading.sample.pml, reading.sample.radial_velocity]).all()


def test_the_satellites_velocities_are_the_published_ones(shared_data):
    """Riley et al. (2019), with their Sun. The motions are Fritz et al.'s, but for the Magellanic Clouds."""
    observed = Table.read(shared_data / "milky-way" / "dwarfs_observed.csv")
    published = {
        row["name"]: row for row in Table.read(shared_data / "milky-way" / "dwarfs_galactocentric.csv")
    }
    clouds = observed["pmra_fritz"].mask.copy()
    for name in ("pmra", "pmdec", "e_pmra", "e_pmdec"):
        observed[f"{name}_fritz"][clouds] = observed[f"{name}_gold"][clouds]
    reading = read_sample(observed, {"pmra": "pmra_fritz", "pmdec": "pmdec_fritz"})
    assert reading.warnings == () and len(reading.sample) == 38
    velocities = to_galactocentric(reading.sample, Sun(8.1, 0.025, (10, 248, 7))).spherical_velocity()
    for component, values in zip(("vr", "vtheta", "vphi"), velocities, strict=True):
        low, high = ([published[name][component + end] for name in observed["name"]] for end in ("16", "84"))
        assert np.all((low < values) & (values < high)), component
