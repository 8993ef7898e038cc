"""The randoms' pair sums of the estimator's weights times the theory's shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from ..catalogs.overlap import overlap
from ..exceptions import warn
from ..grids.collective import Comm, shared_errors, sum_over_ranks
from ..maths.jit import compiled
from ..method import Method
from ..results.bins import bin_means, shell_volumes
from .directions import DirectionMeans
from .randoms import Randoms
from .sampling import PairBatch, PairSampler
from .smoothing import PairHistogram, smooth_density

_STEPS_PER_OCTAVE = 128
_OCTAVES_BELOW = 10  # that the histogram reaches under the top of the last octave
_ROUGH = 0.015  # randoms whose overlap is more uncertain than this are too sparse for a matrix


@dataclass(frozen=True)
class PairMeans:
    """Everything that a matrix needs of the randoms.

    Attributes
    ----------
    density : BSpline
        At a separation in Mpc/h, the share of all pairs per unit volume of separation, times
        their mean of L_l(mu) shape_t: (poles, shapes).
    directions : DirectionMeans or None
        How that mean depends on the directions of the separation and the line of sight.
    """

    density: BSpline
    directions: DirectionMeans | None

    @property
    def knots(self) -> NDArray:
        """Separations from 0 to beyond the longest pair, between which ``density`` is smooth."""
        return np.unique(self.density.t)


def measure_pair_means(
    comm: Comm,
    ends: tuple[Randoms, Randoms],
    method: Method,
    poles: tuple[int, ...],
    shapes: Any,
    with_directions: bool,
    shift: NDArray,
) -> PairMeans:
    """Sum over a sample of the randoms' pairs. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which share the blocks of pairs.
    ends : tuple of Randoms
        The first and the second.
    method : Method
        The estimator. For a series, its own sum stands in place of L_l(mu).
    poles : tuple of int
        The estimator's multipoles, from 0.
    shapes : LegendreShapes or LinearShapes
        The theory's.
    with_directions : bool
        Whether the result is a mean over a mesh's modes, which needs them.
    shift : ndarray, (3,)
        What the estimator adds to each position before it takes a line of sight, in Mpc/h.
    """
    sampler = PairSampler(*ends)
    closest = overlap(comm, ends[0].summary, ends[1].summary)
    if _ROUGH < closest.uncertainty < 1:
        warn(
            "The randoms are so sparse, beside the survey's thickness, that their close pairs and "
            f"the matrix may be off by {closest.uncertainty:.0%}. Measure with more randoms."
        )
    steps = _STEPS_PER_OCTAVE * (len(sampler.octaves) - 1 + _OCTAVES_BELOW)
    edges = sampler.diameter * 2.0 ** (np.arange(-steps, 1) / _STEPS_PER_OCTAVE)
    edges[0] = 0
    kernel = method.kernel(poles)
    shape_count = shapes.count
    sums = np.zeros((steps, len(poles), shape_count))
    exposure = np.zeros(steps)
    directions = None
    if with_directions:
        directions = DirectionMeans(method.line_of_sight, poles, shape_count, sampler.octaves)

    with shared_errors(comm):
        for pairs in _own_pairs(comm, sampler, method, poles, shapes):
            as_seen = pairs.moved(shift)
            terms = kernel(as_seen.r1, as_seen.r2, pairs.separation)
            terms = terms.reshape(kernel.terms, len(kernel.poles), len(pairs.weight))
            legendre = np.tensordot(method.weights(), terms, 1)
            theory = shapes(pairs)
            step = np.ceil(np.log2(pairs.separation / sampler.diameter) * _STEPS_PER_OCTAVE)
            step = np.clip(step.astype(int) + steps - 1, 0, steps - 1)
            _add(step, pairs.weight, legendre, np.ascontiguousarray(theory.T), sums)
            if directions is not None:
                directions.add(as_seen, theory)
    if directions is not None:
        directions.finish(comm)

    centres = bin_means(edges)
    for octave in sampler.octaves:
        pairs_drawn = octave.blocks * octave.first_size * octave.second_size
        exposure[(centres > octave.low) & (centres < octave.high)] = pairs_drawn
    histogram = PairHistogram(centres, shell_volumes(edges), exposure, sum_over_ranks(comm, sums))
    shortest = sampler.octaves[-1].high
    return PairMeans(
        smooth_density(histogram, ends, closest, shortest, sampler.diameter), directions
    )


def _own_pairs(
    comm: Comm, sampler: PairSampler, method: Method, poles: tuple[int, ...], shapes: Any
) -> Iterator[PairBatch]:
    """This rank's pairs, each weighted by the share of all ordered pairs that it stands for."""
    even = method.line_of_sight.symmetric and not any(ell % 2 for ell in poles)
    both_orders = sampler.auto and not (even and shapes.symmetric)
    turn = 0
    for octave in sampler.octaves:
        total = sampler.total_weight(octave) * (2 if both_orders else 1)
        for blocks in octave.turns():
            turn += 1
            for pairs in sampler.pairs(octave, blocks) if turn % comm.size == comm.rank else ():
                pairs = pairs._replace(weight=pairs.weight / total)
                yield pairs
                if both_orders:
                    yield pairs.swapped()


@compiled
def _add(step: NDArray, weight: NDArray, legendre: NDArray, shapes: NDArray, sums: NDArray) -> None:
    for i in range(len(step)):
        for pole in range(sums.shape[1]):
            factor = weight[i] * legendre[pole - 1, i] if pole else weight[i]
            target = sums[step[i], pole]
            for shape in range(len(target)):
                target[shape] += factor * shapes[i, shape]
