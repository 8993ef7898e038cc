"""A tracer of the density: its galaxies, the randoms that are subtracted, and its shot noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..parallel.collective import send_to
from .catalog import Catalog
from .matching import check_match, check_shifted, check_totals
from .summary import CatalogSummary, position_keys


@dataclass(frozen=True)
class Tracer:
    """The field of eq. 2.6, data less alpha times randoms, for either statistic.

    Its properties read the catalogues if that has not been done, and are then collective.

    Parameters
    ----------
    data : Catalog
        The galaxies. If only the window is measured, these are the randoms.
    randoms : Catalog or None
        Which give the selection function. With None, the field is the data alone.
    shifted : Catalog, optional
        The displaced randoms of a reconstructed survey, which are subtracted in their place.
    momentum : Catalog, optional
        The galaxies again, with their weights times their radial velocities. The field is then
        this alone (Howlett 2019, arXiv:1906.02875), and the randoms give only its window and norm.
    """

    data: Catalog
    randoms: Any
    shifted: Catalog | None = None
    momentum: Catalog | None = None

    @property
    def added(self) -> Catalog:
        """The galaxies, with the weights that they have in the field."""
        return self.momentum or self.data

    @property
    def subtracted(self) -> Any:
        """The shifted randoms, or else the randoms. It is None if nothing is subtracted."""
        return None if self.momentum else self.shifted or self.randoms

    @property
    def has_data(self) -> bool:
        """Whether there is more to measure than the window."""
        return self.data is not self.randoms

    @property
    def footprint(self) -> Catalog:
        """The randoms, or the data if there are none."""
        return self.randoms or self.data

    @property
    def alpha(self) -> float:
        """The ratio of the data's completeness weights to the randoms'."""
        return self._ratio_to(self.randoms)

    @property
    def subtracted_alpha(self) -> float:
        """The same for the randoms that are subtracted."""
        return self._ratio_to(self.subtracted)

    def _ratio_to(self, randoms: Catalog | None) -> float:
        if randoms is None:
            return np.inf
        if not randoms.sums.completeness:
            raise ValueError(
                f"the weights of {randoms.label} sum to 0, so they cannot be scaled to the data; "
                f"check column {randoms.columns['completeness'].name!r}"
            )
        return self.data.sums.completeness / randoms.sums.completeness

    @property
    def summary(self) -> CatalogSummary:
        """Of all the objects in the field."""
        data = self.added.summary
        return data if self.subtracted is None else data.merged(self.subtracted.summary)

    def check(self) -> None:
        """Warn if the randoms do not cover the same survey as the data, with the same weights."""
        data, randoms = self.data, self.shifted or self.randoms
        if randoms is not None and self.has_data:
            check_match(data.summary, randoms.summary, data.label, randoms.label, randoms.kept)
            alpha = self._ratio_to(randoms)
            check_totals(data.summary, randoms.summary, alpha, data.label, randoms.label)
        if self.shifted is not None:
            check_shifted(self.shifted.summary, self.randoms.summary, self.shifted.label)


def distinct(*things: Any) -> list[Any]:
    """Some tracers or catalogues, with each of the ``things`` once. None is left out."""
    return [thing for thing in dict.fromkeys(things) if thing is not None]


class ShotNoise(NamedTuple):
    """The weight of the pairs of an object with itself, among the data and among the randoms."""

    data: float
    randoms: float

    @property
    def total(self) -> float:
        """That of both."""
        return self.data + self.randoms


def shot_noise(first: Tracer, second: Tracer, same_rows: bool = False) -> ShotNoise:
    """The sum of w1 w2 over the objects that two fields share. Collective.

    It is the shot noise of their power spectrum times its normalisation A.

    Parameters
    ----------
    first, second : Tracer
        The fields. They may be one.
    same_rows : bool, default False
        Whether they are one catalogue under two FKP weights, which saves matching their objects.
    """

    def in_both(one: Catalog, two: Catalog) -> float:
        if two is one:
            return one.summary.weight_squared * one.summary.repeats
        if same_rows and not (one.has_values or two.has_values):
            return one.sums.shot_noise * one.summary.repeats
        return _shared_weight(one, two)

    of_data = in_both(first.added, second.added)
    if first.subtracted is None or second.subtracted is None:
        return ShotNoise(of_data, 0.0)
    of_randoms = in_both(first.subtracted, second.subtracted)
    return ShotNoise(of_data, first.subtracted_alpha * (second.subtracted_alpha * of_randoms))


def _shared_weight(first: Catalog, second: Catalog) -> float:
    """The sum of w1 w2 over the objects whose positions are equal in single precision."""
    # A sample is a whole catalogue, or so large that a share which it misses is negligible.
    if not np.isin(first.summary.sample.key, second.summary.sample.key).any():
        return 0.0
    (keys1, weights1), (keys2, weights2) = map(_weight_by_key, (first, second))
    _, in_first, in_second = np.intersect1d(keys1, keys2, assume_unique=True, return_indices=True)
    return first.comm.allreduce(float(weights1[in_first] @ weights2[in_second]))


def _weight_by_key(catalog: Catalog) -> tuple[NDArray, NDArray]:
    """The distinct hashes of positions that fall to this rank, and the total weight at each."""
    comm, keys, weights = catalog.comm, [], []
    for points in catalog.chunks():
        chunk_keys = position_keys(points.position)
        owners = (chunk_keys % np.uint64(comm.size)).astype(int)
        keys.append(send_to(comm, chunk_keys, owners))
        weights.append(send_to(comm, points.weight, owners))
    hashes, places = np.unique(np.concatenate(keys), return_inverse=True)
    return hashes, np.bincount(places, np.concatenate(weights), len(hashes))
