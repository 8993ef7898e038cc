"""The whole covariance: the four-point sum, less what an integral constraint removes."""

from __future__ import annotations

from typing import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..messages import option, warn
from ..results.bins import describe_bins
from ..survey.regions import RADIAL
from .algebra import changed, error_bars, positive_root, transport
from .four_points import four_point_sum
from .images import image_variance
from .kernels import Kernel, MeshKernel, mesh_bins, own_kernels
from .nodes import RESOLVED, Nodes
from .shells import between_parts, radial_variance
from .survey import Survey
from .tables import Table

_MOST_NODES = 2000
_MOST_WORK = 40 * _MOST_NODES**3  # rows times nodes cubed
_FEWEST_ACROSS = 12  # nodes, in the survey's diameter
_WELL_RESOLVED = 1.0  # k times the nodes' spacing: closer nodes gain nothing
_FEW_MODES = 2000  # in a bin: with fewer, it matters just where they lie
_SPARE_FUNCTIONS = 3  # beyond one for each half wave
_ROUGH = 5  # times the usual noise, for a sum that only tells how large the variances are
_LITTLE_LEFT = 0.6  # of a variance: below this, a difference needs a more precise sum
_LEAST_LEFT = 0.05
_MATRIX_ERROR = 0.01  # of the power without a constraint: three times what the tests allow
_LARGEST_NOISE = 0.04  # in a variance: at 2.5 sigma, 5% in an error bar


def covariance_roots(surveys: Sequence[Survey], across_parts: bool) -> list[NDArray]:
    """For each of some ``surveys``, R such that R R'^T is its covariance with another. Collective.

    They are independent, unless they share their regions ``across_parts``.
    """
    own = [_constrained(each) if each.constraint.kind else _unconstrained(each) for each in surveys]
    own = surveys[0].comm.bcast(own)  # so that the ranks agree to the last digit
    for survey, covariance in zip(surveys, own):
        _refuse_negative(survey, np.diag(covariance))
    if across_parts:
        root = positive_root(block_diag(*own) + between_parts(surveys))
    else:
        root = block_diag(*map(positive_root, own))
    roots = np.split(surveys[0].comm.bcast(root), len(surveys))
    for survey, covariance, root in zip(surveys, own, roots):
        raised = np.linalg.norm(root, axis=1) / error_bars(covariance) - 1
        bins = _bins_of(survey, raised > _LARGEST_NOISE)
        if bins:
            warn(
                "Some combinations of bins vary by less than the covariance's own sampling noise. "
                f"Keeping their variances above 0 has raised the error bars by up to "
                f"{raised.max():.0%} in {bins}. Merge those bins by rebin, and make it again."
            )
    return roots


def _bins_of(survey: Survey, rows: NDArray) -> str:
    """Words for the bins that hold any of some ``rows``, if they measure anything. Else nothing."""
    observation = survey.observation
    chosen = rows.reshape(-1, survey.bins).any(axis=0) & observation.informative
    name = "k" if observation.wavenumber else "r"
    return describe_bins(name, observation.edges, chosen) if chosen.any() else ""


def _refuse_negative(survey: Survey, variances: NDArray) -> None:
    bins = _bins_of(survey, variances < 0)
    if bins:
        raise ValueError(
            f"the variance comes out below 0 in {bins}. Either the integral constraint removes "
            "nearly all that those bins measure, or they hold very few pairs of randoms, and what "
            "is left is less than the sum's own noise. Leave them out of the result by cut, or "
            "merge them with others by rebin"
        )


def _name_spent_bins(survey: Survey, rows: NDArray, free: NDArray, left: NDArray) -> None:
    """Warn of ``rows`` whose ``free`` covariance leaves next to nothing in ``left``."""
    spent = np.zeros(survey.rows, bool)
    spent[rows] = np.diag(left) < _MATRIX_ERROR**2 * np.diag(free)
    bins = _bins_of(survey, spent)
    if bins:
        warn(
            f"The integral constraint leaves under {_MATRIX_ERROR:.0%} of the scatter in {bins}. "
            "That is no more than a window matrix's own error, which would then rule a fit. Leave "
            "those bins out by cut, or merge them with others by rebin."
        )


def _unconstrained(survey: Survey, left: float = 1.0) -> NDArray:
    """The covariance with no constraint. A series' first bins have a sum of their own.

    A share ``left`` of a variance may be all that is to remain of it under a constraint.
    """
    tabulated = mesh_bins(survey)
    if tabulated == survey.bins:
        return _sampled(MeshKernel(survey, tabulated), left)[0]
    counts = survey.observation.mode_counts[tabulated:]
    if np.any(counts < _FEW_MODES):
        warn(
            f"The covariance follows the mesh's own modes in only the first {tabulated} bins, and "
            f"a later one has {counts.min():.0f} modes. There an error bar may be off by 5%, and a "
            "correlation by 0.1. Rebin the result first, or measure with "
            f"{option('order', 'exact')}."
        )
    covariance, white = _sampled(Kernel(survey, survey.kernel), left)
    if survey.observation.on_modes:
        covariance = covariance + _scaled(survey, image_variance(survey), white, covariance)
    if not tabulated:
        return covariance
    rows = survey.rows_of(tabulated)
    lowest, _ = _sampled(MeshKernel(survey, tabulated), left)
    return changed(covariance, rows, covariance[np.ix_(rows, rows)], lowest)


def _sampled(kernel: Kernel, left: float) -> tuple[NDArray, NDArray]:
    """The four-point sum of a ``kernel``, for the field and for white noise."""
    covariance, white, uncertainty = four_point_sum(kernel, min(left / _LITTLE_LEFT, 1))
    uncertainty /= left
    if uncertainty > _LARGEST_NOISE:
        warn(
            f"The covariance's own sampling noise is {uncertainty / 2:.1%} in its worst error bar. "
            "Either that bin holds few pairs of randoms, or its power, with the shot noise, is far "
            "below the theory's peak. Use wider bins or more randoms, or cut it."
        )
    return covariance, white


def _scaled(survey: Survey, part: NDArray, white: NDArray, covariance: NDArray) -> NDArray:
    """A ``part`` for ``white`` noise, scaled in each bin to the field of a ``covariance``."""
    scale = np.zeros_like(covariance)
    for rows in np.arange(survey.rows).reshape(-1, survey.bins).T:
        block = np.ix_(rows, rows)
        scale[block] = transport(white[block], covariance[block])
    return scale @ part @ scale.T


def _nodes(survey: Survey, k_max: float, functions: Callable[[float], int]) -> Nodes:
    """Nodes for waves up to ``k_max``, or the finest that can be afforded.

    ``functions`` gives the number of rows in each pole, if the nodes resolve some wavenumber.
    """
    spacing = min(_WELL_RESOLVED / k_max, survey.diameter / _FEWEST_ACROSS)
    spacing = max(spacing, survey.diameter / _MOST_NODES)
    while True:
        nodes = Nodes(survey, spacing)
        work = len(survey.poles) * functions(RESOLVED / spacing) * len(nodes) ** 3
        if len(nodes) <= _MOST_NODES and work <= _MOST_WORK:
            return nodes
        spacing *= max(np.cbrt(len(nodes) / _MOST_NODES), 1.04)


def _constrained(survey: Survey) -> NDArray:
    """The covariance under a ``survey``'s constraint."""
    if not survey.observation.wavenumber:
        return _less_long_waves(survey)
    tops = survey.observation.edges[1:]
    nodes = _nodes(survey, tops[-1], lambda k: int(np.sum(tops <= k)))
    bins = int(np.sum(tops <= RESOLVED / nodes.spacing))
    if not bins:
        return _less_long_waves(survey)
    covariance, rows = _unconstrained(survey), survey.rows_of(bins)
    if survey.constraint.kind == RADIAL and bins < survey.bins:
        removed = radial_variance(own_kernels(survey, survey.bins))
        removed[np.ix_(rows, rows)] = 0
        covariance = covariance - removed
    # A constraint may leave a hundredth of a variance. So its effect is taken as a ratio, in which
    # the noise of the sum and the coarseness of the nodes both cancel.
    free, left = nodes.covariances(own_kernels(survey, bins))
    _name_spent_bins(survey, rows, free, left)
    return changed(covariance, rows, free, left)


def _less_long_waves(survey: Survey) -> NDArray:
    """The same where nodes resolve no whole bin, as of xi, but only the long waves of each."""

    def functions(k: float) -> int:
        return min(int(k * survey.kernel.reach / np.pi) + _SPARE_FUNCTIONS, survey.bins)

    nodes = _nodes(survey, 1 / survey.observation.finest_scale, functions)
    k_cut = RESOLVED / nodes.spacing
    resolved = survey.kernel.long_waves(survey.poles, k_cut, survey.diameter)
    # So few functions span the long waves of all the bins.
    by_pole = resolved.values.swapaxes(0, 1).astype(float)
    weighted = by_pole[:, :-1] * np.sqrt(np.diff(resolved.edges**3))[:, None]
    rough = four_point_sum(Kernel(survey, survey.kernel), _ROUGH).covariance
    sizes = error_bars(rough).reshape(-1, 1, survey.bins)
    axes = np.linalg.svd(weighted / sizes, full_matrices=False)[2][:, : functions(k_cut)]
    axes = survey.comm.bcast(axes)  # whose signs are arbitrary
    basis = (by_pole / sizes @ axes.swapaxes(1, 2)).swapaxes(0, 1)
    kernel = Kernel(survey, Table(np.ascontiguousarray(basis, np.float32), resolved.reach))
    free, constrained = nodes.covariances([kernel])
    mixing = block_diag(*axes * sizes)
    removed = mixing.T @ (free - constrained) @ mixing
    if survey.constraint.kind == RADIAL:
        removed += radial_variance(own_kernels(survey, survey.bins))
        removed -= radial_variance([Kernel(survey, resolved)])
    left = max(1 - np.max(np.diag(removed) / sizes.ravel() ** 2), _LEAST_LEFT)
    return _unconstrained(survey, left) - removed
