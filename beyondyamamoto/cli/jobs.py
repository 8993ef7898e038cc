"""The measurements that a command asks for: the files that each reads, and those that it writes."""

from __future__ import annotations

import codecs
import csv
import glob
import os
import re
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Dict, Iterable, NamedTuple, Tuple

from ..results import SETTINGS_FILE

Files = Dict[str, Tuple[Path, ...]]  # under their roles

ROLES = ("data", "randoms", "shifted", "data2", "randoms2", "shifted2")
SHARED_ROLES = ("randoms", "randoms2")  # which many mocks may have in common

_SUFFIX = re.compile(
    r"(\.(fits?|h5|hdf5?|txt|dat|csv|tsv|bigfile|np[yz]|parquet|pq))?(\.gz)?$", re.IGNORECASE
)
_EMPTY_CELLS = ("", "-", "none")


class Job(NamedTuple):
    """One measurement.

    Attributes
    ----------
    name : str
        Of its result's file.
    files : dict
        Its catalogues, under those of `ROLES` that it has.
    aliases : tuple of str
        Names that a run with another list of mocks may have given it, the longest first.
    """

    name: str
    files: Files
    aliases: tuple[str, ...] = ()

    @property
    def randoms(self) -> tuple[tuple[Path, ...], ...]:
        """What is equal for jobs that can share their painted randoms."""
        roles = SHARED_ROLES if "data2" in self.files else SHARED_ROLES[:1]
        given = (self.files.get(role, self.files["randoms"]) for role in roles)
        return tuple(tuple(Path(os.path.abspath(path)) for path in paths) for paths in given)


def split_files(entry: str, folder: Path = Path()) -> tuple[Path, ...]:
    """The files of ``a+b``, whose own names may hold a + too. They are looked for in ``folder``."""
    pieces = entry.split("+")
    found: dict[int, tuple[Path, ...]] = {0: ()}  # the files that the first so many pieces make
    for stop in range(1, len(pieces) + 1):
        for start in list(found):
            name = "+".join(pieces[start:stop])
            if name and stop not in found and os.path.exists(folder / name):
                found[stop] = (*found[start], folder / name)
    done = max(found)
    missing = "+".join(pieces[done:])
    if not missing:
        return found[done]
    # Files that are gone must still give the name under which their result was saved.
    rest = re.split(r"(?<=\.gz)\+|(?<=\.h5)\+|(?<=\.\w{3})\+|(?<=\.\w{4})\+", missing)
    return (*found[done], *(folder / name for name in rest))


def jobs_of(args: Namespace) -> list[Job]:
    """Those that the flags in ``args`` give."""
    flagged = [role for role in ROLES if getattr(args, role)]
    shared = {
        role: tuple(path for entry in getattr(args, role) for path in split_files(entry))
        for role in flagged
        if not role.startswith("data")
    }
    if args.jobs is not None:
        jobs = _from_table(args.jobs, flagged, shared)
    elif args.data and args.randoms:
        jobs = _from_flags(args, shared)
    else:
        raise ValueError("give both --data and --randoms, or a table of them as --jobs")
    taken = {SETTINGS_FILE}
    for job in jobs:
        if job.name in taken:
            raise ValueError(
                f"the result of {job.files['data'][0]} would be {job.name}, which is taken; "
                "list each mock once, or give each its own name in a table of --jobs"
            )
        taken.add(job.name)
        if "data2" not in job.files and job.files.keys() & {"randoms2", "shifted2"}:
            raise ValueError(f"{job.name} has randoms of a second tracer, but no data2 (--data2)")
    return jobs


def _from_flags(args: Namespace, shared: Files) -> list[Job]:
    mocks = [{"data": split_files(entry)} for entry in args.data]
    if len(mocks) > 1 and (args.shifted or args.shifted2):
        raise ValueError("each mock has its own --shifted randoms, so list several with --jobs")
    if args.data2:
        if len(args.data2) not in (1, len(mocks)):
            raise ValueError(
                f"--data has {len(mocks)} mock(s) and --data2 has {len(args.data2)}; give one "
                "second tracer for each, or one for all. A+B joins two files"
            )
        for number, files in enumerate(mocks):
            files["data2"] = split_files(args.data2[number % len(args.data2)])
    choices = [_names_by_depth(files["data"]) for files in mocks]
    alike: dict[str, list[list[str]]] = {}
    for names in choices:
        alike.setdefault(names[0], []).append(names)
    depths = {name: _telling_depth(group) for name, group in alike.items()}
    return [
        Job(names[: depths[names[0]] + 1][-1], {**files, **shared}, tuple(reversed(names)))
        for files, names in zip(mocks, choices)
    ]


def _names_by_depth(paths: tuple[Path, ...]) -> list[str]:
    """A result's name, and the same after each further one of its data's folders."""
    names = ["+".join(_SUFFIX.sub("", path.name) for path in paths) + ".json"]
    for folder in reversed(Path(os.path.abspath(paths[0])).parts[1:-1]):
        names.append(f"{folder}_{names[-1]}")
    return names


def _telling_depth(group: list[list[str]]) -> int:
    """The fewest folders that tell some mocks of one name apart, or 0 if none do."""
    for depth in range(max(map(len, group))):
        if len({names[: depth + 1][-1] for names in group}) == len(group):
            return depth
    return 0


def _rows(table: Path) -> list[tuple[int, list[str]]]:
    """The number and the fields of the header, and of each line below it."""
    content = table.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if wide else "utf-8-sig", "surrogateescape").splitlines()
    numbered = enumerate(lines, start=1)
    for number, line in numbered:
        header = line.lstrip("# ").lower()
        delimiter = next((mark for mark in ",;\t" if mark in header.strip()), None)
        if {"name", "data"} <= set(_fields(header, delimiter)) <= {"name", "", *ROLES}:
            rows = [(number, _fields(header, delimiter))]
            break
    else:
        raise ValueError(
            f"{table} has no header. It must be 'name data randoms', and may add only "
            f"{', '.join(ROLES[2:])}"
        )
    for number, line in numbered:
        if line.strip(" \t,;\x1a") and not line.lstrip().startswith("#"):
            rows.append((number, _fields(line, delimiter)))
    return rows


def _fields(line: str, delimiter: str | None) -> list[str]:
    if delimiter is not None:
        (fields,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        return [field.strip() for field in fields]
    try:
        return shlex.split(re.sub(r"\s#.*", "", line))
    except ValueError:  # an apostrophe, which opens no quotation
        return line.split()


def _cell_files(cell: str, table: Path) -> tuple[Path, ...]:
    """Files or a pattern, from the working folder or else from the table's own."""
    for folder in (Path(), table.parent):
        files = split_files(os.path.expanduser(cell), folder)
        if all(os.path.exists(file) for file in files):
            return files
        matches = glob.glob(os.path.join(glob.escape(str(folder)), os.path.expanduser(cell)))
        if matches:
            return tuple(map(Path, sorted(matches)))
    return split_files(cell)


def _from_table(table: Path, flagged: list[str], shared: Files) -> list[Job]:
    (_, header), *rows = _rows(table)
    for role in flagged:
        if role in header or role not in SHARED_ROLES:
            raise ValueError(f"with --jobs, the table's column {role} takes the place of --{role}")
    if not rows:
        raise ValueError(f"{table} has no rows below its header")
    jobs = []
    for number, fields in rows:
        where = f"line {number} of {table}"
        if len(fields) != len(header) or len(set(header)) < len(header):
            raise ValueError(f"{where} has {len(fields)} fields, for the columns {header}")
        cells = {key: cell for key, cell in zip(header, fields) if cell.lower() not in _EMPTY_CELLS}
        files = {
            **shared,
            **{role: _cell_files(cells[role], table) for role in ROLES if role in cells},
        }
        for key in ("name", "data", "randoms"):
            if key not in cells and key not in files:
                raise ValueError(f"{where} has no {key}")
        if os.sep in cells["name"]:
            raise ValueError(f"the name on {where} holds a {os.sep}, but must be a plain file name")
        jobs.append(Job(re.sub(r"\.json$", "", cells["name"]) + ".json", files))
    return jobs


def is_hdf5_name(path: Path) -> bool:
    """Whether the name of ``path`` asks for HDF5."""
    return path.suffix.lower() in (".h5", ".hdf5")


def refuse_inputs(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to write at ``paths`` that are among the ``inputs``, or the results in those."""
    files = [file for each in inputs for file in (each.glob("*.json") if each.is_dir() else [each])]
    taken = {_identity(file) for file in files if file.is_file()}
    for path in paths:
        if path.is_file() and _identity(path) in taken:
            raise ValueError(f"--output {path} would replace its own input; give another name")


def _identity(path: Path) -> tuple[int, int]:
    """What is the same for every name of a file, through links too."""
    status = path.stat()
    return status.st_dev, status.st_ino


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write at ``path`` if that cannot work, or would replace one of the ``inputs``.

    A missing folder is made.
    """
    if path.is_dir():
        raise ValueError(f"--output {path} is a folder; give the name of a file")
    refuse_inputs([path], inputs)
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise ValueError(f"--output {path} is in a folder that you cannot write to")
