"""The command line: a thin layer on `fit`, `combine` and the runner."""

import argparse
import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import nimble_lib
from nimble_lib.core.errors import InputError
from nimble_lib.pipeline import options

CHECKPOINT = ".chain-in-progress.h5"
EXAMPLE_RADII = (10, 20, 30, 50)  # kpc
NUMBERS = {"type": float}
SWITCH = {"action": "store_true"}
REPEATED = {"action": "append", "default": []}
# From a flag and the names of its values to its help, and how argparse reads it.
COMMON_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "--out DIR": ("where fit.h5, the tables and the figures go", {"required": True}),
    "--rotation-curve eilers2019|FILE": (
        "the disc's curve: r, vcirc, vcirc_error and perhaps vcirc_systematic; may repeat",
        REPEATED,
    ),
    "--masses FILE": ("enclosed masses from other work, such as streams: r, mass, mass_error", {}),
    "--baryons cautun2020|mcmillan2017|none|FILE.toml": ("the stars and gas (default: cautun2020)", {}),
    "--halo nfw|contracted|einasto": ("the form of dark halo that gives M200 (default: nfw)", {}),
    "--column ROLE=NAME[:UNIT]": ("name a column; may repeat", REPEATED),
    "--seed N": ("the same seed and input give the same output", {"type": int, "default": 0}),
}
FIT_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "--method": (
        "default: direct for particles and with --survey, --complete or a density profile; otherwise df",
        {"choices": ("df", "direct", "paper")},
    ),
    "--knots RMIN RMAX N": ("log-spaced, in kpc (default: from the data)", NUMBERS),
    "--survey NAME|FILE.toml": ("the selection and the Sun: desi, or a survey file", {}),
    "--complete": ("the sample has no selection", SWITCH),
    "--density SPEC": (
        "the tracers' density: power:SLOPE, broken:INNER,OUTER,RBREAK or a file; for df also counts or none",
        {},
    ),
    "--slope-error X": ("1 sigma on each slope of --density (default: 0.15)", NUMBERS | {"default": 0.15}),
    "--where CONDITION": ('keep rows that meet it, as "FEH < -1.2 and abs(z_gc) > 4"; may repeat', REPEATED),
    "--keep-clumps": ("do not remove satellites and streams", SWITCH),
    "--streaming": ("fit rotation about a free axis", SWITCH),
    "--reflex": ("fit a bulk motion of the halo, such as the LMC causes", SWITCH),
    "--outliers": ("allow for stars at wrong distances, and write outliers.ecsv", SWITCH),
    "--sun R0 U V W": ("kpc from the centre, and the whole Galactocentric velocity in km/s", NUMBERS),
    "--sun-error U V W": ("1 sigma of the prior on the Sun's velocity, in km/s", NUMBERS),
    "--lmc auto|none|MASS": ("correct for the LMC, of MASS Msun (default: auto for a sky table)", {}),
    "--distance-scale MEAN SIGMA": ("the prior on the factor that distances need; SIGMA 0 fixes it", NUMBERS),
    "--slope-prior MEAN SIGMA": ("the prior on d ln v_c / d ln r at 25 kpc", NUMBERS),
    "--speed-limit KMS": ("the table was cut at this measured Galactocentric speed", NUMBERS),
    "--robustness": ("refit under each variation, and write robustness.ecsv", SWITCH),
}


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
    example = command("example", "write a mock catalogue to try fit on, and print its true mass")
    example.add_argument("file", metavar="FILE", help="a new .csv or .ecsv file")
    about = "x y z vx vy vz, or sky positions, distances and motions; or a TOML list of tables and options"
    fit.add_argument("tables", nargs="+", metavar="TABLE", help=about)
    combine.add_argument("results", nargs="+", metavar="RESULT", help="a folder that fit wrote")
    for each, flags in ((fit, COMMON_FLAGS | FIT_FLAGS), (combine, COMMON_FLAGS)):
        for usage, (about, reading) in flags.items():
            flag, *values = usage.split()
            if len(values) > 1:
                reading = reading | {"nargs": len(values), "metavar": tuple(values)}
            elif values:
                reading = reading | {"metavar": values[0]}
            each.add_argument(flag, help=about, **reading)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # a user's column names must print in any locale
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(arguments)
        if args.command == "example":
            return _write_example(Path(args.file).expanduser())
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


def _write_example(path: Path) -> int:
    if path.suffix.lower() not in (".csv", ".ecsv"):
        raise InputError(f"The example cannot be written as {path.name}. End its name with .csv or .ecsv.")
    if os.path.lexists(path):
        raise InputError(f"{path} exists already, and is left as it is. Choose another name.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}: {path.parent} is not a writable folder. Choose another.")
    from nimble_lib.mocks.example import example_catalogue
    from nimble_lib.tables.write import write_catalogue

    stars, galaxy = example_catalogue()
    write_catalogue(stars, path)
    print(f"{path} holds {len(stars):,} halo stars of a mock galaxy, with errors. Its true mass is:")
    for radius in EXAMPLE_RADII:
        print(f"  M(<{radius} kpc) = {float(galaxy.enclosed_mass(radius)) / 1e11:.2f}e11 Msun")
    print(f"To weigh it, run: python -m nimble_lib fit {shlex.quote(str(path))} --out result")
    print("Then compare result/masses.ecsv with these. They should agree to about its total uncertainty.")
    return 0


def _weigh(command: str, out: str, column: list[str], **keywords: Any) -> int:
    """Run `fit` or `combine`, whose keywords are the flags' names, and save and print the result."""
    folder = Path(out)
    columns = {}
    for option in column:
        role, equals, name = option.partition("=")
        if not (role and equals and name) or role in columns:
            raise InputError(
                f"--column {option} is not understood. Give ROLE=NAME or ROLE=NAME:UNIT, once for each role."
            )
        columns[role] = name
    inputs = keywords.pop("tables" if command == "fit" else "results")
    curves = keywords["rotation_curve"]
    keywords["rotation_curve"] = curves if len(curves) > 1 else next(iter(curves), None)
    _check_folder(folder, inputs, curves, keywords)
    from nimble_lib.results.files.saving import ready_to_save

    with ready_to_save(folder) as save:
        if command == "fit":
            source = inputs if len(inputs) > 1 else inputs[0]
            result = nimble_lib.fit(source, columns=columns, checkpoint=folder / CHECKPOINT, **keywords)
        else:
            given = {name: value for name, value in keywords.items() if value is not None}
            result = nimble_lib.combine(inputs, columns=columns, **given)
        save(result)
    for checkpoint in folder.glob(f"{CHECKPOINT}*"):
        checkpoint.unlink(missing_ok=True)
    try:
        print(*result.report, "", result, f"Written to {folder}", sep="\n", flush=True)
    except BrokenPipeError:  # as after `| head`. Python would flush again on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return 0


def _check_folder(out: Path, inputs: list[str], curves: list[str], keywords: dict[str, Any]) -> None:
    """Refuse before the fit, not after it."""
    from nimble_lib.results.files.folder import check_folder

    others = [keywords.get(name) for name in ("masses", "density", "survey", "baryons")]
    paths = [Path(name) for name in (*inputs, *curves, *others) if name]
    listed = inputs[0].lower().endswith(".toml")  # a list of tables, any of which may ask for outliers
    check_folder(
        out,
        [*paths, *(Path(name) / "fit.h5" for name in inputs)],
        robustness=keywords.get("robustness", False),
        outliers=listed or keywords.get("outliers", True),  # combine keeps its inputs' outliers
        joint=listed or len(inputs) > 1 or bool(curves or keywords["masses"]),
    )
