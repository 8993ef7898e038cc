"""The distributed real Fourier transform of one whole field, and its inverse.

ducc0 transforms z and y one plane at a time, while the plane is in cache. The plane's rows of ky
are then shared between the ranks, each of which transforms its own along x.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Callable, Sequence

import numpy as np
from ducc0 import fft
from numpy.typing import NDArray

from ..parallel.collective import Comm, PlaneExchange, slab_edges
from ..parallel.machine import in_threads, thread_count, thread_map
from .field import Lattice

_BACKWARD = {"forward": False, "inorm": 2}  # 2 is ducc0's code for dividing by the size


def frequencies(count: int) -> NDArray:
    """The signed frequency of each of ``count`` indices. As in pmesh, Nyquist's is negative."""
    return (np.arange(count) + count // 2) % count - count // 2


def with_quick_sizes(lattice: Lattice) -> Lattice:
    """The ``lattice``, with a few more nodes where a side has a large prime factor."""
    return replace(lattice, shape=tuple(fft.good_size(count, False) for count in lattice.shape))


def fast_size(least: int) -> int:
    """The smallest even size from ``least`` up that transforms quickly."""
    return 2 * fft.good_size((least + 1) // 2, True)


class Transform:
    """sum_n f(n) exp(-2 pi i k.n / shape), as in eq. 2.1. Every method is collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    shape : tuple of int
        The mesh's.

    Attributes
    ----------
    ky : ndarray
        The indices along y of this rank's modes.
    """

    def __init__(self, comm: Comm, shape: tuple[int, ...]) -> None:
        self.shape = shape
        ky_edges = slab_edges(shape[1], comm.size)
        self.ky = np.arange(*ky_edges[comm.rank : comm.rank + 2])
        self._plane_shape = (shape[1], shape[2] // 2 + 1)
        planes = slab_edges(shape[0], comm.size)
        self._exchange = PlaneExchange(comm, planes, np.diff(ky_edges), ky_edges[:-1])

    def forward(self, slab: NDArray) -> NDArray:
        """The transform of a mesh of which this rank holds a ``slab``: (kx, own ky, kz)."""
        spectrum = self._along_z_and_y(slab)
        if spectrum.size:
            fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=thread_count())
        return spectrum

    def inverse(self, spectrum: NDArray) -> NDArray:
        """This rank's slab. The ``spectrum`` is overwritten."""
        if spectrum.size:
            fft.c2c(spectrum, axes=(0,), out=spectrum, nthreads=thread_count(), **_BACKWARD)
        slab = np.empty((self._exchange.own_planes, *self.shape[1:]))
        self._back_along_y_and_z(spectrum, slab)
        return slab

    def filter(self, slab: NDArray, factor: Callable[[int], NDArray]) -> None:
        """Multiply the modes of a ``slab``, in place. ``factor(ky)`` is an array (kx, kz)."""
        spectrum = self._along_z_and_y(slab)

        def one_ky(number: int) -> None:
            modes = fft.c2c(spectrum[:, number], axes=(0,))
            modes *= factor(self.ky[number])
            fft.c2c(modes, axes=(0,), out=spectrum[:, number], **_BACKWARD)

        thread_map(one_ky, range(len(self.ky)))
        self._back_along_y_and_z(spectrum, slab)

    def _along_z_and_y(self, slab: NDArray) -> NDArray:
        spectrum = np.empty((self.shape[0], len(self.ky), self._plane_shape[1]), complex)

        def some_planes(planes: Sequence[int]) -> None:
            modes = np.empty(self._plane_shape, complex)
            for plane in planes:
                if plane < len(slab):
                    fft.r2c(slab[plane], axes=(0, 1), out=modes)
                self._exchange.share(plane, modes, spectrum)

        in_threads(some_planes, self._exchange.rounds)
        return spectrum

    def _back_along_y_and_z(self, spectrum: NDArray, slab: NDArray) -> None:
        def some_planes(planes: Sequence[int]) -> None:
            modes = np.empty(self._plane_shape, complex)
            for plane in planes:
                self._exchange.collect(plane, spectrum, modes)
                if plane < len(slab):
                    fft.c2c(modes, axes=(0,), out=modes, **_BACKWARD)
                    fft.c2r(modes, axes=(1,), lastsize=self.shape[2], out=slab[plane], **_BACKWARD)

        in_threads(some_planes, self._exchange.rounds)
