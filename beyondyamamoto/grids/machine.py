"""Whether a job fits in the machines that it runs on."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from mpi4py import MPI
from numpy.typing import ArrayLike

from .collective import Comm, together


def slab_bytes(shape: ArrayLike, ranks: int) -> float:
    """The size of the thickest slab of a float64 mesh."""
    nx, ny, nz = np.asarray(shape, dtype=float)
    return float(8 * np.ceil(nx / ranks) * ny * nz)


def machine_memory() -> float:
    """The bytes of this machine, or of the container or job if that is limited to fewer."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().rsplit("::/", 1)[1].strip())
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return float(min(limits))


def require_memory(comm: Comm, per_rank: float, remedy: str) -> None:
    """Refuse, on every rank, a job that the ranks of any one machine cannot hold."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    with together(comm):
        if ranks * per_rank > machine_memory():
            raise MemoryError(
                f"this needs about {per_rank / 1e9:.3g} GB on each of {ranks} rank(s) of a machine with "
                f"{machine_memory() / 1e9:.3g} GB. Spread the ranks over more machines, or {remedy}"
            )
