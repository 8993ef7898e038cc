"""Pair sums in bins of separation (eqs. 2.10 and 2.11), from fields on cubic cells."""

from __future__ import annotations

from typing import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..grids.field import Field
from ..grids.lags import LagShells, unbounded_shells
from ..grids.three_sides import FieldPair, shell_sums
from ..maths.kernel_fit import FitTarget
from ..maths.legendre import wedge_means
from ..results.pair_counts import PairBins, PairSums, shell_volumes

# The window's multipoles above those solved for reach the result only multiplied by xi_2 or
# xi_4, so their error may be this many times the tolerance.
_HIGH_WINDOW_TOLERANCE = 10
_STEP_CELLS = 0.4  # the width of a bin's edge that best keeps an acoustic peak
EDGE_CELLS = 1.75  # further than this from an edge, the step is within 1e-4 of 0 or 1
BIN_EDGES = "step with no second moment"  # the name under which a stored R1R2 records the above


def mesh_sums(
    fields: Sequence[Field], pairs: Sequence[FieldPair], bins: PairBins, poles: tuple[int, ...]
) -> list[PairSums]:
    """The sums in the bins that the mesh fills. Collective.

    Wedges are sums of the multipoles, and ``npairs`` is right only if every weight is 1.

    Parameters
    ----------
    fields : sequence of Field
        Compensated fields on one lattice.
    pairs : sequence of FieldPair
        Between which of them to sum. There is one result for each.
    bins : PairBins
        The bins and the method.
    poles : tuple of int
        The multipoles, from 0.
    """
    lattice = fields[0].lattice
    cell = lattice.cell[0]
    edges = bins.mesh_edges
    weights = bins.method.weights()
    gain = abs(weights).sum()  # the tolerance is for the sum of the series
    kernel = bins.method.kernel(poles)
    factors = tuple(1 if ell in bins.poles else _HIGH_WINDOW_TOLERANCE for ell in kernel.ells)
    target = FitTarget(kernel, bins.method.tolerance / gain, tolerance_factors=factors)
    shells = LagShells(fields[0].comm, lattice, edges[-1] + EDGE_CELLS * cell)
    shortest = edges[0] - EDGE_CELLS * cell
    sums = shell_sums(shells, fields, pairs, target, ordered=bins.cross, shortest=shortest)

    shares = bin_shares(shells.separations, edges, cell)
    lags_in_bin = np.maximum(shells.counts @ abs(shares), np.finfo(float).tiny)
    error = gain * (shells.counts * sums.error) @ abs(shares) / lags_in_bin
    to_wedges = wedge_means(poles, bins.mu_edges).T * (2 * np.array(poles) + 1) / bins.wedges
    results = []
    for monopole, rows in zip(sums.monopole, sums.rows):
        multipoles = kernel.with_monopole(monopole @ shares, rows @ shares)
        wedges = to_wedges @ np.tensordot(weights, multipoles, 1)
        per_wedge = (monopole * shells.separations) @ shares / bins.wedges
        separation = np.tile(per_wedge, (bins.wedges, 1))
        results.append(PairSums(multipoles, wedges, separation, wedges, error))
    return results


def bin_shares(separations: NDArray, edges: NDArray, cell: float) -> NDArray:
    """The weight of each lag in each bin: (separations, bins).

    Giving each lag wholly to one bin is noisy, and a linear ramp smooths xi at second order in
    the cell. The step Phi(v) + v phi(v) / 2, of a Gaussian's integral and density, has no second
    moment, and does neither. Each bin is then scaled from its lags' volume to its shell's.

    Parameters
    ----------
    separations, edges : ndarray
        The lengths of the lags, and the bin edges, in Mpc/h.
    cell : float
        The side of a cell in Mpc/h.
    """

    def shares(r: NDArray) -> NDArray:
        cells = (r[:, None] - edges) / cell
        v = cells / _STEP_CELLS
        step = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
        above = np.where(abs(cells) < EDGE_CELLS, step, cells > 0)
        return -np.diff(above, axis=1) * (r[:, None] > 0)

    lengths, counts = unbounded_shells(cell, edges[-1] + EDGE_CELLS * cell)
    volume = counts @ shares(lengths) * cell**3
    return shares(separations) * shell_volumes(edges) / np.where(volume > 0, volume, np.inf)
