"""Latte's m12b, from a thinned export that was made for the Firefly viewer. docs/latte.md has its limits."""

import hashlib
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.mocks.cosmological.folder import M12B, m12b_checksums
from nimble_lib.mocks.cosmological.frame import Box, find_frame, find_observers
from nimble_lib.mocks.cosmological.galaxy import LATTE, OUTER_RADIUS, Galaxy, Stars, join, truth_radii

# The export has no masses. Each of its particles stands for several of the simulation's, whose masses are
# 35,181 Msun for dark matter (from FIRE's snapshots), 7,200 for gas (assumed) and 6,500 for stars (assumed,
# from the virial theorem inside 6 kpc). No low-resolution dark particle lies within 900 kpc.
PARTICLE_MASS = {"HRDM": 50 * 35_181.0, "Gas": 7 * 7_200.0, "Stars": 10 * 6_500.0}
HEADER = struct.Struct("<i??ii")  # its size, has velocities, has colours, and the counts of rows and fields


def parse_firefly(content: bytes) -> dict[str, Array]:
    """The columns of a .ffly file that has velocities and no colours: "position", "velocity", and its fields.

    After the header come the fields' names, each after its length, and three flags for each field.
    """
    count, field_count = HEADER.unpack_from(content)[3:]
    start = HEADER.size
    names = []
    for _ in range(field_count):
        (length,) = struct.unpack_from("<i", content, start)
        names.append(content[start + 4 : start + 4 + length].decode())
        start += 4 + length
    values = np.frombuffer(content, "<f4", offset=start + 3 * field_count)
    position, velocity = values[: 6 * count].reshape(2, count, 3).astype(float)
    fields = values[6 * count :].reshape(field_count, count)
    return {"position": position, "velocity": velocity, **dict(zip(names, fields, strict=True))}


def _columns(folder: Path, kind: str) -> Iterator[dict[str, Array]]:
    """Each file of one kind of particle. The masses suit no other export, so checksums are compared."""
    for name, checksum in m12b_checksums().items():
        if not name.startswith(f"Data{kind}"):
            continue
        path = folder / name
        if not path.is_file():
            raise InputError(f"{path} is missing. Check the folder of m12b, or add --download.")
        content = path.read_bytes()
        if hashlib.sha256(content).hexdigest() != checksum:
            raise InputError(f"{path} is damaged, or is not m12b's. Move it away, and add --download.")
        yield parse_firefly(content)


def _stars(columns: dict[str, Array]) -> Stars:
    age = columns["AgeGyr"].astype(float)
    mass = np.full_like(age, PARTICLE_MASS["Stars"])
    return Stars(columns["position"], columns["velocity"], mass, age, np.full_like(age, np.nan))


def read_m12b(folder: str | Path) -> Galaxy:
    """The galaxy in a folder of .ffly files, centred, and with its disc in the x-y plane."""
    if not folder:
        raise InputError("No folder of m12b was given. Run python run_all.py --download, and give data/m12b.")
    folder = Path(folder).expanduser()
    box = Box()
    stars = join([_stars(columns) for columns in _columns(folder, "Stars")])
    frame = find_frame(stars, box)
    stars = frame.to_galaxy(stars, box)  # the export's velocities are peculiar: this adds the Hubble flow
    enclosed_mass = np.zeros_like(truth_radii())
    for kind, mass in PARTICLE_MASS.items():
        for columns in _columns(folder, kind):
            enclosed_mass += frame.enclosed_mass(columns["position"], mass, box, truth_radii())
    inside = stars.select(stars.particles.radius < OUTER_RADIUS)
    return Galaxy(
        M12B, LATTE, inside, enclosed_mass, find_observers(stars), {"frame": "found from the stars"}
    )
