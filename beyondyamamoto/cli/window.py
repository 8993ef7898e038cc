"""The command that makes a saved result's window matrix, from its randoms' files."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any, Iterable, NamedTuple, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING, USUAL_POLES, check_bin_count, checked_edges, positive
from ..files.formula import Formula
from ..kernels.correlation import QUIET_K
from ..kernels.power import THEORY_REACH
from ..results import WindowMatrix, is_power, join
from ..results.record import leaf_attrs
from ..results.views import measurement_of
from ..theory.cosmology import LinearTheory
from ..theory.multipoles import THEORY_K_MAX
from .groups import run_on_all_ranks
from .messages import Progress, Status, flag
from .saved_result import (
    Part,
    constraint_options,
    naming_cosmology,
    open_result,
    read_parts,
    write_matrix,
)

_K_STEP = 0.001  # h/Mpc
_K_FUNDAMENTALS = 6  # of the box, by which the theory goes past the last edge at least
_XI_K_EVEN = 0.5  # h/Mpc: for the linear matrix of xi, the bins widen from here
_R_STEP = 1.0  # Mpc/h
_R_CELLS = 3  # past the last edge, which covers the mesh's smoothing
_FAR_BINS = 50

AUTO = "auto"
_DEFAULTS = {"bias": [], "growth_rate": [AUTO], "alpha": ["0"], "growth": ["1"]}
_DEFAULTS["hubble"] = [AUTO]
_BIASES = ("magnification", "evolution")  # from which alpha follows


def run(args: Namespace) -> int:
    """Write the matrix that ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _write_window(args, progress))


def _write_window(args: Namespace, progress: Progress) -> int:
    check_linear_flags(args)
    if args.bias and args.from_power:
        raise ValueError("--bias takes the linear P(k), and --from-power its multipoles; give one")
    result = open_result(args)
    edges = _theory_edges(args, result)

    def make() -> WindowMatrix:
        constraint = constraint_options(args)
        parts = read_parts(args, result, progress)
        # Each part is read only in its turn, unless the shares of their regions need them all.
        requests: Iterable[_Request] = (_request(args, part, edges, constraint) for part in parts)
        if constraint["shared_regions"] and "parts" in result.attrs:
            requests = _with_shares(result, list(requests), constraint)
        matrices = [_matrix(args, request, edges) for request in requests]
        return join(matrices) if "parts" in result.attrs else matrices[0]

    matrix = write_matrix(make, args.output, progress)
    columns = f"theory multipoles {' '.join(map(str, matrix.theory_poles))}"
    progress.say(
        f"wrote {args.output}: {'the linear P(k)' if args.bias else columns} in "
        f"{len(edges) - 1} bins from {edges[0]:g} to {edges[-1]:.4g}"
    )
    return Status.DONE


def _theory_edges(args: Namespace, result: Any) -> NDArray:
    if args.edges is not None:
        return checked_edges("edges", args.edges)
    (own,) = result.poles.edges.values()
    top = None if args.max is None else positive("--max", args.max)
    step = None if args.step is None else positive("--step", args.step)
    in_k = args.bias or args.from_power
    if step or top:
        usual = _K_STEP if in_k or is_power(result) else _R_STEP
        widening = result.attrs.get("theta_cut") if is_power(result) else in_k
        evenly = own[-1] if is_power(result) else _XI_K_EVEN
        check_bin_count(
            (evenly if widening else top or own[-1]) / (step or usual), "--step and --max"
        )
    # If a matrix of xi takes bins of k, those are even at first and then widen.
    if in_k and not is_power(result):
        top = top or QUIET_K
        even = np.arange(0, min(top, _XI_K_EVEN), step or _K_STEP)
        return np.unique([*even, *np.geomspace(min(top, _XI_K_EVEN), top, _FAR_BINS)])
    # A spectrum's theory reaches past its last bin, and under a cut on angles much further.
    if is_power(result):
        step = step or _K_STEP
        margin = (
            _K_FUNDAMENTALS * 2 * np.pi / np.min([a["BoxSize"] for a in leaf_attrs(result.attrs)])
        )
        reach = max(THEORY_REACH * own[-1], own[-1] + margin)
        if result.attrs.get("theta_cut") and (top or THEORY_K_MAX) > reach + step:
            even = step * np.arange(np.ceil(reach / step))
            return np.append(
                even, np.geomspace(even[-1] + step, top or THEORY_K_MAX, 2 * _FAR_BINS)
            )
        return step * np.arange(np.ceil((top or reach) / step - SINGLE_ROUNDING) + 1)
    # Each of the result's own edges is kept, so that no theory bin straddles one.
    step = step or _R_STEP
    top = top or own[-1] + _R_CELLS * max(result.attrs.get("resolution", 0), step)
    breaks = np.unique([0, *own[own < top], top])
    counts = np.ceil(np.diff(breaks) / step - SINGLE_ROUNDING).astype(int)
    pieces = [np.linspace(a, b, count + 1)[1:] for a, b, count in zip(breaks, breaks[1:], counts)]
    depths = [record.inputs.distances for record in measurement_of(result).records]
    if args.integral_constraint and args.max is None and all(depths):
        diameter = max(2 * np.max(depths), 2 * top)  # the constraint averages over every pair
        pieces.append(np.geomspace(top, diameter, _FAR_BINS + 1)[1:])
    return np.concatenate([[0], *pieces])


class _Request(NamedTuple):
    """A part, and the options of its matrix."""

    part: Part
    options: dict[str, Any]


def _request(args: Namespace, part: Part, edges: NDArray, constraint: dict[str, Any]) -> _Request:
    options = dict(constraint)
    if args.bias:
        options.update(linear_arguments(args, part.linear_theories(edges)))
    options.update(zip(["randoms", "randoms2"], part.take_randoms()))
    return _Request(part, options)


def _with_shares(
    result: Any, requests: list[_Request], constraint: dict[str, Any]
) -> list[_Request]:
    """The ``requests`` for the parts of a joined ``result``, each with its regions' shares."""
    if constraint["shared_regions"] is not True:
        raise ValueError("each part of a join has its own shares, so give --shared-regions alone")
    randoms = {
        name: [each.options.get(name) for each in requests] for name in ("randoms", "randoms2")
    }
    with naming_cosmology([each.part for each in requests]):
        shares = result.region_shares(constraint["regions"], **randoms)
    return [
        _Request(part, {**options, "shared_regions": own})
        for (part, options), own in zip(requests, shares)
    ]


def _matrix(args: Namespace, request: _Request, edges: NDArray) -> WindowMatrix:
    part, options = request
    with naming_cosmology([part]):
        if args.bias:
            return part.result.linear_matrix(edges, **options)
        return part.result.window_matrix(
            edges, args.poles or _default_poles(part.result), from_power=args.from_power, **options
        )


def _default_poles(result: Any) -> list[int]:
    measurement = measurement_of(result)
    two_tracers = measurement.records[0].tracers == 2
    odd = [ell for ell in measurement.observable.poles if ell % 2 and two_tracers]
    return sorted([*USUAL_POLES, *odd])


def check_linear_flags(args: Namespace) -> None:
    """Refuse those that are nonsense, before any file is read."""
    for name in (*_DEFAULTS, *_BIASES, "f_nl", "p"):
        if args.bias is None and getattr(args, name) is not None:
            raise ValueError(f"{flag(name)} is for linear theory, which needs --bias")
    if args.alpha and (args.magnification or args.evolution):
        raise ValueError("--magnification and --evolution give alpha, so omit --alpha")
    for name in (*_DEFAULTS, *_BIASES):
        texts = getattr(args, name) or []
        if len(texts) > 2:
            raise ValueError(f"{flag(name)} takes one value, or one for each of two tracers")
        for text in texts:
            if (text != AUTO or name in ("bias", *_BIASES)) and Formula(text).columns - {"z"}:
                raise ValueError(f"{flag(name)} {text} must be a number, or arithmetic on z")
    if args.p is not None and args.f_nl is None:
        raise ValueError("--p sets the bias of --f-nl, which is not given")


def linear_arguments(
    args: Namespace, theories: list[LinearTheory], tracers: Sequence[int] = (0, 1)
) -> dict[str, Any]:
    """The arguments that ``args`` gives, for the ``theories`` at the ends of a pair.

    ``tracers`` says whether each end takes a flag's first value or its second.
    """
    ends = [theories[0], theories[-1]]
    arguments = {}
    for name, default in _DEFAULTS.items():
        texts = getattr(args, name) or default
        arguments[name] = [_value(name, texts[-n], end) for n, end in zip(tracers, ends)]
    for number, end in enumerate(ends if args.magnification or args.evolution else ()):
        given = {name: getattr(args, name) for name in _BIASES if getattr(args, name)}
        biases = {name: _value(name, texts[-tracers[number]], end) for name, texts in given.items()}
        arguments["alpha"][number] = partial(end.alpha, **biases)
    if args.f_nl is not None:
        p = 1.0 if args.p is None else args.p
        both = [end.local_bias(bias, args.f_nl, p) for end, bias in zip(ends, arguments["bias"])]
        arguments["scale_dependent_bias"] = [[amplitude for amplitude, _ in both], both[0][1]]
    return arguments


def _value(name: str, text: str, theory: LinearTheory) -> Any:
    if text == AUTO:
        return getattr(theory, name)
    formula = Formula(text)

    def at(r: NDArray) -> NDArray:
        return formula({"z": theory.redshift(r)}, len(r))

    return at if formula.columns else float(formula({}, 1)[0])
