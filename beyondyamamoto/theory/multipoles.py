"""What a matrix's columns stand for.

Any theory here is xi(pair) = sum_t shape_t(pair) xi_t(Delta), with each xi_t linear in the
numbers that the user supplies. Shape 0 is always 1, which gives the window itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..maths.bessel import bessel_integrals
from ..maths.lines_of_sight import LineOfSight
from ..maths.quadrature import SeparationRule
from ..pairs.search import Pairs


@dataclass(frozen=True)
class LegendreShapes:
    """L_l(mu) about a ``line_of_sight``, for ``poles`` from 0."""

    line_of_sight: LineOfSight
    poles: tuple[int, ...]

    @property
    def count(self) -> int:
        """The number of shapes."""
        return len(self.poles)

    @property
    def symmetric(self) -> bool:
        """Whether swapping a pair's ends changes no shape."""
        return self.line_of_sight.symmetric and not any(ell % 2 for ell in self.poles)

    def __call__(self, pairs: Pairs) -> NDArray:
        """The shapes of some ``pairs``: (n, shapes)."""
        rows = self.line_of_sight.legendre(self.poles, pairs.r1, pairs.r2, pairs.separation)
        return np.ascontiguousarray(rows.T)


class BesselOrder(NamedTuple):
    """xi_t is the integral of k^(2-n) P(k) j_L(k Delta) / 2 pi^2."""

    L: int
    n: int = 0


@dataclass(frozen=True)
class FourierBins:
    """A power spectrum that is constant within each bin, and 0 outside them.

    Parameters
    ----------
    edges : ndarray, (bins + 1,)
        In h/Mpc.
    orders : tuple of BesselOrder
        One for each shape.
    with_constant : bool, default False
        Whether there is one more bin, whose xi is 1 at every separation.
    """

    edges: NDArray
    orders: tuple[BesselOrder, ...]
    with_constant: bool = False

    @property
    def steps(self) -> NDArray:
        """The separations at which any xi_t jumps."""
        return np.empty(0)

    def correlations(self, rule: SeparationRule) -> list[NDArray]:
        """For each shape, xi_t at a ``rule``'s nodes per unit in each bin: (nodes, bins)."""
        distinct = {}
        for order in set(self.orders):
            below_edge = rule.waves(partial(bessel_integrals, order.L, 2 - order.n), self.edges)
            distinct[order] = _padded(np.diff(below_edge) / (2 * np.pi**2), self.with_constant)
        return [distinct[order] for order in self.orders]


@dataclass(frozen=True)
class SeparationBins:
    """Multipoles of xi that are constant within each bin.

    Parameters
    ----------
    edges : ndarray, (bins + 1,)
        In Mpc/h.
    shapes : int
        The number of multipoles.
    with_constant : bool, default False
        As for `FourierBins`.
    """

    edges: NDArray
    shapes: int
    with_constant: bool = False

    @property
    def steps(self) -> NDArray:
        """As for `FourierBins`."""
        return self.edges

    def correlations(self, rule: SeparationRule) -> list[NDArray]:
        """As for `FourierBins`."""
        s = rule.separations[:, None]
        inside = (s >= self.edges[:-1]) & (s < self.edges[1:])
        return [_padded(inside.astype(float), self.with_constant)] * self.shapes


def _padded(columns: NDArray, with_constant: bool) -> NDArray:
    return np.pad(columns, [(0, 0), (0, int(with_constant))], constant_values=1)
