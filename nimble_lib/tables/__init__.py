"""From a user's table to Particles or a Catalogue."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "read": ["read_sample"],
        "survey_file": ["read_survey", "write_survey"],
        "write": ["catalogue_columns", "write_catalogue", "write_particles"],
    },
)
