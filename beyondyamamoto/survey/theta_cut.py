"""The cut on small angles: which pairs of a measurement's catalogues it removes."""

from __future__ import annotations

from typing import Any, Callable, Iterable, NamedTuple

import numpy as np

from ..maths.points import Points
from ..messages import option
from ..pairs.on_sky import Banded, SkyBands, SkySearch, chord_of, directions_of
from ..pairs.samples import TRIAL_OBJECTS, PairForecast
from ..parallel.collective import Comm
from .cache import CacheEntry
from .summary import CatalogSummary

_PAIRS_PER_HOUR = 1e11  # on one rank


class End(NamedTuple):
    """A catalogue at one end of the pairs.

    Attributes
    ----------
    summary : CatalogSummary
        Of its objects.
    chunks : callable
        Gives them, a chunk at a time.
    kept : CacheEntry or None
        Where to keep what is made from them alone, if they are randoms.
    """

    summary: CatalogSummary
    chunks: Callable[[], Iterable[Points]]
    kept: CacheEntry | None = None


def check_width(degrees: float, first: CatalogSummary, second: CatalogSummary, ranks: int) -> None:
    """Refuse a cut whose pairs would take hours.

    Parameters
    ----------
    degrees : float
        The cut.
    first, second : CatalogSummary
        Of the largest catalogue at each end.
    ranks : int
        How many share the pairs.
    """
    trials = (directions_of(each.sample.thinned(TRIAL_OBJECTS)) for each in (first, second))
    share = PairForecast(*trials, dimensions=2).share(chord_of(degrees))
    pairs = share * first.count * second.count / (2 if second is first else 1)
    hours = pairs / _PAIRS_PER_HOUR / ranks
    if hours > 1:
        raise ValueError(
            f"{option('theta_cut', degrees, 'g')} takes in about {pairs:.1e} pairs, which would "
            f"need about {hours:.2g} hours on {ranks} rank(s). The cut is in degrees: DESI's is "
            "0.05, which is 3 arcminutes. If you mean this one, use fewer randoms or more ranks"
        )


class ThetaCut:
    """Sums over the pairs that a cut removes. Every method is collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    degrees : float
        The cut.
    randoms1, randoms2 : CatalogSummary
        Of the largest catalogue at each end. The first decides how the sky is shared out.
    """

    def __init__(
        self, comm: Comm, degrees: float, randoms1: CatalogSummary, randoms2: CatalogSummary
    ) -> None:
        check_width(degrees, randoms1, randoms2, comm.size)
        sample = randoms1.sample
        position = sample.position[np.argsort(sample.key)]
        self._bands = SkyBands(comm, position, randoms1.count, chord_of(degrees))
        self._key = ("theta_cut", degrees, randoms1.checksum)
        self._spread: dict[int, Any] = {}

    def _banded(self, end: End) -> Banded:
        checksum = end.summary.checksum
        kept = self._spread if end.kept is None else end.kept.kept
        key: Any = checksum if end.kept is None else self._key
        if key not in kept:
            kept[key] = self._bands.spread(end.chunks())
        return kept[key]

    def summed(self, first: End, second: End, add_up: Callable[[SkySearch], Any], bins: Any) -> Any:
        """What ``add_up`` makes of the pairs between two ends, ``first`` and ``second``.

        If the two are one object, each pair comes once. For randoms, the result is kept under the
        name ``bins``, which must tell one ``add_up`` from another.
        """

        def measure() -> Any:
            one = self._banded(first)
            return add_up(SkySearch(one, one if second is first else Banded(*self._banded(second))))

        if first.kept is None or second.kept is None:
            return measure()
        return first.kept.get((self._key, second.summary.checksum, second is first, bins), measure)
