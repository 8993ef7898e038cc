"""The model of a measurement: its matrices, its expectation and its covariance.

Each part of a survey becomes a `Statistic`, which is a kernel between two selections. Its expected
value is the sum over pairs of the kernel times xi, less what an integral constraint removes.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Callable, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from .accuracy import Accuracy
from .checks import checked_edges, checked_theory_edges, ordered_poles
from .constraints.sums import constrained_sums
from .covariance.assemble import covariance
from .files.in_memory import column_source
from .kernels.statistic import Statistic, kernel_of
from .messages import named, on_root, option, warn
from .results.covariance import GaussianCovariance
from .results.matrix_file import joined_matrix_attrs
from .results.measurement import Measurement
from .results.record import Inputs
from .results.rows import Rows
from .results.views import View, measurement_of, result_like
from .results.window_matrix import WindowMatrix
from .survey.catalog import Catalog, remembered
from .survey.overlap import overlap
from .survey.regions import RADIAL, Constraint, checked_constraint, shares_of_parts
from .survey.selection import Selection, require_same
from .theory.any_function import AnyFunction
from .theory.fitted import check_total_power, checked_theory, default_edges, fitted_theory
from .theory.linear import LinearBins, LinearField
from .theory.multipoles import PowerBins, PowerMultipoles, Theory

_RECORDED_ATTRS = ("los", "order", "series", "cell_offset", "norm", "theta_cut")
_SAME_SHARE = 0.15  # of the randoms with this part's redshifts: regions' weights explain that much


class Modelled(View):
    """A result that can be predicted from theory. Each statistic fills in two methods."""

    comm: Any
    _from_randoms: dict[Any, Any]

    def _randoms_sources(self, randoms: Any, randoms2: Any, count: int) -> list[Any]:
        """The user's ``randoms`` and ``randoms2``, or else the result's own, or else None.

        The result was measured with this ``count`` of sets of randoms.
        """
        raise NotImplementedError

    def _open_randoms(self, source: Any, argument: str, record: dict[str, Any]) -> Catalog:
        """One such ``source``, given as this ``argument``, with the weights in its ``record``."""
        raise NotImplementedError

    def window_matrix(
        self,
        k_edges: ArrayLike,
        poles: Any = (0, 2, 4),
        integral_constraint: bool | str = False,
        *,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        randoms2: Any = None,
        accuracy: Accuracy | None = None,
    ) -> WindowMatrix:
        """The matrix from theory multipoles to the expected measurement. Every rank takes part.

        The theory is about the result's own line of sight, constant within each of its bins,
        0 outside them, and without shot noise.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,)
            The edges of the theory's bins, which must cover the result's: in h/Mpc for a power
            spectrum, and separations in Mpc/h for a correlation function.
        poles : sequence of int, default (0, 2, 4)
            The theory's multipoles, in the order of the columns. Two tracers have odd ones too.
        integral_constraint : {False, 'global', 'radial'}, default False
            Which mean densities were taken from the data: that of the survey (also ``True``), or
            that at every distance, as when the randoms have the data's redshifts.
        regions : str, optional
            A column of the randoms, of names or numbers. The constraint holds within each region.
        shared_regions : bool or dict or float, default False
            For regions that reach over several parts of a survey, as DESI's do over both caps.
            On a join, True: a region's name then means one region across all the parts. On one
            part, its share of the galaxies of each such region, by name; or without ``regions``,
            one number.
        randoms, randoms2 : CatalogSource, optional
            For a result that was loaded from a file: the randoms that it was measured with, and
            those of a second tracer. A power spectrum also takes the ``FKPCatalog`` or its mesh.
            For a join, a list with those of each part.
        accuracy : Accuracy, optional
            Smaller samples of the randoms make a quicker, rougher matrix.

        Returns
        -------
        WindowMatrix
            ``matrix @ theory + offset`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges, poles = checked_theory_edges(k_edges), ordered_poles(poles)
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        model = _Model(self, constraint, randoms, randoms2, accuracy)
        theory = model.kernels[0].multipoles(edges, poles)
        statistics = model.statistics(theory)
        model.kernels[0].check_theory_poles(poles)
        return model.multipole_matrix(statistics, theory, poles).checked()

    def linear_matrix(
        self,
        k_edges: ArrayLike,
        bias: Any,
        growth_rate: Any,
        alpha: Any = 0,
        *,
        growth: Any = 1,
        scale_dependent_bias: tuple[Any, ArrayLike] | None = None,
        integral_constraint: bool | str = False,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        randoms2: Any = None,
        accuracy: Accuracy | None = None,
    ) -> WindowMatrix:
        """The matrix from the real-space linear P(k) to the expected measurement, at any angle.

        The field is taken as D [b δ + f (∂²/∂r² + (α/r) ∂/∂r) ∇⁻²δ]. Each of b, f, α and D is a
        number, or a function of an array of distances in Mpc/h, or two of those for two tracers.

        The first call measures the randoms, and every rank takes part. Later calls with the same
        ``k_edges`` take milliseconds and do not communicate, if they change only numbers and the
        amplitudes of functions. A function of a new shape costs another sum, on every rank.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,)
            The edges in h/Mpc of the bins in which P(k) is constant. It is 0 outside them.
        bias : float or callable
            The linear bias b.
        growth_rate : float or callable
            The growth rate f.
        alpha : float or callable, default 0
            d ln(r² n̄) / d ln r: 2 for a constant density.
        growth : float or callable, default 1
            The growth factor D, relative to the time at which P(k) is given.
        scale_dependent_bias : (amplitude, shape), optional
            The bias gains ``amplitude``, which is given as ``bias`` is, times ``shape``, which has
            a value for each theory bin. :class:`~beyondyamamoto.LinearTheory` makes them for f_NL.
        integral_constraint, regions, shared_regions, accuracy : optional
            As for `window_matrix`.
        randoms, randoms2 : CatalogSource, optional
            As for `window_matrix`. They are read only the first time, or if their column of
            ``regions`` has been replaced.

        Returns
        -------
        WindowMatrix
            ``matrix @ P + offset`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_theory_edges(k_edges)
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        field = LinearField(bias, growth_rate, alpha, growth, scale_dependent_bias, len(edges) - 1)
        if self.attrs.get("shifted"):
            warn(
                "This result is of a reconstructed field, and linear_matrix does not model the "
                "reconstruction. It holds if the randoms were shifted as the galaxies were "
                "(RecSym). If redshift-space distortions were removed, use "
                f"{named('window_matrix')}."
            )

        model = _Model(self, constraint, randoms, randoms2, accuracy)
        matrices = []
        for statistic in model.statistics(LinearBins(None, edges), trust_earlier=True):
            earlier = statistic.kept.setdefault("linear shapes", [])
            shapes, amplitudes = field.expanded((statistic.first, statistic.second), earlier)
            response = _remembered_response(statistic, LinearBins(shapes, edges))
            columns = np.einsum("rtk,tk->rk", response.sums, amplitudes)
            attrs = {"theory": "linear", **field.attrs()}
            matrices.append(_window_matrix(statistic, response, columns, edges, (0,), attrs))
        return _joined_like(model.measurement, iter(matrices)).checked()

    def expected(
        self,
        correlation: Callable[[NDArray, NDArray, NDArray], ArrayLike],
        integral_constraint: bool | str = False,
        *,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        randoms2: Any = None,
        accuracy: Accuracy | None = None,
    ) -> NDArray:
        """The expected measurement for any correlation function. Every rank takes part.

        Parameters
        ----------
        correlation : callable
            ``correlation(r1, r2, separation)`` is ξ between the first field at the distance r1 and
            the second at r2. It takes arrays in Mpc/h, and is sampled every 0.5 Mpc/h or closer, up
            to separations of 170 Mpc/h, and every 0.3% beyond.
        integral_constraint, regions, shared_regions, randoms, randoms2, accuracy : optional
            As for `window_matrix`.

        Returns
        -------
        ndarray, (poles × bins,)
            What a window matrix times its theory would be. That matrix's ``offset`` is not in it.
        """
        if not callable(correlation):
            raise TypeError(
                f"correlation must be a function of r1, r2 and the separation, not a "
                f"{type(correlation).__name__}. For a table of multipoles, use window_matrix"
            )
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        model = _Model(self, constraint, randoms, randoms2, accuracy)
        matrices = []
        for statistic in model.statistics():
            theory = AnyFunction.of(correlation, statistic)
            response = _response(statistic, theory)
            column, attrs = theory.columns(response.sums, ()), {"theory": "function"}
            matrices.append(
                _window_matrix(statistic, response, column, np.arange(2.0), (0,), attrs)
            )
        return _joined_like(model.measurement, iter(matrices)).checked().matrix[:, 0]

    def gaussian_covariance(
        self,
        k_edges: ArrayLike | None = None,
        theory: ArrayLike | None = None,
        poles: Any = (0, 2, 4),
        integral_constraint: bool | str = False,
        *,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        accuracy: Accuracy | None = None,
    ) -> GaussianCovariance:
        """The covariance of this measurement, if the field is Gaussian. Every rank takes part.

        It has the result's own window, weights, shot noise, bins, line of sight and cut on angles.
        It is for one tracer, without reconstruction.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,), optional
            The edges of the theory's bins in h/Mpc, for either statistic. They should run from 0
            to well past the measurement's own. A fitted theory has its own by default.
        theory : array_like, (poles × theory bins,) or (poles, theory bins), optional
            P_ℓ without shot noise, about the result's line of sight. It is 0 outside its bins.
            By default, a smooth one is fitted to the measurement.
        poles : sequence of int, default (0, 2, 4)
            The theory's multipoles: 0 and any other even ones, in the order of ``theory``.
        integral_constraint, regions, shared_regions, randoms, accuracy : optional
            As for `window_matrix`. Parts that share a region are correlated, which only the
            covariance of their join can hold.

        Returns
        -------
        GaussianCovariance
        """
        if k_edges is None and theory is not None:
            raise ValueError(f"{option('theory')} needs the edges of its bins, {option('k_edges')}")
        if theory is None:
            edges = default_edges() if k_edges is None else checked_theory_edges(k_edges)
        else:
            edges = checked_edges("k_edges", k_edges)
        poles = ordered_poles(poles)
        if 0 not in poles or any(ell % 2 for ell in poles):
            raise ValueError(f"{option('poles', poles)} must be 0 and any other even multipoles")
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        values = None if theory is None else checked_theory(edges, poles, theory)
        refuse_unserved(measurement_of(self))
        model = _Model(
            self, constraint, randoms, None, (accuracy or Accuracy.current()).for_covariance()
        )
        model.kernels[0].check_covariance_theory(edges)
        bins = PowerBins(model.kernels[0].theory_shapes(poles), edges)
        statistics = model.statistics(bins)

        # Fit a theory to the measurement, or check the user's.
        noises, volumes = np.transpose([_noise_and_volume(each) for each in statistics])
        if values is None:
            window = model.multipole_matrix(statistics, bins, bins.shapes.poles)
            noise = np.average(noises, weights=volumes)
            values = on_root(self.comm, lambda: fitted_theory(window, noise, volumes.sum()))
        field = PowerMultipoles(bins.shapes, edges, values)
        if theory is not None:
            check_total_power(field, noises.min())

        # Normalise the covariance of the sums over pairs as the estimator does, from both sides.
        with threadpool_limits(1):
            whole = covariance(statistics, field, constraint.across_parts)
        for _ in range(2):
            blocks = zip(statistics, np.split(whole, len(statistics)))
            whole = np.vstack([statistic.normalise(block) for statistic, block in blocks]).T
        rows = [_rows(statistic, statistic.join_weights) for statistic in statistics]
        attrs = (
            _attrs(each, {"theory": "multipoles", "fitted": theory is None}) for each in statistics
        )
        made = GaussianCovariance.of_parts(
            rows, whole, model.measurement, _joined_attrs(model.measurement, attrs)
        )
        made.theory_edges, made.theory_poles, made.comm = edges, poles, self.comm
        made.theory = values[[bins.shapes.poles.index(ell) for ell in poles]]
        return made.checked()

    def region_shares(
        self, regions: str | None = None, *, randoms: Any = None, randoms2: Any = None
    ) -> list[dict[str, float]]:
        """For each part of a join, its share of each region's galaxies. Every rank takes part.

        These are what ``shared_regions=True`` uses. Give one as ``shared_regions`` to model that
        part alone. For two tracers they are the first one's.

        Parameters
        ----------
        regions, randoms, randoms2 : optional
            As for `window_matrix`.
        """
        model = _Model(self, checked_constraint(True, regions), randoms, randoms2, None)
        return _region_shares(model.read())

    def _leaves(self, measurement: Measurement) -> Iterator[tuple[Modelled, Measurement]]:
        """Each part of a ``measurement`` that is no join, after the result that has its randoms."""
        if not measurement.is_join:
            yield self, measurement
            return
        if not measurement.parts:
            raise ValueError(
                "this result was joined by release 0.1, which did not keep its parts. Make each "
                f"part's matrix, and combine those with {named('beyondyamamoto.join')}"
            )
        results = vars(self).setdefault("_joined_results", [None] * len(measurement.parts))
        for number, part in enumerate(measurement.parts):
            if not isinstance(results[number], Modelled):  # loaded, plain, or nbodykit's own
                results[number] = result_like(self, part, keep_catalogs=False)
            yield from results[number]._leaves(part)

    def _selections(
        self,
        records: list[Any],
        given: Sequence[Any],
        regions: str | None,
        most: int,
        trust_earlier: bool,
    ) -> list[Selection]:
        """Those at the two ends of a pair. A sampler may call this on one rank alone.

        Randoms that the user has ``given`` are read, and checked against the result's ``records``,
        unless ``trust_earlier`` is set and some have been read. They are read again if their column
        of ``regions`` has been replaced. ``most`` is the size of the sample.
        """
        if None in records:
            raise ValueError("this result was measured without randoms, so it has no window")
        kept = vars(self).setdefault("_from_randoms", {})
        earlier = kept.get(("randoms", regions, most))
        is_given = any(each is not None for each in given)
        sources = (
            self._randoms_sources(given[0], given[1], len(records))
            if is_given or not earlier
            else earlier.sources
        )
        labels = [column_source(randoms_in(source), regions) for source in sources]
        same_regions = earlier and all(new is old for new, old in zip(labels, earlier.labels))
        if same_regions and (trust_earlier or not is_given):
            return earlier.selections

        selections = []
        relation = Inputs.from_state(self.attrs.get("inputs", {})).relation
        for source, record, argument in zip(sources, records, ("randoms", "randoms2")):
            if source is None:
                raise ValueError(
                    "this result was loaded from a file, and so no longer has its randoms; "
                    f"pass the same ones as {option(argument)}"
                )
            catalog = self._open_randoms(source, argument, record)
            require_same(record.get("identity", record), catalog.summary, argument, relation)
            selections.append(Selection.of(catalog, most, regions))
            relation = None  # which is known only for the first
        held = sources if regions else [None] * len(sources)  # the user may want the memory back
        kept["randoms", regions, most] = _Read(selections, held, labels)
        return selections


class _Read(NamedTuple):
    """Some selections, what they were read from, and what held their regions' labels then."""

    selections: list[Selection]
    sources: list[Any]
    labels: list[Any]


def randoms_in(given: Any) -> Any:
    """The catalogue of randoms in an FKP mesh or catalogue, or whatever else was ``given``."""
    source = getattr(given, "source", given)
    is_fkp = "randoms" in getattr(source, "attrs", {}).get("species", ())
    return source["randoms"] if is_fkp else source


class _Model:
    """The parts of a ``result``, on their way to a matrix. The other parameters are the user's."""

    def __init__(
        self, result: Modelled, constraint: Constraint, randoms: Any, randoms2: Any, accuracy: Any
    ) -> None:
        if not isinstance(accuracy, (Accuracy, type(None))):
            raise TypeError(f"accuracy={accuracy!r} must be a beyondyamamoto.Accuracy")
        self.measurement = measurement = measurement_of(result)
        self.constraint, self.accuracy = constraint, accuracy or Accuracy.current()
        count = len(measurement.records)
        if constraint.across_parts and not measurement.is_join:
            raise ValueError(
                f"{option('shared_regions', True)} is for a join, whose parts show how each region "
                f"is shared. For this one part, give {option('shared_regions')} its share of each "
                "region's galaxies"
            )
        if constraint.shares and count > 1:
            raise ValueError(
                "each part of this join has its own share of a region, so give "
                f"{option('shared_regions', True)}. If the regions reach beyond all the parts, "
                "make each part's matrix with its own shares, and join those"
            )
        self._given = list(
            zip(
                _for_each_part("randoms", randoms, count),
                _for_each_part("randoms2", randoms2, count),
            )
        )
        self._results, parts = zip(*result._leaves(measurement))
        self.kernels = [kernel_of(part, result.comm, self.accuracy) for part in parts]

    def read(self, trust_earlier: bool = False) -> list[Statistic]:
        """Each part with its randoms. ``trust_earlier`` is as for `Modelled._selections`."""
        statistics = []
        for result, kernel, given in zip(self._results, self.kernels, self._given):
            records = kernel.measurement.attrs["randoms.records"]
            ends = result._selections(
                records, given, self.constraint.regions, self.accuracy.objects, trust_earlier
            )
            self.constraint.check_names(ends)
            statistics.append(
                Statistic(kernel, ends[0], ends[-1], self.constraint, result._from_randoms)
            )
        return statistics

    def statistics(
        self, theory: Theory | None = None, trust_earlier: bool = False
    ) -> list[Statistic]:
        """The same with their shares of any regions, after the checks on any ``theory``."""
        for kernel in self.kernels:
            if theory is not None:
                kernel.check_theory(theory)
            kernel.name_omissions()
        statistics = self.read(trust_earlier)
        if self.constraint.across_parts:
            constraints = map(self.constraint.with_shares, _region_shares(statistics))
            statistics = [
                replace(each, constraint=own) for each, own in zip(statistics, constraints)
            ]
        for statistic in statistics:
            _check_shuffling(statistic)
        return statistics

    def multipole_matrix(
        self, statistics: list[Statistic], theory: Theory, poles: tuple[int, ...]
    ) -> WindowMatrix:
        """The matrix from some ``poles`` of a ``theory`` to the join of the ``statistics``."""
        matrices = []
        for statistic in statistics:
            response = _remembered_response(statistic, theory)
            columns, attrs = theory.columns(response.sums, poles), {"theory": "multipoles"}
            matrices.append(
                _window_matrix(statistic, response, columns, theory.edges, poles, attrs)
            )
        return _joined_like(self.measurement, iter(matrices))


class _Response(NamedTuple):
    """The expected measurement.

    Attributes
    ----------
    sums : ndarray, (rows, shapes, theory bins)
        For a unit of each shape's theory in each of its bins.
    offset : ndarray, (rows,)
        With no theory at all.
    weights : ndarray, (bins, poles, poles)
        Of this part in a join.
    """

    sums: NDArray
    offset: NDArray
    weights: NDArray


def _response(statistic: Statistic, theory: Theory) -> _Response:
    """The expected value of a ``statistic`` for a ``theory``. Collective."""
    with threadpool_limits(1):
        sums = statistic.pair_sums(theory)
        offset = statistic.kernel.self_pair_sums(statistic.first, statistic.second)
        if statistic.constraint.kind is None:
            sums = sums[..., :-1]
        else:
            sums, lost_noise = constrained_sums(statistic, theory, sums)
            offset = offset + lost_noise
        return _Response(
            statistic.normalise(sums), statistic.normalise(offset), statistic.join_weights
        )


def _remembered_response(statistic: Statistic, theory: Theory) -> _Response:
    """The same, made only the first time. The key holds only what is alike on every rank."""
    regions = [
        (end.region_names, end.region_numbers) for end in (statistic.first, statistic.second)
    ]
    of_theory = (type(theory), theory.shapes, theory.edges.tobytes())
    key = (statistic.kernel.key, statistic.constraint, *regions, of_theory)
    return remembered(statistic.kept, key, partial(_response, statistic, theory))


def _rows(statistic: Statistic, weights: NDArray) -> Rows:
    return Rows.of(statistic.kernel.measurement, statistic.kernel.poles, weights)


def _attrs(statistic: Statistic, of_theory: dict[str, Any]) -> dict[str, Any]:
    """What a matrix records: the options of the measurement, its theory and its constraint."""
    known = statistic.kernel.measurement.attrs
    recorded = {name: known[name] for name in _RECORDED_ATTRS if name in known}
    return {**recorded, **of_theory, **statistic.constraint.attrs()}


def _window_matrix(
    statistic: Statistic,
    response: _Response,
    columns: NDArray,
    edges: NDArray,
    poles: tuple[int, ...],
    attrs: dict[str, Any],
) -> WindowMatrix:
    """The matrix of one part, with these ``columns`` for the theory's ``edges`` and ``poles``."""
    whole = np.column_stack([columns.reshape(len(columns), -1), response.offset])
    whole = statistic.kernel.reported(whole, poles)
    matrix = WindowMatrix.of(_rows(statistic, response.weights), whole, _attrs(statistic, attrs))
    matrix.theory_edges, matrix.theory_poles, matrix.comm = edges, poles, statistic.comm
    return matrix


def _joined_like(measurement: Measurement, matrices: Iterator[WindowMatrix]) -> WindowMatrix:
    """The ``matrices`` of a ``measurement``'s parts, joined as those were."""
    if not measurement.is_join:
        return next(matrices)
    return WindowMatrix.joined(
        [_joined_like(part, matrices) for part in measurement.parts], measurement
    )


def _joined_attrs(measurement: Measurement, attrs: Iterator[dict[str, Any]]) -> dict[str, Any]:
    """The same for the ``attrs`` of the parts' covariances."""
    if not measurement.is_join:
        return next(attrs)
    return joined_matrix_attrs([_joined_attrs(part, attrs) for part in measurement.parts])


def _for_each_part(name: str, randoms: Any, count: int) -> list[Any]:
    """The user's ``randoms`` under this ``name``, as one for each of ``count`` joined parts."""
    if randoms is None:
        return [None] * count
    listed = list(randoms) if isinstance(randoms, (list, tuple)) else [randoms]
    if len(listed) != count:
        raise ValueError(
            f"this result has {count} part(s), each with its own randoms, but {option(name)} has "
            f"{len(listed)}; give a list with those of each part, in the order of the join"
        )
    return listed


def _region_shares(statistics: Sequence[Statistic]) -> list[dict[str, float]]:
    """Each part's share of the first tracer's galaxies in each of its regions."""
    galaxies = []
    for statistic in statistics:
        alpha, selection = statistic.kernel.measurement.attrs["alpha"], statistic.first
        galaxies.append(
            {name: alpha * n for name, n in zip(selection.region_names, selection.region_numbers)}
        )
    return shares_of_parts(galaxies)


def _check_shuffling(statistic: Statistic) -> None:
    """Warn if a ``statistic``'s constraint is not the one that its randoms' redshifts show."""
    inputs, constraint = statistic.kernel.record.inputs, statistic.constraint
    if inputs.shuffled_randoms and constraint.kind != RADIAL:
        warn(
            "The randoms of this result have the data's redshifts, which removes the longest "
            "radial waves, by tens of percent of the power on the survey's own scale. The "
            f"matrix leaves that out; give {option('integral_constraint', RADIAL)}."
        )
    found, selection = inputs.shuffled_share, statistic.first
    stated = np.average(constraint.shares_in(selection), weights=selection.region_numbers)
    if found and constraint.kind == RADIAL and abs(found - stated) > _SAME_SHARE:
        warn(
            f"About {found:.0%} of the randoms have the redshift of one of this result's own "
            f"galaxies, but the radial constraint is made for {stated:.0%}, and its size goes "
            "as that share. Where redshifts were drawn over several parts of a survey, as "
            "DESI's are over both caps, make the matrix from the join of those parts with "
            f"{option('shared_regions', True)}, or give {option('shared_regions')} this "
            "part's share of each region. Otherwise omit it."
        )


def _noise_and_volume(statistic: Statistic) -> tuple[float, float]:
    """The shot noise of a ``statistic`` and its effective volume, in (Mpc/h)^3. Collective."""
    summary = statistic.first.summary
    pairs = overlap(statistic.comm, summary, summary, rough=True).value
    if not pairs:
        raise ValueError(f"{named('randoms')} are too few to give a covariance")
    volume = summary.weight**2 / pairs
    return statistic.noise.total * volume, volume


def refuse_unserved(measurement: Measurement) -> None:
    """Say so if a ``measurement`` can have no Gaussian covariance."""
    use_mocks = "Take the covariance from mocks"
    for record in measurement.records:
        if record.tracers == 2:
            raise ValueError(f"a Gaussian covariance does not serve two tracers. {use_mocks}")
        if record.reconstructed:
            raise ValueError(
                "a Gaussian covariance does not serve a field after reconstruction, whose shifted "
                f"objects have another window and another shot noise. {use_mocks}"
            )
        if record.window_only:
            raise ValueError(
                "this result was measured without data, so it has no shot noise and no covariance"
            )
    odd = [ell for ell in measurement.observable.poles if ell % 2]
    if odd and measurement.method.line_of_sight.symmetric:
        raise ValueError(
            f"one tracer's odd multipoles are exactly 0 about this line of sight, so {odd} have no "
            "scatter and the covariance no inverse. Measure the even ones alone"
        )
