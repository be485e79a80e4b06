"""What all the notebooks of a run share: its flags, its folders, and the cases that they cover."""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.cosmological.folder import M12B, galaxies_in

PACKAGE = Path(__file__).resolve().parents[1]
INPUT_FOLDERS = ("latte", "m12b", "catalogues", "simulations")


def checkout() -> Path | None:
    """The clone that this package runs from, if it does."""
    project = PACKAGE.parent
    return project if (project / "run_all.py").is_file() else None


def notebook_folder() -> Path:
    """The notebooks' sources. A wheel carries them inside the package."""
    return (checkout() or PACKAGE) / "notebooks"


@dataclass(frozen=True)
class Settings:
    """The runner passes each of these to every notebook that has a parameter of its name."""

    out_dir: str | Path = ""  # holds data/ and figures/; empty means the project, or its data/quick/
    quick: bool = True  # small samples
    _: KW_ONLY
    engine: str = "galpy"  # what builds the equilibrium mocks: "galpy" or "agama"
    latte: str = ""  # the folder of Latte snapshots; empty means the stand-ins
    m12b: str = ""  # the folder of the Latte galaxy m12b; empty leaves it out
    catalogues: str = ""  # the folder of public Milky Way tables
    simulations: str = ""  # the folder of outside simulations
    calibrate: bool = False  # fit as many random mocks as the committed figures show

    def __post_init__(self) -> None:
        for name in ("quick", "calibrate"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} is {value!r}. Set it to True or False, without quotes.")
        if self.engine not in ("galpy", "agama"):
            raise InputError(f'There is no engine {self.engine!r}. Choose "galpy" or "agama".')
        for name in ("out_dir", *INPUT_FOLDERS):
            if folder := getattr(self, name):
                object.__setattr__(self, name, str(Path(folder).expanduser().resolve()))

    @property
    def root(self) -> Path:
        """The folder that holds data/ and figures/."""
        if self.out_dir:
            return Path(self.out_dir)
        project = checkout() or Path.cwd()
        return project / "data" / "quick" if self.quick else project

    @property
    def data(self) -> Path:
        """The folder of products."""
        return self.root / "data"

    @property
    def figures(self) -> Path:
        """The folder of figures and reports."""
        return self.root / "figures"

    @property
    def galaxies(self) -> tuple[str, ...]:
        """The three cosmological mocks of the paper's figures."""
        return galaxies_in(self.latte)

    @property
    def all_galaxies(self) -> tuple[str, ...]:
        """Those three, and m12b if its folder is given."""
        return (*self.galaxies, M12B) if self.m12b else self.galaxies

    @property
    def suns(self) -> tuple[int, ...]:
        """The solar positions from which each galaxy is observed."""
        return (0,) if self.quick else (0, 1, 2)

    @property
    def releases(self) -> tuple[str, ...]:
        """The Gaia releases whose errors are imposed."""
        return ("dr3", "dr5") if self.quick else ("dr3", "dr4", "dr5")
