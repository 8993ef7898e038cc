"""The scatter that the radial constraint removes, in waves much shorter than the survey is wide.

Those are the waves along the line of sight, which are the same all over a shell. So their part of
the covariance is a trace over thin shells, of K and C that have been averaged over the sky.
"""

from __future__ import annotations

from itertools import combinations
from typing import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.points import Points, unit_vectors
from ..pairs.samples import PairForecast
from ..parallel.collective import shared_errors, sum_over_ranks
from ..survey.regions import RADIAL, same_regions
from .kernels import Ends, Kernel, own_kernels, pair_weights
from .nodes import RESOLVED
from .survey import Survey

# A spectrum's shells must resolve its waves. Those of xi need not, since its weight does not ring.
_MOST_SHELLS, _MOST_SHELLS_OF_XI = 500, 160
_MOST_ENTRIES = 4e7  # rows times pairs of shells
_CHORDS = np.append(0, np.geomspace(1e-4, 2, 200))  # the edges of rings on the sky
_RAYS = 16  # directions on which one end of the pairs lies, shared between the regions
_SAMPLED_PAIRS = 2e5  # for each ray

_SAMPLES = 8  # of each K, which leave a noise below that of the parts' own covariances


def shell_edges(surveys: Sequence[Survey]) -> NDArray:
    """Those of equal shells, in Mpc/h, that hold some ``surveys`` and resolve their waves."""
    observation = surveys[0].observation
    distances = [np.linalg.norm(survey.objects.position, axis=1) for survey in surveys]
    near, far = min(map(np.min, distances)), max(map(np.max, distances))
    most = _MOST_SHELLS if observation.wavenumber else _MOST_SHELLS_OF_XI
    most = min(most, np.sqrt(_MOST_ENTRIES / surveys[0].rows))
    thickness = max(observation.finest_scale, (far - near) / most)
    return near + thickness * np.arange(int((far - near) / thickness) + 2)


def resolved_rows(survey: Survey, edges: NDArray) -> NDArray:
    """Whether the shells between some ``edges`` resolve both rows of a ``survey``: (rows, rows)."""
    observation = survey.observation
    k = observation.edges[:-1] * bool(observation.wavenumber)
    resolved = np.tile(k * (edges[1] - edges[0]) < RESOLVED, len(survey.poles))
    return np.outer(resolved, resolved)


class Shells:
    """Those between some ``edges`` in one ``region`` of a ``survey``.

    Attributes
    ----------
    share : float
        The survey's share of the region's galaxies.
    weight : ndarray, (shells,)
        The sum of p over each.
    less_mean : ndarray, (shells, shells)
        Takes the region's mean from a function of the shells.
    """

    def __init__(self, survey: Survey, region: int, edges: NDArray) -> None:
        self.survey = survey
        self.share = survey.removed.shares[region]
        inside = np.flatnonzero(survey.objects.region == region)
        position = survey.objects.position[inside]
        self._sky = Points(unit_vectors(position), survey.shares[inside])
        self._radii = radii = (edges[1:] + edges[:-1]) / 2
        shell = np.searchsorted(edges[1:-1], np.linalg.norm(position, axis=1))
        self.weight, noise, number = (
            np.bincount(shell, each[inside], len(radii))
            for each in (survey.shares, survey.noise, survey.objects.completeness)
        )
        self.less_mean = np.eye(len(radii)) - number / number.sum()
        self._noise = np.diag(noise / np.where(self.weight, self.weight, np.inf) ** 2)

        rings = np.diff(PairForecast(self._sky, self._sky, dimensions=2).share(_CHORDS))
        squares = (_CHORDS[1:] ** 2 + _CHORDS[:-1] ** 2) / 2
        xi = survey.theory.correlation(survey.diameter, np.pi / (edges[1] - edges[0]))
        r2, squares = (each.ravel() for each in np.meshgrid(radii, squares, indexing="ij"))
        rows = [
            survey.xi(xi, np.full(len(r2), r1), r2, np.sqrt((r2 - r1) ** 2 + r1 * r2 * squares))
            for r1 in radii
        ]
        self._mean_xi = np.reshape(rows, (len(radii), len(radii), -1)) @ rings

    def lost_means(self) -> NDArray:
        """The covariance of the galaxies' means in the shells, which the randoms follow."""
        return self._mean_xi + (1 - self.survey.randoms_noise) * self._noise

    def fields(self) -> list[NDArray]:
        """C summed over each two shells, without the constraint and with it."""
        of_randoms = self.survey.randoms_noise * self._noise
        sums = np.outer(self.weight, self.weight)
        each = (left * self.lost_means() + of_randoms for left in (1, 1 - self.share))
        return [(field * sums).astype(np.float32) for field in each]

    def mean_kernel(
        self, kernels: Sequence[Kernel], rng: np.random.Generator, ray: int | None = None
    ) -> NDArray:
        """The mean of some ``kernels`` between each two shells: (rows, shells, shells).

        It is sampled by ``rng``. With a ``ray``, the first ends all lie in that one direction.
        """
        radii, sky = self._radii, self._sky.position
        each = int(_SAMPLED_PAIRS / 2 / len(radii) ** 2) + 1
        r2 = np.repeat(radii, each)
        group = np.repeat(np.arange(len(radii)), each)
        means = []
        for r1 in radii:
            rows = rng.integers(len(sky), size=len(r2)) if ray is None else np.full(len(r2), ray)
            first = r1 * sky[rows % len(sky)]
            second = r2[:, None] * sky[rng.integers(len(sky), size=len(r2))]
            separation = np.linalg.norm(second - first, axis=1).clip(SINGLE_ROUNDING * r1)
            ends = Ends(first, second, np.full(len(r2), r1), r2, separation)
            means.append(pair_weights(kernels, ends, group, rng).reshape(len(radii), -1) / each)
        return np.ascontiguousarray(np.moveaxis(np.array(means), 2, 0))


def radial_variance(kernels: Sequence[Kernel]) -> NDArray:
    """What the constraint takes from the covariance of some ``kernels``: (rows, rows). Collective.

    It is the trace with one end of K on a few rays, and the other averaged over its shell. That
    allows for the survey's edges, and is good to a few tenths of an effect of 20% or less. The two
    factors of K are sampled apart, so their noise brings no bias.
    """
    survey = kernels[0].survey
    comm, edges = survey.comm, shell_edges([survey])
    regions = np.unique(survey.objects.region)
    rays = max(_RAYS // len(regions), 2)
    removed = np.zeros((survey.rows, survey.rows))
    for region in regions:
        with shared_errors(comm):
            shells = Shells(survey, region, edges)
            free, left = shells.fields()
            for ray in range(comm.rank, rays, comm.size):
                rng = np.random.default_rng([region, ray])
                one, two = (shells.mean_kernel(kernels, rng, ray) for _ in range(2))
                one = free @ one @ free - left @ one @ left
                removed += 2 / rays * one.reshape(len(one), -1) @ two.reshape(len(two), -1).T
    removed = sum_over_ranks(comm, removed) * resolved_rows(survey, edges)
    return (removed + removed.T) / 2


def between_parts(surveys: Sequence[Survey]) -> NDArray:
    """The covariance of some ``surveys`` with each other, with 0 for each with itself. Collective.

    In a shared region, each part loses the same mean m(r) of every shell. That correlates their
    radial waves, though their fields are independent. With d the mean field of a part's shell, and
    s its share of the region's galaxies, m is the sum of s d over the parts. Two parts A and B are
    left with::

        C_AB(r, r') = <(d_A - m) (d_B - m)> = <m m> - s_A <d_A d_A> - s_B <d_B d_B>

    and their measurements have the covariance 2 tr(K_A C_AB K_B C_AB), with each K summed over
    shells.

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
