"""A theory, and the kinds that are given by their multipoles.

Every theory here is xi(pair) = sum over t of shape_t(r1, r2, Delta) xi_t(Delta). The shapes change
slowly from one triangle to the next, and the first is always 1. Each xi_t may oscillate, and is
linear in the numbers that the user gives: one for each column of a matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import spherical_jn

from ..maths.bessel import bessel_integrals
from ..maths.quadrature import SeparationRule, Table, low_pass
from ..window.pair_density import PairDensity

# A theory's steps, and its end, make xi ring at every separation. Waves that turn by more than
# this over a pair are damped, which smooths the theory over about 3% in k.
_LONGEST_PHASE = 60.0
_SHORTEST_PHASE = 0.01
_LOG_STEP = 0.005  # of k and of the separation
THEORY_K_MAX = 10.0  # h/Mpc, to which DESI takes a theory for its cut on angles


@dataclass(frozen=True)
class Theory(ABC):
    """Some shapes, and the bins of the user's numbers.

    Parameters
    ----------
    shapes : callable
        As `Legendre`: it gives some functions of a triangle, and it can be a key of a dict.
    edges : ndarray, (bins + 1,)
        In h/Mpc, or in Mpc/h.
    """

    shapes: Any
    edges: NDArray

    @property
    def steps(self) -> NDArray:
        """The separations between which each xi_t is smooth."""
        return np.empty(0)

    @abstractmethod
    def radial(self, rule: SeparationRule, density: PairDensity) -> list[NDArray]:
        """For each shape, xi_t at a ``rule``'s nodes per unit in each bin: (nodes, bins).

        ``density`` is that of the pairs over which it is about to be summed.
        """

    def columns(self, sums: NDArray, poles: tuple[int, ...]) -> NDArray:
        """From ``sums`` (rows, shapes, bins) to the columns of a matrix, for these ``poles``."""
        return sums[:, [self.shapes.poles.index(ell) for ell in poles]]


class CorrelationBins(Theory):
    """Multipoles of xi that are constant within each bin of separation, and 0 outside them."""

    @property
    def steps(self) -> NDArray:
        return self.edges

    def radial(self, rule: SeparationRule, density: PairDensity) -> list[NDArray]:
        s = rule.separations[:, None]
        return [1.0 * ((s >= self.edges[:-1]) & (s < self.edges[1:]))] * self.shapes.count


class PowerBins(Theory):
    """Power spectra that are constant within each bin of k, and 0 outside them."""

    @property
    def orders(self) -> Sequence[tuple[int, int]]:
        """L and n for each shape, whose xi_t is the integral of k^(2-n) P j_L(k Delta) / 2 pi^2."""
        return [(ell, 0) for ell in self.shapes.poles]

    def radial(self, rule: SeparationRule, density: PairDensity) -> list[NDArray]:
        below_edges = {
            (L, n): rule.waves(partial(bessel_integrals, L, 2 - n), self.edges)
            for L, n in set(self.orders)
        }
        in_bins = {order: np.diff(each) / (2 * np.pi**2) for order, each in below_edges.items()}
        return [in_bins[order] for order in self.orders]

    def columns(self, sums: NDArray, poles: tuple[int, ...]) -> NDArray:
        return super().columns(sums, poles) * np.array([[(-1j) ** ell] for ell in poles])


def bessel_transform(
    edges: NDArray, power: NDArray, L: int, n: int, reach: float, k_cut: float = np.inf
) -> tuple[NDArray, NDArray]:
    """The integral of k^(2-n) P j_L(k s) / 2 pi^2, without the ringing of the theory's steps.

    Parameters
    ----------
    edges, power : ndarray
        The bins of k in h/Mpc, and P in each.
    L, n : int
        As in the formula.
    reach : float
        The greatest separation in Mpc/h.
    k_cut : float, optional
        Only the waves below this are taken.

    Returns
    -------
    separations, values : ndarray
        The first increase.
    """

    def log_steps(high: float, low: float) -> NDArray:
        return high * np.exp(-np.arange(0, np.log(high / low), _LOG_STEP))

    # Both run downwards, so the integral over k is a correlation of two sequences.
    k_edges = log_steps(edges[-1], _SHORTEST_PHASE / reach)
    k = np.sqrt(k_edges[1:] * k_edges[:-1])
    s = log_steps(reach, _SHORTEST_PHASE / edges[-1])
    phase = k[0] * s[0] * np.exp(-_LOG_STEP * np.arange(len(k) + len(s) - 1))
    waves = spherical_jn(L, phase) * np.exp(-((phase / _LONGEST_PHASE) ** 4))
    below = np.append(0, np.cumsum(power * np.diff(edges ** (3 - n)))) / (2 * np.pi**2 * (3 - n))
    variances = -np.diff(np.interp(k_edges ** (3 - n), edges ** (3 - n), below))
    return s[::-1], np.correlate(waves, variances * low_pass(k, k_cut), "valid")[::-1]


class FieldTheory(ABC):
    """xi between two fields, with all its numbers, as a covariance needs it."""

    shapes: Any

    @abstractmethod
    def correlation(self, reach: float, k_cut: float = np.inf) -> Table:
        """Each xi_t up to a separation ``reach``, of the waves below ``k_cut``: (steps, shapes)."""

    def xi(self, table: Table, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """xi for the triangles ``r1``, ``r2``, ``separation``, from such a ``table``."""
        return table.dot(separation, self.shapes(r1, r2, separation))


@dataclass(frozen=True)
class PowerMultipoles(PowerBins, FieldTheory):
    """``multipoles`` (poles, bins) in (Mpc/h)^3, less shot noise. Odd ones are imaginary parts."""

    multipoles: NDArray

    def correlation(self, reach: float, k_cut: float = np.inf) -> Table:
        transforms = [
            bessel_transform(self.edges, (-1) ** (ell // 2) * power, ell, 0, reach, k_cut)
            for ell, power in zip(self.shapes.poles, self.multipoles)
        ]
        return Table.of(lambda s: np.transpose([np.interp(s, *each) for each in transforms]), reach)
