"""What a measurement in wider bins would have given."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arguments import is_integer
from .binned import BinnedTable, structured
from .correlation_tables import correlation_state, saved_estimate
from .curves import is_power, multipoles
from .derived import result_like, state_of
from .pair_counts import PairCount, PairSums
from .storage import State


def rebin(result: Any, factor: int) -> Any:
    """Merge neighbouring bins of k or r.

    Parameters
    ----------
    result : Result
        Either statistic. It is left as it is.
    factor : int
        How many bins make one. Any left over at the end are dropped.

    Returns
    -------
    Result
        Of the same class.
    """
    bins = len(multipoles(result).x)
    if not is_integer(factor) or not 1 <= factor <= bins:
        raise ValueError(
            f"factor={factor!r} must be an integer from 1 to {bins}, the number of bins"
        )
    rebinned_state = _rebinned_power if is_power(result) else _rebinned_correlation
    rebinned = result_like(result, rebinned_state(result, factor), keep_catalogs=True)
    if hasattr(result, "_parts"):
        rebinned._parts = [rebin(part, factor) for part in result._parts]
    return rebinned


def _grouped(values: NDArray, factor: int) -> NDArray:
    """(..., bins) as (..., wide bins, factor)."""
    wide = values.shape[-1] // factor
    return values[..., : wide * factor].reshape(*values.shape[:-1], wide, factor)


def _rebinned_power(result: Any, factor: int) -> State:
    poles = result.poles
    edges = poles.edges["k"][::factor]
    exact = "k_shell" in poles
    weights = np.diff(poles.edges["k"] ** 3) if exact else poles["modes"]

    def mean(values: NDArray, weights: NDArray = weights) -> NDArray:
        sums = _grouped(np.where(weights > 0, values * weights, 0), factor).sum(axis=-1)
        with np.errstate(invalid="ignore"):
            return sums / _grouped(weights, factor).sum(axis=-1)

    attrs = dict(result.attrs)
    attrs["dk"] = float(edges[1] - edges[0]) if attrs["dk"] != 0 else 0.0
    if "truncation_error_by_bin" in attrs:
        attrs["truncation_error_by_bin"] = mean(attrs["truncation_error_by_bin"])
    columns = {name: mean(poles[name]) for name in poles.variables}
    columns["k"] = mean(poles["k"], poles["modes"])
    columns["modes"] = _grouped(poles["modes"], factor).sum(axis=-1)
    table = BinnedTable(["k"], [edges], structured(columns), attrs=attrs)
    terms = None
    if result.terms is not None:
        names = [name for name in result.terms.variables if name != "k"]
        terms = table.by_order({name: mean(result.terms[name].T) for name in names}).state()
    return {**state_of(result), "poles": table.state(), "terms": terms, "attrs": attrs}


def _rebinned_correlation(result: Any, factor: int) -> State:
    estimate = saved_estimate(result)
    edges = estimate.bins.edges[::factor]

    def rebinned(count: PairCount) -> PairCount:
        arrays = {name: _grouped(values, factor) for name, values in count.sums.arrays().items()}
        sums = {name: values.sum(axis=-1) for name, values in arrays.items()}
        return replace(count, sums=PairSums(**{**sums, "error": arrays["error"].max(axis=-1)}))

    bins = replace(estimate.bins, edges=edges, counted=estimate.bins.counted // factor)
    wide = estimate.with_counts(bins, rebinned)
    least = _grouped(result.attrs["truncation_error_by_bin"], factor).mean(axis=-1)
    return correlation_state(wide, {**result.attrs, "edges": edges}, least_error=least)
