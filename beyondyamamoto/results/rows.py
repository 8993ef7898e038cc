"""The rows of a matrix, and the linear maps R that rebin, cut and join them.

A window matrix W becomes R W, and a covariance C becomes R C R^T. R acts on more rows than the user
sees. A correlation function solves for multipoles that it may not report, and the parts of a joined
series stay apart, because each weights its narrow bins by its own modes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .bins import Regrouping
from .measurement import Measurement, Observable, without_attrs
from .spectrum import require_same_modes
from .storage import State, plain
from .views import measurement_from_state


@dataclass(frozen=True)
class Rows:
    """All the rows: part by part, pole by pole, and bin by bin.

    Parameters
    ----------
    observable : Observable
        The data vector, which has the rows that the user sees.
    measurement : Measurement or None
        What gave it, and is joined and rebinned with it. Release 0.1 did not keep that.
    poles : tuple of int
        The multipoles that are solved for.
    weights : ndarray, (parts, bins, poles, poles)
        With which the parts are averaged. Those of a correlation function undo its edge
        correction, so a mean adds up the pair sums and then corrects their total.
    counts : ndarray, (parts, bins)
        The modes, by which a power spectrum's bins are averaged besides. For xi they are 1.
    """

    observable: Observable
    measurement: Any
    poles: tuple[int, ...]
    weights: NDArray
    counts: NDArray

    @classmethod
    def of(cls, measurement: Measurement, poles: tuple[int, ...], weights: NDArray) -> Rows:
        """Those of a ``measurement`` that is no join, with its ``poles`` and ``weights``."""
        observable = measurement.observable
        counts = observable.counts if observable.is_power else np.ones(len(weights))
        return cls(observable, measurement.compact(), poles, weights[None].copy(), counts[None])

    def state(self) -> State:
        """As a matrix stores them."""
        stored = self.measurement and without_attrs(self.measurement.state())
        stored = stored and {**stored, "attrs": plain(self.measurement.attrs)}
        return {**vars(self), "observable": self.observable.state(), "measurement": stored}

    @classmethod
    def from_state(cls, state: State) -> Rows:
        """The inverse of `state`."""
        measurement = state["measurement"] and measurement_from_state(state["measurement"])
        observable = Observable.from_state(state["observable"])
        return cls(
            observable, measurement, tuple(state["poles"]), state["weights"], state["counts"]
        )

    @property
    def empty(self) -> NDArray:
        """Whether each bin has no pair of randoms, or in some part no mode."""
        no_mode = self.observable.is_power & np.isnan(self.observable.values[0])
        return no_mode | (self.weights[:, :, 0, 0].sum(axis=0) <= 0)

    def _in_every_part(self, of_bins: Any) -> Any:
        """R that does the same to the bins of each part and pole, as a matrix ``of_bins`` says."""
        return sparse.kron(sparse.identity(len(self.weights) * len(self.poles)), of_bins, "csr")

    def over_parts(self) -> Any:
        """R from all the rows to their mean over the parts."""
        parts, bins = self.counts.shape
        if parts == 1:
            return sparse.identity(len(self.poles) * bins, format="csr")
        return _weighted_mean(self.weights, np.zeros(parts, int), np.arange(bins))

    def to_shown(self) -> Any:
        """R from all the rows to those that the user sees."""
        parts, bins = self.counts.shape
        picking = _matching_poles(self.observable.poles, self.poles, bins)
        return picking if parts == 1 else picking @ self.over_parts()

    def from_shown(self) -> Any:
        """R that gives every part the same values in those rows, and 0 in the others."""
        parts, bins = self.counts.shape
        return _matching_poles(self.poles * parts, self.observable.poles, bins)

    def regrouped(self, regrouping: Regrouping) -> tuple[Rows, Any]:
        """The rows in the bins of a ``regrouping``, and R from these rows to those."""
        old, starts = self.observable, regrouping.places[:-1]
        parts, bins = self.counts.shape
        if old.is_power and regrouping.merges and parts < len(old.records):
            require_same_modes(old.records, "matrix")
        measurement = self.measurement and self.measurement.regrouped(regrouping)
        observable = measurement.observable if measurement else old.regrouped(regrouping)
        weights, counts = self.weights[:, starts], regrouping.sum(self.counts)
        if not old.is_power:
            weights = np.moveaxis(regrouping.sum(np.moveaxis(self.weights, 1, -1)), -1, 1)
            counts = np.ones(counts.shape)
        rows = Rows(observable, measurement, self.poles, weights, counts)
        if not regrouping.merges:
            return rows, self._in_every_part(sparse.identity(bins, format="csr")[starts])
        new_bin = np.searchsorted(regrouping.places, np.arange(bins), side="right") - 1
        new_bin[new_bin == len(starts)] = -1
        return rows, _weighted_mean(
            self.weights * self.counts[..., None, None], np.arange(parts), new_bin
        )

    @classmethod
    def joined(cls, parts: Sequence[Rows], measurement: Any = None) -> tuple[Rows, Any]:
        """The rows of a survey, and R from those of its ``parts``, one after another.

        ``measurement`` is the join of theirs, if that is at hand.
        """
        if measurement is None and all(part.measurement for part in parts):
            measurement = parts[0].measurement.joined([part.measurement for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        counts = np.concatenate([part.counts for part in parts])
        if measurement is None:
            shares = [part.weights[:, :, 0, 0].sum(axis=0) for part in parts]
            observable = Observable.joined([part.observable for part in parts], np.array(shares))
        else:
            observable, measurement = measurement.observable, measurement.compact()
        apart = cls(observable, measurement, parts[0].poles, weights, counts)
        if observable.is_power and observable.records[0].order != "exact":
            return apart, apart._in_every_part(sparse.identity(counts.shape[1]))
        return replace(
            apart, weights=weights.sum(axis=0)[None], counts=counts[:1]
        ), apart.over_parts()


@lru_cache
def _matching_poles(new: tuple[int, ...], old: tuple[int, ...], bins: int) -> Any:
    """R that gives each ``new`` multipole the rows of that ``old`` one, or 0 if there is none.

    It is kept, since making it would take much of the time of a repeated ``linear_matrix``.
    """
    return sparse.kron(1.0 * np.equal.outer(new, old), sparse.identity(bins), "csr")


def _weighted_mean(weights: NDArray, new_part: NDArray, new_bin: NDArray) -> Any:
    """R that averages the rows of each part and bin into its ``new_part`` and ``new_bin``.

    ``weights`` are as in `Rows`. A bin whose new number is -1 is dropped.
    """
    parts, bins, poles, _ = weights.shape
    shape = (new_part.max() + 1, poles, new_bin.max() + 1)
    part, old_bin = np.nonzero(np.tile(new_bin >= 0, (parts, 1)))
    new = (new_part[part], new_bin[old_bin])
    totals = np.zeros((shape[0], shape[2], poles, poles))
    np.add.at(totals, new, weights[part, old_bin])
    blocks = np.linalg.pinv(totals)[new] @ weights[part, old_bin]
    block, row, column = np.nonzero(blocks)
    rows = np.ravel_multi_index((new[0][block], row, new[1][block]), shape)
    columns = np.ravel_multi_index((part[block], column, old_bin[block]), (parts, poles, bins))
    return sparse.csr_matrix(
        (blocks[block, row, column], (rows, columns)), (np.prod(shape), parts * poles * bins)
    )
