"""The parts of a result, each as a `Statistic`, and the expected value of each.

A statistic is a kernel between two selections. Its expected value is the sum over pairs of the
kernel times xi, less what an integral constraint removes.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from .accuracy import Accuracy
from .constraints.sums import constrained_sums
from .kernels.statistic import Statistic, kernel_of
from .messages import option, warn
from .parallel.machine import one_blas_thread
from .results.matrix_file import joined_matrix_attrs
from .results.measurement import Measurement
from .results.rows import Rows
from .results.views import measurement_of
from .results.window_matrix import WindowMatrix
from .survey.catalog import remembered
from .survey.regions import RADIAL, Constraint, shares_of_parts
from .theory.multipoles import Theory

_RECORDED_ATTRS = ("los", "order", "series", "cell_offset", "norm", "theta_cut")
_SAME_SHARE = 0.15  # of the randoms with this part's redshifts: regions' weights explain that much


class Parts:
    """The parts of a ``result``, on their way to a matrix. The other parameters are the user's."""

    def __init__(
        self, result: Any, constraint: Constraint, randoms: Any, randoms2: Any, accuracy: Any
    ) -> None:
        if not isinstance(accuracy, (Accuracy, type(None))):
            raise TypeError(f"accuracy={accuracy!r} must be a beyondyamamoto.Accuracy")
        self.measurement = measurement = measurement_of(result)
        self.constraint, self.accuracy = constraint, accuracy or Accuracy.current()
        count = len(measurement.records)
        if constraint.across_parts and not measurement.is_join:
            raise ValueError(
                f"{option('shared_regions', True)} is for a join, whose parts show how each region "
                f"is shared. For this one part, give {option('shared_regions')} its share of each "
                "region's galaxies"
            )
        if constraint.shares and count > 1:
            raise ValueError(
                "each part of this join has its own share of a region, so give "
                f"{option('shared_regions', True)}. If the regions reach beyond all the parts, "
                "make each part's matrix with its own shares, and join those"
            )
        self._given = list(
            zip(
                _for_each_part("randoms", randoms, count),
                _for_each_part("randoms2", randoms2, count),
            )
        )
        self._results, parts = zip(*result._leaves(measurement))
        self.kernels = [kernel_of(part, result.comm, self.accuracy) for part in parts]

    def read(self, trust_earlier: bool = False) -> list[Statistic]:
        """Each part with its randoms. ``trust_earlier`` is as for `Modelled._selections`."""
        statistics = []
        for result, kernel, given in zip(self._results, self.kernels, self._given):
            records = kernel.measurement.attrs["randoms.records"]
            ends = result._selections(
                records, given, self.constraint.regions, self.accuracy.objects, trust_earlier
            )
            self.constraint.check_names(ends)
            statistics.append(
                Statistic(kernel, ends[0], ends[-1], self.constraint, result._from_randoms)
            )
        return statistics

    def statistics(
        self, theory: Theory | None = None, trust_earlier: bool = False
    ) -> list[Statistic]:
        """The same with their shares of any regions, after the checks on any ``theory``."""
        for kernel in self.kernels:
            if theory is not None:
                kernel.check_theory(theory)
            kernel.name_omissions()
        statistics = self.read(trust_earlier)
        if self.constraint.across_parts:
            constraints = map(self.constraint.with_shares, region_shares_of(statistics))
            statistics = [
                replace(each, constraint=own) for each, own in zip(statistics, constraints)
            ]
        for statistic in statistics:
            _check_shuffling(statistic)
        return statistics

    def multipole_matrix(
        self, statistics: list[Statistic], theory: Theory, poles: tuple[int, ...]
    ) -> WindowMatrix:
        """The matrix from some ``poles`` of a ``theory`` to the join of the ``statistics``."""
        matrices = []
        for statistic in statistics:
            response = remembered_response(statistic, theory)
            own_kind = isinstance(statistic.kernel.multipoles(theory.edges, poles), type(theory))
            attrs = {"theory": "multipoles" if own_kind else "power"}
            columns = theory.columns(response.sums, poles)
            matrices.append(matrix_of(statistic, response, columns, theory.edges, poles, attrs))
        return joined_like(self.measurement, iter(matrices))


class _Response(NamedTuple):
    """The expected measurement.

    Attributes
    ----------
    sums : ndarray, (rows, shapes, theory bins)
        For a unit of each shape's theory in each of its bins.
    offset : ndarray, (rows,)
        With no theory at all.
    weights : ndarray, (bins, poles, poles)
        Of this part in a join.
    """

    sums: NDArray
    offset: NDArray
    weights: NDArray


def response_of(statistic: Statistic, theory: Theory) -> _Response:
    """The expected value of a ``statistic`` for a ``theory``. Collective."""
    with one_blas_thread():
        sums = statistic.pair_sums(theory)
        offset = statistic.kernel.self_pair_sums(statistic.first, statistic.second)
        if (
            statistic.constraint.kind is None
            or statistic.first.velocity & statistic.second.velocity
        ):
            sums = sums[..., :-1]
        else:
            sums, lost_noise = constrained_sums(statistic, theory, sums)
            offset = offset + lost_noise
        return _Response(
            statistic.normalise(sums), statistic.normalise(offset), statistic.join_weights
        )


def remembered_response(statistic: Statistic, theory: Theory) -> _Response:
    """The same, made only the first time. The key holds only what is alike on every rank."""
    regions = [
        (end.region_names, end.region_numbers) for end in (statistic.first, statistic.second)
    ]
    of_theory = (type(theory), theory.shapes, theory.edges.tobytes())
    key = (statistic.kernel.key, statistic.constraint, *regions, of_theory)
    return remembered(statistic.kept, key, partial(response_of, statistic, theory))


def rows_of(statistic: Statistic, weights: NDArray) -> Rows:
    return Rows.of(statistic.kernel.measurement, statistic.kernel.poles, weights)


def matrix_attrs(statistic: Statistic, of_theory: dict[str, Any]) -> dict[str, Any]:
    """What a matrix records: the options of the measurement, its theory and its constraint."""
    known = statistic.kernel.measurement.attrs
    recorded = {name: known[name] for name in _RECORDED_ATTRS if name in known}
    return {**recorded, **of_theory, **statistic.constraint.attrs()}


def matrix_of(
    statistic: Statistic,
    response: _Response,
    columns: NDArray,
    edges: NDArray,
    poles: tuple[int, ...],
    attrs: dict[str, Any],
) -> WindowMatrix:
    """The matrix of one part, with these ``columns`` for the theory's ``edges`` and ``poles``."""
    whole = np.column_stack([columns.reshape(len(columns), -1), response.offset])
    whole = statistic.kernel.reported(whole, poles)
    matrix = WindowMatrix.of(
        rows_of(statistic, response.weights), whole, matrix_attrs(statistic, attrs)
    )
    matrix.theory_edges, matrix.theory_poles, matrix.comm = edges, poles, statistic.comm
    return matrix


def joined_like(measurement: Measurement, matrices: Iterator[WindowMatrix]) -> WindowMatrix:
    """The ``matrices`` of a ``measurement``'s parts, joined as those were."""
    if not measurement.is_join:
        return next(matrices)
    return WindowMatrix.joined(
        [joined_like(part, matrices) for part in measurement.parts], measurement
    )


def attrs_joined_like(measurement: Measurement, attrs: Iterator[dict[str, Any]]) -> dict[str, Any]:
    """The same for the ``attrs`` of the parts' covariances."""
    if not measurement.is_join:
        return next(attrs)
    return joined_matrix_attrs([attrs_joined_like(part, attrs) for part in measurement.parts])


def _for_each_part(name: str, randoms: Any, count: int) -> list[Any]:
    """The user's ``randoms`` under this ``name``, as one for each of ``count`` joined parts."""
    if randoms is None:
        return [None] * count
    listed = list(randoms) if isinstance(randoms, (list, tuple)) else [randoms]
    if len(listed) != count:
        raise ValueError(
            f"this result has {count} part(s), each with its own randoms, but {option(name)} has "
            f"{len(listed)}; give a list with those of each part, in the order of the join"
        )
    return listed


def region_shares_of(statistics: Sequence[Statistic]) -> list[dict[str, float]]:
    """Each part's share of the first tracer's galaxies in each of its regions."""
    galaxies = []
    for statistic in statistics:
        alpha, selection = statistic.kernel.measurement.attrs["alpha"], statistic.first
        galaxies.append(
            {name: alpha * n for name, n in zip(selection.region_names, selection.region_numbers)}
        )
    return shares_of_parts(galaxies)


def _check_shuffling(statistic: Statistic) -> None:
    """Warn if a ``statistic``'s constraint is not the one that its randoms' redshifts show."""
    inputs, constraint = statistic.kernel.record.inputs, statistic.constraint
    if statistic.first.velocity and statistic.second.velocity:
        return
    if inputs.shuffled_randoms and constraint.kind != RADIAL:
        warn(
            "The randoms of this result have the data's redshifts, which removes the longest "
            "radial waves, by tens of percent of the power on the survey's own scale. The "
            f"matrix leaves that out; give {option('integral_constraint', RADIAL)}."
        )
    found, selection = inputs.shuffled_share, statistic.first
    stated = np.average(constraint.shares_in(selection), weights=selection.region_numbers)
    differs = found and abs(found - stated) > _SAME_SHARE
    if differs and constraint.kind == RADIAL and not selection.velocity:
        warn(
            f"About {found:.0%} of the randoms have the redshift of one of this result's own "
            f"galaxies, but the radial constraint is made for {stated:.0%}, and its size goes "
            "as that share. Where redshifts were drawn over several parts of a survey, as "
            "DESI's are over both caps, make the matrix from the join of those parts with "
            f"{option('shared_regions', True)}, or give {option('shared_regions')} this "
            "part's share of each region. Otherwise omit it."
        )
