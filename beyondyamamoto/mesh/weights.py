"""Weighting a field as it enters a transform, so that no weighted field is stored."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.couplings import Harmonic
from ..maths.harmonics import polar_series
from ..maths.jit import compiled
from ..maths.kernel_fit import RadialBasis
from .field import Field


class WeightedField:
    """A ``field`` as it is. A subclass stands for the field times each of several weights.

    Attributes
    ----------
    count : int
        The number of weights.
    z_functions : int
        How many functions must be transformed along z. Each weight is a sum of those, times
        factors that do not depend on z.
    """

    count = 1
    z_functions = 1

    def __init__(self, field: Field) -> None:
        self.field = field

    def weigh(self, plane: int, rows: slice, scale: float, out: NDArray) -> None:
        """Write some rows of the field times each of the ``z_functions``.

        Parameters
        ----------
        plane, rows
            Which of this rank's planes, and which of its rows along z.
        scale : float
            By which the field is divided.
        out : ndarray, (rows, z functions, nz or more)
            Whose padding is left as it is.
        """
        values = self.field.values[plane, rows]
        np.divide(values, scale, out=out[:, 0, : values.shape[1]])

    def combine(self, x: int, along_z: NDArray, out: NDArray) -> None:
        """Turn the transforms of the ``z_functions`` into those of the weights, for one kz.

        Parameters
        ----------
        x : int
            The index of a plane of the whole lattice.
        along_z : ndarray, (z functions, ny)
            The transforms.
        out : ndarray, (weights, ny or more)
            Whose padding is left as it is.
        """
        out[:, : along_z.shape[1]] = along_z

    def _rows(self, plane: int, rows: slice) -> tuple[NDArray, ...]:
        """The values, the spans that are not 0, x^2 + y^2 of each row, and z."""
        field = self.field
        across = field.x[plane] ** 2 + field.lattice.axis(1)[rows] ** 2
        return field.values[plane, rows], field.spans[plane, rows], across, field.lattice.axis(2)


class RadialFields(WeightedField):
    """A field times each function of a radial basis.

    Parameters
    ----------
    field : Field
        The field.
    basis : RadialBasis
        The functions. Outside its range they keep their value at its ends.
    count : int
        How many of them.
    taper : float
        The field falls to 0 over this many Mpc/h below the basis's range, and at the top of it.
        A sharp cut would turn the ringing of compensation into large-scale power.
    """

    def __init__(self, field: Field, basis: RadialBasis, count: int, taper: float) -> None:
        super().__init__(field)
        self.count = self.z_functions = count
        self._limits = (float(basis.r_min), float(basis.r_max), float(taper))
        self._power = basis.power

    def weigh(self, plane: int, rows: slice, scale: float, out: NDArray) -> None:
        _radial_rows(*self._rows(plane, rows), self._limits, self._power, scale, out)


class HarmonicFields(WeightedField):
    """A field times each of some weights (r / unit)^power Y_Jm(r).

    Y_Jm is cos(m phi) or sin(m phi), which is constant along z, times a sum of cos(n theta) and
    sin(n theta) with n up to J. So 2 J + 1 transforms along z serve all (J + 1)^2 harmonics.

    Parameters
    ----------
    field : Field
        The field.
    harmonics : sequence of Harmonic
        The weights, which all have one power.
    unit : float
        A distance in Mpc/h that keeps the powers near 1.
    r_min : float, default 0
        The weights are 0 within this distance of the observer, and on the observer.
    """

    def __init__(
        self, field: Field, harmonics: Sequence[Harmonic], unit: float, r_min: float = 0.0
    ) -> None:
        super().__init__(field)
        (self._power,) = {harmonic.power for harmonic in harmonics}
        degree = max(harmonic.degree for harmonic in harmonics)
        self.count = len(harmonics)
        self.z_functions = 2 * degree + 1
        self._limits = (float(unit), max(r_min, SINGLE_ROUNDING * min(field.lattice.cell)))
        self._series = np.array([polar_series(J, abs(m), degree) for _, J, m in harmonics])
        self._m = np.array([harmonic.m for harmonic in harmonics])

    def weigh(self, plane: int, rows: slice, scale: float, out: NDArray) -> None:
        _polar_rows(*self._rows(plane, rows), self._limits, self._power, scale, out)

    def combine(self, x: int, along_z: NDArray, out: NDArray) -> None:
        real = along_z.real.dtype
        azimuth = _azimuth(self.field.lattice, real)[x]
        series = self._series.astype(real, copy=False)
        _with_azimuths(along_z.view(real), series, self._m, azimuth, out.view(real))

    def in_space(self) -> Field:
        """The field times the first of the weights."""
        field = self.field
        values = np.empty_like(field.values)
        functions = np.empty((values.shape[1], self.z_functions, values.shape[2]))
        m = self._m[0]
        for i, x in enumerate(field.x):
            self.weigh(i, slice(None), 1.0, functions)
            azimuthal = (np.sin if m < 0 else np.cos)(abs(m) * np.arctan2(field.lattice.axis(1), x))
            values[i] = self._series[0] @ functions * azimuthal[:, None]
        return replace(field, values=values)


@lru_cache(maxsize=1)
def _azimuth(lattice: Any, dtype: Any) -> NDArray:
    """cos phi and sin phi on a ``lattice``, each twice, for complex numbers: (nx, 2, 2 ny)."""
    phi = np.arctan2(lattice.axis(1), lattice.axis(0)[:, None])
    return np.stack([np.cos(phi), np.sin(phi)], axis=1).astype(dtype).repeat(2, axis=2)


@compiled
def _write_series(
    t: NDArray, now: NDArray, following: NDArray, out: NDArray, first: int, last: int, start: int
) -> None:
    """Fill rows of ``out`` from the column ``start``, by u_n+1 = 2 t u_n - u_n-1."""
    for n in range(first, last):
        target = out[n, start : start + len(t)]
        for i in range(len(t)):
            value = now[i]
            target[i] = value
            now[i] = following[i]
            following[i] = 2 * t[i] * following[i] - value


@compiled
def _radial_rows(
    values: NDArray,
    spans: NDArray,
    across: NDArray,
    z: NDArray,
    limits: tuple[float, float, float],
    power: int,
    scale: float,
    out: NDArray,
) -> None:
    r_min, r_max, taper = limits
    inner_slope = 1 / max(min(taper, r_min), SINGLE_ROUNDING * taper)
    log_range = np.log(r_max / r_min)
    zeroth, first, argument = np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    for j in range(len(values)):
        start, stop = spans[j]
        out[j, :, :start] = 0
        out[j, :, stop : len(z)] = 0
        depth = z[start:stop]
        source = values[j, start:stop]
        t = argument[: stop - start]  # of the Chebyshev polynomials
        for i in range(len(t)):
            r = np.sqrt(across[j] + depth[i] * depth[i])
            ramp = max(min(1 + (r - r_min) * inner_slope, (r_max - r) / taper, 1.0), 0.0)
            zeroth[i] = source[i] / scale * ramp * ramp * (3 - 2 * ramp)
            t[i] = min(max(r, r_min), r_max)
        for _ in range(power):
            for i in range(len(t)):
                zeroth[i] *= r_min / t[i]
        if power:
            for i in range(len(t)):
                t[i] = (2 * t[i] - r_min - r_max) / (r_max - r_min)
        else:
            for i in range(len(t)):
                t[i] = 2 * np.log(t[i] / r_min) / log_range - 1 if zeroth[i] else 0.0
        for i in range(len(t)):
            first[i] = zeroth[i] * t[i]
        _write_series(t, zeroth, first, out[j], 0, out.shape[1], start)


@compiled
def _polar_rows(
    values: NDArray,
    spans: NDArray,
    across: NDArray,
    z: NDArray,
    limits: tuple[float, float],
    power: int,
    scale: float,
    out: NDArray,
) -> None:
    """The field times r^power, and times cos(n theta) from n = 0 and then sin(n theta) from 1."""
    unit, cut = limits
    degree = out.shape[1] // 2
    cosines, inverse_r, weighted = np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    now, following = np.empty(len(z)), np.empty(len(z))
    for j in range(len(values)):
        start, stop = spans[j]
        out[j, :, :start] = 0
        out[j, :, stop : len(z)] = 0
        depth = z[start:stop]
        source = values[j, start:stop]
        cosine = cosines[: stop - start]
        for i in range(len(cosine)):
            r = np.sqrt(across[j] + depth[i] * depth[i])
            inverse_r[i] = 1 / max(r, cut)
            cosine[i] = depth[i] * inverse_r[i]
            weighted[i] = source[i] / scale if r > cut else 0.0
        for _ in range(power):
            for i in range(len(cosine)):
                weighted[i] /= unit * inverse_r[i]
        for _ in range(-power):
            for i in range(len(cosine)):
                weighted[i] *= unit * inverse_r[i]
        for i in range(len(cosine)):
            now[i] = weighted[i]
            following[i] = weighted[i] * cosine[i]
        _write_series(cosine, now, following, out[j], 0, degree + 1, start)
        from_axis = np.sqrt(across[j])
        for i in range(len(cosine)):
            now[i] = weighted[i] * from_axis * inverse_r[i]
            following[i] = 2 * now[i] * cosine[i]
        _write_series(cosine, now, following, out[j], degree + 1, out.shape[1], start)


@compiled
def _with_azimuths(
    polar: NDArray, series: NDArray, orders: NDArray, azimuth: NDArray, out: NDArray
) -> None:
    """Each row of ``series`` times the ``polar`` functions, times cos(m phi) or sin(-m phi)."""
    length = polar.shape[1]
    highest = len(polar) // 2
    cosines = np.empty((highest + 1, length), polar.dtype)
    sines = np.empty((highest + 1, length), polar.dtype)
    for i in range(length):
        cosines[0, i], sines[0, i] = 1, 0
    for m in range(1, highest + 1):
        for i in range(length):
            cosines[m, i] = cosines[m - 1, i] * azimuth[0, i] - sines[m - 1, i] * azimuth[1, i]
        for i in range(length):
            sines[m, i] = sines[m - 1, i] * azimuth[0, i] + cosines[m - 1, i] * azimuth[1, i]
    total = np.empty(length, polar.dtype)
    for row, m in enumerate(orders):
        total[:] = 0
        for n in range(len(polar)):
            coefficient = series[row, n]
            if coefficient:
                for i in range(length):
                    total[i] += coefficient * polar[n, i]
        wave = sines[-m] if m < 0 else cosines[m]
        for i in range(length):
            out[row, i] = total[i] * wave[i]
