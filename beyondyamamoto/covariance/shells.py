"""The scatter that the radial constraint removes, in waves much shorter than the survey is wide.

Those are the waves along the line of sight, which are the same all over a shell. So their part of
the covariance is a trace over thin shells, of K and C that have been averaged over the sky.
"""

from __future__ import annotations

from itertools import combinations
from typing import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..kernels.kernel import Kernel
from ..kernels.statistic import Statistic
from ..kernels.tables import KernelTable
from ..maths.points import Points, unit_vectors
from ..messages import progress
from ..pairs.samples import PairForecast
from ..pairs.search import Ends
from ..parallel.collective import shared_errors, sum_over_ranks
from ..survey.regions import RADIAL, same_regions
from ..theory.multipoles import PowerMultipoles
from .nodes import RESOLVED

_CHORDS = np.append(0, np.geomspace(1e-4, 2, 200))  # the edges of rings on the sky


def _shell_edges(statistics: Sequence[Statistic]) -> NDArray:
    """Those of equal shells, in Mpc/h, that hold some ``statistics`` and resolve their waves."""
    kernel = statistics[0].kernel
    distances = [each.first.distance for each in statistics]
    near, far = min(map(np.min, distances)), max(map(np.max, distances))
    most = min(kernel.most_shells, np.sqrt(kernel.accuracy.table_entries / kernel.rows))
    thickness = max(kernel.finest_scale, (far - near) / most)
    return near + thickness * np.arange(int((far - near) / thickness) + 2)


def _resolved_rows(kernel: Kernel, edges: NDArray) -> NDArray:
    """Whether the shells between some ``edges`` resolve both rows of a ``kernel``: (rows, rows)."""
    resolved = kernel.k_range[0, kernel.bin_of_row] * (edges[1] - edges[0]) < RESOLVED
    return np.outer(resolved, resolved)


class _Shells:
    """Those between some ``edges`` in one ``region`` of a ``statistic``, for a ``theory``.

    Attributes
    ----------
    share : float
        This part's share of the region's galaxies.
    weight : ndarray, (shells,)
        The sum of p over each.
    less_mean : ndarray, (shells, shells)
        Takes the region's mean from a function of the shells.
    lost_means, randoms_noise : ndarray, (shells, shells)
        The covariance of the galaxies' means in the shells, which the randoms follow, and that of
        the randoms' own.
    """

    def __init__(
        self, statistic: Statistic, theory: PowerMultipoles, region: int, edges: NDArray
    ) -> None:
        selection = statistic.first
        self._pairs = statistic.accuracy.pairs / 12  # for each mean of K
        self.share = statistic.constraint.shares_in(selection)[region]
        inside = selection.objects.region == region
        self._sky = Points(
            unit_vectors(selection.objects.position[inside]), selection.shares[inside]
        )
        self._radii = radii = (edges[1:] + edges[:-1]) / 2
        columns = (selection.shares, selection.noise_shares, selection.objects.completeness)
        self.weight, noise, number = selection.profiles(edges, *columns)[:, region]
        self.less_mean = np.eye(len(radii)) - number / number.sum()
        noise = np.diag(noise / np.where(self.weight, self.weight, np.inf) ** 2)

        # Average xi between two shells over the opening angles that the mask has.
        rings = np.diff(PairForecast(self._sky, self._sky, dimensions=2).share(_CHORDS))
        squares = (_CHORDS[1:] ** 2 + _CHORDS[:-1] ** 2) / 2
        xi = theory.correlation(statistic.diameter, np.pi / (edges[1] - edges[0]))
        r2, squares = (each.ravel() for each in np.meshgrid(radii, squares, indexing="ij"))
        rows = [
            theory.xi(xi, np.full(len(r2), r1), r2, np.sqrt((r2 - r1) ** 2 + r1 * r2 * squares))
            for r1 in radii
        ]
        mean_xi = np.reshape(rows, (len(radii), len(radii), -1)) @ rings
        self.lost_means = mean_xi + statistic.noise.data * noise
        self.randoms_noise = statistic.noise.randoms * noise

    def mean_kernel(
        self, table: KernelTable, rng: np.random.Generator, ray: int | None = None
    ) -> NDArray:
        """The mean K of a ``table`` between each two shells: (rows, shells, shells).

        It is sampled by ``rng``. With a ``ray``, the first ends all lie in that one direction.
        """
        radii, sky = self._radii, self._sky.position
        each = int(self._pairs / len(radii) ** 2) + 1
        r2 = np.repeat(radii, each)
        group = np.repeat(np.arange(len(radii)), each)
        means = []
        for r1 in radii:
            rows = rng.integers(len(sky), size=len(r2)) if ray is None else np.full(len(r2), ray)
            second = r2[:, None] * sky[rng.integers(len(sky), size=len(r2))]
            ends = Ends.between(r1 * sky[rows % len(sky)], second)
            means.append(table.sums(ends, np.full(len(r2), 1 / each), group, len(radii), rng))
        return np.ascontiguousarray(np.moveaxis(np.array(means), 2, 0))


def radial_variance(statistic: Statistic, table: KernelTable, theory: PowerMultipoles) -> NDArray:
    """What a ``statistic``'s constraint takes from the covariance of a ``table``. Collective.

    It is the trace with one end of K on a few rays, and the other averaged over its shell. That
    allows for the survey's edges, and is good to a few tenths of an effect of 20% or less. The two
    factors of K are sampled apart, so their noise brings no bias. ``theory`` is the field's.
    """
    comm, edges = statistic.comm, _shell_edges([statistic])
    regions = np.unique(statistic.first.objects.region)
    rays = max(statistic.accuracy.rays // len(regions), 2)
    removed = np.zeros((table.rows, table.rows))
    for region in regions:
        with shared_errors(comm):
            shells = _Shells(statistic, theory, region, edges)
            # This is C summed over each two shells, without the constraint and with it.
            means = (
                kept * shells.lost_means + shells.randoms_noise for kept in (1, 1 - shells.share)
            )
            free, left = (
                (each * np.outer(shells.weight, shells.weight)).astype("f4") for each in means
            )
            for ray in progress(comm, "radial waves", range(comm.rank, rays, comm.size)):
                rng = np.random.default_rng([region, ray])
                one, two = (shells.mean_kernel(table, rng, ray) for _ in range(2))
                one = free @ one @ free - left @ one @ left
                removed += 2 / rays * one.reshape(len(one), -1) @ two.reshape(len(two), -1).T
    removed = sum_over_ranks(comm, removed) * _resolved_rows(statistic.kernel, edges)
    return (removed + removed.T) / 2


def between_parts(statistics: Sequence[Statistic], theory: PowerMultipoles) -> NDArray:
    """The covariance of some ``statistics`` with each other, for a ``theory``. Collective.

    In a shared region, each part loses the same mean m(r) of every shell. That correlates their
    radial waves, though their fields are independent. With d the mean field of a part's shell, and
    s its share of the region's galaxies, m is the sum of s d over the parts. Two parts A and B are
    left with::

        C_AB(r, r') = <(d_A - m) (d_B - m)> = <m m> - s_A <d_A d_A> - s_B <d_B d_B>

    and their measurements have the covariance 2 tr(K_A C_AB K_B C_AB), with each K summed over
    shells.

    Returns
    -------
    ndarray, (parts × rows, parts × rows)
        It is 0 for each part with itself.
    """
    rows = statistics[0].kernel.rows
    blocks = np.zeros((len(statistics), rows, len(statistics), rows))
    for members in _shared_regions(statistics):
        edges = _shell_edges([statistics[n] for n in members])
        shells = {n: _Shells(statistics[n], theory, region, edges) for n, region in members.items()}
        with_mean = {n: each.share * each.lost_means for n, each in shells.items()}
        of_mean = sum(each.share * with_mean[n] for n, each in shells.items())
        kernels = {n: _summed_kernel(statistics[n], each, seed=n) for n, each in shells.items()}
        for one, two in combinations(members, 2):
            field = (of_mean - with_mean[one] - with_mean[two]).astype(np.float32)
            left, right = (
                (field @ kernels[one] @ field).reshape(rows, -1),
                kernels[two].reshape(rows, -1),
            )
            block = 2 * left @ right.T * _resolved_rows(statistics[one].kernel, edges)
            blocks[one, :, two] += block
            blocks[two, :, one] += block.T
    return blocks.reshape(len(statistics) * rows, -1)


def _shared_regions(statistics: Sequence[Statistic]) -> Iterator[dict[int, int]]:
    """For each region whose shells are shared, its number in each of the parts that have it."""
    names = [each.first.region_names for each in statistics]
    for first, part in enumerate(statistics if statistics[0].constraint.kind == RADIAL else ()):
        for region in np.flatnonzero(part.constraint.shares_in(part.first) < 1):
            found = [same_regions([names[first][region]], own)[0] for own in names]
            members = {n: int(same.argmax()) for n, same in enumerate(found) if same.any()}
            if min(members) == first and len(members) > 1:
                yield members


def _summed_kernel(statistic: Statistic, shells: _Shells, seed: int) -> NDArray:
    """K summed over each two ``shells``, for a field less its mean: (rows, shells, shells)."""
    comm, count, table = statistic.comm, len(shells.weight), statistic.table()
    samples = max(statistic.accuracy.rays // 2, 1)
    total = np.zeros((table.rows, count, count), np.float32)
    with shared_errors(comm):
        for sample in range(comm.rank, samples, comm.size):
            total += shells.mean_kernel(table, np.random.default_rng([seed, sample]))
    total = sum_over_ranks(comm, total) / samples
    weighted = (shells.weight[:, None] * shells.less_mean).astype(np.float32)
    return weighted.T @ ((total + total.swapaxes(1, 2)) / 2) @ weighted
