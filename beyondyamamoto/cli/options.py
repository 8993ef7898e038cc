"""The command's flags."""

from __future__ import annotations

import math
import sys
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from .. import __version__
from ..maths.lines_of_sight import LINES_OF_SIGHT
from ..maths.series import SERIES
from .messages import MEANINGS

MEASUREMENTS = ("power", "correlation")
_DEFAULT = "(default: %(default)s)"
_FILES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "FILE"}  # may be repeated
_POLES: dict[str, Any] = {"nargs": "+", "type": int, "default": [0, 2, 4], "metavar": "L"}


FROM_RANDOMS = ("window", "gaussian-covariance")  # the commands that read a result's randoms again
_CONSTRAINT_FLAG = "--integral-constraint"
_CONSTRAINTS = ("global", "radial")


class _Parser(ArgumentParser):
    """Takes --integral-constraint alone for 'global', whatever follows it."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        for place, (word, following) in enumerate(zip(words, [*words[1:], ""])):
            abbreviates = word.startswith("--i") and _CONSTRAINT_FLAG.startswith(word)
            if self.prog.endswith(FROM_RANDOMS) and abbreviates and following not in _CONSTRAINTS:
                words[place] = f"{_CONSTRAINT_FLAG}={_CONSTRAINTS[0]}"
        return super().parse_known_args(words, namespace)


def order(text: str) -> int | str:
    """An integer, or 'exact'. argparse quotes this function's name when ``text`` is neither."""
    return text if text == "exact" else int(text)


def names(text: str) -> list[str]:
    """The names in ``text``, split by commas or spaces."""
    return text.replace(",", " ").split()


def norm(text: str) -> float | str:
    """A number, or 'mesh'. argparse quotes this function's name when ``text`` is neither."""
    return text if text == "mesh" else float(text)


def regions(text: str) -> int | str:
    """A number of regions, or else the ``text`` as the name of a column."""
    return int(text) if text.lstrip("-").isdigit() else text


def parser() -> ArgumentParser:
    """The parser of the whole command."""
    top = _Parser(
        "beyondyamamoto", description="Survey multipoles about each pair's midpoint or bisector."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    power = _measurement(commands, "power", "P_l(k)", los="bisector", default_order=2)
    _add_power_mesh(power)
    about = "The field of --data2 if there is one, or else of --data, is then the momentum."
    add = power.add_argument_group("velocities", about).add_mutually_exclusive_group().add_argument
    add("--velocity", help="the column of radial velocities in km/s (default: none)")
    add("--log-distance", help="or that of log-distance ratios (default: none)")
    correlation = _measurement(commands, "correlation", "xi_l(r)", "midpoint", "exact")
    _add_correlation_mesh(correlation)
    correlation.add_argument(
        "--jackknife",
        type=regions,
        metavar="N|COLUMN",
        help="so many regions on the sky, or those that a column names (default: none)",
    )
    _add_angular_factors(commands)
    _add_window(commands)
    _add_gaussian_covariance(commands)
    _add_reports(commands)
    _command(commands, "check", "show the versions and ranks, and test a small measurement")
    return top


def _command(commands: Any, name: str, about: str, **options: Any) -> ArgumentParser:
    return commands.add_parser(
        name, help=about, description=f"{about[0].upper()}{about[1:]}.", **options
    )


def _add_output(add: Any, about: str, metavar: str = "FILE") -> None:
    add("-o", "--output", required=True, type=Path, metavar=metavar, help=f"{about} (required)")


def _from_randoms(commands: Any, name: str, about: str) -> ArgumentParser:
    """A command that makes a matrix of a saved result, and the flags that all of those have."""
    command = _command(commands, name, about)
    add = command.add_argument
    add("result", type=Path, help="a result of power, correlation or join")
    _add_output(add, "gets the matrix as JSON, or as HDF5 for lsstypes if it ends in .h5")
    add(
        "--randoms",
        **_FILES,
        help="for a join, one for each part (default: the files that the result records)",
    )
    add("--randoms2", **_FILES, help="a second tracer's randoms (default: those that it records)")
    about = "the theory's multipoles (default: 0 2 4, with any odd ones that two tracers have, or "
    about += "those that the header of --theory names)"
    add("--poles", nargs="+", type=int, metavar="L", help=about)
    add(
        _CONSTRAINT_FLAG,
        choices=_CONSTRAINTS,
        default=False,
        help="which mean densities were taken from the data: the survey's, which the flag alone "
        "also means, or that at every redshift (default: none)",
    )
    add("--regions", metavar="COLUMN", help="of the randoms, within which (default: one region)")
    add(
        "--shared-regions",
        nargs="*",
        metavar="NAME=SHARE",
        help="alone, for a join: a region is one across all its parts, as DESI's are; or for one "
        "part, its share of each such region's galaxies (default: none is shared)",
    )
    # A result from the command records these. For one from a script they must be given.
    _add_columns(command)
    _add_survey(command)
    return command


def _add_pair_weights(command: ArgumentParser) -> Any:
    """The flags about bits. Returns the function that adds another to their group."""
    about = "--weight must hold each galaxy's own inverse probability."
    add = command.add_argument_group("pair weights", about).add_argument
    add(
        "--pair-weights",
        dest="bits_column",
        metavar="COLUMN",
        help="of bits, such as BITWEIGHTS (default: none)",
    )
    add("--within", type=float, metavar="DEGREES", help="the angle that they reach (default: 1)")
    add("--normalization", choices=["total", "counter"], help="as in pycorr (default: total)")
    add("--realizations", type=int, help="with the real one (default: one more than the bits)")
    return add


def _add_angular_factors(commands: Any) -> None:
    about = "measure the parent's pairs over the fibred ones, for --angular"
    command = _command(commands, "angular-factors", about)
    add = command.add_argument
    add("parent", help="the file of all the targets; A+B joins two")
    add("fibred", help="that of those which got a fibre")
    _add_output(add, "gets a table of the bins and their factors")
    add(
        "--edges",
        nargs="+",
        type=float,
        metavar="DEGREES",
        help="(default: 40 logarithmic bins from 0.0001 to --within)",
    )
    add("--ra", help="right ascension in degrees (default: RA)")
    add("--dec", help="declination, likewise (default: DEC)")
    add("--weight", help="of the fibred targets (default: WEIGHT if there is one, or else 1)")
    add("--parent-weight", default="1", help=f"of the parent's {_DEFAULT}")
    _add_pair_weights(command)


def _add_gaussian_covariance(commands: Any) -> None:
    about = "make the covariance of a saved result, without mocks"
    command = _from_randoms(commands, "gaussian-covariance", about)
    command.add_argument(
        "--together-with",
        **_FILES,
        type=Path,
        help="more results, for a joint covariance; each is named as its file is (default: none)",
    )
    command.add_argument(
        "--theory",
        action="append",
        type=Path,
        metavar="FILE",
        help="text with columns such as k P0 P2 P4, without shot noise, which are found by its "
        "header and interpolated. Repeat it for each result, or for two tracers give P11, P22 and "
        "P12 (default: a smooth fit to each result)",
    )
    command.add_argument(
        "--shot-noise-factor",
        metavar="X",
        default="1",
        help="a number, or what to fit it to: 'jackknife', a folder of mocks, or a saved "
        f"covariance {_DEFAULT}",
    )
    _add_linear_theory(command, "the theory is linear, with the cosmology's P(k)", growth="auto")


def _add_window(commands: Any) -> None:
    command = _from_randoms(commands, "window", "make the window matrix of a saved result")
    add = command.add_argument
    add("--step", type=float, help="the width of its bins (default: 0.001 h/Mpc, or 1 Mpc/h)")
    add(
        "--max",
        type=float,
        help="its last edge, in h/Mpc or Mpc/h (default: the result's and the window's reach, or "
        "10 h/Mpc in widening bins for a cut on angles)",
    )
    add("--edges", nargs="+", type=float, metavar="X", help="in place of those two (default: none)")
    add(
        "--from-power",
        action="store_true",
        help="for xi, take P_l(k) as the theory (default: xi_l)",
    )
    _add_linear_theory(command, "the matrix takes the linear P(k)", growth="1")


def _add_linear_theory(command: ArgumentParser, effect: str, growth: str) -> None:
    about = (
        f"With --bias, {effect}. Each value is a number or arithmetic on z, and two are for two "
    )
    about += "tracers. 'auto' is from the cosmology, or the randoms."
    add = command.add_argument_group("linear theory", about).add_argument
    values: dict[str, Any] = {"nargs": "+", "metavar": "X"}
    add("--bias", **values, help="b (default: a theory of multipoles)")
    add("--growth-rate", **values, help="f (default: auto)")
    add("--alpha", **values, help="d ln(r^2 n) / d ln r, or auto (default: 0)")
    add("--growth", **values, help=f"D, or auto for P(k) at z = 0 (default: {growth})")
    add("--hubble", **values, help="aH in km/s per Mpc/h, for velocities (default: auto)")
    add("--magnification", **values, help="s, which then sets --alpha auto (default: none)")
    add("--evolution", **values, help="b_e, likewise (default: from s and the randoms)")
    add("--f-nl", type=float, help="local primordial non-Gaussianity (default: none)")
    add("--p", type=float, help="its bias goes as b - p (default: 1)")


def _add_reports(commands: Any) -> None:
    def add_shot_noise(add: Any) -> None:
        about = "take the shot noise from P_0 (default: it is left in)"
        add("--subtract-shot-noise", action="store_true", help=about)

    add = _command(
        commands, "join", "combine galactic caps: results, matrices or folders"
    ).add_argument
    add(
        "parts",
        nargs="+",
        type=Path,
        help="results, windows or covariances, or folders matched by name",
    )
    _add_output(add, "a file, or for folders a folder", "OUT")

    add = _command(commands, "rebin", "merge bins, or keep a range of them").add_argument
    add("input", type=Path, help="a result, a window, a covariance, or a folder of results")
    _add_output(add, "a file, or for a folder a folder", "OUT")
    add("--min", type=float, help="first drop the bins below this k or r (default: none)")
    add("--max", type=float, help="and those above this (default: none)")
    add(
        "--uncut",
        action="store_true",
        help="put back the pairs of a result's --theta-cut (default: off)",
    )
    add("--factor", type=int, help="then make one bin of so many (default: 1)")
    add("--edges", nargs="+", type=float, metavar="X", help="or keep these edges (default: all)")

    def add_covariance(add: Any, about: str) -> None:
        about += ": a Gaussian one, or mocks or their folder (default: none)"
        add("--covariance", **_FILES, type=Path, help=about)

    def add_joint(add: Any) -> None:
        about = "each input is one statistic of the same mocks, named as its file or folder is"
        add("--joint", action="store_true", help=f"{about} (default: off)")

    add = _command(commands, "export", "write HDF5 in the layout of lsstypes").add_argument
    add(
        "inputs", nargs="+", type=Path, help="a result, a window, a covariance, or mocks for theirs"
    )
    _add_output(add, "usually ending in .h5")
    add(
        "--window", **_FILES, type=Path, help="the result's, for a whole likelihood (default: none)"
    )
    add_covariance(add, "the result's")
    add_joint(add)
    add(
        "--as",
        dest="form",
        choices=["counts", "multipoles"],
        help="one xi's pair counts are for RascalC (default: those if it has a jackknife)",
    )

    add = _command(
        commands, "jackknife", "write the covariance from a result's jackknife"
    ).add_argument
    add("result", type=Path, help="a result of correlation --jackknife, or a join of those")
    _add_output(add, "gets the matrix as JSON, or as HDF5 for lsstypes if it ends in .h5")

    add = _command(commands, "plot", "plot saved results, a window or a covariance").add_argument
    add("results", nargs="+", type=Path, help="results, a folder of them, or a matrix")
    _add_output(add, "a .png, .pdf or .svg file")
    add_covariance(add, "for error bars on the first result")
    add("--terms", action="store_true", help="plot each order's term (default: their sum)")
    add_shot_noise(add)

    add = _command(commands, "table", "write a saved result as plain text").add_argument
    add("result", type=Path, help="a result of power, correlation or join")
    add("-o", "--output", type=Path, metavar="FILE", help="gets the table (default: the screen)")
    add_shot_noise(add)

    add = _command(
        commands, "covariance", "write the mean and covariance of many results"
    ).add_argument
    add("results", nargs="+", type=Path, help="a folder of results, or the results")
    _add_output(add, "gets mean.txt and covariance.txt", "FOLDER")
    add_joint(add)


def _measurement(
    commands: Any, name: str, symbol: str, los: str, default_order: int | str
) -> ArgumentParser:
    about = f"measure {symbol} from catalogue files"
    command = _command(commands, name, about, epilog=MEANINGS, allow_abbrev=False)
    _add_files(command)
    _add_columns(command)
    _add_survey(command)
    _add_estimator(command, los, default_order)
    _add_pair_weights(command)(
        "--angular", metavar="FILE", help="further factors, from angular-factors (default: none)"
    )
    add = command.add_argument_group("running").add_argument
    add("--group-size", type=int, metavar="RANKS", help="ranks that share one mock (default: all)")
    add(
        "--dry-run",
        action="store_true",
        help="print the mesh and memory for --group-size ranks, and stop (default: off)",
    )
    return command


def _add_files(command: ArgumentParser) -> None:
    about = "FITS, HDF5, BigFile, Parquet, .npy or text, told apart by their contents"
    add = command.add_argument_group("files", about).add_argument
    add("--data", **_FILES, help="one file for each mock; A+B joins two (required without --jobs)")
    add("--randoms", **_FILES, help="the files of one set of randoms (required without --jobs)")
    add("--shifted", **_FILES, help="the displaced randoms, after reconstruction (default: none)")
    add("--data2", **_FILES, help="a second tracer, for each mock or for all (default: none)")
    add("--randoms2", **_FILES, help="its randoms (default: --randoms)")
    add("--shifted2", **_FILES, help="its displaced randoms (default: none)")
    add(
        "--autos",
        action="store_true",
        default=None,
        help="with --data2, each tracer too, in FOLDER/first and FOLDER/second (default: off)",
    )
    add(
        "--jobs",
        type=Path,
        metavar="TABLE",
        help="text with the header 'name data randoms', and perhaps shifted, data2, randoms2 and "
        "shifted2; each row gives FOLDER/name.json (default: the options above)",
    )
    _add_output(add, "gets one JSON result for each mock", "FOLDER")
    add(
        "--table",
        help="the FITS extension, or HDF5 or BigFile group (default: the one with the columns)",
    )
    listed: dict[str, Any] = {"type": names, "metavar": "A,B,..."}
    add("--names", **listed, help="the columns of text or of a plain array (default: its header)")
    add("--randoms-names", **listed, help="those of the randoms (default: --names)")


def _add_columns(command: ArgumentParser) -> None:
    about = "a name in any letter case, or arithmetic such as 'A * (B + C - 1)'"
    add = command.add_argument_group("columns", about).add_argument
    add("--ra", help="right ascension in degrees, or in the file's stated unit (default: RA)")
    add("--dec", help="declination, likewise (default: DEC)")
    add("--redshift", help="the redshift (default: Z or REDSHIFT, or that of the --position)")
    add(
        "--position",
        nargs="+",
        metavar="AXIS",
        help="X Y Z, or one column of vectors, in Mpc/h from the observer (default: none)",
    )
    add("--weight", help="the completeness weight (default: WEIGHT if there is one, or else 1)")
    add("--randoms-weight", help="the randoms' (default: --weight, or 1 if they lack its columns)")


def _add_survey(command: ArgumentParser) -> None:
    group = command.add_argument_group("survey")
    add = group.add_argument
    add("--zmin", type=float, default=-math.inf, help="keep z >= ZMIN (default: no limit)")
    add("--zmax", type=float, default=math.inf, help="keep z < ZMAX (default: no limit)")
    add = group.add_mutually_exclusive_group().add_argument
    cosmologies = ["Planck15", "Planck13", "WMAP9", "WMAP7", "WMAP5"]
    add("--cosmology", choices=cosmologies, help="for distances (default: Planck15)")
    add("--omega-m", type=float, help="flat Planck15 with this matter density (default: its own)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--nbar", help="the column of n(z), in (h/Mpc)^3 (default: NZ or NBAR, or DESI's NX)")
    add(
        "--nbar-table",
        type=Path,
        metavar="FILE",
        help="text with z and n(z) in (h/Mpc)^3 (default: the column)",
    )
    add(
        "--area", type=float, help="square degrees, for n(z) from the randoms (default: the column)"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--p0", type=float, help="in (Mpc/h)^3, for FKP weights 1 / (1 + P0 n(z)) (default: none)")
    add("--fkp-weight", help="the column of FKP weights (default: none)")
    group.add_argument("--fkp-weight2", help="that of a second tracer (default: as the first)")


def _add_estimator(command: ArgumentParser, los: str, default_order: int | str) -> None:
    add = command.add_argument_group("estimator").add_argument
    add("--poles", **_POLES, help="the multipoles (default: 0 2 4)")
    add("--los", choices=list(LINES_OF_SIGHT), default=los, help=f"the line of sight {_DEFAULT}")
    add("--order", type=order, default=default_order, help=f"the last term, or 'exact' {_DEFAULT}")
    add("--series", choices=SERIES, default="hermite", help=f"for the midpoint's terms {_DEFAULT}")
    add(
        "--tolerance",
        type=float,
        default=1e-4,
        help=f"of an exact result, over the monopole {_DEFAULT}",
    )
    add(
        "--theta-cut",
        type=float,
        metavar="DEGREES",
        help="leave out pairs closer on the sky than this; DESI takes 0.05 (default: none)",
    )
    resamplers = ["nnb", "cic", "tsc", "pcs"]
    add("--resampler", choices=resamplers, default="tsc", help=f"for painting {_DEFAULT}")
    add(
        "--norm",
        type=norm,
        help="in (h/Mpc)^3, or 'mesh' for DESI's, which needs no n(z) (default: from n(z) for a "
        "power spectrum, and from the randoms for a correlation function)",
    )


def _add_power_mesh(command: ArgumentParser) -> None:
    group = command.add_argument_group("mesh and bins")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add(
        "--nmesh",
        nargs="+",
        type=int,
        metavar="N",
        help="cells a side, one number or three (required, or --cellsize)",
    )
    add(
        "--cellsize",
        type=float,
        help="of cubic cells in Mpc/h; the box grows to fit (required, or --nmesh)",
    )
    add = group.add_argument
    add(
        "--boxsize", type=float, help="a cubic box's side in Mpc/h (default: fitted to the randoms)"
    )
    add("--boxpad", type=float, default=0.02, help=f"the fitted box's relative margin {_DEFAULT}")
    add("--interlaced", action="store_true", help="cancel aliases by a second mesh (default: off)")
    add("--dtype", choices=["f8", "f4"], default="f8", help=f"the precision of a series {_DEFAULT}")
    add("--kmin", type=float, default=0.0, help=f"the first edge in h/Mpc {_DEFAULT}")
    add("--kmax", type=float, help="in h/Mpc; edges are arange(kmin, kmax, dk) (default: Nyquist)")
    add("--edges", nargs="+", type=float, metavar="K", help="in h/Mpc (default: from the others)")
    add("--dk", type=float, help="the bins' width in h/Mpc (default: the fundamental frequency)")


def _add_correlation_mesh(command: ArgumentParser) -> None:
    add = command.add_argument_group("mesh and bins").add_argument
    add("--rmin", type=float, default=20.0, help=f"the first edge in Mpc/h {_DEFAULT}")
    add("--rmax", type=float, default=200.0, help=f"the last edge in Mpc/h {_DEFAULT}")
    add("--bins", type=int, default=18, help=f"the number of bins {_DEFAULT}")
    add("--log", action="store_true", help="space the bins logarithmically (default: evenly)")
    add("--edges", nargs="+", type=float, metavar="R", help="in Mpc/h (default: from those four)")
    add("--nmu", type=int, help="also measure this many wedges (default: none)")
    add("--cellsize", type=float, help="of the mesh in Mpc/h (default: chosen from the bins)")
    add(
        "--count-below",
        type=float,
        metavar="R",
        help="count pairs in bins that start below R Mpc/h (default: about 4 cells)",
    )
