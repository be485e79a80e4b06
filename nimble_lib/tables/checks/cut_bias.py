"""What each --where selects on, and whether it biases the velocities. See docs/cuts.md."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun, to_galactocentric
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import KINDS, key, meaning
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.placeholders import SAMPLED
from nimble_lib.tables.columns.stars import Cut, Draft, Mask, thinned
from nimble_lib.tables.cuts.where import Cells, derived_positions, galactocentric_speed

JUDGED = 20_000  # rows: enough to tell what a column tracks
TRACKS = 0.7  # a rank correlation beyond this makes a column a stand-in for a position or a velocity
SHELLS = 8  # of distance, within which velocities are ranked
LEANS = 0.25  # a cut is uneven if kept and removed stars differ by this much in mean rank, out of 1
SIGMAS = 5.0
BLURRED = 0.25  # of the rows that a speed limit removes: so many may be misjudged, as with another Sun
DERIVED_KINDS = {"v_gc": "velocity", "random": "harmless"}  # the others are positions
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
Measures = Mapping[str, Array]


def judge_cuts(draft: Draft, cells: Cells) -> NDArray[np.intp]:
    """Fill in each cut's `kinds`, and warn of the cuts on velocity. Return rows to judge the frame by.

    A cut on velocity would look like a wrong frame, and a cut on the positions of particles like a wrong
    centre. So the rows that are returned include those which such cuts removed.
    """
    fair = draft.usable.copy()
    effective = [cut for cut in draft.cuts if np.any(cut.fails & draft.usable)]
    if effective:
        rows = thinned(draft.usable, JUDGED)
        positions, motions = _quantities(draft.stars.select(rows), draft.survey.sun)
    for cut in effective:
        cut.kinds.update(_kind(name, draft, cells, rows, positions, motions) for name in cut.names)
        if not cut.kinds.keys() & {"velocity", "position"} and set(cut.kinds) != {"harmless"}:
            lost = cut.fails[rows]
            if "flag" not in cut.kinds and (leaning := _leaning(lost, motions)):
                cut.kinds["biased"] = leaning
            if leaning := _leaning(lost, positions):
                cut.kinds["uneven"] = leaning
        if _trims_radii(draft.stars, cut.fails & draft.usable, draft.keep):
            cut.kinds.pop("position", None)
            cut.kinds.pop("uneven", None)
        if cut.kinds.keys() & {"velocity", "biased"}:
            _warn_of_velocity_cut(draft, cut)
        elif not ("position" in cut.kinds and isinstance(draft.stars, Particles)):
            fair &= ~cut.fails
    return thinned(fair, SAMPLED)


def _warn_of_velocity_cut(draft: Draft, cut: Cut) -> None:
    start = f"--where {quoted(cut.text)}"
    if limit := _speed_limit(draft, cut):
        message = f"{start} is a cut on velocity, at a Galactocentric speed of {limit:.0f} km/s."
        remedy = "Losing the fast stars lowers the mass. Only the method df allows for that."
        draft.warn("velocity_cut", message, remedy, "cause", speed_limit=limit)
    elif "velocity" in cut.kinds:
        message = (
            f"{start} is a cut on velocity ({cut.kinds['velocity']}), which biases the mass: the fit takes "
            "the stars that remain for a fair sample of the speeds."
        )
        remedy = (
            "Leave it out. The method df allows only for a limit on the speed, or on the line-of-sight or "
            "tangential velocity, and warns when it has found one."
        )
        draft.warn("velocity_cut", message, remedy, "cause")
    else:
        message = f"{start} acts like a cut on velocity ({cut.kinds['biased']}), which would bias the mass."
        remedy = (
            "Leave it out if it was made from the velocities. Removing stars of another kind does no harm."
        )
        draft.warn("suspected_velocity_cut", message, remedy)


def _speed_limit(draft: Draft, cut: Cut) -> float:
    """The Galactocentric speed above which a cut removes the stars, and no others; or else 0."""
    rows = thinned(draft.usable, SAMPLED)
    speed = galactocentric_speed(draft.stars.select(rows), draft.survey.sun)
    lost = cut.fails[rows][np.isfinite(speed)]
    speed = speed[np.isfinite(speed)]
    if lost.all() or not lost.any():
        return 0.0
    kept = np.sum(~lost)
    dividing_speed = float(np.sort(speed)[kept - 1 : kept + 1].mean())
    for limit in (*cut.numbers, dividing_speed):
        if np.sum((speed > limit) != lost) <= BLURRED * lost.sum():
            return limit
    return 0.0


def _kind(
    name: str, draft: Draft, cells: Cells, rows: np.ndarray, positions: Measures, motions: Measures
) -> tuple[str, str]:
    """Whether a name is a "position", a "velocity", a "flag", "harmless" or none, and how that is known."""
    if (index := cells.index(name)) is None:
        return DERIVED_KINDS.get(name.lower(), "position"), name
    label = draft.chooser.bare[index]
    role = next((role for role, choice in draft.choices.items() if choice.index == index), meaning(label)[0])
    uncertainty = role.endswith("_error") or re.search("err|sig|unc|flag", key(label))
    quantity = "" if role.endswith("_error") or role == "extinction" else KINDS.get(role, "")
    for kind, found in (
        ("velocity", quantity in ("speed", "motion")),
        ("position", quantity in ("angle", "length", "magnitude")),
        ("flag", index in draft.chooser.flags),
        ("harmless", (CHEMISTRY_NAMES.fullmatch(key(label)) and not uncertainty)),
        ("velocity", VELOCITY_NAMES.fullmatch(key(label)) and not uncertainty),
        ("position", POSITION_NAMES.fullmatch(key(label))),
    ):
        if found:
            return kind, quoted(label)
    if cells.written(name) is not None:
        values = cells.numbers(name)[rows]
        # Errors of velocity grow with distance, and widen the measured speeds, but select no velocity.
        for kind, quantities in (("position", positions), ("velocity", {} if uncertainty else motions)):
            for what, measure in quantities.items():
                correlation, count = _rank_correlation(values, measure)
                if abs(correlation) > max(TRACKS, SIGMAS / np.sqrt(count + 1)):
                    return kind, f"{quoted(label)} follows {what}"
    return "", ""


def _quantities(sample: Particles | Catalogue, sun: Sun) -> tuple[dict[str, Array], dict[str, Array]]:
    """The measures of position and of velocity for which a column might stand."""
    points = sample if isinstance(sample, Particles) else to_galactocentric(sample, sun)
    offset = points.position - sun.position
    distance = np.linalg.norm(offset, axis=1)
    positions = {"the distance": distance, **derived_positions(sample, sun)}
    positions |= {"x": points.position[:, 0], "y": points.position[:, 1]}
    positions |= {"the cylindrical radius": np.hypot(positions["x"], positions["y"])}
    positions |= {f"abs({name})": np.abs(positions[name]) for name in ("z_gc", "b", "sgr_b")}
    radial, polar, azimuthal = points.spherical_velocity()
    motions = {"v_r": radial, "v_theta": polar, "v_phi": azimuthal}
    motions |= dict(zip(("vx", "vy", "vz"), points.velocity.T, strict=True))
    if isinstance(sample, Catalogue):
        motions["the line-of-sight velocity"] = sample.radial_velocity
        motions["the rest-frame velocity"] = sample.radial_velocity + offset @ sun.velocity / distance
    motions |= {f"abs({name})": np.abs(values) for name, values in motions.items()}
    motions |= {"the speed": np.linalg.norm(points.velocity, axis=1), "v_t": np.hypot(polar, azimuthal)}
    # Speeds change with distance, so each is ranked among the stars of about the same distance.
    depth = positions["r_gc"] if isinstance(sample, Particles) else distance
    shell = (SHELLS * _ranks(np.nan_to_num(depth))).astype(int)
    for name, values in motions.items():
        motions[name] = np.full(len(values), np.nan)
        for k in range(SHELLS):
            inside = (shell == k) & np.isfinite(values)
            motions[name][inside] = _ranks(values[inside])
    return positions, motions


def _ranks(values: Array) -> Array:
    """From 0 to 1. Equal values share a rank."""
    _, order, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[order] / max(len(values), 1)


def _rank_correlation(first: Array, second: Array) -> tuple[float, int]:
    """Spearman's coefficient, and the number of rows that have both values."""
    both = np.isfinite(first) & np.isfinite(second)
    x = _ranks(first[both]) - 0.5
    y = _ranks(second[both]) - 0.5
    return float(x @ y) / max(float(np.sqrt((x @ x) * (y @ y))), 1e-300), int(both.sum())


def _leaning(lost: Mask, quantities: Mapping[str, Array]) -> str:
    """The quantity in which removed and kept stars differ most, if they differ plainly (Mann-Whitney)."""
    found = [(LEANS, "")]
    for what, values in quantities.items():
        known = np.isfinite(values)
        ranks = _ranks(values[known])
        gone = lost[known]
        if 0 < gone.sum() < len(gone):
            gap = abs(ranks[gone].mean() - ranks[~gone].mean())
            if gap > SIGMAS * np.sqrt((1 / gone.sum() + 1 / (~gone).sum()) / 12):
                found.append((gap, f"those that it removes differ in {what}"))
    return max(found)[1]


def _trims_radii(sample: Particles | Catalogue, removed: Mask, kept: Mask) -> bool:
    """Whole shells of particles may go from either end: those that remain are complete."""
    if not isinstance(sample, Particles) or not kept.any():
        return False
    radius = sample.radius
    slack = 1.002  # a table's own column of radii is rounded
    between = (radius > radius[kept].min() * slack) & (radius < radius[kept].max() / slack)
    return not np.any(removed & between)
