"""Names that a release offered and that have since moved. This is the one place that keeps them working."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import lazy_loader

# From the released name to today's, both without "nimble_lib.".
NAMES = {
    "core.eilers2019": "core.rotation_curve.eilers2019",
    "substructure.finder.describe_clumps": "substructure.finder.describe_groups",
    "substructure.finder.find_clumps": "substructure.finder.find_substructure",
    "diagnostics.density_spread": "results.error_budget.density_spread",
    "diagnostics.systematic_fraction": "results.systematics.systematic_fraction",
    "diagnostics.systematics_table": "results.systematics.systematics_table",
    "estimators.radial_variance": "estimators.equation.radial_variance",
    "mocks.Satellite": "mocks.cosmological.stand_ins.Satellite",
    "tables.download_catalogues": "paper.public_catalogues.download_catalogues",
    "tables.what_is_needed": "paper.public_catalogues.what_is_needed",
}
# Functions that have become methods, with the name of the argument that is now `self`.
METHODS = {
    "mocks.disrupt": ("mocks.cosmological.stand_ins.Satellite.disrupt", "satellite"),
    "mocks.escape_speed": ("mocks.mock.Mock.escape_speed", "mock"),
    "mocks.make_mock": ("mocks.cosmological.galaxy.Galaxy.to_mock", "galaxy"),
    "mocks.save_mock": ("mocks.mock.Mock.save", "mock"),
    "mocks.tracers_below": ("mocks.mock.Mock.tracers_below", "mock"),
    "paper.needed_systematic": ("paper.calibration.Scores.needed_systematic", "scores"),
}
# By class: from a released attribute to today's.
ATTRIBUTES = {
    "Deconvolution": {"find_peak": "find_map", "peak": "map_estimate", "curvature": "precision"},
    "LiteralRecipe": {"newton_peak": "find_map"},
}
MODULES = {
    "tables.public": "paper.public_catalogues",
    **{f"tables.{name}": f"tables.formats.{name}" for name in ("limits", "raw", "sources", "text")},
    "core.density": "core.mass_models",
    "core.galpy_import": "core.errors",
    "pipeline.layout": "pipeline.settings",
    "combining": "results.combining",
    "diagnostics.clumps": "substructure.finder",
    "result": "results.result",
}


def attach(package: str, submod_attrs: dict[str, list[str]]) -> tuple[Callable, Callable, list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`. Its names, old and new, load on first use."""
    current, listing, names = lazy_loader.attach(package, submod_attrs=submod_attrs)

    def find(name: str) -> Any:
        released = f"{package}.{name}".removeprefix("nimble_lib.")
        if released in NAMES:
            return resolve_name(f"nimble_lib.{NAMES[released]}")
        if released in METHODS:
            method = resolve_name(f"nimble_lib.{METHODS[released][0]}")
            first = METHODS[released][1]
            return lambda *given, **named: method(*given or [named.pop(first)], **named)
        return current(name)

    return find, listing, names


def renamed_attribute(self: object, name: str) -> Any:
    """The `__getattr__` of a class in ATTRIBUTES."""
    return object.__getattribute__(self, ATTRIBUTES.get(type(self).__name__, {}).get(name, name))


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
