"""How the mean over a bin's few modes differs from the mean over all directions of k.

A series weights a pair by the mean of exp(i k.Delta) L_l(k.n) over the mesh's modes. Where a bin
has few of them, that depends on how the pair lies in the box, and not only on its triangle. The
difference is summed directly, over a sample of neighbours for each centre.
"""

from __future__ import annotations

from typing import Iterator

import numpy as np
from numpy.typing import NDArray

from ..grids.paint import Points
from ..maths.jit import compiled
from ..maths.lines_of_sight.base import unit_vectors
from .observation import Observation
from .selection import SHELLS, Selection

_NEIGHBOURS = 4  # from each shell, shared between the regions
_BLOCK = 32  # centres that have the same neighbours
# The noise falls as the root of the pairs times the modes. So each bin takes about this many
# centres times modes from a stratum, which leaves 1e-3 of P_0.
_CENTRE_MODES = 6e4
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
        self._modes = observation.few_modes
        if not self._modes:
            return
        self._step = _TABLE_RADIANS / observation.edges[max(self._modes) + 1]
        self._table = observation.kernel(np.arange(1 / 2, diameter / self._step + 1) * self._step)
        group = other.objects.region.astype(int) * SHELLS + other.shell
        self._rows = np.argsort(group, kind="stable")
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
        rng = np.random.default_rng(seed)
        for number, (k, shares) in self._modes.items():
            used = min(max(_CENTRE_MODES / len(k), _BLOCK), len(centres))
            blocks = [
                self._block(centres[start : start + _BLOCK], swapped, number, k, shares, rng)
                for start in range(0, int(used), _BLOCK)
            ]
            yield number, np.concatenate(blocks)

    def _neighbours(self, rng: np.random.Generator) -> Points:
        """Equally many from each shell of each region, with weights that give its mean."""
        each = max(_NEIGHBOURS // self._other.regions, 1)
        group = np.repeat(np.arange(len(self._counts)), each)
        ends = np.cumsum(self._counts)[group]
        rows = self._rows[ends - 1 - (rng.random(len(group)) * self._counts[group]).astype(int)]
        position, weight, *_ = self._other.objects
        return Points(position[rows], weight[rows] * self._scales[group] / each)

    def _block(
        self,
        centres: NDArray,
        swapped: bool,
        number: int,
        k: NDArray,
        shares: NDArray,
        rng: np.random.Generator,
    ) -> NDArray:
        observation = self._observation
        line_of_sight = observation.method.line_of_sight
        poles = np.array(observation.poles)
        neighbours = self._neighbours(rng)
        shape = (len(centres), len(neighbours.weight))
        ends = [np.repeat(centres, shape[1], 0), np.tile(neighbours.position, (shape[0], 1))]
        first, second = ends[::-1] if swapped else ends
        sight = line_of_sight.direction(first + observation.shift, second + observation.shift)
        sight = np.ascontiguousarray(sight.reshape(*shape, 3).swapaxes(1, 2), np.float32)

        signed = -k if swapped else k
        phases = [(signed @ end.T).astype(np.float32) for end in (centres, neighbours.position)]
        waves = [np.array([np.cos(phase), np.sin(phase)]) for phase in phases]
        waves[0] *= shares[:, None].astype(np.float32)
        sums = np.zeros((shape[0], poles.max() + 1, shape[1]), np.float32)
        _add_modes(unit_vectors(k).astype(np.float32), *waves, sight, sums)
        on_modes = sums[:, poles].swapaxes(1, 2) * (2 * poles + 1)

        sides = [np.sqrt(np.einsum("ij,ij->i", v, v)) for v in (first, second, second - first)]
        apart = sides[2] > 0  # a centre may be drawn as its own neighbour
        sides[2][~apart] = self._step
        legendre = line_of_sight.legendre(observation.poles, *sides)
        smooth = self._table[(sides[2] / self._step).astype(int), :, number] * legendre.T
        weights = apart.reshape(shape) * neighbours.weight
        excess = (on_modes - smooth.reshape(on_modes.shape)) * weights[..., None]
        return excess.reshape(shape[0], self._other.regions, SHELLS, -1, len(poles)).sum(axis=3)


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
    sums : ndarray, (centres, degrees from 0, neighbours)
        To which the sums are added.
    """
    count = sums.shape[2]
    mu, even, odd, before, now = np.empty((5, count), np.float32)
    for i in range(len(sums)):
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
            for ell in range(sums.shape[1] if kx or ky or kz else 1):
                wave = odd if ell % 2 else even
                up, down = np.float32((2 * ell + 1) / (ell + 1)), np.float32(ell / (ell + 1))
                for j in range(count):
                    sums[i, ell, j] += wave[j] * now[j]
                for j in range(count):
                    before[j], now[j] = now[j], up * mu[j] * now[j] - down * before[j]
