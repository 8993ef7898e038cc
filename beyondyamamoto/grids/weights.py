"""Weighting a field as it enters a transform, so that no weighted field is stored."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable, ClassVar, Iterator

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import Harmonic
from ..maths.harmonics import fill_polar_factor
from ..maths.jit import compiled
from ..maths.kernel_fit import RadialBasis
from ..options.checks import SINGLE_ROUNDING
from .field import Field

# weighting(field, plane, first_row, out) writes rows of one weighted plane to the start of the
# rows of out.
Weighting = Callable[[Field, int, int, NDArray], None]


def unweighted(field: Field, plane: int, first_row: int, out: NDArray) -> None:
    """The `Weighting` by 1."""
    out[:, : field.values.shape[2]] = field.values[plane, first_row : first_row + len(out)]


def weighted(field: Field, weighting: Weighting) -> Field:
    """The ``field`` with a ``weighting`` applied."""
    values = np.empty_like(field.values)
    for i, plane in enumerate(values):
        weighting(field, i, 0, plane)
    return replace(field, values=values)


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
    cut = max(r_min, SINGLE_ROUNDING * min(field.lattice.cell)) / unit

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


@dataclass(frozen=True)
class WeightedField:
    """A field, either as it is or times each function of a radial basis.

    Parameters
    ----------
    field : Field
        The field.
    basis : RadialBasis, optional
        The functions. Outside its range they keep their value at its ends.
    count : int, default 1
        How many of them.
    taper : float, optional
        With a basis, the field falls to 0 over this many Mpc/h below its range, and at the top of
        it, as in `Field.tapered`.
    """

    WORK_PLANES: ClassVar[int] = 3  # the planes of work space that it needs

    field: Field
    basis: RadialBasis | None = None
    count: int = 1
    taper: float = 0.0

    def planes(self, plane: int, rows: slice, space: NDArray) -> Iterator[NDArray]:
        """Some ``rows`` of one ``plane`` with each weight in turn, written in ``space``."""
        field = self.field
        lower, upper, argument = space
        if self.basis is None:
            unweighted(field, plane, rows.start, lower)
            yield lower
            return
        basis = self.basis
        spans = field.spans[plane, rows]
        across = field.x[plane] ** 2 + field.lattice.axis(1)[rows] ** 2
        limits = (basis.r_min, basis.r_max, self.taper)
        z = field.lattice.axis(2)
        _first_degrees(field.values[plane, rows], spans, across, z, limits, basis.power, *space)
        for degree in range(self.count):
            if degree > 1:
                _next_degree(spans, argument, upper, lower)
            yield lower
            lower, upper = upper, lower


@compiled
def _first_degrees(
    values: NDArray,
    spans: NDArray,
    across: NDArray,
    z: NDArray,
    limits: tuple[float, float, float],
    power: int,
    zeroth: NDArray,
    first: NDArray,
    argument: NDArray,
) -> None:
    """The tapered values times u_0 and u_1, and the argument t of the Chebyshev polynomials."""
    r_min, r_max, taper = limits
    inner_slope = 1 / max(min(taper, r_min), SINGLE_ROUNDING * taper)
    log_range = np.log(r_max / r_min)
    for j in range(len(values)):
        start, stop = spans[j]
        zeroth[j, : len(z)] = 0
        first[j, : len(z)] = 0
        depth = z[start:stop]
        source = values[j, start:stop]
        weighted = zeroth[j, start:stop]
        t = argument[j, start:stop]
        for i in range(len(t)):
            r = np.sqrt(across[j] + depth[i] * depth[i])
            ramp = max(min(1 + (r - r_min) * inner_slope, (r_max - r) / taper, 1.0), 0.0)
            weighted[i] = source[i] * ramp * ramp * (3 - 2 * ramp)
            t[i] = min(max(r, r_min), r_max)
        for _ in range(power):
            for i in range(len(t)):
                weighted[i] *= r_min / t[i]
        if power:
            for i in range(len(t)):
                t[i] = (2 * t[i] - r_min - r_max) / (r_max - r_min)
        else:
            for i in range(len(t)):
                t[i] = 2 * np.log(t[i] / r_min) / log_range - 1 if weighted[i] else 0.0
        target = first[j, start:stop]
        for i in range(len(t)):
            target[i] = weighted[i] * t[i]


@compiled
def _next_degree(spans: NDArray, argument: NDArray, last: NDArray, before: NDArray) -> None:
    """T_n+1 = 2 t T_n - T_n-1, written over the last of these."""
    for j in range(len(spans)):
        start, stop = spans[j]
        t = argument[j, start:stop]
        source = last[j, start:stop]
        target = before[j, start:stop]
        for i in range(len(t)):
            target[i] = 2 * t[i] * source[i] - target[i]
