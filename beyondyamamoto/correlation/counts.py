"""DD, DR, RD and RR, each from counting at small separations and from the mesh beyond.

On a large mesh, the highest multipoles of RR come from a sample of its pairs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from typing import Any, Dict, Iterable

import numpy as np
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..maths.points import Points
from ..mesh.field import Field, Lattice
from ..mesh.three_sides import FieldPair
from ..messages import warn
from ..method import Legendre
from ..pairs.samples import PairForecast, PairSample
from ..results.bins import bin_means
from ..results.pair_counts import FourCounts, PairBins, PairCount, PairSums
from ..survey.catalog import Catalog, paint_catalog, remembered
from ..survey.selection import Selection
from ..survey.summary import footprint_of
from ..survey.tracer import Tracer, distinct
from ..window.sampling import sampled_steps
from .counted_sums import counted_sums
from .mesh_sums import (
    HIGH_WINDOW_TOLERANCE,
    for_small_sums,
    mesh_sums,
    survey_lattice,
    with_multipoles,
)
from .plan import CorrelationPlan

RandomPairs = Dict[str, PairSums]  # RR, under 'pairs' and under 'mesh' for those that fill any bin

# Settings that the user may not have chosen. If one differs, the pairs are measured again.
_AUTOMATIC = ("bin edges", "window poles", "cellsize", "counted bins")
_LEAST_COARSENING = 1.5  # that is worth a second mesh

_STEPS_PER_OCTAVE = 5  # between which the ratios are interpolated
_LARGEST_SHARE = 0.25  # of the survey's extent: beyond, the window is no longer so smooth


class PairCounter:
    """Measures the pair sums of one correlation function. Every method is collective.

    Parameters
    ----------
    plan : CorrelationPlan
        The bins and the mesh.
    first, second : Tracer
        The fields at the two ends of a pair. R stands for the randoms that they subtract.
    """

    def __init__(self, plan: CorrelationPlan, first: Tracer, second: Tracer) -> None:
        self.plan = plan
        self.tracers = distinct(first, second)
        self.D1, self.R1, self.alpha1 = first.data, first.subtracted, first.subtracted_alpha
        self.D2, self.R2, self.alpha2 = second.data, second.subtracted, second.subtracted_alpha
        self._unshifted = (first.randoms, second.randoms)

    def painted(self, catalog: Catalog, lattice: Lattice, weighted: bool = True) -> Field:
        """The compensated field of a ``catalog`` on a ``lattice``, if ``weighted`` with weights."""
        assignment = self.plan.assignment
        weighted = weighted or catalog.summary.unweighted

        def on(nodes: Lattice) -> Field:
            return assignment.compensate(paint_catalog(catalog, nodes, assignment, weighted))

        if catalog not in self._unshifted:
            return on(lattice)
        # Randoms are kept, on a lattice of their own which no data can change.
        summary = catalog.summary if weighted else catalog.unit_summary
        own = survey_lattice([summary], lattice.cell[0], assignment)
        return remembered(catalog.kept, (own, weighted), partial(on, own)).moved_to(lattice)

    def _randoms_on(self, lattice: Lattice) -> list[Field]:
        """The fields of the distinct randoms."""
        return [self.painted(randoms, lattice) for randoms in distinct(self.R1, self.R2)]

    def random_pairs(self) -> RandomPairs:
        """RR. It does not depend on the data, not even through the lattice."""
        bins = self.plan.bins
        randoms = (self.R1, self.R2)
        by_source = {}
        if bins.counted:
            by_source["pairs"] = counted_sums(*randoms, bins, bins.window_poles)
        if bins.on_mesh.any():
            (by_source["mesh"],) = self._with_npairs([self._window_on_mesh()], [randoms])
        return by_source

    def _window_on_mesh(self) -> PairSums:
        bins = self.plan.bins
        randoms = (self.R1, self.R2)
        summaries = [catalog.summary for catalog in randoms]
        lattice = self.plan.lattice_around(summaries)
        high_poles = bins.window_poles[len(bins.poles) :]
        ratios = None
        if high_poles and replace(self.plan, lattice=lattice).takes_shortcuts:
            ratios = sampled_ratios(*randoms, bins, high_poles)
        fields = self._randoms_on(lattice)
        poles = bins.window_poles if ratios is None else bins.poles
        footprint = footprint_of([(r.summary, r.summary) for r in distinct(*randoms)])
        (sums,) = mesh_sums(fields, [FieldPair(0, len(fields) - 1)], bins, poles, footprint)
        if ratios is None:
            return sums
        multipoles = np.concatenate([sums.multipoles, ratios * sums.monopole], axis=1)
        return with_multipoles(sums, multipoles, bins, bins.window_poles)

    def _with_npairs(
        self, sums: list[PairSums], ends: list[tuple[Catalog, Catalog]]
    ) -> list[PairSums]:
        """The mesh's sums between pairs of catalogues, with the plain numbers of their pairs."""
        catalogs = distinct(*(catalog for pair in ends for catalog in pair))
        if all(catalog.summary.unweighted for catalog in catalogs):
            return [each.with_npairs(each.monopole) for each in sums]
        summaries = [catalog.unit_summary for catalog in catalogs]
        lattice = self.plan.lattice_around(summaries)
        fields = [self.painted(catalog, lattice, False) for catalog in catalogs]
        pairs = [FieldPair(*map(catalogs.index, pair)) for pair in ends]
        plain = mesh_sums(
            fields, pairs, self.plan.bins, (0,), Points(np.empty((0, 3)), np.empty(0))
        )
        return [each.with_npairs(count.monopole) for each, count in zip(sums, plain)]

    def all_counts(self, random_pairs: RandomPairs) -> FourCounts[PairCount]:
        """The four counts, given the ``random_pairs``. Without data, each is RR."""
        D1, R1, D2, R2, bins = self.D1, self.R1, self.D2, self.R2, self.plan.bins
        RR = pair_count(joined_bins(random_pairs.values()), R1, R2)
        if not any(tracer.has_data for tracer in self.tracers):
            return FourCounts(RR, RR, RR, RR)
        ends = [(D1, D2), (D1, R2), (R1, D2)]
        parts = []  # DD, DR and RD, in the counted bins and then in those of the mesh
        if bins.counted:
            DD, DR = (counted_sums(one, two, bins, bins.poles) for one, two in ends[:2])
            parts.append([DD, DR, counted_sums(R1, D2, bins, bins.poles) if bins.cross else DR])
        if bins.on_mesh.any():
            parts.append(self._with_npairs(self._from_mesh(random_pairs["mesh"]), ends))
        sums = map(joined_bins, zip(*parts))
        of_DD, of_DR, of_RD = (pair_count(each, *pair) for each, pair in zip(sums, ends))
        return FourCounts(of_DD, of_DR, of_RD, RR)

    def _fields_on(self, lattice: Lattice) -> list[Field]:
        """N = D - alpha R for each distinct end, and then the distinct randoms."""
        randoms = self._randoms_on(lattice)
        fields = [
            self.painted(tracer.data, lattice).plus(-tracer.subtracted_alpha, own_randoms)
            for tracer, own_randoms in zip(self.tracers, [randoms[0], randoms[-1]])
        ]
        return fields + randoms

    def _overdensity_sums(self) -> list[PairSums]:
        """NN, NR and, between two tracers, RN."""
        plan = self.plan
        bins = plan.bins
        ends = [(tracer.data.summary, tracer.subtracted.summary) for tracer in self.tracers]
        footprint = footprint_of(ends)
        fields = self._fields_on(plan.lattice)
        n2 = len(self.tracers) - 1  # the place of the second N among the fields
        with_randoms = [FieldPair(0, len(fields) - 1)]
        if bins.cross:
            with_randoms.append(FieldPair(n2 + 1, n2))
        if not plan.takes_shortcuts or plan.coarsening < _LEAST_COARSENING:
            return mesh_sums(fields, [FieldPair(0, n2), *with_randoms], bins, bins.poles, footprint)
        # The randoms are smooth, and so is NR. Its multipoles above 0 cancel in the estimator,
        # and are only a small part of the wedges of DD and DR.
        NN, *plain = mesh_sums(
            fields, [FieldPair(0, n2)], bins, bins.poles, footprint, with_randoms
        )
        del fields
        coarse = plan.lattice_around([tracer.summary for tracer in self.tracers], plan.coarsening)
        fields = self._fields_on(coarse)
        smooth = mesh_sums(fields, with_randoms, for_small_sums(bins), bins.poles, footprint)
        for fine, rough in zip(plain, smooth):
            fine.multipoles[:, 1:] = rough.multipoles[:, 1:]
        return [NN, *(with_multipoles(each, each.multipoles, bins, bins.poles) for each in plain)]

    def _from_mesh(self, RR: PairSums) -> list[PairSums]:
        """DD, DR and RD in the bins of the mesh, given ``RR`` there."""
        # The fit's error is relative to the fields, so N = D - alpha R is what is correlated,
        # and D is put together afterwards.
        NN, NR, *swapped = self._overdensity_sums()
        RN = swapped[0] if swapped else NR
        DD = NN.plus(self.alpha2, NR).plus(self.alpha1, RN).plus(self.alpha1 * self.alpha2, RR)
        return [DD, NR.plus(self.alpha1, RR), RN.plus(self.alpha2, RR)]


def joined_bins(parts: Iterable[PairSums]) -> PairSums:
    """The bins of each of some ``parts`` in turn."""
    return reduce(PairSums.followed_by, parts)


def pair_count(sums: PairSums, first: Catalog, second: Catalog) -> PairCount:
    """The ``sums`` between the catalogues ``first`` and ``second``, with their totals."""
    ends = (first.summary, second.summary)
    product = first.summary.weight * second.summary.weight
    self_pairs = first.summary.weight_squared if first is second else 0
    effective = float(np.prod([end.weight**2 / end.weight_squared for end in ends]))
    return PairCount(sums, product - self_pairs, product, effective)


def given_pairs(R1R2: Any, settings: dict[str, Any]) -> RandomPairs | None:
    """RR from the user's argument, if that has it.

    Parameters
    ----------
    R1R2 : BinnedStatistic or PairwiseFFT2PCF or None
        The argument.
    settings : dict
        What they must have been measured with.
    """
    table = getattr(R1R2, "R1R2", R1R2)
    if table is None:
        return None
    record = getattr(table, "attrs", {}).get("window")
    if record is None:
        warn(
            "R1R2 holds no window multipoles, so the randoms' pairs are measured again. "
            "To save that time, pass the R1R2 of an earlier PairwiseFFT2PCF."
        )
        return None
    saved = record["settings"]
    differing = [name for name in settings if saved.get(name) != settings[name]]
    for name in differing:
        if name not in _AUTOMATIC:
            raise ValueError(
                f"R1R2 was measured with {name} = {saved[name]}, not {settings[name]}. "
                "Use the same randoms, cosmology and settings, or omit R1R2="
            )
    if differing:
        if "bin edges" in differing:
            cause = "is from an earlier release, which shared lags between bins by a linear ramp"
        else:
            name = differing[0]
            cause = f"was measured with {name} = {saved[name]}, not {settings[name]}"
        warn(
            f"R1R2 {cause}, so the randoms' pairs are measured again. "
            "To save that time, pass the R1R2 of this result."
        )
        return None
    return {source: PairSums(**arrays) for source, arrays in record["sums"].items()}


def sampled_ratios(
    first: Catalog, second: Catalog, bins: PairBins, poles: tuple[int, ...]
) -> NDArray | None:
    """The pairs' mean of each term of L_l(mu): (terms, poles, mesh bins). Collective.

    Edge correction up to l needs the window up to 2l. The upper half would more than double the
    work on the mesh, yet it is smooth in separation, and reaches the result only multiplied by xi_2
    or xi_4. So on a large mesh its ratio to the monopole comes from a sample of the randoms' pairs,
    as in a window matrix.

    Parameters
    ----------
    first, second : Catalog
        The randoms at the two ends.
    bins : PairBins
        The bins and the method.
    poles : tuple of int
        The multipoles, all above 0.

    Returns
    -------
    ndarray or None
        None if the sample's noise would pass the error that the mesh is allowed.
    """
    edges = bins.mesh_edges
    both = first.summary.merged(second.summary)
    if not 0 < edges[0] < edges[-1] < _LARGEST_SHARE * (both.high - both.low).max():
        return None
    accuracy, legendre = Accuracy.current(), Legendre(bins.method, poles)
    wanted = Accuracy.pairs / 3
    ends = [Selection.of(each, most=wanted / 8).objects for each in distinct(first, second)]
    forecast = PairForecast(ends[0], ends[-1])
    octaves = np.geomspace(edges[0], edges[-1], int(np.ceil(np.log2(edges[-1] / edges[0]))) + 1)
    steps = []
    for low, high in zip(octaves, octaves[1:]):
        sample = PairSample(forecast, low, high, wanted)
        steps += sampled_steps(
            first.comm, sample, np.geomspace(low, high, _STEPS_PER_OCTAVE + 1), accuracy.cells
        )

    # Unequal weights make the pairs count as fewer, and one pair's L_l has a variance of 1/(2l+1).
    efficiency = np.prod(
        [end.weight.mean() ** 2 / np.mean(end.weight**2) for end in (ends[0], ends[-1])]
    )
    pairs = efficiency * min(
        step.triangles.weight.sum() * step.volume * step.exposure for step in steps
    )
    if pairs * (2 * min(poles) + 1) * (HIGH_WINDOW_TOLERANCE * bins.method.tolerance) ** 2 < 1:
        return None
    triangles = [step.triangles for step in steps]
    separations = [np.average(each.separation, weights=each.weight) for each in triangles]
    means = [
        np.average(legendre.terms(*each.sides), axis=2, weights=each.weight) for each in triangles
    ]
    return np.apply_along_axis(
        partial(np.interp, bin_means(edges), separations), 2, np.dstack(means)
    )
