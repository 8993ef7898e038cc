"""The kernel L_l(mu), and its fit over one narrow range of separation, to a measured error.

::

    K(r1, r2, Delta) ~ sum_{a <= b} c_ab(Delta) [u_a(r1) u_b(r2) +- u_b(r1) u_a(r2)]

The u are Chebyshev polynomials. Within a panel of separations c_ab is a polynomial, found by
least squares on the triangles that the survey can hold. Only abs(r2 - r1) <= Delta has to be
fitted, and the fit is damped at the level of the transforms' rounding, so it finds forms that
cancel far less than powers of (r2 - r1) / Delta do. The error is then measured on other triangles,
and the rounding error is added to it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Dict, NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from ..checks import NOTICEABLE
from .geometry import Geometry, TriangleRule
from .jit import compiled
from .lines_of_sight import LineOfSight

# How a function behaves when the two ends of the pair are swapped.
EVEN = 1
ODD = -1

ByParity = Dict[int, NDArray]

_NODES = chebpts1(7)  # where c_ab is fitted within a panel, from -1 to 1
_NODES_TO_SERIES = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_CHECKS = (-0.97, -0.6, 0.22, 1.0)  # where the error is measured within a panel
# The rounding of one correlation, relative to the norms of its two fields.
_DOUBLE_ROUNDING = 4e-16
_DAMPING = 7.5  # times that
_NORM_POINTS = 200  # distances at which the norm of each u is sampled
# Quadrature points beyond those that the basis needs. The check has others, and more, than the fit.
_SPARE_FIT_POINTS = {"across": 6, "deep": 8}
_SPARE_CHECK_POINTS = {"across": 9, "deep": 15}


@dataclass(frozen=True)
class LegendreKernel:
    """L_l(mu), or the terms of its series: a row for each pole, term by term.

    A pair is given by the sides of its triangle with the observer, as arrays (n,) in Mpc/h.

    Parameters
    ----------
    line_of_sight : LineOfSight
        What mu is measured from.
    poles : tuple of int
        The multipoles, all above 0. The monopole needs no kernel.
    order : int, optional
        The last term. By default the only term is L_l(mu) itself.
    """

    line_of_sight: LineOfSight
    poles: tuple[int, ...]
    order: int | None = None

    @property
    def terms(self) -> int:
        """The number of terms."""
        return 1 if self.order is None else self.order + 1

    @property
    def ells(self) -> NDArray:
        """The multipole that each row belongs to."""
        return np.tile(np.array(self.poles, dtype=int), self.terms)

    def __call__(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """The rows, (rows, n), for the sides ``r1``, ``r2`` and ``separation``."""
        if not self.poles:
            return np.empty((0, len(separation)))
        if self.order is None:
            return self.line_of_sight.legendre(self.poles, r1, r2, separation)
        return self.line_of_sight.legendre_terms(self.poles, self.order, r1, r2, separation)

    def has_part(self, parity: int) -> bool:
        """Whether any row has a part of this ``parity``, EVEN or ODD."""
        return any((-1) ** ell == parity or not self.line_of_sight.symmetric for ell in self.poles)

    def part(self, parity: int, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """The part of each row that has this ``parity``, at ``r1``, ``r2`` and ``separation``."""
        if not self.line_of_sight.symmetric:
            return (self(r1, r2, separation) + parity * self(r2, r1, separation)) / 2
        rows = self(r1, r2, separation)
        rows[(-1) ** self.ells != parity] = 0
        return rows

    def with_monopole(self, monopole: NDArray, rows: NDArray) -> NDArray:
        """Put sums of the monopole and of the rows in one table.

        Parameters
        ----------
        monopole : ndarray, (n,)
            The sums with weight 1, which belong to term 0.
        rows : ndarray, (rows, n)
            The sums with each row as the weight.

        Returns
        -------
        ndarray, (terms, 1 + poles, n)
        """
        multipoles = np.zeros((self.terms, 1 + len(self.poles), len(monopole)))
        multipoles[0, 0] = monopole
        multipoles[:, 1:] = rows.reshape(self.terms, len(self.poles), len(monopole))
        return multipoles


@dataclass(frozen=True)
class RadialBasis:
    """u_a(r) = (r_min / r)^power T_a(t), with t from -1 to 1.

    Parameters
    ----------
    r_min, r_max : float
        The range of distance in Mpc/h.
    power : int
        The power of the envelope. t is linear in r, or in log r if this is 0.
    """

    r_min: float
    r_max: float
    power: int

    def argument(self, r: NDArray) -> NDArray:
        """t at distances ``r``."""
        if self.power:
            return (2 * r - self.r_min - self.r_max) / (self.r_max - self.r_min)
        low, high = np.log([self.r_min, self.r_max])
        return (2 * np.log(r) - low - high) / (high - low)

    def envelope(self, r: NDArray) -> NDArray:
        """(r_min / r)^power."""
        return (self.r_min / r) ** self.power

    def __call__(self, r: NDArray, size: int) -> NDArray:
        """The first ``size`` functions at distances ``r``: (n, size)."""
        return chebvander(self.argument(r), size - 1) * self.envelope(r)[:, None]

    def products(self, triangles: TriangleRule, size: int, parity: int) -> NDArray:
        """u_a(r1) u_b(r2) + parity u_b(r1) u_a(r2), in the order of ``index_pairs``."""
        u1, u2 = (np.ascontiguousarray(self(r, size).T) for r in (triangles.r1, triangles.r2))
        return _products(u1, u2, index_pairs(size, parity), parity)


@compiled
def _products(u1: NDArray, u2: NDArray, pairs: NDArray, parity: int) -> NDArray:
    out = np.empty((len(pairs), u1.shape[1]))
    for row, (a, b) in enumerate(pairs):
        for n in range(u1.shape[1]):
            out[row, n] = u1[a, n] * u2[b, n] + parity * u2[a, n] * u1[b, n]
    return out


@lru_cache(maxsize=None)
def index_pairs(size: int, parity: int) -> NDArray:
    """Rows (a, b) for ``size`` functions and one ``parity``, a smaller basis's coming first."""
    b, a = np.tril_indices(size, 0 if parity == EVEN else -1)
    return np.column_stack([a, b])


class Span(NamedTuple):
    """The separations from ``low`` up to ``high``, in Mpc/h."""

    low: float
    high: float

    @property
    def middle(self) -> float:
        """The geometric mean of the ends."""
        return float(np.sqrt(self.low * self.high))

    def at(self, x: Any) -> NDArray:
        """The separations at ``x``, which runs from -1 to 1 and is linear in their logarithm."""
        return self.low * (self.high / self.low) ** ((1 + np.asarray(x)) / 2)

    def polynomials(self, separation: Any) -> NDArray:
        """The Chebyshev polynomials of x at each ``separation``: (n, degree)."""
        x = 2 * np.log(separation / self.low) / np.log(self.high / self.low) - 1
        return chebvander(x, len(_NODES) - 1)


@dataclass(frozen=True)
class Panel:
    """The fit over one span.

    Attributes
    ----------
    span : Span
        The separations.
    size : int
        The number of radial functions.
    coefficients : dict
        For each parity, c_ab as a Chebyshev series in x: (index pairs, degree, rows).
    error : float
        That of the worst row, rounding included.
    """

    span: Span
    size: int
    coefficients: dict[int, NDArray]
    error: float


class Check(NamedTuple):
    """Triangles of one separation, with each product and each row of the kernel on them."""

    polynomials: NDArray  # of its panel
    weight: NDArray
    products: ByParity  # (triangles, index pairs)
    truth: ByParity  # (triangles, rows)


def damped_solution(design: NDArray, rounding: NDArray, values: NDArray) -> NDArray:
    """Least squares that shuns coefficients so large that rounding would undo their gain.

    Parameters
    ----------
    design : ndarray, (functions, points)
        The weighted functions.
    rounding : ndarray, (functions,)
        The error of each one's sum over the whole survey.
    values : ndarray, (points, n)
        The weighted targets.
    """
    damped = np.hstack([design, np.diag(_DAMPING * rounding)]).T
    right = np.vstack([values, np.zeros((len(rounding), values.shape[1]))])
    projected, upper = scipy.linalg.qr_multiply(damped, right.T, overwrite_a=True)
    return scipy.linalg.solve_triangular(upper, projected.T, check_finite=False)


@dataclass(frozen=True)
class FitTarget:
    """What to sum over pairs, and how accurately.

    Parameters
    ----------
    kernel : LegendreKernel
        The functions to sum.
    tolerance : float
        The mean error allowed in each row, for one pair.
    tolerance_factors : tuple of float, optional
        For each row, the factor by which its error may pass the tolerance.
    """

    kernel: LegendreKernel
    tolerance: float
    tolerance_factors: tuple[float, ...] = (1,)


@dataclass(frozen=True)
class PanelFitter:
    """Fits one kernel on one survey.

    Parameters
    ----------
    target : FitTarget
        The kernel and its tolerance.
    geometry : Geometry
        The survey's triangles.
    parities : tuple of int
        The parts of the kernel that are needed, EVEN or ODD or both.
    """

    target: FitTarget
    geometry: Geometry
    parities: tuple[int, ...]

    def fit(self, basis: RadialBasis, span: Span, size: int) -> Panel:
        """The least-squares fit over ``span`` with the first ``size`` functions of ``basis``."""
        triangles, root_weight = self.fitted_triangles(span, size)
        rounding = self.product_rounding(basis, size)
        coefficients = {}
        for parity in self.parities:
            values = self._kernel_series(parity, span, triangles)
            design = root_weight * basis.products(triangles, size, parity)
            weighted = root_weight[:, None] * values.reshape(len(root_weight), -1)
            solution = damped_solution(design, rounding[parity], weighted)
            coefficients[parity] = solution.reshape(-1, *values.shape[1:])
        error = self.error(self.checks(basis, span, size), coefficients, coefficients, rounding)
        return Panel(span, size, coefficients, error)

    def fitted_triangles(self, span: Span, size: int) -> tuple[TriangleRule, NDArray]:
        """Where a fit of ``size`` functions over ``span`` is made, and each weight's root."""
        triangles = self._triangles(*span, size, _SPARE_FIT_POINTS)
        return triangles, np.sqrt(triangles.area * self.geometry.pair_density(triangles, span.low))

    def checks(self, basis: RadialBasis, span: Span, size: int) -> list[Check]:
        """True triangles, at a few separations in ``span``, for ``size`` functions of ``basis``."""
        checks = []
        for separation in span.at(_CHECKS):
            triangles = self._triangles(separation, separation, size, _SPARE_CHECK_POINTS)
            sides = (triangles.r1, triangles.r2, np.full(len(triangles.r1), separation))
            checks.append(
                Check(
                    span.polynomials(separation)[0],
                    triangles.area * self.geometry.pair_density(triangles, separation),
                    {parity: basis.products(triangles, size, parity).T for parity in self.parities},
                    {parity: self.target.kernel.part(parity, *sides).T for parity in self.parities},
                )
            )
        return checks

    def error(
        self, checks: list[Check], coefficients: ByParity, summed: ByParity, errors: ByParity
    ) -> float:
        """The mean absolute error of a fit's worst row over the pairs, rounding included.

        Parameters
        ----------
        checks : list of Check
            Where to measure it.
        coefficients : dict
            As in `Panel`.
        summed, errors : dict
            The coefficients of the correlations that are actually computed, which may be
            combinations of the products, and the rounding error of each.
        """
        mean = np.zeros(len(self.target.kernel.ells))
        for polynomials, weight, products, truths in checks:
            for parity, truth in truths.items():
                residual = products[parity] @ (polynomials @ coefficients[parity]) - truth
                rounding = errors[parity] @ abs(polynomials @ summed[parity])
                # Where the survey has under 1% of an unbounded one's pairs, it is judged as if it
                # had that. A large term of a diverging series is judged by its own size.
                size = np.maximum(max(weight.sum(), NOTICEABLE), weight @ abs(truth))
                mean += (weight @ abs(residual) + rounding) / size / len(checks)
        return float((mean / self.target.tolerance_factors).max())

    def _triangles(
        self, shortest: float, longest: float, size: int, spare: dict[str, int]
    ) -> TriangleRule:
        across = size + spare["across"]
        return self.geometry.triangles(shortest, longest, across, 2 * size + spare["deep"])

    def product_rounding(self, basis: RadialBasis, size: int) -> ByParity:
        """For each parity, the rounding error of each product of ``size`` of ``basis``."""
        r = np.linspace(self.geometry.r_min, self.geometry.r_max, _NORM_POINTS)
        weight = self.geometry.radial_weight(r)
        rms = np.sqrt(np.average(basis(r, size) ** 2, axis=0, weights=weight))
        error = 2 * _DOUBLE_ROUNDING
        return {each: error * rms[index_pairs(size, each)].prod(axis=1) for each in self.parities}

    def _kernel_series(self, parity: int, span: Span, triangles: TriangleRule) -> NDArray:
        """The kernel as a Chebyshev series across the span: (points, degree, rows)."""
        points = len(triangles.r1)
        values = self.target.kernel.part(
            parity,
            np.repeat(triangles.r1, len(_NODES)),
            np.repeat(triangles.r2, len(_NODES)),
            np.tile(span.at(_NODES), points),
        )
        return _NODES_TO_SERIES @ values.T.reshape(points, len(_NODES), -1)
