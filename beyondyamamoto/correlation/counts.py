"""DD, DR, RD and RR, each from counting at small separations and from the mesh beyond."""

from __future__ import annotations

from functools import reduce
from typing import Callable

import numpy as np

from ..catalogs.overlap import overlap
from ..catalogs.sky import SkyCatalog
from ..grids.field import Field
from ..grids.lattice import Lattice
from ..grids.three_sides import FieldPair
from ..results.pair_counts import FourCounts, PairCount, PairSums
from .counted_sums import counted_sums
from .mesh import survey_lattice
from .mesh_sums import mesh_sums
from .plan import Catalogs, CorrelationPlan
from .window import RandomPairs


class PairCounter:
    """Measures the pair sums of one correlation function. Every method is collective.

    Parameters
    ----------
    plan : CorrelationPlan
        The bins and the mesh.
    catalogs : Catalogs
        The objects.
    painted : callable
        Gives the field of a catalogue, with its weights or without, which a cache may hold.
    """

    def __init__(
        self,
        plan: CorrelationPlan,
        catalogs: Catalogs,
        painted: Callable[[SkyCatalog, bool], Field],
    ) -> None:
        self.plan = plan
        self.catalogs = catalogs
        self.painted = painted
        self.alpha1 = catalogs.data1.summary.weight / catalogs.randoms1.summary.weight
        self.alpha2 = catalogs.data2.summary.weight / catalogs.randoms2.summary.weight

    def _randoms_on(self, lattice: Lattice) -> list[Field]:
        """The fields of the distinct randoms."""
        distinct = dict.fromkeys([self.catalogs.randoms1, self.catalogs.randoms2])
        return [self.painted(randoms, True).moved_to(lattice) for randoms in distinct]

    def random_pairs(self) -> RandomPairs:
        """RR. It does not depend on the data, not even through the lattice."""
        bins = self.plan.bins
        randoms = (self.catalogs.randoms1, self.catalogs.randoms2)
        summaries = [catalog.summary for catalog in randoms]
        by_source = {}
        if bins.counted:
            by_source["pairs"] = counted_sums(*randoms, bins, bins.window_poles)
        if bins.on_mesh.any():
            fields = self._randoms_on(
                survey_lattice(summaries, self.plan.cell, self.plan.assignment)
            )
            (sums,) = mesh_sums(fields, [FieldPair(0, len(fields) - 1)], bins, bins.window_poles)
            del fields
            (by_source["mesh"],) = self._with_npairs([sums], [randoms])
        return RandomPairs(by_source, overlap(self.catalogs.randoms1.comm, *summaries))

    def _with_npairs(
        self, sums: list[PairSums], ends: list[tuple[SkyCatalog, SkyCatalog]]
    ) -> list[PairSums]:
        """The mesh's sums between pairs of catalogues, with the plain numbers of their pairs."""
        catalogs = list(dict.fromkeys(catalog for pair in ends for catalog in pair))
        if all(catalog.summary.unweighted for catalog in catalogs):
            return [each.with_npairs(each.monopole) for each in sums]
        summaries = [catalog.unit_summary for catalog in catalogs]
        lattice = survey_lattice(summaries, self.plan.cell, self.plan.assignment)
        fields = [self.painted(catalog, False).moved_to(lattice) for catalog in catalogs]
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

    def _overdensity(self, data: SkyCatalog, alpha: float, randoms: Field) -> Field:
        field = self.painted(data, True)
        return field.moved_to(randoms.lattice).plus(-alpha, randoms)

    def _from_mesh(self, RR: PairSums) -> FourCounts[PairSums]:
        # The fit's error is relative to the fields, so N = D - alpha R is what is correlated,
        # and D is put together afterwards.
        bins = self.plan.bins
        randoms = self._randoms_on(self.plan.lattice)
        fields = [self._overdensity(self.catalogs.data1, self.alpha1, randoms[0])]
        if bins.cross:
            fields.append(self._overdensity(self.catalogs.data2, self.alpha2, randoms[-1]))
        n2 = len(fields) - 1
        r1 = len(fields)
        r2 = len(fields) + len(randoms) - 1
        pairs = [FieldPair(0, n2), FieldPair(0, r2)]
        if bins.cross:
            pairs.append(FieldPair(r1, n2))
        NN, NR, *swapped = mesh_sums(fields + randoms, pairs, bins, bins.poles)
        RN = swapped[0] if bins.cross else NR
        del fields, randoms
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
