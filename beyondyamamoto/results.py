"""Opening saved results, writing them as text, and combining many mocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nbodykit import CurrentMPIComm
from numpy.typing import NDArray

from .grids.collective import on_root
from .survey.correlation import PairwiseFFT2PCF
from .survey.power import PairwiseFFTPower
from .survey.storage import PathLike, load_into, read_state

SETTINGS_FILE = "settings.json"  # what a batch job leaves beside its results
_MUST_MATCH = (
    "los",
    "order",
    "series",
    "cell_offset",
    "Nmesh",
    "BoxSize",
    "mesh.resampler",
    "mesh.interlaced",
    "cellsize",
)
Result = PairwiseFFTPower | PairwiseFFT2PCF


@CurrentMPIComm.enable
def load(path: PathLike, comm: Any = None) -> Result:
    """Open a saved power spectrum or correlation function."""
    cls = PairwiseFFT2PCF if on_root(comm, lambda: "corr" in read_state(path)) else PairwiseFFTPower
    result: Any = object.__new__(cls)
    return load_into(result, path, comm, result.__setstate__)


def is_power(result: Result) -> bool:
    return isinstance(result, PairwiseFFTPower)


def describe(result: Result) -> str:
    """The line of sight and order, in a few words."""
    los, order = result.attrs.get("los", "endpoint"), result.attrs.get("order")
    if los == "endpoint" and order != "exact":
        return "endpoint (Yamamoto)"
    series = f"{result.attrs['series']} " if los == "midpoint" else ""
    return f"{los}, exact" if order == "exact" else f"{los}, {series}order {order}"


def real_part(name: str, values: NDArray) -> NDArray:
    """The part of a multipole that is not zero: the imaginary one for odd multipoles of the power."""
    return values.imag if name.startswith("power_") and int(name.rsplit("_")[-1]) % 2 else values.real


def multipoles(result: Result) -> tuple[NDArray, dict[int, NDArray]]:
    """k or r, and each multipole as real numbers: P_l, with the shot noise taken from P_0, or xi_l."""
    if result.poles is None:
        raise ValueError(
            f"this result has no multipoles: nbodykit's pair counter measured it in mode {result.attrs['mode']!r}"
        )
    table, prefix = result.poles, "power_" if is_power(result) else "corr_"
    values = {int(name[len(prefix) :]): real_part(name, table[name]) for name in table.variables if name.startswith(prefix)}
    if is_power(result) and 0 in values:
        values[0] = values[0] - result.attrs["shotnoise"]
    return table["k_shell" if "k_shell" in table else table.dims[0]], values


def as_text(header: list[str], columns: dict[str, NDArray]) -> str:
    """Columns under comment lines, as ``numpy.loadtxt`` reads them."""
    lines = [f"# {line}" for line in header] + ["#" + " ".join(f"{name:>16}" for name in columns)]
    lines += [" " + " ".join(f"{value:16.9g}" for value in row) for row in zip(*columns.values(), strict=True)]
    return "\n".join(lines) + "\n"


def table(result: Result) -> str:
    """Every column of ``result.poles`` as plain text."""
    multipoles(result)
    poles: Any = result.poles
    (x,), header = poles.dims, [f"line of sight: {describe(result)}"]
    if is_power(result):
        header += [f"shot noise, not subtracted: {result.attrs['shotnoise']:.9g}", "odd multipoles: the imaginary part"]
    columns = {f"{x}_min": poles.edges[x][:-1], f"{x}_max": poles.edges[x][1:]}
    return as_text(header, columns | {name: real_part(name, poles[name]) for name in poles.variables})


@dataclass(frozen=True)
class Ensemble:
    """The multipoles of many mocks. Each has its own shot noise taken from P_0."""

    x: NDArray  # (bins,) the mean k or r
    poles: tuple[int, ...]
    values: NDArray  # (mocks, poles, bins)
    power: bool

    @property
    def mean(self) -> NDArray:
        """(poles, bins)"""
        return self.values.mean(axis=0)

    @property
    def covariance(self) -> NDArray:
        """The unbiased covariance of one mock, (poles * bins) square, with all the bins of the first pole first."""
        return np.atleast_2d(np.cov(self.values.reshape(len(self.values), -1), rowvar=False))

    @property
    def error(self) -> NDArray:
        """The standard deviation of one mock: (poles, bins)."""
        return self.values.std(axis=0, ddof=1)


def _identity(result: Result) -> dict[str, Any]:
    poles: Any = result.poles
    identity = {
        "statistic": poles.dims[0],
        "poles": list(multipoles(result)[1]),
        "bins": poles.edges[poles.dims[0]].tolist(),
    }
    return identity | {name: np.asarray(result.attrs.get(name)).tolist() for name in _MUST_MATCH}


@CurrentMPIComm.enable
def combine(paths: PathLike | Iterable[PathLike], comm: Any = None) -> Ensemble:
    """Gather a folder or a list of saved results. Those made with other bins, meshes or methods are refused."""
    given = [Path(paths)] if isinstance(paths, str | Path) else [Path(path) for path in paths]  # type: ignore[union-attr]
    files = [f for p in given for f in (sorted(p.glob("*.json")) if p.is_dir() else [p]) if f.name != SETTINGS_FILE]
    if len(files) < 2:
        raise ValueError(f"a covariance needs two or more results, and {', '.join(map(str, given))} has {len(files)}")
    first, rows = load(files[0], comm=comm), []
    for file in files:
        result = load(file, comm=comm)
        rows.append(multipoles(result))
        for (name, expected), value in zip(_identity(first).items(), _identity(result).values(), strict=True):
            if value != expected:
                raise ValueError(f"{file} has {name} = {value}, but {files[0]} has {expected}; they cannot be combined")
    values = np.array([list(row[1].values()) for row in rows])
    return Ensemble(np.mean([row[0] for row in rows], axis=0), tuple(rows[0][1]), values, is_power(first))
