"""One correlation function, from catalogues to tables."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..mesh.field import Field
from ..mesh.lattice import Lattice
from ..messages import named, option, warn
from ..method import check_kernel_error
from ..parallel.memory import THRIFTS, require_memory
from ..results.correlation import Correlation
from ..results.landy_szalay import LandySzalay
from ..results.record import describe_cosmology
from ..results.storage import State
from ..survey.cache import CacheEntry, RandomsCache
from ..survey.inputs import input_attrs
from ..survey.matching import check_match, check_shifted
from ..survey.mesh_norm import MESH_NORM, Objects, Pairing, mesh_norm
from ..survey.overlap import ACCURACY, Overlap, overlap, overlap_remedy
from ..survey.sky import SkyCatalog
from ..survey.summary import CatalogSummary
from ..survey.theta_cut import check_width
from .counts import PairCounter, pair_count
from .mesh_sums import paint_catalog, survey_lattice
from .options import CorrelationOptions
from .plan import Catalogs, plan_correlation
from .theta_cut import with_theta_cut
from .wide_pairs import least_truncation_error
from .window import given_pairs

_PROBE_OBJECTS = 3  # on each rank
_PAINTED_CELLS = 1.5  # how much nearer to the observer than its object a mass may land

_logger = logging.getLogger("PairwiseFFT2PCF")


def measure_correlation(
    attrs: dict[str, Any],
    options: CorrelationOptions,
    catalogs: Catalogs,
    subtracted: Catalogs,
    *,
    norm: float | str | None,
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
    subtracted : Catalogs
        The same, with the shifted randoms in place of the randoms if there are any.
    norm, cache, R1R2
        As for `PairwiseFFT2PCF`.
    """
    comm = catalogs.randoms1.comm
    both_randoms = (catalogs.randoms1, catalogs.randoms2)
    entries = {r: _cache_entry(r, options, cache) for r in dict.fromkeys(both_randoms)}
    check_catalogs(subtracted)
    _check_reconstruction(catalogs, subtracted)
    if options.theta_cut:
        check_width(
            options.theta_cut, catalogs.randoms1.summary, catalogs.randoms2.summary, comm.size
        )
    plan = plan_correlation(options, catalogs, comm, subtracted)
    require_memory(
        comm,
        plan.cost(comm.size, THRIFTS[-1]).memory,
        f"raise {named('cellsize')} from {plan.cell:g}",
    )
    if comm.rank == 0:
        _logger.info(
            "cells of %g Mpc/h; pairs are counted in %d bin(s)", plan.cell, plan.bins.counted
        )

    def painted(catalog: SkyCatalog, lattice: Lattice, weighted: bool) -> Field:
        weighted = weighted or catalog.summary.unweighted
        if catalog not in entries:
            return paint_catalog(catalog, lattice, plan.assignment, weighted)
        # Randoms have a lattice of their own, which no data can change.
        summary = catalog.summary if weighted else catalog.unit_summary
        own = survey_lattice([summary], lattice.cell[0], plan.assignment)
        paint = partial(paint_catalog, catalog, own, plan.assignment, weighted)
        return entries[catalog].get(("field", own, weighted), paint).moved_to(lattice)

    counter = PairCounter(plan, catalogs, painted)
    settings = plan.settings()
    settings["randoms checksum"] = [str(randoms.summary.checksum) for randoms in both_randoms]
    random_pairs = given_pairs(R1R2, settings)
    if random_pairs is None:
        random_pairs = entries[catalogs.randoms1].get(repr(settings), counter.random_pairs)
    if subtracted == catalogs:
        counts = counter.all_counts(random_pairs)
        randoms_count = counts.RR
    else:
        # The shifted randoms are only subtracted, so they need no more multipoles than the data.
        shifted_plan = replace(plan, bins=replace(plan.bins, window_poles=plan.bins.poles))
        shifted = PairCounter(shifted_plan, subtracted, painted)
        counts = shifted.all_counts(shifted.random_pairs())
        randoms_count = pair_count(random_pairs.sums, *both_randoms)

    summaries = [randoms.summary for randoms in both_randoms]
    closest = entries[catalogs.randoms1].get(
        ("overlap", summaries[1].checksum), partial(overlap, comm, summaries[0], summaries[1])
    )
    data = [each.summary for each in dict.fromkeys([catalogs.data1, catalogs.data2])]
    known = catalogs.data1.reader.origin()
    if catalogs.data1.position is None:
        known["cosmology"] = describe_cosmology(attrs["cosmo"])
    inputs = input_attrs(data, summaries, norm or "pairs", [attrs["weight"]], known)
    if np.isfinite(closest.redshift):
        inputs["zeff"] = closest.redshift
    if norm == MESH_NORM:
        norm = _mesh_norm(counter, entries)
    norm = norm or _measured_norm(counter.alpha1 * counter.alpha2, closest, summaries)
    estimate = LandySzalay(plan.bins, counts, randoms_count, float(norm))
    if options.theta_cut:
        estimate = with_theta_cut(estimate, options.theta_cut, catalogs, subtracted, entries)
    found = {
        "cellsize": plan.cell,
        "resolution": plan.cell if plan.bins.on_mesh.any() else 0.0,
        "mesh_from": float(plan.bins.mesh_edges[0]),
        "alpha": counter.alpha1,
        "randoms.records": [r.summary.identity() for r in dict.fromkeys(both_randoms)],
        "noise.repeats": [each.summary.repeats for each in subtracted[:2]],
        "randoms.norm": counter.alpha1 * counter.alpha2 * closest.value,
        **inputs,
    }
    samples = [randoms.summary.sample for randoms in both_randoms]
    least_error = least_truncation_error(estimate, options.poles, *samples)
    correlation = Correlation.from_estimate(estimate, {**attrs, **found}, least_error)
    correlation.check()
    state = correlation.state()
    state["count_attrs"]["R1R2"]["window"] = random_pairs.record(settings)

    survey = catalogs.randoms1.summary.merged(catalogs.randoms2.summary)
    r_min = max(survey.r_min - _PAINTED_CELLS * plan.cell, 0)
    centres = (options.edges[1:] + options.edges[:-1]) / 2
    errors = state["attrs"]["kernel_error_by_bin"]
    check_kernel_error(options.method, options.poles, errors, centres, r_min, survey.r_max)
    return state


def check_catalogs(catalogs: Catalogs) -> None:
    """Read the ``catalogs``, refusing bad values and warning of any that do not match."""
    data1, randoms1, data2, randoms2 = catalogs
    for data, randoms in dict.fromkeys([(data1, randoms1), (data2, randoms2)]):
        randoms_summary = randoms.summary
        if data is not randoms:
            check_match(data.summary, randoms_summary, data.label, randoms.label)
    for first, second in dict.fromkeys([(data1, data2), (randoms1, randoms2)]):
        if first is second:
            _check_own_pairs(first)


def _check_reconstruction(catalogs: Catalogs, subtracted: Catalogs) -> None:
    """Warn if the displaced positions or the weights of any ``subtracted`` randoms are lost."""
    shifted = {new: old for new, old in zip(subtracted, catalogs) if new is not old}
    for catalog in dict.fromkeys([catalogs.data1, catalogs.data2, *shifted]):
        catalog.name_ignored_positions(reconstructed=bool(shifted))
    for new, old in shifted.items():
        check_shifted(new.summary, old.summary, new.label)


def _check_own_pairs(catalog: SkyCatalog) -> None:
    summary = catalog.summary
    pairs = summary.weight**2 - summary.weight_squared
    if not pairs:
        raise ValueError(
            f"{catalog.label} has {summary.count - summary.weightless} objects with any weight, "
            f"and their pairs have none; check the cuts made on it, and column "
            f"{catalog.names.weight!r}"
        )
    if pairs < 0:
        warn(
            f"The signed weights of {catalog.label} nearly cancel, so their pairs have a total "
            "below 0. As in nbodykit, corr is divided by that total, and means little. "
            "Use the pair counts themselves."
        )


def _mesh_norm(counter: PairCounter, entries: dict[SkyCatalog, CacheEntry]) -> float:
    data1, randoms1, data2, randoms2 = counter.catalogs
    if not counter.catalogs.has_data:
        raise ValueError(
            f"{option('norm', 'mesh')} needs data; for the window alone, pass a number or omit it"
        )

    alphas = {(data1, randoms2): counter.alpha2, (data2, randoms1): counter.alpha1}
    pairings = [
        Pairing(
            Objects(data.summary, data.chunks),
            Objects(randoms.summary, randoms.chunks),
            alpha,
            entries[randoms],
        )
        for (data, randoms), alpha in alphas.items()
    ]
    return mesh_norm(data1.comm, pairings)


def _measured_norm(alphas: float, overlap: Overlap, randoms: list[CatalogSummary]) -> float:
    if not overlap.uncertainty < 1:
        warn(
            "The randoms are too sparse, or overlap too little, to measure the normalisation, so "
            "windowed_l and window_l are NaN. corr and corr_l do not need it. Pass "
            f"{option('norm')} to set it."
        )
        return np.nan
    if overlap.uncertainty > ACCURACY:
        warn(
            f"The normalisation of windowed_l and window_l may be off by "
            f"{overlap.uncertainty:.0%}: the randoms are sparse beside the thickness of the "
            f"survey or of their overlap. corr and corr_l do not need it. "
            + overlap_remedy(*randoms)
        )
    return alphas * overlap.value


def _probe_distances(randoms: SkyCatalog) -> list[float]:
    """Distances at some of the catalogue's own redshifts, which tell two cosmologies apart."""
    *_, redshift = randoms.reader.first_rows(_PROBE_OBJECTS)
    return randoms.distance(redshift).tolist() if randoms.distance else []


def _cache_entry(
    randoms: SkyCatalog, options: CorrelationOptions, cache: RandomsCache | None
) -> CacheEntry:
    """Where to keep what is measured from these randoms."""
    if cache is None:
        return CacheEntry({}, (), randoms.summary.checksum)
    settings = {"cellsize": options.cellsize, "resampler": options.resampler}
    slot = f"correlation function, {randoms.label}"
    tokens = (*randoms.reader.tokens(), _probe_distances(randoms))
    entry = cache.find(randoms.comm, slot, settings, tokens, lambda: randoms.summary)
    if entry is None:
        entry = CacheEntry(settings, tokens, randoms.summary.checksum)
        cache.fill(randoms.comm, slot, entry)
    randoms.summary = entry.get("summary", lambda: randoms.summary)
    return entry
