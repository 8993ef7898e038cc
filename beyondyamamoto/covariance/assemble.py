"""The whole covariance: the four-point sum, less what an integral constraint removes."""

from __future__ import annotations

from functools import partial
from typing import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..checks import NOTICEABLE, ROUNDING
from ..kernels.statistic import Statistic
from ..kernels.tables import KernelTable
from ..messages import warn
from ..survey.regions import RADIAL
from ..theory.multipoles import PowerMultipoles
from .four_points import FourPoints, four_point_sum
from .nodes import RESOLVED, affordable_nodes
from .shells import between_parts, radial_variance

_LITTLE_LEFT = 0.6  # of a variance: where a constraint leaves less, a more precise sum is needed
_LEAST_LEFT = 0.05

# Added to the eigenvalues of a correlation matrix before it is inverted, so that combinations of
# bins which hardly vary do not magnify the sampling noise.
_DAMPING = 0.05


def covariance(
    statistics: Sequence[Statistic], theory: PowerMultipoles, across_parts: bool
) -> NDArray:
    """That of the sums over pairs of some ``statistics``, for a ``theory``. Collective.

    They are the parts of a survey, and are independent unless they share regions ``across_parts``.

    Returns
    -------
    ndarray, (parts × rows, parts × rows)
    """
    comm = statistics[0].comm
    own = [
        (_constrained if each.constraint.kind else _unconstrained)(each, theory)
        for each in statistics
    ]
    own = comm.bcast(own)  # so that the ranks agree to the last digit
    for statistic, block in zip(statistics, own):
        bins = statistic.kernel.describe(np.diag(block) < 0)
        if bins:
            raise ValueError(
                f"the variance comes out below 0 in {bins}. Either the integral constraint removes "
                "nearly all that those bins measure, or they hold very few pairs of randoms, and "
                "what is left is less than the sum's own noise. Leave them out of the result by "
                "cut, or merge them with others by rebin"
            )
    if across_parts:
        whole = made_positive(block_diag(*own) + between_parts(statistics, theory))
    else:
        whole = block_diag(*map(made_positive, own))
    whole = comm.bcast(whole)
    errors = np.split(np.sqrt(np.diag(whole)), len(statistics))
    for statistic, block, error in zip(statistics, own, errors):
        raised = error / error_bars(block) - 1
        bins = statistic.kernel.describe(raised > _largest_noise(statistic))
        if bins:
            warn(
                "Some combinations of bins vary by less than the covariance's own sampling noise. "
                f"Keeping their variances above 0 has raised the error bars by up to "
                f"{raised.max():.0%} in {bins}. Merge those bins by rebin, and make it again."
            )
    return whole


def _largest_noise(statistic: Statistic) -> float:
    """What passes unremarked in a variance. By default it is 5% of an error bar at 2.5 sigma."""
    return 10 / 3 * statistic.accuracy.variance_noise


def _unconstrained(statistic: Statistic, theory: PowerMultipoles, left: float = 1.0) -> NDArray:
    """The covariance with no constraint.

    A share ``left`` of a variance may be all that is to remain of it under a constraint.
    """

    def sampled(table: KernelTable) -> FourPoints:
        sums = four_point_sum(statistic, table, theory, min(left / _LITTLE_LEFT, 1))
        if sums.uncertainty / left > _largest_noise(statistic):
            warn(
                f"The covariance's own sampling noise is {sums.uncertainty / left / 2:.1%} in its "
                "worst error bar. Either that bin holds few pairs of randoms, or its power, with "
                "the shot noise, is far below the theory's peak. Use wider bins or more randoms, "
                "or cut it."
            )
        return sums

    kernel = statistic.kernel
    oriented = kernel.oriented_bins(kernel.accuracy.few_modes)
    if oriented == kernel.bins:
        return sampled(statistic.table()).covariance

    # In most bins, K depends on a pair's triangle alone. The little that it varies with the pair's
    # orientation is known for white noise, and is scaled to the field in each bin.
    oriented_part = kernel.white_variance(statistic.first, oriented)
    whole, white, _ = sampled(kernel.table(statistic.diameter))
    if oriented_part is not None:
        scale = np.zeros_like(whole)
        for number in range(kernel.bins):
            block = np.ix_(*[kernel.bin_of_row == number] * 2)
            scale[block] = transport(white[block], whole[block])
        whole = whole + scale @ oriented_part @ scale.T
    if not oriented:
        return whole
    # The first bins, in which it varies much, have a sum of their own.
    rows = np.flatnonzero(kernel.bin_of_row < oriented)
    lowest = sampled(statistic.table(oriented)).covariance
    return replace_block(whole, rows, whole[np.ix_(rows, rows)], lowest)


def _constrained(statistic: Statistic, theory: PowerMultipoles) -> NDArray:
    """The covariance under a ``statistic``'s constraint."""
    kernel = statistic.kernel
    _, tops = kernel.k_range
    bins = 0
    if np.isfinite(tops[-1]):
        nodes = affordable_nodes(statistic, tops[-1], lambda k: int(np.sum(tops <= k)))
        bins = int(np.sum(tops <= RESOLVED / nodes.spacing))
    if not bins:
        return _less_long_waves(statistic, theory)

    # Beyond the bins that the nodes resolve, only the radial constraint removes anything.
    whole, rows = _unconstrained(statistic, theory), np.flatnonzero(kernel.bin_of_row < bins)
    if statistic.constraint.kind == RADIAL and bins < kernel.bins:
        removed = radial_variance(statistic, statistic.table(), theory)
        removed[np.ix_(rows, rows)] = 0
        whole = whole - removed

    # A constraint may leave a hundredth of a variance. So its effect is taken as a ratio, in which
    # the noise of the sum and the coarseness of the nodes both cancel.
    free, left = nodes.covariances(statistic.table(bins), theory)
    spent = np.zeros(kernel.rows, bool)
    spent[rows] = np.diag(left) < NOTICEABLE**2 * np.diag(free)
    if kernel.describe(spent):
        warn(
            f"The integral constraint leaves under {NOTICEABLE:.0%} of the scatter in "
            f"{kernel.describe(spent)}. That is no more than a window matrix's own error, which "
            "would then rule a fit. Leave those bins out by cut, or merge them with others by "
            "rebin."
        )
    return replace_block(whole, rows, free, left)


def _less_long_waves(statistic: Statistic, theory: PowerMultipoles) -> NDArray:
    """The same where nodes resolve no whole bin, as of xi, but only the long waves of each."""
    kernel = statistic.kernel
    smooth = kernel.table(statistic.diameter)

    def functions(k: float) -> int:
        """How many span the waves up to k in all the bins: one for each half wave, and a few."""
        return min(int(k * smooth.radial.reach / np.pi) + 3, kernel.bins)

    nodes = affordable_nodes(statistic, 1 / kernel.finest_scale, functions)
    k_cut = RESOLVED / nodes.spacing
    resolved = smooth.long_waves(k_cut, statistic.diameter)
    # A rough sum tells how large each row's variance is, and so which functions matter.
    sizes = error_bars(four_point_sum(statistic, smooth, theory, noise_share=5).covariance)
    basis, mixing = resolved.compressed(statistic.comm, sizes, functions(k_cut))
    free, constrained = nodes.covariances(basis, theory)
    removed = mixing.T @ (free - constrained) @ mixing
    if statistic.constraint.kind == RADIAL:
        removed += radial_variance(statistic, statistic.table(), theory)
        removed -= radial_variance(statistic, resolved, theory)
    left = max(1 - np.max(np.diag(removed) / sizes**2), _LEAST_LEFT)
    return _unconstrained(statistic, theory, left) - removed


def error_bars(covariance: NDArray) -> NDArray:
    """A scale for each row of a ``covariance``: its error bar, or a small one if it has none."""
    errors = np.sqrt(np.diag(covariance).clip(0))
    return np.where(errors, errors, ROUNDING * errors.max() or 1)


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
    return np.outer(errors, errors) * _of_correlations(covariance, partial(np.maximum, ROUNDING))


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
