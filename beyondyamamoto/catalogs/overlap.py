"""The integral of the product of two densities, from the close pairs of their objects.

The density of pairs at separation s tends to that integral as s goes to 0, and falls linearly
at first, as pairs leave the survey. So a line is fitted within some radius, and taken to s = 0.
The radius shrinks until the answer stops changing, which it does once it is below the
survey's thinnest dimension. No mesh is involved, and no object is paired with itself.
"""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..grids.close_pairs import PairSearch
from ..grids.collective import Comm, sum_over_ranks
from ..grids.paint import Points
from ..grids.threads import in_threads
from .summary import CatalogSummary, Sample

ACCURACY = 0.03  # a normalisation that may be further off than this brings a warning

_MOST_PAIRS = 8e6  # that are found, which takes about a quarter of a second
_ROUGH_OBJECTS = 10000
_MOST_NEIGHBOURS = 300  # of one object
_MOST_SHARE = 0.25  # of all the pairs
_TRIAL_OBJECTS = 1500  # whose separations give the first radius
_SHRINK = 1.35  # from one radius to the next
_RADII = 14
_HISTOGRAM_BINS = 4096
_SETTLED = 0.007  # a change of this share, beyond the noise, still counts as none
_NOISE_SIGMAS = 2
_COLLAPSE = 0.8  # a plateau below this share of an earlier answer is no plateau


class Overlap(NamedTuple):
    """The integral of n1 n2 over space in (h/Mpc)^3, and the share by which it may be off.

    Within ``radius`` Mpc/h the density of pairs was found to be linear. ``redshift`` is the mean
    with weight n1 n2, or NaN if the objects' redshifts are not known.
    """

    value: float
    uncertainty: float
    radius: float = 0.0
    redshift: float = np.nan


_UNKNOWN = Overlap(0.0, np.inf)


def overlap(
    comm: Comm, first: CatalogSummary, second: CatalogSummary, rough: bool = False
) -> Overlap:
    """Measure the overlap. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks that share the pairs.
    first, second : CatalogSummary
        Of the two catalogues, which may be one.
    rough : bool, default False
        Whether to use fewer objects, which is twenty times quicker and good to a few percent.
    """
    one = first.sample.thinned(_ROUGH_OBJECTS) if rough else first.sample
    two = second.sample.thinned(_ROUGH_OBJECTS) if rough else second.sample
    two = one if second is first else two
    reach = _first_radius(one, two, _MOST_PAIRS / 20 if rough else _MOST_PAIRS)
    if not reach > 0:
        return _UNKNOWN
    distances = np.linspace(first.r_min, first.r_max, _HISTOGRAM_BINS)
    redshifts = first.relation.redshift(distances) if first.relation else np.nan * distances
    sums, variances, times_z = _pair_histogram(comm, one, two, reach, distances, redshifts)
    separation = (np.arange(_HISTOGRAM_BINS) + 1 / 2) * reach / _HISTOGRAM_BINS
    radii = reach / _SHRINK ** np.arange(_RADII)[:, None]
    weights = _intercept_weight(separation / radii) / radii**3
    values = weights @ sums
    noise = np.sqrt(weights**2 @ variances)

    best, change = _plateau(values, noise)
    if not values[best] > 0:
        return _UNKNOWN
    # The change from one radius to the next holds noise too, which must not count twice.
    drift = np.sqrt(max(change**2 - noise[best] ** 2, 0))
    uncertainty = np.hypot(_NOISE_SIGMAS * noise[best], drift) / values[best]
    return Overlap(
        float(values[best] * first.weight * second.weight),
        float(uncertainty),
        float(radii[best, 0]),
        float(weights[best] @ times_z / values[best]),
    )


def _plateau(values: NDArray, noise: NDArray) -> tuple[int, float]:
    """The radius at which the answer has settled, and how much it still changes there."""
    steps = abs(np.diff(values))
    settled = steps <= _SETTLED * abs(values[1:]) + _NOISE_SIGMAS * noise[1:]
    # One small step may be a turning point on the way, so two in a row are asked for.
    twice = np.flatnonzero(settled[:-1] & settled[1:]) + 1
    end = twice[0] if len(twice) else len(values) - 1
    peak = int(values[: end + 1].argmax())
    if len(twice) and values[end] >= _COLLAPSE * values[peak]:
        return end, steps[end - 1]
    # Evenly spread randoms have no close pairs, so below their spacing the answer falls away.
    return peak, steps[max(peak - 1, 0) : peak + 1].min()


def _intercept_weight(x: NDArray) -> NDArray:
    """K(x) on the unit ball, with integral 1 and no first moment in x.

    It is small near 0, where evenly spread randoms lack pairs, and ends smoothly.
    """
    envelope = Polynomial([0, 0, 0, 0, 1]) * Polynomial([1, 0, -1]) ** 2
    moments = [4 * np.pi * (envelope * Polynomial.basis(n)).integ()(1) for n in (2, 3, 4)]
    line = Polynomial(np.linalg.solve([moments[:2], moments[1:]], [1, 0]))
    return np.where(x < 1, (envelope * line)(x), 0)


def _first_radius(first: Sample, second: Sample, pairs: float) -> float:
    """The separation within which there are about so many ``pairs``."""
    trial = cdist(first.thinned(_TRIAL_OBJECTS).position, second.thinned(_TRIAL_OBJECTS).position)
    trial = trial[trial > 0]
    if not trial.size:
        return 0.0
    counts = [len(first.key), len(second.key)]
    affordable = 2 * pairs if first is second else pairs  # each is then found once
    share = min(min(affordable, _MOST_NEIGHBOURS * max(counts)) / np.prod(counts), _MOST_SHARE)
    rank = int(share * trial.size)
    return float(np.partition(trial, rank)[rank])


def _pair_histogram(
    comm: Comm, first: Sample, second: Sample, reach: float, distances: NDArray, redshifts: NDArray
) -> NDArray:
    """The share of all ordered pairs in each step of separation, its Poisson variance, and the
    share times the redshift, which is tabulated at evenly spaced distances.
    """

    def own(sample: Sample) -> Points:
        mine = slice(comm.rank, None, comm.size)
        return Points(sample.position[mine], sample.weight[mine] / sample.weight.sum())

    auto = first is second
    search = PairSearch(comm, own(first), None if auto else own(second), reach)

    def some(parts: Sequence[int]) -> NDArray:
        histogram = np.zeros((3, _HISTOGRAM_BINS + 1))
        sums, variances, times_z = histogram
        for pairs in search.batches(parts):
            steps = (pairs.separation * (_HISTOGRAM_BINS / reach)).astype(int)
            weight = 2 * pairs.weight if auto else pairs.weight
            sums += np.bincount(steps, weight, len(sums))
            variances += np.bincount(steps, weight**2, len(sums))
            if not np.isnan(redshifts[0]):
                row = ((pairs.r1 + pairs.r2) / 2 - distances[0]) / (distances[1] - distances[0])
                z = redshifts.take(np.rint(row).astype(int), mode="clip")
                times_z += np.bincount(steps, weight * z, len(sums))
        if np.isnan(redshifts[0]):
            times_z[:] = np.nan
        return histogram

    return sum_over_ranks(comm, np.sum(in_threads(some, search.parts), axis=0))[:, :-1]
