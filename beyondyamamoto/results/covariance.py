"""The covariance that a Gaussian field gives a measurement."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..messages import option, warn
from .bins import bin_means
from .matrix_file import SavedMatrix, joined_matrix_attrs, require_alike
from .measurement import Measurement
from .rows import Rows
from .storage import State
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
    attrs : dict
        The result's line of sight, order and norm, and the constraint that it was made with.
        ``fitted`` says whether the theory was fitted to the measurement.
    """

    theory: Any
    _SUBJECT = "The covariance"
    _STORED = ("theory",)

    @staticmethod
    def _mapped(operator: Any, values: NDArray) -> NDArray:
        return operator @ (operator @ values.T).T

    def _show(self, values: NDArray) -> None:
        self.matrix = (values + values.T) / 2

    def _blank(self) -> NDArray:
        rows = np.tile(self._rows.empty | ~self.observable.informative, len(self.poles))
        return rows | rows[:, None]

    @classmethod
    def of_parts(
        cls, parts: Sequence[Rows], whole: NDArray, measurement: Measurement, attrs: dict[str, Any]
    ) -> GaussianCovariance:
        """From the covariance ``whole`` of the rows of all the ``parts`` of a ``measurement``.

        It gets these ``attrs``. For the estimators' own use.
        """
        rows, operator = Rows.joined(parts, measurement)
        return cls.of(rows, cls._mapped(operator, whole), attrs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        return f"<GaussianCovariance: poles {self.poles} in {len(self.edges) - 1} bins>"

    @property
    def theory_x(self) -> NDArray | None:
        """The mean k of each of the theory's bins."""
        return None if self.theory is None else bin_means(self.theory_edges)

    @property
    def error(self) -> NDArray:
        """The error bars: (poles, bins)."""
        return np.sqrt(np.diag(self.matrix)).reshape(len(self.poles), -1)

    def checked(self) -> GaussianCovariance:
        self.observable.name_mean_bin("its covariance is NaN")
        return super().checked()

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
        require_alike([part._alike() for part in parts])
        rows, operator = Rows.joined([part._rows for part in parts])
        whole = cls._mapped(operator, block_diag(*(part._whole() for part in parts)))
        joined = parts[0]._like(rows, whole, joined_matrix_attrs([part.attrs for part in parts]))
        names = ("theory", "theory_edges", "theory_poles")
        if not all(np.array_equal(vars(part)[n], vars(joined)[n]) for part in parts for n in names):
            vars(joined).update(dict.fromkeys(names))
        return joined


def matrix_class(state: State) -> Any:
    """The class of the matrix whose saved ``state`` this is, or None for a result."""
    return (
        (GaussianCovariance if "theory" in state else WindowMatrix) if "matrix" in state else None
    )
