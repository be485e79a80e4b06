"""What every stage shares: the data classes, frames, splines, errors and storage."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "data": ["Particles"],
        "frames": ["Sun", "to_galactocentric"],
        "storage": ["replacing"],
        "units": ["G"],
    },
)
