"""A measured correlation function, as its window and linear matrices need it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.bin_edges import EDGE_CELLS, lag_shares
from ..maths.legendre import product_coefficients
from ..maths.quadrature import SeparationRule
from ..messages import named, rounded_up, warn
from ..parallel.collective import Comm
from ..results.correlation import Correlation
from ..survey.selection import Randoms
from ..theory.multipoles import SeparationBins
from ..window.observation import Observation, Response, TheoryBins, over_theory
from ..window.pair_means import PairMeans
from .options import solved_poles

# A spectrum like today's that is cut off at k leaves ringing in xi of about this over k, in h/Mpc,
# as a share of xi at any separation. A bin of width w averages them down by 2 / (k w).
_RINGING_WAVENUMBER = 0.15
_LARGEST_RINGING = 0.05
_LARGEST_START = 0.5  # of k r: the waves that are longer add up to 1% of xi
_EDGE_SHARE = 0.2  # of a bin's width: its sharp edges matter down to about this
_FELT_WIDTHS = 7  # beyond so many widths of a cut on angles, it removes under 1% of the pairs
_LEFT_OUT = 0.1  # of the pairs that an integral constraint averages over


class CorrelationObservation(Observation):
    """The bins and the edge correction of one result.

    Parameters
    ----------
    correlation : Correlation
        The result.
    comm : MPI.Comm
        Its ranks.
    """

    widest_cell = 2.0
    restores_mean_noise = True  # DD is divided by N (N - 1), and not by N^2

    def __init__(self, correlation: Correlation, comm: Comm) -> None:
        attrs = correlation.attrs
        self.comm = comm
        self.theta_cut = correlation.records[0].theta_cut
        self.tracers = correlation.records[0].tracers
        self.informative = correlation.observable.informative
        self.bins = correlation.bins
        self.edges = correlation.edges
        self.finest_scale = _EDGE_SHARE * float(np.diff(self.edges).min())
        self.method = self.bins.method
        if self.bins.poles == self.bins.window_poles:  # the matrix is for data yet to be measured
            poles, window_poles = solved_poles(self.method, self.bins.poles, self.bins.cross)
            self.bins = replace(self.bins, poles=poles, window_poles=window_poles)
        self.pair_poles = self.bins.window_poles
        self.cell = attrs["cellsize"]
        self.data_pairs = correlation.data_pairs
        # A rebinned result may have one bin that is part counted and part mesh.
        mesh_from = attrs.get("mesh_from", self.bins.mesh_edges[0])
        self.mesh_from = min(mesh_from, self.bins.edges[-1])
        self.poles = self.bins.poles
        self._correlation = correlation
        spread = EDGE_CELLS * self.cell if self.bins.on_mesh.any() else 0
        low = max(min(self.bins.edges[0], self.mesh_from - spread), 0)
        high = self.bins.edges[-1] + spread
        steps = np.arange(low, high, self.cell / 2) if spread else np.empty(0)
        self.kernel_breaks = np.unique([low, *self.bins.edges, *steps, high])

    def check_coverage(self, theory: TheoryBins) -> None:
        low, high = theory.edges[[0, -1]]
        first, last = self.bins.edges[[0, -1]]
        covered = low <= first * (1 + SINGLE_ROUNDING) and high >= last * (1 - SINGLE_ROUNDING)
        if not isinstance(theory, SeparationBins):
            self._check_wavenumbers(low, high)
        elif not covered:
            raise ValueError(
                f"the theory's edges run from {low:g} to {high:g} Mpc/h, and do not cover the "
                f"result's bins, from {first:g} to {last:g}; extend them"
            )

    def _check_wavenumbers(self, low: float, high: float) -> None:
        width = np.diff(self.bins.edges).min()
        enough = _RINGING_WAVENUMBER / _LARGEST_RINGING
        needed = min(enough, np.sqrt(2 * enough / width))
        if high < needed * (1 - SINGLE_ROUNDING):
            warn(
                f"The theory stops at k = {high:g} h/Mpc and is taken as 0 beyond, which leaves "
                f"ringing in xi. For bins {width:.3g} Mpc/h wide, extend {named('k_edges')} to "
                f"{rounded_up(needed):g} or more; they may be spaced logarithmically."
            )
        start = _LARGEST_START / self.bins.edges[-1]
        if low > start:
            warn(
                f"The theory starts at k = {low:g} h/Mpc and is taken as 0 below, though longer "
                f"waves add to xi. Start {named('k_edges')} from 0."
            )

    def _shares(self, separations: NDArray, all_counted: bool = False) -> NDArray:
        """The share of a pair at each separation in each bin: (separations, bins)."""
        mesh_from = self.edges[-1] if all_counted else self.mesh_from
        counted = np.minimum(self.edges, mesh_from)
        sharp = (separations[:, None] >= counted[:-1]) & (separations[:, None] < counted[1:])
        return sharp + lag_shares(separations, np.maximum(self.edges, mesh_from), self.cell)

    def kernel(self, separations: NDArray) -> NDArray:
        return self._shares(separations)[:, None] * (2 * np.array(self.poles)[:, None] + 1)

    def self_pairs(self, ends: tuple[Randoms, Randoms]) -> tuple[float, float]:
        estimate = self._correlation.pair_sums()
        counts = estimate.counts
        data, randoms = (1 - count.total / count.product for count in (counts.DD, counts.RR))
        repeats = self._correlation.attrs.get("noise.repeats", (1, 1))
        return repeats[0] * data * estimate.has_data, repeats[1] * randoms

    def identity(self, ends: tuple[Randoms, Randoms]) -> tuple:
        noise = self.self_pairs(ends) if self._correlation.estimate else None
        return (*self._estimator(), noise, self.cell, self.mesh_from, self.data_pairs)

    def feels_cut(self) -> bool:
        distances = self._correlation.records[0].inputs.distances or [np.inf]
        width = np.radians(self.theta_cut) * distances[-1] if self.theta_cut else 0
        return bool(self.edges[0] < _FELT_WIDTHS * width)

    def check_mean(self, theory: TheoryBins, covered: float, diameter: float) -> None:
        if isinstance(theory, SeparationBins) and 1 - covered > _LEFT_OUT:
            warn(
                f"The integral constraint averages xi over all pairs, and {1 - covered:.0%} of "
                "them lie beyond the theory's last edge, where it is taken as 0. Extend "
                f"{named('k_edges')} to the survey's diameter, {np.ceil(diameter):.0f} Mpc/h."
            )

    def _rule(self, means: PairMeans, steps: NDArray) -> SeparationRule:
        """Over the separations that enter any bin, for a theory that jumps at some ``steps``."""
        breaks = np.concatenate([means.knots, self.kernel_breaks, steps])
        breaks = breaks[breaks <= means.knots[-1]].clip(*self.kernel_breaks[[0, -1]])
        return SeparationRule(np.unique(breaks), wavenumber=0)

    def removed_sums(self, removed: PairMeans, theory: TheoryBins) -> NDArray:
        return self.sums(removed, theory, all_counted=True)

    def sums(self, means: PairMeans, theory: TheoryBins, all_counted: bool = False) -> NDArray:
        rule = self._rule(means, theory.steps)
        # The mesh takes in pairs a little beyond the last edges, where the end bins stand in.
        if isinstance(theory, SeparationBins):
            low, high = self.kernel_breaks[[0, -1]]
            reach = [min(theory.edges[0], low), *theory.edges[1:-1], max(theory.edges[-1], high)]
            theory = replace(theory, edges=np.array(reach))
        pairs = means.density(rule.separations) * rule.volumes[:, None, None]
        shares = self._shares(rule.separations, all_counted)
        correlations = theory.correlations(rule)
        return np.array(
            [
                (2 * ell + 1) * over_theory(shares[..., None] * pairs[:, row, None], correlations)
                for row, ell in enumerate(self.poles)
            ]
        )

    def _window(self, means: PairMeans, all_counted: bool = False) -> NDArray:
        """(2L + 1) times the randoms' sums of L_L(mu): (bins, multipoles of the window)."""
        rule = self._rule(means, np.empty(0))
        pairs = means.density(rule.separations)[:, :, 0] * rule.volumes[:, None]
        return (
            self._shares(rule.separations, all_counted).T
            @ pairs
            * (2 * np.array(self.pair_poles) + 1)
        )

    def normalised(
        self, ends: tuple[Randoms, Randoms], means: PairMeans, sums: NDArray, offset: NDArray
    ) -> Response:
        window = self._window(means)
        if means.removed is not None:
            window -= self._window(means.removed, all_counted=True)
            window[~self._correlation.pair_sums().filled] = 0
        coupling = product_coefficients(self.poles, self.poles, self.pair_poles)
        edge_matrix = np.einsum("abc,nc->nab", coupling, window)
        inverse = np.linalg.pinv(edge_matrix)
        inverse[window[:, 0] <= 0] = np.nan
        rows, offset = (np.einsum("nab,bn...->an...", inverse, each) for each in (sums, offset))
        return Response(rows, self.poles, self.data_pairs * edge_matrix, offset)
