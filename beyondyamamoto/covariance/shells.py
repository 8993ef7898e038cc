"""The scatter that the radial constraint removes, in waves much shorter than the survey is wide.

Those are the waves along the line of sight, which are the same all over a shell. So their part of
the covariance is a trace over thin shells, of K and C that have been averaged over the sky.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np
from numpy.typing import NDArray

from ..catalogs.pair_samples import PairForecast
from ..grids.collective import shared_errors, sum_over_ranks
from ..grids.paint import Points
from ..maths.lines_of_sight.base import unit_vectors
from ..options.checks import SINGLE_ROUNDING
from .kernels import Ends, Kernel, pair_weights
from .nodes import RESOLVED
from .survey import Survey

# A spectrum's shells must resolve its waves. Those of xi need not, since its weight does not ring.
_MOST_SHELLS, _MOST_SHELLS_OF_XI = 500, 160
_MOST_ENTRIES = 4e7  # rows times pairs of shells
_CHORDS = np.append(0, np.geomspace(1e-4, 2, 200))  # the edges of rings on the sky
_RAYS = 16  # directions on which one end of the pairs lies, shared between the regions
_SAMPLED_PAIRS = 2e5  # for each ray


class _Shells:
    """Those of some ``thickness`` in one ``region`` of a ``survey``.

    Attributes
    ----------
    field : ndarray, (shells, shells)
        C, summed over both shells.
    """

    def __init__(self, survey: Survey, region: int, thickness: float) -> None:
        inside = np.flatnonzero(survey.objects.region == region)
        position = survey.objects.position[inside]
        self._sky = Points(unit_vectors(position), survey.shares[inside])
        r = np.linalg.norm(position, axis=1)
        shell = ((r - r.min()) / thickness).astype(int)
        shares, noise = (np.bincount(shell, each[inside]) for each in (survey.shares, survey.noise))
        self._radii = radii = r.min() + thickness * (np.arange(len(shares)) + 1 / 2)

        rings = np.diff(PairForecast(self._sky, self._sky, dimensions=2).share(_CHORDS))
        squares = (_CHORDS[1:] ** 2 + _CHORDS[:-1] ** 2) / 2
        xi = survey.theory.correlation(survey.diameter, np.pi / thickness)
        r2, squares = (each.ravel() for each in np.meshgrid(radii, squares, indexing="ij"))
        rows = [
            survey.xi(xi, np.full(len(r2), r1), r2, np.sqrt((r2 - r1) ** 2 + r1 * r2 * squares))
            for r1 in radii
        ]
        mean_xi = np.reshape(rows, (len(radii), len(radii), -1)) @ rings
        self.field = (mean_xi * np.outer(shares, shares) + np.diag(noise)).astype(np.float32)

    def along(self, ray: int, kernels: Sequence[Kernel], rng: np.random.Generator) -> NDArray:
        """K between points on one ``ray`` and whole shells, sampled: (rows, shells, shells)."""
        radii, sky = self._radii, self._sky.position
        each = int(_SAMPLED_PAIRS / 2 / len(radii) ** 2) + 1
        r2 = np.repeat(radii, each)
        group = np.repeat(np.arange(len(radii)), each)
        means = []
        for r1 in radii:
            first = np.tile(r1 * sky[ray % len(sky)], (len(r2), 1))
            second = r2[:, None] * sky[rng.integers(len(sky), size=len(r2))]
            separation = np.linalg.norm(second - first, axis=1).clip(SINGLE_ROUNDING * r1)
            ends = Ends(first, second, np.full(len(r2), r1), r2, separation)
            means.append(pair_weights(kernels, ends, group, rng).reshape(len(radii), -1) / each)
        return np.ascontiguousarray(np.moveaxis(np.array(means), 2, 0))


def radial_variance(kernels: Sequence[Kernel]) -> NDArray:
    """What the means in shells add to the covariance of some ``kernels``: (rows, rows). Collective.

    It is the trace with one end of K on a few rays, and the other averaged over its shell. That
    allows for the survey's edges, and is good to a few tenths of an effect of 20% or less. The two
    factors of K are sampled apart, so their noise brings no bias.
    """
    survey = kernels[0].survey
    comm, observation = survey.comm, survey.observation
    depth = np.ptp(np.linalg.norm(survey.objects.position, axis=1))
    most = _MOST_SHELLS if observation.wavenumber else _MOST_SHELLS_OF_XI
    most = min(most, np.sqrt(_MOST_ENTRIES / survey.rows))
    thickness = max(observation.finest_scale, depth / most)
    regions = np.unique(survey.objects.region)
    rays = max(_RAYS // len(regions), 2)
    removed = np.zeros((survey.rows, survey.rows))
    for region in regions:
        with shared_errors(comm):
            shells = _Shells(survey, region, thickness)
            for ray in range(comm.rank, rays, comm.size):
                rng = np.random.default_rng([region, ray])
                one, two = (shells.along(ray, kernels, rng) for _ in range(2))
                one = shells.field @ one @ shells.field
                removed += 2 / rays * one.reshape(len(one), -1) @ two.reshape(len(two), -1).T
    removed = sum_over_ranks(comm, removed)
    if observation.wavenumber:
        resolved = np.tile(observation.edges[:-1] * thickness < RESOLVED, len(survey.poles))
        removed *= np.outer(resolved, resolved)
    return (removed + removed.T) / 2
