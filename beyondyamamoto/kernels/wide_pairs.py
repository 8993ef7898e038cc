"""The error that a truncated series makes on a survey's widest pairs.

For such pairs the terms fall so slowly that the last one says little about the rest: between
opposite caps each of the bisector's is tiny, though their sum is not. So the error e in L_l(mu) is
measured on a sample of the randoms' pairs.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.points import SHAPE_OBJECTS, Points, lengths
from ..method import NOISE_SIGMAS, Legendre
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Ends, Pairs
from ..results.landy_szalay import LandySzalay
from ..spheres.plan import LEAST_GAP, Spheres
from ..survey.summary import SAMPLE_SIZE
from ..survey.tracer import Tracer


def _error_sums(
    legendre: Legendre,
    tracers: tuple[Tracer, Tracer],
    power: int,
    limits: tuple[float, float],
    bins: int,
    bin_of: Callable[[Ends], NDArray],
) -> NDArray:
    """The sums of 1, of e and of e^2 over the pairs in some bins: (3, poles, bins).

    Parameters
    ----------
    legendre : Legendre
        The series.
    tracers : tuple of Tracer
        At the two ends of a pair.
    power : int
        Of the objects' weights, which weights the pairs.
    limits : tuple of float
        The range of separation in Mpc/h.
    bins, bin_of
        The number of bins, and the function that gives the bin of each pair.
    """
    if not (legendre.method.truncated and max(legendre.poles)):
        return np.zeros((3, legendre.count, bins))
    ends = [tracer.footprint.summary.sample.thinned(SAMPLE_SIZE // 10) for tracer in tracers]
    ends = [end._replace(weight=abs(end.weight / abs(end.weight).max()) ** power) for end in ends]
    sample = PairSample(PairForecast(*ends), *limits, SAMPLE_SIZE)

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        sides = np.array(pairs.sides)
        has_mu = sides.min(axis=0) > SINGLE_ROUNDING * sides.max(axis=0)
        sides = np.where(has_mu, sides, 1.0)
        errors = (legendre(*sides) - legendre.exact(*sides)) * has_mu
        return bin_of(sample.ends(pairs)), np.vstack([errors**n for n in range(3)])

    return sample.sums(MPI.COMM_SELF, (bins, 3 * legendre.count), terms).T.reshape(3, -1, bins)


def correlation_error(
    estimate: LandySzalay, poles: tuple[int, ...], first: Tracer, second: Tracer
) -> NDArray:
    """The error of some ``poles`` of an ``estimate`` of xi: (poles, bins).

    ``first`` and ``second`` are the tracers that it was measured from.
    """
    edges = estimate.bins.edges
    weight, *sums = _error_sums(
        Legendre(estimate.bins.method, poles),
        (first, second),
        1,
        (edges[0], edges[-1]),
        len(edges) - 1,
        lambda pairs: np.searchsorted(edges[1:-1], pairs.separation, side="right"),
    )
    mean, mean_square = sums / np.where(weight > 0, weight, np.inf)
    # The error on each pair adds noise, and its mean leaks the monopole into the rest.
    noise = NOISE_SIGMAS * np.sqrt(mean_square) * estimate.poisson_error[0]
    leak = abs(mean) * (abs(estimate.corr[0]) if estimate.has_data else 1)
    return (2 * np.array(poles)[:, None] + 1) * (noise + leak)


def power_variance(
    legendre: Legendre, first: Tracer, second: Tracer, box_size: NDArray, k_edges: NDArray
) -> NDArray:
    """The variance that the error adds to P_l, over P_11 P_22 + P_12^2: (poles, bins).

    The galaxies of a wide pair are uncorrelated, so its error is noise, in which the squares of the
    weights count. With b the mean of exp(i k.Delta) over a bin's modes, this is (2l+1)^2 <e^2 b^2>.
    The modes are periodic, so b is large for pairs at opposite faces of the box too.

    Parameters
    ----------
    legendre : Legendre
        The series and the multipoles.
    first, second : Tracer
        At the two ends of a pair.
    box_size : ndarray, (3,)
        The period of the mesh in Mpc/h.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.
    """
    edges = np.linspace(0, np.linalg.norm(box_size) / 2, int(np.sqrt(SAMPLE_SIZE)))

    def bin_of_nearest_image(pairs: Ends) -> NDArray:
        lag = pairs.second - pairs.first
        return np.searchsorted(edges[1:-1], lengths(lag - box_size * np.rint(lag / box_size)))

    diameter = 2 * max(tracer.footprint.summary.r_max for tracer in (first, second))
    *_, squares = _error_sums(
        legendre, (first, second), 2, (0, diameter), len(edges) - 1, bin_of_nearest_image
    )
    separation = (edges[1:, None] + edges[:-1, None]) / 2
    response = _mean_square_phase(separation, k_edges) + _further_images(box_size, k_edges)
    return (2 * np.array(legendre.poles)[:, None] + 1) ** 2 * (squares @ response)


def opposite_pairs_error(
    spheres: Spheres, first: Tracer, second: Tracer, k_edges: NDArray
) -> float:
    """The error of an exact P_l about the midpoint, over P_0, in the worst of the bins ``k_edges``.

    Between nearly opposite ends, the ``spheres`` cannot follow the direction of r1 + r2 where that
    is shorter than about l over their highest wavenumber. Those pairs add noise, as in
    `power_variance`. They are the close pairs between the tracer ``first`` and the mirror image of
    the ``second``. Against direct sums, this is right to a factor of about 3.
    """
    ell, ends = spheres.resolution.ell_max, []
    for sign, tracer in [(1, first), (-1, second)]:
        position, weight, _ = tracer.footprint.summary.sample.thinned(SHAPE_OBJECTS)
        ends.append(Points(sign * position, (weight / abs(weight).max()) ** 2))
    unresolved = (ell + 1) / (2 * spheres.k_radial)

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        r1, r2, midpoint = pairs.sides
        opposite = midpoint**2 - (r2 - r1) ** 2 < r1 * r2 * (LEAST_GAP / 2) ** 2
        response = _mean_square_phase((r1 + r2)[:, None], k_edges).max(axis=1) * opposite
        return np.zeros(len(r1), int), response[None] / (1 + (midpoint / unresolved) ** 2) ** 2

    sample = PairSample(PairForecast(*ends), 0, 10 * unresolved, SHAPE_OBJECTS)
    variance = (2 * ell + 1) * sample.sums(MPI.COMM_SELF, (1, 1), terms)[0, 0]
    return NOISE_SIGMAS * float(np.sqrt(variance))


def _mean_square_phase(separation: NDArray, k_edges: NDArray) -> NDArray:
    """b^2: the envelope of j_l(k Delta)^2, damped by the average over a bin."""
    k = (k_edges[1:] + k_edges[:-1]) / 2
    damping = np.minimum(1, 2 / (np.diff(k_edges) * separation) ** 2)
    return np.minimum(1, 1 / (2 * (k * separation) ** 2)) * damping


def _further_images(box_size: NDArray, k_edges: NDArray) -> NDArray:
    """The sum of b^2 over a pair's other periodic images, as an integral outside the box."""
    k = (k_edges[1:] + k_edges[:-1]) / 2
    volume = box_size.prod()
    radius = np.cbrt(3 * volume / (4 * np.pi))
    damped_from = np.maximum(np.sqrt(2) / np.diff(k_edges), radius)
    length = damped_from - radius + 2 / (np.diff(k_edges) ** 2 * damped_from)
    return 2 * np.pi * length / (k**2 * volume)
