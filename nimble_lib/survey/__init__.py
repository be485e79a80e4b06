"""Which stars a survey sees, and from where."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "kernel": ["SelectionKernel"],
        "selection": ["DESI", "Survey"],
    },
)
