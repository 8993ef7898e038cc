"""The lags of a lattice: their shells of equal separation, and their shares in bins."""

from __future__ import annotations

from functools import cached_property
from math import hypot
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from ..checks import ROUNDING
from .field import Lattice
from .transform import fast_size

_STEP_CELLS = 0.4  # the width of a bin's edge that best keeps an acoustic peak
EDGE_CELLS = 1.75  # further than this from an edge, the step is within 1e-4 of 0 or 1
BIN_EDGES = "step with no second moment"  # the name under which a stored R1R2 records the above


class Padding(NamedTuple):
    """The number of lags from 0 up along each axis, and a mesh on which none of them wraps."""

    lags: tuple[int, ...]
    shape: tuple[int, ...]


def padding(lattice: Lattice, reach: float, spans: Any = np.inf) -> Padding:
    """The padding that ``lattice`` needs for lags up to ``reach`` Mpc/h long.

    It is less if no pair that is wanted ``spans`` more than so many Mpc/h along each axis.
    """
    counts = np.minimum(lattice.shape, np.ceil(np.divide(spans, lattice.cell))).astype(int)
    lags = np.minimum(counts, reach / np.array(lattice.cell) + 1 + ROUNDING).astype(int)
    least = np.maximum(counts + lags - 1, lattice.shape)
    return Padding(tuple(lags.tolist()), tuple(map(fast_size, least.tolist())))


class LagShells:
    """The lags of cubic cells, grouped by length, whose square is a whole number of cells.

    A shell holds every change of sign of a lag's components. On the way to their shells, lags are
    grouped into rings, by their length across z.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    reach : float
        The longest lag in Mpc/h. It may be infinite.
    spans : array_like, optional
        As for `padding`.

    Attributes
    ----------
    count : int
        The number of shells. Shell n holds the lags whose square is n cells.
    """

    def __init__(self, lattice: Lattice, reach: float, spans: Any = np.inf) -> None:
        self.lattice = lattice
        self.padding = padding(lattice, reach, spans)
        longest = min(reach / min(lattice.cell), hypot(*(lags - 1 for lags in self.padding.lags)))
        self.count = int(longest**2 + ROUNDING) + 1

    @cached_property
    def separations(self) -> NDArray:
        """The separation of each shell in Mpc/h."""
        return self.lattice.cell[0] * np.sqrt(np.arange(self.count))

    @property
    def most_rings(self) -> float:
        """About how many rings there are, known without making them."""
        square = min(np.sum(np.square(self.padding.lags[:2], dtype=float)), self.count)
        return square / np.sqrt(np.log(square + 4)) + 1  # so many are sums of two squares

    @cached_property
    def _rings(self) -> tuple[NDArray, sparse.csr_matrix]:
        """The square of each ring's radius in cells, and `to_rings`."""
        x, y = map(np.arange, self.padding.lags[:2])
        squares = (x**2 + y[:, None] ** 2).ravel()
        signs = np.outer(np.where(y, 2.0, 1), np.where(x, 2.0, 1)).ravel()
        lags = np.flatnonzero(squares < self.count)
        distinct, rings = np.unique(squares[lags], return_inverse=True)
        shape = (len(distinct), len(signs))
        return distinct, sparse.csr_matrix((signs[lags], (rings, lags)), shape)

    @property
    def to_rings(self) -> sparse.csr_matrix:
        """The matrix (rings, y lags × x lags) that adds up lags, once for each change of sign."""
        return self._rings[1]

    def add_rings(self, first: int, values: NDArray, sums: NDArray) -> None:
        """Add ``values`` (z lags, rings from the ``first``, n) to the ``sums`` (shells, n)."""
        for z, of_rings in enumerate(values):
            shells = self._rings[0][first : first + len(of_rings)] + z * z
            inside = np.searchsorted(shells, self.count)
            sums[shells[:inside]] += (2 if z else 1) * of_rings[:inside]

    @cached_property
    def counts(self) -> NDArray:
        """The number of lags on each shell, of those that fit in the lattice."""
        counts, in_rings = np.zeros(self.count), self.to_rings @ np.ones(self.to_rings.shape[1])
        self.add_rings(0, np.tile(in_rings, (self.padding.lags[2], 1)), counts)
        return counts


def lag_shares(separations: NDArray, edges: NDArray, cell: float) -> NDArray:
    """The share of each lag in each bin: (separations, bins). Lag 0 is in none.

    Giving each lag wholly to one bin is noisy, and a linear ramp smooths xi at second order in
    the cell. The step Phi(v) + v phi(v) / 2, of a Gaussian's integral and density, has no second
    moment, and does neither.

    Parameters
    ----------
    separations, edges : ndarray
        The lengths of the lags, and the bin edges, in Mpc/h.
    cell : float
        The side of a cell in Mpc/h.
    """
    cells = (separations[:, None] - edges) / cell
    v = cells / _STEP_CELLS
    step = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
    above = np.where(abs(cells) < EDGE_CELLS, step, cells > 0)
    return -np.diff(above, axis=1) * (separations[:, None] > 0)
