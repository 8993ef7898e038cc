"""Correlations of weighted fields, summed over shells of equal separation.

A shell holds every change of sign of a lag's components. So a product of two transforms can be
averaged over the signs of k first, which leaves an eighth of the mesh, and brought back by
cosine transforms, which stop at the longest lag. Products that are only needed in a few
combinations are combined before they are brought back.
"""

from __future__ import annotations

from functools import lru_cache
from math import ceil
from typing import Iterator, NamedTuple, Sequence

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from .collective import exchange, slab_edges, sum_over_ranks
from .cost import COMPLEX_BYTES, FLOAT_BYTES, require_memory
from .lags import LagShells, Padding, most_shells, padding
from .lattice import Lattice
from .replicas import own_share
from .threads import in_threads, thread_count, thread_map
from .transform import Transform, frequencies
from .weights import WeightedField

_MATRIX_LAGS = 64  # up to this many lags a matrix product is faster than a fast cosine transform
_SIGNS = 4  # of kx and ky, over which a product is summed
_PARTS = 2 * _SIGNS  # real and imaginary
# What stays in cache: the values of kz taken along x at a time, and the modes multiplied at a time.
_TILE = 48
_BLOCK = 64
# The transforms are held for one range of kz at a time. Each range repeats the transforms along z,
# so there are few, unless the mesh needs many machines. Sizes are bytes on all the ranks together.
_RANGE_BYTES = 8e8
_MOST_RANGES = 4
_HUGE_BYTES = 1e11
_RANGES_IF_HUGE = 8
# The space for correlations on their way back, in bytes and beside the transforms' whole size. If
# they take more, they go in several passes, each of which repeats the transforms.
_LEAST_SPACE = 2e9
_SPACE = 1.3
_SPACE_IF_HUGE = 0.33


class Product(NamedTuple):
    """The correlation C_ab + sign C_cd, where a to d number the fields' weightings in turn."""

    a: int
    b: int
    c: int = 0
    d: int = 0
    sign: int = 0


class _Passes(NamedTuple):
    """How the work is cut to bound the memory. It is the same on any number of ranks."""

    kz_ranges: int  # taken in turn
    results_held: int  # at a time
    sums_z: bool  # whether each range is brought back along z at once, and added to the others


def _passes(lattice: Lattice, pad: Padding, fields: int) -> _Passes:
    transforms = FLOAT_BYTES * float(fields) * lattice.shape[0] * pad.shape[1] * pad.shape[2]
    kz_ranges = min(ceil(transforms / _RANGE_BYTES), _MOST_RANGES)
    space = max(_LEAST_SPACE, _SPACE * transforms)
    if transforms > _HUGE_BYTES:
        kz_ranges = _RANGES_IF_HUGE
        space = _SPACE_IF_HUGE * transforms
    one_result = FLOAT_BYTES * pad.lags[0] * (pad.shape[1] / 2) * pad.lags[2]
    held = max(int(space / one_result), 1)
    return _Passes(kz_ranges, held, sums_z=pad.lags[2] <= max(_MATRIX_LAGS, pad.shape[2] // 4))


def correlation_bytes(
    lattice: Lattice, reach: float, ranks: int, fields: int, products: int, results: int
) -> float:
    """The bytes that `correlate` takes on a rank.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    reach : float
        The longest lag in Mpc/h.
    ranks, fields, products, results : int
        The numbers of ranks, of weighted fields, of products and of their combinations.
    """
    pad = padding(lattice, reach)
    nx, ny, nz = pad.shape
    passes = _passes(lattice, pad, fields)
    replica = ranks // lattice.replicas
    threads = thread_count() if ranks == 1 else 1
    ky_sizes = ceil((ny // 2 + 1) / replica)
    replica_kz = ceil((nz // 2 + 1) / lattice.replicas)
    row = COMPLEX_BYTES * float(fields) * ceil(replica_kz / passes.kz_ranges)
    transforms = row * (lattice.shape[0] * min(ny, 2 * ky_sizes) + (ny if replica > 1 else 0))
    plane = FLOAT_BYTES * (WeightedField.WORK_PLANES * lattice.shape[1] + 2 * ny) * nz
    tile = FLOAT_BYTES * (_PARTS * fields + products + 2 * results) * (nx / 2) * _TILE
    held = ceil(results / ceil(results / passes.results_held))
    one_result = (
        FLOAT_BYTES * pad.lags[0] * ky_sizes * (pad.lags[2] if passes.sums_z else replica_kz)
    )
    sums = FLOAT_BYTES * results * most_shells(lattice, reach)
    return sums + held * one_result + max(transforms + threads * max(plane, tile), 2 * one_result)


def correlate(
    shells: LagShells,
    fields: Sequence[WeightedField],
    products: Sequence[Product],
    mixing: NDArray | None = None,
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
        The correlations.
    mixing : ndarray, (results, products), optional
        The combinations of them that are wanted. By default, each alone.

    Returns
    -------
    ndarray, (results, shells)
    """
    ranks = fields[0].field.all_ranks
    count = sum(each.count for each in fields)
    results = len(products if mixing is None else mixing)
    # Only now is the number of fields known, and it may be more than the job was planned with.
    needed = correlation_bytes(
        shells.lattice, shells.reach, ranks.size, count, len(products), results
    )
    require_memory(ranks, needed, "use larger cells, fewer poles or a larger tolerance")
    passes = _passes(shells.lattice, shells.padding, count)
    kz = own_share(shells.padding.shape[2] // 2 + 1, shells.comm, ranks)
    table = np.array(products)
    sums = np.zeros((results, len(shells.separations)))
    for batch in (
        np.array_split(np.arange(results), ceil(results / passes.results_held)) if kz else ()
    ):
        some, mixed = (table[batch], None) if mixing is None else (table, mixing[batch])
        halfway = list(_back_along_x(shells, fields, some, mixed, passes, kz))
        sums[batch] = thread_map(lambda one: _finish(shells, one, passes, kz), halfway)
        del halfway
    for row in sums:
        row[:] = sum_over_ranks(ranks, row) / (_SIGNS * np.prod(shells.padding.shape, dtype=float))
    return sums


def _back_along_x(
    shells: LagShells,
    fields: Sequence[WeightedField],
    products: NDArray,
    mixing: NDArray | None,
    passes: _Passes,
    kz: range,
) -> NDArray:
    """(results, x, this rank's abs(ky), z or this replica's kz), as ``passes.sums_z`` says."""
    pad = shells.padding
    comm = shells.comm
    nx, ny, nz = pad.shape
    planes = shells.lattice.shape[0]
    count = sum(each.count for each in fields)
    cuts = (kz.start + np.unique(slab_edges(len(kz), passes.kz_ranges))).tolist()
    ky_sizes = range(comm.rank, ny // 2 + 1, comm.size)
    results = len(products if mixing is None else mixing)
    out = np.zeros((results, pad.lags[0], len(ky_sizes), pad.lags[2] if passes.sums_z else len(kz)))
    pool = None  # used again for each range, since fresh memory is slow to touch
    for part in map(range, cuts, cuts[1:]):
        transform = Transform(comm, planes, pad.shape, kz=part)
        shape = (planes, count, len(transform.ky), len(part))
        if pool is None:
            pool = np.empty(int(np.prod(shape[:-1]) * max(np.diff(cuts))), complex)
        ky_slices = pool[: np.prod(shape)].reshape(shape)
        transform.stack_along_z_and_y(fields, ky_slices)

        def some_slices(
            numbers: Sequence[int], transform: Transform = transform, ky_slices: NDArray = ky_slices
        ) -> None:
            multiplier = _Multiplier(transform, ky_slices, products, mixing)
            part = transform.kz
            space = np.empty((results, pad.lags[0], len(part)))
            for j in numbers:
                after_x = space if passes.sums_z else out[:, :, j, part.start - kz.start :]
                for place, tile in multiplier(ky_sizes[j]):
                    after_x[..., place] = _cosine_transform(tile, 1, nx, pad.lags[0])
                if passes.sums_z:
                    out[:, :, j] += _cosine_transform(space, 2, nz, pad.lags[2], part)

        in_threads(some_slices, range(len(ky_sizes)))
    return out


class _Multiplier:
    """One thread's work space for the last transform and the products."""

    def __init__(
        self, transform: Transform, ky_slices: NDArray, products: NDArray, mixing: NDArray | None
    ) -> None:
        self.transform = transform
        self.ky_slices = ky_slices
        self.products = products
        self.mixing = mixing
        nx, ny, _ = transform.shape
        self.ky_size = abs(frequencies(ny))[transform.ky]
        tiles = ceil(len(transform.kz) / _TILE)
        self.width = ceil(len(transform.kz) / tiles)
        self.space = np.zeros((nx, self.width), complex)
        self.shape = (nx // 2 + 1, self.width)
        self.modes = (nx // 2 + 1) * self.width
        blocks = ceil(self.modes / _BLOCK)
        self.unpacked = np.zeros((ky_slices.shape[1], _PARTS, blocks * _BLOCK + _BLOCK // 8))
        self.multiplied = np.empty((len(products), blocks * _BLOCK))

    def __call__(self, ky_size: int) -> Iterator[tuple[slice, NDArray]]:
        """For one abs(ky), each tile of the range of kz, and its results: (n, abs(kx), kz)."""
        both_signs = np.flatnonzero(self.ky_size == ky_size)[[0, -1]]  # one twice at 0 and Nyquist
        for start in range(0, self.ky_slices.shape[-1], self.width):
            tile = self.ky_slices[..., start : start + self.width]
            for field, unpacked in enumerate(self.unpacked):
                for index, parts in zip(both_signs, (unpacked[:_SIGNS], unpacked[_SIGNS:])):
                    self.transform.along_x(tile[:, field, index], self.space)
                    _unpack(self.space, parts)
            _multiply(self.unpacked, self.products, self.multiplied)
            mixed = self.multiplied if self.mixing is None else self.mixing @ self.multiplied
            mixed = mixed[:, : self.modes].reshape(-1, *self.shape)
            yield slice(start, start + tile.shape[-1]), mixed[..., : tile.shape[-1]]


def _finish(shells: LagShells, halfway: NDArray, passes: _Passes, kz: range) -> NDArray:
    """From one of `_back_along_x`'s results to this rank's part of its sum on each shell."""
    comm = shells.comm
    pad = shells.padding
    _, ny, nz = pad.shape
    _, own_ky, depth = halfway.shape
    rows = exchange(comm, halfway.reshape(-1, depth), np.diff(shells.slab_edges) * own_ky)
    planes = shells.own_planes
    ky_slices = np.array([len(range(rank, ny // 2 + 1, comm.size)) for rank in range(comm.size)])
    # The rows have arrived by rank, then plane, then ky.
    place, rank = np.divmod(np.arange(ny // 2 + 1), comm.size)
    first_rows = (np.cumsum(ky_slices) - ky_slices)[rank] * len(planes) + place
    sums = np.zeros(len(shells.separations))
    for i, x_lag in enumerate(planes):
        plane = _cosine_transform(rows[None, first_rows + i * ky_slices[rank]], 1, ny, pad.lags[1])
        if not passes.sums_z:
            plane = _cosine_transform(plane, 2, nz, pad.lags[2], kz)
        shells.add_plane(x_lag, np.ascontiguousarray(plane[0]), sums)
    return sums


@lru_cache(maxsize=16)
def _cosine_matrix(period: int, lags: int, k: range) -> NDArray:
    phases = np.outer(np.arange(lags), k) % period
    signs_of_k = np.where(2 * np.array(k) % period, 2, 1)
    return np.cos(2 * np.pi * phases / period) * signs_of_k


def _cosine_transform(
    values: NDArray, axis: int, period: int, lags: int, k: range | None = None
) -> NDArray:
    """The first lags of an even function's inverse transform, along axis 1 or 2.

    ``k`` may be only a part of the frequencies.
    """
    whole = range(period // 2 + 1)
    k = k or whole
    if min(lags, len(k)) <= _MATRIX_LAGS:
        matrix = _cosine_matrix(period, lags, k)
        return matrix @ values if axis == 1 else values @ matrix.T
    if k != whole:
        values = np.pad(values, [(0, 0), (0, 0), (k.start, len(whole) - k.stop)])
    result = fft.dct(values, type=1, axes=(axis,))
    return result[:, :lags] if axis == 1 else result[..., :lags]


@compiled
def _unpack(ky_slice: NDArray, out: NDArray) -> None:
    """Lay a ky slice out as four rows over (abs(kx), kz): Re and Im at +kx, then at -kx."""
    nx, width = ky_slice.shape
    numbers = ky_slice.view(np.float64)
    for side in range(2):
        real = out[2 * side]
        imaginary = out[2 * side + 1]
        for x in range(nx // 2 + 1):
            row = np.uint64(nx - x if side and x else x)
            start = np.uint64(x * width)
            for i in range(np.uint64(width)):
                real[start + i] = numbers[row, i + i]
                imaginary[start + i] = numbers[row, i + i + np.uint64(1)]


@compiled
def _multiply(unpacked: NDArray, products: NDArray, out: NDArray) -> None:
    """The sum over the signs of kx and ky of Re(F_a conj F_b) + sign Re(F_c conj F_d)."""
    for start in range(0, out.shape[1], _BLOCK):
        first = np.uint64(start)
        for n in range(len(products)):
            a = np.uint64(products[n, 0])
            b = np.uint64(products[n, 1])
            for i in range(first, first + np.uint64(_BLOCK)):
                total = 0.0
                for part in range(_PARTS):
                    total += unpacked[a, part, i] * unpacked[b, part, i]
                out[n, i] = total
            sign = products[n, 4]
            if sign:
                c = np.uint64(products[n, 2])
                d = np.uint64(products[n, 3])
                for i in range(first, first + np.uint64(_BLOCK)):
                    total = 0.0
                    for part in range(_PARTS):
                        total += unpacked[c, part, i] * unpacked[d, part, i]
                    out[n, i] += sign * total
