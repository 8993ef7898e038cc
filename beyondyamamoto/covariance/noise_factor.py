"""A factor on the shot noise, fitted so that a Gaussian covariance matches a noisy, true one.

More shot noise raises the variance on small scales, much as the terms that a Gaussian field lacks
do (O'Connell et al. 2016, arXiv:1510.01740; Rashkovetskyi et al. 2025, arXiv:2404.03007).
"""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from ..checks import NOTICEABLE, positive
from ..messages import AccuracyWarning, option, warn
from ..results.comparing import Use, check_alike
from ..results.views import measurement_of
from .assemble import made_positive

_TRIED = (0.5, 1.0, 2.0)  # the covariance is a quadratic in the factor, so three fix it
_RANGE = (0.25, 4.0)


def checked_factor(given: Any, results: Sequence[Any]) -> float | NDArray:
    """The option shot_noise_factor for some ``results``: a number, or the matrix to fit it to."""
    if isinstance(given, Real):
        return positive("shot_noise_factor", given)
    if isinstance(given, str):
        if given != "jackknife" or len(results) > 1 or not hasattr(results[0], "jackknife"):
            raise ValueError(
                f"{option('shot_noise_factor', given)} must be a number, some mocks or a "
                "covariance, or 'jackknife' for one correlation function"
            )
        given = results[0].jackknife_covariance()
    observables = [measurement_of(result).observable for result in results]
    several = getattr(given, "statistics", None) or getattr(given, "members", {"": given})
    for own, other in zip(observables, several.values()):
        if getattr(other, "observable", None) is not None:
            labels = ["the result", option("shot_noise_factor")]
            check_alike([own, other.observable], labels, Use.COVARIANCE)
    size = sum(each.values.size for each in observables)
    matrix = np.asarray(getattr(given, "covariance", getattr(given, "matrix", given)))
    if matrix.shape != (size, size) or matrix.dtype.kind not in "iuf":
        raise ValueError(
            f"{option('shot_noise_factor')} must be a number, or what combine gives for some "
            f"mocks, or a covariance of the shape {(size, size)}"
        )
    if not np.any(np.diag(matrix) > 0):
        raise ValueError(f"the covariance in {option('shot_noise_factor')} has no variance above 0")
    return matrix


def fitted_factor(covariance_at: Callable[[float], NDArray], reference: NDArray) -> float:
    """The factor for which ``covariance_at`` makes a ``reference``'s samples likeliest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the final covariance gives its own
        tried = np.array([covariance_at(factor) for factor in _TRIED])
    used = np.ix_(*[(np.diag(reference) > 0) & (np.diag(tried[1]) > 0)] * 2)
    terms = np.tensordot(np.linalg.inv(np.vander(_TRIED)), [each[used] for each in tried], 1)
    units = np.sqrt(np.diag(tried[1][used]))

    def damped(matrix: NDArray) -> NDArray:
        """Combinations of bins that vary less than the sampling noise must not rule the fit.

        The next in size are kept: for xi, they say the most about the shot noise.
        """
        return (matrix + NOTICEABLE * np.diag(np.diag(matrix))) / np.outer(units, units)

    def misfit(factor: float) -> float:
        model = damped(made_positive(np.tensordot(factor ** np.arange(3)[::-1], terms, 1)))
        ratio = np.linalg.solve(model, damped(reference[used]))
        return np.trace(ratio) + np.linalg.slogdet(model)[1]

    best = float(minimize_scalar(misfit, bounds=_RANGE, method="bounded").x)
    if np.isclose(best, _RANGE, rtol=NOTICEABLE).any():
        warn(
            f"The factor on the shot noise has stopped at its limit of {best:.2g}, so the "
            f"covariance does not match that of {option('shot_noise_factor')}. Check the theory, "
            "and that the two are of the same survey."
        )
    return best
