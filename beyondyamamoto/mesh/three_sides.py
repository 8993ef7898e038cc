"""Sums over pairs of any function of their triangle, with no harmonics and no series.

mu depends only on the pair's two distances and its separation. ``maths.kernel_fit`` writes any
such function as products of radial functions, and each product is one correlation.
"""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Sequence

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..checks import ROUNDING
from ..maths.geometry import NEAR_OBSERVER, Geometry
from ..maths.kernel_fit import EVEN, ODD, FitTarget, PanelFitter, Span, index_pairs
from ..maths.kernel_search import SIZES, SeparatedKernel, separate_kernel, with_mixing
from ..maths.points import Points
from ..messages import on_root
from ..parallel.collective import Comm, parallel_map
from .correlate import Product, correlate
from .field import Field
from .lags import LagShells
from .weights import RadialFields, WeightedField

_TAPER_CELLS = 3  # over which the ringing outside the fitted distances is brought to 0
# Nodes nearest the observer are left out: always within this share of the greatest distance,
# and further out, on one of this many steps, while they use at most this share of the tolerance.
_CORE = 1 / 100
_CORE_STEPS = 24
_CORE_ALLOWANCE = 1 / 4

_SPREAD_CELLS = 0.6  # the standard deviation by which painting spreads an object
_KEPT_FITS = 8

_fits: OrderedDict[Any, SeparatedKernel] = OrderedDict()  # the latest last


class FieldPair(NamedTuple):
    """Which of a list of fields hold the first and the second end of the pairs."""

    first: int
    second: int


@dataclass(frozen=True)
class ShellSums:
    """Sums of w1 w2 over the pairs on each shell, for each `FieldPair`.

    Attributes
    ----------
    separations : ndarray, (shells,)
        In Mpc/h.
    monopole : ndarray, (field pairs, shells)
        The plain sums.
    rows : ndarray, (field pairs, rows of the kernel, shells)
        The sums times the kernel.
    error : ndarray, (shells,)
        The mean error of the kernel for one pair.
    """

    separations: NDArray
    monopole: NDArray
    rows: NDArray
    error: NDArray


class _FittedRange(NamedTuple):
    r_min: float
    r_max: float
    left_out: float  # the share of the pairs that come too near the observer


def shell_sums(
    shells: LagShells,
    fields: Sequence[Field],
    pairs: Sequence[FieldPair],
    target: FitTarget,
    *,
    ordered: bool,
    shortest: float = 0.0,
    footprint: Points,
    plain_pairs: Sequence[FieldPair] = (),
) -> ShellSums:
    """Sum a kernel over pairs of nodes. Collective.

    Parameters
    ----------
    shells : LagShells
        The lags.
    fields : sequence of Field
        Compensated fields on the shells' lattice.
    pairs : sequence of FieldPair
        Between which of them to sum.
    target : FitTarget
        The kernel and its tolerance.
    ordered : bool
        If false, the sums are averaged over the two orders of each pair.
    shortest : float, default 0
        The least separation at which the kernel is needed, in Mpc/h.
    footprint : Points
        Objects that stand for the fields in the fit, the same on every rank.
    plain_pairs : sequence of FieldPair, optional
        Further pairs, of which only the monopole is wanted. They follow the others in it.
    """
    # Find which parts of the kernel are needed, and at which separations. The monopole needs none.
    kernel = target.kernel
    separations = shells.separations
    wanted = [EVEN, ODD] if ordered and any(i != j for i, j in pairs) else [EVEN]
    parities = tuple(parity for parity in wanted if kernel.has_part(parity))
    taper = _TAPER_CELLS * max(shells.lattice.cell)
    diameter = 2 * (max(field.r_max for field in fields) + taper)
    span = Span(
        max(shortest, shells.lattice.cell[0]) * (1 - ROUNDING),
        min(separations[-1], diameter) * (1 + ROUNDING),
    )
    inputs = [WeightedField(field) for field in fields]
    products = [Product(*pair) for pair in (*pairs, *plain_pairs)]
    monopoles = len(products)
    ends = {number: fields[number] for pair in pairs for number in pair}
    rows = np.zeros((len(pairs), len(kernel.ells), len(separations)))
    error = np.zeros(len(separations))
    if not parities or span.low >= span.high:
        return ShellSums(separations, correlate(shells, inputs, products), rows, error)

    # Write the kernel as products of radial functions, over the survey's own triangles.
    r_min, r_max, left_out = _fitted_range(list(ends.values()), target.tolerance)
    # Outside its range the fit is unbounded, so the ringing there must go.
    spread = _SPREAD_CELLS * np.random.default_rng(0).normal(size=footprint.position.shape)
    painted = footprint.position + spread * shells.lattice.cell
    geometry = Geometry.from_sample(painted, footprint.weight, r_min, r_max + taper)
    target = replace(target, tolerance=max(target.tolerance - left_out, left_out))
    fitter = PanelFitter(target, geometry, parities)
    fit = fitted_kernel(fields[0].comm, fitter, span, shells.padding.shape)

    # List the weighted fields to transform, and the products of them to bring back.
    first_inputs = {number: len(inputs) + fit.size * i for i, number in enumerate(ends)}
    inputs += [RadialFields(field, fit.basis, fit.size, taper) for field in ends.values()]
    blocks = [np.eye(monopoles)]
    places = {}
    for pair in pairs:
        for parity in parities:
            more = _products(first_inputs[pair.first], first_inputs[pair.second], fit.size, parity)
            products += more
            start = sum(map(len, blocks))
            blocks.append(np.eye(len(more)) if fit.mixing is None else fit.mixing[parity])
            places[pair, parity] = slice(start, start + len(blocks[-1]))
    mixing = None if fit.mixing is None else scipy.linalg.block_diag(*blocks)
    sums = correlate(shells, inputs, products, mixing)
    # Add up those correlations with the fit's coefficients at each separation.
    for pair, pair_rows in zip(pairs, rows):
        for parity in parities:
            pair_rows += _recombined(fit, parity, sums[places[pair, parity]], separations)
        if pair.first == pair.second:
            pair_rows *= 2  # C_ab stood for C_ba as well
    for panel in fit.panels:
        error[slice(*np.searchsorted(separations, panel.span))] = panel.error + left_out
    return ShellSums(separations, sums[:monopoles], rows, error)


def _fitted_range(fields: Sequence[Field], tolerance: float) -> _FittedRange:
    r_min = min(field.r_min for field in fields)
    r_max = max(field.r_max for field in fields)
    if r_min >= NEAR_OBSERVER * r_max:
        return _FittedRange(r_min, r_max, 0.0)
    cuts = np.geomspace(max(r_min, _CORE * r_max), NEAR_OBSERVER * r_max, _CORE_STEPS)
    within = np.array([np.cumsum(field.radial_histogram(cuts)) for field in fields])
    totals = np.maximum(within[:, -1:], np.finfo(float).tiny)
    pair_shares = 2 * (within[:, :-1] / totals).max(axis=0)  # either end may be inside
    chosen = max(int(np.searchsorted(pair_shares, _CORE_ALLOWANCE * tolerance)) - 1, 0)
    left_out = float(pair_shares[chosen]) if cuts[chosen] > r_min else 0.0
    return _FittedRange(float(cuts[chosen]), r_max, left_out)


def _products(first: int, second: int, size: int, parity: int) -> list[Product]:
    """C_ab + parity C_ba for each (a, b), given where each end's weighted fields start."""
    sign = 0 if first == second and parity == EVEN else parity  # there the two are equal
    return [
        Product(first + a, second + b, first + b, second + a, sign)
        for a, b in index_pairs(size, parity)
    ]


def _recombined(fit: SeparatedKernel, parity: int, sums: NDArray, separations: NDArray) -> NDArray:
    """sum_ab c_ab(Delta) C_ab(Delta) for one parity: (rows, shells)."""
    rows = np.zeros((fit.panels[0].coefficients[parity].shape[-1], len(separations)))
    for panel in fit.panels:
        inside = slice(*np.searchsorted(separations, panel.span))
        series = panel.coefficients[parity]
        by_degree = np.einsum("ps,pdr->rsd", sums[: len(series), inside], series, optimize=True)
        rows[:, inside] = (by_degree * panel.span.polynomials(separations[inside])).sum(axis=-1)
    return rows


def fitted_kernel(
    comm: Comm, fitter: PanelFitter, span: Span, padded_shape: tuple[int, ...]
) -> SeparatedKernel:
    """A fit, which is taken from the last few if any was made for the same input. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    fitter : PanelFitter
        The kernel, its tolerance and the survey.
    span : Span
        The range of separation.
    padded_shape : tuple of int
        Of the transforms.
    """
    nodes = np.prod(padded_shape, dtype=float)
    # Finding a mixing costs the fourth power of the number of radial functions. For the usual 10,
    # it pays on meshes from `mixed_nodes` up.
    largest_mixed = 10 * (nodes / Accuracy.current().mixed_nodes) ** (1 / 4)
    sizes_mixed = sum(size <= largest_mixed for size in SIZES)
    key = (fitter.target, fitter.geometry.key(), fitter.parities, span, sizes_mixed)
    fit: Any = _fits.pop(key, None)
    if comm.allreduce(fit is None, MPI.LOR):
        plain = separate_kernel(fitter, span, partial(parallel_map, comm))
        mixed = plain.size <= largest_mixed
        fit = on_root(comm, lambda: with_mixing(fitter, plain)) if mixed else plain
    _fits[key] = fit
    while len(_fits) > _KEPT_FITS:
        _fits.popitem(last=False)
    return fit
