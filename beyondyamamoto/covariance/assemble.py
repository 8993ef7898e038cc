"""The whole covariance: the four-point sum, corrected for a constraint and for a mesh's modes."""

from __future__ import annotations

from typing import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ..options.exceptions import warn
from ..window.constraint import RADIAL
from .four_points import four_point_sum
from .mesh_kernel import bins_within, mesh_excess
from .nodes import RESOLVED, Nodes
from .shells import radial_variance
from .survey import Survey
from .tables import Table

_MOST_NODES = 2000
_MOST_WORK = 40 * _MOST_NODES**3  # rows times nodes cubed
_FEWEST_ACROSS = 12  # nodes, in the survey's diameter
_WELL_RESOLVED = 1.0  # k times the nodes' spacing: closer nodes gain nothing
_FEW_MODES = 1500  # that are summed on the nodes, times the directions of a series
_SPARE_FUNCTIONS = 3  # beyond one for each half wave
# Added to the eigenvalues of a correlation matrix before it is inverted, so that combinations of
# bins which hardly vary do not magnify the sampling noise.
_DAMPING = 0.05
_LEAST_EIGENVALUE = 1e-8
_LARGEST_NOISE = 0.04  # in a variance: at 2.5 sigma, 5% in an error bar


def covariance_root(survey: Survey, constraint: str | None) -> NDArray:
    """R (rows, rows), such that R R^T is a ``survey``'s covariance under a ``constraint``.

    It is collective.
    """
    sampled = four_point_sum(survey)
    if sampled.uncertainty > _LARGEST_NOISE:
        warn(
            f"The covariance's own sampling noise is {sampled.uncertainty / 2:.1%} in its worst "
            "error bar. Either that bin holds few pairs of randoms, or its power, with the shot "
            "noise, is far below the theory's peak. Use wider bins or more randoms, or cut it."
        )
    covariance, summed = sampled.covariance, 0
    on_modes = survey.observation.on_modes
    if on_modes or constraint:
        correct = _correct_power if survey.observation.wavenumber else _correct_correlation
        covariance, summed = correct(survey, covariance, constraint)
    if on_modes:
        # The excess is that of white noise. Each bin's multipoles are scaled to the field's.
        by_bin = np.arange(survey.rows).reshape(-1, survey.bins).T
        blocks = [np.ix_(rows, rows) for rows in by_bin]
        scale = np.zeros_like(covariance)
        for block in blocks:
            scale[block] = _transport(sampled.white[block], covariance[block])
        excess = scale @ mesh_excess(survey) @ scale.T
        excess[np.ix_(*[survey.rows_of(summed)] * 2)] = 0
        covariance = covariance + excess
    # Rounding and sampling may leave an eigenvalue just below 0.
    root = _matrix_function(covariance, lambda x: np.sqrt(np.maximum(abs(x), _LEAST_EIGENVALUE)))
    return survey.comm.bcast(_errors(covariance)[:, None] * root)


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


def _correct_power(
    survey: Survey, covariance: NDArray, constraint: str | None
) -> tuple[NDArray, int]:
    """The ``covariance`` with its lowest bins from nodes, and how many have the mesh's modes."""
    observation = survey.observation
    few = bins_within(survey, _FEW_MODES) if observation.on_modes else 0
    tops = observation.edges[1 : None if constraint else few + 1]
    if not len(tops):
        return covariance, 0
    nodes = _nodes(survey, tops[-1], lambda k: int(np.sum(tops <= k)))
    bins = int(np.sum(tops <= RESOLVED / nodes.spacing))
    kernel = survey.kernel
    if constraint == RADIAL and bins < survey.bins:
        resolved = Table(kernel.values * (np.arange(survey.bins) < bins), kernel.reach)
        covariance = covariance - _unresolved_radial(survey, resolved)
    if not bins:
        return covariance, 0
    lowest = Table(np.ascontiguousarray(kernel.values[:, :, :bins]), kernel.reach)
    plain, true = nodes.covariances(lowest, constraint, min(few, bins))
    # A constraint may leave a hundredth of a variance. So the correction is taken as a ratio, in
    # which the noise of the sum and the coarseness of the nodes both cancel.
    rows = np.ix_(*[survey.rows_of(bins)] * 2)
    change = np.eye(survey.rows)
    change[rows] = _transport(plain, true)
    covariance = change @ covariance @ change.T
    covariance[rows] += true - change[rows] @ plain @ change[rows].T
    return covariance, min(few, bins)


def _correct_correlation(
    survey: Survey, covariance: NDArray, constraint: str | None
) -> tuple[NDArray, int]:
    """The ``covariance`` less what a ``constraint`` removes. Every bin holds some long waves."""

    def functions(k: float) -> int:
        return min(int(k * survey.kernel.reach / np.pi) + _SPARE_FUNCTIONS, survey.bins)

    nodes = _nodes(survey, 1 / survey.observation.finest_scale, functions)
    k_cut = RESOLVED / nodes.spacing
    resolved = survey.kernel.long_waves(survey.poles, k_cut, survey.diameter)
    if constraint == RADIAL:
        covariance = covariance - _unresolved_radial(survey, resolved)
    # So few functions span the long waves of all the bins.
    by_pole = resolved.values.swapaxes(0, 1).astype(float)
    weighted = by_pole[:, :-1] * np.sqrt(np.diff(resolved.edges**3))[:, None]
    sizes = _errors(covariance).reshape(-1, 1, survey.bins)
    axes = np.linalg.svd(weighted / sizes, full_matrices=False)[2][:, : functions(k_cut)]
    basis = (by_pole / sizes @ axes.swapaxes(1, 2)).swapaxes(0, 1)
    plain, true = nodes.covariances(Table(basis.astype(np.float32), resolved.reach), constraint, 0)
    mixing = block_diag(*axes * sizes)
    return covariance + mixing.T @ (true - plain) @ mixing, 0


def _unresolved_radial(survey: Survey, resolved: Table) -> NDArray:
    """What the radial constraint removes, in waves beyond those of the kernel ``resolved``."""
    whole, long_waves = radial_variance(survey, [survey.kernel, resolved])
    return whole - long_waves


def _errors(covariance: NDArray) -> NDArray:
    """The roots of the variances. A row that does not vary, as if empty, gets a small one."""
    errors = np.sqrt(abs(np.diag(covariance)))
    return np.where(errors, errors, _LEAST_EIGENVALUE * errors.max() or 1)


def _matrix_function(covariance: NDArray, function: Callable[[NDArray], NDArray]) -> NDArray:
    """A ``function`` of the correlation matrix of a ``covariance``."""
    errors = _errors(covariance)
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    return vectors * function(values) @ vectors.T


def _transport(old: NDArray, new: NDArray) -> NDArray:
    """T such that T ``old`` T^T is about ``new``, and which mixes the rows as little as it can."""
    whitening = _matrix_function(old, lambda x: (abs(x) + _DAMPING) ** -0.5) / _errors(old)
    return (
        _errors(new)[:, None]
        * _matrix_function(new, lambda x: (abs(x) + _DAMPING) ** 0.5)
        @ whitening
    )
