"""How the mean over a bin's few modes differs from the mean over all directions of k.

A series weights a pair by the mean of exp(i k.Delta) L_l(k.n) over the mesh's modes. Where a bin
has few of them, that depends on how the pair lies in the box, and not only on its triangle. The
difference is summed directly, over a sample of neighbours for each centre.
"""

from __future__ import annotations

from typing import Iterator

import numpy as np
from numpy.typing import NDArray

from ..constraints.strata import SHELLS, Selection, even_fractions
from ..maths.jit import compiled
from ..maths.points import Points, unit_vectors
from .observation import Observation
from .pair_means import EstimatorWeights

# With more modes in a bin, their directions change a constraint's terms by under 1e-3 of P_0.
_ISOTROPIC_MODES = 3000
_NEIGHBOURS = 6  # from each shell, shared between the regions
_BLOCK = 32  # centres that have the same neighbours
# The noise falls as the root of the pairs times the modes. So each bin takes about this many
# centres times modes from a stratum, which leaves 1e-3 of P_0.
_CENTRE_MODES = 1e5
_TABLE_RADIANS = 0.05  # the step of k Delta, in the table of the mean over all directions


class ModeDirections:
    """The excess of an ``observation``'s weight, for pairs with one end in the selection ``other``.

    Parameters
    ----------
    observation : Observation
        Which knows its modes.
    other : Selection
        Of the neighbours.
    diameter : float
        The greatest separation, in Mpc/h.
    """

    def __init__(self, observation: Observation, other: Selection, diameter: float) -> None:
        self._observation = observation
        self._other = other
        counts = observation.mode_counts
        few = np.flatnonzero((counts > 0) & (counts < _ISOTROPIC_MODES)).tolist()
        self._modes: dict[int, tuple[NDArray, NDArray]] = {}
        if not few:
            return
        modes = observation.octant_modes(few)
        self._modes = {number: modes.one_of_each_pair(number) for number in few}
        self._step = _TABLE_RADIANS / observation.edges[max(self._modes) + 1]
        table = observation.kernel(np.arange(1 / 2, diameter / self._step + 1) * self._step)
        self._table = np.ascontiguousarray(table.T)  # (bins, poles, steps)
        group = other.objects.region.astype(int) * SHELLS + other.shell
        self._rows = other.sky_order[np.argsort(group[other.sky_order], kind="stable")]
        self._counts = np.bincount(group, minlength=other.regions * SHELLS)
        totals = np.bincount(group, other.objects.weight, len(self._counts))
        self._scales = self._counts / np.where(totals, totals, np.inf)  # 1 / the mean weight

    def excess(self, centres: NDArray, swapped: bool, seed: int) -> Iterator[tuple[int, NDArray]]:
        """Each bin's number, and the mean excess: (first few centres, regions, shells, poles).

        Parameters
        ----------
        centres : ndarray, (n, 3)
            Positions in Mpc/h.
        swapped : bool
            Whether they are the second ends of the pairs.
        seed : int
            Chooses the neighbours.
        """
        if not self._modes:
            return iter(())
        each = max(_NEIGHBOURS // self._other.regions, 2)
        starts = np.random.default_rng(seed).random((len(self._counts), 1))
        fractions = (starts + even_fractions(each * (len(centres) // _BLOCK + 1))) % 1
        blocks: dict[int, list[NDArray]] = {number: [] for number in self._modes}
        for start in range(0, len(centres), _BLOCK):
            bins = [n for n, (k, _) in self._modes.items() if start * len(k) < _CENTRE_MODES]
            if bins:
                neighbours = self._neighbours(fractions[:, start // _BLOCK * each :][:, :each])
                found = self._block(centres[start : start + _BLOCK], neighbours, swapped, bins)
                for number, values in zip(bins, found):
                    blocks[number].append(values)
        return ((number, np.concatenate(values)) for number, values in blocks.items())

    def _neighbours(self, fractions: NDArray) -> Points:
        """Those at some ``fractions`` (shells, n) of each shell, weighted to give its mean."""
        counts = self._counts[:, None]
        rows = self._rows[np.cumsum(counts, axis=0) - 1 - (fractions * counts).astype(int)]
        position, weight, *_ = self._other.objects
        weights = weight[rows] * self._scales[:, None] / fractions.shape[1]
        return Points(position[rows.ravel()], weights.ravel())

    def _block(
        self, centres: NDArray, neighbours: Points, swapped: bool, bins: list[int]
    ) -> Iterator[NDArray]:
        """The excess in each of some ``bins``, for centres that share their neighbours."""
        observation = self._observation
        method = observation.method
        poles = np.array(observation.poles)
        shape = (len(centres), len(neighbours.weight))
        ends = [np.repeat(centres, shape[1], 0), np.tile(neighbours.position, (shape[0], 1))]
        first, second = ends[::-1] if swapped else ends
        moved = (first + observation.shift, second + observation.shift)
        sights, factors = method.line_of_sight.series_directions(
            observation.poles, method.weights(), *moved
        )
        sights = np.ascontiguousarray(sights.reshape(-1, *shape, 3).swapaxes(2, 3), np.float32)
        factors = factors * (2 * poles[:, None] + 1)

        sides = [np.sqrt(np.einsum("ij,ij->i", v, v)) for v in (first, second, second - first)]
        apart = sides[2] > 0  # a centre may be drawn as its own neighbour
        sides[2][~apart] = self._step
        steps = (sides[2] / self._step).astype(int)
        legendre = EstimatorWeights(method, observation.poles).of_triangles(*sides)
        weights = (apart.reshape(shape) * neighbours.weight).ravel()

        for number in bins:
            k, shares = self._modes[number]
            signed = -k if swapped else k
            phases = [(signed @ end.T).astype(np.float32) for end in (centres, neighbours.position)]
            waves = [np.array([np.cos(phase), np.sin(phase)]) for phase in phases]
            waves[0] *= shares[:, None].astype(np.float32)
            sums = np.zeros((len(sights), poles.max() + 1, *shape), np.float32)
            for sight, own_sums in zip(sights, sums):
                _add_modes(unit_vectors(k).astype(np.float32), *waves, sight, own_sums)
            on_modes = np.sum(sums[:, poles].reshape(factors.shape) * factors, axis=0)
            excess = (on_modes - self._table[number].take(steps, axis=1) * legendre) * weights
            by_shell = excess.reshape(len(poles), shape[0], self._other.regions, SHELLS, -1)
            yield np.moveaxis(by_shell @ np.ones(by_shell.shape[-1]), 0, -1)


@compiled
def _add_modes(
    directions: NDArray, centres: NDArray, neighbours: NDArray, sight: NDArray, sums: NDArray
) -> None:
    """Sum L_l(k.n) over the modes, times cos k.Delta for even l and sin k.Delta for odd l.

    Parameters
    ----------
    directions : ndarray, (modes, 3)
        Of k, and 0 for k = 0, which counts only in the monopole.
    centres, neighbours : ndarray, (2, modes, objects)
        The cosine and the sine of k.r at each end.
    sight : ndarray, (centres, 3, neighbours)
        Each pair's line of sight.
    sums : ndarray, (degrees from 0, centres, neighbours)
        To which the sums are added.
    """
    count = sums.shape[2]
    mu, even, odd, before, now = np.empty((5, count), np.float32)
    for i in range(len(sight)):
        for mode in range(len(directions)):
            kx, ky, kz = directions[mode]
            c, s = centres[0, mode, i], centres[1, mode, i]
            for j in range(count):
                even[j] = c * neighbours[0, mode, j] + s * neighbours[1, mode, j]
                odd[j] = c * neighbours[1, mode, j] - s * neighbours[0, mode, j]
            for j in range(count):
                mu[j] = kx * sight[i, 0, j] + ky * sight[i, 1, j] + kz * sight[i, 2, j]
            before[:] = 0
            now[:] = 1
            for ell in range(len(sums) if kx or ky or kz else 1):
                wave = odd if ell % 2 else even
                up, down = np.float32((2 * ell + 1) / (ell + 1)), np.float32(ell / (ell + 1))
                for j in range(count):
                    sums[ell, i, j] += wave[j] * now[j]
                for j in range(count):
                    before[j], now[j] = now[j], up * mu[j] * now[j] - down * before[j]
