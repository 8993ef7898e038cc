"""Pair sums in bins of separation, by counting pairs of objects."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..maths.points import Points, bins_of
from ..pairs.search import distributed_search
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
    points, *others = (
        Points(*map(np.concatenate, zip(*each.chunks()))) for each in distinct(first, second)
    )
    search = distributed_search(first.comm, points, [points, *others][-1], bins.counted_edges[-1])
    del points, others
    return binned_sums(first.comm, bins, bins.counted_edges, poles, second is first, search)


def binned_sums(
    comm: Comm, bins: PairBins, edges: NDArray, poles: tuple[int, ...], auto: bool, search: Any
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
    """
    kernel = bins.method.kernel(poles)
    line_of_sight = kernel.line_of_sight
    # Unless the ends are told apart, each pair stands for the mean of its two orders.
    averaged = auto or not bins.cross
    both_orders = averaged and not line_of_sight.symmetric

    def some(parts: Sequence[int]) -> tuple[NDArray, NDArray]:
        # The first and the last row take the pairs outside the bins.
        by_row = np.zeros((len(edges) + 1, len(kernel.ells)))
        by_wedge = np.zeros((len(edges) + 1, bins.wedges, 3))
        for pairs in search.batches(parts):
            inside = (pairs.separation > 0) & (pairs.separation < edges[-1])
            _, _, r1, r2, separation, weight = pairs if inside.all() else pairs.select(inside)
            for ends in [(r1, r2), (r2, r1)] if both_orders else [(r1, r2)]:
                mu = line_of_sight.mu(*ends, separation)
                rows = kernel(*ends, separation)
                _add(bins_of(separation, edges), separation, weight, mu, rows, by_row, by_wedge)
        return by_row, by_wedge

    by_row, by_wedge = (np.sum(each, axis=0) for each in zip(*in_threads(some, search.parts)))
    if averaged and line_of_sight.symmetric:
        by_row[:, kernel.ells % 2 == 1] = 0

    copies = (2 if auto else 1) / (2 if both_orders else 1)
    rows = copies * sum_over_ranks(comm, by_row)[1:-1].T
    wedges, separation, npairs = copies * sum_over_ranks(comm, by_wedge)[1:-1].T
    multipoles = kernel.with_monopole(wedges.sum(axis=0), rows)
    return PairSums(multipoles, wedges, separation, npairs, error=np.zeros(len(edges) - 1))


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
