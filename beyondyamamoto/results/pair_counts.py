"""Sums over pairs in bins of separation: what a correlation function is made from."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Callable, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..maths.legendre import wedge_means
from ..method import Method
from .bins import Regrouping

T = TypeVar("T")
U = TypeVar("U")


@dataclass(frozen=True)
class PairBins:
    """The bins and multipoles in which pairs are summed.

    Parameters
    ----------
    method : Method
        The line of sight and its series.
    edges : ndarray, (bins + 1,)
        In Mpc/h.
    Nmu : int or None
        The number of equal wedges in abs(mu), or None in mode '1d'.
    poles : tuple of int
        The multipoles of the data, from 0 up. They include those that the user asked for.
    window_poles : tuple of int
        The same, followed by the further multipoles of the randoms that edge correction needs.
    cross : bool
        Whether the two ends of a pair come from different catalogues.
    counted : int
        How many bins, from the first, are filled by counting pairs. A mesh fills the rest.
    """

    method: Method
    edges: NDArray
    Nmu: int | None
    poles: tuple[int, ...]
    window_poles: tuple[int, ...]
    cross: bool
    counted: int

    @property
    def wedges(self) -> int:
        """The number of wedges."""
        return self.Nmu or 1

    @property
    def mu_edges(self) -> NDArray:
        """The edges of the wedges."""
        return np.linspace(0, 1, self.wedges + 1)

    @property
    def counted_edges(self) -> NDArray:
        """The edges of the bins that are filled by counting."""
        return self.edges[: self.counted + 1]

    @property
    def mesh_edges(self) -> NDArray:
        """The edges of the bins that the mesh fills."""
        return self.edges[self.counted :]

    @property
    def on_mesh(self) -> NDArray:
        """Whether the mesh fills each bin."""
        return np.arange(len(self.edges) - 1) >= self.counted

    def wedges_of(self, multipoles: NDArray, poles: tuple[int, ...]) -> NDArray:
        """The sums (..., wedges, bins) from ``multipoles`` (..., terms, ``poles``, bins)."""
        to_wedges = wedge_means(poles, self.mu_edges).T * (2 * np.array(poles) + 1) / self.wedges
        return to_wedges @ np.tensordot(self.method.weights(), multipoles, (0, -3))


@dataclass(frozen=True)
class PairSums:
    """Sums of w1 w2 over ordered pairs. Bins run along the last axis.

    Attributes
    ----------
    multipoles : ndarray, (terms, poles, bins)
        The sums times each term of L_l(mu), the monopole first.
    wedges : ndarray, (wedges, bins)
        The sums in equal bins of abs(mu).
    separation : ndarray, (wedges, bins)
        The same, times the separation.
    npairs : ndarray, (wedges, bins)
        The same without weights. A mesh measures only their total in each bin.
    error : ndarray, (bins,)
        The mean error of L_l(mu) for one pair.
    """

    multipoles: NDArray
    wedges: NDArray
    separation: NDArray
    npairs: NDArray
    error: NDArray

    @property
    def monopole(self) -> NDArray:
        """The plain sum in each bin."""
        return self.multipoles[0, 0]

    def arrays(self) -> dict[str, NDArray]:
        """The attributes, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def followed_by(self, other: PairSums) -> PairSums:
        """These bins, and then the ``other``'s."""
        joined = {
            name: np.concatenate([mine, getattr(other, name)], axis=-1)
            for name, mine in self.arrays().items()
        }
        return PairSums(**joined)

    def plus(self, factor: float, other: PairSums) -> PairSums:
        """These sums plus ``factor`` times the ``other``'s, which may have more poles."""
        poles = self.multipoles.shape[1]
        return PairSums(
            multipoles=self.multipoles + factor * other.multipoles[:, :poles],
            wedges=self.wedges + factor * other.wedges,
            separation=self.separation + factor * other.separation,
            npairs=self.npairs + factor * other.npairs,
            error=self.error,
        )

    def with_npairs(self, npairs: NDArray) -> PairSums:
        """These sums with ``npairs`` pairs in each bin, shared between wedges as the weight is."""
        weight = abs(self.wedges) + np.finfo(float).tiny
        return replace(self, npairs=weight / weight.sum(axis=0) * npairs)


@dataclass(frozen=True)
class PairCount:
    """The pairs between two catalogues.

    Parameters
    ----------
    sums : PairSums
        Those in the bins.
    total : float
        The weight of all ordered pairs of distinct objects.
    product : float
        The same, with each object paired with itself too.
    effective : float
        How many pairs of equal weight would have the same Poisson noise.
    removed : PairSums, optional
        Those that a cut on small angles has taken from ``sums``. The totals still hold them.
    """

    sums: PairSums
    total: float
    product: float
    effective: float
    removed: PairSums | None = None

    def _with_sums(self, change: Callable[[PairSums], PairSums]) -> PairCount:
        return replace(self, sums=change(self.sums), removed=self.removed and change(self.removed))

    def less(self, removed: PairSums) -> PairCount:
        """These pairs without those that a cut on small angles has ``removed``."""
        left = self.sums.plus(-1, removed)
        # Where whole numbers of pairs cancel, the weights would leave their rounding.
        emptied = (left.npairs == 0) & (removed.npairs > 0)
        for values in (left.wedges, left.separation):
            values[emptied] = 0
        left.multipoles[..., emptied.any(axis=0) & ~left.npairs.any(axis=0)] = 0
        return replace(self, sums=left, removed=removed)

    def uncut(self) -> PairCount:
        """The reverse of `less`."""
        sums = self.sums if self.removed is None else self.sums.plus(1, self.removed)
        return replace(self, sums=sums, removed=None)

    def scaled_to(self, total: float) -> PairCount:
        """The same pairs, with weights that add up to ``total``."""
        factor = total / self.total

        def scaled(sums: PairSums) -> PairSums:
            weighted = ("multipoles", "wedges", "separation")
            return replace(sums, **{name: factor * getattr(sums, name) for name in weighted})

        return replace(self._with_sums(scaled), total=total, product=factor * self.product)

    def regrouped(self, regrouping: Regrouping) -> PairCount:
        """The same pairs in the bins of a ``regrouping``."""

        def merged(sums: PairSums) -> PairSums:
            added = {name: regrouping.sum(values) for name, values in sums.arrays().items()}
            return PairSums(**{**added, "error": regrouping.max(sums.error)})

        return self._with_sums(merged)

    def without_wedges(self) -> PairCount:
        """The same pairs in one wedge."""

        def merged(sums: PairSums) -> PairSums:
            names = ("wedges", "separation", "npairs")
            return replace(sums, **{name: getattr(sums, name).sum(axis=0)[None] for name in names})

        return self._with_sums(merged)

    def plus(self, other: PairCount) -> PairCount:
        """These pairs and those of an ``other`` part of the survey."""
        error = np.maximum(self.sums.error, other.sums.error)
        total = self.total + other.total
        variance = sum((part.total / total) ** 2 / part.effective for part in (self, other))
        sums = replace(self.sums.plus(1, other.sums), error=error)
        removed = self.removed and other.removed and self.removed.plus(1, other.removed)
        return PairCount(sums, total, self.product + other.product, 1 / variance, removed)


@dataclass(frozen=True)
class FourCounts(Generic[T]):
    """Something for each pairing of data (D) and randoms (R). The first letter is end 1."""

    DD: T
    DR: T
    RD: T
    RR: T

    def map(self, function: Callable[[T], U]) -> FourCounts[U]:
        """The ``function`` of each."""
        return FourCounts(
            function(self.DD), function(self.DR), function(self.RD), function(self.RR)
        )
