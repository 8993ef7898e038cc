"""The command's flags."""

from __future__ import annotations

import math
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from .. import __version__
from ..maths.lines_of_sight import LINES_OF_SIGHT
from ..maths.series import SERIES
from .status import MEANINGS

MEASUREMENTS = ("power", "correlation")
_DEFAULT = "(default: %(default)s)"


def order(text: str) -> int | str:
    """An integer, or 'exact'. argparse quotes this function's name when ``text`` is neither."""
    return text if text == "exact" else int(text)


def names(text: str) -> list[str]:
    """The names in ``text``, split by commas or spaces."""
    return text.replace(",", " ").split()


def parser() -> ArgumentParser:
    """The parser of the whole command."""
    top = ArgumentParser(
        "beyondyamamoto", description="Survey multipoles about each pair's midpoint or bisector."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)

    power = _measurement(commands, "power", "P_l(k)", los="bisector", default_order=2)
    _add_power_mesh(power)
    correlation = _measurement(commands, "correlation", "xi_l(r)", "midpoint", "exact")
    _add_correlation_mesh(correlation)

    add = commands.add_parser("plot", help="plot saved results").add_argument
    add("results", nargs="+", type=Path)
    add("-o", "--output", required=True, type=Path, help="a .png, .pdf or .svg file")
    add("--terms", action="store_true", help="plot each order's term")

    add = commands.add_parser("table", help="write a saved result as plain text").add_argument
    add("result", type=Path)
    add("-o", "--output", type=Path, help="(default: the screen)")

    about = "write the mean and covariance of many results"
    add = commands.add_parser("covariance", help=about).add_argument
    add("results", nargs="+", type=Path, help="a folder of results, or the results")
    add("-o", "--output", required=True, type=Path, help="gets mean.txt and covariance.txt")
    return top


def _measurement(
    commands: Any, name: str, symbol: str, los: str, default_order: int | str
) -> ArgumentParser:
    command = commands.add_parser(
        name, help=f"measure {symbol} from catalogue files", epilog=MEANINGS, allow_abbrev=False
    )
    _add_files(command)
    _add_columns(command)
    _add_survey(command)
    _add_estimator(command, los, default_order)
    add = command.add_argument_group("running").add_argument
    add("--group-size", type=int, metavar="RANKS", help="ranks that share one mock (default: all)")
    add(
        "--dry-run",
        action="store_true",
        help="print the mesh, transforms and memory for --group-size ranks, and stop",
    )
    return command


def _add_files(command: ArgumentParser) -> None:
    about = "FITS, HDF5, BigFile or text, told apart by their contents"
    add = command.add_argument_group("files", about).add_argument
    files: dict[str, Any] = {"nargs": "+", "required": True, "metavar": "FILE"}
    add("--data", **files, help="one file for each mock; A+B joins two files")
    add("--randoms", **files, type=Path, help="the files of one set of randoms")
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="FOLDER",
        help="gets one JSON result for each mock",
    )
    add("--table", help="the FITS extension, or HDF5 or BigFile group, in a file that has several")
    add("--names", type=names, metavar="A,B,...", help="the columns of text with no header")
    add("--randoms-names", type=names, metavar="A,B,...", help="the randoms', if they differ")


def _add_columns(command: ArgumentParser) -> None:
    about = "a name in any letter case, or arithmetic such as 'A * (B + C - 1)'"
    add = command.add_argument_group("columns", about).add_argument
    add("--ra", help="in degrees (default: RA)")
    add("--dec", help="in degrees (default: DEC)")
    add("--redshift", help="(default: Z or REDSHIFT)")
    add("--weight", help="the completeness weight (default: WEIGHT if there is one, or else 1)")
    add("--randoms-weight", help="(default: as --weight, or 1 if they have none of its columns)")


def _add_survey(command: ArgumentParser) -> None:
    group = command.add_argument_group("survey")
    group.add_argument("--zmin", type=float, default=-math.inf, help="keep zmin <= z < zmax")
    group.add_argument("--zmax", type=float, default=math.inf)
    add = group.add_mutually_exclusive_group().add_argument
    cosmologies = ["Planck15", "Planck13", "WMAP9", "WMAP7", "WMAP5"]
    add("--cosmology", choices=cosmologies, help="(default: Planck15)")
    add("--omega-m", type=float, help="flat Planck15 with this matter density")
    add = group.add_mutually_exclusive_group().add_argument
    add("--nbar", help="the column of n(z), in (h/Mpc)^3 (default: NZ or NBAR)")
    add("--area", type=float, help="square degrees; n(z) then comes from the randoms")
    add = group.add_mutually_exclusive_group().add_argument
    add("--p0", type=float, help="use FKP weights 1 / (1 + P0 n(z)) (default: none)")
    add("--fkp-weight", help="the column of FKP weights")


def _add_estimator(command: ArgumentParser, los: str, default_order: int | str) -> None:
    add = command.add_argument_group("estimator").add_argument
    add("--poles", nargs="+", type=int, default=[0, 2, 4], metavar="L", help="(default: 0 2 4)")
    add("--los", choices=list(LINES_OF_SIGHT), default=los, help=_DEFAULT)
    add("--order", type=order, default=default_order, help=f"an integer or 'exact' {_DEFAULT}")
    add("--series", choices=SERIES, default="hermite", help=_DEFAULT)
    add("--tolerance", type=float, default=1e-4, help=_DEFAULT)
    add("--resampler", choices=["nnb", "cic", "tsc", "pcs"], default="tsc", help=_DEFAULT)


def _add_power_mesh(command: ArgumentParser) -> None:
    group = command.add_argument_group("mesh and bins", "lengths in Mpc/h")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--nmesh", nargs="+", type=int, metavar="N", help="one number, or three")
    add("--cellsize", type=float, help="cubic cells; the box grows to fit")
    add = group.add_argument
    add("--boxsize", type=float, help="the side of a cubic box (default: fitted to the randoms)")
    add("--boxpad", type=float, default=0.02, help=f"the fitted box's margin {_DEFAULT}")
    add("--interlaced", action="store_true")
    add("--dtype", choices=["f8", "f4"], default="f8", help="f4 runs a series in single precision")
    add("--kmin", type=float, default=0.0)
    add("--kmax", type=float, help="edges are arange(kmin, kmax, dk) (default: Nyquist)")
    add("--dk", type=float, help="(default: the fundamental frequency)")


def _add_correlation_mesh(command: ArgumentParser) -> None:
    add = command.add_argument_group("mesh and bins", "lengths in Mpc/h").add_argument
    add("--rmin", type=float, default=20.0, help=_DEFAULT)
    add("--rmax", type=float, default=200.0, help=_DEFAULT)
    add("--bins", type=int, default=18, help=_DEFAULT)
    add("--log", action="store_true", help="space the bins logarithmically")
    add("--edges", nargs="+", type=float, metavar="R", help="in place of the four options above")
    add("--nmu", type=int, help="also measure this many wedges")
    add("--cellsize", type=float, help="(default: chosen from the bins)")
    add(
        "--count-below",
        type=float,
        metavar="R",
        help="count pairs in bins that start below R (default: 4 cells)",
    )
