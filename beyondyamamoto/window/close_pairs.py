"""The triangles of the pairs that a cut on small angles removes.

These pairs are nearly radial. They couple a measurement to theory at k up to several over their
width, so their density is needed at separations where a sample has too few of them. A sample
therefore gives only their total, and the slow trends with angle and with the two distances. The
rest is a quadrature over the survey's radial profiles.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..checks import ROUNDING, SINGLE_ROUNDING
from ..maths.harmonics import gauss_legendre
from ..pairs.on_sky import directions_of
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Pairs
from ..parallel.collective import Comm, parallel_map
from ..survey.selection import Selection
from ..survey.tracer import distinct
from .sampling import Triangles

_EVEN_NEIGHBOURS = 2000  # evenly spread points each lack one, which must be lost among so many
_TREND_TERMS = 4  # of the polynomials in each distance. Those in the angle have one fewer


class _Profile:
    """The weight of a ``selection`` in so many ``steps`` of distance, and its polynomials."""

    def __init__(self, selection: Selection, steps: int) -> None:
        r = selection.distance
        self.edges = np.linspace(r.min(), r.max() * (1 + SINGLE_ROUNDING), steps + 1)
        self.shares = selection.profiles(self.edges, selection.shares)[0].sum(axis=0)
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2

    def below(self, r: NDArray) -> NDArray:
        """The share of the weight below each distance ``r``."""
        return np.interp(r, self.edges, np.append(0, np.cumsum(self.shares)))

    def density(self, r: NDArray, width: float) -> NDArray:
        """The mean weight per unit distance within a step of some ``width`` about ``r``."""
        return (self.below(r + width / 2) - self.below(r - width / 2)) / width

    def polynomials(self, r: NDArray) -> NDArray:
        """(..., terms), at the distances ``r``."""
        norms = np.sqrt(2 * np.arange(_TREND_TERMS) + 1)
        return norms * legvander(2 * self.below(r) - 1, _TREND_TERMS - 1)


def _sampled_trends(
    comm: Comm, sample: PairSample, reach: float, profiles: list[_Profile], even: bool
) -> tuple[NDArray, NDArray]:
    """How the pairs of a ``sample`` on the sky, out to the chord ``reach``, are distributed.

    Returns
    -------
    on_sky : ndarray
        The share of all pairs per unit of chord^2, as a polynomial in chord / reach.
    joint : ndarray, (terms, terms)
        How the two distances depend on each other, in the polynomials of the two ``profiles``.
    """
    powers = np.arange(_TREND_TERMS - 1)
    fitted = powers + 2 * even  # a weight that hides the hole around each evenly spread point

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        one, two = (each.polynomials(r).T for each, r in zip(profiles, (pairs.r1, pairs.r2)))
        products = (one[:, None] * two).reshape(-1, len(pairs.weight))
        moments = (pairs.separation / reach) ** fitted[:, None]
        return np.zeros(len(pairs.weight), int), np.concatenate([moments, products])

    (sums,) = sample.sums(comm, (1, len(powers) + _TREND_TERMS**2), terms)
    moments, products = np.split(sums, [len(powers)])
    on_sky = np.linalg.solve(2 / (fitted[:, None] + powers + 2), moments) / reach**2
    return on_sky, products.reshape(_TREND_TERMS, -1) / (products[0] or 1)


def close_triangles(
    comm: Comm, first: Selection, second: Selection, chord: float, even: bool, accuracy: Accuracy
) -> tuple[NDArray, list[Triangles]]:
    """Some separations from nearly 0, and the triangles of the close pairs at each. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    first, second : Selection
        At the two ends of a pair.
    chord : float
        Of the angle on the sky within which a pair is close.
    even : bool
        Whether the randoms are spread more evenly than by chance.
    accuracy : Accuracy
        Which says how many pairs are sampled.
    """
    # If the cut holds too few pairs to show the trends, a wider angle is sampled.
    directions = [directions_of(each.objects) for each in distinct(first, second)]
    forecast = PairForecast(directions[0], directions[-1], dimensions=2)
    found = forecast.share(chord) * forecast.all_pairs()
    least = max(accuracy.oriented_pairs / 6, even * _EVEN_NEIGHBOURS * len(first.shares))
    reach = chord * np.sqrt(np.clip(least / found, 1, forecast.all_pairs() / found / 100 + 1))
    sample = PairSample(forecast, ROUNDING * reach, reach, accuracy.oriented_pairs)
    steps = 8 * accuracy.cells[0]
    own, other = profiles = [_Profile(first, steps), _Profile(second, steps)]
    on_sky, joint = _sampled_trends(comm, sample, reach, profiles, even)

    # At each separation, integrate over both distances with those trends.
    r1 = own.middles[:, None, None]
    width = max(np.diff(each.edges)[0] for each in profiles)
    of_first = own.polynomials(own.middles) @ joint
    x, gauss_weights = gauss_legendre(6)

    def triangles(s: float) -> Triangles:
        # With d = r2 - r1, the pair's chord^2 is (s^2 - d^2) / (r1 r2). It is below the cut for d
        # outside the two roots of a quadratic, and Gauss's rule covers the range on each side.
        root = np.sqrt(np.maximum(s**2 - (chord * r1) ** 2 * (1 - chord**2 / 4), 0))
        sides = np.array([-1, 1])[:, None]
        inner = np.clip(sides * root - chord**2 * r1 / 2, -s, s)
        d = inner + (sides * s - inner) * (1 + x) / 2
        r2 = np.maximum(r1 + d, ROUNDING * s)
        own_chord = np.sqrt((s**2 - d**2).clip(0) / (r1 * r2)).clip(max=chord)
        angular = np.polynomial.polynomial.polyval(own_chord / reach, on_sky)
        radial = own.shares[:, None, None] * other.density(r2, width)
        radial *= np.einsum("rsna,ra->rsn", other.polynomials(r2), of_first)
        volume = abs(sides * s - inner) * gauss_weights / (4 * np.pi * s * r1 * r2)
        weight = radial * angular * volume
        used = weight != 0
        return Triangles(
            np.broadcast_to(r1, d.shape)[used], r2[used], np.full(used.sum(), s), weight[used]
        )

    growth = accuracy.knot_growth / 5  # this density is interpolated, and not fitted
    nearest, furthest = (f([each.edges for each in profiles]) for f in (np.min, np.max))
    longest = np.hypot(furthest - nearest, furthest * chord) * (1 + growth)
    shortest = chord * max(nearest, furthest / steps) / 4
    knots = np.geomspace(shortest, longest, int(np.log(longest / shortest) / growth) + 2)
    separations = np.append(shortest / 100, knots)
    return separations, parallel_map(comm, triangles, separations.tolist())
