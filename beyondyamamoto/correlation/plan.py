"""From a correlation function's options and catalogues to what will be measured."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..catalogs.sky import SkyCatalog
from ..grids.assignment import MassAssignment
from ..grids.lags import padding
from ..grids.lattice import Lattice
from ..grids.memory import Cost
from ..results.pair_counts import PairBins
from .cost import correlation_cost
from .mesh import survey_lattice
from .options import LEAST_SOLVED_POLE, CorrelationOptions
from .resolution import choose_resolution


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
    def padded_shape(self) -> tuple[int, ...]:
        """The shape of the transforms."""
        return padding(self.lattice, self.bins.edges[-1]).shape

    def cost(self, ranks: int) -> Cost:
        """What the mesh costs on so many ``ranks``."""
        bins = self.bins
        if not bins.on_mesh.any():
            return correlation_cost(self.lattice, 0, 0, ranks, bins.cross)
        return correlation_cost(self.lattice, bins.edges[-1], max(bins.poles), ranks, bins.cross)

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
            "two tracers": bins.cross,
        }


def plan_correlation(options: CorrelationOptions, catalogs: Catalogs) -> CorrelationPlan:
    """Choose the multipoles to solve for, and the mesh. Collective.

    Parameters
    ----------
    options : CorrelationOptions
        What the user asked for.
    catalogs : Catalogs
        Each is read once.
    """
    poles = tuple(sorted({0, *options.poles}))
    window_poles = poles
    if catalogs.has_data:
        asymmetric = catalogs.cross or not options.method.line_of_sight.symmetric
        step = 1 if asymmetric and any(ell % 2 for ell in poles) else 2
        ell_max = max(LEAST_SOLVED_POLE, *poles)
        poles = tuple(sorted({*range(0, ell_max + 1, step), *poles}))
        further = (ell for ell in range(0, 2 * ell_max + 1, step) if ell not in poles)
        window_poles = (*poles, *further)

    randoms = [catalogs.randoms1.summary, catalogs.randoms2.summary]
    cell, counted = choose_resolution(randoms, options)
    Nmu = None if options.Nmu is None else int(options.Nmu)
    bins = PairBins(
        options.method, options.edges, Nmu, poles, window_poles, catalogs.cross, counted
    )
    lattice = survey_lattice([catalog.summary for catalog in catalogs], cell, options.assignment)
    return CorrelationPlan(bins, lattice, options.assignment)


def plan_from_randoms(options: CorrelationOptions, randoms: SkyCatalog) -> CorrelationPlan:
    """The plan with these ``options`` for any data that lie within the ``randoms``."""
    data = copy(randoms)
    data.summary = randoms.summary  # read once for both
    return plan_correlation(options, Catalogs(data, randoms, data, randoms))
