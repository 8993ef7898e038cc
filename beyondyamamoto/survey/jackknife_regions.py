"""The regions of a jackknife: made by k-means on the sky, or named by a column."""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq

from ..checks import is_integer
from ..maths.points import SHAPE_OBJECTS, unit_vectors
from ..messages import option, warn
from ..parallel.collective import sum_over_ranks
from .catalog import Catalog
from .regions import canonical
from .tracer import Tracer, distinct

_MOST_REGIONS = 1000


class Regions(NamedTuple):
    """Some regions, in order.

    Attributes
    ----------
    names : list
        Their labels, as numbers or as text.
    centres : ndarray, (regions, 3), or None
        If we made them, unit vectors. An object belongs to the nearest on the sky.
    axes : ndarray, (regions, 3, 3)
        In its columns, the principal axes of each one's randoms, with the longest last.
    """

    names: list[Any]
    centres: NDArray | None
    axes: NDArray


def checked_jackknife(value: Any) -> int | str | None:
    """The ``value`` of the option jackknife."""
    if value is None or isinstance(value, str):
        return value
    if not is_integer(value) or not 2 <= value <= _MOST_REGIONS:
        raise ValueError(
            f"{option('jackknife', value)} must be a number of regions from 2 to {_MOST_REGIONS}, "
            "or the name of a column"
        )
    return int(value)


def give_regions(asked: int | str, first: Tracer, second: Tracer, reach: float) -> Regions:
    """Tell every object of two tracers its region, and check those. Collective.

    Parameters
    ----------
    asked : int or str
        The number of regions to make, or the column that names them.
    first, second : Tracer
        The fields at the two ends of a pair.
    reach : float
        The largest separation in Mpc/h.
    """
    randoms = distinct(first.randoms, second.randoms)
    catalogs = distinct(*randoms, first.data, second.data, first.shifted, second.shifted)
    centres = None
    if isinstance(asked, str):
        names = _from_column(asked, catalogs)
    else:
        names, centres = list(range(asked)), _centres(first.randoms, asked)
        for catalog in catalogs:
            nearest = [np.argmax(each.position @ centres.T, axis=1) for each in catalog.chunks()]
            catalog.regions = np.concatenate(nearest).astype(np.int16)

    # A region needs randoms wherever it has galaxies.
    for tracer in distinct(first, second):
        galaxies = region_sums(tracer.data, len(names))[1]
        for catalog in distinct(tracer.randoms, tracer.shifted):
            lacking = np.flatnonzero((galaxies > 0) & (region_sums(catalog, len(names))[1] == 0))
            if len(lacking):
                raise ValueError(
                    f"region {names[lacking[0]]!r} of {option('jackknife', asked)} holds some of "
                    f"{tracer.data.label} but none of {catalog.label}. Label both in the same way"
                )
    if len(names) < 2:
        raise ValueError(
            f"{option('jackknife', asked)} names one region, but two or more are needed"
        )

    variances, axes = np.linalg.eigh(_spreads(randoms, len(names)))
    width = np.median(np.sqrt(12 * variances[:, 1].clip(0)))  # the survey itself may be thinner
    if width < reach / 3:
        warn(
            f"The regions of {option('jackknife', asked)} are about {width:.3g} Mpc/h wide, much "
            f"smaller than the largest separation, {reach:g}. They are far from independent there, "
            "so the jackknife's errors are unreliable. Use fewer regions, or smaller separations."
        )
    largest = np.take_along_axis(axes, abs(axes).argmax(axis=1)[:, None], axis=1)
    return Regions(names, centres, axes * np.sign(largest))


def region_sums(catalog: Catalog, count: int) -> NDArray:
    """The sums of w and of w^2 over a ``catalog`` in each of ``count`` regions: (2, regions)."""
    weight = np.concatenate([points.weight for points in catalog.chunks()])
    own = [np.bincount(catalog.regions, each, count) for each in (weight, weight**2)]
    return sum_over_ranks(catalog.comm, np.array(own, float))


def _from_column(column: str, catalogs: Sequence[Catalog]) -> list[Any]:
    """Set the regions of some ``catalogs`` from a ``column``, and return their sorted names."""
    read = [each.reader.labels(column, "jackknife", _MOST_REGIONS) for each in catalogs]
    found = {canonical(text) for texts, _ in read for text in texts}
    names = sorted(found, key=lambda name: (isinstance(name, str), name))
    for catalog, (texts, numbers) in zip(catalogs, read):
        catalog.regions = np.array([names.index(canonical(text)) for text in texts], "i2")[numbers]
    return [name if isinstance(name, str) or name % 1 else int(name) for name in names]


def _centres(randoms: Catalog, count: int) -> NDArray:
    """Those of ``count`` compact regions, by k-means on the directions of some ``randoms``."""
    directions = unit_vectors(randoms.summary.sample.thinned(SHAPE_OBJECTS).position)
    if len(directions) < 2 * count:
        raise ValueError(
            f"{option('jackknife', count)} would leave a region with no randoms: {randoms.label} "
            f"has only {len(directions)} objects"
        )
    # It starts from parts with equal numbers, since it cannot move a centre between patches of sky.
    centres = np.array(_means_of_equal_parts(directions, count))
    for _ in range(50):
        nearest, _ = vq(directions, unit_vectors(centres))
        sums = np.transpose([np.bincount(nearest, axis, count) for axis in directions.T])
        centres = np.where(sums.any(axis=1, keepdims=True), sums, centres)
    return unit_vectors(centres)


def _means_of_equal_parts(points: NDArray, count: int) -> list[NDArray]:
    """Halve some ``points`` across their longest axis, until there are ``count`` parts."""
    if count == 1:
        return [points.mean(axis=0)]
    longest = np.linalg.eigh(np.cov(points.T))[1][:, -1]
    lower, upper = np.split(
        points[np.argsort(points @ longest)], [len(points) * (count // 2) // count]
    )
    return _means_of_equal_parts(lower, count // 2) + _means_of_equal_parts(
        upper, count - count // 2
    )


def _spreads(catalogs: Sequence[Catalog], count: int) -> NDArray:
    """The covariance of the positions in some ``catalogs``, in each of ``count`` regions."""
    moments = np.zeros((count, 4, 4))
    for catalog in catalogs:
        for position, _, labels in catalog.labelled_chunks():
            region, columns = labels[:, 0].astype(int), [*position.T.copy(), np.ones(len(labels))]
            for i, j in zip(*np.tril_indices(4)):
                moments[:, i, j] += np.bincount(region, columns[i] * columns[j], count)
    moments = sum_over_ranks(catalogs[0].comm, moments)
    moments /= np.maximum(moments[:, 3:, 3:], 1)
    return moments[:, :3, :3] - moments[:, 3, :3, None] * moments[:, 3, None, :3]  # the lower half
