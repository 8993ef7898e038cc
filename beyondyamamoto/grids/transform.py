"""Distributed real Fourier transforms that skip zero padding and unwanted modes.

ducc0 transforms z and y one plane at a time, while the plane is in cache. One exchange then
gives each rank the whole (x, kz) array of each of its values of ky, here called a ky slice, and x
is transformed a ky slice at a time. Both signs of a ky go to the same rank.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Sequence

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm, exchange, exchange_into, slab_edges
from .field import Field
from .lattice import Lattice
from .threads import in_threads, thread_count
from .weights import WeightedField, Weighting, unweighted

_DIVIDE_BY_SIZE = 2  # ducc0's code for the normalisation of an inverse transform


def frequencies(count: int) -> NDArray:
    """The signed frequency of each of ``count`` indices. As in pmesh, Nyquist's is negative."""
    return (np.arange(count) + count // 2) % count - count // 2


def with_quick_sizes(lattice: Lattice) -> Lattice:
    """The ``lattice``, with a few more nodes where a side has a large prime factor."""
    return replace(lattice, shape=tuple(fft.good_size(count, False) for count in lattice.shape))


def fast_size(least: int) -> int:
    """The smallest even size from ``least`` up that transforms quickly."""
    return 2 * fft.good_size((least + 1) // 2, True)


@compiled
def _copy_rows(
    source: NDArray, source_rows: NDArray, target: NDArray, target_rows: NDArray
) -> None:
    for i in range(len(source_rows)):
        old = source[source_rows[i]]
        new = target[target_rows[i]]
        for k in range(len(new)):
            new[k] = old[k]


@compiled
def _copy_padded(source: NDArray, target: NDArray) -> None:
    rows, columns = source.shape
    for i in range(rows):
        for k in range(columns):
            target[i, k] = source[i, k]
    target[rows:] = 0


class _Plane:
    """One thread's work space for the transforms along z and y."""

    def __init__(self, transform: Transform, rows: int, space: int) -> None:
        _, ny, nz = transform.shape
        kz = transform.kz
        self.real = np.zeros((space, rows, nz), transform.dtype)
        self.rows = slice(0, 0)
        self._after_z = np.zeros((ny, nz // 2 + 1), transform.complex_dtype)
        self._wanted = self._after_z[:, kz.start : kz.stop]
        self._after_y = np.empty((ny, len(kz)), transform.complex_dtype)

    def start(self, field: Field, plane: int) -> slice:
        """Begin a ``plane`` of a ``field``. Returns the rows outside which it is 0."""
        before = self.rows
        self.rows = field.filled_rows[plane]
        self._wanted[before.start : min(self.rows.start, before.stop)] = 0
        self._wanted[max(self.rows.stop, before.start) : before.stop] = 0
        return self.rows

    def transform(self, real: NDArray) -> NDArray:
        """Those rows, weighted and padded in ``real``, as (ky, kz)."""
        if not len(real):
            self._after_y[:] = 0
            return self._after_y
        fft.r2c(real, axes=(1,), out=self._after_z[self.rows])
        return fft.c2c(self._wanted, axes=(0,), out=self._after_y)


class Transform:
    """sum_n f(n) exp(-2 pi i k.n / shape), as in eq. 2.1. Every method is collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    planes : int
        The number of planes along x that the fields have.
    shape : tuple of int
        The shape to which they are padded with zeros.
    ky_max : int, optional
        The largest absolute frequency along y to compute. By default, all.
    kz : range, optional
        The frequencies along z to compute. By default, from 0 to Nyquist.
    dtype : dtype, default float64
        The real type in which to work.

    Attributes
    ----------
    ky : ndarray
        The index along y of each of this rank's ky slices, in order of absolute frequency.
    """

    def __init__(
        self,
        comm: Comm,
        planes: int,
        shape: tuple[int, ...],
        ky_max: int | None = None,
        kz: range | None = None,
        dtype: Any = np.float64,
    ) -> None:
        self.comm = comm
        self.planes = planes
        self.shape = shape
        self.dtype = dtype
        self.complex_dtype = np.result_type(dtype, np.complex64)
        self.kz = range(shape[2] // 2 + 1) if kz is None else kz

        size = abs(frequencies(shape[1]))
        kept = np.argsort(size, kind="stable")
        if ky_max is not None:
            kept = kept[: 2 * ky_max + 1]
        ky_by_rank = [kept[size[kept] % comm.size == rank] for rank in range(comm.size)]
        self.ky = ky_by_rank[comm.rank]
        self._slab_sizes = np.diff(slab_edges(planes, comm.size))

        # The exchange buffer holds rows of kz, ordered by rank, then plane, then ky.
        ky_slices = np.array([len(ky) for ky in ky_by_rank])
        self._counts = ky_slices * self._slab_sizes[comm.rank]
        self._all_ky = np.concatenate(ky_by_rank)
        self._first_rows = np.concatenate(
            [self._counts[:rank].sum() + np.arange(count) for rank, count in enumerate(ky_slices)]
        )
        self._row_steps = np.repeat(ky_slices, ky_slices)
        self._buffer = np.empty((self._counts.sum(), len(self.kz)), self.complex_dtype)
        self._ky_by_rank = ky_by_rank

    def _buffer_rows(self, plane: int) -> NDArray:
        """Where each ky of one of this rank's planes lies in the exchange buffer."""
        return self._first_rows + plane * self._row_steps

    def along_z_and_y(
        self, field: Field, weighting: Weighting = unweighted, out: NDArray | None = None
    ) -> NDArray:
        """The first two transforms, and the exchange.

        Parameters
        ----------
        field : Field
            What to transform.
        weighting : Weighting, optional
            A weight to apply on the way.
        out : ndarray, optional
            An earlier result, whose memory is used again.

        Returns
        -------
        ndarray, (planes, ky slices, kz)
        """
        if out is None:
            out = np.empty((self.planes, len(self.ky), len(self.kz)), self.complex_dtype)
        comm = self.comm
        edges = slab_edges(self.planes, comm.size)
        elsewhere = np.arange(comm.size) != comm.rank
        sent = np.repeat(elsewhere, list(map(len, self._ky_by_rank)))
        own_rows = np.arange(len(self.ky))
        sent_ky, first_rows, steps = (
            a[sent] for a in (self._all_ky, self._first_rows, self._row_steps)
        )

        def some_planes(planes: Sequence[int]) -> None:
            work = _Plane(self, field.values.shape[1], space=1)
            for plane in planes:
                rows = work.start(field, plane)
                real = work.real[0, rows]
                weighting(field, plane, rows.start, real)
                modes = work.transform(real)
                _copy_rows(modes, self.ky, out[edges[comm.rank] + plane], own_rows)
                _copy_rows(modes, sent_ky, self._buffer, first_rows + plane * steps)

        in_threads(some_planes, range(len(field.filled_rows)))
        if comm.size > 1:
            leaving = (self._counts * elsewhere, np.cumsum(self._counts) - self._counts)
            arriving = (self._slab_sizes * len(self.ky) * elsewhere, edges[:-1] * len(self.ky))
            exchange_into(comm, self._buffer, leaving, out.reshape(-1, len(self.kz)), arriving)
        return out

    def stack_along_z_and_y(self, fields: Sequence[WeightedField], out: NDArray) -> None:
        """The same for many weightings at once, with an exchange for each plane.

        Parameters
        ----------
        fields : sequence of WeightedField
            What to transform.
        out : ndarray, (planes, all their weightings, ky slices, kz)
            Space for the result.
        """
        comm = self.comm
        count = out.shape[1]
        others = [ky[:0] if rank == comm.rank else ky for rank, ky in enumerate(self._ky_by_rank)]
        sent_slices = np.array([len(ky) for ky in others])
        sent_ky = np.concatenate(others)
        # The buffer holds rows of kz, ordered by rank, then weighting, then ky.
        steps = np.repeat(sent_slices, sent_slices)
        before = np.repeat(np.cumsum(sent_slices) - sent_slices, sent_slices)
        first_rows = np.arange(len(sent_ky)) + (count - 1) * before
        buffer = np.empty((count * len(sent_ky), len(self.kz)), self.complex_dtype)
        own_rows = np.arange(len(self.ky))
        edges = slab_edges(self.planes, comm.size)
        plane_rows = count * len(self.ky)

        def some_planes(planes: Sequence[int]) -> None:
            work = _Plane(self, fields[0].field.values.shape[1], WeightedField.WORK_PLANES)
            for plane in planes:
                has_one = plane < self._slab_sizes
                slot = 0
                for each in fields if has_one[comm.rank] else ():
                    rows = work.start(each.field, plane)
                    for real in each.planes(plane, rows, work.real[:, rows]):
                        modes = work.transform(real)
                        _copy_rows(modes, self.ky, out[edges[comm.rank] + plane, slot], own_rows)
                        _copy_rows(modes, sent_ky, buffer, first_rows + slot * steps)
                        slot += 1
                if comm.size > 1:
                    sizes = plane_rows * (has_one & (np.arange(comm.size) != comm.rank))
                    arriving = (sizes, sizes * (edges[:-1] + plane))
                    leaving = (slot * sent_slices, count * (np.cumsum(sent_slices) - sent_slices))
                    exchange_into(comm, buffer, leaving, out.reshape(-1, len(self.kz)), arriving)

        in_threads(some_planes, range(self._slab_sizes.max()))

    def along_x(self, ky_slice: NDArray, space: NDArray) -> NDArray:
        """The last transform.

        Parameters
        ----------
        ky_slice : ndarray, (planes, n)
            Some of the kz of one ky slice.
        space : ndarray, (kx, n or more)
            Whose first columns get the result, and are returned.
        """
        part = space[:, : ky_slice.shape[1]]
        if self.planes == len(space):
            return fft.c2c(ky_slice, axes=(0,), out=part)
        _copy_padded(ky_slice, space)
        return fft.c2c(part, axes=(0,), out=part)

    def forward(self, field: Field, weighting: Weighting = unweighted) -> NDArray:
        """The whole transform of ``field`` with a ``weighting``: (kx, ky slices, kz)."""
        ky_slices = self.along_z_and_y(field, weighting)
        if self.planes < self.shape[0]:
            padding = np.zeros((self.shape[0] - self.planes, *ky_slices.shape[1:]), ky_slices.dtype)
            ky_slices = np.concatenate([ky_slices, padding])
        return (
            fft.c2c(ky_slices, axes=(0,), out=ky_slices, nthreads=thread_count())
            if ky_slices.size
            else ky_slices
        )

    def inverse(self, spectrum: NDArray) -> NDArray:
        """This rank's slab, when nothing is padded or skipped. ``spectrum`` is overwritten."""
        backward = {"forward": False, "inorm": _DIVIDE_BY_SIZE}
        if spectrum.size:
            fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=thread_count(), **backward)
        counts = self._slab_sizes * len(self.ky)
        rows = spectrum.reshape(-1, len(self.kz))
        if self.comm.size > 1:
            rows = exchange(self.comm, rows, counts, self._buffer)
        slab = np.empty((self._slab_sizes[self.comm.rank], *self.shape[1:]), self.dtype)

        def some_planes(planes: Sequence[int]) -> None:
            after_x = np.empty((self.shape[1], len(self.kz)), self.complex_dtype)
            for i in planes:
                _copy_rows(rows, self._buffer_rows(i), after_x, self._all_ky)
                fft.c2r(after_x, axes=(0, 1), lastsize=self.shape[2], out=slab[i], **backward)

        in_threads(some_planes, range(len(slab)))
        return slab
