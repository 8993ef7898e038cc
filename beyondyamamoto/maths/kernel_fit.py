"""Separating a kernel over one narrow range of separation, to a measured error.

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
from functools import cached_property, lru_cache
from typing import Any, Dict, NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from ..checks import NOTICEABLE
from .geometry import Geometry, TriangleRule
from .kernel import EVEN, TriangleFunctions

ByParity = Dict[int, NDArray]

_NODES = chebpts1(7)  # where c_ab is fitted within a panel, from -1 to 1
_NODES_TO_SERIES = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_CHECKS = (-0.97, -0.6, 0.22, 1.0)  # where the error is measured within a panel
# The rounding of one correlation, relative to the norms of its two fields.
_DOUBLE_ROUNDING = 4e-16
_SINGLE_ROUNDING = 5e-9  # which counts for less, as it is noise and follows no clustering
_DAMPING = 7.5  # times that
_NORM_POINTS = 200  # distances at which the norm of each u is sampled
# Quadrature points beyond those that the basis needs. The check has others, and more, than the fit.
_SPARE_FIT_POINTS = {"across": 6, "deep": 8}
_SPARE_CHECK_POINTS = {"across": 9, "deep": 15}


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
        u1 = self(triangles.r1, size).T.copy()
        u2 = self(triangles.r2, size).T.copy()
        out = np.empty((len(index_pairs(size, parity)), len(triangles.r1)))
        start = 0
        for b in range(size):
            count = b + 1 if parity == EVEN else b
            out[start : start + count] = u1[:count] * u2[b] + u2[:count] * (parity * u1[b])
            start += count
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
    """TriangleRule of one separation, with each product and each row of the kernel on them."""

    separation: float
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
    kernel : TriangleFunctions
        The functions to sum.
    tolerance : float
        The mean error allowed in each row, for one pair.
    k_edges : tuple of float, optional
        The bins in h/Mpc, if the sums are for a power spectrum.
    tolerance_factors : tuple of float, optional
        For each row, the factor by which its error may pass the tolerance.
    single : bool, default False
        Whether the sums are taken in single precision.
    """

    kernel: TriangleFunctions
    tolerance: float
    k_edges: tuple[float, ...] = ()
    tolerance_factors: tuple[float, ...] = (1,)
    single: bool = False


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
    slack : float
        How far a pair's true separation may be from that at which c is evaluated, in Mpc/h.
    """

    target: FitTarget
    geometry: Geometry
    parities: tuple[int, ...]
    slack: float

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
        triangles = self._triangles(
            span.low - self.slack, span.high + self.slack, size, _SPARE_FIT_POINTS
        )
        return triangles, np.sqrt(triangles.area * self.geometry.pair_density(triangles, span.low))

    def checks(self, basis: RadialBasis, span: Span, size: int) -> list[Check]:
        """True triangles, at a few separations in ``span``, for ``size`` functions of ``basis``."""
        checks = []
        for separation in span.at(_CHECKS):
            triangles = self._triangles(separation, separation, size, _SPARE_CHECK_POINTS)
            sides = (triangles.r1, triangles.r2, np.full(len(triangles.r1), separation))
            checks.append(
                Check(
                    separation,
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
        """The error of a fit's worst row, rounding included.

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
        found = []
        for check in checks:
            c = {parity: check.polynomials @ series for parity, series in coefficients.items()}
            rounding = {
                parity: errors[parity] @ abs(check.polynomials @ series)
                for parity, series in summed.items()
            }
            found.append(self._error(check, c, rounding))
        return float((np.mean(found, axis=0) / self.target.tolerance_factors).max())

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
        error = 2 * (_SINGLE_ROUNDING if self.target.single else _DOUBLE_ROUNDING)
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

    def _error(self, check: Check, c: ByParity, rounding: ByParity) -> NDArray:
        """The error of each row on the true triangles of one separation.

        It is the mean absolute error over the pairs. A power spectrum also sums the few pairs
        at the widest angles as noise. There it is at least the error that an e-fold of such
        separations gives the first bin, relative to that bin's monopole.
        """
        kernel = self.target.kernel
        k_edges = self.target.k_edges
        separation, _, weight, products, truths = check
        # Where the survey has under 1% of an unbounded one's pairs, it is judged as if it had that.
        total = max(weight.sum(), 1.0 if k_edges else NOTICEABLE)
        mean = np.zeros(len(kernel.ells))
        variance = np.zeros(len(kernel.ells))
        for parity, truth in truths.items():
            residual = products[parity] @ c[parity] - truth
            # A term of a diverging series is large; its error is taken relative to its size.
            size = np.maximum(total, weight @ abs(truth))
            mean += (weight @ abs(residual) + rounding[parity]) / size
            variance += weight @ residual**2
        if not k_edges:
            return mean

        ells = kernel.ells
        mean *= np.minimum(1, k_edges[-1] * separation / (ells + 1)) ** ells  # j_l is small here
        noise = np.sqrt(variance * separation**3 / self._squared_monopole)
        return np.maximum(mean, noise * self._bessel_envelope(ells, separation))

    def _bessel_envelope(self, ells: Any, separation: Any) -> NDArray:
        """The envelope of j_l(k Delta), averaged over the first bin of k."""
        low, high = self.target.k_edges[:2]
        x = high * separation / (ells + 1)
        averaging = np.minimum(1, 3 / (separation * (high - low)))
        return np.minimum(x**ells, 1 / x) / (ells + 1) * averaging

    @cached_property
    def _squared_monopole(self) -> float:
        """The first bin's, for random pairs. With under two modes, its variance stands in."""
        separations = np.linspace(0, 2 * self.geometry.r_max, _NORM_POINTS // 2 + 1)[1:]
        filling = np.array([self.geometry.filling(separation) for separation in separations])
        response = separations * self._bessel_envelope(0, separations)
        variance = np.sum(filling * response**2) * separations[0]
        volume = 4 * np.pi * np.sum(filling * separations**2) * separations[0]
        low, high = self.target.k_edges[:2]
        modes = volume * (high**3 - low**3) / (6 * np.pi**2)
        return float(variance * max(modes / 2, 1))
