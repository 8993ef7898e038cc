"""A theory that is any function xi(r1, r2, Delta), as `expected` takes it.

At each separation, the function is fitted on the survey's own triangles, by Legendre polynomials in
mu times a parabola in the mean distance. What the fit leaves is orthogonal to the estimator's
L_l(mu) over those pairs, so it adds nothing to the measurement. It reaches only the smaller terms:
an integral constraint, and the leakage on a mesh's modes.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from ..checks import SINGLE_ROUNDING
from ..maths.quadrature import SeparationRule, Table
from ..method import Legendre
from ..parallel.collective import Comm, shared_errors, sum_over_ranks
from ..survey.catalog import remembered
from ..window.pair_density import PairDensity
from ..window.sampling import Triangles
from .multipoles import FieldTheory, Theory

if TYPE_CHECKING:
    from ..kernels.statistic import Statistic

_DISTANCE_TERMS = 3
_LEAST_FOR_ANY_PAIR = 1e-4  # a fit that is damped so much stays tame on triangles that it never saw
_RINGING_RADIANS = 12  # beyond, a smooth xi has no waves that a filter would remove
_FIT_SHARES = (0.003, 0.03)  # of the separation: the least and the greatest step between two fits


@dataclass(frozen=True)
class _Shapes:
    """Each of a ``legendre`` times a few functions of the mean distance, from ``near`` to ``far``.

    Those are its first powers, and the square of the pair's length over it, for wide angles.
    """

    legendre: Legendre
    near: float
    far: float

    @property
    def count(self) -> int:
        return self.legendre.count * (_DISTANCE_TERMS + 1)

    @property
    def symmetric(self) -> bool:
        return self.legendre.symmetric

    def __call__(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        x = (r1 + r2 - self.near - self.far) / (self.far - self.near + SINGLE_ROUNDING * self.far)
        of_distance = [*legvander(x, _DISTANCE_TERMS - 1).T, (separation / (r1 + r2)) ** 2]
        products = np.array(of_distance)[:, None] * self.legendre(r1, r2, separation)
        return products.reshape(self.count, -1)


@dataclass(frozen=True)
class _Tabulated(FieldTheory):
    """Some ``shapes``, and a ``spline`` that gives their xi_t."""

    shapes: _Shapes
    spline: CubicSpline

    def correlation(self, reach: float, k_cut: float = np.inf) -> Table:
        whole = Table.of(lambda s: self.spline(s.clip(*self.spline.x[[0, -1]])), reach)
        if not np.isfinite(k_cut):
            return whole
        # The xi of velocities does not fall to 0, so only its inner part can be transformed.
        poles, steps = self.shapes.legendre.poles, len(whole.values)
        inner = whole.values * np.exp(-((k_cut * whole.edges / _RINGING_RADIANS) ** 4))[:, None]
        by_pole = Table(inner.reshape(steps, -1, len(poles)).swapaxes(1, 2), reach)
        smooth = by_pole.long_waves(poles, k_cut, reach).values.swapaxes(1, 2).reshape(steps, -1)
        return Table((whole.values - inner + smooth).astype(np.float32), reach)


@dataclass(frozen=True)
class AnyFunction(Theory):
    """A theory with one column. Its ``edges`` are the separations at which it is fitted.

    Parameters
    ----------
    correlation : callable
        The user's ``correlation(r1, r2, separation)``.
    comm : MPI.Comm
        The ranks, which share the fits.
    """

    correlation: Callable[[NDArray, NDArray, NDArray], ArrayLike]
    comm: Comm
    fits: dict[PairDensity, CubicSpline] = field(default_factory=dict)

    @classmethod
    def of(cls, correlation: Any, statistic: Statistic, even_only: bool) -> AnyFunction:
        """A ``correlation`` as a ``statistic`` needs it, with odd shapes unless ``even_only``."""
        kernel, first, second = statistic.kernel, statistic.first, statistic.second
        measured, step = kernel.legendre, kernel.accuracy.radial_step
        both = first.summary.merged(second.summary)
        highest = max(measured.poles) + kernel.accuracy.extra_degrees // 2
        poles = tuple(range(0, highest + 1, 2 if even_only else 1))
        edges = [10 * SINGLE_ROUNDING * statistic.diameter]
        while edges[-1] < statistic.diameter:
            edges.append(edges[-1] + np.clip(step, *np.multiply(_FIT_SHARES, edges[-1])))
        shapes = _Shapes(Legendre(measured.method, poles).exact, both.r_min, both.r_max)
        return cls(shapes, np.array(edges), correlation, kernel.comm)

    @property
    def steps(self) -> NDArray:
        return self.edges[::4]

    def radial(self, rule: SeparationRule, density: PairDensity) -> list[NDArray]:
        spline = remembered(self.fits, density, partial(self._fitted, density))
        return list(spline(rule.separations.clip(*self.edges[[0, -1]])).T[:, :, None])

    def columns(self, sums: NDArray, poles: tuple[int, ...]) -> NDArray:
        return sums.sum(axis=1)

    def tabulated(self, density: PairDensity) -> FieldTheory:
        """For a covariance, which needs fewer fits, from a ``density``'s triangles. Collective."""
        coarse = replace(self, edges=np.union1d(self.steps, self.edges[-1]))
        return _Tabulated(self.shapes, coarse._fitted(density, _LEAST_FOR_ANY_PAIR))

    def _fitted(self, density: PairDensity, least: float = SINGLE_ROUNDING) -> CubicSpline:
        """Each xi_t, from the triangles of a ``density``. Collective.

        Combinations of shapes whose mean square is below the ``least`` share are left out, such as
        those that a slice or a beam cannot tell from 0.
        """
        fits = np.zeros((len(self.edges), self.shapes.count))
        with shared_errors(self.comm):
            for number in range(self.comm.rank, len(fits), self.comm.size):
                triangles = density.triangles_at(self.edges[number])
                shapes, xi = self.shapes(*triangles.sides), self._values(triangles)
                weight = abs(triangles.weight) / abs(triangles.weight).sum()
                inverse = np.linalg.pinv(shapes * weight @ shapes.T, least, hermitian=True)
                fits[number] = inverse @ (shapes @ (weight * (xi - weight @ xi)))
                fits[number, 0] += weight @ xi
        return CubicSpline(self.edges, sum_over_ranks(self.comm, fits))

    def _values(self, triangles: Triangles) -> NDArray:
        r1, r2, separation = triangles.sides
        values = np.asarray(self.correlation(r1.copy(), r2.copy(), separation.copy()))
        if values.shape not in [(), r1.shape] or values.dtype.kind not in "biuf":
            raise ValueError(
                "correlation(r1, r2, separation) must give a real number for each pair"
            )
        values = np.broadcast_to(values, r1.shape).astype(float)
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise ValueError(
                f"correlation({r1[bad[0]]:.6g}, {r2[bad[0]]:.6g}, {separation[bad[0]]:.6g}) is not "
                f"finite. It must be defined over the randoms' distances, at separations from "
                f"{self.edges[0]:.2g} to {self.edges[-1]:.4g} Mpc/h"
            )
        return values
