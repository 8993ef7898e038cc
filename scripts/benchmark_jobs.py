"""One timed job of benchmark.py, run under mpirun in a process of its own.

Prints a line of JSON.
"""

from __future__ import annotations

import cProfile
import ctypes
import json
import pstats
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ducc0 import fft
from inputs import BOSS_BINS, BOSS_MESH, BOSS_VOLUME, COMM, COSMO, as_catalog, boss_points, say
from nbodykit.lab import ConvolvedFFTPower, FKPCatalog, SurveyData2PCF
from pmesh.pm import ParticleMesh

from beyondyamamoto import (
    PairwiseFFT2PCF,
    PairwiseFFTPower,
    RandomsCache,
    lab,
    predict_memory,
    replace_data,
)

GALAXIES = 480_000
POLES = [0, 2, 4]
P0 = 1e4
STAGES = {
    "FKPCatalog and to_mesh": [("benchmark_jobs.py", "to_mesh")],
    "reading and checking columns, totals": [("species.py", "chunks")],
    "painting": [("paint.py", "add"), ("paint.py", "finish")],
    "weights, transforms and exchange": [("modes.py", "store")],
    "contraction over modes": [("modes.py", "contract")],
}


def memory(name: str) -> float:
    """VmRSS or its peak, VmHWM, in bytes."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def timed(action: Callable[[], Any]) -> float:
    COMM.Barrier()
    start = time.perf_counter()
    action()
    COMM.Barrier()
    return time.perf_counter() - start


class Job:
    """The methods named in benchmark.py return the action to time."""

    def __init__(
        self, randoms: int, galaxies: int, mesh: list[int], bins: dict[str, Any], sky: bool
    ) -> None:
        self.mesh = mesh
        self.bins = bins
        self.small = galaxies < GALAXIES
        sizes = [(galaxies, 1), (randoms, 2), (galaxies, 3)]
        self.data, self.randoms, self.other = (
            as_catalog(boss_points(*size), galaxies / BOSS_VOLUME, sky) for size in sizes
        )
        self.facts: dict[str, Any] = {}
        self.peak = 0.0

    def mark(self) -> None:
        """Start measuring the memory that is added from here on, and keep the peak so far."""
        ctypes.CDLL(None).malloc_trim(
            0
        )  # freed memory that the process still holds would hide what is added
        self.peak = max(self.peak, memory("VmHWM"))
        self.before = memory("VmRSS")
        Path("/proc/self/clear_refs").write_text("5")

    def to_mesh(self, catalog: type = lab.FKPCatalog, dtype: str = "f8", **options: Any) -> Any:
        return catalog(self.data, self.randoms, P0=P0).to_mesh(
            Nmesh=self.mesh, resampler="tsc", dtype=dtype, **options
        )

    def parent_power(self) -> Callable[[], Any]:
        return lambda: ConvolvedFFTPower(self.to_mesh(catalog=FKPCatalog), POLES, **self.bins)

    def power(self, **options: Any) -> Callable[[], Any]:
        def measure() -> None:
            mesh = self.to_mesh(dtype=dtype, interlaced=interlaced)
            self.mark()
            attrs = PairwiseFFTPower(mesh, POLES, **self.bins, **options).attrs
            self.facts["predicted"] = predict_memory(
                self.mesh,
                attrs["BoxSize"],
                COMM.size,
                kmax=self.bins["kmax"],
                dtype=dtype,
                interlaced=interlaced,
                **options,
            )
            self.facts["functions"] = attrs.get("radial_functions")

        dtype = options.pop("dtype", "f8")
        interlaced = options.pop("interlaced", False)
        return measure

    def further_mock(self) -> Callable[[], Any]:
        mesh = self.to_mesh()
        cache = RandomsCache()
        PairwiseFFTPower(mesh, [0], **self.bins, cache=cache)
        return lambda: PairwiseFFTPower(
            replace_data(mesh, self.other, P0=P0), POLES, **self.bins, cache=cache
        )

    def parent_correlation(self) -> Callable[[], Any]:
        return lambda: SurveyData2PCF(
            "2d", self.data, self.randoms, np.arange(20.0, 191, 10), COSMO, Nmu=20
        )

    def correlation(self) -> Callable[[], Any]:
        cell = 40 if self.small else 5
        box = self.to_mesh().attrs["BoxSize"]
        self.facts["predicted"] = predict_memory(np.ceil(box / cell), box, COMM.size, rmax=190)
        edges = np.arange(20.0, 191, 10) if not self.small else [100, 160, 200]
        return lambda: PairwiseFFT2PCF(
            "2d", self.data, self.randoms, edges, COSMO, Nmu=20, cellsize=cell
        )

    def paper(self) -> Callable[[], Any]:
        def measure() -> None:
            cache = RandomsCache()
            for options in runs:
                PairwiseFFT2PCF(
                    "1d", self.data, self.randoms, edges, COSMO, cache=cache, **xi, **options
                )
            mesh = self.to_mesh()
            for options in runs:
                PairwiseFFTPower(mesh, POLES, **self.bins, cache=cache, **options)

        # One midpoint run gives the all-parity and the parity-even series: both are sums of its
        # terms.
        runs: list[dict[str, Any]] = [
            {"los": "midpoint", "order": 4, "series": "taylor"},
            {"los": "bisector", "order": 2},
        ]
        edges = np.arange(10, 191, 10) if not self.small else [200, 300]
        xi: dict[str, Any] = {"cellsize": 50 if self.small else 10, "count_below": 0}
        return measure

    def stages(self) -> Callable[[], Any]:
        def measure() -> None:
            profile = cProfile.Profile()
            total = timed(lambda: profile.runcall(self.power()))
            calls = pstats.Stats(profile).stats  # type: ignore[attr-defined]
            times = {
                (Path(file).name, name): cumulative
                for (file, _, name), (_, _, _, cumulative, _) in calls.items()
            }
            self.facts["stages"] = {
                stage: sum(times[key] for key in keys) for stage, keys in STAGES.items()
            }
            self.facts["stages"]["everything else"] = total - sum(self.facts["stages"].values())
            field = ParticleMesh(self.mesh, dtype="f8").create("real", value=1)
            array = np.ones(self.mesh)
            spectra = field.r2c(), fft.r2c(array)
            self.facts["bare"] = {
                "pmesh": timed(lambda: [field.r2c(out=spectra[0]) for _ in range(50)]),
                "ducc0, with no exchange": timed(
                    lambda: [fft.r2c(array, out=spectra[1]) for _ in range(50 // COMM.size)]
                ),
            }

        return measure


def main(name: str, options: dict[str, Any]) -> None:
    warnings.simplefilter("ignore")
    randoms = options.pop("randoms", 24_000_000)
    mesh = options.pop("mesh", BOSS_MESH)
    bins = {**BOSS_BINS, **options.pop("bins", {})}
    sky = name in ("correlation", "parent_correlation", "paper")
    # A tiny run first loads compiled code and fills each library's caches, for the parent as for
    # us.
    getattr(Job(4800, 2400, [12, 20, 12], {"kmax": 0.021, "dk": 0.01}, sky), name)(**options)()
    job = Job(randoms, GALAXIES, mesh, bins, sky)
    action = getattr(job, name)(**options)
    job.mark()
    job.peak = 0.0  # making the catalogues is not part of the job
    seconds = timed(action)
    peaks = COMM.allgather(max(job.peak, memory("VmHWM")))
    extra = COMM.allgather(memory("VmHWM") - job.before)
    say(json.dumps({"seconds": seconds, "peak": sum(peaks), "extra": max(extra), **job.facts}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
