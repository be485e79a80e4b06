"""The command line: a thin layer on `fit`, `combine` and the runner."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import nimble_lib
from nimble_lib.core.errors import InputError
from nimble_lib.pipeline import options
from nimble_lib.results.files.names import WRITTEN

CHECKPOINT = ".chain-in-progress.h5"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    about = "Milky Way mass profiles from halo stars."
    parser = _Parser(prog="python -m nimble_lib", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=nimble_lib.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    fit = command("fit", "fit one mass profile to one or more tables of stars")
    combine = command("combine", "join saved fits, and perhaps the disc's rotation curve, into one profile")
    options.add_arguments(command("reproduce", "run the notebooks and rebuild the figures"))
    combine.add_argument("results", nargs="+", metavar="RESULT", help="a folder that fit wrote")
    for add in (fit.add_argument, combine.add_argument):
        add("--out", metavar="DIR", required=True, help="where fit.h5, the tables and the figures go")
        add(
            "--rotation-curve",
            metavar="eilers2019|FILE",
            help="join the disc's: a table of r, vcirc, vcirc_error and perhaps vcirc_systematic",
        )
        add(
            "--column",
            action="append",
            default=[],
            metavar="ROLE=NAME[:UNIT]",
            help="name a column; may repeat",
        )
        add("--seed", type=int, default=0, metavar="N", help="the same seed and input give the same output")
    add = fit.add_argument
    add(
        "tables",
        nargs="+",
        metavar="TABLE",
        help="x y z vx vy vz, or sky positions, distances and motions; or a TOML list of tables and options",
    )
    add(
        "--method",
        choices=("df", "direct", "paper"),
        help="default: df for a sky table with none of --survey, --complete and --density; otherwise direct",
    )
    add(
        "--knots",
        nargs=3,
        type=float,
        metavar=("RMIN", "RMAX", "N"),
        help="log-spaced, in kpc (default: from the data)",
    )
    add("--survey", metavar="NAME|FILE.toml", help="the selection and the Sun: desi, or a survey file")
    add("--complete", action="store_true", help="the sample has no selection")
    add(
        "--density",
        metavar="SPEC",
        help="if the selection is unknown: power:SLOPE, broken:INNER,OUTER,RBREAK or a file",
    )
    add(
        "--slope-error",
        type=float,
        default=0.15,
        metavar="X",
        help="1 sigma on each slope of --density (default: 0.15)",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help='keep the rows that meet it, as in "FEH < -1.2 and abs(z_gc) > 4"; may repeat',
    )
    add("--keep-clumps", action="store_true", help="do not remove satellites and streams")
    add("--streaming", action="store_true", help="fit rotation about a free axis")
    add("--reflex", action="store_true", help="fit a bulk motion of the halo, such as the LMC causes")
    add("--outliers", action="store_true", help="allow for stars at wrong distances, and write outliers.ecsv")
    add(
        "--sun",
        nargs=4,
        type=float,
        metavar=("R0", "U", "V", "W"),
        help="kpc from the centre, and the whole Galactocentric velocity in km/s",
    )
    add(
        "--distance-scale",
        nargs=2,
        type=float,
        metavar=("MEAN", "SIGMA"),
        help="the prior on the factor that the distances need; a SIGMA of 0 fixes it",
    )
    add(
        "--slope-prior",
        nargs=2,
        type=float,
        metavar=("MEAN", "SIGMA"),
        help="the prior on d ln v_c / d ln r at 25 kpc",
    )
    add(
        "--speed-limit",
        type=float,
        metavar="KMS",
        help="the table was cut at this measured Galactocentric speed",
    )
    add("--robustness", action="store_true", help="refit under each variation, and write robustness.ecsv")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a user's column names must print in any locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(arguments)
        if args.command != "reproduce":
            return _weigh(**vars(args))
        from nimble_lib.pipeline import reproduce

        return reproduce.main(args)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "error: Out of memory. Fit a random part of the table, or use a larger machine.", file=sys.stderr
        )
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command picks up from here.", file=sys.stderr)
        return 130


def _weigh(command: str, out: str, column: list[str], **keywords: Any) -> int:
    """Run `fit` or `combine`, whose keywords are the flags' names, and save and print the result."""
    folder, columns = Path(out), {}
    for option in column:
        role, equals, name = option.partition("=")
        if not (role and equals and name) or role in columns:
            raise InputError(
                f"--column {option} is not understood. Give ROLE=NAME or ROLE=NAME:UNIT, once for each role."
            )
        columns[role] = name
    inputs = keywords.pop("tables" if command == "fit" else "results")
    paths = [Path(name) for name in (*inputs, keywords["rotation_curve"]) if name]
    _check_folder(folder, [*paths, *(path / "fit.h5" for path in paths)])
    if command == "fit":
        source = inputs if len(inputs) > 1 else inputs[0]
        result = nimble_lib.fit(source, columns=columns, checkpoint=folder / CHECKPOINT, **keywords)
    else:
        result = nimble_lib.combine(inputs, columns=columns, **keywords)
    result.save(folder)
    for checkpoint in folder.glob(f"{CHECKPOINT}*"):
        checkpoint.unlink()
    print(*result.report, "", result, f"Written to {folder}", sep="\n", flush=True)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0


def _check_folder(out: Path, inputs: Sequence[Path]) -> None:
    """Refuse before the fit, not after it."""
    nearest = next(folder for folder in (out.absolute(), *out.absolute().parents) if os.path.lexists(folder))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"Cannot write to {out}: {nearest} is not a writable folder. Choose another --out.")
    for name in WRITTEN:
        if (out / name).is_dir() or (out / name).resolve() in {path.resolve() for path in inputs}:
            raise InputError(f"The result would overwrite {out / name}. Choose another --out.")
