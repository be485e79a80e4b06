"""Everything that `Result.save` writes."""

from functools import partial
from pathlib import Path

from nimble_lib.core.storage import write_columns
from nimble_lib.results.files.folder import Writers, write_folder
from nimble_lib.results.files.latex import latex_tables
from nimble_lib.results.files.methods import methods_files
from nimble_lib.results.files.tables import all_tables
from nimble_lib.results.fit_file import FitRecord


def save_result(result: FitRecord, folder: Path, figures: bool = True) -> None:
    """Write fit.h5, the tables, the LaTeX and perhaps the figures, in place of an earlier result."""
    writers: Writers = {}
    for name, (columns, header) in all_tables(result).items():
        writers[f"{name}.ecsv"] = partial(write_columns, columns, meta=header)
    texts = latex_tables(result) | methods_files(result)
    contents = {name: text.encode() for name, text in texts.items()}
    if figures:
        from nimble_lib.results.files.figures import figure_files

        contents |= figure_files(result)
    for name, content in contents.items():
        writers[name] = partial(Path.write_bytes, data=content)
    write_folder(result, writers, folder)
