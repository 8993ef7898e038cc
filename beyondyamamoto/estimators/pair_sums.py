"""Sums over pairs in bins of separation, from a mesh or by counting."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import Comm, allsum
from ..grids.field import Field
from ..grids.lags import Shells, lattice_counts
from ..grids.pairs import close_pairs
from ..maths.edge_correction import wedge_means
from ..maths.jit import compiled
from ..maths.triangles import Kernel
from .three_sides import Request, lag_sums, with_monopole


@dataclass(frozen=True)
class PairSums:
    """Sums of w1 w2 over ordered pairs. Bins run along the last axis."""

    multipoles: NDArray  # (terms, 1 + the kernel's poles, bins), times L_l(mu), the monopole first
    wedges: NDArray  # (wedges, bins), in equal bins of |mu|
    separation: NDArray  # (wedges, bins), times the separation
    npairs: NDArray  # (wedges, bins), without weights; NaN from a mesh
    error: NDArray  # (bins,) the mean error of L_l(mu) for one pair

    def arrays(self) -> dict[str, NDArray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def joined(self, other: "PairSums") -> "PairSums":
        """These bins followed by the other's."""
        return PairSums(**{name: np.concatenate([mine, other.arrays()[name]], -1) for name, mine in self.arrays().items()})

    def plus(self, factor: float, other: "PairSums") -> "PairSums":
        """self + factor * other, for mesh sums. The other may have more poles."""
        multipoles = self.multipoles + factor * other.multipoles[:, : self.multipoles.shape[1]]
        wedges, separation = self.wedges + factor * other.wedges, self.separation + factor * other.separation
        return PairSums(multipoles, wedges, separation, self.npairs, self.error)


def mesh_sums(
    inputs: list[Field], pairs: list[tuple[int, int]], request: Request, edges: NDArray, wedges: int, weights: NDArray
) -> list[PairSums]:
    """The sums for each pair of compensated fields on cubic cells. Wedges are the series of ``weights`` times the terms.

    A lag within half a cell of an edge is shared between the two bins. Each bin is then
    scaled from the volume of its lags to that of its shell.
    """
    cell, kernel = inputs[0].lattice.cell[0], request.kernel
    shells = Shells(inputs[0].comm, inputs[0].lattice, edges[-1] + cell / 2)
    gain = abs(weights).sum()  # the tolerance is for the sum of the series
    sums = lag_sums(shells, inputs, pairs, replace(request, tolerance=request.tolerance / gain))

    def ramps(radii: NDArray) -> NDArray:
        return -np.diff(np.clip((radii[:, None] - edges) / cell + 0.5, 0, 1), axis=1) * (radii[:, None] > 0)

    radii, counts = lattice_counts(cell, edges[-1] + cell / 2)
    volume = counts @ ramps(radii) * cell**3
    shares = ramps(shells.radii) * 4 * np.pi / 3 * np.diff(edges**3) / np.where(volume > 0, volume, np.inf)
    error = gain * (shells.counts * sums.error) @ shares / np.maximum(shells.counts @ shares, 1e-300)
    ells = np.array([0, *kernel.poles])
    to_wedges = wedge_means(ells.tolist(), np.linspace(0, 1, wedges + 1)).T * (2 * ells + 1) / wedges
    results = []
    for monopole, rows in zip(sums.monopole, sums.rows, strict=True):
        multipoles = with_monopole(kernel, monopole @ shares, rows @ shares)
        separation = np.tile((monopole * shells.radii) @ shares / wedges, (wedges, 1))
        in_wedges = to_wedges @ np.tensordot(weights, multipoles, 1)
        results.append(PairSums(multipoles, in_wedges, separation, np.full(separation.shape, np.nan), error))
    return results


@compiled
def _add(edges: NDArray, d: NDArray, weight: NDArray, mu: NDArray, rows: NDArray, sums: NDArray, wedges: NDArray) -> None:
    bins = np.zeros(len(d), np.uint32)
    for edge in edges:
        for i in range(len(d)):
            bins[i] += d[i] >= edge
    for i in range(len(d)):
        cell = wedges[bins[i], min(int(abs(mu[i]) * wedges.shape[1]), wedges.shape[1] - 1)]
        cell[0] += weight[i]
        cell[1] += weight[i] * d[i]
        cell[2] += 1
        for row in range(len(rows)):
            sums[bins[i], row] += weight[i] * rows[row, i]


def counted_sums(
    comm: Comm, first: NDArray, second: NDArray | None, kernel: Kernel, cross: bool, edges: NDArray, wedges: int
) -> PairSums:
    """The same sums by counting pairs of objects, which are rows of x, y, z and weight."""
    sums, in_wedges = np.zeros((len(edges) + 1, len(kernel.ells))), np.zeros((len(edges) + 1, wedges, 3))
    cross = cross and second is not None  # within one catalogue each pair comes in both orders
    swap = not cross and kernel.los == "endpoint"
    for r1, r2, d, weight in close_pairs(comm, first, second, edges[-1]):
        for a, b in [(r1, r2), (r2, r1)][: 1 + swap]:
            _add(edges, d, weight, kernel.cosine(a, b, d), kernel(a, b, d), sums, in_wedges)
    if not cross and not swap:
        sums[:, kernel.ells % 2 == 1] = 0
    copies = (2 if second is None else 1) / (1 + swap)
    weight, separation, npairs = copies * allsum(comm, in_wedges)[1:-1].T
    multipoles = with_monopole(kernel, weight.sum(axis=0), copies * allsum(comm, sums)[1:-1].T)
    return PairSums(multipoles, weight, separation, npairs, np.zeros(len(edges) - 1))
