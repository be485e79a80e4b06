"""Names that mislead: columns that look as if they had a role, and those that only seem to have one."""

import re
from collections.abc import Sequence

from nimble_lib.tables.aliases import ABUNDANCE, key
from nimble_lib.tables.cells import plain

# Each is searched for in a name's words, in lower case and joined by spaces.
LOOKS = {
    # alpha_fe is an abundance and delta_v a difference, so these two letters need an epoch or a frame.
    "ra": r"(?<!pm )(?<!mu )(?<!d )\b(ra|right ?asc\w*)\b(?! dec)|^(raj|radeg|alpha ?(j|icrs|deg|win|20))",
    "dec": r"(?<!pm )(?<!mu )(?<!d )(?<!ra )\b(dec?l?|declination)\b|"
    r"^(dec?j|dec?deg|delta ?(j|icrs|deg|win|20))",
    "l": r"\bglon\b|\bgal(actic)? ?lon|^l [a-z]{3}",
    "b": r"\bglat\b|\bgal(actic)? ?lat",
    "distance": r"dist(?!r|o|i|ance ?mod| ?mod)|^d (?!ra\b|dec?\b)(?=[a-z]{2})|"
    r"^[dr] ?(helio|hel|sun|phot|spec|est)|^d ?(h|50|mean|med|median)$|(^|phot|spec)dis\b",
    "distance_modulus": r"modulus|\bd(ist)? ?mod|^dm(\b|peak|mean|med)|^mu ?0\b|"
    r"^mu (?!dec|alpha|delta|tot|eff)[a-z]{3}",
    "radial_velocity": r"\bh?rv(el)?\b|\bv ?(los|rad|hel|sys)|rad(ial)? ?vel|^rv ?(lamost|gaia|sdss)|"
    r"^v ?[rh]( err|$)|^vel(ocity)?( ?50)?$|^cz$",
    "pmra": r"\b(pm|mu) ?(ra|alpha)",
    "pmdec": r"\b(pm|mu) ?(dec?\b|delta)",
    "pmra_pmdec_corr": r"^(?=.*(corr?\b|correl|rho))(?!.*(parallax|plx)|ra|de)(?=.*(pm|mu))",
    "extinction": r"^a ?([ugrizvbk0]|ks)( |$)|^a ?(zero|gaia|lambda|[gv] ?(mag|ext))|\ba ?g\b|"
    r"extin|\bg?ext(corr)?\b|absorp|redden|dust|\be ?b ?(min ?)?v\b|"
    r"\be ?bp ?(min ?)?rp|^eg ?r$|\bsfd",
}
UNCERTAINTY = (
    r"err|\bunc|sig|std|\be[mp]?\b|\b(lo|low|lower|hi|high|up|upper|min|max|minus|plus|ivar|var)\b|^b |"
    r"\b(0?5|16|84|95)\b"
)
# What a name adds when it is about something else: another origin or frame, or a fact about the measurement.
OTHER = (
    r"\b(gc|gal|galactocentric|host|lg|m 31|ang|angular|x?match|sep|nn|flags?|ref|method|source|type|id|n|nb|"
    r"gsr|lsr|skew|kurt|chi|chisq|sn|snr|template|teff|logg|transits|true|ul|quality|warn|amp|amplitude)\b"
)
# The median size that a column may have, in any usual unit. A colour or an abundance is no velocity.
SIZES = {"radial_velocity": (5, 1e6), "distance": (0.2, 1e6), "distance_modulus": (5, 30)}
FROM_PARALLAX = re.compile(r"gspphot|geo|msc|parallax|plx|^rest$")
REDDENING = re.compile(r"e(b(min)?v|bp(min)?rp)|^egr$|redden|sfd")
DEREDDENED = re.compile(r"dered|(?<=[a-z])0(mag)?$|extcorr")


def words(name: str) -> str:
    """RVel_DR3 gives "rvel dr 3", and angDist "ang dist"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain(name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def is_reddening(name: str) -> bool:
    """A colour excess, such as E(B − V), which is only proportional to an extinction."""
    name = key(name.rpartition(".")[2])
    return bool(REDDENING.search(name)) and not re.match("a|ext", name)


def is_extinction_in_other_g(name: str) -> bool:
    """extinction_g and A_g belong to the g band of SDSS and the like. Gaia's are A_G, ag and g_absorption."""
    name = name.rpartition(".")[2]
    return bool(re.fullmatch(r"(gal|sfd)?ext(inction)?g", key(name)) or re.fullmatch(r"A[_(]?g\)?", name))


def looks_like(name: str, role: str) -> bool:
    """Whether a column of this name might play the role, or hold its error if the role is one."""
    text = words(name)
    quantity = role.removesuffix("_error")
    wants_error = quantity != role
    if role == "extinction":
        if name.startswith("E"):  # E(g-r) is a reddening, but e_g-r is an error
            text = text.replace("e g r", "egr")
        text = re.sub(r" gal\b", "", text)  # Galactic extinction is no Galactocentric quantity
    is_error = bool(re.search(UNCERTAINTY, text))
    if role in ("l", "b"):
        return bool(re.search(LOOKS[role], text)) and not is_error
    if quantity not in LOOKS or re.search(OTHER, text) or (wants_error and ABUNDANCE.match(name)):
        return False
    if role == "extinction" and is_reddening(name) and not re.search("err|sig|unc|low|up", text):
        is_error = False  # the E of E(B-V) stands for excess
    if is_error != wants_error:
        return False
    if wants_error:
        text = re.sub(r"^(e|err|error|sig|sigma|unc) ", "", text)
    return bool(re.search(LOOKS[quantity], text))


def g_band(name: str, names: Sequence[str]) -> str:
    """Whose g a column such as gmag is: "gaia", "other", or "unknown" where the table does not tell."""
    if key(name) not in ("g", "gmag", "magg", "photg"):
        return "gaia"
    with_bp = any(re.search("bp", key(other)) for other in names)
    beside_r = name.replace("G", "R") in {*names} - {name}  # as the Legacy Surveys' G, R and Z are written
    if "G" in name and not name.isupper():
        return "unknown" if beside_r and not with_bp else "gaia"
    letter = re.compile(r"^g|g$" if key(name) != "gmag" else "^g", re.I)
    case = str.upper if name.isupper() else str.lower
    bands = {band for band in "uriz" if letter.sub(case(band), name, count=1) in names}
    if len(bands) >= (2 if len(name) == 1 else 1):
        return "other"
    if any(key(other) in ("gmag", "photgmeanmag") and other != name for other in names):
        return "other" if "G" not in name or "Gmag" in names else "gaia"
    if name.isupper():
        return "unknown" if beside_r and not with_bp else "gaia"
    if any(re.match(r"(RA|DE|pmRA|pmDE|GL|H?RV)", other) for other in names):  # capitals have been kept
        return "other"
    return "gaia" if with_bp else "unknown"
