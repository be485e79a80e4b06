"""The one way in to a simulated galaxy. A reader is loaded only by a run that has files for it."""

from pathlib import Path

from nimble_lib.mocks.cosmological.folder import CHUNK, M12B
from nimble_lib.mocks.cosmological.galaxy import Galaxy


def read_galaxy(folder: str | Path, name: str, chunk: int = CHUNK) -> Galaxy:
    """Read a Latte galaxy, centre it, and turn its disc into the x-y plane.

    Parameters
    ----------
    folder : str or Path
        The folder of `--latte`, or for m12b that of `--m12b`. docs/latte.md describes both.
    name : str
        Such as "m12i" or "m12b". A snapshot written from a stand-in comes back with that name and origin.
    chunk : int
        How many particles of a snapshot to hold in memory at a time.

    Returns
    -------
    Galaxy
        Its `stars` are in kpc, km/s, Msun and Gyr, and its true mass counts gas, stars and dark matter.
        For m12b the metallicities are NaN, and the masses of the gas and the stars are assumed.
    """
    if name == M12B:
        from nimble_lib.mocks.cosmological.m12b import read_m12b

        return read_m12b(folder)
    from nimble_lib.mocks.cosmological.latte import read_snapshot

    return read_snapshot(folder, name, chunk)
