"""From a user's results and theories to their Gaussian covariance."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from .accuracy import Accuracy
from .checks import checked_edges, checked_theory_edges, ordered_poles
from .covariance.assemble import checked_factor, covariance, fitted_factor
from .covariance.fields import Field, Fields, Link, distinct_fields, fields_of, find_pair
from .kernels.statistic import Statistic
from .messages import named, on_root, option
from .parallel.machine import one_blas_thread
from .parts import Parts, attrs_joined_like, matrix_attrs, rows_of
from .results.covariance import GaussianCovariance
from .results.measurement import Measurement
from .results.rows import Rows
from .results.stacking import JointCovariance, stack
from .results.views import measurement_of
from .survey.overlap import overlap
from .survey.regions import Constraint, checked_constraint
from .theory.any_function import AnyFunction
from .theory.fitted import check_total_power, checked_theory, default_edges, fitted_theory
from .theory.multipoles import PowerBins, PowerMultipoles


class _Theory(NamedTuple):
    """One that the user has given, checked.

    Attributes
    ----------
    values : ndarray or callable or None
        P_l in increasing order, or a function, or None if it is to be fitted.
    edges, poles
        Of P_l, the latter as the user has ordered them.
    result : int
        The number of the result that it is about.
    ends : tuple of int
        Which of that result's two fields it is between.
    """

    values: Any
    edges: NDArray
    poles: tuple[int, ...]
    result: int
    ends: tuple[int, int] = (0, 1)

    @property
    def as_given(self) -> NDArray | None:
        """P_l in the user's order."""
        order = [sorted(self.poles).index(ell) for ell in self.poles]
        return None if callable(self.values) else self.values[order]


def _checked(k_edges: Any, given: Any, poles: Any, number: int, one_field: bool) -> _Theory:
    """The theory that is ``given`` for a result's ``number``. ``one_field`` has no odd poles."""
    poles = ordered_poles(poles)
    if 0 not in poles:
        raise ValueError(f"{option('poles', poles)} must be 0 and any other multipoles")
    even = tuple(ell for ell in poles if ell % 2 == 0)
    if given is None or callable(given):
        edges = default_edges() if k_edges is None else checked_theory_edges(k_edges)
        return _Theory(given, edges, even, number)
    if k_edges is None:
        raise ValueError(f"{option('theory')} needs the edges of its bins, {option('k_edges')}")
    edges = checked_edges("k_edges", k_edges)
    if one_field and _size(given) == len(even) * (len(edges) - 1):
        poles = even
    values = checked_theory(edges, poles, given)
    if one_field and values[np.sort(poles) % 2 == 1].any():
        raise ValueError(
            f"{option('poles', poles)} must be 0 and any other even multipoles for a field with "
            "itself, or the theory's odd ones must be 0"
        )
    return _Theory(values, edges, poles, number)


def _size(values: Any) -> int:
    """The number of some ``values``, which may be nested unevenly."""
    return sum(map(_size, values)) if isinstance(values, (list, tuple)) else np.size(values)


def covariance_of_one(
    result: Any,
    k_edges: Any,
    theory: Any,
    poles: Any,
    constraint: Constraint,
    randoms: Sequence[Any],
    accuracy: Accuracy | None,
    noise_factor: Any,
) -> GaussianCovariance:
    """The method ``gaussian_covariance`` of a ``result``. The other parameters are its own."""
    one_field = _is_one_field(result)
    entries = len(theory) if isinstance(theory, (list, tuple)) or np.ndim(theory) else 0
    of_one = len(ordered_poles(poles)) * (np.size(k_edges) - 1)
    if one_field or entries != 3 or _size(theory) == of_one:
        theories = [_checked(k_edges, theory, poles, 0, one_field)]
    else:
        theories = [
            _checked(k_edges, given, poles, 0, ends != (0, 1))._replace(ends=ends)
            for given, ends in [(theory[2], (0, 1)), (theory[0], (0, 0)), (theory[1], (1, 1))]
        ]
    (made,), _ = _covariances(
        [result], ["this result"], theories, constraint, [randoms], accuracy, noise_factor
    )
    return made.checked()


def gaussian_covariance(
    results: Any,
    k_edges: ArrayLike | None = None,
    theory: Sequence[Any] | None = None,
    integral_constraint: bool | str = False,
    *,
    poles: Any = (0, 2, 4),
    shot_noise_factor: Any = 1,
    regions: str | None = None,
    shared_regions: Any = False,
    randoms: Sequence[Any] | None = None,
    randoms2: Sequence[Any] | None = None,
    accuracy: Accuracy | None = None,
) -> JointCovariance:
    """The joint covariance of several results, if their fields are Gaussian. All ranks take part.

    Every two of their fields need a theory. So the results must include the spectrum of each
    tracer, and of each two. Other weightings of the same galaxies take the same theory.

    Parameters
    ----------
    results : list or dict or Stack
        Power spectra and correlation functions of one volume, or joins of the same parts.
    k_edges : array_like, (theory bins + 1,), optional
        The edges of the theories' bins in h/Mpc.
    theory : list, optional
        An entry for each result, between that result's own two fields. It is P_ℓ without shot
        noise, pole by pole, or a function as for ``expected``, or None for a smooth P_ℓ that is
        fitted to the result. If two results have the same fields, the first one's is used.
    integral_constraint, regions, shared_regions, accuracy : optional
        As for a result's ``window_matrix``. A constraint leaves a field of velocities alone.
    poles : sequence of int, or a list of those, default (0, 2, 4)
        The multipoles of every theory, or of each. An odd one enters by its imaginary part, and
        the theory of a field with itself may leave those out.
    shot_noise_factor : optional
        As for a result's ``gaussian_covariance``. One serves all the fields.
    randoms, randoms2 : list, optional
        For results that were loaded from files, what ``window_matrix`` would take for each.

    Returns
    -------
    JointCovariance
        Its rows are those of ``stack(results)``.
    """
    members = stack(results).members
    listed = list(members.values())
    for result in listed:
        if not hasattr(result, "gaussian_covariance"):
            raise TypeError(
                "a covariance needs results that were measured, or opened by beyondyamamoto.load, "
                f"not a {type(result).__name__}"
            )

    def for_each(name: str, given: Any) -> list[Any]:
        given = [None] * len(listed) if given is None else given
        given = [given.get(each) for each in members] if isinstance(given, dict) else given
        if not isinstance(given, (list, tuple, np.ndarray)) or len(given) != len(listed):
            raise ValueError(
                f"{option(name)} must be a list with an entry for each of the {len(listed)} results"
            )
        return list(given)

    each_has_own = not np.isscalar(poles) and not all(map(np.isscalar, poles))
    poles = for_each("poles", poles) if each_has_own else [poles] * len(listed)
    theories = [
        _checked(k_edges, given, poles[number], number, _is_one_field(listed[number]))
        for number, given in enumerate(for_each("theory", theory))
    ]
    constraint = checked_constraint(integral_constraint, regions, shared_regions)
    given = list(zip(for_each("randoms", randoms), for_each("randoms2", randoms2)))
    names = [f"result {number}" for number in range(1, len(listed) + 1)]
    made, whole = _covariances(
        listed, names, theories, constraint, given, accuracy, shot_noise_factor
    )
    return JointCovariance.of(dict(zip(members, (each.checked() for each in made))), whole)


def _is_one_field(result: Any) -> bool:
    return measurement_of(result).records[0].tracers != 2


def _covariances(
    results: Sequence[Any],
    names: Sequence[str],
    theories: Sequence[_Theory],
    constraint: Constraint,
    randoms: Sequence[Sequence[Any]],
    accuracy: Accuracy | None,
    noise_factor: Any,
) -> tuple[list[GaussianCovariance], NDArray]:
    """That of each of some ``results``, and the whole matrix of all their rows. Collective.

    The first ``theories`` are those of the results, in their order.
    """
    # Check all that can be checked, and read the randoms.
    _require_together(results, names)
    factor = checked_factor(noise_factor, results)
    accuracy = (accuracy or Accuracy.current()).for_covariance()
    models = [
        Parts(result, constraint, one, two, accuracy)
        for result, (one, two) in zip(results, randoms)
    ]
    statistics = []
    for model, theory in zip(models, theories):
        kernel, bins = model.kernels[0], None
        if theory.values is None and any(kernel.record.velocities or ()):
            raise ValueError(
                f"no theory can be fitted to velocities. Give {option('theory')}, such as a "
                "result's linear_correlation"
            )
        if not callable(theory.values):
            kernel.check_covariance_theory(theory.edges)
            bins = PowerBins(kernel.theory_shapes(theory.poles), theory.edges)
        statistics.append(model.statistics(bins))
    ends = [[fields_of(each, name) for each in own] for own, name in zip(statistics, names)]
    by_part = list(zip(*ends))
    for own in by_part:
        _require_theories(own, theories, distinct_fields(by_part[0])[1])

    # Fit the theories that were not given, and put the fields on common points.
    fitted = [theory.values is None for theory in theories]
    theories = [
        _completed(each, models[each.result], statistics[each.result], ends[each.result])
        for each in theories
    ]
    with one_blas_thread():
        parts = []
        for own, own_ends in zip(zip(*statistics), by_part):
            links = [_link(each, own[each.result], own_ends[each.result]) for each in theories]
            parts.append(Fields(own, own_ends, links))

    # Normalise the sums over pairs as each estimator does, and join each result's parts.
    size = len(parts) * parts[0].rows
    places = np.arange(size).reshape(len(parts), -1).T
    joined, operators = [], []
    for model, own, rows in zip(models, statistics, parts[0].split(places)):
        of_parts, to_join = Rows.joined(
            [rows_of(each, each.join_weights) for each in own], model.measurement
        )
        normalising = block_diag(*(each.normalise(np.eye(each.kernel.rows)) for each in own))
        joined.append(of_parts)
        operators.append(to_join @ normalising @ np.eye(size)[rows.T.ravel()])

    # Sum over the randoms, after the fit of any factor on the shot noise.
    def sums_at(factor: float) -> NDArray:
        for fields in parts:
            fields.noise_factor = factor
        with one_blas_thread():
            return covariance(parts, constraint.across_parts)

    if isinstance(factor, np.ndarray):
        shown = np.vstack([rows.to_shown() @ each for rows, each in zip(joined, operators)])
        factor = fitted_factor(lambda tried: shown @ sums_at(tried) @ shown.T, factor)
        factor = results[0].comm.bcast(factor)
    whole = sums_at(float(factor))
    whole_joined = np.vstack(operators) @ whole @ np.vstack(operators).T

    made = []
    for number, (model, theory, operator) in enumerate(zip(models, theories, operators)):
        about = {"theory": "multipoles", "fitted": fitted[number], "shot_noise_factor": factor}
        about.update({"theory": "function"} if callable(theory.values) else {})
        attrs = (matrix_attrs(each, about) for each in statistics[number])
        own_whole = operator @ whole @ operator.T
        one = GaussianCovariance.of(
            joined[number], own_whole, attrs_joined_like(model.measurement, attrs)
        )
        one.comm, one.theory = results[0].comm, theory.as_given
        one.theory_edges, one.theory_poles = (None, None) if one.theory is None else theory[1:3]
        made.append(one)
    return made, whole_joined


def _require_together(results: Sequence[Any], names: Sequence[str]) -> None:
    """Refuse some ``results``, of these ``names``, if they can have no joint covariance."""
    counts = [len(measurement_of(result).records) for result in results]
    for result, name, count in zip(results, names, counts):
        refuse_unserved(measurement_of(result))
        if MPI.Comm.Compare(result.comm, results[0].comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(
                f"{name} and {names[0]} have different communicators; measure or load them with "
                "the same comm="
            )
        if count != counts[0]:
            raise ValueError(
                f"{name} has {count} part(s), but {names[0]} has {counts[0]}. Join the same parts "
                "of the survey for each, in the same order"
            )


def _require_theories(
    ends: Sequence[Sequence[Field]], theories: Sequence[_Theory], expected: list[list[int]]
) -> None:
    """Refuse a part whose ``ends`` lack any ``theories``, or are not numbered as ``expected``."""
    fields, numbers = distinct_fields(ends)
    if numbers != expected:
        raise ValueError(
            "these results do not share their fields alike in every part of the survey. Join the "
            "parts of each in the same order"
        )
    known = [[ends[theory.result][end] for end in theory.ends] for theory in theories]
    for one in fields:
        for two in fields:
            find_pair((one, two), known)


def _completed(
    theory: _Theory, model: Parts, statistics: list[Statistic], ends: Sequence[Sequence[Field]]
) -> _Theory:
    """A ``theory`` after its fit or its check, for a ``model``'s ``statistics`` and ``ends``."""
    one, two = (ends[0][end] for end in theory.ends)
    if callable(theory.values) or (theory.values is not None and not one.same_tracer(two)):
        return theory
    sizes = [[_noise_and_volume(model, own[end]) for end in set(theory.ends)] for own in ends]
    noises, volumes = np.prod(sizes, axis=1).T ** (1 / len(sizes[0]))
    bins = PowerBins(model.kernels[0].theory_shapes(theory.poles), theory.edges)
    if theory.values is not None:
        check_total_power(PowerMultipoles(bins.shapes, bins.edges, theory.values), noises.min())
        return theory
    if theory.ends != (0, 1):
        raise ValueError(
            "a tracer's own theory cannot be fitted to a cross spectrum; give all three"
        )
    window = model.multipole_matrix(statistics, bins, bins.shapes.poles)
    noise = np.average(noises, weights=volumes)
    values = on_root(model.kernels[0].comm, lambda: fitted_theory(window, noise, volumes.sum()))
    return theory._replace(values=values)


def _noise_and_volume(model: Parts, field: Field) -> tuple[float, float]:
    """The shot noise of a ``model``'s ``field`` and its effective volume, in (Mpc/h)^3."""
    summary = field.selection.summary
    pairs = overlap(model.kernels[0].comm, summary, summary, rough=True).value
    if not pairs:
        raise ValueError(f"{named('randoms')} are too few to give a covariance")
    volume = summary.weight**2 / pairs
    return field.noise.total * volume, volume


def _link(theory: _Theory, statistic: Statistic, ends: Sequence[Field]) -> Link:
    """A ``theory`` in one part, which is of a ``statistic`` with these ``ends``. Collective."""
    one, two = (ends[end] for end in theory.ends)
    kernel, noise = statistic.kernel, statistic.noise
    if theory.ends != (0, 1):
        kept = statistic.kept.setdefault(("one end", theory.ends), {})
        statistic = replace(statistic, first=one.selection, second=one.selection, kept=kept)
        noise = one.noise
    if not callable(theory.values):
        multipoles = PowerMultipoles(
            kernel.theory_shapes(theory.poles), theory.edges, theory.values
        )
        return Link(one, two, multipoles, statistic.density, noise)
    even_only = one.same_tracer(two) and kernel.legendre.method.line_of_sight.symmetric
    function = AnyFunction.of(theory.values, statistic, even_only)
    return Link(one, two, function.tabulated(statistic.density), statistic.density, noise)


def refuse_unserved(measurement: Measurement) -> None:
    """Say so if a ``measurement`` can have no Gaussian covariance."""
    for record in measurement.records:
        if record.window_only:
            raise ValueError(
                "this result was measured without data, so it has no shot noise and no covariance"
            )
    odd = [ell for ell in measurement.observable.poles if ell % 2]
    one_field = measurement.records[0].tracers != 2
    if odd and one_field and measurement.method.line_of_sight.symmetric:
        raise ValueError(
            f"one tracer's odd multipoles are exactly 0 about this line of sight, so {odd} have no "
            "scatter and the covariance no inverse. Measure the even ones alone"
        )
