"""`Result`, what is derived from a mass profile, `combine`, and the files."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "error_budget": ["density_spread"],
        "files.references": ["published_masses"],
        "shared_stars": ["match_stars"],
        "systematics": ["systematics_table"],
    },
)
