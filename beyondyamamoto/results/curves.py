"""A result's multipoles as real curves or as text, with a few words on their method."""

from __future__ import annotations

import re
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ..maths.lines_of_sight import line_of_sight_named
from .bins import describe_bins


@runtime_checkable
class Result(Protocol):
    """A `PairwiseFFTPower`, a `PairwiseFFT2PCF` or a `PlainResult`."""

    attrs: dict[str, Any]
    poles: Any
    terms: Any


class Curves(NamedTuple):
    """k in h/Mpc or r in Mpc/h, and each multipole at those points."""

    x: NDArray
    values: dict[int, NDArray]


def is_power(result: Result) -> bool:
    """Whether ``result`` is a power spectrum, and not a correlation function."""
    return not hasattr(result, "corr")


def describe(result: Result) -> str:
    """The line of sight, the order and any cut on angles, in a few words.

    Parameters
    ----------
    result : Result
        Either statistic.
    """
    attrs = result.attrs
    line_of_sight = line_of_sight_named(attrs.get("los", "endpoint"))  # nbodykit's has none
    cut = f", cut at {attrs['theta_cut']:g} degrees" if attrs.get("theta_cut") else ""
    if attrs.get("order") == "exact":
        return f"{line_of_sight.name}, exact{cut}"
    return line_of_sight.describe_series(attrs.get("order", 0), attrs.get("series", "")) + cut


def real_part(name: str, values: NDArray) -> NDArray:
    """The part of the column ``name`` that is not 0: the imaginary ``values`` of an odd P_l."""
    odd_power = re.fullmatch(r"(power|removed)_\d*[13579]", name)
    return values.imag if odd_power else values.real


def multipoles(result: Result, subtract_shot_noise: bool = True) -> Curves:
    """Each multipole as real numbers.

    Parameters
    ----------
    result : Result
        Either statistic.
    subtract_shot_noise : bool, default True
        Whether to take the shot noise from P₀.

    Returns
    -------
    x : ndarray, (bins,)
        k in h/Mpc or r in Mpc/h.
    values : dict
        For each ℓ, ``corr_ℓ``, or P_ℓ in (Mpc/h)³. An odd P_ℓ is its imaginary part.
    """
    require_multipoles(result)
    subtracted = subtract_shot_noise and is_power(result)
    return curves_of(result.poles, result.attrs["shotnoise"] if subtracted else 0.0)


def require_multipoles(result: Result) -> None:
    """Refuse a ``result`` that has none."""
    if getattr(result, "poles", None) is None:
        raise ValueError(
            "this result has no multipoles: nbodykit's pair counter measured it in mode "
            f"{result.attrs['mode']!r}"
        )


def curves_of(table: Any, shotnoise: float) -> Curves:
    """The multipoles in a result's ``table``, less ``shotnoise`` in the monopole."""
    prefix = "power_" if table.dims == ["k"] else "corr_"
    poles = {name: name[len(prefix) :] for name in table.variables if name.startswith(prefix)}
    values = {
        int(ell): real_part(name, table[name]) for name, ell in poles.items() if ell.isdigit()
    }
    if shotnoise and 0 in values:
        values[0] = values[0] - shotnoise
    return Curves(
        table["k_shell" if "k_shell" in table else table.dims[0]], dict(sorted(values.items()))
    )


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
