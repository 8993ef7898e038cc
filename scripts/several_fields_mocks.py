"""The three analyses of the manual's page on several fields, on mocks whose parameters are known.

    scripts/mpi 2 scripts/several_fields_mocks.py {f_nl,dipole,growth} [MOCKS]

Galaxies sample a Gaussian field on three quarters of the sky, and each moves along its own line of
sight. The field is smoothed, and scaled so that linear theory holds. Each mock is fitted with our
model and covariance, and their mean also about Yamamoto's line of sight with a plane-parallel one.
"""

from __future__ import annotations

import sys
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np
from inputs import COMM, COSMO, directions, say
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from nbodykit.lab import ArrayCatalog
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize
from scipy.special import eval_legendre

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog

# Lengths are in units of the survey's depth, and wavenumbers in its inverse.
NEAR, MARGIN = 0.2, 0.04
CELLS, CELL = 80, 1 / 15
LONGEST, SHORTEST = 2.0, 16.0  # the waves that the field has
EDGES = np.array([2.0, 5, 8, 11, 14])
THEORY_EDGES = np.linspace(0, 45, 181)
RMS = 0.1  # of the matter's density
GALAXIES, RANDOMS = 12_000, 120_000
LOWEST = -0.5  # sin(declination)
Arguments = Sequence["dict[str, Any]"]


class Analysis(NamedTuple):
    """Its ``depth`` in Mpc/h, its ``truth`` by name, and the ``results`` that it measures.

    Each of those is its poles, and at each end a tracer's number and the options of its mesh.
    """

    depth: float
    truth: dict[str, float]
    results: list[tuple[list[int], tuple[int, dict[str, str]], tuple[int, dict[str, str]]]]


MOMENTUM = (0, {"velocity": "v", "fkp_weight": "weight_v"})
FIRST = (0, {"fkp_weight": "weight_first"})
ONE: Any = (0, {})
TWO: Any = (1, {})
ANALYSES = {
    "f_nl": Analysis(
        2000,
        {"b": 2.5, "f_NL": 20},
        [([ell], FIRST, (0, {"fkp_weight": f"weight_{ell}"})) for ell in (0, 2)],
    ),
    "dipole": Analysis(
        250,
        {"b1": 2, "b2": 1, "amplitude": 1},
        [([0], ONE, ONE), ([0], TWO, TWO), ([0, 1], ONE, TWO)],
    ),
    "growth": Analysis(
        250,
        {"b": 1.5, "f over the cosmology's": 1},
        [([0], ONE, ONE), ([0], MOMENTUM, MOMENTUM), ([1], ONE, MOMENTUM)],
    ),
}


def at(value: Any, end: int, r: NDArray) -> NDArray:
    """One of the arguments of a linear matrix, at one ``end``."""
    value = value[end] if isinstance(value, (list, tuple, np.ndarray)) else value
    return value(r) if callable(value) else value + 0 * r


def uniform(rng: Any, count: int, near: float, far: float) -> NDArray:
    dec = np.degrees(np.arcsin(rng.uniform(LOWEST, 1, count)))
    return directions(rng.uniform(0, 360, count), dec) * np.cbrt(
        rng.uniform(near**3, far**3, (count, 1))
    )


class Mocks:
    """Call it with a seed for one mock's results about the bisector, and about the endpoint."""

    def __init__(self, kind: str) -> None:
        self.kind, (self.depth, self.truth, self.results) = kind, ANALYSES[kind]
        self.points = self.depth * uniform(np.random.default_rng(0), RANDOMS, NEAR, 1)
        self.theory = by.LinearTheory(
            COSMO, ArrayCatalog({"Position": self.points}), THEORY_EDGES / self.depth
        )
        self.randoms = self.catalog(self.points)
        self.cache = by.RandomsCache(tracers=3)

        k = self.theory.k * self.depth
        self.power = self.theory.power * np.exp(-((k / SHORTEST) ** 2))
        self.power *= np.expm1(-((k / LONGEST) ** 2)) ** 2
        self.power *= RMS**2 * 6 * np.pi**2 / (self.power @ np.diff(self.theory.k_edges**3))
        cell = CELL * self.depth
        axis = 2 * np.pi * fft.fftfreq(CELLS, cell)
        k = np.array(np.meshgrid(axis, axis, abs(axis[: CELLS // 2 + 1]), indexing="ij"))
        length = np.linalg.norm(k, axis=0).clip(1e-9)
        density = np.sqrt(np.interp(length, self.theory.k, self.power, 0, 0) / cell**3)
        density /= np.prod(np.sinc(k * cell / (2 * np.pi)) ** 2, axis=0)  # as interpolation will
        _, shape = self.arguments(*self.truth.values())[-1]["scale_dependent_bias"]
        of_f_nl = np.interp(length, self.theory.k, shape * self.theory.k**2) / length**2
        self.filters = np.array([density, of_f_nl * density, *(1j * k / length**2 * density)], "c8")

    def arguments(self, *parameters: float) -> Arguments:
        """Those of each result's linear matrix, as in the manual."""
        theory = self.theory
        if self.kind == "f_nl":
            b, f_nl = parameters
            return [theory.arguments(lambda r: b * (1 + r / 3000), f_nl)] * 2
        if self.kind == "growth":
            return [theory.arguments(parameters[0], rate_factor=parameters[1])] * 3
        *biases, amplitude = parameters
        each = [
            theory.arguments(
                np.take(biases, ends), magnification=np.take([1, 0.2], ends), evolution=0
            )
            for ends in ([0, 0], [1, 1], [0, 1])
        ]
        return [
            {
                **own,
                "alpha": [lambda r, alpha=alpha: amplitude * alpha(r) for alpha in own["alpha"]],
            }
            for own in each
        ]

    def catalog(self, position: NDArray, **columns: NDArray) -> Any:
        r = np.linalg.norm(position, axis=1)
        weights = self.theory.optimal_weights(r, lambda r: 2.5 * (1 + r / 3000))
        columns.update({f"weight_{name}": weight for name, weight in weights.items()})
        columns["weight_v"] = 1e6 / (self.velocity_error(r) ** 2 + 1000**2)
        return ArrayCatalog({"Position": position, "NZ": 1e-4 + 0 * r, **columns})

    @staticmethod
    def velocity_error(r: NDArray) -> NDArray:
        return 5 * r  # km/s, which is 5% of the distance

    def galaxies(self, rng: Any, fields: Sequence[NDArray], end: int) -> Any:
        truth, most = self.arguments(*self.truth.values())[-1], 2.2
        near, far = NEAR - MARGIN, 1 + MARGIN
        count = rng.poisson(most * GALAXIES * (far**3 - near**3) / (1 - NEAR**3))
        position = uniform(rng, count, near, far)
        density, of_f_nl, *displacement = (
            ndimage.map_coordinates(each, position.T / CELL + CELLS / 2, order=1) for each in fields
        )
        r = self.depth * np.linalg.norm(position, axis=1)
        unit = self.depth * position / r[:, None]
        names = ("bias", "growth_rate", "alpha", "growth", "hubble")
        b, f, alpha, growth, hubble = (at(truth[name], end, r) for name in names)
        shift = growth * f * np.sum(unit.T * displacement, axis=0)

        # Moving the galaxies gives alpha = 2. The rest of it changes their number.
        delta = growth * (b * density + at(truth["scale_dependent_bias"][0], end, r) * of_f_nl)
        kept = rng.uniform(0, most, count) < 1 + delta - (alpha - 2) * shift / r
        r += shift
        kept &= (r > NEAR * self.depth) & (r < self.depth)
        velocity = hubble * shift + rng.normal(0, self.velocity_error(r))
        return self.catalog((unit * r[:, None])[kept], v=velocity[kept])

    def __call__(self, seed: int) -> list[list[Any]]:
        rng = np.random.default_rng(seed)
        noise = fft.rfftn(rng.standard_normal((CELLS,) * 3, "f4"))
        fields = [fft.irfftn(noise * each) for each in self.filters]
        tracers = [self.galaxies(rng, fields, end) for end in range(1 + (self.kind == "dipole"))]
        surveys = [FKPCatalog(data, self.randoms) for data in tracers]
        box: dict[str, Any] = {"BoxSize": 2.2 * self.depth, "BoxCenter": [0, 0, 0]}
        ends = {str(end): end for _, *both in self.results for end in both}
        meshes = {name: surveys[n].to_mesh(16, **box, **own) for name, (n, own) in ends.items()}

        def measure(poles: list[int], first: Any, second: Any, los: str) -> Any:
            # This norm goes as the galaxies' numbers do, so that all the mocks have one matrix.
            norm = tracers[first[0]].csize * tracers[second[0]].csize / self.depth**3
            one, two = meshes[str(first)], meshes[str(second)]
            options: dict[str, Any] = {
                "edges": EDGES / self.depth,
                "order": "exact",
                "norm": norm,
                "tolerance": 1e-3,
                "los": los,
            }
            return by.PairwiseFFTPower(one, poles, two, **options, cache=self.cache)

        return [[measure(*each, los) for each in self.results] for los in ("bisector", "endpoint")]

    def wide_angle(self, results: list[Any]) -> Callable[..., NDArray]:
        def model(*parameters: float) -> NDArray:
            each = zip(results, self.arguments(*parameters))
            matrices = by.stack(
                [x.linear_matrix(**own, integral_constraint=True) for x, own in each]
            )
            return matrices.matrix @ np.tile(self.power, len(results)) + matrices.offset

        return model

    def plane_parallel(self, results: list[Any]) -> Callable[..., NDArray]:
        """Kaiser's formula and the Doppler term at each result's mean distance, with its window."""
        poles, k = range(5), self.theory.k
        windows = by.stack([x.window_matrix(self.theory.k_edges, poles, True) for x in results])
        mu, weights = np.polynomial.legendre.leggauss(8)
        projection = np.array([(ell + 0.5) * weights * eval_legendre(ell, mu) for ell in poles])
        mu, distances = mu[:, None], []
        for _, *ends in self.results:
            one, two = (self.randoms[own.get("fkp_weight", "Weight")].compute() for _, own in ends)
            distances.append(np.average(np.linalg.norm(self.points, axis=1), weights=one * two))

        def field(own: dict[str, Any], end: int, is_velocity: bool, r: NDArray) -> NDArray:
            names = ("bias", "growth_rate", "alpha", "growth", "hubble")
            b, f, alpha, growth, hubble = (at(own[name], end, r) for name in names)
            amplitudes, shape = own["scale_dependent_bias"]
            if is_velocity:
                return -1j * growth * f * hubble * mu / k
            doppler = 1j * f * alpha / r * mu / k
            return growth * (b + at(amplitudes, end, r) * shape + f * mu**2 + doppler)

        def model(*parameters: float) -> NDArray:
            theory = []
            for (_, *ends), own, r in zip(self.results, self.arguments(*parameters), distances):
                one, two = (field(own, n, "velocity" in ends[n][1], np.array([r])) for n in (0, 1))
                multipoles = projection @ (one.conj() * two * self.power)
                theory.append(multipoles.real + multipoles.imag)
            return windows.matrix @ np.ravel(theory) + windows.offset

        return model

    def covariance(self, results: list[Any]) -> NDArray:
        each = zip(results, self.arguments(*self.truth.values()))
        theory = [result.linear_correlation(power=self.power, **own) for result, own in each]
        return by.gaussian_covariance(results, theory=theory, integral_constraint=True).matrix


def fit(
    model: Any, data: NDArray, covariance: NDArray, start: Any
) -> tuple[NDArray, NDArray, float]:
    """The best parameters, their errors, and chi^2 there."""
    best, spread = optimize.curve_fit(
        lambda _, *parameters: model(*parameters),
        None,
        data,
        start,
        covariance,
        absolute_sigma=True,
    )
    residual = data - model(*best)
    return best, np.sqrt(np.diag(spread)), residual @ np.linalg.solve(covariance, residual)


def main(kind: str, count: int = 200) -> None:
    with CurrentMPIComm.enter(MPI.COMM_SELF):  # each rank takes whole mocks
        mocks = Mocks(kind)
        truth = list(mocks.truth.values())
        ours, yamamoto = mocks(1)
        model, covariance = mocks.wide_angle(ours), mocks.covariance(ours)
        own = []
        for seed in range(COMM.rank + 1, count + 1, COMM.size):
            both = [by.stack(results).values for results in mocks(seed)]
            own.append((*both, *fit(model, both[0], covariance, truth)))
        values, others, best, errors, chi2 = map(np.array, zip(*sum(COMM.allgather(own), [])))
        flat = fit(mocks.plane_parallel(yamamoto), others.mean(axis=0), np.cov(others.T), truth)
    mean, error, mean_chi2 = fit(model, values.mean(axis=0), covariance, truth)
    residuals = values - model(*truth)
    at_truth = np.mean(np.sum(residuals.T * np.linalg.solve(covariance, residuals.T), axis=0))
    ratios = np.sqrt(np.diag(covariance)) / values.std(axis=0, ddof=1)
    say(f"{count} mocks of {len(covariance)} values. Errors over their scatter: {ratios.round(2)}")
    say(f"Mean chi2: {at_truth:.2f} at the truth, and {chi2.mean():.2f} at each best fit")
    say(f"chi2 of the mocks' mean: {count * mean_chi2:.1f}, and Yamamoto's {count * flat[2]:.1f}")
    central = np.ptp(np.percentile(best, [16, 84], axis=0), axis=0) / 2
    for n, name in enumerate(mocks.truth):
        say(
            f"{name} = {truth[n]}: the mean gives {mean[n]:.4g} ± {error[n] / np.sqrt(count):.2g}; "
            f"one mock has an error of {np.median(errors[:, n]):.3g} and a scatter of "
            f"{best[:, n].std(ddof=1):.3g}, or {central[n]:.3g} by the central 68%; "
            f"Yamamoto's plane-parallel fit gives {flat[0][n]:.4g}"
        )


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ANALYSES:
        sys.exit(__doc__)
    main(sys.argv[1], *map(int, sys.argv[2:]))
