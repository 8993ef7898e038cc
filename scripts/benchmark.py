"""Time and memory beside nbodykit at BOSS size. Linux only.

    .venv/bin/python scripts/benchmark.py [power] [paper] [stages] [scaling] [memory] [correlation]

With no argument it runs all but ``correlation``, where nbodykit's pair counts take 12 minutes.
"""

from __future__ import annotations

import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any, Dict

HERE = Path(__file__).parent
FINE = [252, 460, 260]
TENFOLD = [272, 496, 280]
Run = Dict[str, Any]


def run(job: str, ranks: int = 2, repeats: int = 3, **options: Any) -> Run:
    """The median run of a job, each in fresh processes."""
    command = [
        str(HERE / "mpi"),
        str(ranks),
        str(HERE / "benchmark_jobs.py"),
        job,
        json.dumps(options),
    ]
    outputs = [
        subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        for _ in range(repeats)
    ]
    return sorted(
        (json.loads(output.splitlines()[-1]) for output in outputs), key=lambda r: r["seconds"]
    )[repeats // 2]


def report(label: str, result: Run, peer: Run | None = None) -> Run:
    line = f"{label:42}{result['seconds']:8.1f} s{result['peak'] / 1e9:7.2f} GB"
    if peer:
        line += f"   time x{result['seconds'] / peer['seconds']:.3f}"
        line += f", memory x{result['peak'] / peer['peak']:.2f}"
    if "predicted" in result:
        line += (
            f"   per rank {result['extra'] / 1e9:.2f} GB, predicted {result['predicted'] / 1e9:.2f}"
        )
    if result.get("functions"):
        line += f", {result['functions']} radial functions"
    print(line, flush=True)
    return result


def power() -> None:
    peer = report("ConvolvedFFTPower", run("parent_power"))
    for los in ("bisector", "midpoint"):
        report(f"{los}, order 2", run("power", los=los), peer)
    report("bisector, order 2, single precision", run("power", dtype="f4"), peer)
    report("each further mock, bisector, order 2", run("further_mock"), peer)
    for los in ("bisector", "midpoint"):
        report(f"{los}, exact", run("power", los=los, order="exact"), peer)
    peer = report("fine mesh: ConvolvedFFTPower", run("parent_power", mesh=FINE))
    for los in ("bisector", "midpoint"):
        report(f"fine mesh: {los}, order 2", run("power", los=los, mesh=FINE), peer)


def correlation() -> None:
    ours = run("correlation", randoms=2_400_000)
    report(
        "PairwiseFFT2PCF",
        ours,
        report("SurveyData2PCF", run("parent_correlation", repeats=1, randoms=2_400_000)),
    )


def paper() -> None:
    report("the paper's whole workload", run("paper", repeats=1))


def stages() -> None:
    result = run("stages", repeats=1)
    for stage, seconds in result["stages"].items():
        print(f"{stage:42}{seconds:8.2f} s")
    for library, seconds in result["bare"].items():
        print(f"{'50 bare transforms: ' + library:42}{seconds:8.2f} s", flush=True)


def scaling() -> None:
    one = report("1 rank", run("power", 1))
    report("2 ranks", run("power"), one)
    base = report("2.4 million randoms", run("power", randoms=2_400_000))
    report("ten times the randoms", run("power"), base)
    report(
        "ten times the cells and modes",
        run("power", randoms=2_400_000, mesh=TENFOLD, bins={"kmax": 0.54}),
        base,
    )


def memory() -> None:
    once = partial(run, repeats=1, randoms=2_400_000)
    for ranks in (1, 2, 4):
        report(
            f"fine mesh, kmax=0.5, {ranks} rank(s)",
            once("power", ranks, mesh=FINE, bins={"kmax": 0.5}),
        )
    report("bisector, order 2", once("power"))
    report("single precision", once("power", dtype="f4"))
    report("fine mesh, interlaced", once("power", mesh=FINE, interlaced=True))
    report("doubled box", once("power", los="midpoint", doubled_box=True))
    for los in ("bisector", "midpoint"):
        report(f"{los}, exact", once("power", los=los, order="exact"))
    report("correlation function", once("correlation"))


if __name__ == "__main__":
    groups = {
        group.__name__: group for group in (power, paper, stages, scaling, memory, correlation)
    }
    if not set(sys.argv[1:]) <= set(groups):
        sys.exit(__doc__)
    for name in sys.argv[1:] or list(groups)[:-1]:
        print(f"--- {name}", flush=True)
        groups[name]()
