"""The commands that turn saved results into plots and tables."""

import io
import sys
from argparse import Namespace

import numpy as np
from mpi4py import MPI

from .. import plots, results
from ..survey.storage import write_text


def _plot(args: Namespace) -> None:
    loaded = [results.load(path, comm=MPI.COMM_SELF) for path in args.results]
    if args.terms and len(loaded) > 1:
        raise ValueError("--terms plots one result at a time")
    labels = [results.describe(result) for result in loaded]
    labels = labels if len(set(labels)) == len(labels) else [path.stem for path in args.results]
    (plots.plot_terms(loaded[0]) if args.terms else plots.plot_multipoles(loaded, labels)).savefig(args.output, dpi=130)


def _table(args: Namespace) -> None:
    text = results.table(results.load(args.result, comm=MPI.COMM_SELF))
    if args.output is None:
        sys.stdout.write(text)
    else:
        write_text(args.output, text)


def _covariance(args: Namespace) -> None:
    mocks = results.combine(args.results, comm=MPI.COMM_SELF)
    columns = {"k" if mocks.power else "r": mocks.x}
    for ell, mean, error in zip(mocks.poles, mocks.mean, mocks.error, strict=True):
        columns |= {f"mean_{ell}": mean, f"error_{ell}": error}
    about = f"{len(mocks.values)} mocks" + ", each with its shot noise taken from P_0" * mocks.power
    matrix = io.StringIO()
    np.savetxt(matrix, mocks.covariance, header=f"{about}\nall the bins of each multipole in turn: {mocks.poles}")
    args.output.mkdir(parents=True, exist_ok=True)
    write_text(args.output / "mean.txt", results.as_text([about, "error: the standard deviation of one mock"], columns))
    write_text(args.output / "covariance.txt", matrix.getvalue())
    print(f"wrote mean.txt and covariance.txt in {args.output}, from {about}")
    if len(mocks.values) <= len(mocks.covariance):
        print(
            f"warning: with fewer than {len(mocks.covariance) + 1} mocks this covariance cannot be inverted", file=sys.stderr
        )


def run(args: Namespace) -> int:
    """Rank 0 does the work."""
    try:
        if MPI.COMM_WORLD.rank == 0:
            {"plot": _plot, "table": _table, "covariance": _covariance}[args.command](args)
    except (ValueError, OSError) as error:
        print(f"beyondyamamoto: {error}", file=sys.stderr)
        return 2
    return 0
