"""The commands that turn saved results into plots and tables. They start no MPI."""

from __future__ import annotations

import io
import os
import sys
from argparse import Namespace

import numpy as np

from .. import results
from ..results.storage import write_file
from .messages import explain
from .status import DONE, REFUSED

_DOTS_PER_INCH = 130
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")  # which launchers set


def run(args: Namespace) -> int:
    """Do what ``args`` asks, and return the exit status. Under mpirun only rank 0 works."""
    if any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
        return DONE
    command = {"plot": _plot, "table": _table, "covariance": _covariance}[args.command]
    try:
        command(args)
    except (ValueError, OSError) as error:
        print(f"beyondyamamoto: {explain(error)}", file=sys.stderr)
        return REFUSED
    return DONE


def _plot(args: Namespace) -> None:
    from .. import plots  # matplotlib is slow to import

    saved = [results.read(path) for path in args.results]
    if args.terms:
        if len(saved) > 1:
            raise ValueError("--terms plots one result at a time")
        figure = plots.plot_terms(saved[0])
    else:
        labels = [results.describe(result) for result in saved]
        if len(set(labels)) < len(labels):
            labels = [path.stem for path in args.results]
        figure = plots.plot_multipoles(saved, labels)
    figure.savefig(args.output, dpi=_DOTS_PER_INCH)


def _table(args: Namespace) -> None:
    text = results.table(results.read(args.result))
    if args.output is None:
        sys.stdout.write(text)
    else:
        write_file(args.output, text)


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
    if len(mocks.values) <= len(mocks.covariance):
        print(
            f"warning: with fewer than {len(mocks.covariance) + 1} mocks this covariance "
            "cannot be inverted",
            file=sys.stderr,
        )
