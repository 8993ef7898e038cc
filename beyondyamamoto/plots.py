"""Plots of results. Each function returns a matplotlib figure, and needs no screen and no MPI."""

from __future__ import annotations

from typing import Any, Mapping, Sequence

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from .checks import ROUNDING
from .results import (
    Ensemble,
    GaussianCovariance,
    Result,
    WindowMatrix,
    describe,
    is_power,
    multipoles,
    real_part,
)
from .results.comparing import Use, check_alike
from .results.stacking import JointCovariance, Stack
from .results.views import measurement_of

__all__ = ["plot_covariance", "plot_model", "plot_multipoles", "plot_terms", "plot_window"]

_MARKERS = ("o-", "s--", "^:", "d-.", "v-", "x--")
_LINE = {"markersize": 3, "linewidth": 1.2}
_ZERO_LINE = {"color": "0.8", "linewidth": 0.8, "zorder": 0}
# In inches.
_PANEL_WIDTH = 4.2
_PANEL_HEIGHT = 2.4
_LABELS_HEIGHT = 1.2


def _figure(columns: int, rows: int) -> Figure:
    width = max(_PANEL_WIDTH * columns, _PANEL_WIDTH + _LABELS_HEIGHT)
    return Figure(figsize=(width, _LABELS_HEIGHT + _PANEL_HEIGHT * rows), constrained_layout=True)


def _panels(
    poles: Sequence[int],
    power: bool,
    rows: int,
    note: str = "",
    subtracted: bool = True,
    figure: Any = None,
) -> tuple[Figure, Any]:
    figure = figure or _figure(len(poles), rows)
    axes = figure.subplots(rows, len(poles), sharex=True, squeeze=False)
    for ell, column in zip(poles, axes.T):
        part = r"\mathrm{Im}\," if ell % 2 else ""
        name = rf"k\,{part}P_{{{ell}}}" if power else rf"r^2\xi_{{{ell}}}"
        if power and not ell:
            state = "subtracted" if subtracted else "not subtracted"
            column[0].set_title(f"shot noise {state}", fontsize="small")
        column[0].set_ylabel(rf"${name}${note}  [(Mpc/$h)^2$]")
        column[-1].set_xlabel(_axis_label(power))
        column[-1].xaxis.set_major_locator(_round_ticks(6))
        for axis in column:
            axis.axhline(0, **_ZERO_LINE)
    return figure, axes


def _round_ticks(most: int) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10])


def _axis_label(power: bool) -> str:
    return "$k$  [$h$/Mpc]" if power else "$r$  [Mpc/$h$]"


def _legend(figure: Figure) -> None:
    """Above the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    if len(entries) > 2 * len(_MARKERS):
        figure.suptitle(f"{len(entries)} results")
        return
    widest = 0.7 + 0.09 * max(map(len, entries))  # in inches: the handle, and each letter
    fitting = int(np.clip(figure.get_figwidth() / widest, 1, len(entries)))
    lines = -(-len(entries) // fitting)
    figure.suptitle("\n".join(" " * lines), fontsize="x-large")  # which keeps the space free
    figure.legend(
        list(entries.values()), list(entries), loc="upper center", ncol=fitting, frameon=False
    )


def _scaled(x: NDArray, values: NDArray, power: bool) -> NDArray:
    return values * (x if power else x**2)


def _marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def _same_bins(first: Result, second: Result) -> bool:
    (x,) = first.poles.dims
    same_poles = multipoles(first).values.keys() == multipoles(second).values.keys()
    return same_poles and np.array_equal(first.poles.edges[x], second.poles.edges[x])


def plot_multipoles(
    results: Result | Sequence[Result],
    labels: Sequence[str] | None = None,
    *,
    subtract_shot_noise: bool = False,
    covariance: Any = None,
) -> Figure:
    """Plot k P_ℓ or r² ξ_ℓ, as `results.table` lists them.

    Parameters
    ----------
    results : Result or sequence of Result
        Results of one statistic. If they have the same bins, a second row shows their
        differences from the first, for each multipole in which there are any.
    labels : sequence of str, optional
        One for each result. By default, its line of sight and order.
    subtract_shot_noise : bool, default False
        Whether to take the shot noise from P₀. The panel says which it shows.
    covariance : GaussianCovariance or Ensemble or array_like, optional
        Of the first result, which then has error bars.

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
    curves = [multipoles(result, subtract_shot_noise) for result in results]
    reference = curves[0]
    poles = sorted({ell for curve in curves for ell in curve.values})
    compare = len(results) > 1 and all(_same_bins(results[0], result) for result in results)
    errors = _errors(results[0], np.array(list(reference.values.values())), covariance)

    figure, axes = _panels(poles, power, rows=2 if compare else 1, subtracted=subtract_shot_noise)
    for number, (curve, label) in enumerate(zip(curves, labels)):
        style = {"color": f"C{number}", **_LINE}
        for row, (ell, values) in enumerate(curve.values.items()):
            column = axes[:, poles.index(ell)]
            scaled = _scaled(curve.x, values, power)
            column[0].plot(curve.x, scaled, _marker(number), label=label, **style)
            if errors is not None and not number:
                bars = _scaled(curve.x, errors[row], power)
                column[0].errorbar(curve.x, scaled, bars, fmt="none", **style)
            if compare:
                difference = _scaled(reference.x, values - reference.values[ell], power)
                column[1].plot(curve.x, difference, _marker(number), **style)
                column[1].set_ylabel("minus the first")
    for ell, column in zip(poles, axes.T) if compare else ():
        spread = np.ptp([curve.values[ell] for curve in curves], axis=0)
        if not np.nanmax(spread) > ROUNDING * np.nanmax(abs(reference.values[ell])):
            _fill_column(*column)
    _legend(figure)
    return figure


def _fill_column(upper: Any, lower: Any) -> None:
    """Give the space of a panel that has nothing to show to the one above it."""
    place = upper.get_subplotspec()
    upper.set_subplotspec(place.get_gridspec()[:, place.colspan.start])
    upper.set_xlabel(lower.get_xlabel())
    upper.tick_params(labelbottom=True)
    title = "; ".join(filter(None, [upper.get_title(), "the same in every result"]))
    upper.set_title(title, fontsize="small")
    lower.remove()


def plot_model(
    result: Result | Ensemble | Stack,
    models: ArrayLike | Mapping[str, ArrayLike],
    covariance: Any = None,
) -> Figure:
    """Plot models over a measurement, with the residuals below.

    Parameters
    ----------
    result : Result or Ensemble or Stack
        Either statistic, the mean of some mocks, or a stack. The shot noise is taken from P₀.
    models : array_like or dict
        What ``matrix @ theory`` gives, or several such under their labels.
    covariance : GaussianCovariance or Ensemble or array_like, optional
        Of the measurement, pole by pole, or only each value's standard deviation. If given,
        there are error bars and the residuals are in units of them.

    Returns
    -------
    matplotlib.figure.Figure
    """
    labelled = models if isinstance(models, Mapping) else {"model": models}
    if not isinstance(result, Stack):
        figure = _draw_model(result, labelled, covariance)
    else:
        values = result.values[None]
        labelled = {label: _like(values, each, "models")[0] for label, each in labelled.items()}
        errors = _errors(None, values, covariance)
        figure = _figure(max(len(multipoles(each).values) for each in result), 2 * len(result))
        for part, (name, rows) in zip(
            figure.subfigures(len(result), squeeze=False).flat, result.rows.items()
        ):
            own = {label: each[rows] for label, each in labelled.items()}
            _draw_model(result[name], own, None if errors is None else errors[0, rows], part)
            part.supylabel(name)
    _legend(figure)
    return figure


def _draw_model(
    result: Any, models: Mapping[str, ArrayLike], covariance: Any, figure: Any = None
) -> Figure:
    if isinstance(result, Ensemble):
        power, x, poles, data = result.power, result.x, result.poles, result.mean
    else:
        power = is_power(result)
        x, values = multipoles(result)
        poles, data = tuple(values), np.array(list(values.values()))
    errors = _errors(result, data, covariance)
    figure, axes = _panels(poles, power, rows=2, figure=figure)
    for row, (upper, lower) in enumerate(axes.T):
        bars = None if errors is None else _scaled(x, errors[row], power)
        upper.errorbar(x, _scaled(x, data[row], power), bars, fmt="ko", label="data", **_LINE)
        lower.set_ylabel("data − model" if errors is None else "(data − model) / error")
        if errors is not None:
            lower.axhspan(-1, 1, color="0.92", zorder=-1)
    for number, (label, given) in enumerate(models.items()):
        model = _like(data, given, "models")
        for row, (upper, lower) in enumerate(axes.T):
            curve = (
                model[row].imag if np.iscomplexobj(model) and poles[row] % 2 else model[row].real
            )
            residual = data[row] - curve
            residual = _scaled(x, residual, power) if errors is None else residual / errors[row]
            line = _marker(number)[1:]
            upper.plot(x, _scaled(x, curve, power), line, color=f"C{number}", label=label)
            lower.plot(x, residual, _marker(number), color=f"C{number}", **_LINE)
    return figure


def _errors(result: Any, data: NDArray, covariance: Any) -> NDArray | None:
    """The error bars of a ``result``'s ``data`` (poles, bins), from any kind of ``covariance``."""
    if covariance is None:
        return None
    if isinstance(covariance, (GaussianCovariance, Ensemble)):
        own = (
            result.observable if isinstance(result, Ensemble) else measurement_of(result).observable
        )
        if own is not None and covariance.observable is not None:
            use = Use.COVARIANCE if isinstance(covariance, Ensemble) else Use.WINDOW
            check_alike([own, covariance.observable], ["the result", "the covariance"], use)
        covariance = covariance.error
    errors = np.asarray(covariance, dtype=float)
    is_matrix = errors.shape == (data.size, data.size)
    return _like(data, np.sqrt(np.diag(errors)) if is_matrix else errors, "covariance")


def _like(data: NDArray, values: ArrayLike, argument: str) -> NDArray:
    if np.size(values) != data.size:
        raise ValueError(
            f"{argument} has the shape {np.shape(values)}, but the result has {len(data)} "
            f"multipole(s) in {data.shape[1]} bins"
        )
    return np.reshape(values, data.shape)


def plot_window(matrix: WindowMatrix) -> Figure:
    """Plot a window or linear matrix: one image for each pair of multipoles.

    Parameters
    ----------
    matrix : WindowMatrix
        Of either statistic.

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows, columns = len(matrix.poles), len(matrix.theory_poles)
    blocks = matrix.real_matrix().reshape(rows, len(matrix.edges) - 1, columns, -1)
    largest = np.nanmax(abs(blocks))
    colours = SymLogNorm(largest / 1000, vmin=-largest, vmax=largest, base=10)
    size = (
        2 * _LABELS_HEIGHT + (_PANEL_WIDTH - 1) * columns,
        _LABELS_HEIGHT + _PANEL_HEIGHT * rows,
    )
    figure = Figure(figsize=size, constrained_layout=True)
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    measured = "P" if matrix.observable.is_power else r"\xi"
    for (row, column), axis in np.ndenumerate(axes):
        image = axis.pcolormesh(
            matrix.theory_edges, matrix.edges, blocks[row, :, column], norm=colours, cmap="RdBu_r"
        )
        linear = matrix.attrs["theory"] == "linear"
        symbol = "P" if matrix.theory_is_power else measured
        source = r"P_\mathrm{linear}" if linear else f"{symbol}_{{{matrix.theory_poles[column]}}}"
        axis.set_title(f"${measured}_{{{matrix.poles[row]}}}$ from ${source}$", fontsize="medium")
        axis.xaxis.set_major_locator(_round_ticks(5))
        axes[-1, column].set_xlabel(f"theory's {_axis_label(matrix.theory_is_power)}")
        axes[row, 0].set_ylabel(f"measured {_axis_label(matrix.observable.is_power)}")
    figure.colorbar(image, ax=axes, label="entry of the matrix", aspect=15 * rows)
    return figure


def plot_covariance(covariance: GaussianCovariance | Ensemble | JointCovariance) -> Figure:
    """Plot the correlation coefficients: one image for each pair of multipoles.

    Parameters
    ----------
    covariance : GaussianCovariance or Ensemble or JointCovariance
        Of either statistic, or of several results, which then make one image.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(covariance, JointCovariance):
        return _plot_joint_covariance(covariance)
    observable = covariance.observable
    if observable is None:
        raise ValueError("this Ensemble does not know its bins; make it with combine")
    matrix = covariance.covariance if isinstance(covariance, Ensemble) else covariance.matrix
    errors, edges, poles = covariance.error, observable.edges, observable.poles
    blocks = matrix.reshape(errors.shape * 2) / np.multiply.outer(errors, errors)
    side = _LABELS_HEIGHT + _PANEL_HEIGHT * len(poles)
    figure = Figure(figsize=(side + _LABELS_HEIGHT, side), constrained_layout=True)
    axes = figure.subplots(len(poles), len(poles), sharex=True, sharey=True, squeeze=False)
    name = "P" if observable.is_power else r"\xi"
    for (row, column), axis in np.ndenumerate(axes):
        image = axis.pcolormesh(
            edges, edges, blocks[row, :, column], vmin=-1, vmax=1, cmap="RdBu_r"
        )
        title = f"${name}_{{{poles[row]}}}$ with ${name}_{{{poles[column]}}}$"
        axis.set_title(title, fontsize="medium")
        axis.xaxis.set_major_locator(_round_ticks(4))
        axes[-1, column].set_xlabel(_axis_label(observable.is_power))
        axes[row, 0].set_ylabel(_axis_label(observable.is_power))
    figure.colorbar(image, ax=axes, label="correlation coefficient", aspect=15 * len(poles))
    return figure


def _plot_joint_covariance(covariance: JointCovariance) -> Figure:
    figure = Figure(figsize=(4 * _PANEL_HEIGHT, 3.4 * _PANEL_HEIGHT), constrained_layout=True)
    axis, errors = figure.subplots(), covariance.error
    correlations = covariance.matrix / np.outer(errors, errors)
    image = axis.pcolormesh(correlations, vmin=-1, vmax=1, cmap="RdBu_r")
    middles, labels = [], []
    for name, rows in covariance.rows.items():
        poles, bins = covariance[name].poles, len(covariance[name].edges) - 1
        for start, ell in zip(range(rows.start, rows.stop, bins), poles):
            middles.append(start + bins / 2)
            labels.append(f"{name}, ℓ = {ell}")
            for line in (axis.axhline, axis.axvline):
                line(start, color="k", linewidth=1 if start == rows.start else 0.3)
    axis.set(xticks=middles, yticks=middles, yticklabels=labels, aspect=1)
    axis.set_xticklabels(labels, rotation=90)
    figure.colorbar(image, ax=axis, label="correlation coefficient")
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
        axis.set_title(describe(result), fontsize="small")
    _legend(figure)
    return figure
