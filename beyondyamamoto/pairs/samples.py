"""A fair sample of a survey's pairs, and a forecast of their number. The package has one of each.

Close pairs are rare, so all of them can be taken. For wider ones the objects are cut into random
groups, and only the pairs within a group are taken. Many objects still take part, so the noise is
that of the pairs alone. No mesh is involved, and a thin slice is as easy as a thick cone.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist, pdist

from ..maths.jit import compiled
from ..maths.points import TRIAL_OBJECTS
from ..parallel.collective import Comm, add_up
from .search import Ends, Pairs, PairSearch, groups_of

_LEAST_TRIAL_PAIRS = 200  # that give a share to 7%
_PAIRS_PER_OBJECT = 12  # with no more, the noise of the objects is below that of their pairs


class PairForecast:
    """How a survey's pairs are spread in separation, from those of a few of its objects.

    Parameters
    ----------
    first, second : named tuple
        The objects at each end, in a pseudo-random order.
    dimensions : int, default 3
        Of the space that they fill: 2 for unit vectors.
    """

    def __init__(self, first: Any, second: Any, *, dimensions: int = 3) -> None:
        self.dimensions = dimensions
        self.first = first
        self.second = second

    @cached_property
    def _separations(self) -> NDArray:
        """Those of the trial's pairs that are above 0, in order. Single precision sorts quicker."""
        one, two = (end.position[:TRIAL_OBJECTS] for end in (self.first, self.second))
        trial = (pdist(one) if np.array_equal(one, two) else cdist(one, two)).astype(np.float32)
        return np.sort(trial[trial > 0])

    def radius(self, share: float) -> float:
        """The separation in Mpc/h that holds some ``share`` of the pairs, or 0 without pairs."""
        trial = self._separations
        return float(trial[int(share * len(trial))]) if len(trial) else 0.0

    def share(self, radii: ArrayLike) -> NDArray:
        """The share of the pairs that are closer than each of some ``radii``, in Mpc/h."""
        trial = self._separations
        if not len(trial):
            return np.ones(np.shape(radii))
        # The trial has too few pairs at small separations, so there its count is scaled by volume.
        measured = np.maximum(radii, float(trial[:_LEAST_TRIAL_PAIRS][-1]))
        share = np.searchsorted(trial, measured.astype(trial.dtype), side="right") / len(trial)
        return share * (radii / measured) ** self.dimensions

    def all_pairs(self) -> float:
        """The number of pairs at any separation. Those of one catalogue count once."""
        pairs = float(len(self.first.weight)) * len(self.second.weight)
        return pairs / 2 if self.second is self.first else pairs


class PairSample:
    """About so many of the pairs in a range of separation. They do not depend on the ranks.

    A pair's weight is the share that it stands for, of the weight of all pairs at any separation.

    Parameters
    ----------
    forecast : PairForecast
        Which has the objects, the same on every rank. If its two ends are one catalogue, each
        pair comes in one order only.
    low, high : float
        The range of separation in Mpc/h.
    wanted : float, optional
        The number of pairs. By default, all of them.
    share : float, optional
        Of all the pairs that lie in the range, if that is known without the forecast.
    per_object : float, optional
        In about how many pairs an object is, if there are objects enough.

    Attributes
    ----------
    first, second : named tuple
        The objects that the pairs' rows refer to.
    exposure : float
        From how many pairs, at any separation, the sample is taken.
    count : float
        About how many pairs it has.
    """

    def __init__(
        self,
        forecast: PairForecast,
        low: float,
        high: float,
        wanted: float = np.inf,
        share: float | None = None,
        per_object: float = _PAIRS_PER_OBJECT,
    ) -> None:
        first, second = forecast.first, forecast.second
        self.auto = second is first
        if share is None:
            share = np.diff(forecast.share(np.array([low, high])))[0]
        available = max(share * forecast.all_pairs(), 1)
        taken = min(wanted / available, 1)  # the share of the pairs
        sizes = np.array([len(first.weight), len(second.weight)])
        # The share of the objects that take part.
        used = min(max(wanted / per_object / sizes.max(), np.sqrt(taken)), 1)
        sizes = np.ceil(used * sizes).astype(int)
        groups = int(np.clip(used**2 / taken, 1, max(sizes.min() // 2, 1)))
        self.first = type(first)(*(column[: sizes[0]] for column in first))
        self.second = self.first
        if not self.auto:
            # Two tracers may share their randoms. If both were in one order, each group would
            # pair its objects with themselves far more often than the whole catalogue does.
            self.second = type(second)(*(column[::-1][: sizes[1]].copy() for column in second))
        self.exposure = forecast.all_pairs() * used**2 / groups
        self.count = share * self.exposure

        one, two = (
            np.bincount(groups_of(len(end.weight), groups), end.weight)
            for end in (self.first, self.second)
        )
        self_pairs = self.first.weight @ self.first.weight
        self._total = (one @ two - self_pairs) / 2 if self.auto else one @ two
        self._search = PairSearch(self.first, self.second, low, high, groups)

    def ends(self, pairs: Pairs) -> Ends:
        """Some ``pairs`` with the positions of their objects."""
        first = self.first.position.take(pairs.row1, 0)
        return Ends(first, self.second.position.take(pairs.row2, 0), *pairs.sides)

    def batches(self, parts: Sequence[int]) -> Iterator[Pairs]:
        """The pairs of some of the search's ``parts``, in batches that the next one overwrites."""
        for pairs in self._search.batches(parts):
            pairs.weight[:] /= self._total
            yield pairs

    def parts(self, comm: Comm) -> Sequence[int]:
        """The parts of the search that fall to this rank of ``comm``."""
        return self._search.parts[comm.rank :: comm.size]

    def sums(
        self, comm: Comm, shape: tuple[int, int], terms: Callable[[Pairs], tuple[NDArray, NDArray]]
    ) -> NDArray:
        """Weighted sums over the pairs, in bins. Collective.

        Parameters
        ----------
        comm : MPI.Comm
            The ranks, which share the pairs.
        shape : tuple of int
            Of the result: the number of bins, and of functions that are summed.
        terms : callable
            For some pairs, the bin of each (n,) and the functions' values (functions, n).
        """

        def add(parts: Sequence[int], sums: NDArray) -> None:
            for pairs in self.batches(parts):
                bins, values = terms(pairs)
                add_to_bins(bins, pairs.weight, values, sums)

        return add_up(comm, shape, add, self.parts(comm))


@compiled
def add_to_bins(bins: NDArray, weight: NDArray, values: NDArray, sums: NDArray) -> None:
    """Add each pair's ``weight`` times its ``values`` (rows, n) to ``sums``, in its ``bins``."""
    for i in range(len(bins)):
        for row in range(len(values)):
            sums[np.uint64(bins[i]), row] += weight[i] * values[row, i]
