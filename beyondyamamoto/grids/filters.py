"""Undoing what painting does to a field: interlacing and compensation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .field import Field
from .transform import Transform, frequencies

# The sum over aliases of the squared window, as a polynomial in sin^2(k cell / 2) (Jing 2005, eq. 20).
_ALIASES = {"cic": (1, -2 / 3), "tsc": (1, -1, 2 / 15), "pcs": (1, -4 / 3, 2 / 5, -4 / 315)}


def _filtered(field: Field, factor: Callable[[NDArray], NDArray], real_part: bool = False) -> NDArray:
    """The field's values, after each mode is multiplied by factor(k cell) for each axis.

    On the Nyquist planes a complex factor is ambiguous. It is applied as on pmesh's real meshes,
    or with ``real_part`` so as to give the real part of a complex mesh.
    """
    shape = field.lattice.shape
    transform = Transform(field.comm, shape[0], shape)
    x, y, z = (factor(2 * np.pi * frequencies(n) / n) for n in shape)
    spectrum = transform.forward(field)
    across = y[transform.ky, None] * z[: len(transform.kz)]
    mirrored = (y[-transform.ky, None] * z[-np.array(transform.kz)]).conj()
    for i, plane in enumerate(spectrum):
        plane *= (x[i] * across + x[-i].conj() * mirrored) / 2 if real_part else x[i] * across
    return transform.inverse(spectrum)


def interlace(field: Field, shifted: NDArray, complex_mesh: bool) -> Field:
    """The mean of a field and of the same objects painted half a cell further on, moved back."""
    values = _filtered(replace(field, values=shifted), lambda angle: np.exp(0.5j * angle), complex_mesh)
    values += field.values
    values /= 2
    return replace(field, values=values)


@dataclass(frozen=True)
class Brush:
    """How objects are painted."""

    resampler: str
    interlaced: bool = False
    complex_mesh: bool = False  # which changes interlacing on the Nyquist planes

    def compensation(self, angle: NDArray) -> NDArray:
        """nbodykit's correction along one axis, at k times the cell size. It has none for other resamplers."""
        if self.resampler not in _ALIASES:
            return np.ones_like(angle)
        aliases = _ALIASES[self.resampler]
        if self.interlaced:
            return np.sinc(angle / (2 * np.pi)) ** -len(aliases)
        return np.polynomial.polynomial.polyval(np.sin(angle / 2) ** 2, aliases) ** -0.5

    def compensate(self, field: Field) -> Field:
        """The field with the correction applied."""
        if self.resampler not in _ALIASES:
            return field
        values = _filtered(field, self.compensation)
        # The ripples die away from the survey. Where they are negligible, zeros let the transforms skip rows.
        least = 1e-9 * field.comm.allreduce(max(values.max(initial=0), -values.min(initial=0)), MPI.MAX)
        for plane in values:
            plane *= abs(plane) > least
        return replace(field, values=values)
