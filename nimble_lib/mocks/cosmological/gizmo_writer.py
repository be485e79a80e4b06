"""Write a stand-in as a GIZMO snapshot, to try the Latte path without Latte."""

from pathlib import Path

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import replacing
from nimble_lib.core.units import Array
from nimble_lib.mocks.cosmological.folder import part_path
from nimble_lib.mocks.cosmological.frame import Box, Frame
from nimble_lib.mocks.cosmological.galaxy import STAND_IN, Galaxy, truth_radii
from nimble_lib.mocks.cosmological.gizmo import STAND_IN_KEY, STAR, metal_fraction
from nimble_lib.mocks.spherical import unit_vectors

HELIUM = 0.25
Datasets = dict[str, Array]


def write_snapshot(
    galaxy: Galaxy,
    folder: str | Path,
    rng: np.random.Generator,
    dark_particles: int = 500_000,
    files: int = 4,
) -> Frame:
    """Write folder/<name>/snapdir_600/, and return where the galaxy was put.

    It is turned at random, set moving, and centred a few kpc from a corner of the box, so that it spills
    over all three edges. Dark matter particles carry all the mass that its stars do not.
    """
    if galaxy.origin != STAND_IN:
        raise InputError(f"{galaxy.name} is not a stand-in. Use its own snapshot.")
    box = Box()
    stars = galaxy.stars
    axes = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    frame = Frame(rng.uniform(-5, 5, 3) % box.side, rng.normal(0, 150, 3), axes)

    def datasets(position: Array, velocity: Array, mass: Array) -> Datasets:
        position, velocity = frame.to_box(position, velocity, box)
        return {
            "Coordinates": position / box.length_unit,
            "Velocities": velocity / box.velocity_unit,
            "Masses": mass / box.mass_unit,
        }

    position, mass = _dark_matter(galaxy, dark_particles, rng)
    fractions = np.column_stack([metal_fraction(stars.metallicity, HELIUM), np.full(len(stars), HELIUM)])
    kinds = {
        1: datasets(position, np.zeros_like(position), mass),
        STAR: datasets(stars.position, stars.velocity, stars.mass)
        | {"StellarFormationTime": box.formation(stars.age), "Metallicity": fractions},
    }
    for part in range(files):
        _write_part(part_path(folder, galaxy.name, part), kinds, part, files, box, galaxy.name)
    return frame


def _dark_matter(galaxy: Galaxy, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A spherical cloud that makes up the true M(<r). It is only for weighing: not in equilibrium."""
    edges = np.concatenate([[0], truth_radii()])
    stellar = np.cumsum(np.histogram(galaxy.stars.particles.radius, edges, weights=galaxy.stars.mass)[0])
    within = np.concatenate([[0], np.maximum.accumulate(galaxy.enclosed_mass - stellar)])
    radius = np.interp((np.arange(count) + rng.random(count)) / count * within[-1], within, edges)
    return radius[:, None] * unit_vectors(rng.standard_normal((count, 3))), np.full(count, within[-1] / count)


def _write_part(path: Path, kinds: dict[int, Datasets], part: int, files: int, box: Box, name: str) -> None:
    totals = [len(kinds[kind]["Masses"]) if kind in kinds else 0 for kind in range(6)]
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        header = file.create_group("Header").attrs
        header[STAND_IN_KEY] = name
        header.update(
            BoxSize=box.comoving_side,
            Time=box.scale_factor,
            Redshift=1 / box.scale_factor - 1,
            HubbleParam=box.h,
            Omega0=box.omega_matter,
            OmegaLambda=1 - box.omega_matter,
            MassTable=np.zeros(6),
            NumFilesPerSnapshot=files,
            NumPart_Total=totals,
            NumPart_ThisFile=[len(range(part, total, files)) for total in totals],
        )
        for kind, columns in kinds.items():
            for key, values in columns.items():  # GIZMO keeps only its coordinates in double precision
                precision = "f8" if key == "Coordinates" else "f4"
                file[f"PartType{kind}/{key}"] = values[part::files].astype(precision)
