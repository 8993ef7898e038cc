"""A measured correlation function, as its window and linear matrices need it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import Comm
from ..maths.bin_edges import EDGE_CELLS, lag_shares
from ..maths.legendre import product_coefficients
from ..results.correlation_tables import saved_bins
from ..window.observation import Observation, Response, TheoryBins, over_theory, separation_rule
from ..window.pair_means import PairMeans
from ..window.randoms import Randoms
from ..window.theory import SeparationBins

_ROUNDING = 1e-9  # of an edge


class CorrelationObservation(Observation):
    """The bins and the edge correction of one result.

    Parameters
    ----------
    result : PairwiseFFT2PCF
        In mode '1d' or '2d'.
    comm : MPI.Comm
        Its ranks.
    """

    def __init__(self, result: Any, comm: Comm) -> None:
        attrs = result.attrs
        self.comm = comm
        self.bins = saved_bins(result)
        self.method = self.bins.method
        self.pair_poles = self.bins.window_poles
        self.cell = attrs["cellsize"]
        self.data_pairs = 2 * result.D1D2.attrs["total_wnpairs"]
        # A rebinned result may have one bin that is part counted and part mesh.
        mesh_from = attrs.get("mesh_from", self.bins.mesh_edges[0])
        self.mesh_from = min(mesh_from, self.bins.edges[-1])

    def check_coverage(self, theory: TheoryBins) -> None:
        low, high = theory.edges[[0, -1]]
        first, last = self.bins.edges[[0, -1]]
        covered = low <= first * (1 + _ROUNDING) and high >= last * (1 - _ROUNDING)
        if isinstance(theory, SeparationBins) and not covered:
            raise ValueError(
                f"the theory's edges run from {low:g} to {high:g} Mpc/h, and do not cover the "
                f"result's bins, from {first:g} to {last:g}; extend them"
            )

    def _shares(self, separations: NDArray) -> NDArray:
        """The share of a pair at each separation in each bin: (separations, bins)."""
        counted = np.minimum(self.bins.edges, self.mesh_from)
        sharp = (separations[:, None] >= counted[:-1]) & (separations[:, None] < counted[1:])
        return sharp + lag_shares(
            separations, np.maximum(self.bins.edges, self.mesh_from), self.cell
        )

    def response(
        self,
        ends: tuple[Randoms, Randoms],
        means: PairMeans,
        theory: TheoryBins,
        integral_constraint: bool,
    ) -> Response:
        bins = self.bins
        spread = EDGE_CELLS * self.cell if bins.on_mesh.any() else 0
        low = max(min(bins.edges[0], self.mesh_from - spread), 0)
        high = bins.edges[-1] + spread
        steps = np.arange(low, high, self.cell / 2) if spread else np.empty(0)
        breaks = np.unique(np.concatenate([means.knots, bins.edges, steps, theory.steps, [high]]))
        separations, volumes = separation_rule(breaks[breaks <= means.knots[-1]], theory.wavenumber)
        pairs = means.density(separations) * volumes[:, None, None]
        pairs *= (2 * np.array(bins.window_poles) + 1)[:, None]

        # The mesh takes in pairs a little beyond the last edges, where the end bins stand in.
        nearby = theory
        if isinstance(theory, SeparationBins):
            reach = [min(theory.edges[0], low), *theory.edges[1:-1], max(theory.edges[-1], high)]
            nearby = replace(theory, edges=np.array(reach))
        near = (separations > low) & (separations < high)
        shares = self._shares(separations[near])
        correlations = nearby.correlations(separations[near])
        solved = len(bins.poles)
        numerator = np.array(
            [
                over_theory(shares[:, :, None] * pairs[near, pole, None], correlations)
                for pole in range(solved)
            ]
        )
        window = shares.T @ pairs[near, :, 0]
        coupling = product_coefficients(bins.poles, bins.poles, bins.window_poles)
        edge_matrix = np.einsum("abc,nc->nab", coupling, window)
        rows = np.einsum("nab,bntk->antk", np.linalg.pinv(edge_matrix), numerator)
        rows[:, window[:, 0] <= 0] = np.nan
        if integral_constraint:
            mean = over_theory(pairs[:, 0], theory.correlations(separations)) / pairs[:, 0, 0].sum()
            rows[0] -= mean
        return Response(rows, bins.poles, self.data_pairs * edge_matrix)
