"""Joining the parts of a survey, such as its two galactic caps."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any, Iterable

import numpy as np
from numpy.typing import NDArray

from ..method import Method
from .correlation_tables import correlation_state, saved_estimate
from .curves import is_power, multipoles
from .derived import result_like, state_of
from .landy_szalay import LandySzalay
from .pair_counts import FourCounts, PairCount
from .storage import State
from .window_matrix import WindowMatrix

_SAME_EDGE = 1e-9  # of the last edge
_OPTIONS = ("poles", "dk", "kmin", "kmax", "los", "order", "series", "cell_offset", "tolerance")
_OF_EACH_PART = ("Nmesh", "BoxSize", "BoxCenter", "mesh.resampler", "mesh.interlaced")
_TOTALS = ("data.N", "data.W", "data.norm", "randoms.N", "randoms.norm")
_WORST_OF_PARTS = ("truncation_error", "kernel_error", "cellsize", "resolution")
_OF_ONE_PART = ("job", "randoms.records", "mesh_from", "alpha", "shifted.alpha")


def join(parts: Iterable[Any]) -> Any:
    """Combine measurements of separate parts of a survey, or their matrices.

    Spectra are averaged with their ``attrs['norm']`` as weights. For a correlation function,
    each part's DR and RR are scaled to its own total of DD, so that the density of its randoms
    drops out, and the counts are added. Matrices are combined as their results are. Pairs
    between parts are left out.

    Parameters
    ----------
    parts : list
        Power spectra, correlation functions or `WindowMatrix` objects, all of one kind. Parts
        whose bins, multipoles, line of sight or method differ are refused.

    Returns
    -------
    object
        Of the first part's class. ``attrs['parts']`` holds the attrs of each.
    """
    parts = list(parts)
    if not parts:
        raise ValueError("join needs one or more results or matrices")
    _check_alike(parts)
    if isinstance(parts[0], WindowMatrix):
        return _joined_matrix(parts)
    state = _joined_power(parts) if is_power(parts[0]) else _joined_correlation(parts)
    state["attrs"]["parts"] = [part.__getstate__()["attrs"] for part in parts]
    for name in _WORST_OF_PARTS:
        if name in parts[0].attrs:
            state["attrs"][name] = float(np.max([part.attrs.get(name, 0) for part in parts]))
    joined = result_like(parts[0], state, keep_catalogs=False)
    joined._parts = parts
    return joined


def _settings(part: Any) -> dict[str, Any]:
    """What must be the same in every part."""
    if not hasattr(part, "attrs") or not hasattr(part, "poles"):
        raise TypeError(f"join takes results or matrices, not {type(part).__name__}; load it first")
    attrs = part.attrs
    settings: dict[str, Any]
    if isinstance(part, WindowMatrix):
        statistic = "power spectrum" if part.observable.is_power else "correlation function"
        settings = {"kind": f"matrix of a {statistic}", "poles": part.poles, "bins": part.edges}
        settings.update({name: attrs[name] for name in ("theory", "integral_constraint")})
        settings["theory poles"] = part.theory_poles
        settings["theory bins"] = part.theory_edges
    else:
        poles = tuple(multipoles(part).values)
        statistic = "power spectrum" if is_power(part) else "correlation function"
        (edges,) = part.poles.edges.values()
        settings = {"kind": statistic, "poles": poles, "bins": edges, "Nmu": attrs.get("Nmu")}
        settings["reconstruction"] = bool(attrs.get("shifted"))
    method = Method.of_result(attrs)
    settings["los"] = method.line_of_sight.name
    settings["order"] = method.order if method.exact else method.last_term
    if method.truncated:
        settings["series"] = method.line_of_sight.series_used(method.series)
    settings["cell_offset"] = attrs.get("cell_offset")
    return settings


def _check_alike(parts: list[Any]) -> None:
    expected = _settings(parts[0])
    for number, part in enumerate(parts[1:], start=2):
        for name, value in _settings(part).items():
            if isinstance(value, np.ndarray):
                same = value.shape == expected[name].shape
                same = same and np.allclose(value, expected[name], 0, _SAME_EDGE * value[-1])
            else:
                same = value == expected[name]
            if not same:
                raise ValueError(
                    f"part {number} has {name} = {_brief(value)}, but part 1 has "
                    f"{_brief(expected[name])}; measure them alike to join them"
                )


def _brief(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return f"{len(value) - 1} with edges {np.array2string(value, threshold=8, precision=6)}"


def _joined_power(parts: list[Any]) -> State:
    norms = [part.attrs.get("norm", part.attrs.get("randoms.norm")) for part in parts]

    def mean(values: list[Any]) -> Any:
        return np.average(values, axis=0, weights=norms)

    def joined_table(name: str) -> State | None:
        tables: list[Any] = [state_of(part).get(name) for part in parts]
        if any(table is None for table in tables):
            return None
        data = tables[0]["data"].copy()
        for column in data.dtype.names:
            values = [table["data"][column] for table in tables]
            data[column] = np.sum(values, axis=0) if column == "modes" else mean(values)
        return {**tables[0], "data": data, "attrs": attrs if name == "poles" else {}}

    first = parts[0].attrs
    attrs = {name: first[name] for name in (*_OPTIONS, "shifted") if name in first}
    attrs.update({name: [part.attrs.get(name) for part in parts] for name in _OF_EACH_PART})
    for name in _TOTALS:
        if all(name in part.attrs for part in parts):
            attrs[name] = sum(part.attrs[name] for part in parts)
    for name in ("shotnoise", "truncation_error_by_bin"):
        if all(name in part.attrs for part in parts):
            attrs[name] = mean([part.attrs[name] for part in parts])
    attrs["norm"] = float(np.sum(norms))
    tables = {name: joined_table(name) for name in ("poles", "terms")}
    return {**state_of(parts[0]), **tables, "attrs": attrs}


def _joined_correlation(parts: list[Any]) -> State:
    estimates = [saved_estimate(part) for part in parts]
    first = estimates[0]
    if any(estimate.bins.window_poles != first.bins.window_poles for estimate in estimates):
        raise ValueError(
            "some parts have data or two tracers and others do not; measure them alike"
        )

    def added(counts: list[PairCount]) -> PairCount:
        scaled = [
            count.scaled_to(estimate.counts.DD.total) for count, estimate in zip(counts, estimates)
        ]
        return reduce(PairCount.plus, scaled)

    window = added([estimate.randoms for estimate in estimates])
    counts = FourCounts(window, window, window, window)
    if first.has_data:
        counts = FourCounts(
            *(
                added([getattr(e.counts, name) for e in estimates])
                for name in ("DD", "DR", "RD", "RR")
            )
        )
    bins = replace(first.bins, counted=min(estimate.bins.counted for estimate in estimates))
    norm = sum(estimate.norm for estimate in estimates)
    estimate = LandySzalay(bins, counts, window if first.shifted else counts.RR, norm)
    attrs = {name: value for name, value in parts[0].attrs.items() if name not in _OF_ONE_PART}
    least = np.max([part.attrs["truncation_error_by_bin"] for part in parts], axis=0)
    return correlation_state(estimate, attrs, least_error=least)


def _joined_matrix(parts: list[WindowMatrix]) -> WindowMatrix:
    first = parts[0]
    solved = list(first.solved_rows())
    weights = np.sum([part.weights for part in parts], axis=0)
    weighted: Any = 0
    for part in parts:
        rows = np.array(list(part.solved_rows().values()))
        # A correlation function's bin may be empty in one part, and then has no weight there.
        rows = rows if first.observable.is_power else np.nan_to_num(rows)
        weighted = weighted + np.einsum("nab,bnk->ank", part.weights, rows)
    rows = np.einsum("nab,bnk->ank", np.linalg.pinv(weights), weighted)
    rows[:, weights[:, 0, 0] == 0] = np.nan

    shares = np.array([part.weights[:, 0, 0] for part in parts]) / weights[:, 0, 0]

    def mean(name: str) -> NDArray:
        return np.sum([s * getattr(p.observable, name) for s, p in zip(shares, parts)], axis=0)

    observable = replace(
        first.observable,
        x=mean("x"),
        values=mean("values"),
        counts=np.sum([part.observable.counts for part in parts], axis=0),
        norm=sum(part.observable.norm for part in parts),
        shotnoise=float(mean("shotnoise")[0]),
    )
    attrs = {**first.attrs, "parts": [part.attrs for part in parts]}
    attrs["norm"] = sum(part.attrs.get("norm", np.nan) for part in parts)
    joined = WindowMatrix.from_rows(
        dict(zip(solved, rows)), weights, observable, first.theory_edges, first.theory_poles, attrs
    )
    joined.comm = first.comm
    return joined
