"""The whole covariance: the four-point sum, less what an integral constraint removes.

A factor on its shot noise can be fitted, so that it matches a noisy but true covariance.
"""

from __future__ import annotations

import warnings
from functools import partial
from numbers import Real
from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from ..checks import NOTICEABLE, ROUNDING, positive
from ..kernels.kernel import Kernel
from ..kernels.tables import KernelTable
from ..messages import AccuracyWarning, option, warn
from ..results.comparing import Use, check_alike
from ..results.views import measurement_of
from ..survey.regions import RADIAL
from .fields import Fields
from .four_points import FourPoints, four_point_sum
from .nodes import RESOLVED, affordable_nodes
from .shells import between_parts, radial_variance

_LITTLE_LEFT = 0.6  # of a variance: where a constraint leaves less, a more precise sum is needed
_LEAST_LEFT = 0.05

# Added to the eigenvalues of a correlation matrix before it is inverted, so that combinations of
# bins which hardly vary do not magnify the sampling noise.
_DAMPING = 0.05

# The covariance is a quadratic in the factor on the shot noise, so three values fix it.
_TRIED_FACTORS = (0.5, 1.0, 2.0)
_FACTOR_RANGE = (0.25, 4.0)


def covariance(parts: Sequence[Fields], across_parts: bool) -> NDArray:
    """That of the sums over pairs of the statistics in some ``parts`` of a survey. Collective.

    The parts are independent unless they share regions ``across_parts``.

    Returns
    -------
    ndarray, (parts × rows, parts × rows)
    """
    comm = parts[0].comm
    own = [(_constrained if _loses_means(each) else _unconstrained)(each) for each in parts]
    own = comm.bcast(own)  # so that the ranks agree to the last digit
    for fields, block in zip(parts, own):
        bins = fields.describe(np.diag(block) < 0)
        if bins:
            raise ValueError(
                f"the variance comes out below 0 in {bins}. Either the integral constraint removes "
                "nearly all that those bins measure, or they hold very few pairs of randoms, and "
                "what is left is less than the sum's own noise. Leave them out of the result by "
                "cut, or merge them with others by rebin"
            )
    if across_parts:
        whole = made_positive(block_diag(*own) + between_parts(parts))
    else:
        whole = block_diag(*map(made_positive, own))
    whole = comm.bcast(whole)
    errors = np.split(np.sqrt(np.diag(whole)), len(parts))
    for fields, block, error in zip(parts, own, errors):
        raised = error / error_bars(block) - 1
        bins = fields.describe(raised > _largest_noise(fields))
        if bins:
            warn(
                "Some combinations of bins vary by less than the covariance's own sampling noise. "
                f"Keeping their variances above 0 has raised the error bars by up to "
                f"{raised.max():.0%} in {bins}. Merge those bins by rebin, and make it again."
            )
    return whole


def _loses_means(fields: Fields) -> bool:
    return bool(fields.constraint.kind) and not all(each.velocity for each in fields.selections)


def _largest_noise(fields: Fields) -> float:
    """What passes unremarked in a variance. By default it is 5% of an error bar at 2.5 sigma."""
    return 10 / 3 * fields.accuracy.variance_noise


def _first_bins(fields: Fields, bins: Sequence[int]) -> NDArray:
    """Whether each row of some ``fields`` is in the first so many ``bins`` of its statistic."""
    return np.concatenate([each.kernel.bin_of_row < n for each, n in zip(fields.statistics, bins)])


def _unconstrained(fields: Fields, left: float = 1.0) -> NDArray:
    """The covariance with no constraint.

    A share ``left`` of a variance may be all that is to remain of it under a constraint.
    """

    def sampled(tables: Sequence[KernelTable | None]) -> FourPoints:
        sums = four_point_sum(fields, tables, min(left / _LITTLE_LEFT, 1))
        if sums.uncertainty / left > _largest_noise(fields):
            warn(
                f"The covariance's own sampling noise is {sums.uncertainty / left / 2:.1%} in its "
                "worst error bar. Either that bin holds few pairs of randoms, or its power, with "
                "the shot noise, is far below the theory's peak. Use wider bins or more randoms, "
                "or cut it."
            )
        return sums

    statistics = fields.statistics
    kernels = [each.kernel for each in statistics]
    oriented = [kernel.oriented_bins(fields.accuracy.few_modes) for kernel in kernels]
    of_images = [
        None if bins == kernel.bins else kernel.white_variance((each.first, each.second), bins)
        for each, kernel, bins in zip(statistics, kernels, oriented)
    ]
    if all(each is None for each in of_images):
        return sampled([each.table() for each in statistics]).covariance

    # In most bins, K depends on a pair's triangle alone. The little that it varies with the pair's
    # orientation is known for white noise, and is scaled to the field in each bin.
    whole, white, _ = sampled([kernel.table(fields.diameter) for kernel in kernels])
    for kernel, rows, added in zip(kernels, fields.split(np.arange(fields.rows)), of_images):
        if added is not None:
            own, scale = whole[np.ix_(rows, rows)], np.zeros_like(added)
            for number in range(kernel.bins):
                block = np.ix_(*[kernel.bin_of_row == number] * 2)
                scale[block] = transport(white[np.ix_(rows, rows)][block], own[block])
            whole = replace_block(whole, rows, own, own + scale @ added @ scale.T)
    if not any(oriented):
        return whole

    # The first bins, in which it varies much, have a sum of their own with any other statistics.
    bins = [k.bins if added is None else n for k, added, n in zip(kernels, of_images, oriented)]
    rows = np.flatnonzero(_first_bins(fields, bins))
    lowest = sampled([each.table(n) if n else None for each, n in zip(statistics, bins)])
    return replace_block(whole, rows, whole[np.ix_(rows, rows)], lowest.covariance)


def _constrained(fields: Fields) -> NDArray:
    """The covariance under the constraint of some ``fields``.

    Nodes give its effect on the longest waves. They resolve some first bins of a statistic, or
    else, as for xi, only the long waves of every bin.
    """
    statistics, diameter = fields.statistics, fields.diameter
    kernels = [each.kernel for each in statistics]

    def whole_bins(kernel: Kernel, k: float) -> int:
        return int(np.sum(kernel.k_range[1] <= k))

    def functions(kernel: Kernel, k: float) -> int:
        """How many span the waves up to k: those bins, or one for each half wave and a few."""
        half_waves = int(k * min(kernel.reach, diameter) / np.pi)
        return whole_bins(kernel, k) or min(half_waves + 3, kernel.bins)

    def rows_of_blocks(k: float) -> int:
        return sum(len(each.poles) * functions(each, k) * (2 - each.one_field) for each in kernels)

    k_max = max(kernel.k_max or 1 / kernel.finest_scale for kernel in kernels)
    nodes = affordable_nodes(fields, k_max, rows_of_blocks)
    k_cut = RESOLVED / nodes.spacing
    bins = [whole_bins(kernel, k_cut) for kernel in kernels]
    in_whole_bins = _first_bins(fields, bins)
    on_nodes = _first_bins(fields, [n or kernel.bins for n, kernel in zip(bins, kernels)])

    # A rough sum tells how large each row's variance is, and so which long waves matter.
    sizes = np.ones(fields.rows)
    smooth = [None if n else kernel.table(diameter) for n, kernel in zip(bins, kernels)]
    if not all(bins):
        sizes[on_nodes & ~in_whole_bins] = error_bars(four_point_sum(fields, smooth, 5).covariance)
    resolved, bases, mixings = [], [], []
    for each, table, n, own in zip(statistics, smooth, bins, fields.split(sizes)):
        if table is None:
            resolved.append(each.table())
            basis, mixing = each.table(n), np.eye(len(each.kernel.poles) * n)
        else:
            resolved.append(table.long_waves(k_cut, diameter))
            basis, mixing = resolved[-1].compressed(fields.comm, own, functions(each.kernel, k_cut))
        bases.append(basis)
        mixings.append(mixing)
    mixing = block_diag(*mixings)
    free, left = (mixing.T @ each @ mixing for each in nodes.covariances(bases))

    # Beyond the waves that the nodes resolve, only the radial constraint removes anything.
    removed = np.zeros((fields.rows, fields.rows))
    if fields.constraint.kind == RADIAL and not in_whole_bins.all():
        removed = radial_variance(fields, [each.table() for each in statistics])
        of_nodes = removed if all(bins) else radial_variance(fields, resolved)
        removed = removed - np.outer(on_nodes, on_nodes) * of_nodes
    rows, as_ratio = np.flatnonzero(on_nodes), in_whole_bins[on_nodes]
    lost = (np.diag(removed)[rows] + np.diag(free - left)) / sizes[rows] ** 2
    whole = _unconstrained(fields, max(1 - lost[~as_ratio].max(initial=0), _LEAST_LEFT)) - removed

    # A constraint may leave a hundredth of a bin's variance. So its effect on whole bins is taken
    # as a ratio, in which the noise of the sum and the coarseness of the nodes both cancel.
    spent = np.zeros(fields.rows, bool)
    spent[rows] = as_ratio & (np.diag(left) < NOTICEABLE**2 * np.diag(free))
    if fields.describe(spent):
        warn(
            f"The integral constraint leaves under {NOTICEABLE:.0%} of the scatter in "
            f"{fields.describe(spent)}. That is no more than a window matrix's own error, which "
            "would then rule a fit. Leave those bins out by cut, or merge them with others by "
            "rebin."
        )
    return replace_block(whole, rows, free, left, as_ratio)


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


def replace_block(
    covariance: NDArray, rows: NDArray, old: NDArray, new: NDArray, as_ratio: Any = slice(None)
) -> NDArray:
    """A ``covariance`` after the change of some ``rows`` that would take ``old`` to ``new``.

    In those of them that ``as_ratio`` picks, it is a ratio. In any others it is a difference.
    """
    block, picked = np.ix_(rows, rows), np.arange(len(rows))[as_ratio]
    change = np.eye(len(covariance))
    if len(picked):
        ratio = transport(*(each[np.ix_(picked, picked)] for each in (old, new)))
        change[np.ix_(rows[picked], rows[picked])] = ratio
    covariance = change @ covariance @ change.T
    covariance[block] += new - change[block] @ old @ change[block].T
    return covariance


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
    """The factor for which ``covariance_at`` makes a ``reference``'s samples likeliest.

    More shot noise raises the variance on small scales, much as the terms that a Gaussian field
    lacks do (O'Connell et al. 2016, arXiv:1510.01740; Rashkovetskyi et al. 2025, arXiv:2404.03007).
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the final covariance gives its own
        tried = np.array([covariance_at(factor) for factor in _TRIED_FACTORS])
    used = np.ix_(*[(np.diag(reference) > 0) & (np.diag(tried[1]) > 0)] * 2)
    terms = np.tensordot(
        np.linalg.inv(np.vander(_TRIED_FACTORS)), [each[used] for each in tried], 1
    )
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

    best = float(minimize_scalar(misfit, bounds=_FACTOR_RANGE, method="bounded").x)
    if np.isclose(best, _FACTOR_RANGE, rtol=NOTICEABLE).any():
        warn(
            f"The factor on the shot noise has stopped at its limit of {best:.2g}, so the "
            f"covariance does not match that of {option('shot_noise_factor')}. Check the theory, "
            "and that the two are of the same survey."
        )
    return best
