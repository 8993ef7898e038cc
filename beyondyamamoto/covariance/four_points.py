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
from ..kernels.statistic import Statistic
from ..kernels.tables import KernelTable
from ..maths.points import VALUES_AT_ONCE
from ..messages import progress
from ..pairs.on_sky import chord_of
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Ends, Pairs
from ..parallel.collective import add_up
from ..theory.multipoles import PowerMultipoles
from .neighbours import Neighbours

_HOLE_RADIUS = 0.8  # in mean spacings: each of an even set of randoms has one neighbour too few


class FourPoints(NamedTuple):
    """The sum.

    Attributes
    ----------
    covariance, white : ndarray, (rows, rows)
        For the theory's field, and in any units for white noise.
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


def four_point_sum(
    statistic: Statistic, table: KernelTable, theory: PowerMultipoles, noise_share: float = 1.0
) -> FourPoints:
    """Sample until the variances are precise. The result does not depend on the ranks. Collective.

    Parameters
    ----------
    statistic : Statistic
        Which has the randoms.
    table : KernelTable
        K in the rows that are wanted.
    theory : PowerMultipoles
        The field's.
    noise_share : float, default 1
        The sampling noise that is aimed for, over the usual one.
    """
    # Try a few pairs in each half octave of separation.
    accuracy, diameter = statistic.accuracy, statistic.diameter
    sampler, tried = _Sampler(statistic, table, theory), accuracy.trial_neighbours
    shortest = min(statistic.kernel.finest_scale, diameter / 2)
    count = int(2 * np.log2(diameter / shortest))
    edges = [ROUNDING * shortest, *np.geomspace(shortest, diameter, count + 1)]
    shells = list(zip(edges, edges[1:]))
    trials = [sampler.shell(*shell, accuracy.trial_pairs, tried) for shell in shells]

    # Estimate the sampling noise from Q^2, which cannot cancel. Its excess over the product is the
    # noise of the neighbours, and the sum is cheapest when that noise equals the signal.
    squares = np.sum([each.squares for each in trials], axis=0)
    scatter = np.array([each.scatter for each in trials])
    variances = np.sum([np.diag(each.covariance) for each in trials], axis=0)
    variances = np.maximum(variances, np.sqrt(scatter.sum(axis=0))) + np.finfo(float).tiny
    excess = (squares / variances - 1).clip(0)
    neighbours = int(np.clip(tried * np.quantile(excess, 0.9), tried / 4, 128 * tried))
    change = (1 + excess * tried / neighbours) / (1 + excess)
    per_pair = accuracy.trial_pairs * scatter / variances / variances * change**2

    # Share the pairs between the shells by their noise, within what can be afforded.
    wanted = np.sqrt(per_pair.max(axis=1)) + ROUNDING
    aim = noise_share * accuracy.variance_noise
    wanted *= np.max(np.sum(per_pair / wanted[:, None], axis=0)) / aim**2
    affordable = accuracy.draws / (2 * neighbours * wanted.sum())
    wanted *= min(max(affordable, (3 / 5) ** 2), 8 * affordable, 1)
    wanted = wanted.clip(accuracy.trial_pairs / 4, accuracy.objects)
    sums = [
        sampler.shell(*shell, pairs, neighbours)
        for shell, pairs in progress(statistic.comm, "covariance", zip(shells, wanted))
    ]
    covariance, white, scatter, _ = (np.sum(each, axis=0) for each in zip(*sums))
    variances = np.diag(covariance)
    noise = np.sqrt(scatter) / np.where(variances > 0, variances, np.inf)
    return FourPoints((covariance + covariance.T) / 2, (white + white.T) / 2, float(noise.max()))


class _Sampler:
    """Evaluates Q. The parameters are those of `four_point_sum`."""

    def __init__(self, statistic: Statistic, table: KernelTable, theory: PowerMultipoles) -> None:
        self._comm, self._table, self._theory = statistic.comm, table, theory
        self._stride = statistic.accuracy.series_stride
        selection, spacing = statistic.first, statistic.density.spacing
        self._position = selection.objects.position
        self._forecast = PairForecast(selection.objects, selection.objects)
        self._xi = theory.correlation(statistic.diameter)
        self._neighbours = Neighbours(selection, statistic.density, self._xi)
        self._chord = chord_of(statistic.kernel.record.theta_cut)
        self._own_term = statistic.noise.total * selection.noise_shares / selection.shares
        if spacing:
            hole = np.array([0, _HOLE_RADIUS * spacing])
            self._own_term = self._own_term + selection.shares * self._xi.means(hole)[0, 0]

    def shell(self, low: float, high: float, wanted: float, neighbours: int) -> _Shell:
        """The sums over about ``wanted`` pairs from ``low`` to ``high``. Collective.

        Each end has so many ``neighbours``.
        """
        comm, rows = self._comm, self._table.rows
        sample = PairSample(self._forecast, low, high, wanted, per_object=1)  # independent
        batches = [
            [column.copy() for column in batch]
            for batch in sample.batches(sample.parts(MPI.COMM_SELF))
        ]
        pairs = Pairs(*map(np.concatenate, zip(*batches))) if batches else None
        step = max(VALUES_AT_ONCE // 16 // neighbours, 1)  # a draw has 16 numbers

        def add(starts: Sequence[int], sums: NDArray) -> None:
            for start in starts:
                assert pairs is not None
                rng = np.random.default_rng([start, neighbours, int(high / ROUNDING)])
                sums += self._sums(pairs.select(slice(start, start + step)), neighbours, rng)

        starts = range(0, len(pairs.weight) if pairs else 0, step)[comm.rank :: comm.size]
        sums = add_up(comm, (2 * rows + 2, rows), add, starts)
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
        kernel, size = self._table, len(pairs.weight)
        ends = Ends(
            self._position.take(pairs.row1, 0), self._position.take(pairs.row2, 0), *pairs.sides
        )
        own = kernel.sums(ends, 1.0 * self._kept(*ends.sides), np.arange(size), size, rng)
        third = self._neighbours.draw(ends, count, kernel, rng)
        weight = third.weight * self._theory.xi(self._xi, *third.with_second)
        weight *= self._kept(*third.with_first.sides)
        sums = kernel.sums(third.with_first, weight, third.pair, size, rng, self._stride)
        return sums + own * self._own_term[pairs.row2, None], own
