"""A measured power spectrum, as its window and linear matrices need it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from pmesh.pm import ParticleMesh

from ..grids.assignment import MassAssignment
from ..grids.collective import Comm
from ..grids.field import Field
from ..grids.modes import BinnedModes, Binning
from ..grids.paint import Points, paint, with_distances
from ..options.checks import ROUNDING
from ..options.exceptions import warn
from ..options.spelling import named, option
from ..results.spectrum import Spectrum
from ..window.observation import Observation, Response, TheoryBins
from ..window.pair_means import PairMeans
from ..window.power_response import PowerIntegrals
from ..window.randoms import Randoms
from .bins import wavenumbers
from .box import Box, box_lattice
from .options import PowerOptions
from .series import series_terms

_NEGLIGIBLE_START = 0.2  # of the first bin's upper edge: below it lies under 1% of its volume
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
        self.method = spectrum.method
        self.pair_poles = tuple(sorted({0, *spectrum.observable.poles}))
        self.on_modes = not self.method.exact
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
                f"{named('k_edges')} run from {low:g} to {high:g} h/Mpc, and do not cover the "
                f"result's bins, from {self.edges[0]:g} to {self.edges[-1]:g}. The window also "
                f"reaches beyond them, so give edges from 0 to {1.2 * self.edges[-1]:.3g} or more"
            )

    def response(
        self,
        ends: tuple[Randoms, Randoms],
        means: PairMeans,
        theory: TheoryBins,
        integral_constraint: bool,
    ) -> Response:
        integrals = PowerIntegrals(means, theory, self.pair_poles, self.edges)
        if self.on_modes:
            pm = ParticleMesh(
                self.attrs["Nmesh"],
                self.attrs["BoxSize"],
                comm=self.comm,
                dtype=self.attrs.get("mesh.dtype", "f8"),
            )
            axes = wavenumbers(pm)
            rows = integrals.over_modes(self.comm, axes)
            if integral_constraint:
                window = self._window_on_modes(ends, axes)
        else:
            rows, window = integrals.over_all_directions()
        self._check_leakage(rows[0, :, 0].sum(axis=-1), means.density(0.0)[0, 0])
        if integral_constraint:
            rows -= np.multiply.outer(window, integrals.at_zero())

        attrs = self.attrs
        norm = self.norm
        first, second = (end.summary.weight for end in ends)
        pairs = attrs["alpha"] * first * attrs.get("second.alpha", attrs["alpha"]) * second
        weights = np.tile(norm * np.eye(len(self.pair_poles)), (len(self.edges) - 1, 1, 1))
        return Response(rows * (pairs / norm), self.pair_poles, weights)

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

    def _window_on_modes(self, ends: tuple[Randoms, Randoms], axes: tuple[NDArray, ...]) -> NDArray:
        """The randoms' own multipoles, by the estimator itself, with a monopole of 1 at k = 0."""
        attrs = self.attrs
        assignment = MassAssignment(attrs["mesh.resampler"], bool(attrs["mesh.interlaced"]))
        box = Box(attrs["BoxSize"], attrs["BoxCenter"])
        lattice = box_lattice(box, attrs["Nmesh"], self.cell_offset)

        def painted(end: Randoms) -> Field:
            mine = slice(self.comm.rank, None, self.comm.size)
            points = Points(
                end.objects.position[mine].copy(),
                end.objects.weight[mine] / end.objects.weight.sum(),
            )
            field = paint(self.comm, [points], len(end.objects.weight), lattice, assignment)
            field = with_distances(field, end.summary.r_min, end.summary.r_max, assignment)
            return field.shifted(self.cell_offset)

        first = painted(ends[0])
        second = first if ends[1] is ends[0] else painted(ends[1])
        binning = Binning(self.edges, axes, complex_mesh=False)
        modes = BinnedModes(first, binning, lambda k: assignment.compensation(k) ** 2, np.float64)
        terms, _ = series_terms(modes, first, second, PowerOptions(self.method, self.pair_poles))
        return np.tensordot(self.method.weights(), terms, 1)
