"""The expected power spectrum: the integral over pairs of xi times j_l(k Delta) L_l(mu)."""

from __future__ import annotations

from typing import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import spherical_jn

from ..maths.bessel import bessel_integrals
from ..maths.quadrature import SeparationRule
from ..parallel.collective import Comm, parallel_map
from .directions import DirectionMeans, degree_of_each
from .mesh_modes import ModeShell, OctantModes
from .observation import TheoryBins, over_theory
from .pair_means import PairMeans

_SHELL_RADIANS = 1.5  # the phase k Delta of the longest pair changes by this across a shell


def _factors(poles: tuple[int, ...]) -> NDArray:
    """(2l + 1) i^l, without the i of an odd l."""
    ells = np.array(poles)
    return (2 * ells + 1) * (-1.0) ** (ells // 2)


def power_kernel(poles: tuple[int, ...], k_edges: NDArray, separations: NDArray) -> NDArray:
    """(2l + 1) i^l times the mean of j_l(k Delta) between ``k_edges``, with weight k^2.

    Returns
    -------
    ndarray, (separations, poles, bins)
    """
    integrals = np.stack([bessel_integrals(ell, 2, k_edges, separations) for ell in poles], axis=1)
    return _factors(poles)[:, None] * 3 * np.diff(integrals) / np.diff(k_edges**3)


class PowerIntegrals:
    """Integrals over the separation, for a field whose pairs have a total weight of A.

    Parameters
    ----------
    means : PairMeans
        Of the randoms' pairs.
    theory : FourierBins
        The columns.
    poles : tuple of int
        The multipoles of ``means``.
    k_edges : ndarray, (bins + 1,)
        The result's, in h/Mpc.
    """

    def __init__(
        self, means: PairMeans, theory: TheoryBins, poles: tuple[int, ...], k_edges: NDArray
    ) -> None:
        self.means = means
        self.poles = poles
        self.k_edges = k_edges
        rule = SeparationRule(means.knots, k_edges[-1])
        self.separations = rule.separations
        self._pairs = means.density(self.separations) * rule.volumes[:, None, None]
        self._correlations = theory.correlations(rule)
        self._factors = _factors(poles)

    def over_all_directions(self) -> NDArray:
        """The means over each bin with weight k^2: (poles, bins, shapes, theory bins)."""
        kernel = power_kernel(self.poles, self.k_edges, self.separations)
        return np.array(
            [
                over_theory(kernel[:, i, :, None] * self._pairs[:, i, None], self._correlations)
                for i in range(len(self.poles))
            ]
        )

    def over_modes(self, comm: Comm, axes: Sequence[NDArray]) -> NDArray:
        """The means over each bin's own modes, NaN where it has none. Collective.

        Parameters
        ----------
        comm : MPI.Comm
            The ranks, which share the bins.
        axes : sequence of ndarray
            k for each index along each axis of the mesh.

        Returns
        -------
        ndarray, (poles, bins, shapes, theory bins)
        """
        directions = self.means.directions
        assert directions is not None
        count = len(self.k_edges) - 1
        modes = OctantModes(axes, self.k_edges, range(comm.rank, count, comm.size))
        width = _SHELL_RADIANS / self.means.knots[-1]

        def one_bin(number: int) -> NDArray:
            shells = list(modes.shells(number, width, directions.degrees, self.poles))
            if not shells:
                return over_theory(np.nan * self._pairs, self._correlations)
            bessel = np.array([self._bessel(ell, shells).sum(axis=0) for ell in self.poles])
            integrands = (bessel.T * self._factors)[..., None] * self._pairs
            integrands += self._pairs[:, :1, :1] * self._leakage(directions, shells)
            return over_theory(integrands, self._correlations)

        return np.stack(parallel_map(comm, one_bin, range(count)), axis=1)

    def _bessel(self, degree: int, shells: Iterable[ModeShell]) -> NDArray:
        """Each shell's share of the bin's mean j_L(k Delta): (shells, separations)."""
        share, k, variance = np.array([[s.share, s.k, s.variance] for s in shells]).T[..., None]
        damping = np.exp(-variance * self.separations**2 / 2)
        return share * damping * spherical_jn(degree, k * self.separations)

    def _leakage(self, directions: DirectionMeans, shells: list[ModeShell]) -> NDArray:
        """What the modes' own directions add, for one pair: (separations, poles, shapes)."""
        excess = np.array([shell.excess for shell in shells])
        of_degree = degree_of_each(directions.degrees)
        of_pole = degree_of_each(self.poles)
        _, poles, shapes = self._pairs.shape
        nodes = len(directions.separations)
        by_node = np.zeros((len(self.separations), poles, nodes, shapes))
        for degree in directions.degrees:
            bessel = (4 * np.pi) ** 2 * (-1) ** (degree // 2) * self._bessel(degree, shells)
            for i, ell in enumerate(self.poles):
                block = np.ix_(of_degree == degree, of_pole == ell)
                pairs = directions.means[:, block[0], block[1]]
                coupled = np.einsum("uab,nabt->unt", excess[:, block[0], block[1]], pairs)
                by_node[:, i] += np.tensordot(bessel, coupled, axes=(0, 0))
        hats = [np.interp(self.separations, directions.separations, row) for row in np.eye(nodes)]
        return np.einsum("ns,slnt->slt", hats, by_node)
