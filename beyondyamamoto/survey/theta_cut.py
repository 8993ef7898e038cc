"""The cut on small angles: which pairs of a measurement's catalogues it removes."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np

from ..maths.points import TRIAL_OBJECTS
from ..messages import option
from ..pairs.on_sky import Banded, SkyBands, SkySearch, chord_of, directions_of
from ..pairs.samples import PairForecast
from ..results.pair_counts import FourCounts
from .catalog import Catalog, remembered
from .tracer import Tracer

_PAIRS_PER_HOUR = 1e11  # on one rank


def check_width(degrees: float, first: Catalog, second: Catalog) -> None:
    """Refuse a cut of so many ``degrees`` if its pairs would take hours. Collective.

    ``first`` and ``second`` are the largest catalogue at each end.
    """
    ranks, (one, two) = first.comm.size, (first.summary, second.summary)
    trials = (directions_of(each.sample.thinned(TRIAL_OBJECTS)) for each in (one, two))
    share = PairForecast(*trials, dimensions=2).share(chord_of(degrees))
    pairs = share * one.count * two.count / (2 if second is first else 1)
    hours = pairs / _PAIRS_PER_HOUR / ranks
    if hours > 1:
        raise ValueError(
            f"{option('theta_cut', degrees, 'g')} takes in about {pairs:.1e} pairs, which would "
            f"need about {hours:.2g} hours on {ranks} rank(s). The cut is in degrees: DESI's is "
            "0.05, which is 3 arcminutes. If you mean this one, use fewer randoms or more ranks"
        )


class ClosePairs:
    """The pairs that are closer on the sky than some angle. Every method is collective.

    Parameters
    ----------
    degrees : float
        The angle.
    first, second : Tracer
        The fields at the two ends of a pair.
    add_up : callable
        ``add_up(search, first, second)`` sums the estimator's weight over the pairs that a
        `SkySearch` finds between two catalogues. If those are one, each pair comes once.
    name : hashable
        Which tells that weight from any other, for a cache of the randoms.
    """

    def __init__(
        self, degrees: float, first: Tracer, second: Tracer, add_up: Callable[..., Any], name: Any
    ) -> None:
        check_width(degrees, first.footprint, second.footprint)
        self._first, self._second, self._add_up, self._name = first, second, add_up, name
        # The first randoms decide how the sky is shared between the ranks.
        randoms = first.footprint.summary
        position = randoms.sample.position[np.argsort(randoms.sample.key)]
        self._bands = SkyBands(first.data.comm, position, randoms.count, chord_of(degrees))
        self._bands_name = ("theta_cut", degrees, randoms.checksum)
        self._kept: dict[Any, Any] = {}

    def _banded(self, catalog: Catalog) -> Banded:
        kept = catalog.kept if catalog.in_cache else self._kept
        key = (self._bands_name, catalog.summary.checksum)
        return remembered(kept, key, lambda: self._bands.spread(catalog.chunks()))

    def between(self, first: Catalog, second: Catalog) -> Any:
        """The sum over the pairs between the catalogues ``first`` and ``second``."""

        def measure() -> Any:
            one = self._banded(first)
            two = one if second is first else Banded(*self._banded(second))
            return self._add_up(SkySearch(one, two), first, second)

        kept = first.kept if first.in_cache and second.in_cache else self._kept
        ends = (first.summary.checksum, second.summary.checksum, second is first)
        return remembered(kept, (self._bands_name, self._name, ends), measure)

    def counts(self) -> FourCounts:
        """DD, DR, RD and RR, with the randoms that are subtracted. Without those, a sum is 0.

        For one tracer, RD is DR.
        """
        first, second = self._first, self._second
        DD = self.between(first.added, second.added)
        DR = self.between(first.added, second.subtracted) if second.subtracted else 0
        if second == first:
            RD = DR
        else:
            RD = self.between(first.subtracted, second.added) if first.subtracted else 0
        both = first.subtracted and second.subtracted
        return FourCounts(
            DD, DR, RD, self.between(first.subtracted, second.subtracted) if both else 0
        )
