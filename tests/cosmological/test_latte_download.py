"""Every address here is that of a server on loopback, which the test starts."""

import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import filelock
import pooch
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.cosmological import download
from nimble_lib.mocks.cosmological.download import ADDRESS_VARIABLE, download_latte
from nimble_lib.mocks.cosmological.folder import part_path, present_files
from nimble_lib.mocks.cosmological.gizmo_writer import write_snapshot

PAGE = b"<html>Down for maintenance</html>"


class Flaky(BaseHTTPRequestHandler):
    """Each GET takes the next of `faults`: a status, a page's type, or the share sent before a cut."""

    def do_HEAD(self):
        self.answer(self.server.closed, head=True)

    def do_GET(self):
        self.answer(self.server.faults.pop(0) if self.server.faults else None)

    def answer(self, fault, head=False):
        server = self.server
        server.requests.append((self.command, self.path, self.headers["Range"]))
        if self.path not in server.files or isinstance(fault, int):
            self.send_error(fault or 404)
            return
        if isinstance(fault, str):
            self.send_response(200)
            self.send_header("Content-Length", len(PAGE))
            self.send_header("Content-Type", fault)
            self.end_headers()
            self.wfile.write(b"" if head else PAGE)
            return
        body = server.files[self.path]
        ranged = server.ranges and self.headers["Range"]
        start = int(ranged.removeprefix("bytes=").rstrip("-")) if ranged else 0
        self.send_response(206 if ranged else 200)
        if ranged:
            self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        self.send_header("Content-Length", len(body) - start)
        self.send_header("Content-Type", "application/x-hdf5")
        self.send_header("ETag", server.version)
        self.end_headers()
        if not head:
            self.wfile.write(body[start : None if fault is None else start + int(fault * len(body))])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(stand_in, tmp_path, rng, monkeypatch):
    write_snapshot(stand_in, tmp_path / "source", rng, dark_particles=1000, files=2)
    with HTTPServer(("127.0.0.1", 0), Flaky) as server:
        server.files = {
            f"/stream/{k}": part_path(tmp_path / "source", "stream", k).read_bytes() for k in (0, 1)
        }
        server.faults = []
        server.requests = []
        server.ranges = True
        server.version = '"first"'
        server.closed = None  # the fault of every HEAD
        monkeypatch.setattr(download, "RETRIES", 2)
        monkeypatch.setattr(download, "sleep", lambda _: None)
        monkeypatch.setattr(pooch.core, "time", SimpleNamespace(sleep=lambda _: None))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv(ADDRESS_VARIABLE, f"http://127.0.0.1:{server.server_port}/{{galaxy}}/{{part}}")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "latte"


def fetch(folder):
    download_latte(folder, ["stream"])
    return [path.read_bytes() for path in present_files(folder, "stream")]


def test_cuts_and_busy_answers_are_retried(server, folder, capsys):
    server.faults = [0.1, 503, 0.1, 0.1, 0.0, 0.1, 0.1]  # more than the retries, but it makes headway
    assert fetch(folder) == list(server.files.values())
    assert len(list(part_path(folder, "stream", 0).parent.iterdir())) == 2
    said = capsys.readouterr().err
    assert said.index(f"{sum(map(len, server.files.values())) / 1e6:.2f}MB in 2 files") < said.index("100%")


def test_a_busy_answer_to_the_first_question_is_retried(server, folder, monkeypatch):
    server.closed = 503
    monkeypatch.setattr(download, "sleep", lambda _: setattr(server, "closed", None))
    assert fetch(folder) == list(server.files.values())


def test_a_download_cut_halfway_resumes_in_a_later_run(server, folder):
    server.faults = [0.5, 0.0, 0.0, 0.0]
    with pytest.raises(InputError, match="same command to resume"):
        fetch(folder)
    assert present_files(folder, "stream") == []
    server.requests.clear()
    assert fetch(folder) == list(server.files.values())
    ranges = [wanted for method, _, wanted in server.requests if method == "GET"]
    assert ranges == [f"bytes={len(server.files['/stream/0']) // 2}-", "bytes=0-"]


def test_a_file_that_changed_on_the_server_is_not_spliced(server, folder):
    server.faults = [0.5, 404, 404, 404]
    with pytest.raises(InputError, match="404"):
        fetch(folder)
    server.files = dict(zip(server.files, reversed(server.files.values()), strict=True))
    server.version = '"2"'
    server.requests.clear()
    assert fetch(folder) == list(server.files.values())
    assert ("GET", "/stream/0", "bytes=0-") in server.requests
    assert not list(folder.rglob("*.partial"))


@pytest.mark.parametrize("page", ["text/html", "text/plain"])
def test_a_maintenance_page_costs_no_byte_of_a_partial_download(server, folder, page):
    server.faults = [0.9, page, page, page]  # it comes up in the middle of a download
    with pytest.raises(InputError, match="maintenance page"):
        fetch(folder)
    server.closed = page  # and is still there for the next run
    server.faults = [page]
    with pytest.raises(InputError, match="same command to resume"):
        fetch(folder)
    kept = int(0.9 * len(whole := server.files["/stream/0"]))
    assert [path.read_bytes() for path in folder.rglob("*.partial")] == [whole[:kept]]
    server.closed = None
    server.faults = [page]
    server.requests = []
    assert fetch(folder) == list(server.files.values())
    assert {wanted for *asked, wanted in server.requests if asked == ["GET", "/stream/0"]} == {
        f"bytes={kept}-"
    }


def test_a_server_that_cannot_resume(server, folder):
    server.ranges = False
    server.faults = [0.5, 0.3]
    assert fetch(folder) == list(server.files.values())


def test_only_what_is_missing_is_fetched(server, folder):
    fetch(folder)
    server.requests.clear()
    fetch(folder)
    assert server.requests == []
    part_path(folder, "stream", 0).unlink()
    assert fetch(folder) == list(server.files.values())
    assert {path for _, path, _ in server.requests} == {"/stream/0"}


def test_a_full_disk_is_refused_before_any_byte(server, folder, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"1\.00kB free"):
        fetch(folder)
    assert {method for method, _, _ in server.requests} == {"HEAD"}


def test_rubbish_never_gets_the_final_name(server, folder):
    server.files["/stream/0"] = b"not a snapshot"
    with pytest.raises(InputError, match="not a whole GIZMO snapshot"):
        fetch(folder)
    assert list(part_path(folder, "stream", 0).parent.iterdir()) == []


def test_a_users_bad_file_is_named_and_left_alone(server, folder):
    path = part_path(folder, "stream", 1)
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    with pytest.raises(InputError, match=r"snapshot_600\.1\.hdf5"):
        fetch(folder)
    assert path.read_text() == "mine"


def test_other_refusals(server, folder):
    with pytest.raises(InputError, match=r"/absent/0.*404"):
        download_latte(folder, ["absent"])
    with pytest.raises(InputError, match=ADDRESS_VARIABLE):
        download_latte(folder, ["stream"], f"http://127.0.0.1:{server.server_port}/no-placeholders")
    with filelock.FileLock(folder / ".download.lock"), pytest.raises(InputError, match="Another download"):
        fetch(folder)
