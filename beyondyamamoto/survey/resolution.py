"""Choosing the cells of a correlation function's mesh, and the bins left to pair counting."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from ..grids.filters import Brush
from ..grids.lags import padding
from ..grids.tally import Summary
from .notices import warn
from .sky import survey_lattice

RESOLVED = 4  # cells below a bin's lower edge, for the mesh to resolve it
_RESOLVED_IF_NARROW = 10  # the same for a bin that is narrower than a cell
_PAIRS_PER_NODE = 15  # pairs that take as long to count as one node of the mesh takes
_ROUND = (1, 1.25, 1.6, 2, 2.5, 3, 4, 5, 6, 8)


@dataclass(frozen=True)
class Resolution:
    """The first ``counted`` bins come from pair counts, and the rest from a mesh with this cell."""

    cell: float
    counted: int


def _unresolved(edges: NDArray, cell: float, count_below: float | None) -> int:
    if count_below is not None:
        return int(np.sum(edges[:-1] < count_below))
    least = np.where(np.diff(edges) < cell * (1 - 1e-9), _RESOLVED_IF_NARROW, RESOLVED) * cell * (1 - 1e-9)
    return int(np.flatnonzero(edges[:-1] < least).max(initial=-1)) + 1


def _pairs_within(randoms: Summary, edges: NDArray) -> NDArray:
    """About how many pairs are closer than each edge."""
    tree, size = cKDTree(randoms.sample), max(len(randoms.sample), 1)
    r = np.maximum(edges, (randoms.high - randoms.low).max() / 40)  # where the sample has enough pairs
    return (tree.count_neighbors(tree, r) - len(randoms.sample) + 1) / 2 * (randoms.count / size) ** 2 * (edges / r) ** 3


def choose(
    randoms: list[Summary], edges: NDArray, cell: float | None, count_below: float | None, brush: Brush
) -> Resolution:
    """The given cell, or else the quickest that resolves every bin it is left.

    The choice depends on the randoms and the bins alone, so all the mocks of a survey share it.
    """
    if cell is None:
        extent = max(max((s.high - s.low).max() for s in randoms), edges[0])
        pairs, options = sum(_pairs_within(s, edges) for s in randoms) * np.ones(len(edges)), []
        for size in (step * 10.0**power for power in range(-4, 4) for step in _ROUND):
            counted = _unresolved(edges, size, count_below)
            if (
                size > extent / 40
                or counted < _unresolved(edges, size, None)
                or np.any(np.diff(edges)[counted:] < 0.999 * size)
            ):
                continue
            reach = edges[-1] if counted < len(edges) - 1 else 0
            nodes = np.prod(padding(survey_lattice(randoms, size, brush), reach)[1], dtype=float)
            options.append((_PAIRS_PER_NODE * nodes * (1 if reach else 0.1) + (pairs[counted] if counted else 0), size))
        if not options:
            raise ValueError(f"no mesh resolves bins from {edges[0]:g} Mpc/h; give cellsize=, or raise count_below=")
        cell = min(options)[1]
    counted = _unresolved(edges, cell, count_below)
    narrowest = np.diff(edges)[counted:].min(initial=np.inf)
    if narrowest < 0.999 * cell:
        warn(f"Some bins are {narrowest:.3g} Mpc/h wide, less than cellsize={cell:g}, so the result there is smoothed "
             "over about a cell. Use smaller cells or wider bins, or count pairs with count_below=.")  # fmt: skip
    if counted < _unresolved(edges, cell, None) and edges[counted] < RESOLVED * cell:
        warn(f"count_below={count_below:g} leaves the bin from {edges[counted]:g} Mpc/h to cells of {cell:g} Mpc/h. "
             f"Bins below {RESOLVED * cell:g} Mpc/h are biased by the smoothing; omit count_below=.")  # fmt: skip
    return Resolution(float(cell), counted)
