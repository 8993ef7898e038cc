"""What a window matrix and a covariance share: their bins can be changed, and they have a file."""

from __future__ import annotations

from typing import Any, Sequence, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..messages import on_root
from .bins import Binned, Regrouping, describe_edges, same_edges
from .measurement import Observable
from .rows import Rows
from .storage import MATRIX_FORMAT_VERSION, PathLike, State, detached, read_state, write_state
from .upgrade import upgraded_matrix

Self = TypeVar("Self", bound="SavedMatrix")


class SavedMatrix(Binned):
    """A matrix that is made from the ``state`` in its file.

    The user sees some of its `Rows`, and may edit them. What those do not tell of all the rows is
    kept beside them, so an edit goes wherever the matrix does.
    """

    comm: Any = None  # if set, its rank 0 alone saves
    matrix: NDArray
    attrs: dict[str, Any]
    theory_edges: Any
    theory_poles: Any
    _rows: Rows
    _hidden: Any
    _SUBJECT = "The matrix"  # in a warning
    _STORED: tuple[str, ...]  # the attributes that a file holds, after the matrix

    def __init__(self, state: State) -> None:
        self.__setstate__(state)

    @staticmethod
    def _mapped(operator: Any, values: NDArray) -> NDArray:
        """Some ``values`` after an ``operator`` R has acted on their rows."""
        raise NotImplementedError

    def _shown(self) -> NDArray:
        """The values that the user sees."""
        return self.matrix

    def _show(self, values: NDArray) -> None:
        self.matrix = values

    def _blank(self) -> NDArray:
        """Where those are NaN, as an array that can be broadcast to them."""
        return np.tile(self._rows.empty, len(self.poles))[:, None]

    def _spread(self) -> NDArray:
        """Those values in all the rows."""
        length = len(self.poles) * (len(self.edges) - 1)
        if len(self.matrix) != length:
            raise ValueError(
                f"this matrix has been given the shape {np.shape(self.matrix)}, but its bins need "
                f"{length} rows. Change those with its methods cut and rebin"
            )
        return self._mapped(self._rows.from_shown(), np.where(self._blank(), 0, self._shown()))

    def _whole(self) -> NDArray:
        return self._spread() + self._hidden

    @classmethod
    def of(cls: type[Self], rows: Rows, whole: NDArray, attrs: dict[str, Any]) -> Self:
        """The matrix with the values ``whole`` in all its ``rows``, and these ``attrs``.

        It has no theory yet. For the estimators' own use.
        """
        made = object.__new__(cls)
        made._rows, made.attrs = rows, attrs
        made._show(np.where(made._blank(), np.nan, cls._mapped(rows.to_shown(), whole)))
        hidden = whole - made._spread()
        made._hidden = hidden if hidden.any() else 0
        return made

    def _like(self: Self, rows: Rows, whole: NDArray, attrs: dict[str, Any]) -> Self:
        """The same, with this matrix's theory and ranks."""
        made = self.of(rows, whole, detached(attrs))
        theory = {name: value for name, value in vars(self).items() if name.startswith("theory")}
        vars(made).update(detached(theory), comm=self.comm)
        return made

    def __getstate__(self) -> State:
        return {
            "matrix": self.matrix,  # first, so that a file's kind shows at its start
            **{
                name: getattr(self, name)
                for name in (*self._STORED, "theory_edges", "theory_poles")
            },
            "attrs": self.attrs,
            "rows": self._rows.state(),
            "hidden": self._hidden,
            "format_version": MATRIX_FORMAT_VERSION,
        }

    def __setstate__(self, state: State) -> None:
        state = upgraded_matrix(state)
        self._rows, self._hidden = Rows.from_state(state["rows"]), state["hidden"]
        if "whole" in state:  # an older file holds all the rows as they were made
            self._hidden = self.of(self._rows, state["whole"], {})._hidden
        for name in ("matrix", *self._STORED, "theory_edges", "attrs"):
            setattr(self, name, state[name])
        self.theory_poles = state["theory_poles"] and tuple(state["theory_poles"])

    @property
    def observable(self) -> Observable:
        """The data vector that it was made for."""
        return self._rows.observable

    @property
    def poles(self) -> tuple[int, ...]:
        """The multipoles of the rows."""
        return self.observable.poles

    @property
    def edges(self) -> NDArray:
        """The bin edges of the rows, in h/Mpc or Mpc/h."""
        return self.observable.edges

    def _alike(self) -> dict[str, Any]:
        """What must be the same in a join. A linear matrix may have its own bias for each part."""
        return {
            **{name: self.attrs[name] for name in ("theory", "integral_constraint")},
            "multipoles solved for": list(self._rows.poles),
        }

    def checked(self: Self) -> Self:
        """This matrix, after a warning if it has empty bins."""
        self.observable.name_empty_bins(self._SUBJECT)
        return self

    def in_bins(self: Self, regrouping: Regrouping) -> Self:
        """In the bins of a ``regrouping``, with no warning of empty ones."""
        rows, operator = self._rows.regrouped(regrouping)
        return self._like(rows, self._mapped(operator, self._whole()), self.attrs)

    def _bin_edges(self) -> NDArray:
        return self.edges

    def _regrouped(self: Self, regrouping: Regrouping) -> Self:
        return self.in_bins(regrouping).checked()

    def save(self, output: PathLike) -> None:
        """Write the matrix as JSON. If it was made on several ranks, all of them call this.

        Parameters
        ----------
        output : path
            The file. A failure leaves an earlier one whole.
        """
        on_root(self.comm, lambda: write_state(output, self.__getstate__()))

    @classmethod
    def load(cls: type[Self], output: PathLike, comm: Any = None) -> Self:
        """Open a saved matrix.

        Parameters
        ----------
        output : path
            The file.
        comm : MPI.Comm, optional
            If given, only its rank 0 reads the file. Otherwise each caller does, without MPI.
        """
        state = on_root(comm, lambda: read_state(output))
        try:
            matrix = cls(state)
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"{output} is not a whole {cls.__name__} ({error!r}). beyondyamamoto.load opens "
                "any result or matrix"
            ) from None
        matrix.comm = comm
        return matrix


def joined_matrix_attrs(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The attrs of a join of matrices, from those of its ``parts``."""
    return {
        **parts[0],
        "parts": list(parts),
        "shared_regions": any(part.get("shared_regions") for part in parts),
        "norm": sum(part.get("norm", np.nan) for part in parts),
    }


def require_alike(parts: Sequence[dict[str, Any]]) -> None:
    """Refuse to join matrices whose ``parts`` differ in any of some values, by name."""
    for number, part in enumerate(parts, start=1):
        for (name, value), expected in zip(part.items(), parts[0].values()):
            is_edges = isinstance(value, np.ndarray)
            if not (same_edges(value, expected) if is_edges else value == expected):
                shown = describe_edges if is_edges else str
                raise ValueError(
                    f"part {number} has {name} = {shown(value)}, but part 1 has "
                    f"{shown(expected)}; make the matrices alike to join them"
                )
