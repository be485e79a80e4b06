"""What a survey sees of a set of particles (the paper's section 3.3), and the file that keeps it."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.core.frames import Sun, proper_motion_rotation, rotate_errors, to_sky
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array, modulus_from_distance
from nimble_lib.survey.selection import Survey

RELEASES = ("dr3", "dr4", "dr5")
FAINTEST_GAIA_MAGNITUDE = 21.0  # pygaia extrapolates beyond this without a word


def gaia_errors(magnitude: Array, release: str) -> tuple[Array, Array]:
    """Gaia's sky-averaged errors in (pmra, pmdec), in mas/yr."""
    if release not in RELEASES:
        raise InputError(f"There is no Gaia release {release!r}. Choose from {', '.join(RELEASES)}.")
    if np.any(magnitude > FAINTEST_GAIA_MAGNITUDE):
        raise InputError(
            f"Gaia's errors are unknown beyond G = {FAINTEST_GAIA_MAGNITUDE}. Use a brighter limit."
        )
    astrometric = import_extra("pygaia.errors.astrometric", "reproduce", "Simulating Gaia's errors")
    pmra_error, pmdec_error = astrometric.proper_motion_uncertainty(magnitude, release=release)
    return pmra_error / 1000, pmdec_error / 1000


def observe(
    particles: Particles,
    survey: Survey,
    rng: np.random.Generator,
    release: str = "dr3",
    radial_velocity_error: float = 10.0,
) -> Catalogue:
    """Scatter the magnitudes, select on them and on the footprint, then add the velocity errors.

    Parameters
    ----------
    particles : Particles
        Galactocentric, (N, 3) in kpc and km/s.
    survey : Survey
        The selection, the tracer's absolute magnitude and scatter, and the Sun.
    rng : Generator
        The same state gives the same stars for every release, with errors that differ only in size.
    release : {"dr3", "dr4", "dr5"}
        The Gaia release whose proper-motion errors are imposed.
    radial_velocity_error : float
        In km/s.

    Returns
    -------
    Catalogue
        The stars that are seen, in degrees, magnitudes, mas/yr and km/s.
    """
    if survey.absolute_magnitude is None or survey.scatter is None:
        raise InputError("Observing a mock needs the tracer's absolute magnitude and scatter in the survey.")
    if not 0 <= radial_velocity_error < np.inf:
        raise InputError(f"A line-of-sight error cannot be {radial_velocity_error}. Give 0 km/s or more.")
    l, b, distance, radial_velocity, pml, pmb = to_sky(particles, survey.sun)
    modulus = modulus_from_distance(distance) + survey.scatter * rng.standard_normal(len(l))
    seen = survey.covers(l, b) & (rng.random(len(l)) < survey.detection(modulus))
    l = l[seen]
    b = b[seen]
    modulus = modulus[seen]
    count = int(seen.sum())

    pmra_error, pmdec_error = gaia_errors(modulus + survey.absolute_magnitude, release)
    rotation = proper_motion_rotation(l, b)
    noise = np.einsum("nij,jn->in", rotation, rng.standard_normal((2, count)) * [pmra_error, pmdec_error])
    return Catalogue(
        l,
        b,
        modulus,
        np.full(count, survey.scatter),
        pml[seen] + noise[0],
        pmb[seen] + noise[1],
        *rotate_errors(rotation, pmra_error, pmdec_error, np.zeros(count)),
        radial_velocity[seen] + radial_velocity_error * rng.standard_normal(count),
        np.full(count, radial_velocity_error),
    )


def save_catalogue(catalogue: Catalogue, survey: Survey, path: str | Path) -> None:
    """Write a mock catalogue, with the survey that saw it, as HDF5.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
        Its footprint must be given by limits, and not by a mask.
    path : str or Path
    """
    if survey.mask is not None:
        raise InputError("A survey's mask cannot be saved here. Use nimble_lib.tables.write_catalogue.")
    with write_hdf5(path, "mock catalogue") as file:
        file.attrs["survey"] = json.dumps(asdict(survey))
        file.update({name: column for name, column in vars(catalogue).items() if column is not None})


def load_catalogue(path: str | Path) -> tuple[Catalogue, Survey]:
    """Open a file that `save_catalogue` wrote.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    catalogue : Catalogue
        In degrees, magnitudes, mas/yr and km/s.
    survey : Survey
        Its selection, and its Sun.
    """
    with read_hdf5(path, "mock catalogue") as file:
        catalogue = Catalogue(**{name: column[()] for name, column in file.items()})
        survey = json.loads(file.attrs["survey"])
    sun = survey["sun"]
    survey["sun"] = Sun(**sun | {"velocity": tuple(sun["velocity"])})
    if survey["completeness"]:
        survey["completeness"] = tuple(map(tuple, survey["completeness"]))
    return catalogue, Survey(**survey)
