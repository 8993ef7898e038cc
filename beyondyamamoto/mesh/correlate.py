"""Correlations of weighted fields, summed over shells of equal separation.

A shell holds every change of sign of a lag's components. So a product of two transforms can be
averaged over the signs of k first, which leaves an eighth of the mesh, and brought back by
cosine transforms, which stop at the longest lag. Products that are only needed in a few
combinations are combined before they are brought back. For each kz, the lags along x and y are
added up in rings, and only the rings are brought back along z.
"""

from __future__ import annotations

from functools import lru_cache, partial
from math import ceil
from typing import Iterator, NamedTuple, Sequence

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..maths.points import BLOCK, VALUES_AT_ONCE
from ..parallel.collective import exchange, slab_edges, sum_over_ranks
from ..parallel.machine import in_threads
from ..parallel.memory import FLOAT_BYTES, chosen_pass_factor
from .lags import LagShells
from .stream import TILE, KzPlane, KzShares, Stream, StreamSize
from .weights import WeightedField

_MATRIX_LAGS = 64  # up to this many lags a matrix product is faster than a fast cosine transform
_SIGNS = 4  # of kx and ky, over which a product is summed
_KY_SIZES = TILE // 2  # a tile has both signs of so many


class Product(NamedTuple):
    """The correlation C_ab + sign C_cd, where a to d number the fields' weights in turn."""

    a: int
    b: int
    c: int = 0
    d: int = 0
    sign: int = 0


def _results_at_once(shells: LagShells, size: StreamSize, results: int, pass_factor: int) -> int:
    """If the rings of all the ``results`` take too much space, they go in several passes."""
    one_result = FLOAT_BYTES * size.kz_count * shells.most_rings
    return ceil(results / ceil(results * one_result / (2 * size.allowance(pass_factor))))


def correlation_bytes(
    shells: LagShells, ranks: int, fields: int, results: int, pass_factor: int
) -> float:
    """The bytes that `correlate` takes on a rank.

    Parameters
    ----------
    shells : LagShells
        The lags.
    ranks, fields, results : int
        The numbers of ranks, of weighted fields, and of the combinations of their products.
    pass_factor : int
        By what factor memory is saved by more passes.
    """
    nx, ny, nz = shape = shells.padding.shape
    size = StreamSize(shells.lattice.shape, shape, nz // 2 + 1, fields, fields, float)
    width = FLOAT_BYTES * _results_at_once(shells, size, results, pass_factor)
    rings = width * KzShares(size.kz_count, ranks).most * shells.most_rings
    of_thread = width * (ny // 2 + 1) * shells.padding.lags[0]
    sums = FLOAT_BYTES * (
        2 * results * shells.count + 4 * np.prod(shells.padding.lags[:2], dtype=float)
    )
    return float(sums + rings + size.bytes(ranks, pass_factor, of_thread))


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
    shape = shells.padding.shape
    stream = Stream(fields, shape, shape[2] // 2 + 1, np.float64)
    comm = stream.comm
    results = len(products if mixing is None else mixing)
    # Only now is the number of fields known, and it may be more than the job was planned with.
    needed = partial(correlation_bytes, shells, comm.size, stream.size.fields, results)
    pass_factor = chosen_pass_factor(comm, needed)
    at_once = _results_at_once(shells, stream.size, results, pass_factor)
    table = np.array(products)
    sums = []
    for start in range(0, results, at_once):
        batch = slice(start, start + at_once)
        some, mixed = (table[batch], None) if mixing is None else (table, mixing[batch])
        sums.append(
            _back_along_z(shells, stream, _in_rings(shells, stream, some, mixed, pass_factor))
        )
    return np.concatenate(sums) / (_SIGNS * np.prod(shape, dtype=float))


def _in_rings(
    shells: LagShells, stream: Stream, products: NDArray, mixing: NDArray | None, pass_factor: int
) -> NDArray:
    """The results, brought back along x and y: (this rank's kz, rings, results)."""
    nx, ny, _ = shells.padding.shape
    x_lags, y_lags, _ = shells.padding.lags
    results = len(products if mixing is None else mixing)
    combinations = None if mixing is None else mixing.T.copy()
    ky_sizes = np.arange(ceil((ny // 2 + 1) / _KY_SIZES) * _KY_SIZES).clip(max=ny // 2)
    ky = np.column_stack([ky_sizes, -ky_sizes % ny]).reshape(-1, TILE)  # 0 and Nyquist come twice
    kx_sizes = nx // 2 + 1
    own = stream.shares.of(stream.comm.rank).tolist()
    out = np.empty((len(own), shells.to_rings.shape[0], results))

    def some_planes(planes: Iterator[KzPlane]) -> None:
        multiplied = np.empty((len(products), _KY_SIZES * kx_sizes))
        mixed = np.empty((_KY_SIZES, kx_sizes, results))
        after_x = np.zeros((len(ky), _KY_SIZES, x_lags, results))
        by_ky = after_x.reshape(-1, x_lags, results)[: ny // 2 + 1]
        for plane in planes:
            if stream.shares.sharing > 1:
                after_x[:] = 0  # in the tiles of other ranks
            for number, tile in plane.tiles(ky):
                _multiply(tile, products, multiplied)
                if combinations is None:
                    mixed.reshape(-1, results)[:] = multiplied.T
                else:
                    np.matmul(multiplied.T, combinations, out=mixed.reshape(-1, results))
                after_x[number] = _cosine_transform(mixed, 1, nx, x_lags)
            lags = _cosine_transform(by_ky, 0, ny, y_lags)
            out[own.index(plane.kz)] = shells.to_rings @ lags.reshape(-1, results)

    stream.map(some_planes, pass_factor)
    return out


def _back_along_z(shells: LagShells, stream: Stream, in_rings: NDArray) -> NDArray:
    """From what `_in_rings` gives to the sums (results, shells). The ranks now share the rings."""
    comm = stream.comm
    own_kz, rings, results = in_rings.shape
    kz_by_rank = [stream.shares.of(rank) for rank in range(comm.size)]
    kz_edges = np.cumsum([len(kz) for kz in kz_by_rank])[:-1]
    step = comm.size * ceil(2 * VALUES_AT_ONCE / (stream.size.kz_count * results))

    def some_rings(starts: Sequence[int]) -> NDArray:
        sums = np.zeros((len(shells.separations), results))
        for start in starts:
            edges = start + slab_edges(min(step, rings - start), comm.size)
            leaving = [
                in_rings[:, low:high].reshape(-1, results) for low, high in zip(edges, edges[1:])
            ]
            first, last = edges[comm.rank : comm.rank + 2]
            arrived = exchange(comm, np.concatenate(leaving), own_kz * np.diff(edges))
            if first == last:
                continue
            whole = np.zeros((stream.size.kz_count, last - first, results))
            for kz, part in zip(
                kz_by_rank, np.split(arrived.reshape(-1, *whole.shape[1:]), kz_edges)
            ):
                whole[kz] += part
            lags = _cosine_transform(whole, 0, shells.padding.shape[2], shells.padding.lags[2])
            shells.add_rings(first, lags, sums)
        return sums

    return sum_over_ranks(comm, np.sum(in_threads(some_rings, range(0, rings, step)), axis=0)).T


@lru_cache(maxsize=16)
def _cosine_matrix(period: int, lags: int) -> NDArray:
    k = np.arange(period // 2 + 1)
    signs_of_k = np.where(2 * k % period, 2, 1)
    phases = np.outer(np.arange(lags), k) % period
    return np.cos(2 * np.pi * phases / period) * signs_of_k


def _cosine_transform(values: NDArray, axis: int, period: int, lags: int) -> NDArray:
    """The first lags of an even function's inverse transform, along axis 0 or 1 of three.

    The ``values`` may be overwritten.
    """
    if lags > _MATRIX_LAGS:
        result = fft.dct(values, type=1, axes=(axis,), out=values)
        return result[:, :lags] if axis else result[:lags]
    matrix = _cosine_matrix(period, lags)
    return matrix @ values if axis else np.tensordot(matrix, values, 1)


@compiled
def _multiply(tile: NDArray, products: NDArray, out: NDArray) -> None:
    """The sum over the signs of kx and ky of Re(F_a conj F_b) + sign Re(F_c conj F_d).

    ``out`` is (products, abs(ky) × abs(kx)).
    """
    fields, nx, _ = tile.shape
    kx_sizes = nx // 2 + 1
    parts = np.zeros((fields, 2 * _SIGNS, BLOCK))
    for start in range(0, kx_sizes, BLOCK):
        count = min(BLOCK, kx_sizes - start)
        for ky in range(_KY_SIZES):
            for field in range(fields):
                for i in range(count):
                    for side in range(2):
                        kx = np.uint64(nx - start - i if side and start + i else start + i)
                        for sign in range(2):
                            value = tile[field, kx, np.uint64(2 * ky + sign)]
                            parts[field, 4 * side + 2 * sign, i] = value.real
                            parts[field, 4 * side + 2 * sign + 1, i] = value.imag
            for n in range(len(products)):
                target = out[n, ky * kx_sizes + start :]
                a, b = np.uint64(products[n, 0]), np.uint64(products[n, 1])
                for i in range(count):
                    total = parts[a, 0, i] * parts[b, 0, i]
                    for part in range(1, 2 * _SIGNS):
                        total += parts[a, part, i] * parts[b, part, i]
                    target[i] = total
                if products[n, 4]:
                    c, d = np.uint64(products[n, 2]), np.uint64(products[n, 3])
                    for i in range(count):
                        total = parts[c, 0, i] * parts[d, 0, i]
                        for part in range(1, 2 * _SIGNS):
                            total += parts[c, part, i] * parts[d, part, i]
                        target[i] += total if products[n, 4] > 0 else -total
