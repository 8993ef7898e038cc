"""The covariance as a sum over four of the randoms, sampled. It holds at every k and any angle.

With C = p p xi + noise, 2 tr(K C K' C) is twice the mean over pairs of Q(1, 2) Q'(2, 1), where::

    Q(1, 2) = sum over 3 of p3 K(1, 3) xi(3, 2)  +  K(1, 2) noise2 / p2

The two factors draw their own neighbours, so their product has no bias. Here there is no integral
constraint.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..pairs.on_sky import chord_of
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Pairs
from ..parallel.collective import shared_errors, sum_over_ranks
from ..parallel.threads import in_threads
from .kernels import Ends, Kernel
from .neighbours import Neighbours

# The noise that is aimed for in the worst variance, which is half as much in its error bar. A core
# draws the neighbours in some tens of seconds; where those are not enough, the aim is relaxed.
_NOISE, _DRAWS = 0.012, 5e7
_RELAXED_NOISE, _MOST_DRAWS = 0.02, 4e8
_MOST_PAIRS = 2e6  # in one shell of separation
_TRIAL_PAIRS = 3000  # in each shell, which tell how many it needs,
_TRIAL_NEIGHBOURS = 32  # with so many neighbours at each end
_NEIGHBOUR_LIMITS = (8, 4096)
_SHELL_RATIO = 2**0.5
_PAIRS_PER_OBJECT = 1  # so that the pairs are nearly independent
_DRAWS_AT_ONCE = 2**15
_SERIES_STRIDE = 8  # a series is evaluated for one neighbour in so many
_HOLE_RADIUS = 0.8  # in mean spacings: each of an even set of randoms has one neighbour too few


class FourPoints(NamedTuple):
    """The sum.

    Attributes
    ----------
    covariance, white : ndarray, (rows, rows)
        For the survey's field, and in any units for white noise.
    uncertainty : float
        The sampling noise of the worst variance, as a share of it. Any below 0 is refused later.
    """

    covariance: NDArray
    white: NDArray
    uncertainty: float


class _Shell(NamedTuple):
    """The sums over one shell: two as in `FourPoints`, and two for each row.

    Those are the sampling variance of its sum, and the sum of Q^2.
    """

    covariance: NDArray
    white: NDArray
    scatter: NDArray
    squares: NDArray


def four_point_sum(kernel: Kernel, noise_share: float = 1.0) -> FourPoints:
    """Sample until the variances of a ``kernel``'s rows are precise. Collective.

    Their noise is ``noise_share`` of the usual one. The result does not depend on the ranks.
    """
    survey = kernel.survey
    sampler = _Sampler(kernel)
    shortest = min(survey.observation.finest_scale, survey.diameter / 2)
    count = int(np.log(survey.diameter / shortest) / np.log(_SHELL_RATIO))
    edges = [ROUNDING * shortest, *np.geomspace(shortest, survey.diameter, count + 1)]
    shells = list(zip(edges, edges[1:]))
    trials = [sampler.shell(*shell, _TRIAL_PAIRS, _TRIAL_NEIGHBOURS) for shell in shells]

    # Q^2 is never 0 by chance. Its excess over the product is the noise of the neighbours, and the
    # sum is cheapest when that noise equals the signal.
    squares = np.sum([each.squares for each in trials], axis=0)
    scatter = np.array([each.scatter for each in trials])
    variances = np.sum([np.diag(each.covariance) for each in trials], axis=0)
    variances = np.maximum(variances, np.sqrt(scatter.sum(axis=0))) + np.finfo(float).tiny
    excess = (squares / variances - 1).clip(0)
    neighbours = int(np.clip(_TRIAL_NEIGHBOURS * np.quantile(excess, 0.9), *_NEIGHBOUR_LIMITS))
    change = (1 + excess * _TRIAL_NEIGHBOURS / neighbours) / (1 + excess)
    per_pair = _TRIAL_PAIRS * scatter / variances / variances * change**2

    wanted = np.sqrt(per_pair.max(axis=1)) + ROUNDING
    wanted *= np.max(np.sum(per_pair / wanted[:, None], axis=0)) / (noise_share * _NOISE) ** 2
    draws = 2 * neighbours * wanted.sum()
    wanted *= min(max(_DRAWS / draws, (_NOISE / _RELAXED_NOISE) ** 2), _MOST_DRAWS / draws, 1)
    sums = [
        sampler.shell(*shell, pairs, neighbours)
        for shell, pairs in zip(shells, wanted.clip(_TRIAL_PAIRS, _MOST_PAIRS))
    ]
    covariance, white, scatter, _ = (np.sum(each, axis=0) for each in zip(*sums))
    variances = np.diag(covariance)
    noise = np.sqrt(scatter) / np.where(variances > 0, variances, np.inf)
    return FourPoints((covariance + covariance.T) / 2, (white + white.T) / 2, float(noise.max()))


class _Sampler:
    """Evaluates Q for a ``kernel``."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._survey = survey = kernel.survey
        self._forecast = PairForecast(survey.objects, survey.objects)
        self._xi = survey.theory.correlation(survey.diameter)
        self._neighbours = Neighbours(survey, self._xi)
        self._chord = chord_of(survey.observation.theta_cut)
        self._own_term = survey.noise / survey.shares
        if survey.means.spacing:
            hole = np.array([0, _HOLE_RADIUS * survey.means.spacing])
            self._own_term = self._own_term + survey.shares * self._xi.means(hole)[0, 0]

    def shell(self, low: float, high: float, wanted: float, neighbours: int) -> _Shell:
        """The sums over about ``wanted`` pairs from ``low`` to ``high``. Collective.

        Each end has so many ``neighbours``.
        """
        comm, rows = self._survey.comm, int(np.prod(self._kernel.shape))
        sample = PairSample(self._forecast, low, high, wanted, per_object=_PAIRS_PER_OBJECT)
        batches = [[column.copy() for column in batch] for batch in sample.batches(MPI.COMM_SELF)]
        pairs = Pairs(*map(np.concatenate, zip(*batches))) if batches else None
        step = max(_DRAWS_AT_ONCE // neighbours, 1)

        def some(starts: Sequence[int]) -> NDArray:
            sums = np.zeros((2 * rows + 2, rows))
            for start in starts:
                assert pairs is not None
                rng = np.random.default_rng([start, neighbours, int(high / ROUNDING)])
                sums += self._sums(pairs.select(slice(start, start + step)), neighbours, rng)
            return sums

        starts = range(0, len(pairs.weight) if pairs else 0, step)[comm.rank :: comm.size]
        with shared_errors(comm):
            sums = np.sum(in_threads(some, starts), axis=0) if starts else some(starts)
        sums = sum_over_ranks(comm, sums)
        return _Shell(sums[:rows], sums[rows:-2], *sums[-2:])

    def _sums(self, pairs: Pairs, neighbours: int, rng: np.random.Generator) -> NDArray:
        (one, first_kernel), (two, second_kernel) = (
            self._q(each, neighbours, rng) for each in (pairs, pairs.swapped())
        )
        weight = pairs.weight[:, None]
        weighted = 2 * weight * one
        by_row = [(weighted * two) ** 2, weight * (one**2 + two**2)]
        return np.vstack(
            [weighted.T @ two, (weight * first_kernel).T @ second_kernel, np.sum(by_row, axis=1)]
        )

    def _kept(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """Whether a cut on small angles leaves each pair."""
        return separation**2 - (r2 - r1) ** 2 >= self._chord**2 * r1 * r2 if self._chord else r1 > 0

    def _q(self, pairs: Pairs, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Q(1, 2) from ``count`` neighbours of the second end, and K(1, 2): each (pairs, rows)."""
        survey, kernel, size = self._survey, self._kernel, len(pairs.weight)
        first, second = (survey.objects.position.take(rows, 0) for rows in pairs[:2])
        ends = Ends(first, second, pairs.r1, pairs.r2, pairs.separation)
        own = kernel.sums(ends, 1.0 * self._kept(*ends.sides), np.arange(size), size, rng)
        third = self._neighbours.draw(ends, count, kernel.radial.reach, rng)
        weight = third.weight * survey.xi(self._xi, *third.with_second)
        weight *= self._kept(*third.with_first.sides)
        sums = kernel.sums(third.with_first, weight, third.pair, size, rng, _SERIES_STRIDE)
        q = sums + own * self._own_term[pairs.row2, None, None]
        return q.reshape(size, -1), own.reshape(size, -1)
