"""The integral of the product of two densities, from the close pairs of their objects.

The number of pairs per unit volume of separation s tends to that integral as s goes to 0. It falls
linearly at first, because a longer pair is more likely to have one end outside the survey. So we
fit a line to it within some radius, and take its value at s = 0. We repeat that for smaller and
smaller radii, until the answer stops changing. No mesh is involved, and no object is paired with
itself, so there is no shot noise to subtract.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..maths.points import TABLE_POINTS
from ..messages import option
from ..pairs.samples import PairForecast, PairSample
from ..pairs.search import Pairs
from ..parallel.collective import Comm
from .summary import SAMPLE_SIZE, CatalogSummary

NORM_ACCURACY = 0.03  # a normalisation that may be further off than this brings a warning

# The largest radius takes in at most so many neighbours of one object, and this share of pairs.
_MOST_NEIGHBOURS = 300
_MOST_SHARE = 0.25
_ROUGH_SAVING = 20  # a rough estimate uses this many times fewer objects and pairs
_RADII = 1.35 ** -np.arange(14.0)  # that are tried, as shares of the largest
# The answer has stopped changing if it moves by less than this share, beyond twice its noise.
_SETTLED = 0.007
_COLLAPSE = 0.8  # an answer that settles below this share of an earlier one has not converged


class Overlap(NamedTuple):
    """The integral of n1 n2 over space in (h/Mpc)^3, and the share by which it may be off.

    Within ``radius`` Mpc/h the density of pairs was found to be linear. ``redshift`` is the mean
    with weight n1 n2, or NaN if the objects' redshifts are not known.
    """

    value: float = 0.0
    uncertainty: float = np.inf
    radius: float = 0.0
    redshift: float = np.nan


def overlap(
    comm: Comm,
    first: CatalogSummary,
    second: CatalogSummary,
    rough: bool = False,
    objects: Sequence[Any] = (),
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
    objects : sequence of named tuples, optional
        Larger samples of the two than their summaries have. More of their pairs are then taken.
    """
    # Count the close pairs in small steps of separation, as far as can be afforded.
    saving = _ROUGH_SAVING if rough else 1
    one, two = objects or (end.sample.thinned(2 * SAMPLE_SIZE // saving) for end in (first, second))
    forecast = PairForecast(one, one if second is first else two)
    sizes = [len(one.weight), len(two.weight)]
    by_neighbours = _MOST_NEIGHBOURS / min(sizes)
    # In a magnitude-limited survey most close pairs are nearby ones, of little FKP weight.
    pairs = Accuracy.current().overlap_pairs * (12 if objects else 1 / saving)
    reach = forecast.radius(min(pairs / forecast.all_pairs(), by_neighbours, _MOST_SHARE))
    if not reach > 0:
        return Overlap()
    sums, variances, times_z = _pair_histogram(comm, forecast, reach, first).T
    if second is first:  # the sample's shares are of the pairs of distinct objects
        distinct = 1 - one.weight @ one.weight / one.weight.sum() ** 2
        sums, variances, times_z = distinct * sums, distinct**2 * variances, distinct * times_z
    # Fit a line within each radius, and take its value at 0 where that has settled.
    separation = (np.arange(TABLE_POINTS) + 1 / 2) * reach / TABLE_POINTS
    radii = reach * _RADII[:, None]
    weights = _intercept_weight(separation / radii) / radii**3
    values = weights @ sums
    noise = np.sqrt(weights**2 @ variances)

    best, change = _plateau(values, noise)
    if not values[best] > 0:
        return Overlap()
    # The change from one radius to the next holds noise too, which must not count twice.
    drift = np.sqrt(max(change**2 - noise[best] ** 2, 0))
    uncertainty = np.hypot(2 * noise[best], drift) / values[best]
    return Overlap(
        float(values[best] * first.weight * second.weight),
        float(uncertainty),
        float(radii[best, 0]),
        float(weights[best] @ times_z / values[best]),
    )


def overlap_remedy(*randoms: CatalogSummary) -> str:
    """For a normalisation from the overlap of some ``randoms``, of which only a sample is used."""
    all_used = any(each.count - each.weightless < SAMPLE_SIZE for each in randoms)
    return f"{'Use more randoms, or pass' if all_used else 'Pass'} {option('norm')}."


def _plateau(values: NDArray, noise: NDArray) -> tuple[int, float]:
    """The radius at which the answer has settled, and how much it still changes there."""
    steps = abs(np.diff(values))
    settled = steps <= _SETTLED * abs(values[1:]) + 2 * noise[1:]
    # One small step may be a turning point on the way, so two in a row are asked for.
    twice = np.flatnonzero(settled[:-1] & settled[1:]) + 1
    end = twice[0] if len(twice) else len(values) - 1
    peak = int(values[: end + 1].argmax())
    if len(twice) and values[end] >= _COLLAPSE * values[peak]:
        return end, steps[end - 1]
    # Evenly spread randoms have no close pairs, so below their spacing the answer falls away.
    return peak, steps[max(peak - 1, 0) : peak + 1].min()


def _intercept_weight(x: NDArray) -> NDArray:
    """The weight of a pair at x = s / radius, such that the sum is the fitted line at s = 0.

    Over the unit ball it integrates to 1, and x times it to 0. It is small near 0, where evenly
    spread randoms lack pairs, and it ends smoothly.
    """
    envelope = Polynomial([0, 0, 0, 0, 1]) * Polynomial([1, 0, -1]) ** 2
    moments = [4 * np.pi * (envelope * Polynomial.basis(n)).integ()(1) for n in (2, 3, 4)]
    line = Polynomial(np.linalg.solve([moments[:2], moments[1:]], [1, 0]))
    return np.where(x < 1, (envelope * line)(x), 0)


def _pair_histogram(
    comm: Comm, forecast: PairForecast, reach: float, first: CatalogSummary
) -> NDArray:
    """In each step of separation: the share of all pairs, its variance, and the share times z."""
    distances = np.linspace(first.r_min, first.r_max, TABLE_POINTS)
    redshifts = first.relation.redshift(distances) if first.relation else np.nan * distances
    per_distance = 1 / (distances[1] - distances[0] or 1)

    def terms(pairs: Pairs) -> tuple[NDArray, NDArray]:
        row = ((pairs.r1 + pairs.r2) / 2 - distances[0]) * per_distance + 1 / 2
        z = redshifts.take(row.astype(int), mode="clip")
        step = (pairs.separation * (TABLE_POINTS / reach)).astype(int)
        return step, np.array([np.ones(len(z)), pairs.weight, z])

    return PairSample(forecast, 0, reach).sums(comm, (TABLE_POINTS + 1, 3), terms)[:-1]
