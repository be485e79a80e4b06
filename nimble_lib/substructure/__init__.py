"""Finds satellites and streams, which a fit leaves out."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(__name__, submod_attrs={"finder": ["find_substructure"]})
