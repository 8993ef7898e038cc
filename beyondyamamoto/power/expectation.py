"""A measured power spectrum, as its window and linear matrices need it."""

from __future__ import annotations

from functools import cached_property
from typing import Sequence

import numpy as np
from numpy.typing import NDArray
from pmesh.pm import ParticleMesh

from ..checks import ROUNDING
from ..maths.points import unit_vectors
from ..mesh.assignment import MassAssignment
from ..messages import named, option, rounded_up, warn
from ..parallel.collective import Comm, sum_over_ranks
from ..results.spectrum import Spectrum
from ..survey.selection import Randoms
from ..window.directions import degree_of_each, stacked_harmonics
from ..window.mesh_modes import OctantModes
from ..window.observation import Observation, Response, TheoryBins
from ..window.pair_means import PairMeans
from ..window.power_response import PowerIntegrals, power_kernel
from .box import wavenumbers
from .options import PowerOptions

_NEGLIGIBLE_START = 0.2  # of the first bin's upper edge: below it lies under 1% of its volume
_WIDEST_CELL = 4.0  # Mpc/h, which resolves the theory's acoustic peak
_SMALL_SHIFT = 0.003  # of a survey's diameter: a shift of it changes those terms by as little
_CUT_RADIANS = 4  # k times a cut's width, where its transform first falls to 0
CUT_K_MAX = 10.0  # h/Mpc, to which DESI takes the theory for its cut
_NOISE_OBJECTS = 200_000  # which give the shot noise's leakage to 1% of the shot noise at worst
_LEAKED = 0.1  # of a bin's monopole: if more comes from beyond the theory's bins, warn


class PowerObservation(Observation):
    """The bins, modes and normalisation of one result.

    Parameters
    ----------
    spectrum : Spectrum
        The result.
    comm : MPI.Comm
        Its ranks.
    """

    def __init__(self, spectrum: Spectrum, comm: Comm) -> None:
        self.attrs = spectrum.attrs
        self.edges = spectrum.edges
        self.norm = spectrum.norm
        (self.record,) = spectrum.records
        self.comm = comm
        self.theta_cut = self.record.theta_cut
        self.tracers = 2 if "second.alpha" in self.attrs else 1
        self.method = spectrum.method
        self.informative = spectrum.observable.informative
        self.poles = self.pair_poles = tuple(sorted({0, *spectrum.observable.poles}))
        self.wavenumber = self.edges[-1]
        self.widest_cell = min(1 / self.wavenumber, _WIDEST_CELL)
        self.finest_scale = 2 / self.wavenumber
        self.on_modes = not self.method.exact
        if self.on_modes:
            self.box = np.ones(3) * self.attrs["BoxSize"]
            self.mode_counts = spectrum.observable.counts
        self.cell_offset = self.record.cell_offset or 0.0
        self.shift = self.cell_offset * np.divide(self.attrs["BoxSize"], self.attrs["Nmesh"])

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
        options = PowerOptions(self.method, self.pair_poles, cell_offset=self.cell_offset)
        if (
            options.mimics_nbodykit
            and self.on_modes
            and not self.edges[0]
            and max(self.pair_poles) > 2
        ):
            warn(
                "With cell_offset=0.5 the mode k = 0 enters the multipoles above 2, as in "
                "nbodykit, and the matrix leaves that out. Cut the first bin, or start from kmin "
                "above 0."
            )

    def check_coverage(self, theory: TheoryBins) -> None:
        low, high = theory.edges[[0, -1]]
        start = max(self.edges[0] * (1 + ROUNDING), _NEGLIGIBLE_START * self.edges[1])
        if low > start or high < self.edges[-1] * (1 - ROUNDING):
            raise ValueError(
                f"the theory's bins run from {low:g} to {high:g} h/Mpc, and do not cover the "
                f"result's bins, from {self.edges[0]:g} to {self.edges[-1]:g}. The window also "
                f"reaches beyond them, so let {named('k_edges')} run from 0 to "
                f"{rounded_up(1.2 * self.edges[-1], 3):g} or more"
            )
        if self.theta_cut:
            width = np.radians(self.theta_cut) * np.mean(self.record.inputs.distances or np.inf)
            needed = min(_CUT_RADIANS / width, CUT_K_MAX)
            if high < needed * (1 - ROUNDING):
                warn(
                    f"The cut on angles is about {width:.2g} Mpc/h wide, so every bin depends on "
                    f"the theory up to k = {rounded_up(needed):g} h/Mpc and beyond. It stops at "
                    f"{high:g}, and is taken as 0 from there. Extend {named('k_edges')} to "
                    f"{CUT_K_MAX:g}, in bins that widen."
                )

    @cached_property
    def _axes(self) -> tuple[NDArray, ...]:
        dtype = self.attrs.get("mesh.dtype", "f8")
        pm = ParticleMesh(self.attrs["Nmesh"], self.attrs["BoxSize"], comm=self.comm, dtype=dtype)
        return wavenumbers(pm)

    def octant_modes(self, bins: Sequence[int]) -> OctantModes:
        return OctantModes(self._axes, self.edges[: max(bins) + 2], bins)

    def kernel(self, separations: NDArray) -> NDArray:
        return power_kernel(self.poles, self.edges, separations)

    def _all_pairs(self, ends: tuple[Randoms, Randoms]) -> float:
        """The weight that all pairs of galaxies are expected to have."""
        alpha = self.attrs["alpha"]
        first, second = (end.summary.weight for end in ends)
        return alpha * first * self.attrs.get("second.alpha", alpha) * second

    def identity(self, ends: tuple[Randoms, Randoms]) -> tuple:
        mesh = tuple(np.ravel(self.attrs[name]).tobytes() for name in ("Nmesh", "BoxSize"))
        totals = (self.norm, self._all_pairs(ends), self.attrs["shotnoise"], self.self_pairs(ends))
        return (*self._estimator(), *mesh, self.cell_offset, *totals)

    def _reported_noise(self, ends: tuple[Randoms, Randoms]) -> float:
        """``attrs['shotnoise']``, as a share of all pairs."""
        return self.attrs["shotnoise"] * self.norm / self._all_pairs(ends)

    def self_pairs(self, ends: tuple[Randoms, Randoms]) -> tuple[float, float]:
        both = self._reported_noise(ends)
        if "noise.shares" in self.attrs:
            data, randoms = self.attrs["noise.shares"]
            return both * data, both * randoms
        # Older files hold only the total, from which the randoms' own is taken.
        first, second = (end.summary for end in ends)
        shared = first.identity()["hash of positions"] == second.identity()["hash of positions"]
        squares = np.sqrt(first.weight_squared * second.weight_squared)
        randoms = min(shared * squares / (first.weight * second.weight), both)
        return both - randoms, randoms

    def unsubtracted_noise(self, ends: tuple[Randoms, Randoms]) -> NDArray:
        noise = sum(self.self_pairs(ends))
        offset = super().unsubtracted_noise(ends)
        if self.on_modes and noise:
            offset += noise * self._self_pair_weights(ends[0])
        offset[0] = noise - self._reported_noise(ends)
        return offset

    def _self_pair_weights(self, randoms: Randoms) -> NDArray:
        """(2l + 1) L_l(k.r), averaged over the noise of some ``randoms`` and over each bin's modes.

        It would be 0 above the monopole, if the modes pointed evenly in all directions.
        """
        position, weight, *_ = (column[:_NOISE_OBJECTS] for column in randoms.objects)
        of_objects = stacked_harmonics(self.poles, unit_vectors(position + self.shift))
        of_objects = of_objects @ weight**2 / (weight @ weight)
        bins = len(self.edges) - 1
        modes = OctantModes(self._axes, self.edges, range(self.comm.rank, bins, self.comm.size))
        of_modes = sum_over_ranks(self.comm, modes.mean_harmonics(self.poles, bins))
        in_pole = degree_of_each(self.poles) == np.array(self.poles)[:, None]
        return 4 * np.pi * (in_pole * of_objects) @ of_modes

    def sums(self, means: PairMeans, theory: TheoryBins) -> NDArray:
        integrals = PowerIntegrals(means, theory, self.poles, self.edges)
        if self.on_modes:
            rows = integrals.over_modes(self.comm, self._axes)
        else:
            rows = integrals.over_all_directions()
        white = rows[0, :, 0, : len(theory.edges) - 1].sum(axis=-1)
        self._check_leakage(white, means.density(0.0)[0, 0])
        return rows

    def removed_sums(self, removed: PairMeans, theory: TheoryBins) -> NDArray:
        return PowerIntegrals(removed, theory, self.poles, self.edges).over_all_directions()

    def normalised(
        self, ends: tuple[Randoms, Randoms], means: PairMeans, sums: NDArray, offset: NDArray
    ) -> Response:
        scale = self._all_pairs(ends) / self.norm
        weights = np.tile(self.norm * np.eye(len(self.poles)), (len(self.edges) - 1, 1, 1))
        return Response(sums * scale, self.poles, weights, offset * scale)

    def check_mean(self, theory: TheoryBins, covered: float, diameter: float) -> None:
        if not self.on_modes and np.linalg.norm(self.shift) > _SMALL_SHIFT * diameter:
            warn(
                f"The terms of the integral constraint leave out {option('cell_offset')}, which "
                f"moves the survey by {np.linalg.norm(self.shift):.3g} Mpc/h. Measure without it."
            )

    def _check_leakage(self, from_theory: NDArray, from_all_k: float) -> None:
        """A spectrum of 1 at every k would give each bin the density of pairs at separation 0."""
        leaked = 1 - from_theory / from_all_k if from_all_k > 0 else np.zeros_like(from_theory)
        if np.any(leaked > _LEAKED):
            worst = np.nanargmax(leaked)
            warn(
                f"{leaked[worst]:.0%} of the window of the bin from k = {self.edges[worst]:.3g} "
                f"lies outside {named('k_edges')}, where the theory is taken as 0. Extend "
                f"{named('k_edges')}."
            )
