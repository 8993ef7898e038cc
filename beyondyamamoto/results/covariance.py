"""The covariance that a Gaussian field gives a measurement."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray

from ..messages import option, warn
from .bins import Regrouping, bin_means
from .matrix_file import SavedMatrix
from .storage import FORMAT_VERSION, State, detached
from .window_matrix import WindowMatrix


class GaussianCovariance(SavedMatrix):
    """What ``gaussian_covariance`` gives. It needs neither MPI nor nbodykit.

    It stands for its ``matrix`` wherever an array is expected.

    Parameters
    ----------
    state : dict
        The contents of a saved file. `load` is the usual way to get one.

    Attributes
    ----------
    matrix : ndarray, (poles × bins, poles × bins)
        In the order of a window matrix's rows. An odd P_ℓ stands for its imaginary part, and a bin
        that is empty, or holds only k = 0, is NaN. An edit is saved, cut, rebinned and joined.
    theory : ndarray, (theory poles, theory bins)
        The P_ℓ that it was made from, whether given or fitted. It is None, like ``theory_edges``
        and ``theory_poles``, in a join of covariances with different theories.
    theory_edges : ndarray
        Its bins, in h/Mpc.
    theory_poles : tuple of int
        Its multipoles.
    """

    _SUBJECT = "The covariance"

    @classmethod
    def from_root(cls, root: WindowMatrix, theory: Sequence[Any]) -> GaussianCovariance:
        """Assemble a covariance. For the estimators' own use.

        Parameters
        ----------
        root : WindowMatrix
            From independent numbers of unit variance to the measurement's errors. Those are
            rebinned and joined as its expectation is.
        theory : sequence
            Its edges, poles and multipoles.
        """
        covariance = object.__new__(cls)
        covariance._keep(root, theory)
        covariance.comm = root.comm
        return covariance

    def _keep(self, root: WindowMatrix, theory: Sequence[Any]) -> None:
        self._root = root
        self.observable = root.observable
        self.matrix: NDArray = self._as_made()
        self.theory_edges, poles, self.theory = theory
        self.theory_poles = poles and tuple(poles)

    def _as_made(self) -> NDArray:
        """The matrix before any edit."""
        informative = np.tile(self.observable.informative, len(self.poles))
        rows = np.where(informative[:, None], self._root.real_matrix(), np.nan)
        product = rows @ rows.T
        return (product + product.T) / 2

    def _edit(self) -> NDArray:
        """What the user has added to the matrix."""
        made = self._as_made()
        if np.shape(self.matrix) != made.shape:
            raise ValueError(
                f"this covariance's matrix has been given the shape {np.shape(self.matrix)}, but "
                f"its bins need {made.shape}. Change those with its methods cut and rebin"
            )
        return np.where(np.isnan(made), 0, self.matrix - made)

    @property
    def _theory(self) -> list[Any]:
        return [self.theory_edges, self.theory_poles, self.theory]

    def __setstate__(self, state: State) -> None:
        self._keep(WindowMatrix(state["root"]), state["theory"])
        self.matrix = state["matrix"]

    def __getstate__(self) -> State:
        return {
            "matrix": self.matrix,  # first, so that a file's kind shows at its start
            "attrs": self.attrs,
            "theory": self._theory,
            "root": self._root.__getstate__(),
            "format_version": FORMAT_VERSION,
        }

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        return f"<GaussianCovariance: poles {self.poles} in {len(self.edges) - 1} bins>"

    @property
    def attrs(self) -> dict[str, Any]:
        """The result's line of sight, order and norm, and the constraint that it was made with.

        ``fitted`` says whether the theory was fitted to the measurement.
        """
        return self._root.attrs

    @property
    def theory_x(self) -> NDArray | None:
        """The mean k of each of the theory's bins."""
        return None if self.theory is None else bin_means(self.theory_edges)

    @property
    def error(self) -> NDArray:
        """The error bars: (poles, bins)."""
        return np.sqrt(np.diag(self.matrix)).reshape(len(self.poles), -1)

    def in_bins(self, regrouping: Regrouping) -> GaussianCovariance:
        edit = self._edit()
        wide = self._with_root(self._root.in_bins(regrouping), self._theory)
        if not regrouping.merges:
            rows = np.arange(len(edit)).reshape(len(self.poles), -1)[:, regrouping.places[:-1]]
            wide.matrix = np.asarray(self.matrix)[np.ix_(rows.ravel(), rows.ravel())]
        elif edit.any():
            merging = self._root.merging(regrouping)
            wide.matrix += merging @ edit @ merging.T
        return wide

    def checked(self) -> GaussianCovariance:
        self.observable.name_mean_bin("its covariance is NaN")
        return super().checked()

    def _with_root(self, root: WindowMatrix, theory: Sequence[Any]) -> GaussianCovariance:
        root.comm = self.comm
        return self.from_root(root, detached(theory))

    @classmethod
    def joined(cls, parts: Sequence[GaussianCovariance]) -> GaussianCovariance:
        """The covariance of a survey from those of its ``parts``, which vary independently."""
        if sum(bool(part.attrs.get("shared_regions")) for part in parts) > 1:
            warn(
                "These parts share regions, whose means correlate them, and a join of their "
                "covariances leaves that out. Its lowest bins may then have errors that are too "
                "small. Join the results, and make their covariance with "
                f"{option('shared_regions', True)}."
            )
        ends = np.cumsum([0, *(part._root.matrix.shape[1] for part in parts)])
        roots = [part._root.widened(start, ends[-1]) for part, start in zip(parts, ends)]
        theory = parts[0]._theory
        shared = all(all(map(np.array_equal, part._theory, theory)) for part in parts)
        joined = parts[0]._with_root(WindowMatrix.joined(roots), theory if shared else [None] * 3)
        for part, share in zip(parts, WindowMatrix.joining(roots)):
            joined.matrix += share @ part._edit() @ share.T
        return joined


def matrix_class(state: State) -> Any:
    """The class of the matrix whose saved ``state`` this is, or None for a result."""
    return GaussianCovariance if "root" in state else WindowMatrix if "matrix" in state else None
