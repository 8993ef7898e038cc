"""What a series' mean over a mesh's modes adds, in bins that have many of them.

Which side of an edge each mode falls on adds to the scatter. In pairs, the weight is periodic: each
pair also counts at its images in the next boxes. With many modes, those do not interfere.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import sum_over_ranks
from ..maths.legendre import legendre_rows
from ..maths.lines_of_sight.base import unit_vectors
from ..results.bins import shell_volumes
from .survey import Survey

_IMAGE_PAIRS = 2**16
_IMAGE_REACH = 8  # boxes, beyond which lies a tenth of what the images add


def image_variance(survey: Survey) -> NDArray:
    """What the images add to `FourPoints.white` for a ``survey``: (rows, rows). Collective."""
    box, position = survey.observation.box, survey.objects.position
    reach = _IMAGE_REACH * box.max()
    shifts = np.array(list(product(*(range(-n, n + 1) for n in (reach / box).astype(int))))) * box
    lengths = np.linalg.norm(shifts, axis=1)
    shifts = shifts[(lengths > 0) & (lengths <= reach)]
    chances = np.linalg.norm(shifts, axis=1) ** -3
    chances /= chances.sum()

    rng = np.random.default_rng(0)
    comm = survey.comm
    one, two = rng.integers(len(position), size=(2, _IMAGE_PAIRS))[:, comm.rank :: comm.size]
    image = rng.choice(len(shifts), _IMAGE_PAIRS, p=chances)[comm.rank :: comm.size]
    lags = position[two] - position[one] + shifts[image]
    legendre = 0
    for sign, ends in [(1, (one, two)), (-1, (two, one))]:
        sight = survey.line_of_sight.direction(*position[list(ends),])
        mu = sign * np.einsum("ij,ij->i", unit_vectors(lags), sight)
        legendre += legendre_rows(max(survey.poles), mu, mu * mu)[list(survey.poles)] / 2
    kernel = survey.observation.kernel(np.linalg.norm(lags, axis=1))
    kernel = (kernel * np.transpose(legendre)[:, :, None]).reshape(len(lags), survey.rows)
    weights = survey.shares[one] * survey.shares[two] * len(position) ** 2 / chances[image]
    # The more modes that a bin happens to have, the less it varies.
    expected = shell_volumes(survey.observation.edges) * box.prod() / (2 * np.pi) ** 3
    kernel *= np.tile(np.sqrt(expected / survey.observation.mode_counts.clip(1)), len(survey.poles))
    return sum_over_ranks(comm, kernel.T * weights @ kernel) / _IMAGE_PAIRS
