"""P_l(k) and xi_l(r) of the SDSS Mr19 mock, about Yamamoto's line of sight, the midpoint
and the bisector.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path

import numpy as np
from inputs import COMM, COSMO, mr19, say

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower, RandomsCache
from beyondyamamoto.lab import FKPCatalog  # type: ignore[attr-defined]
from beyondyamamoto.plots import plot_multipoles
from beyondyamamoto.results import Result, multipoles

LABELS = {"endpoint": "Yamamoto", "midpoint": "midpoint", "bisector": "bisector"}


def show(results: list[Result], x_name: str, symbol: str, style: str) -> None:
    """Print every third bin of the quadrupole and hexadecapole."""
    curves = [multipoles(result) for result in results]
    say(
        f"\n{x_name:>10}"
        + "".join(f"{f'{symbol}_{ell} {label}':>15}" for ell in (2, 4) for label in LABELS.values())
    )
    for i in range(0, len(curves[0][0]), 3):
        say(
            f"{curves[0][0][i]:10.3f}"
            + "".join(f"{values[ell][i]:15{style}}" for ell in (2, 4) for _, values in curves)
        )


def main(folder: Path) -> None:
    start = time.monotonic()
    (data, randoms) = mr19()
    cache = RandomsCache()
    say(f"Mr19: {data.csize} galaxies and {randoms.csize} randoms, on {COMM.size} rank(s)")
    folder.mkdir(parents=True, exist_ok=True)
    mesh = FKPCatalog(data, randoms).to_mesh(Nmesh=[40, 72, 40], resampler="tsc", interlaced=True)
    results: dict[str, list[Result]] = {"power": [], "correlation": []}
    for los, label in LABELS.items():
        say(f"{time.monotonic() - start:4.0f} s  measuring P and xi: {label}")
        power = PairwiseFFTPower(
            mesh, [0, 2, 4], kmin=0.02, kmax=0.31, dk=0.02, los=los, order="exact", cache=cache
        )
        xi = PairwiseFFT2PCF(
            "1d", data, randoms, np.arange(16, 101, 6), COSMO, los=los, cellsize=4, cache=cache
        )
        for name, result in (("power", power), ("correlation", xi)):
            result.save(folder / f"{name}_{los}.json")
            results[name].append(result)
    show(results["power"], "k [h/Mpc]", "P", ".0f")
    show(results["correlation"], "r [Mpc/h]", "xi", ".4f")
    if COMM.rank == 0:
        for name, group in results.items():
            figure = plot_multipoles(group, list(LABELS.values()))
            figure.savefig(folder / f"{name}.png", dpi=90)
    say(f"\n{time.monotonic() - start:4.0f} s  results and plots are in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output/demo"))
