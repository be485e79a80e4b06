"""The flags of `python -m nimble_lib reproduce`, which run_all.py shares. Standard library only."""

import argparse


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of workers. Give 1 or more.")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--quick", action="store_true", help="run the same notebooks on small samples, leaving figures/ alone"
    )
    add("--out", metavar="DIR", help="write DIR/data and DIR/figures, not the project's own folders")
    add("--only", nargs="+", metavar="NN", help="run only these notebooks, and the jobs that they need")
    add(
        "--engine",
        choices=("agama", "galpy"),
        help="what builds the equilibrium mocks (default: agama if it is installed, else galpy)",
    )
    add("--latte", metavar="DIR", help="use the Latte snapshots in DIR, not the stand-in galaxies")
    add(
        "--m12b",
        metavar="DIR",
        help="the folder of the Latte galaxy m12b (default: data/m12b, if it is there)",
    )
    add("--catalogues", metavar="DIR", help="the public Milky Way tables, without which 08 is skipped")
    add("--simulations", metavar="DIR", help="outside simulations of known mass, for notebook 15")
    add(
        "--download",
        action="store_true",
        help="first fetch m12b (450 MB), and what --latte and --catalogues lack",
    )
    add("--workers", type=_count, metavar="N", help="jobs at a time on this machine (default: one per core)")
    add("--scheduler", metavar="ADDRESS", help="run the jobs on this dask cluster, not on this machine")
    add("--calibrate", action="store_true", help="fit as many random mocks as the committed figures show")
