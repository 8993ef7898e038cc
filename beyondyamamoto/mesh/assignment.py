"""A mass-assignment scheme, and the filters that undo its smoothing and aliasing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np
from numpy.typing import NDArray
from pmesh.window import methods

from ..checks import ROUNDING
from ..maths.jit import compiled
from ..parallel.machine import thread_map
from .field import Field
from .transform import Transform, frequencies

# The sum over aliases of the squared window, as a polynomial in sin^2(k cell / 2)
# (Jing 2005, eq. 20). nbodykit compensates these resamplers and no others.
_ALIAS_SUMS = {"cic": (1, -2 / 3), "tsc": (1, -1, 2 / 15), "pcs": (1, -4 / 3, 2 / 5, -4 / 315)}
_RINGING_CELLS = 4  # beyond the painted mass, in which the compensation's ringing dies away


@dataclass(frozen=True)
class MassAssignment:
    """How objects are painted.

    Parameters
    ----------
    resampler : str
        The name of one of pmesh's windows.
    interlaced : bool, default False
        Whether a second mesh, half a cell along, cancels the leading aliases.
    complex_mesh : bool, default False
        Whether the user's mesh is complex, which changes interlacing on the Nyquist planes.
    """

    resampler: str
    interlaced: bool = False
    complex_mesh: bool = False

    @property
    def support(self) -> int:
        """The width of the resampler, in cells."""
        return int(methods[self.resampler].support)

    @property
    def reach(self) -> float:
        """How much further from or nearer to the observer an object's mass lands, in cells."""
        return max(self.support / 2, np.sqrt(3) / 2)  # the second is half a cell's diagonal

    @property
    def ghost_cells(self) -> int:
        """The nodes beyond its own planes on which a rank may paint."""
        return self.support // 2 + 1

    @property
    def margin(self) -> int:
        """The cells to leave around a survey, so that neither its mass nor its ringing wraps."""
        return self.support // 2 + _RINGING_CELLS

    @property
    def has_compensation(self) -> bool:
        """Whether nbodykit has a correction for this resampler."""
        return self.resampler in _ALIAS_SUMS

    def compensation(self, phase: NDArray) -> NDArray:
        """nbodykit's correction along one axis, where ``phase`` is k times the cell size."""
        if not self.has_compensation:
            return np.ones_like(phase)
        alias_sum = _ALIAS_SUMS[self.resampler]
        if self.interlaced:
            return np.sinc(phase / (2 * np.pi)) ** -len(alias_sum)
        return np.polynomial.polynomial.polyval(np.sin(phase / 2) ** 2, alias_sum) ** -0.5

    def compensate(self, field: Field) -> Field:
        """The ``field`` with the correction applied."""
        if not self.has_compensation:
            return field
        values = np.empty_like(field.values)
        thread_map(lambda i: np.copyto(values[i], field.values[i]), range(len(values)))
        compensated = replace(field, values=values)
        _filter(compensated, self.compensation)
        # Where the ringing is negligible, zeros let the transforms skip whole rows.
        least = ROUNDING * compensated.largest
        thread_map(lambda i: _drop_below(values[i], least), range(len(values)))
        return compensated

    def interlace(self, field: Field, shifted: Field) -> Field:
        """The mean of ``field`` and of ``shifted``, which is painted half a cell on, moved back.

        It takes the place of ``shifted``.
        """
        _filter(shifted, lambda phase: np.exp(0.5j * phase), self.complex_mesh)

        def average(i: int) -> None:
            shifted.values[i] += field.values[i]
            shifted.values[i] /= 2

        thread_map(average, range(len(field.values)))
        return replace(field, values=shifted.values)


@compiled
def _drop_below(plane: NDArray, least: float) -> None:
    for j in range(plane.shape[0]):
        for k in range(plane.shape[1]):
            plane[j, k] = plane[j, k] if abs(plane[j, k]) > least else 0.0


def _filter(field: Field, factor: Callable[[NDArray], NDArray], real_part: bool = False) -> None:
    """Multiply each of the field's modes by factor(k cell) for each axis, in place.

    On the Nyquist planes a complex factor is ambiguous. It is applied as on pmesh's real
    meshes, or with ``real_part`` so as to give the real part of a complex mesh.
    """
    shape = field.lattice.shape
    x, y, z = (factor(2 * np.pi * frequencies(count) / count) for count in shape)
    kx, kz = np.arange(shape[0]), np.arange(shape[2] // 2 + 1)
    across = np.outer(x, z[kz])
    mirrored = np.outer(x[-kx], z[-kz]).conj()

    def at(ky: int) -> NDArray:
        return (y[ky] * across + y[-ky].conj() * mirrored) / 2 if real_part else y[ky] * across

    Transform(field.comm, shape).filter(field.values, at)
