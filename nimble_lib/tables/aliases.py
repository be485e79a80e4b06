"""The roles, and the names that VizieR and people give them. known_surveys.py adds those of surveys."""

import re
from collections.abc import Iterable
from functools import cache

from nimble_lib.tables.cells import plain
from nimble_lib.tables.known_surveys import FLAGS, survey_names

# role: (kind of quantity, other names). Letter case, spaces and punctuation do not count.
# The columns of an N × 3 array called pos are named pos.x, pos.y and pos.z.
ALIASES = {
    **{
        a: ("length", f"{a}_gc {a}_gal x.{a} xyz.{a} pos.{a} position.{a} positions.{a} coordinates.{a}")
        for a in "xyz"
    },
    **{f"v{a}": ("speed", f"v{a}_gc v{a}_gal vel.{a} velocity.{a} velocities.{a}") for a in "xyz"},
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
        "vlos_helio vlos_sys vsys v_systemic systemic_velocity",
    ),
}
# Each of these has the role NAME_error, whose names are its own with a prefix or a suffix.
MEASURED = ("distance", "distance_modulus", "pmra", "pmdec", "pml", "pmb", "radial_velocity")
ERROR_PREFIXES = ("e", "err", "error", "sig", "sigma", "unc")
ERROR_SUFFIXES = ("e", "err", "error", "sig", "sigma", "unc", "uncertainty", "std")
# Surveys copy these columns of Gaia's, with a release in front, as in GAIAEDR3_PMRA.
FROM_GAIA = ("ra", "dec", "pmra", "pmdec", "pmra_pmdec_corr", "phot_g_mean_mag")
GAIA_RELEASES = ("gaiadr2", "gaiaedr3", "gaiadr3", "edr3", "dr3", "gaia")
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
PHASE_SPACE = ("x", "y", "z", "vx", "vy", "vz")


def key(name: str) -> str:
    """What is left of a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", plain(name).lower())


def error_keys(stem: str) -> list[str]:
    """The keys that the error of a column with this key might have."""
    return [prefix + stem for prefix in ERROR_PREFIXES] + [stem + suffix for suffix in ERROR_SUFFIXES]


def known_flag(name: str) -> tuple[str, str, str] | None:
    """Of a survey's flag: the survey, the test that good rows pass, and what the others have."""
    return FLAGS.get(re.sub(f"^({'|'.join(GAIA_RELEASES)})", "", key(name)))


def motion_roles(roles: Iterable[str]) -> tuple[str, str]:
    """The two proper motions in the frame of a table that has these roles."""
    return ("pmra", "pmdec") if "pmra" in roles else ("pml", "pmb")


def role_keys(role: str) -> list[str]:
    copies = [release + role for release in GAIA_RELEASES if role in FROM_GAIA]
    return [key(name) for name in (role, *ALIASES[role][1].split(), *survey_names(role), *copies)]


@cache
def _meanings() -> dict[str, tuple[str, str]]:
    meanings = {key(name): ("radial_velocity_error", "") for name in VELOCITY_ERRORS}
    for role, (kind, _) in ALIASES.items():
        for stem in role_keys(role):
            for suffix, unit in {"": "", **UNIT_SUFFIXES.get(kind, {})}.items():
                meanings[stem + suffix] = role, unit
                if role in MEASURED:
                    for name in error_keys(stem + suffix) + [name + suffix for name in error_keys(stem)]:
                        meanings.setdefault(name, (f"{role}_error", unit))
    return meanings


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in a heading such as "dist [kpc]", "RV (km/s)" or "RV / km s-1"."""
    heading = plain(heading)
    dust = re.match(r"(\S*\.)?(A\(\w\)|E\(\w\w?-\w\w?\))|", heading)  # E(B-V) is all name
    opening = re.compile(r"(?<=[^(\[])[(\[]").search(heading, dust.end() if dust else 0)
    if heading.endswith((")", "]")) and opening:
        name, unit = heading[: opening.start()].strip(), heading[opening.end() : -1]
        # RA (J2000) [deg]: the last bracket is the unit.
        return name, re.split(r"[)\]]\s*[(\[]", unit)[-1].strip()
    name, _, unit = heading.partition("/")
    return (name.strip(), unit.strip()) if unit and key(name) in _meanings() else (heading, "")


def meaning(name: str) -> tuple[str, str]:
    """The role that a name suggests and the unit that it ends in; either may be empty."""
    # DE- is a sign, and dist_err+ one side of an error.
    if re.search(r"^[-+]|[-+](_|$)", name) or ABUNDANCE.match(name):
        return "", ""
    return _meanings().get(key(SKYCOORD.sub("", name)), ("", ""))


def count_known(headings: Iterable[str], named: Iterable[str] = ()) -> int:
    """How many of these headings have a role, or were named by the user."""
    keys = {key(SKYCOORD.sub("", split_unit(heading)[0])) for heading in headings}
    return len(keys & _meanings().keys() | keys & {key(name) for name in named} - {""})
