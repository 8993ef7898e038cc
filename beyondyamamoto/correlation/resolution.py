"""Choosing the cells of the mesh, and the bins that are left to pair counting."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from ..catalogs.summary import CatalogSummary
from ..exceptions import warn
from ..grids.lags import padding
from .mesh import survey_lattice
from .options import CorrelationOptions

_RESOLVED_CELLS = 4  # below a bin's lower edge, for the mesh to resolve it
_RESOLVED_CELLS_IF_NARROW = 10  # the same for a bin that is narrower than a cell
_PAIRS_PER_NODE = 15  # pairs that take as long to count as one node of the mesh takes
_NORM_ONLY_SHARE = 0.1  # of that time, for a mesh that only measures the normalisation
_LEAST_CELLS = 40  # across the survey
_ROUND_NUMBERS = (1, 1.25, 1.6, 2, 2.5, 3, 4, 5, 6, 8)
_CELL_SIZES = [step * 10.0**power for power in range(-4, 4) for step in _ROUND_NUMBERS]
_ROUNDING = 1e-9
_ABOUT_A_CELL = 0.999


class Resolution(NamedTuple):
    """The first ``counted`` bins come from pair counts, and the rest from cells of this side."""

    cell: float
    counted: int


def choose_resolution(randoms: list[CatalogSummary], options: CorrelationOptions) -> Resolution:
    """The given cell, or else the quickest that resolves every bin that it is left.

    The choice depends on the randoms and the bins alone, so all the mocks of a survey share it.

    Parameters
    ----------
    randoms : list of CatalogSummary
        Those of the two ends.
    options : CorrelationOptions
        The bins, and ``cellsize`` and ``count_below`` if the user gave them.
    """
    edges = options.edges
    cell = options.cellsize or _quickest_cell(randoms, options)
    counted = _counted_bins(options, cell)
    narrowest = np.diff(edges)[counted:].min(initial=np.inf)
    if narrowest < _ABOUT_A_CELL * cell:
        warn(
            f"Some bins are {narrowest:.3g} Mpc/h wide, less than cellsize={cell:g}, so the result "
            "there is smoothed over about a cell. Use smaller cells or wider bins, or count pairs "
            "with count_below=."
        )
    if counted < _unresolved_bins(edges, cell) and edges[counted] < _RESOLVED_CELLS * cell:
        warn(
            f"count_below={options.count_below:g} leaves the bin from {edges[counted]:g} Mpc/h to "
            f"cells of {cell:g} Mpc/h. Bins below {_RESOLVED_CELLS * cell:g} Mpc/h are biased by "
            "the smoothing; omit count_below=."
        )
    return Resolution(float(cell), counted)


def _unresolved_bins(edges: NDArray, cell: float) -> int:
    """How many bins there are up to the last that the mesh cannot resolve."""
    cell = cell * (1 - _ROUNDING)
    least_cells = np.where(np.diff(edges) < cell, _RESOLVED_CELLS_IF_NARROW, _RESOLVED_CELLS)
    return int(np.flatnonzero(edges[:-1] < least_cells * cell).max(initial=-1)) + 1


def _counted_bins(options: CorrelationOptions, cell: float) -> int:
    if options.count_below is None:
        return _unresolved_bins(options.edges, cell)
    return int(np.sum(options.edges[:-1] < options.count_below))


def _pairs_within(randoms: CatalogSummary, edges: NDArray) -> NDArray:
    """About how many pairs are closer than each edge."""
    sampled = len(randoms.sample)
    tree = cKDTree(randoms.sample)
    # The sample has too few pairs at small separations, so there its count is scaled down.
    r = np.maximum(edges, (randoms.high - randoms.low).max() / _LEAST_CELLS)
    pairs = (tree.count_neighbors(tree, r) - sampled + 1) / 2
    return pairs * (randoms.count / max(sampled, 1)) ** 2 * (edges / r) ** 3


def _quickest_cell(randoms: list[CatalogSummary], options: CorrelationOptions) -> float:
    edges = options.edges
    extent = max(edges[0], *((summary.high - summary.low).max() for summary in randoms))
    pairs = np.sum([_pairs_within(summary, edges) for summary in randoms], axis=0)
    costs = {}
    for cell in _CELL_SIZES:
        counted = _counted_bins(options, cell)
        resolves = counted >= _unresolved_bins(edges, cell)
        smooths = np.any(np.diff(edges)[counted:] < _ABOUT_A_CELL * cell)
        if cell > extent / _LEAST_CELLS or smooths or not resolves:
            continue
        uses_mesh = counted < len(edges) - 1
        lattice = survey_lattice(randoms, cell, options.assignment)
        nodes = np.prod(padding(lattice, edges[-1] if uses_mesh else 0).shape, dtype=float)
        mesh_cost = _PAIRS_PER_NODE * nodes * (1 if uses_mesh else _NORM_ONLY_SHARE)
        costs[cell] = mesh_cost + (pairs[counted] if counted else 0)
    if not costs:
        raise ValueError(
            f"no mesh resolves bins from {edges[0]:g} Mpc/h; give cellsize=, or raise count_below="
        )
    return min(costs, key=costs.__getitem__)
