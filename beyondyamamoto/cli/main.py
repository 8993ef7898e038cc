"""The command's options."""

import math
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

from .. import __version__


def order(text: str) -> int | str:
    return text if text == "exact" else int(text)


def names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _job_options(parser: ArgumentParser, los: str, default_order: int | str) -> None:
    add = parser.add_argument_group("files", "FITS, HDF5, BigFile or text, told apart by their contents").add_argument
    add("--data", nargs="+", required=True, metavar="FILE", help="one file for each mock; A+B joins two files")
    add("--randoms", nargs="+", required=True, type=Path, metavar="FILE", help="the files of one set of randoms")
    add("-o", "--output", required=True, type=Path, metavar="FOLDER", help="gets one JSON result for each mock")
    add("--table", help="the FITS extension, or HDF5 or BigFile group, in a file that has several")
    add("--names", type=names, metavar="A,B,...", help="the columns of text with no header")
    add("--randoms-names", type=names, metavar="A,B,...", help="the same for the randoms, if they differ")

    add = parser.add_argument_group(
        "columns", "a name in any letter case, or arithmetic such as 'A * (B + C - 1)'"
    ).add_argument
    add("--ra", help="in degrees (default: RA)")
    add("--dec", help="in degrees (default: DEC)")
    add("--redshift", help="(default: Z or REDSHIFT)")
    add("--weight", help="the completeness weight (default: WEIGHT if there is such a column, or else 1)")
    add("--randoms-weight", help="(default: as --weight, or 1 if the randoms have none of its columns)")

    group = parser.add_argument_group("survey")
    group.add_argument("--zmin", type=float, default=-math.inf, help="keep zmin <= z < zmax")
    group.add_argument("--zmax", type=float, default=math.inf)
    add = group.add_mutually_exclusive_group().add_argument
    add("--cosmology", choices=["Planck15", "Planck13", "WMAP9", "WMAP7", "WMAP5"], help="(default: Planck15)")
    add("--omega-m", type=float, help="flat Planck15 with this matter density")
    add = group.add_mutually_exclusive_group().add_argument
    add("--nbar", help="the column of n(z), in (h/Mpc)^3 (default: NZ or NBAR)")
    add("--area", type=float, help="square degrees; n(z) then comes from the randoms")
    add = group.add_mutually_exclusive_group().add_argument
    add("--p0", type=float, help="use FKP weights 1 / (1 + P0 n(z)) (default: none)")
    add("--fkp-weight", help="the column of FKP weights")

    add = parser.add_argument_group("estimator").add_argument
    add("--poles", nargs="+", type=int, default=[0, 2, 4], metavar="L", help="(default: 0 2 4)")
    add("--los", choices=["bisector", "midpoint", "endpoint"], default=los, help="(default: %(default)s)")
    add("--order", type=order, default=default_order, help="an integer or 'exact' (default: %(default)s)")
    add("--series", choices=["hermite", "taylor", "even"], default="hermite", help="(default: %(default)s)")
    add("--tolerance", type=float, default=1e-4, help="(default: %(default)s)")
    add("--resampler", choices=["nnb", "cic", "tsc", "pcs"], default="tsc", help="(default: %(default)s)")

    add = parser.add_argument_group("running").add_argument
    add("--group-size", type=int, metavar="RANKS", help="ranks that share one mock (default: all)")
    add("--dry-run", action="store_true", help="print the mesh, transforms and memory for --group-size ranks, and stop")


def _power_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("mesh and bins", "lengths in Mpc/h")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--nmesh", nargs="+", type=int, metavar="N", help="one number, or three")
    add("--cellsize", type=float, help="cubic cells; the box grows to fit")
    add = group.add_argument
    add("--boxsize", type=float, help="the side of a cubic box (default: fitted to the randoms)")
    add("--boxpad", type=float, default=0.02, help="the fitted box's margin (default: %(default)s)")
    add("--interlaced", action="store_true")
    add("--dtype", choices=["f8", "f4"], default="f8", help="f4 runs a series in single precision")
    add("--kmin", type=float, default=0.0)
    add("--kmax", type=float, help="edges are arange(kmin, kmax, dk), as in nbodykit (default: Nyquist)")
    add("--dk", type=float, help="(default: the fundamental frequency)")


def _correlation_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("mesh and bins", "lengths in Mpc/h").add_argument
    add("--rmin", type=float, default=20.0, help="(default: %(default)s)")
    add("--rmax", type=float, default=200.0, help="(default: %(default)s)")
    add("--bins", type=int, default=18, help="(default: %(default)s)")
    add("--log", action="store_true", help="space the bins logarithmically")
    add("--edges", nargs="+", type=float, metavar="R", help="the bin edges, in place of the four options above")
    add("--nmu", type=int, help="also measure this many wedges")
    add("--cellsize", type=float, help="(default: chosen from the bins)")
    add("--count-below", type=float, metavar="R", help="count pairs in bins that start below R (default: 4 cells)")


def parser() -> ArgumentParser:
    top = ArgumentParser("beyondyamamoto", description="Survey multipoles about each pair's midpoint or bisector.")
    top.add_argument("--version", action="version", version=__version__)
    add = top.add_subparsers(dest="command", required=True).add_parser
    ending = "Exit status: 0 all done, 1 some mocks failed, 2 refused before starting, 3 one rank failed alone."
    power = add("power", help="measure P_l(k) from catalogue files", epilog=ending, allow_abbrev=False)
    _job_options(power, "bisector", 2)
    _power_options(power)
    correlation = add("correlation", help="measure xi_l(r) from catalogue files", epilog=ending, allow_abbrev=False)
    _job_options(correlation, "midpoint", "exact")
    _correlation_options(correlation)

    plot = add("plot", help="plot saved results")
    plot.add_argument("results", nargs="+", type=Path)
    plot.add_argument("-o", "--output", required=True, type=Path, help="a .png, .pdf or .svg file")
    plot.add_argument("--terms", action="store_true", help="plot each order's term")
    table = add("table", help="write a saved result as plain text")
    table.add_argument("result", type=Path)
    table.add_argument("-o", "--output", type=Path, help="(default: the screen)")
    covariance = add("covariance", help="write the mean and covariance of many results")
    covariance.add_argument("results", nargs="+", type=Path, help="a folder of results, or the results")
    covariance.add_argument("-o", "--output", required=True, type=Path, help="the folder for mean.txt and covariance.txt")
    return top


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    # Imported here so that --help does not start MPI.
    if args.command in ("power", "correlation"):
        from .batch import run
    else:
        from .reports import run
    return run(args)
