"""Separating a function of the triangle's sides, to a measured error.

    K(r1, r2, d) ~ sum_{a <= b} c_ab(d) [u_a(r1) u_b(r2) +- u_b(r1) u_a(r2)]

The u are Chebyshev polynomials. The separations are cut into panels, narrow enough for
c_ab(d) to be a polynomial in each, and c is found by least squares on the triangles that
a survey can hold. Only |r2 - r1| <= d has to be fitted, and the fit is damped at the level
of float64 rounding, so it finds forms that cancel far less than powers of (r2 - r1) / d.
The error is then measured on other triangles, and the rounding error is added to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from .geometry import Geometry
from .triangles import Kernel

SIZES = (4, 6, 7, 8, 9, 10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40)  # numbers of radial functions to try
_NODES = chebpts1(7)  # where c_ab is fitted within a panel
_TO_SERIES = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
_CHECKS = (-0.97, -0.6, 0.22, 1.0)  # where the error is measured within a panel
_NARROWEST, _WIDEST = 1.005, 1.29  # ratios of a panel's ends
_DAMPING = 3e-15
_ROUNDING = 4e-16  # of one correlation, relative to the norms of its two fields
_RARE = 0.01  # errors are relative to at least this share of the pairs of an unbounded survey

Span = tuple[float, float]
Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]


@dataclass(frozen=True)
class Basis:
    """u_a(r) = (inner / r)^power T_a(t), with t from -1 to 1 linear in r, or in log r if ``power`` is 0.

    A power of l/2 (bisector) or l (endpoint) spans their finite expansions.
    """

    inner: float
    outer: float
    power: int

    def variables(self, r: NDArray) -> tuple[NDArray, NDArray]:
        """t and (inner / r)^power."""
        x, low, high = (r, self.inner, self.outer) if self.power else (np.log(r), np.log(self.inner), np.log(self.outer))
        return (2 * x - low - high) / (high - low), (self.inner / r) ** self.power

    def __call__(self, r: NDArray, size: int) -> NDArray:
        """The first ``size`` functions, (n, size)."""
        t, envelope = self.variables(r)
        return chebvander(t, size - 1) * envelope[:, None]


@cache
def pairs_of(size: int, sign: int) -> tuple[NDArray, NDArray]:
    """The (a, b) of one symmetry, ordered so that a smaller basis comes first."""
    b, a = np.tril_indices(size, 0 if sign > 0 else -1)
    return a, b


@dataclass(frozen=True)
class Panel:
    """The fit over low <= d < high."""

    low: float
    high: float
    size: int
    series: dict[int, NDArray]  # for each symmetry, c as a Chebyshev series in d: (pairs, degree, rows)
    error: float  # for the worst row, rounding included

    def polynomials(self, d: NDArray) -> NDArray:
        return _polynomials(self.low, self.high, d)


def _polynomials(low: float, high: float, d: Any) -> NDArray:
    return chebvander(2 * np.log(d / low) / np.log(high / low) - 1, len(_NODES) - 1)


def _within(low: float, high: float, x: Any) -> NDArray:
    return low * (high / low) ** ((1 + np.asarray(x)) / 2)


def _narrow(span: Span) -> Span:
    middle = float(np.sqrt(span[0] * span[1]))
    return middle, middle * _NARROWEST


@dataclass(frozen=True)
class Problem:
    """A kernel to separate on one survey."""

    kernel: Kernel
    geometry: Geometry
    signs: tuple[int, ...]  # the symmetries under r1 <-> r2 that are needed
    tolerance: float
    slack: float  # how far a pair's true d may be from the d at which c is evaluated
    k_edges: tuple[float, ...] = ()  # the bins, if the sums are for a power spectrum
    leniency: tuple[int, ...] = (1,)  # for each pole, the factor by which its error may pass the tolerance

    def _bessel(self, ells: Any, d: Any) -> NDArray:
        """The envelope of j_l(k d), averaged over the first bin of k."""
        low, high = self.k_edges[:2]
        x = high * d / (ells + 1)
        return np.minimum(x**ells, 1 / x) / (ells + 1) * np.minimum(1, 3 / (d * (high - low)))

    @cached_property
    def _noise(self) -> float:
        """The variance that random pairs at all separations give the first bin's monopole, in the units of ``_error``."""
        d = np.linspace(0, 2 * self.geometry.outer, 101)[1:]
        return float(np.sum([self.geometry.filling(x) for x in d] * (d * self._bessel(0, d)) ** 2) * d[0])

    def _at_nodes(self, sign: int, low: float, high: float, r1: NDArray, r2: NDArray) -> NDArray:
        """The kernel as a Chebyshev series in d: (points, degree, rows)."""
        d = np.tile(_within(low, high, _NODES), len(r1))
        values = self.kernel.part(sign, np.repeat(r1, len(_NODES)), np.repeat(r2, len(_NODES)), d)
        return _TO_SERIES @ values.T.reshape(len(r1), len(_NODES), -1)

    def _error(self, low: float, high: float, size: int, model: Callable[..., tuple[NDArray, Any]]) -> float:
        """The error of ``model(sign, r1, r2, polynomials) -> (values, rounding)`` on true triangles.

        It is the mean absolute error over the pairs. A power spectrum also sums the few pairs at the
        widest angles as noise, so there it is at least the error that an e-fold of such separations
        gives the first bin, relative to that bin's statistical error.
        """
        errors, ells = [], self.kernel.ells
        for d in _within(low, high, _CHECKS):
            r1, r2, area = self.geometry.triangles(d, d, size + 9, 2 * size + 15)
            weight = area * self.geometry.density(r1, r2, d)
            total, mean, square = max(weight.sum(), 1.0 if self.k_edges else _RARE), 0.0, 0.0
            for sign in self.signs:
                truth = self.kernel.part(sign, r1, r2, np.full(len(r1), d)).T
                values, rounding = model(sign, r1, r2, _polynomials(low, high, d)[0])
                # A term of a diverging series is large; its error is taken relative to its size.
                mean += (weight @ abs(values - truth) + rounding) / np.maximum(total, weight @ abs(truth))
                square += weight @ (values - truth) ** 2
            if self.k_edges:
                mean *= np.minimum(1, self.k_edges[-1] * d / (ells + 1)) ** ells
                mean = np.maximum(mean, np.sqrt(square * d**3 / self._noise) * self._bessel(ells, d))
            errors.append(mean)
        return float((np.mean(errors, axis=0).reshape(self.kernel.terms, -1) / self.leniency).max())

    @property
    def _aim(self) -> float:
        """A power spectrum multiplies the error by 2l + 1, so there the fit aims below the tolerance."""
        return self.tolerance / (20 if self.k_edges else 1)

    def fit(self, basis: Basis, low: float, high: float, size: int) -> Panel:
        """The least-squares fit on one panel with ``size`` radial functions."""
        geometry = self.geometry

        def design(sign: int, r1: NDArray, r2: NDArray) -> NDArray:
            """(pairs, points), in the order of ``pairs_of``."""
            u1, u2 = basis(r1, size).T.copy(), basis(r2, size).T.copy()
            out, start = np.empty((len(pairs_of(size, sign)[0]), len(r1))), 0
            for b in range(size):
                count = b + (sign > 0)
                out[start : start + count] = u1[:count] * u2[b] + u2[:count] * (sign * u1[b])
                start += count
            return out

        r = np.linspace(geometry.inner, geometry.outer, 200)
        rms = np.sqrt(np.average(basis(r, size) ** 2, axis=0, weights=geometry.along(r)))
        norms = {sign: 2 * rms[pairs_of(size, sign)[0]] * rms[pairs_of(size, sign)[1]] for sign in self.signs}
        r1, r2, area = geometry.triangles(low - self.slack, high + self.slack, size + 6, 2 * size + 8)
        root = np.sqrt(area * geometry.density(r1, r2, low))[:, None]
        series = {}
        for sign in self.signs:
            target = self._at_nodes(sign, low, high, r1, r2)
            matrix = np.hstack([root.T * design(sign, r1, r2), np.diag(_DAMPING * norms[sign])]).T
            right = np.vstack([root * target.reshape(len(r1), -1), np.zeros((matrix.shape[1], target[0].size))])
            projected, upper = scipy.linalg.qr_multiply(matrix, right.T, overwrite_a=True)
            series[sign] = scipy.linalg.solve_triangular(upper, projected.T).reshape(-1, *target.shape[1:])

        def model(sign: int, r1: NDArray, r2: NDArray, polynomials: NDArray) -> tuple[NDArray, Any]:
            c = polynomials @ series[sign]
            return design(sign, r1, r2).T @ c, _ROUNDING * norms[sign] @ abs(c)

        return Panel(low, high, size, series, self._error(low, high, size, model))

    def grow(self, basis: Basis, span: Span, least: int = 0, most: int = SIZES[-1]) -> Panel:
        """The smallest fit of one panel that meets the aim, or else the smallest that is nearly the best."""
        tried: list[Panel] = []
        for size in (size for size in SIZES if least <= size <= most):
            tried.append(self.fit(basis, *span, size))
            if tried[-1].error <= self._aim:
                return tried[-1]
            # The error does not fall steadily, so while it is just above the tolerance, wait longer for a gain.
            errors = [panel.error for panel in tried]
            wait = 3 if self.tolerance < min(errors) <= 3 * self.tolerance else 2
            if size >= 14 and len(errors) > wait and min(errors[-wait:]) > 0.7 * min(errors[:-wait]):
                break
        best = min(panel.error for panel in tried)
        enough = min(1.3 * best, self.tolerance) if best <= self.tolerance else 1.3 * best
        return next(panel for panel in tried if panel.error <= enough)

    def split(self, basis: Basis, span: Span, size: int, goal: float) -> list[Panel]:
        """Fit a span, halving it until the error is down to ``goal``."""
        (low, high), panel = span, self.fit(basis, *span, size)
        if panel.error <= goal or high / low < _NARROWEST:
            return [panel if panel.error <= max(goal, self.tolerance) else self.grow(basis, span, size)]
        middle = float(np.sqrt(low * high))
        return self.split(basis, (low, middle), size, goal) + self.split(basis, (middle, high), size, goal)

    def _choose_basis(self, spans: list[Span], spread: Map) -> tuple[Basis, int]:
        """The basis that needs the fewest functions on these spans, and that number."""
        top, geometry = max(self.kernel.poles), self.geometry
        powers = {"midpoint": [0], "bisector": [max(top // 2, 1), 0], "endpoint": [top, 0]}[self.kernel.los]
        options, most = [], SIZES[-1]
        for power in powers:
            basis = Basis(geometry.inner, geometry.outer, power)
            panels = spread(partial(self.grow, basis, most=most), [_narrow(span) for span in spans])
            size, error = max(p.size for p in panels), max(self._aim, *(p.error for p in panels))
            options.append((error, size, basis))
            most = size if error <= self._aim else most
        _, size, basis = min(options, key=lambda option: option[:2])
        return basis, size

    def solve(self, low: float, high: float, spread: Map) -> tuple[Basis, list[Panel]]:
        """Fit every separation from ``low`` to ``high``. ``spread(f, items)`` is a map that may share the work."""
        cuts = np.geomspace(low, high, int(np.log(high / low) / np.log(_WIDEST)) + 2).tolist()
        spans = list(zip(cuts, cuts[1:], strict=False))
        basis, size = self._choose_basis(spans[::3], spread)
        probes = spread(partial(self.grow, basis, least=size // 2), [_narrow(span) for span in spans])
        size = max(probe.size for probe in probes)

        def cover(i: int) -> list[Panel]:
            # Wider panels need a few more functions than the probe, and these cost nothing if another span needs them.
            goal = max(self._aim, 2 * probes[i].error)
            goal = min(goal, self.tolerance) if probes[i].error < self.tolerance else goal
            return self.split(basis, spans[i], min(size, probes[i].size + 4), goal)

        return basis, sum(spread(cover, range(len(spans))), [])
