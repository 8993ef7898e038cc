"""A Landy-Szalay estimate as the tables of ``PairwiseFFT2PCF``, and back again."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import NOTICEABLE
from ..maths.legendre import wedge_means
from ..messages import option, warn
from ..method import NOISE_SIGMAS, Method, truncation_attrs
from .bins import BinnedTable, structured
from .landy_szalay import LandySzalay
from .pair_counts import FourCounts, PairBins, PairCount, PairSums
from .storage import State

PAIR_COUNTS = ("D1D2", "D1R2", "D2R1", "R1R2")
SHIFTED_COUNT = "S1S2"  # which only a reconstructed survey has

_MESH_WEDGE_ERROR = 0.05  # of the randoms' pairs in a wedge, which the mesh builds from multipoles


def count_tables(estimate: LandySzalay) -> State:
    """What nbodykit stores of an ``estimate``, and what more is needed to make it again."""
    bins = estimate.bins
    named = dict(zip((*PAIR_COUNTS, SHIFTED_COUNT), estimate.named.values()))
    return {
        "dims": ["r"] if bins.Nmu is None else ["r", "mu"],
        "edges": [bins.edges] if bins.Nmu is None else [bins.edges, bins.mu_edges],
        "corr": _wedge_data(estimate),
        **{name: _count_data(bins, count) for name, count in named.items()},
        "wp": None,
        "count_attrs": {name: _count_attrs(count) for name, count in named.items()},
    }


def _count_attrs(count: PairCount) -> dict[str, Any]:
    """What a count's table does not hold. From the two, `saved_estimate` makes it again."""
    return {
        # nbodykit's total is of unordered pairs, though its counts are of ordered ones.
        "total_wnpairs": count.total / 2,
        "product": count.product,
        "effective": count.effective,
        "multipoles": count.sums.multipoles,
        "error": count.sums.error,
        **({"removed": count.removed.arrays()} if count.removed else {}),
    }


def saved_bins(state: State) -> PairBins:
    """The bins and multipoles in which the pairs of a result's ``state`` were summed."""
    attrs = state["attrs"]
    edges, *mu_edges = state["edges"]
    counted = list(attrs["bin_source"]).count("pairs")
    poles, window_poles = tuple(attrs["solved_poles"]), tuple(attrs["window_poles"])
    Nmu = len(mu_edges[0]) - 1 if mu_edges else None
    return PairBins(
        Method.from_attrs(attrs), edges, Nmu, poles, window_poles, attrs["cross"], counted
    )


def saved_estimate(state: State, bins: PairBins) -> LandySzalay | None:
    """The estimate in some ``bins`` that a result's ``state`` was made from, if it was kept."""
    if "multipoles" not in state["count_attrs"]["D1D2"]:
        return None

    def count(table: str) -> PairCount:
        r, npairs, weight = (
            state[table][name].reshape(-1, bins.wedges).T for name in ("r", "npairs", "wnpairs")
        )
        attrs = state["count_attrs"][table]
        sums = PairSums(attrs["multipoles"], weight, r * weight, 1.0 * npairs, attrs["error"])
        removed = PairSums(**attrs["removed"]) if "removed" in attrs else None
        totals = (2 * attrs["total_wnpairs"], attrs["product"], attrs["effective"])
        return PairCount(sums, *totals, removed)

    randoms = count("R1R2")
    counts = FourCounts(randoms, randoms, randoms, randoms)
    if bins.window_poles != bins.poles:  # there are data
        subtracted = count(SHIFTED_COUNT) if state["attrs"]["shifted"] else randoms
        counts = FourCounts(count("D1D2"), count("D1R2"), count("D2R1"), subtracted)
    return LandySzalay(bins, counts, randoms, state["attrs"]["norm"])


def error_attrs(estimate: LandySzalay, poles: list[int], least: NDArray) -> dict[str, Any]:
    """The attrs that an ``estimate`` gives. ``least`` bounds the truncation error of ``poles``."""
    bins = estimate.bins
    error = np.maximum(estimate.counts.DD.sums.error, estimate.randoms.sums.error)
    rows = [bins.poles.index(ell) for ell in poles]
    terms = estimate.corr_terms if estimate.has_data else estimate.anisotropy_terms()
    sigma = estimate.poisson_error[rows]
    return {
        "cross": bins.cross,
        "shifted": estimate.shifted,
        "solved_poles": list(bins.poles),
        "window_poles": list(bins.window_poles),
        "bin_source": ["mesh" if on_mesh else "pairs" for on_mesh in bins.on_mesh],
        "norm": estimate.norm,
        "kernel_error": float(error.max()),
        "kernel_error_by_bin": error,
        **truncation_attrs(bins.method, terms[:, rows], sigma, least),
    }


def multipole_tables(
    estimate: LandySzalay, poles: tuple[int, ...]
) -> tuple[BinnedTable, BinnedTable]:
    """A result's ``poles`` and ``terms``, for the ``poles`` that an ``estimate`` reports."""
    bins = estimate.bins
    windowed = estimate.windowed_terms()
    window = estimate.window_terms()
    terms = {}
    for ell in poles:
        terms[f"corr_{ell}"] = estimate.corr_terms[:, bins.poles.index(ell)]
    for ell in poles:
        terms[f"windowed_{ell}"] = windowed[:, bins.poles.index(ell)]
    for ell in sorted(bins.window_poles):
        terms[f"window_{ell}"] = window[:, bins.window_poles.index(ell)]

    summed = {name: bins.method.weights() @ values for name, values in terms.items()}
    r = _mean_separation(bins, estimate.counts.DD, by_wedge=False)
    table = BinnedTable(["r"], [bins.edges], structured({"r": r, **summed}))
    factors = bins.method.reported_factors()[:, None]
    return table, table.by_order({name: factors * values for name, values in terms.items()})


def _mean_separation(bins: PairBins, count: PairCount, by_wedge: bool) -> NDArray:
    """The weighted mean, (wedges, bins) or (bins,), or the bin's middle if it has no pairs."""
    sums = count.sums
    low = bins.edges[:-1]
    high = bins.edges[1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums.separation.sum(axis=0) / sums.monopole
        if by_wedge:
            mean = np.where(bins.on_mesh, mean, sums.separation / sums.wedges)
    return np.where((mean >= low) & (mean <= high), mean, (low + high) / 2)


def _in_parents_shape(bins: PairBins, columns: dict[str, NDArray]) -> NDArray:
    """Columns (wedges, bins) as one array over r, or over r and mu."""
    data = structured(columns).T
    return data[:, 0] if bins.Nmu is None else data


def _count_data(bins: PairBins, count: PairCount) -> NDArray:
    """One of D1D2, D1R2, D2R1 and R1R2."""
    columns = {
        "r": _mean_separation(bins, count, by_wedge=True),
        "npairs": np.rint(count.sums.npairs.clip(0)).astype(np.int64),
        "wnpairs": count.sums.wedges,
    }
    return _in_parents_shape(bins, columns)


def _wedge_data(estimate: LandySzalay) -> NDArray:
    """``corr``: the ratio of the counts, but in the wedges of mesh bins a sum of ``corr_l``."""
    bins = estimate.bins
    randoms = estimate.randoms.sums.wedges
    numerator = estimate.numerator(lambda count: count.sums.wedges)
    corr = numerator / np.where(randoms != 0, randoms, np.nan)
    corr[:, ~estimate.filled] = np.nan
    if bins.wedges > 1:
        means = wedge_means(bins.poles, bins.mu_edges)
        corr[:, bins.on_mesh] = means.T @ estimate.corr[:, bins.on_mesh]
    corr[_emptied_wedges(estimate)] = np.nan
    r = _mean_separation(bins, estimate.counts.DD, by_wedge=True)
    return _in_parents_shape(bins, {"corr": corr, "r": r})


def _emptied_wedges(estimate: LandySzalay) -> NDArray:
    """Whether a cut on small angles has taken all the randoms' pairs from each: (wedges, bins)."""
    left, removed = estimate.randoms.sums.wedges, estimate.randoms.removed
    if removed is None:
        return np.zeros(left.shape, bool)
    return (removed.npairs > 0) & (
        left <= _MESH_WEDGE_ERROR * estimate.bins.on_mesh * removed.wedges
    )


def check_wedges(estimate: LandySzalay) -> None:
    """Warn of an ``estimate``'s empty wedges, and of those that its multipoles cannot describe."""
    bins = estimate.bins
    if bins.wedges == 1:
        return
    empty = (estimate.randoms.sums.wedges == 0) & ~_emptied_wedges(estimate)
    if empty[:, estimate.filled & ~bins.on_mesh].any():
        warn(
            "Some wedges hold no pairs of randoms, so corr is NaN there. "
            "Use more randoms or fewer wedges."
        )
    # If the last multipole still adds much to a wedge, beyond its own noise, so will the next ones,
    # which are left out.
    means = wedge_means(bins.poles, bins.mu_edges)
    ell = max(ell for ell in bins.poles if ell % 2 == 0)
    row = bins.poles.index(ell)
    size = abs(estimate.corr[row])
    in_a_wedge = size * abs(means[row]).max()
    large = in_a_wedge > 2 * NOTICEABLE * abs(1 + estimate.corr[0])
    large &= bins.on_mesh & (size > NOISE_SIGMAS * estimate.poisson_error[row])
    if large.any():
        reach = bins.edges[1:][large].max()
        warn(
            f"Below r = {reach:.4g}, multipoles up to {ell} cannot describe {bins.wedges} wedges: "
            f"corr_{ell} alone adds up to {in_a_wedge[large].max():.2g} to one. The multipoles are "
            "not affected. For true wedges, count those bins with "
            f"{option('count_below', reach, '.4g')}."
        )
