"""The commands that turn saved results into plots, tables and other files. They start no MPI."""

from __future__ import annotations

import io
import os
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import results
from ..results.ensemble import result_files
from ..results.storage import read_state, write_file
from .messages import collected_warnings, explain
from .outputs import check_output, is_hdf5_name
from .status import DONE, REFUSED

_DOTS_PER_INCH = 130
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")  # which launchers set
_CAP = re.compile(r"[-_.]?(NGC|SGC|North|South)", re.IGNORECASE)
_LISTED_NAMES = 5  # in a message


def run(args: Namespace) -> int:
    """Do what ``args`` asks, and return the exit status. Under mpirun only rank 0 works."""
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        return DONE
    commands = {
        "plot": _plot,
        "table": _table,
        "covariance": _covariance,
        "join": _join,
        "export": _export,
    }
    try:
        with collected_warnings() as notices:
            commands[args.command](args)
    except (ValueError, OSError) as error:
        print(f"beyondyamamoto: {explain(error)}", file=sys.stderr)
        return REFUSED
    for notice in notices:
        print(f"warning: {notice}", file=sys.stderr)
    return DONE


def _open(path: Path) -> Any:
    """A result or a matrix."""
    return results.WindowMatrix.load(path) if "matrix" in read_state(path) else results.read(path)


def _plot(args: Namespace) -> None:
    from .. import plots  # matplotlib is slow to import

    check_output(args.output, args.results)
    paths = result_files(args.results, with_matrices=len(args.results) == 1)
    if not paths:
        raise ValueError(f"{args.results[0]} holds no result")
    saved = [_open(path) for path in paths]
    if isinstance(saved[0], results.WindowMatrix):
        figure = plots.plot_window(saved[0])
    elif args.terms:
        if len(saved) > 1:
            raise ValueError("--terms plots one result at a time")
        figure = plots.plot_terms(saved[0])
    else:
        choices = [map(results.describe, saved), (path.stem for path in paths), map(str, paths)]
        labels = next((c for c in map(list, choices) if len(set(c)) == len(c)), None)
        figure = plots.plot_multipoles(saved, labels, subtract_shot_noise=args.subtract_shot_noise)
    figure.savefig(args.output, dpi=_DOTS_PER_INCH)


def _table(args: Namespace) -> None:
    text = results.table(results.read(args.result), subtract_shot_noise=args.subtract_shot_noise)
    if args.output is None:
        sys.stdout.write(text)
    else:
        check_output(args.output, [args.result])
        write_file(args.output, text)


def _export(args: Namespace) -> None:
    check_output(args.output, args.inputs)
    first = args.inputs[0]
    several = len(args.inputs) > 1 or first.is_dir()
    thing = results.combine(args.inputs) if several else _open(first)
    results.export(thing, args.output)
    about = f", the covariance of {len(thing.values)} mocks" if several else ""
    print(f"wrote {args.output}{about}")
    if several:
        _check_invertible(thing)


def _join(args: Namespace) -> None:
    if len(args.parts) < 2 or len({path.resolve() for path in args.parts}) < len(args.parts):
        raise ValueError("join takes two or more different results, or folders of them")
    if not any(path.is_dir() for path in args.parts):
        check_output(args.output, args.parts)
        joined = _joined(args.parts)
        if is_hdf5_name(args.output):
            results.export(joined, args.output)
        else:
            joined.save(args.output)
        print(f"wrote {args.output}")
        return
    if not all(path.is_dir() for path in args.parts):
        raise ValueError("join takes only files or only folders")
    if args.output.resolve() in [path.resolve() for path in args.parts]:
        raise ValueError(f"--output {args.output} would replace its own input; give another name")
    by_name = {name: _joined(paths) for name, paths in _matched(args.parts).items()}
    args.output.mkdir(parents=True, exist_ok=True)
    for name, joined in by_name.items():
        joined.save(args.output / name)
    print(f"wrote {len(by_name)} joined result(s) in {args.output}")


def _joined(paths: list[Path]) -> Any:
    parts = [_open(path) for path in paths]
    try:
        joined = results.join(parts)
    except ValueError as error:
        raise ValueError(f"cannot join {' and '.join(map(str, paths))}: {error}") from None
    joined.attrs["part_files"] = [os.path.abspath(path) for path in paths]
    return joined


def _matched(folders: list[Path]) -> dict[str, list[Path]]:
    """The results of each name, which may differ in the name of their galactic cap."""
    files = [result_files([folder]) for folder in folders]
    named = [{path.name: path for path in paths} for paths in files]
    if any(each.keys() != named[0].keys() for each in named):
        capless = [
            {_CAP.sub("", path.name).lstrip("-_"): path for path in paths} for paths in files
        ]
        if list(map(len, capless)) == list(map(len, files)):
            named = capless
    for folder, each in zip(folders, named):
        missing = sorted(set().union(*named) - each.keys())
        if missing or not each:
            raise ValueError(
                f"{folder} lacks {len(missing) or 'all the'} result(s) to join: "
                f"{' '.join(missing[:_LISTED_NAMES])}. Measure those first"
            )
    return {name: [each[name] for each in named] for name in named[0]}


def _covariance(args: Namespace) -> None:
    mocks = results.combine(args.results)
    about = f"{len(mocks.values)} mocks"
    if mocks.power:
        about += ", each with its shot noise taken from P_0"
    columns = {"k" if mocks.power else "r": mocks.x}
    for ell, mean, error in zip(mocks.poles, mocks.mean, mocks.error):
        columns[f"mean_{ell}"] = mean
        columns[f"error_{ell}"] = error
    means = results.as_text([about, "error: the standard deviation of one mock"], columns)
    matrix = io.StringIO()
    header = f"{about}\nall the bins of each multipole in turn: {mocks.poles}"
    np.savetxt(matrix, mocks.covariance, header=header)

    args.output.mkdir(parents=True, exist_ok=True)
    write_file(args.output / "mean.txt", means)
    write_file(args.output / "covariance.txt", matrix.getvalue())
    print(f"wrote mean.txt and covariance.txt in {args.output}, from {about}")
    _check_invertible(mocks)


def _check_invertible(mocks: results.Ensemble) -> None:
    if len(mocks.values) <= len(mocks.covariance):
        print(
            f"warning: with fewer than {len(mocks.covariance) + 1} mocks this covariance "
            "cannot be inverted",
            file=sys.stderr,
        )
