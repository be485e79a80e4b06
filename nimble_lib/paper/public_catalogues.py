"""The public catalogues that notebook 08 weighs the Milky Way with. None is part of the project."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from nimble_lib.core.errors import InputError, import_extra

GITHUB = "https://raw.githubusercontent.com"
REFLEX_MOTION = f"{GITHUB}/michael-petersen/ReflexMotion/1e6d1ff6ceee699b91afceac9087e7269f61c8f0"
GAIA_TOOLS = f"{GITHUB}/GalacticDynamics-Oxford/GaiaTools/6f9104e8dac3c652d829352d293fbad1138abc44"
LOCAL_VOLUME = f"{GITHUB}/apace7/local_volume_database/b6295d99b39eac91fad99c68289787b8e0a26465"
MASS_PROFILE = f"{GITHUB}/MariusCautun/Milky_Way_mass_profile/dd8bd8bbc7d00f4600fc2b8deec9899e669582ef"


@dataclass(frozen=True)
class PublicCatalogue:
    name: str  # of the file here
    address: str
    sha256: str


CATALOGUES = (
    PublicCatalogue(
        "desi_bhb.csv",
        f"{REFLEX_MOTION}/analysis/Bystrom_2025_BHB.csv",
        "06aa3042cead5a14125eebf136abb4559a4f3cd2a5f286637a3b7e8d6465f898",
    ),
    PublicCatalogue(
        "sdss_bhb.txt",
        f"{REFLEX_MOTION}/processed/complete/BHBs_cartesian_heliocentric_lancasterremoved.txt",
        "157ac01bd385863ec1d93876963961418657ee4a2f7e84ff9382e36c409df7ee",
    ),
    PublicCatalogue(
        "globular_clusters_edr3.txt",
        f"{GAIA_TOOLS}/input.txt",
        "e1c504be3abe9ceb7b582f0ccaacd1b18fc45afc0fa27107a056ec64d86331fa",
    ),
    PublicCatalogue(
        "dwarfs_lvdb.csv",
        f"{LOCAL_VOLUME}/data/dwarf_mw.csv",
        "6970dea6a1c29f9eeb42f3f894dccf7cfc0483e44ddb51de9fa0ecc90b18fa5f",
    ),
    PublicCatalogue(
        "rotation_curve_eilers2019.txt",
        f"{MASS_PROFILE}/MW_rotation_Eilers_2019.txt",
        "7e18316cbcf3159eddb74595c38c4ee8b390ae09c9dcfd05d773b042edcf5b72",
    ),
)


def missing_catalogues(folder: str | Path) -> list[str]:
    """The names of the files that this folder lacks. No folder, given as "", lacks them all."""
    return [entry.name for entry in CATALOGUES if not (folder and (Path(folder) / entry.name).is_file())]


def what_is_needed(folder: str | Path) -> str:
    """Say which public catalogues a folder lacks, and how to get them.

    Parameters
    ----------
    folder : str or Path
        No folder, given as "", lacks them all.

    Returns
    -------
    str
        Empty if it lacks none.
    """
    if not (missing := missing_catalogues(folder)):
        return ""
    return (
        f"The Milky Way fits need {', '.join(missing)}. Name their folder with --catalogues DIR, and add "
        "--download to fetch them; in notebook 08, set catalogues and download."
    )


def download_catalogues(folder: str | Path, catalogues: Sequence[PublicCatalogue] = CATALOGUES) -> list[Path]:
    """Fetch the public catalogues that a folder lacks. Each appears only once its checksum is right.

    Parameters
    ----------
    folder : str or Path
        It is made if need be. A file that is already there is left alone.
    catalogues : sequence of PublicCatalogue
        By default, those of notebook 08.

    Returns
    -------
    list of Path
        One for each catalogue.
    """
    pooch = import_extra("pooch", "reproduce", "Downloading the catalogues")
    for entry in catalogues:
        if (Path(folder) / entry.name).is_file():
            continue
        try:
            pooch.retrieve(entry.address, f"sha256:{entry.sha256}", fname=entry.name, path=folder)
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
            raise InputError(
                f"{entry.name} could not be downloaded ({cause}). Try again, or save {entry.address} "
                f"under that name in {folder}."
            ) from error
    return [Path(folder) / entry.name for entry in catalogues]
