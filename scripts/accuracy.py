"""The error and cost of each series, against the exact result:  scripts/mpi 2 scripts/accuracy.py

Prints the table of docs/accuracy.rst. The power spectrum's terms are averaged over all
directions of k, as the exact result is, so that the error is the series' alone.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import lognormal
import numpy as np
from inputs import BOSS_BINS, BOSS_MESH, COMM, COSMO, mr19, say
from numpy.typing import NDArray

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower
from beyondyamamoto.coefficients import series_weights
from beyondyamamoto.estimators.exact_power import exact_power
from beyondyamamoto.lab import FKPCatalog
from beyondyamamoto.survey.box import lattice_of
from beyondyamamoto.survey.fkp import paint_tracer

ROWS: list[tuple[str, str, Any]] = [("midpoint", "Yamamoto", 0)]
ROWS += [
    ("midpoint", series, n)
    for series in ("taylor", "even", "hermite")
    for n in range(1, 5)
    if series != "even" or n % 2 == 0
]
ROWS += [("midpoint", "", "exact"), ("bisector", "Yamamoto", 0), *(("bisector", "", n) for n in (0, 1, 2, 3, 4, "exact"))]


def timed(measure: Callable[..., Any], **options: Any) -> tuple[Any, float]:
    COMM.Barrier()
    start = time.perf_counter()
    return measure(**options), time.perf_counter() - start


def power_terms(mesh: Any, edges: NDArray) -> dict[tuple[str, Any], NDArray]:
    """P_2 and P_4 over P_0, (terms, 2, bins), for each line of sight to order 4 and exactly."""
    half = mesh.attrs["BoxSize"] / 2
    lattice = lattice_of(mesh, 0).around(mesh.attrs["BoxCenter"] - half, mesh.attrs["BoxCenter"] + half, 5)
    tracer = paint_tracer(mesh, "", mesh.fkp_weight, lattice, None, False)
    field, terms = tracer.brush.compensate(tracer.field).faded_at_faces(), {}
    for los in ("midpoint", "bisector"):
        for order in (4, None):
            values = exact_power(field, field, los, (0, 2, 4), edges, 1e-4, order)[0]
            terms[los, order or "exact"] = values[:, 1:] / values[0, 0]
    return terms


def errors(terms: dict[tuple[str, Any], NDArray]) -> list[float]:
    """The largest error of each row."""
    result = []
    for los, series, order in ROWS:
        source = terms["midpoint" if series == "Yamamoto" else los, "exact" if order == "exact" else 4]
        weights = series_weights(series if series in ("even", "hermite") else "taylor", 0 if order == "exact" else order)
        result.append(float(abs(np.tensordot(weights, source[: len(weights)], 1) - terms[los, "exact"][0]).max()))
    return result


def columns(data: Any, randoms: Any, shape: list[int], bins: dict[str, Any], xi: dict[str, Any]) -> list[list[str]]:
    """The error and cost of P, then of xi."""
    mesh = FKPCatalog(data, randoms).to_mesh(Nmesh=shape, resampler="tsc", dtype="f8")
    keys = [("endpoint", 0) if series == "Yamamoto" else (los, order) for los, series, order in ROWS]
    table = []
    for measure in (partial(PairwiseFFTPower, mesh, [0, 2, 4], **bins), partial(PairwiseFFT2PCF, "1d", data, randoms, **xi)):
        measure(los="endpoint", order=0)  # loads the compiled code
        runs = {(los, order): timed(measure, los=los, order=order) for los, order in dict.fromkeys(keys)}
        if measure.func is PairwiseFFTPower:
            terms = power_terms(mesh, runs[keys[0]][0].edges)
        else:
            tables = {key: run.terms if run.terms is not None else run.poles for key, (run, _) in runs.items()}
            terms = {key: np.stack([np.atleast_2d(t[f"corr_{ell}"].T) for ell in (2, 4)], 1) for key, t in tables.items()}
        table.append([f"{error:.0e}" if error else "0" for error in errors(terms)])
        table.append([f"{runs[key][1] / runs[keys[0]][1]:.1f}" for key in keys])
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    near = {"edges": np.arange(16, 101, 6), "cosmo": COSMO, "cellsize": 4}
    far = {"edges": np.arange(40, 191, 10), "cosmo": COSMO, "cellsize": 10}
    cells = columns(*mr19(), [40, 72, 40], {"kmin": 0.02, "kmax": 0.301, "dk": 0.02}, near)
    cells += columns(lognormal.galaxies(0), lognormal.randoms(2_400_000), BOSS_MESH, BOSS_BINS, far)
    say("estimator, Mr19 P, cost, Mr19 ξ, cost, BOSS P, cost, BOSS ξ, cost")
    for (los, series, order), *row in zip(ROWS, *cells, strict=True):
        name = f"Yamamoto as {los}" if series == "Yamamoto" else " ".join(filter(None, [los, series, str(order)]))
        say(", ".join([name, *row]))
