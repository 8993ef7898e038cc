"""The jackknife of a correlation function (Mohammad & Percival 2022, arXiv:2109.07071).

For each count, and for its total, the sample without region i of n is::

    XY - (pairs inside i) - a (pairs with one end in i),      a = n / (2 + sqrt(2) (n - 1))
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Callable, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from .bins import Regrouping
from .landy_szalay import LandySzalay
from .pair_counts import PairCount, PairSums


class RegionSums(NamedTuple):
    """The pairs of one count, by region. Every array starts with the axes (3, regions).

    The three kinds of pair are those with both ends in a region, with only the first, and with only
    the second. lsstypes calls them ii, ij and ji. The first two add up to all the pairs.

    Attributes
    ----------
    multipoles : ndarray, (3, regions, terms, poles, bins)
        As in `PairSums`.
    wedges : ndarray, (3, regions, wedges, counted bins)
        Likewise. Those of the mesh's bins follow from the multipoles.
    """

    multipoles: NDArray
    wedges: NDArray

    def plus(self, factor: float, other: RegionSums) -> RegionSums:
        """These sums plus ``factor`` times the ``other``'s."""
        return RegionSums(*(mine + factor * theirs for mine, theirs in zip(self, other)))


@dataclass(frozen=True)
class RegionCount:
    """`PairCount`'s ``sums``, ``total``, ``product`` and ``removed``, by kind and by region."""

    sums: RegionSums
    total: NDArray
    product: NDArray
    removed: RegionSums | None = None

    def with_sums(self, change: Callable[[RegionSums], RegionSums]) -> RegionCount:
        """After a ``change`` to its sums, and to those that were removed."""
        return replace(self, sums=change(self.sums), removed=self.removed and change(self.removed))


def adding_up_to(whole: NDArray, by_region: NDArray, pairs: NDArray) -> NDArray:
    """Some sums ``by_region`` (3, regions, ..., bins), with what they lack of the ``whole``.

    That is shared out in proportion to some ``pairs`` (3, regions, bins).
    """
    pairs = np.expand_dims(pairs, tuple(range(2, by_region.ndim - 1))).clip(np.finfo(float).tiny)
    closed = by_region.copy()
    closed[:2] += pairs[:2] / pairs[:2].sum(axis=(0, 1)) * (whole - closed[:2].sum(axis=(0, 1)))
    closed[2] += pairs[2] / pairs[2].sum(axis=0) * (closed[1] - closed[2]).sum(axis=0)
    return closed


@dataclass(frozen=True)
class Jackknife:
    """Each of an estimate's `LandySzalay.named` ``counts`` by region, under the same name."""

    counts: dict[str, RegionCount]

    def state(self) -> dict[str, Any]:
        """As it is stored."""
        return {
            name: {**vars(each), "sums": list(each.sums), "removed": list(each.removed or ())}
            for name, each in self.counts.items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Jackknife:
        """The inverse of `state`."""

        def count(sums: Any, total: NDArray, product: NDArray, removed: Any) -> RegionCount:
            return RegionCount(
                RegionSums(*sums), total, product, RegionSums(*removed) if removed else None
            )

        return cls({name: count(**each) for name, each in state.items()})

    def _map(self, change: Callable[[RegionCount], RegionCount]) -> Jackknife:
        return Jackknife({name: change(count) for name, count in self.counts.items()})

    def regrouped(self, regrouping: Regrouping, counted: int) -> Jackknife:
        """In the bins of a ``regrouping``, of which the first so many were wholly ``counted``."""

        def merged(sums: RegionSums) -> RegionSums:
            first_bins = Regrouping(regrouping.places[: counted + 1])
            wedges = first_bins.sum(sums.wedges) if counted else sums.wedges[..., :0]
            return RegionSums(regrouping.sum(sums.multipoles), wedges)

        return self._map(lambda count: count.with_sums(merged))

    def uncut(self) -> Jackknife:
        """With the pairs that a cut on angles removed."""

        def restored(count: RegionCount) -> RegionCount:
            sums = count.sums if count.removed is None else count.sums.plus(1, count.removed)
            return replace(count, sums=sums, removed=None)

        return self._map(restored)

    @classmethod
    def joined(cls, parts: Sequence[Jackknife], counted: int) -> Jackknife:
        """The regions of some ``parts`` in turn. So many bins were ``counted`` in all of them.

        As in a join, each part's counts are scaled to its own total of DD.
        """

        def joined(name: str) -> RegionCount:
            own = [part.counts[name] for part in parts]
            totals = [part.counts["DD"].total[:2].sum() for part in parts]
            factors = [total / count.total[:2].sum() for total, count in zip(totals, own)]

            def in_turn(arrays: Sequence[NDArray]) -> NDArray:
                return np.concatenate([f * each for f, each in zip(factors, arrays)], axis=1)

            def sums(each: Sequence[Any]) -> RegionSums:
                multipoles, wedges = zip(*each)
                return RegionSums(in_turn(multipoles), in_turn([w[..., :counted] for w in wedges]))

            return RegionCount(
                sums([count.sums for count in own]),
                in_turn([count.total for count in own]),
                in_turn([count.product for count in own]),
                own[0].removed and sums([count.removed for count in own]),
            )

        return cls({name: joined(name) for name in parts[0].counts})

    def wedges(self, name: str, estimate: LandySzalay) -> NDArray:
        """Those of the count ``name`` in all an ``estimate``'s bins: (3, regions, wedges, bins)."""
        bins, sums = estimate.bins, self.counts[name].sums
        on_mesh = slice(bins.counted, None)
        built = bins.wedges_of(sums.multipoles[..., : len(bins.poles), on_mesh], bins.poles)
        whole = estimate.named[name].sums.wedges[:, on_mesh]
        pairs = self.counts["RR"].sums.multipoles[:, :, 0, 0, on_mesh]
        return np.concatenate([sums.wedges, adding_up_to(whole, built, pairs)], axis=-1)

    def samples(self, estimate: LandySzalay) -> Iterator[LandySzalay]:
        """An ``estimate`` with each region left out in turn."""
        count = self.counts["DD"].total.shape[1]
        crossing = count / (2 + np.sqrt(2) * (count - 1))

        def lost(values: NDArray) -> NDArray:
            return values[0] + crossing * (values[1] + values[2])

        def less(whole: PairSums, multipoles: NDArray, wedges: NDArray) -> PairSums:
            """The numbers of pairs and their mean separations are not kept by region."""
            share = 1 - wedges / np.where(whole.wedges, whole.wedges, np.inf)
            return PairSums(
                whole.multipoles - multipoles,
                whole.wedges * share,
                whole.separation * share,
                whole.npairs * share,
                whole.error,
            )

        def without_each(name: str) -> Iterator[PairCount]:
            whole, own = estimate.named[name], self.counts[name]
            sums = map(lost, (own.sums.multipoles, self.wedges(name, estimate)))
            for region, (multipoles, wedges) in enumerate(zip(*sums)):
                total = whole.total - lost(own.total[:, region])
                product = whole.product - lost(own.product[:, region])
                removed = whole.removed
                if removed and own.removed:
                    taken = lost(own.removed.multipoles[:, region])
                    share = taken[0, 0] / np.where(removed.monopole, removed.monopole, np.inf)
                    cut_wedges = removed.wedges * share
                    cut_wedges[:, : estimate.bins.counted] = lost(own.removed.wedges[:, region])
                    removed = less(removed, taken, cut_wedges)
                effective = whole.effective * total / whole.total
                yield PairCount(
                    less(whole.sums, multipoles, wedges), total, product, effective, removed
                )

        galaxies = np.sqrt(abs(self.counts["DD"].product[0]))
        for share, *counts in zip(galaxies / galaxies.sum(), *map(without_each, self.counts)):
            named = dict(zip(self.counts, counts))
            yield LandySzalay.from_named(estimate.bins, named, estimate.norm * (1 - share))
