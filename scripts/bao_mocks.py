"""The manual's BAO fit on reconstructed mocks, and the covariance with a factor on the shot noise.

    scripts/mpi 2 scripts/bao_mocks.py FOLDER [MOCKS]

Galaxies sample a lognormal density, and are moved by the Zel'dovich approximation. The acoustic
wiggles are made stronger than they are, so that a small survey of two caps detects them. FOLDER
gets the results, a plot and a likelihood, and a further run goes on from the results that it has.
"""

from __future__ import annotations

import re
import sys
import textwrap
from pathlib import Path
from typing import Any, Iterator

import numpy as np
from inputs import COMM, COSMO, directions, say, sky_columns
from matplotlib.figure import Figure
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from nbodykit.lab import ArrayCatalog, cosmology
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog

NBAR = 3e-4  # (h/Mpc)^3
RANDOMS_PER_GALAXY = 6
BIAS, GROWTH_RATE, REDSHIFT = 2.0, 0.8, 0.35
WIGGLES = 3  # times their true size
HALF_WIDTHS = (20.0, 17.0)  # of each cap, in degrees. They lie along +x and -x
DISTANCE = (700.0, 1150.0)  # Mpc/h
CELL, CELLS = 10.0, (120, 96, 96)  # of the box, whose halves hold the caps
SMOOTHING = 15.0  # Mpc/h, of the reconstruction
SEPARATIONS = np.arange(48, 153, 8)
K_BINS = np.arange(0.01, 0.2501, 0.02)
FEW = 10  # mocks, to which a factor is fitted

SIDES = CELL * np.array(CELLS)
_AXES = [2 * np.pi * fft.fftfreq(count, CELL) for count in CELLS]
K = np.array(np.meshgrid(*_AXES[:2], abs(_AXES[2][: CELLS[2] // 2 + 1]), indexing="ij"), "f4")
LENGTH = np.linalg.norm(K, axis=0).clip(1e-9)
INTERPOLATION = np.prod(np.sinc(K * CELL / (2 * np.pi)) ** 2, axis=0)


def linear_power(k: NDArray) -> NDArray:
    table = np.geomspace(1e-4, 5, 2000)
    whole, smooth = (
        cosmology.LinearPower(COSMO, REDSHIFT, transfer=name)(table)
        for name in ("EisensteinHu", "NoWiggleEisensteinHu")
    )
    return np.interp(k, table, smooth + WIGGLES * (whole - smooth), left=0)


def displacement(modes: NDArray, position: NDArray) -> NDArray:
    """Zel'dovich's, for a density with these ``modes``, at each ``position`` in the box."""
    fields = (fft.irfftn(1j * k / LENGTH**2 * modes / INTERPOLATION) for k in K)
    cells = position.T / CELL
    return np.transpose(
        [ndimage.map_coordinates(x, cells, order=1, mode="grid-wrap") for x in fields]
    )


def with_distortion(step: NDArray, position: NDArray) -> NDArray:
    """A ``step`` of the objects at some ``position``, as it appears in redshift space."""
    along = np.sum(step * position, axis=1) / np.sum(position**2, axis=1)
    return step + GROWTH_RATE * along[:, None] * position


def smoothed(position: NDArray) -> NDArray:
    """The modes of the number of objects in each cell, smoothed for the reconstruction."""
    cells = np.ravel_multi_index(np.rint(position.T / CELL).astype(int), CELLS, mode="wrap")
    counts = np.bincount(cells, minlength=np.prod(CELLS)).reshape(CELLS).astype("f4")
    return fft.rfftn(counts) * np.exp(-((LENGTH * SMOOTHING) ** 2) / 2)


class Cap:
    """The first or the second: ``number`` 0 or 1."""

    def __init__(self, number: int) -> None:
        self.half_width, self.sign = HALF_WIDTHS[number], 1 - 2 * number
        self.corner = np.array([590 - number * SIDES[0] / 2, *(-SIDES[1:] / 2)])  # of the box
        rng, half = np.random.default_rng(number), np.radians(self.half_width)
        volume = 4 * half * np.sin(half) * np.ptp(np.power(DISTANCE, 3)) / 3
        count = int(RANDOMS_PER_GALAXY * NBAR * volume)
        dec = np.degrees(np.arcsin(np.sin(half) * rng.uniform(-1, 1, count)))
        r = np.cbrt(rng.uniform(DISTANCE[0] ** 3, DISTANCE[1] ** 3, (count, 1)))
        self.points = directions(self.half_width * rng.uniform(-1, 1, count), dec) * r
        self.randoms, self.cache = self.catalog(self.points), by.RandomsCache()
        self.modes = smoothed(self.points - self.corner) / count
        mean = fft.irfftn(self.modes)
        self.mean = np.maximum(mean, mean.max() / 4)  # which keeps the edges' noise down

    def catalog(self, position: NDArray) -> Any:
        columns = {
            "Redshift": sky_columns(position)["Redshift"],
            "NZ": np.full(len(position), NBAR),
        }
        return ArrayCatalog({"Position": position * [self.sign, 1, 1], **columns})

    def observed(self, in_box: NDArray, step: NDArray) -> NDArray:
        """The galaxies ``in_box`` that lie in this cap after a ``step``, as if it were along +x."""
        position = in_box + self.corner
        position += with_distortion(step, position)
        r = np.linalg.norm(position, axis=1)
        angles = np.degrees(
            [np.arctan2(position[:, 1], position[:, 0]), np.arcsin(position[:, 2] / r)]
        )
        return position[
            (abs(angles) < self.half_width).all(axis=0) & (r > DISTANCE[0]) & (r < DISTANCE[1])
        ]

    def reconstructed(self, galaxies: NDArray) -> list[Any]:
        """The displaced galaxies and randoms (RecSym). The distortion is taken as along x."""
        excess = fft.irfftn(smoothed(galaxies - self.corner) / len(galaxies) - self.modes)
        modes = fft.rfftn(excess / self.mean) / (BIAS + GROWTH_RATE * (K[0] / LENGTH) ** 2)
        both = np.vstack([galaxies, self.points])
        both = both - with_distortion(displacement(modes, both - self.corner), both)
        return list(map(self.catalog, np.split(both, [len(galaxies)])))

    def power(self, data: Any, shifted: Any = None) -> Any:
        box: dict[str, Any] = {"BoxSize": 900, "BoxCenter": [900 * self.sign, 0, 0]}
        mesh = FKPCatalog(data, self.randoms).to_mesh(80, **box)
        norm = data.csize**2 * RANDOMS_PER_GALAXY * NBAR / self.randoms.csize
        options: dict[str, Any] = {
            "order": "exact",
            "tolerance": 1e-3,
            "norm": norm,
            "cache": self.cache,
        }
        return by.PairwiseFFTPower(mesh, [0, 2], edges=K_BINS, shifted=shifted, **options)


class Mocks:
    """Call it with a seed for xi after reconstruction, and one cap's P before and after."""

    def __init__(self) -> None:
        self.caps = [Cap(0), Cap(1)]
        self.filter = np.sqrt(linear_power(LENGTH) / CELL**3).astype("f4")

    def catalogs(self, seed: int) -> Iterator[tuple[Any, Any, Any]]:
        """For each cap, its galaxies as they are observed, and both after reconstruction."""
        rng = np.random.default_rng(seed)
        modes = self.filter * fft.rfftn(rng.standard_normal(CELLS, "f4"))
        density = np.exp((BIAS - 1) * fft.irfftn(modes * np.exp(-((LENGTH * 4) ** 2) / 2)))
        counts = rng.poisson(NBAR * CELL**3 / density.mean() * density).ravel()
        cells = np.transpose(np.unravel_index(np.repeat(np.arange(len(counts)), counts), CELLS))
        in_box = CELL * (cells + rng.uniform(-0.5, 0.5, cells.shape))
        step = displacement(modes, in_box)
        for cap in self.caps:
            galaxies = cap.observed(in_box, step)
            data, shifted = cap.reconstructed(galaxies)
            yield cap.catalog(galaxies), data, shifted

    def __call__(self, seed: int, jackknife: int | None = None) -> dict[str, Any]:
        catalogs = list(self.catalogs(seed))
        options: dict[str, Any] = {
            "position": "Position",
            "poles": [0, 2],
            "cellsize": 8,
            "tolerance": 1e-2,
        }
        xi = by.join(
            by.PairwiseFFT2PCF(
                "1d",
                data,
                cap.randoms,
                SEPARATIONS,
                shifted1=shifted,
                cache=cap.cache,
                jackknife=jackknife,
                **options,
            )
            for cap, (_, data, shifted) in zip(self.caps, catalogs)
        )
        before, *after = catalogs[0]
        return {"xi": xi, "before": self.caps[0].power(before), "after": self.caps[0].power(*after)}


def manuals_fit(xi: Any, power: Any) -> dict[str, Any]:
    """What the manual's example makes of a measured ``xi`` and ``power``, for these wiggles."""
    page = (Path(__file__).parents[1] / "docs/bao.rst").read_text()
    first, second, *others = map(
        textwrap.dedent, re.findall(r"\.\. code:: python\n((?:\n|    .*\n)+)", page)
    )
    code = first.split("xi = ")[0] + second[second.index("measured = ") :] + "".join(others)
    names = {"xi": xi, "power": power}
    exec(code.replace("linear - smooth", f"{WIGGLES} * (linear - smooth)"), names)
    return names


def fit_each(label: str, fit: Any, mocks: NDArray, covariance: Any, damping: Any) -> None:
    """Print how the dilations of some ``mocks`` scatter, beside their errors."""
    best, errors, chi2 = map(np.array, zip(*(fit(x, covariance.matrix, damping) for x in mocks)))
    say(f"{label}: the mean chi2 is {chi2.mean():.1f}, for 10 parameters")
    for n, name in enumerate(["alpha_iso", "alpha_AP"]):
        say(
            f"  {name} = {best[:, n].mean():.4f}, with a scatter of {best[:, n].std(ddof=1):.4f} "
            f"and a mean error of {errors[:, n].mean():.4f}"
        )


def compare(label: str, covariance: Any, mocks: Any, axis: Any) -> None:
    """Print and plot the errors of a ``covariance`` over the scatter of some ``mocks``."""
    ratio, factor = covariance.error / mocks.error, covariance.attrs["shot_noise_factor"]
    chi2 = np.trace(np.linalg.solve(covariance.matrix, mocks.covariance)) / ratio.size
    halves = [each.mean(axis=1).round(3) for each in np.array_split(ratio, 2, axis=1)]
    say(
        f"{label}, factor {factor:.3f}: chi2 per value {chi2:.3f}; errors over the scatter "
        f"{halves[0]} in the first half of the bins, and {halves[1]} in the rest"
    )
    axis.plot(mocks.x, ratio[0], "o-", markersize=3, label=f"factor {factor:.2f}")
    axis.axhline(1, color="0.6", zorder=0)
    axis.set(title=label, xlabel="$k$  [$h$/Mpc]" if mocks.power else "$r$  [Mpc/$h$]")
    axis.legend()


def report(folder: Path, first: dict[str, Any]) -> None:
    xi, constraint = first["xi"], {"integral_constraint": "global"}
    names = manuals_fit(xi, first["after"])
    ensembles = {name: by.combine(folder / name) for name in first}
    mocks, ours = (
        np.reshape(ensembles["xi"].values, (-1, len(names["quadratics"]))),
        names["covariance"],
    )
    damping = optimize.least_squares(
        lambda free: names["residuals"]([1, 1, *free], mocks.mean(axis=0), ours.matrix),
        [BIAS, GROWTH_RATE, 3, 6],
    ).x[2:]
    say(f"The mean of {len(mocks)} mocks is damped by {damping.round(1)} Mpc/h")
    of_xi = xi.gaussian_covariance(shot_noise_factor="jackknife", **constraint)
    fit_each("As in the manual", names["fit"], mocks, ours, damping)
    fit_each("With a theory that is fitted to xi", names["fit"], mocks, of_xi, damping)
    fit_each("With a damping of 3 and 6", names["fit"], mocks, ours, (3, 6))
    window = xi.window_matrix(np.append(np.arange(200), np.geomspace(200, 1200, 30)), **constraint)
    by.export(xi, folder / "likelihood.h5", window=window, covariance=ours)

    figure = Figure(figsize=(11, 3.4), constrained_layout=True)
    labels = [r"$\xi_0$ after reconstruction", "$P_0$ before", "$P_0$ after"]
    for (name, result), label, axis in zip(
        first.items(), labels, figure.subplots(1, 3, sharey=True)
    ):
        few = by.combine(sorted((folder / name).glob("*.json"))[:FEW])
        theory = (ours.theory_edges, ours.theory) if name == "xi" else ()
        for factor in (1, few):
            covariance = result.gaussian_covariance(*theory, shot_noise_factor=factor, **constraint)
            compare(label, covariance, ensembles[name], axis)
    compare(labels[0], ours, ensembles["xi"], figure.axes[0])
    figure.axes[0].set_ylabel("error / scatter")
    figure.savefig(folder / "shot_noise_factor.png", dpi=90)


def main(folder: Path, count: int = 160) -> None:
    with CurrentMPIComm.enter(MPI.COMM_SELF):  # each rank takes whole mocks
        mocks = Mocks()
        for seed in range(COMM.rank + 1, count + 1, COMM.size):
            if not (folder / f"after/{seed:04}.json").exists():
                for name, result in mocks(seed).items():
                    (folder / name).mkdir(parents=True, exist_ok=True)
                    result.save(folder / name / f"{seed:04}.json")
        COMM.Barrier()
        if COMM.rank == 0:
            report(folder, mocks(1, jackknife=30))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
