"""PairwiseFFTPower: nbodykit's survey power spectrum with a line of sight for each pair."""

import logging
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from nbodykit import CurrentMPIComm
from nbodykit.algorithms.convpower.fkp import ConvolvedFFTPower, copy_meta, is_valid_crosscorr
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..estimators.doubled import doubled_terms
from ..estimators.exact_power import exact_power
from ..estimators.separable import monopoles, series_terms
from ..grids.collective import allsum
from ..grids.field import Field, Lattice
from ..grids.machine import require_memory
from ..grids.modes import Binning, Modes
from ..grids.painter import margin
from .box import as_mesh, common_box, k_edges, lattice_of, wavenumbers
from .cache import RandomsCache, checked_cache
from .fkp import Tracer, brush_of, paint_tracer
from .memory import power_cost
from .options import Method, checked_poles, number
from .storage import FORMAT_VERSION, PathLike, load_into, save_state
from .tables import by_order, structured
from .two_tracers import check_independent, overlap_share


class PairwiseFFTPower(ConvolvedFFTPower):
    """Power spectrum multipoles of a survey, about each pair's bisector or midpoint.

    Takes every argument of ``ConvolvedFFTPower``, and ``second`` may be another tracer.
    The definitions are in docs/method.rst and docs/conventions.rst.

    Parameters
    ----------
    los : 'bisector', 'midpoint' or 'endpoint'
        The line of sight. 'endpoint' is Yamamoto's, on the second field.
    order : int or 'exact'
        The last term of the series in opening angle. 'exact' has no series, and averages
        over all directions of k in place of the mesh's modes.
    series : 'hermite', 'taylor' or 'even'
        How the midpoint's terms are summed.
    doubled_box : bool
        Take the paper's slower route to the same midpoint series.
    cell_offset : float
        A shift of the nodes' lines of sight, in cells. 0.5 reproduces nbodykit.
    norm : float, optional
        The normalisation A, in place of the sum over n(z).
    tolerance : float
        For order='exact', the mean error allowed in L_l(mu) for one pair.
    cache : RandomsCache, optional
        Paints the randoms once for many data catalogues.

    Attributes
    ----------
    poles : BinnedStatistic
        ``k``, ``power_l`` and ``modes``, as in the parent.
    terms : BinnedStatistic or None
        ``power_l`` over ``k`` and ``order``: each term before any Hermite weight. None for order='exact'.
    """

    logger = logging.getLogger("PairwiseFFTPower")

    def __init__(
        self, first: Any, poles: Any, second: Any = None, Nmesh: Any = None, kmin: float = 0.0, kmax: float | None = None,
        dk: float | None = None, use_fkp_weights: Any = None, P0_FKP: Any = None, *, los: str = "bisector",
        order: int | str = 2, series: str = "hermite", doubled_box: bool = False, cell_offset: float = 0.0,
        norm: float | None = None, tolerance: float = 1e-4, cache: RandomsCache | None = None,
    ) -> None:  # fmt: skip
        if use_fkp_weights is not None or P0_FKP is not None:
            raise ValueError("nbodykit has withdrawn use_fkp_weights and P0_FKP; pass P0= to FKPCatalog, or set 'FKPWeight'")
        poles = [poles] if np.isscalar(poles) else list(poles) if isinstance(poles, range | set) else poles
        self.attrs: dict[str, Any] = dict(poles=poles, dk=dk, kmin=kmin, kmax=kmax, los=los, order=order, series=series)
        self.attrs.update(doubled_box=bool(doubled_box), cell_offset=cell_offset, tolerance=tolerance)
        self._norm, self._cache = None if norm is None else number("norm", norm), checked_cache(cache)
        self._checked_options()

        self.first = as_mesh(first, Nmesh)
        self.second = self.first if second is None or second is first else as_mesh(second, Nmesh)
        if self.second.source is self.first.source and not is_valid_crosscorr(self.first, self.second):
            raise NotImplementedError(
                "two meshes of one FKPCatalog may differ in fkp_weight, but not in selection, comp_weight or nbar. "
                "For separate samples, make an FKPCatalog of each"
            )
        self.first, self.second = common_box(self.first, self.second)
        self.comm = self.first.comm
        self.attrs.update({name: np.copy(self.first.attrs[name]) for name in ("Nmesh", "BoxSize", "BoxPad", "BoxCenter")})
        self.attrs.update({"mesh.resampler": self.first.resampler, "mesh.interlaced": self.first.interlaced})
        self.run()

    def _checked_options(self) -> tuple[Method, tuple[int, ...]]:
        attrs = self.attrs
        method = Method(attrs["los"], attrs["order"], attrs["series"], attrs["tolerance"])
        for name in ("kmin", "kmax", "dk"):
            if attrs[name] is not None or name == "kmin":
                number(name, attrs[name], zero=name != "kmax")
        if not isinstance(attrs["cell_offset"], Real) or not abs(float(attrs["cell_offset"])) <= 1:
            raise ValueError(f"cell_offset={attrs['cell_offset']!r} must be a number of cells from -1 to 1")
        return method, checked_poles(attrs["poles"])

    def run(self) -> None:
        """Measure the multipoles, and set ``poles``, ``terms``, ``edges`` and ``attrs``."""
        attrs, (method, poles) = self.attrs, self._checked_options()
        self.edges, centres = k_edges(self.first, attrs["kmin"], attrs["kmax"], attrs["dk"])
        lattice, dtype = lattice_of(self.first, attrs["cell_offset"]), np.finfo(self.first.dtype).dtype
        doubled = attrs["doubled_box"] and method.los == "midpoint"
        cost = power_cost(lattice, self.edges[-1], method, poles, self.comm.size, doubled=doubled, dtype=dtype,
                          cross=self.second is not self.first, brush=brush_of(self.first))  # fmt: skip
        require_memory(self.comm, cost.memory, "lower Nmesh, kmax or order")

        with threadpool_limits(1):
            one, two = self._paint(self._padded(lattice) if method.exact else lattice)
            norm = self._normalise(one, two)
            if self.comm.rank == 0:
                self.logger.info("painted; about %d transforms to do", cost.transforms)
            nbodykit_like = method.los == "endpoint" and attrs["cell_offset"] == 0.5
            binning = Binning(self.edges, wavenumbers(self.first), one.brush.complex_mesh, nbodykit_like)
            modes = Modes(self.comm, binning, lambda k: one.brush.compensation(k) * two.brush.compensation(k), dtype)
            columns = {"k": modes.k, "modes": modes.count.astype(int)}
            if method.exact:
                del modes
                power, terms = self._exact(one, two, method, poles) / norm, None
                columns["k_shell"] = 0.75 * np.diff(self.edges**4) / np.diff(self.edges**3)
            else:
                terms = self._series(modes, one, two, method, poles, doubled, norm)
                power = np.tensordot(method.weights(), terms, 1)

        def named(values: NDArray) -> dict[str, NDArray]:
            return {f"power_{ell}": values[..., i, :] * (1j if ell % 2 else 1 + 0j) for i, ell in enumerate(poles)}

        data = structured({"k": columns.pop("k"), **named(power), **columns})
        self.poles = BinnedStatistic(["k"], [self.edges], data, fields_to_sum=["modes"], coords=[centres], **attrs)
        self.terms = None if terms is None else by_order(self.poles, named(terms * method.own_factors()[:, None, None]))

    def _padded(self, lattice: Lattice) -> Lattice:
        half = self.attrs["BoxSize"] / 2
        cells = max(margin(brush_of(mesh)) for mesh in (self.first, self.second))
        return lattice.around(self.attrs["BoxCenter"] - half, self.attrs["BoxCenter"] + half, cells)

    def _paint(self, lattice: Lattice) -> tuple[Tracer, Tracer]:
        first, second = self.first, self.second
        if second is first:
            one = paint_tracer(first, "", first.fkp_weight, lattice, self._cache, False)
            return one, one
        shared = second.source is first.source
        keep = not shared and self._norm is None
        one = paint_tracer(first, " of first", (second if shared else first).fkp_weight, lattice, self._cache, keep)
        return one, paint_tracer(second, " of second", (first if shared else second).fkp_weight, lattice, self._cache, keep)

    def _normalise(self, one: Tracer, two: Tracer) -> float:
        """Record the totals, the normalisation and the shot noise. Returns the normalisation."""
        attrs, shared = self.attrs, self.second.source is self.first.source
        sides = [("", self.first, one)] if two is one else [("first", self.first, one), ("second", self.second, two)]
        for prefix, mesh, tracer in sides:
            copy_meta(attrs, {**mesh.attrs, **tracer.attrs(int(np.prod(attrs["Nmesh"])))}, prefix)
            if self._norm is None:
                tracer.check_norms()
        attrs["alpha"], share = one.alpha, 1.0
        if not shared:
            attrs.update({"first.alpha": one.alpha, "second.alpha": two.alpha})
            check_independent(one, two)
            share = overlap_share(one, two) if self._norm is None else np.nan
        for name in ("data", "randoms"):
            norms = one.total("norm", name), two.total("norm", name)
            attrs[f"{name}.norm"] = norms[0] if shared else float(share * np.sqrt(norms[0]) * np.sqrt(norms[1]))
        attrs["norm"] = self._norm or attrs["randoms.norm"] or 1.0
        attrs["shotnoise"] = one.shot_noise() / attrs["norm"] if shared else 0.0
        return attrs["norm"]

    def _exact(self, one: Tracer, two: Tracer, method: Method, poles: tuple[int, ...]) -> NDArray:
        corners = np.array([one.corners(), two.corners()])
        lattice = one.field.lattice
        tight = lattice.around(corners.min(axis=(0, 1)), corners.max(axis=(0, 1)), max(margin(one.brush), margin(two.brush)))
        lattice = tight if np.all(np.less_equal(tight.shape, lattice.shape)) else lattice

        def prepared(tracer: Tracer) -> Field:
            return (
                tracer.brush.compensate(tracer.field).moved_to(lattice).faded_at_faces().shifted(self.attrs["cell_offset"])
            )

        first = prepared(one)
        second = first if two is one else prepared(two)
        power, sums = exact_power(first, second, method.los, poles, self.edges, method.tolerance)
        self.attrs.update(kernel_error=float(sums.error.max()), radial_functions=sums.functions, truncation_error=0.0)
        method.check_error(sums.error, sums.radii, min(first.inner, second.inner), max(first.outer, second.outer))
        return power[0]

    def _series(
        self, modes: Modes, one: Tracer, two: Tracer, method: Method, poles: tuple[int, ...], doubled: bool, norm: float
    ) -> NDArray:
        """The Taylor terms, (terms, poles, bins)."""
        first, scale = _at_unit_scale(one.field.shifted(self.attrs["cell_offset"]), modes.dtype)
        second, other = (
            (first, scale) if two is one else _at_unit_scale(two.field.shifted(self.attrs["cell_offset"]), modes.dtype)
        )
        higher, lowest = tuple(ell for ell in poles if ell), monopoles(modes, first, second) * (scale * other / norm)
        terms = np.zeros((method.last + 1, len(poles), len(modes.count))) * lowest[0]
        if 0 in poles:
            terms[0, 0] = lowest[0]
        if higher:
            if doubled:
                sums = doubled_terms(modes, first, second, method.last, higher)
            else:
                sums = series_terms(modes, first, second, method.los, method.last, higher)
            terms[:, -len(higher) :] = sums * (scale * other / norm)

        # The Gaussian error, from the independent modes that the survey's volume holds in each bin.
        volume = min(one.volume(), two.volume(), np.prod(self.attrs["BoxSize"]))
        count = volume * modes.k**2 * np.maximum(np.diff(self.edges), 2 * np.pi / np.cbrt(volume)) / (2 * np.pi**2)
        variance = (lowest[1] * lowest[2] + lowest[0] ** 2) / np.maximum(count, 1)
        sigma = np.sqrt([(2 * ell + 1) * variance if ell else np.nan * variance for ell in poles])
        self.attrs.update(method.truncation(terms, sigma, "statistical error"))
        return terms

    def normalization(self, name: str, alpha: float) -> float:
        """The normalisation measured from the 'data' or the 'randoms'. As in the parent, it is not measured twice."""
        return self.attrs[f"{name}.norm"]

    def shotnoise(self, alpha: float) -> float:
        """The shot noise of the measurement, ``attrs['shotnoise']``."""
        return self.attrs["shotnoise"]

    def __getstate__(self) -> dict[str, Any]:
        terms = None if self.terms is None else self.terms.__getstate__()
        return {**super().__getstate__(), "terms": terms, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.edges, self.poles._fields_to_sum = self.poles.edges["k"], ["modes"]
        self.terms = BinnedStatistic.from_state(state["terms"]) if state.get("terms") else None

    def save(self, output: PathLike) -> None:
        """Write the result as JSON, which ``ConvolvedFFTPower.load`` opens too. A failure leaves an earlier file whole."""
        save_state(self.comm, self.__getstate__(), output)

    @classmethod
    @CurrentMPIComm.enable
    def load(cls, output: PathLike, comm: Any = None, format: str = "current") -> "PairwiseFFTPower":
        """Open a result saved by this class or by its parent."""
        result = object.__new__(cls)
        result.terms = None
        return load_into(
            result, output, comm, result.__setstate_pre000305__ if format == "pre000305" else result.__setstate__
        )


def _at_unit_scale(field: Field, dtype: Any) -> tuple[Field, float]:
    """A field that single precision can square whatever the scale of the weights, and the factor taken out."""
    if dtype == np.float64:
        return field, 1.0
    scale = float(np.sqrt(allsum(field.comm, np.vdot(field.values, field.values)))) or 1.0
    return replace(field, values=field.values / scale), scale
