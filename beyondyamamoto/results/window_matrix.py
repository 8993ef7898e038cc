"""A matrix from theory to the expected measurement."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from .bins import bin_means
from .matrix_file import SavedMatrix, joined_matrix_attrs, require_alike
from .rows import Rows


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
        The result's line of sight, order and norm; ``theory``, which is 'multipoles', 'linear', or
        'power' from P_ℓ to ξ; and the other arguments that it was made with.
    """

    offset: NDArray
    _STORED = ("offset",)

    @staticmethod
    def _mapped(operator: Any, values: NDArray) -> NDArray:
        return operator @ values

    def _shown(self) -> NDArray:
        return np.column_stack([self.matrix, self.offset])

    def _show(self, values: NDArray) -> None:
        self.matrix, self.offset = np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()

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
        return self.observable.is_power or self.attrs["theory"] in ("linear", "power")

    @property
    def theory_x(self) -> NDArray:
        """Where to evaluate the theory: each bin's mean k or r, with weight k² or r²."""
        return bin_means(self.theory_edges)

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

    @property
    def weights(self) -> NDArray:
        """With which its rows are averaged in a join: (bins, solved poles, solved poles)."""
        return self._rows.weights.sum(axis=0)

    def solved_rows(self) -> dict[int, NDArray]:
        """The rows of every multipole that the estimator solves for, reported or not."""
        rows = np.split(self._rows.over_parts() @ self._whole()[:, :-1], len(self._rows.poles))
        return dict(zip(self._rows.poles, np.where(self._rows.empty[:, None], np.nan, rows)))

    @classmethod
    def joined(cls, parts: Sequence[WindowMatrix], measurement: Any = None) -> WindowMatrix:
        """The matrix of a survey from those of its ``parts``, whose records `join` compares.

        ``measurement`` is the join of theirs, if that is at hand.
        """
        theories = [
            {"theory poles": part.theory_poles, "theory bins": part.theory_edges} for part in parts
        ]
        require_alike([{**part._alike(), **theory} for part, theory in zip(parts, theories)])
        rows, operator = Rows.joined([part._rows for part in parts], measurement)
        whole = operator @ np.vstack([part._whole() for part in parts])
        return parts[0]._like(rows, whole, joined_matrix_attrs([part.attrs for part in parts]))
