"""How large an input may be. Each limit is checked before the memory is spent."""

from nimble_lib.core.errors import InputError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 2_000
MAX_BYTES = 4 * 2**30  # of a file, once decompressed
MAX_COMPRESSION = 200  # measurements shrink 2 to 20 times; only padding shrinks this much
MAX_LINE = 2**20  # characters
MAX_PIXELS = 12 * 2048**2  # of a HEALPix map
MAX_SETTINGS_BYTES = 2**20  # of a survey file


def check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"The table has more than the limit of {MAX_ROWS:,} rows. Fit a random subset.")
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Save only those that the fit needs, with one star in each row."
        )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file holds more than the limit of {MAX_BYTES / 2**30:g} GiB, uncompressed. "
            "Save only the rows and columns that the fit needs."
        )


def check_line(length: int) -> None:
    if length > MAX_LINE:
        raise InputError(
            f"The file has a line longer than the limit of {MAX_LINE:,} characters. "
            "Save it as a table with one star in each line."
        )
