"""The window's highest multipoles, from a sample of the randoms' pairs.

Edge correction up to l needs the window up to 2l. The upper half would more than double the work
on the mesh, yet it is smooth in separation, and reaches the result only multiplied by xi_2 or xi_4.
So on a large mesh its ratio to the monopole is measured as a window matrix measures it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..pairs.samples import PairForecast
from ..results.bins import Regrouping, bin_means
from ..results.pair_counts import PairBins
from ..survey.selection import gather_objects
from ..survey.sky import SkyCatalog
from ..theory.multipoles import LegendreShapes
from ..window.pair_means import EstimatorWeights, sum_pairs
from .mesh_sums import HIGH_WINDOW_TOLERANCE

_PAIRS_PER_OCTAVE = 4e6
_NODES_PER_OCTAVE = 5  # between which the ratios are interpolated
_LARGEST_SHARE = 0.25  # of the survey's extent: beyond, the window is no longer so smooth


def sampled_ratios(
    first: SkyCatalog, second: SkyCatalog, bins: PairBins, poles: tuple[int, ...]
) -> NDArray | None:
    """The pairs' mean of each term of L_l(mu): (terms, poles, mesh bins). Collective.

    Parameters
    ----------
    first, second : SkyCatalog
        The randoms at the two ends.
    bins : PairBins
        The bins and the method.
    poles : tuple of int
        The multipoles, all above 0.

    Returns
    -------
    ndarray or None
        None if the sample's noise would pass the error that the mesh is allowed.
    """
    edges = bins.mesh_edges
    both = first.summary.merged(second.summary)
    if not 0 < edges[0] < edges[-1] < _LARGEST_SHARE * (both.high - both.low).max():
        return None
    ends = [
        gather_objects(first.comm, each.summary, each.chunks(), most=_PAIRS_PER_OCTAVE / 8)
        for each in dict.fromkeys([first, second])
    ]
    count = int(np.ceil(np.log2(edges[-1] / edges[0])))
    histogram = sum_pairs(
        first.comm,
        PairForecast(ends[0], ends[-1]),
        np.geomspace(edges[0], edges[-1], count + 1).tolist(),
        _PAIRS_PER_OCTAVE,
        EstimatorWeights(bins.method, (0, *poles), by_term=True),
        LegendreShapes(bins.method.line_of_sight, (0,)),
    )
    sums = histogram.sums.reshape(len(histogram.sums), -1, 1 + len(poles)).transpose(1, 2, 0)
    share = sums[0, 0]
    nodes = Regrouping(np.linspace(0, len(share), count * _NODES_PER_OCTAVE + 1).astype(int))
    # Unequal weights make the pairs count as fewer, and one pair's L_l has a variance of 1/(2l+1).
    efficiency = np.prod(
        [end.weight.mean() ** 2 / np.mean(end.weight**2) for end in (ends[0], ends[-1])]
    )
    pairs = efficiency * nodes.sum(share * histogram.exposure).min()
    if pairs * (2 * min(poles) + 1) * (HIGH_WINDOW_TOLERANCE * bins.method.tolerance) ** 2 < 1:
        return None
    separations = nodes.mean(histogram.separation, share)
    means = nodes.sum(sums[:, 1:]) / nodes.sum(share)
    return np.array(
        [[np.interp(bin_means(edges), separations, row) for row in term] for term in means]
    )
