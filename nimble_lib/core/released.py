"""Names that a release offered and that have since moved. This is the one place that keeps them working."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import lazy_loader

# From the released name to today's, both without "nimble_lib.".
NAMES = {
    "diagnostics.density_spread": "results.error_budget.density_spread",
    "diagnostics.systematic_fraction": "results.systematics.systematic_fraction",
    "diagnostics.systematics_table": "results.systematics.systematics_table",
}
MODULES = {
    "combining": "results.combining",
    "diagnostics.clumps": "substructure.finder",
    "result": "results.result",
}


def attach(package: str, submod_attrs: dict[str, list[str]]) -> tuple[Callable, Callable, list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`. Its names, old and new, load on first use."""
    current, listing, names = lazy_loader.attach(package, submod_attrs=submod_attrs)

    def find(name: str) -> Any:
        if moved := NAMES.get(f"{package}.{name}".removeprefix("nimble_lib.")):
            module, _, name = moved.rpartition(".")
            return getattr(import_module(f"nimble_lib.{module}"), name)
        return current(name)

    return find, listing, names


class MovedModules:
    """An import hook, asked last, that answers for the files in MODULES."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, inside = name.partition(".")
        return ModuleSpec(name, self) if package == "nimble_lib" and inside in MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = MODULES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"nimble_lib.{moved}")


sys.meta_path.append(MovedModules())
