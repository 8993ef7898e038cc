"""Clustered mocks with and without fibre collisions, measured with and without each remedy.

    scripts/mpi 2 scripts/collision_mocks.py FOLDER [MOCKS]

Galaxies lie in Gaussian clumps about Poisson centres, so their power spectrum is known exactly.
Of two that collide, one is lost and the other takes its weight, or else has the inverse of its
probability, with pair weights. FOLDER gets the results and a plot.
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from inputs import COMM, directions
from matplotlib.figure import Figure
from mpi4py import MPI
from nbodykit.lab import ArrayCatalog
from numpy.typing import NDArray
from scipy.spatial import cKDTree
from scipy.special import eval_legendre

import beyondyamamoto
from beyondyamamoto.power.catalog import FKPCatalog


class Clumps(NamedTuple):
    """One population of galaxies."""

    share: float  # of all the galaxies
    members: float  # of a clump, on average
    across: float  # the standard deviation of their positions in Mpc/h
    along: float  # the line of sight


POPULATIONS = [Clumps(0.6, 1.0, 0.8, 4.0), Clumps(0.4, 10.0, 12.0, 8.0)]
DENSITY = 3e-4  # (h/Mpc)^3
HALF_WIDTH = 10.0  # degrees, in RA and DEC
DISTANCE = (1200.0, 1800.0)  # Mpc/h
BOX = ((1100.0, -380, -380), (1870.0, 380, 380))  # from which galaxies may fall in the survey
RANDOMS_PER_GALAXY = 20
FIBRE = 0.05  # degrees: the size of a collision, and the cut
POLES = [0, 2, 4]
THEORY_POLES = range(0, 25, 2)  # the clumps are long and thin, and so is the cut
MESH: dict[str, Any] = {"Nmesh": 80, "BoxSize": 720, "BoxCenter": [1480, 0, 0]}
BINS: dict[str, Any] = {"kmin": 0.01, "kmax": 0.171, "dk": 0.02}
K_EDGES = np.append(np.arange(0, 0.4, 0.002), np.geomspace(0.4, 10, 120))
KINDS = ("complete", "collided")
WITH_BITS = {"own weights": None, "pair weights": beyondyamamoto.PairWeights("Bits", 2 * FIBRE)}
REALIZATIONS = 129
SECOND_TILE = 0.2  # the chance that it reaches a pair. No weight can restore one that is never seen


def in_survey(position: NDArray) -> NDArray:
    x, y, z = position.T
    r = np.linalg.norm(position, axis=1)
    angles = np.degrees([np.arctan2(y, x), np.arcsin(z / r)])
    return position[(abs(angles) < HALF_WIDTH).all(axis=0) & (r > DISTANCE[0]) & (r < DISTANCE[1])]


def uniform(rng: Any, density: float) -> NDArray:
    return rng.uniform(*BOX, (rng.poisson(density * np.ptp(BOX, axis=0).prod()), 3))


def galaxies(rng: Any) -> NDArray:
    parts = []
    for clumps in POPULATIONS:
        centres = uniform(rng, clumps.share * DENSITY / clumps.members)
        centres = centres.repeat(rng.poisson(clumps.members, len(centres)), axis=0)
        sight = centres / np.linalg.norm(centres, axis=1, keepdims=True)
        step = rng.standard_normal(centres.shape)
        radial = sight * (step * sight).sum(axis=1, keepdims=True)
        parts.append(centres + clumps.across * (step - radial) + clumps.along * radial)
    return in_survey(np.concatenate(parts))


def true_power(k: NDArray) -> NDArray:
    """The multipoles in turn, without shot noise."""
    mu, weights = np.polynomial.legendre.leggauss(200)
    power = 0.0
    for clumps in POPULATIONS:
        variance = clumps.across**2 * (1 - mu**2) + clumps.along**2 * mu**2
        power += clumps.share * clumps.members / DENSITY * np.exp(-np.outer(k**2, variance))
    return np.concatenate(
        [power @ ((ell + 0.5) * eval_legendre(ell, mu) * weights) for ell in THEORY_POLES]
    )


def collisions(rng: Any, position: NDArray) -> NDArray:
    """Pairs of rows. Each galaxy collides with at most one neighbour, and the first is observed."""
    sight = position / np.linalg.norm(position, axis=1, keepdims=True)
    chord = np.linalg.norm(np.diff(directions(np.array([0, FIBRE]), np.zeros(2)), axis=0))
    pairs = cKDTree(sight).query_pairs(chord, output_type="ndarray")
    free, chosen = np.ones(len(position), bool), []
    for pair in rng.permuted(rng.permutation(pairs), axis=1):
        if free[pair].all():
            free[pair] = False
            chosen.append(pair)
    return np.array(chosen)


def with_bits(rng: Any, position: NDArray, pairs: NDArray) -> Any:
    """The galaxies that are observed if a second tile sometimes reaches both of some ``pairs``."""
    seen = np.ones((len(position), REALIZATIONS), bool)  # the first is the real survey
    first_wins, both = rng.random((2, len(pairs), REALIZATIONS)) < [[[1 / 2]], [[SECOND_TILE]]]
    seen[pairs[:, 0]], seen[pairs[:, 1]] = first_wins | both, ~first_wins | both
    position, seen = position[seen[:, 0]], seen[seen[:, 0]]
    bits = np.packbits(seen[:, 1:], axis=1).view("i8")
    return as_catalog(position, REALIZATIONS / seen.sum(axis=1), Bits=bits)


def as_catalog(position: NDArray, weights: Any = 1.0, **columns: NDArray) -> Any:
    ones = np.ones(len(position))
    columns.update(Position=position, Weight=weights * ones, NZ=DENSITY * ones)
    return ArrayCatalog(columns, comm=MPI.COMM_SELF)


class Mocks:
    """Call it with a seed for one mock's power spectra: those of `KINDS`, and of `WITH_BITS`."""

    def __init__(self) -> None:
        randoms = in_survey(uniform(np.random.default_rng(0), RANDOMS_PER_GALAXY * DENSITY))
        self.randoms = as_catalog(randoms)
        self.cache = beyondyamamoto.RandomsCache()

    def __call__(self, seed: int) -> list[Any]:
        rng = np.random.default_rng(seed)
        position = galaxies(rng)
        pairs, weights = collisions(rng, position), np.ones(len(position))
        weights[pairs] = 2, 0
        samples = [as_catalog(position), as_catalog(position[weights > 0], weights[weights > 0])]
        samples.append(with_bits(rng, position, pairs))
        meshes = [
            FKPCatalog(data, self.randoms).to_mesh(**MESH, resampler="tsc", interlaced=True)
            for data in samples
        ]
        measure: Any = partial(
            beyondyamamoto.PairwiseFFTPower, poles=POLES, **BINS, order="exact", cache=self.cache
        )
        cut = [measure(mesh, theta_cut=FIBRE) for mesh in meshes[:-1]]
        return cut + [measure(meshes[-1], pair_weights=each) for each in WITH_BITS.values()]


def chi_squared(differences: NDArray) -> float:
    """Of the mean of ``differences`` (mocks, values) from 0, with Hartlap's factor."""
    count, size = differences.shape
    mean = differences.mean(axis=0)
    precision = np.linalg.inv(np.cov(differences.T) / count) * (count - size - 2) / (count - 1)
    return mean @ precision @ mean


def compare(result: Any, folder: Path) -> None:
    """Print and plot how the two kinds of mock differ from each other, and from the model."""
    saved = {
        kind: [beyondyamamoto.results.read(path) for path in sorted((folder / kind).glob("*.json"))]
        for kind in KINDS
    }
    whole = beyondyamamoto.combine([each.uncut() for each in saved["complete"]])
    for kind in WITH_BITS:
        change = beyondyamamoto.combine(folder / kind).values - whole.values
        worst = abs(change.mean(axis=0) / whole.mean[0]).max()
        print(
            f"with {kind}, chi2 is {chi_squared(change.reshape(len(change), -1)):.0f} for collided "
            f"less complete, and the worst bias is {worst:.2%} of P_0"
        )
    figure = Figure(figsize=(9, 6), constrained_layout=True)
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    versions = {"no cut": lambda each: each.uncut(), f"cut at {FIBRE}°": lambda each: each}
    for column, (title, version) in zip(axes.T, versions.items()):
        ensembles = [beyondyamamoto.combine([version(each) for each in saved[k]]) for k in KINDS]
        window = version(result).window_matrix(K_EDGES, THEORY_POLES, integral_constraint=True)
        model = window.matrix @ true_power(window.theory_x) + window.offset
        complete, collided = (each.values.reshape(len(each.values), -1) for each in ensembles)
        print(
            f"{title}: for {len(model)} values and {len(complete)} mocks, chi2 is "
            f"{chi_squared(collided - complete):.0f} for collided less complete, "
            f"{chi_squared(complete - model):.0f} for complete less the model and "
            f"{chi_squared(collided - model):.0f} for collided less the model"
        )
        k = result.poles["k"]
        for row, panel in enumerate(column):
            panel.plot(k, k * model.reshape(len(POLES), -1)[row], "k-", label="matrix × theory")
            for kind, each, marker in zip(KINDS, ensembles, "ox"):
                error = each.values[:, row].std(axis=0) / np.sqrt(len(complete))
                panel.errorbar(k, k * each.mean[row], k * error, fmt=marker, label=kind)
            axes[row, 0].set_ylabel(f"$k\\,P_{POLES[row]}$ [(Mpc/$h$)$^2$]")
        column[0].set_title(title)
        column[1].set_xlabel("$k$ [$h$/Mpc]")
    axes[0, 1].legend()
    figure.savefig(folder / "theta_cut.png", dpi=90)


def main(folder: Path, count: int = 150) -> None:
    for kind in (*KINDS, *WITH_BITS):
        (folder / kind).mkdir(parents=True, exist_ok=True)
    mocks = Mocks()
    for number in range(COMM.rank + 1, count + 1, COMM.size):  # each rank takes whole mocks
        paths = [folder / kind / f"{number:04}.json" for kind in (*KINDS, *WITH_BITS)]
        if not paths[-1].exists():
            for result, path in zip(mocks(number), paths):
                result.save(path)
    COMM.Barrier()
    if COMM.rank == 0:
        compare(mocks(1)[0], folder)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
