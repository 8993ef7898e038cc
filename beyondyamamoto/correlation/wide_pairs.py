"""The error that a truncated series makes in each bin, from a sample of the randoms' pairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..catalogs.summary import Sample
from ..convergence import NOISE_SIGMAS, series_residual
from ..results.landy_szalay import LandySzalay
from ..results.pair_counts import PairBins

_OBJECTS = 1200
_MOST_PAIRS = 100000


class Residuals(NamedTuple):
    """The mean and the root mean square of the series' error in each bin: (poles, bins)."""

    mean: NDArray
    rms: NDArray


def least_truncation_error(
    estimate: LandySzalay, poles: tuple[int, ...], first: Sample, second: Sample
) -> NDArray:
    """The error that the series makes on the survey's own pairs: (poles, bins).

    Parameters
    ----------
    estimate : LandySzalay
        The measurement.
    poles : tuple of int
        The multipoles that it reports.
    first, second : Sample
        Of the randoms at each end.
    """
    solved = estimate.bins.poles
    residuals = _binned_residuals(estimate.bins, first, second)
    # The error on each pair adds noise, and its mean leaks the monopole into the rest.
    noise = NOISE_SIGMAS * residuals.rms * estimate.poisson_error[0]
    leak = abs(residuals.mean) * (abs(estimate.corr[0]) if estimate.has_data else 1)
    error = (2 * np.array(solved)[:, None] + 1) * (noise + leak)
    return error[[solved.index(ell) for ell in poles]]


def _binned_residuals(bins: PairBins, first: Sample, second: Sample) -> Residuals:
    """The series minus L_l(mu), for one pair in each bin. It is 0 where the sample has none."""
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
