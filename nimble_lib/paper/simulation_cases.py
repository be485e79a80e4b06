"""A folder of simulated galaxies of known mass, on which anyone can score the methods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.spatial.transform import Rotation

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array, modulus_from_distance
from nimble_lib.mocks.observation import observe
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.density import read_density
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.survey_file import read_survey

FORM = "Each case is a folder with stars.csv, truth.csv and, if its selection is known, survey.toml."


@dataclass(frozen=True)
class SimulationCase:
    """One sample of stars, and the mass that it should give."""

    name: str
    stars: Particles | Catalogue
    survey: Survey | None
    radius: Array  # (R,), kpc, rising
    mass: Array  # (R,), Msun
    galaxy: str = ""  # the first case that has the same true mass
    density: Path | None = None  # the file of its tracers' true density, if it has one

    def views(self, suns: int, most: int, rng: np.random.Generator) -> Iterator[tuple[Catalogue, Survey]]:
        """Error-free particles as surveys from `suns` positions round the z axis would see them.

        Each has at most `most` stars, beyond 20° of latitude, with errors of 0.1 mag, 5 km/s and Gaia DR3's.
        It reaches G = 19 at the last true mass, since the particles may end soon after.
        """
        bright = 19 - float(modulus_from_distance(self.radius[-1]))
        survey = Survey(abs_b_min=20.0, magnitude_max=19.0, absolute_magnitude=bright, scatter=0.1)
        if not isinstance(self.stars, Particles):
            return
        for angle in 2 * np.pi * (np.arange(suns) + rng.random()) / suns:
            turn = Rotation.from_euler("z", angle).as_matrix()
            turned = Particles(self.stars.position @ turn, self.stars.velocity @ turn)
            seen = observe(turned, survey, rng, radial_velocity_error=5.0)
            yield seen.select(rng.permutation(len(seen))[:most]), survey


def read_cases(folder: str | Path) -> list[SimulationCase]:
    """Read and check every case in a folder, in the order of their names.

    Parameters
    ----------
    folder : str or Path
        It holds a folder for each case, with `stars.csv`, which is any table that `fit` reads; `truth.csv`,
        with `r` in kpc and the enclosed `mass` in Msun; `survey.toml` if the selection is known; and
        `density.csv` if the tracers' density is.

    Returns
    -------
    list of SimulationCase
        Cases that have the same true mass count as one `galaxy`.
    """
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"The simulations {str(folder)!r} are not a folder. Name a folder of cases. {FORM}")
    if (folder / "stars.csv").exists():
        raise InputError(f"{folder} is itself one case. Name the folder that holds it.")
    paths = sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    if not paths:
        raise InputError(f"{folder} holds no cases. {FORM}")
    cases: list[SimulationCase] = []
    for path in paths:
        try:
            case = _read_case(path)
        except InputError as error:
            raise InputError(f"In the case {path}: {error}") from error
        cases.append(replace(case, galaxy=next(one for one in (*cases, case) if _alike(one, case)).name))
    return cases


def _alike(one: SimulationCase, other: SimulationCase) -> bool:
    """Whether two cases have one true mass, to 3%, at all the radii that both span."""
    log_mass = np.interp(np.log(other.radius), np.log(one.radius), np.log(one.mass), np.nan, np.nan)
    gaps = np.abs(log_mass - np.log(other.mass))
    return bool(np.isfinite(gaps).any() and not np.any(gaps > 0.03))


def _read_case(path: Path) -> SimulationCase:
    for name in ("stars.csv", "truth.csv"):
        if not (path / name).is_file():
            raise InputError(f"There is no {name}. {FORM}")
    radius, mass = _read_truth(path / "truth.csv")
    survey = read_survey(str(path / "survey.toml")) if (path / "survey.toml").exists() else None
    stars = read_sample(path / "stars.csv", None, survey, check_selection=survey is not None).sample
    if survey is not None and isinstance(stars, Particles):
        raise InputError(
            "stars.csv has x, y, z, vx, vy and vz, which are taken as complete. Remove survey.toml."
        )
    density = path / "density.csv"
    if not density.exists():
        return SimulationCase(path.name, stars, survey, radius, mass)
    read_density(density)  # so that a bad file is refused now, and does not pass for a fit's refusal
    return SimulationCase(path.name, stars, survey, radius, mass, density=density)


def _read_truth(path: Path) -> tuple[Array, Array]:
    try:
        table = Table.read(path, format="ascii.csv")
        radius, mass = (np.ma.filled(table[name].data.astype(float), np.nan) for name in ("r", "mass"))
    except (KeyError, ValueError) as error:
        raise InputError(
            "truth.csv needs two columns of numbers, r and mass, with a comma between."
        ) from error
    if not (len(radius) and np.all(np.isfinite([radius, mass]) & (radius > 0) & (mass > 0))):
        raise InputError(
            "truth.csv needs at least one row, and a positive r and mass in each. Correct or remove the rest."
        )
    order = np.argsort(radius)
    radius = radius[order]
    mass = mass[order]
    if np.any(np.diff(radius) == 0) or np.any(np.diff(mass) < 0):
        raise InputError(
            "truth.csv repeats a radius, or its mass falls. Give the mass within each radius, once."
        )
    if radius[0] > 1000 or mass[-1] < 1e4:
        raise InputError("truth.csv seems to be in other units. Give r in kpc, and the mass itself in Msun.")
    return radius, mass
