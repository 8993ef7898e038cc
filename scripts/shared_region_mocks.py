"""Two caps whose randoms get their redshifts as DESI's do, beside the models of their constraint.

    scripts/mpi 2 scripts/shared_region_mocks.py FOLDER [MOCKS]

The northern cap has the imaging regions N and S, and the southern one only S. Each region's randoms
take their distances from its galaxies in both caps, and are scaled to them. The caps are then
measured apart and joined. The galaxies sample the Gaussian field of covariance_mocks.py.
FOLDER gets the results, and a further run goes on from those that it has.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from covariance_mocks import BETA, CELL, CELLS, K_EDGES, MOST_DENSITY, Footprint, power, tides
from inputs import COMM, kaiser, say, sky_columns
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from nbodykit.lab import ArrayCatalog
from numpy.typing import NDArray
from scipy import ndimage

import beyondyamamoto
from beyondyamamoto.power.catalog import FKPCatalog
from beyondyamamoto.results.bins import bin_means

NBAR = 1.5e-3  # (h/Mpc)^3
RANDOMS_PER_GALAXY = 4
CAPS = {
    "north": Footprint((60, 120), (-30, 30), (200, 400), (2, 1, 1), [24, 16, 24], "radial"),
    "south": Footprint((245, 295), (-15, 15), (200, 400), (2, 1, 1), [24, 16, 16], "radial"),
}
NORTHERN_IMAGING = 0.05  # the sine of the declination above which the northern cap is region N
# A first bin ending at 0.02 would hold 6 modes, which cannot tell three multipoles apart.
K_BINS = [0.005, 0.035, 0.05, 0.065, 0.08]
R_BINS = [40, 70, 100, 130, 160]
POLES = [0, 2, 4]
PER_BOX = 2
THEORY = np.outer(kaiser(1, BETA), power(bin_means(K_EDGES)))
MODELS: dict[str, dict[str, Any]] = {
    "shared_regions=True": {"integral_constraint": "radial", "shared_regions": True},
    "radial, within each cap": {"integral_constraint": "radial"},
    "global": {"integral_constraint": "global"},
}


def galaxies(cap: Footprint, number: int, rng: Any) -> NDArray:
    points = cap.uniform(rng, rng.poisson(MOST_DENSITY * NBAR * cap.volume))
    sight = points / np.linalg.norm(points, axis=1, keepdims=True)
    cells = points.T / CELL + [[number % PER_BOX * CELLS[0] / PER_BOX], [0], [0]]
    delta = sum(
        ndimage.map_coordinates(field, cells, order=1, mode="grid-wrap")
        * ((i == j) + (2 - (i == j)) * BETA * sight[:, i] * sight[:, j])
        for (i, j), field in tides(number // PER_BOX).items()
    )
    return points[rng.uniform(0, MOST_DENSITY, len(points)) < 1 + delta]


def region_of(position: NDArray) -> NDArray:
    _, y, z = position.T / np.linalg.norm(position, axis=1)
    return np.where((y > 0) & (z > NORTHERN_IMAGING), "N", "S")


def measure(number: int) -> dict[str, Any]:
    """Each statistic of one mock, as the join of its caps."""
    rng = np.random.default_rng([2, number])
    data = np.vstack([galaxies(cap, number, rng) for cap in CAPS.values()])
    counts = [int(RANDOMS_PER_GALAXY * NBAR * cap.volume) for cap in CAPS.values()]
    randoms = np.vstack([cap.uniform(rng, count) for cap, count in zip(CAPS.values(), counts)])
    randoms /= np.linalg.norm(randoms, axis=1, keepdims=True)
    weight = np.ones(len(randoms))
    for region in "NS":
        distances = np.linalg.norm(data[region_of(data) == region], axis=1)
        inside = region_of(randoms) == region
        randoms[inside] *= rng.choice(distances, (inside.sum(), 1))
        weight[inside] = len(distances) / inside.sum()

    def in_cap(position: NDArray, weight: NDArray, side: int) -> Any:
        rows = side * position[:, 1] > 0
        columns = {
            "Position": position[rows],
            "Weight": weight[rows],
            **sky_columns(position[rows]),
        }
        return ArrayCatalog({**columns, "PHOTSYS": region_of(position[rows])})

    parts: dict[str, list[Any]] = {"P": [], "xi": []}
    for side, cap in zip((1, -1), CAPS.values()):
        both = in_cap(data, np.ones(len(data)), side), in_cap(randoms, weight, side)
        box: dict[str, Any] = {
            "BoxSize": [430, 270, 430 if side > 0 else 230],
            "BoxCenter": [0, 275 * side, 0],
        }
        mesh = FKPCatalog(*both).to_mesh(cap.mesh, **box, resampler="tsc", interlaced=True)
        norm = both[0].csize ** 2 / cap.volume
        parts["P"].append(beyondyamamoto.PairwiseFFTPower(mesh, POLES, edges=K_BINS, norm=norm))
        options = {"cellsize": 10, "position": "Position", "tolerance": 0.01, "norm": norm}
        parts["xi"].append(beyondyamamoto.PairwiseFFT2PCF("1d", *both, R_BINS, **options))
    return {name: beyondyamamoto.join(each) for name, each in parts.items()}


def compare(name: str, result: Any, mocks: Any) -> None:
    """Print how well each model gives the mean of the ``mocks``, and their scatter."""
    count, length = len(mocks.values), mocks.mean.size
    precision = np.linalg.inv(mocks.covariance / count) * (count - length - 2) / (count - 1)
    say(f"{name}: {count} mocks, {length} values, shares {result.region_shares('PHOTSYS')}")
    for label, options in MODELS.items():
        matrix = result.linear_matrix(K_EDGES, 1, BETA, regions="PHOTSYS", **options)
        miss = matrix.matrix @ power(matrix.theory_x) + matrix.offset - mocks.mean.ravel()
        covariance = result.gaussian_covariance(K_EDGES, THEORY, regions="PHOTSYS", **options)
        ratio = covariance.error / mocks.error
        say(
            f"  {label:24} chi2 of the mean {miss @ precision @ miss:7.1f}; worst miss "
            f"{abs(miss / mocks.error.ravel()).max():.2f} of one mock's scatter; errors over the "
            f"scatter {ratio.mean():.3f} ± {ratio.std():.3f} (chance: {(2 * count) ** -0.5:.3f})"
        )


def main(folder: Path, count: int = 400) -> None:
    # Two of the models are wrong on purpose.
    warnings.filterwarnings("ignore", ".*(data's redshifts|radial constraint is made for)")
    warnings.simplefilter("ignore", beyondyamamoto.ConvergenceWarning)
    with CurrentMPIComm.enter(MPI.COMM_SELF):  # each rank takes whole boxes
        for number in range(count):
            paths = {name: folder / name / f"{number:04}.json" for name in ("P", "xi")}
            if number // PER_BOX % COMM.size == COMM.rank and not paths["xi"].exists():
                for name, result in measure(number).items():
                    paths[name].parent.mkdir(parents=True, exist_ok=True)
                    result.save(paths[name])
        COMM.Barrier()
        for name, result in measure(0).items() if COMM.rank == 0 else ():
            compare(name, result, beyondyamamoto.combine(folder / name))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *map(int, sys.argv[2:3]))
