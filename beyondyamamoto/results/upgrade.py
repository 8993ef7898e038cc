"""Bringing what nbodykit or an earlier release saved to the form that this one saves.

No other module asks how old a file is. What a file never held cannot be made up, though: see
`Correlation.pair_sums` and `require_same_modes` for what is then refused.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Mapping

import numpy as np
from numpy.typing import NDArray

from ..method import DEFAULT_TOLERANCE
from .bins import same_edges
from .measurement import Observable
from .record import NBODYKIT_CELL_OFFSET, Inputs, Record, describe_cosmology, leaf_attrs
from .storage import State

_YAMAMOTO = {
    "los": "endpoint",
    "order": 0,
    "series": "hermite",
    "cell_offset": NBODYKIT_CELL_OFFSET,
}


def upgraded(state: State) -> State:
    """The ``state`` of a result, with all that is now stored. The original is left as it is."""
    attrs = _upgraded_attrs(state["attrs"])
    if "corr" in state and "parts" not in attrs and "window_poles" not in attrs:
        # The first files of 0.1 kept these with R1R2, and solved for half the window's poles.
        settings = state["count_attrs"]["R1R2"]["window"]["settings"]
        poles = attrs["window_poles"] = settings["window poles"]
        attrs["solved_poles"] = [ell for ell in poles if 2 * ell <= max(poles)]
        attrs["cross"] = settings["two tracers"]
        checksums = dict.fromkeys(settings["randoms checksum"])
        attrs["randoms.records"] = [{"checksum": checksum} for checksum in checksums]
    terms = state.get("terms")
    if (
        "corr" not in state
        and terms
        and not same_edges(terms["edges"][0], state["poles"]["edges"][0])
    ):
        terms = None  # 0.1 saved the terms whole, even if the user had sliced the multipoles
        attrs.pop("truncation_error_by_bin", None)
    return {**state, "attrs": attrs, "terms": terms}


def _upgraded_attrs(given: Mapping[str, Any]) -> dict[str, Any]:
    attrs = _with_method(given)
    if "parts" in attrs:
        return {**attrs, "parts": list(map(_upgraded_attrs, attrs["parts"]))}
    if "inputs" not in attrs:
        attrs["inputs"] = _inputs_from_flags(attrs).state()
        attrs.setdefault("versions", attrs.get("job", {}).get("versions"))
    if "mode" not in attrs:  # which only a correlation function has
        attrs.setdefault("norm", attrs.get("randoms.norm"))
        if "randoms.records" not in attrs:
            prefixes = [""] if "randoms.W" in attrs else ["first.", "second."]
            attrs["randoms.records"] = [_record_from_totals(attrs, each) for each in prefixes]
    return attrs


def _with_method(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """nbodykit's own results name no line of sight, and a matrix's attrs no tolerance."""
    return {"tolerance": DEFAULT_TOLERANCE, **({} if "los" in attrs else _YAMAMOTO), **attrs}


def _inputs_from_flags(attrs: Mapping[str, Any]) -> Inputs:
    """Release 0.1 kept only the flags of the command, if that measured it."""
    cosmology = describe_cosmology(attrs.get("cosmo"))
    flags = attrs.get("job", {}).get("settings")
    if not flags:
        return Inputs(cosmology=cosmology)
    kinds = {None: "pairs" if "mode" in attrs else "n(z)", "mesh": "mesh"}
    norm = kinds.get(flags.get("norm"), "given")
    return Inputs(
        norm=norm, cosmology=cosmology, cuts=[flags["zmin"], flags["zmax"]], P0=flags["p0"]
    )


def _record_from_totals(attrs: Mapping[str, Any], prefix: str) -> dict[str, Any] | None:
    """nbodykit's totals tell its randoms from others. Its sum of squares is wrong in 0.3.15."""
    if not attrs.get(f"{prefix}randoms.W"):
        return None
    weight = float(attrs[f"{prefix}randoms.num_per_cell"] * np.prod(attrs["Nmesh"]))
    identity = {"count": int(attrs[f"{prefix}randoms.N"]), "sum of weights": weight}
    return {"identity": identity, "columns": {}, "P0": None}


def older_self_pairs(measurement: Any, first: Any, second: Any) -> list[float]:
    """`Inputs.self_pairs` for a ``measurement`` that lacks them, from the totals that it has.

    ``first`` and ``second`` are the summaries of its randoms.
    """
    attrs = measurement.attrs
    if "mode" in attrs:
        DD, RR = measurement.pair_sums().counts.DD, measurement.pair_sums().counts.RR
        return [DD.product - DD.total, DD.product * (1 - RR.total / RR.product)]
    both = attrs["shotnoise"] * attrs["norm"]
    shared = first.identity()["hash of positions"] == second.identity()["hash of positions"]
    alphas = attrs["alpha"] * attrs.get("second.alpha", attrs["alpha"])
    randoms = min(shared * alphas * np.sqrt(first.weight_squared * second.weight_squared), both)
    return [both - randoms, randoms]


def upgraded_matrix(state: State) -> State:
    """The ``state`` of a window matrix or a covariance, from format 1 if it has that.

    Such a window held the matrices of its parts, and such a covariance a window of its square root.
    The new state then has ``whole``, the values in all the `Rows` before any edit.
    """
    if "rows" in state:
        return state
    window = state.get("root", state)
    parts = _leaves(window)
    whole = np.nan_to_num(np.vstack([_all_rows(part) for part in parts]))
    observable = Observable.from_state(window["observable"])
    weights = np.array([part["weights"] for part in parts])
    if not observable.records:  # 0.1 kept none, and weighted a correlation function by its randoms
        records = tuple(
            Record.of_method(_with_method(each)) for each in leaf_attrs(window["attrs"])
        )
        observable = replace(observable, records=records)
        if not observable.is_power:
            share = observable.counts / observable.norm
            norm = weights[0, :, 0, 0].sum() / share.sum()
            observable = replace(observable, counts=share, norm=norm)
    counts = np.array([part["observable"]["counts"] for part in parts])
    rows = {
        "observable": observable.state(),
        "measurement": window.get("measurement"),
        "poles": window["solved_poles"],
        "weights": weights,
        "counts": counts if observable.is_power else np.ones(counts.shape),
    }
    new = {"offset": np.zeros(len(state["matrix"])), **state, "rows": rows, "hidden": 0}
    if "root" not in state:
        return {**new, "whole": whole}
    root = (whole.real + whole.imag)[:, :-1]  # each multipole has only one of the two
    theory = zip(("theory_edges", "theory_poles", "theory"), state["theory"])
    return {**new, **dict(theory), "whole": root @ root.T}


def _leaves(window: State) -> list[State]:
    return [leaf for part in window.get("parts") or () for leaf in _leaves(part)] or [window]


def _all_rows(window: State) -> NDArray:
    """The rows of every multipole that was solved for, with the offset as one more column."""
    shown = np.column_stack(
        [window["matrix"], window.get("offset", np.zeros(len(window["matrix"])))]
    )
    poles, others = window["observable"]["poles"], window["unreported_rows"]
    offsets = window.get("unreported_offsets", [np.zeros(len(rows)) for rows in others])
    unreported = map(np.column_stack, zip(others, offsets))
    reported = dict(zip(poles, np.split(shown, len(poles))))
    return np.vstack(
        [reported[ell] if ell in reported else next(unreported) for ell in window["solved_poles"]]
    )
