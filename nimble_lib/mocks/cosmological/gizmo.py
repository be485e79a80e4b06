"""Read a GIZMO snapshot, in one file or many, a chunk at a time, and convert it to the library's units."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.mocks.cosmological.folder import CHUNK, part_number
from nimble_lib.mocks.cosmological.frame import Box
from nimble_lib.mocks.cosmological.galaxy import Stars

SOLAR_METALS_PER_HYDROGEN = 0.0134 / 0.7381  # Z/X (Asplund et al. 2009); the paper does not give its value
STAR = 4  # the particle type; 0 is gas, and 1 and 2 are dark matter
STAND_IN_KEY = "StandIn"  # in the header of a snapshot that this project wrote: the stand-in's name


def metallicity(metals: Array, helium: Array) -> Array:
    """[M/H] from the mass fractions Z and Y (the paper's equations 5 and 6). No metals at all gives −10."""
    return np.log10(np.maximum(metals / (1 - helium - metals) / SOLAR_METALS_PER_HYDROGEN, 1e-10))


def metal_fraction(abundance: Array, helium: float) -> Array:
    """The Z that gives this [M/H]."""
    ratio = SOLAR_METALS_PER_HYDROGEN * 10**abundance
    return (1 - helium) * ratio / (1 + ratio)


@dataclass(frozen=True)
class Header:
    """What all the files of one snapshot agree on."""

    box: Box
    file_count: int
    totals: tuple[int, ...]  # of each particle type
    mass_table: tuple[float, ...]  # the mass of each type that has no `Masses`
    stand_in: str


@dataclass(frozen=True)
class Snapshot:
    """Checked files. It yields physical kpc in the box, peculiar km/s and Msun."""

    files: tuple[Path, ...]
    header: Header
    chunk: int = CHUNK

    def masses(self, kind: int) -> Iterator[tuple[Array, Array]]:
        """The positions and masses of one type of particle."""
        for path, group, rows in self._chunks(kind):
            yield self._position_and_mass(path, group, rows, kind)

    def stars(self) -> Iterator[Stars]:
        box = self.header.box
        for path, group, rows in self._chunks(STAR):
            position, mass = self._position_and_mass(path, group, rows, STAR)
            velocity = _read(path, group["Velocities"], rows) * box.velocity_unit
            formation = _read(path, group["StellarFormationTime"], rows)
            metals, helium = _read(path, group["Metallicity"], rows)[:, :2].T
            if formation.min() <= 0 or formation.max() > box.scale_factor * 1.001:
                raise _foreign(path, "its StellarFormationTime is not a scale factor of the past")
            if min(metals.min(), helium.min()) < 0 or np.max(metals + helium) >= 1:
                raise _foreign(path, "its Metallicity does not start with the mass fractions Z and Y")
            yield Stars(position, velocity, mass, box.age(formation), metallicity(metals, helium))

    def _position_and_mass(
        self, path: Path, group: h5py.Group, rows: slice, kind: int
    ) -> tuple[Array, Array]:
        position = _read(path, group["Coordinates"], rows) * self.header.box.length_unit
        if "Masses" in group:
            mass = _read(path, group["Masses"], rows)
        else:
            mass = np.full(len(position), self.header.mass_table[kind])
        if mass.min() < 0:
            raise _foreign(path, f"{group.name}/Masses holds a negative mass")
        return position, mass * self.header.box.mass_unit

    def _chunks(self, kind: int) -> Iterator[tuple[Path, h5py.Group, slice]]:
        for path in self.files:
            with _opened(path) as file:
                for start in range(0, int(file["Header"].attrs["NumPart_ThisFile"][kind]), self.chunk):
                    yield path, file[f"PartType{kind}"], slice(start, start + self.chunk)


def open_snapshot(files: Sequence[Path], chunk: int = CHUNK) -> Snapshot:
    """Check that the files are whole, and are all the parts of one snapshot. No particle is read."""
    headers, counts = zip(*(inspect_file(path) for path in files), strict=True)
    first = files[0]
    header = headers[0]
    for path, other in zip(files, headers, strict=True):
        if other != header:
            raise InputError(
                f"{path} and {first} have the headers of different snapshots. Remove the wrong one."
            )
    stem = first.name.removesuffix(".hdf5").removesuffix(f".{part_number(first)}")
    if header.file_count > 1 or len(files) > 1:
        expected = [first.with_name(f"{stem}.{part}.hdf5") for part in range(header.file_count)]
        if missing := [str(path) for path in expected if path not in files]:
            raise InputError(
                f"This snapshot has {header.file_count} files, and lacks {', '.join(missing)}. "
                "Copy what is missing, or add --download."
            )
        if extra := [str(path) for path in files if path not in expected]:
            raise InputError(f"This snapshot has {header.file_count} files. Remove {', '.join(extra)}.")
    if (held := tuple(map(sum, zip(*counts, strict=True)))) != header.totals:
        raise InputError(
            f"{', '.join(map(str, files))} hold {held} particles of each type, but the header promises "
            f"{header.totals}. One is a copy of another, or was cut down. Fetch the snapshot again."
        )
    return Snapshot(tuple(files), header, chunk)


def inspect_file(path: Path) -> tuple[Header, tuple[int, ...]]:
    """One file's header and its count of each type, once its datasets are found to match them."""
    with _opened(path) as file:
        if "Header" not in file:
            raise _foreign(path, "it has no Header")
        try:
            header = _header(path, file["Header"].attrs)
            counts = tuple(int(count) for count in file["Header"].attrs["NumPart_ThisFile"])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise _foreign(path, f"its Header is not GIZMO's ({error})") from error
        if not len(counts) == len(header.totals) == len(header.mass_table) > STAR:
            raise _foreign(path, "its Header does not list GIZMO's particle types")
        for kind, count in enumerate(counts):
            if count:
                _check_datasets(path, file, kind, count, needs_masses=header.mass_table[kind] == 0)
    return header, counts


def _header(path: Path, attrs: h5py.AttributeManager) -> Header:
    newer = "Omega_Matter" in attrs  # GIZMO has renamed these two
    matter = float(attrs["Omega_Matter" if newer else "Omega0"])
    vacuum = float(attrs["Omega_Lambda" if newer else "OmegaLambda"])
    box = Box(float(attrs["BoxSize"]), float(attrs["Time"]), float(attrs["HubbleParam"]), matter)
    flat = 0 < matter < 1 and abs(matter + vacuum - 1) < 1e-3
    expanding = abs(box.scale_factor * (1 + float(attrs["Redshift"])) - 1) < 1e-3
    if not (flat and expanding and box.h > 0 and box.side > 0 and attrs.get("ComovingIntegrationOn", 1)):
        raise _foreign(path, "it is not a run in a flat ΛCDM universe")
    low = attrs["NumPart_Total"]
    high = attrs.get("NumPart_Total_HighWord", np.zeros(len(low)))
    return Header(
        box,
        int(attrs["NumFilesPerSnapshot"]),
        tuple(int(a) + (int(b) << 32) for a, b in zip(low, high, strict=True)),
        tuple(float(mass) for mass in attrs["MassTable"]),
        str(attrs.get(STAND_IN_KEY, "")),
    )


def _check_datasets(path: Path, file: h5py.File, kind: int, count: int, needs_masses: bool) -> None:
    shapes: dict[str, tuple[int, ...]] = {"Coordinates": (count, 3)}
    if needs_masses or f"PartType{kind}/Masses" in file:
        shapes["Masses"] = (count,)
    if kind == STAR:
        shapes |= {"Velocities": (count, 3), "StellarFormationTime": (count,), "Metallicity": (count, 2)}
    for name, wanted in shapes.items():
        dataset = file.get(f"PartType{kind}/{name}")
        if not isinstance(dataset, h5py.Dataset):
            raise _foreign(path, f"it lacks PartType{kind}/{name}")
        shape = dataset.shape
        if name == "Metallicity" and len(shape) == 2:
            shape = shape[0], min(shape[1], 2)  # single elements may follow Z and Y
        if shape != wanted:
            raise _foreign(path, f"{dataset.name} has shape {dataset.shape}, where {wanted} is needed")


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path} is missing. Copy it there, or add --download.")
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if "signature" in str(error):
            raise _foreign(path, "it is not an HDF5 file") from error
        raise _damaged(path, str(error)) from error


def _read(path: Path, dataset: h5py.Dataset, rows: slice) -> Array:
    try:
        values = np.asarray(dataset[rows], dtype=float)
    except (OSError, ValueError) as error:
        raise _damaged(path, str(error)) from error
    if not np.isfinite(values).all():
        raise _damaged(path, f"{dataset.name} holds NaN or infinity")
    return values


def _foreign(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is not a GIZMO snapshot like Latte's: {reason}. Replace it with one.")


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is truncated, damaged or unreadable ({reason}). Delete it and fetch it again.")
