"""The command that makes a saved result's Gaussian covariance, from its randoms' files."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from ..estimator.covariance import refuse_unserved
from ..grids.collective import on_root
from ..results import GaussianCovariance
from ..results.views import measurement_of
from .groups import run_on_all_ranks
from .progress import Progress
from .saved_result import (
    constraint_options,
    naming_cosmology,
    open_result,
    read_parts,
    write_matrix,
)
from .status import DONE
from .theory_table import USUAL_POLES, read_theory


def run(args: Namespace) -> int:
    """Write the covariance that ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _write_covariance(args, progress))


def _write_covariance(args: Namespace, progress: Progress) -> int:
    result = open_result(args)
    measurement = measurement_of(result)
    refuse_unserved(measurement)
    args.randoms2 = None

    def make() -> GaussianCovariance:
        theory: Any = (None, None, args.poles or USUAL_POLES)
        if args.theory is not None:
            table = (args.theory, args.poles, measurement.observable)
            theory = on_root(MPI.COMM_WORLD, lambda: read_theory(*table))
        parts = list(read_parts(args, result, progress))
        with naming_cosmology(parts):
            randoms = [part.take_randoms()[0] for part in parts]
            return result.gaussian_covariance(*theory, **constraint_options(args), randoms=randoms)

    covariance = write_matrix(make, args.output, progress)
    progress.say(
        f"wrote {args.output}: the Gaussian covariance of {len(covariance.matrix)} values, from "
        f"{args.theory or 'a smooth fit to them'}"
    )
    return DONE
