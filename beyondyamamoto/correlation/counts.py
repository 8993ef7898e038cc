"""DD, DR, RD and RR, each from counting at small separations and from the mesh beyond."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Callable

import numpy as np

from ..mesh.field import Field
from ..mesh.lattice import Lattice
from ..mesh.three_sides import FieldPair
from ..results.pair_counts import FourCounts, PairCount, PairSums
from ..survey.sky import SkyCatalog
from ..survey.summary import footprint_of
from .counted_sums import counted_sums
from .high_window import sampled_ratios
from .mesh_sums import mesh_sums, with_multipoles
from .plan import Catalogs, CorrelationPlan
from .window import RandomPairs

_LEAST_COARSENING = 1.5  # that is worth a second mesh
_MOST_COARSENING = 2.0
_COARSE_CELLS = 2  # of the coarser mesh lie below the first edge


class PairCounter:
    """Measures the pair sums of one correlation function. Every method is collective.

    Parameters
    ----------
    plan : CorrelationPlan
        The bins and the mesh.
    catalogs : Catalogs
        The objects.
    painted : callable
        Gives the field of a catalogue on a lattice, with its weights or without. A cache may
        hold it.
    """

    def __init__(
        self,
        plan: CorrelationPlan,
        catalogs: Catalogs,
        painted: Callable[[SkyCatalog, Lattice, bool], Field],
    ) -> None:
        self.plan = plan
        self.catalogs = catalogs
        self.painted = painted
        self.alpha1 = catalogs.data1.summary.weight / catalogs.randoms1.summary.weight
        self.alpha2 = catalogs.data2.summary.weight / catalogs.randoms2.summary.weight

    def _randoms_on(self, lattice: Lattice) -> list[Field]:
        """The fields of the distinct randoms."""
        distinct = dict.fromkeys([self.catalogs.randoms1, self.catalogs.randoms2])
        return [self.painted(randoms, lattice, True) for randoms in distinct]

    def random_pairs(self) -> RandomPairs:
        """RR. It does not depend on the data, not even through the lattice."""
        bins = self.plan.bins
        randoms = (self.catalogs.randoms1, self.catalogs.randoms2)
        by_source = {}
        if bins.counted:
            by_source["pairs"] = counted_sums(*randoms, bins, bins.window_poles)
        if bins.on_mesh.any():
            (by_source["mesh"],) = self._with_npairs([self._window_on_mesh()], [randoms])
        return RandomPairs(by_source)

    def _window_on_mesh(self) -> PairSums:
        bins = self.plan.bins
        randoms = (self.catalogs.randoms1, self.catalogs.randoms2)
        summaries = [catalog.summary for catalog in randoms]
        lattice = self.plan.lattice_around(summaries)
        high_poles = bins.window_poles[len(bins.poles) :]
        ratios = None
        if high_poles and replace(self.plan, lattice=lattice).takes_shortcuts:
            ratios = sampled_ratios(*randoms, bins, high_poles)
        fields = self._randoms_on(lattice)
        poles = bins.window_poles if ratios is None else bins.poles
        footprint = footprint_of([(r.summary, r.summary) for r in dict.fromkeys(randoms)])
        (sums,) = mesh_sums(fields, [FieldPair(0, len(fields) - 1)], bins, poles, footprint)
        if ratios is None:
            return sums
        multipoles = np.concatenate([sums.multipoles, ratios * sums.monopole], axis=1)
        return with_multipoles(sums, multipoles, bins, bins.window_poles)

    def _with_npairs(
        self, sums: list[PairSums], ends: list[tuple[SkyCatalog, SkyCatalog]]
    ) -> list[PairSums]:
        """The mesh's sums between pairs of catalogues, with the plain numbers of their pairs."""
        catalogs = list(dict.fromkeys(catalog for pair in ends for catalog in pair))
        if all(catalog.summary.unweighted for catalog in catalogs):
            return [each.with_npairs(each.monopole) for each in sums]
        summaries = [catalog.unit_summary for catalog in catalogs]
        lattice = self.plan.lattice_around(summaries)
        fields = [self.painted(catalog, lattice, False) for catalog in catalogs]
        pairs = [FieldPair(*map(catalogs.index, pair)) for pair in ends]
        plain = mesh_sums(fields, pairs, self.plan.bins, poles=(0,))
        return [each.with_npairs(count.monopole) for each, count in zip(sums, plain)]

    def all_counts(self, random_pairs: RandomPairs) -> FourCounts[PairCount]:
        """The four counts, given the ``random_pairs``. Without data, each is RR."""
        data1, randoms1, data2, randoms2 = self.catalogs
        RR = pair_count(random_pairs.sums, randoms1, randoms2)
        if not self.catalogs.has_data:
            return FourCounts(RR, RR, RR, RR)
        parts = []
        if self.plan.bins.counted:
            parts.append(self._counted(random_pairs.by_source["pairs"]))
        if self.plan.bins.on_mesh.any():
            parts.append(self._from_mesh(random_pairs.by_source["mesh"]))
        return FourCounts(
            DD=pair_count(reduce(PairSums.followed_by, [p.DD for p in parts]), data1, data2),
            DR=pair_count(reduce(PairSums.followed_by, [p.DR for p in parts]), data1, randoms2),
            RD=pair_count(reduce(PairSums.followed_by, [p.RD for p in parts]), randoms1, data2),
            RR=RR,
        )

    def _counted(self, RR: PairSums) -> FourCounts[PairSums]:
        bins = self.plan.bins
        data1, randoms1, data2, randoms2 = self.catalogs
        DD = counted_sums(data1, data2, bins, bins.poles)
        DR = counted_sums(data1, randoms2, bins, bins.poles)
        RD = counted_sums(randoms1, data2, bins, bins.poles) if bins.cross else DR
        return FourCounts(DD, DR, RD, RR)

    def _fields_on(self, lattice: Lattice) -> list[Field]:
        """N = D - alpha R for each distinct end, and then the distinct randoms."""
        randoms = self._randoms_on(lattice)
        ends = [(self.catalogs.data1, self.alpha1, randoms[0])]
        if self.plan.bins.cross:
            ends.append((self.catalogs.data2, self.alpha2, randoms[-1]))
        return [
            self.painted(data, lattice, True).plus(-a, field) for data, a, field in ends
        ] + randoms

    def _overdensity_sums(self) -> list[PairSums]:
        """NN, NR and, between two tracers, RN."""
        plan = self.plan
        bins = plan.bins
        data1, randoms1, data2, randoms2 = self.catalogs
        tracers = dict.fromkeys([(data1, randoms1), (data2, randoms2)])
        footprint = footprint_of([(data.summary, randoms.summary) for data, randoms in tracers])
        fields = self._fields_on(plan.lattice)
        n2 = 1 if bins.cross else 0
        with_randoms = [FieldPair(0, len(fields) - 1), FieldPair(n2 + 1, n2)][: n2 + 1]
        coarsening = min(bins.mesh_edges[0] / _COARSE_CELLS / plan.cell, _MOST_COARSENING)
        if not plan.takes_shortcuts or coarsening < _LEAST_COARSENING:
            return mesh_sums(fields, [FieldPair(0, n2), *with_randoms], bins, bins.poles, footprint)
        # The randoms are smooth, and so is NR. Its multipoles above 0 cancel in the estimator,
        # and are only a small part of the wedges of DD and DR.
        NN, *plain = mesh_sums(
            fields, [FieldPair(0, n2)], bins, bins.poles, footprint, with_randoms
        )
        del fields
        coarse = plan.lattice_around([each.summary for each in self.catalogs], coarsening)
        smooth = mesh_sums(self._fields_on(coarse), with_randoms, bins, bins.poles, footprint)
        for fine, rough in zip(plain, smooth):
            fine.multipoles[:, 1:] = rough.multipoles[:, 1:]
        return [NN, *(with_multipoles(each, each.multipoles, bins, bins.poles) for each in plain)]

    def _from_mesh(self, RR: PairSums) -> FourCounts[PairSums]:
        # The fit's error is relative to the fields, so N = D - alpha R is what is correlated,
        # and D is put together afterwards.
        NN, NR, *swapped = self._overdensity_sums()
        RN = swapped[0] if swapped else NR
        DD = NN.plus(self.alpha2, NR).plus(self.alpha1, RN).plus(self.alpha1 * self.alpha2, RR)
        DR = NR.plus(self.alpha1, RR)
        RD = RN.plus(self.alpha2, RR)
        data1, randoms1, data2, randoms2 = self.catalogs
        ends = [(data1, data2), (data1, randoms2), (randoms1, data2)]
        DD, DR, RD = self._with_npairs([DD, DR, RD], ends)
        return FourCounts(DD, DR, RD, RR)


def pair_count(sums: PairSums, first: SkyCatalog, second: SkyCatalog) -> PairCount:
    """The ``sums`` between the catalogues ``first`` and ``second``, with their totals."""
    ends = (first.summary, second.summary)
    product = first.summary.weight * second.summary.weight
    self_pairs = first.summary.weight_squared if first is second else 0
    effective = float(np.prod([end.weight**2 / end.weight_squared for end in ends]))
    return PairCount(sums, product - self_pairs, product, effective)
