"""Any text as ASCII that LaTeX, with no package, sets so that it says the same thing."""

import unicodedata

from nimble_lib.core.text import spelt_out

LONGEST_WORD = 24  # characters: a longer word is given places to break, so that it stays within a column
BREAK_AT_UNDERSCORES = r"\renewcommand{\_}{\textunderscore\allowbreak}"  # for use inside a group
RESERVED = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    **{sign: f"${{{sign}}}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after the \\ of a table's row they would be its options
}
LIGATURES = ("--", "''", ",,")  # LaTeX would set each pair as one other sign
LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ı": "i"}
ROMAN_ONLY = {"ł": "l", "Ł": "L", "–": "textendash", "—": "textemdash"}  # the typewriter font lacks these
ROMAN_ONLY |= {"‘": "textquoteleft", "’": "textquoteright", "“": "textquotedblleft", "”": "textquotedblright"}
GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
GREEK |= {letter: name.capitalize() for letter, name in GREEK.items() if letter.isupper()}
MATHEMATICS = {"≠": "neq", "≤": "leq", "≥": "geq", "≈": "approx", "∼": "sim", "±": "pm", "×": "times"}
MATHEMATICS |= {"·": "cdot", "∞": "infty", "→": "rightarrow", "☉": "odot", "⊙": "odot", "µ": "mu"}
SIGNS = {
    **RESERVED,
    **{sign: f"\\{name}{{}}" for sign, name in LETTERS.items()},
    **{sign: f"\\textrm{{\\{name}}}" for sign, name in ROMAN_ONLY.items()},
    **{sign: f"${{\\{name}}}$" for sign, name in (GREEK | MATHEMATICS).items()},
    "−": "${-}$",
    "°": r"${}^\circ$",
}
# The combining accents that the typewriter font has, and LaTeX's command for each.
ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0308\u030a\u030c\u0327", "`'^~=u\"rvc", strict=True)
)
RAISED = {"<super>": r"\textsuperscript{%s}", "<sub>": r"${}_{\mbox{\scriptsize %s}}$", "<wide>": "%s"}


def escape(text: str) -> str:
    """The text for LaTeX. A character that LaTeX's own fonts lack is written as its code, as [U+661F]."""
    pieces = []
    previous = ""
    unbroken = 0
    for character in unicodedata.normalize("NFC", text):
        piece = _escape_character(character)
        if previous + piece in LIGATURES:
            pieces.append(r"\kern0pt")
        elif piece == " " and previous in ("", " "):
            piece = "~"
        length = 1 if _known(character) else len(spelt_out(character))
        unbroken += length
        if piece in (" ", r"\_"):
            unbroken = 0
        elif unbroken > LONGEST_WORD:
            pieces.append(r"\allowbreak{}")
            unbroken = length
        pieces.append(piece)
        previous = piece
    return "".join(pieces)


def typewriter(text: str) -> str:
    """A name or a condition that the user typed."""
    return rf"\texttt{{{escape(text)}}}"


def _escape_character(character: str) -> str:
    return _known(character) or "".join(map(_escape_character, spelt_out(character)))


def _known(character: str) -> str | None:
    """LaTeX for one character, if it has any. Only those decompositions are used which keep the meaning."""
    if character in SIGNS:
        return SIGNS[character]
    if " " <= character <= "~":
        return character
    if character in "\t\n\r" or unicodedata.category(character) == "Zs":
        return " "
    kind, *codes = unicodedata.decomposition(character).split() or [""]
    if kind in RAISED and len(codes) == 1:
        plain = _known(chr(int(codes[0], 16)))
        return plain and RAISED[kind] % plain
    decomposed = unicodedata.normalize("NFD", character)
    letter = decomposed[0]
    accent = decomposed[1:]
    if letter.isascii() and letter.isalpha() and accent in ACCENTS:
        return f"\\{ACCENTS[accent]}{{{letter}}}"
    return None
