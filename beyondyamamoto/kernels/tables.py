"""A kernel as a table, for the sampled sums over three and four of the randoms."""

from __future__ import annotations

from functools import reduce
from typing import Any, Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..accuracy import Accuracy
from ..maths.harmonics import degree_of_each, mirror_classes, stacked_harmonics
from ..maths.jit import LANES, add_lanes, compiled, prefetch
from ..maths.quadrature import Table
from ..method import Legendre
from ..pairs.search import Ends
from ..parallel.collective import Comm
from .modes import MeshModes


class _Rows:
    """Space for ``values`` of a ``shape`` (places, rows, bins), that add to ``pole_of_row``."""

    def __init__(self, shape: tuple[int, ...], pole_of_row: NDArray) -> None:
        # Whole lanes are read, so the last of them may reach past the end.
        self._flat = np.zeros(np.prod(shape) + LANES, np.float32)
        self.values = self._flat[:-LANES].reshape(shape)
        self._bins, self._pole_of_row = shape[-1], pole_of_row

    def sums(self, factors: NDArray, places: NDArray, group: NDArray, groups: int) -> NDArray:
        """The rows at some ``places`` times their ``factors`` (rows, n), summed in each ``group``.

        Returns an array (``groups``, poles, bins).
        """
        bins, poles = self._bins, self._pole_of_row
        sums = np.zeros((groups, poles[-1] + 1, bins + -bins % LANES), np.float32)
        _add_products(group, factors.astype(np.float32), places, self._flat, bins, poles, sums)
        return sums[..., :bins]


class KernelTable:
    """K as a ``radial`` table (steps, poles, bins) times a ``legendre``.

    For ``one_field`` it is the mean over both orders of a pair. The sums are flat, pole by pole.
    """

    oriented = False  # whether it needs the pairs' positions, beside their triangles

    def __init__(self, legendre: Legendre, radial: Table, one_field: bool) -> None:
        self.legendre = legendre
        self.one_field = one_field
        self.radial = radial
        self.shape = radial.values.shape[1:]
        self.rows = int(np.prod(self.shape))
        self._rows = _Rows(radial.values.shape, np.arange(legendre.count))
        self._rows.values[:] = radial.values

    def sums(
        self,
        ends: Ends,
        weight: Any,
        group: NDArray,
        groups: int,
        rng: np.random.Generator,
        stride: int = 1,
    ) -> NDArray:
        """Weighted sums of K over groups of pairs: (groups, rows).

        Parameters
        ----------
        ends : Ends
            The pairs.
        weight, group : ndarray, (pairs,)
            Each one's weight, and the number of its group.
        groups : int
            How many there are.
        rng : Generator
            For the choices that are left to chance. They bring no bias.
        stride : int, default 1
            A series is slow to evaluate, so its small departure from L_l is taken from only one
            pair in so many.
        """
        sums = self._exact_sums(ends, weight, group, groups, rng)
        if self.legendre.method.truncated:
            some = slice(rng.integers(stride), None, stride)
            sides, series = [side[some].copy() for side in ends.sides], self.legendre
            departure = self._angular(series, *sides) - self._angular(series.exact, *sides)
            departure *= stride * weight[some]
            sums += self._radial_sums(departure, sides[2], group[some].copy(), groups)
        return sums.reshape(groups, -1)

    def _exact_sums(
        self, ends: Ends, weight: NDArray, group: NDArray, groups: int, rng: Any
    ) -> NDArray:
        legendre = self._angular(self.legendre.exact, *ends.sides)
        return self._radial_sums(legendre * weight, ends.separation, group, groups)

    def _angular(self, legendre: Legendre, *sides: NDArray) -> NDArray:
        return legendre.in_either_order(*sides) if self.one_field else legendre(*sides)

    def _radial_sums(
        self, factors: NDArray, separation: NDArray, group: NDArray, groups: int
    ) -> NDArray:
        return self._rows.sums(factors, self.radial.places(separation), group, groups)

    def long_waves(self, k_cut: float, diameter: float) -> KernelTable:
        """K without its waves above ``k_cut`` in h/Mpc, in a survey of this ``diameter``."""
        radial = self.radial.long_waves(self.legendre.poles, k_cut, diameter)
        return KernelTable(self.legendre, radial, self.one_field)

    def compressed(self, comm: Comm, sizes: NDArray, count: int) -> tuple[KernelTable, NDArray]:
        """The ``count`` functions in each pole that best span the rows, each over its ``sizes``.

        Returns their table, and the matrix (functions, rows) that gives the rows from them, the
        same on every rank of ``comm``.
        """
        sizes = sizes.reshape(self.shape[0], 1, -1)
        by_pole = self.radial.values.swapaxes(0, 1) / sizes
        weighted = by_pole[:, :-1] * np.sqrt(np.diff(self.radial.edges**3))[:, None]
        axes = comm.bcast(np.linalg.svd(weighted, full_matrices=False)[2][:, :count])
        basis = np.ascontiguousarray((by_pole @ axes.swapaxes(1, 2)).swapaxes(0, 1), np.float32)
        table = KernelTable(self.legendre, Table(basis, self.radial.reach), self.one_field)
        return table, block_diag(*axes * sizes)


class ModeTable(KernelTable):
    """The same, but as a mean over the mesh's own modes in the first few bins.

    The mean of exp(i k.Delta) Y_lm(k) is tabulated on a lattice of Delta. It is periodic and has
    the box's mirror symmetries, so an eighth of the box is enough. A pair takes one of the nodes
    around it by chance, which on average is linear interpolation.

    Parameters
    ----------
    table : KernelTable
        The mean over all directions of k.
    modes : MeshModes
        Those of the mesh.
    bins : int
        How many of the bins follow them.
    shift : ndarray, (3,)
        What is added to each position before its line of sight is taken, in Mpc/h.
    """

    oriented = True

    def __init__(self, table: KernelTable, modes: MeshModes, bins: int, shift: NDArray) -> None:
        super().__init__(table.legendre, table.radial, table.one_field)
        self._bins, self._shift, self.accuracy = bins, shift, modes.accuracy
        listed, poles = modes.listed(range(bins)), self.legendre.poles
        index = np.rint(listed.k * modes.box / (2 * np.pi)).astype(int)
        highest = index.max(axis=0, initial=0)
        self._steps = _table_steps(highest, modes.accuracy)
        self._per_length = 2 * self._steps / modes.box
        waves = []  # along each axis, with the loss by interpolation made up
        for top, steps in zip(highest, self._steps):
            turns = np.arange(top + 1) / (2 * steps)
            phase = 2 * np.pi * np.outer(np.arange(steps + 1), turns)
            waves.append(np.array([np.cos(phase), np.sin(phase)]) / np.sinc(turns) ** 2)

        # For each harmonic, sum the modes' waves on the lattice, one axis at a time.
        degrees = degree_of_each(poles)
        self._pole_of_harmonic = np.searchsorted(poles, degrees)
        self._modes = _Rows((*self._steps + 1, len(degrees), bins), self._pole_of_harmonic)
        for row, (harmonic, mirrors) in enumerate(
            zip(listed.harmonics(poles), mirror_classes(poles))
        ):
            odd = [mirrors >> axis & 1 for axis in range(3)]
            grid = np.zeros((*highest + 1, bins), np.float32)
            grid[(*index.T, listed.bin)] = (
                4 * np.pi * (-1) ** (sum(odd) // 2) * listed.share * harmonic
            )
            for axis in range(3):  # each is transformed, and moved to the end
                grid = np.tensordot(grid, waves[axis][odd[axis]].astype(np.float32), (0, 1))
            self._modes.values[..., row, :] = np.moveaxis(grid, 0, -1)

    def _mode_sums(
        self, ends: Ends, sight: Callable, weight: NDArray, group: NDArray, groups: int, rng: Any
    ) -> NDArray:
        """``sight(first, second, mirrors)`` gives Y_lm of the pairs' mirrored lines of sight."""
        chances = rng.random(ends.first.shape, np.float32)
        places, mirrors = _fold(ends.first, ends.second, chances, self._per_length, self._steps)
        first, second = (end + self._shift if self._shift.any() else end for end in ends[:2])
        return self._modes.sums(sight(first, second, mirrors) * weight, places, group, groups)

    def _exactly(self, first: NDArray, second: NDArray, mirrors: NDArray) -> NDArray:
        line_of_sight, poles = self.legendre.method.line_of_sight, self.legendre.poles
        one = stacked_harmonics(poles, mirrors * line_of_sight.direction(first, second))
        if line_of_sight.symmetric or not self.one_field:
            return one
        other = stacked_harmonics(poles, -mirrors * line_of_sight.direction(second, first))
        return (one + other) / 2

    def _as_series(self, first: NDArray, second: NDArray, mirrors: NDArray) -> NDArray:
        method, poles = self.legendre.method, self.legendre.poles
        terms = method.line_of_sight.series_directions(poles, method.weights(), first, second)
        products = (
            stacked_harmonics(poles, mirrors * direction) * factors[self._pole_of_harmonic]
            for direction, factors in zip(*terms)
        )
        return reduce(np.add, products)

    def _exact_sums(
        self, ends: Ends, weight: NDArray, group: NDArray, groups: int, rng: Any
    ) -> NDArray:
        lowest = self._mode_sums(ends, self._exactly, weight, group, groups, rng)
        if self._bins == self.shape[1]:
            return lowest
        others = super()._exact_sums(ends, weight, group, groups, rng)[..., self._bins :]
        return np.concatenate([lowest, others], axis=-1)

    def excess(self, ends: Ends, weight: NDArray, group: NDArray, groups: int, rng: Any) -> NDArray:
        """As `sums`, for K less its mean over all directions, with the pairs' ``ends`` in order."""
        own = self._mode_sums(ends, self._as_series, weight, group, groups, rng)
        mean = self._radial_sums(
            self.legendre(*ends.sides) * weight, ends.separation, group, groups
        )
        return (own - mean).reshape(groups, -1)


def _table_steps(highest: NDArray, accuracy: Accuracy) -> NDArray:
    """Of the table, across half the box, for modes up to the ``highest`` index along each axis."""
    return (np.pi * highest / accuracy.radians).astype(int) + 1


def affordable_bins(modes: MeshModes, poles: tuple[int, ...]) -> int:
    """How many first bins of some ``modes`` a `ModeTable` of these ``poles`` can hold."""
    accuracy = modes.accuracy
    rows = len(degree_of_each(poles)) * np.arange(1, len(modes.edges))
    highest = np.outer(modes.edges[1:], modes.box) // (2 * np.pi)
    entries = rows * np.prod(_table_steps(highest, accuracy) + 1.0, axis=1)
    return int(np.sum((entries < accuracy.table_entries) & (rows <= accuracy.table_rows)))


@compiled
def _fold(
    first: NDArray, second: NDArray, chances: NDArray, per_length: NDArray, steps: NDArray
) -> tuple[NDArray, NDArray]:
    """Each pair's node of the table, and the mirrors (n, 3) that bring its separation there."""
    places = np.empty(len(first), np.int32)
    signs = np.empty((len(first), 3))
    for n in range(len(first)):
        place = 0
        for axis in range(3):
            count = steps[axis]
            lag = np.floor((second[n, axis] - first[n, axis]) * per_length[axis] + chances[n, axis])
            lag -= 2 * count * np.floor(lag / (2 * count) + 1 / 2)
            signs[n, axis] = -1.0 if lag < 0 else 1.0
            place = place * (count + 1) + int(abs(lag))
        places[n] = place
    return places, signs


@compiled
def _add_products(
    group: NDArray,
    factors: NDArray,
    places: NDArray,
    table: NDArray,
    bins: int,
    pole_of_row: NDArray,
    sums: NDArray,
) -> None:
    _, poles, width = sums.shape
    size = len(factors) * bins
    for n in range(len(group)):
        later = places[min(n + LANES, len(group) - 1)] * size
        for start in range(later, later + size, 2 * LANES):
            prefetch(table, start)
        for row in range(len(factors)):
            target = (group[n] * poles + pole_of_row[row]) * width
            source = places[n] * size + row * bins
            for b in range(0, width, LANES):
                add_lanes(sums, target + b, factors[row, n], table, source + b)
