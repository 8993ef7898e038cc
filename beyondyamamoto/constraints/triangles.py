"""A quadrature over the triangles that a stratum's pairs make with the observer.

A triangle is given by the stratum's distance r, the difference d of the two distances, and
the opening angle. The estimator and the theory oscillate in d and in the separation, but change
only slowly with r. So d is cut into fine cells, the angle into rings, and r not at all.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from ..maths.quadrature import SeparationRule
from ..pairs.search import Pairs
from .strata import SHELLS, Strata, Stratum


class Separations:
    """The cells of d, and the nodes in separation between which functions are interpolated.

    Parameters
    ----------
    step : float
        That of the radial profiles, in Mpc/h.
    widest : float
        The greatest width of a cell, in Mpc/h.
    depth, diameter : float
        The greatest difference of two distances, and the greatest separation, in Mpc/h.
    growth : float
        The greatest width of a cell over its d, because mu changes quickly for close pairs. Nodes
        beyond the survey's depth, where nothing oscillates, grow a third as fast.

    Attributes
    ----------
    cell_edges : ndarray
        Of d, in steps. The middle cell holds only d = 0.
    nodes : ndarray
        From 0, in Mpc/h.
    """

    def __init__(
        self, step: float, widest: float, depth: float, diameter: float, growth: float
    ) -> None:
        edges = [1 / 2]
        while edges[-1] < depth / step + 2:
            edges.append(edges[-1] + max(round(min(growth * edges[-1], widest / step)), 1))
        self.cell_edges = np.concatenate([-np.array(edges[::-1]), edges])
        nodes = [0, *(np.add(edges[1:], edges[:-1]) * step / 2)]
        while nodes[-1] < diameter:
            nodes.append(nodes[-1] * (1 + growth / 3))
        self.nodes = np.array(nodes)

    def interpolation(self, separations: NDArray) -> tuple[NDArray, NDArray]:
        """The two nodes around each of some ``separations``, and their weights: (n, 2) each."""
        place = np.interp(separations, self.nodes, np.arange(len(self.nodes)))
        below = np.minimum(place.astype(int), len(self.nodes) - 2)
        return below[:, None] + [0, 1], np.column_stack([below + 1 - place, place - below])

    def fitted(self, rule: SeparationRule, values: NDArray) -> NDArray:
        """The values at the nodes that best follow some ``values`` at those of a ``rule``.

        This is a fit by least squares, so a wave that is too quick for the nodes is left out, and
        is not aliased.
        """
        nodes, weights = self.interpolation(rule.separations)
        starts = np.arange(0, nodes.size + 1, 2)
        hats = sparse.csr_matrix((weights.ravel(), nodes.ravel(), starts))
        weighted = hats.T @ sparse.diags(rule.volumes)
        overlaps = weighted @ hats
        bands = [np.append(0, overlaps.diagonal(1)), overlaps.diagonal()]
        fit = linalg.solveh_banded(bands, weighted @ values.reshape(len(values), -1))
        return fit.reshape(-1, *values.shape[1:])


class RingTriangles:
    """Those between a ``stratum`` of one selection, ``own``, and the whole of the ``other``.

    Parameters
    ----------
    stratum : Stratum
        Which holds the centres.
    own, other : Strata
        Of the centres and of their neighbours.
    separations : Separations
        The cells of d and the nodes.
    chords : ndarray, (rings + 1,)
        The rings' edges.
    reach : float
        Cells with a greater difference of distance are left out, in Mpc/h.

    Attributes
    ----------
    weight, number : ndarray, (cells, regions, shells)
        For a centre, the share of the other selection's full weight, or completeness weight, in
        each cell, region and shell.
    level : ndarray of bool, (cells,)
        Whether a cell is the one in which the two distances are equal.
    pairs : Pairs
        The points of the quadrature, with the centre first. Those of each ring of each cell are
        together, and their weights add up to 1.
    """

    def __init__(
        self,
        stratum: Stratum,
        own: Strata,
        other: Strata,
        separations: Separations,
        chords: NDArray,
        reach: float,
    ) -> None:
        # Sort every pair of radial steps into the cells of d, and find each cell's mean r and d.
        inner = own.weight[stratum.region, stratum.steps]
        inner = inner[:, None] / inner.sum()
        own_steps = (stratum.steps + own.first_step)[:, None]
        difference = other.first_step + np.arange(len(other.shell_of_step)) - own_steps
        cell = np.searchsorted(separations.cell_edges, difference)
        count = len(separations.cell_edges) + 1

        def in_cells(profiles: NDArray) -> NDArray:
            place = (cell * SHELLS + other.shell_of_step).ravel()
            sums = [np.bincount(place, (inner * row).ravel(), count * SHELLS) for row in profiles]
            return np.reshape(sums, (len(profiles), count, SHELLS)).swapaxes(0, 1)

        products = abs(inner * other.weight.sum(axis=0))
        total, sum_r, sum_d = (
            np.bincount(cell.ravel(), (products * values).ravel(), count)
            for values in (1, (own_steps + 1 / 2) * own.step, difference * own.step)
        )
        kept = np.flatnonzero(total)
        kept = kept[abs(sum_d[kept]) < reach * total[kept]]
        self.weight, self.number = in_cells(other.weight)[kept], in_cells(other.number)[kept]
        self.level = kept == count // 2
        r, d = sum_r[kept] / total[kept], sum_d[kept] / total[kept]

        # Each ring is a range of separation, which is cut again at every node.
        ring_edges = np.sqrt(d[:, None] ** 2 + np.outer(r * (r + d), chords**2))
        cuts = np.hstack(
            [ring_edges, separations.nodes.clip(ring_edges[:, :1], ring_edges[:, -1:])]
        )
        order = np.argsort(cuts, axis=1, kind="stable")
        cuts = np.take_along_axis(cuts, order, axis=1)
        cells, pieces = np.nonzero(np.diff(cuts, axis=1))
        ring = np.cumsum(order < len(chords), axis=1)[cells, pieces] - 1
        low, high = cuts[cells, pieces], cuts[cells, pieces + 1]
        middle = 2 / 3 * (low**2 + low * high + high**2) / (low + high)
        share = (high**2 - low**2) / np.diff(ring_edges**2, axis=1)[cells, ring]
        self.pairs = Pairs(cells, ring, r[cells], (r + d)[cells], middle, share)

        self._nodes, self._shares = separations.interpolation(middle)
        self._shares *= share[:, None]
        self._shape = (len(kept) * (len(chords) - 1), len(separations.nodes))
        in_ring = np.bincount(cells * (len(chords) - 1) + ring, minlength=self._shape[0])
        self._starts = 2 * np.append(0, np.cumsum(in_ring))

    def ring_means(self, values: NDArray) -> sparse.csr_matrix:
        """The matrix (cells × rings, nodes) from a function of separation to its mean in each ring.

        The function is first multiplied by some ``values`` at the ``pairs``.
        """
        entries = (self._shares * values[:, None]).ravel()
        return sparse.csr_matrix((entries, self._nodes.ravel(), self._starts), self._shape)
