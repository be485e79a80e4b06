"""Writing tables as text."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import replacing

Columns = dict[str, tuple[np.ndarray, str]]  # name: (values, unit)


def write_columns(columns: Columns, path: Path, meta: dict[str, Any] | None = None) -> None:
    """Write ECSV or CSV, with twelve figures a number. This is many times faster than through astropy."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".ecsv"):
        raise InputError(f"{path} must end in .ecsv or .csv. Rename it.")
    header = ["%ECSV 1.0", "---", "datatype:"]
    formats = []
    cells = []
    for name, (values, unit) in columns.items():
        kind = {"b": "bool", "i": "int64", "U": "string"}.get(values.dtype.kind, "float64")
        header.append(f"- {{name: {name}, {f'unit: {unit}, ' if unit else ''}datatype: {kind}}}")
        formats.append({"float64": "%.12g", "string": '"%s"'}.get(kind, "%s"))
        cells.append((np.char.replace(values, '"', '""') if kind == "string" else values).tolist())
    if meta:
        header += ["meta:", *(f"  {key}: {_as_yaml(value)}" for key, value in meta.items())]
    header += ["delimiter: ','", "schema: astropy-2.0"]
    line = ",".join(formats) + "\n"
    with (
        replacing(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="backslashreplace", newline="\n") as file,
    ):
        file.writelines(f"# {text}\n" for text in header if suffix == ".ecsv")
        file.write(",".join(columns) + "\n")
        file.writelines(line % row for row in zip(*cells, strict=True))


def _as_yaml(value: Any) -> str:
    """One line of ASCII. JSON is YAML too, except that it writes an emoji as two escapes, and YAML as one."""
    text = json.dumps(value, ensure_ascii=False)
    return re.sub(r"[^ -~]", lambda match: _yaml_escape(ord(match[0])), text)


def _yaml_escape(code: int) -> str:
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"
