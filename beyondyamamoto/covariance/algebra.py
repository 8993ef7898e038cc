"""Changing a covariance so that it stays positive."""

from __future__ import annotations

from functools import partial
from typing import Callable

import numpy as np
from numpy.typing import NDArray

# Added to the eigenvalues of a correlation matrix before it is inverted, so that combinations of
# bins which hardly vary do not magnify the sampling noise.
_DAMPING = 0.05
_LEAST_EIGENVALUE = 1e-8


def error_bars(covariance: NDArray) -> NDArray:
    """A scale for each row of a ``covariance``: its error bar, or a small one if it has none."""
    errors = np.sqrt(np.diag(covariance).clip(0))
    return np.where(errors, errors, _LEAST_EIGENVALUE * errors.max() or 1)


def _of_correlations(covariance: NDArray, function: Callable[[NDArray], NDArray]) -> NDArray:
    """A ``function`` of the correlation matrix, in which a row with no variance stands alone.

    Sampling may leave an eigenvalue below 0. It is then known only to about its own size, and is
    given that, since one near 0 would rule a fit.
    """
    varies = np.diag(covariance) > 0
    scales = varies / error_bars(covariance)
    values, vectors = np.linalg.eigh(covariance * scales * scales[:, None] + np.diag(~varies))
    return vectors * function(np.maximum(values, -values)) @ vectors.T


def made_positive(covariance: NDArray) -> NDArray:
    """About the ``covariance``, but positive definite."""
    errors = error_bars(covariance)
    return np.outer(errors, errors) * _of_correlations(
        covariance, partial(np.maximum, _LEAST_EIGENVALUE)
    )


def transport(old: NDArray, new: NDArray) -> NDArray:
    """T such that T ``old`` T^T is about ``new``, and which mixes the rows as little as it can."""
    whitening = _of_correlations(old, lambda x: (x + _DAMPING) ** -0.5) / error_bars(old)
    colouring = error_bars(new)[:, None] * _of_correlations(new, lambda x: (x + _DAMPING) ** 0.5)
    return colouring @ whitening


def replace_block(covariance: NDArray, rows: NDArray, old: NDArray, new: NDArray) -> NDArray:
    """A ``covariance`` after the change of some ``rows`` that would take ``old`` to ``new``."""
    block = np.ix_(rows, rows)
    change = np.eye(len(covariance))
    change[block] = transport(old, new)
    covariance = change @ covariance @ change.T
    covariance[block] += new - change[block] @ old @ change[block].T
    return covariance
