"""Measure the mocks for paper_figures.py:  scripts/mpi 2 scripts/paper_mocks.py

Results go to output/paper. A second run skips the mocks that are done.
"""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import lognormal
import numpy as np
from inputs import BOSS_BINS, BOSS_MESH, COMM, COSMO, say

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower, RandomsCache, replace_data
from beyondyamamoto.lab import FKPCatalog

FOLDER = Path("output/paper")
SURVEYS = {
    "boss": (24, 0.0),
    "shifted": (5, 2000.0),
}  # the paper's numbers of mocks, and shifts in Mpc/h
RUNS: list[tuple[str, Any]] = [
    ("midpoint", 4),
    ("bisector", 2),
    ("midpoint", "exact"),
    ("bisector", "exact"),
]
# The paper's bins and cells. It counts no pairs, so the first three bins are smoothed as its own
# are.
XI: dict[str, Any] = {
    "edges": np.arange(10, 191, 10),
    "cosmo": COSMO,
    "cellsize": 10,
    "count_below": 0,
}
# This tolerance is still far below the corrections, and a third quicker.
POWER: dict[str, Any] = {**BOSS_BINS, "tolerance": 1e-3}


def path_of(survey: str, seed: int, statistic: str, los: str, order: Any) -> Path:
    return FOLDER / survey / f"{statistic}_{los}_{order}_{seed:02}.json"


def measure(survey: str, count: int, shift: float) -> None:
    (FOLDER / survey).mkdir(parents=True, exist_ok=True)
    randoms = lognormal.randoms(24_000_000, shift)
    cache = RandomsCache()
    empty = FKPCatalog(randoms, randoms).to_mesh(Nmesh=BOSS_MESH, resampler="tsc", dtype="f8")
    for seed in range(count):
        if COMM.bcast(path_of(survey, seed, "power", "endpoint", "exact").exists()):
            continue
        data = lognormal.galaxies(seed, shift)
        say(f"{survey} {seed + 1}/{count}: {data.csize} galaxies")
        for los, order in RUNS if not shift else []:
            result = PairwiseFFT2PCF("1d", data, randoms, los=los, order=order, cache=cache, **XI)
            result.save(path_of(survey, seed, "correlation", los, order))
        for los, order in [*RUNS, ("endpoint", "exact")]:
            power = PairwiseFFTPower(
                replace_data(empty, data), [0, 2, 4], los=los, order=order, cache=cache, **POWER
            )
            power.save(path_of(survey, seed, "power", los, order))


if __name__ == "__main__":
    warnings.simplefilter("ignore" if COMM.rank else "default", UserWarning)
    for name, (mocks, distance) in SURVEYS.items():
        measure(name, mocks, distance)
