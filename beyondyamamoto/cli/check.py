"""The command that shows whether an installation works, on the ranks that it is given."""

from __future__ import annotations

import logging
import platform
import time
from argparse import Namespace
from collections import Counter

import numpy as np
from mpi4py import MPI
from nbodykit.lab import ArrayCatalog
from numpy.typing import NDArray
from scipy.special import eval_legendre, spherical_jn

from ..checks import USUAL_POLES
from ..maths.jit import cache_folder
from ..parallel.machine import machine_memory
from ..parallel.memory import GB
from ..power.algorithm import PairwiseFFTPower
from ..power.catalog import FKPCatalog
from ..results.record import versions
from .groups import run_on_all_ranks
from .messages import Progress, Status

_BINS = {"kmin": 0.03, "kmax": 0.1, "dk": 0.03}
_ALLOWED = 1e-3  # of the largest multipole


def run(args: Namespace) -> int:
    """Print the report. The exit status is the same on every rank."""
    return run_on_all_ranks(_check)


def _check(progress: Progress) -> int:
    world = MPI.COMM_WORLD
    say = progress.say
    say(f"Python {platform.python_version()}")
    say(", ".join(f"{name} {version}" for name, version in versions().items()))
    say(f"MPI library: {' '.join(MPI.Get_library_version().splitlines()[0].split()).strip(chr(0))}")
    hosts = Counter(world.allgather((MPI.Get_processor_name(), machine_memory())))
    places = [
        f"{count} on {host} ({memory / GB:.0f} GB)" for (host, memory), count in hosts.items()
    ]
    say(f"{world.size} rank(s): {', '.join(places)}")
    say(f"compiled loops are kept in: {cache_folder() or 'no folder; set NUMBA_CACHE_DIR'}")
    # A wide, nearby survey, whose objects sit on the nodes so that painting moves none.
    objects, cells, cell, centre = 300, 16, 20.0, np.array([10.0, 30.0, 330.0])
    generator = np.random.default_rng(0)
    position = centre + cell * generator.integers(2 - cells // 2, cells // 2 - 1, (objects, 3))
    weight = generator.normal(size=objects)
    mine = slice(world.rank, None, world.size)
    catalog = ArrayCatalog({"Position": position[mine], "Weight": weight[mine]})
    mesh = FKPCatalog(catalog, None).to_mesh(
        Nmesh=cells, BoxSize=cells * cell, BoxCenter=centre, resampler="nnb", dtype="f8"
    )
    logging.getLogger("PairwiseFFTPower").setLevel(logging.ERROR)  # 'nnb' needs no compensation
    passed = True
    for los in ("bisector", "midpoint"):
        start = time.monotonic()
        result = PairwiseFFTPower(mesh, USUAL_POLES, **_BINS, los=los, order="exact", norm=1)  # type: ignore[arg-type]
        measured = np.array([result.poles[f"power_{ell}"].real for ell in USUAL_POLES])
        expected = _pair_sum(position, weight, los, result.edges)
        error = abs(measured - expected).max() / abs(expected).max()
        passed = passed and bool(error < _ALLOWED)
        say(
            f"{los}: P_l differs from a direct sum over pairs by {error:.0e}, where {_ALLOWED:.0e} "
            f"is allowed ({time.monotonic() - start:.1f} s)"
        )
    say("passed" if passed else "FAILED")
    return Status.DONE if passed else Status.SOME_FAILED


def _pair_sum(position: NDArray, weight: NDArray, los: str, k_edges: NDArray) -> NDArray:
    """The definition, with none of the estimator's code: (poles, bins)."""
    first, second = np.triu_indices(len(weight), 1)
    ends = position if los == "midpoint" else position / np.linalg.norm(position, axis=1)[:, None]
    sight = ends[first] + ends[second]
    lag = position[second] - position[first]
    separation = np.linalg.norm(lag, axis=1)
    mu = (lag * sight).sum(axis=1) / np.linalg.norm(sight, axis=1) / np.maximum(separation, 1)
    x, rule = np.polynomial.legendre.leggauss(24)
    power = np.zeros((len(USUAL_POLES), len(k_edges) - 1))
    distinct, shell = np.unique(separation, return_inverse=True)
    for row, column in np.ndindex(power.shape):
        ell = USUAL_POLES[row]
        k = np.interp(x, [-1, 1], k_edges[column : column + 2])
        bessel = np.average(spherical_jn(ell, k[:, None] * distinct), 0, rule * k**2)[shell]
        pairs = 2 * (weight[first] * weight[second]) @ (bessel * eval_legendre(ell, mu))
        power[row, column] = (2 * ell + 1) * (-1) ** (ell // 2) * pairs
    power[0] += weight @ weight
    return power
