"""Figures. Nothing that computes a result imports this package."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "mass": ["MASS_LABEL", "RADIUS_LABEL", "draw_band", "draw_mass", "log_radius_axis"],
        "style": ["label_origin", "use_style"],
    },
)
