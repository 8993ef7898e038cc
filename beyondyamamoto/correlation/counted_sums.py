"""Pair sums in bins of separation, by counting pairs of objects."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..maths.points import bins_of
from ..pairs.search import PairSearch, distributed_search
from ..parallel.collective import Comm, sum_over_ranks
from ..parallel.machine import in_threads
from ..results.pair_counts import PairBins, PairSums
from ..survey.catalog import Catalog
from ..survey.tracer import distinct


def counted_sums(
    first: Catalog, second: Catalog, bins: PairBins, poles: tuple[int, ...]
) -> PairSums:
    """The sums in the bins that are filled by counting. Collective.

    Parameters
    ----------
    first, second : Catalog
        The objects at the two ends.
    bins : PairBins
        The bins and the method.
    poles : tuple of int
        The multipoles, from 0.
    """
    search = counting_search(first, second, bins)
    return binned_sums(first.comm, bins, bins.counted_edges, poles, second is first, search)


def counting_search(first: Catalog, second: Catalog, bins: PairBins) -> PairSearch:
    """This rank's pairs of ``first`` and ``second``, in the ``bins`` that are counted."""
    objects = [each.labelled() for each in distinct(first, second)]
    return distributed_search(first.comm, objects[0], objects[-1], bins.counted_edges[-1])


def binned_sums(
    comm: Comm,
    bins: PairBins,
    edges: NDArray,
    poles: tuple[int, ...],
    auto: bool,
    search: Any,
    regions: int = 0,
) -> PairSums:
    """The sums over the pairs that some ranks find. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    bins, edges, poles
        The method and the wedges; the edges of those bins that are wanted; the multipoles, from 0.
    auto : bool
        Whether the pairs are those of one catalogue, which each come once.
    search : PairSearch or SkySearch
        This rank's.
    regions : int, optional
        With so many, the bins are repeated for each kind of pair of `RegionSums`, and each region.
    """
    kernel = bins.method.kernel(poles)
    line_of_sight = kernel.line_of_sight
    # Unless the ends are told apart, each pair stands for the mean of its two orders.
    averaged = auto or not bins.cross
    both_orders = averaged and not line_of_sight.symmetric
    groups = 3 * regions or 1
    size = len(edges) + 1  # of a group, whose first and last row take the pairs outside the bins

    def some(parts: Sequence[int]) -> tuple[NDArray, NDArray]:
        by_row = np.zeros((groups * size, len(kernel.ells)))
        by_wedge = np.zeros((groups * size, bins.wedges, 3))
        for pairs, labels1, labels2 in search.labelled(parts):
            inside = (pairs.separation > 0) & (pairs.separation < edges[-1])
            row1, row2, r1, r2, separation, weight = pairs if inside.all() else pairs.select(inside)
            places = [bins_of(separation, edges)]
            if regions:
                one, two = labels1[row1, 0].astype(int), labels2[row2, 0].astype(int)
                places = [
                    places[0] + size * (one + regions * (one != two)),
                    (places[0] + size * (two + 2 * regions)) * (one != two),
                ]
            for ends in [(r1, r2), (r2, r1)] if both_orders else [(r1, r2)]:
                mu = line_of_sight.mu(*ends, separation)
                rows = kernel(*ends, separation)
                for place in places:
                    _add(place, separation, weight, mu, rows, by_row, by_wedge)
        return by_row, by_wedge

    def in_bins(of_threads: Sequence[NDArray]) -> NDArray:
        sums = sum_over_ranks(comm, np.sum(of_threads, axis=0))
        sums = sums.reshape(groups, size, *sums.shape[1:])[:, 1:-1]
        return (2 if auto else 1) / (2 if both_orders else 1) * np.concatenate(sums).T

    rows, (wedges, separation, npairs) = map(in_bins, zip(*in_threads(some, search.parts)))
    if averaged and line_of_sight.symmetric:
        rows[kernel.ells % 2 == 1] = 0
    multipoles = kernel.with_monopole(wedges.sum(axis=0), rows)
    return PairSums(multipoles, wedges, separation, npairs, error=np.zeros(wedges.shape[1]))


@compiled
def _add(
    bins: NDArray,
    separation: NDArray,
    weight: NDArray,
    mu: NDArray,
    rows: NDArray,
    by_row: NDArray,
    by_wedge: NDArray,
) -> None:
    wedges = by_wedge.shape[1]
    for i in range(len(separation)):
        sums = by_wedge[bins[i], min(int(abs(mu[i]) * wedges), wedges - 1)]
        for place, value in enumerate((weight[i], weight[i] * separation[i], 1.0)):
            sums[place] += value
        for row in range(len(rows)):
            by_row[bins[i], row] += weight[i] * rows[row, i]
