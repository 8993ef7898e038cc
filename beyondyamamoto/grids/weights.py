"""Weighting a field as it enters a transform, so that no weight is stored as a mesh."""

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import Harmonic
from ..maths.harmonics import polar
from ..maths.jit import compiled
from .field import Field
from .transform import Weigh


@compiled
def _harmonic_rows(
    values: NDArray, spans: NDArray, x: float, y: NDArray, z: NDArray, weight: Harmonic, cut: float, out: NDArray
) -> None:
    power, degree, m = weight
    inverse, cosine, q, work = np.empty(len(z)), np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    for j in range(len(out)):
        start, stop = spans[j]
        out[j, :start] = 0
        out[j, stop : len(z)] = 0
        if start == stop:
            continue
        n, across = stop - start, x * x + y[j] * y[j]
        depth, source, target = z[start:stop], values[j, start:stop], out[j, start:stop]
        for i in range(n):
            square = across + depth[i] * depth[i]
            inverse[i] = 1 / np.sqrt(square) if square > cut * cut else 0.0
            cosine[i] = depth[i] * inverse[i]
        polar(degree, abs(m), cosine[:n], q, work)
        turn = complex(1)
        for _ in range(abs(m)):
            turn *= complex(x, y[j])
            for i in range(n):
                q[i] *= inverse[i]
        if power:
            for i in range(n):
                work[i] = inverse[i] * (across + depth[i] * depth[i]) if power > 0 else inverse[i]
            for _ in range(abs(power)):
                for i in range(n):
                    q[i] *= work[i]
        longitude = turn.imag if m < 0 else turn.real
        for i in range(n):
            target[i] = source[i] * q[i] * longitude if inverse[i] > 0 else 0.0


def harmonic(field: Field, weight: Harmonic, unit: float, cut: float = 0.0) -> Weigh:
    """(r / unit)^power Y(r), and 0 within ``cut`` of the observer, where a node has no direction."""
    x, y, z = field.x / unit, field.lattice.axis(1) / unit, field.lattice.axis(2) / unit
    cut = max(cut, 1e-6 * min(field.lattice.cell)) / unit

    def weigh(field: Field, plane: int, row: int, out: NDArray) -> None:
        _harmonic_rows(field.values[plane, row:], field.spans[plane, row:], x[plane], y[row:], z, weight, cut, out)

    return weigh


@compiled
def _chebyshev_rows(values: NDArray, spans: NDArray, t: NDArray, degree: int, out: NDArray) -> None:
    nz = values.shape[1]
    lower, upper = np.empty(nz), np.empty(nz)
    bits = 0
    while degree >> bits:
        bits += 1
    for j in range(len(out)):
        start, stop = spans[j]
        out[j, :start] = 0
        out[j, stop:nz] = 0
        x, source, target = t[j, start:stop], values[j, start:stop], out[j, start:stop]
        for i in range(len(x)):
            lower[i], upper[i] = 1.0, x[i]
        # From T_n and T_n+1, each bit of the degree gives T_2n and T_2n+1, or T_2n+1 and T_2n+2.
        for bit in range(bits - 1, -1, -1):
            if degree >> bit & 1:
                for i in range(len(x)):
                    lower[i], upper[i] = 2 * lower[i] * upper[i] - x[i], 2 * upper[i] * upper[i] - 1
            else:
                for i in range(len(x)):
                    lower[i], upper[i] = 2 * lower[i] * lower[i] - 1, 2 * lower[i] * upper[i] - x[i]
        for i in range(len(x)):
            target[i] = source[i] * lower[i]


def chebyshev(t: NDArray, envelope: NDArray | None, degree: int) -> Weigh:
    """envelope * T_degree(t), where both arrays have the shape of the field's values."""

    def weigh(field: Field, plane: int, row: int, out: NDArray) -> None:
        rows = plane, slice(row, row + len(out))
        values = field.values[rows] if envelope is None else field.values[rows] * envelope[rows]
        _chebyshev_rows(values, field.spans[rows], t[rows], degree, out)

    return weigh


def weighted(field: Field, weigh: Weigh) -> Field:
    """The field with a weight applied."""
    values = np.empty_like(field.values)
    for i, plane in enumerate(values):
        weigh(field, i, 0, plane)
    return Field(field.lattice, field.comm, values)
