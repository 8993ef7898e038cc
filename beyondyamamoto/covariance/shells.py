"""The scatter that the radial constraint removes, in waves much shorter than the survey is wide.

Those are the waves along the line of sight, which are the same all over a shell. So their part of
the covariance is a trace over thin shells, of K and C that have been averaged over the sky.
"""

from __future__ import annotations

from itertools import combinations
from typing import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..kernels.tables import KernelTable
from ..maths.points import Points, unit_vectors
from ..messages import progress
from ..pairs.samples import PairForecast
from ..pairs.search import Ends
from ..parallel.collective import shared_errors, sum_over_ranks
from ..survey.regions import RADIAL, same_regions
from ..survey.summary import SAMPLE_SIZE
from .fields import Block, Fields
from .nodes import RESOLVED

_CHORDS = np.append(0, np.geomspace(1e-4, 2, 200))  # the edges of rings on the sky


def _shell_edges(parts: Sequence[Fields]) -> NDArray:
    """Those of equal shells, in Mpc/h, that hold some ``parts`` and resolve their waves."""
    fields, distances = parts[0], [each.points.distance for each in parts]
    kernels = [each.kernel for each in fields.statistics]
    near, far = min(map(np.min, distances)), max(map(np.max, distances))
    affordable = np.sqrt(fields.accuracy.table_entries / fields.rows) / fields.count
    most = min(max(kernel.most_shells for kernel in kernels), affordable)
    thickness = max(min(kernel.finest_scale for kernel in kernels), (far - near) / most)
    return near + thickness * np.arange(int((far - near) / thickness) + 2)


def _resolved_rows(fields: Fields, edges: NDArray) -> NDArray:
    """Whether the shells between some ``edges`` resolve both rows of ``fields``: (rows, rows)."""
    kernels = [each.kernel for each in fields.statistics]
    k = np.concatenate([kernel.k_range[0, kernel.bin_of_row] for kernel in kernels])
    resolved = k * (edges[1] - edges[0]) < RESOLVED
    return np.outer(resolved, resolved)


class _Shells:
    """Those between some ``edges`` in one ``region`` of some ``fields``.

    The shells of all the fields are the entries of one vector, field by field.

    Attributes
    ----------
    share : ndarray, (entries,)
        This part's share of the region's galaxies, or 0 for a velocity.
    weight : ndarray, (entries,)
        The sum of p over each.
    less_mean : ndarray, (entries, entries)
        Takes the region's mean from each density.
    lost_means, randoms_noise : ndarray, (entries, entries)
        The covariance of the galaxies' means in the shells, which the randoms follow, and that of
        the randoms' own.
    """

    def __init__(self, fields: Fields, region: int, edges: NDArray) -> None:
        self._fields, self._region, self._edges = fields, region, edges
        self._radii = radii = (edges[1:] + edges[:-1]) / 2
        self._skies, self._weights, less_means = [], [], []
        for selection in fields.selections:
            position, weight, completeness, regions = selection.objects
            inside = np.flatnonzero((regions == region) & (weight != 0))[:SAMPLE_SIZE]
            self._skies.append(Points(unit_vectors(position[inside]), weight[inside]))
            weight, number = selection.profiles(edges, selection.shares, completeness)[:, region]
            self._weights.append(weight)
            mean = number / (number.sum() or 1) * (not selection.velocity)
            less_means.append(np.eye(len(radii)) - mean)
        shares = [fields.constraint.shares_in(each)[region] for each in fields.selections]
        self.share, self.weight = np.repeat(shares, len(radii)), np.concatenate(self._weights)
        self.less_mean = block_diag(*less_means)

        covariances = np.zeros((2, fields.count, len(radii), fields.count, len(radii)))
        for a, b in fields.pairs():
            if a <= b and self._weights[a].any() and self._weights[b].any():
                covariances[:, a, :, b] = own = self._between(a, b)
                covariances[:, b, :, a] = own.swapaxes(1, 2)
        self.lost_means, self.randoms_noise = covariances.reshape(2, len(self.weight), -1)

    def _between(self, a: int, b: int) -> NDArray:
        """The blocks of both covariances between the fields ``a`` and ``b``."""
        fields, radii, edges = self._fields, self._radii, self._edges
        noise, spread = fields.noise(a, b)
        products = self._weights[a] * self._weights[b]
        in_shells = fields.points.profiles(edges, spread)[0, self._region]
        covariances = np.multiply.outer(
            noise, np.diag(in_shells / np.where(products, products, np.inf))
        )

        # Average xi between two shells over the opening angles that the masks have.
        rings = np.diff(PairForecast(self._skies[a], self._skies[b], dimensions=2).share(_CHORDS))
        squares = (_CHORDS[1:] ** 2 + _CHORDS[:-1] ** 2) / 2
        r2, squares = (each.ravel() for each in np.meshgrid(radii, squares, indexing="ij"))
        for row, r1 in enumerate(radii):
            sides = (np.full(len(r2), r1), r2, np.sqrt((r2 - r1) ** 2 + r1 * r2 * squares))
            xi = fields.xi(a, b, sides, np.pi / (edges[1] - edges[0]))
            covariances[0, row] += xi.reshape(len(radii), -1) @ rings
        return covariances

    def mean_kernel(
        self, blocks: Sequence[Block], rng: np.random.Generator, ray: int | None = None
    ) -> NDArray:
        """The mean K of some ``blocks`` between each two shells: (rows, entries, entries).

        It is sampled by ``rng``. With a ``ray``, the first ends all lie in that one direction.
        """
        radii, count = self._radii, self._fields.count
        each = int(self._fields.accuracy.pairs / 12 / len(radii) ** 2) + 1
        r2 = np.repeat(radii, each)
        weight, group = np.full(len(r2), 1 / each), np.repeat(np.arange(len(radii)), each)
        means = np.zeros((blocks[-1].rows.stop, count, len(radii), count, len(radii)), np.float32)
        for block in blocks:
            a, b, rows = block[:3]
            one, two = self._skies[a].position, self._skies[b].position
            for shell, r1 in enumerate(radii if len(one) and len(two) else ()):
                own = rng.integers(len(one), size=len(r2)) if ray is None else np.full(len(r2), ray)
                second = r2[:, None] * two.take(rng.integers(len(two), size=len(r2)), 0)
                ends = Ends.between(r1 * one.take(own, 0, mode="wrap"), second)
                means[rows, a, shell, b] += block.sums(ends, weight, group, len(radii), rng).T
        return means.reshape(len(means), len(self.weight), -1)


def radial_variance(fields: Fields, tables: Sequence[KernelTable]) -> NDArray:
    """What the constraint of some ``fields`` takes from the covariance of ``tables``. Collective.

    It is the trace with one end of K on a few rays, and the other averaged over its shell. That
    allows for the survey's edges, and is good to a few tenths of an effect of 20% or less. The two
    factors of K are sampled apart, so their noise brings no bias.
    """
    comm, edges, blocks = fields.comm, _shell_edges([fields]), fields.blocks(tables)
    regions = np.unique(fields.points.objects.region)
    rays = max(fields.accuracy.rays // len(regions), 2)
    removed = np.zeros((fields.rows, fields.rows))
    for region in regions:
        with shared_errors(comm):
            shells = _Shells(fields, region, edges)
            # This is C summed over each two shells, without the constraint and with it.
            lost = np.maximum.outer(shells.share, shells.share)
            means = (kept * shells.lost_means + shells.randoms_noise for kept in (1, 1 - lost))
            free, left = (
                (each * np.outer(shells.weight, shells.weight)).astype("f4") for each in means
            )
            for ray in progress(comm, "radial waves", range(comm.rank, rays, comm.size)):
                rng = np.random.default_rng([region, ray])
                one, two = (shells.mean_kernel(blocks, rng, ray) for _ in range(2))
                one = free @ one @ free - left @ one @ left
                removed += 2 / rays * one.reshape(len(one), -1) @ two.reshape(len(two), -1).T
    removed = sum_over_ranks(comm, removed) * _resolved_rows(fields, edges)
    return (removed + removed.T) / 2


def between_parts(parts: Sequence[Fields]) -> NDArray:
    """The covariance of some ``parts`` of a survey with each other. Collective.

    In a shared region, each part loses the same mean m(r) of every shell. That correlates their
    radial waves, though their fields are independent. With d the mean field of a part's shell, and
    s its share of the region's galaxies, m is the sum of s d over the parts. Two parts A and B are
    left with::

        C_AB(r, r') = <(d_A - m) (d_B - m)> = <m m> - s_A <d_A d_A> - s_B <d_B d_B>

    and their measurements have the covariance 2 tr(K_A C_AB K_B C_BA), with each K summed over
    shells.

    Returns
    -------
    ndarray, (parts × rows, parts × rows)
        It is 0 for each part with itself.
    """
    rows = parts[0].rows
    blocks = np.zeros((len(parts), rows, len(parts), rows))
    for members in _shared_regions(parts):
        edges = _shell_edges([parts[n] for n in members])
        shells = {n: _Shells(parts[n], region, edges) for n, region in members.items()}
        with_mean = {n: each.lost_means * each.share for n, each in shells.items()}
        of_mean = sum(each.share[:, None] * with_mean[n] for n, each in shells.items())
        kernels = {n: _summed_kernel(parts[n], each, seed=n) for n, each in shells.items()}
        for one, two in combinations(members, 2):
            field = (of_mean - with_mean[one] - with_mean[two].T).astype(np.float32)
            left = (field.T @ kernels[one] @ field).reshape(rows, -1)
            block = 2 * left @ kernels[two].reshape(rows, -1).T * _resolved_rows(parts[one], edges)
            blocks[one, :, two] += block
            blocks[two, :, one] += block.T
    return blocks.reshape(len(parts) * rows, -1)


def _shared_regions(parts: Sequence[Fields]) -> Iterator[dict[int, int]]:
    """For each region whose shells are shared, its number in each of the parts that have it."""
    names = [each.points.region_names for each in parts]
    for first, part in enumerate(parts if parts[0].constraint.kind == RADIAL else ()):
        for region in np.flatnonzero(part.constraint.shares_in(part.points) < 1):
            found = [same_regions([names[first][region]], own)[0] for own in names]
            members = {n: int(same.argmax()) for n, same in enumerate(found) if same.any()}
            if min(members) == first and len(members) > 1:
                yield members


def _summed_kernel(fields: Fields, shells: _Shells, seed: int) -> NDArray:
    """K summed over each two ``shells``, for fields less their means: (rows, entries, entries)."""
    comm, count = fields.comm, len(shells.weight)
    blocks = fields.blocks([each.table() for each in fields.statistics])
    samples = max(fields.accuracy.rays // 2, 1)
    total = np.zeros((fields.rows, count, count), np.float32)
    with shared_errors(comm):
        for sample in range(comm.rank, samples, comm.size):
            total += shells.mean_kernel(blocks, np.random.default_rng([seed, sample]))
    total = sum_over_ranks(comm, total) / samples
    weighted = (shells.weight[:, None] * shells.less_mean).astype(np.float32)
    return weighted.T @ ((total + total.swapaxes(1, 2)) / 2) @ weighted
