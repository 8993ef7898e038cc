"""The methods by which a result is modelled: its matrices, its expectation and its covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Callable, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .accuracy import Accuracy
from .checks import checked_theory_edges, ordered_poles
from .error_bars import covariance_of_one
from .files.in_memory import column_source
from .messages import named, option, warn
from .parts import Parts, joined_like, matrix_of, region_shares_of, remembered_response, response_of
from .results.covariance import GaussianCovariance
from .results.measurement import Measurement
from .results.record import Inputs
from .results.views import View, result_like
from .results.window_matrix import WindowMatrix
from .survey.catalog import Catalog
from .survey.regions import checked_constraint
from .survey.selection import Selection, require_same
from .theory.any_function import AnyFunction
from .theory.fitted import checked_theory
from .theory.linear import LinearBins, LinearField
from .theory.multipoles import PowerBins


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
        from_power: bool = False,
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
        from_power : bool, default False
            For a correlation function, take the theory as P_ℓ(k), with ``k_edges`` in h/Mpc. An odd
            P_ℓ then enters by its imaginary part.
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
        model = Parts(self, constraint, randoms, randoms2, accuracy)
        theory = model.kernels[0].multipoles(edges, poles)
        if from_power:
            theory = PowerBins(theory.shapes, edges)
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
        hubble: Any = 100,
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
        hubble : float or callable, default 100
            aH in km/s per Mpc/h. A field of velocities is −D aH f ∂/∂r ∇⁻²δ, and ignores its
            ``bias`` and ``alpha``.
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
        field = self._linear_field(
            edges, scale_dependent_bias, bias, growth_rate, alpha, growth, hubble
        )
        if self.attrs.get("shifted"):
            warn(
                "This result is of a reconstructed field, and linear_matrix does not model the "
                "reconstruction. It holds if the randoms were shifted as the galaxies were "
                "(RecSym). If redshift-space distortions were removed, use "
                f"{named('window_matrix')}."
            )

        model = Parts(self, constraint, randoms, randoms2, accuracy)
        matrices = []
        for statistic in model.statistics(LinearBins(None, edges), trust_earlier=True):
            earlier = statistic.kept.setdefault("linear shapes", [])
            shapes, amplitudes = field.expanded((statistic.first, statistic.second), earlier)
            response = remembered_response(statistic, LinearBins(shapes, edges))
            columns = np.einsum("rtk,tk->rk", response.sums, amplitudes)
            attrs = {"theory": "linear", **field.attrs()}
            matrices.append(matrix_of(statistic, response, columns, edges, (0,), attrs))
        return joined_like(model.measurement, iter(matrices)).checked()

    def _linear_field(self, edges: NDArray, scale_dependent: Any, *values: Any) -> LinearField:
        given = dict(zip(["bias", "growth_rate", "alpha", "growth", "hubble"], values))
        velocities = [bool(column) for column in self.attrs.get("velocity", [None, None])]
        return LinearField(given, scale_dependent, len(edges) - 1, velocities)

    def linear_correlation(
        self,
        k_edges: ArrayLike,
        power: ArrayLike,
        bias: Any,
        growth_rate: Any,
        alpha: Any = 0,
        *,
        growth: Any = 1,
        scale_dependent_bias: tuple[Any, ArrayLike] | None = None,
        hubble: Any = 100,
    ) -> Callable[[NDArray, NDArray, NDArray], NDArray]:
        """Linear theory's ξ between this result's two fields, at any angle.

        It is for `expected`, or the theory of a covariance, and you may add other terms to it. The
        steps of ``power`` and its end are smoothed over about 3% in k, so that ξ does not ring.

        Parameters
        ----------
        k_edges, bias, growth_rate, alpha, growth, scale_dependent_bias, hubble
            As for `linear_matrix`.
        power : array_like, (theory bins,)
            The real-space linear P(k) in each bin, in (Mpc/h)³.

        Returns
        -------
        callable
            ``correlation(r1, r2, separation)``, for arrays in Mpc/h.
        """
        edges = checked_theory_edges(k_edges)
        field = self._linear_field(
            edges, scale_dependent_bias, bias, growth_rate, alpha, growth, hubble
        )
        return field.correlation(edges, checked_theory(edges, (0,), power, "power")[0])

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
        model = Parts(self, constraint, randoms, randoms2, accuracy)
        matrices = []
        for statistic in model.statistics():
            even_only = statistic.second is statistic.first and statistic.kernel.legendre.symmetric
            theory = AnyFunction.of(correlation, statistic, even_only)
            response = response_of(statistic, theory)
            column, attrs = theory.columns(response.sums, ()), {"theory": "function"}
            matrices.append(matrix_of(statistic, response, column, np.arange(2.0), (0,), attrs))
        return joined_like(model.measurement, iter(matrices)).checked().matrix[:, 0]

    def gaussian_covariance(
        self,
        k_edges: ArrayLike | None = None,
        theory: ArrayLike | None = None,
        poles: Any = (0, 2, 4),
        integral_constraint: bool | str = False,
        *,
        shot_noise_factor: Any = 1,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
        randoms2: Any = None,
        accuracy: Accuracy | None = None,
    ) -> GaussianCovariance:
        """The covariance of this measurement, if the field is Gaussian. Every rank takes part.

        It has the result's own window, weights, shot noise, bins, line of sight and cut on angles.
        After reconstruction, the theory is that of the reconstructed field.
        :func:`~beyondyamamoto.gaussian_covariance` gives that of several results together.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,), optional
            The edges of the theory's bins in h/Mpc, for either statistic. They should run from 0
            to well past the measurement's own. A fitted theory has its own by default.
        theory : array_like, (poles × theory bins,) or (poles, theory bins), or callable, optional
            P_ℓ without shot noise, about the result's line of sight. It is 0 outside its bins.
            Or a function as for `expected`. Two tracers take a list of three: the first's own,
            the second's own, and their cross spectrum. By default, a smooth P_ℓ is fitted to the
            measurement.
        poles : sequence of int, default (0, 2, 4)
            The theory's multipoles: 0 and any others, in the order of ``theory``. An odd one enters
            by its imaginary part, and one tracer's own theory may leave those out.
        shot_noise_factor : float or 'jackknife' or Ensemble or covariance, default 1
            Multiplies the shot noise, which stands in for what a Gaussian field lacks. Anything but
            a number is what to fit it to: the result's own jackknife, a few mocks from `combine`,
            or any covariance in the same bins. A fit takes four times as long.
        integral_constraint, regions, shared_regions, randoms, randoms2, accuracy : optional
            As for `window_matrix`. Parts that share a region are correlated, which only the
            covariance of their join can hold.

        Returns
        -------
        GaussianCovariance
        """
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        return covariance_of_one(
            self,
            k_edges,
            theory,
            poles,
            constraint,
            (randoms, randoms2),
            accuracy,
            shot_noise_factor,
        )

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
        model = Parts(self, checked_constraint(True, regions), randoms, randoms2, None)
        return region_shares_of(model.read())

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

        selections: list[Selection] = []
        relation = Inputs.from_state(self.attrs.get("inputs", {})).relation
        for source, record, argument in zip(sources, records, ("randoms", "randoms2")):
            if source is None:
                raise ValueError(
                    "this result was loaded from a file, and so no longer has its randoms; "
                    f"pass the same ones as {option(argument)}"
                )
            catalog = self._open_randoms(source, argument, record)
            require_same(record.get("identity", record), catalog.summary, argument, relation)
            velocity = bool(self.attrs.get("velocity", [None, None])[len(selections)])
            selections.append(replace(Selection.of(catalog, most, regions), velocity=velocity))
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
