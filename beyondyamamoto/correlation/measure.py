"""One correlation function, from catalogues to tables."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from ..catalogs.cache import CacheEntry, RandomsCache
from ..catalogs.sky import SkyCatalog
from ..convergence import check_kernel_error
from ..exceptions import warn
from ..grids.field import Field
from ..grids.memory import require_memory
from ..results.correlation_tables import correlation_state
from ..results.landy_szalay import LandySzalay
from ..results.storage import State
from .counts import PairCounter
from .mesh import paint_catalog
from .options import CorrelationOptions
from .plan import Catalogs, plan_correlation
from .window import given_pairs

_PROBE_REDSHIFTS = (0.1, 0.5)  # whose distances tell two cosmologies apart
_PAINTED_CELLS = 1.5  # how much nearer to the observer than its object a mass may land

_logger = logging.getLogger("PairwiseFFT2PCF")


def measure_correlation(
    attrs: dict[str, Any],
    options: CorrelationOptions,
    catalogs: Catalogs,
    *,
    norm: float | None,
    cache: RandomsCache | None,
    R1R2: Any,
) -> State:
    """Measure the pair sums, and make the result's state from them. Collective.

    Parameters
    ----------
    attrs : dict
        What the result records of its arguments.
    options : CorrelationOptions
        The same, checked.
    catalogs : Catalogs
        The objects.
    norm, cache, R1R2
        As for `PairwiseFFT2PCF`.
    """
    comm = catalogs.randoms1.comm
    both_randoms = (catalogs.randoms1, catalogs.randoms2)
    entries = {r: _cache_entry(r, options, cache) for r in dict.fromkeys(both_randoms)}
    plan = plan_correlation(options, catalogs)
    require_memory(comm, plan.cost(comm.size).memory, f"raise cellsize from {plan.cell:g}")
    if comm.rank == 0:
        _logger.info(
            "cells of %g Mpc/h; pairs are counted in %d bin(s)", plan.cell, plan.bins.counted
        )

    def painted(randoms: SkyCatalog) -> Field:
        key = ("field", plan.cell)
        return entries[randoms].get(key, lambda: paint_catalog(randoms, plan.cell, plan.assignment))

    counter = PairCounter(plan, catalogs, painted)
    settings = plan.settings()
    settings["randoms checksum"] = [str(randoms.summary.checksum) for randoms in both_randoms]
    random_pairs = given_pairs(R1R2, settings)
    if random_pairs is None:
        random_pairs = entries[catalogs.randoms1].get(repr(settings), counter.random_pairs)
    counts = counter.all_counts(random_pairs)

    norm = norm or counter.alpha1 * counter.alpha2 * random_pairs.overlap
    if not norm > 0:
        warn(
            "The randoms are too sparse, or overlap too little, to measure the normalisation, so "
            "windowed_l and window_l are NaN. corr and corr_l do not need it. Pass norm= to set it."
        )
        norm = np.nan
    estimate = LandySzalay(plan.bins, counts, norm, random_pairs.overlap)
    state = correlation_state(estimate, {**attrs, "cellsize": plan.cell, "alpha": counter.alpha1})
    state["count_attrs"]["R1R2"]["window"] = random_pairs.record(settings)

    survey = catalogs.randoms1.summary.merged(catalogs.randoms2.summary)
    r_min = max(survey.r_min - _PAINTED_CELLS * plan.cell, 0)
    centres = (options.edges[1:] + options.edges[:-1]) / 2
    errors = state["attrs"]["kernel_error_by_bin"]
    check_kernel_error(options.method, errors, centres, r_min, survey.r_max)
    return state


def _cache_entry(
    randoms: SkyCatalog, options: CorrelationOptions, cache: RandomsCache | None
) -> CacheEntry:
    """Where to keep what is measured from these randoms."""
    if cache is None:
        return CacheEntry({}, (), randoms.summary.checksum)
    distances = randoms.distance(np.array(_PROBE_REDSHIFTS)).tolist()
    settings = {
        "cellsize": options.cellsize,
        "resampler": options.resampler,
        f"cosmo's distances to z = {_PROBE_REDSHIFTS}": distances,
    }
    slot = f"correlation function, {randoms.label}"
    tokens = randoms.reader.tokens()
    entry = cache.find(randoms.comm, slot, settings, tokens, lambda: randoms.summary)
    if entry is None:
        entry = CacheEntry(settings, tokens, randoms.summary.checksum)
        cache.fill(randoms.comm, slot, entry)
    randoms.summary = entry.get("summary", lambda: randoms.summary)
    return entry
