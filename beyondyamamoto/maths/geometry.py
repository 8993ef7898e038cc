"""How a survey's pairs are spread over the sides of their triangles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray


@dataclass(frozen=True)
class Geometry:
    """How a survey's pairs are spread over triangles. Both profiles are positive everywhere."""

    inner: float
    outer: float
    radial: NDArray  # weight per unit distance, on equal steps from inner to outer
    angular: NDArray  # pairs per unit cosine, on equal steps of opening angle from 0 to pi; 1 at 0

    @classmethod
    def from_sample(cls, rows: NDArray, inner: float, outer: float) -> "Geometry":
        """From rows of x, y, z and weight. Floors keep a fit bounded where the sample found nothing."""
        r, steps = np.maximum(np.linalg.norm(rows[:, :3], axis=1), 1e-9 * outer), np.linspace(inner, outer, 25)
        radial = np.bincount(np.rint((np.clip(r, inner, outer) - inner) / (steps[1] - inner)).astype(int), rows[:, 3], 25)
        radial = np.convolve(radial, [0.05, 0.9, 0.05], "same") + 0.02 * radial.mean() * (steps / outer) ** 2
        some = slice(None, None, max(len(r) // 2000, 1))
        unit, weight, counts = (rows[:, :3] / r[:, None])[some], rows[some, 3], np.zeros(181)
        for block in np.array_split(np.arange(len(unit)), 20):
            degrees = np.degrees(np.arccos(np.clip(unit[block] @ unit.T, -1, 1))).ravel()
            counts += np.bincount(np.rint(degrees).astype(int), np.outer(weight[block], weight).ravel(), 181)
        counts[0] = max(counts[0] - weight @ weight, 1e-6 * counts[0])
        areas = -np.diff(np.cos(np.radians(np.r_[0, np.arange(0.5, 180), 180])))
        within = np.searchsorted(np.cumsum(counts), 0.03 * counts.sum()) + 1
        angular = counts / areas / (counts[:within].sum() / areas[:within].sum())
        angular[:within] = 1
        angular = np.max([angular, np.append(1, angular[:-1]), np.append(angular[1:], 0)], axis=0)
        return cls(inner, outer, radial, np.clip(angular, 1e-9, 1))

    def along(self, r: NDArray) -> NDArray:
        return np.interp(r, np.linspace(self.inner, self.outer, len(self.radial)), self.radial)

    def density(self, r1: NDArray, r2: NDArray, d: float) -> NDArray:
        """Pairs per dr1 dr2 for r1 < r2, relative to all those of an unbounded survey at this d."""
        r = np.linspace(self.inner, self.outer, len(self.radial) + 1)
        r = (r[1:] + r[:-1]) / 2
        unbounded = d * np.mean((self.along(r) / r) ** 2) * (self.outer - self.inner)
        angle = np.arccos(np.clip((r1**2 + r2**2 - d**2) / (2 * r1 * r2), -1, 1))
        angular = np.exp(np.interp(angle, np.linspace(0, np.pi, len(self.angular)), np.log(self.angular)))
        return self.along(r1) * self.along(r2) / (r1 * r2) * angular / unbounded

    def filling(self, d: float) -> float:
        """The pairs at separation d, relative to those of an unbounded survey."""
        r1, r2, area = self.triangles(d, d, 10, 20)
        return float(area @ self.density(r1, r2, d))

    def triangles(self, low: float, high: float, across: int, deep: int) -> tuple[NDArray, NDArray, NDArray]:
        """Quadrature points r1 < r2 and areas, covering the triangles with low <= d <= high."""
        start = min(max(self.inner, low - self.outer), self.outer)
        log, step = _chebyshev_rule(np.log(start), np.log(self.outer), deep)
        r1 = np.exp(log)[:, None]
        r2, width = _chebyshev_rule(np.maximum(r1, low - r1), np.minimum(self.outer, r1 + high), across)
        return np.repeat(r1, across), r2.ravel(), (r1 * step[:, None] * abs(width)).ravel()


def _chebyshev_rule(start: Any, stop: Any, count: int) -> tuple[NDArray, NDArray]:
    x, half = chebpts1(count), (stop - start) / 2
    return start + half * (1 + x), half * np.sqrt(1 - x**2) * np.pi / count
