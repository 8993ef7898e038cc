"""The Gaussian covariance beside the scatter of mocks.

    scripts/mpi 2 scripts/covariance_mocks.py FOLDER {cone,slice,lognormal} [MOCKS]

On the cone and the slice, galaxies sample a faint Gaussian field with Kaiser's distortion along
their own lines of sight, so the two should agree. The slice has the radial constraint.
The lognormal mocks have BOSS's size and clustering, and show what a Gaussian field leaves out.
FOLDER gets the results and a plot, and a further run goes on from those that it has.
"""

from __future__ import annotations

import sys
import warnings
from functools import lru_cache
from itertools import combinations_with_replacement, product
from pathlib import Path
from typing import Any, NamedTuple

import lognormal
import numpy as np
from inputs import BOSS_BINS, BOSS_MESH, COMM, COSMO, directions, kaiser, say, sky_columns
from matplotlib.figure import Figure
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from nbodykit.lab import ArrayCatalog, cosmology
from numpy.typing import NDArray
from scipy import fft, ndimage

import beyondyamamoto
from beyondyamamoto.power.catalog import FKPCatalog
from beyondyamamoto.results.bins import bin_means

NBAR = 5e-3  # (h/Mpc)^3
BETA = 0.5
AMPLITUDE = 1 / 16  # of today's linear power spectrum
SMOOTHING = 5.0  # Mpc/h
CELL = 7.5  # Mpc/h
CELLS = (128, 160, 96)
MOST_DENSITY = 2.4  # over the mean: four standard deviations
RANDOMS_PER_GALAXY = 8
SHELL = 5.0  # Mpc/h
K_MAX = 0.4  # h/Mpc, below the cells' Nyquist frequency
K_EDGES = np.arange(0, 1, 0.002)
BINS: dict[str, Any] = {"kmin": 0.001, "kmax": 0.2011, "dk": 0.02}
SEPARATIONS = np.arange(48, 145, 12)
POLES = [0, 2, 4]
PER_BOX = 8  # mocks from one Gaussian field, or from two lognormal ones


class Footprint(NamedTuple):
    """Limits in degrees and Mpc/h, where its copies lie in the box, and how it is measured."""

    ra: tuple[float, float]
    dec: tuple[float, float]
    r: tuple[float, float]
    copies: tuple[int, int, int]
    mesh: list[int]
    constraint: str

    @property
    def volume(self) -> float:
        area = np.radians(np.ptp(self.ra)) * np.ptp(np.sin(np.radians(self.dec)))
        return area * np.ptp(np.power(self.r, 3)) / 3

    def uniform(self, rng: Any, count: int) -> NDArray:
        dec = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(self.dec)), count)))
        r = np.cbrt(rng.uniform(*np.power(self.r, 3), (count, 1)))
        return directions(rng.uniform(*self.ra, count), dec) * r


FOOTPRINTS = {
    "cone": Footprint((130, 230), (-20, 60), (50, 300), (2, 2, 2), [32, 48, 40], "global"),
    "slice": Footprint((150, 210), (0, 1.5), (400, 900), (1, 1, 8), [60, 96, 8], "radial"),
}


def power(k: NDArray) -> NDArray:
    """The Gaussian field's, in real space."""
    today = cosmology.LinearPower(COSMO, 0, transfer="EisensteinHu")
    return AMPLITUDE * today(k) * np.exp(-((k * SMOOTHING) ** 2) / 2) * (k < K_MAX)


@lru_cache(maxsize=1)
def filters() -> tuple[NDArray, NDArray]:
    """From white noise to the density, and the directions of k."""
    axes = [2 * np.pi * fft.fftfreq(count, CELL) for count in CELLS]
    k = np.array(np.meshgrid(*axes[:2], abs(axes[2][: CELLS[2] // 2 + 1]), indexing="ij"))
    length = np.linalg.norm(k, axis=0).clip(1e-9)
    interpolation = np.prod(np.sinc(k * CELL / (2 * np.pi)) ** 2, axis=0)  # undone here
    return (np.sqrt(power(length) / CELL**3) / interpolation).astype("f4"), (k / length).astype(
        "f4"
    )


@lru_cache(maxsize=1)
def tides(seed: int) -> dict[tuple[int, int], NDArray]:
    """The second derivatives of one field's potential."""
    density, unit = filters()
    modes = density * fft.rfftn(np.random.default_rng(seed).standard_normal(CELLS, "f4"))
    pairs = combinations_with_replacement(range(3), 2)
    return {(i, j): fft.irfftn(modes * unit[i] * unit[j]) for i, j in pairs}


def as_catalog(position: NDArray, **columns: NDArray) -> Any:
    columns.update(sky_columns(position), Position=position, NZ=np.full(len(position), NBAR))
    return ArrayCatalog(columns)


class GaussianMocks:
    """Call it with a number for the measurements of one mock in a ``footprint``."""

    def __init__(self, footprint: Footprint) -> None:
        self.footprint = footprint
        self.constraint = footprint.constraint
        count = int(RANDOMS_PER_GALAXY * NBAR * footprint.volume)
        self.points = footprint.uniform(np.random.default_rng(0), count)
        self.randoms = as_catalog(self.points)
        self.cache = beyondyamamoto.RandomsCache()
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        self.box = {"BoxCenter": (low + high) / 2, "BoxSize": 1.02 * (high - low) + 3 * CELL}
        self.nodes = [np.arange(a // CELL - 1, b // CELL + 3, dtype=int) for a, b in zip(low, high)]
        sight = np.array(np.meshgrid(*self.nodes, indexing="ij"), "f4")
        self.sight = sight / np.linalg.norm(sight, axis=0).clip(1e-9)
        self.theory: tuple = K_EDGES, np.outer(kaiser(1, BETA), power(bin_means(K_EDGES)))

    def galaxies(self, number: int, rng: Any) -> NDArray:
        copies = self.footprint.copies
        corner = list(product(*map(range, copies)))[number % PER_BOX] * np.floor_divide(
            CELLS, copies
        )
        place = np.ix_(*((axis + at) % size for axis, at, size in zip(self.nodes, corner, CELLS)))
        delta = sum(
            field[place] * ((i == j) + (2 - (i == j)) * BETA * self.sight[i] * self.sight[j])
            for (i, j), field in tides(number // PER_BOX).items()
        )
        points = self.footprint.uniform(
            rng, rng.poisson(MOST_DENSITY * NBAR * self.footprint.volume)
        )
        cells = (points / CELL - [axis[0] for axis in self.nodes]).T
        density = 1 + ndimage.map_coordinates(delta, cells, order=1)
        return points[rng.uniform(0, MOST_DENSITY, len(points)) < density]

    def __call__(self, number: int) -> dict[str, Any]:
        rng = np.random.default_rng([1, number])
        points = self.galaxies(number, rng)
        weight = np.ones(len(points))
        if self.constraint == "radial":  # as shuffled randoms would, but the randoms can be kept
            shell, theirs = (
                ((np.linalg.norm(each, axis=1) - self.footprint.r[0]) // SHELL).astype(int)
                for each in (points, self.points)
            )
            weight = (np.bincount(theirs) / np.bincount(shell))[shell] * len(shell) / len(theirs)
        data, randoms = as_catalog(points, Weight=weight), self.randoms
        mesh = FKPCatalog(data, randoms).to_mesh(
            self.footprint.mesh, **self.box, resampler="tsc", interlaced=True
        )
        options = {"cache": self.cache, "norm": len(points) ** 2 / self.footprint.volume, **BINS}
        return {
            "series": beyondyamamoto.PairwiseFFTPower(mesh, POLES, **options),
            "exact": beyondyamamoto.PairwiseFFTPower(mesh, POLES, order="exact", **options),
            "xi": beyondyamamoto.PairwiseFFT2PCF(
                "1d", data, randoms, SEPARATIONS, COSMO, cellsize=10, cache=self.cache
            ),
        }


class LognormalMocks:
    """The same for the lognormal mocks. Their theory is fitted."""

    constraint = "global"
    theory = ()

    def __init__(self) -> None:
        self.randoms = lognormal.randoms(4_800_000)
        self.cache = beyondyamamoto.RandomsCache()

    def __call__(self, number: int) -> dict[str, Any]:
        survey = FKPCatalog(lognormal.galaxies(number), self.randoms)
        mesh = survey.to_mesh(BOSS_MESH, resampler="tsc")
        result = beyondyamamoto.PairwiseFFTPower(mesh, POLES, cache=self.cache, **BOSS_BINS)
        return {"series": result}


def compare(name: str, covariance: Any, mocks: Any, axis: Any) -> None:
    """Print how the two differ, beside what the number of ``mocks`` leads one to expect."""
    count = len(mocks.values)
    ratio = covariance.error / mocks.error
    squares = ((mocks.values - mocks.mean) / mocks.error) ** 2
    noise = squares.std(axis=0) / (2 * np.sqrt(count))
    expected, found = (
        each / np.sqrt(np.outer(np.diag(each), np.diag(each)))
        for each in (covariance.matrix, mocks.covariance)
    )
    above = np.triu_indices(len(found), 1)
    chi2 = np.trace(np.linalg.solve(covariance.matrix, mocks.covariance)) / ratio.size
    say(
        f"{name}, {count} mocks: errors over theirs {ratio.mean():.3f} ± {ratio.std():.3f} "
        f"(chance: {np.sqrt(np.mean(noise**2)):.3f}); correlations differ by "
        f"{np.sqrt(np.mean((found - expected)[above] ** 2)):.3f} (chance: "
        f"{np.sqrt(np.mean((1 - expected[above] ** 2) ** 2) / count):.3f}); "
        f"chi2 per value {chi2:.3f}"
    )
    say(np.array2string(np.vstack([mocks.x, ratio]), 200, precision=2, suppress_small=True))
    for ell, values, bars in zip(mocks.poles, ratio, ratio * noise):
        axis.errorbar(mocks.x, values, bars, fmt="o-", markersize=3, label=rf"$\ell = {ell}$")
    axis.axhspan(0.9, 1.1, color="0.92", zorder=0)
    axis.set(xlabel="$k$  [$h$/Mpc]" if mocks.power else "$r$  [Mpc/$h$]", title=f"{count} mocks")


def main(folder: Path, kind: str, count: int = 1000) -> None:
    warnings.simplefilter("ignore", beyondyamamoto.ConvergenceWarning)
    with CurrentMPIComm.enter(MPI.COMM_SELF):  # each rank takes whole boxes
        mocks: Any = LognormalMocks() if kind == "lognormal" else GaussianMocks(FOOTPRINTS[kind])
        first = mocks(0)
        for name in first:
            (folder / name).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            paths = {name: folder / name / f"{number:04}.json" for name in first}
            if number // PER_BOX % COMM.size == COMM.rank and not all(
                map(Path.exists, paths.values())
            ):
                for name, result in mocks(number).items():
                    result.save(paths[name])
    COMM.Barrier()
    if COMM.rank:
        return
    figure = Figure(figsize=(1.5 + 4 * len(first), 3.4), constrained_layout=True)
    axes = figure.subplots(1, len(first), sharey=True, squeeze=False)[0]
    for (name, result), axis in zip(first.items(), axes):
        covariance = result.gaussian_covariance(*mocks.theory, integral_constraint=mocks.constraint)
        compare(name, covariance, beyondyamamoto.combine(folder / name), axis)
    axes[0].set_ylabel("Gaussian error / scatter")
    axes[0].legend()
    figure.savefig(folder / f"{kind}_errors.png", dpi=90)


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[2] not in [*FOOTPRINTS, "lognormal"]:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:4]))
