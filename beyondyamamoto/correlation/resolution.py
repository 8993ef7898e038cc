"""Choosing between the mesh and counting pairs, and the mesh's cells, by predicted time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Callable

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from ..catalogs.summary import CatalogSummary
from ..exceptions import warn
from .options import CorrelationOptions

if TYPE_CHECKING:
    from .plan import CorrelationPlan

# With cells up to this, in Mpc/h, pair counts across an acoustic peak are within 0.5% of its
# height, however narrow the bins.
ACOUSTIC_CELL = 5.0
# Wide bins average over more lags, and are as accurate with these cells, from a little nearer.
_WIDE_BIN = 10.0  # Mpc/h
_WIDE_BIN_CELL = 6.0
_WIDE_BIN_START = 20.0
_RESOLVED_CELLS = 4  # below a bin's lower edge, for the mesh to resolve it
_LEAST_CELLS = 40  # across the survey
_ROUND_NUMBERS = (1, 1.25, 1.6, 2, 2.5, 3, 4, 5, 6, 8)
_CELL_SIZES = [step * 10.0**power for power in range(-4, 4) for step in _ROUND_NUMBERS]
_TRIAL_OBJECTS = 4000  # whose pairs stand for the randoms'
_ROUNDING = 1e-3  # a bin this little narrower than a cell was meant to equal it


def counted_bins(options: CorrelationOptions, cell: float) -> int:
    """How many of the bins in ``options`` are filled by counting, beside a mesh of this
    ``cell``.
    """
    below = _resolved_from(cell) if options.count_below is None else options.count_below
    return int(np.sum(options.edges[:-1] < below))


def _resolved_from(cell: float) -> float:
    return _RESOLVED_CELLS * cell * (1 - _ROUNDING)


def _are_wide(edges: NDArray, cell: float) -> bool:
    """Whether the bins between ``edges`` are wide enough to need fewer cells below them."""
    wide = np.diff(edges).min() * (1 + _ROUNDING) >= _WIDE_BIN
    return wide and edges[0] >= _WIDE_BIN_START and cell <= _WIDE_BIN_CELL


def check_resolution(options: CorrelationOptions, cell: float) -> None:
    """Warn if the ``cell`` that the user chose is too coarse for the bins in ``options``."""
    edges = options.edges[counted_bins(options, cell) :]
    narrowest = np.diff(edges).min(initial=np.inf)
    if cell > ACOUSTIC_CELL and narrowest < (1 - _ROUNDING) * cell:
        warn(
            f"Some bins are {narrowest:.3g} Mpc/h wide, less than cellsize={cell:g}, so the result "
            f"there is smoothed over about a cell. Use cells of {ACOUSTIC_CELL:g} Mpc/h or wider "
            "bins, or count pairs with count_below=."
        )
    if len(edges) > 1 and edges[0] < _resolved_from(cell) and not _are_wide(edges, cell):
        warn(
            f"count_below={options.count_below:g} leaves the bin from {edges[0]:g} Mpc/h to "
            f"cells of {cell:g} Mpc/h. Bins below {_RESOLVED_CELLS * cell:g} Mpc/h are biased by "
            "the smoothing; omit count_below=."
        )


def plans_by_time(
    options: CorrelationOptions,
    randoms: list[CatalogSummary],
    has_data: bool,
    plan_for: Callable[[float, int], CorrelationPlan],
) -> list[CorrelationPlan]:
    """Every plan that resolves the bins, the quickest first.

    The order depends on the randoms and the bins alone, so all the mocks of a survey share it.

    Parameters
    ----------
    options : CorrelationOptions
        The bins, and ``count_below`` if the user gave it.
    randoms : list of CatalogSummary
        Those of the two ends.
    has_data : bool
        If not, there is no acoustic peak to resolve, and cells may be as wide as the bins.
    plan_for : callable
        Makes the plan for a cell size and a number of counted bins.
    """
    edges = options.edges
    bins = len(edges) - 1
    extent = max(edges[0], *((summary.high - summary.low).max() for summary in randoms))
    plans = []
    if options.count_below is None or counted_bins(options, ACOUSTIC_CELL) == bins:
        plans.append(plan_for(ACOUSTIC_CELL, bins))
    for cell in _CELL_SIZES:
        counted = counted_bins(options, cell)
        if counted == bins or edges[counted] < _resolved_from(cell):
            continue
        narrowest = np.diff(edges)[counted:].min() * (1 + _ROUNDING)
        coarsest = ACOUSTIC_CELL if has_data else max(ACOUSTIC_CELL, narrowest)
        if cell <= min(coarsest, extent / _LEAST_CELLS):
            plans.append(plan_for(cell, counted))
    below = _WIDE_BIN_START if options.count_below is None else options.count_below
    counted = int(np.sum(edges[:-1] < below))
    if counted < bins and _are_wide(edges[counted:], _WIDE_BIN_CELL):
        if _WIDE_BIN_CELL <= extent / _LEAST_CELLS:
            plans.append(plan_for(_WIDE_BIN_CELL, counted))
    if not plans:
        raise ValueError(
            f"no mesh resolves bins from {edges[0]:g} Mpc/h; give cellsize=, or raise count_below="
        )
    first, second = randoms
    pairs = pairs_within(first, second, edges, extent / _LEAST_CELLS)
    return sorted(plans, key=lambda plan: plan.seconds(pairs[plan.bins.counted]))


def pairs_within(
    first: CatalogSummary, second: CatalogSummary, edges: NDArray, least_radius: float
) -> NDArray:
    """About how many pairs must be found to count up to each edge.

    Parameters
    ----------
    first, second : CatalogSummary
        Of the objects at the two ends.
    edges : ndarray
        In Mpc/h.
    least_radius : float
        Below this, the number is scaled by the volume.
    """
    one = cKDTree(first.sample.thinned(_TRIAL_OBJECTS).position)
    two = cKDTree(second.sample.thinned(_TRIAL_OBJECTS).position)
    # The sample has too few pairs at small separations, so there its count is scaled down.
    r = np.maximum(edges, least_radius)
    self_pairs, *within = one.count_neighbors(two, np.append(0, r))
    share = (np.array(within) - self_pairs + 1) / (one.n * two.n) * (edges / r) ** 3
    return share * first.count * second.count / (2 if second is first else 1)
