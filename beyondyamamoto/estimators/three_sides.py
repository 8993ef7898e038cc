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

_DRAWS = 20000  # nodes sampled to find the survey's shape
_FADE = 3  # cells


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


def with_monopole(kernel: Kernel, monopole: NDArray, rows: NDArray) -> NDArray:
    """The monopole and the kernel's rows as (terms, 1 + poles, n). The monopole has one term only."""
    multipoles = np.zeros((kernel.terms, 1 + len(kernel.poles), len(monopole)))
    multipoles[0, 0], multipoles[:, 1:] = monopole, rows.reshape(kernel.terms, len(kernel.poles), len(monopole))
    return multipoles


def _range(fields: list[Field], tolerance: float) -> tuple[float, float, float]:
    """The distances to fit, and the share of the pairs that is left out for coming too near the observer."""
    inner, outer, core = min(field.inner for field in fields), max(field.outer for field in fields), 0.0
    if inner < outer / 8:
        edges = np.geomspace(max(inner, outer / 100), outer / 8, 24)
        sums = np.array([np.cumsum(field.radial_histogram(edges)) for field in fields])
        shares = 2 * (sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300)).max(axis=0)
        chosen = max(int(np.searchsorted(shares, tolerance / 4)) - 1, 0)
        inner, core = float(edges[chosen]), float(shares[chosen]) if edges[chosen] > inner else 0.0
    return inner, outer, core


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
    return [
        (i - 1, j - 1, 0, 0, 0),
        *((i + a, j + b, i + b, j + a, sign if i != j or sign < 0 else 0) for a, b, sign in pairs),
    ]


def lag_sums(shells: Shells, fields: list[Field], pairs: list[tuple[int, int]], request: Request) -> LagSums:
    """Sum over the pairs between ``fields[i]`` and ``fields[j]``, for each (i, j) of ``pairs``."""
    kernel, radii, fade = request.kernel, shells.radii, _FADE * max(shells.lattice.cell)
    cross = request.cross and any(i != j for i, j in pairs)
    signs = tuple(sign for sign in (1, -1)[: 1 + cross] if kernel.poles and kernel.has_part(sign))
    low, high = (
        max(request.low, radii[1]) * (1 - 1e-9),
        min(radii[-1], 2 * (max(f.outer for f in fields) + fade)) * (1 + 1e-9),
    )
    panels: list[Panel] = []
    cut, weights, size, core = fields, [], 0, 0.0
    if signs and low < high:
        inner, outer, core = _range(fields, request.tolerance)
        # Outside its range the fit is unbounded, so the ripples there are faded out.
        cut = [field.faded((max(inner - fade, 0), inner), (outer, outer + fade)) for field in fields]
        # A power spectrum sums the fit's errors as noise, in which the squares of the weights count.
        sample = np.concatenate([field.sample(_DRAWS // len(cut), 2 if request.k_edges else 1) for field in cut])
        geometry = Geometry.from_sample(sample, inner, outer + fade)
        tolerance = max(request.tolerance - core, core)
        problem = Problem(kernel, geometry, signs, tolerance, shells.slack, request.k_edges, request.leniency)
        basis, panels = problem.solve(low, high, partial(spread, shells.comm))
        size = max(panel.size for panel in panels)
        weights = _radial_weights(fields[0], basis, size)
    inputs: list[tuple[Field, Weigh]] = []
    for whole, part in zip(fields, cut, strict=True):
        inputs += [(whole, unweighted), *((part, weigh) for weigh in weights)]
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
