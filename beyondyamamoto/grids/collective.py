"""Steps that every rank takes together."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

Comm = MPI.Comm


def _portable(error: Exception) -> Exception:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank if the block fails on any. The block itself must not communicate."""
    mine = None
    try:
        yield
    except Exception as error:
        mine = error
    if comm.allreduce(mine is not None, MPI.LOR):
        errors = comm.allgather(None if mine is None else _portable(mine))
        rank, first = next((rank, error) for rank, error in enumerate(errors) if error is not None)
        raise mine if mine is not None and rank == comm.rank else first


def on_root(comm: Comm, function: Callable[[], Any]) -> Any:
    """Call ``function`` on rank 0; every rank gets its result or its error."""
    with together(comm):
        result = function() if comm.rank == 0 else None
    return comm.bcast(result)


def allsum(comm: Comm, values: ArrayLike) -> NDArray:
    """The sum of an array over ranks."""
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def spread(comm: Comm, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``map``, with the items dealt out to the ranks and all results on each."""
    with together(comm):
        mine = [function(item) for item in items[comm.rank :: comm.size]]
    parts = comm.allgather(mine)
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def exchange(comm: Comm, rows: NDArray, counts: ArrayLike, out: NDArray | None = None) -> NDArray:
    """Send the next ``counts[rank]`` rows to each rank; return those received, in rank order.

    MPI counts are 32-bit, so they count rows, which lets a message pass 2 GB.
    """
    if comm.size == 1 and out is None:
        return rows
    sent = np.array(counts, dtype=np.int64)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    if out is None:
        out = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
    comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [out, received, row])
    row.Free()
    return out


def send_to(comm: Comm, rows: NDArray, ranks: NDArray) -> NDArray:
    """Send each row to the rank named beside it."""
    if np.any(ranks[1:] < ranks[:-1]):
        rows = rows[np.argsort(ranks, kind="stable")]
    return exchange(comm, rows, np.bincount(ranks, minlength=comm.size))


def slab_edges(planes: int, ranks: int) -> NDArray:
    """Rank i holds the planes from edges[i] up to edges[i + 1], which may be none."""
    return np.arange(ranks + 1) * planes // ranks


def add_planes(comm: Comm, planes: NDArray, index: NDArray, edges: NDArray) -> NDArray:
    """This rank's slab, after every rank adds its ``planes`` at ``index`` along x."""
    owners = np.searchsorted(edges, index, side="right") - 1
    slab = np.zeros((edges[comm.rank + 1] - edges[comm.rank], *planes.shape[1:]), planes.dtype)
    # A few planes at a time, so that the buffers stay small beside the slab.
    step = max(1, 2**24 // (planes.itemsize * int(np.prod(planes.shape[1:]))))
    rounds = -(-comm.allreduce(len(index), MPI.MAX) // step)
    for turn in range(rounds):
        part = slice(turn, None, rounds)
        for i, plane in zip(
            send_to(comm, index[part], owners[part]), send_to(comm, planes[part], owners[part]), strict=True
        ):
            slab[i - edges[comm.rank]] += plane
    return slab
