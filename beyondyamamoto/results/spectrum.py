"""A measured power spectrum: how it is stored, put in wider bins and joined."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import ROUNDING
from .bins import BinnedTable, Regrouping, same_edges, shell_volumes, structured
from .measurement import Measurement, Observable, joined_attrs, part_states, uncut_attrs
from .record import Record
from .storage import FORMAT_VERSION, State

_LISTED = ("Nmesh", "BoxSize", "BoxCenter", "mesh.resampler", "mesh.interlaced")  # for each part
_SUMMED = ("data.N", "data.W", "data.norm", "randoms.N", "randoms.norm")
REMOVED = "removed"  # starts the names of the columns that a cut on angles has taken away
_ERRORS = "truncation_error_by_bin"


@dataclass(frozen=True)
class Spectrum(Measurement):
    """A `Measurement` of P_l(k). ``terms`` is the result's table of each order, or None."""

    terms: BinnedTable | None

    @classmethod
    def from_state(cls, state: State) -> Spectrum:
        """The inverse of `state`."""
        table = BinnedTable(**state["poles"])
        terms = BinnedTable(**state["terms"]) if state.get("terms") else None
        return cls(table, state["attrs"], tuple(map(cls.from_state, part_states(state))), terms)

    def state(self) -> State:
        return {
            "poles": {**self.table.state(), "attrs": self.attrs},
            "attrs": self.attrs,
            "terms": None if self.terms is None else self.terms.state(),
            **self._parts_state(),
            "format_version": FORMAT_VERSION,
        }

    @property
    def norm(self) -> float:
        """The normalisation A."""
        return self.attrs["norm"]

    @property
    def bin_weights(self) -> NDArray:
        """The weight of each bin in a wider one: its modes, or its volume if it is exact."""
        return shell_volumes(self.edges) if self.method.exact else self.table["modes"]

    @cached_property
    def observable(self) -> Observable:
        counts = self.bin_weights
        if self.method.exact:  # the modes that a box would have in all directions
            volumes = [np.prod(record.BoxSize or 0) for record in self.records]
            counts = counts * sum(volumes) / (2 * np.pi) ** 3
        return self._observable(counts, self.norm, self.attrs["shotnoise"])

    def check(self) -> None:
        self.observable.name_empty_bins("The power spectrum")

    def regrouped(self, regrouping: Regrouping) -> Spectrum:
        if not self.parts:
            if regrouping.merges:
                require_same_modes(self.records, "result")
            return self._averaged(regrouping)
        # Each part weights the narrow bins by its own modes, so it is regrouped first.
        wide = self.joined([part.regrouped(regrouping) for part in self.parts])
        averaged = self._averaged(regrouping)
        as_joined = self.joined(self.parts).table
        columns = {name: averaged.table[name] for name in self.table.variables}
        for name in set(columns) & set(as_joined.variables):
            users_edit = self.table[name] - as_joined[name]
            weights = self.bin_weights * np.isfinite(users_edit)
            edit = np.nan_to_num(regrouping.mean(users_edit, weights))
            columns[name] = wide.table[name] + (edit if name != "modes" else 0)
        table = replace_columns(averaged.table, columns)
        derived = {name: wide.attrs[name] for name in ("parts", _ERRORS) if name in wide.attrs}
        return Spectrum(table, {**averaged.attrs, **derived}, wide.parts, wide.terms)

    def _averaged(self, regrouping: Regrouping) -> Spectrum:
        edges = self.edges[regrouping.places]
        weights = self.bin_weights
        columns = {
            name: regrouping.mean(self.table[name], weights) for name in self.table.variables
        }
        columns["k"] = regrouping.mean(self.table["k"], self.table["modes"])
        columns["modes"] = regrouping.sum(self.table["modes"])
        coords = None if regrouping.merges else [self.table.coords["k"][regrouping.places[:-1]]]
        table = BinnedTable(["k"], [edges], structured(columns), coords)
        terms = None
        if self.terms is not None:
            names = [name for name in self.terms.variables if name != "k"]
            terms = table.by_order({n: regrouping.mean(self.terms[n].T, weights) for n in names})
        attrs = {**self.attrs, **edge_attrs(edges)}
        if _ERRORS in attrs:
            attrs[_ERRORS] = regrouping.mean(attrs[_ERRORS], weights)
        return Spectrum(table, attrs, (), terms)

    def uncut(self) -> Spectrum:
        table, terms = deepcopy((self.table, self.terms))
        removed = [name for name in table.variables if name.startswith(f"{REMOVED}_")]
        for name in removed:
            power = name.replace(REMOVED, "power")
            table[power][:] += table[name]
            if terms is not None:
                terms[power][:, 0] += table[name]
        kept = {name: table[name] for name in table.variables if name not in removed}
        parts = tuple(part.uncut() for part in self.parts)
        return Spectrum(replace_columns(table, kept), uncut_attrs(self.attrs), parts, terms)

    @classmethod
    def joined(cls, parts: Sequence[Spectrum]) -> Spectrum:
        norms = [part.norm for part in parts]

        def mean(values: list[Any]) -> Any:
            return np.average(values, axis=0, weights=norms)

        def joined_table(tables: list[Any]) -> Any:
            if any(table is None for table in tables):
                return None
            names = [name for name in tables[0].variables if all(name in t for t in tables)]
            columns = {name: mean([table[name] for table in tables]) for name in names}
            if "modes" in columns:
                columns["modes"] = np.sum([table["modes"] for table in tables], axis=0)
            return replace_columns(tables[0], columns)

        attrs = joined_attrs(parts, norms)
        attrs.update({name: [part.attrs.get(name) for part in parts] for name in _LISTED})
        for names, combine in [(_SUMMED, sum), (("shotnoise", _ERRORS), mean)]:
            for name in names:
                attrs.pop(name, None)
                if all(name in part.attrs for part in parts):
                    attrs[name] = combine([part.attrs[name] for part in parts])  # type: ignore[operator]
        attrs["norm"] = float(np.sum(norms))
        table = joined_table([part.table for part in parts])
        return cls(table, attrs, tuple(parts), joined_table([part.terms for part in parts]))

    def as_shown(self, table: BinnedTable) -> Spectrum:
        """This spectrum with the ``table`` that a result now has, which may be sliced or edited."""
        measured = self
        if not same_edges(table.edges["k"], self.edges):
            measured = self.regrouped(Regrouping.to_edges(self.edges, table.edges["k"]))
            if "modes" in table and not np.array_equal(table["modes"], measured.table["modes"]):
                raise ValueError("its bins no longer hold the modes that their edges enclose")
        return replace(measured._with_totals_in_parts(), table=table)

    def _with_totals_in_parts(self) -> Spectrum:
        """A join whose parts follow any edit to its own norm or shot noise, for its matrices."""
        if not self.parts:
            return self
        norms = [part.norm for part in self.parts]
        noise = np.average([part.attrs["shotnoise"] for part in self.parts], weights=norms)
        factors = {
            "norm": self.norm / sum(norms),
            "shotnoise": self.attrs["shotnoise"] / noise if noise else 1,
        }
        if np.allclose(list(factors.values()), 1, rtol=ROUNDING, atol=0):
            return self
        parts = []
        for part in self.parts:
            totals = {"norm": part.norm, "shotnoise": part.attrs["shotnoise"]}
            attrs = {**part.attrs, **{name: totals[name] * factors[name] for name in totals}}
            parts.append(replace(part, attrs=attrs)._with_totals_in_parts())
        attrs = {**self.attrs, "parts": [part.attrs for part in parts]}
        return replace(self, attrs=attrs, parts=tuple(parts))


def replace_columns(table: BinnedTable, columns: dict[str, NDArray]) -> BinnedTable:
    """A table with the bins of ``table``, and these ``columns``."""
    return BinnedTable(**{**table.state(), "data": structured(columns), "attrs": {}})


def edge_attrs(edges: NDArray) -> dict[str, Any]:
    """The attrs that describe the bins between some ``edges``. Uneven ones have no dk."""
    widths = np.diff(edges)
    dk = float(widths[0]) if np.allclose(widths, widths[0], atol=0) else None
    return {"k_edges": edges, "kmin": float(edges[0]), "kmax": float(edges[-1]), "dk": dk}


def require_same_modes(records: Sequence[Record], kind: str) -> None:
    """Refuse to merge the bins of a ``kind`` of join whose parts, in ``records``, are lost."""
    first, *others = records
    known = first.BoxSize is not None
    if first.order != "exact" and any(not known or r.BoxSize != first.BoxSize for r in others):
        raise ValueError(
            f"this {kind} was joined by release 0.1, which did not keep its parts. Wider bins need "
            "the modes of each part, so join the parts again, and then rebin"
        )
