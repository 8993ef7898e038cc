"""The estimator's weight K of a pair, in every pole and bin at once."""

from __future__ import annotations

from typing import NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.jit import compiled
from ..window.directions import degree_of_each, mirror_classes, stacked_harmonics
from .survey import Survey
from .tables import Table

_MESH_RADIANS = 1.2  # the highest mode's phase changes by this from node to node of its table
_MOST_ENTRIES = 6e7  # of that table
_MOST_MESH_ROWS = 1500  # harmonics times bins, which every pair reads
_MANY_MODES = 10_000  # in a bin: the images of a pair then no longer interfere


class Ends(NamedTuple):
    """Some pairs: their ends (n, 3), and the sides of their triangles with the observer."""

    first: NDArray
    second: NDArray
    r1: NDArray
    r2: NDArray
    separation: NDArray

    @property
    def sides(self) -> tuple[NDArray, NDArray, NDArray]:
        """The last three."""
        return self.r1, self.r2, self.separation


class Kernel:
    """K as a mean over all directions of k: a ``radial`` table times L_l(mu) of a ``survey``.

    Attributes
    ----------
    shape : tuple of int
        The numbers of poles and of bins.
    """

    def __init__(self, survey: Survey, radial: Table) -> None:
        self.survey = survey
        self.radial = radial
        self.shape = radial.values.shape[1:]

    def sums(
        self,
        ends: Ends,
        weight: NDArray,
        group: NDArray,
        groups: int,
        rng: np.random.Generator,
        stride: int = 1,
    ) -> NDArray:
        """Weighted sums of K over groups of pairs: (groups, poles, bins).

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
        survey = self.survey
        sums = np.zeros((groups, *self.shape), np.float32)
        self._add_exact(ends, weight, group, rng, sums)
        if survey.observation.method.truncated:
            some = slice(rng.integers(stride), None, stride)
            sides = [side[some].copy() for side in ends.sides]
            departure = survey.series(*sides) - survey.legendre(*sides)
            self._add(departure, sides[2], stride * weight[some], group[some].copy(), sums)
        return sums

    def _add_exact(
        self, ends: Ends, weight: NDArray, group: NDArray, rng: np.random.Generator, sums: NDArray
    ) -> None:
        self._add(self.survey.legendre(*ends.sides), ends.separation, weight, group, sums)

    def _add(
        self, legendre: NDArray, separation: NDArray, weight: NDArray, group: NDArray, sums: NDArray
    ) -> None:
        places, poles = self.radial.places(separation), np.arange(len(legendre))
        _add_products(group, weight, legendre, places, self.radial.values, poles, sums)


class MeshKernel(Kernel):
    """K as a mean over the mesh's own modes, in so many first ``bins`` of a ``survey``.

    The mean of exp(i k.Delta) Y_lm(k) is tabulated on a lattice of Delta. It is periodic and has
    the box's mirror symmetries, so an eighth of the box is enough. A pair takes one of the nodes
    around it by chance, which on average is linear interpolation.
    """

    def __init__(self, survey: Survey, bins: int) -> None:
        super().__init__(survey, survey.kernel.first_bins(bins))
        box, poles = survey.observation.box, survey.poles
        k, shares, number = survey.observation.octant_modes(range(bins)).with_shares()
        index = np.rint(k * box / (2 * np.pi)).astype(int)
        self._steps = _mesh_steps(index.max(axis=0, initial=0))
        self._per_length = 2 * self._steps / box
        waves = []
        for top, steps in zip(index.max(axis=0, initial=0), self._steps):
            turns = np.arange(top + 1) / (2 * steps)
            phase = 2 * np.pi * np.outer(np.arange(steps + 1), turns)
            waves.append(np.array([np.cos(phase), np.sin(phase)]) / np.sinc(turns) ** 2)

        degrees = degree_of_each(poles)
        length = np.linalg.norm(k, axis=1, keepdims=True)
        harmonics = stacked_harmonics(poles, k / np.where(length, length, 1))
        harmonics[np.ix_(degrees > 0, length[:, 0] == 0)] = 0
        table = np.empty((*self._steps + 1, len(degrees), bins), np.float32)
        for row, (values, mirrors) in enumerate(zip(harmonics, mirror_classes(poles))):
            odd = [mirrors >> axis & 1 for axis in range(3)]
            modes = np.zeros((*index.max(axis=0, initial=0) + 1, bins))
            modes[(*index.T, number)] = 4 * np.pi * (-1) ** (sum(odd) // 2) * shares * values
            for axis in range(3):  # each is transformed, and moved to the end
                modes = np.tensordot(modes, waves[axis][odd[axis]], (0, 1))
            table[..., row, :] = np.moveaxis(modes, 0, -1)
        self._table = table.reshape(-1, *table.shape[3:])
        self._pole_of_row = np.searchsorted(poles, degrees)
        self._parities = (-1.0) ** degrees[:, None]

    def _add_exact(
        self, ends: Ends, weight: NDArray, group: NDArray, rng: np.random.Generator, sums: NDArray
    ) -> None:
        line_of_sight, poles = self.survey.line_of_sight, self.survey.poles
        chances = rng.random(ends.first.shape, np.float32)
        places, signs = _fold(ends.first, ends.second, chances, self._per_length, self._steps)
        harmonics = stacked_harmonics(poles, signs * line_of_sight.direction(*ends[:2]))
        if not line_of_sight.symmetric:
            other = stacked_harmonics(poles, signs * line_of_sight.direction(*ends[1::-1]))
            harmonics = (harmonics + self._parities * other) / 2
        _add_products(group, weight, harmonics, places, self._table, self._pole_of_row, sums)


def _mesh_steps(highest: NDArray) -> NDArray:
    """Of the table, across half the box, for modes up to the ``highest`` index along each axis."""
    return (np.pi * highest / _MESH_RADIANS).astype(int) + 1


def mesh_bins(survey: Survey) -> int:
    """How many first bins of a ``survey`` need a `MeshKernel`, and can be afforded one."""
    observation = survey.observation
    if not observation.on_modes:
        return 0
    rows = len(degree_of_each(survey.poles)) * np.arange(1, survey.bins + 1)
    highest = np.outer(observation.edges[1:], observation.box) // (2 * np.pi)
    entries = rows * np.prod(_mesh_steps(highest) + 1.0, axis=1)
    needed = np.maximum.accumulate(observation.mode_counts) < _MANY_MODES
    return int(np.sum(needed & (entries < _MOST_ENTRIES) & (rows <= _MOST_MESH_ROWS)))


def own_kernels(survey: Survey, bins: int) -> list[Kernel]:
    """Those of so many first ``bins`` of a ``survey``, for `pair_weights`."""
    tabulated = min(mesh_bins(survey), bins)
    plain = [Kernel(survey, survey.kernel.first_bins(bins))] if tabulated < bins else []
    return [*plain, MeshKernel(survey, tabulated)] if tabulated else plain


def pair_weights(
    kernels: Sequence[Kernel], ends: Ends, group: NDArray, rng: np.random.Generator
) -> NDArray:
    """Plain `Kernel.sums`, in which each later one of the ``kernels`` replaces the first bins.

    ``ends``, ``group`` and ``rng`` are as there, and the groups are in order.
    """
    sums, *later = (
        each.sums(ends, np.ones(len(group)), group, group[-1] + 1, rng) for each in kernels
    )
    for lowest in later:
        sums[:, :, : lowest.shape[2]] = lowest
    return sums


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
    weight: NDArray,
    angular: NDArray,
    places: NDArray,
    table: NDArray,
    pole_of_row: NDArray,
    sums: NDArray,
) -> None:
    """Add each pair's ``angular`` (rows, n) times its ``table`` (places, rows, bins) to a sum."""
    for n in range(len(group)):
        own, place = np.uint64(group[n]), np.uint64(places[n])
        for row in range(len(angular)):
            factor, pole = np.float32(weight[n] * angular[row, n]), np.uint64(pole_of_row[row])
            for b in range(table.shape[2]):
                sums[own, pole, b] += factor * table[place, row, b]
