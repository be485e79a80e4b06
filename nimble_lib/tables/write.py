"""Write samples as the tables that `read_sample` reads."""

from pathlib import Path

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import equatorial_from_galactic, proper_motion_rotation, rotate_errors
from nimble_lib.core.text_tables import Columns, write_columns
from nimble_lib.survey.selection import Survey


def catalogue_columns(catalogue: Catalogue, survey: Survey | None = None) -> Columns:
    """The stars as the Gaia archive would list them, with a magnitude if the survey knows the tracer's.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey, optional

    Returns
    -------
    dict
        For each column's name, its values (N,) and its unit.
    """
    ra, dec = equatorial_from_galactic(catalogue.l, catalogue.b)
    rotation = proper_motion_rotation(catalogue.l, catalogue.b).transpose(0, 2, 1)
    pmra, pmdec = np.einsum("nij,jn->in", rotation, np.array([catalogue.pml, catalogue.pmb]))
    errors = rotate_errors(rotation, catalogue.pml_error, catalogue.pmb_error, catalogue.pml_pmb_corr)
    columns = {"ra": (ra, "deg"), "dec": (dec, "deg")}
    if survey is not None and survey.absolute_magnitude is not None:
        columns["phot_g_mean_mag"] = catalogue.distance_modulus + survey.absolute_magnitude, "mag"
    # The magnitude stands for the distance only if the survey's scatter is every star's error.
    if "phot_g_mean_mag" not in columns or (
        survey is not None and np.any(catalogue.distance_modulus_error != survey.scatter)
    ):
        columns["distance_modulus"] = catalogue.distance_modulus, "mag"
        columns["distance_modulus_error"] = catalogue.distance_modulus_error, "mag"
    return columns | {
        "pmra": (pmra, "mas / yr"),
        "pmra_error": (errors[0], "mas / yr"),
        "pmdec": (pmdec, "mas / yr"),
        "pmdec_error": (errors[1], "mas / yr"),
        "pmra_pmdec_corr": (errors[2], ""),
        "radial_velocity": (catalogue.radial_velocity, "km / s"),
        "radial_velocity_error": (catalogue.radial_velocity_error, "km / s"),
    }


def write_catalogue(catalogue: Catalogue, path: str | Path, survey: Survey | None = None) -> None:
    """Write observed stars as ECSV or CSV, by the suffix.

    Parameters
    ----------
    catalogue : Catalogue
        Written in degrees, mag, mas/yr and km/s, under Gaia's names.
    path : str or Path
    survey : Survey, optional
        If it knows the tracer's absolute magnitude, apparent ones are written too.
    """
    write_columns(catalogue_columns(catalogue, survey), Path(path))


def write_particles(particles: Particles, path: str | Path) -> None:
    """Write an error-free sample as ECSV or CSV, by the suffix.

    Parameters
    ----------
    particles : Particles
        Written as x, y, z, vx, vy and vz, in kpc and km/s.
    path : str or Path
    """
    columns = {axis: (particles.position[:, k], "kpc") for k, axis in enumerate("xyz")}
    columns |= {f"v{axis}": (particles.velocity[:, k], "km / s") for k, axis in enumerate("xyz")}
    if particles.weight is not None:
        columns["weight"] = particles.weight, ""
    write_columns(columns, Path(path))
