"""The lags of a lattice: their shells of equal separation, and their shares in bins."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

from ..checks import NEGLIGIBLE, ROUNDING, SINGLE_ROUNDING
from ..maths.jit import compiled
from .field import Lattice
from .transform import fast_size

# With unequal cells, shells are exact out to this many cells, and this many to a cell beyond.
_EXACT_CELLS = 12
_SHELLS_PER_CELL = 256
# Coarse rings damp what the lags beyond those cells add to a power spectrum, by 5e-4 at Nyquist.
_RINGS_PER_CELL = 32

_STEP_CELLS = 0.4  # the width of a bin's edge that best keeps an acoustic peak
EDGE_CELLS = 1.75  # further than this from an edge, the step is within 1e-4 of 0 or 1
BIN_EDGES = "step with no second moment"  # the name under which a stored R1R2 records the above


class Padding(NamedTuple):
    """The number of lags from 0 up along each axis, and a mesh on which none of them wraps."""

    lags: tuple[int, ...]
    shape: tuple[int, ...]


def padding(lattice: Lattice, reach: float) -> Padding:
    """The padding that ``lattice`` needs for lags up to ``reach`` Mpc/h long."""
    lags = tuple(
        int(min(count, reach / cell + 1 + ROUNDING))
        for count, cell in zip(lattice.shape, lattice.cell)
    )
    shape = tuple(fast_size(count + lag - 1) for count, lag in zip(lattice.shape, lags))
    return Padding(lags, shape)


class LagShells:
    """Lags grouped by length. A shell holds every change of sign of a lag's components.

    With cubic cells a shell is exact. With others, a long lag is shared between the two
    nearest of many close shells, which interpolates any function of the separation. On the way,
    lags are grouped into rings, by their length across z.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    reach : float
        The longest lag in Mpc/h. It may be infinite.
    coarse : bool, default False
        Whether a long lag is likewise shared between two rings, which makes them far fewer.

    Attributes
    ----------
    slack : float
        How far a lag's length may be from its shell's.
    """

    def __init__(self, lattice: Lattice, reach: float, coarse: bool = False) -> None:
        self.lattice = lattice
        self.reach = reach
        self.padding = padding(lattice, reach)
        self.coarse = coarse
        self._sides = np.subtract(self.padding.lags, 1) * lattice.cell
        longest = min(reach, float(np.linalg.norm(self._sides))) * (1 + 10 * NEGLIGIBLE)
        cell = min(lattice.cell)
        self._cubic = max(lattice.cell) - cell < NEGLIGIBLE * cell
        self._exact = self._cubic and not coarse and longest < 2 * _SHELLS_PER_CELL * cell
        self.slack = (
            0.0 if self._exact else cell / _SHELLS_PER_CELL + coarse * cell / _RINGS_PER_CELL
        )
        self._longest = longest
        self._cell = cell

    def _axes(self, most: float = np.inf) -> list[NDArray]:
        """The lags along x, y and z in Mpc/h, up to the ``most`` of each."""
        counts = np.minimum(self.padding.lags, most)
        return [np.arange(count) * cell for count, cell in zip(counts, self.lattice.cell)]

    @cached_property
    def _near(self) -> NDArray:
        """The separations of the uneven shells, which lie below the evenly spaced ones."""
        lengths = _lengths(*self._axes(0 if self._exact else _EXACT_CELLS))
        return np.unique(lengths[lengths < (_EXACT_CELLS - SINGLE_ROUNDING) * self._cell])

    @cached_property
    def separations(self) -> NDArray:
        """The separation of each shell in Mpc/h."""
        cells = self._longest / self._cell
        if self._exact:
            return self._cell * np.sqrt(np.arange(cells**2 + 2))
        step = 1 / _SHELLS_PER_CELL
        far = self._cell * np.arange(_EXACT_CELLS, max(cells, _EXACT_CELLS) + 2 * step, step)
        every = np.append(self._near, far)
        return every[: np.searchsorted(every, self._longest, "right") + 2]

    @property
    def most_shells(self) -> float:
        """About how many shells there are. A plan that is only costed may have too many to list."""
        cells = self._longest / self._cell
        return cells * (cells if self._exact else _SHELLS_PER_CELL)

    @property
    def most_rings(self) -> float:
        """About how many rings there are, known without making them."""
        widest = min(np.hypot(*self._sides[:2]), self._longest) / self._cell
        of_cubes = widest**2 / np.sqrt(2 * np.log(widest + 2)) + 1  # the sums of two squares
        coarse = _EXACT_CELLS**2 + _RINGS_PER_CELL * widest
        every = np.prod(self.padding.lags[:2], dtype=float)
        return min(every, coarse if self.coarse else of_cubes if self._cubic else np.inf)

    @cached_property
    def _rings(self) -> tuple[NDArray, sparse.csr_matrix]:
        """The square of each ring's radius, and `to_rings`."""
        x, y, _ = self._axes()
        cell = self._cell
        squares = (x**2 + y[:, None] ** 2).ravel()
        signs = np.outer(np.where(y, 2, 1), np.where(x, 2, 1)).ravel()
        lags = np.flatnonzero(squares <= self._longest**2)
        squares, shares = squares[lags], 1.0 * signs[lags]
        if self._cubic:
            squares = cell**2 * np.rint(squares / cell**2)
        if self.coarse:
            far = squares > (_EXACT_CELLS * cell) ** 2
            step = cell / _RINGS_PER_CELL
            below, above = np.divmod(np.sqrt(squares[far]) / step, 1)
            lags = np.concatenate([lags[~far], lags[far], lags[far]])
            squares = np.concatenate(
                [squares[~far], (below * step) ** 2, ((below + 1) * step) ** 2]
            )
            shares = np.concatenate([shares[~far], shares[far] * (1 - above), shares[far] * above])
        distinct, rings = np.unique(squares, return_inverse=True)
        return distinct, sparse.csr_matrix((shares, (rings, lags)), (len(distinct), len(signs)))

    @property
    def to_rings(self) -> sparse.csr_matrix:
        """The matrix (rings, y lags × x lags) that adds up lags, once for each change of sign."""
        return self._rings[1]

    def add_rings(self, first: int, values: NDArray, sums: NDArray) -> None:
        """Add ``values`` (z lags, rings from the ``first``, n) to the ``sums`` (shells, n)."""
        rule = (self._longest, self._cell, len(self._near))
        across = self._rings[0][first:]
        _add_rings(
            np.ascontiguousarray(values), across, self._axes()[2], self.separations, *rule, sums
        )

    @cached_property
    def counts(self) -> NDArray:
        """The number of lags on each shell, of those that fit in the lattice."""
        counts = np.zeros((len(self.separations), 1))
        in_rings = self.to_rings @ np.ones((self.to_rings.shape[1], 1))
        self.add_rings(
            0, np.broadcast_to(in_rings, (self.padding.lags[2], *in_rings.shape)), counts
        )
        return counts[:, 0]


@compiled
def _add_rings(
    values: NDArray,
    across: NDArray,
    z: NDArray,
    separations: NDArray,
    longest: float,
    cell: float,
    near_shells: int,
    sums: NDArray,
) -> None:
    """A lag's shell follows from its length, except among the uneven ``near_shells``."""
    for k in range(len(z)):
        signs = 2.0 if k else 1.0
        for ring in range(values.shape[1]):
            square = across[ring] + z[k] * z[k]
            if square > longest * longest:
                break
            shell = int(square / (cell * cell) + 1 / 2)
            above = 0.0
            if near_shells:
                length = np.sqrt(square)
                steps = (length / cell - _EXACT_CELLS) * _SHELLS_PER_CELL
                shell = near_shells + int(steps)
                if steps < 0:
                    shell = np.searchsorted(separations, length * (1 + NEGLIGIBLE), "right") - 1
                low, high = separations[shell], separations[shell + 1]
                above = (length - low) / (high - low)
                above = above if above >= SINGLE_ROUNDING else 0.0
            for n in range(values.shape[2]):
                sums[shell, n] += signs * (1 - above) * values[k, ring, n]
            if above:
                for n in range(values.shape[2]):
                    sums[shell + 1, n] += signs * above * values[k, ring, n]


def _lengths(x: NDArray, y: NDArray, z: NDArray) -> NDArray:
    return np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2)


def unbounded_shells(cell: float, reach: float) -> tuple[NDArray, NDArray]:
    """The shells of a cubic lattice with no boundary.

    Parameters
    ----------
    cell, reach : float
        The side of a cell and the longest lag, in Mpc/h.

    Returns
    -------
    separations, counts : ndarray, (shells,)
        The length of each shell's lags, and their number.
    """
    shells = int((reach / cell) ** 2) + 1
    counts = np.zeros(shells)
    counts[0] = 1
    for _axis in range(3):
        before = counts.copy()
        for step in range(1, int(np.sqrt(shells - 1)) + 1):
            counts[step**2 :] += 2 * before[: shells - step**2]
    return cell * np.sqrt(np.arange(shells)), counts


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
