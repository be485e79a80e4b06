"""A galaxy of known mass, and the samples that can be drawn from it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import compress
from numbers import Integral
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import make_smoothing_spline

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.core.storage import replacing
from nimble_lib.core.units import Array
from nimble_lib.mocks.accreted.faults import miscalibrate, with_disc, with_stragglers
from nimble_lib.mocks.accreted.hidden_selection import HiddenSelection
from nimble_lib.mocks.accreted.host import Host, circular_velocity, enclosed_mass
from nimble_lib.mocks.accreted.infall import Infall, advance
from nimble_lib.mocks.accreted.populations import Population
from nimble_lib.mocks.observation import observe
from nimble_lib.survey.selection import DESI, Survey

Origins = NDArray[np.str_]
Telescope = Callable[[Particles, np.random.Generator], Catalogue]

SMOOTH = ("old halo", "debris")
FAVOUR = 4.0  # how many times likelier a star of the favoured population is to be a tracer
BATCH = 200_000  # the most orbits followed at a time
DENSITY_STARS = 100_000


@dataclass(frozen=True, eq=False)
class AccretedGalaxy:
    """Halo stars on orbits in a known potential. Every star drawn has an orbit of its own.

    Attributes
    ----------
    host : Host
        The bulge, the disc and the dark halo.
    populations : tuple
        The families of stars. Their names are the stars' origins: "old halo" and "debris", which are
        smooth, and "satellite 3", "stream 3" or "shell 3" for what is left of the third dwarf galaxy.
    shares : ndarray, (P,)
        The share of all halo stars that each family holds.
    infall : Infall or None
        The Large Magellanic Cloud.
    observed_lumps : float or None
        If given, exactly this share of every catalogue is not smooth, whatever the selection.
    reflex : (velocity, inner, outer) or None
        A stand-in for the LMC's reflex: a velocity (3,) that is added to the stars', in a share that rises
        from 0 to 1 between two radii.
    """

    host: Host
    populations: tuple[Population, ...]
    shares: Array
    infall: Infall | None = None
    observed_lumps: float | None = None
    reflex: tuple[Array, float, float] | None = None

    def acceleration(self, position: Array) -> Array:
        """Today's gravity relative to the centre, in (km/s)²/kpc, at positions (..., 3) in kpc."""
        return self.host.acceleration(position) + (self.infall.tide(position) if self.infall else 0.0)

    def enclosed_mass(self, radius: ArrayLike) -> Array:
        """The host's own mass in Msun, without the LMC's, within spheres of these radii in kpc."""
        return enclosed_mass(self.host.acceleration, radius)

    def circular_speed(self, radius: ArrayLike) -> Array:
        """The host's rotation curve in km/s, averaged round the disc's plane, at these radii in kpc."""
        return circular_velocity(self.host.acceleration, radius)

    def favouring(self, population: str | None) -> "AccretedGalaxy":
        """The same galaxy in a tracer that the "old halo" or the "debris" is four times richer in."""
        if population is None:
            return self
        if population not in SMOOTH:
            raise InputError(f'A tracer cannot favour {population!r}. Choose "old halo", "debris" or None.')
        shares = self.shares * [FAVOUR if each.name == population else 1 for each in self.populations]
        return replace(self, shares=shares / shares.sum())

    def particles(self, count: int, rng: np.random.Generator) -> Particles:
        """Exactly `count` stars over the whole sky, with no errors and no selection."""
        return self.labelled_particles(count, rng)[0]

    def survey(
        self, count: int, rng: np.random.Generator, tracer: str | None = None, favour: str | None = None
    ) -> Catalogue:
        """Exactly `count` stars with errors, through a random selection that is then forgotten.

        Parameters
        ----------
        count : int
        rng : numpy.random.Generator
            It draws the selection as well as the stars.
        tracer : {"bhb", "rr_lyrae", "giants"}, optional
            Distances good to 0.10, 0.15 or 0.30 mag. Giants are seen twice as far. By default, any of them.
        favour : {"old halo", "debris"}, optional
            See `favouring`.
        """
        return self.labelled_survey(count, rng, tracer, favour)[0]

    def faulty_survey(
        self,
        count: int,
        rng: np.random.Generator,
        tracer: str | None = None,
        *,
        miscalibrated: bool = True,
        disc: float = 0.0,
        stragglers: float = 0.0,
    ) -> tuple[Catalogue, dict[str, float]]:
        """`survey`, with a real catalogue's faults, and the true value of each calibration parameter.

        Parameters
        ----------
        count, rng, tracer
            As for `survey`. The same state of `rng` gives the same stars and calibration for any shares.
        miscalibrated : bool
            Whether the distances, the Sun, the proper-motion errors and the zero points are wrong at random.
        disc, stragglers : float
            The shares of thick-disc stars, and of blue stragglers that are taken for horizontal-branch stars.
        """
        stars = self.survey(count, rng, tracer)
        (first, second, third) = rng.spawn(3)
        stars = with_stragglers(with_disc(stars, disc, first), stragglers, second)
        stars, truth = miscalibrate(stars, third) if miscalibrated else (stars, {})
        return stars, truth | {"disc_share": disc, "wrong_distance_share": stragglers}

    def observe(self, count: int, rng: np.random.Generator, survey: Survey = DESI) -> Catalogue:
        """Exactly `count` stars through a known selection, with Gaia DR3's errors and 10 km/s."""
        return self.labelled_observation(count, rng, survey)[0]

    def labelled_particles(self, count: int, rng: np.random.Generator) -> tuple[Particles, Origins]:
        """`particles`, and the name of the population that each star comes from, (count,)."""
        groups = self._draw(rng.multinomial(_checked(count), self.shares), rng)
        points = np.vstack(groups)
        order = rng.permutation(count)
        origin = np.repeat([each.name for each in self.populations], [len(group) for group in groups])
        return Particles(points[order, :3], points[order, 3:]), origin[order]

    def labelled_survey(
        self, count: int, rng: np.random.Generator, tracer: str | None = None, favour: str | None = None
    ) -> tuple[Catalogue, Origins]:
        """`survey`, and the name of the population that each star comes from, (count,)."""
        return self.favouring(favour)._catalogue(_checked(count), HiddenSelection.random(rng, tracer), rng)

    def labelled_observation(
        self, count: int, rng: np.random.Generator, survey: Survey = DESI
    ) -> tuple[Catalogue, Origins]:
        """`observe`, and the name of the population that each star comes from, (count,)."""
        return self._catalogue(_checked(count), lambda stars, rng: observe(stars, survey, rng), rng)

    @cached_property
    def density(self) -> TracerDensity:
        """The density over spheres from 3 to 150 kpc, less the satellites, from smoothed counts."""
        field = self._only([not each.name.startswith("satellite") for each in self.populations])
        stars = field.particles(DENSITY_STARS, np.random.default_rng(0))
        counts, edges = np.histogram(np.log(stars.radius), np.linspace(np.log(3), np.log(150), 41))
        s = (edges[1:] + edges[:-1]) / 2
        counts = np.maximum(counts, 1)
        smooth = make_smoothing_spline(s, np.log(counts) - 3 * s, w=counts, lam=30.0)
        return TracerDensity(tuple(s.tolist()), tuple(smooth(s).tolist()))

    def save_density(self, path: str | PathLike[str]) -> Path:
        """Write `density` as the CSV table that `fit(density=path)` reads, and return the path."""
        table = np.exp([self.density.log_radius, self.density.log_value]).T
        with replacing(Path(path)) as temporary:
            np.savetxt(temporary, table, delimiter=",", header="r,density", comments="")
        return Path(path)

    def _only(self, wanted: list[bool]) -> "AccretedGalaxy":
        shares = self.shares[wanted]
        populations = tuple(compress(self.populations, wanted))
        return replace(self, populations=populations, shares=shares / shares.sum(), observed_lumps=None)

    def _draw(self, counts: NDArray[np.int64], rng: np.random.Generator) -> list[Array]:
        """Today's phase-space points, (count, 6), for each population."""
        launches = [each.launch(n, self.host, rng) for each, n in zip(self.populations, counts, strict=True)]
        points, ago = (np.concatenate(part) for part in zip(*launches, strict=True))
        points = advance(self.host, self.infall, points, ago)
        if self.reflex is not None:
            share = np.interp(np.linalg.norm(points[:, :3], axis=1), self.reflex[1:], (0, 1))
            points[:, 3:] += share[:, None] * self.reflex[0]
        return np.split(points, np.cumsum(counts)[:-1])

    def _catalogue(
        self, count: int, telescope: Telescope, rng: np.random.Generator
    ) -> tuple[Catalogue, Origins]:
        if self.observed_lumps is None:
            parts, origin = self._seen(count, telescope, rng)
            kept = rng.permutation(len(origin))[:count]
            return _joined(parts).select(kept), np.array(origin)[kept]
        in_lumps = round(self.observed_lumps * count)
        both = [
            self._only([(each.name in SMOOTH) == smooth for each in self.populations])._catalogue(
                n, telescope, rng
            )
            for smooth, n in ((True, count - in_lumps), (False, in_lumps))
            if n
        ]
        kept = rng.permutation(count)
        return _joined([stars for stars, _ in both]).select(kept), np.concatenate([o for _, o in both])[kept]

    def _seen(
        self, count: int, telescope: Telescope, rng: np.random.Generator
    ) -> tuple[list[Catalogue], list[str]]:
        """At least `count` observed stars, in pieces, and their origins."""
        parts: list[Catalogue] = []
        origin: list[str] = []
        drawn = 0
        while len(origin) < count:
            needed = 1.05 * (count - len(origin)) * (drawn + 3) / (len(origin) + 1)
            batch = int(np.clip(needed, 1000, BATCH))
            groups = self._draw(rng.multinomial(batch, self.shares), rng)
            for population, points in zip(self.populations, groups, strict=True):
                parts.append(telescope(Particles(points[:, :3], points[:, 3:]), rng))
                origin += [population.name] * len(parts[-1])
            drawn += batch
            if drawn > BATCH and len(origin) < drawn / 2000:
                raise InputError(
                    f"The survey saw {len(origin)} of {drawn} stars of this galaxy. Widen its footprint or "
                    "its magnitudes."
                )
        return parts, origin


def _joined(parts: list[Catalogue]) -> Catalogue:
    return Catalogue(
        *(np.concatenate([getattr(p, column.name) for p in parts]) for column in fields(Catalogue))
    )


def _checked(count: int) -> int:
    if not (isinstance(count, Integral) and count >= 1):
        raise InputError(f"A sample cannot have {count!r} stars. Ask for a whole number, 1 or more.")
    return int(count)
