"""The window's highest multipoles, from a sample of the randoms' pairs.

Edge correction up to l needs the window up to 2l. The upper half would more than double the work
on the mesh, yet it is smooth in separation, and reaches the result only multiplied by xi_2 or xi_4.
So on a large mesh its ratio to the monopole is measured as a window matrix measures it.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..method import Legendre
from ..pairs.samples import PairForecast, PairSample
from ..results.bins import bin_means
from ..results.pair_counts import PairBins
from ..survey.catalog import Catalog
from ..survey.selection import Selection
from ..survey.tracer import distinct
from ..window.sampling import sampled_steps
from .mesh_sums import HIGH_WINDOW_TOLERANCE

_STEPS_PER_OCTAVE = 5  # between which the ratios are interpolated
_LARGEST_SHARE = 0.25  # of the survey's extent: beyond, the window is no longer so smooth


def sampled_ratios(
    first: Catalog, second: Catalog, bins: PairBins, poles: tuple[int, ...]
) -> NDArray | None:
    """The pairs' mean of each term of L_l(mu): (terms, poles, mesh bins). Collective.

    Parameters
    ----------
    first, second : Catalog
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
    if not 0 < edges[0] < edges[-1] < _LARGEST_SHARE * (both.high - both.low).max():
        return None
    accuracy, legendre = Accuracy.current(), Legendre(bins.method, poles)
    wanted = Accuracy.pairs / 3
    ends = [Selection.of(each, most=wanted / 8).objects for each in distinct(first, second)]
    forecast = PairForecast(ends[0], ends[-1])
    octaves = np.geomspace(edges[0], edges[-1], int(np.ceil(np.log2(edges[-1] / edges[0]))) + 1)
    steps = []
    for low, high in zip(octaves, octaves[1:]):
        sample = PairSample(forecast, low, high, wanted)
        steps += sampled_steps(
            first.comm, sample, np.geomspace(low, high, _STEPS_PER_OCTAVE + 1), accuracy.cells
        )

    # Unequal weights make the pairs count as fewer, and one pair's L_l has a variance of 1/(2l+1).
    efficiency = np.prod(
        [end.weight.mean() ** 2 / np.mean(end.weight**2) for end in (ends[0], ends[-1])]
    )
    pairs = efficiency * min(
        step.triangles.weight.sum() * step.volume * step.exposure for step in steps
    )
    if pairs * (2 * min(poles) + 1) * (HIGH_WINDOW_TOLERANCE * bins.method.tolerance) ** 2 < 1:
        return None
    triangles = [step.triangles for step in steps]
    separations = [np.average(each.separation, weights=each.weight) for each in triangles]
    means = [
        np.average(legendre.terms(*each.sides), axis=2, weights=each.weight) for each in triangles
    ]
    return np.apply_along_axis(
        partial(np.interp, bin_means(edges), separations), 2, np.dstack(means)
    )
