"""The options of `fit`, as the one object that its steps pass along."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import Any

from nimble_lib import fit_arguments as given
from nimble_lib.core.calibration import DISTANCE_SCALE
from nimble_lib.core.errors import InputError
from nimble_lib.core.host import Host
from nimble_lib.estimators.estimate import Settings

SWITCHES = ("streaming", "reflex", "outliers", "complete", "keep_clumps", "cross_check")
DENSITY_WORDS = ("none", "counts")  # the values of --density that are not a profile


@dataclass(frozen=True)
class FitOptions:
    """The keywords of `nimble_lib.fit`, which describes them. In a joint fit each table has its own copy."""

    method: str | None = None
    knots: tuple[float, float, int] | None = None
    survey: Any = None
    complete: bool = False
    density: Any = None
    slope_error: float = 0.15
    columns: Mapping[str, Any] | None = None
    where: Any = None
    keep_clumps: bool = False
    streaming: bool = False
    reflex: bool = False
    outliers: bool = False
    seed: int = 0
    checkpoint: str | PathLike[str] | None = None
    sun: Any = None
    sun_error: tuple[float, float, float] | None = None
    distance_scale: tuple[float, float] | None = None
    slope_prior: tuple[float, float] | None = None
    speed_limit: float | None = None
    lmc: str | float | None = None
    baryons: str | PathLike[str] | None = None
    halo: str | None = None
    rotation_curve: Any = None
    masses: Any = None
    cross_check: bool = True

    @classmethod
    def names(cls) -> set[str]:
        return {field.name for field in fields(cls)}

    def checked(self) -> "FitOptions":
        """These options as plain numbers. A bad one raises InputError, before any table is read."""
        switches = {name: getattr(self, name) for name in SWITCHES}
        given.check_arguments(self.method, self.seed, switches)
        host = self.host(on_sky=True)
        if self.method == "paper" and host.lmc != "none":
            raise InputError(
                "--method paper follows the paper's recipe, which has no correction for the LMC. "
                "Leave --lmc out, or use --method direct."
            )
        return replace(
            self,
            **{name: bool(value) for name, value in switches.items()},  # type: ignore[arg-type]
            seed=int(self.seed),
            knots=given.checked_knots(self.knots),
            slope_error=given.checked_number("slope-error", self.slope_error, given.SLOPE_ERROR),
            speed_limit=given.checked_speed_limit(self.speed_limit),
            slope_prior=given.checked_numbers("slope-prior", self.slope_prior, given.SLOPE_PRIOR),
            distance_scale=given.checked_numbers("distance-scale", self.distance_scale, given.SCALE),
            sun=given.checked_sun(self.sun),
            sun_error=given.checked_numbers("sun-error", self.sun_error, given.SUN_ERROR),
        )

    @property
    def density_source(self) -> str:
        """Where the tracers' density comes from: "prior", "none", "measured" or "counts"."""
        if self.density is None:
            return "prior"
        word = self.density.strip().lower() if isinstance(self.density, str) else ""
        # Without --method df, a file that happens to be called "counts" is still a file.
        if word in DENSITY_WORDS and (self.method == "df" or not os.path.isfile(self.density)):
            return word
        return "measured"

    def host(self, on_sky: bool) -> Host:
        """What is assumed of the galaxy. Unless the user says otherwise, only a sky table has an LMC."""
        usual = "auto" if on_sky and self.method != "paper" else "none"
        return Host.of(self.baryons, self.halo, usual if self.lmc is None else self.lmc)

    def settings(self, on_sky: bool) -> Settings:
        """The options that reach an estimator. The method and the density wait until the table is read."""
        return Settings(
            knots=self.knots,
            slope_error=self.slope_error,
            streaming=self.streaming,
            reflex=self.reflex,
            outliers=self.outliers,
            slope_prior=self.slope_prior,
            distance_scale=self.distance_scale or DISTANCE_SCALE,
            speed_limit=self.speed_limit,
            density_source=self.density_source,
            sun_error=self.sun_error,
            host=self.host(on_sky),
        )
