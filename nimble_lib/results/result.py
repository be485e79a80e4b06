"""What a fit returns, and how it is saved and opened."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import PARTIAL
from nimble_lib.core.text import encodable
from nimble_lib.core.text_tables import Columns
from nimble_lib.core.units import Array, G
from nimble_lib.results.files.methods import methods_paragraph
from nimble_lib.results.files.saving import save_result
from nimble_lib.results.files.tables import all_tables, calibration_unit, profile_columns, standard_radii
from nimble_lib.results.fit_file import FitRecord, read_result, write_result
from nimble_lib.results.summary import summary_lines
from nimble_lib.results.total_uncertainty import unit_deviates, with_systematic_error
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
    parts : dict of Result
        For a joint fit, each table's own fit by its name, with its anisotropy and its model checks.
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

    def draws(self, radius: Any = None, *, total: bool = False) -> "QTable":
        """The posterior draws, a row for each.

        Parameters
        ----------
        radius : float, array or Quantity, optional
            In kpc unless it has a unit. By default, the radii of masses.ecsv.
        total : bool
            By default the draws hold the statistical error alone. True adds the systematic error to the mass,
            the circular velocity and the derived quantities, with its correlation between radii. Use that
            for anything that you compute from the draws and then quote, such as a slope.

        Returns
        -------
        QTable
            `mass`, `vcirc` and `beta`, each with a value for each radius of `meta["r"]`; the quantities of
            quantities.ecsv; and the parameters of calibration.ecsv. With several tables of stars, `beta`
            and those parameters end in the table's number, as in `beta_0` and `distance_scale_1`.

        Raises
        ------
        InputError
            For `total`, if the result is of format version 1, which has no systematic error.
        """
        radius = standard_radii(self.profile) if radius is None else self._in_kpc(radius)
        profile = self.profile
        quantities = {} if self.halo is None else self.halo.draws
        if total:
            profile, quantities = self._with_systematic_error()
        mass = profile.mass_at(radius)
        vcirc = np.sign(mass) * np.sqrt(G * np.abs(mass) / radius)
        columns: Columns = {"mass": (mass, "solMass"), "vcirc": (vcirc, "km / s")}
        tracers = [part.profile for part in self.parts.values()] or [self.profile]
        for end, own in _numbered(tracers):
            columns[f"beta{end}"] = (_beta_at(own, radius, len(mass)), "")
        columns |= {name: (draws, QUANTITIES[name]) for name, draws in quantities.items()}
        for end, table in _numbered(self.estimate.calibration):
            columns |= {name + end: (draws, calibration_unit(name)) for name, draws in table.items()}
        uncertainty = "total" if total else "statistical"
        meta = {"r": radius.tolist(), "uncertainty": uncertainty, "warnings": list(self.warnings)}
        return _as_table(columns, meta)

    def _with_systematic_error(self) -> tuple[MassProfile, dict[str, Array]]:
        """The profile and the derived quantities, with one draw of the systematic error in each row."""
        if self.profile.systematic is None:
            raise InputError("This result is of format version 1, and has no systematic error. Fit it again.")
        modes = self.systematic_modes
        # The derived quantities have two further modes: the baryons' mass, and the form of the halo.
        deviates = unit_deviates(len(self.profile.mass), len(modes) + 2, self.settings.get("seed", 0))
        profile = with_systematic_error(self.profile, deviates[:, : len(modes)] @ modes)
        if self.halo is None:
            return profile, {}
        factors = {name: np.exp(deviates @ response) for name, response in self.halo.responses.items()}
        return profile, {name: draws * factors[name] for name, draws in self.halo.draws.items()}

    def nfw(self) -> "QTable":
        """`m200`, `r200`, `concentration` and the dark matter's `local_density`, a row for each draw.

        They come from the host's baryons plus a halo of the form that `halo` chose, which is NFW by
        default. So M200 is usually an extrapolation. Without a Sun, `local_density` is NaN.

        The draws hold the statistical error. `meta["systematic"]` has the systematic one, and
        `meta["baryons"]` the baryon model's part of that. It raises `InputError` where the model fails.
        """
        halo = self.halo
        if halo is None:
            raise InputError(
                "There is no M200: a halo plus these baryons does not apply to this profile. Use mass(), "
                "or choose other baryons."
            )
        if halo.failure:
            raise InputError(f"There is no M200: {halo.failure}. Use mass().")

        def columns(values: dict[str, Any]) -> Columns:
            halo = {name: (values[name], QUANTITIES[name]) for name in ("m200", "r200", "concentration")}
            return halo | {"local_density": (values["dark_density_sun"] / GEV_PER_CM3, "solMass / pc3")}

        table = _as_table(columns(halo.draws), {"systematic": {}, "form": halo.form})
        for kind, errors in (("systematic", halo.systematic), ("baryons", halo.from_baryons)):
            if errors:
                table.meta[kind] = {
                    name: error * (table[name].unit or 1) for name, (error, _) in columns(errors).items()
                }
        return table

    def potential(self, draw: int | None = None, package: str = "galpy", *, spherical: bool = False) -> Any:
        """One draw, or the median, as a potential of "galpy", "agama" or "gala", for orbits.

        It holds the host's discs, and a sphere with the rest of the mass. So it has the fitted M(<r), and
        the quoted circular velocity at the Sun. With `spherical`, or for particles whose baryons were not
        named, all the mass is in the sphere.
        """
        from nimble_lib.results.potentials import to_potential

        discs = () if spherical else self.host.flattening_baryons(self.has_sun).discs
        return to_potential(self.profile, draw, package, discs)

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

        figures = paper_figures(self, ["model_checks"])
        if not figures:
            raise InputError("This result keeps no checks of its stars. Use plot_checks() of its inputs.")
        return figures["model_checks"]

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
        title, *lines = (html.escape(line) for line in repr(self).splitlines())
        lines += [f"<b>warning:</b> {html.escape(warning)}" for warning in self.warnings]
        items = "".join(f"<li>{line}</li>" for line in lines)
        return encodable(f"<p><b>{title}</b></p><ul>{items}</ul>")


def _numbered(tables: Sequence[Any]) -> list[tuple[str, Any]]:
    """Each table, with the ending that tells its columns from the others'."""
    return [(f"_{index}" if len(tables) > 1 else "", table) for index, table in enumerate(tables)]


def _beta_at(profile: MassProfile, radius: Array, count: int) -> Array:
    """`count` draws of β at these radii, linear in ln r between the profile's. It is NaN beyond them."""
    grid = np.log(profile.radius)
    position = np.interp(np.log(radius), grid, np.arange(len(grid)))
    lower = np.minimum(np.asarray(position).astype(int), len(grid) - 2)
    beta = profile.beta[:, lower] * (lower + 1 - position) + profile.beta[:, lower + 1] * (position - lower)
    covered = (radius >= profile.radius[0] * (1 - 1e-9)) & (radius <= profile.radius[-1] * (1 + 1e-9))
    return np.where(covered, beta, np.nan)[np.arange(count) % len(beta)]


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
