"""The roles that a column can play, and their usual names. known_surveys.py adds those of surveys."""

import re
from collections.abc import Iterable
from functools import cache, lru_cache
from itertools import product

from nimble_lib.tables.cells import plain
from nimble_lib.tables.known_surveys import FLAGS, Flag, survey_names

# Here # stands for the axis. The columns of an N × 3 array called pos are named pos.x, pos.y and pos.z.
POSITION_NAMES = "#_gc #_gal x.# xyz.# pos.# position.# positions.# coordinates.#"
VELOCITY_NAMES = "v#_gc v#_gal vel.# velocity.# velocities.#"
# role: (kind of quantity, other names). Letter case, spaces and punctuation do not count.
ALIASES = {
    **{axis: ("length", POSITION_NAMES.replace("#", axis)) for axis in "xyz"},
    **{f"v{axis}": ("speed", VELOCITY_NAMES.replace("#", axis)) for axis in "xyz"},
    "weight": ("number", "weights"),
    "ra": ("angle", "RA_ICRS RAJ2000 ra2000 right_ascension alpha alpha_J2000"),
    "dec": ("angle", "DE DE_ICRS dec_icrs DEJ2000 decJ2000 dec2000 declination decl delta delta_J2000"),
    "l": ("angle", "GLON gal_l l_gal gal_lon galactic_longitude lii"),
    "b": ("angle", "GLAT gal_b b_gal gal_lat galactic_latitude bii"),
    "phot_g_mean_mag": ("magnitude", "Gmag G mag_g phot_g gaia_g gaia_gmag gaia_g_mean_mag magnitude mag"),
    "distance": (
        "length",
        "dist d Rsun dsun dhel dhelio rhel rhelio dist_helio helio_dist heliocentric_distance dist50 "
        "dist_p50 dist_med dist_median distance_median",
    ),
    "distance_modulus": ("magnitude", "distmod dmod DM modulus mu mu0 m-M (m-M)0 DM50 dist_modulus"),
    # Used only if the user names it: the magnitudes beside it may be dereddened already.
    "extinction": ("magnitude", ""),
    "pmra": ("motion", "pmra_cosdec mu_ra mu_ra_cosdec mu_alpha mu_alpha_star mu_alpha_cos_delta pm_alpha"),
    "pmdec": ("motion", "pmDE mu_dec mu_delta pm_delta"),
    "pml": ("motion", "pm_l_cosb pmGLON mu_l mu_l_cosb mu_l_star dmu_l"),
    "pmb": ("motion", "pmGLAT mu_b dmu_b"),
    "pmra_pmdec_corr": ("number", "pmRApmDEcor pmra_pmdec_correlation corr_pmra_pmdec"),
    "pml_pmb_corr": ("number", "pml_pmb_correlation corr_pml_pmb pm_l_cosb_pm_b_corr mul_mub_corr"),
    # A correlation that does not name its frame belongs to whichever proper motions are used.
    "pm_corr": ("number", "corr_pm pm_correlation corrcoef corr"),
    "radial_velocity": (
        "speed",
        "RV HRV vrad vlos vhel vhelio rv_helio line_of_sight_velocity heliocentric_velocity radvel rv_hel "
        "vlos_helio vlos_sys vsys v_systemic systemic_velocity v_gamma",
    ),
}
# Each of these has the role NAME_error, whose names are its own with a prefix or a suffix.
MEASURED = ("distance", "distance_modulus", "pmra", "pmdec", "pml", "pmb", "radial_velocity")
ERROR_PREFIXES = ("e", "err", "error", "sig", "sigma", "unc")
ERROR_SUFFIXES = ("e", "err", "error", "sig", "sigma", "unc", "uncertainty", "std")
# Tables copy these columns of Gaia's, and label them with the release: GAIAEDR3_PMRA, pmra_dr4_error.
FROM_GAIA = ("ra", "dec", "l", "b", "pmra", "pmdec", "pml", "pmb", "pmra_pmdec_corr", "phot_g_mean_mag")
RELEASE_LABEL = re.compile(r"(?=(gaia(?:e?dr[1-5])?|g?e?dr[1-5])(?!\d))")  # finds labels that overlap too
VELOCITY_ERRORS = ["evlost", *survey_names("radial_velocity_error")]  # whatever the velocity is called
# Columns that travel with the stars, and that no fit uses. The first name that a table has is taken.
LABELS = {
    "metallicity": ["feh", "met", "m_h", *survey_names("metallicity")],
    "identifier": [*survey_names("identifier"), "star_id", "object_id", "id", "name", "star", "object"],
}
# [V/H] is vanadium, and no velocity.
ABUNDANCE = re.compile(r"([eb]_|err_)?\[?[a-z]{1,2}[_/](h|fe)\]?(_|$)", re.I)
# astropy saves a SkyCoord called coord as coord.ra, coord.dec and so on.
SKYCOORD = re.compile(
    r"^.+\.(?=(ra|dec|l|b|distance|pm_\w+|radial_velocity|v_[xyz])$)|^\w*coords?\.(?=[xyz]$)"
)
DUST_NAME = re.compile(r"(\S*\.)?(A\(\w\)|E\(\w\w?-\w\w?\))")  # the brackets of E(B-V) hold no unit
UNIT_OPENING = re.compile(r"(?<=[^(\[])[(\[]")
GREEK = str.maketrans({"α": "alpha", "δ": "delta", "μ": "mu"})
# A name may end in its unit, as dist_kpc does.
UNIT_SUFFIXES = {
    "angle": {"deg": "deg", "rad": "rad", "hours": "hourangle"},
    "length": {"kpc": "kpc", "pc": "pc"},
    "speed": {"kms": "km/s", "ms": "m/s"},
    "motion": {"masyr": "mas/yr", "uasyr": "uas/yr", "arcsecyr": "arcsec/yr"},
}

KINDS = {role: kind for role, (kind, _) in ALIASES.items()}
KINDS |= {f"{role}_error": KINDS[role] for role in MEASURED}
ROLES = tuple(role for role in KINDS if role != "pm_corr")
POSITIONS = ("x", "y", "z")
VELOCITIES = ("vx", "vy", "vz")
PHASE_SPACE = (*POSITIONS, *VELOCITIES)


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation. Greek letters are spelt out."""
    name = plain(name)
    if "α" in name or "δ" in name:  # a lone μ may be a modulus or a proper motion, so it stays unknown
        name = name.translate(GREEK)
    return re.sub(r"[\W_]", "", name.lower())


def error_keys(stem: str) -> list[str]:
    """The keys that the error of a column with this key might have."""
    return [prefix + stem for prefix in ERROR_PREFIXES] + [stem + suffix for suffix in ERROR_SUFFIXES]


def without_release(name: str) -> list[str]:
    """A key without the label of a Gaia release, in each way that it can be read: pmdedr3 is pmde or pmd."""
    return [name[: label.start()] + name[label.end(1) :] for label in RELEASE_LABEL.finditer(name)]


def known_flag(name: str) -> tuple[str, Flag] | None:
    """The survey that has a flag of this name, and that flag."""
    spellings = [key(name), *without_release(key(name))]
    return next((FLAGS[spelling] for spelling in spellings if spelling in FLAGS), None)


def motion_roles(roles: Iterable[str]) -> tuple[str, str]:
    """The two proper motions in the frame of a table that has these roles."""
    return ("pmra", "pmdec") if "pmra" in roles else ("pml", "pmb")


def role_keys(role: str) -> list[str]:
    return [key(name) for name in (role, *ALIASES[role][1].split(), *survey_names(role))]


@cache
def _meanings() -> dict[str, tuple[str, str]]:
    """For every known key: its role, and the unit that it ends in."""
    meanings = {key(name): ("radial_velocity_error", "") for name in VELOCITY_ERRORS}
    for role, (kind, _) in ALIASES.items():
        endings = {"": "", **UNIT_SUFFIXES.get(kind, {})}
        for stem, (ending, unit) in product(role_keys(role), endings.items()):
            meanings[stem + ending] = (role, unit)
            if role in MEASURED:
                unit_last = [name + ending for name in error_keys(stem)]
                for name in error_keys(stem + ending) + unit_last:
                    meanings.setdefault(name, (f"{role}_error", unit))
    return meanings


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in a heading such as "dist [kpc]", "RV (km/s)" or "RV / km s-1"."""
    heading = plain(heading)
    dust = DUST_NAME.match(heading)
    opening = UNIT_OPENING.search(heading, dust.end() if dust else 0)
    if heading.endswith((")", "]")) and opening:
        brackets = re.split(r"[)\]]\s*[(\[]", heading[opening.end() : -1])
        return heading[: opening.start()].strip(), brackets[-1].strip()  # in RA (J2000) [deg], the last
    name, _, unit = heading.partition("/")
    if unit and _meaning_of_key(key(name))[0]:
        return name.strip(), unit.strip()
    return heading, ""


def meaning(name: str) -> tuple[str, str]:
    """The role that a name suggests and the unit that it ends in; either may be empty."""
    # DE- is a sign, and dist_err+ one side of an error.
    if re.search(r"^[-+]|[-+](_|$)", name) or ABUNDANCE.match(name):
        return "", ""
    return _meaning_of_key(key(SKYCOORD.sub("", name)))


def _meaning_of_key(name: str) -> tuple[str, str]:
    if name in _meanings():
        return _meanings()[name]
    return labelled_meaning(name, FROM_GAIA)


def labelled_meaning(name: str, roles: Iterable[str]) -> tuple[str, str]:
    """The meaning of a key that has a release's label, if it is one of these roles or the error of one."""
    for spelling in without_release(name):
        role, unit = _meanings().get(spelling, ("", ""))
        if role.removesuffix("_error") in roles and spelling not in ("alpha", "delta", "mag", "magnitude"):
            return role, unit
    return "", ""


def count_known(headings: Iterable[str], named: Iterable[str] = ()) -> int:
    """How many of these headings have a role, or were named by the user."""
    keys = {key(SKYCOORD.sub("", split_unit(heading)[0])) for heading in headings}
    wanted = set(map(key, named)) - {""}
    return sum(name in wanted or _meaning_of_key(name)[0] != "" for name in keys)
