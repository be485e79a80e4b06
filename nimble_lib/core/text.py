"""Users' text, such as a file's name, in a form that any file or terminal can hold."""

import re

UNDECODED = range(0xDC80, 0xDD00)  # Python keeps a file name's bytes that are not UTF-8 as these codes


def encodable(text: str) -> str:
    r"""The text with each undecoded byte written out, so that a Latin-1 "café" becomes "caf\xe9"."""
    return re.sub("[\ud800-\udfff]", lambda match: spelt_out(match[0]), text)


def spelt_out(character: str) -> str:
    """A character that cannot be shown, as its code: "[U+661F]"."""
    code = ord(character)
    return f"\\x{code - 0xDC00:02x}" if code in UNDECODED else f"[U+{code:04X}]"
