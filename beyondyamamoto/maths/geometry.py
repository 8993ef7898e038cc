"""How a survey's pairs are spread over the sides of their triangles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray

from ..checks import ROUNDING, SINGLE_ROUNDING
from .harmonics import Quadrature
from .jit import compiled
from .points import TRIAL_OBJECTS, bins_of

NEAR_OBSERVER = 1 / 8  # a survey reaches the observer if r_min is below this share of r_max

_RADIAL_STEPS = 25
_RADIAL_SMOOTHING = (0.05, 0.9, 0.05)
# Floors keep a fit bounded at the distances and angles where the sample found nothing.
_RADIAL_FLOOR = 0.02
_CLOSE_PAIRS = 0.03  # the share of the pairs, closest first, that defines a density of 1


class TriangleRule(NamedTuple):
    """Quadrature points r1 < r2 in Mpc/h, and the area dr1 dr2 of each."""

    r1: NDArray
    r2: NDArray
    area: NDArray


@dataclass(frozen=True)
class Geometry:
    """A survey's radial and angular profiles, both positive everywhere.

    Attributes
    ----------
    r_min, r_max : float
        The range of distance in Mpc/h.
    radial : ndarray
        The weight per unit distance, on equal steps from ``r_min`` to ``r_max``.
    angular : ndarray
        The pairs per unit cosine, on equal steps of opening angle from 0 to pi. It is 1 at 0.
    """

    r_min: float
    r_max: float
    radial: NDArray
    angular: NDArray

    @classmethod
    def from_sample(
        cls, position: NDArray, weight: NDArray, r_min: float, r_max: float
    ) -> Geometry:
        """Measure the profiles.

        Parameters
        ----------
        position : ndarray, (n, 3)
            Points that sample the survey, in Mpc/h.
        weight : ndarray, (n,)
            Their weights.
        r_min, r_max : float
            The range of distance.
        """
        r = np.maximum(np.linalg.norm(position, axis=1), ROUNDING * r_max)
        some = slice(None, None, max(len(r) // TRIAL_OBJECTS, 1))
        angular = _angular_profile((position / r[:, None])[some], weight[some])
        radial = _radial_profile(r, weight, r_min, r_max)
        return cls(r_min, r_max, _rounded(radial), _rounded(angular))

    def key(self) -> tuple:
        """What is equal for two geometries that have the same fits."""
        return (self.r_min, self.r_max, self.radial.tobytes(), self.angular.tobytes())

    def radial_weight(self, r: NDArray) -> NDArray:
        """The weight per unit distance at ``r``."""
        return np.interp(r, np.linspace(self.r_min, self.r_max, len(self.radial)), self.radial)

    def pair_density(self, triangles: TriangleRule, separation: float) -> NDArray:
        """Pairs per dr1 dr2, over all those that an unbounded survey has at this separation."""
        r1, r2, _ = triangles
        edges = np.linspace(self.r_min, self.r_max, len(self.radial) + 1)
        r = (edges[1:] + edges[:-1]) / 2
        depth = self.r_max - self.r_min
        unbounded = separation * np.mean((self.radial_weight(r) / r) ** 2) * depth

        angle = np.arccos(np.clip((r1**2 + r2**2 - separation**2) / (2 * r1 * r2), -1, 1))
        angles = np.linspace(0, np.pi, len(self.angular))
        angular = np.exp(np.interp(angle, angles, np.log(self.angular)))
        return self.radial_weight(r1) * self.radial_weight(r2) / (r1 * r2) * angular / unbounded

    def triangles(self, shortest: float, longest: float, across: int, deep: int) -> TriangleRule:
        """Quadrature points that cover the survey's triangles.

        Parameters
        ----------
        shortest, longest : float
            The range of separation in Mpc/h.
        across, deep : int
            The numbers of points in r2 for each r1, and in r1.
        """
        nearest = min(max(self.r_min, shortest - self.r_max), self.r_max)
        log_r1, log_step = _chebyshev_rule(np.log(nearest), np.log(self.r_max), deep)
        r1 = np.exp(log_r1)[:, None]
        r2, width = _chebyshev_rule(
            np.maximum(r1, shortest - r1), np.minimum(self.r_max, r1 + longest), across
        )
        area = r1 * log_step[:, None] * abs(width)
        return TriangleRule(np.repeat(r1, across), r2.ravel(), area.ravel())


def _rounded(profile: NDArray) -> NDArray:
    """A fit magnifies the last digits, which depend on the number of ranks, so they are dropped."""
    return profile.astype(np.float32).astype(float)


def _radial_profile(r: NDArray, weight: NDArray, r_min: float, r_max: float) -> NDArray:
    steps = np.linspace(r_min, r_max, _RADIAL_STEPS)
    nearest_step = np.rint((np.clip(r, r_min, r_max) - r_min) / (steps[1] - r_min)).astype(int)
    profile = np.bincount(nearest_step, weight, _RADIAL_STEPS)
    floor = _RADIAL_FLOOR * profile.mean() * (steps / r_max) ** 2
    return np.convolve(profile, _RADIAL_SMOOTHING, "same") + floor


@compiled
def _pairs_by_angle(unit: NDArray, weight: NDArray, edges: NDArray) -> NDArray:
    """The weight of the ordered pairs of distinct objects, in bins of 1 - cos(opening angle)."""
    counts = np.zeros(len(edges) - 1)
    for i in range(len(unit)):
        cosines = unit[:i, 0] * unit[i, 0] + unit[:i, 1] * unit[i, 1] + unit[:i, 2] * unit[i, 2]
        for j, step in enumerate(bins_of(np.maximum(1 - cosines, 0), edges[1:-1])):
            counts[step] += 2 * weight[i] * weight[j]
    return counts


def _angular_profile(unit: NDArray, weight: NDArray) -> NDArray:
    edges = 1 - np.cos(np.radians(np.r_[0, np.arange(0.5, 180), 180]))
    counts = _pairs_by_angle(np.ascontiguousarray(unit, float), np.array(weight, float), edges)
    counts[0] = max(counts[0], SINGLE_ROUNDING * (weight @ weight))

    areas = np.diff(edges)
    close = slice(np.searchsorted(np.cumsum(counts), _CLOSE_PAIRS * counts.sum()) + 1)
    profile = counts / areas / (counts[close].sum() / areas[close].sum())
    profile[close] = 1
    widened = np.max([profile, np.append(1, profile[:-1]), np.append(profile[1:], 0)], axis=0)
    return np.clip(widened, ROUNDING, 1)


def _chebyshev_rule(start: Any, stop: Any, count: int) -> Quadrature:
    x = chebpts1(count)
    half = (stop - start) / 2
    return Quadrature(start + half * (1 + x), half * np.sqrt(1 - x**2) * np.pi / count)
