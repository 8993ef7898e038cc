"""The covariance of a measurement: that of a Gaussian field, the user's own, or a jackknife's."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from ..checks import SINGLE_ROUNDING, positive
from ..messages import option, warn
from .bins import bin_means
from .curves import is_power
from .matrix_file import SavedMatrix, joined_matrix_attrs, require_alike
from .rows import Rows
from .storage import State
from .views import View, measurement_of, result_like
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
        and ``theory_poles``, if the theory was a function, or in a join of different theories.
    theory_edges : ndarray
        Its bins, in h/Mpc.
    theory_poles : tuple of int
        Its multipoles.
    attrs : dict
        The result's line of sight, order and norm, and the constraint that it was made with.
        ``fitted`` says whether the theory was fitted to the measurement, and
        ``shot_noise_factor`` is the one that was given or fitted.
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
    def from_matrix(cls, result: Any, matrix: ArrayLike, mocks: int | None = None) -> Any:
        """Your own covariance, which then saves, cuts, rebins, joins and exports as ours does.

        Parameters
        ----------
        result : Result or Stack
            What it is the covariance of.
        matrix : array_like, (poles × bins, poles × bins)
            In the order of a window matrix's rows. An odd P_ℓ stands for its imaginary part.
        mocks : int, optional
            How many it was estimated from. It is exported as ``nobs``, for Hartlap's factor.

        Returns
        -------
        GaussianCovariance, or a JointCovariance for a Stack
        """
        if hasattr(result, "members"):
            return result.covariance_from(matrix, mocks)
        observable = measurement_of(result).observable
        values = checked_covariance(matrix, np.tile(observable.informative, len(observable.poles)))
        count = None if mocks is None else int(positive("mocks", mocks))
        return cls.given(result, values, {"mocks": count})

    @classmethod
    def given(cls, result: Any, values: NDArray, attrs: dict[str, Any]) -> GaussianCovariance:
        """That of a ``result``, with these ``values`` and ``attrs``. For the package's own use."""
        measurement = measurement_of(result)
        observable = measurement.observable
        # In a join or in wider bins, a spectrum counts by its norm, and xi by its pairs too.
        of_bins = np.ones(len(observable.x)) if observable.is_power else observable.counts
        weights = np.multiply.outer(observable.norm * of_bins, np.eye(len(observable.poles)))
        attrs = {"theory": "given", "integral_constraint": None, "norm": observable.norm, **attrs}
        made = cls.of(Rows.of(measurement, observable.poles, weights), values, attrs)
        made.theory = made.theory_edges = made.theory_poles = None
        made.comm = getattr(result, "comm", None)
        return made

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


def checked_covariance(matrix: ArrayLike, used: NDArray) -> NDArray:
    """The user's ``matrix``, with 0 in the rows that are not ``used``. It must be a covariance."""
    values = np.array(matrix)
    if values.shape != (len(used),) * 2 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"the matrix must hold real numbers in the shape {(len(used),) * 2}, pole by pole, but "
            f"it holds {values.dtype} in the shape {values.shape}"
        )
    own = values[np.ix_(used, used)].astype(float)
    if not (np.isfinite(own).all() and np.all(np.diag(own) > 0)):
        raise ValueError("the matrix is no covariance: it must be finite, with variances above 0")
    correlations = own / np.sqrt(np.outer(np.diag(own), np.diag(own)))
    allowed = SINGLE_ROUNDING * 10 * len(own)  # it may have been kept as text
    if abs(correlations - correlations.T).max() > allowed:
        raise ValueError("the matrix is no covariance: it is not symmetric")
    least = np.linalg.eigvalsh(correlations)[0]
    if least < -allowed:
        raise ValueError(
            "the matrix is no covariance: some combination of its rows has a negative variance. "
            f"Its correlations have the eigenvalue {least:.2g}"
        )
    return np.where(np.outer(used, used), values, 0.0)


def matrix_class(state: State) -> Any:
    """The class of the matrix whose saved ``state`` this is, or None for a result."""
    return (
        (GaussianCovariance if "theory" in state else WindowMatrix) if "matrix" in state else None
    )


class Resampled(View):
    """A result that may be a correlation function with a jackknife."""

    def _jackknife_samples(self) -> list[Any]:
        if is_power(self):
            raise ValueError(f"a power spectrum has no {option('jackknife')}; only xi does")
        return measurement_of(self).jackknife_samples()

    def jackknife(self) -> list[Any]:
        """The results with each region left out, in the regions' sorted order.

        A join has the regions of each of its parts in turn.
        """
        return [result_like(self, each, keep_catalogs=True) for each in self._jackknife_samples()]

    def jackknife_covariance(self) -> GaussianCovariance:
        """The covariance of ``corr_ℓ``: n − 1 times the variance of the n results of `jackknife`.

        Returns
        -------
        GaussianCovariance
            With ``matrix`` and ``error``. It saves and exports as any other. It has no inverse
            unless there are more regions than values.
        """
        values = [
            np.nan_to_num(each.observable.values).ravel() for each in self._jackknife_samples()
        ]
        matrix = (len(values) - 1) * np.atleast_2d(np.cov(values, rowvar=False, ddof=0))
        return GaussianCovariance.given(self, matrix, {"jackknife": len(values)})
