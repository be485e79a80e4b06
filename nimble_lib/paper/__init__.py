"""Only for the notebooks: verdicts, scores, the literal recipe and the baselines."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "baselines": ["WeightedStars", "binned_jeans", "tracer_mass"],
        "calibration": ["Scores", "mean_and_error", "score"],
        "departures": ["compare_with_paper"],
        "df_oracle": ["df_problem", "numpy_df_likelihood"],
        "error_calibration": ["measure_systematics", "needed_systematic", "probe_fits", "stale_entries"],
        "fit_records": ["estimate_over", "laplace_estimate", "save_fit", "with_natural_ends"],
        "literal_recipe": ["CORRECTED", "LiteralRecipe", "sample_as_printed"],
        "reports": ["markdown_table", "write_report"],
        "simulation_cases": ["read_cases"],
        "trials": ["Trial", "Trials", "shell_profiles"],
        "verdicts": ["claims_report"],
    },
)
