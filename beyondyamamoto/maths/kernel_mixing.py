"""The few combinations of a fit's products that serve at every separation.

A fit has n (n + 1) / 2 products, and each would cost an inverse transform. But its coefficients
c_ab(Delta) stay near a space of few dimensions: three for the bisector's l = 2 and 4, whose L_l are
polynomials in 1 / Delta^2. So the panels are taken in turn, each is fitted again within the
combinations found so far, and what it still lacks is added to them, until its measured error is
as small as it must be.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .kernel_fit import ByParity, Panel, PanelFitter, damped_solution, index_pairs
from .kernel_search import SeparatedKernel, aim_of

_WORTHWHILE = 0.8  # of the products: with more combinations than this, each product is kept
_LOSS = 1.3  # a panel that missed the aim may get this much worse, within the tolerance


def with_mixing(fitter: PanelFitter, fit: SeparatedKernel) -> SeparatedKernel:
    """The ``fit`` that ``fitter`` made, in terms of few combinations if there are such."""
    rounding = fitter.product_rounding(fit.basis, fit.size)
    mixing = {parity: np.empty((0, len(rounding[parity]))) for parity in fitter.parities}
    most = _WORTHWHILE * sum(map(len, rounding.values()))
    tolerance = fitter.target.tolerance
    panels = []
    for panel in reversed(fit.panels):
        refit = _Refit(fitter, fit, panel, rounding)
        goal = max(aim_of(fitter.target), _LOSS * refit.unmixed_error)
        if panel.error <= tolerance:
            goal = min(goal, tolerance)
        while True:
            mixed, lacking = refit(mixing)
            if mixed.error <= goal:
                break
            parity, combination = lacking
            mixing[parity] = np.vstack([mixing[parity], combination])
            if sum(map(len, mixing.values())) > most or not np.isfinite(combination).all():
                return fit
        panels.append(mixed)
    return SeparatedKernel(fit.basis, panels[::-1], mixing)


class _Refit:
    """Fits one panel again. Call it with the combinations."""

    def __init__(
        self, fitter: PanelFitter, fit: SeparatedKernel, panel: Panel, rounding: ByParity
    ) -> None:
        self.fitter = fitter
        self.panel = panel
        self.rounding = rounding
        self.checks = fitter.checks(fit.basis, panel.span, fit.size)
        triangles, root_weight = fitter.fitted_triangles(panel.span, fit.size)
        self.design = {}
        self.wanted = {}  # (index pairs, degrees times rows)
        for parity, series in panel.coefficients.items():
            self.design[parity] = root_weight * fit.basis.products(triangles, fit.size, parity)
            self.wanted[parity] = np.zeros((len(index_pairs(fit.size, parity)), series[0].size))
            self.wanted[parity][: len(series)] = series.reshape(len(series), -1)
        self.shape = series.shape[1:]
        whole = {parity: each.reshape(-1, *self.shape) for parity, each in self.wanted.items()}
        self.unmixed_error = fitter.error(self.checks, whole, whole, rounding)

    def __call__(self, mixing: ByParity) -> tuple[Panel, tuple[int, NDArray]]:
        """The panel in terms of ``mixing``, and the parity and combination that it lacks most."""
        shape = self.shape
        mixed = {}
        plain = {}
        rounding = {}
        lacks = {}
        for parity, design in self.design.items():
            rounding[parity] = abs(mixing[parity]) @ self.rounding[parity]
            wanted = self.wanted[parity]
            solution = np.empty((0, wanted.shape[1]))
            if len(mixing[parity]):
                solution = damped_solution(
                    mixing[parity] @ design, rounding[parity], design.T @ wanted
                )
            mixed[parity] = solution.reshape(len(solution), *shape)
            found = mixing[parity].T @ solution
            plain[parity] = found.reshape(len(found), *shape)
            missing = (wanted - found) / np.resize(
                self.fitter.target.tolerance_factors, wanted.shape[1]
            )
            residual = design.T @ missing
            sizes, directions = np.linalg.eigh(residual.T @ residual)
            lacks[parity] = (sizes[-1], wanted @ directions[:, -1])
        error = self.fitter.error(self.checks, plain, mixed, rounding)
        parity = max(lacks, key=lambda parity: lacks[parity][0])
        combination = lacks[parity][1]
        with np.errstate(invalid="ignore"):
            combination = combination / abs(combination).sum()
        return replace(self.panel, coefficients=mixed, error=error), (parity, combination)
