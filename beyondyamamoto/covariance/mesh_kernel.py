"""What a series' mean over a mesh's modes changes, beside the mean over all directions of k.

The mesh has a few modes in each bin, and which side of an edge each falls on adds to the scatter.
In pairs, the weight becomes periodic: each pair also counts at its images in the next boxes.
"""

from __future__ import annotations

from itertools import product
from typing import Mapping

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import shared_errors, sum_over_ranks
from ..maths.legendre import legendre_rows
from ..maths.lines_of_sight.base import unit_vectors
from ..window.mode_directions import ModeSums
from .survey import Survey

_BLOCK = 32  # objects at each end, whose pairs share their waves
_BLOCKS = 24
_SUMMED_MODES = 2e5  # times the directions of a series; beyond, the images are independent
_IMAGE_PAIRS = 2**16
_IMAGE_REACH = 8  # boxes, beyond which lies a tenth of what the images add


def bins_within(survey: Survey, modes: float) -> int:
    """How many first bins of a ``survey`` can be summed, for the cost of so many ``modes``."""
    observation = survey.observation
    ends = survey.objects.position[:2, None]
    directions, _ = survey.line_of_sight.series_directions(
        survey.poles, observation.method.weights(), *ends
    )
    cost = len(directions) * (1 if survey.line_of_sight.symmetric else 2)
    return int(np.sum(np.cumsum(observation.mode_counts) * cost <= modes))


def mesh_kernel(
    survey: Survey, modes: Mapping[int, tuple[NDArray, NDArray]], first: NDArray, second: NDArray
) -> NDArray:
    """K on some bins' ``modes``, of each ``first`` position with each ``second``.

    Returns
    -------
    ndarray, (poles, bins, pairs)
    """
    orders = [False] if survey.line_of_sight.symmetric else [False, True]
    sums = [ModeSums(survey.observation, first, second, swapped) for swapped in orders]
    return np.stack([np.mean([each(*own) for each in sums], 0) for own in modes.values()], axis=1)


def mesh_excess(survey: Survey) -> NDArray:
    """What the mesh adds to `FourPoints.white` for a ``survey``: (rows, rows). Collective."""
    excess = _images(survey)
    bins = bins_within(survey, _SUMMED_MODES)
    if bins:
        rows = survey.rows_of(bins)
        excess[np.ix_(rows, rows)] = _summed(survey, bins)
    return excess


def _summed(survey: Survey, bins: int) -> NDArray:
    """The excess in so many first ``bins``, mode by mode."""
    comm, position = survey.comm, survey.objects.position
    modes = survey.observation.modes(range(bins))
    sums = np.zeros((len(survey.poles) * bins,) * 2)
    with shared_errors(comm):
        for block in range(comm.rank, _BLOCKS, comm.size):
            ends = (2 * block * _BLOCK + np.arange(2 * _BLOCK).reshape(2, -1)) % len(position)
            on_modes = mesh_kernel(survey, modes, *position[ends]).reshape(len(sums), -1)
            one, two = np.repeat(ends[0], _BLOCK), np.tile(ends[1], _BLOCK)
            vectors = (position[one], position[two], position[two] - position[one])
            sides = [np.linalg.norm(each, axis=1) for each in vectors]
            sides[2] = sides[2].clip(survey.kernel.edges[1])
            radial = np.moveaxis(survey.kernel(sides[2])[:, :, :bins], 0, -1)
            plain = (radial * survey.series(*sides)[:, None]).reshape(on_modes.shape)
            weights = survey.shares[one] * survey.shares[two] * len(position) ** 2
            sums += on_modes * weights @ on_modes.T - plain * weights @ plain.T
    return sum_over_ranks(comm, sums) / (_BLOCKS * _BLOCK**2)


def _images(survey: Survey) -> NDArray:
    """The excess where the bins have so many modes that the images of a pair do not interfere."""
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
    return sum_over_ranks(comm, kernel.T * weights @ kernel) / _IMAGE_PAIRS
