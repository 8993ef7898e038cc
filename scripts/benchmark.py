"""Time and memory beside nbodykit, and pypower, pycorr and thecov if they are there. Linux only.

    .venv/bin/python scripts/benchmark.py [--repeats N] [GROUP ...]

The groups are power, cut, matrices, covariance, analysis, small, jackknife, paper, threads, memory,
cube, fitted and correlation. By default it runs all but the last three. In the last, Corrfunc's
pair counts take a quarter of an hour.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from argparse import ArgumentParser
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Dict

HERE = Path(__file__).parent
FEW_RANDOMS = 2_400_000
# Two jobs like DESI's: fine, interlaced meshes, with narrow bins almost to the Nyquist frequency.
# Lower bins would be empty of modes.
DESI: dict[str, Any] = {
    "interlaced": True,
    "bins": {"kmin": 0.004, "kmax": 0.4001, "dk": 0.001},
    "repeats": 1,
}
CUBE: dict[str, Any] = {**DESI, "mesh": [420] * 3, "box": 3200, "scale": 1.2}
FITTED: dict[str, Any] = {**DESI, "mesh": [280, 560, 256], "scale": 1.6}
THETA_CUT = 0.05
Run = Dict[str, Any]
settings = {"repeats": 3}


def run(job: str, ranks: int = 2, repeats: int | None = None, **options: Any) -> Run:
    """The median run of a job, each in fresh processes. With 0 ranks there is no mpirun."""
    repeats = repeats or settings["repeats"]
    launcher = [str(HERE / "mpi"), str(ranks)] if ranks else [sys.executable]
    environment = {**os.environ, **options.pop("environment", {})}
    command = [*launcher, str(HERE / "benchmark_jobs.py"), job, json.dumps(options)]
    outputs = [subprocess.check_output(command, text=True, env=environment) for _ in range(repeats)]
    runs = [json.loads(output.splitlines()[-1]) for output in outputs]
    return sorted(runs, key=lambda result: result["seconds"])[repeats // 2]


def report(label: str, result: Run, peers: dict[str, Run] | None = None) -> Run:
    line = f"{label:38}{result['seconds']:7.2f} s{result['peak'] / 1e9:6.2f} GB"
    if result["floor"]:
        line += f"  floor {result['floor']:.2f} s"
    for name, peer in (peers or {}).items():
        line += f"  {name}: time x{result['seconds'] / peer['seconds']:.4f}"
        line += f", memory x{result['peak'] / peer['peak']:.2f}"
    if result.get("truncation"):
        line += f"  truncation error {result['truncation']:.2f} sigma"
    if "predicted" in result:
        line += (
            f"  per rank {result['extra'] / 1e9:.2f} GB, predicted {result['predicted'] / 1e9:.2f}"
        )
    print(line, flush=True)
    return result


def power_peers(**options: Any) -> dict[str, Run]:
    once = {**options, "repeats": 1}
    peers = {"nbodykit": report("ConvolvedFFTPower", run("parent_power", **once))}
    if find_spec("pypower"):
        peers["pypower"] = report("pypower", run("pypower", **once), peers)
    return peers


boss_peers = lru_cache(power_peers)


def power(**mesh: Any) -> None:
    peers = power_peers(**mesh) if mesh else boss_peers()
    for order in (2, "exact"):
        for los in ("bisector", "midpoint"):
            options = {"los": los, "order": order, **mesh}
            report(f"{los}, order {order}", run("power", **options), peers)
            if order == "exact" or los == "bisector":
                report("  each further mock", run("further_mock", **options), peers)


def matrices() -> None:
    peers = {"nbodykit": boss_peers()["nbodykit"]}
    jobs: dict[str, dict[str, Any]] = {
        "window matrix": {},
        "window matrix, radial": {"constraint": "radial"},
        "linear matrix": {"linear": True},
        "evolving, f_NL, radial": {"evolving": True, "constraint": "radial"},
    }
    for order in (2, "exact"):
        for name, options in jobs.items():
            result = run("matrix", repeats=1, order=order, **options)
            report(f"{name}, order {order}", result, peers)
            if "again" in result:
                print(f"{'  for other parameters':38}{1e3 * result['again']:7.2f} ms", flush=True)


def covariance() -> None:
    peers = {"nbodykit": boss_peers()["nbodykit"]}
    jobs: dict[str, dict[str, Any]] = {
        "order 2": {},
        "order 2, radial, fitted theory": {"constraint": "radial", "fitted": True},
        "exact, radial": {"order": "exact", "constraint": "radial"},
        "52 values of xi, global": {"xi": True, "constraint": "global", "randoms": FEW_RANDOMS},
    }
    for name, options in jobs.items():
        report(name, run("covariance", repeats=1, **options), peers)
    one = report("one tracer, exact, global", run("two_tracers", repeats=1, spectra=1), peers)
    report("two, with their cross spectrum", run("two_tracers", repeats=1, spectra=3), {"one": one})
    if find_spec("thecov"):
        # It paints the randoms 44 times, so it is given a fiftieth of them. Allow it hours.
        report("thecov", run("thecov", ranks=0, repeats=1, randoms=480_000), peers)


def analysis() -> None:
    peers = {"nbodykit": boss_peers()["nbodykit"]}
    report("exact P, radial window and covariance", run("analysis"), peers)


def small() -> None:
    """Surveys for which nbodykit is no yardstick. Each job has its own catalogues."""
    report("a beam 2° wide, exact", run("beam", repeats=1, randoms=1000))
    statistics: dict[str, dict[str, Any]] = {
        "exact": {},
        "order 2": {"order": 2},
        "xi": {"xi": True},
    }
    for make in ("window_matrix", "linear_matrix", "gaussian_covariance"):
        for name, options in statistics.items():
            for constraint in (False, "radial"):
                options = {**options, "integral_constraint": constraint}
                result = run("nearby", repeats=1, randoms=1000, make=make, **options)
                report(f"{make}, {name}{', radial' * bool(constraint)}", result)


def cube() -> None:
    power(**CUBE)


def fitted() -> None:
    power(**FITTED)


def cut() -> None:
    peers = {"nbodykit": boss_peers()["nbodykit"]}
    jobs = {"bisector, order 2": "power", "each further mock": "further_mock"}
    if find_spec("pypower"):
        jobs["pypower"] = "pypower"
    for label, job in jobs.items():
        repeats = 1 if job == "pypower" else None
        whole, left = (run(job, repeats=repeats, theta_cut=each) for each in (None, THETA_CUT))
        added = {name: left[name] - whole[name] for name in ("seconds", "peak")}
        report(f"the cut adds to {label}", {**added, "floor": 0}, peers)
    whole = run("power")
    for within in (THETA_CUT, 1):
        weighted = run("with_pair_weights", within=within)
        added = {name: weighted[name] - whole[name] for name in ("seconds", "peak")}
        report(f"pair weights within {within}° add", {**added, "floor": 0}, peers)


def correlation() -> None:
    if find_spec("pycorr"):  # whose two threads share the work better than two ranks
        peers = {"pycorr": report("pycorr", run("pycorr", 0, repeats=1, randoms=FEW_RANDOMS))}
    else:
        parent = run("parent_correlation", repeats=1, randoms=FEW_RANDOMS)
        peers = {"nbodykit": report("SurveyData2PCF, in wide bins", parent)}
    report(
        "xi in DESI's bins", run("correlation", repeats=3, randoms=FEW_RANDOMS, desi=True), peers
    )


def jackknife() -> None:
    plain = {"plain": report("xi in wide bins", run("correlation", randoms=FEW_RANDOMS))}
    report("each further mock", run("further_correlation", randoms=FEW_RANDOMS), plain)
    report("with 60 regions", run("correlation", randoms=FEW_RANDOMS, jackknife=60), plain)


def paper() -> None:
    report("the paper's whole workload", run("paper", repeats=1))


def threads() -> None:
    jobs: dict[str, dict[str, Any]] = {
        "bisector, order 2": {"job": "power"},
        "bisector, exact": {"job": "power", "order": "exact"},
        "correlation function": {"job": "correlation", "randoms": FEW_RANDOMS},
    }
    for label, options in jobs.items():
        one = run(**options, ranks=0, environment={"OMP_NUM_THREADS": "1"})
        all_cores = run(**options, ranks=0, environment={"OMP_NUM_THREADS": str(os.cpu_count())})
        report(f"no mpirun: {label}", all_cores, {"one thread": one})


def memory() -> None:
    """The model against measurements, on meshes that its constants were not taken from."""
    jobs: dict[str, dict[str, Any]] = {
        "order 2": {"job": "power", "mesh": [240, 400, 250], "bins": {"kmax": 0.45}},
        "exact bisector": {"job": "power", "mesh": [160, 280, 170], "order": "exact"},
        "exact midpoint": {
            "job": "power",
            "mesh": [150, 210, 120],
            "order": "exact",
            "los": "midpoint",
        },
        "correlation function": {"job": "correlation", "cellsize": 4.5, "randoms": FEW_RANDOMS},
    }
    for label, options in jobs.items():
        for ranks in (1, 4, 16):
            report(f"{label}, {ranks} rank(s)", run(**options, ranks=ranks, repeats=1))


if __name__ == "__main__":
    every = [power, cut, matrices, covariance, analysis, small, jackknife, paper, threads, memory]
    every += [cube, fitted, correlation]
    groups = {group.__name__: group for group in every}
    parser = ArgumentParser(usage=__doc__)
    parser.add_argument("--repeats", type=int, default=settings["repeats"])
    parser.add_argument("groups", nargs="*")
    args = parser.parse_args()
    if not set(args.groups) <= set(groups):
        sys.exit(__doc__)
    settings["repeats"] = args.repeats
    for name in args.groups or list(groups)[:-3]:
        print(f"--- {name}", flush=True)
        groups[name]()
