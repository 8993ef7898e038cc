"""Steps that every rank takes together."""

from __future__ import annotations

from contextlib import contextmanager
from typing import Any, Callable, Iterable, Iterator, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..maths.points import BLOCK_BYTES, counting_order
from ..messages import portable
from .machine import in_threads, thread_map

Comm = MPI.Comm


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank of ``comm`` if the block fails on any. It must not communicate."""
    mine = None
    try:
        yield
    except Exception as error:
        mine = error
    if not comm.allreduce(mine is not None, MPI.LOR):
        return
    errors = comm.allgather(None if mine is None else portable(mine))
    first_rank = next(rank for rank, error in enumerate(errors) if error is not None)
    raise mine if mine is not None and first_rank == comm.rank else errors[first_rank]


def sum_over_ranks(comm: Comm, values: ArrayLike) -> NDArray:
    """The sum of the array ``values`` over the ranks of ``comm``, on each of them."""
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def parallel_map(comm: Comm, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``map(function, items)``, with the items dealt out and all the results on each rank."""
    with shared_errors(comm):
        mine = thread_map(function, items[comm.rank :: comm.size])
    by_rank = comm.allgather(mine)
    return [by_rank[i % comm.size][i // comm.size] for i in range(len(items))]


def deal(
    comm: Comm, items: Callable[[], Iterable[Any]], convert: Callable[[Any], Any]
) -> list[Any]:
    """Hand out a stream that only one rank can read, an item to each rank in turn.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks. An error on any is raised on all.
    items : callable
        Called on rank 0. No item may be None.
    convert : callable
        Applied to each item by the rank that gets it. The results are returned.
    """
    private = comm.Dup()
    mine: list[Any] = []
    try:
        with shared_errors(comm):
            if comm.rank:
                arriving = iter(lambda: private.recv(source=0), None)
                try:
                    mine.extend(map(convert, arriving))
                finally:
                    for _ in arriving:  # after an error, so that rank 0 is not left waiting
                        pass
            else:
                try:
                    for number, item in enumerate(items(), start=1):
                        if number % comm.size:
                            private.send(item, dest=number % comm.size)
                        else:
                            mine.append(convert(item))
                finally:
                    for rank in range(1, comm.size):
                        private.send(None, dest=rank)
    finally:
        private.Free()
    return mine


def exchange(comm: Comm, rows: NDArray, counts: ArrayLike, out: NDArray | None = None) -> NDArray:
    """Send consecutive rows to each rank, and return those received, in order of rank.

    MPI's counts are 32-bit. Here they count rows, which lets a message pass 2 GB.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    rows : ndarray, (n, ...)
        What this rank sends.
    counts : array_like, (ranks,)
        How many of the rows go to each rank.
    out : ndarray, optional
        Space for the rows received.
    """
    if comm.size == 1 and out is None:
        return rows
    sent = np.array(counts, dtype=np.int64)
    received = np.empty_like(sent)
    comm.Alltoall(sent, received)
    if out is None:
        out = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    row_type = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
    comm.Alltoallv([np.ascontiguousarray(rows), sent, row_type], [out, received, row_type])
    row_type.Free()
    return out


def gathered(comm: Comm, rows: NDArray) -> NDArray:
    """The ``rows`` of every rank of ``comm`` in turn, on each of them."""
    counts = np.array(comm.allgather(len(rows)))
    out = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
    comm.Allgatherv(np.ascontiguousarray(rows), [out, counts * int(np.prod(rows.shape[1:]))])
    return out


class PlaneExchange:
    """Between slabs, where a plane is whole on one rank, and a share of its rows on every rank.

    In each of the ``rounds``, every rank that has so many planes sends or receives one of them.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    edges : ndarray, (ranks + 1,)
        Of their slabs.
    counts, starts : ndarray, (ranks,)
        The number of rows in each rank's share, and the first of them.
    """

    def __init__(self, comm: Comm, edges: NDArray, counts: NDArray, starts: NDArray) -> None:
        self._comm = comm
        self._edges = edges
        self._counts = counts
        self._starts = starts
        self.own_planes = int(np.diff(edges)[comm.rank])
        self.rounds = range(np.diff(edges).max())

    def share(self, number: int, plane: NDArray, shares: NDArray) -> None:
        """Send this rank's ``plane`` of this ``number`` to the ``shares`` (planes, rows, ...)."""
        if self._comm.size == 1:
            shares[number] = plane
            return
        with self._messages(number, plane, shares) as (whole, shared):
            self._comm.Alltoallv(whole, shared)

    def collect(self, number: int, shares: NDArray, plane: NDArray) -> None:
        """The reverse of `share`, with the same ``number``, ``shares`` and ``plane``."""
        if self._comm.size == 1:
            plane[:] = shares[number]
            return
        with self._messages(number, plane, shares) as (whole, shared):
            self._comm.Alltoallv(shared, whole)

    @contextmanager
    def _messages(self, number: int, plane: NDArray, shares: NDArray) -> Iterator[tuple]:
        has_one = number < np.diff(self._edges)
        sizes = self._counts[self._comm.rank] * has_one
        row = MPI.BYTE.Create_contiguous(plane.itemsize * int(np.prod(plane.shape[1:]))).Commit()
        yield (
            [plane, (self._counts * has_one[self._comm.rank], self._starts), row],
            [shares, (sizes, sizes * (self._edges[:-1] + number)), row],
        )
        row.Free()


def send_to(comm: Comm, rows: NDArray, ranks: NDArray) -> NDArray:
    """Send each of ``rows`` to the rank beside it in ``ranks``, and return those received."""
    if np.any(ranks[1:] < ranks[:-1]):
        rows = rows.take(counting_order(ranks.astype(int), comm.size)[0], 0)
    return exchange(comm, rows, np.bincount(ranks, minlength=comm.size))


def slab_edges(planes: int, ranks: int) -> NDArray:
    """Rank i of ``ranks`` holds the planes from edges[i] up to edges[i + 1], which may be none."""
    return np.arange(ranks + 1) * planes // ranks


def add_planes(
    comm: Comm, add: Callable[[int, NDArray], None], index: NDArray, shape: Sequence[int]
) -> NDArray:
    """This rank's slab of a mesh to which every rank adds some planes.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    add : callable
        ``add(i, target)`` adds this rank's plane i to ``target``, (ny, nz).
    index : ndarray, (n,)
        Where along x each of those planes belongs.
    shape : sequence of int
        The mesh's.
    """
    edges = slab_edges(shape[0], comm.size)
    owners = np.searchsorted(edges, index, side="right") - 1
    start, stop = edges[comm.rank : comm.rank + 2]
    slab = np.zeros((stop - start, *shape[1:]))

    def fill(place: int) -> None:
        for i in np.flatnonzero(index == place):
            add(int(i), slab[place - start])

    thread_map(fill, range(start, stop))
    others = np.flatnonzero(owners != comm.rank)
    per_round = max(1, 4 * BLOCK_BYTES // (slab.itemsize * shape[1] * shape[2]))
    rounds = int(np.ceil(comm.allreduce(len(others), MPI.MAX) / per_round))
    for step in range(rounds):
        part = others[step::rounds]
        planes = np.zeros((len(part), *shape[1:]))
        for i, plane in zip(part, planes):
            add(i, plane)
        places = send_to(comm, index[part], owners[part])
        for place, plane in zip(places, send_to(comm, planes, owners[part])):
            slab[place - start] += plane
    return slab


def add_up(
    comm: Comm, shape: Sequence[int], add: Callable[[Any, NDArray], None], parts: Sequence[Any]
) -> NDArray:
    """The sum of some work over threads and ranks. An error on any rank is raised on all.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    shape : sequence of int
        Of the sum.
    add : callable
        ``add(some parts, sums)`` adds the work of some parts to an array of that shape.
    parts : sequence
        This rank's pieces of the work.
    """

    def of_thread(own: Sequence[Any]) -> NDArray:
        sums = np.zeros(shape)
        add(own, sums)
        return sums

    with shared_errors(comm):
        total = np.sum(in_threads(of_thread, parts), axis=0)
    return sum_over_ranks(comm, total)
