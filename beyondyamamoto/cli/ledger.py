"""The output folder of a batch job: which results it already has, and how they were made.

A job that is started again skips the mocks that are done. That is safe only if they were measured
from the same files and with the same flags. So the folder has a file of settings, each result
records its input files, and a job that disagrees with either is refused.
"""

from __future__ import annotations

import hashlib
import json
import os
from argparse import Namespace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Sequence

from numpy.typing import NDArray

from ..files.formats import files_behind
from ..maths.points import BLOCK_BYTES
from ..results import SETTINGS_FILE
from ..results.record import versions
from ..results.storage import read_state, write_file
from .jobs import ROLES, SHARED_ROLES, Job
from .messages import flag

_NOT_SETTINGS = (*ROLES, "jobs", "output", "group_size", "dry_run")
_TABLES = ("nbar_table", "angular")  # files that may move, but not change
_CONTENTS = "_contents"  # ends the name of a setting that is a hash of whole files

_END_BYTES = 2**18
_DIGITS = 16


class Finished(NamedTuple):
    """A result that is already in the folder.

    Attributes
    ----------
    edges : ndarray
        Of its bins.
    references : list of float or None
        As in `Ledger`.
    doubt : str or None
        A warning, if its input files may have changed since it was made.
    """

    edges: NDArray
    references: list[float] | None
    doubt: str | None


class Ledger:
    """The output folder that ``args`` names, for ``jobs``. It holds no open file.

    Attributes
    ----------
    settings : dict
        What must be the same for every result in the folder.
    references : list of float or None
        For each tracer, the total weight of the first mock. All the mocks scale n(z) in their FKP
        weights to it, so that they can share painted randoms. It is None until a run has set it,
        and with a table of jobs, where each set of randoms has its own.
    """

    def __init__(self, args: Namespace, jobs: list[Job]) -> None:
        self.folder: Path = args.output
        settings = {name: value for name, value in vars(args).items() if name not in _NOT_SETTINGS}
        for name in filter(settings.get, _TABLES):
            path = Path(settings[name])
            settings[name] = str(path.absolute())
            settings[name + _CONTENTS] = file_record([path])["contents"]
        files = jobs[0].files if args.jobs is None else {}
        settings["randoms"] = fingerprint(files["randoms"]) if files else None
        for role in ("shifted", "data2"):
            settings[role] = role in files or None
        for role in SHARED_ROLES:
            settings[role + _CONTENTS] = (
                file_record(files[role])["contents"] if role in files else None
            )
        self.settings = json.loads(json.dumps(settings))  # as they will be read back
        self.references: list[float] | None = None
        path = self.folder / SETTINGS_FILE
        if not path.exists():
            return
        try:
            saved = json.loads(path.read_text())
            if args.jobs is None:
                self.references = [saved["reference"], *saved.get("further references", [])]
            changes = self._changes(saved["settings"])
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(
                f"{path} is damaged or is not from this command; give another --output"
            ) from None
        if changes and any(file.name != SETTINGS_FILE for file in self.folder.glob("*.json")):
            raise _other_settings(path, changes)
        if changes:
            self.references = None

    def _changes(self, saved: dict[str, Any]) -> list[str]:
        """How the settings differ from some that were ``saved``, in words.

        Older settings may lack an entry. A missing flag then counts as not given, and a missing
        hash of a file as unchanged.
        """
        changes = []
        for name, value in self.settings.items():
            if name.endswith(_CONTENTS):
                if saved.get(name, value) != value:
                    changes.append(f"the contents of {flag(name[: -len(_CONTENTS)])} differ")
            elif saved.get(name) != value and not (name in _TABLES and value and saved.get(name)):
                changes.append(f"{flag(name)} was {saved.get(name)}, now {value}")
        return changes

    def finished(self, job: Job) -> Finished | None:
        """The result of a ``job``, or None. A result made from other input raises an error."""
        for name in [*(alias for alias in job.aliases if alias != job.name), job.name]:
            path = self.folder / name
            if not _exists(path):
                continue
            state = read_state(path)
            record = state["attrs"].get("job", {})
            different = _different_files(record, job)
            if different and name != job.name:
                continue  # a different mock's result has this name
            changes = self._changes(record.get("settings", {}))
            if changes:
                raise _other_settings(path, changes)
            if different:
                raise ValueError(
                    f"{path} is from other {different} than "
                    f"{job.files.get(different, ['none'])[0]}; remove it, or give another --output"
                )
            return Finished(
                state["poles"]["edges"][0], record.get("references"), _doubt(record, job, path)
            )
        return None

    def open(self, references: list[float]) -> None:
        """Make the folder, and record the settings and each tracer's ``references``."""
        self.folder.mkdir(parents=True, exist_ok=True)
        first, *others = references
        record = {"settings": self.settings, "reference": first, "further references": others}
        write_file(self.folder / SETTINGS_FILE, json.dumps(record, indent=1))

    def record(self, job: Job) -> dict[str, Any]:
        """What the result of a ``job`` keeps of its input, in ``attrs['job']``."""
        try:
            files = {role: file_record(paths) for role, paths in job.files.items()}
        except OSError as error:
            raise ValueError(f"cannot use {error.filename}: {error.strerror}") from None
        return {
            "settings": self.settings,
            "data": [str(path) for path in job.files["data"]],
            "versions": versions(),
            "fingerprint": fingerprint(job.files["data"]),
            "files": files,
        }


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # an alias may be too long for a file's name
        return False


def _other_settings(path: Path, changes: list[str]) -> ValueError:
    return ValueError(
        f"{path} was made with other settings: {'; '.join(changes)}. "
        "Restore them, or give another --output"
    )


def _different_files(record: dict[str, Any], job: Job) -> str | None:
    """Which input, such as 'data', is not the one in a result's ``record``, or None.

    Files that have since been deleted are taken to be the same.
    """
    present = {role: paths for role, paths in job.files.items() if all(map(Path.exists, paths))}
    if "files" not in record:
        same = "data" not in present or record.get("fingerprint") == fingerprint(present["data"])
        return None if same else "data"
    for role in ROLES:
        if (role in record["files"]) != (role in job.files):
            return role
        if role in present and not is_unchanged(record["files"][role], present[role]):
            return role
    return None


def _doubt(record: dict[str, Any], job: Job, result: Path) -> str | None:
    """A warning, if an input is newer than a result that has no hash of the whole of it."""
    paths = [] if "files" in record else [*job.files["data"], *job.files["randoms"]]
    for path in filter(Path.exists, paths):
        if path.stat().st_mtime > result.stat().st_mtime:
            return (
                f"{path} is newer than {result}, which an earlier release made and which records "
                "only the file's ends. If its contents have changed, remove that result."
            )
    return None


def fingerprint(paths: Sequence[Path]) -> str:
    """A hash of the sizes, starts and ends of the files at ``paths``.

    It is all that early builds of 0.1 recorded.
    """
    digest = hashlib.sha256()
    for top in paths:
        for path in files_behind(top) if top.is_dir() else [top]:
            with open(path, "rb") as file:
                start = file.read(_END_BYTES)
                size = file.seek(0, os.SEEK_END)
                file.seek(max(size - _END_BYTES, 0))
                digest.update(str(size).encode() + start + file.read())
    return digest.hexdigest()[:_DIGITS]


def _stamp(paths: Sequence[Path]) -> str:
    """What changes whenever any of the files is written to."""
    stats = [file.stat() for path in paths for file in files_behind(path)]
    marks = [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino) for stat in stats]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:_DIGITS]


@lru_cache(maxsize=None)
def _contents(paths: tuple[Path, ...], stamp: str) -> str:
    """A hash of every byte, which is remembered for as long as the ``stamp`` stays."""
    digest = hashlib.sha256()
    for path in (file for top in paths for file in files_behind(top)):
        with open(path, "rb") as file:
            while block := file.read(BLOCK_BYTES):
                digest.update(block)
    return digest.hexdigest()[:_DIGITS]


def file_record(paths: Sequence[Path]) -> dict[str, Any]:
    """What a result keeps of the catalogue at ``paths``, to find it and to know it again."""
    stamp = _stamp(paths)
    return {
        "paths": [os.path.abspath(path) for path in paths],
        "as given": [str(path) for path in paths],
        "stamp": stamp,
        "contents": _contents(tuple(paths), stamp),
    }


def is_unchanged(record: dict[str, Any], paths: Sequence[Path]) -> bool:
    """Whether the files at ``paths`` hold what a `file_record` does. They may have moved.

    Only files that have been touched are read, so that a restart over thousands is quick.
    """
    stamp = _stamp(paths)
    return stamp == record["stamp"] or _contents(tuple(paths), stamp) == record["contents"]
