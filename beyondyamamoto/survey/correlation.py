"""PairwiseFFT2PCF: nbodykit's survey correlation function, by FFT."""

import logging
from dataclasses import astuple
from functools import reduce
from typing import Any

import numpy as np
from nbodykit import CurrentMPIComm
from nbodykit.algorithms.paircount_tpcf.tpcf import BasePairCount2PCF, SurveyData2PCF
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.cosmology import Cosmology
from threadpoolctl import threadpool_limits

from ..estimators.pair_sums import PairSums
from ..grids.machine import require_memory
from .cache import Entry, RandomsCache, checked_cache
from .counts import Counter
from .landy_szalay import Count, Estimate, Wedges
from .notices import warn
from .options import Method, checked_poles, number
from .plan import check_bins, make_plan
from .sky import SkyCatalog, distance_of
from .storage import FORMAT_VERSION, PathLike, load_into, save_state

_COUNTS = ("D1D2", "D1R2", "D2R1", "R1R2")
_PARENT_ATTRS = ("mode", "edges", "Nmu", "pimax", "cosmo", "ra", "dec", "redshift", "weight", "show_progress", "config")
Window = tuple[dict[str, PairSums], float]


class PairwiseFFT2PCF(SurveyData2PCF):
    """Correlation function multipoles of a survey, about each pair's midpoint or bisector.

    Takes every argument of ``SurveyData2PCF``. Bins that the mesh cannot resolve are filled
    by counting pairs. With ``data1=None`` only the window is measured. Modes 'projected' and
    'angular' go to the parent's pair counter. The definitions are in docs/method.rst.

    Parameters
    ----------
    los, order, series, norm, tolerance, cache
        As for ``PairwiseFFTPower``. ``tolerance`` applies at every order.
    poles : sequence of int
        The multipoles to report.
    cellsize : float, optional
        The side of the mesh's cells in Mpc/h. By default, the quickest that resolves the bins.
    count_below : float, optional
        Count pairs in the bins that start below this separation. By default, 4 cells.
    resampler : 'tsc', 'pcs', 'cic' or 'nnb'
        How objects are painted.

    Attributes
    ----------
    corr, D1D2, D1R2, D2R1, R1R2 : BinnedStatistic
        As in the parent. ``R1R2`` can be passed to a later measurement with the same randoms.
    poles : BinnedStatistic
        ``corr_l`` (Landy-Szalay), ``windowed_l`` (the paper's estimator) and ``window_l``, over ``r``.
    terms : BinnedStatistic or None
        The same over ``r`` and ``order``: each term before any Hermite weight. None for order='exact'.
    """

    logger = logging.getLogger("PairwiseFFT2PCF")
    attrs: dict[str, Any]
    poles: Any
    terms: Any

    def __init__(
        self, mode: str, data1: Any, randoms1: Any, edges: Any, cosmo: Any = None, Nmu: int | None = None,
        pimax: float | None = None, data2: Any = None, randoms2: Any = None, R1R2: Any = None, ra: str = "RA",
        dec: str = "DEC", redshift: str = "Redshift", weight: str = "Weight", show_progress: bool = False, *,
        los: str = "midpoint", order: int | str = "exact", series: str = "hermite", poles: Any = (0, 2, 4),
        cellsize: float | None = None, count_below: float | None = None, resampler: str = "tsc",
        norm: float | None = None, tolerance: float = 1e-4, cache: RandomsCache | None = None, **config: Any,
    ) -> None:  # fmt: skip
        if not hasattr(randoms1, "comm") or not (data1 is None or hasattr(data1, "comm")):
            raise ValueError("data1 and randoms1 must be nbodykit catalogues; ArrayCatalog makes one from arrays")
        if data1 is None:
            data1, data2 = randoms1, randoms2
        BasePairCount2PCF.__init__(
            self, mode, data1, edges, Nmu=Nmu, pimax=pimax, randoms1=randoms1, randoms2=randoms2, data2=data2, R1R2=R1R2,
            cosmo=cosmo, ra=ra, dec=dec, redshift=redshift, weight=weight, show_progress=show_progress, config=config,
        )  # fmt: skip
        self.attrs.update(los=los, order=order, series=series, poles=list(checked_poles(poles)), cellsize=cellsize)
        self.attrs.update(count_below=count_below, resampler=resampler, tolerance=tolerance)
        self._norm, self._cache = None if norm is None else number("norm", norm), checked_cache(cache)
        self.poles, self.terms, self._cellsize = None, None, cellsize
        self.run()

    def run(self) -> None:
        """Measure the correlation function, and set the attributes and ``attrs``."""
        attrs = self.attrs
        method = Method(attrs["los"], attrs["order"], attrs["series"], attrs["tolerance"])
        if attrs["mode"] in ("projected", "angular"):
            if self.comm.rank == 0:
                self.logger.info("mode=%r has no multipoles, so nbodykit's pair counter measures it", attrs["mode"])
            if attrs["mode"] == "projected" and method.los != "midpoint":
                raise ValueError(f"mode='projected' is counted by Corrfunc, which has no los={method.los!r}; omit los=")
            self.attrs = {name: attrs[name] for name in _PARENT_ATTRS}
            try:
                super().run()
            finally:
                self.attrs = {**attrs, "bin_source": ["nbodykit"] * (len(attrs["edges"]) - 1)}
            return
        check_bins(attrs)
        with threadpool_limits(1):
            data, randoms = self._catalogs()
            first = self._entry(randoms[0])
            second = first if randoms[1] is randoms[0] else self._entry(randoms[1])
            plan, cost = make_plan(attrs, method, data, randoms, self.comm.size)
            require_memory(self.comm, cost.memory, f"raise cellsize from {plan.resolution.cell:g}")
            if self.comm.rank == 0:
                self.logger.info("cells of %g Mpc/h; pairs are counted in %d bin(s)", *astuple(plan.resolution))
            counter = Counter(plan, data, randoms, [first, second])
            settings = {**plan.settings(), "randoms checksum": [str(r.summary.checksum) for r in randoms]}
            window = self._given_window(settings) or first.get(repr(settings), counter.window)
            self._estimate(counter, window, settings)

    def _catalogs(self) -> tuple[list[SkyCatalog], list[SkyCatalog]]:
        """The data and the randoms of both sides. A catalogue given twice is one object."""
        distance, made = distance_of(self.attrs["cosmo"]), {}
        result = []
        for name in ("randoms1", "randoms2", "data1", "data2"):
            catalog = getattr(self, name.replace("2", "1") if getattr(self, name) is None else name)
            if getattr(catalog, "comm", self.comm) != self.comm:
                raise ValueError(f"{name} and data1 have different communicators; create both with the same comm=")
            if id(catalog) not in made:
                made[id(catalog)] = SkyCatalog(catalog, name, self.attrs, distance)
            result.append(made[id(catalog)])
        return result[2:], result[:2]

    def _entry(self, randoms: SkyCatalog) -> Entry:
        """Where to keep what is measured from these randoms."""
        cache, slot = self._cache or RandomsCache(), f"correlation function, {randoms.label}"
        tokens = randoms.reader.tokens() if self._cache else ()  # they hash whole columns, and only a later use reads them
        settings = {"cellsize": self._cellsize, "resampler": self.attrs["resampler"]}
        settings["cosmo's distances to z = 0.1 and 0.5"] = randoms.distance(np.array([0.1, 0.5])).tolist()
        entry = cache.find(self.comm, slot, settings, tokens, lambda: randoms.summary)
        entry = entry or cache.fill(self.comm, slot, Entry(settings, tokens, randoms.summary.checksum))
        randoms.summary = entry.get("summary", lambda: randoms.summary)
        return entry

    def _given_window(self, settings: dict[str, Any]) -> Window | None:
        """The sums in the ``R1R2`` argument, if it has them."""
        given = getattr(self.R1R2, "R1R2", self.R1R2)
        if given is None:
            return None
        saved = getattr(given, "attrs", {}).get("window")
        if saved is None:
            warn("R1R2 holds no window multipoles, so the randoms' pairs are measured again. "
                 "To save that time, pass the R1R2 of an earlier PairwiseFFT2PCF.")  # fmt: skip
            return None
        for name, value in settings.items():
            if saved["settings"][name] != value:
                raise ValueError(
                    f"R1R2 was measured with {name} = {saved['settings'][name]}, not {value}. "
                    "Use the same randoms, cosmology and settings, or omit R1R2="
                )
        return {source: PairSums(**arrays) for source, arrays in saved["sums"].items()}, saved["overlap"]

    def _estimate(self, counter: Counter, window: Window, settings: dict[str, Any]) -> None:
        attrs, plan, (parts, overlap) = self.attrs, counter.plan, window
        (d1, d2), (r1, r2) = ([catalog.summary for catalog in side] for side in (counter.data, counter.randoms))
        dd = dr = rd = rr = Count(reduce(PairSums.joined, parts.values()), r1, r2)
        if counter.data != counter.randoms:
            sides = [(d1, d2), (d1, r2), (r1, d2)]
            dd, dr, rd = (Count(sums, *side) for sums, side in zip(counter.with_data(parts), sides, strict=True))
        norm = self._norm or counter.alphas[0] * counter.alphas[1] * overlap
        if not norm > 0:
            warn("The randoms are too sparse, or overlap too little, to measure the normalisation, so windowed_l and "
                 "window_l are NaN. corr and corr_l do not need it. Pass norm= to set it.")  # fmt: skip
            norm = np.nan
        estimate = Estimate(plan, attrs["mode"], dd, dr, rd, rr, norm, overlap)
        self.poles, terms = estimate.multipoles(tuple(attrs["poles"]))
        self.terms = None if plan.method.exact else terms
        self.corr = estimate.wedges()
        self.corr.measured = self.poles
        self.D1D2, self.D1R2, self.D2R1, self.R1R2 = (estimate.pair_counts(count) for count in (dd, dr, rd, rr))
        sums = {source: part.arrays() for source, part in parts.items()}
        self.R1R2.attrs["window"] = {"settings": settings, "sums": sums, "overlap": overlap}

        cell, counted, error = plan.resolution.cell, plan.resolution.counted, np.maximum(dd.sums.error, rr.sums.error)
        attrs.update({"cellsize": cell, "bin_source": ["pairs"] * counted + ["mesh"] * (len(error) - counted)})
        attrs.update(alpha=counter.alphas[0], norm=norm, kernel_error=float(error.max()), kernel_error_by_bin=error)
        rows = [plan.ells.index(ell) for ell in attrs["poles"]]
        series = estimate.anisotropy_terms() if dd is rr else estimate.corr_terms
        attrs.update(plan.method.truncation(series[:, rows], estimate.poisson[rows], "Poisson error"))
        inner, outer = max(min(r1.near, r2.near) - 1.5 * cell, 0), max(r1.far, r2.far)
        plan.method.check_error(error, self.poles.coords["r"], inner, outer)
        self.poles.attrs.update(attrs)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if not isinstance(self.attrs["cosmo"], Cosmology | None):  # astropy's, which nbodykit's JSON cannot hold
            state["attrs"] = {**self.attrs, "cosmo": str(self.attrs["cosmo"])}
        for name in ("poles", "terms"):
            table = getattr(self, name)
            state[name] = None if table is None else {**table.__getstate__(), "attrs": {}}
        state["count_attrs"] = {name: getattr(self, name).attrs for name in _COUNTS if self.poles is not None}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        tables, count_attrs = [state.pop(name, None) for name in ("poles", "terms")], state.pop("count_attrs", {})
        super().__setstate__(state)
        self.poles, self.terms = (BinnedStatistic.from_state(table) if table else None for table in tables)
        if self.poles is not None:
            self.poles.attrs.update(self.attrs)
            self.corr = self.corr.copy(Wedges)
            self.corr.measured = self.poles
        for name, attrs in count_attrs.items():
            getattr(self, name).attrs.update(attrs)
            getattr(self, name)._fields_to_sum = ["npairs", "wnpairs"]

    def save(self, output: PathLike) -> None:
        """Write the result as JSON, which ``SurveyData2PCF.load`` opens too. A failure leaves an earlier file whole."""
        save_state(self.comm, self.__getstate__(), output)

    @classmethod
    @CurrentMPIComm.enable
    def load(cls, output: PathLike, comm: Any = None) -> "PairwiseFFT2PCF":
        """Open a result saved by this class or by its parent."""
        result = object.__new__(cls)
        return load_into(result, output, comm, result.__setstate__)
