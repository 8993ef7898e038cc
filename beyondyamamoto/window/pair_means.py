"""The randoms' pair sums of the estimator's weights times the theory's shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from ..checks import ROUNDING
from ..messages import warn
from ..method import Method
from ..pairs.samples import PairForecast, PairSample, add_products
from ..pairs.search import Pairs
from ..parallel.collective import Comm, shared_errors, sum_over_ranks
from ..results.bins import bin_means, shell_volumes
from ..survey.overlap import ACCURACY, Overlap, overlap
from ..survey.selection import MOST_OBJECTS, Randoms
from ..survey.summary import SAMPLE_SIZE
from .directions import DirectionMeans
from .smoothing import PairHistogram, smooth_density, spacing_if_even

_PAIRS_PER_OCTAVE = 1.2e7  # which makes the noise of a matrix about 3e-4 of the monopole
_STEPS_PER_OCTAVE = 60
_OCTAVES_BELOW = 10  # that the histogram reaches under the top of the last octave
_SERIES_PAIRS = 1e6  # in each octave, on which the slow terms of a series are evaluated


@dataclass(frozen=True)
class PairMeans:
    """Everything that a matrix needs of the randoms' pairs.

    Attributes
    ----------
    density : BSpline
        At a separation in Mpc/h, the share of all pairs per unit volume of separation, times
        their mean of L_l(mu) shape_t: (poles, shapes).
    directions : DirectionMeans or None
        How that mean depends on the directions of the separation and the line of sight.
    removed : PairMeans or None
        The part of these pairs that a cut on small angles removes.
    spacing : float
        That of the randoms in Mpc/h, if they are spread more evenly than by chance. Otherwise 0.
    """

    density: BSpline
    directions: DirectionMeans | None
    removed: PairMeans | None = None
    spacing: float = 0.0

    @property
    def knots(self) -> NDArray:
        """Separations from 0 to beyond the longest pair, between which ``density`` is smooth."""
        return np.unique(self.density.t)


@dataclass(frozen=True)
class EstimatorWeights:
    """What an estimator gives each pair: L_l(mu), or the terms of its series.

    Parameters
    ----------
    method : Method
        The line of sight and its series.
    poles : tuple of int
        The multipoles, from 0.
    shift : tuple of float, optional
        What is added to each position before its line of sight is taken, in Mpc/h.
    by_term : bool, default False
        Whether the terms of a series are kept apart.
    """

    method: Method
    poles: tuple[int, ...]
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    by_term: bool = False

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.poles) * (self.method.last_term + 1 if self.by_term else 1)

    @property
    def symmetric(self) -> bool:
        """Whether swapping a pair's ends changes no row."""
        return self.method.line_of_sight.symmetric and not any(ell % 2 for ell in self.poles)

    def of_triangles(self, *sides: NDArray) -> NDArray:
        """L_l(mu), or the sum of its series, for triangles with these ``sides``: (poles, n)."""
        rows = self.method.line_of_sight.legendre(self.poles, *sides)
        if not self.method.truncated:
            return rows
        kernel = self.method.kernel(self.poles)
        return np.tensordot(self.method.weights(), kernel.with_monopole(rows[0], kernel(*sides)), 1)

    def __call__(self, sample: PairSample, pairs: Pairs) -> NDArray:
        """The rows for some ``pairs`` of a ``sample``, times their weights: (rows, n)."""
        sides = [pairs.r1, pairs.r2, pairs.separation]
        if any(self.shift):
            moved = (end + self.shift for end in sample.positions(pairs))
            sides[:2] = (np.sqrt(np.einsum("ij,ij->i", end, end)) for end in moved)
        rows = self.method.line_of_sight.legendre(self.poles, *sides)
        if self.method.truncated:
            # The series is close to L_l, so their difference is taken from only some of the pairs.
            stride = int(sample.count / _SERIES_PAIRS) + 1
            kernel = self.method.kernel(self.poles)
            terms = kernel(*(side[::stride].copy() for side in sides))
            terms = kernel.with_monopole(rows[0, ::stride], terms)
            terms[0] -= rows[:, ::stride]
            terms *= len(pairs.weight) / terms.shape[-1]
            if self.by_term:
                rows = np.pad(rows, [(0, self.count - len(rows)), (0, 0)])
                rows[:, ::stride] += terms.reshape(self.count, -1)
            else:
                rows[:, ::stride] += np.tensordot(self.method.weights(), terms, 1)
        rows *= pairs.weight
        return rows


def survey_diameter(ends: tuple[Randoms, Randoms]) -> float:
    """A separation in Mpc/h that no pair between the two ``ends`` exceeds."""
    both = ends[0].summary.merged(ends[1].summary)
    return min(float(np.linalg.norm(both.high - both.low)), 2 * both.r_max)


def measure_pair_means(
    comm: Comm,
    ends: tuple[Randoms, Randoms],
    weights: EstimatorWeights,
    shapes: Any,
    on_modes: bool,
    effort: float = 1.0,
) -> PairMeans:
    """Sum over a sample of the randoms' pairs at every separation. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which share the pairs.
    ends : tuple of Randoms
        The first and the second.
    weights : EstimatorWeights
        The estimator's.
    shapes : LegendreShapes or LinearShapes
        The theory's.
    on_modes : bool
        Whether the result is a mean over a mesh's modes, which needs the pairs' directions.
    effort : float, default 1
        The share of the usual number of pairs that is taken.
    """
    closest = _closest_pairs(comm, ends, ACCURACY / 2 / np.sqrt(effort))
    forecast = PairForecast(ends[0].objects, ends[1].objects)
    diameter = survey_diameter(ends)
    # In the last octave, which reaches down to 0, every pair is taken.
    tops, wanted = [diameter], effort * _PAIRS_PER_OCTAVE
    while forecast.share(tops[-1]) * forecast.all_pairs() > 2 * wanted:
        tops.append(tops[-1] / 2)
    directions = None
    if on_modes:
        directions = DirectionMeans(weights.method.line_of_sight, weights.poles, shapes.count, tops)
    octaves = [ROUNDING * diameter, *reversed(tops)]
    histogram = sum_pairs(comm, forecast, octaves, wanted, weights, shapes, directions)
    spacing = spacing_if_even(histogram, ends, closest)
    density = smooth_density(histogram, closest, tops[-1], diameter, spacing)
    return PairMeans(density, directions, spacing=spacing)


def _closest_pairs(comm: Comm, ends: tuple[Randoms, Randoms], allowed: float) -> Overlap:
    """The density of pairs at separation 0. It warns if its error is more than is ``allowed``."""
    summaries = (ends[0].summary, ends[1].summary)
    closest = overlap(comm, *summaries)
    if closest.uncertainty > allowed and any(len(end.objects.weight) > SAMPLE_SIZE for end in ends):
        finer = overlap(comm, *summaries, objects=[end.objects for end in ends])
        closest = min(closest, finer, key=lambda each: each.uncertainty)
    if allowed < closest.uncertainty < 1:
        all_used = any(each.count < MOST_OBJECTS for each in summaries)
        warn(
            "The randoms are so sparse, beside the survey's thickness or the finest detail of its "
            f"mask, that their close pairs and the matrix may be off by {closest.uncertainty:.0%}. "
            + ("Measure with more randoms." if all_used else "Measure the survey in smaller parts.")
        )
    return closest


def sum_pairs(
    comm: Comm,
    forecast: PairForecast,
    octaves: list[float],
    wanted: float,
    weights: EstimatorWeights,
    shapes: Any,
    directions: DirectionMeans | None = None,
) -> PairHistogram:
    """The sums of each weight times each shape, in narrow steps of separation. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which share the pairs.
    forecast : PairForecast
        Which has the randoms.
    octaves : list of float
        Increasing separations in Mpc/h. The range between each two has a sample of its own.
    wanted : float
        The number of pairs in each.
    weights, shapes
        As for `measure_pair_means`.
    directions : DirectionMeans, optional
        Which is given the same pairs.
    """
    parts = []
    for low, high in zip(octaves, octaves[1:]):
        sample = PairSample(forecast, low, high, wanted)
        span = min(np.log2(high / low), _OCTAVES_BELOW)
        steps = max(round(span * _STEPS_PER_OCTAVE), 1)
        edges = high * 2 ** np.linspace(-span, 0, steps + 1)
        edges[0] = low
        sums = np.zeros((steps, weights.count, shapes.count))
        with shared_errors(comm):
            for pairs in _in_both_orders(sample, comm, weights.symmetric and shapes.symmetric):
                step = steps + np.log2(pairs.separation / high) * (steps / span)
                theory = shapes(pairs)
                add_products(
                    step.clip(0, steps - 1).astype(int), weights(sample, pairs), theory, sums
                )
                if directions is not None:
                    directions.add(sample, pairs, theory, weights.shift)
        exposure = np.full(steps, sample.exposure)
        parts.append((bin_means(edges), shell_volumes(edges), exposure, sum_over_ranks(comm, sums)))
    if directions is not None:
        directions.finish(comm)
    return PairHistogram(*map(np.concatenate, zip(*parts)))


def _in_both_orders(sample: PairSample, comm: Comm, symmetric: bool) -> Iterator[Pairs]:
    """This rank's pairs. Those of one catalogue come both ways round, if that matters."""
    for pairs in sample.batches(comm):
        if sample.auto and not symmetric:
            pairs.weight[:] /= 2
            yield pairs.swapped()
        yield pairs
