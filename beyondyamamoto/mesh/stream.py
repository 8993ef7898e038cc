"""The Fourier transforms of many weighted fields, handed over a small part at a time.

They are transformed along z in their slabs. One exchange then gives each rank the whole (x, y)
plane of each of its kz. It transforms one such plane along y, and then a few ky at a time, which we
call a tile, along x. The caller uses each tile at once, so no whole transform is ever held. Empty
rows and planes, padding and unwanted modes are skipped.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import Any, Callable, Iterator, Sequence, TypeVar

import numpy as np
from ducc0 import fft
from mpi4py import MPI
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..parallel.collective import PlaneExchange, slab_edges
from ..parallel.machine import in_threads, thread_count
from ..parallel.memory import FLOAT_BYTES
from .weights import WeightedField

# What stays in cache: the rows taken along z at a time, the planes along y, and the ky along x.
ROWS = 32
PLANES = 4
TILE = 16
# The transforms along z are held for one range of kz at a time, in the space of this many
# meshes. Each range repeats those transforms, so there are few.
_MESHES_HELD = 6
_MOST_RANGES = 4
_SMALL_BYTES = 8e8  # on all the ranks together: less is not worth a pass

T = TypeVar("T")


@dataclass(frozen=True)
class KzShares:
    """Which rank works on which kz. If the ranks outnumber them, several share each, by its ky.

    Parameters
    ----------
    count, ranks : int
        The numbers of kz, from 0, and of ranks.
    """

    count: int
    ranks: int

    @property
    def sharing(self) -> int:
        """The number of ranks that have each kz."""
        return max(self.ranks // self.count, 1)

    @property
    def most(self) -> int:
        """The number of kz on the busiest rank."""
        return ceil(self.count / self.ranks)

    def of(self, rank: int) -> NDArray:
        """The kz of one ``rank``."""
        return np.arange(rank // self.sharing, self.count, self.ranks)


@dataclass(frozen=True)
class StreamSize:
    """The size of some transforms, from which their passes and their memory follow.

    Parameters
    ----------
    nodes, shape : tuple of int
        The shape of the fields, and that to which they are padded.
    kz_count : int
        The number of kz that are wanted, from 0.
    z_functions, fields : int
        The numbers of transforms along z, and along y and x.
    dtype : dtype
        The real type in which they are done.
    """

    nodes: tuple[int, ...]
    shape: tuple[int, ...]
    kz_count: int
    z_functions: int
    fields: int
    dtype: Any

    @property
    def _complex_bytes(self) -> float:
        return 2.0 * np.dtype(self.dtype).itemsize

    @property
    def _kz_bytes(self) -> float:
        """Of the transforms along z, for one kz."""
        return self._complex_bytes * self.z_functions * self.nodes[0] * self.nodes[1]

    def allowance(self, pass_factor: int) -> float:
        """The bytes on all ranks that a pass aims at, with ``pass_factor`` times more passes."""
        mesh = FLOAT_BYTES * np.prod(self.nodes, dtype=float)
        whole = self._kz_bytes * self.kz_count
        return max(_MESHES_HELD * mesh, whole / _MOST_RANGES, _SMALL_BYTES) / pass_factor

    def kz_at_once(self, ranks: int, pass_factor: int) -> int:
        """How many kz each of the ``ranks`` takes in one pass, with this ``pass_factor``."""
        passes = ceil(self._kz_bytes * self.kz_count / self.allowance(pass_factor))
        return ceil(KzShares(self.kz_count, ranks).most / passes)

    def bytes(self, ranks: int, pass_factor: int, of_thread: float = 0.0) -> float:
        """What each of the ``ranks`` needs with this ``pass_factor``.

        ``of_thread`` is what the caller needs in each thread, for its work on one kz.
        """
        nx, ny, nz = self.shape
        at_once = self.kz_at_once(ranks, pass_factor)
        plane = self.nodes[1] * min(at_once * ranks, self.kz_count)
        along_z = self.z_functions * (plane + ROWS * nz)
        own_ky = ny / KzShares(self.kz_count, ranks).sharing + TILE
        along_y_and_x = self.fields * (self.nodes[0] * own_ky + 2 * (PLANES * ny + TILE * nx))
        work = max(self._complex_bytes * along_z, self._complex_bytes * along_y_and_x + of_thread)
        return at_once * self._kz_bytes + (thread_count() if ranks == 1 else 1) * work


class Stream:
    """sum_n f(n) exp(-2 pi i k.n / shape) for each weighted field. Every method is collective.

    Parameters
    ----------
    fields : sequence of WeightedField
        On one lattice.
    shape : tuple of int
        To which they are padded with zeros.
    kz_count : int
        The number of kz that are wanted, from 0.
    dtype : dtype
        The real type in which to work.

    Attributes
    ----------
    size : StreamSize
        Of the work.
    shares : KzShares
        Of the ranks.
    scale : float
        By which every field is divided, so that single precision can hold its products.
    """

    def __init__(
        self, fields: Sequence[WeightedField], shape: tuple[int, ...], kz_count: int, dtype: Any
    ) -> None:
        self.fields = fields
        self.comm = comm = fields[0].field.comm
        nodes = fields[0].field.lattice.shape
        self.z_slots = _slots([each.z_functions for each in fields])
        self.slots = _slots([each.count for each in fields])
        counts = (self.z_slots[-1].stop, self.slots[-1].stop)
        self.size = StreamSize(nodes, shape, kz_count, *counts, dtype)
        self.shares = KzShares(kz_count, comm.size)
        self.complex_dtype = np.result_type(dtype, np.complex64)

        distinct = list(dict.fromkeys(each.field for each in fields))
        self.scale = 1.0
        if dtype != np.float64:  # a power of 2 changes no digit
            self.scale = 2.0 ** round(np.mean([np.frexp(field.largest)[1] for field in distinct]))
        edges = slab_edges(nodes[0], comm.size)
        filled = [i for field in distinct for i, rows in enumerate(field.filled_rows) if rows.stop]
        low = comm.allreduce(edges[comm.rank] + min(filled, default=nodes[0]), MPI.MIN)
        high = comm.allreduce(edges[comm.rank] + max(filled) + 1 if filled else 0, MPI.MAX)
        self.planes = range(low, high) if high else range(1)  # outside which all is 0
        self._edges = edges.clip(self.planes.start, self.planes.stop)
        self._skipped = self._edges[comm.rank] - edges[comm.rank]

    def map(self, work: Callable[[Iterator[KzPlane]], T], pass_factor: int) -> list[T]:
        """Call ``work`` on this rank's planes of kz, once for each thread and pass.

        With a higher ``pass_factor`` there are more passes, in less memory.
        """
        shares = self.shares
        at_once = self.size.kz_at_once(self.comm.size, pass_factor)
        row = (self.size.z_functions, self.size.nodes[1])
        space = np.empty((len(self.planes) * at_once, *row), self.complex_dtype)
        results = []
        for start in range(0, shares.most, at_once):
            by_rank = [shares.of(rank)[start : start + at_once] for rank in range(shares.ranks)]
            own = by_rank[self.comm.rank]
            held = space[: len(self.planes) * len(own)].reshape(len(self.planes), len(own), *row)
            self._along_z(by_rank, held)

            def some(numbers: Sequence[int], own: NDArray = own, held: NDArray = held) -> T:
                plane = KzPlane(self)
                return work(plane.at(int(own[i]), held[:, i]) for i in numbers)

            results += in_threads(some, range(len(own)))
        return results

    def _along_z(self, by_rank: list[NDArray], held: NDArray) -> None:
        """Fill ``held`` (x, kz, z functions, y) with the first transform, for each rank's kz."""
        sharing = self.shares.sharing
        wanted = np.concatenate(by_rank[::sharing])
        counts = np.array([len(kz) for kz in by_rank])
        starts = np.repeat(np.cumsum(counts[::sharing]), sharing)[: len(counts)] - counts
        exchange = PlaneExchange(self.comm, self._edges - self.planes.start, counts, starts)
        nz = self.size.shape[2]
        sizes = {each.z_functions for each in self.fields}

        def some_planes(planes: Sequence[int]) -> None:
            real = {n: np.zeros((ROWS, n, nz), self.size.dtype) for n in sizes}
            modes = {n: np.empty((ROWS, n, nz // 2 + 1), held.dtype) for n in sizes}
            leaving = np.empty((len(wanted), *held.shape[2:]), held.dtype)
            for number in planes:
                out = leaving if self.comm.size > 1 else held[number]
                plane = number + self._skipped
                for each, slots in zip(self.fields, self.z_slots):
                    if number >= exchange.own_planes:
                        break
                    filled = each.field.filled_rows[plane]
                    out[:, slots, : filled.start] = 0
                    out[:, slots, filled.stop :] = 0
                    for first in range(filled.start, filled.stop, ROWS):
                        count = min(ROWS, filled.stop - first)
                        rows, after = (each_n[each.z_functions][:count] for each_n in (real, modes))
                        each.weigh(plane, slice(first, first + count), self.scale, rows)
                        fft.r2c(rows, axes=(2,), out=after)
                        _transpose(after, wanted, out, slots.start, first)
                if self.comm.size > 1:
                    exchange.share(number, leaving, held)

        in_threads(some_planes, exchange.rounds)


class KzPlane:
    """The modes of a ``stream`` that have one ``kz``. A thread uses one object for each in turn."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._after_y: NDArray = np.empty(0)

    def at(self, kz: int, along_z: NDArray) -> KzPlane:
        """This object, now for a ``kz`` whose first transforms are ``along_z``."""
        self.kz = kz
        self._along_z = along_z
        return self

    def tiles(self, ky: NDArray) -> Iterator[tuple[int, NDArray]]:
        """This rank's tiles, each as its number and its transforms (fields, kx, TILE).

        ``ky`` (tiles, TILE) holds the indices along y of each. The next tile overwrites the last.
        """
        stream = self._stream
        sharing = stream.shares.sharing
        numbers = range(stream.comm.rank % sharing, len(ky), sharing)
        if not numbers:
            return
        after_y = self._along_y(np.ascontiguousarray(ky[numbers]))
        shape = (stream.size.fields, stream.size.shape[0], TILE)
        padded, modes = np.zeros(shape, after_y.dtype), np.empty(shape, after_y.dtype)
        for number, tile in zip(numbers, after_y):
            if tile.shape != shape:
                padded[:, stream.planes.start : stream.planes.stop] = tile
            yield number, fft.c2c(tile if tile.shape == shape else padded, axes=(1,), out=modes)

    def _along_y(self, ky: NDArray) -> NDArray:
        """(tiles, fields, x, TILE)"""
        stream = self._stream
        fields, dtype = stream.size.fields, stream.complex_dtype
        if len(self._after_y) < len(ky):
            self._after_y = np.empty((len(ky), fields, len(stream.planes), TILE), dtype)
        padded = np.zeros((PLANES, fields, stream.size.shape[1]), dtype)
        modes = np.empty_like(padded)
        for first in range(0, len(stream.planes), PLANES):
            planes = stream.planes[first : first + PLANES]
            for x, along_z, out in zip(planes, self._along_z[first:], padded):
                for each, z_slots, slots in zip(stream.fields, stream.z_slots, stream.slots):
                    each.combine(x, along_z[z_slots], out[slots])
            after = fft.c2c(padded[: len(planes)], axes=(2,), out=modes[: len(planes)])
            _into_tiles(after, ky.astype(np.uint32), self._after_y, first)
        return self._after_y


def _slots(counts: list[int]) -> list[slice]:
    """Consecutive runs of these lengths."""
    return [slice(stop - count, stop) for count, stop in zip(counts, np.cumsum(counts).tolist())]


@compiled
def _transpose(modes: NDArray, wanted: NDArray, out: NDArray, slot: int, first_row: int) -> None:
    """From (rows, functions, kz) to a part of (wanted kz, functions, rows)."""
    for function in range(modes.shape[1]):
        for place in range(len(wanted)):
            kz = np.uint64(wanted[place])
            target = out[place, slot + function, first_row:]
            for row in range(len(modes)):
                target[row] = modes[row, function, kz]


@compiled
def _into_tiles(modes: NDArray, ky: NDArray, out: NDArray, first_plane: int) -> None:
    """From (planes, fields, ky) to a part of (tiles, fields, planes, TILE)."""
    for field in range(modes.shape[1]):
        for tile in range(len(ky)):
            for plane in range(len(modes)):
                x = np.uint64(first_plane + plane)
                for i in range(TILE):
                    out[tile, field, x, i] = modes[plane, field, ky[tile, i]]
