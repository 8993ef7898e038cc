"""The Fourier modes of a mesh that fall in the bins of k, and sums over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Callable, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import CouplingTable
from ..maths.harmonics import fill_harmonics
from ..maths.jit import compiled
from ..maths.points import BLOCK
from ..parallel.collective import Comm, sum_over_ranks
from ..parallel.machine import thread_map
from ..parallel.memory import chosen_pass_factor
from .stream import TILE, KzPlane, Stream
from .transform import frequencies
from .weights import WeightedField

_NO_MODE = -1  # the ky of the columns that fill up the last tile


@dataclass(frozen=True)
class Binning:
    """Bins of k on a mesh.

    Parameters
    ----------
    edges : ndarray, (bins + 1,)
        The bin edges in h/Mpc.
    axes : tuple of ndarray
        k for each index along each axis, in the mesh's own precision.
    complex_mesh : bool
        Whether the mesh holds kz < 0 too, which matters on the Nyquist planes.
    keep_zero_mode : bool, default False
        Whether k = 0, which has no direction, adds to l > 2, as it does in nbodykit.
    """

    edges: NDArray
    axes: tuple[NDArray, ...]
    complex_mesh: bool
    keep_zero_mode: bool = False


class _Mesh(NamedTuple):
    """A `Binning`, as the compiled loops need it. A tuple holds an array for each axis."""

    k: tuple[NDArray, ...]
    squares: tuple[NDArray, ...]  # in the mesh's own precision
    compensation: tuple[NDArray, ...]
    squared_edges: NDArray
    complex_mesh: bool


class _Modes(NamedTuple):
    """Some modes that have one kz."""

    place: NDArray  # in their flattened tile
    bin: NDArray
    k: NDArray  # (n, 3)
    length: NDArray  # as nbodykit rounds it
    copies: NDArray  # the number of modes that each stands for
    compensation: NDArray


class BinnedModes:
    """The binned modes, of which those with kz >= 0 stand for all. Every method is collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    binning : Binning
        The mesh and the bins.
    compensation : callable
        The factor for a product of two transforms along one axis, at k times the cell size.
    """

    def __init__(
        self, comm: Comm, binning: Binning, compensation: Callable[[NDArray], NDArray]
    ) -> None:
        self.comm = comm
        self.edges = binning.edges
        self._keep_zero_mode = binning.keep_zero_mode
        self._shape = tuple(len(axis) for axis in binning.axes)
        self._mesh = _Mesh(
            tuple(axis.astype(float) for axis in binning.axes),
            tuple(axis**2 for axis in binning.axes),
            tuple(compensation(2 * np.pi * frequencies(count) / count) for count in self._shape),
            binning.edges**2,
            bool(binning.complex_mesh),
        )
        inside = self._mesh.squares[2].astype(float) < self.edges[-1] ** 2
        self._kz_count = int(abs(frequencies(self._shape[2]))[inside].max()) + 1

    def _ky_tiles(self, kz: int) -> NDArray:
        """The indices along y that may have modes in the bins at this ``kz``: (tiles, TILE)."""
        _, ky, kz_squares = self._mesh.squares
        inside = np.flatnonzero((ky + kz_squares[kz]).astype(float) < self.edges[-1] ** 2)
        return np.pad(inside, (0, -len(inside) % TILE), constant_values=_NO_MODE).reshape(-1, TILE)

    @cached_property
    def _totals(self) -> NDArray:
        """The number of modes in each bin, and the sum of their lengths."""

        def of_plane(kz: int) -> NDArray:
            modes = _binned(self._mesh, self._ky_tiles(kz).ravel(), kz)
            weights = (modes.copies, modes.copies * modes.length)
            return np.array([np.bincount(modes.bin, w, len(self.edges) - 1) for w in weights])

        planes = thread_map(of_plane, range(self.comm.rank, self._kz_count, self.comm.size))
        return sum_over_ranks(self.comm, sum(planes, np.zeros((2, len(self.edges) - 1))))

    @property
    def count(self) -> NDArray:
        """The number of modes in each bin."""
        return self._totals[0]

    @property
    def k(self) -> NDArray:
        """Their mean k in h/Mpc."""
        return self._mean(self._totals[1])

    def _mean(self, sums: NDArray) -> NDArray:
        with np.errstate(invalid="ignore"):
            return sums / self.count

    def contract(
        self, fields: Sequence[WeightedField], table: CouplingTable, dtype: Any = np.float64
    ) -> NDArray:
        """The compensated mean over each bin of sum_m Y_lm(k) sum_ab C_mab F_a conj(F_b).

        Parameters
        ----------
        fields : sequence of WeightedField
            Whose transforms are F, weight by weight.
        table : CouplingTable
            The coefficients C.
        dtype : dtype, default float64
            The real type of the transforms and their products.

        Returns
        -------
        ndarray, (rows of the table, bins)
            Real parts for even l, and imaginary parts for odd l.
        """
        stream = Stream(fields, self._shape, self._kz_count, dtype)
        in_precision = table._replace(values=table.values.astype(dtype))

        def some_planes(planes: Iterator[KzPlane]) -> NDArray:
            sums = np.zeros((len(table.ells), len(self.edges) - 1))
            for plane in planes:
                ky = self._ky_tiles(plane.kz)
                for number, tile in plane.tiles(ky % self._shape[1]):
                    modes = _binned(self._mesh, ky[number], plane.kz)
                    transforms = tile.reshape(len(tile), -1)
                    _contract(transforms, modes, in_precision, self._keep_zero_mode, sums)
            return sums

        pass_factor = chosen_pass_factor(
            self.comm, lambda each: stream.size.bytes(self.comm.size, each)
        )
        sums = sum_over_ranks(self.comm, np.sum(stream.map(some_planes, pass_factor), axis=0))
        return self._mean(sums) * stream.scale**2


@compiled
def _binned(mesh: _Mesh, columns: NDArray, iz: int) -> _Modes:
    """The modes in the bins, among those with any kx, the ky of some ``columns`` and one kz."""
    kx, ky, kz = mesh.k
    edges = mesh.squared_edges
    most = 2 * len(kx) * len(columns) if mesh.complex_mesh else len(kx) * len(columns)
    index, bins, k = np.empty(most, np.uint32), np.empty(most, np.int32), np.empty((most, 3))
    length, copies, compensation = np.empty(most), np.empty(most), np.empty(most)
    has_partner = iz > 0 and 2 * iz != len(kz)
    x_squares, y_squares, z_squares = mesh.squares
    x_factors, y_factors, z_factors = mesh.compensation
    n = found = 0
    for ix in range(len(kx)):
        for column, iy in enumerate(columns):
            # The squares are summed and compared as nbodykit does, so that a mode on a bin edge
            # falls the same way.
            square = x_squares[ix] + y_squares[iy] + z_squares[iz]
            if iy == _NO_MODE or not edges[0] <= square < edges[-1]:
                continue
            while square < edges[found]:
                found -= 1
            while square >= edges[found + 1]:
                found += 1
            # On a complex mesh, the partner of a mode at -Nyquist is also at -Nyquist.
            x_nyquist, y_nyquist = 2 * ix == len(kx), 2 * iy == len(ky)
            unpaired = mesh.complex_mesh and has_partner and (x_nyquist or y_nyquist)
            for is_partner in range(2 if unpaired else 1):
                index[n] = ix * len(columns) + column
                bins[n] = found
                k[n, 0] = -kx[ix] if is_partner and x_nyquist else kx[ix]
                k[n, 1] = -ky[iy] if is_partner and y_nyquist else ky[iy]
                k[n, 2] = kz[iz]
                length[n] = np.sqrt(square)
                copies[n] = 2 if has_partner and not unpaired else 1
                compensation[n] = x_factors[ix] * y_factors[iy] * z_factors[iz]
                n += 1
    return _Modes(index[:n], bins[:n], k[:n], length[:n], copies[:n], compensation[:n])


@compiled
def _couple(f: NDArray, table: CouplingTable, product: NDArray, sums: NDArray) -> None:
    """For one block, fill each slot with the sum of C times Re, or Im, of F_a conj(F_b).

    ``f[a, 0]`` and ``f[a, 1]`` are the real and imaginary parts of F_a. Naming them in the loop
    would double its time, since numba counts the references to each slice.
    """
    sums[:] = 0
    slots = table.slots
    values = table.values
    first_entry = 0
    for n in range(len(table.ends)):
        a = np.uint64(table.a[n])
        b = np.uint64(table.b[n])
        if table.is_odd[n]:
            for i in range(len(product)):
                product[i] = f[a, 1, i] * f[b, 0, i] - f[a, 0, i] * f[b, 1, i]
        else:
            for i in range(len(product)):
                product[i] = f[a, 0, i] * f[b, 0, i] + f[a, 1, i] * f[b, 1, i]
        for entry in range(first_entry, table.ends[n]):
            slot = np.uint64(slots[entry])
            coefficient = values[entry]
            for i in range(BLOCK):
                sums[slot, i] += coefficient * product[i]
        first_entry = table.ends[n]


@compiled
def _contract(
    transforms: NDArray, modes: _Modes, table: CouplingTable, keep_zero_mode: bool, out: NDArray
) -> None:
    ell_max = 0
    for ell in table.ells:
        ell_max = max(ell_max, ell)
    real = table.values.dtype
    block = np.zeros((len(transforms), 2, BLOCK), real)
    product = np.empty(BLOCK, real)
    sums = np.empty((table.first_slots[-1], BLOCK), real)
    unit = np.zeros((3, BLOCK))
    harmonics = np.empty((ell_max + 1, 2 * ell_max + 1, BLOCK))
    scratch = np.empty((4, BLOCK))
    total = np.empty(BLOCK)
    weight, wanted = np.empty(BLOCK), np.zeros(ell_max + 1, np.bool_)
    for ell in table.ells:
        wanted[ell] = True
    for start in range(0, len(modes.place), BLOCK):
        # Gather a block of modes, and find their directions.
        index = modes.place[start : start + BLOCK]
        bins = modes.bin[start : start + BLOCK]
        for field in range(len(transforms)):
            for i in range(len(index)):
                value = transforms[field, index[i]]
                block[field, 0, i], block[field, 1, i] = value.real, value.imag
        origin = -1
        for i in range(len(index)):
            weight[i] = modes.copies[start + i] * modes.compensation[start + i]
            kx, ky, kz = modes.k[start + i]
            length = np.sqrt(kx * kx + ky * ky + kz * kz)
            if length == 0:
                origin, length = i, 1.0
            unit[0, i], unit[1, i], unit[2, i] = kx / length, ky / length, kz / length
        # Form the products of transforms, and the harmonics of k that multiply them.
        _couple(block, table, product, sums)
        for ell in range(ell_max + 1):
            if not wanted[ell]:
                continue
            fill_harmonics(ell, unit, harmonics[ell], scratch)
            if origin >= 0 and ell > 0 and not (keep_zero_mode and ell > 2):
                harmonics[ell, :, origin] = 0
        # Sum over m, and add each mode to its bin.
        for row in range(len(table.ells)):
            ell = table.ells[row]
            total[:] = 0
            for m_index in range(2 * ell + 1):
                harmonic = harmonics[ell, m_index]
                coupled = sums[table.first_slots[row] + m_index]
                for i in range(BLOCK):
                    total[i] += harmonic[i] * coupled[i]
            for i in range(len(index)):
                out[row, bins[i]] += total[i] * weight[i]
