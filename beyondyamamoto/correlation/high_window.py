"""The window's highest multipoles, from a sample of the randoms' pairs.

Edge correction up to l needs the window up to 2l. The upper half would more than double the work
on the mesh, yet it is smooth in separation, and reaches the result only multiplied by xi_2 or xi_4.
So on a large mesh its ratio to the monopole is measured from pairs of objects, and interpolated.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Sequence

import numpy as np
from numpy.typing import NDArray

from ..catalogs.sky import SkyCatalog
from ..grids.close_pairs import Pairs, PairSearch
from ..grids.collective import Comm, sum_over_ranks
from ..grids.paint import Points
from ..grids.threads import in_threads
from ..maths.jit import compiled
from ..maths.kernel import EVEN, LegendreKernel
from ..results.pair_counts import PairBins
from .mesh_sums import HIGH_WINDOW_TOLERANCE
from .resolution import pairs_within

_PAIRS_PER_OCTAVE = 6e6
_STEPS_PER_OCTAVE = 5
_TOTALS = 3  # the sums of w, of w^2 and of w times the separation, which come before the rows
_PAIRS_IN_SPHERE = 8 / 7  # over those in its outer octave
# The terms of a series are slow to evaluate, so one pair in so many gives them, and the others only
# correct their sum. The pairs are chosen by late digits of their separation.
_TERMS_STRIDE = 8
_DIGITS = 1e5
_LARGEST_SHARE = 0.25  # of the survey's extent: beyond, the window is no longer so smooth


def sampled_ratios(
    first: SkyCatalog, second: SkyCatalog, bins: PairBins, poles: tuple[int, ...]
) -> NDArray | None:
    """The pairs' mean of each term of L_l(mu): (terms, poles, mesh bins). Collective.

    Parameters
    ----------
    first, second : SkyCatalog
        The randoms at the two ends.
    bins : PairBins
        The bins and the method.
    poles : tuple of int
        The multipoles, all above 0.

    Returns
    -------
    ndarray or None
        None if the sample's noise would pass the error that the mesh is allowed.
    """
    edges = bins.mesh_edges
    both = first.summary.merged(second.summary)
    extent = (both.high - both.low).max()
    if not 0 < edges[0] < edges[-1] < _LARGEST_SHARE * extent:
        return None
    octaves = int(np.ceil(np.log2(edges[-1] / edges[0])))
    steps = np.geomspace(edges[0], edges[-1], octaves * _STEPS_PER_OCTAVE + 1)
    tops = steps[_STEPS_PER_OCTAVE::_STEPS_PER_OCTAVE]
    available = pairs_within(first.summary, second.summary, tops, tops[-1] / 2)
    shares = np.minimum(np.sqrt(_PAIRS_IN_SPHERE * _PAIRS_PER_OCTAVE / available), 1)
    ends = [catalog.thinned(shares[0]) for catalog in dict.fromkeys([first, second])]
    by_octave = []
    for octave, share in enumerate(shares):
        own_steps = steps[octave * _STEPS_PER_OCTAVE :][: _STEPS_PER_OCTAVE + 1]
        sample = [Points(*(column[draws <= share] for column in points)) for points, draws in ends]
        by_octave.append(_sums(first.comm, sample, own_steps, bins, poles))
    sums = np.concatenate(by_octave, axis=1)
    weight, squares, separation = sums[:_TOTALS]
    means = sums[_TOTALS : _TOTALS + len(poles)] / weight if weight.all() else None
    # The variance of L_l for one pair is about 1 / (2l + 1).
    noise = np.sqrt(squares / (2 * min(poles) + 1))
    if means is None or not np.all(noise < HIGH_WINDOW_TOLERANCE * bins.method.tolerance * weight):
        return None
    if bins.method.truncated:
        of_some = sums[_TOTALS + len(poles) :]
        exact, *terms = (of_some[_TOTALS:] / of_some[0]).reshape(-1, *means.shape)
        terms[0] += means - exact
        means = np.concatenate(terms)
    centres = 3 / 4 * np.diff(edges**4) / np.diff(edges**3)
    ratios = [np.interp(centres, separation / weight, row) for row in means]
    return np.reshape(ratios, (-1, len(poles), len(centres)))


def _sums(
    comm: Comm, ends: list[Points], steps: NDArray, bins: PairBins, poles: tuple[int, ...]
) -> NDArray:
    """In each step, the totals and the sums of w L_l(mu).

    For a series the same follow for some of the pairs, and then their sums of each term.
    """
    exact = replace(bins.method, order="exact").kernel(poles)
    series = bins.method.kernel(poles)
    both_orders = len(ends) == 1 or not bins.cross
    search = PairSearch(comm, ends[0], ends[1] if len(ends) > 1 else None, steps[-1])

    def rows(kernel: LegendreKernel, pairs: Pairs) -> NDArray:
        sides = (pairs.r1, pairs.r2, pairs.separation)
        return kernel.part(EVEN, *sides) if both_orders else kernel(*sides)

    def some(parts: Sequence[int]) -> NDArray:
        of_all = np.zeros((_TOTALS + len(poles), len(steps) - 1))
        of_some = np.zeros((len(of_all) + len(series.ells), len(steps) - 1))
        for pairs in search.batches(parts):
            _add(steps, pairs.separation, pairs.weight, rows(exact, pairs), of_all)
            if bins.method.truncated:
                chosen = np.flatnonzero(
                    (pairs.separation * _DIGITS).astype(int) % _TERMS_STRIDE == 0
                )
                few = Pairs(*(column[chosen] for column in pairs))
                both = np.concatenate([rows(exact, few), rows(series, few)])
                _add(steps, few.separation, few.weight, both, of_some)
        return np.concatenate([of_all, of_some])

    return sum_over_ranks(comm, np.sum(in_threads(some, search.parts), axis=0))


@compiled
def _add(
    steps: NDArray, separation: NDArray, weight: NDArray, rows: NDArray, sums: NDArray
) -> None:
    for i in range(len(weight)):
        step = -1
        for edge in steps[:-1]:
            step += separation[i] >= edge
        if step >= 0:
            sums[0, step] += weight[i]
            sums[1, step] += weight[i] * weight[i]
            sums[2, step] += weight[i] * separation[i]
            for row in range(len(rows)):
                sums[_TOTALS + row, step] += weight[i] * rows[row, i]
