"""From pair sums to the tables of a correlation function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from nbodykit.algorithms.paircount_tpcf.estimators import WedgeBinnedStatistic
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray

from ..estimators.pair_sums import PairSums
from ..grids.tally import Summary
from ..maths.edge_correction import coupling, wedge_means
from .notices import warn
from .plan import Plan
from .tables import by_order, structured

_EMPTY = 1e-6  # a mesh leaves ripples where there are no pairs; a window below this counts as none
_SINGULAR = 1e3  # the largest condition number of an edge correction that passes without a warning


class Wedges(WedgeBinnedStatistic):
    """``corr``, whose ``to_poles`` gives the measured multipoles and not a sum over its own wedges."""

    measured: BinnedStatistic | None = None

    def to_poles(self, poles: Any) -> BinnedStatistic:
        """``corr_l`` for each of ``poles``. A slice or rebinning of ``corr`` falls back on nbodykit's sum over wedges."""
        if self.measured is None:
            return super().to_poles(poles)
        names = ["r", *(f"corr_{ell}" for ell in poles)]
        if any(name not in self.measured for name in names):
            raise ValueError(f"not all of poles={poles} were measured; pass them as poles= to PairwiseFFT2PCF")
        return BinnedStatistic(["r"], [self.edges["r"]], structured({n: self.measured[n] for n in names}), poles=poles)

    def copy(self, cls: Any = None) -> BinnedStatistic:
        """A copy, with the measured multipoles."""
        other = super().copy(cls)
        other.measured = self.measured
        return other


@dataclass(frozen=True)
class Count:
    """The pair sums between two catalogues."""

    sums: PairSums
    first: Summary
    second: Summary

    @property
    def total(self) -> float:
        """The weight of all ordered pairs."""
        return self.first.weight * self.second.weight - (self.first.square if self.first is self.second else 0)


@dataclass(frozen=True)
class Estimate:
    """The Landy-Szalay estimate."""

    plan: Plan
    mode: str
    dd: Count
    dr: Count
    rd: Count
    rr: Count
    norm: float  # A
    overlap: float  # the integral of the product of the two densities of randoms

    def _multipoles(self, count: Count, ells: tuple[int, ...]) -> NDArray:
        """(2l+1) times the sums: (terms, ells, bins)."""
        return count.sums.multipoles[:, : len(ells)] * (2 * np.array(ells)[:, None] + 1)

    def _combined(self, values: Any, totals: list[float]) -> Any:
        """DD - DR - RD + RR, each scaled to the total of RR."""
        counts = (self.dd, self.dr, self.rd, self.rr)
        return sum(s * values(c) * (totals[3] / total) for s, c, total in zip((1, -1, -1, 1), counts, totals, strict=True))

    @cached_property
    def _totals(self) -> list[float]:
        return [count.total for count in (self.dd, self.dr, self.rd, self.rr)]

    @cached_property
    def _scale(self) -> NDArray:
        """alpha1 alpha2 / (A * shell volume), which turns sums over randoms into the window."""
        alphas = self.dd.first.weight / self.rr.first.weight * self.dd.second.weight / self.rr.second.weight
        return alphas / (self.norm * 4 * np.pi / 3 * np.diff(self.plan.edges**3))

    @cached_property
    def _filled(self) -> NDArray:
        """Whether each bin has pairs of randoms."""
        pairs, counted = self.rr.sums.multipoles[0, 0], np.isfinite(self.rr.sums.npairs[0])
        density = pairs / (4 * np.pi / 3 * np.diff(self.plan.edges**3))
        return np.where(counted, pairs != 0, density > _EMPTY * max(density.max(), self.overlap))

    def anisotropy_terms(self) -> NDArray:
        """Each term of the window's multipoles over its monopole: (terms, ells, bins)."""
        return self._multipoles(self.rr, self.plan.ells) / np.where(self._filled, self.rr.sums.multipoles[0, 0], np.nan)

    @cached_property
    def corr_terms(self) -> NDArray:
        """Each term's part in the edge-corrected multipoles: (terms, ells, bins)."""
        plan, filled = self.plan, self._filled
        terms = self._combined(lambda count: self._multipoles(count, plan.ells), self._totals)
        if self.dd is self.rr:
            return np.where(filled, 0 * terms, np.nan)
        window = np.tensordot(plan.method.weights(), self._multipoles(self.rr, plan.window_ells), 1)
        matrix = coupling(plan.ells, plan.window_ells, window[:, filled])
        result = np.full(terms.shape, np.nan)
        result[..., filled] = np.einsum("nab,tbn->tan", np.linalg.pinv(matrix), terms[..., filled])
        if not plan.cross and plan.method.los != "endpoint":
            result[:, np.array(plan.ells) % 2 == 1] *= 0  # by symmetry; the solve leaves rounding there
        if not filled.all():
            warn(f"{np.sum(~filled)} bin(s) hold no pairs of randoms, so the correlation function is NaN there. "
                 "Use more randoms, wider bins, or separations that fit in the survey.")  # fmt: skip
        singular = plan.edges[:-1][filled][np.linalg.cond(matrix) > _SINGULAR] if filled.any() else []
        if len(singular):
            warn(f"In the bins from r = {np.round(singular, 3)} the randoms' pairs cover too few directions to tell the "
                 "multipoles apart, so corr_l is unreliable there. Use windowed_l, more randoms or other bins.")  # fmt: skip
        return result

    @cached_property
    def corr(self) -> NDArray:
        return np.tensordot(self.plan.method.weights(), self.corr_terms, 1)

    @cached_property
    def poisson(self) -> NDArray:
        """The Poisson error of each multipole, a lower bound on its statistical error: (ells, bins)."""
        one, two = self.dd.first, self.dd.second
        pairs = self.rr.sums.multipoles[0, 0] / self.rr.total * (one.weight**2 / one.square) * (two.weight**2 / two.square)
        variance = (
            (2 - self.plan.cross) * np.maximum(1 + self.corr[0], 1) / np.where(self._filled & (pairs > 0), pairs, np.nan)
        )
        return np.sqrt((2 * np.array(self.plan.ells)[:, None] + 1) * variance)

    def _separation(self, count: Count, by_wedge: bool) -> NDArray:
        """The weighted mean separation, (wedges, bins) or (bins,), or the bin's middle where there are no pairs."""
        sums, edges = count.sums, self.plan.edges
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = sums.separation.sum(axis=0) / sums.multipoles[0, 0]
            if by_wedge:
                mean = np.where(np.isfinite(sums.npairs), sums.separation / sums.wedges, mean)
        return np.where((mean >= edges[:-1]) & (mean <= edges[1:]), mean, (edges[1:] + edges[:-1]) / 2)

    def multipoles(self, poles: tuple[int, ...]) -> tuple[BinnedStatistic, BinnedStatistic]:
        """``poles`` and ``terms``."""
        plan, method = self.plan, self.plan.method
        products = [count.first.weight * count.second.weight for count in (self.dd, self.dr, self.rd, self.rr)]
        windowed = self._combined(lambda count: self._multipoles(count, plan.ells), products) * self._scale
        window = self._multipoles(self.rr, plan.window_ells) * self._scale
        terms = {f"corr_{ell}": self.corr_terms[:, plan.ells.index(ell)] for ell in poles}
        terms.update({f"windowed_{ell}": windowed[:, plan.ells.index(ell)] for ell in poles})
        terms.update({f"window_{ell}": window[:, plan.window_ells.index(ell)] for ell in sorted(plan.window_ells)})
        summed = {name: method.weights() @ values for name, values in terms.items()}
        table = BinnedStatistic(["r"], [plan.edges], structured({"r": self._separation(self.dd, False), **summed}))
        return table, by_order(table, {name: method.own_factors()[:, None] * values for name, values in terms.items()})

    def _shaped(self, cls: type, columns: dict[str, NDArray]) -> Any:
        """Columns (wedges, bins) in the parent's shape."""
        data = structured(columns).T
        if self.mode == "1d":
            return cls(["r"], [self.plan.edges], data[:, 0])
        return cls(["r", "mu"], [self.plan.edges, np.linspace(0, 1, self.plan.wedges + 1)], data)

    def pair_counts(self, count: Count) -> BinnedStatistic:
        """One of D1D2, D1R2, D2R1 and R1R2. A mesh measures ``npairs`` only when every weight is 1."""
        sums, columns = count.sums, {"r": self._separation(count, True)}
        if np.isfinite(sums.npairs).all() or (count.first.unweighted and count.second.unweighted):
            columns["npairs"] = np.rint(np.where(np.isfinite(sums.npairs), sums.npairs, sums.wedges).clip(0)).astype("u8")
        table = self._shaped(BinnedStatistic, {**columns, "wnpairs": sums.wedges})
        table.attrs["total_wnpairs"], table._fields_to_sum = count.total / 2, ["npairs", "wnpairs"]
        return table

    def wedges(self) -> Wedges:
        """``corr``: the ratio of the counts, except in the wedges of mesh bins, which are sums of ``corr_l``."""
        plan, randoms = self.plan, self.rr.sums.wedges
        ratio = self._combined(lambda count: count.sums.wedges, self._totals) / np.where(randoms != 0, randoms, np.nan)
        ratio[:, ~self._filled] = np.nan
        if plan.wedges > 1:
            means, mesh = wedge_means(plan.ells, np.linspace(0, 1, plan.wedges + 1)), slice(plan.resolution.counted, None)
            ratio[:, mesh] = means.T @ self.corr[:, mesh]
            self._check_wedges(means, mesh)
            if np.isnan(ratio[:, self._filled]).any():
                warn("Some wedges hold no pairs of randoms, so corr is NaN there. Use more randoms or fewer wedges.")
        return self._shaped(Wedges, {"corr": ratio, "r": self._separation(self.dd, True)})

    def _check_wedges(self, means: NDArray, mesh: slice) -> None:
        """Warn where the last multipole is still large, since the next ones, which are left out, will be too."""
        top = max(ell for ell in self.plan.ells if ell % 2 == 0)
        row = self.plan.ells.index(top)
        last = abs(self.corr[row]) * abs(means[row]).max()
        large = ((last > 0.02 * abs(1 + self.corr[0])) & (abs(self.corr[row]) > 3 * self.poisson[row]))[mesh]
        if large.any():
            reach = self.plan.edges[1:][mesh][large].max()
            warn(f"Below r = {reach:.4g}, multipoles up to {top} cannot describe {self.plan.wedges} wedges: corr_{top} "
                 f"alone adds up to {last[mesh][large].max():.2g} to one. The multipoles are not affected. For true wedges, "
                 f"count those bins with count_below={reach:.4g}.")  # fmt: skip
