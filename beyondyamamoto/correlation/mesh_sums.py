"""Pair sums in bins of separation (eqs. 2.10 and 2.11), from fields on cubic cells.

With an integer ``order`` these are the estimators of eq. 4.7 (midpoint) and eq. 6.4 (bisector).
The paper expands each term in spherical harmonics. We sum the same term as a function of the
pair's two distances and its separation, which takes far fewer transforms.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, reduce
from itertools import zip_longest
from typing import Any, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.kernel_fit import FitTarget
from ..maths.points import Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field, Lattice
from ..mesh.lags import EDGE_CELLS, LagShells, lag_shares
from ..mesh.three_sides import FieldPair, shell_sums
from ..mesh.transform import with_quick_sizes
from ..results.bins import shell_volumes
from ..results.pair_counts import PairBins, PairSums
from ..survey.summary import CatalogSummary

# The window's multipoles above those solved for reach the result only multiplied by xi_2 or
# xi_4, so their error may be this many times the tolerance.
HIGH_WINDOW_TOLERANCE = 10
# The error allowed in one pair's L_l(mu), for sums that are a hundredth of the counts or less.
_ROUGH_TOLERANCE = 3e-3


def mesh_sums(
    fields: Sequence[Field],
    pairs: Sequence[FieldPair],
    bins: PairBins,
    poles: tuple[int, ...],
    footprint: Points,
    plain_pairs: Sequence[FieldPair] = (),
    spans: Any = np.inf,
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
    footprint : Points
        Objects that stand for the fields in the fit of the kernel.
    plain_pairs : sequence of FieldPair, optional
        Further pairs, whose results follow, with multipoles above 0 left at 0.
    spans : array_like, optional
        The greatest distance in Mpc/h along each axis between the ends of any of those pairs.
    """
    lattice = fields[0].lattice
    cell = lattice.cell[0]
    edges = bins.mesh_edges
    weights = bins.method.weights()
    gain = abs(weights).sum()  # the tolerance is for the sum of the series
    kernel = bins.method.kernel(poles)
    factors = tuple(1 if ell in bins.poles else HIGH_WINDOW_TOLERANCE for ell in kernel.ells)
    target = FitTarget(kernel, bins.method.tolerance / gain, factors)
    shells = LagShells(lattice, edges[-1] + EDGE_CELLS * cell, spans)
    shortest = edges[0] - EDGE_CELLS * cell
    sums = shell_sums(
        shells,
        fields,
        pairs,
        target,
        ordered=bins.cross,
        shortest=shortest,
        footprint=footprint,
        plain_pairs=plain_pairs,
    )

    # Share each shell of lags between the bins, and build the wedges from the multipoles.
    shares = bin_shares(tuple(edges), cell)[: shells.count]
    lags_in_bin = np.maximum(shells.counts @ abs(shares), np.finfo(float).tiny)
    error = gain * (shells.counts * sums.error) @ abs(shares) / lags_in_bin
    results = []
    for monopole, rows in zip_longest(sums.monopole, sums.rows, fillvalue=0 * sums.rows[0]):
        multipoles = kernel.with_monopole(monopole @ shares, rows @ shares)
        wedges = bins.wedges_of(multipoles, poles)
        per_wedge = (monopole * shells.separations) @ shares / bins.wedges
        separation = np.tile(per_wedge, (bins.wedges, 1))
        results.append(PairSums(multipoles, wedges, separation, wedges, error))
    return results


def for_small_sums(bins: PairBins) -> PairBins:
    """The same ``bins`` with a looser tolerance, for sums that are a small part of any count."""
    tolerance = max(bins.method.tolerance, _ROUGH_TOLERANCE)
    return replace(bins, method=replace(bins.method, tolerance=tolerance), Nmu=None)


def with_multipoles(
    sums: PairSums, multipoles: NDArray, bins: PairBins, poles: tuple[int, ...]
) -> PairSums:
    """A mesh's ``sums`` in some ``bins``, with other ``multipoles`` (terms, ``poles``, bins)."""
    wedges = bins.wedges_of(multipoles, poles)
    return replace(sums, multipoles=multipoles, wedges=wedges, npairs=wedges)


@lru_cache(maxsize=4)
def bin_shares(edges: tuple[float, ...], cell: float) -> NDArray:
    """The weight of each shell of lags in each bin: (shells, bins).

    Each bin is scaled from the volume of its lags to that of its shell. The ``edges`` and the side
    of a ``cell`` are in Mpc/h.
    """
    reach = edges[-1] + EDGE_CELLS * cell
    unbounded = LagShells(Lattice((int(reach / cell) + 2,) * 3, (cell,) * 3), reach)
    shares = lag_shares(unbounded.separations, np.array(edges), cell)
    volume = unbounded.counts @ shares * cell**3
    return shares * shell_volumes(np.array(edges)) / np.where(volume > 0, volume, np.inf)


def survey_lattice(
    summaries: Iterable[CatalogSummary], cell: float, assignment: MassAssignment
) -> Lattice:
    """Cubic cells around some catalogues. Nodes lie half a cell off each axis, and the observer.

    Parameters
    ----------
    summaries : iterable of CatalogSummary
        The catalogues.
    cell : float
        The side of a cell in Mpc/h.
    assignment : MassAssignment
        Which decides the margin.
    """
    objects = reduce(CatalogSummary.merged, summaries)
    return lattice_between(objects.low, objects.high, cell, assignment)


def lattice_between(
    low: NDArray, high: NDArray, cell: float, assignment: MassAssignment
) -> Lattice:
    """The same between corners ``low`` and ``high``, with that ``cell`` and ``assignment``."""
    nodes = Lattice(shape=(0, 0, 0), cell=(cell,) * 3, anchor=(cell / 2,) * 3)
    return with_quick_sizes(nodes.around(low, high, assignment.margin))
