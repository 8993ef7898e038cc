"""The power spectrum as its defining sum over pairs of j_l(k Delta) L_l(mu).

This is eq. 2.5, with the integral over the directions of k done by eq. A12.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..maths.bessel import bessel_sum, multipole_factors
from ..maths.kernel import LegendreKernel
from ..maths.kernel_fit import FitTarget
from ..maths.points import Points
from ..mesh.field import Field, Lattice
from ..mesh.lags import LagShells, padding
from ..mesh.three_sides import FieldPair, ShellSums, shell_sums
from ..method import check_kernel_error
from ..parallel.collective import parallel_map
from ..parallel.memory import shortcuts_apply
from ..survey.summary import footprint_of
from ..survey.tracer import distinct
from .field import Painted
from .options import PowerOptions

_SINGLE_CANCELLATION = 200  # the greatest (depth / Delta)^l that is left to single precision
_NEAR_SHARE = 0.4  # of the whole padded mesh: short lags that need more are not worth their own sum


def measure_exact(
    one: Painted, two: Painted, options: PowerOptions, k_edges: NDArray, norm: float
) -> tuple[NDArray, dict[str, Any]]:
    """Measure the multipoles with no series. Collective.

    Parameters
    ----------
    one, two : Painted
        The fields at the two ends of a pair, on a lattice with space for their ringing.
    options : PowerOptions
        The multipoles and the method.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.
    norm : float
        The normalisation A.

    Returns
    -------
    power : ndarray, (poles, bins)
        In (Mpc/h)^3. Odd multipoles hold the imaginary part.
    attrs : dict
        The error of the kernel, and the number of its radial functions.
    """
    objects = one.tracer.summary.merged(two.tracer.summary)
    margin = max(one.assignment.margin, two.assignment.margin)
    lattice = one.field.lattice.around(objects.low, objects.high, margin)
    wraps = np.any(np.greater(lattice.shape, one.field.lattice.shape))
    if wraps or one.self_painted or two.self_painted:
        lattice = one.field.lattice

    def prepared(painted: Painted) -> Field:
        field = painted.assignment.compensate(painted.field).moved_to(lattice)
        return field.tapered_at_faces().shifted(options.cell_offset)

    first = prepared(one)
    second = first if two is one else prepared(two)
    method = options.method
    kernel = method.kernel(options.poles)
    footprint = None
    tracers = distinct(one.tracer, two.tracer)
    if all(tracer.randoms for tracer in tracers) and not (one.self_painted or two.self_painted):
        footprint = footprint_of([(tracer.summary, tracer.randoms.summary) for tracer in tracers])
    (power,), sums = bessel_multipoles(first, second, kernel, k_edges, method.tolerance, footprint)
    r_min = min(first.r_min, second.r_min)
    check_kernel_error(
        method, options.poles, sums.error, sums.separations, r_min, max(first.r_max, second.r_max)
    )
    attrs = {
        "kernel_error": float(sums.error.max()),
        "radial_functions": sums.radial_functions,
        "truncation_error": 0.0,
    }
    return power[-len(options.poles) :] / norm, attrs


def lag_ranges(
    lattice: Lattice, depth: float, poles: tuple[int, ...], tolerance: float
) -> tuple[LagShells, LagShells | None]:
    """The shells of all lags, and those of the short ones if these are summed apart.

    The terms of a kernel cancel by about (depth / Delta)^l. So only short lags need double
    precision, and they need little padding. Long lags need the whole padding, but few digits.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    depth : float
        The range of the survey's distances, in Mpc/h.
    poles : tuple of int
        The multipoles above 0.
    tolerance : float
        The mean error allowed in the kernel for one pair.
    """
    whole = padding(lattice, np.inf).shape
    coarse = shortcuts_apply(whole, tolerance)
    shells = LagShells(lattice, np.inf, coarse)
    if not (coarse and poles):
        return shells, None
    reach = depth * _SINGLE_CANCELLATION ** (-1 / max(poles)) + max(lattice.cell)
    near = LagShells(lattice, reach, coarse)
    return shells, near if np.prod(np.divide(near.padding.shape, whole)) < _NEAR_SHARE else None


def bessel_multipoles(
    first: Field,
    second: Field,
    kernel: LegendreKernel,
    k_edges: NDArray,
    tolerance: float,
    footprint: Points | None = None,
) -> tuple[NDArray, ShellSums]:
    """(2l+1) i^l sum w1 w2 j_l(k Delta) L_l(mu), averaged over each bin with weight k^2.

    Parameters
    ----------
    first, second : Field
        Compensated fields on one lattice.
    kernel : LegendreKernel
        L_l(mu), or the terms of its series.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.
    tolerance : float
        The mean error allowed in the kernel for one pair.
    footprint : Points, optional
        Randoms that stand for the fields in the fit of the kernel.

    Returns
    -------
    multipoles : ndarray, (terms, 1 + the kernel's poles, bins)
        The monopole first. Odd multipoles hold the imaginary part.
    sums : ShellSums
        The pair sums behind them.
    """
    fields = [first] if second is first else [first, second]
    pairs = [FieldPair(0, len(fields) - 1)]
    target = FitTarget(kernel, tolerance, tuple(k_edges))
    depth = max(field.r_max for field in fields) - min(field.r_min for field in fields)
    shells, near_shells = lag_ranges(first.lattice, depth, kernel.poles, tolerance)
    summed = partial(shell_sums, fields=fields, pairs=pairs, ordered=True, footprint=footprint)
    if near_shells is None:
        sums = summed(shells, target=target)
    else:
        target = replace(target, tolerance=tolerance / 2)  # for each of the two ranges
        near = summed(near_shells, target=target)
        split = near_shells.reach - 2 * shells.slack  # below which the near shells are whole
        far = summed(shells, target=replace(target, single=True), shortest=split)
        sums = near.followed_by(far, split)
    by_shell = kernel.with_monopole(sums.monopole[0], sums.rows[0])
    poles = (0, *kernel.poles)

    def multipole(index: tuple[int, int]) -> NDArray:
        _term, row = index
        in_bins = bessel_sum(poles[row], k_edges, shells.separations, by_shell[index])
        return multipole_factors(poles)[row] * in_bins

    multipoles = parallel_map(first.comm, multipole, list(np.ndindex(kernel.terms, len(poles))))
    return np.reshape(multipoles, (kernel.terms, len(poles), -1)), sums
