"""Plots of results. Each function returns a matplotlib figure and needs no screen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .results import Result, describe, is_power, multipoles, real_part

_MARKS = ("o-", "s--", "^:", "d-.", "v-", "x--")


def _panels(poles: Sequence[int], power: bool, rows: int, top: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(4.2 * len(poles), 5), 1.2 + 2.4 * rows), layout="constrained")
    axes = figure.subplots(rows, len(poles), sharex=True, squeeze=False)
    for ell, column in zip(poles, axes.T, strict=True):
        part = r"\mathrm{Im}\," if ell % 2 else ""
        name = rf"k\,{part}P_{{{ell}}}" if power else rf"r^2\xi_{{{ell}}}"
        column[0].set_ylabel(rf"${name}${top}  [(Mpc/$h)^2$]")
        column[-1].set_xlabel("$k$  [$h$/Mpc]" if power else "$r$  [Mpc/$h$]")
        for axis in column:
            axis.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    return figure, axes


def _scaled(x: NDArray, values: NDArray, power: bool) -> NDArray:
    return values * (x if power else x**2)


def plot_multipoles(results: Result | Sequence[Result], labels: Sequence[str] | None = None) -> Figure:
    """k P_l, with the shot noise taken from P_0, or r^2 xi_l. Results in the same bins also show their differences."""
    results = list(results) if isinstance(results, Sequence) else [results]
    power, curves = is_power(results[0]), [multipoles(result) for result in results]
    if any(is_power(result) != power for result in results):
        raise ValueError("power spectra and correlation functions cannot share a plot; plot each kind on its own")
    labels = labels or [describe(result) for result in results]
    (x0, first), poles = curves[0], sorted({ell for _, values in curves for ell in values})
    edges = [np.array(result.poles.edges["k" if power else "r"]) for result in results]  # type: ignore[union-attr]
    compare = len(results) > 1 and all(np.array_equal(e, edges[0]) and c[1].keys() == first.keys()
                                       for e, c in zip(edges, curves, strict=True))  # fmt: skip
    figure, axes = _panels(poles, power, 1 + compare, "")
    for i, ((x, values), label) in enumerate(zip(curves, labels, strict=True)):
        for ell, y in values.items():
            column, style = axes[:, poles.index(ell)], {"color": f"C{i % 10}", "markersize": 3, "linewidth": 1.2}
            column[0].plot(x, _scaled(x, y, power), _MARKS[i % 6], label=label, **style)
            if compare:
                column[1].plot(x, _scaled(x0, y - first[ell], power), _MARKS[i % 6], **style)
                column[1].set_ylabel(f"minus {labels[0]}", fontsize="small")
    axes[0, 0].legend(fontsize="small")
    return figure


def plot_terms(result: Result) -> Figure:
    """The size of each order's term in each multipole above 0, on a logarithmic scale."""
    terms, power = result.terms, is_power(result)
    x, values = multipoles(result)
    poles = [ell for ell in values if ell and np.nansum(abs(values[ell]))]
    if terms is None or not poles:
        raise ValueError("this result has no terms to plot; measure multipoles above 0 with an integer order")
    figure, axes = _panels(poles, power, 1, ", size of each term")
    for ell, axis in zip(poles, axes[0], strict=True):
        name = f"{'power' if power else 'corr'}_{ell}"
        for order, term in enumerate(real_part(name, terms[name]).T):
            if np.nansum(abs(term)):
                axis.semilogy(x, abs(_scaled(x, term, power)), _MARKS[order % 6], markersize=3, label=f"order {order}")
    axes[0, 0].legend(fontsize="small")
    figure.suptitle(describe(result))
    return figure
