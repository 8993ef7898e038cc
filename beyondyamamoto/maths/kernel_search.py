"""Finding the fewest radial functions, and the panels, that meet a tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Callable, List, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from .kernel_fit import (
    ByParity,
    Panel,
    PanelFitter,
    RadialBasis,
    Span,
    damped_solution,
    index_pairs,
)

SIZES = (4, 6, 7, 8, 9, 10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40)  # of the bases to try
_NARROWEST = 1.005  # the least and the greatest ratio of a panel's ends
_WIDEST = 1.29
_STALL_SIZE = 14  # from this size on, a search that has stopped gaining is given up
_STALL_RATIO = 0.7  # an error that stays above this share of the best so far is no gain
_NEAR_MISS = 3  # within this factor of the tolerance, the search waits one size longer
_NEARLY_BEST = 1.3  # a smaller basis is preferred if its error is within this factor of the best
_BASIS_TRIAL_STEP = 3  # the choice of envelope is made on every third span
_WIDE_PANEL_FUNCTIONS = 4  # a whole panel needs about this many more than a narrow probe

ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], List[Any]]

_WORTHWHILE = 0.8  # of the products: with more combinations than this, each product is kept


class SeparatedKernel(NamedTuple):
    """A radial basis, and the fits that cover a range of separation with it.

    If there is a ``mixing``, (combinations, index pairs) for each parity, then the panels'
    coefficients are those of the combinations.
    """

    basis: RadialBasis
    panels: list[Panel]
    mixing: ByParity | None = None

    @property
    def size(self) -> int:
        """The number of radial functions that the fits use."""
        return max(panel.size for panel in self.panels)


def separate_kernel(fitter: PanelFitter, whole: Span, parallel_map: ParallelMap) -> SeparatedKernel:
    """Fit a kernel at every separation.

    Parameters
    ----------
    fitter : PanelFitter
        The kernel, its tolerance and the survey.
    whole : Span
        The range of separation.
    parallel_map : callable
        ``parallel_map(function, items)`` is a ``map`` that may share out the work.
    """
    # Cut the range into panels, and choose the radial functions on a narrow probe in each.
    count = int(np.log(whole.high / whole.low) / np.log(_WIDEST)) + 1
    cuts = np.geomspace(whole.low, whole.high, count + 1).tolist()
    spans = [Span(low, high) for low, high in zip(cuts, cuts[1:])]
    narrow = [Span(span.middle, span.middle * _NARROWEST) for span in spans]

    search, size = _choose_basis(fitter, narrow[::_BASIS_TRIAL_STEP], parallel_map)
    probes = parallel_map(partial(search.smallest_fit, least=size // 2), narrow)
    size = max(probe.size for probe in probes)

    def cover(i: int) -> list[Panel]:
        goal = search.tolerance if probes[i].error < search.tolerance else 2 * probes[i].error
        # Further functions cost nothing if another span needs them.
        return search.split(spans[i], min(size, probes[i].size + _WIDE_PANEL_FUNCTIONS), goal)

    covers = parallel_map(cover, range(len(spans)))
    return SeparatedKernel(search.basis, [panel for panels in covers for panel in panels])


@dataclass(frozen=True)
class _Search:
    """The search with one basis."""

    fitter: PanelFitter
    basis: RadialBasis

    @property
    def tolerance(self) -> float:
        return self.fitter.target.tolerance

    def smallest_fit(self, span: Span, least: int = 0, most: int = SIZES[-1]) -> Panel:
        """The smallest fit that meets the tolerance, or else that is nearly the best."""
        tried: list[Panel] = []
        for size in (size for size in SIZES if least <= size <= most):
            tried.append(self.fitter.fit(self.basis, span, size))
            if tried[-1].error <= self.tolerance:
                return tried[-1]
            if size >= _STALL_SIZE and self._has_stalled([panel.error for panel in tried]):
                break
        enough = _NEARLY_BEST * min(panel.error for panel in tried)
        return next(panel for panel in tried if panel.error <= enough)

    def _has_stalled(self, errors: list[float]) -> bool:
        # The error does not fall steadily, so one size that gains nothing does not end the search.
        wait = 3 if min(errors) <= _NEAR_MISS * self.tolerance else 2
        return len(errors) > wait and min(errors[-wait:]) > _STALL_RATIO * min(errors[:-wait])

    def split(self, span: Span, size: int, goal: float) -> list[Panel]:
        """Fit a span, halving it until the error is down to ``goal``."""
        panel = self.fitter.fit(self.basis, span, size)
        if panel.error > goal and span.high / span.low >= _NARROWEST:
            lower = self.split(Span(span.low, span.middle), size, goal)
            return lower + self.split(Span(span.middle, span.high), size, goal)
        if panel.error <= goal:
            return [panel]
        return [self.smallest_fit(span, least=size)]


def _choose_basis(
    fitter: PanelFitter, spans: list[Span], parallel_map: ParallelMap
) -> tuple[_Search, int]:
    """The search whose basis needs the fewest functions on these spans, and that number."""
    geometry, kernel = fitter.geometry, fitter.target.kernel
    scores = {}
    most = SIZES[-1]
    for power in kernel.line_of_sight.radial_powers(max(kernel.poles)):
        basis = RadialBasis(geometry.r_min, geometry.r_max, power)
        search = _Search(fitter, basis)
        panels = parallel_map(partial(search.smallest_fit, most=most), spans)
        size = max(panel.size for panel in panels)
        error = max(search.tolerance, *(panel.error for panel in panels))
        scores[basis] = (error, size)
        if error <= search.tolerance:
            most = size
    best = min(scores, key=scores.__getitem__)
    _, size = scores[best]
    return _Search(fitter, best), size


def with_mixing(fitter: PanelFitter, fit: SeparatedKernel) -> SeparatedKernel:
    """The ``fit`` that ``fitter`` made, in terms of few combinations if there are such.

    A fit has n (n + 1) / 2 products, and each would cost an inverse transform. But its coefficients
    c_ab(Delta) stay near a space of few dimensions: three for the bisector's l = 2 and 4, whose L_l
    are polynomials in 1 / Delta^2. So the panels are taken in turn, each is fitted again within the
    combinations found so far, and what it still lacks is added to them, until its measured error
    is as small as it must be.
    """
    rounding = fitter.product_rounding(fit.basis, fit.size)
    mixing = {parity: np.empty((0, len(rounding[parity]))) for parity in fitter.parities}
    most = _WORTHWHILE * sum(map(len, rounding.values()))
    tolerance = fitter.target.tolerance
    panels = []
    for panel in reversed(fit.panels):
        refit = _Refit(fitter, fit, panel, rounding)
        goal = max(tolerance, _NEARLY_BEST * refit.unmixed_error * (panel.error > tolerance))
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
