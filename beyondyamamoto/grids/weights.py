"""Weighting a field as it enters a transform, so that no weighted field is stored."""

from __future__ import annotations

from typing import Callable

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import Harmonic
from ..maths.harmonics import fill_polar_factor
from ..maths.jit import compiled
from ..maths.kernel_fit import RadialBasis
from .field import Field

# weighting(field, plane, first_row, out) writes rows of one weighted plane to the start of the
# rows of out.
Weighting = Callable[[Field, int, int, NDArray], None]

_ON_OBSERVER = 1e-6  # cells: a node this near the observer has no direction


def unweighted(field: Field, plane: int, first_row: int, out: NDArray) -> None:
    """The `Weighting` by 1."""
    out[:, : field.values.shape[2]] = field.values[plane, first_row : first_row + len(out)]


def weighted(field: Field, weighting: Weighting) -> Field:
    """The ``field`` with a ``weighting`` applied."""
    values = np.empty_like(field.values)
    for i, plane in enumerate(values):
        weighting(field, i, 0, plane)
    return Field(field.lattice, field.comm, values)


def harmonic_weighting(
    field: Field, weight: Harmonic, unit: float, r_min: float = 0.0
) -> Weighting:
    """The weighting by (r / unit)^power Y(r).

    Parameters
    ----------
    field : Field
        A field on the nodes to be weighted.
    weight : Harmonic
        The power and the harmonic.
    unit : float
        A distance in Mpc/h that keeps the powers near 1.
    r_min : float, default 0
        The weight is 0 within this distance of the observer, and on the observer.
    """
    x = field.x / unit
    y = field.lattice.axis(1) / unit
    z = field.lattice.axis(2) / unit
    cut = max(r_min, _ON_OBSERVER * min(field.lattice.cell)) / unit

    def weighting(field: Field, plane: int, first_row: int, out: NDArray) -> None:
        values = field.values[plane, first_row:]
        spans = field.spans[plane, first_row:]
        _harmonic_rows(values, spans, x[plane], y[first_row:], z, weight, cut, out)

    return weighting


@compiled
def _harmonic_rows(
    values: NDArray,
    spans: NDArray,
    x: float,
    y: NDArray,
    z: NDArray,
    weight: Harmonic,
    cut: float,
    out: NDArray,
) -> None:
    power, degree, m = weight
    inverse_r = np.empty(len(z))
    cosine = np.empty(len(z))
    factor = np.empty(len(z))
    scratch = np.empty(len(z))
    for j in range(len(out)):
        start, stop = spans[j]
        out[j, :start] = 0
        out[j, stop : len(z)] = 0
        if start == stop:
            continue
        count = stop - start
        across = x * x + y[j] * y[j]
        depth = z[start:stop]
        for i in range(count):
            r_squared = across + depth[i] * depth[i]
            inverse_r[i] = 1 / np.sqrt(r_squared) if r_squared > cut * cut else 0.0
            cosine[i] = depth[i] * inverse_r[i]
        fill_polar_factor(degree, abs(m), cosine[:count], factor, scratch)
        azimuthal = complex(1)  # (x + iy)^|m|
        for _ in range(abs(m)):
            azimuthal *= complex(x, y[j])
            for i in range(count):
                factor[i] *= inverse_r[i]
        if power:
            for i in range(count):
                r_squared = across + depth[i] * depth[i]
                scratch[i] = inverse_r[i] * r_squared if power > 0 else inverse_r[i]
            for _ in range(abs(power)):
                for i in range(count):
                    factor[i] *= scratch[i]
        longitude = azimuthal.imag if m < 0 else azimuthal.real
        source = values[j, start:stop]
        target = out[j, start:stop]
        for i in range(count):
            target[i] = source[i] * factor[i] * longitude if inverse_r[i] > 0 else 0.0


def radial_weightings(field: Field, basis: RadialBasis, size: int) -> list[Weighting]:
    """The weightings by each function of a radial basis.

    Parameters
    ----------
    field : Field
        A field on the nodes to be weighted.
    basis : RadialBasis
        The functions. Outside its range they keep their value at its ends.
    size : int
        How many of them.
    """
    argument = np.empty_like(field.values)
    envelope = np.empty_like(argument) if basis.power else None
    for plane, r in enumerate(field.distances()):
        r = np.clip(r, basis.r_min, basis.r_max)
        argument[plane] = basis.argument(r)
        if envelope is not None:
            envelope[plane] = basis.envelope(r)

    def of_degree(degree: int) -> Weighting:
        def weighting(field: Field, plane: int, first_row: int, out: NDArray) -> None:
            rows = (plane, slice(first_row, first_row + len(out)))
            values = field.values[rows] if envelope is None else field.values[rows] * envelope[rows]
            _chebyshev_rows(values, field.spans[rows], argument[rows], degree, out)

        return weighting

    return [of_degree(degree) for degree in range(size)]


@compiled
def _chebyshev_rows(
    values: NDArray, spans: NDArray, argument: NDArray, degree: int, out: NDArray
) -> None:
    nz = values.shape[1]
    lower = np.empty(nz)  # T_n
    upper = np.empty(nz)  # T_n+1
    bits = 0
    while degree >> bits:
        bits += 1
    for j in range(len(out)):
        start, stop = spans[j]
        out[j, :start] = 0
        out[j, stop:nz] = 0
        t = argument[j, start:stop]
        for i in range(len(t)):
            lower[i] = 1.0
            upper[i] = t[i]
        # Each bit of the degree takes n to 2n + 1 if it is set, and to 2n if not.
        for bit in range(bits - 1, -1, -1):
            if degree >> bit & 1:
                for i in range(len(t)):
                    lower[i] = 2 * lower[i] * upper[i] - t[i]
                    upper[i] = 2 * upper[i] * upper[i] - 1
            else:
                for i in range(len(t)):
                    upper[i] = 2 * lower[i] * upper[i] - t[i]
                    lower[i] = 2 * lower[i] * lower[i] - 1
        source = values[j, start:stop]
        target = out[j, start:stop]
        for i in range(len(t)):
            target[i] = source[i] * lower[i]
