"""The error that a truncated series makes in each bin, from a sample of the randoms' pairs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..method import NOISE_SIGMAS, series_residual
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Pairs
from ..results.landy_szalay import LandySzalay
from ..results.pair_counts import PairBins
from ..survey.summary import Sample

_PAIRS = 100000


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
    one, two = (end.thinned(_PAIRS // 10) for end in (first, second))
    forecast = PairForecast(*(end._replace(weight=abs(end.weight)) for end in (one, two)))

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        errors = series_residual(bins.method, bins.poles[1:], pairs)
        which = np.searchsorted(bins.edges[1:-1], pairs.separation, side="right")
        return which, np.vstack([np.ones(len(which)), errors, errors**2])

    sample = PairSample(forecast, bins.edges[0], bins.edges[-1], _PAIRS)
    weight, *sums = sample.sums(MPI.COMM_SELF, (count, 2 * len(bins.poles) - 1), terms).T
    means, squares = np.split(sums / np.where(weight > 0, weight, np.inf), 2)
    residuals.mean[1:] = means
    residuals.rms[1:] = np.sqrt(squares)
    return residuals
