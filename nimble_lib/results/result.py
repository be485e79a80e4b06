"""What a fit returns, and how it is saved and opened."""

import html
import json
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import read_hdf5, replacing
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.results.fit_file import FitRecord, read_result, write_result
from nimble_lib.results.mass_table import latex_masses, standard_masses
from nimble_lib.results.summary import summary_lines
from nimble_lib.results.virial import fit_nfw
from nimble_lib.tables.write import write_columns

if TYPE_CHECKING:
    from astropy.table import QTable
    from astropy.units import Quantity
    from matplotlib.figure import Figure

PERCENTILES = ("p16", "p50", "p84")
HALO_COLUMNS = {
    "m200": ("mass_200", "solMass"),
    "r200": ("radius_200", "kpc"),
    "concentration": ("concentration", ""),
    "local_density": ("local_density", "solMass / pc3"),
}
Columns = dict[str, tuple[np.ndarray, str]]


@dataclass(frozen=True, repr=False, eq=False)
class Result(FitRecord):
    """A fitted mass profile. `fit`, `combine` and `load` make one; docs/python.md lists what is public."""

    @property
    def profile(self) -> MassProfile:
        return self.estimate.profile

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.estimate.diagnostics

    @property
    def _joint(self) -> bool:
        return "inputs" in self.diagnostics

    def table(self) -> "QTable":
        """The mass, circular velocity and anisotropy against radius, as in mass_profile.ecsv."""
        return _quantities(self._profile_columns())

    def mass(self, radius: Any) -> "Quantity":
        """The 16th, 50th and 84th percentiles of the mass within each radius (kpc unless a Quantity)."""
        import astropy.units as u

        try:
            wanted = u.Quantity(radius, u.kpc).value
        except (TypeError, ValueError) as error:
            raise InputError(f"{radius!r} is not a radius. Give a number in kpc, or a length.") from error
        grid = self.profile.radius
        if not np.all((wanted >= grid[0]) & (wanted <= grid[-1])):
            raise InputError(
                f"This profile runs from {grid[0]:.3g} to {grid[-1]:.3g} kpc. Ask for a radius there."
            )
        return band(self.profile.mass_at(wanted)) * u.Msun

    def nfw(self) -> "QTable":
        """M200, R200, concentration and the dark matter's density at the Sun, a row for each draw.

        They come from NFW plus baryons, so M200 is an extrapolation. The draws hold the statistical error;
        `meta["systematic"]` has the systematic one, and `meta["baryons"]` the baryon model's part of that.
        """
        if (halo := fit_nfw(self.profile)) is None or halo.failure:
            why = halo.failure if halo else "NFW plus the Milky Way's baryons does not apply to this profile"
            raise InputError(f"There is no M200: {why}. Use mass().")
        table = _quantities({name: (getattr(halo, own), unit) for name, (own, unit) in HALO_COLUMNS.items()})
        for kind, errors in (("systematic", halo.systematic), ("baryons", halo.from_baryons)):
            table.meta[kind] = {
                name: errors[own] * (table[name].unit or 1)
                for name, (own, _) in HALO_COLUMNS.items()
                if own in errors
            }
        return table

    def potential(self, draw: int | None = None, package: str = "galpy") -> Any:
        """One draw, or the median, as a spherical potential of "galpy" or "agama", ready for orbits."""
        from nimble_lib.results.potentials import to_potential

        return to_potential(self.profile, draw, package)

    def outliers(self) -> "QTable":
        """Each star's row in the input, from 0, and its probability of being an outlier."""
        if (columns := self._outlier_columns()) is None:
            raise InputError("This fit did not model outliers. Fit again with outliers=True.")
        return _quantities(columns)

    def plot(self) -> "Figure":
        """The mass, circular velocity and anisotropy, with their bands; for a combination, its inputs."""
        return self._figure(self.profile, ())

    def plot_checks(self) -> "Figure":
        """The stars against the model: counts, dispersions, mean motions and tails."""
        if self._joint:
            raise InputError(
                "A combination has no stars of its own to check. Use plot_checks() of its inputs."
            )
        return self._figure(None, self.comparisons)

    def save(self, folder: str | Path) -> None:
        """Write mass_profile.ecsv, mass_profile.png, fit.h5 and any further tables. All land, or none."""
        folder = Path(folder)
        tables = {
            "mass_profile.ecsv": self._profile_columns(),
            "outliers.ecsv": self._outlier_columns(),
            "clumps.ecsv": self.clumps and self.clumps.columns(),
            "masses.ecsv": standard_masses(self.profile) if self._joint else None,
        }
        try:
            with ExitStack() as landing:

                def staged(name: str) -> Path:
                    stale.discard(name)
                    return landing.enter_context(replacing(folder / name))

                stale = _side_files(folder / "fit.h5")  # they belong to the fit that this one replaces
                write_result(self, staged("fit.h5"))
                for name, columns in tables.items():
                    if columns:
                        write_columns(columns, staged(name))
                if self._joint:
                    staged("masses.tex").write_text(latex_masses(self.profile), encoding="ascii")
                self._figure(self.profile, self.comparisons).savefig(
                    staged("mass_profile.png"),
                    dpi=110,
                    metadata={"Software": None},
                    pil_kwargs={"compress_level": 2},
                )
            for name in stale:
                (folder / name).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror or error}. Choose another folder, or free space."
            ) from error

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self.estimate, self.settings["method"], self.settings["stars"]))

    def _repr_html_(self) -> str:
        lines = [html.escape(line) for line in repr(self).splitlines()]
        items = "".join(f"<li><b>warning:</b> {html.escape(warning)}</li>" for warning in self.warnings)
        return f"<p><b>{lines[0]}</b></p><ul>{''.join(f'<li>{line}</li>' for line in lines[1:])}{items}</ul>"

    def _figure(self, profile: MassProfile | None, comparisons: tuple[Comparison, ...]) -> "Figure":
        from nimble_lib.plots.combined import plot_combined
        from nimble_lib.plots.result import plot_fit

        if self._joint:
            return plot_combined(self.profile, self.diagnostics["inputs"], self.settings["source"])
        origin, clumps = f"{self.settings['source']}; {self.settings['method']} method", None
        if comparisons and self.clumps is not None and self.sky is not None:
            clumps = self.sky, self.clumps.sky, self.clumps.group
        return plot_fit(profile, comparisons, origin, clumps)

    def _profile_columns(self) -> Columns:
        profile = self.profile
        columns: Columns = {"r": (profile.radius, "kpc")}
        quantities = (
            ("mass", profile.mass, "solMass"),
            ("vcirc", profile.circular_velocity, "km / s"),
            ("beta", profile.beta, ""),
        )
        for name, draws, unit in quantities:
            columns |= {
                f"{name}_{level}": (row, unit) for level, row in zip(PERCENTILES, band(draws), strict=True)
            }
        columns["extrapolated"] = (profile.extrapolated, "")
        for name, error in (("patch_scatter", profile.patch_scatter), ("systematic", profile.systematic)):
            columns[f"mass_{name}"] = (profile.radius * np.nan if error is None else error, "solMass")
        return columns

    def _outlier_columns(self) -> Columns | None:
        if (chance := self.estimate.outlier_probability) is None or self.rows is None:
            return None
        return {"row": (self.rows, ""), "outlier_probability": (chance, "")}


def _quantities(columns: Columns) -> "QTable":
    from astropy.table import QTable

    units = {name: unit for name, (_, unit) in columns.items() if unit}
    return QTable({name: values for name, (values, _) in columns.items()}, units=units)


def _side_files(path: Path) -> set[str]:
    """The further files that were written with this fit.h5."""
    try:
        with read_hdf5(path, "fit") as file:
            joint = (
                {"masses.ecsv", "masses.tex"} if "inputs" in json.loads(file["diagnostics"][()]) else set()
            )
            return joint | {f"{name}.ecsv" for name in ("outliers", "clumps") if name in file}
    except InputError:
        return set()


def load(path: str | Path) -> Result:
    """Open a saved fit of any release.

    Parameters
    ----------
    path : str or Path
        A fit.h5, or the folder that holds one.

    Returns
    -------
    Result
    """
    return read_result(Path(path) / "fit.h5" if Path(path).is_dir() else path, Result)
