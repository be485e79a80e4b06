"""Survey files: the selection, the tracer and the Sun, in TOML. docs/catalogue.md lists the keys."""

import json
import math
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any

from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun
from nimble_lib.core.storage import replacing
from nimble_lib.survey.selection import DESI, Survey
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.footprints import SETTINGS, MapFootprint, read_healpix, read_moc
from nimble_lib.tables.formats.limits import MAX_SETTINGS_BYTES
from nimble_lib.tables.formats.sources import existing_file, parsing, within
from nimble_lib.tables.formats.text import open_text
from nimble_lib.tables.python_inputs import is_coordinates, sun_of_frame

FORMAT_VERSION = 1
NAMED_SURVEYS = {"desi": DESI}
# For each key that holds numbers: (least, most, unit). They are wide, and are there to catch a wrong unit.
KEYS: dict[str, dict[str, Any]] = {
    "footprint": {"abs_b_min": (0, 89.9, "degrees")}
    | dict.fromkeys(("dec_min", "dec_max"), (-90, 90, "degrees"))
    | dict.fromkeys(("moc", "healpix", "frame", "ordering", "column"))
    | {"threshold": (1e-30, 1e30, "the map's unit")},
    "magnitudes": {"min": (-math.inf, 40, "mag"), "max": (-10, math.inf, "mag"), "completeness": None},
    "tracer": {"absolute_magnitude": (-20, 20, "mag"), "scatter": (0, 2, "mag")},
    "sun": {"distance": (0.1, 100, "kpc"), "height": (-2, 2, "kpc"), "velocity": None},
}
LIMITS = ("abs_b_min", "dec_min", "dec_max")
FIELD_NAMES = {"magnitude_min": "min", "magnitude_max": "max"}  # what the class Survey calls these keys
QUANTITY_UNITS = dict.fromkeys(LIMITS, "deg") | {"distance": "kpc", "height": "kpc", "velocity": "km/s"}
QUANTITY_UNITS |= dict.fromkeys(("min", "max", "absolute_magnitude", "scatter"), "mag")


def read_survey(name_or_path: str | Path | Mapping[str, Any]) -> Survey:
    """A survey by its name, from its file, or from a dict.

    Parameters
    ----------
    name_or_path : str, Path or dict
        "desi", or a TOML file as docs/catalogue.md describes. A dict has the file's keys, with or without
        their sections, and its values may be quantities.

    Returns
    -------
    Survey
    """
    if isinstance(name_or_path, Mapping):
        with within("the survey"):
            return _build(_sections(_in_sections(name_or_path)), Path())
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"{quoted(name_or_path)} is not a survey. Give its name, its file or a dict.")
    name = str(name_or_path)
    if isinstance(name_or_path, str) and name.strip().lower() in NAMED_SURVEYS:
        return NAMED_SURVEYS[name.strip().lower()]
    if not os.path.exists(os.path.expanduser(name)):
        raise InputError(
            f"There is no survey or survey file called {name!r}. Give --survey {' or '.join(NAMED_SURVEYS)}, "
            "or the path of a TOML file."
        )
    path = existing_file(name)
    with within(f"the survey file {path}"):
        return _build(_sections(_parse(path)), path.parent)


def _in_sections(given: Mapping[str, Any]) -> dict[str, Any]:
    """A dict as its file would hold it: every key under its section, and every number bare."""
    file: dict[str, Any] = {}
    for name, value in _lower(given).items():
        name = FIELD_NAMES.get(name, name)
        home = next((section for section, keys in KEYS.items() if name in keys), "")
        if name == "sun" and is_coordinates(value):
            value = sun_of_frame(value)
        if isinstance(value, Sun):
            value = asdict(value)
        if name in KEYS and isinstance(value, Mapping):
            section = name
            entries = _lower(value)
        elif home:
            section = home
            entries = {name: value}
        elif name in KEYS:
            raise InputError(f"{name} must be a dict. Its keys are {', '.join(KEYS[name])}.")
        else:
            file[name] = value
            continue
        for entry, stated in entries.items():
            if entry in file.setdefault(section, {}):
                raise InputError(f"{entry} is given twice. Remove one.")
            if stated is not None:
                file[section][entry] = _bare(entry, stated)
    return file


def _bare(name: str, value: Any) -> Any:
    """Quantities as numbers in the file's units, and arrays as lists."""
    if hasattr(value, "unit") and name in QUANTITY_UNITS:
        try:
            value = value.to_value(QUANTITY_UNITS[name])
        except (TypeError, ValueError):
            raise InputError(f"{name} is in {value.unit}. Give it in {QUANTITY_UNITS[name]}.") from None
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return [_bare(name, part) for part in value]
    return value


def _parse(path: Path) -> dict[str, Any]:
    with parsing("It"), open_text(path) as file:
        text = file.read(MAX_SETTINGS_BYTES + 1)
    if len(text) > MAX_SETTINGS_BYTES:
        raise InputError(f"It is longer than the limit of {MAX_SETTINGS_BYTES:,} bytes. Check the path.")
    text = _as_typed(text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        lines = text.split("\n")
        quotation = f" That line reads {quoted(lines[int(found[1]) - 1])}." if found else ""
        raise InputError(
            f"It is not valid TOML: {error}.{quotation} Write each line as key = value. Give numbers a "
            "decimal point and no unit, put quotes around text, use / in paths, and start comments with #."
        ) from error


def _as_typed(text: str) -> str:
    """Undo what a word processor or a web page does to text, except within the quotes of a path."""

    def ordinary(match: re.Match[str]) -> str:
        return (plain(match[1]) or " ") if match[1] else match[0]

    text = re.sub("[“”]", '"', text)
    text = re.sub(r"(?m)^```.*$", "", text)
    return re.sub(r""""[^"\n]*"|'[^'\n]*'|([^\x00-\x7f])""", ordinary, text)


def _unknown(name: str, known: Sequence[str], where: str) -> InputError:
    hint = ""
    if homes := [section for section, keys in KEYS.items() if name in keys]:
        hint = f"It belongs under [{homes[0]}]. "
    elif close := get_close_matches(name, known, 1):
        hint = f"Did you mean {close[0]}? "
    return InputError(f"There is no key {quoted(name)} {where}. {hint}The keys there are {', '.join(known)}.")


def _lower(table: Mapping[str, Any]) -> dict[str, Any]:
    lowered = {str(name).lower(): value for name, value in table.items()}
    if len(lowered) < len(table):
        raise InputError("A key is given twice, in different letter case. Remove one.")
    return lowered


def _sections(file: dict[str, Any]) -> dict[str, dict[str, Any]]:
    file = _lower(file)
    version = file.pop("format_version", FORMAT_VERSION)
    if not re.fullmatch(r"[1-9]\d{0,8}(\.0)?", str(version)):
        raise InputError(f"format_version is {quoted(version)}. Write format_version = {FORMAT_VERSION}.")
    if float(version) > FORMAT_VERSION:
        raise InputError(
            f"It has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade nimble_lib to open it."
        )
    for section, table in file.items():
        if section not in KEYS:
            raise _unknown(section, ("format_version", *KEYS), "at the top level")
        if not isinstance(table, dict):
            raise InputError(
                f"{section} must be a section. Write [{section}] on a line, with its keys below."
            )
        file[section] = _lower(table)
        for name, value in file[section].items():
            if name not in KEYS[section]:
                raise _unknown(name, [*KEYS[section]], f"in [{section}]")
            if limits := KEYS[section][name]:
                file[section][name] = _number(name, value, *limits)
    if not any(file.values()):
        raise InputError("It states nothing. Fill it in, or give --complete if the sample has no selection.")
    return {section: file.get(section, {}) for section in KEYS}


def _number(name: str, value: Any, least: float, most: float, unit: str) -> float:
    try:
        number = float(plain(str(value)))
    except ValueError:
        raise InputError(f"{name} is {quoted(value)}, which is not a number. Give one, in {unit}.") from None
    if not least <= number <= most:
        raise InputError(f"{name} is {number:g}, outside {least:g} to {most:g}. Give it in {unit}.")
    return number


def _build(file: dict[str, dict[str, Any]], folder: Path) -> Survey:
    magnitudes = file["magnitudes"]
    survey = Survey(
        **{name: value for name, value in file["footprint"].items() if name in LIMITS},
        mask=_mask(file["footprint"], folder),
        magnitude_min=magnitudes.get("min", -math.inf),
        magnitude_max=magnitudes.get("max", math.inf),
        completeness=_completeness(magnitudes.get("completeness")),
        **file["tracer"],
        sun=_sun(file["sun"]),
        sun_only=not (file["footprint"] or magnitudes or file["tracer"]),
    )
    if survey.dec_min >= survey.dec_max:
        raise InputError("dec_min is not below dec_max, so nothing is selected. Swap or correct them.")
    if survey.magnitude_min >= survey.magnitude_max:
        raise InputError("min is not below max in [magnitudes]. Make min the bright limit and max the faint.")
    limited = any(map(math.isfinite, (survey.magnitude_min, survey.magnitude_max)))
    if survey.absolute_magnitude is None and (survey.completeness or limited):
        raise InputError("[magnitudes] give no distances without absolute_magnitude. Add it to [tracer].")
    return survey


def _sun(table: dict[str, Any]) -> Sun:
    velocity = table.get("velocity", list(Sun.velocity))
    if not isinstance(velocity, list) or len(velocity) != 3:
        raise InputError(f"velocity must be three numbers with decimal points, such as {list(Sun.velocity)}.")
    vx, vy, vz = (_number("velocity", part, -1000, 1000, "km/s") for part in velocity)
    if 5 < abs(vx) < 15 and 3 < vy < 30 and 5 < vz < 10:
        raise InputError(
            "velocity is only the Sun's peculiar motion. Add the circular speed to its second part."
        )
    sun = replace(Sun(**table), velocity=(vx, vy, vz))
    if abs(sun.height) >= sun.distance:
        raise InputError("The Sun's height is not less than its distance. Give both in kpc.")
    return sun


def _completeness(points: Any) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
    if points is None:
        return None
    if not (isinstance(points, list) and points and all(isinstance(p, list) and len(p) == 2 for p in points)):
        raise InputError(
            "completeness must be pairs of magnitude and fraction, such as [[18, 1.0], [20.7, 0.4]]."
        )
    magnitudes = tuple(_number("completeness magnitude", point[0], -10, 40, "mag") for point in points)
    fractions = tuple(
        _number("completeness fraction", point[1], 0, 1, "fractions of one") for point in points
    )
    if any(second <= first for first, second in pairwise(magnitudes)) or not any(fractions):
        raise InputError("completeness needs rising magnitudes, and a fraction above zero. Correct it.")
    return magnitudes, fractions


def _mask(table: dict[str, Any], folder: Path) -> MapFootprint | None:
    options = {name: value for name, value in table.items() if name not in LIMITS}
    kind = next((kind for kind in ("healpix", "moc") if kind in options), "")
    allowed = {"healpix": options.keys() - {"moc"}, "moc": {"moc", "frame"}, "": set()}[kind]
    if extra := sorted(options.keys() - allowed):
        raise InputError(
            f"{extra[0]} cannot be used {f'with {kind}' if kind else 'without a map'}. Remove it."
        )
    for name in options.keys() & SETTINGS.keys():
        options[name] = str(options[name]).strip().lower()
        if options[name] not in SETTINGS[name]:
            raise InputError(f"{name} is {quoted(table[name])}. Give {' or '.join(SETTINGS[name])}.")
    if not kind:
        return None
    path = existing_file(folder / os.path.expanduser(str(options.pop(kind))))
    return read_moc(path, **options) if kind == "moc" else read_healpix(path, options)


def write_survey(survey: Survey, path: str | Path) -> None:
    """Write a file that `read_survey` reads as the same survey. A map is referred to, and not copied.

    Parameters
    ----------
    survey : Survey
    path : str or Path
        The TOML file.
    """
    footprint: dict[str, Any] = {name: getattr(survey, name) for name in LIMITS}
    if isinstance(survey.mask, MapFootprint):
        relative = Path(os.path.relpath(survey.mask.path, Path(path).resolve().parent))
        footprint |= {survey.mask.kind: relative.as_posix(), **dict(survey.mask.settings)}
    elif survey.mask is not None:
        raise InputError("A footprint that is a function cannot be written. Save it as a MOC or HEALPix map.")
    points = survey.completeness and list(zip(*survey.completeness, strict=True))
    sections = {
        "footprint": footprint,
        "magnitudes": {"min": survey.magnitude_min, "max": survey.magnitude_max, "completeness": points},
        "tracer": {"absolute_magnitude": survey.absolute_magnitude, "scatter": survey.scatter},
        "sun": asdict(survey.sun),
    }
    lines = ["# Degrees, magnitudes, kpc and km/s.", f"format_version = {FORMAT_VERSION}"]
    for section in ["sun"] if survey.sun_only else sections:
        stated = {name: value for name, value in sections[section].items() if value is not None}
        lines += ["", f"[{section}]", *(f"{name} = {_toml(value)}" for name, value in stated.items())]
    with replacing(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _toml(value: Any) -> str:
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return f"[{', '.join(map(_toml, value))}]" if hasattr(value, "__len__") else repr(float(value))
