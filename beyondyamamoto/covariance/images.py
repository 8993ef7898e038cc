"""What a series' mean over a mesh's modes adds, in bins that have many of them.

Which side of an edge each mode falls on adds to the scatter. In pairs, the weight is periodic: each
pair also counts at its images in the next boxes. With many modes, those do not interfere.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..maths.legendre import legendre_rows
from ..maths.points import unit_vectors
from ..parallel.collective import sum_over_ranks
from ..results.bins import shell_volumes
from .survey import Survey

_BATCHES, _PAIRS = 32, 4096
_IMAGE_REACH = 8  # boxes. The images beyond add as much as those from half as far to there.


def image_variance(survey: Survey) -> NDArray:
    """What the images add to `FourPoints.white` for a ``survey``: (rows, rows). Collective."""
    observation, position = survey.observation, survey.objects.position
    box = observation.box
    reach = _IMAGE_REACH * box.max()
    shifts = np.array(list(product(*(range(-n, n + 1) for n in (reach / box).astype(int))))) * box
    lengths = np.linalg.norm(shifts, axis=1)
    shifts, lengths = (each[(lengths > 0) & (lengths <= reach)] for each in (shifts, lengths))
    chances = lengths**-3 / np.sum(lengths**-3)
    of_image = np.where(lengths > reach / 2, 2, 1) / chances

    # The more modes that a bin happens to have, the less it varies.
    expected = shell_volumes(observation.edges) * box.prod() / (2 * np.pi) ** 3
    of_bin = np.sqrt(expected / observation.mode_counts.clip(1))

    sums = np.zeros((survey.rows, survey.rows))
    for batch in range(survey.comm.rank, _BATCHES, survey.comm.size):
        rng = np.random.default_rng(batch)
        one, two = rng.integers(len(position), size=(2, _PAIRS))
        image = rng.choice(len(shifts), _PAIRS, p=chances)
        lags = position[two] - position[one] + shifts[image]
        legendre = np.zeros((len(survey.poles), _PAIRS))
        for sign, first, second in [(1, one, two), (-1, two, one)]:
            sight = survey.line_of_sight.direction(position[first], position[second])
            mu = sign * np.einsum("ij,ij->i", unit_vectors(lags), sight)
            legendre += legendre_rows(max(survey.poles), mu, mu * mu)[list(survey.poles)] / 2
        kernel = observation.kernel(np.linalg.norm(lags, axis=1)) * legendre.T[:, :, None] * of_bin
        kernel = kernel.reshape(_PAIRS, -1)
        weights = survey.shares[one] * survey.shares[two] * len(position) ** 2 * of_image[image]
        sums += kernel.T * weights @ kernel
    return sum_over_ranks(survey.comm, sums) / (_BATCHES * _PAIRS)
