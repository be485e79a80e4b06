"""Everything that `Result.save` writes."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from nimble_lib.core.text_tables import write_columns
from nimble_lib.results.files.folder import Writers, write_folder
from nimble_lib.results.files.forking import Forked
from nimble_lib.results.files.latex import latex_tables
from nimble_lib.results.files.methods import methods_files
from nimble_lib.results.files.tables import all_tables
from nimble_lib.results.fit_file import FitRecord


def save_result(result: FitRecord, folder: Path, figures: bool = True) -> None:
    """Write fit.h5, the tables, the LaTeX and perhaps the figures, in place of an earlier result."""
    _save(result, folder, partial(_figure_files, result) if figures else dict)


@contextmanager
def ready_to_save(folder: Path) -> Iterator[Callable[[FitRecord], None]]:
    """Yield a function like `save_result`. Until it is called, another process loads matplotlib for it."""
    with closing(Forked(_figure_files, prepare=_load_matplotlib)) as drawing:

        def save(result: FitRecord) -> None:
            result.halo  # noqa: B018 (it is cached, so that both processes need not fit it)
            drawing.start(result)
            _save(result, folder, drawing.result)

        yield save


def _save(result: FitRecord, folder: Path, figure_files: Callable[[], dict[str, bytes]]) -> None:
    writers: Writers = {}
    for name, (columns, header) in all_tables(result).items():
        writers[f"{name}.ecsv"] = partial(write_columns, columns, meta=header)
    texts = latex_tables(result) | methods_files(result)
    contents = {name: text.encode() for name, text in texts.items()} | figure_files()
    for name, content in contents.items():
        writers[name] = partial(Path.write_bytes, data=content)
    write_folder(result, writers, folder)


def _figure_files(result: FitRecord) -> dict[str, bytes]:
    from nimble_lib.results.files.figures import figure_files

    return figure_files(result)


def _load_matplotlib() -> None:
    from nimble_lib.results.files.figures import warm_up

    warm_up()
