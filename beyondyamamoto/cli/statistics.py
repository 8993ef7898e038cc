"""The flags about each statistic, handed to the library's planner and classes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from argparse import Namespace
from dataclasses import fields
from functools import reduce
from pathlib import Path
from typing import Any, Iterable, NamedTuple, Sequence

import numpy as np
from nbodykit import cosmology
from numpy.typing import NDArray

from ..checks import checked_poles, checked_theta_cut, non_negative, positive
from ..correlation.algorithm import PairwiseFFT2PCF
from ..correlation.options import CorrelationOptions
from ..correlation.plan import plan_from_randoms
from ..files.file_options import FileOptions
from ..files.reading import FileColumns
from ..files.survey_files import SurveyFiles
from ..mesh.assignment import MassAssignment
from ..mesh.field import Lattice
from ..messages import OptionError
from ..method import Method
from ..parallel.collective import Comm
from ..parallel.memory import GB, PASS_MULTIPLIERS, Cost, require_memory, slab_bytes
from ..power.algorithm import PairwiseFFTPower
from ..power.box import Box, cubic_cells, fitted_box, k_bins
from ..power.catalog import FKPCatalog, replace_data
from ..power.exact import require_room, sample_of, spheres_for
from ..power.options import PowerOptions, PowerPlan, given_edges
from ..power.series import power_cost
from ..results.bins import same_edges
from ..spheres.plan import Spheres
from ..survey.adapters import FKPColumns, SkyColumns, fkp_catalog, sky_catalog
from ..survey.cache import RandomsCache
from ..survey.catalog import Catalog
from ..survey.close_pairs import check_width
from ..survey.jackknife_regions import checked_jackknife
from ..survey.mesh_norm import checked_norm
from .jobs import Files
from .messages import flag
from .pair_weights import pair_weights_of

_DATA_ROLES = ("data", "data2")
_SHIFTED_ROLES = ("shifted", "shifted2")


class _End(NamedTuple):
    """One tracer of one mock: its reader, what is kept of its randoms, and its own objects."""

    tracer: SurveyFiles
    kept: Any
    data: FileColumns
    shifted: Any


class Command(ABC):
    """One statistic, with one set of randoms at a time. Every method is collective.

    Parameters
    ----------
    args : Namespace
        The flags.
    comm : MPI.Comm
        The ranks that share a mock.

    Attributes
    ----------
    edges : ndarray or None
        The bins of the first result. The default bins of k depend on the box, so mocks with other
        randoms are given these, and all the results can be combined.
    """

    def __init__(self, args: Namespace, comm: Comm) -> None:
        self.edges: NDArray | None = None
        self.args = args
        self.comm = comm
        self.method = Method.from_attrs(vars(args))
        self.poles = checked_poles(args.poles)
        checked_norm(args.norm)
        self.theta_cut = checked_theta_cut(args.theta_cut)
        if args.cellsize is not None:
            positive("cellsize", args.cellsize)
        self.pair_weights = pair_weights_of(args, comm)
        self.check_options()
        self.tracers: list[SurveyFiles] = []
        self._notes: list[str] = []

    @property
    @abstractmethod
    def needs_nbar(self) -> bool:
        """Whether n(z) is needed, beside any FKP weights."""

    @abstractmethod
    def check_options(self) -> None:
        """Refuse nonsense, before any file is read."""

    @abstractmethod
    def as_catalog(self, tracer: SurveyFiles, columns: FileColumns) -> Any:
        """A ``tracer``'s ``columns``, as the estimator takes them."""

    @abstractmethod
    def describe(self, ranks: int) -> list[str]:
        """What one mock will take on so many ``ranks``."""

    @abstractmethod
    def _plan_for(self, randoms: list[Any]) -> Any:
        """What to keep of each tracer's randoms. A job that every mock would refuse is refused."""

    @abstractmethod
    def _estimate(self, ends: list[_End]) -> Any:
        """The result for one tracer, or between two: the ``ends``."""

    def read_randoms(self, files: Sequence[Sequence[Path]]) -> list[str]:
        """Read each tracer's randoms from its ``files``. Returns lines for the log."""
        self.kept: Any = None
        self.cache = RandomsCache(tracers=len(files))
        flags = flags_of_tracers(self.args, len(files))
        self.tracers = [survey_files(each, self.needs_nbar, self.comm) for each in flags]
        self.same_randoms = len(files) > 1 and files[0] == files[1] and not self.args.fkp_weight2
        self.randoms = [self._read(self.tracers[0], files[0], randoms=True)]
        for tracer, paths in zip(self.tracers[1:], files[1:]):
            self.randoms.append(
                self.randoms[0] if self.same_randoms else self._read(tracer, paths, True)
            )
        lines = []
        for tracer, randoms in zip(self.tracers, self.randoms):
            if self.args.area is not None and (self.needs_nbar or self.args.p0 is not None):
                tracer.use_area(randoms, self.args.area)
            lines.append(f"randoms: {tracer.describe(randoms)}")
        return lines

    def _read(self, tracer: SurveyFiles, paths: Sequence[Path], randoms: bool) -> FileColumns:
        columns = tracer.read(paths, randoms)
        self._notes += columns.notes
        return columns

    def take_notes(self) -> list[str]:
        """The remarks on unused columns since the last call."""
        notes, self._notes = self._notes, []
        return notes

    def first_weights(self, mocks: Iterable[Files]) -> list[float]:
        """Each tracer's total weight in the first of the ``mocks`` that can be read.

        They are 1 unless n(z) depends on them.
        """
        for files in mocks if self.tracers[0].distribution else ():
            try:
                ends = zip(self.tracers, _DATA_ROLES)
                totals = [tracer.total_weight(tracer.read(files[role])) for tracer, role in ends]
            except ValueError:
                continue  # it is reported when its own job runs
            if min(totals) > 0:
                return totals
        return [1.0] * len(self.tracers)

    def randoms_catalogs(self, references: list[float]) -> list[Any]:
        """Each tracer's randoms, where n(z) is that of data with the ``references`` as weights."""
        catalogs = []
        for tracer, reference in zip(self.tracers, references):
            tracer.reference_weight = reference
            catalogs.append(self.as_catalog(tracer, self.randoms.pop(0)))
        if self.same_randoms and self.tracers[0].distribution is None:
            catalogs[1] = catalogs[0]
        return catalogs

    def prepare(self, references: list[float]) -> None:
        """Set up the randoms that were read. ``references`` are as for `randoms_catalogs`."""
        self.kept = self._plan_for(self.randoms_catalogs(references))

    def measure(self, files: Files) -> tuple[list[Any], str]:
        """The results for one mock's ``files``, and a few words on its objects.

        With --autos, those of each tracer alone follow the first.
        """
        data = []
        shifted: list[Any] = []
        about = []
        for tracer, role, shifted_role in zip(self.tracers, _DATA_ROLES, _SHIFTED_ROLES):
            data.append(self._read(tracer, files[role], randoms=False))
            about.append(tracer.describe(data[-1]))
            shifted.append(None)
            if shifted_role in files:
                reader = tracer.for_shifted()
                try:
                    columns = self._read(reader, files[shifted_role], randoms=True)
                except OptionError as error:
                    if error.option != "nbar":
                        raise
                    raise ValueError(
                        f"the shifted randoms need n(z), for the FKP weights of --p0; {error}"
                    ) from None
                about.append(f"shifted randoms: {reader.describe(columns)}")
                shifted[-1] = self.as_catalog(reader, columns)
        ends = [_End(*each) for each in zip(self.tracers, self.kept, data, shifted)]
        autos = [[end] for end in ends] if self.args.autos else []
        return list(map(self._estimate, [ends, *autos])), "; ".join(about)

    def _shared_options(self) -> dict[str, Any]:
        options = {"poles": list(self.poles), "cache": self.cache, "norm": self.args.norm}
        options.update(theta_cut=self.theta_cut, pair_weights=self.pair_weights)
        return {**options, **self.method.attrs()}

    def _check_cut(self, randoms: list[Catalog]) -> None:
        """Refuse a cut on angles that would take hours. Only then are the ``randoms`` read."""
        if self.theta_cut:
            check_width(self.theta_cut, randoms[0], randoms[-1])


class PowerCommand(Command):
    """The power spectrum."""

    @property
    def needs_nbar(self) -> bool:
        return self.args.norm is None

    def as_catalog(self, tracer: SurveyFiles, columns: FileColumns) -> Any:
        return tracer.for_power(columns)

    def check_options(self) -> None:
        args = self.args
        self.bins = {"kmin": args.kmin, "kmax": args.kmax, "dk": args.dk}
        if args.edges is not None:
            self.bins = {"edges": given_edges(args.edges, **self.bins)}
        self.options = PowerOptions(self.method, self.poles, **self.bins)
        non_negative("BoxPad", args.boxpad)
        if args.boxsize is not None:
            positive("BoxSize", args.boxsize)
        if args.nmesh and (len(args.nmesh) not in (1, 3) or min(args.nmesh) < 2):
            raise ValueError(f"--nmesh {args.nmesh} must be one or three integers of at least 2")

    def _plan(self, randoms: list[Any]) -> tuple[PowerPlan, NDArray]:
        """The plan in a box that holds every tracer's ``randoms``, and that box's centre."""
        args = self.args
        box = reduce(Box.around, [fitted_box(each, "the randoms", args.boxpad) for each in randoms])
        size = box.size if args.boxsize is None else np.full(3, args.boxsize)
        lattice = (
            Lattice.of_box(args.nmesh, size) if args.nmesh else cubic_cells(size, args.cellsize)
        )
        assignment = MassAssignment(args.resampler, args.interlaced)
        last_edge = args.edges[-1] if args.edges else args.kmax
        plan = PowerPlan(self.options, lattice, assignment, args.dtype, len(randoms) > 1, last_edge)
        return plan, box.centre

    def describe(self, ranks: int) -> list[str]:
        randoms = self.randoms_catalogs(self.first_weights([]))
        plan, _ = self._plan(randoms)
        if not self.method.exact:
            return _mesh_lines(plan.lattice) + _cost_lines(power_cost(plan, ranks), ranks)
        spheres, objects = self._spheres(plan, randoms)
        memory = spheres.memory(ranks, 2 * len(randoms), objects)
        cost = Cost(len(randoms) * len(spheres.shells), memory)
        grid = (
            f"spheres: {len(spheres.shells)} shells, with harmonics up to {spheres.highest_degree}"
        )
        return [grid, *_cost_lines(cost, ranks)]

    def _spheres(self, plan: PowerPlan, randoms: list[Any]) -> tuple[Spheres, int]:
        """The grid of an exact spectrum, and the number of ``randoms``."""
        ends = self._in_space(randoms)
        count = sum(each.summary.count for each in ends)
        return spheres_for(self.options, plan.kmax, sample_of(ends)), count

    def _in_space(self, randoms: list[Any]) -> list[Catalog]:
        return [fkp_catalog(each, "the randoms", FKPColumns()) for each in randoms]

    def _plan_for(self, randoms: list[Any]) -> list[Any]:
        plan, centre = self._plan(randoms)
        if self.method.exact:  # the cache holds the randoms' harmonics, beside each mock's own
            spheres, objects = self._spheres(plan, randoms)
            require_room(self.comm, spheres, 2 * len(randoms), objects)
            least = slab_bytes(plan.lattice.shape, self.comm.size)  # which pmesh asks for at once
        else:
            least = power_cost(plan, self.comm.size, pass_factor=PASS_MULTIPLIERS[-1]).memory
        require_memory(self.comm, least, "use a coarser mesh")
        self._check_cut(self._in_space(randoms))
        # The box is rounded, so that a restart finds the same one.
        meshes = [
            FKPCatalog(each, each).to_mesh(
                Nmesh=plan.lattice.shape,
                BoxSize=np.multiply(plan.lattice.shape, plan.lattice.cell).round(9),
                BoxCenter=centre,
                dtype=plan.dtype,
                resampler=plan.assignment.resampler,
                interlaced=plan.assignment.interlaced,
            )
            for each in randoms
        ]
        own_edges = k_bins(meshes[0], self.options, not self.method.exact).edges
        self.edges = own_edges if self.edges is None else self.edges
        self.mock_bins = self.bins if same_edges(own_edges, self.edges) else {"edges": self.edges}
        return meshes

    def _estimate(self, ends: list[_End]) -> Any:
        meshes = []
        for tracer, model, columns, _ in ends:
            mesh = replace_data(model, tracer.for_power(columns))
            mesh._velocity = "Velocity" if "Velocity" in mesh.source["data"] else None
            if tracer.distribution:  # the normalisation uses this mock's own n(z)
                ratio = tracer.total_weight(columns) / tracer.reference_weight
                for name in ("data/NZ", "randoms/NZ"):
                    mesh.source[name] = mesh.source[name] * ratio
            meshes.append(mesh)
        options: dict[str, Any] = dict(self.mock_bins)
        options.update(zip(["first", "second"], meshes))
        options.update(zip(["shifted", "shifted2"], (end.shifted for end in ends)))
        return PairwiseFFTPower(**options, **self._shared_options())


class CorrelationCommand(Command):
    """The correlation function."""

    needs_nbar = False

    def as_catalog(self, tracer: SurveyFiles, columns: FileColumns) -> Any:
        return tracer.for_correlation(columns)

    def check_options(self) -> None:
        args = self.args
        checked_jackknife(args.jackknife)
        self.mesh_options = {
            "edges": _edges(args),
            "Nmu": args.nmu,
            "cellsize": args.cellsize,
            "count_below": args.count_below,
            "resampler": args.resampler,
        }
        self.options = CorrelationOptions(
            self.method, self.poles, theta_cut=self.theta_cut, **self.mesh_options
        )

    def _on_sky(self, randoms: list[Any]) -> list[Catalog]:
        distance = self.tracers[0].distance
        return [sky_catalog(each, "the randoms", SkyColumns(), distance) for each in randoms]

    def describe(self, ranks: int) -> list[str]:
        randoms = self._on_sky(self.randoms_catalogs(self.first_weights([])))
        plan = plan_from_randoms(self.options, *randoms)
        return [
            *_mesh_lines(plan.lattice),
            f"padded mesh: {_times(plan.padded_shape)}",
            f"bins by pair counting: {plan.bins.counted} of {len(plan.bins.edges) - 1}",
            *_cost_lines(plan.cost(ranks), ranks),
        ]

    def _plan_for(self, randoms: list[Any]) -> list[Any]:
        ends = self._on_sky(randoms)
        self._check_cut(ends)
        cost = plan_from_randoms(self.options, *ends).cost(self.comm.size, PASS_MULTIPLIERS[-1])
        require_memory(self.comm, cost.memory, "use a coarser mesh")
        return randoms

    def _estimate(self, ends: list[_End]) -> Any:
        catalogs = {}
        for number, (tracer, randoms, columns, shifted) in enumerate(ends, start=1):
            own = {"data": self.as_catalog(tracer, columns), "randoms": randoms, "shifted": shifted}
            catalogs.update({f"{name}{number}": each for name, each in own.items()})
        return PairwiseFFT2PCF(
            "1d" if self.args.nmu is None else "2d",
            cosmo=self.tracers[0].cosmo,
            jackknife=self.args.jackknife,
            **catalogs,
            **self.mesh_options,
            **self._shared_options(),
        )


STATISTICS: dict[str, type[PowerCommand | CorrelationCommand]] = {
    "power": PowerCommand,
    "correlation": CorrelationCommand,
}


def _edges(args: Namespace) -> NDArray:
    if args.edges is not None:
        return np.array(args.edges)
    if not 0 <= args.rmin < args.rmax < np.inf or (args.log and not args.rmin):
        raise ValueError(
            f"--rmin {args.rmin} and --rmax {args.rmax} must increase, from above 0 with --log"
        )
    if args.bins < 1:
        raise ValueError(f"--bins {args.bins} must be at least 1")
    spacing = np.geomspace if args.log else np.linspace
    return spacing(args.rmin, args.rmax, args.bins + 1)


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


def fiducial_cosmology(args: Namespace) -> Any:
    """The cosmology that ``args`` names."""
    if args.omega_m is None:
        return getattr(cosmology, args.cosmology or "Planck15")
    least, most = 0.06, 1  # Planck15's baryons and neutrinos make up the least
    if not least <= args.omega_m <= most:
        raise ValueError(f"--omega-m {args.omega_m} must lie between {least} and {most}")
    return cosmology.Planck15.match(Omega0_m=args.omega_m)


def flags_of_tracers(args: Namespace, count: int) -> list[Namespace]:
    """Those by which each of so many tracers is read: the ``count``. ``args`` has them all."""
    if count == 1:
        for name in filter(vars(args).get, ("fkp_weight2", "autos")):
            raise ValueError(f"{flag(name)} is for a second tracer, which needs --data2")
        return [args]
    own = {"fkp_weight": args.fkp_weight2, "p0": None} if args.fkp_weight2 else {}
    first = {**vars(args), "velocity": None, "log_distance": None}
    return [Namespace(**first), Namespace(**{**vars(args), **own})]


def file_options(args: Namespace, with_nbar: bool) -> FileOptions:
    """The columns that ``args`` names. ``with_nbar`` says whether n(z) is one of them."""
    given = {field.name for field in fields(FileOptions)} & vars(args).keys()
    given -= {"jackknife"} if isinstance(vars(args).get("jackknife"), int) else set()
    return FileOptions(with_nbar=with_nbar, **{name: getattr(args, name) for name in given})


def survey_files(args: Namespace, needs_nbar: bool, comm: Comm) -> SurveyFiles:
    """A reader for one tracer.

    Parameters
    ----------
    args : Namespace
        The flags.
    needs_nbar : bool
        Whether the statistic needs n(z), beside any FKP weights.
    comm : MPI.Comm
        The ranks that share a mock.
    """
    if args.p0 is not None:
        non_negative("P0", args.p0)
    if args.area is not None:
        positive("area", args.area)
    needs_nbar = needs_nbar or args.p0 is not None
    options = file_options(args, with_nbar=needs_nbar and not (args.area or args.nbar_table))
    table = args.nbar_table if needs_nbar else None
    return SurveyFiles(options, fiducial_cosmology(args), comm, args.p0, table)
