"""Mocks with shuffled randoms, evolution and local f_NL, fitted with and without each.

    scripts/mpi 2 scripts/constraint_mocks.py FOLDER [MOCKS [LOS]]

Galaxies sample a Gaussian field that grows along the light cone, with a bias that depends on
redshift and on scale, and each moves along its own line of sight. Every mock has its own randoms,
which take their distances from its galaxies. FOLDER gets the results in mocks/, and a plot.
"""

from __future__ import annotations

import sys
import warnings
from pathlib import Path
from typing import Any, Callable

import numpy as np
from inputs import COMM, COSMO, directions, kaiser
from mpi4py import MPI
from nbodykit.lab import ArrayCatalog
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

import beyondyamamoto
from beyondyamamoto import plots
from beyondyamamoto.power.catalog import FKPCatalog

TRUTH = {"b": 0.4, "f": 1.0, "f_NL": 60.0}  # b at z = 0, and f over that of the cosmology
BIAS_SLOPE = 5.0  # b(z) = b (1 + BIAS_SLOPE z)
GALAXIES = 80_000
RANDOMS = 320_000
AMPLITUDE = 3  # times the cosmology's power, so that few galaxies suffice
RA = (130.0, 230.0)
DEC = (-10.0, 60.0)
DISTANCE = (200.0, 2200.0)  # Mpc/h, or z from 0.07 to 0.94
VOLUME = (
    np.radians(np.ptp(RA)) * np.ptp(np.sin(np.radians(DEC))) * np.ptp(np.power(DISTANCE, 3)) / 3
)
MARGIN = 60.0  # Mpc/h in distance, from which galaxies may move into the survey
CELLS = 80
CELL = 100.0  # Mpc/h
SMOOTHING = 130.0  # Mpc/h, so that the cells resolve the field
LONGEST_WAVE = 0.0015  # h/Mpc: the power fades below this, so that the periodic box holds it
MESH: dict[str, Any] = {"Nmesh": 32, "BoxSize": 4800, "BoxCenter": [-1100, 0, 750]}
BINS: dict[str, Any] = {"edges": [0.0005, 0.0015, 0.0025, 0.0035, 0.005, 0.0065, 0.008]}
NORM_ACCURACY = 0.003  # of the matrices, as a share of the monopole with its shot noise
K_EDGES = np.append(np.arange(0, 0.005, 0.0001), np.arange(0.005, 0.04, 0.00025))


def uniform(rng: Any, count: int, near: float, far: float) -> tuple[NDArray, NDArray]:
    """Directions and distances in the footprint."""
    dec = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(DEC)), count)))
    return directions(rng.uniform(*RA, count), dec), np.cbrt(rng.uniform(near**3, far**3, count))


def as_catalog(position: NDArray) -> Any:
    return ArrayCatalog({"Position": position, "NZ": np.ones(len(position))}, comm=MPI.COMM_SELF)


def band(k: NDArray) -> NDArray:
    """The mocks' power over that of the cosmology."""
    return AMPLITUDE * np.exp(-((k * SMOOTHING) ** 2) / 2) * -np.expm1(-((k / LONGEST_WAVE) ** 4))


class Mocks:
    """Call it with a seed for the power spectrum of one mock, about a line of sight ``los``."""

    def __init__(self, los: str) -> None:
        self.los = los
        unit, r = uniform(np.random.default_rng(0), RANDOMS, *DISTANCE)
        self.theory = beyondyamamoto.LinearTheory(COSMO, as_catalog(unit * r[:, None]), K_EDGES)
        axis = 2 * np.pi * fft.fftfreq(CELLS, CELL)
        k = np.array(np.meshgrid(axis, axis, abs(axis[: CELLS // 2 + 1]), indexing="ij"))
        length = np.linalg.norm(k, axis=0).clip(1e-9)

        def on_mesh(values: NDArray) -> NDArray:
            return np.exp(np.interp(np.log(length), np.log(self.theory.k), np.log(values)))

        interpolation = np.prod(np.sinc(k * CELL / (2 * np.pi)) ** 2, axis=0)  # undone here
        density = np.sqrt(on_mesh(self.theory.power) * band(length) / CELL**3) / interpolation
        self.amplitude, shape = self.theory.local_bias(self.bias(TRUTH["b"]), TRUTH["f_NL"])
        fields = [density, on_mesh(shape) * density, *(1j * k / length**2 * density)]
        self.filters = np.array(fields, "c8")

    def bias(self, today: float) -> Callable[[NDArray], NDArray]:
        return lambda r: today * (1 + BIAS_SLOPE * self.theory.redshift(r))

    def galaxies(self, rng: Any) -> NDArray:
        noise = fft.rfftn(rng.standard_normal((CELLS,) * 3, "f4"))
        density, potential, *displacement = (fft.irfftn(noise * each) for each in self.filters)

        def at(field: NDArray, position: NDArray) -> NDArray:
            return ndimage.map_coordinates(field, position.T / CELL + CELLS / 2, order=1)

        most = 1.45  # over the mean density: five standard deviations
        unit, r = uniform(rng, int(most * GALAXIES), DISTANCE[0] - MARGIN, DISTANCE[1] + MARGIN)
        position = unit * r[:, None]
        delta = self.bias(TRUTH["b"])(r) * at(density, position)
        delta += self.amplitude(r) * at(potential, position)
        kept = rng.uniform(0, most, len(r)) < 1 + self.theory.growth(r) * delta
        unit, r, position = unit[kept], r[kept], position[kept]
        shift = np.column_stack([at(field, position) for field in displacement])
        rate = TRUTH["f"] * self.theory.growth_rate(r)
        r += self.theory.growth(r) * rate * (shift * unit).sum(axis=1)
        return (unit * r[:, None])[(r > DISTANCE[0]) & (r < DISTANCE[1])]

    def __call__(self, seed: int) -> Any:
        rng = np.random.default_rng(seed)
        data = self.galaxies(rng)
        unit, _ = uniform(rng, RANDOMS, *DISTANCE)
        randoms = unit * rng.choice(np.linalg.norm(data, axis=1), RANDOMS)[:, None]
        survey = FKPCatalog(as_catalog(data), as_catalog(randoms))
        mesh = survey.to_mesh(**MESH, resampler="tsc", interlaced=True)
        options = {"order": "exact", "tolerance": 1e-3, "norm": len(data) ** 2 / VOLUME}
        poles = [0, 1, 2] if self.los == "endpoint" else [0, 2, 4]
        return beyondyamamoto.PairwiseFFTPower(mesh, poles, los=self.los, **BINS, **options)


def as_reported(power: NDArray) -> NDArray:
    """Odd multipoles are imaginary, and an ensemble holds their imaginary parts."""
    return power.real + power.imag


def models(mocks: Mocks, result: Any) -> dict[str, Callable[..., NDArray]]:
    """Each takes b, f and f_NL."""
    theory = mocks.theory
    power = theory.power * band(theory.k)
    middle = np.array([0.75 * np.ptp(np.power(DISTANCE, 4)) / np.ptp(np.power(DISTANCE, 3))])

    def arguments(b: float, f: float, f_nl: float, evolves: bool) -> dict[str, Any]:
        given = theory.arguments(mocks.bias(b), f_nl, rate_factor=f)
        if not evolves:  # all at the survey's mean distance
            given.update(
                {name: given[name](middle)[0] for name in ("bias", "growth_rate", "growth")}
            )
            amplitude, shape = given["scale_dependent_bias"]
            given["scale_dependent_bias"] = amplitude(middle)[0], shape
        return given

    def linear(constraint: Any, evolves: bool = True, offset: bool = True) -> Callable:
        def model(b: float, f: float, f_nl: float) -> NDArray:
            given = arguments(b, f, f_nl, evolves)
            matrix = result.linear_matrix(**given, integral_constraint=constraint)
            return as_reported(matrix.matrix @ power + offset * matrix.offset)

        return model

    def plane_parallel(b: float, f: float, f_nl: float) -> NDArray:
        given = arguments(b, f, f_nl, evolves=False)
        b, f = given["bias"] + np.multiply(*given["scale_dependent_bias"]), given["growth_rate"]
        poles = np.concatenate([given["growth"] ** 2 * each * power for each in kaiser(b, f)])
        window = result.window_matrix(K_EDGES, integral_constraint="radial")
        return as_reported(window.matrix @ poles + window.offset)

    return {
        "everything": linear("radial"),
        "without the offset": linear("radial", offset=False),
        "with the global constraint": linear("global"),
        "with no constraint": linear(False),
        "without evolution": linear("radial", evolves=False),
        "nor wide angles": plane_parallel,
    }


def compare(mocks: Mocks, folder: Path) -> None:
    """Fit the mean of the mocks with each model, and plot some at the true parameters."""
    ensemble = beyondyamamoto.combine(folder / "mocks")
    count, mean = len(ensemble.values), ensemble.mean.ravel()
    result = mocks(0)
    # Bins this narrow are so correlated that some of their combinations hardly vary. There the
    # error of the model itself must be allowed for.
    scale = np.tile(ensemble.mean[0] + result.attrs["shotnoise"], len(ensemble.poles))
    covariance = ensemble.covariance / count + np.diag((NORM_ACCURACY * scale) ** 2)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    whiten *= np.sqrt((count - len(mean) - 2) / (count - 1))  # Hartlap's factor
    print(f"{count} mocks, {len(mean)} values; the truth is {TRUTH}")
    truth = list(TRUTH.values())
    curves = {}
    for name, model in models(mocks, result).items():
        curves[name] = model(*truth)
        fit = optimize.least_squares(
            lambda x, model=model: whiten @ (model(*x) - mean), truth, diff_step=1e-3
        )
        errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
        found = ", ".join(f"{key} = {x:.3f} ± {e:.3f}" for key, x, e in zip(TRUTH, fit.x, errors))
        at_truth = np.sum((whiten @ (curves[name] - mean)) ** 2)
        print(
            f"{name:28} {found}, chi2 = {2 * fit.cost:.1f}; at the truth, {at_truth:.1f}",
            flush=True,
        )
    wide_angles = whiten @ (curves["without evolution"] - curves["nor wide angles"])
    print(f"The wide-angle terms alone make chi2 = {wide_angles @ wide_angles:.1f}")
    shown = {name: curves[name] for name in ("everything", "with the global constraint")}
    plots.plot_model(ensemble, shown, covariance).savefig(folder / "largest_scales.png", dpi=90)


def main(folder: Path, count: int = 600, los: str = "bisector") -> None:
    # Some models leave out the constraint on purpose.
    warnings.filterwarnings("ignore", "The randoms of this result have the data's redshifts")
    (folder / "mocks").mkdir(parents=True, exist_ok=True)
    mocks = Mocks(los)
    for number in range(COMM.rank + 1, count + 1, COMM.size):  # each rank takes whole mocks
        path = folder / f"mocks/{number:04}.json"
        if not path.exists():
            mocks(number).save(path)
    COMM.Barrier()
    if COMM.rank == 0:
        compare(mocks, folder)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    folder, *others = sys.argv[1:]
    options: list[Any] = [*map(int, others[:1]), *others[1:]]
    main(Path(folder), *options)
