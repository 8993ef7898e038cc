"""From the harmonics of shells to the weight of a field's pairs on a quadrature of triangles.

Between the distances i and j, the weight of the pairs at the angle theta is a Legendre series with
the terms C_L(i, j) = sum_m a_Lm(i) conj(a_Lm(j)). Gauss's rule turns that into weights at a few
angles, whose sum with any resolved kernel is its sum over all the pairs, self-pairs included.
"""

from __future__ import annotations

from functools import partial
from typing import Iterator, NamedTuple, Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.special import roots_legendre

from ..maths.points import BLOCK, TABLE_POINTS
from ..messages import on_root
from ..parallel.collective import Comm, exchange, slab_edges
from ..parallel.machine import thread_map
from .plan import Spheres, radial_rule
from .shells import Harmonics


class TriangleWeights(NamedTuple):
    """This rank's share of the triangles.

    Attributes
    ----------
    r1, r2 : ndarray, (pairs of distances,)
        In Mpc/h. For one field, each pair of distances comes in one order and stands for both.
    chords_squared : ndarray, (angles,)
        2 (1 - cos theta).
    weight : ndarray, (pairs of distances, angles)
        The sum of w1 w2 that each triangle stands for.
    unit : float
        Of that sum.
    """

    r1: NDArray
    r2: NDArray
    chords_squared: NDArray
    weight: NDArray
    unit: float

    @property
    def parts(self) -> range:
        """The pieces of the work, which threads can share."""
        return range(0, len(self.r1), 2 * TABLE_POINTS // len(self.chords_squared) + 1)

    def batches(self, parts: Sequence[int]) -> Iterator[tuple[NDArray, ...]]:
        """r1, r2, the separation and the weight of the triangles in each of some ``parts``."""
        for start in parts:
            rows = slice(start, start + self.parts.step)
            r1, r2 = self.r1[rows], self.r2[rows]
            squares = np.outer(r1 * r2, self.chords_squared) + ((r2 - r1) ** 2)[:, None]
            sides = (r.repeat(len(self.chords_squared)) for r in (r1, r2))
            yield *sides, np.sqrt(squares).ravel(), self.weight[rows].ravel().astype(float)


def triangle_weights(
    comm: Comm, spheres: Spheres, first: Harmonics, second: Harmonics
) -> TriangleWeights:
    """The weights of the pairs between two fields, which may be one. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    spheres : Spheres
        The grid.
    first, second : Harmonics
        Of each field. They are emptied, to save memory.
    """
    dtype, auto = spheres.dtype, second is first
    nodes, to_nodes = on_root(comm, partial(radial_rule, spheres))
    cosines, gauss_weights = roots_legendre(spheres.highest_degree + 1)
    reached = cosines >= np.cos(min(spheres.widest_angle, np.pi))
    blocks = spheres.blocks(comm.size)
    to_angles = 2 * np.pi * gauss_weights[reached] * legvander(cosines[reached], blocks[-1][-1]).T

    one, two = np.triu_indices(len(nodes), 0 if auto else -len(nodes))
    places, edges = one * len(nodes) + two, slab_edges(len(one), comm.size)
    own = slice(*edges[comm.rank : comm.rank + 2])
    weight = np.zeros((len(one[own]), reached.sum()), dtype)

    def spectrum(ends: Sequence[tuple[NDArray, NDArray]], row: int) -> NDArray:
        """C_L for one L, in which each complex number counts as two real ones."""
        at_nodes = [matrix @ harmonics[:, row] for matrix, harmonics in ends]
        return (at_nodes[0] @ at_nodes[-1].T).take(places)

    def add(spectra: NDArray, legendre: NDArray, start: int) -> None:
        rows = slice(start, start + 8 * BLOCK)
        weight[rows] += spectra[rows] @ legendre

    # The ranks share each block's L to form C_L, and then the pairs of distances to sum over L.
    for block in blocks:
        ends = []
        for field in [first] if auto else [first, second]:
            leaving = field.blocks.pop(0)
            count = leaving.shape[1]
            numbers = np.concatenate(comm.allgather(field.numbers[len(field.numbers) - count :]))
            harmonics = exchange(comm, leaving.reshape(-1, *leaving.shape[2:]), [count] * comm.size)
            matrix = to_nodes[:, numbers - spheres.shells.start].astype(dtype)
            ends.append((matrix, harmonics.view(dtype)))
        spectra = np.transpose(thread_map(partial(spectrum, ends), range(len(block) // comm.size)))
        spectra = np.hstack(np.split(exchange(comm, spectra, np.diff(edges)), comm.size))
        thread_map(
            partial(add, spectra, to_angles[block].astype(dtype)), range(0, len(weight), 8 * BLOCK)
        )
    if auto:
        weight[one[own] != two[own]] *= 2
    return TriangleWeights(
        nodes[one[own]],
        nodes[two[own]],
        2 * (1 - cosines[reached]),
        weight,
        first.unit * second.unit,
    )
