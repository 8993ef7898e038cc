"""The functions of a pair's triangle that an estimator sums over pairs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .lines_of_sight import LineOfSight

# How a function behaves when the two ends of the pair are swapped.
EVEN = 1
ODD = -1


@dataclass(frozen=True)
class LegendreKernel:
    """L_l(mu), or the terms of its series: a row for each pole, term by term.

    A pair is given by the sides of its triangle with the observer, as arrays (n,) in Mpc/h.

    Parameters
    ----------
    line_of_sight : LineOfSight
        What mu is measured from.
    poles : tuple of int
        The multipoles, all above 0. The monopole needs no kernel.
    order : int, optional
        The last term. By default the only term is L_l(mu) itself.
    """

    line_of_sight: LineOfSight
    poles: tuple[int, ...]
    order: int | None = None

    @property
    def terms(self) -> int:
        """The number of terms."""
        return 1 if self.order is None else self.order + 1

    @property
    def ells(self) -> NDArray:
        """The multipole that each row belongs to."""
        return np.tile(np.array(self.poles, dtype=int), self.terms)

    def __call__(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """The rows, (rows, n), for the sides ``r1``, ``r2`` and ``separation``."""
        if not self.poles:
            return np.empty((0, len(separation)))
        if self.order is None:
            return self.line_of_sight.legendre(self.poles, r1, r2, separation)
        return self.line_of_sight.legendre_terms(self.poles, self.order, r1, r2, separation)

    def has_part(self, parity: int) -> bool:
        """Whether any row has a part of this ``parity``, EVEN or ODD."""
        return any((-1) ** ell == parity or not self.line_of_sight.symmetric for ell in self.poles)

    def part(self, parity: int, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """The part of each row that has this ``parity``, at ``r1``, ``r2`` and ``separation``."""
        if not self.line_of_sight.symmetric:
            return (self(r1, r2, separation) + parity * self(r2, r1, separation)) / 2
        rows = self(r1, r2, separation)
        rows[(-1) ** self.ells != parity] = 0
        return rows

    def with_monopole(self, monopole: NDArray, rows: NDArray) -> NDArray:
        """Put sums of the monopole and of the rows in one table.

        Parameters
        ----------
        monopole : ndarray, (n,)
            The sums with weight 1, which belong to term 0.
        rows : ndarray, (rows, n)
            The sums with each row as the weight.

        Returns
        -------
        ndarray, (terms, 1 + poles, n)
        """
        multipoles = np.zeros((self.terms, 1 + len(self.poles), len(monopole)))
        multipoles[0, 0] = monopole
        multipoles[:, 1:] = rows.reshape(self.terms, len(self.poles), len(monopole))
        return multipoles
