"""A saved result with its randoms, read again from their files, for a matrix that needs them."""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Callable, Iterator, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import checked_poles
from ..files.formats import files_behind
from ..loading import load
from ..messages import OptionError, on_root
from ..results import SETTINGS_FILE, export, is_power, multipoles
from ..results.matrix_file import SavedMatrix
from ..results.record import leaf_attrs
from ..results.stacking import Stack
from ..results.views import measurement_of, parts_of
from ..survey.regions import checked_constraint
from ..theory.cosmology import LinearTheory
from .jobs import check_output, is_hdf5_name, split_files
from .messages import Progress, collected_warnings
from .options import parser
from .statistics import STATISTICS


class Part(NamedTuple):
    """A result that is no join, and the command's reader, which has read its randoms."""

    result: Any
    statistic: Any
    references: list[float]

    def linear_theories(self, k_edges: NDArray) -> list[LinearTheory]:
        """That of each tracer, with these ``k_edges``. Ask before the randoms are taken."""
        ends = zip(self.statistic.tracers, self.statistic.randoms)
        return [LinearTheory(own.cosmo, own.for_either(randoms), k_edges) for own, randoms in ends]

    def take_randoms(self) -> list[Any]:
        """Each tracer's, as a catalogue. The reader then has them no longer."""
        return self.statistic.randoms_catalogs(self.references)


def open_result(args: Namespace) -> Any:
    """The result that ``args`` names, after a check of the flags that every matrix has."""
    checked_poles(args.poles or 0)
    checked_constraint(*constraint_options(args).values())
    result = load(args.result)
    if isinstance(result, (SavedMatrix, Stack)):
        raise ValueError(f"{args.result} holds a matrix already, not a result")
    multipoles(result)  # refuses a result that has none
    on_root(MPI.COMM_WORLD, lambda: check_output(args.output, _input_files(args, result)))
    return result


def _input_files(args: Namespace, result: Any) -> list[Path]:
    """Every file that ``args`` names, or that a ``result`` was measured from."""
    named = [args.result, args.nbar_table, *(getattr(args, "theory", None) or ())]
    for role in ("randoms", "randoms2"):
        named += [path for entry in getattr(args, role, None) or () for path in split_files(entry)]
    named += result.attrs.get("part_files", [])
    for job in (attrs.get("job", {}) for attrs in leaf_attrs(result.attrs)):
        named.append(job.get("settings", {}).get("nbar_table"))
        for record in job.get("files", {}).values():
            named += record["paths"] + record["as given"]
    paths = [Path(name) for name in named if name]
    return [file for path in paths if path.exists() for file in files_behind(path)]


def constraint_options(args: Namespace) -> dict[str, Any]:
    """The arguments of a matrix that the flags in ``args`` give for its integral constraint."""
    entries = args.shared_regions
    shared: Any = entries is not None
    if entries:
        try:
            shared = {name: float(share) for name, _, share in (e.rpartition("=") for e in entries)}
        except ValueError:
            raise ValueError(
                f"--shared-regions {' '.join(entries)} must be entries such as S=0.45, or one "
                "share without --regions, or for a join nothing"
            ) from None
    return {
        "integral_constraint": args.integral_constraint,
        "regions": args.regions,
        "shared_regions": shared,
    }


def write_matrix(make: Callable[[], Any], output: Path, progress: Progress) -> Any:
    """What ``make`` gives, once it is written to ``output`` and its warnings to ``progress``."""
    with collected_warnings() as notices:
        matrix = make()
        if is_hdf5_name(output):
            export(matrix, output)
        else:
            matrix.save(output)
    for notice in notices:
        progress.say(f"warning: {notice}")
    return matrix


def read_parts(args: Namespace, result: Any, progress: Progress) -> Iterator[Part]:
    """Each part of a ``result``, with the randoms that it records or that ``args`` names.

    The reading is reported to ``progress``.
    """
    path = args.result
    if "parts" in result.attrs:
        parts = parts_of(result) or _parts_from_files(path, result)
        for own, part in zip(_flags_of_parts(args, path, parts), parts):
            yield from read_parts(own, part, progress)
        return
    world = MPI.COMM_WORLD
    # Start from the flags that the result was measured with, and let those given now override them.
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
    vars(settings).update(dict.fromkeys(_OF_DATA))
    settings.nbar_table = settings.nbar_table and Path(settings.nbar_table)
    statistic = STATISTICS[command](settings, world)
    files = on_root(world, lambda: _randoms_files(args, path, result))
    for line in statistic.read_randoms(files):
        progress.say(line)
    references = job.get("references") or on_root(world, lambda: _references(path, settings))
    yield Part(result, statistic, references)


@contextmanager
def naming_cosmology(parts: list[Part]) -> Iterator[None]:
    """Add to an error about the randoms' distances the cosmology of these ``parts``."""
    try:
        yield
    except OptionError as error:
        if error.option != "cosmo":
            raise
        settings = parts[0].statistic.args
        used = (
            f"--omega-m {settings.omega_m}"
            if settings.omega_m
            else settings.cosmology or "Planck15"
        )
        raise ValueError(
            f"{error}. They were read with {used}; choose with --cosmology or --omega-m"
        ) from None


_ANY_MESH = {"power": ["--cellsize", "1"], "correlation": []}  # only the readers are used
_OF_DATA = ("bits_column", "angular", "within", "normalization", "realizations", "jackknife")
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
