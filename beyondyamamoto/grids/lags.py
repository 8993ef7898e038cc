"""Correlations of weighted fields, summed over shells of equal separation.

A shell holds every change of sign of a lag's components. So a product of two transforms
can be averaged over the signs of k first, which leaves an eighth of the mesh, and brought
back by cosine transforms, which stop at the largest lag.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import Comm, allsum, exchange, slab_edges
from .field import Field, Lattice
from .machine import require_memory, slab_bytes
from .transform import Transform, Weigh, fast_size, frequencies

_MATRIX_LAGS = 100  # up to this many lags a matrix product is faster than a fast cosine transform
_BATCH = 8  # products formed at a time
_NEAR, _STEPS = 12, 256  # unequal cells: shells are exact out to 12 cells, and 256 to a cell beyond
_BUDGET = 1.5e9  # bytes per rank for the transforms, and as many for their products


def padding(lattice: Lattice, reach: float) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The number of lags from 0 to ``reach`` along each axis, and a mesh on which none wraps."""
    lags = tuple(int(min(n, reach / cell + 1 + 1e-9)) for n, cell in zip(lattice.shape, lattice.cell, strict=True))
    return lags, tuple(fast_size(n + lag - 1) for n, lag in zip(lattice.shape, lags, strict=True))


def batches(lattice: Lattice, lags: tuple[int, ...], shape: tuple[int, ...], ranks: int, inputs: int) -> tuple[int, int]:
    """To bound the memory: the number of ranges of kz taken in turn, and of products held at a time."""
    transforms = 8.0 * inputs * lattice.shape[0] * shape[1] * shape[2] / ranks
    ranges = int(min(np.ceil(transforms / _BUDGET), 4))
    return ranges, max(int(max(_BUDGET, transforms / ranges) / (4.0 * lags[0] * shape[1] * lags[2] / ranks)), 1)


def lag_bytes(lattice: Lattice, reach: float, ranks: int, inputs: int, products: int) -> float:
    """The bytes that ``Shells.correlate`` takes on a rank."""
    lags, (nx, ny, nz) = padding(lattice, reach)
    transform = 16.0 * lattice.shape[0] * min(ny, 2 * np.ceil((ny // 2 + 1) / ranks)) * (nz // 2 + 1)
    count, group = batches(lattice, lags, (nx, ny, nz), ranks, inputs)
    partial = 8.0 * products / np.ceil(products / group) * lags[0] * np.ceil((ny // 2 + 1) / ranks) * lags[2]
    return partial + ((inputs + (ranks > 1)) * transform + 16.0 * inputs * nx * nz) / count + 4 * slab_bytes(lags, ranks)


@lru_cache(maxsize=8)
def _cosine_matrix(period: int, lags: int, k: range) -> NDArray:
    turns = np.outer(np.arange(lags), k) % period
    return np.cos(2 * np.pi * turns / period) * np.where(2 * np.array(k) % period, 2, 1)


def _cosine(values: NDArray, axis: int, period: int, lags: int, k: range | None = None) -> NDArray:
    """The first lags of the inverse transform of an even function, along axis 1 or 2. ``k`` may be only a part."""
    whole = range(period // 2 + 1)
    if lags > _MATRIX_LAGS and k in (None, whole) and values.size:
        result = fft.dct(values, type=1, axes=(axis,))
        return result[:, :lags] if axis == 1 else result[..., :lags]
    matrix = _cosine_matrix(period, lags, k or whole)
    return matrix @ values if axis == 1 else values @ matrix.T


@compiled
def _unpack(sheet: NDArray, out: NDArray) -> None:
    """Lay a sheet out as (|kx|, 4, kz): the real and imaginary parts at +kx, then at -kx."""
    for x in range(len(out)):
        for side in range(2):
            row, real, imaginary = sheet[-x if side else x], out[x, 2 * side], out[x, 2 * side + 1]
            for i in range(len(row)):
                real[i], imaginary[i] = row[i].real, row[i].imag


@compiled
def _multiply(parts: NDArray, products: NDArray, out: NDArray) -> None:
    """The sum over the signs of kx and ky of Re(F_a conj F_b) + sign Re(F_c conj F_d)."""
    for x in range(out.shape[1]):
        for n in range(len(products)):
            target = out[n, x]
            target[:] = 0
            for term in range(2 if products[n, 4] else 1):
                sign = float(products[n, 4]) if term else 1.0
                for side in range(2):
                    f, g = parts[products[n, 2 * term], side, x], parts[products[n, 2 * term + 1], side, x]
                    for i in range(len(target)):
                        target[i] += sign * (f[0, i] * g[0, i] + f[1, i] * g[1, i] + f[2, i] * g[2, i] + f[3, i] * g[3, i])


class Shells:
    """The lags of a lattice out to ``reach``, grouped by length. Every method is collective.

    With cubic cells a shell is exact. With others, a long lag is shared between the two
    nearest of many close shells, at most ``slack`` away, which interpolates any function
    of the separation.
    """

    def __init__(self, comm: Comm, lattice: Lattice, reach: float) -> None:
        self.comm, self.lattice, self.reach = comm, lattice, reach
        self.lags, self.shape = padding(lattice, reach)
        self._edges = slab_edges(self.lags[0], comm.size)
        x, y, z = (np.arange(n) * cell for n, cell in zip(self.lags, lattice.cell, strict=True))
        cell, longest = min(lattice.cell), min(reach, float(np.sqrt(x[-1] ** 2 + y[-1] ** 2 + z[-1] ** 2))) * (1 + 1e-12)
        if max(lattice.cell) - cell < 1e-13 * cell and longest < 2 * _STEPS * cell:
            self.radii, self.slack = cell * np.sqrt(np.arange((longest / cell) ** 2 + 2)), 0.0
        else:
            near = np.sqrt(x[:_NEAR, None, None] ** 2 + y[:_NEAR, None] ** 2 + z[:_NEAR] ** 2)
            far = cell * np.arange(_NEAR, max(longest / cell, _NEAR) + 2 / _STEPS, 1 / _STEPS)
            self.radii, self.slack = np.append(np.unique(near[near < (_NEAR - 1e-6) * cell]), far), cell / _STEPS

        x = x[self._edges[comm.rank] : self._edges[comm.rank + 1], None, None]
        length = np.sqrt(x**2 + y[:, None] ** 2 + z**2).ravel()
        copies = ((1.0 + (x > 0)) * (1 + (y[:, None] > 0)) * (1 + (z > 0))).ravel() * (length <= longest)
        shell = np.minimum(np.searchsorted(self.radii, length * (1 + 1e-13), side="right") - 1, len(self.radii) - 2)
        share = (length - self.radii[shell]) / np.diff(self.radii)[shell]
        share[share < 1e-6] = 0
        entries = np.column_stack([copies * (1 - share), copies * share]).ravel()
        shells, starts = np.column_stack([shell, shell + 1]).ravel(), np.arange(0, len(entries) + 1, 2)
        self._matrix = scipy.sparse.csc_matrix((entries, shells, starts), (len(self.radii), len(length)))
        self._matrix.eliminate_zeros()

    @cached_property
    def counts(self) -> NDArray:
        """The number of lags on each shell, of those that fit in the lattice."""
        return allsum(self.comm, self._matrix @ np.ones(self._matrix.shape[1]))

    def correlate(self, inputs: Sequence[tuple[Field, Weigh]], products: NDArray) -> NDArray:
        """For each row (a, b, c, d, sign) of ``products``, C_ab + sign C_cd on each shell.

        C_ab is the sum of input a at r times input b at r + lag, over r and the shell's lags.
        """
        comm, (nx, ny, nz) = self.comm, self.shape
        # Only now is the number of inputs known, and it may be more than the job was planned with.
        needed = lag_bytes(self.lattice, self.reach, comm.size, len(inputs), len(products))
        require_memory(comm, needed, "use larger cells, fewer poles or a larger tolerance")
        ranges, group = batches(self.lattice, self.lags, self.shape, comm.size, len(inputs))
        sums, cuts = np.zeros((len(products), len(self.radii))), np.unique(slab_edges(nz // 2 + 1, ranges)).tolist()
        pool = None  # reused for each range, since fresh memory is slow to touch
        for kz in map(range, cuts, cuts[1:]):
            transform = Transform(comm, self.lattice.shape[0], self.shape, kz=kz)
            shape = (transform.planes, len(transform.ky), len(kz))
            pool = np.empty((len(inputs), shape[0] * shape[1] * max(np.diff(cuts))), complex) if pool is None else pool
            started = [
                transform.start(*pair, room[: np.prod(shape)].reshape(shape))
                for pair, room in zip(inputs, pool, strict=True)
            ]
            for rows in np.array_split(np.arange(len(products)), -(-len(products) // group)):
                sums[rows] += [
                    self._matrix @ _cosine(self._by_x(part), 1, ny, self.lags[1]).ravel()
                    for part in self._partial(transform, started, products[rows])
                ]
        return allsum(comm, sums) / (4.0 * nx * ny * nz)

    def _partial(self, transform: Transform, started: list[NDArray], products: NDArray) -> NDArray:
        """The products for one range of kz, brought back along x and z: (products, x, this rank's |ky|, z)."""
        (nx, ny, nz), kz = self.shape, transform.kz
        parts, out = np.empty((len(started), 2, nx // 2 + 1, 4, len(kz))), np.empty((_BATCH, nx // 2 + 1, len(kz)))
        size = abs(frequencies(ny))[transform.ky]
        partial = np.empty((len(products), self.lags[0], len(np.unique(size)), self.lags[2]))
        for j, value in enumerate(np.unique(size)):
            for side, sheet in enumerate(np.flatnonzero(size == value)[[0, -1]]):
                for i, array in enumerate(started):
                    _unpack(transform.finish(array, sheet), parts[i, side])
            for n in range(0, len(products), _BATCH):
                batch = products[n : n + _BATCH]
                _multiply(parts, batch, out)
                along_x = _cosine(out[: len(batch)], 1, nx, self.lags[0])
                partial[n : n + _BATCH, :, j] = _cosine(along_x, 2, nz, self.lags[2], kz)
        return partial

    def _by_x(self, part: NDArray) -> NDArray:
        """From all lags in x and this rank's |ky|, to this rank's lags in x and all |ky|."""
        comm, slabs = self.comm, np.diff(self._edges)
        rows = exchange(comm, part.reshape(-1, part.shape[2]), slabs * part.shape[1])
        result, start = np.empty((slabs[comm.rank], self.shape[1] // 2 + 1, part.shape[2])), 0
        for rank in range(comm.size):
            target = result[:, rank :: comm.size]
            stop = start + target.shape[0] * target.shape[1]
            target[...], start = rows[start:stop].reshape(target.shape), stop
        return result


def lattice_counts(cell: float, reach: float) -> tuple[NDArray, NDArray]:
    """The lengths of the lags of an unbounded cubic lattice out to ``reach``, and the number of each."""
    top = int((reach / cell) ** 2) + 1
    counts = np.eye(1, top)[0]
    for _ in range(3):
        before, counts = counts, counts.copy()
        for i in range(1, int(np.sqrt(top - 1)) + 1):
            counts[i * i :] += 2 * before[: top - i * i]
    return cell * np.sqrt(np.arange(top)), counts
