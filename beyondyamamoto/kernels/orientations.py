"""What depends on how pairs lie in space, which their triangles cannot tell.

A mean over a mesh's modes differs from one over all directions of k. By eqs. A5 and A11::

    (2l+1) exp(i k.Delta) L_l(k.n)
        = (4 pi)^2 sum_LMm i^L j_L(k Delta) [Y_LM(k) Y_lm(k)] [Y_LM(Delta) Y_lm(n)]

The first bracket is averaged over a bin's modes, and the second over the randoms' pairs. Over
all directions the first is 1 / 4 pi for LM = lm and 0 otherwise, so only its excess is needed.
"""

from __future__ import annotations

from typing import Any, Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..maths.harmonics import degree_of_each, harmonic_labels, mirror_classes, stacked_harmonics
from ..maths.points import lengths
from ..messages import progress
from ..method import Legendre
from ..pairs.samples import PairForecast, PairSample
from ..parallel.collective import Comm, parallel_map, shared_errors, sum_over_ranks
from ..window.pair_density import PairDensity
from .modes import MeshModes, Modes, shell_numbers

# The bins that have few modes draw their power from these separations, in Mpc/h. Elsewhere an
# eighth as many pairs are enough.
_CRITICAL = (15, 330)
_GROUP = 2048  # pairs or modes whose harmonics fit in cache


class Orientations:
    """Means over a sample of the randoms' pairs, in wide shells of separation. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which share the pairs.
    density : PairDensity
        Of the same pairs.
    legendre : Legendre
        Which gives the line of sight n, and the degrees l.
    degrees : tuple of int
        The degrees L. There may be none.
    shapes : callable
        The theory's.
    shift : tuple of float
        What the estimator adds to each position before it takes n, in Mpc/h.
    accuracy : Accuracy
        Which says how many pairs are taken.

    Attributes
    ----------
    separations : ndarray, (shells,)
        The mean of each shell.
    harmonics : ndarray, (shells, LM, lm, shapes)
        The mean of Y_LM(Delta) Y_lm(n) times each shape. A mesh's modes have three mirror
        symmetries, so those between different `mirror_classes` are not needed, and are left at 0.
    shifted : ndarray, (shells, poles, shapes)
        The mean change of L_l(mu) by the shift, times each shape.
    """

    def __init__(
        self,
        comm: Comm,
        density: PairDensity,
        legendre: Legendre,
        degrees: tuple[int, ...],
        shapes: Any,
        shift: tuple[float, ...],
        accuracy: Accuracy,
    ) -> None:
        self.legendre, self.degrees, self._shapes, self._shift = legendre, degrees, shapes, shift
        octaves = density.octaves
        count = accuracy.shells_per_octave * len(octaves)
        edges = octaves[-1] * 2.0 ** (np.arange(1 - count, 0) / accuracy.shells_per_octave)
        of_lag, of_sight = mirror_classes(degrees or (0,)), mirror_classes(legendre.poles)
        self._blocks = [
            (np.flatnonzero(of_lag == kind), np.flatnonzero(of_sight == kind))
            for kind in np.unique(of_sight)
        ]
        self.harmonics = np.zeros((count, len(of_lag), len(of_sight), shapes.count))
        self.shifted = np.zeros((count, legendre.count, shapes.count))
        self._totals = np.zeros((count, 2))  # of the weights, and of those times the separation

        # Sample the pairs an octave at a time, and add them to their shells in groups.
        forecast = PairForecast(density.first.objects, density.second.objects)
        waiting: list[list[NDArray]] = [[] for _ in range(count)]  # until a group is full
        with shared_errors(comm):
            for low, high in progress(comm, "pairs in the box", zip(octaves, octaves[1:])):
                wanted = min(accuracy.oriented_pairs, accuracy.pairs)
                for rows in self._pairs(comm, forecast, low, high, wanted, octaves[1] / 2):
                    shells = np.searchsorted(edges, rows[:, -2])
                    for shell in np.unique(shells):
                        waiting[shell].append(rows[shells == shell])
                        if sum(map(len, waiting[shell])) > _GROUP:
                            self._add(shell, waiting[shell])
            for shell in range(count):
                self._add(shell, waiting[shell])

        weights, separations = sum_over_ranks(comm, self._totals).T
        filled = weights > 0
        self.separations, self.harmonics, self.shifted = (
            (sums[filled].T / weights[filled]).T
            for sums in (
                separations,
                sum_over_ranks(comm, self.harmonics),
                sum_over_ranks(comm, self.shifted),
            )
        )

    def _pairs(
        self,
        comm: Comm,
        forecast: PairForecast,
        low: float,
        high: float,
        wanted: float,
        rare: float,
    ) -> Iterator[NDArray]:
        """This rank's pairs in one octave, as rows of two positions, three sides and a weight.

        Those below the separation ``rare`` are few, so they are all kept.
        """
        shortest, longest = _CRITICAL
        thinning = 8 if low < longest and (high > shortest or low < rare) else 1
        sample = PairSample(forecast, low, high, wanted * thinning / 8, per_object=3)
        both_orders = sample.auto and not (self.legendre.symmetric and self._shapes.symmetric)
        for pairs in sample.batches(sample.parts(comm)):
            s = pairs.separation
            needed = ((s > shortest) & (s < longest)) | (s < rare)
            pairs.weight[:] *= np.where(needed, 1, thinning) / (1 + both_orders)
            needed[::thinning] = True
            pairs = pairs.select(needed)
            for ordered in [pairs, pairs.swapped()] if both_orders else [pairs]:
                yield np.column_stack([*sample.ends(ordered), ordered.weight])

    def _add(self, shell: int, waiting: list[NDArray]) -> None:
        """Take in the pairs that are ``waiting`` in one ``shell``."""
        if not waiting:
            return
        first, second, (*sides, weight) = np.split(np.concatenate(waiting).T.copy(), [3, 6])
        waiting.clear()
        shapes = self._shapes(*sides) * weight
        self._totals[shell] += weight.sum(), weight @ sides[2]
        moved = [end.T + self._shift for end in (first, second)]
        if any(self._shift):
            change = self.legendre(lengths(moved[0]), lengths(moved[1]), sides[2]) - self.legendre(
                *sides
            )
            self.shifted[shell] += change @ shapes.T
        if not self.degrees:
            return
        # Single precision is ample for a correction, and twice as quick.
        of_lag = stacked_harmonics(self.degrees, ((second - first) / sides[2]).T, np.float32)
        sight = self.legendre.method.line_of_sight.direction(*moved)
        of_sight = stacked_harmonics(self.legendre.poles, sight, np.float32)
        shapes = shapes.astype(np.float32, order="C")
        for lag_rows, sight_rows in self._blocks:
            right = (of_sight[sight_rows, None] * shapes).reshape(-1, len(weight))
            products = (of_lag[lag_rows] @ right.T).reshape(len(lag_rows), len(sight_rows), -1)
            self.harmonics[shell][np.ix_(lag_rows, sight_rows)] += products

    def interpolation(self, separations: NDArray) -> NDArray:
        """The weight of each shell at some ``separations``: (separations, shells)."""
        identity = np.eye(len(self.separations))
        return np.transpose([np.interp(separations, self.separations, row) for row in identity])

    def leakage(
        self, comm: Comm, modes: MeshModes, separations: NDArray
    ) -> Callable[[int], NDArray]:
        """What the directions of some ``modes`` add to the mean K of a pair, times each shape.

        The function takes the shape's number, and gives an array (``separations``, rows). The
        ranks of ``comm`` share the bins.
        """
        shells, poles = modes.shells(separations[-1]), self.legendre.poles
        own = modes.listed(range(comm.rank, shells.bins, comm.size))
        shell_of_mode = shell_numbers(own, shells.edges, modes.edges)
        order = np.argsort(shell_of_mode, kind="stable")
        starts = np.searchsorted(shell_of_mode[order], [shells.number, shells.number + 1]).T
        of_degree, of_pole = degree_of_each(self.degrees), degree_of_each(poles)
        hats = self.interpolation(separations)

        def one_bin(number: int) -> NDArray:
            rows = np.flatnonzero(shells.bin == number)
            sums = np.zeros(
                (len(separations), len(poles), len(self.separations), self._shapes.count)
            )
            excess = np.array([self._excess(own, order[slice(*starts[row])]) for row in rows])
            for degree in self.degrees if len(rows) else ():
                bessel = (
                    (4 * np.pi) ** 2
                    * (-1) ** (degree // 2)
                    * shells.bessel(degree, separations, rows)
                )
                for i, ell in enumerate(poles):
                    LM, lm = np.ix_(of_degree == degree, of_pole == ell)
                    coupled = np.einsum(
                        "uab,nabt->unt", excess[:, LM, lm], self.harmonics[:, LM, lm]
                    )
                    sums[:, i] += np.tensordot(bessel, coupled, axes=(0, 0))
            return np.einsum("sn,slnt->tsl", hats, sums).astype(np.float32)

        by_bin = parallel_map(comm, one_bin, range(shells.bins))
        return lambda shape: np.dstack([each[shape] for each in by_bin]).reshape(
            len(separations), -1
        )

    def _excess(self, modes: Modes, rows: NDArray) -> NDArray:
        """Some ``modes``' sum of Y_LM Y_lm, less that over all directions: (LM, lm)."""
        degrees, poles = self.degrees, self.legendre.poles
        same = (harmonic_labels(degrees)[:, None] == harmonic_labels(poles)).all(axis=-1)
        rows = rows[modes.k[rows].any(axis=1)]  # k = 0 has no direction
        products = np.zeros(same.shape)
        for some in np.split(rows, range(_GROUP, len(rows), _GROUP)):
            products += (
                modes.harmonics(degrees, some)
                @ (modes.harmonics(poles, some) * modes.share[some]).T
            )
        survives = mirror_classes(degrees)[:, None] == mirror_classes(poles)
        return products * survives - same * modes.share[rows].sum() / (4 * np.pi)
