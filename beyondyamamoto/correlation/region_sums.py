"""The pair sums of each region of a jackknife.

Where pairs are counted, their ends' labels sort them. On the mesh, a region's pairs need only a box
around it, turned to fit it, with what lies within the largest separation of it.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Sequence, Tuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..maths.points import TRIAL_OBJECTS, Points, bounds
from ..mesh.field import Field
from ..mesh.paint import paint, with_distances
from ..mesh.three_sides import FieldPair
from ..messages import progress
from ..results.jackknife import Jackknife, RegionCount, RegionSums, adding_up_to
from ..results.landy_szalay import LandySzalay
from ..survey.catalog import Catalog, remembered
from ..survey.close_pairs import ClosePairs
from ..survey.jackknife_regions import Regions, region_sums
from ..survey.pair_weights import PairFactors
from ..survey.summary import footprint_of
from ..survey.tracer import Tracer, distinct
from .counted_sums import binned_sums, counting_search
from .mesh_sums import for_small_sums, lattice_between, mesh_sums
from .plan import CorrelationPlan

_ENDS_SWAPPED = [0, 2, 1]  # what that makes of the three kinds of pair

Mixture = Tuple[Tuple[Catalog, float], ...]  # a field, as catalogues with factors on their weights


class RegionCounter:
    """Measures the pair sums of each region. Every method is collective.

    Parameters
    ----------
    plan : CorrelationPlan
        The bins and the mesh.
    first, second : Tracer
        The fields at the two ends of a pair, whose objects know their regions.
    regions : Regions
        Those.
    """

    def __init__(
        self, plan: CorrelationPlan, first: Tracer, second: Tracer, regions: Regions
    ) -> None:
        self.plan, self.first, self.second, self.regions = plan, first, second, regions
        self.comm, self.count = first.data.comm, len(regions.names)
        self.ends = {
            "DD": (first.data, second.data),
            "DR": (first.data, second.subtracted),
            "RD": (first.subtracted, second.data),
            "RR": (first.randoms, second.randoms),
        }
        if first.shifted or second.shifted:
            self.ends["SS"] = (first.subtracted, second.subtracted)

    def jackknife(
        self, whole: LandySzalay, factors: PairFactors | None, theta_cut: float | None
    ) -> Jackknife:
        """The regions' part in the ``whole``, and in any pair ``factors`` and ``theta_cut``.

        The whole is without those two.
        """
        bins, name_in_cache = self.plan.bins, ("by region", repr(self.plan.settings()))
        counted: dict[str, RegionSums] = {}
        for name, (one, two) in self.ends.items():
            if name == "RD" and not bins.cross:
                counted[name] = RegionSums(*(each[_ENDS_SWAPPED] for each in counted["DR"]))
                continue
            key = (name_in_cache, one.identity, two.identity, two is one)
            kept = one.kept if name == "RR" else {}
            counted[name] = remembered(kept, key, partial(self._counted, one, two))
        on_mesh = self._on_mesh(whole) if bins.on_mesh.any() else {}

        # The pairs that are close on the sky are counted in every bin.
        in_bins, close = partial(self._binned, bins.edges), None
        if theta_cut:
            close = ClosePairs(theta_cut, self.first, self.second, in_bins, name_in_cache, factors)
        counts = {}
        for name, (one, two) in self.ends.items():
            multipoles, wedges = counted[name]
            if on_mesh:
                multipoles = np.concatenate([multipoles, on_mesh[name]], axis=-1)
            sums = RegionSums(multipoles, wedges)
            if factors and name == "DD":
                sums = sums.plus(1, factors.gain(in_bins))
            removed = close.between(one, two) if close else None
            sums = sums.plus(-1, removed) if removed else sums
            counts[name] = RegionCount(sums, *self._totals(one, two), removed)
        return Jackknife(counts)

    def _totals(self, one: Catalog, two: Catalog) -> tuple[NDArray, NDArray]:
        """The weight of all pairs of distinct objects, and that with the self-pairs too."""
        (first, squares), (second, _) = (region_sums(each, self.count) for each in (one, two))
        product = np.array(
            [first * second, first * (second.sum() - second), (first.sum() - first) * second]
        )
        return product - np.outer([two is one, 0, 0], squares), product

    def _counted(self, one: Catalog, two: Catalog) -> RegionSums:
        bins = self.plan.bins
        if bins.counted:
            return self._binned(bins.counted_edges, counting_search(one, two, bins), one, two)
        shapes = [(len(bins.method.weights()), len(self._poles(one, two))), (bins.wedges,)]
        return RegionSums(*(np.empty((3, self.count, *shape, 0)) for shape in shapes))

    def _poles(self, one: Catalog, two: Catalog) -> tuple[int, ...]:
        bins = self.plan.bins
        return bins.window_poles if (one, two) == self.ends["RR"] else bins.poles

    def _binned(self, edges: NDArray, search: Any, one: Catalog, two: Catalog) -> RegionSums:
        """The pairs that a ``search`` finds between ``one`` and ``two``, between some ``edges``."""
        bins, auto = self.plan.bins, two is one
        sums = binned_sums(self.comm, bins, edges, self._poles(one, two), auto, search, self.count)

        def by_region(values: NDArray) -> NDArray:
            values = np.moveaxis(
                values.reshape(*values.shape[:-1], 3, self.count, -1), [-3, -2], [0, 1]
            )
            return (
                (values + values[_ENDS_SWAPPED]) / 2 if auto else values
            )  # each came in one order

        return RegionSums(by_region(sums.multipoles), by_region(sums.wedges)[..., : bins.counted])

    def _on_mesh(self, whole: LandySzalay) -> dict[str, NDArray]:
        """Each count's multipoles in the mesh's bins, which add up to those of the ``whole``."""
        plan, (first, second) = self.plan, (self.first, self.second)
        a1, a2 = first.subtracted_alpha, second.subtracted_alpha
        overdensities = [
            ((t.data, 1.0), (t.subtracted, -t.subtracted_alpha)) for t in (first, second)
        ]
        smooth = {
            name: [((each, 1.0),) for each in ends]
            for name, ends in self.ends.items()
            if name != "DD"
        }
        objects = {each: each.labelled() for ends in self.ends.values() for each in ends}

        # Only NN, with N = D - alpha R, needs the fine cells. The rest cancels in the estimator.
        by_region = []
        for region in progress(self.comm, "jackknife", range(self.count)):
            box = _Box(plan, objects, region, self.regions.axes[region], first.data.comm)
            by_region.append(
                [*box.sums([overdensities], 1), *box.sums(list(smooth.values()), plan.coarsening)]
            )
        NN, *others = np.stack(by_region, axis=2)
        sums = dict(zip(smooth, others))
        subtracted = sums.get("SS", sums["RR"])
        sums["DD"] = NN + a2 * sums["DR"] + a1 * sums["RD"] - a1 * a2 * subtracted

        # What the coarse cells miss is alike in every region, and so is taken from the whole. So
        # are the window's highest multipoles.
        closed = {}
        for name, values in sums.items():
            total = whole.named[name].sums.multipoles[..., plan.bins.counted :]
            higher = [(0, 0)] * 3 + [(0, total.shape[1] - values.shape[3]), (0, 0)]
            closed[name] = adding_up_to(total, np.pad(values, higher), subtracted[:, :, 0, 0])
        return closed


class _Box:
    """One ``region`` of some catalogues' ``objects`` and its surroundings, along its ``axes``.

    Its methods, and making it, take the ranks of ``comm``. ``plan`` has the bins and the cells.
    """

    def __init__(
        self,
        plan: CorrelationPlan,
        objects: dict[Catalog, Any],
        region: int,
        axes: NDArray,
        comm: Any,
    ) -> None:
        self.plan, self.comm, axes = plan, comm, np.ascontiguousarray(axes)
        everywhere = np.full(3, np.inf)
        inside = {
            c: Points(*_turned(*each, region, True, axes, -everywhere, everywhere))
            for c, each in objects.items()
        }
        low, high = self._corners(list(inside.values()))
        limits = (low - plan.reach, high + plan.reach)
        around = {
            c: Points(*_turned(*each, region, False, axes, *limits)) for c, each in objects.items()
        }
        self.sides = (inside, around)
        self.low, self.high = self._corners([*inside.values(), *around.values()])
        self.spans = np.maximum(self.high - low, high - self.low)

        # Every region takes the whole survey's distances and shape, so that they share one fit.
        summaries = [catalog.summary for catalog in objects]
        self.distances = min(s.r_min for s in summaries), max(s.r_max for s in summaries)
        position, weight = footprint_of([(summaries[-1], summaries[-1])])
        step = len(weight) // (TRIAL_OBJECTS // 3)
        self.footprint = Points(position[::step], weight[::step])

    def _corners(self, sets: Sequence[Points]) -> tuple[NDArray, NDArray]:
        lows, highs = zip(*(bounds(points.position) for points in sets))
        corners = np.array([np.min(lows, axis=0), -np.max(highs, axis=0)])
        self.comm.Allreduce(MPI.IN_PLACE, corners, MPI.MIN)
        return corners[0], -corners[1]

    def sums(self, ends: Sequence[Sequence[Mixture]], coarsening: float) -> NDArray:
        """Between the fields at each two ``ends``, on cells ``coarsening`` times the plan's.

        Returns
        -------
        ndarray, (ends, 3, terms, poles, mesh bins)
        """
        plan, assignment, cell = self.plan, self.plan.assignment, coarsening * self.plan.cell
        bins = for_small_sums(plan.bins)
        shape = (len(ends), 3, len(bins.method.weights()), len(bins.poles), bins.on_mesh.sum())
        if not np.all(self.low <= self.high):  # the region holds no weight
            return np.zeros(shape)
        lattice = lattice_between(self.low, self.high, cell, assignment)

        def painted(mixture: Mixture, side: dict[Catalog, Points]) -> Field:
            chunks = [
                Points(side[each].position, factor * side[each].weight) for each, factor in mixture
            ]
            count = self.comm.allreduce(sum(len(each.weight) for each in chunks))
            field = assignment.compensate(paint(self.comm, chunks, count, lattice, assignment))
            return with_distances(field, *self.distances, assignment)

        # Each field is in two parts: inside the region, and then around it.
        mixtures = distinct(*(mixture for pair in ends for mixture in pair))
        fields = [painted(mixture, side) for mixture in mixtures for side in self.sides]
        wanted = [
            (2 * mixtures.index(one) + i, 2 * mixtures.index(two) + j)
            for one, two in ends
            for i, j in [(0, 0), (0, 1), (1, 0)]
        ]
        pairs = [FieldPair(*(pair if bins.cross else sorted(pair))) for pair in wanted]
        spans = self.spans + 2 * assignment.margin * cell
        found = mesh_sums(fields, distinct(*pairs), bins, bins.poles, self.footprint, spans=spans)
        by_pair = dict(zip(distinct(*pairs), found))
        return np.reshape([by_pair[pair].multipoles for pair in pairs], shape)


@compiled
def _turned(
    position: NDArray,
    weight: NDArray,
    labels: NDArray,
    region: int,
    inside: bool,
    axes: NDArray,
    low: NDArray,
    high: NDArray,
) -> tuple[NDArray, NDArray]:
    """The objects ``inside`` a region or outside it, along its axes, if between two corners."""
    turned, weights, n = np.empty_like(position), np.empty_like(weight), 0
    for i in range(len(weight)):
        if (labels[i, 0] == region) == inside and weight[i] != 0:
            x, y, z, kept = position[i, 0], position[i, 1], position[i, 2], True
            for axis in range(3):
                turned[n, axis] = x * axes[0, axis] + y * axes[1, axis] + z * axes[2, axis]
                kept &= (low[axis] <= turned[n, axis]) & (turned[n, axis] <= high[axis])
            weights[n] = weight[i]
            n += kept
    return turned[:n].copy(), weights[:n].copy()
