"""A measurement's pairs that are close on the sky, which a cut removes and pair weights change."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np

from ..maths.points import TRIAL_OBJECTS
from ..messages import option
from ..pairs.on_sky import Banded, PairFactor, SkyBands, SkySearch, chord_of, directions_of
from ..pairs.samples import PairForecast
from ..results.pair_counts import FourCounts
from .catalog import Catalog, remembered
from .tracer import Tracer

_PAIRS_PER_HOUR = 1e11  # on one rank


def check_width(degrees: float, first: Catalog, second: Catalog, name: str = "theta_cut") -> None:
    """Refuse an angle of so many ``degrees`` if its pairs would take hours. Collective.

    ``first`` and ``second`` are the largest catalogue at each end, and ``name`` is the option's.
    """
    ranks, (one, two) = first.comm.size, (first.summary, second.summary)
    trials = (directions_of(each.sample.thinned(TRIAL_OBJECTS)) for each in (one, two))
    share = PairForecast(*trials, dimensions=2).share(chord_of(degrees))
    pairs = share * one.count * two.count / (2 if second is first else 1)
    hours = pairs / _PAIRS_PER_HOUR / ranks
    if hours > 1:
        raise ValueError(
            f"{option(name, degrees, 'g')} takes in about {pairs:.1e} pairs, which would "
            f"need about {hours:.2g} hours on {ranks} rank(s). The angle is in degrees: DESI's cut "
            "is 0.05, which is 3 arcminutes. If you mean this one, use fewer objects or more ranks"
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
    factor : callable, optional
        On the weights of the pairs of galaxies, as `SkySearch` takes it.
    """

    def __init__(
        self,
        degrees: float,
        first: Tracer,
        second: Tracer,
        add_up: Callable[..., Any],
        name: Any,
        factor: PairFactor | None = None,
    ) -> None:
        check_width(degrees, first.footprint, second.footprint)
        self._factor = factor
        self._first, self._second, self._add_up, self._name = first, second, add_up, name
        # The first randoms decide how the sky is shared between the ranks.
        randoms = first.footprint.summary
        position = randoms.sample.position[np.argsort(randoms.sample.key)]
        self._bands = SkyBands(first.data.comm, position, randoms.count, chord_of(degrees))
        self._bands_name = ("theta_cut", degrees, randoms.checksum)
        self._kept: dict[Any, Any] = {}

    def _banded(self, catalog: Catalog) -> Banded:
        kept = catalog.kept if catalog.in_cache else self._kept
        key = (self._bands_name, catalog.identity)
        return remembered(kept, key, lambda: self._bands.spread(catalog.labelled_chunks()))

    def between(self, first: Catalog, second: Catalog) -> Any:
        """The sum over the pairs between the catalogues ``first`` and ``second``."""

        def measure() -> Any:
            one = self._banded(first)
            two = one if second is first else Banded(*self._banded(second))
            of_galaxies = (first, second) == (self._first.added, self._second.added)
            factor = self._factor if of_galaxies else None
            return self._add_up(SkySearch(one, two, factor), first, second)

        kept = first.kept if first.in_cache and second.in_cache else self._kept
        ends = (first.identity, second.identity, second is first)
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
