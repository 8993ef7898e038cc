"""What meshes take on a rank, and whether a job fits in the machines that it runs on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
import psutil
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..accuracy import Accuracy
from ..method import DEFAULT_TOLERANCE
from .collective import Comm, shared_errors
from .machine import machine_memory, ranks_on_machine

GB = 1e9
FLOAT_BYTES = 8
LIBRARY_BYTES = 8e7  # the work space of the libraries that we call, and what the allocator keeps
# A job that is short of memory holds this many times less of its transforms, in more passes.
PASS_MULTIPLIERS = (1, 2, 4, 8)


@dataclass(frozen=True)
class Cost:
    """The size of one measurement.

    Attributes
    ----------
    transforms : int
        The number of Fourier transforms.
    memory : float
        The peak bytes on a rank, beyond Python and the catalogues.
    """

    transforms: int
    memory: float


def slab_bytes(shape: ArrayLike, ranks: int) -> float:
    """The size of the thickest slab, when ``ranks`` share a float64 mesh of this ``shape``."""
    nx, ny, nz = np.asarray(shape, dtype=float)
    return float(FLOAT_BYTES * np.ceil(nx / ranks) * ny * nz)


def shortcuts_apply(shape: ArrayLike, tolerance: float) -> bool:
    """Whether transforms of this ``shape`` are large enough, and the ``tolerance`` loose enough.

    If so, each statistic takes some shortcuts whose errors are well within that tolerance.
    """
    large = np.prod(np.asarray(shape, float)) >= Accuracy.current().shortcut_nodes
    return bool(large and tolerance >= DEFAULT_TOLERANCE)


def chosen_pass_factor(comm: Comm, needed: Callable[[int], float]) -> int:
    """The least of `PASS_MULTIPLIERS` for which the bytes ``needed`` on a rank are still free.

    If the machines of ``comm`` are too small even for the last, the job is refused. Collective.
    """
    require_memory(
        comm, needed(PASS_MULTIPLIERS[-1]), "use larger cells, fewer poles or a larger tolerance"
    )
    free = machine_memory() / ranks_on_machine(comm) - psutil.Process().memory_info().rss
    enough = [pass_factor for pass_factor in PASS_MULTIPLIERS if needed(pass_factor) <= free]
    return comm.allreduce(min(enough, default=PASS_MULTIPLIERS[-1]), MPI.MAX)


def fits_in_memory(comm: Comm, per_rank: float) -> bool:
    """Whether every machine can give ``per_rank`` bytes to each of its ranks of ``comm``."""
    return comm.allreduce(ranks_on_machine(comm) * per_rank <= machine_memory(), MPI.LAND)


def require_memory(comm: Comm, per_rank: float, remedy: str) -> None:
    """Refuse, on every rank, a job that the ranks of any one machine cannot hold.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    per_rank : float
        The bytes that each needs.
    remedy : str
        What the user can change, as the end of a sentence.
    """
    ranks = ranks_on_machine(comm)
    with shared_errors(comm):
        if ranks * per_rank > machine_memory():
            raise MemoryError(
                f"this needs about {per_rank / GB:.3g} GB on each of {ranks} rank(s) of a machine "
                f"with {machine_memory() / GB:.3g} GB. Spread the ranks over more machines, "
                f"or {remedy}"
            )
