"""The error that a truncated series makes in each bin, from a sample of the randoms' pairs."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from ..catalogs.summary import Sample
from ..convergence import Residuals, series_residual
from ..results.pair_counts import PairBins

_OBJECTS = 1200
_MOST_PAIRS = 100000


def binned_residuals(bins: PairBins, first: Sample, second: Sample) -> Residuals:
    """The series minus L_l(mu), for one pair in each bin. It is 0 where the sample has none.

    Parameters
    ----------
    bins : PairBins
        The bins, the multipoles and the series.
    first, second : Sample
        Of the randoms at each end.
    """
    count = len(bins.edges) - 1
    residuals = Residuals(*np.zeros((2, len(bins.poles), count)))
    if not bins.method.truncated or len(bins.poles) == 1:
        return residuals
    first = first.thinned(_OBJECTS)
    second = second.thinned(_OBJECTS)
    separation = cdist(first.position, second.position)
    inside = np.argwhere((separation > bins.edges[0]) & (separation < bins.edges[-1]))
    i, j = inside[:: len(inside) // _MOST_PAIRS + 1].T
    which = np.searchsorted(bins.edges, separation[i, j], side="right") - 1
    weight = abs(first.weight[i] / first.weight.max() * second.weight[j])
    weight /= np.bincount(which, weight, count)[which]
    errors = series_residual(bins.method, bins.poles[1:], first.position[i], second.position[j])
    for row, error in enumerate(errors, start=1):
        residuals.mean[row] = np.bincount(which, weight * error, count)
        residuals.rms[row] = np.sqrt(np.bincount(which, weight * error**2, count))
    return residuals
