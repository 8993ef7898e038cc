"""PairwiseFFT2PCF: nbodykit's survey correlation function, by FFT."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
from nbodykit import CurrentMPIComm
from nbodykit.algorithms.paircount_tpcf.tpcf import BasePairCount2PCF, SurveyData2PCF
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.cosmology import Cosmology

from ..checks import checked_poles, checked_theta_cut
from ..files.coordinates import comoving_distance
from ..messages import named, option
from ..model import Modelled
from ..parallel.machine import one_blas_thread, warn_of_lone_tasks
from ..results.correlation import BY_REGION
from ..results.correlation_tables import PAIR_COUNTS, SHIFTED_COUNT
from ..results.covariance import Resampled
from ..results.storage import FORMAT_VERSION, PathLike, State
from ..saving import comm_of_copy, load_state, restore, save_state
from ..survey.adapters import SkyColumns, require_catalog, sky_catalog
from ..survey.cache import RandomsCache, checked_cache
from ..survey.catalog import Catalog, remembered
from ..survey.jackknife_regions import checked_jackknife
from ..survey.mesh_norm import checked_norm
from ..survey.pair_weights import PairWeights, pair_weight_attrs
from ..survey.tracer import Tracer
from .measure import check_catalogs, measure_correlation
from .options import PARENT_MODES, CorrelationOptions, as_pair_count, parent_attrs, sign_npairs
from .wedges import AsMeasured, Wedges


class PairwiseFFT2PCF(Modelled, Resampled, SurveyData2PCF):
    """Correlation function multipoles of a survey, about each pair's midpoint or bisector.

    This is eq. 2.10 of Philcox & Slepian (2021), and its Landy-Szalay correction for the survey's
    edges. Bins that the mesh cannot resolve are filled by counting pairs. The arguments up to
    ``show_progress`` are those of ``SurveyData2PCF``. The measurement runs at once, and every
    rank must take part.

    Parameters
    ----------
    mode : {'1d', '2d', 'projected', 'angular'}
        Bins of separation, or of separation and μ. nbodykit's pair counter measures the other two.
    data1 : CatalogSource or None
        The galaxies at end 1 of each pair. With None, only the window is measured.
    randoms1 : CatalogSource
        Their randoms.
    edges : array_like, (bins + 1,)
        The edges of the bins of separation in Mpc/h, from 0 or more.
    cosmo : Cosmology
        Turns redshifts into distances: nbodykit's, astropy's, or any object whose
        ``comoving_distance(z)`` is in Mpc/h.
    Nmu : int, optional
        For mode '2d', the number of equal wedges in 0 ≤ μ ≤ 1.
    pimax : float, optional
        For mode 'projected', the longest separation along the line of sight in Mpc/h.
    data2, randoms2 : CatalogSource, optional
        Those at end 2. By default, the same as at end 1.
    R1R2 : BinnedStatistic, optional
        The ``R1R2`` of an earlier result with the same randoms and options, to save its time.
    ra, dec : str, default 'RA', 'DEC'
        The columns of the angles, in degrees.
    redshift, weight : str, default 'Redshift', 'Weight'
        The columns of the redshift and of the total weight.
    show_progress : bool, default False
        For nbodykit's pair counter.
    los : {'midpoint', 'bisector', 'endpoint'}, default 'midpoint'
        The line of sight: eq. 2.14, eq. 6.2, or Yamamoto's (eq. 2.13) on end 2.
    order : int or 'exact', default 'exact'
        The last term of the series (eq. 4.2 or 6.1), up to 8. 'exact' has no series.
    series : {'hermite', 'taylor', 'even'}, default 'hermite'
        How the midpoint's terms are summed: by two-point interpolation, or in the paper's
        all-parity (eq. 4.2) or parity-even (eq. 4.9) form.
    poles : sequence of int, default (0, 2, 4)
        The multipoles ℓ to report.
    cellsize : float, optional
        The side of the mesh's cells in Mpc/h. By default, the quickest of up to 5 Mpc/h that
        resolves the bins, unless counting every pair is quicker.
    count_below : float, optional
        Count pairs in the bins that start below this separation, in Mpc/h. By default, 4 cells.
    resampler : {'tsc', 'pcs', 'cic', 'nnb'}, default 'tsc'
        How objects are painted.
    norm : float or 'mesh', optional
        The normalisation A in (h/Mpc)³, or 'mesh' as for `PairwiseFFTPower`. By default it is
        measured from the randoms.
    tolerance : float, default 1e-4
        The mean error allowed in L_ℓ(μ) for one pair, at any order: 1e-8 to 0.1.
    cache : RandomsCache, optional
        Keeps the randoms' field and pair sums for many data catalogues.
    shifted1, shifted2 : CatalogSource, optional
        For a reconstructed survey, the displaced randoms S at each end. The estimate is then
        (DD − DS − SD + SS) / RR. ``shifted2`` is ``shifted1`` unless a second tracer is given
        with ``randoms2``.
    theta_cut : float, optional
        Leave out of every count the pairs that are closer on the sky than this, in degrees. DESI
        takes 0.05. A wedge that this empties is NaN, and `uncut` gives the whole measurement.
    position : str, optional
        A column of Cartesian positions in Mpc/h from the observer, as a reconstruction gives them.
        It takes the place of the angles, the redshift and ``cosmo`` in every catalogue.
    pair_weights : PairWeights, optional
        Pairwise inverse probabilities and angular weights, for galaxies that are close on the sky.
    jackknife : int or str, optional
        A number of regions to make on the sky, or a column of every catalogue that names them. The
        methods `jackknife` and `jackknife_covariance` then give the samples and their covariance.
    **config
        Options that tune nbodykit's pair counter, such as ``domain_factor``.

    Attributes
    ----------
    corr, D1D2, D1R2, D2R1, R1R2 : BinnedStatistic
        As in the parent. With shifted randoms, ``D1R2`` and ``D2R1`` hold the pairs with those,
        and ``S1S2`` their own.
    poles : BinnedStatistic
        ``r`` in Mpc/h, ``corr_ℓ`` (Landy-Szalay), ``windowed_ℓ`` (the paper's estimator) and
        ``window_ℓ`` (the same for the randoms).
    terms : BinnedStatistic or None
        The same over ``r`` and ``order``: each term before any Hermite weight, but with the even
        series' Euler numbers. None for ``order='exact'``.
    attrs : dict
        The options, ``cellsize``, ``resolution`` (the scale in Mpc/h below which mesh bins are
        smoothed, or 0 if every pair was counted), ``cross``, ``alpha``, ``norm`` (the A used),
        ``bin_source`` ('pairs' or 'mesh' for each bin), ``kernel_error``, ``kernel_error_by_bin``,
        ``truncation_error`` (in Poisson errors) and ``truncation_error_by_bin``, (poles, bins).
        ``zeff`` is the effective redshift, and ``inputs`` records the catalogues.
        ``jackknife.regions`` lists any regions, and ``jackknife.centres`` has the directions of
        those that we made.
    """

    logger = logging.getLogger("PairwiseFFT2PCF")
    attrs: dict[str, Any]
    corr: Any
    R1R2: Any
    poles: Any = None
    terms: Any = None

    def __init__(
        self,
        mode: str,
        data1: Any,
        randoms1: Any,
        edges: Any,
        cosmo: Any = None,
        Nmu: int | None = None,
        pimax: float | None = None,
        data2: Any = None,
        randoms2: Any = None,
        R1R2: Any = None,
        ra: str = "RA",
        dec: str = "DEC",
        redshift: str = "Redshift",
        weight: str = "Weight",
        show_progress: bool = False,
        *,
        los: str = "midpoint",
        order: int | str = "exact",
        series: str = "hermite",
        poles: Any = (0, 2, 4),
        cellsize: float | None = None,
        count_below: float | None = None,
        resampler: str = "tsc",
        norm: float | str | None = None,
        tolerance: float = 1e-4,
        cache: RandomsCache | None = None,
        shifted1: Any = None,
        shifted2: Any = None,
        theta_cut: float | None = None,
        position: str | None = None,
        pair_weights: PairWeights | None = None,
        jackknife: int | str | None = None,
        **config: Any,
    ) -> None:
        if not hasattr(randoms1, "comm") or not (data1 is None or hasattr(data1, "comm")):
            raise ValueError(
                f"{named('data1')} and {named('randoms1')} must be nbodykit catalogues; "
                "ArrayCatalog makes one from arrays"
            )
        if data1 is None and (shifted1 is not None or shifted2 is not None):
            raise ValueError(
                f"the window is that of the unshifted randoms; omit {option('shifted1')}"
            )
        if data1 is None:
            data1 = randoms1
            data2 = randoms2
        BasePairCount2PCF.__init__(
            self,
            mode,
            data1,
            edges,
            Nmu=Nmu,
            pimax=pimax,
            randoms1=randoms1,
            randoms2=randoms2,
            data2=data2,
            R1R2=R1R2,
            cosmo=cosmo,
            ra=ra,
            dec=dec,
            redshift=redshift,
            weight=weight,
            show_progress=show_progress,
            config=config,
            los=los,
            order=order,
            series=series,
            poles=list(checked_poles(poles)),
            cellsize=cellsize,
            count_below=count_below,
            resampler=resampler,
            tolerance=tolerance,
            theta_cut=checked_theta_cut(theta_cut),
            position=position,
            jackknife=checked_jackknife(jackknife),
            **pair_weight_attrs(pair_weights),
        )
        self._norm = checked_norm(norm)
        self.shifted1 = shifted1
        self.shifted2 = shifted2
        self._cache = checked_cache(cache)
        self._asked = {"cellsize": cellsize, "R1R2": R1R2}
        self._chosen_cellsize: float | None = None
        self.run()

    def run(self) -> None:
        """Measure the correlation function, and set the tables and ``attrs``."""
        warn_of_lone_tasks()
        self._restore_arguments()
        if self.attrs["mode"] in PARENT_MODES:
            self._run_parent()
            return
        options = CorrelationOptions.from_attrs(self.attrs)
        self._from_randoms: dict[str, Any] = {}
        with one_blas_thread():
            state = measure_correlation(
                self.attrs,
                options,
                *self._tracers(),
                norm=self._norm,
                cache=self._cache,
                R1R2=self.R1R2,
            )
        self.__setstate__(state)
        self._chosen_cellsize = self.attrs["cellsize"]

    def _restore_arguments(self) -> None:
        """A run stores its cell and its RR in the arguments' place. The next must not use them."""
        if self.attrs["cellsize"] == self._chosen_cellsize:
            self.attrs = {**self.attrs, "cellsize": self._asked["cellsize"]}
        self._asked = {**self._asked, "cellsize": self.attrs["cellsize"]}
        if self.R1R2 is getattr(self, "_own_R1R2", None):
            self.R1R2 = self._asked["R1R2"]

    def _run_parent(self) -> None:
        attrs = self.attrs
        for_parent = parent_attrs(attrs)
        if self.shifted1 is not None or self.shifted2 is not None:
            raise ValueError(f"mode={attrs['mode']!r} is nbodykit's, and takes no shifted randoms")
        for name in ("theta_cut", "position", "pair_weights", "jackknife"):
            if attrs.get(name):
                raise ValueError(
                    f"mode={attrs['mode']!r} is nbodykit's, and takes no {option(name)}"
                )
        check_catalogs(*self._tracers())
        if self.comm.rank == 0:
            self.logger.info(
                "mode=%r has no multipoles, so nbodykit's pair counter measures it", attrs["mode"]
            )
        self.R1R2 = as_pair_count(self.R1R2)
        self.attrs = for_parent
        try:
            super().run()
        finally:
            self.attrs = {**attrs, "bin_source": ["nbodykit"] * (len(attrs["edges"]) - 1)}
        for name in PAIR_COUNTS:
            sign_npairs(getattr(self, name))
        self._own_R1R2 = self.R1R2

    def _open(self, source: Any, label: str) -> Catalog:
        """A ``source`` of objects, with this measurement's columns and cosmology."""
        attrs = self.attrs
        require_catalog(source, label, self.comm)
        position, distance = attrs.get("position"), None
        if position is None and attrs["mode"] != "angular":
            if isinstance(attrs["cosmo"], str):
                raise ValueError(
                    "this result's cosmology was saved as text; set result.attrs['cosmo'] to it "
                    "again"
                )
            distance = comoving_distance(attrs["cosmo"])
        names = SkyColumns(*(attrs[name] for name in SkyColumns._fields))
        return sky_catalog(source, label, names, distance, position)

    def _tracers(self) -> tuple[Tracer, Tracer]:
        """The fields at the two ends of a pair. A catalogue that is given twice is one object."""
        opened: dict[int, Catalog] = {}

        def catalog(*choices: str) -> Any:
            """The first of these arguments that was given, if any was."""
            for name in choices:
                source = getattr(self, name)
                if source is not None:
                    return remembered(opened, id(source), partial(self._open, source, named(name)))

        randoms1, randoms2 = catalog("randoms1"), catalog("randoms2", "randoms1")
        data1, data2 = catalog("data1"), catalog("data2", "data1")
        # A second tracer with randoms of its own is reconstructed only if it has its own shifted.
        own_randoms = self.randoms2 is not None and (data2, randoms2) != (data1, randoms1)
        shifted1 = catalog("shifted1")
        shifted2 = catalog("shifted2") if own_randoms else catalog("shifted2", "shifted1")
        return (
            Tracer(data1, randoms1, None if shifted1 is randoms1 else shifted1),
            Tracer(data2, randoms2, None if shifted2 is randoms2 else shifted2),
        )

    def _randoms_sources(self, randoms: Any, randoms2: Any, count: int) -> list[Any]:
        given = {"randoms1": randoms}
        if count > 1:
            given["randoms2"] = randoms2
        elif randoms2 is not None and randoms2 is not randoms:
            raise ValueError(
                f"this result has one set of randoms, so it takes no {option('randoms2')}"
            )
        return [getattr(self, name, None) if each is None else each for name, each in given.items()]

    def _open_randoms(self, source: Any, argument: str, record: dict[str, Any]) -> Catalog:
        return self._open(source, named(argument))

    def __getstate__(self) -> State:
        state = super().__getstate__()
        for name in ("poles", "terms"):
            table = getattr(self, name)
            state[name] = None if table is None else {**table.__getstate__(), "attrs": {}}
        counts = list(PAIR_COUNTS)
        if self.attrs.get("shifted"):
            counts.append(SHIFTED_COUNT)
            state[SHIFTED_COUNT] = getattr(self, SHIFTED_COUNT).data
        state["count_attrs"] = {name: getattr(self, name).attrs for name in counts}
        measurement = getattr(self.corr, "measurement", None)
        if measurement and not np.array_equal(measurement.corr, self.corr["corr"], equal_nan=True):
            state["unedited_corr"] = measurement.corr
        state["format_version"] = FORMAT_VERSION
        state = self._whole_state(state)
        return {**state, "attrs": _with_saved_cosmology(state["attrs"])}

    def __setstate__(self, state: State) -> None:
        self._stored = state
        self.comm = getattr(self, "comm", comm_of_copy())
        state = {name: value for name, value in state.items() if name not in ("parts", BY_REGION)}
        poles = state.pop("poles", None)
        terms = state.pop("terms", None)
        count_attrs = state.pop("count_attrs", {})
        unedited = state.pop("unedited_corr", None)
        shifted = state.pop(SHIFTED_COUNT, None)
        super().__setstate__(state)
        self._own_R1R2 = self.R1R2
        if shifted is not None:
            dims = self.corr.dims
            table = type(self.R1R2)(dims, [self.corr.edges[dim] for dim in dims], shifted)
            setattr(self, SHIFTED_COUNT, table)
        self.poles = BinnedStatistic.from_state(poles) if poles else None
        self.terms = BinnedStatistic.from_state(terms) if terms else None
        if self.poles is not None:
            self.poles.attrs.update(self.attrs)
            self.corr = self.corr.copy(Wedges)
            as_measured = self.corr["corr"].copy() if unedited is None else unedited
            self.corr.measurement = AsMeasured(self.poles, as_measured)
        for name, attrs in count_attrs.items():
            table = getattr(self, name)
            table.attrs.update(attrs)
            table._fields_to_sum = ["npairs", "wnpairs"]

    def save(self, output: PathLike) -> None:
        """Write the result as JSON, which ``SurveyData2PCF.load`` opens too.

        Parameters
        ----------
        output : path
            The file. A failure leaves an earlier one whole. A cosmology that is not nbodykit's
            is saved as text.
        """
        save_state(self.comm, self.__getstate__(), output)

    @classmethod
    @CurrentMPIComm.enable
    def load(cls, output: PathLike, comm: Any = None) -> PairwiseFFT2PCF:
        """Open a result saved by this class or by its parent.

        Parameters
        ----------
        output : path
            The file.
        comm : MPI.Comm, optional
            The ranks, which must all call this. By default, nbodykit's current ones.
        """
        return restore(cls, cls.__setstate__, load_state(comm, output), output, comm)


def _with_saved_cosmology(attrs: dict[str, Any]) -> dict[str, Any]:
    """The ``attrs``, with any cosmology that is not nbodykit's as text, in a join's parts too."""
    saved = dict(attrs)
    if not isinstance(attrs["cosmo"], (Cosmology, dict, type(None))):
        saved["cosmo"] = str(attrs["cosmo"])
    if "parts" in attrs:
        saved["parts"] = list(map(_with_saved_cosmology, attrs["parts"]))
    return saved
