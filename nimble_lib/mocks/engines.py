"""The choice between the two libraries that build equilibrium models."""

import contextlib
import importlib
import io
import re
import sys
from types import ModuleType

from nimble_lib.core.errors import InputError

ENGINES = {"agama": "Agama", "galpy": "galpy"}  # each engine, and its name on a figure
AGAMA_NOTES = "https://github.com/GalacticDynamics-Oxford/Agama/blob/master/INSTALL"
OLDEST_AGAMA = (1, 0, 159)  # earlier ones lack keywords that the engine passes


class OutdatedAgama(InputError):
    """Agama is installed, but is too old. A run that then uses galpy says why."""


def import_agama() -> ModuleType:
    """Agama, imported in silence, or a refusal that says what to install."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            agama = importlib.import_module("agama")
        if not hasattr(agama, "SelfConsistentModel"):  # any folder named agama imports, as an empty package
            raise ImportError("the package that was found lacks its compiled library")
    except (ImportError, OSError) as error:
        raise InputError(
            f"The engine agama needs the package Agama, which did not import ({error}). "
            f"It is compiled from source: follow its install notes, {AGAMA_NOTES}, or choose --engine galpy."
        ) from error
    # Its package metadata always says 1.0. The module says, for example, "1.0.159 compiled on Jun  7 2026".
    version = re.match(r"\d+(\.\d+)*", str(getattr(agama, "__version__", "")))
    if not version or tuple(map(int, version[0].split("."))) < OLDEST_AGAMA:
        raise OutdatedAgama(
            f"This Agama's version is {version[0] if version else 'unknown'}, and the engine needs "
            f"{'.'.join(map(str, OLDEST_AGAMA))} or later. Upgrade it as its install notes say, "
            f"{AGAMA_NOTES}, or choose --engine galpy."
        )
    return agama


def choose_engine(requested: str | None) -> str:
    """The engine to use: the one requested, or else "agama" if a recent one imports, or else "galpy"."""
    if requested and requested not in ENGINES:
        raise InputError(f"There is no engine named {requested!r}. Choose {' or '.join(ENGINES)}.")
    if requested == "galpy":
        return "galpy"
    try:
        import_agama()
    except InputError as error:
        if requested:
            raise
        if isinstance(error, OutdatedAgama):
            print(f"warning: Using galpy. {error}", file=sys.stderr)
        return "galpy"
    return "agama"
