"""Correlations of weighted fields, summed over shells of equal separation.

A shell holds every change of sign of a lag's components. So a product of two transforms can be
averaged over the signs of k first, which leaves an eighth of the mesh, and brought back by
cosine transforms, which stop at the longest lag.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple, Sequence

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import exchange, slab_edges, sum_over_ranks
from .field import Field
from .lags import LagShells, Padding, padding
from .lattice import Lattice
from .memory import COMPLEX_BYTES, FLOAT_BYTES, require_memory, slab_bytes
from .transform import Transform, frequencies
from .weights import Weighting

_MATRIX_LAGS = 100  # up to this many lags a matrix product is faster than a fast cosine transform
_BATCH = 8  # products formed at a time
_BUDGET = 1.5e9  # bytes on a rank for the transforms, and as many for their products
_MAX_PASSES = 4  # each pass repeats the transforms along z
_LAG_ARRAYS = 4  # copies of the mesh of lags that the shells and one correlation take
_SIGNS = 4  # of kx and ky, over which a product is summed


class WeightedField(NamedTuple):
    """A field, and the weight that it takes as it is transformed."""

    field: Field
    weighting: Weighting


class Product(NamedTuple):
    """The correlation C_ab + sign C_cd, where a to d number the weighted fields."""

    a: int
    b: int
    c: int = 0
    d: int = 0
    sign: int = 0


class _Passes(NamedTuple):
    """How the work is cut to bound the memory."""

    kz_ranges: int  # taken in turn
    products_held: int  # at a time


def _passes(lattice: Lattice, pad: Padding, ranks: int, fields: int) -> _Passes:
    transforms = FLOAT_BYTES * float(fields) * lattice.shape[0] * pad.shape[1] * pad.shape[2]
    transforms /= ranks
    kz_ranges = int(min(np.ceil(transforms / _BUDGET), _MAX_PASSES))
    one_product = FLOAT_BYTES * pad.lags[0] * (pad.shape[1] / 2) * pad.lags[2] / ranks
    room = max(_BUDGET, transforms / kz_ranges)
    return _Passes(kz_ranges, max(int(room / one_product), 1))


def correlation_bytes(
    lattice: Lattice, reach: float, ranks: int, fields: int, products: int
) -> float:
    """The bytes that `correlate` takes on a rank.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    reach : float
        The longest lag in Mpc/h.
    ranks, fields, products : int
        The numbers of ranks, of weighted fields and of products.
    """
    pad = padding(lattice, reach)
    nx, ny, nz = pad.shape
    passes = _passes(lattice, pad, ranks, fields)
    ky_sizes = np.ceil((ny // 2 + 1) / ranks)

    one_transform = COMPLEX_BYTES * lattice.shape[0] * min(ny, 2 * ky_sizes) * (nz // 2 + 1)
    exchange_buffers = 1 if ranks > 1 else 0
    sheets = COMPLEX_BYTES * float(fields) * nx * nz
    transforms = ((fields + exchange_buffers) * one_transform + sheets) / passes.kz_ranges
    held = products / np.ceil(products / passes.products_held)
    partial = FLOAT_BYTES * held * pad.lags[0] * ky_sizes * pad.lags[2]
    return partial + transforms + _LAG_ARRAYS * slab_bytes(pad.lags, ranks)


def correlate(
    shells: LagShells, fields: Sequence[WeightedField], products: Sequence[Product]
) -> NDArray:
    """Correlate weighted fields. Collective.

    C_ab is the sum of field a at r times field b at r + lag, over r and a shell's lags.

    Parameters
    ----------
    shells : LagShells
        The lags.
    fields : sequence of WeightedField
        Fields on the shells' lattice.
    products : sequence of Product
        The correlations wanted.

    Returns
    -------
    ndarray, (products, shells)
    """
    comm = shells.comm
    lattice = shells.lattice
    nx, ny, nz = shells.padding.shape
    # Only now is the number of fields known, and it may be more than the job was planned with.
    needed = correlation_bytes(lattice, shells.reach, comm.size, len(fields), len(products))
    require_memory(comm, needed, "use larger cells, fewer poles or a larger tolerance")
    passes = _passes(lattice, shells.padding, comm.size, len(fields))
    cuts = np.unique(slab_edges(nz // 2 + 1, passes.kz_ranges)).tolist()
    table = np.array(products)
    group_count = int(np.ceil(len(products) / passes.products_held))
    groups = np.array_split(np.arange(len(products)), group_count)

    sums = np.zeros((len(products), len(shells.separations)))
    pool = None  # used again for each range, since fresh memory is slow to touch
    for kz in map(range, cuts, cuts[1:]):
        transform = Transform(comm, lattice.shape[0], shells.padding.shape, kz=kz)
        shape = (transform.planes, len(transform.ky), len(kz))
        if pool is None:
            pool = np.empty((len(fields), shape[0] * shape[1] * max(np.diff(cuts))), complex)
        sheets = [
            transform.along_z_and_y(*field, out=room[: np.prod(shape)].reshape(shape))
            for field, room in zip(fields, pool)
        ]
        for group in groups:
            sums[group] += [
                shells.add_up(_back_along_y(shells, partial))
                for partial in _back_along_x_and_z(shells.padding, transform, sheets, table[group])
            ]
    return sum_over_ranks(comm, sums) / (_SIGNS * float(nx) * ny * nz)


def _back_along_x_and_z(
    pad: Padding, transform: Transform, sheets: list[NDArray], products: NDArray
) -> NDArray:
    """The products for one range of kz: (products, x, this rank's abs(ky), z)."""
    nx, ny, nz = pad.shape
    kz = transform.kz
    ky_size = abs(frequencies(ny))[transform.ky]
    distinct_sizes = np.unique(ky_size)
    unpacked = np.empty((len(sheets), 2, nx // 2 + 1, 4, len(kz)))
    multiplied = np.empty((_BATCH, nx // 2 + 1, len(kz)))
    partial = np.empty((len(products), pad.lags[0], len(distinct_sizes), pad.lags[2]))
    for j, size in enumerate(distinct_sizes):
        both_signs = np.flatnonzero(ky_size == size)[[0, -1]]  # one sheet twice at 0 and Nyquist
        for side, index in enumerate(both_signs):
            for i, field_sheets in enumerate(sheets):
                _unpack(transform.along_x(field_sheets, index), unpacked[i, side])
        for start in range(0, len(products), _BATCH):
            batch = products[start : start + _BATCH]
            _multiply(unpacked, batch, multiplied)
            after_x = _cosine_transform(multiplied[: len(batch)], 1, nx, pad.lags[0])
            after_z = _cosine_transform(after_x, 2, nz, pad.lags[2], kz)
            partial[start : start + _BATCH, :, j] = after_z
    return partial


def _back_along_y(shells: LagShells, partial: NDArray) -> NDArray:
    """From all lags in x and this rank's abs(ky), to this rank's slab of lags."""
    comm = shells.comm
    ny = shells.padding.shape[1]
    _, own_ky, z_lags = partial.shape
    slab_sizes = np.diff(shells.slab_edges)
    rows = exchange(comm, partial.reshape(-1, z_lags), slab_sizes * own_ky)
    slab = np.empty((slab_sizes[comm.rank], ny // 2 + 1, z_lags))
    start = 0
    for rank in range(comm.size):
        target = slab[:, rank :: comm.size]
        stop = start + target.shape[0] * target.shape[1]
        target[...] = rows[start:stop].reshape(target.shape)
        start = stop
    return _cosine_transform(slab, 1, ny, shells.padding.lags[1])


@lru_cache(maxsize=8)
def _cosine_matrix(period: int, lags: int, k: range) -> NDArray:
    turns = np.outer(np.arange(lags), k) % period
    signs_of_k = np.where(2 * np.array(k) % period, 2, 1)
    return np.cos(2 * np.pi * turns / period) * signs_of_k


def _cosine_transform(
    values: NDArray, axis: int, period: int, lags: int, k: range | None = None
) -> NDArray:
    """The first lags of an even function's inverse transform, along axis 1 or 2.

    ``k`` may be only a part of the frequencies.
    """
    whole = range(period // 2 + 1)
    if lags > _MATRIX_LAGS and k in (None, whole) and values.size:
        result = fft.dct(values, type=1, axes=(axis,))
        return result[:, :lags] if axis == 1 else result[..., :lags]
    matrix = _cosine_matrix(period, lags, k or whole)
    return matrix @ values if axis == 1 else values @ matrix.T


@compiled
def _unpack(sheet: NDArray, out: NDArray) -> None:
    """Lay a sheet out as (abs(kx), 4, kz): the real and imaginary parts at +kx, then at -kx."""
    for x in range(len(out)):
        for side in range(2):
            row = sheet[-x if side else x]
            real = out[x, 2 * side]
            imaginary = out[x, 2 * side + 1]
            for i in range(len(row)):
                real[i] = row[i].real
                imaginary[i] = row[i].imag


@compiled
def _multiply(unpacked: NDArray, products: NDArray, out: NDArray) -> None:
    """The sum over the signs of kx and ky of Re(F_a conj F_b) + sign Re(F_c conj F_d)."""

    def add(target: NDArray, factor: float, first: int, second: int, x: int) -> None:
        for side in range(2):
            f = unpacked[first, side, x]
            g = unpacked[second, side, x]
            for i in range(len(target)):
                dot = f[0, i] * g[0, i] + f[1, i] * g[1, i] + f[2, i] * g[2, i] + f[3, i] * g[3, i]
                target[i] += factor * dot

    for x in range(out.shape[1]):
        for n in range(len(products)):
            a, b, c, d, sign = products[n]
            target = out[n, x]
            target[:] = 0
            add(target, 1.0, a, b, x)
            if sign:
                add(target, float(sign), c, d, x)
