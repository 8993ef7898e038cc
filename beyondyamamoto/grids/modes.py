"""The Fourier modes of a mesh that fall in the k bins, and sums over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import Table
from ..maths.harmonics import fill_harmonics
from ..maths.jit import compiled
from .collective import Comm, allsum
from .field import Field
from .transform import Transform, Weigh, frequencies, unweighted

BLOCK = 64  # modes contracted at a time: all their transforms and sums then fit in cache


@dataclass(frozen=True)
class Binning:
    """Bins of k on a mesh."""

    edges: NDArray
    axes: tuple[NDArray, ...]  # k for each index along each axis, in the mesh's own precision
    both_signs: bool  # a complex mesh holds kz < 0 too, which matters on the Nyquist planes
    zero_mode: bool = False  # whether k = 0, which has no direction, adds to l > 2, as it does in nbodykit


@compiled
def _gather(sheet: NDArray, index: NDArray, start: int, slot: int, spectra: NDArray) -> None:
    for i in range(len(index)):
        block, lane = divmod(np.uint64(start + i), np.uint64(BLOCK))
        value = sheet[index[i]]
        spectra[block, slot, 0, lane], spectra[block, slot, 1, lane] = value.real, value.imag


@compiled
def _couple(f: NDArray, products: NDArray, slots: NDArray, values: NDArray, p: NDArray, sums: NDArray) -> None:
    """sums[slot] = sum of C times Re, or for odd l Im, of F_a conj(F_b), for one block."""
    sums[:] = 0
    width, entry = len(p), 0
    for n in range(len(products)):
        a, b = np.uint64(products[n, 0]), np.uint64(products[n, 1])
        if products[n, 2]:
            for i in range(width):
                p[i] = f[a, 1, i] * f[b, 0, i] - f[a, 0, i] * f[b, 1, i]
        else:
            for i in range(width):
                p[i] = f[a, 0, i] * f[b, 0, i] + f[a, 1, i] * f[b, 1, i]
        for e in range(entry, products[n, 3]):
            slot, c = np.uint64(slots[e]), values[e]
            for i in range(BLOCK):
                sums[slot, i] += c * p[i]
        entry = products[n, 3]


@compiled
def _contract(spectra: NDArray, modes: tuple, table: tuple, out: NDArray) -> None:
    unit, bins, weight, origin, zero_mode = modes
    ells, starts, products, slots, values = table
    top = ells.max()
    p, sums = np.empty(BLOCK, spectra.dtype), np.empty((starts[-1], BLOCK), spectra.dtype)
    y, work, total = np.empty((top + 1, 2 * top + 1, BLOCK)), np.empty((4, BLOCK)), np.empty(BLOCK)
    distinct = np.unique(ells)
    for block in range(len(spectra)):
        _couple(spectra[block], products, slots, values, p, sums)
        for ell in distinct:
            fill_harmonics(ell, unit[block], y[ell], work)
            if block == origin // BLOCK and ell > 0 and not (zero_mode and ell > 2):
                y[ell, :, origin % BLOCK] = 0
        for row in range(len(ells)):
            ell = ells[row]
            total[:] = 0
            for m in range(2 * ell + 1):
                harmonic, coupled = y[ell, m], sums[starts[row] + m]
                for i in range(BLOCK):
                    total[i] += harmonic[i] * coupled[i]
            for i in range(BLOCK):
                out[row, bins[block, i]] += total[i] * weight[block, i]


class Modes:
    """This rank's share of the binned modes, with kz >= 0. Every method is collective.

    ``compensation`` is the factor for a product of two transforms along one axis, at k times the cell size.
    """

    def __init__(self, comm: Comm, binning: Binning, compensation: Callable[[NDArray], NDArray], dtype: Any) -> None:
        self.comm, self.dtype = comm, dtype
        shape = tuple(len(axis) for axis in binning.axes)
        top = [int(abs(frequencies(len(k)))[k**2 < binning.edges[-1] ** 2].max()) for k in binning.axes]
        self.transform = Transform(comm, shape[0], shape, top[1], range(top[2] + 1), dtype)
        self._started: NDArray | None = None
        self._sheets: list[tuple[int, NDArray]] = []  # for each sheet, the kz it needs and its modes' flat index
        factors = [compensation(2 * np.pi * frequencies(n) / n) for n in shape]
        parts = [self._sheet(binning, factors, iy) for iy in self.transform.ky]
        k, norm, bins, count, factor = np.split(np.concatenate([np.empty((7, 0)), *parts], axis=1), [3, 4, 5, 6])
        bins, size = bins[0].astype(np.int32), len(binning.edges) - 1
        self.count = allsum(comm, np.bincount(bins, count[0], size).astype(float))
        self.k = self._mean(np.bincount(bins, (count * norm)[0], size).astype(float))

        def blocked(values: NDArray) -> NDArray:
            return np.pad(values, [(0, 0), (0, -len(bins) % BLOCK)]).reshape(len(values), -(-len(bins) // BLOCK), BLOCK)

        length = np.sqrt((k**2).sum(axis=0))
        unit = blocked(k / np.where(length > 0, length, 1)).transpose(1, 0, 2).copy()
        origin = int(np.flatnonzero(length == 0).max(initial=-1))
        self._modes = unit, blocked(bins[None])[0], blocked(count * factor)[0], origin, binning.zero_mode

    def _sheet(self, binning: Binning, factors: list[NDArray], iy: int) -> NDArray:
        """Rows of kx, ky, kz, |k|, bin, number of modes stood for, and compensation."""
        (kx, ky, kz), depth = binning.axes, len(self.transform.kz)
        # The squares are summed and compared as nbodykit does, so that a mode on a bin edge falls the same way.
        square = kx[:, None] ** 2 + ky[iy] ** 2 + kz[:depth] ** 2
        ix, iz = np.nonzero((square >= binning.edges[0] ** 2) & (square < binning.edges[-1] ** 2))
        square = square[ix, iz]
        bins = np.searchsorted(binning.edges**2, square, side="right") - 1
        count = np.where((iz == 0) | (2 * iz == len(kz)), 1.0, 2.0)
        factor = factors[0][ix] * factors[1][iy] * factors[2][iz]
        rows = np.array([kx[ix], np.full(len(ix), ky[iy]), kz[iz], np.sqrt(square), bins, count, factor])
        index = ix * depth + iz
        if binning.both_signs:
            # The partner of a mode at -Nyquist is also at -Nyquist, not at minus the mode.
            nyquist = np.array([2 * ix == len(kx), np.full(len(ix), 2 * iy == len(ky))])
            lone = nyquist.any(axis=0) & (count == 2)
            rows[5, lone] = 1
            partners = rows[:, lone]
            partners[:2] *= np.where(nyquist[:, lone], -1, 1)
            rows, index = np.hstack([rows, partners]), np.append(index, index[lone])
        self._sheets.append((int(iz.max(initial=-1)) + 1, index.astype(np.uint32)))
        return rows

    def _mean(self, sums: NDArray) -> NDArray:
        with np.errstate(invalid="ignore"):
            return allsum(self.comm, sums) / self.count

    def allocate(self, count: int) -> NDArray:
        """Room for ``count`` transforms: (blocks, count, real and imaginary, BLOCK)."""
        return np.zeros((len(self._modes[0]), count, 2, BLOCK), self.dtype)

    def store(self, spectra: NDArray, slot: int, field: Field, weigh: Weigh = unweighted) -> None:
        """Put the transform of a weighted field in one slot of ``spectra``."""
        self._started, start = self.transform.start(field, weigh, self._started), 0
        for sheet, (depth, index) in enumerate(self._sheets):
            if depth:
                _gather(self.transform.finish(self._started, sheet, depth=depth).ravel(), index, start, slot, spectra)
                start += len(index)

    def contract(self, spectra: NDArray, table: Table) -> NDArray:
        """The compensated mean over each bin of each row of the table: (rows, bins). Odd rows are imaginary parts."""
        sums = np.zeros((len(table.ells), len(self.count)))
        arrays = (table.ells, table.starts, table.products, table.slots, table.values.astype(self.dtype))
        _contract(spectra, self._modes, arrays, sums)
        return self._mean(sums)
