"""The traces as they stand, on nodes that resolve only the longest waves.

There a constraint is a projection.
"""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from ..checks import SINGLE_ROUNDING
from ..parallel.collective import on_root, shared_errors, sum_over_ranks
from ..survey.regions import RADIAL
from .kernels import Ends, Kernel, pair_weights
from .survey import Survey

RESOLVED = 2.2  # k times the nodes' spacing, up to which they resolve a wave
_NODE_OBJECTS = 400_000  # of the randoms, which give the weights of the nodes
_BLOCK = 64  # nodes whose pairs are held at a time


def _traces(kernels: NDArray, field: NDArray) -> NDArray:
    """2 tr(K C K' C), for symmetric ``kernels`` (rows, n, n) and the covariance ``field``."""
    products = kernels @ field.astype(kernels.dtype)
    flat = products.reshape(len(kernels), -1)
    return 2 * np.array([flat @ product.T.ravel() for product in products], float)


class Nodes:
    """A ``survey``'s randoms, gathered into cells of the sky in shells, of some ``spacing``.

    Attributes
    ----------
    position : ndarray, (nodes, 3)
        The mean of each cell's objects.
    shares, noise, number : ndarray, (nodes,)
        Their sums of p, of the shot noise, and of the completeness weights.
    region, shell : ndarray of int, (nodes,)
        Where each lies.
    """

    def __init__(self, survey: Survey, spacing: float) -> None:
        self._survey = survey
        self.spacing = spacing
        position, weight, completeness, region = (each[:_NODE_OBJECTS] for each in survey.objects)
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

        shell, radius = steps(r, 1 / spacing)
        band, middle = steps(latitude, radius / spacing)
        sector, _ = steps(longitude, radius * np.cos(middle) / spacing)
        indices = (region.astype(int), shell, band, sector)
        cells = np.ravel_multi_index(indices, [index.max() + 1 for index in indices])
        _, first, node = np.unique(cells, return_index=True, return_inverse=True)
        self.region, self.shell = indices[0][first], shell[first]
        sizes = np.bincount(node, abs(weight))
        sums = np.transpose([np.bincount(node, abs(weight) * each) for each in position.T])
        self.position = sums / sizes[:, None]
        self.shares = sizes / sizes.sum()
        self.noise = np.bincount(node, weight**2) * survey.noise.sum() / (weight @ weight)
        self.number = np.bincount(node, completeness)

    def __len__(self) -> int:
        return len(self.shares)

    def _pairs(self, rows: slice, columns: slice) -> Ends:
        """Of each of some nodes with each of some others."""
        first, second = self.position[rows], self.position[columns]
        r1, r2 = (np.linalg.norm(end, axis=1) for end in (first, second))
        return Ends(
            np.repeat(first, len(r2), axis=0),
            np.tile(second, (len(r1), 1)),
            np.repeat(r1, len(r2)),
            np.tile(r2, len(r1)),
            cdist(first, second).ravel().clip(SINGLE_ROUNDING * self.spacing),
        )

    def _fields(self) -> tuple[NDArray, NDArray]:
        """The covariance of delta at the nodes: that of the galaxies, and the randoms' noise."""
        survey = self._survey
        whole, resolved = (
            survey.theory.correlation(survey.diameter, k) for k in (np.inf, np.pi / self.spacing)
        )
        blocks = (slice(start, start + _BLOCK) for start in range(0, len(self), _BLOCK))
        xi = [survey.xi(resolved, *self._pairs(rows, slice(None)).sides) for rows in blocks]
        # Through the survey's edges, shorter waves reach the nodes as white noise.
        edges = whole.edges
        shapes = survey.means.density((edges[1:] + edges[:-1]) / 2)[:, 0]
        short = (whole.values - resolved.values)[:-1] * shapes
        white = max(4 * np.pi / 3 * np.diff(edges**3) @ short.sum(axis=1), 0)
        noise = np.diag(self.noise / self.shares**2)
        of_randoms = survey.randoms_noise * noise
        short_waves = white / (self.shares @ self.shares) * np.eye(len(self))
        return np.concatenate(xi).reshape(
            noise.shape
        ) + short_waves + noise - of_randoms, of_randoms

    def _less_means(self, field: NDArray, by_shell: bool) -> NDArray:
        """A ``field``'s covariance less its regions' means, or if ``by_shell`` its shells'.

        `regions` explains the shares.
        """
        shares = self._survey.removed.shares[self.region]
        both = np.outer(shares, shares) + (self.region == self.region[:, None]) * shares * (
            1 - shares
        )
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

    def covariances(self, kernels: Sequence[Kernel]) -> list[NDArray]:
        """The covariance without the survey's constraint, and with it. Collective.

        The ``kernels`` are of waves that the nodes resolve.
        """
        basis, *fields = on_root(self._survey.comm, self._in_basis)
        matrices = self._projected(kernels, basis)
        return [_traces(matrices.reshape(-1, *field.shape), field) for field in fields]

    def _in_basis(self) -> Sequence[NDArray]:
        """The smoother half of all functions on the nodes, times p; and both fields in those."""
        root = np.sqrt(self.shares)[:, None]
        smoothing = np.exp(
            -cdist(self.position, self.position, "sqeuclidean") / self.spacing**2 / 2
        )
        _, vectors = eigh((root * smoothing * root.T).astype(np.float32), driver="evd")
        basis = vectors[:, len(self) // 2 :] * root
        of_galaxies, of_randoms = self._fields()
        # Shuffled randoms have the data's number in each region, but not in each shell.
        constrained = self._less_means(of_galaxies, self._survey.constraint.kind == RADIAL)
        constrained += self._less_means(of_randoms, by_shell=False)
        fields = [basis.T @ field @ basis for field in (of_galaxies + of_randoms, constrained)]
        return [basis.astype(np.float32), *fields]

    def _projected(self, kernels: Sequence[Kernel], basis: NDArray) -> NDArray:
        """Some ``kernels`` in a ``basis``: (poles, bins, size, size)."""
        comm, shape = self._survey.comm, kernels[0].shape
        starts = range(0, len(self), _BLOCK)[comm.rank :: comm.size]
        own = np.flatnonzero(np.arange(len(self)) // _BLOCK % comm.size == comm.rank)
        halves = np.empty((*shape, len(own), basis.shape[1]), np.float32)
        with shared_errors(comm):
            for place, start in zip(range(0, len(own), _BLOCK), starts):
                ends = self._pairs(slice(start, start + _BLOCK), slice(start, None))
                count, rng = len(ends.r1), np.random.default_rng(start)
                values = pair_weights(kernels, ends, np.arange(count), rng)
                values = values.reshape(count, -1).T.copy().reshape(*shape, -1, len(self) - start)
                values[..., :_BLOCK] /= 2  # these pairs come in both orders
                halves[:, :, place : place + _BLOCK] = values @ basis[start:]
        sums = sum_over_ranks(comm, basis[own].T @ halves)
        return sums + sums.swapaxes(2, 3)
