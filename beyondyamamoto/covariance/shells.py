"""The scatter that the radial constraint removes, in waves much shorter than the survey is wide.

Those are the waves along the line of sight, which are the same all over a shell. So their part of
the covariance is the trace of K and C once each has been averaged over pairs of shells.
"""

from __future__ import annotations

from typing import Sequence

import numpy as np
from numpy.typing import NDArray

from ..catalogs.pair_samples import PairForecast
from ..grids.collective import parallel_map
from ..grids.paint import Points
from ..maths.lines_of_sight.base import unit_vectors
from .nodes import RESOLVED, traces
from .survey import Survey
from .tables import Table

_MOST_SHELLS = 200
_MOST_ACROSS = 800  # of their thickness, in the survey's diameter
_STEPS_PER_SHELL = 4  # of separation
_ANCHORS = 12  # distances at which the means are taken, and between which they are interpolated


def radial_variance(survey: Survey, kernels: Sequence[Table]) -> NDArray:
    """For each of some ``kernels``, what the means in shells add: (kernels, rows, rows).

    It is collective over the ranks of the ``survey``.
    """
    r = np.linalg.norm(survey.objects.position, axis=1)
    finest = survey.observation.finest_scale
    thickness = max(finest, np.ptp(r) / _MOST_SHELLS, survey.diameter / _MOST_ACROSS)
    edges = np.arange(0, survey.diameter + thickness, thickness / _STEPS_PER_SHELL)
    radial = np.array([kernel.means(edges) for kernel in kernels])
    if survey.observation.wavenumber:
        radial *= survey.observation.edges[:-1] * thickness < RESOLVED
    xi = survey.theory.correlation(survey.diameter, np.pi / thickness)

    def of_region(region: int) -> NDArray:
        inside = np.flatnonzero(survey.objects.region == region)
        sky = Points(unit_vectors(survey.objects.position[inside]), survey.shares[inside])
        shell = ((r[inside] - r[inside].min()) / thickness).astype(int)
        shares, noise = (np.bincount(shell, each[inside]) for each in (survey.shares, survey.noise))
        radii = r[inside].min() + thickness * (np.arange(len(shares)) + 1 / 2)
        anchors = np.geomspace(radii[0], radii[-1] + thickness, _ANCHORS)
        forecast = PairForecast(sky, sky, dimensions=2)
        means = [
            _means(survey, forecast, anchor, radii - radii[0], edges, radial, xi)
            for anchor in anchors
        ]
        hats = np.array(
            [np.interp(np.log(radii), np.log(anchors), row) for row in np.eye(_ANCHORS)]
        )
        by_inner = np.tensordot(np.array(means, np.float32), hats.astype(np.float32), (0, 0))
        one, two = np.indices((len(radii),) * 2)
        matrices = by_inner[:, abs(two - one), np.minimum(one, two)]
        field = matrices[-1] * np.outer(shares, shares) + np.diag(noise)
        return np.array([traces(each, field) for each in np.split(matrices[:-1], len(kernels))])

    regions = np.unique(survey.objects.region).tolist()
    return np.sum(parallel_map(survey.comm, of_region, regions), axis=0)


def _means(
    survey: Survey,
    sky: PairForecast,
    inner: float,
    gaps: NDArray,
    edges: NDArray,
    radial: NDArray,
    xi: Table,
) -> NDArray:
    """Each row of K, and then xi, averaged over the ``sky``: (rows + 1, gaps).

    The pairs of shells are at the distance ``inner`` and ``gaps`` beyond it. ``radial`` has the
    kernels between some ``edges`` of separation: (kernels, steps, poles, bins).
    """
    outer = (inner + gaps)[:, None]
    limits = edges.clip(gaps[:, None], inner + outer)
    shares = np.diff(sky.share(np.sqrt((limits**2 - gaps[:, None] ** 2) / (inner * outer))))
    middles = (limits[:, 1:] + limits[:, :-1]) / 2
    sides = [np.broadcast_to(each, middles.shape).flatten() for each in (inner, outer, middles)]
    legendre = survey.legendre(*sides).reshape(-1, *shares.shape) * shares
    kernels = legendre @ radial.swapaxes(1, 2)  # (kernels, poles, gaps, bins)
    mean_xi = np.sum(survey.xi(xi, *sides).reshape(shares.shape) * shares, axis=1)
    return np.vstack([kernels.swapaxes(2, 3).reshape(-1, len(gaps)), mean_xi])
