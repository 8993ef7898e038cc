"""What a result is, whichever class shows it: a measurement, and its data vector."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..messages import warn
from ..method import Method
from .bins import BinnedTable, Regrouping, describe_bins
from .curves import curves_of
from .record import Record, leaf_attrs
from .storage import State

# The attrs that describe one part of a survey, and so are not a join's, start like this.
_OF_ONE_PART = tuple(
    "data. randoms. first. second. shifted. jackknife. alpha inputs job mesh_from part zeff".split()
)
_WORST_OF_PARTS = ("truncation_error", "kernel_error", "cellsize", "resolution")


@dataclass(frozen=True)
class Observable:
    """One data vector.

    Attributes
    ----------
    is_power : bool
        Whether it is a power spectrum, and not a correlation function.
    poles : tuple of int
        Its multipoles.
    edges, x : ndarray, (bins + 1,) and (bins,)
        The edges of its bins, and the mean k or r of each.
    values : ndarray, (poles, bins)
        As ``multipoles`` gives them: real, and without shot noise.
    counts : ndarray, (bins,)
        The weight of each bin in a wider one: its modes, or its share of the randoms' pairs.
    norm : float
        The weight of the whole beside another cap: A, or the total weight of the data's pairs.
    shotnoise : float
        What has been taken from P_0.
    records : tuple of Record
        How each part of the survey was measured.
    zeff : float or None
        The effective redshift, if it is known.
    versions : dict or None
        Of the packages that measured it.
    """

    is_power: bool
    poles: tuple[int, ...]
    edges: NDArray
    x: NDArray
    values: NDArray
    counts: NDArray
    norm: float
    shotnoise: float
    records: tuple[Record, ...] = ()
    zeff: float | None = None
    versions: dict[str, str] | None = None

    @property
    def statistic(self) -> str:
        """Its kind, in words."""
        return "power spectrum" if self.is_power else "correlation function"

    @property
    def only_mean(self) -> NDArray:
        """Whether each bin holds no mode but k = 0, which the scaling of the randoms fixes."""
        return self.is_power & (self.x == 0)

    @property
    def informative(self) -> NDArray:
        """Whether each bin measures anything."""
        return ~(np.isnan(self.values).any(axis=0) | self.only_mean)

    def state(self) -> dict[str, Any]:
        """As a matrix stores it."""
        return {**vars(self), "records": [record.state() for record in self.records]}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Observable:
        """The inverse of `state`."""
        records = tuple(map(Record.from_state, state.get("records", ())))
        return cls(**{**state, "poles": tuple(state["poles"]), "records": records})

    def regrouped(self, regrouping: Regrouping) -> Observable:
        """In the bins of a ``regrouping``, for a matrix that has not kept its measurement."""
        x, values = (regrouping.mean(each, self.counts) for each in (self.x, self.values))
        edges, counts = self.edges[regrouping.places], regrouping.sum(self.counts)
        return replace(self, edges=edges, x=x, values=values, counts=counts)

    @classmethod
    def joined(cls, parts: Sequence[Observable], weights: NDArray) -> Observable:
        """The same for the mean of some ``parts``, with ``weights`` (parts, bins)."""
        shares = weights / weights.sum(axis=0)
        norms, counts = [each.norm for each in parts], [each.counts for each in parts]
        return replace(
            parts[0],
            x=np.sum(shares * [each.x for each in parts], axis=0),
            values=np.sum(shares[:, None] * [each.values for each in parts], axis=0),
            counts=np.sum(counts, 0) if parts[0].is_power else np.average(counts, 0, norms),
            norm=sum(norms),
            shotnoise=float(np.average([each.shotnoise for each in parts], weights=norms)),
            records=tuple(record for each in parts for record in each.records),
            zeff=None,
        )

    def name_empty_bins(self, subject: str) -> None:
        """Warn of any bins that are NaN. ``subject`` is what has them, and starts the sentence."""
        empty = np.isnan(self.values).any(axis=0)
        if not empty.any():
            return
        bins = describe_bins("k" if self.is_power else "r", self.edges, empty)
        cause = "no mode of the mesh" if self.is_power else "no pair of randoms"
        where = " in one of the joined parts" if len(self.records) > 1 else ""
        warn(
            f"{subject} is NaN in {bins}, which are empty: they hold {cause}{where}. "
            "Merge them with their neighbours by rebin, or leave them out by cut."
        )

    def name_mean_bin(self, consequence: str) -> None:
        """Warn of a bin that holds only k = 0, with its ``consequence`` for a covariance."""
        if self.only_mean.any():
            warn(
                "The first bin holds only the mode k = 0. Scaling the randoms to the data fixes "
                f"that, so it measures nothing, and {consequence}. Leave it out by "
                f"cut(low={self.edges[1]:.7g}), or merge it with the next by rebin."
            )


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

    @cached_property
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
