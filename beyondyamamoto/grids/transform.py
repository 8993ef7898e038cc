"""Distributed real Fourier transforms that skip zero padding and unwanted modes.

ducc0 transforms z and y one plane at a time, while the plane is in cache. One exchange then
gives each rank the whole (x, kz) array of each of its values of ky, here called a sheet, and x
is transformed a sheet at a time. Both signs of a ky go to the same rank.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm, exchange, slab_edges
from .field import Field
from .weights import Weighting, unweighted

_DIVIDE_BY_SIZE = 2  # ducc0's code for the normalisation of an inverse transform


def frequencies(count: int) -> NDArray:
    """The signed frequency of each of ``count`` indices. As in pmesh, Nyquist's is negative."""
    return (np.arange(count) + count // 2) % count - count // 2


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
        The index along y of each of this rank's sheets, in order of absolute frequency.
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
        sheets = np.array([len(ky) for ky in ky_by_rank])
        self._counts = sheets * self._slab_sizes[comm.rank]
        self._all_ky = np.concatenate(ky_by_rank)
        self._first_rows = np.concatenate(
            [self._counts[:rank].sum() + np.arange(count) for rank, count in enumerate(sheets)]
        )
        self._row_steps = np.repeat(sheets, sheets)
        self._buffer = np.empty((self._counts.sum(), len(self.kz)), self.complex_dtype)
        self._sheet = np.empty((shape[0], len(self.kz)), self.complex_dtype)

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
        ndarray, (planes, sheets, kz)
        """
        _, ny, nz = self.shape
        if out is None:
            out = np.empty((self.planes, len(self.ky), len(self.kz)), self.complex_dtype)
        buffer = out.reshape(self._buffer.shape) if self.comm.size == 1 else self._buffer
        real = np.zeros((field.values.shape[1], nz), self.dtype)
        after_z = np.empty((ny, nz // 2 + 1), self.complex_dtype)
        wanted = after_z[:, self.kz.start : self.kz.stop]
        after_y = np.empty((ny, len(self.kz)), self.complex_dtype)
        for plane, filled in enumerate(field.spans[..., 1] > 0):
            if filled.any():
                first = int(filled.argmax())
                stop = len(filled) - int(filled[::-1].argmax())
                weighting(field, plane, first, real[first:stop])
                fft.r2c(real[first:stop], axes=(1,), out=after_z[first:stop])
                wanted[:first] = 0
                wanted[stop:] = 0
                fft.c2c(wanted, axes=(0,), out=after_y)
            else:
                after_y[:] = 0
            _copy_rows(after_y, self._all_ky, buffer, self._buffer_rows(plane))
        return out if self.comm.size == 1 else exchange(self.comm, buffer, self._counts, out)

    def along_x(self, sheets: NDArray, index: int, kz_count: int | None = None) -> NDArray:
        """The last transform, of one sheet. The next call overwrites the result.

        Parameters
        ----------
        sheets : ndarray
            The result of `along_z_and_y`.
        index : int
            Which of them.
        kz_count : int, optional
            Transform only this many of the kz.

        Returns
        -------
        ndarray, (kx, kz)
        """
        part = self._sheet[:, :kz_count]
        part[: self.planes] = sheets[:, index, :kz_count]
        part[self.planes :] = 0
        fft.c2c(part, axes=(0,), out=part)
        return self._sheet

    def forward(self, field: Field, weighting: Weighting = unweighted) -> NDArray:
        """The whole transform of ``field`` with a ``weighting``: (kx, sheets, kz)."""
        sheets = self.along_z_and_y(field, weighting)
        if self.planes < self.shape[0]:
            padding = np.zeros((self.shape[0] - self.planes, *sheets.shape[1:]), sheets.dtype)
            sheets = np.concatenate([sheets, padding])
        return fft.c2c(sheets, axes=(0,), out=sheets) if sheets.size else sheets

    def inverse(self, spectrum: NDArray) -> NDArray:
        """This rank's slab, when nothing is padded or skipped. ``spectrum`` is overwritten."""
        backward = {"forward": False, "inorm": _DIVIDE_BY_SIZE}
        if spectrum.size:
            fft.c2c(spectrum, axes=(0,), out=spectrum, **backward)
        counts = self._slab_sizes * len(self.ky)
        rows = exchange(self.comm, spectrum.reshape(-1, len(self.kz)), counts, self._buffer)
        slab = np.empty((self._slab_sizes[self.comm.rank], *self.shape[1:]), self.dtype)
        after_x = np.empty((self.shape[1], len(self.kz)), self.complex_dtype)
        for i, plane in enumerate(slab):
            _copy_rows(rows, self._buffer_rows(i), after_x, self._all_ky)
            fft.c2r(after_x, axes=(0, 1), lastsize=self.shape[2], out=plane, **backward)
        return slab
