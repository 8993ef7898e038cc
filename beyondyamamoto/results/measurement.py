"""The typed model behind every result. Joins, wider bins, matrices and exports work on this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..method import Method
from .binned import BinnedTable
from .bins import Regrouping
from .curves import curves_of
from .observable import Observable
from .record import Record, leaf_attrs
from .storage import State

# The attrs that describe one part of a survey, and so are not a join's, start like this.
_OF_ONE_PART = tuple(
    "data. randoms. first. second. shifted. alpha inputs job mesh_from part zeff".split()
)
_WORST_OF_PARTS = ("truncation_error", "kernel_error", "cellsize", "resolution")


@dataclass(frozen=True)
class Measurement(ABC):
    """A power spectrum or a correlation function, in one set of bins.

    Parameters
    ----------
    table : BinnedTable
        The multipoles: a result's ``poles``.
    attrs : dict
        A result's ``attrs``.
    parts : tuple of Measurement
        Those that it joins, in the same bins. A join saved by release 0.1 has not kept them.
    """

    table: BinnedTable
    attrs: dict[str, Any]
    parts: tuple[Any, ...]

    @property
    def edges(self) -> NDArray:
        """The bin edges in h/Mpc or Mpc/h."""
        (edges,) = self.table.edges.values()
        return edges

    @property
    def method(self) -> Method:
        """The line of sight and its series."""
        return Method.from_attrs(self.attrs)

    @property
    def is_join(self) -> bool:
        """Whether it was made from several parts of a survey."""
        return "parts" in self.attrs

    @cached_property
    def records(self) -> tuple[Record, ...]:
        """How each part of the survey was measured."""
        return tuple(map(Record.from_attrs, leaf_attrs(self.attrs)))

    def _observable(self, counts: NDArray, norm: float, shotnoise: float = 0.0) -> Observable:
        x, values = curves_of(self.table, shotnoise)
        first = leaf_attrs(self.attrs)[0]
        return Observable(
            is_power=self.table.dims == ["k"],
            poles=tuple(values),
            edges=self.edges,
            x=x,
            values=np.array(list(values.values())),
            counts=counts,
            norm=norm,
            shotnoise=shotnoise,
            records=self.records,
            zeff=self.attrs.get("zeff"),
            versions=first.get("versions"),
        )

    @property
    @abstractmethod
    def observable(self) -> Observable:
        """The data vector."""

    @abstractmethod
    def state(self) -> State:
        """As it is stored."""

    @abstractmethod
    def regrouped(self, regrouping: Regrouping) -> Measurement:
        """What a measurement in the bins of a ``regrouping`` would have given."""

    @classmethod
    @abstractmethod
    def joined(cls, parts: Sequence[Any]) -> Measurement:
        """The measurement of a whole survey from those of its ``parts``, which must be alike."""

    @abstractmethod
    def uncut(self) -> Measurement:
        """What a measurement without the cut on angles would have given."""

    @abstractmethod
    def check(self) -> None:
        """Warn of anything that makes the values less trustworthy than they look."""

    def compact(self) -> Measurement | None:
        """The least that can still be joined and regrouped, or None if this cannot."""
        return self

    def _parts_state(self) -> State:
        """What a join stores of its parts. Their attrs are in its own."""
        parts = [without_attrs(part.state()) for part in self.parts]
        return {"parts": parts} if parts else {}


def without_attrs(state: State) -> State:
    """A result's ``state``, less its attrs and the copy of them that nbodykit's tables hold."""
    return {**state, "attrs": {}, "poles": {**state["poles"], "attrs": {}}}


def uncut_attrs(attrs: dict[str, Any]) -> dict[str, Any]:
    """A result's ``attrs``, with no cut on angles in them or in those of its parts."""
    parts = {"parts": list(map(uncut_attrs, attrs["parts"]))} if "parts" in attrs else {}
    return {**attrs, "theta_cut": None, **parts}


def part_states(state: State) -> list[State]:
    """The whole state of each part that a join's ``state`` has kept."""
    parts = zip(state.get("parts", ()), state["attrs"].get("parts", ()))
    return [{**part, "attrs": attrs} for part, attrs in parts]


def joined_attrs(parts: Sequence[Measurement], norms: Sequence[float]) -> dict[str, Any]:
    """The attrs of a join of either statistic, from its ``parts`` and their ``norms``."""
    first = parts[0].attrs
    attrs = {name: value for name, value in first.items() if not name.startswith(_OF_ONE_PART)}
    attrs["parts"] = [dict(part.attrs) for part in parts]
    for name in _WORST_OF_PARTS:
        if name in first:
            attrs[name] = float(np.max([part.attrs.get(name, 0) for part in parts]))
    if all("zeff" in part.attrs for part in parts):
        attrs["zeff"] = float(np.average([part.attrs["zeff"] for part in parts], weights=norms))
    return attrs
