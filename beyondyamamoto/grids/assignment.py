"""A mass-assignment scheme, and the filters that undo its smoothing and aliasing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from pmesh.window import methods

from ..maths.jit import compiled
from ..options.checks import ROUNDING
from .field import Field
from .threads import thread_map
from .transform import Transform, frequencies

# The sum over aliases of the squared window, as a polynomial in sin^2(k cell / 2)
# (Jing 2005, eq. 20). nbodykit compensates these resamplers and no others.
_ALIAS_SUMS = {"cic": (1, -2 / 3), "tsc": (1, -1, 2 / 15), "pcs": (1, -4 / 3, 2 / 5, -4 / 315)}
_RINGING_CELLS = 4  # beyond the painted mass, in which the compensation's ringing dies away
_HALF_DIAGONAL = 0.87  # of a unit cell, rounded up: how far an object is from its nearest node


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
        return max(self.support / 2, _HALF_DIAGONAL)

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
        values = _filtered(field, self.compensation)
        # Where the ringing is negligible, zeros let the transforms skip whole rows.
        largest = max(values.max(initial=0), -values.min(initial=0))
        least = ROUNDING * field.comm.allreduce(largest, MPI.MAX)
        thread_map(lambda i: _drop_below(values[i], least), range(len(values)))
        return replace(field, values=values)

    def interlace(self, field: Field, shifted: Field) -> Field:
        """The mean of ``field`` and of ``shifted``, which is painted half a cell on, moved back."""
        values = _filtered(shifted, lambda phase: np.exp(0.5j * phase), self.complex_mesh)
        values += field.values
        values /= 2
        return replace(field, values=values)


@compiled
def _drop_below(plane: NDArray, least: float) -> None:
    for j in range(plane.shape[0]):
        for k in range(plane.shape[1]):
            plane[j, k] = plane[j, k] if abs(plane[j, k]) > least else 0.0


def _filtered(
    field: Field, factor: Callable[[NDArray], NDArray], real_part: bool = False
) -> NDArray:
    """The field's values, after each mode is multiplied by factor(k cell) for each axis.

    On the Nyquist planes a complex factor is ambiguous. It is applied as on pmesh's real
    meshes, or with ``real_part`` so as to give the real part of a complex mesh.
    """
    shape = field.lattice.shape
    transform = Transform(field.comm, shape[0], shape)
    x, y, z = (factor(2 * np.pi * frequencies(count) / count) for count in shape)
    spectrum = transform.forward(field)
    across = y[transform.ky, None] * z[: len(transform.kz)]
    mirrored = (y[-transform.ky, None] * z[-np.array(transform.kz)]).conj()

    def multiply(i: int) -> None:
        if real_part:
            spectrum[i] *= (x[i] * across + x[-i].conj() * mirrored) / 2
        else:
            spectrum[i] *= x[i] * across

    thread_map(multiply, range(len(spectrum)))
    return transform.inverse(spectrum)
