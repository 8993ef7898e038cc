"""One stratum's part in the terms of an integral constraint, which `sums` writes out."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..survey.regions import RemovedMeans
from .strata import SLAB_OF_SHELL, SLABS, Rings, Strata, Stratum
from .triangles import RingTriangles

_INTO_SLABS = np.eye(SLABS)[SLAB_OF_SHELL]  # (shells, slabs)


class Centres:
    """A stratum's sample of centres, and the shares of the other selection around them.

    Attributes
    ----------
    weights : ndarray, (2, centres)
        Their full weights w, and their weights c w in the shot noise, where c is the completeness
        weight. A mean over the centres that has a first axis of 2 is taken with each in turn.
    of_k, of_xi : ndarray, (centres, regions, slabs, rings)
        The shares by full weight, with which K is summed, and by number, with which xi is averaged.
    mean_of_k : ndarray, (2, regions, slabs, rings)
        The mean of the first over the centres.
    mean_of_xi : ndarray, (regions, slabs, rings)
        The mean of the second, by number.
    """

    def __init__(
        self, seed: int, stratum: Stratum, own: Strata, other: Strata, rings: Rings
    ) -> None:
        weight = own.objects.weight[stratum.centres]
        number = own.objects.completeness[stratum.centres]
        self.weights = np.array([weight, number * weight])
        self.of_k, self.of_xi = (
            rings.shares(own.direction[stratum.centres], by_number, seed).reshape(
                len(weight), other.regions, SLABS, -1
            )
            for by_number in (False, True)
        )
        self.mean_of_k = self.mean(self.of_k)
        self.mean_of_xi = np.tensordot(number / number.sum(), self.of_xi, 1)

    def weighted(self, values: NDArray) -> NDArray:
        """Some ``values`` of the centres, times weights that add up to 1."""
        return (values.T * _normalised(self.weights[0])).T

    def mean(self, values: NDArray) -> NDArray:
        """The two means of some ``values`` of the centres."""
        return np.tensordot(_normalised(self.weights), values, 1)


class StratumTerms:
    """One stratum's part of the constraint, per unit of its weight.

    Parameters
    ----------
    centres : Centres
        Its sample.
    triangles : RingTriangles
        Its quadrature.
    ring_k : ndarray, (cells, rings, rows)
        The mean K in each ring of each cell.
    oriented : ndarray of int
        The rows in which K depends on how a pair lies in space. There may be none.
    excess : ndarray, (centres, regions, shells, oriented rows)
        What that adds to the mean K between each centre and each shell.

    Attributes
    ----------
    sum_k, level_k : ndarray, (2, regions, rows)
        K summed over each region, and its mean over those pairs there whose distances are equal.
    mean_shares : ndarray, (cells × rings, regions)
        After `globally`, the share of each region in each ring, by number.
    """

    def __init__(
        self,
        centres: Centres,
        triangles: RingTriangles,
        ring_k: NDArray,
        oriented: NDArray,
        excess: NDArray,
    ) -> None:
        self.centres = centres
        self.triangles = triangles
        self.ring_k = ring_k
        self.oriented = oriented
        self.excess = centres.weighted(excess)
        self.weight = triangles.weight @ _INTO_SLABS  # (cells, regions, slabs)
        in_rings = np.einsum("dgs,wgsa->wgda", self.weight, centres.mean_of_k)
        self.sum_k = np.tensordot(in_rings, ring_k, 2)
        level = triangles.level
        self.level_shells = _normalised(triangles.weight[level].sum(axis=0))
        level_rings = np.einsum("gs,wgsa->wga", self.level_shells @ _INTO_SLABS, centres.mean_of_k)
        self.level_k = level_rings @ ring_k[level].sum(axis=0)
        mean = centres.mean(excess)
        self.sum_k[..., oriented] += np.einsum("gh,wghl->wgl", triangles.weight.sum(axis=0), mean)
        self.level_k[..., oriented] += np.einsum("gh,wghl->wgl", self.level_shells, mean)

    def radially(self, of_shell: float, removed: RemovedMeans, covariance: NDArray) -> NDArray:
        """The weight of the mean xi in each ring of each cell, from the means of shells.

        Parameters
        ----------
        of_shell : float
            How much of their own shell's mean the centres lose.
        removed : RemovedMeans
            What their neighbours lose.
        covariance : ndarray, (regions,)
            Between the first and each region of the second.

        Returns
        -------
        ndarray, (cells, rings, rows)
        """
        centres = self.centres
        # The term with both means is half in each half, so it only shifts the shares.
        one, both = removed.of_shells, of_shell * removed.of_shells + covariance
        of_xi = both[:, None, None] * centres.mean_of_xi / 2 - one[:, None, None] * centres.of_xi
        of_k = centres.weighted(centres.of_k)
        coupling = np.moveaxis(of_xi, 0, -1) @ np.moveaxis(of_k, 0, -2)
        coupled = np.tensordot(self.weight, coupling, 2) @ self.ring_k
        if len(self.oriented):
            by_slab = self.excess.reshape(*self.excess.shape[:2], SLABS, -1)
            products = np.moveaxis(by_slab, 0, -1) @ np.moveaxis(of_xi, 0, -2)
            products = products.reshape(*self.excess.shape[1:], -1).swapaxes(2, 3)
            coupled[:, :, self.oriented] += np.tensordot(self.triangles.weight, products, 2)
        return coupled

    def globally(
        self, of_shell: float, removed: RemovedMeans, covariance: NDArray, other: Strata
    ) -> NDArray:
        """The same from the means of whole regions. The term with two of those is added at the end.

        ``of_shell``, ``removed`` and ``covariance`` are as for `radially`, and ``other`` is the
        selection of the neighbours.
        """
        centres = self.centres
        patch_k = np.tensordot(self.weight, self.ring_k, (0, 0))  # (regions, slabs, rings, rows)
        of_k = centres.weighted(centres.of_k)
        centre_k = np.stack(  # K(x1, g), weighted: (centres, regions, rows)
            [np.tensordot(of_k[:, g], patch_k[g], 2) for g in range(other.regions)], axis=1
        )
        by_shell = self.triangles.weight.sum(axis=0)
        centre_k[:, :, self.oriented] += np.einsum("gh,cghl->cgl", by_shell, self.excess)
        of_mean = removed.of_regions.T @ centre_k  # the weight of xi with each region's mean
        coupling = np.array(
            [np.tensordot(centres.of_xi[:, g], of_mean[:, g], (0, 0)) for g in range(other.regions)]
        )
        # The same xi, but from the mean of the centres' shell, which they have lost.
        lost = of_shell * removed.of_regions + covariance * removed.slope
        with_shell = lost.T @ centre_k.sum(axis=0)
        coupling -= centres.mean_of_xi[..., None] * with_shell[:, None, None]
        shares = self.triangles.number @ _INTO_SLABS / other.number.sum(axis=1)[:, None]
        in_rings = np.einsum("dgs,gsa->dag", shares, centres.mean_of_xi)
        self.mean_shares = in_rings.reshape(-1, other.regions)
        return -np.tensordot(shares, coupling, 2)


def _normalised(rows: NDArray) -> NDArray:
    """Each of some ``rows`` over its sum. One that is all 0 stays so."""
    sums = rows.sum(axis=-1, keepdims=True)
    return rows / np.where(sums, sums, 1)
