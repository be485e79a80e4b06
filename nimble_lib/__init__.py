"""Milky Way mass profiles from halo stars, with B-splines and the spherical Jeans equation.

Only the names in `__all__` are public. They load on first use, so that `--help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import nimble_lib.core.released  # noqa: F401 (it answers for the files that have moved)

if TYPE_CHECKING:
    from nimble_lib.core.errors import InputError
    from nimble_lib.fitting import fit
    from nimble_lib.results.combining import combine
    from nimble_lib.results.result import Result, load

__version__ = "4.0.0"
__all__ = ["InputError", "Result", "combine", "fit", "load"]

_HOMES = {
    "InputError": "core.errors",
    "Result": "results.result",
    "combine": "results.combining",
    "fit": "fitting",
    "load": "results.result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
