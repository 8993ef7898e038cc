"""The command that makes a saved result's Gaussian covariance, from its randoms' files."""

from __future__ import annotations

import re
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import USUAL_POLES
from ..error_bars import gaussian_covariance, refuse_unserved
from ..files.formats.text import read_curves
from ..messages import on_root, warn
from ..results.bins import bin_means
from ..results.measurement import Observable
from ..results.views import measurement_of
from ..theory.fitted import TURNOVER, default_edges
from .groups import run_on_all_ranks
from .jobs import check_output
from .messages import Progress, Status
from .reports import any_covariance
from .saved_result import (
    Part,
    constraint_options,
    naming_cosmology,
    open_result,
    read_parts,
    write_matrix,
)
from .window import AUTO, check_linear_flags, linear_arguments

_WAVENUMBERS = ("k_shell", "k", "kh", "k_h", "kmean", "k_mean", "keff", "k_eff", "kavg", "kmid")
_POLE = re.compile(r"(?:p|pk|power|ell|l)_?(?:l|ell)?[_=]?(\d+)|(mono|quad|hexa)(?:[a-z]*pole)?")
_POLE_OF_WORD = {"mono": 0, "quad": 2, "hexa": 4}
# Below a table's first row the power is taken to fall in proportion to k. That is nearly so below
# this, in h/Mpc, and quite wrong above the spectrum's turnover.
_FALLING = 0.003


def run(args: Namespace) -> int:
    """Write the covariance that ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _write_covariance(args, progress))


def _write_covariance(args: Namespace, progress: Progress) -> int:
    check_linear_flags(args)
    if args.bias and args.theory:
        raise ValueError("--bias and --theory each give the theory; give one")
    paths = [args.result, *(args.together_with or ())]
    if len(paths) > 1 and (args.randoms or args.randoms2):
        raise ValueError(
            "with --together-with, each result's randoms are read from the files that it records, "
            "so omit --randoms and --randoms2"
        )
    flags = {path.stem: Namespace(**{**vars(args), "result": path}) for path in paths}
    if len(flags) < len(paths):
        raise ValueError("the results are named as their files are, so those need different names")
    results = {name: open_result(own) for name, own in flags.items()}
    measurements = list(map(measurement_of, results.values()))
    for measurement in measurements:
        refuse_unserved(measurement)
    two_tracers = len(paths) == 1 and measurements[0].records[0].tracers == 2
    if args.theory and len(args.theory) not in {len(paths), 3 if two_tracers else 0}:
        raise ValueError("give --theory once for each result, or three times for two tracers")

    def make() -> Any:
        factor = on_root(MPI.COMM_WORLD, lambda: _noise_factor(args))
        edges, theories, poles = None, None, [args.poles or USUAL_POLES] * len(paths)
        if args.theory:
            observables = [each.observable for each in measurements] * len(args.theory)
            tables = on_root(MPI.COMM_WORLD, lambda: _read_theories(args, observables))
            (edges, *_), theories, poles = map(list, zip(*tables))
        parts = [list(read_parts(flags[name], each, progress)) for name, each in results.items()]
        if args.bias:
            theories = _linear_correlations(args, [own[0] for own in parts])
        options = {**constraint_options(args), "shot_noise_factor": factor}
        with naming_cosmology(parts[0]):
            randoms = [[part.take_randoms() for part in own] for own in parts]
            first = [[each[0] for each in own] for own in randoms]
            second = [[each[1] for each in own] if own[0][1:] else None for own in randoms]
            if len(paths) > 1:
                options.update(poles=poles, randoms=first, randoms2=second)
                return gaussian_covariance(results, edges, theories, **options)
            theory = theories[0] if theories and len(theories) == 1 else theories
            options.update(randoms=first[0], randoms2=second[0])
            return results[args.result.stem].gaussian_covariance(
                edges, theory, poles[-1], **options
            )

    covariance = write_matrix(make, args.output, progress)
    factor = next(iter(getattr(covariance, "members", {0: covariance}).values())).attrs[
        "shot_noise_factor"
    ]
    otherwise = "linear theory" if args.bias else "a smooth fit to them"
    progress.say(
        f"wrote {args.output}: the Gaussian covariance of {len(covariance.matrix)} values, from "
        f"{' and '.join(map(str, args.theory or [otherwise]))}"
        + (f", with {factor:.3f} times the shot noise" if factor != 1 else "")
    )
    return Status.DONE


def _noise_factor(args: Namespace) -> Any:
    """The option shot_noise_factor, from that flag in ``args``."""
    text, path = args.shot_noise_factor, Path(args.shot_noise_factor)
    with suppress(ValueError):
        return float(text)
    if text == "jackknife" or not path.exists():
        return text
    check_output(args.output, [path])
    return any_covariance([path])


def _linear_correlations(args: Namespace, parts: Sequence[Part]) -> list[Any]:
    """The theory that ``args`` gives each of some ``parts``. Tracers count as they first appear."""
    flags = Namespace(**{**vars(args), "growth": args.growth or [AUTO]})
    galaxies = [measurement_of(part.result).records[0].inputs.data or [] for part in parts]
    if not all(galaxies):
        raise ValueError("--bias needs results that record their galaxies; measure them again")
    correlations = []
    for part, ends in zip(parts, galaxies):
        tracers = [int(not galaxies[0][0].same_galaxies(ends[end])) for end in (0, -1)]
        theories = part.linear_theories(default_edges())
        arguments = linear_arguments(flags, theories, tracers)
        correlations.append(
            part.result.linear_correlation(default_edges(), theories[0].power, **arguments)
        )
    return correlations


def _read_theories(args: Namespace, observables: Sequence[Observable]) -> list[TheoryTable]:
    """The tables that ``args`` names, for some ``observables``, in the bins of the shortest."""
    tables = [read_theory(path, args.poles, own) for path, own in zip(args.theory, observables)]
    edges = min((table.edges for table in tables), key=np.max)
    return [TheoryTable(edges, values[:, : len(edges) - 1], poles) for _, values, poles in tables]


class TheoryTable(NamedTuple):
    """The first three arguments of ``gaussian_covariance``."""

    edges: NDArray
    multipoles: NDArray
    poles: tuple[int, ...]


def read_theory(path: Path, poles: Sequence[int] | None, observable: Observable) -> TheoryTable:
    """A table of P_l(k), in bins that end where it does.

    Parameters
    ----------
    path : Path
        The file. Its columns are found by its header, and otherwise are k and each multipole.
    poles : sequence of int or None
        Those of --poles. By default, all that the header names, or else 0, 2 and 4.
    observable : Observable
        The measurement, whose bins the table must cover.
    """
    try:
        k, by_pole = _columns(read_curves(path, _WAVENUMBERS), poles)
    except ValueError as error:
        raise ValueError(f"cannot use {path} for --theory: {error}") from None
    longest = observable.edges[0] / 2 if observable.is_power else 1 / observable.edges[-1]
    needed = np.clip(longest, _FALLING, TURNOVER)
    if k[0] > needed:
        warn(
            f"The table of --theory starts at k = {k[0]:g} h/Mpc, and the result depends on longer "
            "waves. Their power is guessed to fall in proportion to k. Start the table from "
            f"{_FALLING:g} or less."
        )
    edges = default_edges()
    edges = np.append(edges[edges < k[-1]], min(k[-1], 2 * edges[-1]))
    multipoles = [np.interp(bin_means(edges), [0, *k], [0, *each]) for each in by_pole.values()]
    return TheoryTable(edges, np.array(multipoles), tuple(by_pole))


def _columns(
    table: dict[str, NDArray], poles: Sequence[int] | None
) -> tuple[NDArray, dict[int, NDArray]]:
    """The increasing k of a ``table``, and its column for each of the ``poles``."""
    names = list(table)
    k_name = next((name for name in _WAVENUMBERS if name in table), names[0])
    others = [name for name in names if name != k_name]
    matches = {name: _POLE.fullmatch(name) for name in others}
    named = {int(m[1] or _POLE_OF_WORD[m[2]]): name for name, m in matches.items() if m}
    if not named:
        poles = poles or USUAL_POLES
        if len(others) != len(poles):
            raise ValueError(
                f"it has {len(names)} column(s). It needs a header such as 'k P0 P2 P4', or else "
                f"a column of k, and one for each of the {len(poles)} multipoles of --poles"
            )
        named = dict(zip(poles, others))
    missing = [ell for ell in poles or () if ell not in named]
    if missing:
        raise ValueError(f"its header, {names}, has no P{missing[0]}, which --poles asks for")
    order = np.argsort(table[k_name])
    k = table[k_name][order]
    if len(k) < 2 or not (k[0] >= 0 and np.all(np.diff(k) > 0)):
        raise ValueError("it needs two or more rows, each with a different k of at least 0")
    return k, {ell: table[named[ell]][order] for ell in poles or sorted(named)}
