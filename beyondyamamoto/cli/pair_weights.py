"""The flags about pair weights, and the command that measures their angular factors."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..files.formats.text import read_curves
from ..files.survey_files import read_catalog
from ..messages import on_root
from ..parallel.collective import Comm
from ..results.storage import write_file
from ..survey.pair_weights import PairWeights, angular_factors
from .groups import run_on_all_ranks
from .jobs import check_output, split_files
from .messages import Progress, Status, collected_warnings, flag

_HEADER = ("theta_low", "theta_high", "factor")
_OPTIONS = ("within", "normalization", "realizations")


def pair_weights_of(args: Namespace, comm: Comm) -> PairWeights | None:
    """Those that ``args`` asks for. The first rank of ``comm`` reads any table of factors."""
    path = getattr(args, "angular", None)
    given = {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    if not (args.bits_column or path):
        if given:
            raise ValueError(f"{flag(next(iter(given)))} is for --pair-weights, which is not given")
        return None
    angular = on_root(comm, lambda: _read_factors(Path(path))) if path else None
    return PairWeights(args.bits_column, angular=angular, **given)


def _read_factors(path: Path) -> tuple[list[float], list[float]]:
    try:
        columns = list(read_curves(path, _HEADER).values())
    except (ValueError, OSError) as error:
        raise ValueError(f"cannot use {path} for --angular: {error}") from None
    if len(columns) == 2:  # angles, between which the factors are interpolated
        return columns[0].tolist(), columns[1].tolist()
    if len(columns) != len(_HEADER) or not np.allclose(columns[0][1:], columns[1][:-1], atol=0):
        raise ValueError(
            f"cannot use {path} for --angular: it needs the columns {' '.join(_HEADER)}, with each "
            "bin starting where the last one ends"
        )
    return [*columns[0], columns[1][-1]], columns[2].tolist()


def run(args: Namespace) -> int:
    """Write the factors that ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _write_factors(args, progress))


def _write_factors(args: Namespace, progress: Progress) -> int:
    world, files = MPI.COMM_WORLD, [split_files(each) for each in (args.parent, args.fibred)]
    on_root(world, lambda: check_output(args.output, [*files[0], *files[1]]))
    weights = pair_weights_of(args, world)
    edges = args.edges or np.geomspace(1e-4, args.within or PairWeights.within, 41)
    columns = {"ra": args.ra, "dec": args.dec, "redshift": "1", "with_nbar": False}  # only angles
    with collected_warnings() as notices:
        parent = read_catalog(files[0], weight=args.parent_weight, **columns)
        fibred = read_catalog(files[1], weight=args.weight, bits_column=args.bits_column, **columns)
        edges, factors = angular_factors(parent, fibred, edges, weights)
    rows = (" ".join(f"{x:.9g}" for x in row) for row in zip(edges, edges[1:], factors))
    on_root(
        world, lambda: write_file(args.output, "\n".join([f"# {' '.join(_HEADER)}", *rows, ""]))
    )
    for notice in notices:
        progress.say(f"warning: {notice}")
    progress.say(f"wrote {args.output}: factors from {factors.min():.4g} to {factors.max():.4g}")
    return Status.DONE
