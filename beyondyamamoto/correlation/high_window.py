"""The window's highest multipoles, from a sample of the randoms' pairs.

Edge correction up to l needs the window up to 2l. The upper half would more than double the work
on the mesh, yet it is smooth in separation, and reaches the result only multiplied by xi_2 or xi_4.
So on a large mesh its ratio to the monopole is measured from pairs of objects, and interpolated.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np
from numpy.typing import NDArray

from ..catalogs.sky import SkyCatalog
from ..catalogs.summary import position_keys
from ..grids.close_pairs import PairSearch
from ..grids.collective import Comm, sum_over_ranks
from ..grids.paint import Points
from ..grids.threads import in_threads
from ..maths.jit import compiled
from ..maths.kernel import EVEN
from ..results.pair_counts import PairBins
from .mesh_sums import HIGH_WINDOW_TOLERANCE
from .resolution import pairs_within

_PAIRS_PER_OCTAVE = 6e6
_STEPS_PER_OCTAVE = 5
_PAIRS_IN_SPHERE = 8 / 7  # over those in its outer octave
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
    ends = [_thinned(catalog, shares[0]) for catalog in dict.fromkeys([first, second])]
    by_octave = []
    for octave, share in enumerate(shares):
        own_steps = steps[octave * _STEPS_PER_OCTAVE :][: _STEPS_PER_OCTAVE + 1]
        sample = [_below(points, share) for points in ends]
        by_octave.append(_sums(first.comm, sample, own_steps, bins, poles))
    weight, squares, separation, *rows = np.concatenate(by_octave, axis=1)
    # The variance of L_l for one pair is about 1 / (2l + 1).
    noise = np.sqrt(squares / (2 * min(poles) + 1))
    if not np.all(noise < HIGH_WINDOW_TOLERANCE * bins.method.tolerance * weight):
        return None
    centres = 3 / 4 * np.diff(edges**4) / np.diff(edges**3)
    ratios = [np.interp(centres, separation / weight, row / weight) for row in rows]
    return np.reshape(ratios, (-1, len(poles), len(centres)))


def _below(points: Points, share: float) -> Points:
    """A pseudo-random ``share`` of the objects, whatever their order and their ranks."""
    kept = position_keys(points.position) <= share * float(np.iinfo(np.uint64).max)
    return Points(points.position[kept], points.weight[kept])


def _thinned(catalog: SkyCatalog, share: float) -> Points:
    chunks = [_below(points, share) for points in catalog.chunks()]
    return Points(*(np.concatenate(columns) for columns in zip(*chunks)))


def _sums(
    comm: Comm, ends: list[Points], steps: NDArray, bins: PairBins, poles: tuple[int, ...]
) -> NDArray:
    """In each step: the sums of w, w^2, w times the separation, and w times each row."""
    kernel = bins.method.kernel(poles)
    both_orders = len(ends) == 1 or not bins.cross
    search = PairSearch(comm, ends[0], ends[1] if len(ends) > 1 else None, steps[-1])

    def some(parts: Sequence[int]) -> NDArray:
        sums = np.zeros((3 + len(kernel.ells), len(steps) - 1))
        for r1, r2, separation, weight in search.batches(parts):
            rows = (
                kernel.part(EVEN, r1, r2, separation) if both_orders else kernel(r1, r2, separation)
            )
            _add(steps, separation, weight, rows, sums)
        return sums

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
                sums[3 + row, step] += weight[i] * rows[row, i]
