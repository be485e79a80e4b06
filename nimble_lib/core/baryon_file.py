"""The argument of --baryons: a model's name, or a TOML file of the user's own. See docs/host.md."""

import tomllib
from collections.abc import Mapping
from numbers import Real
from os import PathLike
from os.path import expanduser, isfile
from pathlib import Path
from typing import Any

from nimble_lib.core.baryons import BARYON_ERROR, NAMED_BARYONS, Baryons
from nimble_lib.core.errors import InputError

# What a file may give for each kind of component: the least and the greatest value, and the unit.
LIMITS = {"mass": (1e3, 1e13, "Msun"), "scale": (1e-3, 100.0, "kpc"), "height": (1e-3, 10.0, "kpc")}
FILE_FORMAT = (
    "A file of baryons has a [[disc]] table for each exponential disc, with its mass, scale and height, and "
    "a [[bulge]] table for each Hernquist sphere, with its mass and scale. The units are Msun and kpc."
)


def choose_baryons(choice: Baryons | str | PathLike[str] | Mapping[str, Any]) -> Baryons:
    """The model that a name, a TOML file, or a dict with such a file's contents describes."""
    if isinstance(choice, Baryons):
        return choice
    if isinstance(choice, Mapping):
        return _checked_model(choice, "custom")
    if isinstance(choice, str) and choice.lower() in NAMED_BARYONS:
        return NAMED_BARYONS[choice.lower()]
    if not isinstance(choice, str | PathLike) or not isfile(expanduser(choice)):
        raise InputError(
            f"--baryons {choice} is neither a model nor a file. Choose {', '.join(NAMED_BARYONS)}, or give "
            "a TOML file."
        )
    path = Path(expanduser(choice))
    try:
        contents = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path.name} cannot be read as TOML ({error}). {FILE_FORMAT}") from error
    return _checked_model(contents, path.name)


def _checked_model(contents: Mapping[str, Any], name: str) -> Baryons:
    unknown = contents.keys() - {"name", "bulge", "disc", "error", "citation"}
    if unknown:
        raise InputError(f"The baryons of {name} have the unknown key {min(unknown)!r}. {FILE_FORMAT}")
    error = contents.get("error", BARYON_ERROR)
    if not _is_number(error) or not 0 <= error < 1:
        raise InputError(f"The error of {name} is {error!r}. Give a fraction of the mass, such as 0.2.")
    bulges = _checked_components(contents, "bulge", ("mass", "scale"), name)
    discs = _checked_components(contents, "disc", ("mass", "scale", "height"), name)
    if not bulges and not discs:
        raise InputError(f"{name} holds no disc and no bulge. {FILE_FORMAT} For neither, use --baryons none.")
    if any(disc["height"] > disc["scale"] / 2 for disc in discs):
        raise InputError(f"A disc of {name} is over half as high as it is long. Give it as a [[bulge]].")
    checked = {"name": str(contents.get("name", name)), "bulge": bulges, "disc": discs, "error": float(error)}
    return Baryons.from_record(checked)


def _checked_components(
    contents: Mapping[str, Any], kind: str, keys: tuple[str, ...], name: str
) -> list[dict[str, float]]:
    given = contents.get(kind, [])
    components = given if isinstance(given, list | tuple) else [given]
    for component in components:
        if not isinstance(component, Mapping) or set(component) != set(keys):
            raise InputError(f"Each {kind} of {name} needs exactly these: {', '.join(keys)}. {FILE_FORMAT}")
        for key, value in component.items():
            least, greatest, unit = LIMITS[key]
            if not _is_number(value) or not least <= value <= greatest:
                raise InputError(
                    f"A {kind} of {name} has the {key} {value!r}. Give a number in {unit}, from {least:g} "
                    f"to {greatest:g}."
                )
    return [{key: float(component[key]) for key in keys} for component in components]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
