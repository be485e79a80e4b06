"""Fetch Latte's galaxies with pooch. A snapshot weighs gigabytes, so its downloader can resume."""

import hashlib
import os
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from time import sleep
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from tqdm import tqdm

from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.mocks.cosmological.folder import (
    LATTE_GALAXIES,
    m12b_checksums,
    missing_m12b_files,
    part_path,
    present_files,
    snapshot_files,
)
from nimble_lib.mocks.cosmological.gizmo import inspect_file, open_snapshot

ADDRESS_VARIABLE = "NIMBLE_LATTE_URL"
PUBLIC_ADDRESS = (  # taken from public scripts, and untried
    "https://users.flatironinstitute.org/~mgrudic/fire2_public_release/core/"
    "{galaxy}_res7100/output/snapdir_600/snapshot_600.{part}.hdf5"
)
M12B_VARIABLE = "NIMBLE_M12B_URL"
M12B_ADDRESS = (  # that repository states no licence, so its files are fetched, and never shipped
    "https://raw.githubusercontent.com/agurvich/FIRE_hires/"
    "23043ec632a3f2e1f8becf34deb2ffd53a75d8a2/static/data/FIRESampleData"
)
M12B_FILE_SIZE = 3.85e6  # bytes, on average
MOST_PARTS = 64
SPARE_DISK = 500e6  # bytes left free, for the run's own products
RETRIES = 8  # an attempt that gets further is not counted
TIMEOUT = 60  # seconds of silence that count as a failure


@dataclass(frozen=True)
class Transfer:
    """One file to fetch, and pooch's downloader for it. pooch tries again after a ValueError."""

    url: str
    path: Path
    size: int
    version: str  # the server's ETag or date, if it gives one

    @property
    def partial(self) -> Path:
        """What has arrived. It is named for its source, so that two versions are never spliced."""
        source = hashlib.sha256(f"{self.url} {self.size} {self.version}".encode()).hexdigest()[:12]
        return self.path.with_name(f"{self.path.name}.{source}.partial")

    @property
    def arrived(self) -> int:
        return self.partial.stat().st_size if self.partial.exists() else 0

    def __call__(self, url: str, output_file: str, pooch: Any) -> None:
        label = f"{self.path.parent.parent.name} {self.path.name}"
        with tqdm(desc=label, total=self.size, initial=self.arrived, unit="B", unit_scale=True) as bar:
            while (start := self.arrived) < self.size:
                try:
                    self.append(start, bar)
                except (OSError, HTTPException) as error:
                    if isinstance(error, HTTPError):
                        error.close()
                    if self.arrived == start:
                        raise ValueError(error) from error
        try:
            inspect_file(self.partial)
        except InputError as error:
            self.partial.unlink(missing_ok=True)
            raise RuntimeError("what it sent is not a whole GIZMO snapshot, and was deleted") from error
        os.replace(self.partial, output_file)

    def append(self, start: int, bar: tqdm) -> None:
        """Add what one connection gives. No reply, whatever it holds, shortens the partial file."""
        with urlopen(Request(self.url, headers={"Range": f"bytes={start}-"}), timeout=TIMEOUT) as reply:
            if reply.status == 206:
                rest = f"bytes {start}-{self.size - 1}/{self.size}"
                offset = start
                fits = reply.headers["Content-Range"] == rest
            else:  # a server that cannot resume sends the whole file
                offset = 0
                fits = _size(reply) == self.size
            if not fits or reply.headers.get_content_type() == "text/html":
                raise HTTPException("the server sent something else, perhaps a maintenance page")
            if self.version and _version(reply) not in ("", self.version):
                raise RuntimeError("it changed on the server")
            with self.partial.open("ab") as file:
                while offset < self.size:
                    if not (block := reply.read1(min(self.size - offset, 2**20))):
                        raise HTTPException("the connection was cut")
                    bar.update(file.write(block[max(start - offset, 0) :]))
                    offset += len(block)
                file.flush()
                os.fsync(file.fileno())


def download_latte(
    folder: str | Path, galaxies: Sequence[str] = LATTE_GALAXIES, address: str | None = None
) -> None:
    """Fetch whatever the folder lacks. A galaxy that is already whole needs no network.

    `address` is a URL with {galaxy} and {part} in it. The default is NIMBLE_LATTE_URL, or the public one.
    """
    address = address or os.environ.get(ADDRESS_VARIABLE) or PUBLIC_ADDRESS
    if not (address.startswith(("http://", "https://")) and "{galaxy}" in address and "{part}" in address):
        raise InputError(
            f"The address {address!r} must start with http:// or https://, and hold {{galaxy}} and {{part}}. "
            f"Correct {ADDRESS_VARIABLE}."
        )
    folder = Path(folder).expanduser()
    filelock = import_extra("filelock", "reproduce", "Downloading the snapshots")
    wanted = [galaxy for galaxy in galaxies if not _is_whole(folder, galaxy)]
    if not wanted:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder / ".download.lock", timeout=0):
            _fetch([one for galaxy in wanted for one in _transfers(folder, galaxy, address)], folder)
    except filelock.Timeout as error:
        raise InputError(f"Another download is filling {folder}. Wait for it to end.") from error
    except OSError as error:
        raise InputError(
            f"Could not write in {folder} ({error}). Correct that, and run the same command to resume."
        ) from error
    for galaxy in wanted:
        open_snapshot(snapshot_files(folder, galaxy))


def _is_whole(folder: Path, galaxy: str) -> bool:
    """Files that are present but bad are refused by name. They are the user's, and are never overwritten."""
    files = present_files(folder, galaxy)
    headers = [inspect_file(file)[0] for file in files]
    if not files or len(files) < headers[0].file_count:
        return False
    open_snapshot(snapshot_files(folder, galaxy))
    return True


def _transfers(folder: Path, galaxy: str, address: str) -> list[Transfer]:
    """Ask for the size of part 0, 1, 2, ... until the server has no more."""
    present = present_files(folder, galaxy)
    transfers = []
    for part in range(inspect_file(present[0])[0].file_count if present else MOST_PARTS):
        path = part_path(folder, galaxy, part)
        path = present[0].with_name(path.name) if present else path
        if path.exists():
            continue
        url = address.replace("{galaxy}", galaxy).replace("{part}", str(part))
        if (transfer := _ask(url, path, optional=part > 0 and not present)) is None:
            break
        transfers.append(transfer)
    return transfers


def _ask(url: str, path: Path, optional: bool, retries: int = 3) -> Transfer | None:
    try:
        with urlopen(Request(url, method="HEAD"), timeout=TIMEOUT) as reply:
            if not _size(reply) or reply.headers.get_content_type() == "text/html":
                raise HTTPException("it is no data file of known size, perhaps a maintenance page")
            return Transfer(url, path, _size(reply), _version(reply))
    except (OSError, HTTPException) as error:
        if isinstance(error, HTTPError):
            error.close()
            if optional and error.code in (403, 404):
                return None
        if not retries:
            raise _refusal(url, error) from error
    sleep(2)
    return _ask(url, path, optional, retries - 1)


def _size(reply: Any) -> int:
    return int(length) if (length := reply.headers.get("Content-Length", "")).isdecimal() else 0


def _version(reply: Any) -> str:
    return reply.headers["ETag"] or reply.headers["Last-Modified"] or ""


def _refusal(url: str, error: Exception) -> InputError:
    return InputError(
        f"Could not fetch {url} ({error}). Run the same command to resume, or set {ADDRESS_VARIABLE} to "
        "another address."
    )


def _check_room(folder: Path, needed: float, file_count: int, flag: str) -> None:
    free = shutil.disk_usage(folder).free
    size = tqdm.format_sizeof(needed, "B")
    room = tqdm.format_sizeof(free, "B")
    print(f"To download: {size} in {file_count} files. {folder} has {room} free.", file=sys.stderr)
    if needed + SPARE_DISK > free:
        raise InputError(
            f"The download needs {size}, and the run {tqdm.format_sizeof(SPARE_DISK, 'B')} more, but "
            f"{folder} has {room} free. Free some space, or give {flag} a folder on another disk."
        )


def _fetch(transfers: list[Transfer], folder: Path) -> None:
    pooch = import_extra("pooch", "reproduce", "Downloading the snapshots")
    _check_room(folder, sum(one.size - one.arrived for one in transfers), len(transfers), "--latte")
    for one in transfers:
        name = one.path.name  # no checksums are published
        store = pooch.Pooch(one.path.parent, "", {name: None}, {name: one.url}, retry_if_failed=RETRIES)
        try:
            store.fetch(name, downloader=one)
        except (ValueError, RuntimeError) as error:
            raise _refusal(one.url, error) from error
        for outdated in one.path.parent.glob(f"{name}.*partial"):
            outdated.unlink()


def download_m12b(folder: Path) -> None:
    """Fetch the files of m12b that a folder lacks. Each gets its name only once its checksum is right."""
    missing = missing_m12b_files(folder)
    if not missing:
        return
    pooch = import_extra("pooch", "reproduce", "Downloading m12b")
    pooch.get_logger().setLevel("WARNING")  # or it would announce each of the files
    address = (os.environ.get(M12B_VARIABLE) or M12B_ADDRESS).rstrip("/") + "/"
    folder.mkdir(parents=True, exist_ok=True)
    _check_room(folder, M12B_FILE_SIZE * len(missing), len(missing), "--m12b")
    store = pooch.Pooch(folder, address, m12b_checksums(), retry_if_failed=2)
    for name in tqdm(missing, desc="m12b", unit="file", leave=False, disable=None):
        try:
            store.fetch(name, downloader=pooch.HTTPDownloader(timeout=TIMEOUT))
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if "SHA256" in str(error) else type(error).__name__
            raise InputError(
                f"Could not fetch {address}{name} ({cause}). Run the same command to resume, or set "
                f"{M12B_VARIABLE} to another address."
            ) from error
