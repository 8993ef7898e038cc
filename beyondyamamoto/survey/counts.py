"""The four sets of pair sums of a correlation function, each from the mesh and from counting."""

from functools import cached_property, reduce

from ..estimators.overlap import overlap
from ..estimators.pair_sums import PairSums, counted_sums, mesh_sums
from ..estimators.three_sides import Request
from ..grids.field import Field
from .cache import Entry
from .plan import Plan
from .sky import SkyCatalog, survey_lattice

WINDOW_LENIENCY = 10  # window multipoles above those solved for reach the result only multiplied by xi_2 or xi_4


class Counter:
    """Measures DD, DR, RD and RR. For one tracer ``data`` and ``randoms`` repeat their catalogue."""

    def __init__(self, plan: Plan, data: list[SkyCatalog], randoms: list[SkyCatalog], entries: list[Entry]) -> None:
        self.plan, self.data, self.randoms, self.entries = plan, data, randoms, entries
        self.alphas = [d.summary.weight / r.summary.weight for d, r in zip(data, randoms, strict=True)]
        self.near, self.far = plan.edges[: plan.resolution.counted + 1], plan.edges[plan.resolution.counted :]

    @cached_property
    def _random_fields(self) -> list[Field]:
        cell, brush = self.plan.resolution.cell, self.plan.brush
        return [entry.get(("field", cell), lambda r=r: r.field(cell, brush))  # type: ignore[misc]
                for r, entry in zip(self.randoms, self.entries, strict=True)]  # fmt: skip

    def _together(self, catalogs: list[SkyCatalog]) -> list[Field]:
        """The distinct fields of randoms, on one lattice that holds all these catalogues."""
        lattice = survey_lattice([c.summary for c in catalogs], self.plan.resolution.cell, self.plan.brush)
        return [field.moved_to(lattice) for field in self._random_fields[: 1 + (self.randoms[1] is not self.randoms[0])]]

    def _from_mesh(self, fields: list[Field], pairs: list[tuple[int, int]], ells: tuple[int, ...]) -> list[PairSums]:
        plan, low = self.plan, self.far[0] - self.plan.resolution.cell / 2
        scales = tuple(1 if ell in plan.ells else WINDOW_LENIENCY for ell in ells if ell)
        request = Request(plan.method.kernel(ells), plan.cross, low, plan.method.tolerance, leniency=scales)
        return mesh_sums(fields, pairs, request, self.far, plan.wedges, plan.method.weights())

    def _counted(self, first: SkyCatalog, second: SkyCatalog, ells: tuple[int, ...]) -> PairSums:
        plan, other = self.plan, None if second is first else second.rows()
        return counted_sums(first.comm, first.rows(), other, plan.method.kernel(ells), plan.cross, self.near, plan.wedges)

    def window(self) -> tuple[dict[str, PairSums], float]:
        """RR by source, and the integral of the product of the two densities of randoms."""
        fields, parts = self._together(self.randoms), {}
        if len(self.near) > 1:
            parts["pairs"] = self._counted(self.randoms[0], self.randoms[1], self.plan.window_ells)
        if len(self.far) > 1:
            (parts["mesh"],) = self._from_mesh(fields, [(0, len(fields) - 1)], self.plan.window_ells)
        return parts, overlap(fields[0], fields[-1])

    def with_data(self, window: dict[str, PairSums]) -> list[PairSums]:
        """D1D2, D1R2 and R1D2 over all the bins."""
        (d1, d2), (r1, r2), ells, parts = self.data, self.randoms, self.plan.ells, []
        if len(self.near) > 1:
            counted = [self._counted(*pair, ells) for pair in [(d1, d2), (d1, r2), (r1, d2)][: 2 + self.plan.cross]]
            parts.append([*counted[:2], counted[-1]])
        if len(self.far) > 1:
            # The fit's error is relative to the fields, so N = D - alpha R is correlated, and D is put together after.
            randoms, (a1, a2), rr = self._together(self.data + self.randoms), self.alphas, window["mesh"]
            fields = [
                d.field(self.plan.resolution.cell, self.plan.brush).moved_to(r.lattice).plus(-alpha, r)
                for d, r, alpha in [(d1, randoms[0], a1), (d2, randoms[-1], a2)][: 1 + self.plan.cross]
            ]
            n2, first, last = len(fields) - 1, len(fields), len(fields) + len(randoms) - 1
            sums = self._from_mesh(fields + randoms, [(0, n2), (0, last), (first, n2)][: 2 + self.plan.cross], ells)
            nn, nr, rn = sums[0], sums[1], sums[-1]
            parts.append([nn.plus(a2, nr).plus(a1, rn).plus(a1 * a2, rr), nr.plus(a1, rr), rn.plus(a2, rr)])
        return [reduce(PairSums.joined, column) for column in zip(*parts, strict=True)]
