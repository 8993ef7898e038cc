"""Checks on the file that a command is about to write."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Iterable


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
