"""Telling whether input files are the ones that a result was measured from."""

from __future__ import annotations

import hashlib
import os
from functools import lru_cache
from pathlib import Path
from typing import Any, Sequence

from ..catalogs.formats import files_behind

_END_BYTES = 2**18
_READ_BYTES = 2**22
_DIGITS = 16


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
            while block := file.read(_READ_BYTES):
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
