"""The command line: a thin layer on `fit`, `combine` and the runner."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from nimble_lib import __version__
from nimble_lib.core.errors import InputError
from nimble_lib.pipeline import options

if TYPE_CHECKING:
    from nimble_lib.results.result import Result

CHECKPOINT = ".chain-in-progress.h5"
WRITTEN = (
    "fit.h5",
    "mass_profile.ecsv",
    "mass_profile.png",
    "outliers.ecsv",
    "clumps.ecsv",
    "masses.ecsv",
    "masses.tex",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    about = "Milky Way mass profiles from halo stars."
    parser = _Parser(prog="python -m nimble_lib", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    about = "fit a mass profile to a table of stars"
    add = commands.add_parser("fit", help=about, description=about, allow_abbrev=False).add_argument
    add("catalogue", metavar="CATALOGUE", help="x y z vx vy vz, or sky positions, distances and motions")
    add("--out", metavar="DIR", required=True, help="where mass_profile.ecsv, mass_profile.png and fit.h5 go")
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
    add("--column", action="append", default=[], metavar="ROLE=NAME[:UNIT]", help="name a column; may repeat")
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
    add("--seed", type=int, default=0, metavar="N", help="the same seed and input give the same output")
    about = "join saved fits, and perhaps the disc's rotation curve, into one mass profile"
    add = commands.add_parser("combine", help=about, description=about, allow_abbrev=False).add_argument
    add("results", nargs="+", metavar="RESULT", help="a folder that fit wrote")
    add("--out", metavar="DIR", required=True, help="where the same three files, and a table of masses, go")
    add(
        "--rotation-curve",
        metavar="eilers2019|FILE",
        help="a table of r, vcirc, vcirc_error and perhaps vcirc_systematic, in the plane, in kpc and km/s",
    )
    add("--seed", type=int, default=0, metavar="N", help="the same seed and inputs give the same output")
    about = "run the notebooks and rebuild the figures"
    options.add_arguments(commands.add_parser("reproduce", help=about, description=about, allow_abbrev=False))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a user's column names must print in any locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(arguments)
        if args.command == "fit":
            return _fit(args)
        if args.command == "combine":
            return _combine(args)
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


def _fit(args: argparse.Namespace) -> int:
    out, columns = Path(args.out), {}
    for option in args.column:
        role, equals, name = option.partition("=")
        if not (role and equals and name) or role in columns:
            raise InputError(
                f"--column {option} is not understood. Give ROLE=NAME or ROLE=NAME:UNIT, once for each role."
            )
        columns[role] = name
    _check_folder(out, [Path(args.catalogue)])
    from nimble_lib.fitting import fit

    result = fit(
        args.catalogue,
        method=args.method,
        knots=args.knots,
        survey=args.survey,
        complete=args.complete,
        density=args.density,
        slope_error=args.slope_error,
        columns=columns,
        where=args.where,
        keep_clumps=args.keep_clumps,
        streaming=args.streaming,
        reflex=args.reflex,
        outliers=args.outliers,
        seed=args.seed,
        sun=args.sun,
        distance_scale=args.distance_scale,
        slope_prior=args.slope_prior,
        speed_limit=args.speed_limit,
        checkpoint=out / CHECKPOINT,
    )
    result.save(out)
    (out / CHECKPOINT).unlink(missing_ok=True)
    return _report(result, out)


def _combine(args: argparse.Namespace) -> int:
    out, inputs = Path(args.out), [Path(name) for name in args.results]
    curve = [Path(args.rotation_curve)] if args.rotation_curve else []
    _check_folder(out, [*inputs, *(folder / "fit.h5" for folder in inputs), *curve])
    from nimble_lib.results.combining import combine

    result = combine(inputs, rotation_curve=args.rotation_curve, seed=args.seed)
    result.save(out)
    return _report(result, out)


def _report(result: "Result", out: Path) -> int:
    print(*result.report, "", result, f"Written to {out}", sep="\n", flush=True)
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
