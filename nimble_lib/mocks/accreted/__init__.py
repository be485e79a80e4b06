"""Random galaxies whose halo stars follow orbits. They judge the estimators, and share no code with them."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "ensemble": ["lumpy_galaxy", "smooth_galaxy", "stream_galaxy"],
        "galaxy": ["AccretedGalaxy"],
    },
)
