"""The commands that turn saved results into plots, tables and other files. They start no MPI."""

from __future__ import annotations

import io
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import results
from ..results.bins import Regrouping
from ..results.covariance import matrix_class
from ..results.ensemble import check_invertible, matched_files, result_files
from ..results.matrix_file import SavedMatrix
from ..results.storage import read_state, write_file
from ..results.views import measurement_of
from .jobs import check_output, is_hdf5_name, refuse_inputs
from .messages import Status, collected_warnings, explain

_COVARIANCES = (results.GaussianCovariance, results.JointCovariance)
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")  # which launchers set


def run(args: Namespace) -> int:
    """Do what ``args`` asks, and return the exit status. Under mpirun only rank 0 works."""
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        return Status.DONE
    commands = {
        "plot": _plot,
        "table": _table,
        "covariance": _covariance,
        "join": _join,
        "rebin": _rebin,
        "export": _export,
        "jackknife": _jackknife,
    }
    try:
        with collected_warnings() as notices:
            commands[args.command](args)
    except (ValueError, OSError) as error:
        print(f"beyondyamamoto: {explain(error)}", file=sys.stderr)
        return Status.REFUSED
    for notice in notices:
        print(f"warning: {notice}", file=sys.stderr)
    return Status.DONE


def _open(path: Path) -> Any:
    """A result, a window matrix, a covariance or a stack."""
    state = read_state(path)
    kind = results.Stack if "members" in state else matrix_class(state)
    return kind.load(path) if kind else results.read(path)


def any_covariance(paths: list[Path]) -> Any:
    """A saved Gaussian covariance, or the ensemble of some mocks."""
    if len(paths) == 1 and paths[0].is_file():
        saved = _open(paths[0])
        if not isinstance(saved, _COVARIANCES):
            raise ValueError(f"{paths[0]} holds no covariance; give one, or the results of mocks")
        return saved
    return results.combine(paths)


def _plot(args: Namespace) -> None:
    from .. import plots

    check_output(args.output, [*args.results, *(args.covariance or [])])
    paths = result_files(args.results, with_matrices=len(args.results) == 1)
    if not paths:
        raise ValueError(f"{args.results[0]} holds no result")
    saved = [_open(path) for path in paths]
    if args.covariance and (args.terms or isinstance(saved[0], (SavedMatrix, results.Stack))):
        raise ValueError(
            "--covariance gives error bars to a result, and not to --terms or a matrix"
        )
    if isinstance(saved[0], results.WindowMatrix):
        figure = plots.plot_window(saved[0])
    elif isinstance(saved[0], _COVARIANCES):
        figure = plots.plot_covariance(saved[0])
    elif any(isinstance(each, results.Stack) for each in saved):
        raise ValueError("a stack of results or windows has no plot here; plot each member")
    elif args.terms:
        if len(saved) > 1:
            raise ValueError("--terms plots one result at a time")
        figure = plots.plot_terms(saved[0])
    else:
        choices = [map(results.describe, saved), (path.stem for path in paths), map(str, paths)]
        labels = next((c for c in map(list, choices) if len(set(c)) == len(c)), None)
        figure = plots.plot_multipoles(
            saved,
            labels,
            subtract_shot_noise=args.subtract_shot_noise,
            covariance=args.covariance and any_covariance(args.covariance),
        )
    figure.savefig(args.output, dpi=130)


def _table(args: Namespace) -> None:
    text = results.table(results.read(args.result), subtract_shot_noise=args.subtract_shot_noise)
    if args.output is None:
        sys.stdout.write(text)
    else:
        check_output(args.output, [args.result])
        write_file(args.output, text)


def _by_name(paths: list[Path], names: list[Path]) -> dict[str, Path]:
    """For --joint: the ``paths``, each under the name of one of some files or folders."""
    stems = [name.resolve().name if name.is_dir() else name.stem for name in names]
    if len(paths) != len(names) or len(set(stems)) < len(stems):
        raise ValueError(
            f"--joint takes one of each input for every statistic, and these need different "
            f"names: {' '.join(stems)}"
        )
    return dict(zip(stems, paths))


def _export(args: Namespace) -> None:
    windows, mocks = args.window or [], args.covariance or []
    check_output(args.output, [*args.inputs, *windows, *mocks])
    of_mocks = args.inputs[0].is_dir() or (len(args.inputs) > 1 and not args.joint)
    if (windows or mocks) and not (windows and mocks and not of_mocks):
        raise ValueError("a likelihood needs one result, its --window and its --covariance")
    if len(windows) > 1 and not args.joint:
        raise ValueError(
            "--window takes one file, unless there are several statistics with --joint"
        )

    def opened(paths: list[Path]) -> Any:
        if not args.joint:
            return _open(paths[0])
        return {name: _open(path) for name, path in _by_name(paths, args.inputs).items()}

    def combined(paths: list[Path]) -> Any:
        if not args.joint or (len(paths) == 1 and paths[0].is_file()):
            return any_covariance(paths)
        named = _by_name(paths, args.inputs)
        return results.combine(named) if all(map(Path.is_dir, paths)) else opened(paths)

    thing = combined(args.inputs) if of_mocks else opened(args.inputs)
    if windows:
        results.export(thing, args.output, window=opened(windows), covariance=combined(mocks))
    else:
        results.export(thing, args.output, counts=args.form and args.form == "counts")
    about = f", the covariance of {len(thing.values)} mocks" if of_mocks else ""
    print(f"wrote {args.output}{about}")


def _jackknife(args: Namespace) -> None:
    check_output(args.output, [args.result])
    covariance = results.read(args.result).jackknife_covariance()
    if is_hdf5_name(args.output):
        results.export(covariance, args.output)
    else:
        covariance.save(args.output)
    print(f"wrote {args.output}: the covariance from {covariance.attrs['jackknife']} regions")


def _write(thing: Any, path: Path) -> None:
    if is_hdf5_name(path):
        results.export(thing, path)
    else:
        thing.save(path)
    print(f"wrote {path}")


def _write_folder(by_name: dict[str, Any], folder: Path, inputs: list[Path]) -> None:
    if folder.resolve() in [path.resolve() for path in inputs]:
        raise ValueError(f"--output {folder} would replace its own input; give another name")
    refuse_inputs([folder / name for name in by_name], inputs)
    folder.mkdir(parents=True, exist_ok=True)
    for name, result in by_name.items():
        result.save(folder / name)
    print(f"wrote {len(by_name)} result(s) in {folder}")


def _rebin(args: Namespace) -> None:
    if args.factor is not None and args.edges is not None:
        raise ValueError("give --factor or --edges, not both")

    def rebinned(path: Path) -> Any:
        thing = _open(path)
        if args.uncut and isinstance(thing, (SavedMatrix, results.Stack)):
            raise ValueError("--uncut is for results; make the matrix again from the uncut one")
        thing = thing.uncut() if args.uncut else thing
        if isinstance(thing, results.Stack):
            kept = thing.cut(args.min, args.max)
            return kept.rebin(edges=args.edges) if args.edges else kept.rebin(args.factor or 1)
        old = thing.edges if isinstance(thing, SavedMatrix) else measurement_of(thing).edges
        kept = old[Regrouping.within(old, args.min, args.max).places]
        if args.factor is not None:
            kept = kept[Regrouping.by_factor(kept, args.factor).places]
        return thing.rebin(edges=kept if args.edges is None else args.edges)

    if not args.input.is_dir():
        check_output(args.output, [args.input])
        _write(rebinned(args.input), args.output)
        return
    paths = result_files([args.input])
    if not paths:
        raise ValueError(f"{args.input} holds no result")
    _write_folder({path.name: rebinned(path) for path in paths}, args.output, [args.input])


def _join(args: Namespace) -> None:
    if len(args.parts) < 2 or len({path.resolve() for path in args.parts}) < len(args.parts):
        raise ValueError("join takes two or more different results, or folders of them")
    if not any(path.is_dir() for path in args.parts):
        check_output(args.output, args.parts)
        _write(_joined(args.parts), args.output)
        return
    if not all(path.is_dir() for path in args.parts):
        raise ValueError("join takes only files or only folders")
    by_name = {name: _joined(paths) for name, paths in matched_files(args.parts).items()}
    _write_folder(by_name, args.output, args.parts)


def _joined(paths: list[Path]) -> Any:
    parts = [_open(path) for path in paths]
    try:
        joined = results.join(parts)
    except ValueError as error:
        raise ValueError(f"cannot join {' and '.join(map(str, paths))}: {error}") from None
    if not isinstance(joined, results.Stack):
        joined.attrs["part_files"] = [os.path.abspath(path) for path in paths]
    return joined


def _covariance(args: Namespace) -> None:
    if len(args.results) == 1 and args.results[0].is_file():
        raise ValueError(
            "one result has no scatter. Give the results of mocks, or make its covariance without "
            "them by beyondyamamoto gaussian-covariance"
        )
    mocks = results.combine(_by_name(args.results, args.results) if args.joint else args.results)
    statistics = mocks.statistics if args.joint else {"": mocks}
    about = f"{len(mocks.values)} mocks"
    if any(each.power for each in statistics.values()):
        about += ", each with its shot noise taken from P_0"
    order = "; then ".join(f"{name} {each.poles}".strip() for name, each in statistics.items())
    matrix = io.StringIO()
    header = f"{about}\nall the bins of each multipole in turn: {order}"
    np.savetxt(matrix, mocks.covariance, header=header)

    files = {}
    for name, each in statistics.items():
        columns = {"k" if each.power else "r": each.x}
        for ell, mean, error in zip(each.poles, each.mean, each.error):
            columns[f"mean_{ell}"] = mean
            columns[f"error_{ell}"] = error
        notes = [about, "error: the standard deviation of one mock"]
        files[f"mean_{name}.txt" if name else "mean.txt"] = results.as_text(notes, columns)
    files["covariance.txt"] = matrix.getvalue()
    refuse_inputs([args.output / name for name in files], args.results)
    args.output.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_file(args.output / name, text)
    print(f"wrote {' and '.join(files)} in {args.output}, from {about}")
    check_invertible(mocks)
