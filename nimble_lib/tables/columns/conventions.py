"""Words after a column's name that state its convention, as in --column radial_velocity=vlos:gsr."""

from collections.abc import Mapping

from nimble_lib.core.errors import InputError

MOTIONS = ("pmra", "pmdec", "pml", "pmb")
# word: (its opposite, the roles that take it, what it says)
WORDS = {
    "gsr": ("helio", ("radial_velocity", *MOTIONS), "in the Galactic rest frame, and made heliocentric"),
    "helio": ("gsr", ("radial_velocity", *MOTIONS), "heliocentric"),
    "nocosdec": ("cosdec", ("pmra", "pmra_error"), "without cos(dec), and multiplied by it"),
    "cosdec": ("nocosdec", ("pmra", "pmra_error"), "with cos(dec)"),
    "nocosb": ("cosb", ("pml", "pml_error"), "without cos(b), and multiplied by it"),
    "cosb": ("nocosb", ("pml", "pml_error"), "with cos(b)"),
}
NO_COSINE = {"pmra": "nocosdec", "pml": "nocosb"}


def split_words(columns: Mapping[str, str]) -> tuple[dict[str, str], dict[str, frozenset[str]]]:
    """The user's choices without their words, and the words. A frame holds for both proper motions."""
    plain, words = {}, {}
    for role, text in columns.items():
        name, *rest = text.split(":")
        words[role] = said = frozenset(part.strip().lower() for part in rest if part.strip().lower() in WORDS)
        plain[role] = ":".join([name, *(part for part in rest if part.strip().lower() not in said)]) or ":"
        if word := next((word for word in said if role not in WORDS[word][1]), ""):
            raise InputError(f":{word} does not apply to {role}. Give it for {' or '.join(WORDS[word][1])}.")
    frame = frozenset(word for role in MOTIONS for word in words.get(role, ()) if word in ("gsr", "helio"))
    words |= {role: words.get(role, frozenset()) | frame for role in MOTIONS}
    for role, said in words.items():
        if clash := sorted(word for word in said if WORDS[word][0] in said):
            raise InputError(f"{role} cannot be both :{clash[0]} and :{WORDS[clash[0]][0]}. Give one.")
    return plain, words
