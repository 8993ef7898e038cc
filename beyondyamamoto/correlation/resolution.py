"""Which bins of separation a mesh resolves. The default plan and the warnings both follow this."""

from __future__ import annotations

from typing import Iterator

import numpy as np
from numpy.typing import NDArray

from ..messages import option
from .options import CorrelationOptions

# With cells up to this, in Mpc/h, pair counts across an acoustic peak are within 0.5% of its
# height, however narrow the bins. Bins that start within a few cells are biased by the smoothing.
ACOUSTIC_CELL = 5.0
_RESOLVED_CELLS = 4
# Bins at least twice that cell wide average over more lags, and are as accurate with these cells.
_WIDE_BIN_CELL = 6.0
_LEAST_CELLS = 40  # across the survey, in a default mesh
_ROUND_NUMBERS = (1, 1.25, 1.6, 2, 2.5, 3, 4, 5, 6, 8)
_CELL_SIZES = [step * 10.0**power for power in range(-4, 4) for step in _ROUND_NUMBERS]
_CUT_WIDTHS = 3  # beyond which a cut on angles removes under 6% of the pairs
_LEEWAY = 1.001  # a bin this little narrower than a cell was meant to equal it


def counted_bins(options: CorrelationOptions, cell: float) -> int:
    """How many of the bins in ``options`` are counted directly, beside a mesh of this ``cell``."""
    below = _RESOLVED_CELLS * cell / _LEEWAY if options.count_below is None else options.count_below
    return int(np.sum(options.edges[:-1] < below))


def bins_within_cut(options: CorrelationOptions, r_max: float) -> int:
    """How many bins lose so many pairs to a cut on angles that they are counted, by default.

    The mesh's sums are smoothed, and those of the removed pairs are not, so the two do not cancel
    well. ``options`` has the bins and the cut, and ``r_max`` is the greatest distance in Mpc/h.
    """
    if options.count_below is not None or not options.theta_cut:
        return 0
    return int(np.sum(options.edges[:-1] < _CUT_WIDTHS * r_max * np.radians(options.theta_cut)))


def _accurate_cell(edges: NDArray) -> float:
    """The largest cell that keeps an acoustic peak in the bins between some ``edges``."""
    wide = np.diff(edges).min() * _LEEWAY >= 2 * ACOUSTIC_CELL
    return _WIDE_BIN_CELL if wide else ACOUSTIC_CELL


def resolution_problems(options: CorrelationOptions, cell: float, counted: int) -> Iterator[str]:
    """Why a mesh does not resolve its bins. It does if there is nothing to say.

    Parameters
    ----------
    options : CorrelationOptions
        The bins.
    cell : float
        The side of a cell in Mpc/h.
    counted : int
        How many of the bins, from the first, are filled by counting.
    """
    edges = options.edges[counted:]
    if len(edges) < 2:
        return
    narrowest = np.diff(edges).min()
    if cell > max(ACOUSTIC_CELL, narrowest * _LEEWAY):
        yield (
            f"Some bins are {narrowest:.3g} Mpc/h wide, less than {option('cellsize', cell, 'g')}, "
            f"so the result there is smoothed over about a cell. Omit {option('cellsize')} for "
            f"a mesh that suits the bins, or use bins {cell:g} Mpc/h wide or more, or count pairs "
            f"with {option('count_below')}."
        )
    smoothing = min(cell, ACOUSTIC_CELL) if cell <= _accurate_cell(edges) else cell
    if edges[0] * _LEEWAY < _RESOLVED_CELLS * smoothing:
        yield (
            f"The bin from {edges[0]:g} Mpc/h is left to cells of {cell:g} Mpc/h. Bins below "
            f"{_RESOLVED_CELLS * smoothing:g} Mpc/h are biased by the smoothing; omit "
            f"{option('count_below')}."
        )


def accurate_meshes(
    options: CorrelationOptions, extent: float, has_data: bool
) -> Iterator[tuple[float, int]]:
    """The cell and the number of counted bins of each plan that a default may choose.

    Parameters
    ----------
    options : CorrelationOptions
        The bins, and ``count_below`` if the user gave it.
    extent : float
        The survey's longest side in Mpc/h.
    has_data : bool
        If not, there is no acoustic peak to resolve, and cells may be as wide as the bins.
    """
    bins = len(options.edges) - 1
    if options.count_below is None or counted_bins(options, ACOUSTIC_CELL) == bins:
        yield ACOUSTIC_CELL, bins
    for cell in (cell for cell in _CELL_SIZES if cell <= extent / _LEAST_CELLS):
        choices = {counted_bins(options, each) for each in (cell, min(cell, ACOUSTIC_CELL))}
        for counted in sorted(choices - {bins}):
            accurate = cell <= _accurate_cell(options.edges[counted:]) or not has_data
            if accurate and not any(resolution_problems(options, cell, counted)):
                yield cell, counted
