"""The Fourier modes of a mesh that fall in the bins of k, and sums over them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import CouplingTable
from ..maths.harmonics import fill_harmonics
from ..maths.jit import compiled
from .collective import sum_over_ranks
from .field import Field
from .replicas import own_share
from .threads import in_threads, thread_map, thread_slices
from .transform import Transform, frequencies
from .weights import Weighting, unweighted

BLOCK = 64  # modes contracted at a time: all their transforms and sums then fit in cache
_REAL = 0
_IMAGINARY = 1

_MODE = np.dtype(
    [
        ("k", float, 3),
        ("length", float),  # as nbodykit rounds it
        ("bin", np.int32),
        ("copies", float),  # the number of modes that this one stands for
        ("compensation", float),
        ("index", np.uint32),  # in its flattened ky slice
    ]
)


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


class _ModeBlocks(NamedTuple):
    """A rank's modes, padded to whole blocks."""

    unit: NDArray  # (blocks, 3, BLOCK)
    bins: NDArray  # (blocks, BLOCK)
    weight: NDArray  # (blocks, BLOCK): copies times compensation
    origin: int  # the place of k = 0, or -1
    keep_zero_mode: bool


class _KySlice(NamedTuple):
    """Where the modes of one ky are."""

    kz_count: int
    places: NDArray
    start: int  # among this rank's modes


class BinnedModes:
    """This rank's share of the binned modes, with kz >= 0. Every method is collective.

    Parameters
    ----------
    field : Field
        Any of those to be transformed, whose ranks share the modes.
    binning : Binning
        The mesh and the bins.
    compensation : callable
        The factor for a product of two transforms along one axis, at k times the cell size.
    dtype : dtype
        The real type of the transforms.

    Attributes
    ----------
    count, k : ndarray, (bins,)
        The number of modes in each bin, and their mean k in h/Mpc.
    """

    def __init__(
        self, field: Field, binning: Binning, compensation: Callable[[NDArray], NDArray], dtype: Any
    ) -> None:
        self.comm = comm = field.all_ranks
        self.dtype = dtype
        self.edges = binning.edges
        shape = tuple(len(axis) for axis in binning.axes)
        _, ky_max, kz_max = (
            int(abs(frequencies(len(k)))[(k**2).astype(float) < binning.edges[-1] ** 2].max())
            for k in binning.axes
        )
        kz = own_share(kz_max + 1, field.comm, comm)
        self.transform = Transform(field.comm, shape[0], shape, ky_max, kz or range(1), dtype)
        self._work: NDArray | None = None

        factors = [compensation(2 * np.pi * frequencies(count) / count) for count in shape]
        by_slice = thread_map(
            lambda iy: _modes_of_slice(binning, factors, iy, kz), self.transform.ky
        )
        starts = np.cumsum([0, *map(len, by_slice)])
        self._slices = [_locate(modes["index"], len(kz), at) for modes, at in zip(by_slice, starts)]
        modes = np.concatenate([np.empty(0, _MODE), *by_slice])
        del by_slice

        bins = len(binning.edges) - 1
        copies = modes["copies"]
        self.count = sum_over_ranks(comm, np.bincount(modes["bin"], copies, bins).astype(float))
        self.k = self._mean(np.bincount(modes["bin"], copies * modes["length"], bins).astype(float))
        length = np.sqrt((modes["k"] ** 2).sum(axis=1))
        unit = modes["k"] / np.where(length > 0, length, 1)[:, None]
        self._blocks = _ModeBlocks(
            unit=_in_blocks(unit).transpose(0, 2, 1).copy(),
            bins=_in_blocks(modes["bin"]),
            weight=_in_blocks(copies * modes["compensation"]),
            origin=int(np.flatnonzero(length == 0).max(initial=-1)),
            keep_zero_mode=binning.keep_zero_mode,
        )

    def _mean(self, sums: NDArray) -> NDArray:
        with np.errstate(invalid="ignore"):
            return sum_over_ranks(self.comm, sums) / self.count

    def allocate(self, count: int) -> NDArray:
        """Space for ``count`` transforms: (blocks, count, real and imaginary, BLOCK)."""
        return np.zeros((len(self._blocks.bins), count, 2, BLOCK), self.dtype)

    def store(
        self, spectra: NDArray, slot: int, field: Field, weighting: Weighting = unweighted
    ) -> None:
        """Transform a field, and keep its binned modes.

        Parameters
        ----------
        spectra : ndarray
            From `allocate`.
        slot : int
            Which of its transforms to fill.
        field : Field
            What to transform.
        weighting : Weighting, optional
            A weight to apply on the way.
        """
        transform = self.transform
        self._work = work = transform.along_z_and_y(field, weighting, self._work)

        def some_slices(numbers: Sequence[int]) -> None:
            space = np.empty((len(work), len(transform.kz)), work.dtype)
            for number in numbers:
                kz_count, places, start = self._slices[number]
                if kz_count:
                    transform.along_x(work[:, number, :kz_count], space)
                    _gather(space.ravel(), places, start, slot, spectra)

        in_threads(some_slices, range(len(self._slices)))

    def contract(self, spectra: NDArray, table: CouplingTable) -> NDArray:
        """The compensated mean over each bin of sum_m Y_lm(k) sum_ab C_mab F_a conj(F_b).

        Parameters
        ----------
        spectra : ndarray
            The transforms F, from `store`.
        table : CouplingTable
            The coefficients C.

        Returns
        -------
        ndarray, (rows of the table, bins)
            Real parts for even l, and imaginary parts for odd l.
        """
        in_precision = table._replace(values=table.values.astype(self.dtype))

        def some_blocks(blocks: slice) -> NDArray:
            sums = np.zeros((len(table.ells), len(self.count)))
            _contract(spectra, blocks.start, blocks.stop, self._blocks, in_precision, sums)
            return sums

        return self._mean(np.sum(thread_map(some_blocks, thread_slices(len(spectra), BLOCK)), 0))


def _modes_of_slice(binning: Binning, factors: list[NDArray], iy: int, own: range) -> NDArray:
    """The binned modes with one ky and the replica's ``own`` kz, as an array of ``_MODE``."""
    kx, ky, kz = binning.axes
    # The squares are summed and compared as nbodykit does, so that a mode on a bin edge falls
    # the same way.
    square = kx[:, None] ** 2 + ky[iy] ** 2 + kz[own.start : own.stop] ** 2
    precision = square.dtype
    square = square.astype(float)  # numpy 1 would round the edges to single precision
    ix, iz = np.nonzero((square >= binning.edges[0] ** 2) & (square < binning.edges[-1] ** 2))
    square = square[ix, iz]
    iz = iz + own.start

    modes = np.empty(len(ix), _MODE)
    modes["k"] = np.column_stack([kx[ix], np.full(len(ix), ky[iy]), kz[iz]])
    modes["length"] = np.sqrt(square.astype(precision))
    modes["bin"] = np.searchsorted(binning.edges**2, square, side="right") - 1
    modes["copies"] = np.where((iz == 0) | (2 * iz == len(kz)), 1.0, 2.0)
    modes["compensation"] = factors[0][ix] * factors[1][iy] * factors[2][iz]
    modes["index"] = ix * len(own) + iz - own.start
    if not binning.complex_mesh:
        return modes

    # The partner of a mode at -Nyquist is also at -Nyquist, not at minus the mode.
    at_nyquist = np.column_stack([2 * ix == len(kx), np.full(len(ix), 2 * iy == len(ky))])
    unpaired = at_nyquist.any(axis=1) & (modes["copies"] == 2)
    modes["copies"][unpaired] = 1
    partners = modes[unpaired]
    partners["k"][:, :2] *= np.where(at_nyquist[unpaired], -1, 1)
    return np.concatenate([modes, partners])


def _locate(index: NDArray, row_length: int, start: int) -> _KySlice:
    kz_count = int((index % row_length).max()) + 1 if len(index) else 0
    return _KySlice(kz_count, index.copy(), int(start))


def _in_blocks(values: NDArray) -> NDArray:
    """(n, ...) as (blocks, BLOCK, ...), padded with zeros."""
    blocks = int(np.ceil(len(values) / BLOCK))
    padded = np.zeros((blocks * BLOCK, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded.reshape(blocks, BLOCK, *values.shape[1:])


@compiled
def _gather(ky_slice: NDArray, index: NDArray, start: int, slot: int, spectra: NDArray) -> None:
    for i in range(len(index)):
        block, place = divmod(np.uint64(start + i), np.uint64(BLOCK))
        value = ky_slice[index[i]]
        spectra[block, slot, _REAL, place] = value.real
        spectra[block, slot, _IMAGINARY, place] = value.imag


@compiled
def _couple(f: NDArray, table: CouplingTable, product: NDArray, sums: NDArray) -> None:
    """For one block, fill each slot with the sum of C times Re, or Im, of F_a conj(F_b)."""
    sums[:] = 0
    slots = table.slots
    values = table.values
    first_entry = 0
    for n in range(len(table.ends)):
        a = np.uint64(table.a[n])
        b = np.uint64(table.b[n])
        if table.is_odd[n]:
            for i in range(len(product)):
                crossed = f[a, _IMAGINARY, i] * f[b, _REAL, i]
                product[i] = crossed - f[a, _REAL, i] * f[b, _IMAGINARY, i]
        else:
            for i in range(len(product)):
                reals = f[a, _REAL, i] * f[b, _REAL, i]
                product[i] = reals + f[a, _IMAGINARY, i] * f[b, _IMAGINARY, i]
        for entry in range(first_entry, table.ends[n]):
            slot = np.uint64(slots[entry])
            coefficient = values[entry]
            for i in range(BLOCK):
                sums[slot, i] += coefficient * product[i]
        first_entry = table.ends[n]


@compiled
def _contract(
    spectra: NDArray, start: int, stop: int, modes: _ModeBlocks, table: CouplingTable, out: NDArray
) -> None:
    unit, bins, weight, origin, keep_zero_mode = modes
    ell_max = table.ells.max()
    product = np.empty(BLOCK, spectra.dtype)
    sums = np.empty((table.first_slots[-1], BLOCK), spectra.dtype)
    harmonics = np.empty((ell_max + 1, 2 * ell_max + 1, BLOCK))
    scratch = np.empty((4, BLOCK))
    total = np.empty(BLOCK)
    distinct_ells = np.unique(table.ells)
    for block in range(start, stop):
        _couple(spectra[block], table, product, sums)
        for ell in distinct_ells:
            fill_harmonics(ell, unit[block], harmonics[ell], scratch)
            if block == origin // BLOCK and ell > 0 and not (keep_zero_mode and ell > 2):
                harmonics[ell, :, origin % BLOCK] = 0
        for row in range(len(table.ells)):
            ell = table.ells[row]
            total[:] = 0
            for m_index in range(2 * ell + 1):
                harmonic = harmonics[ell, m_index]
                coupled = sums[table.first_slots[row] + m_index]
                for i in range(BLOCK):
                    total[i] += harmonic[i] * coupled[i]
            for i in range(BLOCK):
                out[row, bins[block, i]] += total[i] * weight[block, i]
