"""The user's cuts: which rows they remove, and whether the fit survives that. See docs/cuts.md."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, angles, direction, equatorial_from_galactic, to_galactocentric
from nimble_lib.core.units import Array
from nimble_lib.tables.account import Account, Mask
from nimble_lib.tables.aliases import KINDS, key, meaning
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.conditions import EXAMPLE, Node, parse_condition
from nimble_lib.tables.raw import RawTable
from nimble_lib.tables.roles import Choice
from nimble_lib.tables.verdicts import DERIVED, Cells, verdict

SAGITTARIUS_POLE = (273.75, -13.46)  # (l, b) of the pole of the stream's plane (Majewski et al. 2003)
JUDGED = 20_000  # rows: enough to tell what a column tracks
TRACKS = 0.7  # a rank correlation beyond this makes a column a stand-in for a position or a velocity
LEANS = 0.25  # a cut is uneven if kept and removed stars differ by this much in mean rank, out of 1
SIGMAS = 5.0
# Names, without case or punctuation, that the table of roles does not hold.
VELOCITY_NAMES = re.compile(
    r"v(r|t|tan|tot|phi|theta|rot|gc|3d|l|b|esc)(gc|gal|kms)?|.*(gsr|vlsr|veloc|speed).*|pm|pmtot(al)?|"
    r"(e|orbital)?(energy|etot|ecc|eccentricity)|[lj](x|y|z|r|phi|tot|perp)|r?(apo|peri)(cent(re|er))?|zmax"
)
# Populations differ in their orbits and their extent, and each is a fair tracer of the mass.
CHEMISTRY_NAMES = re.compile(r".*(feh|metal|alpha).*|[mz]h|[a-z]{1,2}fe|age")
POSITION_NAMES = re.compile(
    r"r(gc|gal|sph|cyl)(kpc)?|radius|(abs)?(z|b)|parallax|plx|(photo|geo)?dist(ance)?(gc|gal|phot|kpc|pc)?|"
    r"sgr(lambda|beta|l|b)|(lambda|beta)sgr|healpix\d*|hpx?pixel|phot(g|bp|rp)meanmag|[ugrizjhkv]mag0?"
)


class Cuts:
    """The conditions of --where on a table. `sample` has all its rows at face value, usable or not."""

    def __init__(
        self, table: RawTable, choices: Mapping[str, Choice], sample: Particles | Catalogue, sun: Sun
    ) -> None:
        self.cells = Cells(
            table, derived_columns(sample, sun) | {"random": np.random.default_rng(0).random(len(sample))}
        )
        self.choices, self.sample, self.sun = choices, sample, sun
        self.parts: list[tuple[str, Node, Mask]] = []  # each condition's parts, and the rows that fail them
        self.on_velocity: set[int] = set()  # which of them `judge` found to be cuts on velocity
        self.on_position: set[int] = set()  # and which on position, other than whole shells at either end

    def apply(self, text: str, account: Account) -> None:
        """Leave out the rows that do not meet a condition, and report them."""
        cells = self.cells
        tree = parse_condition(text, [*cells.table.headings, *cells.table.names])
        verdicts = [verdict(part, cells) for part in tree.parts()]
        self.parts += [(text, part, holds != 1) for part, holds in zip(tree.parts(), verdicts, strict=True)]
        removed = account.cut(np.any(np.array(verdicts) != 1, axis=0))
        undecided = np.sum(removed & np.all(np.array(verdicts) != 0, axis=0))
        lack = f", {undecided:,} of them for a missing value" * bool(undecided)
        if not account.keep.any():
            raise InputError(
                f"No row is left: --where {quoted(text)} removed the last {removed.sum():,}{lack}. Loosen "
                "it. Check the letter case of its text, and the units of its columns and of the distances."
            )
        account.report.append(f"  --where {text!r} removed {removed.sum():,} rows{lack}.")
        for name in dict.fromkeys(tree.names()):
            if name.lower() in DERIVED[:3] and cells.index(name) is not None:
                account.report.append(f"    {name} is the table's own column, and was not derived.")
            if fillers := cells.fillers.get(name):
                listed = ", ".join(f"{value:g}" for value in fillers[:4])
                account.report.append(f"    In {quoted(name)}, {listed} taken as missing.")

    def judge(self, usable: Mask, selection: str) -> list[str]:
        """Refuse a cut on position if there is a `selection` that it contradicts, and return the warnings."""
        rows = np.flatnonzero(usable)[:: usable.sum() // JUDGED + 1]
        places, motions = _quantities(self.sample.select(rows), self.sun)
        failures = np.sum([fails for *_, fails in self.parts], axis=0)
        warnings = []
        for number, (text, part, fails) in enumerate(self.parts):
            start = f"--where {quoted(text)}"
            kinds = dict(self._kind(name, rows, places, motions) for name in part.names(compared=True))
            if not kinds.keys() & {"velocity", "position"} and set(kinds) != {"chemistry"}:
                for kind, quantities in (("biased", motions), ("uneven", places)):
                    if leaning := _leaning(fails[rows], quantities):
                        kinds[kind] = leaning
            if "velocity" in kinds:
                self.on_velocity.add(number)
                warnings.append(
                    f"{start} is a cut on velocity ({kinds['velocity']}), which biases the mass: the fit "
                    "takes the stars that remain for a fair sample of the speeds, so losing the fast ones "
                    "lowers it. Leave this cut out, and compare."
                )
            if "biased" in kinds:
                self.on_velocity.add(number)
                warnings.append(
                    f"{start} acts like a cut on velocity ({kinds['biased']}). If it was made from the "
                    "velocities, it biases the mass. If it removes a stream, the disc or stars of another "
                    "kind, it does no harm."
                )
            removed, kept = fails & usable, (failures == 0) & usable
            if not (removed.any() and kept.any()) or _trims_radii(self.sample, removed, kept):
                continue
            if "position" in kinds:
                self.on_position.add(number)
            if not selection:
                continue
            if "position" in kinds:
                raise InputError(
                    f"{start} is a cut on position ({kinds['position']}), but {selection}, so the density "
                    f"and the mass would be wrong. {_remedy(self.sample)}"
                )
            if "uneven" in kinds:
                warnings.append(
                    f"{start} removes stars unevenly ({kinds['uneven']}), but {selection}. A cut on the "
                    "stars' nature, such as their type, does no harm. One on their place, or on how "
                    f"well they were measured, biases the density and the mass. {_remedy(self.sample)}"
                )
        return list(dict.fromkeys(warnings))

    def passing_all_but(self, spared: set[int]) -> Mask:
        """The rows that would be kept without these parts of the conditions."""
        others = [fails for number, (*_, fails) in enumerate(self.parts) if number not in spared]
        return ~np.any([np.zeros(self.cells.count, dtype=bool), *others], axis=0)

    def _kind(
        self, name: str, rows: np.ndarray, places: Mapping[str, Array], motions: Mapping[str, Array]
    ) -> tuple[str, str]:
        """Whether a name is a "position", a "velocity", "chemistry" or none, and how that is known."""
        if (index := self.cells.index(name)) is None:
            return "chemistry" if name.lower() == "random" else "position", name
        label = self.cells.table.bare_names[index]
        role = next((r for r, choice in self.choices.items() if choice.index == index), meaning(label)[0])
        if role and not role.endswith("_error") and role != "extinction":
            if KINDS.get(role) in ("speed", "motion"):
                return "velocity", quoted(label)
            if KINDS.get(role) in ("angle", "length", "magnitude"):
                return "position", quoted(label)
        uncertainty = role.endswith("_error") or re.search("err|sig|unc|flag", key(label))
        if CHEMISTRY_NAMES.fullmatch(key(label)) and not uncertainty:
            return "chemistry", quoted(label)
        if VELOCITY_NAMES.fullmatch(key(label)) and not uncertainty:
            return "velocity", quoted(label)
        if POSITION_NAMES.fullmatch(key(label)):
            return "position", quoted(label)
        if self.cells.written(name) is not None:
            values = self.cells.numbers(name)[rows]
            # Errors of velocity grow with distance, and widen the measured speeds, but select no velocity.
            for kind, quantities in (("position", places), ("velocity", {} if uncertainty else motions)):
                for what, quantity in quantities.items():
                    correlation, count = _rank_correlation(values, quantity)
                    if abs(correlation) > max(TRACKS, SIGMAS / np.sqrt(count + 1)):
                        return kind, f"{quoted(label)} follows {what}"
        return "", ""


def conditions_given(where: Sequence[str] | str | None) -> list[str]:
    listed = [where] if isinstance(where, str) else [] if where is None else where
    if not isinstance(listed, list | tuple) or not all(isinstance(text, str) for text in listed):
        raise InputError(f"--where takes conditions as text, {EXAMPLE}.")
    return list(listed)


def derived_columns(sample: Particles | Catalogue, sun: Sun) -> dict[str, Array]:
    """Galactocentric radius and height in kpc, and directions from the Sun in degrees, at face value."""
    if isinstance(sample, Particles):
        position = sample.position
        l, b = angles((position - sun.position) @ sun.tilt)
    else:
        l, b = sample.l, sample.b
        position = sun.position + sample.distance[:, None] * direction(l, b) @ sun.tilt.T
    ra, dec = equatorial_from_galactic(l, b)
    sine = np.clip(direction(l, b) @ direction(*np.array(SAGITTARIUS_POLE)), -1, 1)
    galactocentric = {"r_gc": np.linalg.norm(position, axis=1), "z_gc": position[:, 2]}
    return galactocentric | {"sgr_b": np.degrees(np.arcsin(sine)), "l": l, "b": b, "ra": ra, "dec": dec}


def _quantities(sample: Particles | Catalogue, sun: Sun) -> tuple[dict[str, Array], dict[str, Array]]:
    """The measures of position and of velocity for which a column might stand."""
    points = sample if isinstance(sample, Particles) else to_galactocentric(sample, sun)
    offset = points.position - sun.position
    distance = np.linalg.norm(offset, axis=1)
    places = {"the distance": distance, **derived_columns(sample, sun)}
    places |= {"x": points.position[:, 0], "y": points.position[:, 1]}
    places |= {"the cylindrical radius": np.hypot(places["x"], places["y"])}
    places |= {f"abs({name})": np.abs(places[name]) for name in ("z_gc", "b", "sgr_b")}
    radial, polar, around = points.spherical_velocity()
    motions = {"v_r": radial, "v_theta": polar, "v_phi": around}
    motions |= dict(zip(("vx", "vy", "vz"), points.velocity.T, strict=True))
    if isinstance(sample, Catalogue):
        motions["the line-of-sight velocity"] = sample.radial_velocity
        motions["the rest-frame velocity"] = sample.radial_velocity + offset @ sun.velocity / distance
    motions |= {f"abs({name})": np.abs(values) for name, values in motions.items()}
    motions |= {"the speed": np.linalg.norm(points.velocity, axis=1), "v_t": np.hypot(polar, around)}
    # Speeds change with distance, so each is ranked among the stars of about the same distance.
    shell = (_ranks(np.nan_to_num(places["r_gc"] if isinstance(sample, Particles) else distance)) * 8).astype(
        int
    )
    for name, values in motions.items():
        motions[name] = np.full(len(values), np.nan)
        for k in range(8):
            inside = (shell == k) & np.isfinite(values)
            motions[name][inside] = _ranks(values[inside])
    return places, motions


def _ranks(values: Array) -> Array:
    """From 0 to 1. Equal values share a rank."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place] / max(len(values), 1)


def _rank_correlation(first: Array, second: Array) -> tuple[float, int]:
    both = np.isfinite(first) & np.isfinite(second)
    a, b = _ranks(first[both]) - 0.5, _ranks(second[both]) - 0.5
    return float(a @ b) / max(float(np.sqrt((a @ a) * (b @ b))), 1e-300), int(both.sum())


def _leaning(lost: Mask, quantities: Mapping[str, Array]) -> str:
    """The quantity in which removed and kept stars differ most, if they differ plainly (Mann-Whitney)."""
    found = [(LEANS, "")]
    for what, values in quantities.items():
        known = np.isfinite(values)
        ranks, gone = _ranks(values[known]), lost[known]
        if 0 < gone.sum() < len(gone):
            gap = abs(ranks[gone].mean() - ranks[~gone].mean())
            if gap > SIGMAS * np.sqrt((1 / gone.sum() + 1 / (~gone).sum()) / 12):
                found.append((gap, f"those that it removes differ in {what}"))
    return max(found)[1]


def _trims_radii(sample: Particles | Catalogue, removed: Mask, kept: Mask) -> bool:
    """The error-free fit uses only the radii that it is given, so whole shells may go from either end."""
    if not isinstance(sample, Particles):
        return False
    radius, slack = sample.radius, 1.002  # a table's own column of radii is rounded
    inner, outer = radius[kept].min() * slack, radius[kept].max() / slack
    return not np.any(removed & (radius > inner) & (radius < outer))


def _remedy(sample: Particles | Catalogue) -> str:
    if isinstance(sample, Particles):
        return "Keep one whole range of r_gc, or fit with --method df, which needs no complete sample."
    return (
        "Either fit with --method df or --density, which need no selection; or leave the cut out, and state "
        "it in --survey FILE.toml, under [footprint] or [magnitudes]."
    )
