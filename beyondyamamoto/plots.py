"""Plots of results. Each function returns a matplotlib figure, and needs no screen and no MPI."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .results import Result, describe, is_power, multipoles, real_part

__all__ = ["plot_multipoles", "plot_terms"]

_MARKERS = ("o-", "s--", "^:", "d-.", "v-", "x--")
_LINE = {"markersize": 3, "linewidth": 1.2}
_ZERO_LINE = {"color": "0.8", "linewidth": 0.8, "zorder": 0}
# In inches.
_PANEL_WIDTH = 4.2
_PANEL_HEIGHT = 2.4
_LABELS_HEIGHT = 1.2
_LEAST_WIDTH = 5


def _panels(poles: Sequence[int], power: bool, rows: int, note: str = "") -> tuple[Figure, Any]:
    width = max(_PANEL_WIDTH * len(poles), _LEAST_WIDTH)
    figure = Figure(figsize=(width, _LABELS_HEIGHT + _PANEL_HEIGHT * rows), layout="constrained")
    axes = figure.subplots(rows, len(poles), sharex=True, squeeze=False)
    for ell, column in zip(poles, axes.T):
        part = r"\mathrm{Im}\," if ell % 2 else ""
        name = rf"k\,{part}P_{{{ell}}}" if power else rf"r^2\xi_{{{ell}}}"
        column[0].set_ylabel(rf"${name}${note}  [(Mpc/$h)^2$]")
        column[-1].set_xlabel("$k$  [$h$/Mpc]" if power else "$r$  [Mpc/$h$]")
        for axis in column:
            axis.axhline(0, **_ZERO_LINE)
    return figure, axes


def _scaled(x: NDArray, values: NDArray, power: bool) -> NDArray:
    return values * (x if power else x**2)


def _marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def _same_bins(first: Result, second: Result) -> bool:
    (x,) = first.poles.dims
    same_poles = multipoles(first).values.keys() == multipoles(second).values.keys()
    return same_poles and np.array_equal(first.poles.edges[x], second.poles.edges[x])


def plot_multipoles(
    results: Result | Sequence[Result], labels: Sequence[str] | None = None
) -> Figure:
    """Plot k P_ℓ, with the shot noise taken from P₀, or r² ξ_ℓ.

    Parameters
    ----------
    results : Result or sequence of Result
        Results of one statistic. If they have the same bins, a second row shows their
        differences from the first.
    labels : sequence of str, optional
        One for each result. By default, its line of sight and order.

    Returns
    -------
    matplotlib.figure.Figure
    """
    results = list(results) if isinstance(results, Sequence) else [results]
    power = is_power(results[0])
    if any(is_power(result) != power for result in results):
        raise ValueError(
            "power spectra and correlation functions cannot share a plot; plot each kind on its own"
        )
    labels = labels or [describe(result) for result in results]
    if len(labels) != len(results):
        raise ValueError(f"there are {len(results)} results but {len(labels)} labels")
    curves = [multipoles(result) for result in results]
    reference = curves[0]
    poles = sorted({ell for curve in curves for ell in curve.values})
    compare = len(results) > 1 and all(_same_bins(results[0], result) for result in results)

    figure, axes = _panels(poles, power, rows=2 if compare else 1)
    for number, (curve, label) in enumerate(zip(curves, labels)):
        style = {"color": f"C{number}", **_LINE}
        for ell, values in curve.values.items():
            column = axes[:, poles.index(ell)]
            scaled = _scaled(curve.x, values, power)
            column[0].plot(curve.x, scaled, _marker(number), label=label, **style)
            if compare:
                difference = _scaled(reference.x, values - reference.values[ell], power)
                column[1].plot(curve.x, difference, _marker(number), **style)
                column[1].set_ylabel(f"minus {labels[0]}", fontsize="small")
    axes[0, 0].legend(fontsize="small")
    return figure


def plot_terms(result: Result) -> Figure:
    """Plot the size of each order's term in each multipole above 0, on a logarithmic scale.

    Parameters
    ----------
    result : Result
        A measurement with an integer ``order``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    power = is_power(result)
    x, values = multipoles(result)
    poles = [ell for ell in values if ell and np.nansum(abs(values[ell]))]
    if result.terms is None or not poles:
        raise ValueError(
            "this result has no terms to plot; measure multipoles above 0 with an integer order"
        )
    figure, axes = _panels(poles, power, rows=1, note=", size of each term")
    for ell, axis in zip(poles, axes[0]):
        name = f"power_{ell}" if power else f"corr_{ell}"
        for order, term in enumerate(real_part(name, result.terms[name]).T):
            if np.nansum(abs(term)):
                size = abs(_scaled(x, term, power))
                axis.semilogy(x, size, _marker(order), label=f"order {order}", **_LINE)
    axes[0, 0].legend(fontsize="small")
    figure.suptitle(describe(result))
    return figure
