"""Where things are in the folders of `--latte` and `--m12b`. Every run asks, so nothing slow is imported."""

import re
from pathlib import Path

from nimble_lib.core.errors import InputError

LATTE_GALAXIES = ("m12f", "m12i", "m12m")
M12B = "m12b"  # a fourth Latte galaxy, which the paper does not use
STAND_INS = ("quiet", "lumpy", "stream")
CHUNK = 250_000  # how many of a snapshot's particles are in memory at once
SNAPSHOT = re.compile(r"snapshot_600(?:\.(\d+))?\.hdf5")  # redshift zero, whole or in numbered parts


def galaxies_in(folder: str | Path) -> tuple[str, ...]:
    """Latte's galaxies, unless no folder is given or it holds only stand-ins written as snapshots."""
    if not folder:
        return STAND_INS
    present = {name for name in LATTE_GALAXIES + STAND_INS if _homes(folder, name)}
    return STAND_INS if present and present <= set(STAND_INS) else LATTE_GALAXIES


def part_path(folder: str | Path, galaxy: str, part: int) -> Path:
    """Where this project puts one file of a snapshot."""
    return Path(folder) / galaxy / "snapdir_600" / f"snapshot_600.{part}.hdf5"


def snapshot_files(folder: str | Path, galaxy: str) -> list[Path]:
    """The files of a galaxy's snapshot, at any depth under folder/<galaxy> or folder/<galaxy>_res7100."""
    files = present_files(folder, galaxy)
    if not files:
        raise InputError(
            f"There is no snapshot of {galaxy}: expected {part_path(folder, galaxy, 0)} and the rest, or "
            f"one snapshot_600.hdf5 under {Path(folder) / galaxy}. Check the folder, or add --download."
        )
    if len({(file.parent, part_number(file) is None) for file in files}) > 1:
        raise InputError(f"{galaxy} has more than one snapshot: {', '.join(map(str, files))}. Keep one.")
    return files


def present_files(folder: str | Path, galaxy: str) -> list[Path]:
    """Whatever files of the snapshot exist, in the order of their parts."""
    found = [file for home in _homes(folder, galaxy) for file in home.rglob("snapshot_600*")]
    return sorted(
        (file for file in found if SNAPSHOT.fullmatch(file.name)), key=lambda f: part_number(f) or 0
    )


def part_number(file: Path) -> int | None:
    """2 for snapshot_600.2.hdf5, and None for a snapshot in one file."""
    match = re.search(r"\.(\d+)\.hdf5$", file.name)
    return int(match[1]) if match else None


def frame_files(folder: str | Path, galaxy: str) -> dict[str, Path]:
    """Ananke's files, from anywhere in the folder, by role: "center", "LSR0", "LSR1", "LSR2"."""
    found = {}
    for role in ("center", "LSR0", "LSR1", "LSR2"):
        pattern = f"{galaxy}_res7100_{role}.txt"
        copies = sorted(
            file for place in (Path(folder), *_homes(folder, galaxy)) for file in place.rglob(pattern)
        )
        if len({file.read_bytes() for file in copies}) > 1:
            raise InputError(f"These files differ: {', '.join(map(str, dict.fromkeys(copies)))}. Keep one.")
        if copies:
            found[role] = copies[0]
    return found


def m12b_checksums() -> dict[str, str]:
    """The name and the SHA-256 of each file of m12b's export that is read."""
    words = Path(__file__).with_name("m12b_checksums.txt").read_text(encoding="utf-8").split()
    return dict(zip(words[::2], words[1::2], strict=True))


def missing_m12b_files(folder: str | Path) -> list[str]:
    return [name for name in m12b_checksums() if not (Path(folder) / name).is_file()]


def _homes(folder: str | Path, galaxy: str) -> list[Path]:
    return [home for name in (galaxy, f"{galaxy}_res7100") if (home := Path(folder) / name).is_dir()]
