"""Results as plain text."""

from __future__ import annotations

from numpy.typing import NDArray

from .curves import describe, is_power, multipoles, real_part
from .plain import Result


def as_text(header: list[str], columns: dict[str, NDArray]) -> str:
    """Named ``columns`` under the comment lines ``header``, as ``numpy.loadtxt`` reads them."""
    lines = [f"# {line}" for line in header]
    lines.append("#" + " ".join(f"{name:>16}" for name in columns))
    for row in zip(*columns.values()):
        lines.append(" " + " ".join(f"{value:16.9g}" for value in row))
    return "\n".join(lines) + "\n"


def table(result: Result) -> str:
    """Every column of ``result.poles`` as plain text, after the edges of each bin.

    Parameters
    ----------
    result : Result
        Either statistic.

    Returns
    -------
    str
        Text that ``numpy.loadtxt`` reads. The shot noise is in the header, and not subtracted.
    """
    multipoles(result)  # refuses a result that has none
    poles = result.poles
    (x,) = poles.dims
    header = [f"line of sight: {describe(result)}"]
    if is_power(result):
        header.append(f"shot noise, not subtracted: {result.attrs['shotnoise']:.9g}")
        header.append("odd multipoles: the imaginary part")
    columns = {f"{x}_min": poles.edges[x][:-1], f"{x}_max": poles.edges[x][1:]}
    columns.update({name: real_part(name, poles[name]) for name in poles.variables})
    return as_text(header, columns)
