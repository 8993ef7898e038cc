"""The covariance between the parts of a survey that take their n(z) from the same galaxies.

In a shared region, each part loses the same mean m(r) of every shell. That correlates their radial
waves, though their fields are independent. With d the mean field of a part's shell, and s its share
of the region's galaxies, m is the sum of s d over the parts. Two parts A and B are left with::

    C_AB(r, r') = <(d_A - m) (d_B - m)> = <m m> - s_A <d_A d_A> - s_B <d_B d_B>

and their measurements have the covariance 2 tr(K_A C_AB K_B C_AB), with each K summed over shells.
"""

from __future__ import annotations

from itertools import combinations
from typing import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import shared_errors, sum_over_ranks
from ..window.regions import RADIAL, same_regions
from .kernels import own_kernels
from .shells import Shells, resolved_rows, shell_edges
from .survey import Survey

_SAMPLES = 8  # of each K, which leave a noise below that of the parts' own covariances


def between_parts(surveys: Sequence[Survey]) -> NDArray:
    """The covariance of some ``surveys`` with each other, with 0 for each with itself. Collective.

    Returns
    -------
    ndarray, (surveys × rows, surveys × rows)
    """
    rows = surveys[0].rows
    covariance = np.zeros((len(surveys), rows, len(surveys), rows))
    for members in _shared_regions(surveys):
        edges = shell_edges([surveys[number] for number in members])
        shells = {
            number: Shells(surveys[number], region, edges) for number, region in members.items()
        }
        with_mean = {number: each.share * each.lost_means() for number, each in shells.items()}
        of_mean = sum(each.share * with_mean[number] for number, each in shells.items())
        kernels = {number: _summed_kernel(each, number) for number, each in shells.items()}
        for one, two in combinations(members, 2):
            field = (of_mean - with_mean[one] - with_mean[two]).astype(np.float32)
            block = (
                2
                * (field @ kernels[one] @ field).reshape(rows, -1)
                @ kernels[two].reshape(rows, -1).T
            )
            block *= resolved_rows(surveys[one], edges)
            covariance[one, :, two] += block
            covariance[two, :, one] += block.T
    return covariance.reshape(len(surveys) * rows, -1)


def _shared_regions(surveys: Sequence[Survey]) -> Iterator[dict[int, int]]:
    """For each region whose shells are shared, its number in each of the surveys that have it."""
    names = [survey.randoms.region_names for survey in surveys]
    for first, survey in enumerate(surveys if surveys[0].constraint.kind == RADIAL else ()):
        for region in np.flatnonzero(survey.removed.shares < 1):
            found = [same_regions([names[first][region]], own)[0] for own in names]
            members = {n: int(same.argmax()) for n, same in enumerate(found) if same.any()}
            if min(members) == first and len(members) > 1:
                yield members


def _summed_kernel(shells: Shells, seed: int) -> NDArray:
    """K summed over each two ``shells``, for a field less its mean: (rows, shells, shells)."""
    survey = shells.survey
    comm, count = survey.comm, len(shells.weight)
    kernels = own_kernels(survey, survey.bins)
    total = np.zeros((survey.rows, count, count), np.float32)
    with shared_errors(comm):
        for sample in range(comm.rank, _SAMPLES, comm.size):
            total += shells.mean_kernel(kernels, np.random.default_rng([seed, sample]))
    total = sum_over_ranks(comm, total) / _SAMPLES
    weighted = (shells.weight[:, None] * shells.less_mean).astype(np.float32)
    return weighted.T @ ((total + total.swapaxes(1, 2)) / 2) @ weighted
