"""From objects to the spherical harmonics of each thin shell.

Each rank takes a run of shells, and each of its threads a part of that. They sweep outwards,
holding only the few shells that one object reaches. When no further object can reach the innermost,
it is transformed: along phi by an FFT, and along theta by ducc0's Legendre transform.
"""

from __future__ import annotations

from functools import lru_cache, reduce
from itertools import chain
from math import ceil
from typing import Any, Callable, Iterable, Iterator, NamedTuple

import numpy as np
from ducc0 import fft, sht
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from ..checks import SINGLE_ROUNDING
from ..maths.jit import LANES, add_lanes, compiled
from ..maths.points import WEIGHT, Points, sorted_by
from ..parallel.collective import Comm, exchange, shared_errors
from ..parallel.machine import thread_count, thread_map
from .plan import OVERSAMPLING, Extent, Spheres

# These only share out the work. Its unit is one node of a shell's grid.
_WORK_PER_OBJECT = 10
_WORK_PER_HARMONIC = 0.02  # and ring


class Harmonics(NamedTuple):
    """The harmonics a_Lm of a field, in this rank's shells.

    Attributes
    ----------
    numbers : ndarray of int
        Those of the shells, in increasing order. Two workers may each have a part of one shell.
    blocks : list of ndarray
        For each of `Spheres.blocks`, an array (ranks, shells, each rank's L, m from 0) of the last
        few shells, which reach it. Those with m above 0 are multiplied by sqrt(2), since they stand
        for -m too.
    unit : float
        Of the weights, so that single precision can hold any.
    """

    numbers: NDArray
    blocks: list[NDArray]
    unit: float


class Objects:
    """Weighted points, which are held in memory so that they are read only once. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    chunks : callable
        Gives this rank's `Points`, in as many chunks on every rank.
    shift : ndarray, (3,)
        What to add to the positions, in Mpc/h.
    kept : dict, optional
        Where a `RandomsCache` keeps what is made from them.
    """

    def __init__(
        self,
        comm: Comm,
        chunks: Callable[[], Iterable[Points]],
        shift: NDArray,
        kept: dict[Any, Any] | None = None,
    ) -> None:
        self._comm, self._chunks, self._shift = comm, chunks, shift
        self.in_cache = kept is not None
        self._kept = ({} if kept is None else kept).setdefault(("spheres", *shift), {})
        self._points = [] if self._kept else list(chunks())
        self._placed: list[NDArray] = []
        self.count = comm.allreduce(sum(len(points.weight) for points in self._points))

    def _place(self, spheres: Spheres) -> Extent:
        """Turn the positions into r, theta and phi."""
        points, self._points = self._points or list(self._chunks()), []
        largest = max(
            max(each.weight.max(initial=0), -each.weight.min(initial=0)) for each in points
        )
        self._kept["unit"] = unit = self._comm.allreduce(largest, MPI.MAX) or 1.0

        def placed(_: int) -> tuple[NDArray, Extent]:
            position, weight = points.pop()
            if not weight.all():
                position, weight = position[weight != 0], weight[weight != 0]
            position = position + self._shift if self._shift.any() else position
            return spheres.frame.coordinates(Points(position, weight / unit), spheres.dtype)

        chunks, extents = zip(*map(placed, range(len(points))))
        self._placed = list(chunks)
        return reduce(Extent.merged, self._comm.allgather(reduce(Extent.merged, extents)))

    def extent(self, spheres: Spheres) -> Extent:
        """Theirs, in the frame of some ``spheres``."""
        key = (spheres.frame, spheres.dtype)
        if key not in self._kept:
            self._kept[key] = self._place(spheres)
        return self._kept[key]

    @property
    def unit(self) -> float:
        """The greatest weight, which is known once an `extent` is."""
        return self._kept["unit"]

    def taken(self, spheres: Spheres, unit: float) -> list[NDArray]:
        """Hand over their coordinates on some ``spheres``, with the weights in a ``unit``."""
        if not self._placed:
            self._place(spheres)
        chunks, self._placed = self._placed, []
        for columns in chunks:
            columns[WEIGHT] *= self.unit / unit
        return chunks

    def harmonics(self, spheres: Spheres, cuts: list[int]) -> Harmonics:
        """Their own, on some ``spheres`` that are shared at these ``cuts``. They are kept."""
        key = (spheres, *cuts)
        if key not in self._kept:
            chunks = self.taken(spheres, self.unit)
            self._kept[key] = _harmonics(self._comm, spheres, chunks, self.unit, cuts)
        return self._kept[key]


def field_harmonics(
    comm: Comm, spheres: Spheres, field: dict[Objects, float], distances: NDArray
) -> Harmonics:
    """The harmonics of a field. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    spheres : Spheres
        The grid.
    field : dict
        Its objects, with the factor on their weights. The first are not in a cache.
    distances : ndarray
        Those of a sample of the survey, by which the work is shared out.
    """
    unit, chunks = next(iter(field)).unit, []
    for objects, factor in field.items():
        if factor and not objects.in_cache:
            chunks += objects.taken(spheres, unit / factor)
    # With a cache, every mock must have the same cuts, and has few objects to spread.
    cached = [objects for objects in field if objects.in_cache]
    count = 0 if cached else sum(objects.count for objects in field)
    cuts = _even_cuts(
        spheres, distances, count, comm.size * (thread_count() if comm.size == 1 else 1)
    )
    total = _harmonics(comm, spheres, chunks, unit, cuts)
    for objects in cached:
        kept = objects.harmonics(spheres, cuts)
        for own, other in zip(total.blocks, kept.blocks):
            axpy = get_blas_funcs("axpy", [own])
            if own.size:
                axpy(other.ravel(), own.ravel(), a=field[objects] * kept.unit / unit)
    return total


def _harmonics(
    comm: Comm, spheres: Spheres, chunks: list[NDArray], unit: float, cuts: list[int]
) -> Harmonics:
    """From some ``chunks`` of coordinates and weights. The list is emptied, to save memory."""
    threads = (len(cuts) - 1) // comm.size
    by_cell = _by_cell(comm, spheres, chunks, cuts[::threads])
    own = cuts[comm.rank * threads : (comm.rank + 1) * threads + 1]
    runs = [range(start, stop) for start, stop in zip(own, own[1:]) if start < stop]

    # Make space for the shells that each thread's run of cells reaches.
    reached = [
        (spheres.cells.start + n, run.start)
        for run in runs
        for n in range(run.start, run.stop + spheres.bump.width - 1)
    ]
    reached.sort()
    degrees = np.array([spheres.degree(number) for number, _ in reached])
    blocks = [
        np.zeros(
            (
                comm.size,
                int(np.sum(degrees >= block.start)),
                len(block) // comm.size,
                spheres.order(block[-1]) + 1,
            ),
            np.result_type(spheres.dtype, np.complex64),
        )
        for block in spheres.blocks(comm.size)
    ]
    transform = _ShellTransform(spheres, len(spheres.blocks(comm.size)[0]))

    def sweep(cells: range) -> None:
        grids = _swept(spheres, (by_cell.pop(cell) for cell in cells))
        for number, grid in enumerate(grids, spheres.cells.start + cells.start):
            from_last = reached.index((number, cells.start)) - len(reached)
            for block, values in zip(blocks, transform(number, grid)):
                values = values[:, : block.shape[-1]].reshape(comm.size, block.shape[2], -1)
                block[:, from_last, :, : values.shape[-1]] = values

    with shared_errors(comm):
        thread_map(sweep, runs)
    return Harmonics(np.array([number for number, _ in reached], int), blocks, unit)


def _even_cuts(spheres: Spheres, distances: NDArray, objects: int, workers: int) -> list[int]:
    """Where to cut the cells, so that some ``workers`` each spread and transform as much."""
    cells, rings = spheres.cells, spheres.shape[0]
    shares = np.histogram(distances, len(cells), spheres.distances)[0] / len(distances)
    degrees = np.array([spheres.degree(cell) for cell in cells], float)
    harmonics = degrees * [spheres.order(degree) for degree in degrees] * degrees / degrees[-1]
    of_shell = rings * (spheres.meridians + _WORK_PER_HARMONIC * harmonics)
    work = np.cumsum(_WORK_PER_OBJECT * objects * shares + of_shell)
    return [0, *np.searchsorted(work, work[-1] * np.arange(1, workers) / workers), len(cells)]


def _by_cell(
    comm: Comm, spheres: Spheres, chunks: list[NDArray], cuts: list[int]
) -> dict[int, list[NDArray]]:
    """The objects of each of this rank's cells, as rows of their places on the grid and weights."""
    own = range(*cuts[comm.rank : comm.rank + 2])
    pieces: dict[int, list[NDArray]] = {cell: [] for cell in own}
    steps = np.array([spheres.step, spheres.ring_step, 2 * np.pi / spheres.meridians])
    starts = (
        np.array([spheres.cells.start, *(spheres.corner / steps[1:])]) + spheres.bump.width / 2 - 1
    )
    while chunks:
        rows, firsts = _in_order(chunks.pop(), 1 / steps, starts, len(spheres.cells))
        counts = comm.alltoall([np.diff(firsts[a : b + 1]) for a, b in zip(cuts, cuts[1:])])
        rows = exchange(comm, rows, np.diff(firsts[cuts]))
        for number, piece in enumerate(np.split(rows, np.cumsum(counts)[:-1]) if own else ()):
            pieces[own[number % len(own)]].append(piece)
    return pieces


@compiled
def _in_order(
    columns: NDArray, per_step: NDArray, starts: NDArray, cells: int
) -> tuple[NDArray, NDArray]:
    """Rows in the order of their cells, and the first of each. The radial place is within that."""
    cell = np.empty(columns.shape[1], np.int64)
    for n in range(len(cell)):
        cell[n] = min(max(int(columns[0, n] * per_step[0] - starts[0]), 0), cells - 1)
    rows = np.empty((len(cell), WEIGHT + 1), columns.dtype)
    for n in range(len(cell)):
        rows[n, 0] = min(
            max(columns[0, n] * per_step[0] - starts[0] - cell[n], 0), 1 - SINGLE_ROUNDING
        )
        rows[n, 1] = columns[1, n] * per_step[1] - starts[1]
        rows[n, 2] = columns[2, n] * per_step[2] - starts[2]
        rows[n, WEIGHT] = columns[WEIGHT, n]
    return sorted_by(rows, cell, cells)


def _swept(spheres: Spheres, cells: Iterable[list[NDArray]]) -> Iterator[NDArray]:
    """The grid (rings, meridians) of each shell that the objects of some ``cells`` reach.

    The next overwrites it.
    """
    width, meridians = spheres.bump.width, spheres.meridians
    fractions = np.linspace(0, 1, ceil(4 / np.sqrt(spheres.bump.tolerance)) + 1)[:, None]
    table = spheres.bump(np.arange(width) + 1 - width / 2 - fractions).astype(spheres.dtype)
    table = np.pad(table, [(0, 1), (0, -width % LANES)])
    rings, used = spheres.shape
    # Each shell that is held has the slot of its number.
    held = np.zeros((width, rings, max(used + LANES, meridians)), spheres.dtype)
    for number, pieces in enumerate(chain(cells, [None] * (width - 1))):
        if pieces is not None:
            rows = np.concatenate(pieces)
            rows, _ = sorted_by(rows, rows[:, 1].astype(int), rings)  # so that rings stay in cache
            _spreader(width)(rows, table, (number + np.arange(width)) % width, held)
        innermost = held[number % width]
        for start in range(meridians, used, meridians):  # the meridians that have wrapped
            turn = innermost[:, start : min(start + meridians, used)]
            innermost[:, : turn.shape[1]] += turn
        yield innermost[:, :meridians]
        innermost[:, :used] = 0


@lru_cache(maxsize=None)
def _spreader(width: int) -> Callable[[NDArray, NDArray, NDArray, NDArray], None]:
    """The loop for a bump of this ``width``, which the compiler then unrolls."""
    padded = LANES * ceil(width / LANES)

    @compiled
    def spread(rows: NDArray, table: NDArray, slots: NDArray, held: NDArray) -> None:
        """Add objects to the shells that are ``held`` in some ``slots``."""
        _, rings, meridians = held.shape
        real, steps = held.dtype.type, len(table) - 2
        shares = np.empty((3, padded), held.dtype)
        for n in range(len(rows)):
            # Interpolate the table of the bump, along each axis.
            for axis in range(3):
                place = (rows[n, axis] - np.floor(rows[n, axis])) * real(steps)
                below, above = int(place), place - np.floor(place)
                for lane in range(padded):
                    shares[axis, lane] = 0
                for lane in range(0, padded, LANES):
                    add_lanes(
                        shares, axis * padded + lane, real(1) - above, table, below * padded + lane
                    )
                    add_lanes(
                        shares, axis * padded + lane, above, table, (below + 1) * padded + lane
                    )
            for i in range(width):
                start = (slots[i] * rings + int(rows[n, 1])) * meridians + int(rows[n, 2])
                for j in range(width):
                    weight = rows[n, WEIGHT] * shares[0, i] * shares[1, j]
                    for lane in range(0, padded, LANES):
                        add_lanes(
                            held, start + j * meridians + lane, weight, shares, 2 * padded + lane
                        )

    return spread


@lru_cache(maxsize=None)
def _index_type() -> type:
    """ducc0 takes m as signed integers in its older releases, and as unsigned ones since."""
    leg, m = np.zeros((1, 1, 1), complex), np.zeros(1, np.int64)
    try:
        sht.experimental.leg2alm(leg=leg, lmax=0, theta=np.ones(1), mval=m, mstart=m)
    except RuntimeError:
        return np.uintp
    return np.int64


class _ShellTransform:
    """Undoes the spreading on the sky, and takes a shell's harmonics, in blocks of a ``size``."""

    def __init__(self, spheres: Spheres, size: int) -> None:
        self.spheres, self.size = spheres, size
        bump, highest = spheres.bump, spheres.highest_degree
        m = np.arange(spheres.order(highest) + 1)
        damping = bump.transform(2 * np.pi * m / spheres.meridians)
        self.along_phi = np.exp(-1j * m * spheres.corner[1]) * np.where(m, np.sqrt(2), 1) / damping

        # Along theta the filter fades out above each shell's L, so it reaches only a few rings
        # beyond the survey. Those are laid evenly about the equator if that saves ducc0 work.
        self.fading = (OVERSAMPLING - 1) * 2 / 3 * highest
        margin, rings = 2 * bump.e_folds / self.fading, spheres.shape[0]
        first = spheres.corner[0]
        low, high = first - margin, first + rings * spheres.ring_step + margin
        reach = max(high - np.pi / 2, np.pi / 2 - low)
        self.centre = np.pi / 2 if reach < high - low else (low + high) / 2
        self.length = fft.good_size(
            ceil(2 * max(high - self.centre, self.centre - low) / spheres.ring_step)
        )
        self.period = self.length * spheres.ring_step
        self.waves = 2 * np.pi * np.fft.fftfreq(self.length, spheres.ring_step)
        self.along_theta = np.exp(1j * self.waves * (self.centre - first))
        self.along_theta /= bump.transform(self.waves * spheres.ring_step)

    def __call__(self, number: int, grid: NDArray) -> list[NDArray]:
        spheres = self.spheres
        degree = spheres.degree(number)
        orders = spheres.order(degree) + 1
        by_order = fft.r2c(grid, axes=(1,))[:, :orders]
        theta, rings = self._on_fewer_rings(by_order, degree)
        alm = np.zeros((self.size * (degree // self.size + 1), orders), rings.dtype)
        m: NDArray = np.arange(orders, dtype=_index_type())
        layout = {"mval": m, "mstart": m, "lstride": orders, "alm": alm.reshape(1, -1)}
        sht.experimental.leg2alm(leg=rings[None], lmax=degree, theta=theta, **layout)
        fade = spheres.bump.taper(1 - (degree + 1 - np.arange(len(alm))) / spheres.taper_degrees)
        alm[fade < 1] *= fade[fade < 1, None].astype(grid.dtype)
        return np.split(alm, len(alm) // self.size)

    def _on_fewer_rings(self, by_order: NDArray, degree: int) -> tuple[NDArray, NDArray]:
        """Colatitudes, and weights (rings, m) that stand for the objects up to a ``degree``."""
        padded = np.zeros((self.length, by_order.shape[1]), by_order.dtype)
        along_phi = self.along_phi[: by_order.shape[1]].astype(by_order.dtype)
        np.multiply(by_order, along_phi, out=padded[: len(by_order)])
        waves = fft.c2c(padded, axes=(0,), out=padded)
        count = min(fft.good_size(ceil((degree + self.fading) * self.period / np.pi)), self.length)
        kept = np.r_[: (count + 1) // 2, -(count // 2) : 0]
        half_range = self.period * (count - 1) / count / 2
        factors = self.along_theta[kept] * np.exp(-1j * self.waves[kept] * half_range) / count
        factors *= self.spheres.bump.taper((abs(self.waves[kept]) - degree) / self.fading)
        rings = waves[kept]
        rings *= factors.astype(rings.dtype)[:, None]
        fft.c2c(rings, axes=(0,), forward=False, out=rings)

        # A ring beyond a pole is one on this side of it, half a turn further round.
        theta = (self.centre + np.linspace(-half_range, half_range, count)) % (2 * np.pi)
        beyond = theta > np.pi
        rings[beyond, 1::2] *= -1
        return np.where(beyond, 2 * np.pi - theta, theta), rings
