"""What a series' mean over a mesh's modes adds, in bins that have many of them.

Which side of an edge each mode falls on adds to the scatter. In pairs, the weight is periodic: each
pair also counts at its images in the next boxes. With many modes, those do not interfere.
"""

from __future__ import annotations

from itertools import product
from typing import Callable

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
    selection: Selection,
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
    selection : Selection
        The tracer's.
    """
    box, position, poles = modes.box, selection.objects.position, legendre.poles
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
        one, two = rng.integers(len(position), size=(2, size))
        image = rng.choice(len(shifts), size, p=chances)
        lags = position[two] - position[one] + shifts[image]
        angular = np.zeros((len(poles), size))
        for sign, first, second in [(1, one, two), (-1, two, one)]:
            sight = legendre.method.line_of_sight.direction(position[first], position[second])
            mu = sign * np.einsum("ij,ij->i", unit_vectors(lags), sight)
            angular += legendre_rows(max(poles), mu, mu * mu)[list(poles)] / 2
        kernel = radial(lengths(lags)) * np.repeat(angular.T, len(expected), axis=1) * of_row
        weights = selection.shares[one] * selection.shares[two] * len(position) ** 2
        sums += kernel.T * (weights * of_image[image]) @ kernel
    return sum_over_ranks(comm, sums) / SAMPLE_SIZE
