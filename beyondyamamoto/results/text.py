"""Results as plain text."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .bins import describe_bins
from .curves import Result, describe, is_power, multipoles, real_part


def as_text(header: list[str], columns: dict[str, NDArray]) -> str:
    """Named ``columns`` under the comment lines ``header``, as ``numpy.loadtxt`` reads them."""
    lines = [f"# {line}" for line in header]
    lines.append("#" + " ".join(f"{name:>16}" for name in columns))
    for row in zip(*columns.values()):
        lines.append(" " + " ".join(f"{value:16.9g}" for value in row))
    return "\n".join(lines) + "\n"


def table(result: Result, *, subtract_shot_noise: bool = False) -> str:
    """Every column of ``result.poles`` as plain text, after the edges of each bin.

    Parameters
    ----------
    result : Result
        Either statistic.
    subtract_shot_noise : bool, default False
        Whether to take the shot noise from P₀.

    Returns
    -------
    str
        Text that ``numpy.loadtxt`` reads. The header says how the shot noise is treated.
    """
    empty: Any = np.isnan(list(multipoles(result).values.values())).any(axis=0)
    poles = result.poles
    (x,) = poles.dims
    header = [f"line of sight: {describe(result)}"]
    if is_power(result):
        state = "subtracted from power_0" if subtract_shot_noise else "not subtracted"
        header.append(f"shot noise, {state}: {result.attrs['shotnoise']:.9g}")
        header.append("odd multipoles: the imaginary part")
    if "zeff" in result.attrs:
        header.append(f"effective redshift: {result.attrs['zeff']:.6g}")
    if empty.any():
        header.append(f"empty, and so NaN: {describe_bins(x, poles.edges[x], empty)}")
    columns = {f"{x}_min": poles.edges[x][:-1], f"{x}_max": poles.edges[x][1:]}
    columns.update({name: real_part(name, poles[name]) for name in poles.variables})
    if subtract_shot_noise and "power_0" in columns:
        columns["power_0"] = columns["power_0"] - result.attrs["shotnoise"]
    return as_text(header, columns)
