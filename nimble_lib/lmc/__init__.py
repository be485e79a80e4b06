"""The correction for the Large Magellanic Cloud. docs/lmc.md derives it."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(__name__, submod_attrs={"correction": ["Correction"]})
