"""The one error that users are meant to see, and optional packages, whose absence raises it."""

import configparser
import contextlib
import importlib
import sys
import tempfile
import warnings
from pathlib import Path
from types import ModuleType

AGAMA_NOTES = "https://github.com/GalacticDynamics-Oxford/Agama/blob/master/INSTALL"


class InputError(ValueError):
    """A refusal. Its message names the cause and the remedy."""


class TooLittleInformation(InputError):
    """The velocities alone hold no mass. With a density, the Jeans equation may still give one."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or refuse with the name of the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = f'Install the "{extra}" extra: pip install ".[{extra}]" in a clone of the project.'
        if extra == "agama":
            remedy = f"It is compiled from source: follow its install notes, {AGAMA_NOTES}."
        package = module.split(".")[0]
        raise InputError(
            f"{purpose} needs the package {package}, which did not import ({error}). {remedy}"
        ) from error


def import_galpy(module: str, purpose: str) -> ModuleType:
    """A module of galpy, such as "galpy.potential", with the user's settings but no check for updates.

    In a notebook, that check goes to the network on every import and may print. Only a .galpyrc turns it
    off, and galpy looks for one in the working directory first.
    """
    if "galpy" not in sys.modules:
        settings = configparser.ConfigParser()
        settings.read([Path.home() / ".galpyrc", ".galpyrc"])
        settings.read_dict({"version-check": {"do-check": "False"}})
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            with open(".galpyrc", "w") as file:
                settings.write(file)
            import_extra("galpy", "orbits", purpose)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "libgalpy_actionAngleTorus")  # in no wheel, and not needed here
        return import_extra(module, "orbits", purpose)
