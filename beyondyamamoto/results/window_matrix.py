"""A matrix from theory to the expected measurement."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .bins import Regrouping, bin_means, describe_edges, same_edges, shell_volumes
from .matrix_file import SavedMatrix
from .measurement import Measurement, without_attrs
from .observable import Observable
from .record import Record, leaf_attrs
from .spectrum import require_same_modes
from .storage import FORMAT_VERSION, State, detached, plain
from .views import measurement_from_state

# A linear matrix may have its own bias for each part, but these must be the same.
_THEORY_ATTRS = ("theory", "integral_constraint")


class WindowMatrix(SavedMatrix):
    """What ``window_matrix`` and ``linear_matrix`` give. It needs neither MPI nor nbodykit.

    Parameters
    ----------
    state : dict
        The contents of a saved file. `load` is the usual way to get one.

    Attributes
    ----------
    matrix : ndarray, (poles × bins, theory poles × theory bins)
        Rows and columns each go pole by pole. It is complex if a power spectrum or its theory has
        odd multipoles, which are imaginary.
    offset : ndarray, (poles × bins,)
        The expected measurement is ``matrix @ theory + offset``. This is the shot noise that an
        integral constraint removes, and that which a series leaks into ℓ > 0. An edit to either
        array is saved, cut, rebinned and joined.
    poles, theory_poles : tuple of int
        The multipoles of the rows and of the columns. A linear matrix has the one column P(k).
    edges, theory_edges : ndarray
        The bin edges of the rows and of the columns, in h/Mpc or Mpc/h. ``k_edges`` is another
        name for the second.
    attrs : dict
        The result's line of sight, order and norm; ``theory``, 'multipoles' or 'linear'; and the
        other arguments that it was made with.
    """

    # What a cut on small angles takes from the rows of a series: (solved, bins, columns + 1).
    _removed: NDArray | None = None

    @classmethod
    def from_rows(
        cls,
        rows: dict[int, NDArray],
        weights: NDArray,
        observable: Observable,
        theory_edges: NDArray,
        theory_poles: tuple[int, ...],
        attrs: dict[str, Any],
        measurement: Measurement | None = None,
    ) -> WindowMatrix:
        """Assemble a matrix. For the estimators' own use.

        Parameters
        ----------
        rows : dict
            For each multipole that the estimator solves for, its rows, and its offset as one more
            column: (bins, columns + 1).
        weights : ndarray, (bins, solved, solved)
            With which the rows of the parts of a survey are averaged.
        observable : Observable
            The data vector, which names the multipoles that are reported.
        theory_edges, theory_poles, attrs
            As the attributes.
        measurement : Measurement, optional
            What gave the data vector. It is joined and rebinned along with the matrix.
        """
        matrix = object.__new__(cls)
        reported = np.concatenate([rows[ell] for ell in observable.poles])
        matrix.matrix = np.ascontiguousarray(reported[:, :-1])
        matrix.offset = np.where(np.isnan(reported[:, 0]), np.nan, reported[:, -1])
        matrix._solved_poles = list(rows)
        matrix._unreported_rows = [rows[ell] for ell in rows if ell not in observable.poles]
        matrix.weights = weights
        matrix.observable = observable
        matrix.theory_edges = theory_edges
        matrix.theory_poles = tuple(theory_poles)
        matrix.attrs = attrs
        matrix._measurement = measurement
        matrix._parts = ()
        return matrix

    def __setstate__(self, state: State) -> None:
        self.matrix: NDArray = state["matrix"]
        self._solved_poles: list[int] = state["solved_poles"]
        self.offset: NDArray = state.get("offset", np.zeros(len(self.matrix)))
        others = state["unreported_rows"]
        offsets = state.get("unreported_offsets", [np.zeros(len(rows)) for rows in others])
        self._unreported_rows = [np.column_stack(each) for each in zip(others, offsets)]
        self._removed = state.get("removed")
        self.weights: NDArray = state["weights"]
        self.theory_edges: NDArray = state["theory_edges"]
        self.theory_poles = tuple(state["theory_poles"])
        self.attrs: dict[str, Any] = state["attrs"]
        self.observable = Observable.from_state(state["observable"])
        if not self.observable.records:
            self.observable = self._upgraded_observable()
        stored = state.get("measurement")
        self._measurement: Any = measurement_from_state(stored) if stored else None
        self._parts: tuple[WindowMatrix, ...] = tuple(map(WindowMatrix, state.get("parts", ())))

    def _upgraded_observable(self) -> Observable:
        """Release 0.1 kept no record, and weighted a correlation function by its randoms."""
        records = tuple(map(Record.of_method, leaf_attrs(self.attrs)))
        observable = replace(self.observable, records=records)
        if observable.is_power:
            return observable
        share = observable.counts / observable.norm
        return replace(observable, counts=share, norm=self.weights[:, 0, 0].sum() / share.sum())

    def __getstate__(self) -> State:
        measurement = self._measurement and without_attrs(self._measurement.state())
        return {
            "matrix": self.matrix,  # first, so that a file's kind shows at its start
            "solved_poles": self._solved_poles,
            "offset": self.offset,
            "unreported_rows": [rows[:, :-1] for rows in self._unreported_rows],
            "unreported_offsets": [rows[:, -1] for rows in self._unreported_rows],
            "removed": self._removed,
            "weights": self.weights,
            "observable": self.observable.state(),
            "theory_edges": self.theory_edges,
            "theory_poles": self.theory_poles,
            "attrs": self.attrs,
            "measurement": measurement and {**measurement, "attrs": plain(self._measurement.attrs)},
            "parts": [part.__getstate__() for part in self._parts],
            "format_version": FORMAT_VERSION,
        }

    def __repr__(self) -> str:
        return (
            f"<WindowMatrix: poles {self.poles} in {len(self.edges) - 1} bins, from "
            f"{self.attrs['theory']} theory in {len(self.theory_edges) - 1} bins>"
        )

    @property
    def k_edges(self) -> NDArray:
        """Another name for ``theory_edges``."""
        return self.theory_edges

    @property
    def theory_is_power(self) -> bool:
        """Whether the columns are bins of k, and not of separation."""
        return self.observable.is_power or self.attrs["theory"] == "linear"

    @property
    def theory_x(self) -> NDArray:
        """Where to evaluate the theory: each bin's mean k or r, with weight k² or r²."""
        return bin_means(self.theory_edges)

    def solved_rows(self) -> dict[int, NDArray]:
        """The rows of every multipole that the estimator solves for, reported or not."""
        return {ell: rows[:, :-1] for ell, rows in self._rows_and_offsets().items()}

    def _rows_and_offsets(self) -> dict[int, NDArray]:
        whole = np.column_stack([self.matrix, self.offset])
        reported = dict(zip(self.poles, np.split(whole, len(self.poles))))
        others = iter(self._unreported_rows)
        solved = self._solved_poles
        return {ell: reported[ell] if ell in reported else next(others) for ell in solved}

    def real_matrix(self) -> NDArray:
        """The matrix between real numbers: each odd P_ℓ stands for its imaginary part."""
        if not np.iscomplexobj(self.matrix):
            return self.matrix
        rows = np.repeat([1j ** (ell % 2) for ell in self.poles], len(self.edges) - 1)
        columns = np.repeat([1j ** (ell % 2) for ell in self.theory_poles], len(self.theory_x))
        return (self.matrix * columns / rows[:, None]).real

    def real_offset(self) -> NDArray:
        """The offset in the same way: (poles, bins)."""
        offset = self.offset.reshape(len(self.poles), -1)
        return offset.real + offset.imag  # each multipole has only one of the two

    def widened(self, start: int, columns: int) -> WindowMatrix:
        """The same among so many ``columns``, from the one at ``start``. The others are 0."""
        rows = np.array(list(self._rows_and_offsets().values()))
        wide = np.zeros((*rows.shape[:2], columns + 1), rows.dtype)
        wide[..., start : start + rows.shape[-1]] = rows
        matrix = self._with_rows(wide, self.weights, self.observable, self._measurement)
        matrix.theory_edges = np.arange(columns + 1.0)
        matrix._parts = tuple(part.widened(start, columns) for part in self._parts)
        return matrix

    def _operator(self, weights: Sequence[NDArray], total: Callable[[NDArray], NDArray]) -> NDArray:
        """What `_weighted_rows` does to the reported rows of the first of its matrices.

        ``weights`` and ``total`` are as there.
        """
        reported = [self._solved_poles.index(ell) for ell in self.poles]
        rows = np.zeros(
            (len(weights), len(self._solved_poles), len(self.edges) - 1, len(self.matrix))
        )
        rows[0, reported] = np.eye(len(self.matrix)).reshape(len(reported), -1, len(self.matrix))
        return np.nan_to_num(np.concatenate(_weighted_rows(rows, weights, total)[0][reported]))

    def merging(self, regrouping: Regrouping) -> NDArray:
        """The matrix that takes any values of these rows to the bins of a ``regrouping``."""
        old = self.observable
        counts = old.counts * np.isfinite(old.values[0]) if old.is_power else np.ones(len(old.x))
        return self._operator([self.weights * counts[:, None, None]], _over_bins(regrouping))

    @staticmethod
    def joining(parts: Sequence[WindowMatrix]) -> list[NDArray]:
        """For each of some ``parts``, the matrix from any values of its rows to their join's."""
        weights = [part.weights for part in parts]
        return [
            part._operator([*weights[number:], *weights[:number]], _over_parts)
            for number, part in enumerate(parts)
        ]

    def in_bins(self, regrouping: Regrouping) -> WindowMatrix:
        if self._parts:  # each weights the narrow bins by its own modes
            wide = self.joined([part.in_bins(regrouping) for part in self._parts])
            wide.attrs = detached(self.attrs)
            as_made, merging = self.joined(self._parts), self.merging(regrouping)
            wide.matrix = wide.matrix + merging @ np.nan_to_num(self.matrix - as_made.matrix)
            wide.offset = wide.offset + merging @ np.nan_to_num(self.offset - as_made.offset)
            return wide
        old = self.observable
        if old.is_power and regrouping.merges:
            require_same_modes(old.records, "matrix")

        total = _over_bins(regrouping)
        measurement = self._measurement and self._measurement.regrouped(regrouping)
        observable = (
            measurement.observable
            if measurement
            else replace(
                old,
                edges=old.edges[regrouping.places],
                x=regrouping.mean(old.x, old.counts),
                values=regrouping.mean(old.values, old.counts),
                counts=regrouping.sum(old.counts),
            )
        )
        if not old.is_power:
            rows, weights = _weighted_rows(_rows_of([self]), [self.weights], total)
            return self._with_rows(rows, weights, observable, measurement)
        rows, _ = _weighted_rows(
            _rows_of([self]), [self.weights * old.counts[:, None, None]], total
        )
        removed = self._removed
        if removed is not None:  # which is a mean over all directions of k, and not over the modes
            by_modes, removed = (
                regrouping.mean(removed.swapaxes(1, 2), weights).swapaxes(1, 2)
                for weights in (old.counts, shell_volumes(old.edges))
            )
            rows += by_modes - removed
        wide = self._with_rows(rows, self.weights[regrouping.places[:-1]], observable, measurement)
        wide._removed = removed
        return wide

    @classmethod
    def joined(
        cls, parts: Sequence[WindowMatrix], measurement: Measurement | None = None
    ) -> WindowMatrix:
        """The matrix of a survey from those of its ``parts``, whose records `join` compares.

        ``measurement`` is the join of theirs, if that is at hand.
        """
        first = parts[0]
        for number, part in enumerate(parts, start=1):
            for (name, value), expected in zip(part._theory().items(), first._theory().values()):
                if not (
                    same_edges(value, expected) if name == "theory bins" else value == expected
                ):
                    shown = describe_edges if name == "theory bins" else str
                    raise ValueError(
                        f"part {number} has {name} = {shown(value)}, but part 1 has "
                        f"{shown(expected)}; make the matrices alike to join them"
                    )
        rows, weights = _weighted_rows(
            _rows_of(parts), [part.weights for part in parts], _over_parts
        )
        if measurement is None and all(part._measurement for part in parts):
            measurement = first._measurement.joined([part._measurement for part in parts])
        observable = measurement.observable if measurement else _mean_observable(parts)
        joined = first._with_rows(rows, weights, observable, measurement)
        joined.attrs = detached({**first.attrs, "parts": [part.attrs for part in parts]})
        joined.attrs["shared_regions"] = any(part.attrs.get("shared_regions") for part in parts)
        joined.attrs["norm"] = sum(part.attrs.get("norm", np.nan) for part in parts)
        if observable.is_power and observable.records[0].order != "exact":
            joined._parts = tuple(part._copy() for part in parts)
        return joined

    def _copy(self) -> WindowMatrix:
        """One that later edits to this matrix leave as it is."""
        other = object.__new__(type(self))
        vars(other).update(detached(vars(self)))
        return other

    def _theory(self) -> dict[str, Any]:
        return {
            **{name: self.attrs[name] for name in _THEORY_ATTRS},
            "theory poles": self.theory_poles,
            "theory bins": self.theory_edges,
            "multipoles solved for": self._solved_poles,
        }

    def _with_rows(
        self, rows: NDArray, weights: NDArray, observable: Observable, measurement: Any
    ) -> WindowMatrix:
        if observable.is_power:  # a bin of a join is NaN if one part has no mode in it
            rows[:, np.isnan(observable.values[0])] = np.nan
        by_pole = dict(zip(self._solved_poles, rows))
        theory = (self.theory_edges.copy(), self.theory_poles)
        matrix = self.from_rows(
            by_pole, weights, observable, *theory, detached(self.attrs), measurement
        )
        matrix.comm = self.comm
        return matrix


def _rows_of(matrices: Sequence[WindowMatrix]) -> NDArray:
    """The rows and offsets of some ``matrices``, with 0 where they are empty."""
    return np.nan_to_num([list(matrix._rows_and_offsets().values()) for matrix in matrices])


def _over_parts(values: NDArray) -> NDArray:
    return values.sum(axis=0)


def _over_bins(regrouping: Regrouping) -> Callable[[NDArray], NDArray]:
    return lambda values: np.moveaxis(regrouping.sum(np.moveaxis(values[0], 0, -1)), -1, 0)


def _weighted_rows(
    rows: NDArray, weights: Sequence[NDArray], total: Callable[[NDArray], NDArray]
) -> tuple[NDArray, NDArray]:
    """The weighted mean of some matrices' rows, (solved, bins, columns), and its total weight.

    A correlation function's weights are matrices over the multipoles, which undo its edge
    correction. So the mean adds up the pair sums, and then corrects their total.

    Parameters
    ----------
    rows : ndarray, (matrices, solved, bins, columns)
        Of matrices with the same bins and columns.
    weights : list of ndarray, (bins, solved, solved)
        One for each matrix.
    total : callable
        Adds up an array (matrices, bins, ...) over the matrices, or over neighbouring bins.
    """
    sums = total(np.array(weights) @ rows.swapaxes(1, 2))
    weight = total(np.array(weights))
    mean = np.linalg.pinv(weight) @ sums
    mean[weight[:, 0, 0] <= 0] = np.nan
    return mean.swapaxes(0, 1), weight


def _mean_observable(parts: Sequence[WindowMatrix]) -> Observable:
    """For matrices from release 0.1, which hold only the data vector of their measurement."""
    observables = [part.observable for part in parts]
    weights = np.array([part.weights[:, 0, 0] for part in parts])
    shares = weights / weights.sum(axis=0)
    norms = [each.norm for each in observables]
    counts = [each.counts for each in observables]
    return replace(
        observables[0],
        x=np.sum(shares * [each.x for each in observables], axis=0),
        values=np.sum(shares[:, None] * [each.values for each in observables], axis=0),
        counts=np.sum(counts, 0) if observables[0].is_power else np.average(counts, 0, norms),
        norm=sum(norms),
        shotnoise=float(np.average([each.shotnoise for each in observables], weights=norms)),
        records=tuple(record for each in observables for record in each.records),
        zeff=None,
    )
