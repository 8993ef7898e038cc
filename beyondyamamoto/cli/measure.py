"""One statistic with one set of randoms, for any number of data catalogues."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..grids.collective import Comm
from ..grids.field import Lattice
from ..grids.filters import Brush
from ..grids.lags import padding
from ..grids.machine import require_memory
from ..grids.transform import fast_size
from ..results import Result
from ..survey.box import FKPCatalog, k_edges, replace_data
from ..survey.cache import RandomsCache
from ..survey.correlation import PairwiseFFT2PCF
from ..survey.memory import Cost, power_cost
from ..survey.options import Method, checked_poles, number
from ..survey.plan import check_bins, make_plan
from ..survey.power import PairwiseFFTPower
from ..survey.sky import SkyCatalog, distance_of, survey_lattice, to_position
from .catalogs import Profile, Table, as_catalog, fiducial, needs_nbar, read


def _edges(args: Namespace) -> NDArray:
    if args.edges is not None:
        return np.array(args.edges)
    if not 0 < args.rmin < args.rmax < np.inf:
        raise ValueError(f"--rmin {args.rmin} and --rmax {args.rmax} must be above 0 and increasing")
    return (np.geomspace if args.log else np.linspace)(args.rmin, args.rmax, int(number("--bins", args.bins)) + 1)


class Measurer:
    """Every method is collective over ``comm``."""

    def __init__(self, args: Namespace, comm: Comm) -> None:
        self.args, self.comm, self.cache = args, comm, RandomsCache()
        self.options = {name: getattr(args, name) for name in ("los", "order", "series", "tolerance")}
        self.method, self.poles = Method(**self.options), checked_poles(args.poles)
        for name in ("cellsize", "p0", "area", "kmin", "kmax", "dk", "boxpad"):
            if getattr(args, name, None) is not None:
                number(f"--{name}", getattr(args, name), zero=name in ("p0", "kmin", "dk", "boxpad"))
        self.cosmo = fiducial(args)
        self.distance = distance_of(self.cosmo)
        if args.command == "correlation":
            self.options.update(mode="1d" if args.nmu is None else "2d", edges=_edges(args), Nmu=args.nmu, pimax=None)
            self.options.update(cellsize=args.cellsize, count_below=args.count_below, resampler=args.resampler)
            check_bins(self.options)
        elif args.nmesh and (len(args.nmesh) not in (1, 3) or min(args.nmesh) < 2):
            raise ValueError(f"--nmesh {args.nmesh} must be one or three integers of at least 2")
        self._table, self.note = read(args.randoms, args, comm, True)
        self.profile = Profile.of(self._table, args.area, self.distance, comm) if args.area and needs_nbar(args) else None

    def total(self, table: Table) -> float:
        return self.comm.allreduce(table["Weight"].sum())

    def _catalog(self, table: Table) -> Any:
        if self.profile:
            table["NZ"] = self.reference * self.profile(table["Redshift"])
        return as_catalog(table, self.args, self.distance, self.comm)

    def _box(self) -> tuple[NDArray, NDArray]:
        """Nmesh and BoxSize: nbodykit's box around the randoms, grown to a whole number of cells if need be."""
        args, table = self.args, self._table
        position = to_position(table["RA"], table["DEC"], self.distance(table["Redshift"]))
        low, high = position.min(axis=0, initial=np.inf), position.max(axis=0, initial=-np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
        self.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
        size = (
            np.ceil((high - low) * (1 + args.boxpad))
            if args.boxsize is None
            else np.full(3, number("--boxsize", args.boxsize))
        )
        if args.nmesh:
            return np.broadcast_to(args.nmesh, 3), size
        shape = np.array([fast_size(int(n)) for n in np.ceil(size / args.cellsize)])
        return shape, shape * args.cellsize

    def plan(self, ranks: int) -> tuple[Lattice, Cost, list[str]]:
        """The mesh, what one mock costs on ``ranks`` ranks, and any further facts."""
        args = self.args
        if args.command == "power":
            shape, size = self._box()
            lattice = Lattice(tuple(shape.tolist()), tuple((size / shape).tolist()), (0, 0, 0), (0, 0, 0))
            cost = power_cost(lattice, args.kmax or np.pi / max(lattice.cell), self.method, self.poles, ranks, doubled=False,
                              dtype=args.dtype, cross=False, brush=Brush(args.resampler, args.interlaced))  # fmt: skip
            return lattice, cost, []
        names = {"ra": "RA", "dec": "DEC", "redshift": "Redshift", "weight": "Weight"}
        catalog = as_catalog({"NZ": 0 * self._table["RA"], **self._table}, args, self.distance, self.comm)
        data, randoms = (SkyCatalog(catalog, "the randoms", names, self.distance) for _ in range(2))
        data.summary = randoms.summary  # the randoms stand in for the data
        plan, cost = make_plan({**self.options, "poles": self.poles}, self.method, [data] * 2, [randoms] * 2, ranks)
        lattice, counted = survey_lattice([randoms.summary], plan.resolution.cell, plan.brush), plan.resolution.counted
        padded = " x ".join(map(str, padding(lattice, plan.edges[-1])[1]))
        return lattice, cost, [f"padded mesh: {padded}", f"bins by pair counting: {counted} of {len(plan.edges) - 1}"]

    def prepare(self, reference: float) -> None:
        """Set up the randoms. With --area, FKP weights use the n(z) of data whose weights sum to ``reference``."""
        args, self.reference = self.args, reference
        lattice, cost, _ = self.plan(self.comm.size)
        require_memory(self.comm, cost.memory, "use a coarser mesh")
        self.randoms = self._catalog(self._table)
        del self._table
        if args.command == "power":
            self.mesh = FKPCatalog(self.randoms, self.randoms).to_mesh(
                Nmesh=lattice.shape, BoxSize=np.multiply(lattice.shape, lattice.cell).round(9), dtype=args.dtype,
                resampler=args.resampler, interlaced=args.interlaced,
            )  # fmt: skip
            k_edges(self.mesh, args.kmin, args.kmax, args.dk)  # bins that every mock would refuse

    def __call__(self, paths: list[Path]) -> tuple[Result, str]:
        """The result for one data catalogue, and a line that says what was read."""
        args, (table, note) = self.args, read(paths, self.args, self.comm, False)
        data, options = self._catalog(table), {"poles": list(self.poles), "cache": self.cache, **self.options}
        if args.command == "correlation":
            return PairwiseFFT2PCF(data1=data, randoms1=self.randoms, cosmo=self.cosmo, **options), note
        mesh = replace_data(self.mesh, data)
        if self.profile:  # the normalisation uses this mock's own n(z)
            ratio = self.total(table) / self.reference
            for name in ("data/NZ", "randoms/NZ"):
                mesh.source[name] = mesh.source[name] * ratio
        return PairwiseFFTPower(mesh, kmin=args.kmin, kmax=args.kmax, dk=args.dk, **options), note
