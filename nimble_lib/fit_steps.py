"""The order of the steps of `fit`, for one table or for several."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from nimble_lib.core.errors import InputError
from nimble_lib.estimators.jeans.sampler import UNDETERMINED
from nimble_lib.fit_options import FitOptions
from nimble_lib.joint_fit import estimate_for_joint_fit, is_joint, join_tables, read_evidence
from nimble_lib.lmc_step import correct_for_lmc, leave_out_clouds
from nimble_lib.results.derived import derive
from nimble_lib.results.result import Result
from nimble_lib.table_fit import TableFit, check, estimate, read, remove_substructure
from nimble_lib.table_list import list_tables

OWN_OPTIONS = "A flag applies to every table. For this one alone, put the option in a TOML list of tables."
Outcome = TypeVar("Outcome")
Step = Callable[[TableFit], TableFit]


def run_steps(source: Any, options: FitOptions, select_stars: Step = remove_substructure) -> Result:
    """Take the tables from their files to a result.

    The last step, writing, is `Result.save`.
    `--robustness` runs the same steps again with another `select_stars`.
    """
    options = options.checked()
    joint = is_joint(source, options)
    listed = list_tables(source, options, joint)
    evidence = read_evidence(options) if joint else None

    def select_tracers(table: TableFit) -> TableFit:
        return select_stars(leave_out_clouds(table))

    # The matrices are small, and threads would make sums depend on the machine. Extreme trial models
    # overflow, and are rejected for it.
    with threadpool_limits(1), np.errstate(all="ignore"):
        tables = _each(listed, lambda table: read(*table))
        tables = _each(tables, select_tracers)
        tables = _each(tables, (lambda t: estimate_for_joint_fit(t, select_tracers)) if joint else estimate)
        tables = correct_for_lmc(tables)
        results = _each(tables, check)
    result = results[0] if evidence is None else join_tables(tables, results, evidence, options)
    return derive(result)


def _each(tables: Sequence[Any], step: Callable[[Any], Outcome]) -> list[Outcome]:
    """Take every table through one step, so that a bad table is refused before any is fitted."""
    several = len(tables) > 1
    outcomes = []
    for table in tqdm(tables, desc="tables", delay=2, leave=False, disable=None if several else True):
        with _refusals_naming(table.name if several else None):
            outcomes.append(step(table))
    return outcomes


@contextmanager
def _refusals_naming(name: str | None) -> Iterator[None]:
    """Say which of several tables was refused."""
    try:
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise InputError(UNDETERMINED) from error
    except InputError as error:
        if name is None:
            raise
        advice = f" {OWN_OPTIONS}" if "--" in str(error) else ""
        raise InputError(f"In {name}: {error}{advice}") from error
