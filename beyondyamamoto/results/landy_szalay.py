"""From pair sums to the multipoles of a correlation function."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Callable

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.legendre import product_coefficients
from ..messages import warn
from ..method import Method
from .bins import describe_bins, shell_volumes
from .pair_counts import FourCounts, PairBins, PairCount

LEAST_SOLVED_POLE = 4  # edge correction solves for the multipoles up to this, asked for or not
_SINGULAR = 1e3  # the largest condition number of an edge correction that passes without a warning


@dataclass(frozen=True)
class LandySzalay:
    """The estimate xi = (DD - DR - RD + RR) / RR, with each count over its total.

    Parameters
    ----------
    bins : PairBins
        The bins and multipoles.
    counts : FourCounts of PairCount
        The numerator's pair sums. For a reconstructed survey, R is the shifted randoms. Without
        data, all four are RR.
    randoms : PairCount
        The denominator: RR of the unshifted randoms.
    norm : float
        A, the integral of n^2 w^2 (eq. 2.6).
    """

    bins: PairBins
    counts: FourCounts[PairCount]
    randoms: PairCount
    norm: float

    @property
    def shifted(self) -> bool:
        """Whether the numerator has randoms of its own."""
        return self.counts.RR is not self.randoms

    @property
    def named(self) -> dict[str, PairCount]:
        """DD, DR, RD and RR. With shifted randoms, DR and RD are with those, and SS follows."""
        shifted = {"SS": self.counts.RR} if self.shifted else {}
        return {**vars(self.counts), "RR": self.randoms, **shifted}

    @classmethod
    def from_named(cls, bins: PairBins, named: dict[str, PairCount], norm: float) -> LandySzalay:
        """The estimate in some ``bins`` with those `named` counts and a ``norm``."""
        counts = FourCounts(named["DD"], named["DR"], named["RD"], named.get("SS", named["RR"]))
        return cls(bins, counts, named["RR"], norm)

    def with_counts(self, bins: PairBins, change: Callable[[PairCount], PairCount]) -> LandySzalay:
        """The estimate in other ``bins``, after a ``change`` to each count."""
        randoms = change(self.randoms)
        counts = self.counts.map(lambda count: randoms if count is self.randoms else change(count))
        return LandySzalay(bins, counts, randoms, self.norm)

    @property
    def has_data(self) -> bool:
        """Whether anything but the window was measured."""
        return self.counts.DD is not self.counts.RR

    def numerator(self, values: Callable[[PairCount], NDArray]) -> NDArray:
        """DD - DR - RD + RR of each count's ``values``, scaled to the total of RR."""
        total = self.randoms.total
        scaled = self.counts.map(lambda count: values(count) * (total / count.total))
        return scaled.DD - scaled.DR - scaled.RD + scaled.RR

    def _multipoles(self, count: PairCount, poles: tuple[int, ...] | None = None) -> NDArray:
        """(2l+1) times the sums: (terms, poles, bins)."""
        poles = poles or self.bins.poles
        return count.sums.multipoles[:, : len(poles)] * (2 * np.array(poles)[:, None] + 1)

    @cached_property
    def filled(self) -> NDArray:
        """Whether each bin has pairs of randoms."""
        pairs = self.randoms.sums.monopole
        density = abs(pairs) / shell_volumes(self.bins.edges)
        at_zero = self.norm * self.randoms.product / self.counts.DD.product  # NaN if unknown
        # A mesh leaves faint ringing where there are no pairs.
        above_ringing = density > SINGLE_ROUNDING * np.fmax(density.max(), abs(at_zero))
        return np.where(self.bins.on_mesh, above_ringing, pairs != 0)

    @cached_property
    def _window_scale(self) -> NDArray:
        """alpha1 alpha2 / (A shell volume), which turns sums over randoms into the window."""
        alphas = self.counts.DD.product / self.randoms.product
        return alphas / (self.norm * shell_volumes(self.bins.edges))

    def window_terms(self) -> NDArray:
        """Each term of the window's multipoles Q_l: (terms, window poles, bins)."""
        return self._multipoles(self.randoms, self.bins.window_poles) * self._window_scale

    def windowed_terms(self) -> NDArray:
        """Each term of the paper's estimator, eq. 2.10: (terms, poles, bins)."""
        product = self.randoms.product
        scaled = self.counts.map(lambda count: self._multipoles(count) * (product / count.product))
        return (scaled.DD - scaled.DR - scaled.RD + scaled.RR) * self._window_scale

    def anisotropy_terms(self) -> NDArray:
        """Each term of the window's multipoles over its monopole: (terms, poles, bins)."""
        monopole = np.where(self.filled, self.randoms.sums.monopole, np.nan)
        return self._multipoles(self.randoms) / monopole

    @cached_property
    def edge_matrix(self) -> NDArray:
        """M such that N(mu) = xi(mu) R(mu) reads N_l = sum M xi_l': (filled bins, l, l')."""
        bins = self.bins
        terms = self._multipoles(self.randoms, bins.window_poles)
        window = np.tensordot(bins.method.weights(), terms, 1)
        coupling = product_coefficients(bins.poles, bins.poles, bins.window_poles)
        return np.einsum("abc,cn->nab", coupling, window[:, self.filled])

    @cached_property
    def corr_terms(self) -> NDArray:
        """Each term's part in the edge-corrected multipoles: (terms, poles, bins)."""
        terms = self.numerator(self._multipoles)
        if not self.has_data:
            return np.where(self.filled, np.zeros_like(terms), np.nan)
        corrected = np.full(terms.shape, np.nan)
        inverse = np.linalg.pinv(self.edge_matrix)
        corrected[..., self.filled] = np.einsum("nab,tbn->tan", inverse, terms[..., self.filled])
        if not self.bins.cross and self.bins.method.line_of_sight.symmetric:
            corrected[:, np.array(self.bins.poles) % 2 == 1] *= 0  # the solve leaves rounding
        return corrected

    def check_randoms(self) -> None:
        """Warn of bins whose pairs of randoms are too few to divide by."""
        if not self.has_data:
            return
        if not self.filled.all():
            warn(
                f"{describe_bins('r', self.bins.edges, ~self.filled)}, hold no pairs of randoms, "
                "so the correlation function is NaN there. Use more randoms, wider bins, or "
                "separations that fit in the survey."
                + (" The cut on angles empties the smallest." if self.randoms.removed else "")
            )
        if not self.filled.any():
            return
        singular = self.bins.edges[:-1][self.filled][np.linalg.cond(self.edge_matrix) > _SINGULAR]
        if len(singular):
            warn(
                f"In the bins from r = {np.round(singular, 3)} the randoms' pairs cover too few "
                "directions to tell the multipoles apart, so corr_l is unreliable there. "
                "Use windowed_l, more randoms or other bins."
            )

    @cached_property
    def corr(self) -> NDArray:
        """The edge-corrected multipoles: (poles, bins)."""
        return np.tensordot(self.bins.method.weights(), self.corr_terms, 1)

    @cached_property
    def poisson_error(self) -> NDArray:
        """A lower bound on the statistical error of each multipole: (poles, bins)."""
        pairs = self.randoms.sums.monopole / self.randoms.total * self.counts.DD.effective
        pairs = np.where(self.filled & (pairs > 0), pairs, np.nan)
        times_counted = 1 if self.bins.cross else 2
        variance = times_counted * np.maximum(1 + self.corr[0], 1) / pairs
        return np.sqrt((2 * np.array(self.bins.poles)[:, None] + 1) * variance)


def solved_poles(
    method: Method, poles: tuple[int, ...], cross: bool
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The multipoles that edge correction solves for, and those of the window that it needs.

    Parameters
    ----------
    method : Method
        The line of sight.
    poles : tuple of int
        Those that the user asked for.
    cross : bool
        Whether there are two tracers.
    """
    asymmetric = cross or not method.line_of_sight.symmetric
    step = 1 if asymmetric and any(ell % 2 for ell in poles) else 2
    ell_max = max(LEAST_SOLVED_POLE, *poles)
    solved = tuple(sorted({*range(0, ell_max + 1, step), *poles}))
    further = (ell for ell in range(0, 2 * ell_max + 1, step) if ell not in solved)
    return solved, (*solved, *further)
