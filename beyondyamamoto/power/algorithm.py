"""PairwiseFFTPower: nbodykit's survey power spectrum with a line of sight for each pair."""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

import numpy as np
from nbodykit import CurrentMPIComm
from nbodykit.algorithms.convpower import catalogmesh
from nbodykit.algorithms.convpower.fkp import ConvolvedFFTPower, copy_meta
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..checks import checked_theta_cut
from ..kernels.modes import MeshModes, wavenumbers
from ..mesh.assignment import MassAssignment
from ..mesh.modes import BinnedModes, Binning
from ..messages import named, option
from ..model import Modelled, randoms_in
from ..parallel.machine import one_blas_thread, warn_of_lone_tasks
from ..parallel.memory import PASS_MULTIPLIERS, require_memory
from ..results.bins import BinnedTable, bin_means, structured
from ..results.spectrum import REMOVED, edge_attrs
from ..results.storage import FORMAT_VERSION, PathLike, State
from ..results.views import measurement_of
from ..saving import comm_of_copy, load_state, restore, save_state
from ..survey.adapters import FKPColumns, fitted_P0, fkp_catalog, require_catalog
from ..survey.cache import RandomsCache, checked_cache
from ..survey.catalog import Catalog
from ..survey.inputs import input_attrs
from ..survey.mesh_norm import MESH_NORM, checked_norm, mesh_norm
from ..survey.pair_weights import PairWeights, pair_factors, pair_weight_attrs
from ..survey.tracer import Tracer, shot_noise
from .box import KBins, assignment_of, k_bins, lattice_of
from .catalog import as_meshes, shifted_catalogs
from .close_pairs import close_pairs_power
from .exact import exact_error, measure_exact, sample_of
from .field import (
    check_compensation,
    objects_of,
    paint_tracer,
    paints_itself,
    reported_totals,
    tracer_of,
    velocity_of,
)
from .normalisation import (
    Norms,
    check_agreement,
    check_density,
    cross_norms,
    effective_redshift,
    own_norms,
    reported_noise,
)
from .options import PowerOptions, PowerPlan, given_edges
from .series import measure_series, power_cost

# Some measurements lack these attrs, so a second run must not leave those of the first.
_OF_ONE_RUN = ("truncation_error_by_bin", "kernel_error", "radial_functions", "zeff")


class _Measured(NamedTuple):
    """The ``columns`` that describe the bins, the multipoles, and a series' terms.

    Pair weights have ``gained`` some power beyond those, and a cut on angles has ``removed`` some.
    """

    columns: dict[str, NDArray]
    power: NDArray
    terms: NDArray | None
    gained: NDArray
    removed: NDArray


class PairwiseFFTPower(Modelled, ConvolvedFFTPower):
    """Power spectrum multipoles of a survey, about each pair's bisector or midpoint.

    This is eq. 2.5 of Philcox & Slepian (2021) for the field of eq. 2.6, with nbodykit's sign of
    the phase. The arguments up to ``P0_FKP`` are those of ``ConvolvedFFTPower``. The measurement
    runs at once, and every rank must take part.

    Parameters
    ----------
    first : FKPCatalog or FKPCatalogMesh
        The data and randoms at end 1 of each pair.
    poles : int or sequence of int
        The multipoles ℓ.
    second : FKPCatalog or FKPCatalogMesh, optional
        Those at end 2: the same objects with other FKP weights or with their velocities, or another
        tracer. By default, ``first``.
    Nmesh : int or three ints, optional
        The number of cells along each axis, if ``first`` is not yet a mesh.
    kmin : float, default 0
        The first bin edge in h/Mpc. The edges are ``arange(kmin, kmax, dk)``.
    kmax : float, optional
        In h/Mpc. By default, the Nyquist frequency.
    dk : float, optional
        In h/Mpc. By default, the box's fundamental frequency. 0 gives each distinct k a bin.
    use_fkp_weights, P0_FKP : None
        Withdrawn by nbodykit. Pass ``P0`` to ``FKPCatalog``.
    los : {'bisector', 'midpoint', 'endpoint'}, default 'bisector'
        The line of sight: eq. 5.8, eq. 2.9, or Yamamoto's (eq. 2.8) on the second field.
    order : int or 'exact', default 2
        The last term of the series, the paper's β_max or α_max, up to 8. 'exact' has no series
        and no mesh, and averages over all directions of k in place of the mesh's modes.
    series : {'hermite', 'taylor', 'even'}, default 'hermite'
        How the midpoint's terms are summed: by two-point interpolation, or in the paper's
        all-parity (eq. 3.5) or parity-even (eq. 3.20) form.
    doubled_box : bool, default False
        Take the paper's slower route (eq. 3.11) to the same midpoint series.
    cell_offset : float, default 0
        A shift of the nodes' lines of sight, in cells. 0.5 reproduces nbodykit.
    norm : float or 'mesh', optional
        The normalisation A in (h/Mpc)³, the paper's I. By default, the sum over n(z). 'mesh' is
        DESI's, which needs no n(z): α Σ D R / dV over cells of 10 Mpc/h, painted by CIC.
    tolerance : float, default 1e-4
        For ``order='exact'``, the error allowed in a multipole, over P₀: 1e-8 to 0.1.
        At any order, a value below the default keeps a large mesh in double precision.
    cache : RandomsCache, optional
        Paints or transforms the randoms once for many data catalogues.
    shifted, shifted2 : CatalogSource, optional
        For a reconstructed survey, the displaced randoms of ``first``, and of a second tracer,
        with the randoms' columns. They are subtracted from the data and give the shot noise. The
        normalisation and the window are still those of the unshifted randoms.
    edges : array_like, optional
        Any increasing bin edges in h/Mpc, in place of ``kmin``, ``kmax`` and ``dk``.
    theta_cut : float, optional
        Leave out the pairs that are closer on the sky than this, in degrees. DESI takes 0.05. The
        normalisation and the shot noise are unchanged, and `uncut` gives the whole measurement.
    pair_weights : PairWeights, optional
        Pairwise inverse probabilities and angular weights, for galaxies that are close on the sky.

    Attributes
    ----------
    poles : BinnedStatistic
        ``k`` in h/Mpc, ``power_ℓ`` in (Mpc/h)³ and ``modes``, as in the parent. The shot noise is
        not subtracted. ``order='exact'`` adds ``k_shell``, the bin's mean k with weight k².
        ``theta_cut`` adds ``removed_ℓ``, which has been taken from ``power_ℓ`` and from term 0.
    terms : BinnedStatistic or None
        ``power_ℓ`` over ``k`` and ``order``: each term before any Hermite weight, but with the
        even series' Euler numbers. None for ``order='exact'``.
    edges : ndarray, (bins + 1,)
        The bin edges in h/Mpc.
    attrs : dict
        The parent's, the options, ``norm`` (the A used) and ``truncation_error`` (in statistical
        errors). A series adds ``truncation_error_by_bin``, (poles, bins) in (Mpc/h)³.
        ``order='exact'`` adds ``kernel_error`` and ``radial_functions``. ``zeff`` is there if the
        randoms have a column Redshift or Z, and ``inputs`` records the catalogues.
    """

    logger = logging.getLogger("PairwiseFFTPower")
    terms: Any = None

    def __init__(
        self,
        first: Any,
        poles: Any,
        second: Any = None,
        Nmesh: Any = None,
        kmin: float = 0.0,
        kmax: float | None = None,
        dk: float | None = None,
        use_fkp_weights: Any = None,
        P0_FKP: Any = None,
        *,
        los: str = "bisector",
        order: int | str = 2,
        series: str = "hermite",
        doubled_box: bool = False,
        cell_offset: float = 0.0,
        norm: float | str | None = None,
        tolerance: float = 1e-4,
        cache: RandomsCache | None = None,
        shifted: Any = None,
        shifted2: Any = None,
        edges: Any = None,
        theta_cut: float | None = None,
        pair_weights: PairWeights | None = None,
    ) -> None:
        if use_fkp_weights is not None or P0_FKP is not None:
            raise ValueError(
                "nbodykit has withdrawn use_fkp_weights and P0_FKP; "
                f"pass {option('P0')} to FKPCatalog, or set 'FKPWeight'"
            )
        if np.isscalar(poles):
            poles = [poles]
        elif isinstance(poles, (range, set)):  # which JSON cannot hold
            poles = list(poles)
        self.attrs: dict[str, Any] = {
            "poles": poles,
            "dk": dk,
            "kmin": kmin,
            "kmax": kmax,
            "los": los,
            "order": order,
            "series": series,
            "doubled_box": bool(doubled_box),
            "cell_offset": cell_offset,
            "tolerance": tolerance,
            "theta_cut": checked_theta_cut(theta_cut),
            **pair_weight_attrs(pair_weights),
        }
        if edges is not None:
            self.attrs.update(edge_attrs(given_edges(edges, kmin, kmax, dk)))
        self._norm = checked_norm(norm)
        self._cache = checked_cache(cache)
        PowerOptions.from_attrs(self.attrs)  # refuses nonsense before any column is read

        self.first, self.second = as_meshes(first, second, Nmesh)
        self.comm = self.first.comm
        self._shifted = shifted_catalogs(self.first, self.second, shifted, shifted2)
        for name in ("theta_cut", "pair_weights"):
            if self.attrs.get(name) and any(map(paints_itself, (self.first, self.second))):
                raise ValueError(
                    f"{option(name)} sums over the catalogues' own objects, so it cannot serve "
                    "a mesh that paints itself"
                )
        self.attrs["shifted"] = shifted is not None or shifted2 is not None
        if velocity_of(self.first) or velocity_of(self.second):
            self.attrs["velocity"] = [velocity_of(self.first), velocity_of(self.second)]
        for name in ("Nmesh", "BoxSize", "BoxPad", "BoxCenter"):
            self.attrs[name] = np.copy(self.first.attrs[name])
        self.attrs["mesh.resampler"] = self.first.resampler
        self.attrs["mesh.interlaced"] = self.first.interlaced
        self.attrs["mesh.dtype"] = np.dtype(self.first.dtype).name
        self.run()

    def run(self) -> None:
        """Measure the multipoles, and set ``poles``, ``terms``, ``edges`` and ``attrs``."""
        warn_of_lone_tasks()
        options = PowerOptions.from_attrs(self.attrs)
        painted = (
            not options.method.exact or paints_itself(self.first) or paints_itself(self.second)
        )
        bins = k_bins(self.first, options, painted)
        self.edges = bins.edges
        self._from_randoms: dict[str, Any] = {}
        for name in _OF_ONE_RUN:
            self.attrs.pop(name, None)
        plan = PowerPlan(
            options,
            lattice_of(self.first, options.cell_offset),
            assignment_of(self.first),
            self.first.dtype,
            cross=self.second is not self.first,
            last_edge=bins.edges[-1],
        )
        with one_blas_thread():
            measure = self._on_spheres if options.method.exact else self._on_mesh
            columns, power, terms, gained, removed = measure(plan)
        power = power + gained - removed
        if terms is not None:
            terms[0] += gained - removed
        if options.theta_cut:
            columns.update(_complex_columns(options.poles, removed, REMOVED))
        self._set_tables(options, bins, columns, power, terms)
        self._stored = self._tables_state()
        measurement_of(self).check()

    def _on_mesh(self, plan: PowerPlan) -> _Measured:
        """A series, by FFTs."""
        options = plan.options
        cost = power_cost(plan, self.comm.size, pass_factor=PASS_MULTIPLIERS[-1])
        remedy = f"lower {named('Nmesh')}, {named('kmax')} or {named('order')}"
        require_memory(self.comm, cost.memory, remedy)

        # Paint the fields, and take the normalisation and the shot noise from the same pass.
        fields = []
        for mesh, tracer in self._tracers():
            check_compensation(mesh)
            fields.append(
                paint_tracer(tracer, mesh, plan.lattice, self._cache, paints_itself(mesh))
            )
            tracer.check()
        one, two = fields[0], fields[-1]
        norm = self._record_totals(one.tracer, two.tracer)
        if self.comm.rank == 0:
            self.logger.info("painted; about %d transforms to do", cost.transforms)

        # Sum over the pairs that are close on the sky, if need be, and then over all of them.
        modes = self._binned_modes(plan, one.assignment, two.assignment)
        listed = MeshModes(self.first.pm, self.edges, modes.count, Accuracy.current())
        close = self._of_close_pairs(one.tracer, two.tracer, options, listed)
        terms, errors = measure_series(modes, one, two, plan, norm)
        self.attrs.update(errors)
        power = np.tensordot(options.method.weights(), terms, 1)
        return _Measured({"k": modes.k, "modes": modes.count.astype(int)}, power, terms, *close)

    def _on_spheres(self, plan: PowerPlan) -> _Measured:
        """The exact sums, for which the mesh gives only the columns ``k`` and ``modes``."""
        options, fields, tracers = plan.options, [], []
        shift = options.cell_offset * np.array(plan.lattice.cell)
        for mesh, tracer in self._tracers():
            fields.append(objects_of(tracer, mesh, shift, self._cache))
            tracers.append(tracer)
            tracer.check()
        one, two = tracers[0], tracers[-1]
        norm = self._record_totals(one, two)

        close = self._of_close_pairs(one, two, options, None)
        sample = sample_of([tracer.footprint for tracer in tracers])
        power, spheres = measure_exact(self.comm, fields, sample, options, self.edges)
        error = exact_error(options.method, spheres, tracers, self.edges)
        self.attrs.update(
            kernel_error=error, radial_functions=spheres.node_count, truncation_error=0.0
        )
        modes = self._binned_modes(plan, plan.assignment, plan.assignment)
        columns = {"k": modes.k, "modes": modes.count.astype(int), "k_shell": bin_means(self.edges)}
        return _Measured(columns, power / norm, None, *close)

    def _of_close_pairs(
        self, one: Tracer, two: Tracer, options: PowerOptions, modes: MeshModes | None
    ) -> NDArray:
        factors = pair_factors(self.attrs, one, two)
        sums = close_pairs_power(one, two, options, factors, self.edges, modes)
        return np.divide(sums, self.attrs["norm"])

    def _tracers(self) -> list[tuple[Any, Tracer]]:
        """The mesh and the catalogues of the one field, or of both. They are not read yet."""
        ends = [(self.first, self.second, "")]
        if self.second is not self.first:
            ends = [
                (self.first, self.second, f" of {named('first')}"),
                (self.second, self.first, f" of {named('second')}"),
            ]
        return [
            (mesh, tracer_of(mesh, other, suffix, shifted, needs_nbar=self._norm is None))
            for (mesh, other, suffix), shifted in zip(ends, self._shifted)
        ]

    def _binned_modes(
        self, plan: PowerPlan, one: MassAssignment, two: MassAssignment
    ) -> BinnedModes:
        binning = Binning(
            self.edges,
            wavenumbers(self.first.pm),
            plan.assignment.complex_mesh,
            keep_zero_mode=plan.options.mimics_nbodykit,
        )
        return BinnedModes(self.comm, binning, lambda x: one.compensation(x) * two.compensation(x))

    def _record_totals(self, one: Tracer, two: Tracer) -> float:
        """Put the totals, the normalisation and the shot noise in ``attrs``. Returns the norm."""
        attrs = self.attrs
        attrs["self_painted"] = paints_itself(self.first) or paints_itself(self.second)
        attrs["randoms.records"] = []
        ends = [("first", self.first, one), ("second", self.second, two)]
        for side, mesh, tracer in [("", self.first, one)] if two is one else ends:
            copy_meta(attrs, {**mesh.attrs, **reported_totals(tracer, attrs["Nmesh"])}, side)
            if tracer.shifted is not None:
                attrs[f"{side}.shifted.N".lstrip(".")] = tracer.shifted.summary.count
                attrs[f"{side}.shifted.alpha".lstrip(".")] = tracer.subtracted_alpha
            attrs["randoms.records"].append(_randoms_record(tracer, mesh))
        attrs["alpha"] = one.alpha
        # The normalisation comes from n(z), or between two tracers from their overlap too.
        same_objects = self.second.source is self.first.source
        if same_objects:
            norms = own_norms(one)
        else:
            attrs["first.alpha"] = one.alpha
            attrs["second.alpha"] = two.alpha
            norms = Norms(np.nan, np.nan) if self._norm else cross_norms(one, two)

        # As in the parent, a subclass has the last word on the normalisation and the shot noise.
        self._norms = norms._asdict()
        for name in Norms._fields:
            attrs.pop(f"{name}.norm", None)
        norms = Norms(*(self.normalization(name, one.alpha) for name in Norms._fields))
        attrs["data.norm"], attrs["randoms.norm"] = norms
        if self._norm is None and one.randoms is not None:
            check_agreement(norms, one, two)
            check_density(one, two if same_objects else one)
            if not same_objects:
                check_density(two, two)
        given = mesh_norm(one, two) if self._norm == MESH_NORM else self._norm
        attrs["norm"] = given or norms.randoms or 1.0
        # The shot noise comes from the objects that both fields hold.
        noise = shot_noise(one, two, same_objects)
        as_nbodykit = same_objects and "velocity" not in attrs
        reported = reported_noise(one, two, noise) if as_nbodykit else noise.total
        attrs["shotnoise"] = reported / attrs["norm"]
        attrs["shotnoise"] = self.shotnoise(one.alpha)

        zeff = effective_redshift(one, two, same_objects)
        if np.isfinite(zeff):
            attrs["zeff"] = float(zeff)
        known = {"P0": _P0(one.footprint, self.first)}
        attrs.update(input_attrs(one, two, noise, self._norm or "n(z)", known))
        return attrs["norm"]

    def _set_tables(
        self,
        options: PowerOptions,
        bins: KBins,
        columns: dict[str, NDArray],
        power: NDArray,
        terms: NDArray | None,
    ) -> None:
        data = structured({"k": columns["k"], **_complex_columns(options.poles, power), **columns})
        self.poles = BinnedStatistic(
            ["k"], [bins.edges], data, fields_to_sum=["modes"], coords=[bins.centres], **self.attrs
        )
        self.terms = None
        if terms is not None:
            reported = terms * options.method.reported_factors()[:, None, None]
            table = BinnedTable(**self.poles.__getstate__())
            by_order = table.by_order(_complex_columns(options.poles, reported))
            self.terms = BinnedStatistic.from_state(by_order.state())

    def normalization(self, name: str, alpha: float) -> float:
        """The normalisation that was measured from one species, in (h/Mpc)³.

        Parameters
        ----------
        name : {'data', 'randoms'}
            The species.
        alpha : float
            Unused. As in the parent, nothing is measured twice.
        """
        key = f"{name}.norm"
        return self.attrs[key] if key in self.attrs else self._norms[name]

    def shotnoise(self, alpha: float) -> float:
        """The shot noise of the measurement in (Mpc/h)³, ``attrs['shotnoise']``.

        Parameters
        ----------
        alpha : float
            Unused.
        """
        return self.attrs["shotnoise"]

    def _randoms_sources(self, randoms: Any, randoms2: Any, count: int) -> list[Any]:
        cross = count > 1
        if randoms2 is not None and not cross:
            raise ValueError(f"this result has one field, so it takes no {option('randoms2')}")
        if randoms2 is None and "second.alpha" not in self.attrs:  # one catalogue with two weights
            randoms2 = randoms
        given = {"first": randoms, "second": randoms2} if cross else {"first": randoms}
        return [getattr(self, side, None) if each is None else each for side, each in given.items()]

    def _open_randoms(self, source: Any, argument: str, record: dict[str, Any]) -> Catalog:
        names = FKPColumns(*record["columns"].values())
        if isinstance(source, catalogmesh.FKPCatalogMesh):
            names = FKPColumns.of_mesh(source)
        source = randoms_in(source)
        require_catalog(source, argument, self.comm)
        if names.fkp_weight not in source:  # which FKPCatalog would have made
            source = source.copy()
            P0 = record["P0"] if names.nbar in source else None
            source[names.fkp_weight] = 1 / (1 + P0 * source[names.nbar]) if P0 else 1.0
        return fkp_catalog(source, argument, names, with_redshift=True)

    def _tables_state(self) -> State:
        terms = None if self.terms is None else self.terms.__getstate__()
        return {**super().__getstate__(), "terms": terms, "format_version": FORMAT_VERSION}

    def __getstate__(self) -> State:
        return self._whole_state(self._tables_state())

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        self._stored = state
        self.comm = getattr(self, "comm", comm_of_copy())
        self.edges = self.poles.edges["k"]
        self.poles._fields_to_sum = ["modes"]
        self.terms = BinnedStatistic.from_state(state["terms"]) if state.get("terms") else None

    def save(self, output: PathLike) -> None:
        """Write the result as JSON, which ``ConvolvedFFTPower.load`` opens too.

        Parameters
        ----------
        output : path
            The file. A failure leaves an earlier one whole.
        """
        save_state(self.comm, self.__getstate__(), output)

    @classmethod
    @CurrentMPIComm.enable
    def load(cls, output: PathLike, comm: Any = None, format: str = "current") -> PairwiseFFTPower:
        """Open a result saved by this class or by its parent.

        Parameters
        ----------
        output : path
            The file.
        comm : MPI.Comm, optional
            The ranks, which must all call this. By default, nbodykit's current ones.
        format : {'current', 'pre000305'}, default 'current'
            The second is for files from nbodykit before 0.3.5.
        """
        setter = cls.__setstate_pre000305__ if format == "pre000305" else cls.__setstate__
        return restore(cls, setter, load_state(comm, output), output, comm)


def _P0(catalog: Catalog, mesh: Any) -> float | None:
    """That of the FKP weights of a ``catalog`` of a ``mesh``, if they have one."""
    if "nbar" not in catalog.columns:
        return None
    return fitted_P0(catalog.reader.catalog, catalog.label, FKPColumns.of_mesh(mesh))


def _randoms_record(tracer: Tracer, mesh: Any) -> dict[str, Any] | None:
    """What a result keeps of a ``tracer``'s randoms, to weight and to recognise them later."""
    if tracer.randoms is None:
        return None
    columns = FKPColumns.of_mesh(mesh)._asdict()
    return {
        "identity": tracer.randoms.summary.identity(),
        "columns": {"_uncentered_position": columns.pop("position"), **columns},
        "P0": _P0(tracer.randoms, mesh),
    }


def _complex_columns(
    poles: tuple[int, ...], values: NDArray, name: str = "power"
) -> dict[str, NDArray]:
    """Real numbers (..., poles, bins) as columns like ``power_l``, the odd ones imaginary."""
    return {
        f"{name}_{ell}": values[..., row, :] * (1j if ell % 2 else 1 + 0j)
        for row, ell in enumerate(poles)
    }
