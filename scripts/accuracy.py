"""The error and cost of each series, against the exact result:  scripts/mpi 2 scripts/accuracy.py

Prints the table of docs/accuracy.rst. The power spectrum's terms are averaged over all
directions of k, as the exact result is, so that the error is the series' alone.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import lognormal
import numpy as np
from inputs import BOSS_BINS, BOSS_MESH, COMM, COSMO, mr19, say
from numpy.typing import NDArray

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower, RandomsCache
from beyondyamamoto.coefficients import series_weights
from beyondyamamoto.lab import FKPCatalog
from beyondyamamoto.maths.lines_of_sight import LINES_OF_SIGHT
from beyondyamamoto.method import Method
from beyondyamamoto.power.exact import measure_exact, sample_of
from beyondyamamoto.power.field import objects_of, tracer_of
from beyondyamamoto.power.options import PowerOptions


class Row(NamedTuple):
    """One estimator, as an approximation to the exact result about ``los``."""

    los: str
    order: Any
    series: str = "taylor"
    yamamoto: bool = False

    @property
    def name(self) -> str:
        if self.yamamoto:
            return f"Yamamoto as {self.los}"
        if self.los == "midpoint" and self.order != "exact":
            return f"midpoint {self.series} {self.order}"
        return f"{self.los} {self.order}"

    @property
    def run(self) -> tuple[str, Any]:
        """The options ``los`` and ``order`` that measure it."""
        return ("endpoint", 0) if self.yamamoto else (self.los, self.order)


LAST_ORDER = 4
ROWS = [
    Row("midpoint", 0, yamamoto=True),
    *(Row("midpoint", order, "taylor") for order in (1, 2, 3, 4)),
    *(Row("midpoint", order, "even") for order in (2, 4)),
    *(Row("midpoint", order, "hermite") for order in (1, 2, 3, 4)),
    Row("midpoint", "exact"),
    Row("bisector", 0, yamamoto=True),
    *(Row("bisector", order) for order in (0, 1, 2, 3, 4, "exact")),
]


def timed(measure: Callable[..., Any], **options: Any) -> tuple[Any, float]:
    COMM.Barrier()
    start = time.perf_counter()
    return measure(**options), time.perf_counter() - start


def power_errors(mesh: Any, edges: NDArray) -> list[float]:
    """For each row, the largest error of P_2 and P_4 over P_0. Spheres sum the series' own L_l."""
    tracer, cache = tracer_of(mesh, mesh), RandomsCache()

    @lru_cache(maxsize=None)
    def over_directions(los: str, order: Any, series: str = "hermite") -> NDArray:
        options = PowerOptions(Method(LINES_OF_SIGHT[los], order, series), (0, 2, 4))
        field = objects_of(tracer, mesh, np.zeros(3), cache)
        power, _ = measure_exact(COMM, [field], sample_of([tracer.randoms]), options, edges)
        return power[1:] / power[0]

    return [
        abs(over_directions(*row.run, row.series) - over_directions(row.los, "exact")).max()
        * (row.order != "exact")
        for row in ROWS
    ]


def correlation_terms(result: Any) -> NDArray:
    """corr_2 and corr_4, (terms, 2, bins)."""
    table = result.poles if result.terms is None else result.terms
    return np.stack([np.atleast_2d(table[f"corr_{ell}"].T) for ell in (2, 4)], axis=1)


def largest_error(row: Row, terms: dict[tuple[str, Any], NDArray]) -> float:
    if row.order == "exact":
        return 0.0
    # Term 0 of the midpoint's series is Yamamoto's estimate.
    series = terms["midpoint" if row.yamamoto else row.los, LAST_ORDER]
    weights = series_weights(row.series, row.order)
    estimate = np.tensordot(weights, series[: len(weights)], 1)
    (exact,) = terms[row.los, "exact"]
    return float(abs(estimate - exact).max())


def columns(
    data: Any, randoms: Any, shape: list[int], bins: dict[str, Any], xi: dict[str, Any]
) -> list[list[str]]:
    """The error and cost of P, then of xi."""
    mesh = FKPCatalog(data, randoms).to_mesh(Nmesh=shape, resampler="tsc", dtype="f8")
    power = partial(PairwiseFFTPower, mesh, [0, 2, 4], **bins)
    correlation = partial(PairwiseFFT2PCF, "1d", data, randoms, **xi)
    table = []
    for measure in (power, correlation):
        yamamoto = measure(los="endpoint", order=0)  # loads the compiled code
        results = {}
        seconds = {}
        for los, order in dict.fromkeys(row.run for row in ROWS):
            results[los, order], seconds[los, order] = timed(measure, los=los, order=order)
        if measure is power:
            errors = power_errors(mesh, yamamoto.edges)
        else:
            terms = {run: correlation_terms(result) for run, result in results.items()}
            errors = [largest_error(row, terms) for row in ROWS]
        table.append([f"{error:.0e}" if error else "0" for error in errors])
        table.append([f"{seconds[row.run] / seconds['endpoint', 0]:.1f}" for row in ROWS])
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    near = {"edges": np.arange(16, 101, 6), "cosmo": COSMO, "cellsize": 4}
    far = {"edges": np.arange(40, 191, 10), "cosmo": COSMO, "cellsize": 10}
    cells = columns(*mr19(), [40, 72, 40], {"kmin": 0.02, "kmax": 0.301, "dk": 0.02}, near)
    cells += columns(lognormal.galaxies(0), lognormal.randoms(2_400_000), BOSS_MESH, BOSS_BINS, far)
    say("estimator, Mr19 P, cost, Mr19 ξ, cost, BOSS P, cost, BOSS ξ, cost")
    for row, *entries in zip(ROWS, *cells):
        say(", ".join([row.name, *entries]))
