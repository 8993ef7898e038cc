"""One timed job of benchmark.py, run under mpirun in a process of its own.

Prints a line of JSON.
"""

from __future__ import annotations

import ctypes
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any, Callable

import numpy as np
from ducc0 import fft
from inputs import (
    BOSS_BINS,
    BOSS_MESH,
    BOSS_VOLUME,
    COMM,
    COSMO,
    as_catalog,
    boss_points,
    kaiser,
    say,
)
from nbodykit.lab import ConvolvedFFTPower, FKPCatalog, SurveyData2PCF, cosmology
from numpy.typing import NDArray

from beyondyamamoto import (
    AccuracyWarning,
    ConvergenceWarning,
    LinearTheory,
    PairWeights,
    PairwiseFFT2PCF,
    PairwiseFFTPower,
    RandomsCache,
    gaussian_covariance,
    lab,
    predict_memory,
    replace_data,
)
from beyondyamamoto.results.bins import bin_means

GALAXIES = 480_000
POLES = [0, 2, 4]
P0 = 1e4
R_EDGES = np.arange(20.0, 191, 10)
COVARIANCE_BINS: dict[str, Any] = {"edges": np.linspace(0, 0.25, 26)}
transform_seconds: list[float] = []  # of the processor, in each call to ducc0


def clocked(transform: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        start = time.thread_time()
        result = transform(*args, **kwargs)
        transform_seconds.append(time.thread_time() - start)
        return result

    return call


def memory(name: str) -> float:
    """VmRSS or its peak, VmHWM, in bytes."""
    return 1024.0 * int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])


def timed(action: Callable[[], Any]) -> float:
    COMM.Barrier()
    start = time.perf_counter()
    action()
    COMM.Barrier()
    return time.perf_counter() - start


def cap_catalogs(
    galaxies: int, near: float, far: float, degrees: float, sky: bool = False
) -> list[Any]:
    """So many ``galaxies``, and 50 times as many randoms, within some ``degrees`` of the x axis."""
    lowest = np.cos(np.radians(degrees))
    nbar = galaxies / (2 * np.pi / 3 * (1 - lowest) * (far**3 - near**3))
    catalogs = []
    for count in (galaxies, 50 * galaxies):
        cube, x, phi = (
            np.random.default_rng(count)
            .uniform([near**3, lowest, 0], [far**3, 1, 2 * np.pi], (count, 3))[
                COMM.rank :: COMM.size
            ]
            .T
        )
        across = np.sqrt(1 - x**2)
        position = np.cbrt(cube) * np.array([x, across * np.cos(phi), across * np.sin(phi)])
        catalogs.append(as_catalog(position.T.copy(), nbar, sky))
    return catalogs


class Job:
    """The methods named in benchmark.py return the action to time."""

    def __init__(self, randoms: int, galaxies: int, sky: bool, shape: dict[str, Any]) -> None:
        self.mesh = shape.get("mesh", BOSS_MESH)
        self.box = shape.get("box")
        self.interlaced = shape.get("interlaced", False)
        self.bins = {**BOSS_BINS, **shape.get("bins", {})}
        self.small = galaxies < GALAXIES
        scale = shape.get("scale", 1)
        self.nbar = galaxies / BOSS_VOLUME / scale**3
        sizes = [(galaxies, 1), (randoms, 2), (galaxies, 3)]
        self.positions = [scale * boss_points(*size) for size in sizes]
        self.data, self.randoms, self.other = (
            as_catalog(p, self.nbar, sky) for p in self.positions
        )
        self.facts: dict[str, Any] = {}
        self.peak = 0.0

    def mark(self) -> None:
        """Start measuring the memory that is added from here on, and keep the peak so far."""
        ctypes.CDLL(None).malloc_trim(0)  # freed memory that is still held would hide it
        self.peak = max(self.peak, memory("VmHWM"))
        self.before = memory("VmRSS")
        Path("/proc/self/clear_refs").write_text("5")

    def to_mesh(self, catalog: type = lab.FKPCatalog) -> Any:
        return catalog(self.data, self.randoms, P0=P0).to_mesh(
            self.mesh, self.box, resampler="tsc", dtype="f8", interlaced=self.interlaced
        )

    def parent_power(self) -> Callable[[], Any]:
        return lambda: ConvolvedFFTPower(self.to_mesh(catalog=FKPCatalog), POLES, **self.bins)

    def pypower(self, theta_cut: float | None = None) -> Callable[[], Any]:
        """With the same mesh, and nbodykit's normalisation, which spares it a mesh of its own."""
        from pypower import CatalogFFTPower

        attrs = self.to_mesh().attrs
        data, randoms, _ = self.positions
        weight = 1 / (1 + P0 * self.nbar)
        cut = {
            "direct_selection_attrs": {"theta": (0, theta_cut)},
            "direct_edges": {"min": 0, "step": 0.1},
            "direct_engine": "corrfunc",  # which must be cosmodesi's
        }
        return lambda: CatalogFFTPower(
            data_positions1=data,
            randoms_positions1=randoms,
            data_weights1=np.full(len(data), weight),
            randoms_weights1=np.full(len(randoms), weight),
            position_type="pos",
            edges=np.arange(self.bins["kmin"], self.bins["kmax"], self.bins["dk"]),
            ells=POLES,
            los="firstpoint",
            nmesh=self.mesh,
            boxsize=attrs["BoxSize"],
            boxcenter=attrs["BoxCenter"],
            wrap=True,
            interlacing=2 if self.interlaced else 0,
            wnorm=GALAXIES * self.nbar * weight**2,
            **(cut if theta_cut else {}),
        )

    def power(self, **options: Any) -> Callable[[], Any]:
        positions = np.concatenate(COMM.allgather(self.positions[0][::20]))
        method = {name: options[name] for name in ("los", "order") if name in options}

        def measure() -> None:
            mesh = self.to_mesh()
            self.mark()
            attrs = PairwiseFFTPower(mesh, POLES, **self.bins, **options).attrs
            box = attrs["BoxSize"]
            self.facts["truncation"] = attrs["truncation_error"]
            shape = {"kmax": self.bins["kmax"], "interlaced": self.interlaced}
            shape.update(positions=positions, objects=self.data.csize + self.randoms.csize)
            if not options.get("theta_cut"):  # which the prediction leaves out
                self.facts["predicted"] = predict_memory(
                    self.mesh, box, COMM.size, **shape, **method
                )

        return measure

    def with_pair_weights(self, within: float, **options: Any) -> Callable[[], Any]:
        """For galaxies with 128 bits each, which were observed in about 9 reruns of 10."""
        seen = np.random.default_rng(COMM.rank).random((self.data.size, 128)) < 0.9
        self.data["Bits"] = np.packbits(seen, axis=1).view("i8")
        self.data["Weight"] = 0.9 * 129 / (1 + seen.sum(axis=1))
        return self.power(pair_weights=PairWeights("Bits", within), **options)

    def further_mock(self, **options: Any) -> Callable[[], Any]:
        mesh = self.to_mesh()
        options.update(self.bins, cache=RandomsCache())
        PairwiseFFTPower(mesh, POLES, **options)
        return lambda: PairwiseFFTPower(replace_data(mesh, self.other), POLES, **options)

    def matrix(
        self, order: Any, linear: bool = False, evolving: bool = False, constraint: Any = False
    ) -> Callable[[], Any]:
        mesh = self.to_mesh()
        result = PairwiseFFTPower(mesh, POLES, **self.bins, order=order)
        k_edges = np.arange(0, 0.3001, 0.05 if self.small else 0.001)
        if evolving:
            theory = LinearTheory(COSMO, mesh.source["randoms"], k_edges)
            theory.arguments(bias=2)  # CLASS is run here, and is not timed

        def linear_matrix(b: float, f: float, f_nl: float) -> Any:
            arguments: dict[str, Any] = dict(k_edges=k_edges, bias=b, growth_rate=f, alpha=2)
            if evolving:
                arguments = theory.arguments(lambda r: b * (1 + r / 3000), f_nl, rate_factor=f)
            return result.linear_matrix(**arguments, integral_constraint=constraint)

        def measure() -> None:
            linear_matrix(2, 0.7, 0)
            self.facts["again"] = timed(lambda: linear_matrix(1.9, 0.8, 10))

        if linear or evolving:
            return measure
        return lambda: result.window_matrix(k_edges, integral_constraint=constraint)

    def theory(self) -> tuple[NDArray, NDArray]:
        """Edges, and Kaiser's multipoles between them for galaxies like BOSS's."""
        k_edges = np.arange(0, 1.3001, 0.002)
        linear = cosmology.LinearPower(COSMO, 0.38, transfer="EisensteinHu")(bin_means(k_edges))
        return k_edges, np.outer(kaiser(b=2, f=0.7), linear)

    def covariance(
        self, order: Any = 2, xi: bool = False, constraint: Any = False, fitted: bool = False
    ) -> Callable[[], Any]:
        result: Any
        if xi:
            edges = [100, 160, 200] if self.small else np.arange(48.0, 153, 4)  # as for DESI's BAO
            options: dict[str, Any] = {"cellsize": 40 if self.small else None, "poles": [0, 2]}
            result = PairwiseFFT2PCF("1d", self.data, self.randoms, edges, COSMO, **options)
        else:
            bins = self.bins if self.small else COVARIANCE_BINS
            result = PairwiseFFTPower(self.to_mesh(), POLES, **bins, order=order)
        theory = () if fitted else self.theory()
        return lambda: result.gaussian_covariance(*theory, integral_constraint=constraint)

    def two_tracers(self, spectra: int) -> Callable[[], Any]:
        """The covariance of the first so many of P11, P22 and P12, with the global constraint."""
        bins = self.bins if self.small else COVARIANCE_BINS
        one = self.to_mesh()
        two, options = replace_data(one, self.other), {**bins, "order": "exact"}
        ends = [(one, None), (two, None), (one, two)][:spectra]
        results = [PairwiseFFTPower(first, POLES, second, **options) for first, second in ends]
        k_edges, theory = self.theory()
        theories = [theory, 0.5 * theory, 0.7 * theory][:spectra]
        return lambda: gaussian_covariance(results, k_edges, theories, "global")

    def analysis(self) -> Callable[[], Any]:
        """The exact spectrum, and its window and covariance under the radial constraint."""
        bins = self.bins if self.small else COVARIANCE_BINS
        k_edges, theory = np.arange(0, 0.3001, 0.05 if self.small else 0.001), self.theory()

        def measure() -> None:
            result = PairwiseFFTPower(self.to_mesh(), POLES, **bins, order="exact")
            result.window_matrix(k_edges, integral_constraint="radial")
            result.gaussian_covariance(*theory, integral_constraint="radial")

        return measure

    def beam(self) -> Callable[[], Any]:
        """A beam 2° wide from z = 1 to 2, up to k = 0.3."""
        if self.small:
            return self.power(order="exact")
        near, far = COSMO.comoving_distance([1, 2])
        data, randoms = cap_catalogs(20_000, near, far, 1.0)
        mesh = lab.FKPCatalog(data, randoms, P0=P0).to_mesh([256, 32, 32], dtype="f8")
        bins = np.linspace(0, 0.3, 31)
        return lambda: PairwiseFFTPower(mesh, POLES, edges=bins, order="exact")

    def nearby(self, make: str, order: Any = "exact", **options: Any) -> Callable[[], Any]:
        """A matrix or a covariance for 18,000 galaxies on most of a hemisphere, as in 6dFGS."""
        xi = options.pop("xi", False)
        if self.small:
            if not xi:
                self.matrix(order, constraint="radial")()
            return self.covariance(order, xi, "radial")
        data, randoms = cap_catalogs(18_000, 20, 300, 80.0, sky=xi)
        result: Any
        if xi:
            edges = np.arange(20.0, 151, 5)
            result = PairwiseFFT2PCF("1d", data, randoms, edges, COSMO, poles=[0, 2], order=order)
        else:
            mesh = lab.FKPCatalog(data, randoms, P0=P0).to_mesh(128, resampler="tsc", dtype="f8")
            result = PairwiseFFTPower(mesh, POLES, edges=np.linspace(0, 0.3, 16), order=order)
        arguments: Any = {
            "window_matrix": [np.arange(0, 601.0, 2) if xi else np.arange(0, 0.5001, 0.001)],
            "linear_matrix": [np.arange(0, 1.2001, 0.004 if xi else 0.002), 1.4, 0.5, 2],
            "gaussian_covariance": self.theory(),
        }
        return lambda: getattr(result, make)(*arguments[make], **options)

    def thecov(self) -> Callable[[], Any]:
        """With the settings of its README. It runs in one process, which starts its own workers."""
        from mockfactory import Catalog
        from thecov import covariance, geometry

        randoms = self.positions[1]
        columns = {"NZ": self.nbar, "WEIGHT_FKP": 1 / (1 + P0 * self.nbar), "WEIGHT": 1.0}
        catalog = Catalog({name: np.full(len(randoms), value) for name, value in columns.items()})
        catalog["POSITION"] = randoms
        k_edges, multipoles = self.theory()
        edges = COVARIANCE_BINS["edges"]

        def measure() -> None:
            if self.small:
                return
            window = geometry.SurveyGeometry(
                catalog, kmax_window=0.02, boxpad=2.0, alpha=GALAXIES / len(randoms)
            )
            gaussian = covariance.GaussianCovariance(window)
            gaussian.set_kbins(edges[0], edges[-1], edges[1] - edges[0])
            for ell, values in zip(POLES, multipoles):
                binned = np.interp(bin_means(edges), bin_means(k_edges), values)
                gaussian.set_galaxy_pk_multipole(binned, ell, has_shotnoise=False)
            gaussian.compute_covariance()

        return measure

    def parent_correlation(self) -> Callable[[], Any]:
        """In wide bins. In DESI's, its search for a pair's bin makes it five times slower."""
        return lambda: SurveyData2PCF("2d", self.data, self.randoms, R_EDGES, COSMO, Nmu=20)

    def pycorr(self) -> Callable[[], Any]:
        """In DESI's bins, with cosmodesi's Corrfunc, which finds a pair's bin at once."""
        from pycorr import TwoPointCorrelationFunction

        data, randoms, _ = self.positions
        return lambda: TwoPointCorrelationFunction(
            "smu",
            (np.arange(201.0), np.linspace(-1, 1, 201)),
            data_positions1=data,
            randoms_positions1=randoms,
            data_weights1=np.ones(len(data)),
            randoms_weights1=np.ones(len(randoms)),
            position_type="pos",
            nthreads=2,
        )

    def correlation(
        self, desi: bool = False, data: Any = None, **options: Any
    ) -> Callable[[], Any]:
        def measure() -> None:
            result = PairwiseFFT2PCF("2d", data or self.data, self.randoms, cosmo=COSMO, **options)
            shape = np.ceil(box / result.attrs["cellsize"])
            if not desi and "jackknife" not in options:  # which the prediction leaves out
                self.facts["predicted"] = predict_memory(shape, box, COMM.size, rmax=R_EDGES[-1])

        box = self.to_mesh().attrs["BoxSize"]
        options.update(
            {"edges": np.arange(201.0), "Nmu": 200} if desi else {"edges": R_EDGES, "Nmu": 20}
        )
        if self.small:
            options.update(
                edges=[100, 160, 200], cellsize=40, jackknife=options.get("jackknife") and 3
            )
        return measure

    def further_correlation(self) -> Callable[[], Any]:
        cache = RandomsCache()
        self.correlation(cache=cache)()
        return self.correlation(data=self.other, cache=cache)

    def paper(self) -> Callable[[], Any]:
        def measure() -> None:
            cache = RandomsCache()
            for options in runs:
                PairwiseFFT2PCF(
                    "1d", self.data, self.randoms, edges, COSMO, cache=cache, **xi, **options
                )
            mesh = self.to_mesh()
            for options in runs:
                PairwiseFFTPower(mesh, POLES, **self.bins, cache=cache, **options)

        # One midpoint run gives the all-parity and the parity-even series: both are sums of its
        # terms.
        runs: list[dict[str, Any]] = [
            {"los": "midpoint", "order": 4, "series": "taylor"},
            {"los": "bisector", "order": 2},
        ]
        edges = np.arange(40, 191, 10) if not self.small else [200, 300]
        xi: dict[str, Any] = {"cellsize": 50 if self.small else 10, "count_below": 0}
        return measure


def main(name: str, options: dict[str, Any]) -> None:
    randoms = options.pop("randoms", 24_000_000)
    keys = ("mesh", "box", "scale", "interlaced", "bins")
    shape = {key: options.pop(key) for key in keys if key in options}
    sky = "correlation" in name or name == "paper" or options.get("xi", False)
    # A tiny run first loads compiled code and fills each library's caches, for the peers as for us.
    tiny = {"mesh": [12, 20, 12], "bins": {"kmax": 0.021}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        getattr(Job(2400, 1200, sky, tiny), name)(**options)()
    # A job that warns is not one that a user would run. But a series may say that it has not
    # converged, since that is what it is timed against order='exact' for. The report shows it.
    warnings.simplefilter("error", AccuracyWarning)
    warnings.filterwarnings("ignore", "The .* series at order", ConvergenceWarning)
    job = Job(randoms, GALAXIES, sky, shape)
    action = getattr(job, name)(**options)
    for transform in ("c2c", "r2c", "c2r", "dct"):
        setattr(fft, transform, clocked(getattr(fft, transform)))
    job.mark()
    job.peak = 0.0  # making the catalogues is not part of the job
    facts = {"seconds": timed(action), "peak": COMM.allreduce(max(job.peak, memory("VmHWM")))}
    facts["extra"] = max(COMM.allgather(memory("VmHWM") - job.before))
    facts["floor"] = max(COMM.allgather(sum(transform_seconds)))
    say(json.dumps({**facts, **job.facts}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
