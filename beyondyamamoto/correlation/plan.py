"""The mesh of a correlation function: which bins it resolves, and what it will cost."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Iterator

import numpy as np
from numpy.typing import NDArray

from ..maths.points import TRIAL_OBJECTS
from ..mesh.assignment import MassAssignment
from ..mesh.correlate import correlation_bytes
from ..mesh.field import Lattice
from ..mesh.lags import BIN_EDGES, EDGE_CELLS, LagShells, padding
from ..mesh.paint import painting_bytes
from ..messages import named, option, warn
from ..method import DEFAULT_TOLERANCE
from ..pairs.samples import PairForecast
from ..parallel.collective import Comm
from ..parallel.memory import (
    LIBRARY_BYTES,
    PASS_MULTIPLIERS,
    Cost,
    fits_in_memory,
    shortcuts_apply,
    slab_bytes,
)
from ..results.landy_szalay import solved_poles
from ..results.pair_counts import PairBins
from ..survey.catalog import Catalog
from ..survey.summary import CatalogSummary
from ..survey.tracer import Tracer
from .mesh_sums import survey_lattice
from .options import CorrelationOptions

_EXTRA_FUNCTIONS = 4  # on a survey like BOSS, a kernel up to l takes about l + 4 radial functions

# Work is counted in nodes of one transform. These only choose between plans that are all accurate,
# so on a machine where they are wrong a measurement is slower, and no less right.
_WORK_TO_FIT = 2e7  # each row of the kernel
_WORK_TO_SAMPLE = 2e8  # the pairs that a shortcut takes
_WORK_PER_PAIR = 2.5  # of randoms, and a third more for each row; the data's pairs are included

# With cells up to this, in Mpc/h, pair counts across an acoustic peak are within 0.5% of its
# height, however narrow the bins. Bins that start within a few cells are biased by the smoothing.
ACOUSTIC_CELL = 5.0
_RESOLVED_CELLS = 4
# Bins at least twice that cell wide average over more lags, and are as accurate with these cells.
_WIDE_BIN_CELL = 6.0
_LEAST_CELLS = 40  # across the survey, in a default mesh
_CELL_SIZES = np.outer(10.0 ** np.arange(-4, 4), [1, 1.25, 1.6, 2, 2.5, 3, 4, 5, 6, 8]).ravel()
_CUT_WIDTHS = 3  # beyond which a cut on angles removes under 6% of the pairs
_LEEWAY = 1.001  # a bin this little narrower than a cell was meant to equal it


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

    @property
    def coarsening(self) -> float:
        """How much wider the cells of smooth sums may be. Two such lie below the first edge."""
        return float(np.clip(self.bins.mesh_edges[0] / 2 / self.cell, 1, 2))

    def lattice_around(self, summaries: list[CatalogSummary], coarsening: float = 1) -> Lattice:
        """The nodes around some ``summaries``, with cells ``coarsening`` times as wide."""
        return survey_lattice(summaries, coarsening * self.cell, self.assignment)

    def cost(self, ranks: int, pass_factor: int = 1) -> Cost:
        """What the mesh costs. ``ranks`` and ``pass_factor`` are as for `correlation_cost`."""
        bins = self.bins
        if not bins.on_mesh.any():
            return Cost(transforms=0, memory=0.0)
        tolerance = bins.method.tolerance
        return correlation_cost(
            self.lattice, self.reach, max(bins.poles), ranks, bins.cross, tolerance, pass_factor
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
    options: CorrelationOptions, first: Tracer, second: Tracer, comm: Comm | None = None
) -> CorrelationPlan:
    """Choose the multipoles to solve for, and the mesh. Collective.

    Parameters
    ----------
    options : CorrelationOptions
        What the user asked for.
    first, second : Tracer
        The fields at the two ends of a pair.
    comm : MPI.Comm, optional
        The ranks that will measure it. If given, a default mesh must fit in their memory.
    """
    poles = window_poles = tuple(sorted({0, *options.poles}))
    cross, has_data = second != first, first.has_data or second.has_data
    if has_data:
        poles, window_poles = solved_poles(options.method, poles, cross)

    randoms = [first.randoms.summary, second.randoms.summary]
    Nmu = None if options.Nmu is None else int(options.Nmu)

    least_counted = bins_within_cut(options, max(each.r_max for each in randoms))

    def plan_for(cell: float, counted: int) -> CorrelationPlan:
        counted = max(counted, least_counted)
        bins = PairBins(options.method, options.edges, Nmu, poles, window_poles, cross, counted)
        return CorrelationPlan(
            bins, survey_lattice(randoms, cell, options.assignment), options.assignment
        )

    # By default, take the quickest of the meshes that resolve the bins.
    if options.cellsize is None:
        extent = max(options.edges[0], *((each.high - each.low).max() for each in randoms))
        plans = [plan_for(*mesh) for mesh in accurate_meshes(options, extent, has_data)]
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
    summaries = [*randoms, first.summary, second.summary]
    return replace(plan, lattice=survey_lattice(summaries, plan.cell, options.assignment))


def _pairs_within(first: CatalogSummary, second: CatalogSummary, radii: NDArray) -> NDArray:
    forecast = PairForecast(*(end.sample.thinned(TRIAL_OBJECTS) for end in (first, second)))
    return forecast.share(radii) * first.count * second.count / (2 if second is first else 1)


def _quickest_that_fits(plans: list[CorrelationPlan], comm: Comm) -> CorrelationPlan:
    quickest = plans[0]
    fitting = (
        plan
        for plan in plans
        if fits_in_memory(comm, plan.cost(comm.size, PASS_MULTIPLIERS[-1]).memory)
    )
    plan = next(fitting, quickest)
    if plan is not quickest:
        warn(
            f"Cells of {quickest.cell:g} Mpc/h would be quickest, but do not fit in memory, so "
            f"pairs are counted up to {plan.bins.counted_edges[-1]:g} Mpc/h, which may be slow. "
            f"Spread the ranks over more machines, or raise {named('cellsize')}."
        )
    return plan


def plan_from_randoms(options: CorrelationOptions, *randoms: Catalog) -> CorrelationPlan:
    """The plan with these ``options`` for any data that lie within each tracer's ``randoms``."""
    tracers = [Tracer(copy(each), each) for each in randoms if each.summary]  # read once for both
    return plan_correlation(options, tracers[0], tracers[-1])


def predicted_work(nodes: float, pairs: float, rows: int, shortcuts: bool) -> float:
    """The work of a measurement, in nodes of one transform.

    Parameters
    ----------
    nodes : float
        The nodes of the padded mesh times its transforms, or 0 if there is no mesh.
    pairs : float
        The pairs of randoms that are counted.
    rows : int
        The number of multipoles above 0, times that of the terms.
    shortcuts : bool
        Whether the window's pairs are sampled.
    """
    mesh = nodes + rows * _WORK_TO_FIT + shortcuts * _WORK_TO_SAMPLE
    return (mesh if nodes else 0) + pairs * (_WORK_PER_PAIR + rows / 3)


def correlation_cost(
    lattice: Lattice,
    reach: float,
    ell_max: int,
    ranks: int,
    cross: bool,
    tolerance: float = DEFAULT_TOLERANCE,
    pass_factor: int = 1,
) -> Cost:
    """The cost of the mesh part of `PairwiseFFT2PCF`.

    Parameters
    ----------
    lattice : Lattice
        The nodes around the survey.
    reach : float
        The longest separation in Mpc/h.
    ell_max : int
        The highest multipole that is solved for.
    ranks : int
        How many share the work.
    cross : bool
        Whether there are two tracers.
    tolerance : float, optional
        The method's.
    pass_factor : int, default 1
        By what factor the memory of the transforms is cut, by more passes.
    """
    shells = LagShells(lattice, reach)
    shortcuts = shortcuts_apply(shells.padding.shape, tolerance)
    tracers = 2 if cross else 1

    def stage(size: int, weighted: int, plain: int, pairings: int) -> Cost:
        """For so many radial functions, fields with and without those, and pairs of fields."""
        fields, results = weighted * size + plain, pairings * (1 + tracers * size)
        return Cost(
            fields + results, correlation_bytes(shells, ranks, fields, results, pass_factor)
        )

    size = ell_max + _EXTRA_FUNCTIONS if ell_max else 0
    if shortcuts:
        stages = [stage(size, tracers, tracers, 1), stage(size, tracers, 2 * tracers, 1)]
    else:
        window_size = 4 * (ell_max + 1) if ell_max else 0  # which reaches twice as high an l
        stages = [
            stage(window_size, tracers, tracers, 1),
            stage(size, 2 * tracers, 2 * tracers, 1 + tracers),
        ]
    slab = slab_bytes(lattice.shape, ranks)
    peak = max(
        painting_bytes(lattice, MassAssignment("tsc"), ranks), *(each.memory for each in stages)
    )
    memory = LIBRARY_BYTES + 2 * tracers * slab + peak  # the randoms, and D - alpha R
    return Cost(sum(each.transforms for each in stages), float(memory))


def counted_bins(options: CorrelationOptions, cell: float) -> int:
    """How many of the bins in ``options`` are counted directly, beside a mesh of this ``cell``."""
    below = _RESOLVED_CELLS * cell / _LEEWAY if options.count_below is None else options.count_below
    return int(np.sum(options.edges[:-1] < below))


def bins_within_cut(options: CorrelationOptions, r_max: float) -> int:
    """How many bins lose so many pairs to a cut on angles that they are counted, by default.

    The mesh's sums are smoothed, and those of the removed pairs are not, so the two do not cancel
    well. ``options`` has the bins and the cut, and ``r_max`` is the greatest distance in Mpc/h.
    """
    if options.count_below is not None or not options.theta_cut:
        return 0
    return int(np.sum(options.edges[:-1] < _CUT_WIDTHS * r_max * np.radians(options.theta_cut)))


def _accurate_cell(edges: NDArray) -> float:
    """The largest cell that keeps an acoustic peak in the bins between some ``edges``."""
    wide = np.diff(edges).min() * _LEEWAY >= 2 * ACOUSTIC_CELL
    return _WIDE_BIN_CELL if wide else ACOUSTIC_CELL


def resolution_problems(options: CorrelationOptions, cell: float, counted: int) -> Iterator[str]:
    """Why a mesh does not resolve its bins. It does if there is nothing to say.

    Parameters
    ----------
    options : CorrelationOptions
        The bins.
    cell : float
        The side of a cell in Mpc/h.
    counted : int
        How many of the bins, from the first, are filled by counting.
    """
    edges = options.edges[counted:]
    if len(edges) < 2:
        return
    narrowest = np.diff(edges).min()
    if cell > max(ACOUSTIC_CELL, narrowest * _LEEWAY):
        yield (
            f"Some bins are {narrowest:.3g} Mpc/h wide, less than {option('cellsize', cell, 'g')}, "
            f"so the result there is smoothed over about a cell. Omit {option('cellsize')} for "
            f"a mesh that suits the bins, or use bins {cell:g} Mpc/h wide or more, or count pairs "
            f"with {option('count_below')}."
        )
    smoothing = min(cell, ACOUSTIC_CELL) if cell <= _accurate_cell(edges) else cell
    if edges[0] * _LEEWAY < _RESOLVED_CELLS * smoothing:
        yield (
            f"The bin from {edges[0]:g} Mpc/h is left to cells of {cell:g} Mpc/h. Bins below "
            f"{_RESOLVED_CELLS * smoothing:g} Mpc/h are biased by the smoothing; omit "
            f"{option('count_below')}."
        )


def accurate_meshes(
    options: CorrelationOptions, extent: float, has_data: bool
) -> Iterator[tuple[float, int]]:
    """The cell and the number of counted bins of each plan that a default may choose.

    Parameters
    ----------
    options : CorrelationOptions
        The bins, and ``count_below`` if the user gave it.
    extent : float
        The survey's longest side in Mpc/h.
    has_data : bool
        If not, there is no acoustic peak to resolve, and cells may be as wide as the bins.
    """
    bins = len(options.edges) - 1
    if options.count_below is None or counted_bins(options, ACOUSTIC_CELL) == bins:
        yield ACOUSTIC_CELL, bins
    for cell in _CELL_SIZES[_CELL_SIZES <= extent / _LEAST_CELLS].tolist():
        choices = {counted_bins(options, each) for each in (cell, min(cell, ACOUSTIC_CELL))}
        for counted in sorted(choices - {bins}):
            accurate = cell <= _accurate_cell(options.edges[counted:]) or not has_data
            if accurate and not any(resolution_problems(options, cell, counted)):
                yield cell, counted
