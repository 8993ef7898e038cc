"""The command that makes a saved result's Gaussian covariance, from its randoms' files."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..catalogs.formats.text import read_curves
from ..covariance.smooth_theory import default_edges
from ..estimator.covariance import refuse_unserved
from ..grids.collective import on_root
from ..results import GaussianCovariance
from ..results.bins import bin_means
from ..results.views import measurement_of
from .groups import run_on_all_ranks
from .progress import Progress
from .saved_result import naming_cosmology, open_result, read_parts, write_matrix
from .status import DONE


def run(args: Namespace) -> int:
    """Write the covariance that ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _write_covariance(args, progress))


def _write_covariance(args: Namespace, progress: Progress) -> int:
    result = open_result(args)
    refuse_unserved(measurement_of(result))
    args.randoms2 = None
    theory = on_root(MPI.COMM_WORLD, lambda: _read_theory(args.theory, len(args.poles)))

    def make() -> GaussianCovariance:
        parts = list(read_parts(args, result, progress))
        with naming_cosmology(parts):
            return result.gaussian_covariance(
                *theory,
                args.poles,
                args.integral_constraint,
                regions=args.regions,
                randoms=[part.take_randoms()[0] for part in parts],
            )

    covariance = write_matrix(make, args.output, progress)
    progress.say(
        f"wrote {args.output}: the Gaussian covariance of {len(covariance.matrix)} values, from "
        f"{args.theory or 'a smooth fit to them'}"
    )
    return DONE


def _read_theory(path: Path | None, poles: int) -> tuple[NDArray | None, NDArray | None]:
    """The edges and multipoles of the table at ``path``, which end where it does."""
    if path is None:
        return None, None
    try:
        k, *columns = read_curves(path)
    except ValueError as error:
        raise ValueError(f"--theory {path} is not a table of numbers: {error}") from None
    if len(columns) != poles or len(k) < 2 or not (k[0] >= 0 and np.all(np.diff(k) > 0)):
        raise ValueError(
            f"--theory {path} has {len(columns) + 1} column(s) and {len(k)} row(s). It needs a "
            f"column of different k, and one for each of the {poles} multipoles of --poles"
        )
    edges = default_edges()
    edges = np.append(edges[edges < k[-1]], min(k[-1], 2 * edges[-1]))
    # Below its first row the power falls in proportion to k.
    return edges, np.array([np.interp(bin_means(edges), [0, *k], [0, *each]) for each in columns])
