"""The modes of a mesh in each bin of k, in thin shells."""

from __future__ import annotations

from itertools import product
from typing import Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.points import unit_vectors
from .directions import degree_of_each, harmonic_labels, mirror_classes, stacked_harmonics

_BATCH = 2**14  # modes whose harmonics are held at a time
# With fewer modes than this in a bin, each one's direction matters at its own length, so the
# shells are thinner.
_MANY_MODES = 3000


class ModeShell(NamedTuple):
    """Modes of nearly one length.

    Attributes
    ----------
    share : float
        Of their bin's modes.
    k, variance : float
        The mean and the variance of their lengths, in h/Mpc.
    excess : ndarray, (LM, lm)
        Their mean of Y_LM Y_lm, less that over all directions.
    """

    share: float
    k: float
    variance: float
    excess: NDArray


class OctantModes:
    """The modes with no negative component, which stand for their mirror images too.

    Parameters
    ----------
    axes : sequence of ndarray
        k for each index along each axis, in the mesh's own precision.
    edges : ndarray, (bins + 1,)
        In h/Mpc.
    bins : sequence of int
        Those whose modes are wanted.
    """

    def __init__(self, axes: Sequence[NDArray], edges: NDArray, bins: Sequence[int]) -> None:
        halves = []
        copies = []
        for axis in axes:
            index = np.arange(len(axis) // 2 + 1)
            index = index[(axis[index] ** 2).astype(float) < edges[-1] ** 2]
            halves.append(abs(axis[index]))
            copies.append(np.where(2 * index % len(axis), 2.0, 1.0))
        kx, ky, kz = halves
        parts = []
        for ix in range(len(kx)):
            # Summed and compared as the estimator does, so that a mode on an edge falls as there.
            square = kx[ix : ix + 1, None] ** 2 + ky[:, None] ** 2 + kz**2
            found = np.searchsorted(edges**2, square, side="right") - 1
            iy, iz = np.nonzero(np.isin(found, bins))
            k = np.column_stack([np.full(len(iy), kx[ix]), ky[iy], kz[iz]]).astype(float)
            parts.append((k, copies[0][ix] * copies[1][iy] * copies[2][iz], found[iy, iz]))
        self._k, self._copies, self._bins = (np.concatenate(columns) for columns in zip(*parts))

    def with_shares(self) -> tuple[NDArray, NDArray, NDArray]:
        """The modes (n, 3), the share of its bin that each stands for, and that bin's number."""
        return self._k, self._copies / np.bincount(self._bins, self._copies)[self._bins], self._bins

    def mean_harmonics(self, poles: tuple[int, ...], bins: int) -> NDArray:
        """The mean Y_lm of the modes in each of so many ``bins``: (lm, bins), for these ``poles``.

        The mode k = 0 has no direction, and counts as 0.
        """
        k, shares, number = self.with_shares()
        means = np.zeros((len(degree_of_each(poles)), bins))
        for start in range(0, len(k), _BATCH):
            rows = slice(start, start + _BATCH)
            values = stacked_harmonics(poles, unit_vectors(k[rows]))
            values *= shares[rows] * k[rows].any(axis=1)
            means += [np.bincount(number[rows], row, bins) for row in values]
        return means * (mirror_classes(poles) == 0)[:, None]

    def one_of_each_pair(self, number: int) -> tuple[NDArray, NDArray]:
        """A bin's modes (n, 3), with only one of k and -k, and the share of the bin in each."""
        inside = self._bins == number
        images = self._k[inside, None] * np.array(list(product([1, -1], repeat=3)))
        leading = np.take_along_axis(images, np.argmax(images != 0, axis=2)[..., None], axis=2)
        images = np.where(leading < 0, -images, images) + 0.0  # which makes -0 into 0
        k, places = np.unique(images.reshape(-1, 3), axis=0, return_inverse=True)
        shares = np.bincount(places.ravel(), np.repeat(self._copies[inside], images.shape[1]))
        return k, shares / shares.sum()

    def shells(
        self, number: int, width: float, degrees: tuple[int, ...], poles: tuple[int, ...]
    ) -> Iterator[ModeShell]:
        """The modes of one bin.

        Parameters
        ----------
        number : int
            The bin.
        width : float
            Of a shell in h/Mpc. The mode k = 0 has one to itself, and no direction.
        degrees, poles : tuple of int
            The values of L and of l.
        """
        inside = self._bins == number
        if not inside.any():
            return
        k = self._k[inside]
        shares = self._copies[inside] / self._copies[inside].sum()
        length = np.linalg.norm(k, axis=1)
        shell = np.ceil(length / (width * min(len(k) / _MANY_MODES, 1)))
        survives = mirror_classes(degrees)[:, None] == mirror_classes(poles)
        isotropic = (harmonic_labels(degrees)[:, None] == harmonic_labels(poles)).all(axis=-1) / (
            4 * np.pi
        )
        for value in np.unique(shell):
            rows = np.flatnonzero(shell == value)
            share = shares[rows].sum()
            mean = shares[rows] @ length[rows] / share
            variance = shares[rows] @ (length[rows] - mean) ** 2 / share
            products = np.zeros(isotropic.shape)
            for start in range(0, len(rows) if mean else 0, _BATCH):
                batch = rows[start : start + _BATCH]
                unit = k[batch] / length[batch, None]
                weighted = stacked_harmonics(poles, unit) * (shares[batch] / share)
                products += stacked_harmonics(degrees, unit) @ weighted.T
            excess = products * survives - isotropic if mean else products
            yield ModeShell(share, mean, variance, excess)
