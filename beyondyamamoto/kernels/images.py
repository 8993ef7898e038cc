"""What a series' mean over a mesh's modes adds, in bins that have many of them.

Which side of an edge each mode falls on adds to the scatter. In pairs, the weight is periodic: each
pair also counts at its images in the next boxes. With many modes, those do not interfere.
"""

from __future__ import annotations

from itertools import product
from typing import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.legendre import legendre_rows
from ..maths.points import lengths, unit_vectors
from ..method import Legendre
from ..parallel.collective import Comm, sum_over_ranks
from ..results.bins import shell_volumes
from ..survey.selection import Selection
from ..survey.summary import SAMPLE_SIZE
from .modes import MeshModes


def image_variance(
    comm: Comm,
    legendre: Legendre,
    radial: Callable[[NDArray], NDArray],
    modes: MeshModes,
    ends: Sequence[Selection],
    one_field: bool,
) -> NDArray:
    """What the images add to the covariance of white noise: (rows, rows). Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    legendre, radial
        Those of the kernel.
    modes : MeshModes
        Which have the box.
    ends : two Selections
        Of the pairs.
    one_field : bool
        Whether the kernel is the mean over both orders of a pair.
    """
    box, poles = modes.box, legendre.poles
    reach = modes.accuracy.images * box.max()
    shifts = np.array(list(product(*(range(-n, n + 1) for n in (reach / box).astype(int))))) * box
    shifts = shifts[(lengths(shifts) > 0) & (lengths(shifts) <= reach)]
    chances = lengths(shifts) ** -3 / np.sum(lengths(shifts) ** -3)
    # The images in the outer half count twice, to stand in for more distant ones.
    of_image = np.where(lengths(shifts) > reach / 2, 2, 1) / chances

    # The more modes that a bin happens to have, the less it varies.
    expected = shell_volumes(modes.edges) * box.prod() / (2 * np.pi) ** 3
    of_row = np.tile(np.sqrt(expected / modes.counts.clip(1)), len(poles))

    batches = 32
    size, sums = SAMPLE_SIZE // batches, np.zeros((len(of_row), len(of_row)))
    for batch in range(comm.rank, batches, comm.size):
        rng = np.random.default_rng(batch)
        rows = [rng.integers(len(end.shares), size=size) for end in ends]
        one, two = (end.objects.position[own] for end, own in zip(ends, rows))
        image = rng.choice(len(shifts), size, p=chances)
        lags = two - one + shifts[image]
        angular = np.zeros((len(poles), size))
        orders = [(1, one, two), (-1, two, one)][: 1 + one_field]
        for sign, first, second in orders:
            sight = legendre.method.line_of_sight.direction(first, second)
            mu = sign * np.einsum("ij,ij->i", unit_vectors(lags), sight)
            angular += legendre_rows(max(poles), mu, mu * mu)[list(poles)] / len(orders)
        kernel = radial(lengths(lags)) * np.repeat(angular.T, len(expected), axis=1) * of_row
        weights = np.prod([len(end.shares) * end.shares[own] for end, own in zip(ends, rows)], 0)
        sums += kernel.T * (weights * of_image[image]) @ kernel
    return sum_over_ranks(comm, sums) / SAMPLE_SIZE
