"""Footprints given as a MOC or as a HEALPix map. Each is called with (l, b), and says what is inside."""

import re
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.core.frames import equatorial_from_galactic
from nimble_lib.core.storage import file_hash
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.formats.limits import MAX_PIXELS
from nimble_lib.tables.formats.sources import decompressed, first_bytes, parsing

SETTINGS = {"frame": ("equatorial", "galactic"), "ordering": ("ring", "nested")}
# How a FITS header's value begins, for each of them.
HEADER_WORDS = {"COORDSYS": ("frame", "C|Q|I|EQUATORIAL", "G"), "HPXNEST": ("ordering", "F", "T")}
HEADER_WORDS |= {"ORDERING": ("ordering", "RING", "NEST")}
PIXEL_NAMES = re.compile(
    r"(hpx?|healpix|i)?_?(pix|pixel|pixels|idx|index)(id|no|num|number)?|hpx|healpix\d*|hpix"
)
MOC_MARKS = {"fits": b"SIMPLE", "json": b"{"}  # how a file of each form begins
COVERAGE_NAMES = ("fracarea", "fracgood", "coverage", "footprint")
FIRST_OF_HEALPY = ("t", "temperature", "istokes", "signal", "column1")  # its names for a file's main map


@dataclass(frozen=True)
class MapFootprint:
    """Two footprints are equal if their files and settings are."""

    settings: tuple[tuple[str, str | float], ...]  # its keys in a survey file, but for the path
    checksum: str
    kind: str  # "moc" or "healpix"
    path: Path = field(compare=False, repr=False)
    cells: Any = field(compare=False, repr=False)  # a mocpy MOC, or one boolean for each pixel

    def __call__(self, l: Array, b: Array) -> NDArray[np.bool_]:
        from astropy.units import deg

        settings = dict(self.settings)
        l, b = np.broadcast_arrays(l, b)
        if not l.size:
            return np.zeros(l.shape, dtype=bool)
        position = (l, b) if settings["frame"] == "galactic" else equatorial_from_galactic(l, b)
        longitude = (position[0].ravel() % 360) * deg
        latitude = position[1].ravel() * deg
        if self.kind == "moc":
            return np.asarray(self.cells.contains_lonlat(longitude, latitude), dtype=bool).reshape(l.shape)
        healpix = import_extra("astropy_healpix", "formats", "A HEALPix footprint")
        nside = healpix.npix_to_nside(len(self.cells))
        pixels = healpix.lonlat_to_healpix(longitude, latitude, nside, order=settings["ordering"])
        return self.cells[pixels].reshape(l.shape)


def read_moc(path: Path, frame: str = "equatorial") -> MapFootprint:
    """A multi-order coverage map, in the FITS, ASCII or JSON form of the IVOA's standard."""
    mocpy = import_extra("mocpy", "formats", "A MOC footprint")
    with parsing(f"The MOC {path}"), ExitStack() as stack:
        unpacked = decompressed(path, stack)
        start = first_bytes(unpacked).lstrip()
        form = next((form for form, mark in MOC_MARKS.items() if start.startswith(mark)), "ascii")
        moc = mocpy.MOC.load(str(unpacked), format=form)
    if moc.empty():
        raise InputError(f"The MOC {path} covers no part of the sky. Check the file.")
    return MapFootprint((("frame", frame),), file_hash(path), "moc", path.resolve(), moc)


def read_healpix(path: Path, settings: dict[str, Any]) -> MapFootprint:
    """A map in FITS, as healpy or DESI writes it. A pixel is inside if it is 1, or reaches `threshold`."""
    from astropy.io import fits

    import_extra("astropy_healpix", "formats", "A HEALPix footprint")
    with parsing(f"The HEALPix map {path}"), ExitStack() as stack:
        stream = stack.enter_context(decompressed(path, stack).open("rb"))
        file = stack.enter_context(fits.open(stream))
        hdu = next(hdu for hdu in file if hdu.size)
        header = {**file[0].header, **hdu.header}
        stored = {"image": hdu.data} if hdu.is_image else {name: hdu.data[name] for name in hdu.data.names}
        values = _whole_sky(path, stored, header, settings.get("column"))
    settings = _settings_in(header) | settings
    for name, (one, other) in SETTINGS.items():
        if name not in settings:
            raise InputError(
                f'{path} does not state its {name}. Add {name} = "{one}" or "{other}" to [footprint].'
            )
    if "threshold" not in settings and np.any((values > 0) & (values != 1)):
        raise InputError(
            f"{path} holds values other than 0 and 1, but a pixel is either inside a footprint or outside. "
            "Add threshold = NUMBER to [footprint]. Pixels that reach it count as fully observed, and stars "
            "elsewhere are left out."
        )
    inside = values >= settings.get("threshold", 1)
    if not inside.any():
        raise InputError(f"The map {path} covers no part of the sky. Check the file, and the threshold.")
    return MapFootprint(tuple(sorted(settings.items())), file_hash(path), "healpix", path.resolve(), inside)


def _settings_in(header: dict[str, Any]) -> dict[str, Any]:
    """The frame and the ordering, as far as a FITS header states them."""
    stated = {}
    for keyword, (name, *beginnings) in HEADER_WORDS.items():
        for option, beginning in zip(SETTINGS[name], beginnings, strict=True):
            if keyword in header and re.match(beginning, str(header[keyword]), re.I):
                stated[name] = option
    return stated


def _whole_sky(path: Path, stored: dict[str, Any], header: dict[str, Any], column: str | None) -> Any:
    """The map's value in every pixel. A table that numbers its pixels may list some, in any order."""
    stored = {name: values for name, values in stored.items() if values.dtype.kind in "biuf"}
    _check_pixel_count(path, max((values.size for values in stored.values()), default=0))
    if not stored or "uniq" in map(key, stored):
        raise InputError(f"{path} is not a HEALPix map. For a MOC, use the key moc.")
    numbering = _pixel_column(stored, header)
    maps = [name for name in stored if name != numbering]
    name = _map_column(path, stored, maps, column, numbering is None)
    count = stored[numbering or maps[0]].size
    values = np.array(stored[name], dtype=np.float32).ravel() if name else np.ones(count, dtype=np.float32)
    nside = round(np.sqrt(count / 12))
    if 12 * nside**2 != count:
        nside = 0
    if numbering:
        nside = int(header.get("NSIDE", header.get("HPXNSIDE", nside)))
    if nside < 1 or nside.bit_count() != 1:
        raise InputError(
            f"{path} is not a whole-sky HEALPix map. Save one value for each of 12 NSIDE² pixels, with NSIDE "
            "a power of two, or list the pixels in a column called PIXEL and state NSIDE in the header."
        )
    if not numbering:
        return values
    total = 12 * nside**2
    _check_pixel_count(path, total)
    pixels = stored[numbering].ravel().astype(np.int64)
    if not name and count == total:
        raise InputError(
            f"{path} holds only the numbers of all pixels. Add a column that is 1 where observed."
        )
    if pixels.min() < 0 or pixels.max() >= total or len(np.unique(pixels)) < count:
        raise InputError(
            f"In {path}, {quoted(numbering)} does not number the pixels of NSIDE {nside} from 0, each at "
            "most once. Correct it, or the header."
        )
    whole = np.zeros(total, dtype=np.float32)
    whole[pixels] = values
    return whole


def _check_pixel_count(path: Path, count: int) -> None:
    if count > MAX_PIXELS:
        raise InputError(f"{path} has more than the limit of {MAX_PIXELS:,} pixels. Degrade it.")


def _pixel_column(stored: dict[str, Any], header: dict[str, Any]) -> str | None:
    """Pixel numbers are whole, and do not repeat as the values of a mask or a count do."""
    if header.get("INDXSCHM") == "EXPLICIT":
        return next(iter(stored))
    likely = [name for name in stored if PIXEL_NAMES.fullmatch(key(name))]
    for name in [*likely, *(name for name in stored if name not in likely)]:
        values = stored[name].ravel()[:100_000]
        whole = np.all(values == np.round(values.astype(float)))
        fewest_distinct = 3 if name in likely else max(len(values), 3)
        if whole and len(np.unique(values)) >= fewest_distinct:
            return name
    return None


def _map_column(
    path: Path, stored: dict[str, Any], maps: list[str], column: str | None, unnumbered: bool
) -> str:
    """The column that says what was observed; empty for a bare list of pixels."""
    listed = ", ".join(map(quoted, maps[:25])) or "none"
    if column is not None:
        if found := [name for name in maps if name.lower() == str(column).strip().lower()]:
            return found[0]
        raise InputError(
            f"{path} has no map called {quoted(column)}. Set column to one of its maps: {listed}."
        )
    if len(maps) < 2:
        return "".join(maps)
    if len(known := [name for name in maps if key(name) in COVERAGE_NAMES]) == 1:
        return known[0]
    if unnumbered and (key(maps[0]) in FIRST_OF_HEALPY or np.isin(stored[maps[0]], (0, 1)).all()):
        return maps[0]
    raise InputError(
        f'{path} holds several maps: {listed}. Add column = "NAME" to [footprint], for the one that says '
        "which pixels were observed."
    )
