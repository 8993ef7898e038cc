"""One correlation function, from catalogues to tables."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.wide_pairs import correlation_error
from ..messages import named, option, warn
from ..method import check_kernel_error
from ..pairs.on_sky import SkySearch
from ..parallel.memory import PASS_MULTIPLIERS, require_memory
from ..results.correlation import Correlation
from ..results.landy_szalay import LandySzalay
from ..results.pair_counts import FourCounts, PairSums
from ..results.record import describe_cosmology
from ..results.storage import State
from ..survey.adapters import check_ignored_positions
from ..survey.cache import RandomsCache
from ..survey.catalog import Catalog, remembered
from ..survey.close_pairs import ClosePairs, check_width
from ..survey.inputs import input_attrs
from ..survey.jackknife_regions import checked_jackknife, give_regions
from ..survey.mesh_norm import MESH_NORM, mesh_norm
from ..survey.overlap import NORM_ACCURACY, Overlap, overlap_remedy
from ..survey.pair_weights import PairFactors, pair_factors
from ..survey.summary import CatalogSummary
from ..survey.tracer import Tracer, distinct, shot_noise
from .counted_sums import binned_sums
from .counts import PairCounter, given_pairs, joined_bins, pair_count
from .options import CorrelationOptions
from .plan import plan_correlation
from .region_sums import RegionCounter

_logger = logging.getLogger("PairwiseFFT2PCF")


def measure_correlation(
    attrs: dict[str, Any],
    options: CorrelationOptions,
    first: Tracer,
    second: Tracer,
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
    first, second : Tracer
        The fields at the two ends of a pair.
    norm, cache, R1R2
        As for `PairwiseFFT2PCF`.
    """
    # Read and check the catalogues, and choose the mesh.
    comm, R1, R2 = first.data.comm, first.randoms, second.randoms
    if cache is not None:
        mesh_options = {"cellsize": options.cellsize, "resampler": options.resampler}
        for randoms in distinct(R1, R2):
            cache.adopt(randoms, "correlation function", mesh_options)
    check_catalogs(first, second)
    reconstructed = bool(first.shifted or second.shifted)
    for catalog in distinct(first.data, second.data, first.shifted, second.shifted):
        check_ignored_positions(catalog, reconstructed)
    if options.theta_cut:
        check_width(options.theta_cut, R1, R2)
    for name in ("jackknife", "pair_weights"):
        if attrs.get(name) and not (first.has_data and second.has_data):
            raise ValueError(f"{option(name)} needs galaxies at both ends, not only a window")
    asked = checked_jackknife(attrs.get("jackknife"))
    regions = None if asked is None else give_regions(asked, first, second, options.edges[-1])
    factors = pair_factors(attrs, first, second)
    plan = plan_correlation(options, first, second, comm)
    least_memory = plan.cost(comm.size, PASS_MULTIPLIERS[-1]).memory
    require_memory(comm, least_memory, f"raise {named('cellsize')} from {plan.cell:g}")
    if comm.rank == 0:
        _logger.info(
            "cells of %g Mpc/h; pairs are counted in %d bin(s)", plan.cell, plan.bins.counted
        )

    # RR comes from the user, from the cache or from the randoms. The other counts follow.
    counter = PairCounter(plan, replace(first, shifted=None), replace(second, shifted=None))
    settings = {**plan.settings(), "randoms checksum": [str(R.summary.checksum) for R in (R1, R2)]}
    key = (repr(settings), R2.summary.checksum, R2 is R1)
    RR = given_pairs(R1R2, settings) or remembered(R1.kept, key, counter.random_pairs)
    if reconstructed:
        # The shifted randoms are only subtracted, so they need no more multipoles than the data.
        shifted_plan = replace(plan, bins=replace(plan.bins, window_poles=plan.bins.poles))
        counter = PairCounter(shifted_plan, first, second)
    counts = counter.all_counts(counter.random_pairs() if reconstructed else RR)
    window = pair_count(joined_bins(RR.values()), R1, R2) if reconstructed else counts.RR

    # Record the normalisation and the inputs.
    closest, alphas = R1.overlap(R2), first.alpha * second.alpha
    known = {} if attrs.get("position") else {"cosmology": describe_cosmology(attrs["cosmo"])}
    found = {
        "cellsize": plan.cell,
        "resolution": plan.cell if plan.bins.on_mesh.any() else 0.0,
        "mesh_from": float(plan.bins.mesh_edges[0]),
        "alpha": first.alpha,
        "randoms.records": [randoms.summary.identity() for randoms in distinct(R1, R2)],
        "randoms.norm": alphas * closest.value,
        **input_attrs(first, second, shot_noise(first, second), norm or "pairs", known),
    }
    if np.isfinite(closest.redshift):
        found["zeff"] = closest.redshift
    if norm == MESH_NORM:
        norm = mesh_norm(first, second)
    norm = norm or _measured_norm(alphas, closest, [R1.summary, R2.summary])

    # Solve for the multipoles, and say how far they can be trusted.
    estimate = LandySzalay(plan.bins, counts, window, float(norm))
    jackknife = None
    if regions is not None:
        by_region = RegionCounter(plan, first, second, regions)
        jackknife = by_region.jackknife(estimate, factors, options.theta_cut)
        found.update({"jackknife.regions": regions.names, "jackknife.centres": regions.centres})
    estimate = _with_close_pairs(estimate, factors, options.theta_cut, first, second)
    least_error = correlation_error(estimate, options.poles, first, second)
    correlation = Correlation.from_estimate(
        estimate, {**attrs, **found}, least_error, jackknife=jackknife
    )
    correlation.check()
    state = correlation.state()
    sums = {source: part.arrays() for source, part in RR.items()}
    state["count_attrs"]["R1R2"]["window"] = {"settings": settings, "sums": sums}

    survey = R1.summary.merged(R2.summary)
    r_min = max(survey.r_min - plan.assignment.reach * plan.cell, 0)
    centres = (options.edges[1:] + options.edges[:-1]) / 2
    errors = state["attrs"]["kernel_error_by_bin"]
    check_kernel_error(options.method, options.poles, errors, centres, r_min, survey.r_max)
    return state


def _with_close_pairs(
    estimate: LandySzalay,
    factors: PairFactors | None,
    degrees: float | None,
    first: Tracer,
    second: Tracer,
) -> LandySzalay:
    """An ``estimate`` with any pair ``factors``, and then without any pairs within ``degrees``.

    Both are sums over the pairs of ``first`` and ``second`` that are close on the sky.
    """
    bins = estimate.bins

    def count(search: SkySearch, one: Catalog, two: Catalog) -> PairSums:
        is_window = (one, two) == (first.randoms, second.randoms)
        poles = bins.window_poles if is_window else bins.poles
        return binned_sums(one.comm, bins, bins.edges, poles, two is one, search)

    if factors is not None:
        DD, gain = estimate.counts.DD, factors.gain(count)
        DD = replace(DD, sums=replace(DD.sums.plus(1, gain), npairs=DD.sums.npairs))
        estimate = replace(estimate, counts=replace(estimate.counts, DD=DD))
    if not degrees:
        return estimate
    name = (bins.method, bins.edges.tobytes(), bins.wedges, bins.window_poles, bins.cross)
    close = ClosePairs(degrees, first, second, count, name, factors)
    window = estimate.randoms.less(close.between(first.randoms, second.randoms))
    removed = vars(close.counts())
    counts = {
        name: window if each is estimate.randoms else each.less(removed[name])
        for name, each in vars(estimate.counts).items()
    }
    return LandySzalay(bins, FourCounts(**counts), window, estimate.norm)


def check_catalogs(first: Tracer, second: Tracer) -> None:
    """Read the tracers ``first`` and ``second``. Refuse or warn of weights that give no xi."""
    for catalog in distinct(first.subtracted, first.data, second.subtracted, second.data):
        total = catalog.summary.weight
        if not 0 < total * total < np.inf:
            raise ValueError(
                f"column {catalog.columns['completeness'].name!r} of {catalog.label} sums to "
                f"{total:g}. The weights must have a finite sum other than 0"
            )
    for tracer in distinct(first, second):
        tracer.check()
    for one, two in distinct((first.data, second.data), (first.subtracted, second.subtracted)):
        summary = one.summary
        pairs = summary.weight**2 - summary.weight_squared
        if two is one and not pairs:
            raise ValueError(
                f"{one.label} has {summary.count - summary.weightless} objects with any weight, "
                f"and their pairs have none; check the cuts made on it, and column "
                f"{one.columns['completeness'].name!r}"
            )
        if two is one and pairs < 0:
            warn(
                f"The signed weights of {one.label} nearly cancel, so their pairs have a total "
                "below 0. As in nbodykit, corr is divided by that total, and means little. "
                "Use the pair counts themselves."
            )


def _measured_norm(alphas: float, overlap: Overlap, randoms: list[CatalogSummary]) -> float:
    if not overlap.uncertainty < 1:
        warn(
            "The randoms are too sparse, or overlap too little, to measure the normalisation, so "
            "windowed_l and window_l are NaN. corr and corr_l do not need it. Pass "
            f"{option('norm')} to set it."
        )
        return np.nan
    if overlap.uncertainty > NORM_ACCURACY:
        warn(
            f"The normalisation of windowed_l and window_l may be off by "
            f"{overlap.uncertainty:.0%}: the randoms are sparse beside the thickness of the "
            f"survey or of their overlap. corr and corr_l do not need it. "
            + overlap_remedy(*randoms)
        )
    return alphas * overlap.value
