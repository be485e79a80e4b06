"""`fit`: from a table of stars to a checked mass profile. `fit_steps.py` has its steps, in order."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from nimble_lib.fit_options import FitOptions
from nimble_lib.fit_steps import run_steps
from nimble_lib.results.result import Result


def fit(
    source: Any,
    *,
    method: str | None = None,
    knots: tuple[float, float, int] | None = None,
    survey: Any = None,
    complete: bool = False,
    density: Any = None,
    slope_error: float = 0.15,
    columns: Mapping[str, Any] | None = None,
    where: Any = None,
    keep_clumps: bool = False,
    streaming: bool = False,
    reflex: bool = False,
    outliers: bool = False,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    sun: Any = None,
    sun_error: tuple[float, float, float] | None = None,
    distance_scale: tuple[float, float] | None = None,
    slope_prior: tuple[float, float] | None = None,
    speed_limit: float | None = None,
    lmc: str | float | None = None,
    baryons: str | PathLike[str] | None = None,
    halo: str | None = None,
    rotation_curve: Any = None,
    masses: Any = None,
    robustness: bool | Mapping[str, Mapping[str, Any]] = False,
    cross_check: bool = True,
) -> Result:
    """Fit the enclosed mass M(<r) to a table of halo tracers.

    Parameters
    ----------
    source : path, astropy Table, SkyCoord, DataFrame or dict of columns
        Sky observables, or Galactocentric x, y, z, vx, vy, vz, which are taken as error-free and complete.
        To fit several tables to one potential, give a list of them, or a TOML file that lists them. An item
        of the list may be a dict that holds the table as "source", beside options of its own.
    method : "df", "direct" or "paper", optional
        The default is "direct" for particles and for a table whose selection or density profile is given.
        Otherwise it is "df".
    knots : (inner, outer, number), optional
        Log-spaced, in kpc. By default they follow the sample.
    survey : "desi", path or dict, optional
        The selection, the tracer and the Sun. "df" uses the selection only with `density="counts"`.
    complete : bool
        The sample has no selection.
    density : "power:SLOPE", "broken:INNER,OUTER,RBREAK", path, table, function, "counts" or "none", optional
        The tracers' measured density. The method "df" also takes "counts", which measures it from this table
        through `survey` or `complete`, and "none", which drops the broad prior that it otherwise assumes.
    slope_error : float
        1σ on each slope of `density`, carried into the credible intervals.
    columns : dict, optional
        {role: "NAME"} or {role: "NAME:UNIT"}, for columns that are not recognised. For a source in memory, a
        role may instead be given its values, as an array or one number. A SkyCoord gets its errors this way.
    where : str, boolean array or a list of those, optional
        Conditions that a row must meet, such as "FEH < -1.2 and abs(z_gc) > 4", or a mask of the rows.
    keep_clumps : bool
        Do not remove satellites and streams. The method "paper" never removes them.
    streaming, reflex, outliers : bool
        Also fit rotation, a bulk motion, or stars at wrong distances.
    seed : int
        The same seed and input give the same result.
    checkpoint : path, optional
        A file in which a long fit keeps its chain, and from which it resumes.
    sun : (R0, U, V, W) or Galactocentric frame, optional
        The Sun's distance from the centre, in kpc, and its whole Galactocentric velocity, in km/s.
    sun_error : (U, V, W), optional
        The 1σ widths of the prior on the Sun's velocity, in km/s.
    distance_scale : (mean, sigma), optional
        The prior on the factor by which the table's distances must be multiplied. A sigma of 0 fixes it.
    slope_prior : (mean, sigma), optional
        The prior on d ln v_c / d ln r at 25 kpc.
    speed_limit : float, optional
        The table was cut at this Galactocentric speed, in km/s. "df" fits the cut that the table shows, and
        warns if that differs.
    lmc : "auto", "none" or float, optional
        How to correct for the Large Magellanic Cloud: as far as the stars show it, not at all, or for this
        mass in Msun. The default is "auto" for a sky table, and "none" for particles and the method "paper".
    baryons : "cautun2020", "mcmillan2017", "none" or path, optional
        The galaxy's stars and gas. The default is "cautun2020".
    halo : "nfw", "contracted" or "einasto", optional
        The form of dark halo from which M200 and its kin are taken. The default is "nfw".
    rotation_curve : "eilers2019", path, table or a list of those, optional
        The disc's rotation curve, to be fitted with the stars.
    masses : path or table, optional
        Enclosed masses from other work, to be fitted with the stars: `r`, `mass` and `mass_error`.
    robustness : bool or dict
        Also refit under each standard variation. A dict adds your own, as {name: keywords of `fit`}.
    cross_check : bool
        With "direct", also fit "df" to a few thousand of the stars, and warn if the two disagree.

    Returns
    -------
    Result
        Read its `warnings`: they are neither raised nor printed.

    Raises
    ------
    InputError
        For bad input, with the cause and the remedy.
    """
    options = FitOptions(
        method=method,
        knots=knots,
        survey=survey,
        complete=complete,
        density=density,
        slope_error=slope_error,
        columns=columns,
        where=where,
        keep_clumps=keep_clumps,
        streaming=streaming,
        reflex=reflex,
        outliers=outliers,
        seed=seed,
        checkpoint=checkpoint,
        sun=sun,
        sun_error=sun_error,
        distance_scale=distance_scale,
        slope_prior=slope_prior,
        speed_limit=speed_limit,
        lmc=lmc,
        baryons=baryons,
        halo=halo,
        rotation_curve=rotation_curve,
        masses=masses,
        cross_check=cross_check,
    )
    if robustness or isinstance(robustness, Mapping):
        from nimble_lib.robustness import fit_robustly

        return fit_robustly(source, options, robustness)
    return run_steps(source, options)
