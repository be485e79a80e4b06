"""What a fit returns, and how it is saved and opened."""

import html
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nimble_lib.core.data import band
from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import PARTIAL, Columns
from nimble_lib.core.units import G
from nimble_lib.results.files.methods import methods_paragraph
from nimble_lib.results.files.saving import save_result
from nimble_lib.results.files.tables import all_tables, calibration_unit, profile_columns, standard_radii
from nimble_lib.results.fit_file import FitRecord, read_result, write_result
from nimble_lib.results.summary import summary_lines
from nimble_lib.results.virial import GEV_PER_CM3, QUANTITIES

if TYPE_CHECKING:
    from astropy.table import QTable
    from astropy.units import Quantity
    from matplotlib.figure import Figure

__all__ = ["Result", "load", "write_result"]


@dataclass(frozen=True, repr=False, eq=False)
class Result(FitRecord):
    """A fitted mass profile. `fit`, `combine` and `load` make one.

    Attributes
    ----------
    warnings : tuple of str
        What may be wrong, with the remedy. Those that explain others come first.
    findings : tuple of Finding
        The same, as records with a `code`, `severity`, `message`, `remedy` and `numbers`.
    report : tuple of str
        How the table was read.
    settings, diagnostics : dict
        As in fit.h5.
    """

    def table(self) -> "QTable":
        """The mass, circular velocity and anisotropy against radius, as in mass_profile.ecsv."""
        return _as_table(profile_columns(self.profile), {"warnings": list(self.warnings)})

    def tables(self) -> dict[str, "QTable"]:
        """Every table that `save` writes, by its file's name: "quantities", "calibration" and so on."""
        return {name: _as_table(*parts) for name, parts in all_tables(self).items()}

    def mass(self, radius: Any) -> "Quantity":
        """The 16th, 50th and 84th percentiles of the mass within each radius (kpc unless a Quantity)."""
        import astropy.units as u

        return band(self.profile.mass_at(self._in_kpc(radius))) * u.Msun

    def draws(self, radius: Any = None) -> "QTable":
        """The posterior draws, a row for each. They hold the statistical error, and not the systematic one.

        Parameters
        ----------
        radius : float, array or Quantity, optional
            In kpc unless it has a unit. By default, the radii of masses.ecsv.

        Returns
        -------
        QTable
            `mass` and `vcirc`, each with a value for each radius of `meta["r"]`; the quantities of
            quantities.ecsv; and the parameters of calibration.ecsv. With several tables of stars, those
            end in the table's number, as in `distance_scale_1`.
        """
        radius = standard_radii(self.profile) if radius is None else self._in_kpc(radius)
        mass, tables = self.profile.mass_at(radius), self.estimate.calibration
        vcirc = np.sign(mass) * np.sqrt(G * np.abs(mass) / radius)
        columns: Columns = {"mass": (mass, "solMass"), "vcirc": (vcirc, "km / s")}
        if self.halo is not None:
            columns |= {name: (self.halo.draws[name], unit) for name, unit in QUANTITIES.items()}
        for index, table in enumerate(tables):
            end = f"_{index}" * (len(tables) > 1)
            columns |= {name + end: (draws, calibration_unit(name)) for name, draws in table.items()}
        return _as_table(columns, {"r": radius.tolist(), "warnings": list(self.warnings)})

    def nfw(self) -> "QTable":
        """`m200`, `r200`, `concentration` and the dark matter's `local_density`, a row for each draw.

        They come from NFW plus baryons, so M200 is an extrapolation. The draws hold the statistical error;
        `meta["systematic"]` has the systematic one, and `meta["baryons"]` the baryon model's part of that.
        It raises `InputError` where that model fails.
        """
        if (halo := self.halo) is None or halo.failure:
            why = halo.failure if halo else "NFW plus the Milky Way's baryons does not apply to this profile"
            raise InputError(f"There is no M200: {why}. Use mass().")

        def columns(values: dict[str, Any]) -> Columns:
            halo = {name: (values[name], QUANTITIES[name]) for name in ("m200", "r200", "concentration")}
            return halo | {"local_density": (values["dark_density_sun"] / GEV_PER_CM3, "solMass / pc3")}

        table = _as_table(columns(halo.draws), {"systematic": {}})
        for kind, errors in (("systematic", halo.systematic), ("baryons", halo.from_baryons)):
            if errors:
                table.meta[kind] = {n: e * (table[n].unit or 1) for n, (e, _) in columns(errors).items()}
        return table

    def potential(self, draw: int | None = None, package: str = "galpy") -> Any:
        """One draw, or the median, as a spherical potential of "galpy", "agama" or "gala", for orbits."""
        from nimble_lib.results.potentials import to_potential

        return to_potential(self.profile, draw, package)

    def outliers(self) -> "QTable":
        """Each star's `row` in the input, from 0, and its `outlier_probability`."""
        if "outliers" not in (tables := all_tables(self)):
            raise InputError("This fit did not model outliers. Fit again with outliers=True.")
        return _as_table(*tables["outliers"])

    def plot(self) -> "Figure":
        """The mass, circular velocity and anisotropy, with their uncertainty; for several inputs, each."""
        from nimble_lib.results.files.figures import profiles

        return profiles(self)

    def plot_checks(self) -> "Figure":
        """The stars against the model, with residuals: counts, dispersions, mean motions and tails."""
        from nimble_lib.results.files.figures import paper_figures

        if not self.comparisons:
            raise InputError("This result has no stars of its own to check. Use plot_checks() of its inputs.")
        return paper_figures(self, ["model_checks"])["model_checks"]

    def figures(self) -> dict[str, "Figure"]:
        """The figures for a paper that `save` writes, by their files' names, to restyle and save again."""
        from nimble_lib.results.files.figures import paper_figures

        return paper_figures(self)

    def methods(self) -> str:
        """A paragraph of LaTeX that says what was done, as in methods.tex."""
        return methods_paragraph(self)

    def save(self, folder: str | Path, *, figures: bool = True) -> None:
        """Write fit.h5, the tables, the figures and the LaTeX, in place of any earlier result there.

        Parameters
        ----------
        folder : str or Path
        figures : bool
            False leaves out the figures, which take most of the time.

        Raises
        ------
        InputError
            It would overwrite a file that no earlier result wrote, or one that has been edited since.
        """
        save_result(self, Path(folder), figures)

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self))

    def _in_kpc(self, radius: Any) -> np.ndarray:
        import astropy.units as u

        try:
            wanted = u.Quantity(radius, u.kpc).value
        except (TypeError, ValueError) as error:
            raise InputError(f"{radius!r} is not a radius. Give a number in kpc, or a length.") from error
        grid = self.profile.radius
        if not np.all((wanted >= grid[0]) & (wanted <= grid[-1])):
            raise InputError(f"The profile runs from {grid[0]:.3g} to {grid[-1]:.3g} kpc. Ask within that.")
        return np.asarray(wanted)

    def _repr_html_(self) -> str:
        lines = [html.escape(line) for line in repr(self).splitlines()]
        items = "".join(f"<li><b>warning:</b> {html.escape(warning)}</li>" for warning in self.warnings)
        return f"<p><b>{lines[0]}</b></p><ul>{''.join(f'<li>{line}</li>' for line in lines[1:])}{items}</ul>"


def _as_table(columns: Columns, meta: dict[str, Any]) -> "QTable":
    from astropy.table import QTable

    units = {name: unit for name, (_, unit) in columns.items() if unit}
    return QTable({name: values for name, (values, _) in columns.items()}, units=units, meta=meta)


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
    file = Path(path) / "fit.h5" if Path(path).is_dir() else Path(path)
    if not file.exists() and any(file.parent.glob(f"{PARTIAL}*{file.name}")):
        raise InputError(f"The fit that was writing to {file.parent} did not finish. Run it again.")
    return read_result(file, Result)
