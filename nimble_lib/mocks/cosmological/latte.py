"""From a `--latte` folder to a `Galaxy`, without ever holding the snapshot in memory.

The galaxy's frame is that published with Ananke (Sanderson et al. 2020), or is found from its stars.
"""

import math
from pathlib import Path

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.mocks.cosmological.folder import frame_files, snapshot_files
from nimble_lib.mocks.cosmological.frame import GALAXY_RADIUS, Frame, find_frame, find_observers
from nimble_lib.mocks.cosmological.galaxy import (
    LATTE,
    OUTER_RADIUS,
    STAND_IN,
    Galaxy,
    Stars,
    join,
    truth_radii,
)
from nimble_lib.mocks.cosmological.gizmo import STAR, Snapshot, open_snapshot
from nimble_lib.mocks.mock import RICHEST_KEPT

SAMPLE = 1_000_000  # at most this many stars locate the galaxy, and stand for its metal-rich ones
CENTRAL_SHARE = 0.05  # a centre with less of the stellar mass around it is not the main galaxy's


def read_ananke(files: dict[str, Path]) -> tuple[Frame, Array | None]:
    """The frame and, if their files are there, the three Suns (3, 6). `files` is from `frame_files`.

    The axes of m12i are left-handed, and would show its mirror image. Reversing z makes them right-handed
    and leaves x and y alone, so that the disc and the Suns still turn the way that Ananke says.
    """
    roles = ["center"] if list(files) == ["center"] else ["center", "LSR0", "LSR1", "LSR2"]
    some_role, some_file = next(iter(files.items()))
    if missing := [some_file.name.replace(some_role, role) for role in roles if role not in files]:
        raise InputError(
            f"{some_file} cannot be used without {', '.join(missing)}. Add what is missing, or remove "
            "this galaxy's Ananke files, and its frame will be found from its stars."
        )
    rows = _read_rows(files["center"], (5, 3))
    if not np.allclose(rows[2:] @ rows[2:].T, np.eye(3), atol=1e-4):
        raise InputError(f"The axes in {files['center']} are not perpendicular unit vectors. Fetch it again.")
    mirror = np.array([1, 1, np.sign(np.linalg.det(rows[2:]))])
    suns = [_read_rows(files[role], (1, 6))[0] * np.tile(mirror, 2) for role in roles[1:]]
    for role, sun in zip(roles[1:], suns, strict=True):
        if not 1 < np.hypot(*sun[:2]) < 50:
            raise InputError(f"The Sun in {files[role]} is not in the disc. Give its position in kpc.")
    return Frame(rows[0], rows[1], mirror[:, None] * rows[2:]), np.array(suns) if suns else None


def _read_rows(path: Path, shape: tuple[int, int]) -> Array:
    try:
        lines = [line.partition("#")[0] for line in path.read_text(encoding="utf-8-sig").splitlines()]
        rows = np.array([line.split(",") for line in lines if line.strip()], dtype=float)
    except (OSError, ValueError):
        rows = np.empty(0)
    if rows.shape != shape or not np.isfinite(rows).all():
        raise InputError(
            f"{path} is truncated or is not one of Ananke's files: it should hold {shape[0]} line(s) of "
            f"{shape[1]} numbers between commas. Fetch it again."
        )
    return rows


def read_snapshot(folder: str | Path, name: str, chunk: int) -> Galaxy:
    """The galaxy of this name, centred, and with its disc in the x-y plane."""
    snapshot = open_snapshot(snapshot_files(folder, name), chunk)
    header = snapshot.header
    if not header.totals[STAR]:
        raise InputError(f"{snapshot.files[0]} is a snapshot without stars. Use the hydrodynamic run.")
    published = frame_files(folder, name)
    frame = observers = None
    if published:
        frame, observers = read_ananke(published)
    sample, metal_poor = _read_stars(snapshot)
    try:
        frame = frame or find_frame(sample, header.box)
        sample = frame.to_galaxy(sample, header.box)
        if sample.mass[sample.particles.radius < GALAXY_RADIUS].sum() < CENTRAL_SHARE * sample.mass.sum():
            raise InputError(
                f"hardly any stars lie at the centre from {published.get('center', 'the search')}"
            )
        observers = find_observers(sample) if observers is None else observers
    except InputError as error:
        raise InputError(
            f"The galaxy in {snapshot.files[0]} could not be located: {error}. Use a whole snapshot, or put "
            f"its own {name}_res7100_center.txt and three LSR files from Ananke in {folder}."
        ) from error
    stars = join([frame.to_galaxy(metal_poor, header.box), sample.select(sample.metallicity >= RICHEST_KEPT)])
    return Galaxy(
        header.stand_in or name,
        STAND_IN if header.stand_in else LATTE,
        stars.select(stars.particles.radius < OUTER_RADIUS),
        enclosed_mass(snapshot, frame, truth_radii()),
        observers,
        {"frame": "read from Ananke's files" if published else "found from the stars"},
    )


def enclosed_mass(snapshot: Snapshot, frame: Frame, radius: Array) -> Array:
    """The mass of every type of particle within each radius."""
    total = np.zeros_like(radius)
    for kind in range(len(snapshot.header.totals)):
        for position, mass in snapshot.masses(kind):
            total += frame.enclosed_mass(position, mass, snapshot.header.box, radius)
    return total


def _read_stars(snapshot: Snapshot) -> tuple[Stars, Stars]:
    """Every n-th star, and every metal-poor one."""
    stride = math.ceil(snapshot.header.totals[STAR] / SAMPLE)
    sample = []
    metal_poor = []
    passed = 0
    for stars in snapshot.stars():
        sample.append(stars.select(np.arange(-passed % stride, len(stars), stride)))
        metal_poor.append(stars.select(stars.metallicity < RICHEST_KEPT))
        passed += len(stars)
    return join(sample), join(metal_poor)
