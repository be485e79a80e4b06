"""Galaxies of known mass, and what a survey would see of them."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "accreted": ["lumpy_galaxy", "smooth_galaxy", "stream_galaxy"],
        "accreted.faults": ["miscalibrate"],
        "cosmological.galaxy": ["describe_origin"],
        "cosmological.simulated": ["read_galaxy"],
        "cosmological.stand_ins": ["HISTORIES", "make_stand_in"],
        "encounter": ["random_encounter"],
        "equilibrium.models": ["MODELS"],
        "equilibrium.self_consistent": ["EquilibriumGalaxy"],
        "mock": ["load_mock"],
        "observation": ["load_catalogue", "observe", "save_catalogue"],
        "spherical": ["SphericalHalo", "random_halo", "survey_mock"],
        "spherical_df": ["random_mixed_halo"],
        "spherical_perturbations": ["ReflexHalo", "RotatingHalo", "misplace_stars"],
    },
)
