"""A measurement's multipoles, with what a likelihood needs to know of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..messages import warn
from .bins import Regrouping, describe_bins
from .record import Record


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
