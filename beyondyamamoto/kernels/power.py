"""The kernels of a power spectrum: over all directions of k, and over the modes of a mesh."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from pmesh.pm import ParticleMesh

from ..accuracy import Accuracy
from ..checks import LEFT_OUT, MATRIX_ERROR, NOTICEABLE, ROUNDING
from ..maths.bessel import bessel_integrals, multipole_factors
from ..maths.harmonics import degree_of_each, stacked_harmonics
from ..maths.points import unit_vectors
from ..mesh.assignment import MassAssignment
from ..messages import named, option, rounded_up, warn
from ..parallel.collective import Comm, parallel_map
from ..results.record import NBODYKIT_CELL_OFFSET
from ..results.spectrum import Spectrum
from ..survey.catalog import remembered
from ..survey.selection import Selection
from ..survey.summary import SAMPLE_SIZE
from ..theory.multipoles import THEORY_K_MAX, PowerBins, Theory
from ..window.pair_density import PairDensity
from .images import image_variance
from .kernel import Kernel
from .modes import MeshModes
from .orientations import Orientations
from .tables import KernelTable, ModeTable, affordable_bins

THEORY_REACH = 1.2  # times the last edge: a theory should go this far, as DESI's does
_WIDEST_CELL = 4.0  # Mpc/h, which resolves the theory's acoustic peak
_CUT_RADIANS = 4  # k times a cut's width, where its transform first falls to 0


class PowerKernel(Kernel):
    """K = (2l+1) i^l j_l(k Delta) L_l(mu), averaged over a bin with weight k^2 (eq. A12).

    The row of an odd l holds the imaginary part. ``spectrum`` is the measurement, and ``comm`` and
    ``accuracy`` are as for `Kernel`.
    """

    most_shells = 500

    def __init__(self, spectrum: Spectrum, comm: Comm, accuracy: Accuracy) -> None:
        super().__init__(spectrum, tuple(sorted({0, *spectrum.observable.poles})), comm, accuracy)
        self.attrs = spectrum.attrs
        self.k_max = self.edges[-1]
        self.k_range = np.array([self.edges[:-1], self.edges[1:]])
        self.finest_scale = 2 / self.k_max
        self.widest_cell = min(1 / self.k_max, _WIDEST_CELL)
        self.box = np.ones(3) * self.attrs["BoxSize"]
        # What the estimator adds to each position before it takes a line of sight, in Mpc/h.
        self.shift = (self.record.cell_offset or 0.0) * self.box / self.attrs["Nmesh"]

    def radial(self, separations: NDArray) -> NDArray:
        below_edges = [bessel_integrals(ell, 2, self.edges, separations) for ell in self.poles]
        in_bins = 3 * np.diff(below_edges) / np.diff(self.edges**3)
        return np.hstack(list(multipole_factors(self.poles)[:, None, None] * in_bins))

    def _orientations(
        self, density: PairDensity, shapes: Any, degrees: tuple[int, ...]
    ) -> Orientations:
        arguments = (self.legendre.exact, degrees, shapes, tuple(self.shift))
        measure = partial(Orientations, self.comm, density, *arguments, self.accuracy)
        return remembered(density.kept, arguments, measure)

    def beyond_triangles(
        self, density: PairDensity, shapes: Any, separations: NDArray
    ) -> Callable[[int], Any]:
        # The pairs within a cut on angles are not sampled, and were summed with no shift.
        if not (self.shift.any() and density.octaves):
            return super().beyond_triangles(density, shapes, separations)
        orientations = self._orientations(density, shapes, self._degrees)
        change = np.tensordot(orientations.interpolation(separations), orientations.shifted, 1)
        radial = self.mean_radial(separations) * density.means()(separations)[:, 0]
        return lambda shape: radial * change[:, self.pole_of_row, shape]

    @property
    def _degrees(self) -> tuple[int, ...]:
        """Those of the harmonics of a pair's direction that K holds, beyond its triangle."""
        return ()

    def pair_weight(self, first: Selection, second: Selection) -> float:
        alpha = self.attrs["alpha"]
        return (
            alpha
            * first.summary.weight
            * self.attrs.get("second.alpha", alpha)
            * second.summary.weight
        )

    def self_pair_sums(self, first: Selection, second: Selection) -> NDArray:
        own = self.shot_noise(first, second).total
        subtracted = self.attrs["shotnoise"] * self.attrs["norm"] / self.pair_weight(first, second)
        excess = 0.0 if abs(own - subtracted) <= ROUNDING * abs(own) else own - subtracted
        return excess * (self.pole_of_row == 0)

    def normalisation(
        self, density: PairDensity, removed: PairDensity | None
    ) -> tuple[NDArray, NDArray]:
        identity, norm = np.tile(np.eye(len(self.poles)), (self.bins, 1, 1)), self.attrs["norm"]
        return self.pair_weight(density.first, density.second) / norm * identity, norm * identity

    def reported(self, values: NDArray, theory_poles: tuple[int, ...]) -> NDArray:
        if not any(ell % 2 for ell in (*self.poles, *theory_poles)):
            return values.real
        return values * (1j ** (np.array(self.poles) % 2))[self.pole_of_row, None]

    def multipoles(self, edges: NDArray, poles: tuple[int, ...]) -> Theory:
        return PowerBins(self.theory_shapes(poles), edges)

    @property
    def two_tracers(self) -> bool:
        # One catalogue under two weights is one tracer, but its density and velocity are two.
        return "second.alpha" in self.attrs or len(set(self.record.velocities or ())) > 1

    @property
    def key(self) -> tuple:
        totals = [self.attrs.get(name) for name in ("norm", "shotnoise", "alpha", "second.alpha")]
        return (*super().key, *totals, *self.box, *self.shift, *np.ravel(self.attrs["Nmesh"]))

    def name_omissions(self) -> None:
        resampler = self.record.resampler or ""
        if not MassAssignment(resampler).has_compensation:
            warn(
                f"The result was not compensated for {option('resampler', resampler)}, and the "
                "matrix leaves out that loss of power at high k. Measure with 'cic', 'tsc' or "
                "'pcs'."
            )
        if self.attrs.get("self_painted"):
            warn(
                "The result's mesh painted its own field. The matrix is that of its randoms' "
                "columns, and leaves out whatever else the mesh does."
            )

    def check_theory(self, theory: Theory) -> None:
        low, high = theory.edges[[0, -1]]
        # A theory may leave out the start of a bin from 0, which holds little of its volume.
        start = max(self.edges[0] * (1 + ROUNDING), np.cbrt(NOTICEABLE) * self.edges[1])
        if low > start or high < self.edges[-1] * (1 - ROUNDING):
            raise ValueError(
                f"the theory's bins run from {low:g} to {high:g} h/Mpc, and do not cover the "
                f"result's bins, from {self.edges[0]:g} to {self.edges[-1]:g}. The window also "
                f"reaches beyond them, so let {named('k_edges')} run from 0 to "
                f"{rounded_up(THEORY_REACH * self.edges[-1], 3):g} or more"
            )
        if self.record.theta_cut:
            width = np.radians(self.record.theta_cut) * np.mean(
                self.record.inputs.distances or np.inf
            )
            needed = min(_CUT_RADIANS / width, THEORY_K_MAX)
            if high < needed * (1 - ROUNDING):
                warn(
                    f"The cut on angles is about {width:.2g} Mpc/h wide, so every bin depends on "
                    f"the theory up to k = {rounded_up(needed):g} h/Mpc and beyond. It stops at "
                    f"{high:g}, and is taken as 0 from there. Extend {named('k_edges')} to "
                    f"{THEORY_K_MAX:g}, in bins that widen."
                )

    def check_sums(self, theory: Theory, sums: NDArray, density: PairDensity) -> None:
        # A spectrum of 1 at every k would give each bin the density of pairs at separation 0.
        from_all_k = density.means()(0.0)[0, 0]
        if not (isinstance(theory, PowerBins) and from_all_k > 0):
            return
        leaked = 1 - sums[: self.bins, 0, : len(theory.edges) - 1].sum(axis=-1) / from_all_k
        leaked[~self.measurement.observable.informative] = 0
        if np.any(leaked > LEFT_OUT):
            worst = np.nanargmax(leaked)
            warn(
                f"{leaked[worst]:.0%} of the window of the bin from k = {self.edges[worst]:.3g} "
                f"lies outside {named('k_edges')}, where the theory is taken as 0. Extend "
                f"{named('k_edges')}."
            )

    def check_mean(self, theory: Theory, covered: float, diameter: float) -> None:
        if np.linalg.norm(self.shift) > MATRIX_ERROR * diameter:
            warn(
                f"The terms of the integral constraint leave out {option('cell_offset')}, which "
                f"moves the survey by {np.linalg.norm(self.shift):.3g} Mpc/h. Measure without it."
            )


class ModeKernel(PowerKernel):
    """K = (2l+1) exp(i k.Delta) L_l(k.n), averaged over the modes of the mesh in a bin (eq. 2.5).

    A bin holds few modes at low k, and they point along the box's axes. So K depends on how a pair
    lies in the box, and the monopole leaks into the other multipoles by tens of percent.
    """

    @cached_property
    def modes(self) -> MeshModes:
        """Those of the result's mesh."""
        dtype = self.attrs.get("mesh.dtype", "f8")
        pm = ParticleMesh(self.attrs["Nmesh"], self.box, comm=self.comm, dtype=dtype)
        return MeshModes(pm, self.edges, self.measurement.observable.counts, self.accuracy)

    @property
    def _degrees(self) -> tuple[int, ...]:
        parities = {ell % 2 for ell in self.poles}
        highest = max(self.poles) + self.accuracy.extra_degrees
        return tuple(L for L in range(highest + 1) if L % 2 in parities)

    def mean_radial(self, separations: NDArray) -> NDArray:
        shells = self.modes.shells(separations[-1])
        by_pole = parallel_map(
            self.comm, partial(shells.mean_bessel, separations=separations), self.poles
        )
        return np.hstack(list(multipole_factors(self.poles)[:, None, None] * by_pole))

    def beyond_triangles(
        self, density: PairDensity, shapes: Any, separations: NDArray
    ) -> Callable[[int], Any]:
        shifted = super().beyond_triangles(density, shapes, separations)
        if not density.octaves:  # the pairs within a cut were summed over the modes' lengths alone
            return shifted
        orientations = self._orientations(density, shapes, self._degrees)
        leakage = orientations.leakage(self.comm, self.modes, separations)
        pairs = density.means()(separations)[:, 0]
        return lambda shape: shifted(shape) + pairs * leakage(shape)

    def oriented_bins(self, few_modes: float) -> int:
        needed = np.maximum.accumulate(self.modes.counts) < few_modes
        return min(int(needed.sum()), affordable_bins(self.modes, self.poles))

    def table(self, diameter: float, bins: int | None = None, oriented: int = 0) -> KernelTable:
        table = super().table(diameter, bins)
        return ModeTable(table, self.modes, oriented, self.shift) if oriented else table

    def white_variance(self, ends: Sequence[Selection], oriented: int) -> NDArray:
        counts = self.modes.counts[oriented:]
        if np.any(counts < self.accuracy.few_modes / 5):
            warn(
                f"The covariance follows the mesh's own modes in only the first {oriented} bins, "
                f"and a later one has {counts.min():.0f} modes. There an error bar may be off by "
                "5%, and a correlation by 0.1. Rebin the result first, or measure with "
                f"{option('order', 'exact')}."
            )
        return image_variance(
            self.comm, self.legendre, self.radial, self.modes, ends, self.one_field
        )

    def self_pair_sums(self, first: Selection, second: Selection) -> NDArray:
        """An object paired with itself has K = (2l+1) L_l(k.r), which few modes leave above 0."""
        sums, noise = super().self_pair_sums(first, second), self.shot_noise(first, second).total
        if not noise:
            return sums
        position, weight, *_ = (column[: 2 * SAMPLE_SIZE] for column in first.objects)
        of_objects = stacked_harmonics(self.poles, unit_vectors(position + self.shift))
        of_objects = of_objects @ weight**2 / (weight @ weight)
        in_pole = degree_of_each(self.poles) == np.array(self.poles)[:, None]
        leaked = 4 * np.pi * (in_pole * of_objects) @ self.modes.mean_harmonics(self.poles)
        return sums + noise * leaked.ravel() * (self.pole_of_row > 0)

    def check_mean(self, theory: Theory, covered: float, diameter: float) -> None:
        """The bins with few modes, where a constraint matters, follow any shift."""

    def name_omissions(self) -> None:
        super().name_omissions()
        as_nbodykit = self.legendre.method.line_of_sight.used_by_nbodykit_power
        as_nbodykit &= self.record.cell_offset == NBODYKIT_CELL_OFFSET
        if as_nbodykit and not self.edges[0] and max(self.poles) > 2:
            warn(
                "With cell_offset=0.5 the mode k = 0 enters the multipoles above 2, as in "
                "nbodykit, and the matrix leaves that out. Cut the first bin, or start from kmin "
                "above 0."
            )
