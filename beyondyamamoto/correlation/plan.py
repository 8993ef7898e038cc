"""From a correlation function's options and catalogues to what will be measured."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..catalogs.pair_samples import TRIAL_OBJECTS, PairForecast
from ..catalogs.sky import SkyCatalog
from ..catalogs.summary import CatalogSummary
from ..grids.assignment import MassAssignment
from ..grids.collective import Comm
from ..grids.cost import THRIFTS, Cost, fits_in_memory, shortcuts_apply
from ..grids.lags import padding
from ..grids.lattice import Lattice
from ..maths.bin_edges import BIN_EDGES, EDGE_CELLS
from ..options.exceptions import warn
from ..options.spelling import named, option
from ..results.pair_counts import PairBins
from .cost import correlation_cost, predicted_work
from .mesh import survey_lattice
from .options import CorrelationOptions, solved_poles
from .resolution import accurate_meshes, bins_within_cut, counted_bins, resolution_problems


class Catalogs(NamedTuple):
    """The data and the randoms at each end. A catalogue that is used twice is one object."""

    data1: SkyCatalog
    randoms1: SkyCatalog
    data2: SkyCatalog
    randoms2: SkyCatalog

    @property
    def cross(self) -> bool:
        """Whether the two ends differ."""
        return self.data2 is not self.data1 or self.randoms2 is not self.randoms1

    @property
    def has_data(self) -> bool:
        """Whether there is more to measure than the window."""
        return self.data1 is not self.randoms1 or self.data2 is not self.randoms2


@dataclass(frozen=True)
class CorrelationPlan:
    """Everything but the catalogues that decides the pair sums.

    Parameters
    ----------
    bins : PairBins
        The bins and multipoles.
    lattice : Lattice
        Cubic cells around all the catalogues.
    assignment : MassAssignment
        How they are painted.
    """

    bins: PairBins
    lattice: Lattice
    assignment: MassAssignment

    @property
    def cell(self) -> float:
        """The side of a cell in Mpc/h."""
        return self.lattice.cell[0]

    @property
    def reach(self) -> float:
        """The longest lag that a bin takes a share of, in Mpc/h."""
        return self.bins.edges[-1] + EDGE_CELLS * self.cell

    @property
    def padded_shape(self) -> tuple[int, ...]:
        """The shape of the transforms."""
        return padding(self.lattice, self.reach).shape

    @property
    def takes_shortcuts(self) -> bool:
        """Whether the window's highest multipoles are sampled, and NR's taken on coarser cells."""
        smooth_painting = self.assignment.has_compensation
        return smooth_painting and shortcuts_apply(self.padded_shape, self.bins.method.tolerance)

    def lattice_around(self, summaries: list[CatalogSummary], coarsening: float = 1) -> Lattice:
        """The nodes around some ``summaries``, with cells ``coarsening`` times as wide."""
        return survey_lattice(summaries, coarsening * self.cell, self.assignment)

    def cost(self, ranks: int, thrift: int = 1) -> Cost:
        """What the mesh costs on so many ``ranks``, with a ``thrift`` as in `correlation_cost`."""
        bins = self.bins
        if not bins.on_mesh.any():
            return Cost(transforms=0, memory=0.0)
        tolerance = bins.method.tolerance
        return correlation_cost(
            self.lattice, self.reach, max(bins.poles), ranks, bins.cross, tolerance, thrift
        )

    def work(self, pairs: float) -> float:
        """As `predicted_work`, if the counted bins reach so many ``pairs`` of randoms."""
        bins = self.bins
        nodes = np.prod(self.padded_shape, dtype=float) * self.cost(ranks=1).transforms
        rows = len(bins.method.kernel(bins.window_poles).ells)
        return predicted_work(
            float(nodes), pairs if bins.counted else 0, rows, self.takes_shortcuts
        )

    def settings(self) -> dict[str, Any]:
        """What must be equal for sums over the randoms to be used again."""
        bins = self.bins
        return {
            "edges": bins.edges.tolist(),
            "Nmu": bins.wedges,
            "window poles": list(bins.window_poles),
            **bins.method.attrs(),
            "cellsize": self.cell,
            "counted bins": bins.counted,
            "resampler": self.assignment.resampler,
            "bin edges": BIN_EDGES,
        }


def plan_correlation(
    options: CorrelationOptions,
    catalogs: Catalogs,
    comm: Comm | None = None,
    subtracted: Catalogs | None = None,
) -> CorrelationPlan:
    """Choose the multipoles to solve for, and the mesh. Collective.

    Parameters
    ----------
    options : CorrelationOptions
        What the user asked for.
    catalogs : Catalogs
        Each is read once.
    comm : MPI.Comm, optional
        The ranks that will measure it. If given, a default mesh must fit in their memory.
    subtracted : Catalogs, optional
        The same with the shifted randoms, for a reconstructed survey.
    """
    poles = tuple(sorted({0, *options.poles}))
    window_poles = poles
    subtracted = subtracted or catalogs
    cross = catalogs.cross or subtracted.cross
    if catalogs.has_data:
        poles, window_poles = solved_poles(options.method, poles, cross)

    randoms = [catalogs.randoms1.summary, catalogs.randoms2.summary]
    Nmu = None if options.Nmu is None else int(options.Nmu)

    least_counted = bins_within_cut(options, max(each.r_max for each in randoms))

    def plan_for(cell: float, counted: int) -> CorrelationPlan:
        counted = max(counted, least_counted)
        bins = PairBins(options.method, options.edges, Nmu, poles, window_poles, cross, counted)
        return CorrelationPlan(
            bins, survey_lattice(randoms, cell, options.assignment), options.assignment
        )

    if options.cellsize is None:
        extent = max(options.edges[0], *((each.high - each.low).max() for each in randoms))
        plans = [plan_for(*mesh) for mesh in accurate_meshes(options, extent, catalogs.has_data)]
        if not plans:
            raise ValueError(
                f"no mesh resolves bins from {options.edges[0]:g} Mpc/h; give "
                f"{option('cellsize')}, or raise {option('count_below')}"
            )
        # The order depends on the randoms and the bins alone, so a survey's mocks all share it.
        pairs = _pairs_within(randoms[0], randoms[1], options.edges)
        plans.sort(key=lambda plan: plan.work(pairs[plan.bins.counted]))
        plan = plans[0] if comm is None else _quickest_that_fits(plans, comm)
    else:
        plan = plan_for(float(options.cellsize), counted_bins(options, options.cellsize))
        for problem in resolution_problems(options, plan.cell, plan.bins.counted):
            warn(problem)
    summaries = [catalog.summary for catalog in (*catalogs, *subtracted)]
    return replace(plan, lattice=survey_lattice(summaries, plan.cell, options.assignment))


def _pairs_within(first: CatalogSummary, second: CatalogSummary, radii: NDArray) -> NDArray:
    forecast = PairForecast(*(end.sample.thinned(TRIAL_OBJECTS) for end in (first, second)))
    return forecast.share(radii) * first.count * second.count / (2 if second is first else 1)


def _quickest_that_fits(plans: list[CorrelationPlan], comm: Comm) -> CorrelationPlan:
    quickest = plans[0]
    fitting = (
        plan for plan in plans if fits_in_memory(comm, plan.cost(comm.size, THRIFTS[-1]).memory)
    )
    plan = next(fitting, quickest)
    if plan is not quickest:
        warn(
            f"Cells of {quickest.cell:g} Mpc/h would be quickest, but do not fit in memory, so "
            f"pairs are counted up to {plan.bins.counted_edges[-1]:g} Mpc/h, which may be slow. "
            f"Spread the ranks over more machines, or raise {named('cellsize')}."
        )
    return plan


def plan_from_randoms(options: CorrelationOptions, *randoms: SkyCatalog) -> CorrelationPlan:
    """The plan with these ``options`` for any data that lie within each tracer's ``randoms``."""
    ends = []
    for each in randoms:
        data = copy(each)
        data.summary = each.summary  # read once for both
        ends.append((data, each))
    return plan_correlation(options, Catalogs(*ends[0], *ends[-1]))
