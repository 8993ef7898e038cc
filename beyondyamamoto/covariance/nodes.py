"""The traces as they stand, on nodes that resolve only the longest waves.

There a constraint is a projection.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, eigh
from scipy.spatial.distance import cdist

from ..checks import SINGLE_ROUNDING
from ..kernels.tables import KernelTable
from ..maths.points import BLOCK, bins_of
from ..messages import on_root, progress
from ..pairs.search import Ends
from ..parallel.collective import shared_errors, sum_over_ranks
from ..results.bins import shell_volumes
from ..survey.regions import RADIAL
from .fields import Block, Fields

RESOLVED = 2.2  # k times the nodes' spacing, up to which they resolve a wave


class Nodes:
    """The points of some ``fields``, gathered into cells of the sky in shells, of some ``spacing``.

    Each field has a value on each node where it has any weight. Those are the entries of one
    vector, field by field.

    Attributes
    ----------
    position : ndarray, (nodes, 3)
        The mean of each cell's objects.
    region, shell : ndarray of int, (nodes,)
        Where each lies.
    """

    def __init__(self, fields: Fields, spacing: float) -> None:
        self._fields = fields
        self.spacing = spacing
        used = fields.accuracy.objects // 5
        position, weight, _, region = (each[:used] for each in fields.points.objects)
        r = np.linalg.norm(position, axis=1)
        # A thin slice is laid along the equator.
        _, axes = np.linalg.eigh(position.T @ (position / r[:, None] ** 2))
        z, y, x = (position @ axes).T / r
        latitude = np.arcsin(z.clip(-1, 1))
        longitude = np.arctan2(*np.sign(x.sum()) * np.array([y, x]))

        def steps(values: NDArray, per_unit: NDArray | float) -> tuple[NDArray, NDArray]:
            """Each value's step, of a whole number across their range, and the step's middle."""
            span = np.ptp(values) * (1 + SINGLE_ROUNDING) or 1
            width = span / np.ceil(span * per_unit)
            step = ((values - values.min()) / width).astype(int)
            return step, values.min() + (step + 1 / 2) * width

        # Cut the survey into shells, each shell into bands, and each band into sectors.
        shell, radius = steps(r, 1 / spacing)
        band, middle = steps(latitude, radius / spacing)
        sector, _ = steps(longitude, radius * np.cos(middle) / spacing)
        indices = (region.astype(int), shell, band, sector)
        shape = [index.max() + 1 for index in indices]
        cells = np.ravel_multi_index(indices, shape)
        filled = np.unique(cells)
        node = bins_of(cells + 1.0, filled + 1.0) - 1
        self.region, self.shell, _, _ = np.unravel_index(filled, shape)
        sizes = np.bincount(node, abs(weight))
        sums = np.transpose([np.bincount(node, abs(weight) * each) for each in position.T])
        self.position = sums / sizes[:, None]
        self._node = node

    def __len__(self) -> int:
        return len(self.position)

    def _gathered(self, values: NDArray) -> NDArray:
        """Each node's share of some ``values`` of the points."""
        sums = np.bincount(self._node, values[: len(self._node)])
        return sums / (sums.sum() or 1)

    @cached_property
    def _shares(self) -> list[NDArray]:
        """For each field, the nodes' shares of its weight."""
        return [self._gathered(each.shares) for each in self._fields.selections]

    @cached_property
    def _own(self) -> list[NDArray]:
        """For each field, the nodes where it has any."""
        return list(map(np.flatnonzero, self._shares))

    def _pairs(self, rows: NDArray, columns: NDArray) -> Ends:
        """Of each of some nodes with each of some others."""
        first, second = self.position[rows], self.position[columns]
        return Ends.between(np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1)))

    def _between(self, a: int, b: int, shapes: BSpline) -> NDArray:
        """C / p p between the fields ``a`` and ``b``: that of the galaxies, and of the randoms.

        ``shapes`` is the density of their pairs times the pairs' mean of each shape of the theory.
        """
        fields, k_cut, rows, columns = self._fields, np.pi / self.spacing, *self._own_of(a, b)
        blocks = np.split(rows, range(BLOCK, len(rows), BLOCK))
        xi = [fields.xi(a, b, self._pairs(block, columns).sides, k_cut) for block in blocks]
        covariances = np.zeros((2, len(rows), len(columns)))
        covariances[0] = np.concatenate(xi).reshape(covariances[0].shape)

        # Through the survey's edges, shorter waves reach the nodes as white noise.
        whole, resolved = fields.table(a, b), fields.table(a, b, k_cut)
        edges, (noise, spread) = whole.edges, fields.noise(a, b)
        short = (whole.values - resolved.values)[:-1] * shapes((edges[1:] + edges[:-1]) / 2)[:, 0]
        shared, *same_node = np.intersect1d(rows, columns, return_indices=True)
        products = (self._shares[a] * self._shares[b])[shared]
        white = shell_volumes(edges) @ short.sum(axis=1) / (products.sum() or 1)
        of_noise = np.outer(noise, self._gathered(spread)[shared] / products)
        of_noise[0] += max(white, 0) if a == b else white
        covariances[:, same_node[0], same_node[1]] += of_noise
        return covariances

    def _own_of(self, *fields: int) -> list[NDArray]:
        return [self._own[number] for number in fields]

    def _less_means(self, covariance: NDArray, by_shell: bool) -> NDArray:
        """The fields' ``covariance`` less their regions' means, or if ``by_shell`` their shells'.

        `regions` explains the shares.
        """
        columns = []
        for number, (selection, nodes) in enumerate(zip(self._fields.selections, self._own)):
            region, ones = self.region[nodes], np.ones(len(nodes))
            shares = self._fields.constraint.shares_in(selection)[region]
            counts = self._gathered(selection.objects.completeness)[nodes]
            shell = by_shell * self.shell[nodes]
            columns.append(
                [number * ones, region, shell, counts, shares, ones - selection.velocity]
            )
        field, region, shell, counts, shares, is_density = np.hstack(columns)
        both = (region == region[:, None]) * np.outer(shares * (1 - shares), is_density)
        both += np.outer(shares, shares)
        covariance = _less(covariance, [field, region, shell], counts, shares, both)
        return _less(covariance, [field], counts, is_density, np.outer(is_density, is_density))

    def covariances(self, tables: Sequence[KernelTable | None]) -> list[NDArray]:
        """The covariance without the constraint, and with it. Collective.

        The statistics' ``tables`` are of waves that the nodes resolve.
        """
        fields, shapes = self._fields, {}
        for pair in fields.pairs():
            link, _ = fields.link(*pair)
            shapes[pair] = link.density.means(None, link.theory.shapes)
        bases, *covariances = on_root(fields.comm, lambda: self._in_bases(shapes))
        blocks = fields.blocks(tables)
        matrices: list[NDArray] = []
        for block in blocks:
            if block.swapped and not block.table.oriented:
                matrices.append(matrices[-1].swapaxes(1, 2))
            else:
                matrices.append(self._projected(block, bases))
        edges = np.cumsum([0, *(basis.shape[1] for basis in bases)])
        places = [slice(*ends) for ends in zip(edges, edges[1:])]
        return [_traces(blocks, matrices, each, places) for each in covariances]

    def _in_bases(self, shapes: dict[Any, BSpline]) -> Sequence[Any]:
        """For each field, the smoother half of all functions on the nodes; and C in those."""
        fields, bases, signed = self._fields, [], []
        for shares, nodes in zip(self._shares, self._own):
            root, position = np.sqrt(abs(shares[nodes]))[:, None], self.position[nodes]
            smoothing = np.exp(-cdist(position, position, "sqeuclidean") / self.spacing**2 / 2)
            _, vectors = eigh((root * smoothing * root.T).astype(np.float32), driver="evd")
            bases.append(vectors[:, len(nodes) // 2 :] * root)
            signed.append((np.sign(shares[nodes])[:, None] * bases[-1]).astype(np.float32))

        numbers = range(fields.count)
        upper = {(a, b): self._between(a, b, shapes[a, b]) for a, b in fields.pairs() if a <= b}
        of_galaxies, of_randoms = np.block(
            [
                [upper[a, b] if a <= b else upper[b, a].swapaxes(1, 2) for b in numbers]
                for a in numbers
            ]
        )
        # Shuffled randoms have the data's number in each region, but not in each shell.
        constrained = self._less_means(of_galaxies, fields.constraint.kind == RADIAL)
        constrained += self._less_means(of_randoms, by_shell=False)
        basis = block_diag(*bases)
        return [
            signed,
            *(basis.T @ each @ basis for each in (of_galaxies + of_randoms, constrained)),
        ]

    def _projected(self, block: Block, bases: Sequence[NDArray]) -> NDArray:
        """A ``block`` of K in the ``bases`` of its two fields: (rows, size, size).

        A trace multiplies K(1, 2) by K(2, 1). An oriented table is read by chance, so there the
        two are drawn apart. Otherwise its noise would be squared, and no constraint removes that.
        """
        comm, table = self._fields.comm, block.table
        mirrored = table.one_field and not table.oriented  # then half of K is enough
        (rows, columns), left, right = self._own_of(*block[:2]), bases[block[0]], bases[block[1]]
        starts = range(0, len(rows), BLOCK)[comm.rank :: comm.size]
        own = np.flatnonzero(np.arange(len(rows)) // BLOCK % comm.size == comm.rank)
        halves = np.empty((table.rows, len(own), right.shape[1]), np.float32)
        with shared_errors(comm):
            pieces = zip(range(0, len(own), BLOCK), starts)
            for place, start in progress(comm, "longest waves", pieces):
                first = start * mirrored
                ends = self._pairs(rows[start : start + BLOCK], columns[first:])
                count, rng = len(ends.r1), np.random.default_rng(start)
                values = block.sums(ends, np.ones(count), np.arange(count), count, rng)
                values = values.T.copy().reshape(table.rows, -1, len(columns) - first)
                values[..., : BLOCK * mirrored] /= 2  # these pairs come in both orders
                halves[:, place : place + BLOCK] = values @ right[first:]
        sums = sum_over_ranks(comm, left[own].T @ halves)
        return sums + sums.swapaxes(1, 2) if mirrored else sums


def _less(
    covariance: NDArray, labels: Sequence[NDArray], counts: NDArray, one: NDArray, both: NDArray
) -> NDArray:
    """A ``covariance`` less the means by ``counts`` of the sets that have the same ``labels``.

    So much of a mean is taken at ``one`` end, and at ``both``.
    """
    of_entry = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
    members = (of_entry == np.arange(of_entry.max() + 1)[:, None]) * counts
    means = members / members.sum(axis=1, keepdims=True)
    with_mean = covariance @ means.T
    at_one_end = one * with_mean[:, of_entry]
    at_both = both * (means @ with_mean)[np.ix_(of_entry, of_entry)]
    return covariance - at_one_end - at_one_end.T + at_both


def _traces(
    blocks: Sequence[Block], matrices: Sequence[NDArray], field: NDArray, places: Sequence[slice]
) -> NDArray:
    """2 tr(K C K' C), for the ``matrices`` of some ``blocks`` of K.

    C is the covariance ``field``, in which each field has one of the ``places``.
    """
    field = field.astype(np.float32)
    products = [matrix @ field[places[block.second]] for block, matrix in zip(blocks, matrices)]
    traces = np.zeros((blocks[-1].rows.stop,) * 2)
    for one, left in zip(blocks, products):
        for two, right in zip(blocks, products):
            flat = left[:, :, places[two.first]].reshape(len(left), -1)
            turned = right[:, :, places[one.first]].swapaxes(1, 2).reshape(len(right), -1)
            traces[one.rows, two.rows] += 2 * flat @ turned.T
    return traces


def affordable_nodes(fields: Fields, k_max: float, rows: Callable[[float], int]) -> Nodes:
    """Nodes for the waves of some ``fields`` up to ``k_max``, or the finest that can be afforded.

    ``rows`` gives their number in all the blocks of K, if the nodes resolve some wavenumber.
    """
    most, diameter = fields.accuracy.nodes, fields.diameter
    # Nodes 1 / k apart resolve the waves, but the survey's shape needs a dozen across it. If that
    # leaves few, as on a slice, closer ones cost little and follow its edges better.
    spacing = max(min(1 / k_max, diameter / 12), diameter / most)
    spacing *= min(np.cbrt(len(Nodes(fields, spacing)) / (most / 2)), 1)
    while True:
        nodes = Nodes(fields, spacing)
        # The traces cost the rows and the fields, times the cube of the nodes. The most nodes may
        # have 40 rows for each statistic.
        work = rows(RESOLVED / spacing) * fields.count / (40 * len(fields.statistics))
        if max(work, 1) * len(nodes) ** 3 <= most**3:
            return nodes
        spacing *= max(np.cbrt(len(nodes) / most), 1.04)
