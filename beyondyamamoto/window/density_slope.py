"""A smooth mean density against distance, whose slope the Doppler term of linear theory needs.

Randoms that have their data's redshifts also have its noise and its clustering, and a slope
magnifies those by r over the survey's depth. So a curve gets only as many parameters as stand
clearly above the scatter about the most flexible one.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.interpolate import BSpline, make_lsq_spline

from ..grids.collective import Comm, sum_over_ranks
from ..results.bins import bin_means

_BINS = 30  # wide enough that their scatter shows the clustering, and not only the shot noise
_CUBIC = 3
_MOST_PARAMETERS = 10
# The fall in chi^2 that one more parameter must bring. It is high because long waves, which a
# parameter follows, have more power than those that the scatter between bins measures.
_EVIDENCE = 16
# Strays must not set the range. So this share of the objects is left out at each end, or so many.
_TAIL_SHARE, _TAIL_OBJECTS = 1e-3, 5
_TAIL_STEPS = 2**16


def log_density(comm: Comm, r: NDArray, weights: NDArray) -> BSpline:
    """ln n against distance, but for a constant. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    r, weights : ndarray, (n,)
        The distances in Mpc/h of this rank's objects, and their weights, all above 0.
    """
    near, far = _without_tails(comm, r)
    counts, edges = np.histogram(r, _BINS, (near, far), weights=weights)
    counts = sum_over_ranks(comm, counts.astype(float))
    filled = counts > 0
    most = min(_MOST_PARAMETERS, filled.sum() // 2)
    if most < 2:
        raise ValueError("the randoms lie at too few distances to give the slope of n(z)")
    middles = bin_means(edges)[filled]
    values = np.log(counts[filled] / np.diff(edges**3)[filled])

    def curve(parameters: int) -> BSpline:
        degree = min(parameters - 1, _CUBIC)
        inner = np.quantile(middles, np.linspace(0, 1, parameters - degree + 1)[1:-1])
        knots = np.concatenate([[near] * (degree + 1), inner, [far] * (degree + 1)])
        return make_lsq_spline(middles, values, knots, degree, w=np.sqrt(counts[filled]))

    sizes = np.arange(2, most + 1)
    curves = [curve(size) for size in sizes]
    squares = np.array([counts[filled] @ (each(middles) - values) ** 2 for each in curves])
    variance = squares[-1] / (len(middles) - most)
    return curves[np.argmin(squares + _EVIDENCE * variance * sizes)]


def _without_tails(comm: Comm, r: NDArray) -> tuple[float, float]:
    """The range of all but the few nearest and farthest of the distances ``r``."""
    near = comm.allreduce(r.min(initial=np.inf), MPI.MIN)
    far = comm.allreduce(r.max(initial=0), MPI.MAX)
    if near < far:
        counts, edges = np.histogram(r, _TAIL_STEPS, (near, far))
        below = np.cumsum(sum_over_ranks(comm, counts))
        tail = max(_TAIL_SHARE * below[-1], _TAIL_OBJECTS)
        near, far = edges[np.searchsorted(below, [tail, below[-1] - tail])]
    if not near < far:
        raise ValueError("the weighted randoms cover no range of distance, so they have no n(z)")
    return near, far
