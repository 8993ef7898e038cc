"""Sums over pairs of L_l(mu) at each separation, with no harmonics and no expansion in angle.

mu depends only on the pair's two distances and its separation. ``maths.lowrank`` writes any
such function as products of radial functions, and each product is one correlation.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import spread
from ..grids.field import Field
from ..grids.lags import Shells
from ..grids.transform import Weigh, unweighted
from ..grids.weights import chebyshev
from ..maths.geometry import Geometry
from ..maths.lowrank import Basis, Panel, Problem, pairs_of
from ..maths.triangles import Kernel

_DRAWS = 20000


@dataclass(frozen=True)
class Request:
    """What to sum over the pairs."""

    kernel: Kernel  # with every l above 0
    cross: bool  # if false, the sums are averaged over the two orders of each pair
    low: float  # the least separation at which the kernel is needed
    tolerance: float
    k_edges: tuple[float, ...] = ()  # these two as for lowrank.Problem
    leniency: tuple[int, ...] = (1,)


@dataclass(frozen=True)
class LagSums:
    """Sums of w1 w2 over the pairs on each shell, for each pair of fields."""

    radii: NDArray  # (shells,)
    monopole: NDArray  # (pairs of fields, shells)
    rows: NDArray  # (pairs of fields, rows of the kernel, shells)
    error: NDArray  # (shells,) the mean error of the kernel for one pair
    functions: int  # the number of radial functions it took


def _geometry(fields: list[Field], tolerance: float) -> tuple[Geometry, float]:
    """The spread of the pairs, and the share of them that come too near the observer to be fitted."""
    inner, outer, core = min(field.inner for field in fields), max(field.outer for field in fields), 0.0
    if inner < outer / 8:
        edges = np.geomspace(max(inner, outer / 100), outer / 8, 24)
        sums = np.array([np.cumsum(field.radial_histogram(edges)) for field in fields])
        shares = 2 * (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)).max(axis=0)
        chosen = max(int(np.searchsorted(shares, tolerance / 4)) - 1, 0)
        inner, core = float(edges[chosen]), float(shares[chosen]) if edges[chosen] > inner else 0.0
    points = np.concatenate([field.sample(_DRAWS // len(fields)) for field in fields])
    return Geometry.from_sample(points, inner, outer), core


def _radial_weights(field: Field, basis: Basis, size: int) -> list[Weigh]:
    t = np.empty_like(field.values)
    envelope = np.empty_like(t) if basis.power else None
    for i, r in enumerate(field.radii()):
        t[i], factor = basis.variables(np.clip(r, basis.inner, basis.outer))
        if envelope is not None:
            envelope[i] = factor
    return [chebyshev(t, envelope, degree) for degree in range(size)]


def _products(first: int, second: int, size: int, signs: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Rows for ``Shells.correlate``: the monopole, then each (a, b) of each symmetry."""
    i, j = first * (size + 1) + 1, second * (size + 1) + 1
    pairs = [(a, b, sign) for sign in signs for a, b in zip(*pairs_of(size, sign), strict=True)]
    return [(i - 1, j - 1, 0, 0, 0), *((i + a, j + b, i + b, j + a, sign * (i != j)) for a, b, sign in pairs)]


def lag_sums(shells: Shells, fields: list[Field], pairs: list[tuple[int, int]], request: Request) -> LagSums:
    """Sum over the pairs between ``fields[i]`` and ``fields[j]``, for each (i, j) of ``pairs``."""
    kernel, radii = request.kernel, shells.radii
    signs = tuple(sign for sign in (1, -1)[: 1 + request.cross] if kernel.poles and kernel.has_part(sign))
    low, high = max(request.low, radii[1]) * (1 - 1e-9), min(radii[-1], 2 * max(f.outer for f in fields)) * (1 + 1e-9)
    panels: list[Panel] = []
    weights, size, core = [], 0, 0.0
    if signs and low < high:
        geometry, core = _geometry(fields, request.tolerance)
        tolerance = max(request.tolerance - core, core)
        problem = Problem(kernel, geometry, signs, tolerance, shells.slack, request.k_edges, request.leniency)
        basis, panels = problem.solve(low, high, partial(spread, shells.comm))
        size = max(panel.size for panel in panels)
        weights = _radial_weights(fields[0], basis, size)
    inputs = [(field, weigh) for field in fields for weigh in (unweighted, *weights)]
    products = np.array([row for pair in pairs for row in _products(*pair, size, signs)])
    sums = shells.correlate(inputs, products).reshape(len(pairs), -1, len(radii))

    rows, error = np.zeros((len(pairs), len(kernel.ells), len(radii))), np.zeros(len(radii))
    for panel in panels:
        inside, start = slice(*np.searchsorted(radii, [panel.low, panel.high])), 1
        error[inside] = panel.error + core
        for sign in signs:
            series = panel.series[sign]
            coupled = np.einsum("fps,pdr->frsd", sums[:, start : start + len(series), inside], series, optimize=True)
            rows[..., inside] += (coupled * panel.polynomials(radii[inside])).sum(axis=-1)
            start += len(pairs_of(size, sign)[0])
    rows[[i == j for i, j in pairs]] *= 2  # C_ab stood for C_ba as well
    return LagSums(radii, sums[:, 0], rows, error, size)
