"""Model checks. They read a fit and return findings, and change nothing."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(__name__, submod_attrs={})
