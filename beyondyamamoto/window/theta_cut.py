"""The part of the randoms' pair sums that a cut on small angles removes.

These pairs are nearly radial. They couple a measurement to theory at k up to several over their
width, so their density is needed at separations where a sample has too few of them. A sample
therefore gives only their total, and the slow trends with angle and with the two distances. The
rest is a quadrature over the survey's radial profiles.
"""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from ..checks import ROUNDING, SINGLE_ROUNDING
from ..maths.harmonics import gauss_legendre
from ..pairs.on_sky import directions_of
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Pairs
from ..parallel.collective import Comm, parallel_map
from ..survey.selection import Randoms
from .pair_means import EstimatorWeights, PairMeans

# The sample's pairs. If the cut holds fewer than the least, a wider angle is sampled.
_LEAST_PAIRS = 5e5
_MOST_PAIRS = 4e6
# Quasi-random points each lack one close neighbour, which must be lost among this many.
_EVEN_NEIGHBOURS = 2000
_ANGLE_TERMS = 3  # of the polynomials that describe the trends
_DISTANCE_TERMS = 4
_RADIAL_STEPS = 200
_NODES = 6  # of r2 - r1, on each side of 0
_KNOT_GROWTH = 0.04


class _Profile:
    """The weight of some ``randoms`` per unit distance, and its orthonormal polynomials."""

    def __init__(self, randoms: Randoms) -> None:
        r = np.linalg.norm(randoms.objects.position, axis=1)
        limits = (r.min(), r.max() * (1 + SINGLE_ROUNDING))
        weights, self.edges = np.histogram(r, _RADIAL_STEPS, limits, weights=randoms.objects.weight)
        self.shares = weights / weights.sum()
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2

    def below(self, r: NDArray) -> NDArray:
        """The share of the weight below each distance ``r``."""
        return np.interp(r, self.edges, np.append(0, np.cumsum(self.shares)))

    def density(self, r: NDArray, width: float) -> NDArray:
        """The mean weight per unit distance within a step of some ``width`` about ``r``."""
        return (self.below(r + width / 2) - self.below(r - width / 2)) / width

    def polynomials(self, r: NDArray) -> NDArray:
        """(..., terms), at the distances ``r``."""
        norms = np.sqrt(2 * np.arange(_DISTANCE_TERMS) + 1)
        return norms * legvander(2 * self.below(r) - 1, _DISTANCE_TERMS - 1)


def _sampled_trends(
    comm: Comm, ends: tuple[Randoms, Randoms], profiles: list[_Profile], chord: float, even: bool
) -> tuple[Callable[[NDArray], NDArray], NDArray]:
    """The share of all pairs per unit of chord^2, at any chord; and how close pairs' distances
    depend on each other, as the coefficients of the two profiles' polynomials.
    """
    first = directions_of(ends[0].objects)
    second = first if ends[1] is ends[0] else directions_of(ends[1].objects)
    forecast = PairForecast(first, second, dimensions=2)
    found = forecast.share(chord) * forecast.all_pairs()
    least = max(_LEAST_PAIRS, even * _EVEN_NEIGHBOURS * len(first.weight))
    reach = chord * np.sqrt(np.clip(least / found, 1, forecast.all_pairs() / found / 100 + 1))
    sample = PairSample(forecast, ROUNDING * reach, reach, _MOST_PAIRS)
    powers = np.arange(_ANGLE_TERMS)
    fitted = powers + 2 * even  # a weight that hides the hole around each point

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        one, two = (each.polynomials(r).T for each, r in zip(profiles, (pairs.r1, pairs.r2)))
        products = (one[:, None] * two).reshape(-1, len(pairs.weight))
        moments = (pairs.separation / reach) ** fitted[:, None]
        return np.zeros(len(pairs.weight), int), np.concatenate([moments, products])

    (sums,) = sample.sums(comm, (1, _ANGLE_TERMS + _DISTANCE_TERMS**2), terms)
    moments, products = np.split(sums, [_ANGLE_TERMS])
    trend = np.linalg.solve(2 / (fitted[:, None] + powers + 2), moments) / reach**2
    joint = products.reshape(_DISTANCE_TERMS, -1) / (products[0] or 1)
    return lambda x: np.polynomial.polynomial.polyval(x / reach, trend), joint


def removed_means(
    comm: Comm,
    ends: tuple[Randoms, Randoms],
    weights: EstimatorWeights,
    shapes: Any,
    chord: float,
    even: bool,
) -> PairMeans:
    """What `measure_pair_means` gives, for only the pairs within some ``chord``. Collective.

    ``comm``, ``ends``, ``weights`` and ``shapes`` are as for that function, and ``even`` is what
    it found.
    """
    first, second = profiles = [_Profile(end) for end in ends]
    on_sky, joint = _sampled_trends(comm, ends, profiles, chord, even)
    r1 = first.middles[:, None, None]
    width = max(np.diff(each.edges)[0] for each in profiles)
    of_first = first.polynomials(first.middles) @ joint
    x, gauss_weights = gauss_legendre(_NODES)

    def density(s: float) -> NDArray:
        # With d = r2 - r1, the pair's chord^2 is (s^2 - d^2) / (r1 r2). It is below the cut for d
        # outside the two roots of a quadratic.
        root = np.sqrt(np.maximum(s**2 - (chord * r1) ** 2 * (1 - chord**2 / 4), 0))
        sides = np.array([-1, 1])[:, None]
        inner = np.clip(sides * root - chord**2 * r1 / 2, -s, s)
        d = inner + (sides * s - inner) * (1 + x) / 2
        r2 = np.maximum(r1 + d, ROUNDING * s)
        angular = on_sky(np.sqrt((s**2 - d**2).clip(0) / (r1 * r2)).clip(max=chord))
        radial = first.shares[:, None, None] * second.density(r2, width)
        radial *= np.einsum("rsna,ra->rsn", second.polynomials(r2), of_first)
        weight = (
            radial * angular * abs(sides * s - inner) * gauss_weights / (4 * np.pi * s * r1 * r2)
        )
        used = weight != 0
        triangles = (np.broadcast_to(r1, d.shape)[used], r2[used], np.full(used.sum(), s))
        pairs = Pairs(x, x, *triangles, weight[used])
        return weights.of_triangles(*triangles) * pairs.weight @ shapes(pairs)

    nearest, furthest = (f([each.edges for each in profiles]) for f in (np.min, np.max))
    longest = np.hypot(furthest - nearest, furthest * chord) * (1 + _KNOT_GROWTH)
    shortest = chord * max(nearest, furthest / _RADIAL_STEPS) / 4
    knots = np.geomspace(shortest, longest, int(np.log(longest / shortest) / _KNOT_GROWTH) + 2)
    values = parallel_map(comm, density, [shortest / 100, *knots])
    return PairMeans(make_interp_spline(np.append(0, knots), np.array(values)), None)
