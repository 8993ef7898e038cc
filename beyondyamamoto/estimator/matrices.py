"""The methods that carry a result of either statistic to a likelihood."""

from __future__ import annotations

from numbers import Real
from typing import Any, Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from ..maths.linear_theory import TERMS, Parameters, amplitudes
from ..options.checks import checked_edges, checked_poles
from ..options.exceptions import warn
from ..options.spelling import named, option
from ..results import WindowMatrix, is_power
from ..results.measurement import Measurement
from ..results.views import View, measurement_of, parts_of, result_like
from ..window.observation import Observation, Response, TheoryBins
from ..window.pair_means import EstimatorWeights, measure_pair_means
from ..window.randoms import Randoms
from ..window.theory import (
    BesselOrder,
    FourierBins,
    LegendreShapes,
    LinearShapes,
    Profile,
    SeparationBins,
    profile_at,
)

_PROFILE_PROBES = 200  # distances at which two functions must agree to count as the same alpha
_KEPT = 8  # sets of pair sums, and of responses, that a result remembers
_RECORDED_ATTRS = ("los", "order", "series", "cell_offset", "norm")


class MatrixMethods(View):
    """A result that can be predicted from theory. Each statistic fills in the first two methods."""

    comm: Any

    def _observation(self, measurement: Any) -> Observation:
        """What a matrix needs to know of this result's ``measurement``."""
        raise NotImplementedError

    def _read_randoms(self, randoms: Any, randoms2: Any) -> tuple[Randoms, Randoms]:
        """The user's randoms or the result's own, checked to be the ones it was measured with."""
        raise NotImplementedError

    def window_matrix(
        self,
        k_edges: ArrayLike,
        poles: Any = (0, 2, 4),
        integral_constraint: bool = False,
        *,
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
        integral_constraint : bool, default False
            Whether to allow for the mean density's being taken from the data.
        randoms, randoms2 : CatalogSource, optional
            For a result that was loaded from a file: the randoms that it was measured with, and
            those of a second tracer. A power spectrum also takes the ``FKPCatalog`` or its mesh.
            For a join, a list with those of each part.

        Returns
        -------
        WindowMatrix
            ``matrix @ theory`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_edges("k_edges", k_edges)
        poles = checked_poles(poles)
        from_zero = tuple(sorted({0, *poles}))
        theory: TheoryBins
        if is_power(self):
            theory = FourierBins(edges, tuple(BesselOrder(ell) for ell in from_zero))
            phases = [(-1j) ** ell for ell in poles]
        else:
            theory = SeparationBins(edges, len(from_zero))
            phases = [1] * len(poles)
        attrs = {"theory": "multipoles", "integral_constraint": bool(integral_constraint)}

        def of_part(part: MatrixMethods, measurement: Measurement, *given: Any) -> WindowMatrix:
            observation = part._checked_observation(measurement, theory)
            ends = part._ends(*given)
            shapes = LegendreShapes(observation.method.line_of_sight, from_zero)
            response = part._response(
                observation, ends, shapes, shapes, theory, integral_constraint
            )
            rows = response.rows[:, :, -len(poles) :] * np.array(phases)[:, None]
            return part._as_matrix(measurement, response, rows, edges, poles, attrs)

        return self._matrix(of_part, randoms, randoms2)

    def linear_matrix(
        self,
        k_edges: ArrayLike,
        bias: Any,
        growth_rate: Any,
        alpha: Any = 0,
        *,
        integral_constraint: bool = False,
        randoms: Any = None,
        randoms2: Any = None,
    ) -> WindowMatrix:
        """The matrix from the real-space linear P(k) to the expected measurement, at any angle.

        The field is taken as b δ + f (∂²/∂r² + (α/r) ∂/∂r) ∇⁻²δ. The first call measures the
        randoms, and every rank takes part. Later calls with the same ``k_edges`` and other numbers
        take about a millisecond and do not communicate.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,)
            The edges in h/Mpc of the bins in which P(k) is constant. It is 0 outside them.
        bias : float or two floats
            The linear bias b. Two values are for the first and the second tracer.
        growth_rate : float or two floats
            The growth rate f.
        alpha : float or callable, or two of them, default 0
            d ln(r² n̄) / d ln r: 2 for a constant density. A function takes an array of distances
            in Mpc/h, and each new function costs another pass over the randoms' pairs.
        integral_constraint : bool, default False
            Whether to allow for the mean density's being taken from the data.
        randoms, randoms2 : CatalogSource, optional
            As for `window_matrix`. They are read only if the result has none yet.

        Returns
        -------
        WindowMatrix
            ``matrix @ P`` is P_ℓ less its shot noise, or ``corr_ℓ``, pole by pole.
        """
        edges = checked_edges("k_edges", k_edges)
        biases = _for_each_end("bias", bias)
        rates = _for_each_end("growth_rate", growth_rate)
        alphas = _for_each_end("alpha", alpha, functions=True)
        theory = FourierBins(edges, tuple(BesselOrder(term.L, term.n) for term in TERMS))
        profiles = [alpha if callable(alpha) else None for alpha in alphas]
        shapes = LinearShapes(tuple(profiles))
        parameters = [
            Parameters(b, f, doppler=f if callable(a) else f * a)
            for b, f, a in zip(biases, rates, alphas)
        ]
        attrs = {
            "theory": "linear",
            "integral_constraint": bool(integral_constraint),
            "bias": biases,
            "growth_rate": rates,
            "alpha": ["a function of distance" if callable(a) else a for a in alphas],
        }
        if self.attrs.get("shifted"):
            warn(
                "This result is of a reconstructed field, and linear_matrix does not model the "
                "reconstruction. It holds if the randoms were shifted as the galaxies were "
                "(RecSym). If redshift-space distortions were removed, use "
                f"{named('window_matrix')}."
            )

        def of_part(part: MatrixMethods, measurement: Measurement, *given: Any) -> WindowMatrix:
            observation = part._checked_observation(measurement, theory)
            ends = part._kept().get("randoms") or part._ends(*given)
            key = tuple(_profile_key(profile, end) for profile, end in zip(profiles, ends))
            response = part._response(observation, ends, shapes, key, theory, integral_constraint)
            rows = np.einsum("lbtk,t->lbk", response.rows, amplitudes(*parameters))[:, :, None]
            return part._as_matrix(measurement, response, rows, edges, (0,), attrs)

        return self._matrix(of_part, randoms, randoms2)

    def _matrix(self, of_part: Callable[..., WindowMatrix], randoms: Any, randoms2: Any) -> Any:
        """The matrix that ``of_part`` makes, or for a join the join of those of its parts."""
        measurement = measurement_of(self)
        count = len(measurement.records)
        given = zip(
            _for_each_part("randoms", randoms, count), _for_each_part("randoms2", randoms2, count)
        )
        return self._joined_matrix(of_part, measurement, given).checked()

    def _joined_matrix(
        self, of_part: Callable[..., WindowMatrix], measurement: Measurement, given: Iterator
    ) -> WindowMatrix:
        if not measurement.is_join:
            return of_part(self, measurement, *next(given))
        if not measurement.parts:
            raise ValueError(
                "this result was joined by release 0.1, which did not keep its parts. Make each "
                f"part's matrix, and combine those with {named('beyondyamamoto.join')}"
            )
        if "_joined_results" not in vars(self):
            self._joined_results = parts_of(self)
        matrices = []
        for result, part in zip(self._joined_results, measurement.parts):
            if not isinstance(result, MatrixMethods):  # a plain result, or nbodykit's own
                result = result_like(self, part, keep_catalogs=False)
            matrices.append(result._joined_matrix(of_part, part, given))
        return WindowMatrix.joined(matrices, measurement.compact())

    def _checked_observation(self, measurement: Measurement, theory: TheoryBins) -> Observation:
        observation = self._observation(measurement)
        observation.check_coverage(theory)
        observation.name_omissions()
        return observation

    def _kept(self) -> dict[str, Any]:
        """What has been measured from the randoms. A rebinned copy shares it."""
        return vars(self).setdefault("_from_randoms", {})

    def _ends(self, randoms: Any, randoms2: Any) -> tuple[Randoms, Randoms]:
        kept = self._kept()
        if "randoms" not in kept or randoms is not None or randoms2 is not None:
            kept["randoms"] = self._read_randoms(randoms, randoms2)
        return kept["randoms"]

    def _remembered(self, kind: str, key: Any, make: Callable[[], Any]) -> Any:
        kept = self._kept().setdefault(kind, {})
        if key not in kept:
            with threadpool_limits(1):
                kept[key] = make()
            if len(kept) > _KEPT:
                del kept[next(iter(kept))]
        return kept[key]

    def _response(
        self,
        observation: Observation,
        ends: tuple[Randoms, Randoms],
        shapes: Any,
        shapes_key: Any,
        theory: TheoryBins,
        integral_constraint: bool,
    ) -> Response:
        def measure() -> Any:
            weights = EstimatorWeights(
                observation.method, observation.pair_poles, tuple(observation.shift)
            )
            return measure_pair_means(self.comm, ends, weights, shapes, observation.on_modes)

        def respond() -> Response:
            means = self._remembered("pair means", shapes_key, measure)
            return observation.response(ends, means, theory, integral_constraint)

        key = (
            shapes_key,
            observation.edges.tobytes(),
            theory.edges.tobytes(),
            bool(integral_constraint),
        )
        return self._remembered("responses", key, respond)

    def _as_matrix(
        self,
        measurement: Measurement,
        response: Response,
        rows: NDArray,
        theory_edges: NDArray,
        theory_poles: tuple[int, ...],
        attrs: dict[str, Any],
    ) -> WindowMatrix:
        observable = measurement.observable
        is_odd = np.array(response.poles) % 2 == 1
        if observable.is_power and (is_odd.any() or any(ell % 2 for ell in theory_poles)):
            rows = rows * np.where(is_odd, 1j, 1)[:, None, None, None]
        else:
            rows = rows.real
        recorded = {name: self.attrs[name] for name in _RECORDED_ATTRS if name in self.attrs}
        matrix = WindowMatrix.from_rows(
            dict(zip(response.poles, rows.reshape(*rows.shape[:2], -1))),
            response.weights,
            observable,
            theory_edges,
            theory_poles,
            {**recorded, **attrs},
            measurement.compact(),
        )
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


def _for_each_end(name: str, value: Any, functions: bool = False) -> list[Any]:
    """One value, or a pair of them, as a pair."""
    single = callable(value) or np.ndim(value) == 0
    values = [value, value] if single else list(value)
    values = [v[()] if isinstance(v, np.ndarray) else v for v in values]
    good = [
        (functions and callable(v)) or (isinstance(v, Real) and np.isfinite(float(v)))
        for v in values
    ]
    if len(values) != 2 or not all(good):
        kind = "a finite number or a function of distance" if functions else "a finite number"
        raise ValueError(f"{option(name, value)} must be {kind}, or one for each of two tracers")
    return [v if callable(v) else float(v) for v in values]


def _profile_key(profile: Profile, end: Randoms) -> bytes | None:
    if profile is None:
        return None
    r = np.linspace(end.summary.r_min, end.summary.r_max, _PROFILE_PROBES)
    return profile_at(profile, r[r > 0]).tobytes()
