"""The kernel of a correlation function: its bins of separation, and its edge correction."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..checks import LEFT_OUT, SINGLE_ROUNDING
from ..maths.legendre import product_coefficients
from ..mesh.lags import EDGE_CELLS, lag_shares
from ..messages import named, rounded_up, warn
from ..method import Legendre
from ..parallel.collective import Comm
from ..results.correlation import Correlation
from ..results.landy_szalay import solved_poles
from ..survey.selection import Selection
from ..survey.tracer import ShotNoise
from ..theory.multipoles import CorrelationBins, Theory
from ..window.pair_density import PairDensity
from .kernel import Kernel

# A spectrum like today's that is cut off at this k, in h/Mpc, leaves ringing of 5% of xi. The
# ringing goes as 1 / k, and a bin of width w averages it down by 2 / (k w).
QUIET_K = 3.0
_LARGEST_START = 0.5  # of k r: the waves that are longer add up to 1% of xi
_EDGE_SHARE = 0.2  # of a bin's width: its sharp edges matter down to about this
_FELT_WIDTHS = 7  # beyond so many widths of a cut on angles, it removes under 1% of the pairs


class CorrelationKernel(Kernel):
    """K = (2l+1) L_l(mu) for a pair within a bin (eq. 2.10). On the mesh, a bin has soft edges.

    Parameters
    ----------
    correlation : Correlation
        The measurement.
    comm, accuracy
        As for `Kernel`.
    """

    widest_cell = 2.0
    most_shells = 160  # K does not ring, so the shells need not resolve it

    def __init__(self, correlation: Correlation, comm: Comm, accuracy: Accuracy) -> None:
        bins, attrs = correlation.bins, correlation.attrs
        poles, self.window_poles = bins.poles, bins.window_poles
        if poles == self.window_poles:  # the matrix is for data that are yet to be measured
            poles, self.window_poles = solved_poles(bins.method, poles, bins.cross)
        super().__init__(correlation, poles, comm, accuracy)
        self.k_range = np.outer([0, np.inf], np.ones(self.bins))
        self.finest_scale = _EDGE_SHARE * float(np.diff(self.edges).min())
        self.cell = attrs["cellsize"]
        # A rebinned result may have one bin that is part counted and part mesh.
        self.mesh_from = min(attrs.get("mesh_from", bins.mesh_edges[0]), self.edges[-1])
        spread = EDGE_CELLS * self.cell if bins.on_mesh.any() else 0
        low, self.reach = (
            max(min(self.edges[0], self.mesh_from - spread), 0),
            self.edges[-1] + spread,
        )
        steps = np.arange(low, self.reach, self.cell / 2) if spread else np.empty(0)
        self.breaks = np.unique([low, *self.edges, *steps, self.reach])

    def _shares(self, separations: NDArray) -> NDArray:
        """The share of a pair at each separation in each bin: (separations, bins)."""
        counted = np.minimum(self.edges, self.mesh_from)
        sharp = (separations[:, None] >= counted[:-1]) & (separations[:, None] < counted[1:])
        return sharp + lag_shares(separations, np.maximum(self.edges, self.mesh_from), self.cell)

    def radial(self, separations: NDArray) -> NDArray:
        return np.kron(2 * np.array(self.poles) + 1, self._shares(separations))

    def of_close_pairs(self) -> CorrelationKernel:
        counted = copy(self)
        counted.mesh_from = self.edges[-1]
        return counted

    def pair_weight(self, first: Selection, second: Selection) -> float:
        return self.measurement.pair_sums().counts.DD.product

    def shot_noise(self, first: Selection, second: Selection) -> ShotNoise:
        noise = super().shot_noise(first, second)
        return noise._replace(data=0.0) if self.record.window_only else noise

    def restored_noise(self) -> float:
        """DD is divided by N (N - 1), and not by N^2. So is RR."""
        counts = self.measurement.pair_sums().counts
        data, randoms = (1 - count.total / count.product for count in (counts.DD, counts.RR))
        return randoms if self.record.window_only else data + randoms

    def _window(self, density: PairDensity) -> NDArray:
        """(2L + 1) times the sums of L_L(mu) over a ``density``: (bins, poles of the window)."""
        rule = self.rule(density.knots, np.empty(0))
        legendre = Legendre(self.legendre.method, tuple(sorted(self.window_poles)))
        pairs = density.means(legendre)(rule.separations)[:, :, 0] * rule.volumes[:, None]
        return self._shares(rule.separations).T @ pairs * (2 * np.array(legendre.poles) + 1)

    def normalisation(
        self, density: PairDensity, removed: PairDensity | None
    ) -> tuple[NDArray, NDArray]:
        """Landy and Szalay's: solve N(mu) = xi(mu) R(mu) for the multipoles of xi in each bin."""
        window = self._window(density)
        if removed is not None:
            window -= self.of_close_pairs()._window(removed)
            window[~self.measurement.pair_sums().filled] = 0
        coupling = product_coefficients(self.poles, self.poles, tuple(sorted(self.window_poles)))
        edge_matrix = np.einsum("abc,nc->nab", coupling, window)
        return np.linalg.pinv(edge_matrix), self.measurement.data_pairs * edge_matrix

    def reported(self, values: NDArray, theory_poles: tuple[int, ...]) -> NDArray:
        """Imaginary columns are those of an odd P_l, and are made to take its imaginary part."""
        return values.real - values.imag

    def multipoles(self, edges: NDArray, poles: tuple[int, ...]) -> Theory:
        return CorrelationBins(self.theory_shapes(poles), edges)

    def seen(self, theory: Theory) -> Theory:
        """The mesh takes in pairs a little beyond the last edges, where the end bins stand in."""
        if not isinstance(theory, CorrelationBins):
            return theory
        low, high = min(theory.edges[0], self.breaks[0]), max(theory.edges[-1], self.reach)
        return replace(theory, edges=np.array([low, *theory.edges[1:-1], high]))

    @property
    def key(self) -> tuple:
        return (
            *super().key,
            self.window_poles,
            self.cell,
            self.mesh_from,
            self.measurement.data_pairs,
        )

    def check_theory(self, theory: Theory) -> None:
        low, high = theory.edges[[0, -1]]
        first, last = self.edges[[0, -1]]
        covered = low <= first * (1 + SINGLE_ROUNDING) and high >= last * (1 - SINGLE_ROUNDING)
        if not isinstance(theory, CorrelationBins):
            self._check_wavenumbers(low, high)
        elif not covered:
            raise ValueError(
                f"the theory's edges run from {low:g} to {high:g} Mpc/h, and do not cover the "
                f"result's bins, from {first:g} to {last:g}; extend them"
            )

    def _check_wavenumbers(self, low: float, high: float) -> None:
        width = np.diff(self.edges).min()
        needed = min(QUIET_K, np.sqrt(2 * QUIET_K / width))
        if high < needed * (1 - SINGLE_ROUNDING):
            warn(
                f"The theory stops at k = {high:g} h/Mpc and is taken as 0 beyond, which leaves "
                f"ringing in xi. For bins {width:.3g} Mpc/h wide, extend {named('k_edges')} to "
                f"{rounded_up(needed):g} or more; they may be spaced logarithmically."
            )
        start = _LARGEST_START / self.edges[-1]
        if low > start:
            warn(
                f"The theory starts at k = {low:g} h/Mpc and is taken as 0 below, though longer "
                f"waves add to xi. Start {named('k_edges')} from 0."
            )

    def feels_cut(self) -> bool:
        distances = self.record.inputs.distances or [np.inf]
        width = np.radians(degrees) * distances[-1] if (degrees := self.record.theta_cut) else 0
        return bool(self.edges[0] < _FELT_WIDTHS * width)

    def check_mean(self, theory: Theory, covered: float, diameter: float) -> None:
        if isinstance(theory, CorrelationBins) and 1 - covered > LEFT_OUT:
            warn(
                f"The integral constraint averages xi over all pairs, and {1 - covered:.0%} of "
                "them lie beyond the theory's last edge, where it is taken as 0. Extend "
                f"{named('k_edges')} to the survey's diameter, {np.ceil(diameter):.0f} Mpc/h."
            )

    def check_covariance_theory(self, k_edges: NDArray) -> None:
        # If the first bin spans four whole waves across the longest pair, these are separations.
        if len(k_edges) > 2 and k_edges[1] * self.edges[-1] > 8 * np.pi:
            raise ValueError(
                f"the first bin of {named('k_edges')} ends at {k_edges[1]:g} h/Mpc, far too high "
                "for xi. The covariance takes P(k) for either statistic, and not separations"
            )
