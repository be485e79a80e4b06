"""Runs the notebooks as a graph of jobs."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "workspace": ["Workspace"],
    },
)
