"""The error that a truncated series makes on a survey's widest pairs.

For such pairs the terms fall so slowly that the last one says little about the rest: between
opposite caps each of the bisector's is tiny, though their sum is not. Their galaxies are
uncorrelated, so they add noise, whose size follows from the footprint alone. With e the error
in L_l for a pair, and b the mean of exp(i k.Delta) over a bin's modes::

    variance of P_l = (2l+1)^2 (P_11 P_22 + P_12^2) <e^2 b^2>

where the mean is over pairs of randoms. The modes are periodic, so b is large for pairs at
opposite faces of the box too.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..method import series_residual
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Pairs
from ..survey.summary import Sample
from .options import PowerOptions

_PAIRS = 60000
_SEPARATION_STEPS = 200


def wide_pair_variance(
    options: PowerOptions, first: Sample, second: Sample, box_size: NDArray, k_edges: NDArray
) -> NDArray:
    """(2l+1)^2 <e^2 b^2>: (poles, bins).

    Parameters
    ----------
    options : PowerOptions
        The series and the multipoles.
    first, second : Sample
        Of the randoms at each end.
    box_size : ndarray, (3,)
        The period of the mesh in Mpc/h.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.
    """
    variance = np.zeros((len(options.poles), len(k_edges) - 1))
    if not (options.method.truncated and options.higher_poles):
        return variance
    # The pairs' errors are noise, in which the squares of the weights count.
    one, two = (end.thinned(_PAIRS // 10) for end in (first, second))
    one, two = (
        end._replace(weight=(end.weight / abs(end.weight).max()) ** 2) for end in (one, two)
    )
    diameter = 2 * max(np.linalg.norm(end.position, axis=1).max() for end in (one, two))
    sample = PairSample(PairForecast(one, two), 0, diameter, _PAIRS, share=1)
    step = np.linalg.norm(box_size) / 2 / _SEPARATION_STEPS

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        start, end = sample.positions(pairs)
        lag = end - start
        nearest_image = np.linalg.norm(lag - box_size * np.rint(lag / box_size), axis=1)
        steps = np.minimum((nearest_image / step).astype(int), _SEPARATION_STEPS - 1)
        return steps, series_residual(options.method, options.higher_poles, pairs) ** 2

    by_step = sample.sums(MPI.COMM_SELF, (_SEPARATION_STEPS, len(options.higher_poles)), terms).T
    separation = (np.arange(_SEPARATION_STEPS)[:, None] + 1 / 2) * step
    response = _mean_square_phase(separation, k_edges) + _further_images(box_size, k_edges)
    ells = np.array(options.higher_poles)[:, None]
    variance[-len(ells) :] = (2 * ells + 1) ** 2 * (by_step @ response)
    return variance


def _mean_square_phase(separation: NDArray, k_edges: NDArray) -> NDArray:
    """b^2: the envelope of j_l(k Delta)^2, damped by the average over a bin."""
    k = (k_edges[1:] + k_edges[:-1]) / 2
    damping = np.minimum(1, 2 / (np.diff(k_edges) * separation) ** 2)
    return np.minimum(1, 1 / (2 * (k * separation) ** 2)) * damping


def _further_images(box_size: NDArray, k_edges: NDArray) -> NDArray:
    """The sum of b^2 over a pair's other periodic images, as an integral outside the box."""
    k = (k_edges[1:] + k_edges[:-1]) / 2
    volume = box_size.prod()
    radius = np.cbrt(3 * volume / (4 * np.pi))
    damped_from = np.maximum(np.sqrt(2) / np.diff(k_edges), radius)
    length = damped_from - radius + 2 / (np.diff(k_edges) ** 2 * damped_from)
    return 2 * np.pi * length / (k**2 * volume)
