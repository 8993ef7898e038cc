"""The modes of a mesh in each bin of k."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable, Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import spherical_jn

from ..accuracy import Accuracy
from ..maths.bessel import on_fewer_nodes
from ..maths.harmonics import degree_of_each, mirror_classes, stacked_harmonics
from ..maths.points import lengths, unit_vectors
from ..mesh.transform import frequencies
from ..parallel.collective import sum_over_ranks
from ..survey.catalog import remembered


def wavenumbers(pm: Any) -> tuple[NDArray, ...]:
    """k for each index along each axis of pmesh's ``pm``, rounded exactly as it rounds it."""
    coordinates = pm.create_coords("complex")
    indices = pm.create_coords("complex", return_indices=True)
    axes = []
    for count, side, own_k, own_index in zip(pm.Nmesh, pm.BoxSize, coordinates, indices):
        axis = (2 * np.pi * frequencies(count) / side).astype(own_k.real.dtype)
        for index, k in pm.comm.allgather((own_index.ravel(), own_k.real.ravel())):
            # On an odd mesh pmesh gives the middle index an alias of its frequency.
            right = 2 * index + 1 != count
            axis[index[right]] = k[right]
        axes.append(axis)
    return tuple(axes)


class Modes(NamedTuple):
    """Some modes with no negative component, which stand for their mirror images too.

    Attributes
    ----------
    k : ndarray, (n, 3)
        In h/Mpc.
    share, bin : ndarray, (n,)
        The share of its bin's modes that each stands for, and the number of that bin.
    """

    k: NDArray
    share: NDArray
    bin: NDArray

    def harmonics(self, degrees: tuple[int, ...], rows: Any = slice(None)) -> NDArray:
        """Y_lm(k) for some ``degrees`` and ``rows``. k = 0 has only a monopole."""
        values = stacked_harmonics(degrees, unit_vectors(self.k[rows]))
        values[np.ix_(degree_of_each(degrees) > 0, ~self.k[rows].any(axis=1))] = 0
        return values


class ModeShells(NamedTuple):
    """Modes of nearly one length.

    Attributes
    ----------
    edges : ndarray
        In h/Mpc, of all the shells. The other attributes are of those that hold any mode.
    number, bin : ndarray of int
        Where each is among the ``edges``, and the bin that it is in.
    share, k, variance : ndarray
        Its share of the bin's modes, and the mean and the variance of their lengths.
    bins : int
        The number of bins.
    """

    edges: NDArray
    number: NDArray
    bin: NDArray
    share: NDArray
    k: NDArray
    variance: NDArray
    bins: int

    def bessel(self, degree: int, separations: NDArray, rows: Any = slice(None)) -> NDArray:
        """The mean j_L(k Delta) in some ``rows`` of shells, for this ``degree``: (rows, n)."""
        damping = np.exp(-self.variance[rows, None] * separations**2 / 2)
        return damping * spherical_jn(degree, self.k[rows, None] * separations)

    def mean_bessel(self, degree: int, separations: NDArray) -> NDArray:
        """The same over each bin: (``separations``, bins). It is 0 if a bin has no mode."""
        places = (self.bin, np.arange(len(self.bin)))
        in_bins = sparse.csr_matrix((self.share, places), (self.bins, len(self.bin)))
        return (in_bins @ self.bessel(degree, separations)).T

    def bessel_sum(self, degree: int, separations: NDArray, values: NDArray) -> NDArray:
        """The sum of some ``values`` at some ``separations``, times that mean: (bins,)."""
        separations, values = on_fewer_nodes(separations, values, self.edges[-1])
        return values @ self.mean_bessel(degree, separations)


class MeshModes:
    """The one list of a mesh's modes, from which every mean over them is taken.

    Parameters
    ----------
    pm : ParticleMesh
        The mesh, whose ranks all take part in this and in every method.
    edges : ndarray, (bins + 1,)
        Of the bins, in h/Mpc.
    counts : ndarray, (bins,)
        The number of modes in each.
    accuracy : Accuracy
        Which says how finely they are tabulated.
    """

    def __init__(self, pm: Any, edges: NDArray, counts: NDArray, accuracy: Accuracy) -> None:
        self.accuracy = accuracy
        self.comm, self.box, self.edges, self.counts = pm.comm, pm.BoxSize, edges, counts
        self._axes, self._copies = [], []
        for axis in wavenumbers(pm):
            index = np.arange(len(axis) // 2 + 1)
            index = index[(axis[index] ** 2).astype(float) < edges[-1] ** 2]
            self._axes.append(abs(axis[index]))
            self._copies.append(np.where(2 * index % len(axis), 2.0, 1.0))
        self._shells: dict[float, ModeShells] = {}

    def planes(self, bins: Any, which: slice = slice(None)) -> Iterator[Modes]:
        """The modes in some ``bins``, for each kx in turn, or for those that ``which`` picks."""
        (kx, ky, kz), (of_x, of_y, of_z) = self._axes, self._copies
        wanted = np.isin(np.arange(-1, len(self.edges)), bins)
        for ix in range(len(kx))[which]:
            # Summed and compared as the estimator does, so that a mode on an edge falls as there.
            square = kx[ix : ix + 1, None] ** 2 + ky[:, None] ** 2 + kz**2
            above = np.searchsorted(self.edges**2, square, side="right")
            iy, iz = np.nonzero(wanted[above])
            k = np.column_stack([np.full(len(iy), kx[ix]), ky[iy], kz[iz]]).astype(float)
            number = above[iy, iz] - 1
            yield Modes(k, of_x[ix] * of_y[iy] * of_z[iz] / self.counts[number].clip(1), number)

    def listed(self, bins: Any) -> Modes:
        """All the modes in some ``bins``. It does not communicate."""
        return Modes(*map(np.concatenate, zip(*self.planes(bins))))

    def _sum(self, function: Callable[[Modes], NDArray], shape: tuple[int, ...]) -> NDArray:
        own = self.planes(range(len(self.counts)), slice(self.comm.rank, None, self.comm.size))
        return sum_over_ranks(self.comm, sum(map(function, own), np.zeros(shape)))

    def mean_harmonics(self, poles: tuple[int, ...]) -> NDArray:
        """The mean Y_lm of the modes in each bin, for these ``poles``: (lm, bins)."""

        def of_plane(modes: Modes) -> NDArray:
            rows = modes.harmonics(poles) * modes.share
            return np.array([np.bincount(modes.bin, row, len(self.counts)) for row in rows])

        unchanged_by_mirrors = mirror_classes(poles) == 0
        shape = (len(unchanged_by_mirrors), len(self.counts))
        return self._sum(of_plane, shape) * unchanged_by_mirrors[:, None]

    def shells(self, longest: float) -> ModeShells:
        """Shells so thin that j_L(k Delta) is smooth across each, up to the ``longest`` Delta."""
        return remembered(self._shells, longest, partial(self._in_shells, longest))

    def _in_shells(self, longest: float) -> ModeShells:
        many = 2 * self.accuracy.few_modes  # with fewer, each mode matters, so shells are thinner
        widths = self.accuracy.radians / longest * np.clip(self.counts / many, 1 / 100, 1)
        pieces = np.ceil(np.diff(self.edges) / widths).astype(int)
        starts = np.append(0, np.cumsum(pieces))
        edges = np.interp(np.arange(starts[-1] + 1), starts, self.edges)

        def moments(modes: Modes) -> NDArray:
            k, shell = lengths(modes.k), shell_numbers(modes, edges, self.edges)
            return np.array([np.bincount(shell, modes.share * k**n, starts[-1]) for n in range(3)])

        sums = self._sum(moments, (3, starts[-1]))
        filled = np.flatnonzero(sums[0])
        _, mean, square = sums[:, filled] / sums[0, filled]
        bins = np.searchsorted(starts, filled, side="right") - 1
        variance = (square - mean**2).clip(0)
        return ModeShells(edges, filled, bins, sums[0, filled], mean, variance, len(self.counts))


def shell_numbers(modes: Modes, edges: NDArray, bin_edges: NDArray) -> NDArray:
    """The shell between some ``edges`` of each of some ``modes``, within its own bin."""
    starts = np.searchsorted(edges, bin_edges)
    first, count = starts[modes.bin], np.diff(starts)[modes.bin]
    place = (lengths(modes.k) - bin_edges[modes.bin]) / np.diff(bin_edges)[modes.bin]
    return first + np.clip((place * count).astype(int), 0, count - 1)
