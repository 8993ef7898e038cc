"""The flags about each statistic, handed to the library's planner and classes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arguments import checked_poles, non_negative, positive
from ..catalogs.cache import RandomsCache
from ..catalogs.files import FileColumns
from ..catalogs.sky import SkyCatalog, SkyColumns
from ..correlation.algorithm import PairwiseFFT2PCF
from ..correlation.options import CorrelationOptions
from ..correlation.plan import plan_from_randoms
from ..grids.assignment import MassAssignment
from ..grids.collective import Comm
from ..grids.lattice import Lattice
from ..grids.memory import GB, Cost, require_memory
from ..method import Method
from ..power.algorithm import PairwiseFFTPower
from ..power.bins import k_bins
from ..power.box import cubic_cells, fitted_box
from ..power.catalog import FKPCatalog, replace_data
from ..power.cost import power_cost
from ..power.options import PowerOptions
from ..power.plan import PowerPlan
from .survey import open_survey

_BOX_DECIMALS = 9  # the box is rounded, so that a restart finds the same one


class Statistic(ABC):
    """One statistic with one set of randoms. Every method is collective.

    Parameters
    ----------
    args : Namespace
        The flags.
    comm : MPI.Comm
        The ranks that share a mock.
    """

    needs_nbar: bool

    def __init__(self, args: Namespace, comm: Comm) -> None:
        self.args = args
        self.comm = comm
        self.cache = RandomsCache()
        self.method = Method.from_attrs(vars(args))
        self.poles = checked_poles(args.poles)
        if args.cellsize is not None:
            positive("--cellsize", args.cellsize)
        self.check_options()
        self.survey = open_survey(args, args.randoms, self.needs_nbar, comm)

    @abstractmethod
    def check_options(self) -> None:
        """Refuse nonsense, before any file is read."""

    @abstractmethod
    def describe(self, ranks: int) -> list[str]:
        """What one mock will take on so many ``ranks``."""

    @abstractmethod
    def prepare(self) -> None:
        """Set up the randoms, and refuse a job that every mock would refuse."""

    @abstractmethod
    def measure(self, data: FileColumns) -> Any:
        """The result for one mock's ``data``."""

    def _shared_options(self) -> dict[str, Any]:
        return {"poles": list(self.poles), "cache": self.cache, **self.method.attrs()}


class Power(Statistic):
    """The power spectrum."""

    needs_nbar = True

    def check_options(self) -> None:
        args = self.args
        self.options = PowerOptions(self.method, self.poles, args.kmin, args.kmax, args.dk)
        non_negative("--boxpad", args.boxpad)
        if args.boxsize is not None:
            positive("--boxsize", args.boxsize)
        if args.nmesh and (len(args.nmesh) not in (1, 3) or min(args.nmesh) < 2):
            raise ValueError(f"--nmesh {args.nmesh} must be one or three integers of at least 2")

    def _plan(self, randoms: Any) -> PowerPlan:
        args = self.args
        if args.boxsize is None:
            size = fitted_box(randoms, "the randoms", args.boxpad).size
        else:
            size = np.full(3, args.boxsize)
        lattice = (
            Lattice.of_box(args.nmesh, size) if args.nmesh else cubic_cells(size, args.cellsize)
        )
        assignment = MassAssignment(args.resampler, args.interlaced)
        return PowerPlan(self.options, lattice, assignment, args.dtype, last_edge=args.kmax)

    def describe(self, ranks: int) -> list[str]:
        plan = self._plan(self.survey.for_power(self.survey.randoms))
        return _mesh_lines(plan.lattice) + _cost_lines(power_cost(plan, ranks), ranks)

    def prepare(self) -> None:
        randoms = self.survey.for_power(self.survey.randoms)
        del self.survey.randoms
        plan = self._plan(randoms)
        require_memory(self.comm, power_cost(plan, self.comm.size).memory, "use a coarser mesh")
        self.mesh = FKPCatalog(randoms, randoms).to_mesh(
            Nmesh=plan.lattice.shape,
            BoxSize=np.multiply(plan.lattice.shape, plan.lattice.cell).round(_BOX_DECIMALS),
            dtype=plan.dtype,
            resampler=plan.assignment.resampler,
            interlaced=plan.assignment.interlaced,
        )
        k_bins(self.mesh, self.options)

    def measure(self, data: FileColumns) -> Any:
        survey = self.survey
        mesh = replace_data(self.mesh, survey.for_power(data))
        if survey.distribution:  # the normalisation uses this mock's own n(z)
            ratio = survey.total_weight(data) / survey.reference_weight
            for name in ("data/NZ", "randoms/NZ"):
                mesh.source[name] = mesh.source[name] * ratio
        bins = {"kmin": self.args.kmin, "kmax": self.args.kmax, "dk": self.args.dk}
        return PairwiseFFTPower(mesh, **bins, **self._shared_options())


class Correlation(Statistic):
    """The correlation function."""

    needs_nbar = False

    def check_options(self) -> None:
        args = self.args
        self.mesh_options = {
            "edges": _edges(args),
            "Nmu": args.nmu,
            "cellsize": args.cellsize,
            "count_below": args.count_below,
            "resampler": args.resampler,
        }
        self.options = CorrelationOptions(self.method, self.poles, **self.mesh_options)

    def _plan(self, randoms: Any) -> Any:
        catalog = SkyCatalog(randoms, "the randoms", SkyColumns(), self.survey.distance)
        return plan_from_randoms(self.options, catalog)

    def describe(self, ranks: int) -> list[str]:
        plan = self._plan(self.survey.for_correlation(self.survey.randoms))
        return [
            *_mesh_lines(plan.lattice),
            f"padded mesh: {_times(plan.padded_shape)}",
            f"bins by pair counting: {plan.bins.counted} of {len(plan.bins.edges) - 1}",
            *_cost_lines(plan.cost(ranks), ranks),
        ]

    def prepare(self) -> None:
        self.randoms = self.survey.for_correlation(self.survey.randoms)
        del self.survey.randoms
        cost = self._plan(self.randoms).cost(self.comm.size)
        require_memory(self.comm, cost.memory, "use a coarser mesh")

    def measure(self, data: FileColumns) -> Any:
        return PairwiseFFT2PCF(
            "1d" if self.args.nmu is None else "2d",
            self.survey.for_correlation(data),
            self.randoms,
            cosmo=self.survey.cosmo,
            **self.mesh_options,
            **self._shared_options(),
        )


STATISTICS: dict[str, type[Power | Correlation]] = {"power": Power, "correlation": Correlation}


def _edges(args: Namespace) -> NDArray:
    if args.edges is not None:
        return np.array(args.edges)
    if not 0 <= args.rmin < args.rmax < np.inf or (args.log and not args.rmin):
        raise ValueError(
            f"--rmin {args.rmin} and --rmax {args.rmax} must increase, from above 0 with --log"
        )
    spacing = np.geomspace if args.log else np.linspace
    return spacing(args.rmin, args.rmax, int(positive("--bins", args.bins)) + 1)


def _times(numbers: tuple[float, ...]) -> str:
    return " x ".join(f"{n:.4g}" if isinstance(n, float) else str(n) for n in numbers)


def _mesh_lines(lattice: Lattice) -> list[str]:
    return [
        f"mesh: {_times(lattice.shape)}, cells of {_times(lattice.cell)} Mpc/h",
        f"Nyquist frequency: {np.pi / max(lattice.cell):.4g} h/Mpc",
    ]


def _cost_lines(cost: Cost, ranks: int) -> list[str]:
    return [
        f"transforms per mock: about {cost.transforms}",
        f"memory per rank: about {cost.memory / GB:.2f} GB on {ranks} rank(s), "
        "beside Python and the catalogues",
    ]
