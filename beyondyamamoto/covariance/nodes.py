"""The traces as they stand, on nodes that resolve only the longest waves.

There a constraint is a projection.
"""

from __future__ import annotations

from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from ..checks import SINGLE_ROUNDING
from ..kernels.statistic import Statistic
from ..kernels.tables import KernelTable
from ..maths.points import BLOCK, bins_of
from ..messages import on_root, progress
from ..pairs.search import Ends
from ..parallel.collective import shared_errors, sum_over_ranks
from ..results.bins import shell_volumes
from ..survey.regions import RADIAL
from ..theory.multipoles import PowerMultipoles

RESOLVED = 2.2  # k times the nodes' spacing, up to which they resolve a wave


def _traces(kernels: NDArray, field: NDArray) -> NDArray:
    """2 tr(K C K' C), for symmetric ``kernels`` (rows, n, n) and the covariance ``field``."""
    products = kernels @ field.astype(kernels.dtype)
    flat = products.reshape(len(kernels), -1)
    return 2 * np.array([flat @ product.T.ravel() for product in products], float)


class Nodes:
    """A ``statistic``'s randoms, gathered into cells of the sky in shells, of some ``spacing``.

    Attributes
    ----------
    position : ndarray, (nodes, 3)
        The mean of each cell's objects.
    shares, noise, number : ndarray, (nodes,)
        Their shares of the weight and of the shot noise, and their sums of completeness weights.
    region, shell : ndarray of int, (nodes,)
        Where each lies.
    """

    def __init__(self, statistic: Statistic, spacing: float) -> None:
        self._statistic = statistic
        self.spacing = spacing
        used = statistic.accuracy.objects // 5
        position, weight, completeness, region = (each[:used] for each in statistic.first.objects)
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
        self.shares = sizes / sizes.sum()
        self.noise = np.bincount(node, weight**2) / (weight @ weight)
        self.number = np.bincount(node, completeness)

    def __len__(self) -> int:
        return len(self.shares)

    def _pairs(self, rows: slice, columns: slice) -> Ends:
        """Of each of some nodes with each of some others."""
        first, second = self.position[rows], self.position[columns]
        return Ends.between(np.repeat(first, len(second), axis=0), np.tile(second, (len(first), 1)))

    def _fields(self, theory: PowerMultipoles, shapes: BSpline) -> tuple[NDArray, NDArray]:
        """The covariance of delta at the nodes: that of the galaxies, and the randoms' noise.

        ``shapes`` is the density of pairs times their mean of each shape of the ``theory``.
        """
        diameter, noise = self._statistic.diameter, self._statistic.noise
        whole, resolved = (theory.correlation(diameter, k) for k in (np.inf, np.pi / self.spacing))
        blocks = (slice(start, start + BLOCK) for start in range(0, len(self), BLOCK))
        xi = [theory.xi(resolved, *self._pairs(rows, slice(None)).sides) for rows in blocks]
        # Through the survey's edges, shorter waves reach the nodes as white noise.
        edges = whole.edges
        short = (whole.values - resolved.values)[:-1] * shapes((edges[1:] + edges[:-1]) / 2)[:, 0]
        white = max(shell_volumes(edges) @ short.sum(axis=1), 0) / (self.shares @ self.shares)
        of_noise = np.diag(self.noise / self.shares**2)
        clustering = np.concatenate(xi).reshape(of_noise.shape) + white * np.eye(len(self))
        return clustering + noise.data * of_noise, noise.randoms * of_noise

    def _less_means(self, field: NDArray, by_shell: bool) -> NDArray:
        """A ``field``'s covariance less its regions' means, or if ``by_shell`` its shells'.

        `regions` explains the shares.
        """
        shares = self._statistic.constraint.shares_in(self._statistic.first)[self.region]
        same_region = self.region == self.region[:, None]
        both = np.outer(shares, shares) + same_region * shares * (1 - shares)
        sets = self.region + by_shell * (self.region.max() + 1) * self.shell
        return self._less(self._less(field, sets, shares, both), 0 * sets, 1, 1)

    def _less(self, field: NDArray, sets: NDArray, one: Any, both: Any) -> NDArray:
        """A ``field``'s covariance, less its ``sets``' means at ``one`` end and at ``both``."""
        _, of_node = np.unique(sets, return_inverse=True)
        members = (of_node == np.arange(of_node.max() + 1)[:, None]) * self.number
        means = members / members.sum(axis=1, keepdims=True)
        with_mean = field @ means.T
        at_one_end = one * with_mean[:, of_node]
        return (
            field - at_one_end - at_one_end.T + both * (means @ with_mean)[np.ix_(of_node, of_node)]
        )

    def covariances(self, table: KernelTable, theory: PowerMultipoles) -> list[NDArray]:
        """The covariance of a ``theory``'s field without the constraint, and with it. Collective.

        The ``table`` is of waves that the nodes resolve.
        """
        shapes = self._statistic.density.means(None, theory.shapes)
        basis, *fields = on_root(self._statistic.comm, lambda: self._in_basis(theory, shapes))
        matrices = self._projected(table, basis)
        return [_traces(matrices, field) for field in fields]

    def _in_basis(self, theory: PowerMultipoles, shapes: BSpline) -> Sequence[NDArray]:
        """The smoother half of all functions on the nodes, times p; and both fields in those."""
        root = np.sqrt(self.shares)[:, None]
        smoothing = np.exp(
            -cdist(self.position, self.position, "sqeuclidean") / self.spacing**2 / 2
        )
        _, vectors = eigh((root * smoothing * root.T).astype(np.float32), driver="evd")
        basis = vectors[:, len(self) // 2 :] * root
        of_galaxies, of_randoms = self._fields(theory, shapes)
        # Shuffled randoms have the data's number in each region, but not in each shell.
        constrained = self._less_means(of_galaxies, self._statistic.constraint.kind == RADIAL)
        constrained += self._less_means(of_randoms, by_shell=False)
        fields = [basis.T @ field @ basis for field in (of_galaxies + of_randoms, constrained)]
        return [basis.astype(np.float32), *fields]

    def _projected(self, table: KernelTable, basis: NDArray) -> NDArray:
        """The K of a ``table`` in a ``basis``: (rows, size, size)."""
        comm = self._statistic.comm
        starts = range(0, len(self), BLOCK)[comm.rank :: comm.size]
        own = np.flatnonzero(np.arange(len(self)) // BLOCK % comm.size == comm.rank)
        halves = np.empty((table.rows, len(own), basis.shape[1]), np.float32)
        with shared_errors(comm):
            blocks = zip(range(0, len(own), BLOCK), starts)
            for place, start in progress(comm, "longest waves", blocks):
                ends = self._pairs(slice(start, start + BLOCK), slice(start, None))
                count, rng = len(ends.r1), np.random.default_rng(start)
                values = table.sums(ends, np.ones(count), np.arange(count), count, rng)
                values = values.T.copy().reshape(table.rows, -1, len(self) - start)
                values[..., :BLOCK] /= 2  # these pairs come in both orders
                halves[:, place : place + BLOCK] = values @ basis[start:]
        sums = sum_over_ranks(comm, basis[own].T @ halves)
        return sums + sums.swapaxes(1, 2)


def affordable_nodes(
    statistic: Statistic, k_max: float, functions: Callable[[float], int]
) -> Nodes:
    """Nodes for a ``statistic``'s waves up to ``k_max``, or the finest that can be afforded.

    ``functions`` gives the number of rows in each pole, if the nodes resolve some wavenumber.
    """
    most, diameter = statistic.accuracy.nodes, statistic.diameter
    # Nodes closer than 1 / k gain nothing, but the survey's shape needs a dozen across it.
    spacing = max(min(1 / k_max, diameter / 12), diameter / most)
    while True:
        nodes = Nodes(statistic, spacing)
        # The traces cost the rows times the cube of the nodes. The most nodes may have 40 rows.
        rows = len(statistic.kernel.poles) * functions(RESOLVED / spacing)
        if max(rows / 40, 1) * len(nodes) ** 3 <= most**3:
            return nodes
        spacing *= max(np.cbrt(len(nodes) / most), 1.04)
