"""What a mean over a mesh's modes has that a mean over all directions of k has not.

A bin holds few modes at low k, and they point along the box's axes, so the monopole leaks into
the other multipoles by tens of percent. By eqs. A5 and A11::

    (2l+1) exp(i k.Delta) L_l(k.n)
        = (4 pi)^2 sum_LMm i^L j_L(k Delta) [Y_LM(k) Y_lm(k)] [Y_LM(Delta) Y_lm(n)]

The first bracket is averaged over a bin's modes, and the second over the randoms' pairs. Over
all directions the first is 1 / 4 pi for LM = lm and 0 otherwise; only its excess is needed here.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..maths.harmonics import real_harmonics
from ..maths.lines_of_sight import LineOfSight
from ..pairs.samples import PairSample
from ..pairs.search import Pairs
from ..parallel.collective import Comm, sum_over_ranks

_EXTRA_DEGREES = 8  # L goes this far past the highest l, which covers k Delta up to about as much
_SHELLS_PER_OCTAVE = 3
# The bins that have few modes draw their power from these separations, in Mpc/h. There this many
# pairs of each octave are used, and elsewhere an eighth as many.
_CRITICAL = (15, 330)
_PAIRS_PER_OCTAVE = 3e6
_GROUP = 2048  # pairs whose harmonics fit in cache


def stacked_harmonics(degrees: tuple[int, ...], unit: NDArray, dtype: Any = float) -> NDArray:
    """The real Y_lm for each of ``degrees`` in turn, at ``unit`` vectors (n, 3): (harmonics, n)."""
    columns = np.ascontiguousarray(unit.T)
    return np.concatenate([real_harmonics(degree, columns) for degree in degrees], dtype=dtype)


def degree_of_each(degrees: tuple[int, ...]) -> NDArray:
    """The degree of each row that `stacked_harmonics` gives for these ``degrees``."""
    return np.repeat(degrees, 2 * np.array(degrees) + 1)


def harmonic_labels(degrees: tuple[int, ...]) -> NDArray:
    """Rows (l, m) for the same."""
    m = np.concatenate([np.arange(-degree, degree + 1) for degree in degrees])
    return np.column_stack([degree_of_each(degrees), m])


def mirror_classes(degrees: tuple[int, ...]) -> NDArray:
    """A number for how each of the same changes sign with x, with y and with z.

    A mesh's modes have all three mirror symmetries, so only products within a class survive.
    """
    ell, m = harmonic_labels(degrees).T
    return np.column_stack([(m + (m < 0)) % 2, m < 0, (ell + m) % 2]) @ [1, 2, 4]


class DirectionMeans:
    """The pairs' mean of shape_t Y_LM(Delta) Y_lm(n), in wide shells of separation.

    Parameters
    ----------
    line_of_sight : LineOfSight
        Which gives n.
    poles : tuple of int
        The degrees l.
    shapes : int
        The number of the theory's shapes.
    tops : list of float
        Of the sample's octaves in Mpc/h, from the longest down.

    Attributes
    ----------
    degrees : tuple of int
        The degrees L.
    separations : ndarray, (shells,)
        The mean of each shell, once `finish` has been called.
    means : ndarray, (shells, LM, lm, shapes)
        Likewise. Those between different `mirror_classes` are left at 0.
    """

    def __init__(
        self, line_of_sight: LineOfSight, poles: tuple[int, ...], shapes: int, tops: list[float]
    ) -> None:
        self.line_of_sight = line_of_sight
        self.poles = poles
        parities = {ell % 2 for ell in poles}
        self.degrees = tuple(L for L in range(max(poles) + _EXTRA_DEGREES + 1) if L % 2 in parities)
        shells = _SHELLS_PER_OCTAVE * (len(tops) + 1)
        self._inner_edges = tops[0] * 2.0 ** (np.arange(1 - shells, 0) / _SHELLS_PER_OCTAVE)
        self._closest = tops[-1] / 2
        self._blocks = [
            (
                np.flatnonzero(mirror_classes(self.degrees) == kind),
                np.flatnonzero(mirror_classes(poles) == kind),
            )
            for kind in np.unique(mirror_classes(poles))
        ]
        harmonics = (len(degree_of_each(self.degrees)), len(degree_of_each(poles)))
        self.means = np.zeros((shells, *harmonics, shapes))
        self.separations = np.zeros(shells)
        self._weights = np.zeros(shells)
        self._waiting: dict[int, list[NDArray]] = {}  # for each shell, until a group is full

    def add(self, sample: PairSample, pairs: Pairs, shapes: NDArray, shift: Any) -> None:
        """Take in some ``pairs`` of a ``sample``, and their ``shapes`` (n, shapes).

        ``shift`` is added to their ends before the line of sight is taken.
        """
        shortest, longest = _CRITICAL
        stride = max(round(sample.count / _PAIRS_PER_OCTAVE), 1)
        separation = pairs.separation[::stride]
        needed = (separation > shortest) & (separation < longest)
        needed |= separation < self._closest  # which are few
        weight = stride * pairs.weight[::stride] * np.where(needed, 1, 8)
        needed[::8] = True
        chosen = stride * np.flatnonzero(needed)
        some = pairs.select(chosen)
        ends = [end + shift for end in sample.positions(some)]
        rows = np.column_stack([*ends, some.separation, weight[needed], shapes[chosen]])
        shells = np.searchsorted(self._inner_edges, some.separation)
        for shell in np.unique(shells):
            self._waiting.setdefault(shell, []).append(rows[shells == shell])
            if sum(map(len, self._waiting[shell])) > _GROUP:
                self._add_waiting(shell)

    def _add_waiting(self, shell: int) -> None:
        rows = np.concatenate(self._waiting.pop(shell))
        first, second, (separation, weight), shapes = np.split(rows.T, [3, 6, 8])
        # Single precision is ample for a correction, and twice as quick.
        of_lag = stacked_harmonics(self.degrees, ((second - first) / separation).T, np.float32)
        sight = self.line_of_sight.direction(first.T, second.T)
        of_sight = stacked_harmonics(self.poles, sight, np.float32)
        weighted = (shapes * weight).astype(np.float32, order="C")
        for lag_rows, sight_rows in self._blocks:
            right = (of_sight[sight_rows, None] * weighted).reshape(-1, len(rows))
            products = (of_lag[lag_rows] @ right.T).reshape(len(lag_rows), len(sight_rows), -1)
            self.means[shell][np.ix_(lag_rows, sight_rows)] += products
        self.separations[shell] += weight @ separation
        self._weights[shell] += weight.sum()

    def finish(self, comm: Comm) -> None:
        """Combine the ranks of ``comm``, and turn the sums into means."""
        for shell in list(self._waiting):
            self._add_waiting(shell)
        weights = sum_over_ranks(comm, self._weights)
        filled = weights > 0
        self.separations = sum_over_ranks(comm, self.separations)[filled] / weights[filled]
        self.means = sum_over_ranks(comm, self.means)[filled] / weights[filled, None, None, None]
