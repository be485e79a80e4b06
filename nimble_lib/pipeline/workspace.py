"""A notebook's view of a run: its settings, where its files go, and the products of other notebooks."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import replacing
from nimble_lib.pipeline.journal import current_journal
from nimble_lib.pipeline.parameters import check_injected
from nimble_lib.pipeline.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Workspace(Settings):
    """Where a notebook reads and writes. Making one touches no file.

    Parameters
    ----------
    out_dir : str or Path
        The folder that holds data/ and figures/. Empty means the project, or its data/quick/ if `quick`.
    quick : bool
        Use small samples.
    engine : {"galpy", "agama"}
        What builds the equilibrium mocks.
    latte, m12b, catalogues, simulations : str
        The folders of the Latte snapshots, m12b, the public Milky Way tables and the outside simulations.
    calibrate : bool
        Whether the run fits as many random mocks as the committed figures show.

    Raises
    ------
    InputError
        If papermill was given a parameter that the notebook does not have.
    """

    def __post_init__(self) -> None:
        check_injected()
        super().__post_init__()
        current_journal()  # in a job, all that is written from here on is recorded

    @property
    def figures(self) -> Path:
        """The folder of figures and reports."""
        return Path(journal.figures) if (journal := current_journal()) else super().figures

    def rng(self, name: str) -> np.random.Generator:
        """A generator seeded by the name alone, so that no result depends on the order of work."""
        return np.random.default_rng(int.from_bytes(hashlib.sha256(name.encode()).digest()[:16]))

    def product(self, name: str) -> Path:
        """Where to write a product, such as "mocks/halo_q0.8.h5". Its folder exists."""
        path = self.data / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if journal := current_journal():
            journal.note(path)
        return path

    def write(self, name: str, text: str) -> None:
        """Save a text as a product, whole or not at all."""
        with replacing(self.product(name)) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8", newline="\n")

    def need(self, name: str) -> Path:
        """A product to read. If it is missing, damaged or stale, its notebook makes it first."""
        path = self.data / name
        if (journal := current_journal()) is None:
            from nimble_lib.pipeline.build import make_product

            make_product(self, name)
        elif str(path) not in journal.inputs and path not in journal.written():
            raise InputError(
                f"Job {journal.job} needs {name}, which no job before it wrote. Check the name, or add its "
                "notebook to `after` in nimble_lib/pipeline/table.py."
            )
        return path

    def figure(self, figure: "Figure", name: str, *, origin: str) -> None:
        """Write the data's origin on a figure, and save it in `figures` as `name`.png and `name`.pdf."""
        from nimble_lib.plots.style import label_origin, save_figure

        label_origin(figure, origin)
        if layout := figure.get_layout_engine():  # once, and not again for each file and for the screen
            layout.execute(figure)
            figure.set_layout_engine("none")
        save_figure(figure, self.figures / name)

    def report(self, name: str, text: str) -> None:
        """Save a text in `figures`, under a whole file name such as "claims.md"."""
        with replacing(self.figures / name) as temporary:
            temporary.write_text(text.rstrip("\n") + "\n", encoding="utf-8", newline="\n")
