"""A matrix from theory to the expected measurement."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .observable import Observable
from .storage import FORMAT_VERSION, PathLike, State, on_first_rank, read_state, write_state


class WindowMatrix:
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
    poles, theory_poles : tuple of int
        The multipoles of the rows and of the columns. A linear matrix has the one column P(k).
    edges, theory_edges : ndarray
        The bin edges of the rows and of the columns, in h/Mpc or Mpc/h. ``k_edges`` is another
        name for the second.
    attrs : dict
        The result's line of sight, order and norm; ``theory``, 'multipoles' or 'linear'; and the
        other arguments that it was made with.
    """

    comm: Any = None  # if set, its rank 0 alone saves

    def __init__(self, state: State) -> None:
        self.__setstate__(state)

    @classmethod
    def from_rows(
        cls,
        rows: dict[int, NDArray],
        weights: NDArray,
        observable: Observable,
        theory_edges: NDArray,
        theory_poles: tuple[int, ...],
        attrs: dict[str, Any],
    ) -> WindowMatrix:
        """Assemble a matrix. For the estimators' own use.

        Parameters
        ----------
        rows : dict
            For each multipole that the estimator solves for, its rows: (bins, columns).
        weights : ndarray, (bins, solved, solved)
            With which the parts of a survey are averaged.
        observable : Observable
            The measurement, which names the multipoles that are reported.
        theory_edges, theory_poles, attrs
            As the attributes.
        """
        return cls(
            {
                "matrix": np.concatenate([rows[ell] for ell in observable.poles]),
                "solved_poles": list(rows),
                "unreported_rows": [rows[ell] for ell in rows if ell not in observable.poles],
                "weights": weights,
                "observable": vars(observable),
                "theory_edges": theory_edges,
                "theory_poles": theory_poles,
                "attrs": attrs,
            }
        )

    def __setstate__(self, state: State) -> None:
        self._state = state
        self.matrix: NDArray = state["matrix"]
        self.attrs: dict[str, Any] = state["attrs"]
        fields = state["observable"]
        self.observable = Observable(**{**fields, "poles": tuple(fields["poles"])})
        self.poles = self.observable.poles
        self.edges = self.observable.edges
        self.theory_poles = tuple(state["theory_poles"])
        self.theory_edges: NDArray = state["theory_edges"]
        self.k_edges = self.theory_edges
        self.weights: NDArray = state["weights"]

    def __getstate__(self) -> State:
        edited = {"matrix": self.matrix, "attrs": self.attrs, "observable": asdict(self.observable)}
        return {**self._state, **edited, "format_version": FORMAT_VERSION}

    def __repr__(self) -> str:
        return (
            f"<WindowMatrix: poles {self.poles} in {len(self.edges) - 1} bins, from "
            f"{self.attrs['theory']} theory in {len(self.theory_edges) - 1} bins>"
        )

    @property
    def theory_is_power(self) -> bool:
        """Whether the columns are bins of k, and not of separation."""
        return self.observable.is_power or self.attrs["theory"] == "linear"

    @property
    def theory_x(self) -> NDArray:
        """Where to evaluate the theory: each bin's mean k or r, with weight k² or r²."""
        return 3 / 4 * np.diff(self.theory_edges**4) / np.diff(self.theory_edges**3)

    def solved_rows(self) -> dict[int, NDArray]:
        """The rows of every multipole that the estimator solves for, reported or not."""
        reported = dict(zip(self.poles, np.split(self.matrix, len(self.poles))))
        others = iter(self._state["unreported_rows"])
        solved = self._state["solved_poles"]
        return {ell: reported[ell] if ell in reported else next(others) for ell in solved}

    def real_matrix(self) -> NDArray:
        """The matrix between real numbers: each odd P_ℓ stands for its imaginary part."""
        if not np.iscomplexobj(self.matrix):
            return self.matrix
        rows = np.repeat([1j ** (ell % 2) for ell in self.poles], len(self.edges) - 1)
        columns = np.repeat([1j ** (ell % 2) for ell in self.theory_poles], len(self.theory_x))
        return (self.matrix * columns / rows[:, None]).real

    def save(self, output: PathLike) -> None:
        """Write the matrix as JSON. If it was made on several ranks, all of them call this.

        Parameters
        ----------
        output : path
            The file. A failure leaves an earlier one whole.
        """
        on_first_rank(self.comm, lambda: write_state(output, self.__getstate__()))

    @classmethod
    def load(cls, output: PathLike, comm: Any = None) -> WindowMatrix:
        """Open a saved matrix.

        Parameters
        ----------
        output : path
            The file.
        comm : MPI.Comm, optional
            If given, only its rank 0 reads the file. Otherwise each caller does, without MPI.
        """
        state = on_first_rank(comm, lambda: read_state(output))
        try:
            matrix = cls(state)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{output} is not a whole window matrix ({error!r})") from None
        matrix.comm = comm
        return matrix
