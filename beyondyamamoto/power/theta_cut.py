"""What the pairs that are close on the sky add to a power spectrum (Pinon et al. 2024)."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import ROUNDING
from ..maths.bessel import bessel_sum
from ..maths.jit import compiled
from ..pairs.on_sky import SkySearch, chord_of
from ..parallel.collective import Comm, parallel_map, shared_errors, sum_over_ranks
from ..parallel.threads import in_threads
from ..survey.theta_cut import End, ThetaCut
from .field import Tracer
from .options import PowerOptions

# Each pair is shared between the two nearest of some separations, this far apart in k Delta.
# That changes j_l by 1e-4 at most.
_STEP_RADIANS = 0.03


def removed_power(one: Tracer, two: Tracer, options: PowerOptions, k_edges: NDArray) -> NDArray:
    """(2l+1) i^l sum w1 w2 j_l(k Delta) L_l(mu), over the distinct pairs that the cut removes.

    j_l is averaged over each bin with weight k^2. Collective.

    Parameters
    ----------
    one, two : Tracer
        The fields at the two ends of a pair.
    options : PowerOptions
        The multipoles, the line of sight and the cut.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.

    Returns
    -------
    ndarray, (poles, bins)
        Odd multipoles hold the imaginary part.
    """
    assert options.theta_cut is not None
    comm = one.field.comm
    first = _ends(one)
    second = first if two is one else _ends(two)
    cut = ThetaCut(comm, options.theta_cut, first[-1][0].summary, second[-1][0].summary)
    bins = (options.method.line_of_sight.name, options.poles, k_edges.tobytes(), two is one)
    total = np.zeros((len(options.poles), len(k_edges) - 1))
    for (i, (end1, factor1)), (j, (end2, factor2)) in product(enumerate(first), enumerate(second)):
        if two is one and j < i:
            continue  # these are the pairs of j and i, the other way round
        longest = end1.summary.merged(end2.summary).r_max * max(chord_of(options.theta_cut), 1)
        add_up = partial(_summed, comm, options, k_edges, longest, two is one)
        total += factor1 * factor2 * cut.summed(end1, end2, add_up, bins)
    return total


def _ends(tracer: Tracer) -> list[tuple[End, float]]:
    """The catalogues in a field, each with its factor."""
    ends = [(End(tracer.data.summary, tracer.data.points), 1.0)]
    randoms = tracer.subtracted
    if randoms is not None:
        kept = randoms.kept if tracer.shifted is None else None
        ends.append((End(randoms.summary, randoms.points, kept), -tracer.subtracted_alpha))
    return ends


def _summed(
    comm: Comm,
    options: PowerOptions,
    k_edges: NDArray,
    longest: float,
    both_orders: bool,
    search: SkySearch,
) -> NDArray:
    """The sum for one pair of catalogues, whose separations reach to the ``longest``."""
    poles = options.poles
    line_of_sight = options.method.line_of_sight
    step = _STEP_RADIANS / k_edges[-1]
    separations = step * np.arange(int(longest / step) + 3)

    def some(parts: Sequence[int]) -> NDArray:
        sums = np.zeros((len(poles), len(separations)))
        for _, _, r1, r2, separation, weight in search.batches(parts):
            apart = np.maximum(separation, ROUNDING * longest)  # where it is 0, so is j_l for l > 0
            swaps = both_orders and not line_of_sight.symmetric
            for ends in [(r1, r2), (r2, r1)] if swaps else [(r1, r2)]:
                _add(
                    separation, 1 / step, weight, line_of_sight.legendre(poles, *ends, apart), sums
                )
        return sums

    with shared_errors(comm):
        sums = np.sum(in_threads(some, search.parts), axis=0)
    sums = sum_over_ranks(comm, sums)
    if both_orders and line_of_sight.symmetric:
        sums *= [[0 if ell % 2 else 2] for ell in poles]

    def multipole(row: int) -> NDArray:
        ell = poles[row]
        return (2 * ell + 1) * (-1) ** (ell // 2) * bessel_sum(ell, k_edges, separations, sums[row])

    return np.array(parallel_map(comm, multipole, range(len(poles))))


@compiled
def _add(
    separation: NDArray, per_step: float, weight: NDArray, rows: NDArray, sums: NDArray
) -> None:
    place = separation * per_step
    below = place.astype(np.int32)
    upper = weight * (place - below)
    for values, row_sums in zip(rows, sums):
        for i in range(len(weight)):
            node = np.uint64(below[i])
            row_sums[node] += (weight[i] - upper[i]) * values[i]
            row_sums[node + np.uint64(1)] += upper[i] * values[i]
