"""The methods that carry a result of either statistic to a likelihood."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from ..grids.sky_pairs import chord_of
from ..options.checks import checked_edges, checked_poles
from ..options.exceptions import warn
from ..options.spelling import named, option
from ..results import WindowMatrix, is_power
from ..results.measurement import Measurement
from ..results.views import View, measurement_of, parts_of, result_like
from ..window.constraint import RADIAL, checked_constraint, constrained_sums
from ..window.linear_field import LinearField
from ..window.observation import Observation, Response, TheoryBins
from ..window.pair_means import EstimatorWeights, PairMeans, measure_pair_means
from ..window.randoms import Randoms
from ..window.theory import (
    BesselOrder,
    FourierBins,
    LegendreShapes,
    SeparationBins,
)
from ..window.theta_cut import removed_means

_KEPT = 8  # sets of pair sums, and of responses, that a result remembers
_RECORDED_ATTRS = ("los", "order", "series", "cell_offset", "norm", "theta_cut")


class MatrixMethods(View):
    """A result that can be predicted from theory. Each statistic fills in the first two methods."""

    comm: Any

    def _observation(self, measurement: Any) -> Observation:
        """What a matrix needs to know of this result's ``measurement``."""
        raise NotImplementedError

    def _read_randoms(
        self, randoms: Any, randoms2: Any, regions: str | None
    ) -> tuple[Randoms, Randoms]:
        """The user's randoms or the result's own, checked to be the ones it was measured with."""
        raise NotImplementedError

    def window_matrix(
        self,
        k_edges: ArrayLike,
        poles: Any = (0, 2, 4),
        integral_constraint: bool | str = False,
        *,
        regions: str | None = None,
        randoms: Any = None,
        randoms2: Any = None,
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
            The theory's multipoles.
        integral_constraint : {False, 'global', 'radial'}, default False
            Which mean densities were taken from the data: that of the survey (also ``True``), or
            that at every distance, as when the randoms have the data's redshifts.
        regions : str, optional
            A column of the randoms, of names or numbers. The constraint holds within each region.
        randoms, randoms2 : CatalogSource, optional
            For a result that was loaded from a file: the randoms that it was measured with, and
            those of a second tracer. A power spectrum also takes the ``FKPCatalog`` or its mesh.
            For a join, a list with those of each part.

        Returns
        -------
        WindowMatrix
            ``matrix @ theory + offset`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_edges("k_edges", k_edges)
        poles = checked_poles(poles)
        constraint = checked_constraint(integral_constraint, regions)
        in_k = is_power(self)
        matrix = self._multipole_matrix(edges, poles, in_k, constraint, regions, randoms, randoms2)
        return matrix.checked()

    def _multipole_matrix(
        self,
        edges: NDArray,
        poles: tuple[int, ...],
        in_k: bool,
        constraint: str | None,
        regions: str | None,
        randoms: Any,
        randoms2: Any,
        effort: float = 1.0,
    ) -> WindowMatrix:
        """From the theory's P_l if ``in_k``, or else its xi_l. `Observation` has ``effort``."""
        from_zero = tuple(sorted({0, *poles}))
        theory: TheoryBins
        if in_k:
            theory = FourierBins(edges, tuple(BesselOrder(ell) for ell in from_zero))
            phases = [(-1j) ** ell for ell in poles]
        else:
            theory = SeparationBins(edges, len(from_zero))
            phases = [1] * len(poles)
        attrs = {
            "theory": "multipoles",
            "integral_constraint": constraint or False,
            "regions": regions,
        }

        def of_part(part: MatrixMethods, measurement: Measurement, *given: Any) -> WindowMatrix:
            observation = part._checked_observation(measurement, theory, constraint)
            observation.effort = effort
            ends = part._ends(regions, *given)
            shapes = LegendreShapes(observation.method.line_of_sight, from_zero)
            response = part._response(observation, ends, shapes, theory, constraint, regions)

            def columns(rows: NDArray) -> NDArray:
                return rows[:, :, -len(poles) :] * np.array(phases)[:, None]

            return part._as_matrix(measurement, response, columns, edges, poles, attrs)

        return self._by_part(of_part, WindowMatrix.joined, randoms, randoms2)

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
        randoms: Any = None,
        randoms2: Any = None,
    ) -> WindowMatrix:
        """The matrix from the real-space linear P(k) to the expected measurement, at any angle.

        The field is taken as D [b δ + f (∂²/∂r² + (α/r) ∂/∂r) ∇⁻²δ]. Each of b, f, α and D is a
        number, or a function of an array of distances in Mpc/h, or two of those for two tracers.

        The first call measures the randoms, and every rank takes part. Later calls with the same
        ``k_edges`` take milliseconds and do not communicate, if they change only numbers and the
        amplitudes of functions. A function of a new shape costs another pass, on every rank.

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
        integral_constraint, regions : optional
            As for `window_matrix`.
        randoms, randoms2 : CatalogSource, optional
            As for `window_matrix`. They are read only if the result has none yet.

        Returns
        -------
        WindowMatrix
            ``matrix @ P + offset`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_edges("k_edges", k_edges)
        constraint = checked_constraint(integral_constraint, regions)
        field = LinearField(bias, growth_rate, alpha, growth, scale_dependent_bias, len(edges) - 1)
        attrs = {"theory": "linear", "integral_constraint": constraint or False, "regions": regions}
        attrs.update(field.attrs())
        if self.attrs.get("shifted"):
            warn(
                "This result is of a reconstructed field, and linear_matrix does not model the "
                "reconstruction. It holds if the randoms were shifted as the galaxies were "
                "(RecSym). If redshift-space distortions were removed, use "
                f"{named('window_matrix')}."
            )

        def of_part(part: MatrixMethods, measurement: Measurement, *given: Any) -> WindowMatrix:
            observation = part._checked_observation(measurement, FourierBins(edges, ()), constraint)
            ends = part._kept().get(("randoms", regions)) or part._ends(regions, *given)
            shapes, amplitudes = field.expanded(ends, part._kept().setdefault("shapes", []))
            theory = FourierBins(edges, shapes.orders)
            response = part._response(observation, ends, shapes, theory, constraint, regions)

            def columns(rows: NDArray) -> NDArray:
                return np.einsum("lbtk,tk->lbk", rows, amplitudes)

            return part._as_matrix(measurement, response, columns, edges, (0,), attrs)

        return self._by_part(of_part, WindowMatrix.joined, randoms, randoms2).checked()

    def _by_part(self, of_part: Callable, join: Callable, randoms: Any, randoms2: Any) -> Any:
        """What ``of_part`` makes of this result, or the ``join`` of what it makes of its parts."""
        measurement = measurement_of(self)
        count = len(measurement.records)
        given = zip(
            _for_each_part("randoms", randoms, count), _for_each_part("randoms2", randoms2, count)
        )
        return self._over_parts(of_part, join, measurement, given)

    def _over_parts(
        self, of_part: Callable, join: Callable, measurement: Measurement, given: Iterator
    ) -> Any:
        if not measurement.is_join:
            return of_part(self, measurement, *next(given))
        if not measurement.parts:
            raise ValueError(
                "this result was joined by release 0.1, which did not keep its parts. Make each "
                f"part's matrix, and combine those with {named('beyondyamamoto.join')}"
            )
        if "_joined_results" not in vars(self):
            self._joined_results = list(parts_of(self))
        matrices = []
        for number, (result, part) in enumerate(zip(self._joined_results, measurement.parts)):
            if not isinstance(result, MatrixMethods):  # a plain result, or nbodykit's own
                result = result_like(self, part, keep_catalogs=False)
                self._joined_results[number] = result  # which is to keep its randoms
            matrices.append(result._over_parts(of_part, join, part, given))
        return join(matrices, measurement.compact())

    def _checked_observation(
        self, measurement: Measurement, theory: TheoryBins, constraint: str | None
    ) -> Observation:
        observation = self._observation(measurement)
        observation.check_coverage(theory)
        observation.name_omissions()
        if measurement.records[0].inputs.shuffled_randoms and constraint != RADIAL:
            warn(
                "The randoms of this result have the data's redshifts, which removes the longest "
                "radial waves, by tens of percent of the power on the survey's own scale. The "
                f"matrix leaves that out; give {option('integral_constraint', RADIAL)}."
            )
        return observation

    def _kept(self) -> dict[Any, Any]:
        """What has been measured from the randoms. A rebinned copy shares it."""
        return vars(self).setdefault("_from_randoms", {})

    def _ends(self, regions: str | None, randoms: Any, randoms2: Any) -> tuple[Randoms, Randoms]:
        kept = self._kept()
        key = ("randoms", regions)
        if key not in kept or randoms is not None or randoms2 is not None:
            ends = self._read_randoms(randoms, randoms2, regions)
            if key in kept and not all(map(_same_labels, ends, kept[key])):
                kept.pop("responses", None)
            kept[key] = ends
        return kept[key]

    def _remembered(self, kind: str, key: Any, make: Callable[[], Any]) -> Any:
        kept = self._kept().setdefault(kind, {})
        if key not in kept:
            with threadpool_limits(1):
                kept[key] = make()
            if len(kept) > _KEPT:
                del kept[next(iter(kept))]
        return kept[key]

    def _pair_means(
        self, observation: Observation, ends: tuple[Randoms, Randoms], shapes: Any
    ) -> PairMeans:
        weights = EstimatorWeights(
            observation.method, observation.pair_poles, tuple(observation.shift)
        )
        pairs = (self.comm, ends, weights, shapes)
        measure = partial(measure_pair_means, *pairs, observation.on_modes, observation.effort)
        means = self._remembered("pair means", (shapes, observation.effort), measure)
        cut = observation.theta_cut
        if not cut:
            return means
        removed = partial(removed_means, *pairs, chord_of(cut), means.spacing > 0)
        return replace(means, removed=self._remembered("removed", (shapes, cut), removed))

    def _response(
        self,
        observation: Observation,
        ends: tuple[Randoms, Randoms],
        shapes: Any,
        theory: TheoryBins,
        constraint: str | None,
        regions: str | None,
    ) -> Response:
        def respond() -> Response:
            means = self._pair_means(observation, ends, shapes)
            if constraint is None:
                sums = observation.kept_sums(means, theory)
                offset = np.zeros(sums.shape[:2])
            else:
                sums, offset = constrained_sums(
                    constraint, observation, ends, means, shapes, theory
                )
            response = observation.normalised(ends, means, sums, offset)
            if not (observation.on_modes and means.removed):
                return response
            removed = observation.removed_sums(means.removed, theory)
            return response._replace(
                removed=observation.normalised(ends, means, removed, offset)[0]
            )

        key = (
            shapes,
            observation.edges.tobytes(),
            theory.edges.tobytes(),
            constraint,
            regions,
            observation.theta_cut,
            observation.effort,
        )
        return self._remembered("responses", key, respond)

    def _as_matrix(
        self,
        measurement: Measurement,
        response: Response,
        columns: Callable[[NDArray], NDArray],
        theory_edges: NDArray,
        theory_poles: tuple[int, ...],
        attrs: dict[str, Any],
    ) -> WindowMatrix:
        observable = measurement.observable
        is_odd = np.array(response.poles) % 2 == 1

        def whole(rows: NDArray, offset: NDArray) -> NDArray:
            rows = np.dstack([columns(rows).reshape(*offset.shape, -1), offset])
            if observable.is_power and (is_odd.any() or any(ell % 2 for ell in theory_poles)):
                return rows * np.where(is_odd, 1j, 1)[:, None, None]
            return rows.real

        recorded = {name: self.attrs[name] for name in _RECORDED_ATTRS if name in self.attrs}
        matrix = WindowMatrix.from_rows(
            dict(zip(response.poles, whole(response.rows, response.offset))),
            response.weights,
            observable,
            theory_edges,
            theory_poles,
            {**recorded, **attrs},
            measurement.compact(),
        )
        if response.removed is not None:
            matrix._removed = whole(response.removed, np.zeros_like(response.offset))
        matrix.comm = self.comm
        return matrix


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


def _same_labels(one: Randoms, other: Randoms) -> bool:
    return np.array_equal(one.objects.region, other.objects.region)
