"""Checks on the file that a command is about to write."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Iterable


def is_hdf5_name(path: Path) -> bool:
    """Whether the name of ``path`` asks for HDF5."""
    return path.suffix.lower() in (".h5", ".hdf5")


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write at ``path`` if that cannot work, or would replace one of the ``inputs``.

    A missing folder is made.
    """
    if path.is_dir():
        raise ValueError(f"--output {path} is a folder; give the name of a file")
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise ValueError(f"--output {path} would replace its own input; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise ValueError(f"--output {path} is in a folder that you cannot write to")
