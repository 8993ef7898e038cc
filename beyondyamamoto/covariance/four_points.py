"""The covariance as a sum over four of the randoms, sampled. It holds at every k and any angle.

With C = p p xi + noise, 2 tr(K C K' C) is twice the mean over pairs of Q(1, 2) Q'(2, 1), where::

    Q(1, 2) = sum over 3 of p3 K(1, 3) xi(3, 2)  +  K(1, 2) noise2 / p2

With several fields, Q also has an index for the field at each of its two points. The two factors
draw their own neighbours, so their product has no bias. Here there is no integral constraint.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..kernels.tables import KernelTable
from ..maths.points import VALUES_AT_ONCE
from ..messages import progress
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Ends, Pairs
from ..parallel.collective import add_up
from .fields import Block, Fields
from .neighbours import Neighbours

_HOLE_RADIUS = 0.8  # in mean spacings: each of an even set of randoms has one neighbour too few


class FourPoints(NamedTuple):
    """The sum.

    Attributes
    ----------
    covariance, white : ndarray, (rows, rows)
        For the theory's fields, and in any units for white noise within each statistic.
    uncertainty : float
        The sampling noise of the worst variance, as a share of it. Any below 0 is refused later.
    """

    covariance: NDArray
    white: NDArray
    uncertainty: float


class _Shell(NamedTuple):
    """The sums over one shell: two as in `FourPoints`, and two that tell their noise.

    Those are the sampling variance of each row's sum, and the sum of Q^2, (fields, fields, rows).
    """

    covariance: NDArray
    white: NDArray
    scatter: NDArray
    squares: NDArray


def four_point_sum(
    fields: Fields, tables: Sequence[KernelTable | None], noise_share: float = 1.0
) -> FourPoints:
    """Sample until the variances are precise. The result does not depend on the ranks. Collective.

    Parameters
    ----------
    fields : Fields
        Which have the randoms and the theory.
    tables : sequence of KernelTable
        Each statistic's K in the rows that are wanted, or None.
    noise_share : float, default 1
        The sampling noise that is aimed for, over the usual one.
    """
    # Try a few pairs in each half octave of separation.
    accuracy, diameter = fields.accuracy, fields.diameter
    sampler, tried = _Sampler(fields, fields.blocks(tables)), accuracy.trial_neighbours
    shortest = min(diameter / 2, *(each.kernel.finest_scale for each in fields.statistics))
    count = int(2 * np.log2(diameter / shortest))
    edges = [ROUNDING * shortest, *np.geomspace(shortest, diameter, count + 1)]
    shells = list(zip(edges, edges[1:]))
    trials = [sampler.shell(*shell, accuracy.trial_pairs, tried) for shell in shells]

    # Estimate the sampling noise from Q^2, which cannot cancel. Its excess over the product is the
    # noise of the neighbours, and the sum is cheapest when that noise equals the signal.
    squares = np.sum([each.squares for each in trials], axis=0).clip(0)
    squares = 2 * np.sqrt(squares * squares.swapaxes(0, 1)).sum(axis=(0, 1))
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
    least = (3 / 5) ** 2 / min(fields.count, 2)
    wanted *= min(max(affordable, least), 8 * affordable, 1)
    wanted = wanted.clip(accuracy.trial_pairs / 4, accuracy.objects)
    sums = [
        sampler.shell(low, high, pairs, neighbours)
        for (low, high), pairs in progress(fields.comm, "covariance", zip(shells, wanted))
    ]
    covariance, white, scatter, _ = (np.sum(each, axis=0) for each in zip(*sums))
    variances = np.diag(covariance)
    noise = np.sqrt(scatter) / np.where(variances > 0, variances, np.inf)
    return FourPoints((covariance + covariance.T) / 2, (white + white.T) / 2, float(noise.max()))


class _Sampler:
    """Evaluates Q for some ``fields``, and the ``blocks`` of K between them."""

    def __init__(self, fields: Fields, blocks: Sequence[Block]) -> None:
        self._fields, self._blocks, self._rows = fields, blocks, blocks[-1].rows.stop
        points = fields.points
        self._position = points.objects.position
        self._forecast = PairForecast(points.objects, points.objects)
        self._neighbours = Neighbours(fields, [block.table for block in blocks])
        # Points are drawn by their mean share, so a field enters by the ratio of its own to that.
        self._ratios = np.array([each.shares / points.shares for each in fields.selections])
        self._own_terms = {pair: self._own_term(*pair) for pair in fields.pairs()}

    def _own_term(self, b: int, d: int) -> NDArray:
        """C between the fields ``b`` and ``d`` at one and the same point, over its p in ``d``."""
        fields = self._fields
        (noise, shares), p = fields.noise(b, d), fields.selections[d].shares
        own = noise.total * shares / np.where(p, p, np.inf)
        spacing = fields.link(b, d)[0].density.spacing
        if not spacing:
            return own
        in_hole = fields.table(b, d).means(np.array([0, _HOLE_RADIUS * spacing]))[0, 0]
        return own + fields.selections[b].shares * in_hole

    def shell(self, low: float, high: float, wanted: float, neighbours: int) -> _Shell:
        """The sums over about ``wanted`` pairs from ``low`` to ``high``. Collective.

        Each end has so many ``neighbours``.
        """
        comm, rows, count = self._fields.comm, self._rows, self._fields.count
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
        sums = add_up(comm, (2 * rows + 1 + count**2, rows), add, starts)
        covariance, white, (scatter,), squares = np.split(sums, [rows, 2 * rows, 2 * rows + 1])
        return _Shell(covariance, white, scatter, squares.reshape(count, count, rows))

    def _sums(self, pairs: Pairs, neighbours: int, rng: np.random.Generator) -> NDArray:
        """The fields of `_Shell` for some ``pairs``, one above another."""
        (one, first_white), (two, second_white) = (
            self._q(each, neighbours, rng) for each in (pairs, pairs.swapped())
        )
        weight = self._ratios[:, None, pairs.row1] * self._ratios[:, pairs.row2] * pairs.weight
        weight, two = weight[..., None], two.swapaxes(0, 1)  # (fields, fields, pairs, rows)
        weighted = 2 * weight * one
        covariance = weighted.reshape(-1, self._rows).T @ two.reshape(-1, self._rows)
        scatter = np.sum(np.sum(weighted * two, axis=(0, 1)) ** 2, axis=0)
        forwards, backwards = (np.sum(abs(weight) * each**2, axis=2) for each in (one, two))
        squares = (forwards + backwards.swapaxes(0, 1)).reshape(-1, self._rows) / 2
        return np.vstack([covariance, (first_white + second_white) / 2, scatter, squares])

    def _q(self, pairs: Pairs, count: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """Q(1, 2) from ``count`` neighbours of the second end, and the pairs' sum of K K'.

        Q is (field at the first end, field at the second, pairs, rows).
        """
        fields, size = self._fields, len(pairs.weight)
        q = np.zeros((fields.count, fields.count, size, self._rows))
        white = np.zeros((self._rows, self._rows))
        ends = Ends(
            self._position.take(pairs.row1, 0), self._position.take(pairs.row2, 0), *pairs.sides
        )
        at_first, at_second = self._ratios[:, pairs.row1], self._ratios[:, pairs.row2]

        # The third point may be the second itself, by its shot noise.
        for block in self._blocks:
            a, b, rows = block[:3]
            own = block.sums(ends, 1.0 * _kept(block, ends), np.arange(size), size, rng)
            for d in range(fields.count):
                q[a, d, :, rows] += own * self._own_terms[b, d][pairs.row2, None]
            if not block.swapped:
                own = own * (1 if block.table.one_field else 2)
                white[rows, rows] = own.T * (pairs.weight * at_first[a] * at_second[b]) @ own

        # Otherwise it is one of the second's neighbours.
        neighbours, stride = self._neighbours.draw(ends, count, rng), fields.accuracy.series_stride
        for b, d in fields.pairs():
            third = neighbours
            if fields.count > 1:
                ratio = self._ratios[b, third.row]
                third = third._replace(weight=third.weight * ratio)
                third = third.where((ratio != 0) & (at_second[d, third.pair] != 0))
            third = third._replace(weight=third.weight * fields.xi(d, b, third.with_second))
            for block in (each for each in self._blocks if each.second == b):
                taken = third.where(at_first[block.first, third.pair] != 0)
                if len(taken.pair):
                    weight = taken.weight * _kept(block, taken.with_first)
                    sums = block.sums(taken.with_first, weight, taken.pair, size, rng, stride)
                    q[block.first, d, :, block.rows] += sums
        return q, white


def _kept(block: Block, ends: Ends) -> NDArray:
    """Whether a ``block``'s cut on small angles leaves each pair of ``ends``."""
    r1, r2, separation = ends.sides
    return separation**2 - (r2 - r1) ** 2 >= block.cut**2 * r1 * r2 if block.cut else r1 > 0
