"""The traces as they stand, on nodes that resolve only the longest waves.

There a constraint is a projection, and a bin's few modes can be summed one by one.
"""

from __future__ import annotations

from typing import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from ..grids.collective import on_root, shared_errors, sum_over_ranks
from ..options.checks import SINGLE_ROUNDING
from ..window.constraint import RADIAL
from .mesh_kernel import mesh_kernel
from .survey import Survey
from .tables import Table

RESOLVED = 2.2  # k times the nodes' spacing, up to which they resolve a wave
_NODE_OBJECTS = 400_000  # of the randoms, which give the weights of the nodes
_BLOCK = 64  # nodes whose pairs are held at a time


def traces(kernels: NDArray, field: NDArray) -> NDArray:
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

    def _sides(self, rows: slice, columns: slice) -> tuple[NDArray, NDArray, NDArray]:
        first, second = self.position[rows], self.position[columns]
        r1, r2 = (np.linalg.norm(end, axis=1) for end in (first, second))
        separation = cdist(first, second).ravel().clip(SINGLE_ROUNDING * self.spacing)
        return np.repeat(r1, len(r2)), np.tile(r2, len(r1)), separation

    def _field(self) -> NDArray:
        """The covariance of delta at the nodes."""
        survey = self._survey
        whole, resolved = (
            survey.theory.correlation(survey.diameter, k) for k in (np.inf, np.pi / self.spacing)
        )
        xi = survey.xi(resolved, *self._sides(slice(None), slice(None))).reshape(len(self), -1)
        # Through the survey's edges, shorter waves reach the nodes as white noise.
        edges = whole.edges
        shapes = survey.means.density((edges[1:] + edges[:-1]) / 2)[
            :, 0, -len(survey.theory.poles) :
        ]
        short = (whole.values - resolved.values)[:-1] * shapes
        white = max(4 * np.pi / 3 * np.diff(edges**3) @ short.sum(axis=1), 0)
        return xi + np.diag(white / (self.shares @ self.shares) + self.noise / self.shares**2)

    def _less_means(self, field: NDArray, constraint: str | None) -> NDArray:
        if constraint is None:
            return field
        sets = self.region + (constraint == RADIAL) * (self.region.max() + 1) * self.shell
        members = (sets == np.unique(sets)[:, None]) * 1.0
        means = members * self.number / (members @ self.number)[:, None]
        field = field - members.T @ (means @ field)
        return field - (field @ means.T) @ members

    def covariances(
        self, kernel: Table, constraint: str | None, mesh_bins: int
    ) -> tuple[NDArray, NDArray]:
        """What the four-point sum gives, and what it should. Collective.

        Parameters
        ----------
        kernel : Table, (steps, poles, bins)
            Of waves that the nodes resolve.
        constraint : str or None
            Which the second has.
        mesh_bins : int
            In so many first bins, the second is the mean over the mesh's modes.
        """
        survey = self._survey
        basis, free, constrained = on_root(survey.comm, lambda: self._in_basis(constraint))

        def over_directions(rows: slice, columns: slice) -> NDArray:
            sides = self._sides(rows, columns)
            legendre = survey.series(*sides).astype(np.float32)
            return np.moveaxis(kernel(sides[2]), 0, -1) * legendre[:, None]

        kernels = self._projected(over_directions, basis)
        rows = (-1, *kernels.shape[2:])
        plain = traces(kernels.reshape(rows), free)
        if mesh_bins:
            modes = survey.observation.modes(range(mesh_bins))
            ends = self.position
            kernels[:, :mesh_bins] = self._projected(
                lambda rows, columns: mesh_kernel(survey, modes, ends[rows], ends[columns]), basis
            )
        return plain, traces(kernels.reshape(rows), constrained)

    def _in_basis(self, constraint: str | None) -> Sequence[NDArray]:
        """The smoother half of all functions on the nodes, times p; and both fields in those."""
        root = np.sqrt(self.shares)[:, None]
        smoothing = np.exp(
            -cdist(self.position, self.position, "sqeuclidean") / self.spacing**2 / 2
        )
        _, vectors = eigh((root * smoothing * root.T).astype(np.float32), driver="evd")
        basis = vectors[:, len(self) // 2 :] * root
        field = self._field()
        fields = [basis.T @ self._less_means(field, each) @ basis for each in (None, constraint)]
        return [basis.astype(np.float32), *fields]

    def _projected(self, kernel: Callable[[slice, slice], NDArray], basis: NDArray) -> NDArray:
        """A symmetric ``kernel`` of blocks of nodes in a ``basis``: (poles, bins, size, size)."""
        comm = self._survey.comm
        shape = kernel(slice(1), slice(1)).shape[:2]
        starts = range(0, len(self), _BLOCK)[comm.rank :: comm.size]
        own = np.flatnonzero(np.arange(len(self)) // _BLOCK % comm.size == comm.rank)
        halves = np.empty((*shape, len(own), basis.shape[1]), np.float32)
        with shared_errors(comm):
            for place, start in zip(range(0, len(own), _BLOCK), starts):
                values = kernel(slice(start, start + _BLOCK), slice(start, None))
                values = values.reshape(*shape, -1, len(self) - start).astype(np.float32)
                values[..., :_BLOCK] /= 2  # these pairs come in both orders
                halves[:, :, place : place + _BLOCK] = values @ basis[start:]
        sums = sum_over_ranks(comm, basis[own].T @ halves)
        return sums + sums.swapaxes(2, 3)
