"""A measured correlation function: how it is put in wider bins and joined."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..messages import option, warn
from ..method import POISSON_ERROR, check_truncation
from .bins import BinnedTable, Regrouping, same_edges
from .correlation_tables import (
    check_wedges,
    count_tables,
    error_attrs,
    multipole_tables,
    saved_bins,
    saved_estimate,
)
from .jackknife import Jackknife
from .landy_szalay import LandySzalay
from .measurement import Measurement, Observable, joined_attrs, part_states, uncut_attrs
from .pair_counts import FourCounts, PairBins, PairCount
from .storage import FORMAT_VERSION, State

BY_REGION = "by_region"  # where a state holds the jackknife
_ERRORS = "truncation_error_by_bin"


@dataclass(frozen=True)
class Correlation(Measurement):
    """A `Measurement` of xi_l(r).

    Parameters
    ----------
    bins : PairBins
        The bins and multipoles in which pairs were summed.
    data_pairs : float
        The total weight of the data's pairs.
    randoms_share : ndarray, (bins,)
        The share of the randoms' pairs in each bin.
    estimate : LandySzalay or None
        The pair sums. The first files of release 0.1 do not have them.
    jackknife : Jackknife, optional
        The same by region.
    """

    bins: PairBins
    data_pairs: float
    randoms_share: NDArray
    estimate: LandySzalay | None
    jackknife: Jackknife | None = None

    @classmethod
    def from_estimate(
        cls,
        estimate: LandySzalay,
        attrs: dict[str, Any],
        least_error: NDArray,
        parts: Sequence[Correlation] = (),
        jackknife: Jackknife | None = None,
    ) -> Correlation:
        """The correlation function that some pair sums give.

        Parameters
        ----------
        estimate : LandySzalay
            The pair sums.
        attrs : dict
            The options. What the estimate says of its own errors is added to a copy.
        least_error : ndarray, (reported poles, bins)
            The least truncation error to state.
        parts : sequence of Correlation, optional
            Those that it joins.
        jackknife : Jackknife, optional
            The pair sums by region.
        """
        attrs = {**attrs, **error_attrs(estimate, attrs["poles"], least_error)}
        if parts:
            attrs["parts"] = [dict(part.attrs) for part in parts]
        table, _ = multipole_tables(estimate, tuple(attrs["poles"]))
        share = estimate.randoms.sums.monopole / estimate.randoms.total
        data_pairs = estimate.counts.DD.total
        return cls(
            table, attrs, tuple(parts), estimate.bins, data_pairs, share, estimate, jackknife
        )

    @classmethod
    def from_state(cls, state: State) -> Correlation:
        """The inverse of `state`."""
        bins = saved_bins(state)
        totals = {
            name: 2 * state["count_attrs"][name]["total_wnpairs"] for name in ("D1D2", "R1R2")
        }
        randoms = state["R1R2"]["wnpairs"].reshape(len(bins.edges) - 1, -1).sum(axis=1)
        return cls(
            table=BinnedTable(**state["poles"]),
            attrs=state["attrs"],
            parts=tuple(map(cls.from_state, part_states(state))),
            bins=bins,
            data_pairs=totals["D1D2"],
            randoms_share=randoms / totals["R1R2"],
            estimate=saved_estimate(state, bins),
            jackknife=Jackknife.from_state(state[BY_REGION]) if BY_REGION in state else None,
        )

    def state(self) -> State:
        estimate = self.pair_sums()
        _, terms = multipole_tables(estimate, tuple(self.attrs["poles"]))
        return {
            **count_tables(estimate),
            "attrs": self.attrs,
            "poles": self.table.state(),
            "terms": None if self.method.exact else terms.state(),
            **self._parts_state(),
            **({BY_REGION: self.jackknife.state()} if self.jackknife else {}),
            "format_version": FORMAT_VERSION,
        }

    def pair_sums(self) -> LandySzalay:
        """The ``estimate``, or an error if the result has none."""
        if self.estimate is None:
            raise ValueError(
                "this correlation function is from release 0.1, which did not at first keep the "
                "multipoles of its pair counts; measure it again to join, rebin or cut it, or for "
                "a radial constraint"
            )
        return self.estimate

    @cached_property
    def observable(self) -> Observable:
        return self._observable(self.randoms_share, self.data_pairs)

    def check(self) -> None:
        estimate = self.pair_sums()
        estimate.check_randoms()
        check_wedges(estimate)
        check_truncation(self.method, self.attrs["truncation_error"], POISSON_ERROR)

    def _warn_of_edits(self) -> None:
        measured, _ = multipole_tables(self.pair_sums(), tuple(self.attrs["poles"]))
        for name in set(measured.variables) & set(self.table.variables) - {"r"}:
            if not np.allclose(self.table[name], measured[name], equal_nan=True):
                warn(
                    f"Column {name} of poles has been edited. The new result is made from the "
                    "pair counts, so it lacks that edit: make it again."
                )

    def compact(self) -> Correlation | None:
        if self.estimate is None:
            return None
        bins = replace(self.bins, Nmu=None)
        estimate = self.estimate.with_counts(bins, PairCount.without_wedges)
        return replace(self, bins=bins, estimate=estimate, jackknife=None)

    def regrouped(self, regrouping: Regrouping) -> Correlation:
        self._warn_of_edits()
        return self._regrouped(regrouping)

    def _regrouped(self, regrouping: Regrouping) -> Correlation:
        edges = self.edges[regrouping.places]
        counted = int(np.sum(regrouping.places[1:] <= self.bins.counted))
        bins = replace(self.bins, edges=edges, counted=counted)
        estimate = self.pair_sums().with_counts(bins, lambda count: count.regrouped(regrouping))
        errors = self.attrs[_ERRORS]
        least = regrouping.mean(errors, np.isfinite(errors))
        parts = [part._regrouped(regrouping) for part in self.parts]
        jackknife = self.jackknife and self.jackknife.regrouped(regrouping, counted)
        return self.from_estimate(estimate, {**self.attrs, "edges": edges}, least, parts, jackknife)

    def uncut(self) -> Correlation:
        self._warn_of_edits()
        estimate = self.pair_sums().with_counts(self.bins, PairCount.uncut)
        parts = [part.uncut() for part in self.parts]
        least = np.nan_to_num(self.attrs[_ERRORS])
        jackknife = self.jackknife and self.jackknife.uncut()
        return self.from_estimate(estimate, uncut_attrs(self.attrs), least, parts, jackknife)

    def jackknife_samples(self) -> list[Correlation]:
        """With each region left out in turn."""
        if self.jackknife is None:
            raise ValueError(f"this result has no jackknife; measure it with {option('jackknife')}")
        self._warn_of_edits()
        attrs, least = {**self.attrs, "jackknife": None}, np.nan_to_num(self.attrs[_ERRORS])
        samples = self.jackknife.samples(self.pair_sums())
        return [self.from_estimate(each, attrs, least, self.parts) for each in samples]

    @classmethod
    def joined(cls, parts: Sequence[Correlation]) -> Correlation:
        estimates = [part.pair_sums() for part in parts]
        first = estimates[0]
        for number, part in enumerate(parts, start=1):
            part._warn_of_edits()
            if part.bins.Nmu != first.bins.Nmu:
                raise ValueError(
                    f"part {number} has Nmu = {part.bins.Nmu}, but part 1 has {first.bins.Nmu}; "
                    "measure them alike to join them"
                )

        def added(counts: list[PairCount]) -> PairCount:
            """Each is scaled to its part's DD, so that the density of the randoms drops out."""
            scaled = [count.scaled_to(part.data_pairs) for count, part in zip(counts, parts)]
            return reduce(PairCount.plus, scaled)

        # Add the parts' pair counts, and solve for the multipoles of their total.
        window = added([estimate.randoms for estimate in estimates])
        counts = FourCounts(window, window, window, window)
        if first.has_data:
            counts = FourCounts(
                DD=added([estimate.counts.DD for estimate in estimates]),
                DR=added([estimate.counts.DR for estimate in estimates]),
                RD=added([estimate.counts.RD for estimate in estimates]),
                RR=added([estimate.counts.RR for estimate in estimates])
                if first.shifted
                else window,
            )
        bins = replace(first.bins, counted=min(part.bins.counted for part in parts))
        estimate = LandySzalay(bins, counts, window, sum(each.norm for each in estimates))
        norms = [part.attrs.get("randoms.norm", np.nan) for part in parts]
        attrs = {**joined_attrs(parts, norms), "randoms.norm": sum(norms)}
        least = np.max([part.attrs[_ERRORS] for part in parts], axis=0)
        compact: list[Any] = [part.compact() for part in parts]
        by_region = [part.jackknife for part in parts if part.jackknife]
        jackknife = (
            Jackknife.joined(by_region, bins.counted) if len(by_region) == len(parts) else None
        )
        if by_region and not jackknife:
            warn(f"Only some parts were measured with {option('jackknife')}, so the join has none.")
        return cls.from_estimate(estimate, attrs, least, compact, jackknife)

    def as_shown(self, table: BinnedTable, wedge_edges: NDArray) -> Correlation:
        """This correlation function after the user has sliced or edited a result's tables.

        Parameters
        ----------
        table : BinnedTable
            The result's ``poles`` as it is now.
        wedge_edges : ndarray
            The edges of r that its ``corr`` now has.
        """
        sliced = [
            each for each in (table.edges["r"], wedge_edges) if not same_edges(each, self.edges)
        ]
        if not sliced:
            return replace(self, table=table)
        if not same_edges(sliced[0], sliced[-1]):
            raise ValueError("its poles and its corr have been given different bins")
        measured = self._regrouped(Regrouping.to_edges(self.edges, sliced[0]))
        return replace(measured, table=table) if sliced[0] is table.edges["r"] else measured
