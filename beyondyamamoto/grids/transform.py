"""Distributed real Fourier transforms that skip zero padding and unwanted modes.

ducc0 transforms z and y one plane at a time, while the plane is in cache. One exchange
then gives each rank whole *sheets*, the (x, kz) arrays of its share of ky, and x is
transformed a sheet at a time. Both signs of a ky go to the same rank.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm, exchange, slab_edges
from .field import Field

# weigh(field, plane, first row, out) writes rows of the weighted plane to the start of out's rows.
Weigh = Callable[[Field, int, int, NDArray], None]


def frequencies(count: int) -> NDArray:
    """The signed frequency of each index. As in pmesh, Nyquist's is negative."""
    return (np.arange(count) + count // 2) % count - count // 2


def fast_size(least: int) -> int:
    """The smallest even size from ``least`` up that transforms quickly."""
    return 2 * fft.good_size((least + 1) // 2, True)


def unweighted(field: Field, plane: int, row: int, out: NDArray) -> None:
    """The weight 1."""
    out[:, : field.values.shape[2]] = field.values[plane, row : row + len(out)]


@compiled
def _copy_rows(source: NDArray, source_rows: NDArray, target: NDArray, target_rows: NDArray) -> None:
    for i in range(len(source_rows)):
        old, new = source[source_rows[i]], target[target_rows[i]]
        for k in range(len(new)):
            new[k] = old[k]


class Transform:
    """sum_n f(n) exp(-2 pi i k.n / shape), of fields with ``planes`` along x, padded with zeros to ``shape``.

    Only frequencies |ky| <= ``top_y`` and those in the range ``kz`` are computed.
    """

    def __init__(
        self, comm: Comm, planes: int, shape: tuple[int, ...], top_y: int | None = None, kz: range | None = None,
        dtype: Any = np.float64,
    ) -> None:  # fmt: skip
        self.comm, self.planes, self.shape, self.dtype = comm, planes, shape, dtype
        self.complex = np.result_type(dtype, np.complex64)
        self.kz = range(shape[2] // 2 + 1) if kz is None else kz
        size = abs(frequencies(shape[1]))
        kept = np.argsort(size, kind="stable")[: None if top_y is None else 2 * top_y + 1]
        shares = [kept[size[kept] % comm.size == rank] for rank in range(comm.size)]
        self.ky = shares[comm.rank]  # the index along y of each sheet, in order of |ky|
        self._slabs = np.diff(slab_edges(planes, comm.size))
        # The exchange buffer holds rows of kz, ordered by rank, then plane, then ky.
        widths = np.array([len(share) for share in shares])
        self._counts = widths * self._slabs[comm.rank]
        self._rows = np.concatenate(shares)
        self._slots = np.concatenate([self._counts[:rank].sum() + np.arange(width) for rank, width in enumerate(widths)])
        self._steps = np.repeat(widths, widths)
        self._buffer = np.empty((self._counts.sum(), len(self.kz)), self.complex)
        self._sheet = np.empty((shape[0], len(self.kz)), self.complex)

    def start(self, field: Field, weigh: Weigh = unweighted, out: NDArray | None = None) -> NDArray:
        """Transform z and y: (planes, sheets, kz). ``out`` may be an earlier result, to reuse its memory."""
        if out is None:
            out = np.empty((self.planes, len(self.ky), len(self.kz)), self.complex)
        buffer = out.reshape(self._buffer.shape) if self.comm.size == 1 else self._buffer
        real = np.zeros((field.values.shape[1], self.shape[2]), self.dtype)
        half = np.empty((self.shape[1], self.shape[2] // 2 + 1), self.complex)
        wanted, both = half[:, self.kz.start : self.kz.stop], np.empty((self.shape[1], len(self.kz)), self.complex)
        for i, filled in enumerate(field.spans[..., 1] > 0):
            if filled.any():
                first, stop = int(filled.argmax()), len(filled) - int(filled[::-1].argmax())
                weigh(field, i, first, real[first:stop])
                fft.r2c(real[first:stop], axes=(1,), out=half[first:stop])
                wanted[:first] = wanted[stop:] = 0
                fft.c2c(wanted, axes=(0,), out=both)
            else:
                both[:] = 0
            _copy_rows(both, self._rows, buffer, self._slots + i * self._steps)
        return out if self.comm.size == 1 else exchange(self.comm, buffer, self._counts, out)

    def finish(self, started: NDArray, sheet: int, out: NDArray | None = None, depth: int | None = None) -> NDArray:
        """Transform x for the first ``depth`` kz of one sheet. Without ``out``, the next call overwrites the result."""
        out = self._sheet if out is None else out
        part = out[:, :depth]
        part[: self.planes] = started[:, sheet, :depth]
        part[self.planes :] = 0
        fft.c2c(part, axes=(0,), out=part)
        return out

    def forward(self, field: Field, weigh: Weigh = unweighted) -> NDArray:
        """The whole transform: (kx, sheets, kz)."""
        started = self.start(field, weigh)
        if self.planes < self.shape[0]:
            started = np.concatenate([started, np.zeros((self.shape[0] - self.planes, *started.shape[1:]), self.complex)])
        return fft.c2c(started, axes=(0,), out=started) if started.size else started

    def inverse(self, spectrum: NDArray) -> NDArray:
        """This rank's slab, undoing ``forward`` when nothing is padded or skipped. Overwrites ``spectrum``."""
        if spectrum.size:
            fft.c2c(spectrum, axes=(0,), forward=False, inorm=2, out=spectrum)
        rows = exchange(self.comm, spectrum.reshape(-1, len(self.kz)), self._slabs * len(self.ky), self._buffer)
        slab = np.empty((self._slabs[self.comm.rank], *self.shape[1:]), self.dtype)
        both = np.empty((self.shape[1], len(self.kz)), self.complex)
        for i, plane in enumerate(slab):
            _copy_rows(rows, self._slots + i * self._steps, both, self._rows)
            fft.c2r(both, axes=(0, 1), lastsize=self.shape[2], forward=False, inorm=2, out=plane)
        return slab
