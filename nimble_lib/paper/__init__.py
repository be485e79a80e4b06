"""Only for the notebooks: verdicts, scores, the literal recipe and the baselines."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "baselines": ["WeightedStars", "binned_jeans", "tracer_mass"],
        "calibration": ["Scores", "mean_and_error", "score"],
        "df_oracle": ["df_problem", "numpy_df_likelihood"],
        "error_calibration": ["measure_systematics", "probe_fits", "stale_entries"],
        "literal_recipe": ["CORRECTED", "LiteralRecipe", "compare_with_paper", "sample_as_printed"],
        "reports": ["markdown_table", "write_report"],
        "public_catalogues": ["download_catalogues", "what_is_needed"],
        "simulation_cases": ["read_cases"],
        "trials": ["Trial", "Trials", "laplace_estimate", "shell_profiles"],
        "released": ["estimate_over", "save_fit", "with_natural_ends"],
        "claims.verdicts": ["claims_report"],
    },
)
