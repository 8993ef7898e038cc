"""Mocks with a known bias and growth rate, measured and fitted through both matrices.

    scripts/mpi 2 scripts/linear_mocks.py FOLDER [MOCKS [RANDOMS]]

Galaxies sample 1 + b delta of a Gaussian field, and each moves along its own line of sight by
f times the linear displacement. The field is faint, so that linear theory holds. FOLDER gets
the results in mocks/, and a plot.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any, Callable

import numpy as np
from inputs import COMM, COSMO, directions, kaiser
from mpi4py import MPI
from nbodykit.lab import ArrayCatalog, cosmology
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

import beyondyamamoto
from beyondyamamoto import plots
from beyondyamamoto.power.catalog import FKPCatalog

BIAS = 1.2
GROWTH_RATE = 0.8
NBAR = 4e-3  # (h/Mpc)^3
RA = (130.0, 230.0)
DEC = (-20.0, 60.0)
DISTANCE = (50.0, 300.0)  # Mpc/h
MARGIN = 15.0  # Mpc/h in distance, from which galaxies may move into the survey
AMPLITUDE = 1 / 30  # of today's linear power spectrum
SMOOTHING = 10.0  # Mpc/h, so that the cells resolve the field
CELLS = 96
CELL = 10.0  # Mpc/h; the box is twice as long as the survey
BINS: dict[str, Any] = {"kmin": 0.01, "kmax": 0.0901, "dk": 0.02, "order": "exact"}
MOCKS_TO_COMPARE = 100  # with fewer, the covariance is too rough for a chi^2
K_EDGES = np.arange(0, 0.2001, 0.001)


def linear_power(k: NDArray) -> NDArray:
    """The mocks' real-space P(k) in (Mpc/h)^3."""
    today = cosmology.LinearPower(COSMO, 0, transfer="EisensteinHu")
    return AMPLITUDE * today(k) * np.exp(-((k * SMOOTHING) ** 2) / 2)


def volume(near: float, far: float) -> float:
    return np.radians(np.ptp(RA)) * np.ptp(np.sin(np.radians(DEC))) * (far**3 - near**3) / 3


def uniform(rng: Any, count: int, near: float, far: float) -> tuple[NDArray, NDArray]:
    """Directions and distances in the footprint."""
    dec = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(DEC)), count)))
    return directions(rng.uniform(*RA, count), dec), np.cbrt(rng.uniform(near**3, far**3, count))


class Mocks:
    """Call it with a seed for the positions of one mock's galaxies in redshift space."""

    def __init__(self) -> None:
        axis = 2 * np.pi * fft.fftfreq(CELLS, CELL)
        k = np.array(np.meshgrid(axis, axis, abs(axis[: CELLS // 2 + 1]), indexing="ij"))
        length = np.linalg.norm(k, axis=0).clip(1e-9)
        interpolation = np.prod(np.sinc(k * CELL / (2 * np.pi)) ** 2, axis=0)  # undone here
        density = np.sqrt(linear_power(length) / CELL**3) / interpolation
        self.filters = np.array([density, *(1j * k / length**2 * density)], "c8")

    def __call__(self, seed: int) -> NDArray:
        rng = np.random.default_rng(seed)
        noise = fft.rfftn(rng.standard_normal((CELLS,) * 3, "f4"))
        density, *displacement = (fft.irfftn(noise * each) for each in self.filters)

        def at(field: NDArray, position: NDArray) -> NDArray:
            return ndimage.map_coordinates(field, position.T / CELL + CELLS / 2, order=1)

        near, far = DISTANCE[0] - MARGIN, DISTANCE[1] + MARGIN
        most = 1 + BIAS * density.max()
        unit, r = uniform(rng, rng.poisson(most * NBAR * volume(near, far)), near, far)
        kept = rng.uniform(0, most, len(r)) < 1 + BIAS * at(density, unit * r[:, None])
        unit, r = unit[kept], r[kept]
        shift = np.column_stack([at(field, unit * r[:, None]) for field in displacement])
        r += GROWTH_RATE * (shift * unit).sum(axis=1)
        return (unit * r[:, None])[(r > DISTANCE[0]) & (r < DISTANCE[1])]


def weights(count: int, galaxies: bool) -> dict[str, NDArray]:
    """The randoms are scaled to the sum of the galaxies' Weight, which is set to its true mean.

    FKPWeight brings each galaxy's whole weight back to 1, and NZ keeps the sum over n(z) as it was.
    So there is no integral constraint.
    """
    ratio = NBAR * volume(*DISTANCE) / count if galaxies else 1.0
    columns = {"NZ": NBAR * ratio, "Weight": ratio, "FKPWeight": 1 / ratio}
    return {name: np.full(count, value) for name, value in columns.items()}


def as_catalog(position: NDArray, galaxies: bool) -> Any:
    columns = {"Position": position, **weights(len(position), galaxies)}
    return ArrayCatalog(columns, comm=MPI.COMM_SELF)


def fit(
    model: Callable[[float, float], NDArray], data: NDArray, covariance: NDArray
) -> tuple[NDArray, NDArray, float]:
    """The best b and f, their errors, and chi^2 there."""
    best, spread = optimize.curve_fit(
        lambda _, b, f: model(b, f), None, data, [1, 1], covariance, absolute_sigma=True
    )
    residual = data - model(*best)
    return best, np.sqrt(np.diag(spread)), residual @ np.linalg.solve(covariance, residual)


def compare(result: Any, folder: Path) -> None:
    """Fit the mean of the mocks with each model, and plot both at the true b and f."""
    mocks = beyondyamamoto.combine(folder / "mocks")
    covariance = mocks.covariance / len(mocks.values)
    window = result.window_matrix(K_EDGES)
    power = linear_power(window.theory_x)

    def wide_angle(b: float, f: float) -> NDArray:
        return result.linear_matrix(K_EDGES, b, f, alpha=2).matrix @ power

    def plane_parallel(b: float, f: float) -> NDArray:
        return window.matrix @ np.outer(kaiser(b, f), power).ravel()

    models = {"linear_matrix": wide_angle, "window_matrix × Kaiser": plane_parallel}
    print(f"{len(mocks.values)} mocks, {len(covariance)} values; b = {BIAS}, f = {GROWTH_RATE}")
    for name, model in models.items():
        (b, f), (b_error, f_error), chi2 = fit(model, mocks.mean.ravel(), covariance)
        residual = mocks.mean.ravel() - model(BIAS, GROWTH_RATE)
        print(
            f"{name:24} b = {b:.3f} ± {b_error:.3f}, f = {f:.3f} ± {f_error:.3f}, chi2 = {chi2:.1f}"
            f"; at the true values, {residual @ np.linalg.solve(covariance, residual):.1f}"
        )
    curves = {name: model(BIAS, GROWTH_RATE) for name, model in models.items()}
    plots.plot_model(mocks, curves, covariance).savefig(folder / "mean_of_mocks.png", dpi=90)


def main(folder: Path, count: int = 1000, random_count: int = 6_000_000) -> None:
    (folder / "mocks").mkdir(parents=True, exist_ok=True)
    make = Mocks()
    unit, r = uniform(np.random.default_rng(0), random_count, *DISTANCE)
    randoms = unit * r[:, None]
    survey = as_catalog(randoms, galaxies=False)
    mesh = FKPCatalog(survey, survey).to_mesh(Nmesh=[20, 32, 28], resampler="tsc", interlaced=True)
    cache = beyondyamamoto.RandomsCache()
    for number in range(COMM.rank + 1, count + 1, COMM.size):  # each rank takes whole mocks
        mock = beyondyamamoto.replace_data(mesh, as_catalog(make(number), galaxies=True))
        result = beyondyamamoto.PairwiseFFTPower(mock, [0, 2, 4], **BINS, cache=cache)
        result.save(folder / f"mocks/{number:04}.json")
    COMM.Barrier()
    if COMM.rank == 0 and count >= MOCKS_TO_COMPARE:
        compare(result, folder)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
