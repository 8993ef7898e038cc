"""The command that makes a saved result's window matrix, from its randoms' files."""

from __future__ import annotations

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..either.loading import load
from ..grids.collective import on_root
from ..options.checks import SINGLE_ROUNDING, checked_edges, checked_poles, positive
from ..options.exceptions import OptionError
from ..power.expectation import CUT_K_MAX
from ..results import SETTINGS_FILE, WindowMatrix, export, is_power, join, multipoles
from ..results.record import leaf_attrs
from ..results.views import measurement_of, parts_of
from ..window.constraint import checked_constraint
from ..window.cosmic_theory import LinearTheory
from .groups import run_on_all_ranks
from .jobs import split_files
from .linear_flags import check_linear_flags, linear_arguments
from .messages import collected_warnings
from .options import parser
from .outputs import check_output, is_hdf5_name
from .progress import Progress
from .statistics import STATISTICS
from .status import DONE

_K_STEP = 0.001  # h/Mpc
_K_FACTOR = 1.2  # the theory goes this far past the last edge, as DESI's does,
_K_FUNDAMENTALS = 6  # and at least so many of the box's fundamental frequencies past it
_XI_K_EVEN = 0.5  # h/Mpc: for the linear matrix of xi, the bins widen from here
_XI_K_MAX = 3.0
_R_STEP = 1.0  # Mpc/h
_R_CELLS = 3  # past the last edge, which covers the mesh's smoothing
_FAR_BINS = 50


def run(args: Namespace) -> int:
    """Write the matrix that ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _write_window(args, progress))


def _write_window(args: Namespace, progress: Progress) -> int:
    world = MPI.COMM_WORLD
    on_root(world, lambda: check_output(args.output, [args.result]))
    checked_poles(args.poles)
    checked_constraint(args.integral_constraint, args.regions)
    check_linear_flags(args)
    result = load(args.result)
    if isinstance(result, WindowMatrix):
        raise ValueError(f"{args.result} holds a matrix already, not a result")
    multipoles(result)  # refuses a result that has none
    edges = _theory_edges(args, result)
    with collected_warnings() as notices:
        matrix = _matrix(args, args.result, result, edges, progress)
        if is_hdf5_name(args.output):
            export(matrix, args.output)
        else:
            matrix.save(args.output)
    for notice in notices:
        progress.say(f"warning: {notice}")
    columns = f"theory multipoles {' '.join(map(str, matrix.theory_poles))}"
    progress.say(
        f"wrote {args.output}: {'the linear P(k)' if args.bias else columns} in "
        f"{len(edges) - 1} bins from {edges[0]:g} to {edges[-1]:.4g}"
    )
    return DONE


def _theory_edges(args: Namespace, result: Any) -> NDArray:
    if args.edges is not None:
        return checked_edges("edges", args.edges)
    (own,) = result.poles.edges.values()
    top = None if args.max is None else positive("--max", args.max)
    step = None if args.step is None else positive("--step", args.step)
    if args.bias and not is_power(result):
        top = top or _XI_K_MAX
        even = np.arange(0, min(top, _XI_K_EVEN), step or _K_STEP)
        return np.unique([*even, *np.geomspace(min(top, _XI_K_EVEN), top, _FAR_BINS)])
    if is_power(result):
        step = step or _K_STEP
        margin = (
            _K_FUNDAMENTALS * 2 * np.pi / np.min([a["BoxSize"] for a in leaf_attrs(result.attrs)])
        )
        reach = max(_K_FACTOR * own[-1], own[-1] + margin)
        if result.attrs.get("theta_cut") and (top or CUT_K_MAX) > reach + step:
            even = step * np.arange(np.ceil(reach / step))
            return np.append(even, np.geomspace(even[-1] + step, top or CUT_K_MAX, 2 * _FAR_BINS))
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


def _matrix(
    args: Namespace, path: Path, result: Any, edges: NDArray, progress: Progress
) -> WindowMatrix:
    if "parts" in result.attrs:
        parts = parts_of(result) or _parts_from_files(path, result)
        flags = _flags_of_parts(args, path, parts)
        return join([_matrix(own, path, part, edges, progress) for own, part in zip(flags, parts)])
    world = MPI.COMM_WORLD
    job = result.attrs.get("job", {})
    command = "power" if is_power(result) else "correlation"
    settings = parser().parse_args([command, "--output", "unused", *_ANY_MESH[command]])
    vars(settings).update(job.get("settings") or _script_settings(result))
    defaults = parser().parse_args(["window", "unused", "--output", "unused"])
    reading = vars(args).keys() & vars(settings).keys() - {"command", "output", "poles", "edges"}
    given = {name: vars(args)[name] for name in reading if vars(args)[name] != vars(defaults)[name]}
    for alternatives in _ALTERNATIVES:
        if given.keys() & set(alternatives):
            vars(settings).update(dict.fromkeys(alternatives))
    vars(settings).update(given)
    settings.regions = args.regions
    settings.nbar_table = settings.nbar_table and Path(settings.nbar_table)
    statistic = STATISTICS[command](settings, world)
    files = on_root(world, lambda: _randoms_files(args, path, result))
    for line in statistic.read_randoms(files):
        progress.say(line)
    references = job.get("references") or on_root(world, lambda: _references(path, settings))
    options = {"integral_constraint": args.integral_constraint, "regions": args.regions}
    if args.bias:
        theories = [
            LinearTheory(tracer.cosmo, tracer.for_either(randoms), edges)
            for tracer, randoms in zip(statistic.tracers, statistic.randoms)
        ]
        options.update(linear_arguments(args, theories))
    options.update(zip(["randoms", "randoms2"], statistic.randoms_catalogs(references)))
    try:
        if args.bias:
            return result.linear_matrix(edges, **options)
        return result.window_matrix(edges, args.poles, **options)
    except OptionError as error:
        if error.option != "cosmo":
            raise
        used = (
            f"--omega-m {settings.omega_m}"
            if settings.omega_m
            else settings.cosmology or "Planck15"
        )
        raise ValueError(
            f"{error}. They were read with {used}; choose with --cosmology or --omega-m"
        ) from None


_ANY_MESH = {"power": ["--cellsize", "1"], "correlation": []}  # only the readers are used
_ALTERNATIVES = [("cosmology", "omega_m"), ("nbar", "nbar_table", "area"), ("p0", "fkp_weight")]


def _script_settings(result: Any) -> dict[str, Any]:
    """For a result that a script saved: the usual columns, and the P0 that it records."""
    records = result.attrs.get("randoms.records") or [{}]
    return {"p0": (records[0] or {}).get("P0") or None, "norm": 1.0}


def _references(path: Path, settings: Namespace) -> list[float]:
    """Early builds of 0.1 kept the reference weight only in the folder."""
    if settings.area is None or settings.p0 is None:
        return [1.0, 1.0]
    return [json.loads((path.parent / SETTINGS_FILE).read_text())["reference"]]


def _randoms_files(args: Namespace, path: Path, result: Any) -> list[tuple[Path, ...]]:
    recorded = result.attrs.get("job", {}).get("files", {})
    found = []
    for role in ["randoms", "randoms2"] if "data2" in recorded or args.randoms2 else ["randoms"]:
        if getattr(args, role):
            found.append(
                tuple(file for entry in getattr(args, role) for file in split_files(entry))
            )
        elif role in recorded:
            choices = [tuple(map(Path, recorded[role][key])) for key in ("paths", "as given")]
            there = [files for files in choices if all(map(Path.exists, files))]
            if not there:
                raise ValueError(
                    f"the randoms of {path} are no longer at {', '.join(map(str, choices[0]))}; "
                    f"give them with --{role}"
                )
            found.append(there[0])
        elif found:
            found.append(found[0])
        else:
            raise ValueError(f"{path} does not record its randoms' files; give them with --randoms")
    return found


def _flags_of_parts(args: Namespace, path: Path, parts: list[Any]) -> list[Namespace]:
    """The flags for each of a join's ``parts``, which has its own entries of --randoms."""
    ends = np.cumsum([len(leaf_attrs(part.attrs)) for part in parts]).tolist()
    flags = [Namespace(**vars(args)) for _ in parts]
    for role in ("randoms", "randoms2"):
        entries = getattr(args, role)
        if entries and len(entries) != ends[-1]:
            raise ValueError(
                f"{path} joins {ends[-1]} parts, each with its own randoms, so --{role} takes one "
                "entry for each, in the order of the join. A+B makes one entry of two files"
            )
        for own, start, stop in zip(flags, [0, *ends], ends) if entries else ():
            setattr(own, role, entries[start:stop])
    return flags


def _parts_from_files(path: Path, result: Any) -> list[Any]:
    """Release 0.1 kept only the names of the files that it joined."""
    files = [Path(name) for name in result.attrs.get("part_files", [])]
    if files and on_root(MPI.COMM_WORLD, lambda: all(map(Path.exists, files))):
        parts = [load(file) for file in files]
        jobs = [attrs.get("job") for attrs in result.attrs["parts"]]
        if [part.attrs.get("job") for part in parts] == jobs:
            return [part.rebin(edges=measurement_of(result).edges) for part in parts]
    raise ValueError(
        f"{path} was joined by release 0.1, which did not keep its parts. Make each part's window, "
        "and combine those with beyondyamamoto join"
    )
