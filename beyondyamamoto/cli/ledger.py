"""The output folder of a batch job: what is done, and with which settings."""

from __future__ import annotations

import hashlib
import json
import os
import re
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any, Dict, List

from .. import __version__
from ..results import SETTINGS_FILE
from ..results.storage import read_state, write_file
from .messages import flag

Mocks = Dict[str, List[Path]]  # the files of each mock, under the name of its result

_NOT_SETTINGS = ("data", "randoms", "output", "group_size", "dry_run")
_RECORDED_PACKAGES = ("nbodykit", "pmesh", "mpi4py", "numpy", "scipy", "numba", "ducc0")
_SUFFIX = re.compile(r"(\.(fits?|h5|hdf5?|txt|dat|csv|tsv|bigfile))?(\.gz)?$", re.IGNORECASE)
_HASHED_BYTES = 2**18  # at each end of a file
_FINGERPRINT_DIGITS = 16


def versions() -> dict[str, str]:
    """The versions of this package and of those that decide its numbers."""
    return {"beyondyamamoto": __version__, **{name: version(name) for name in _RECORDED_PACKAGES}}


def fingerprint(paths: list[Path]) -> str:
    """A hash of the sizes, starts and ends of the files at ``paths``. It survives a move."""
    digest = hashlib.sha256()
    for top in paths:
        for path in sorted(top.rglob("*")) if top.is_dir() else [top]:
            if path.is_dir():
                continue
            with open(path, "rb") as file:
                start = file.read(_HASHED_BYTES)
                size = file.seek(0, os.SEEK_END)
                file.seek(max(size - _HASHED_BYTES, 0))
                digest.update(str(size).encode() + start + file.read())
    return digest.hexdigest()[:_FINGERPRINT_DIGITS]


def name_mocks(entries: list[str]) -> Mocks:
    """The mocks that the ``entries`` of --data stand for. ``a+b`` joins two files."""
    mocks: Mocks = {}
    for entry in entries:
        paths = [Path(entry)] if Path(entry).exists() else [Path(p) for p in entry.split("+")]
        name = "+".join(_SUFFIX.sub("", path.name) for path in paths) + ".json"
        if name in mocks or name == SETTINGS_FILE:
            raise ValueError(
                f"the result of {entry} would be {name}, which is taken; rename it, "
                "or give it another --output"
            )
        mocks[name] = paths
    return mocks


class Ledger:
    """The output folder that ``args`` names. For rank 0 alone.

    Attributes
    ----------
    settings : dict
        What must be the same for every result in the folder.
    reference_weight : float or None
        The total weight that sets n(z) for the FKP weights, if an earlier run has fixed it.
    """

    def __init__(self, args: Namespace) -> None:
        self.folder: Path = args.output
        settings = {name: value for name, value in vars(args).items() if name not in _NOT_SETTINGS}
        settings["randoms"] = fingerprint(args.randoms)
        self.settings = json.loads(json.dumps(settings))  # as they will be read back
        self.reference_weight = None
        path = self.folder / SETTINGS_FILE
        if not path.exists():
            return
        try:
            saved = json.loads(path.read_text())
            self.reference_weight = saved["reference"]
            saved_settings = saved["settings"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{path} is damaged or is not from this command; give another --output"
            ) from None
        self._compare(saved_settings, path)

    def _compare(self, saved: dict[str, Any], path: Path) -> None:
        changes = [
            f"{flag(name)} was {saved.get(name)}, now {value}"
            for name, value in self.settings.items()
            if saved.get(name) != value
        ]
        if not changes:
            return
        if any(file.name != SETTINGS_FILE for file in self.folder.glob("*.json")):
            raise ValueError(
                f"{path} was made with other settings: {'; '.join(changes)}. "
                "Restore them, or give another --output"
            )
        self.reference_weight = None

    def remaining(self, mocks: Mocks) -> Mocks:
        """Those of the ``mocks`` that have no result."""
        to_do = {}
        for name, paths in mocks.items():
            result = self.folder / name
            if not result.exists():
                to_do[name] = paths
                continue
            job = read_state(result)["attrs"].get("job", {})
            self._compare(job.get("settings", {}), result)
            if all(path.exists() for path in paths) and job["fingerprint"] != fingerprint(paths):
                raise ValueError(
                    f"{result} is from other data than {paths[0]}; remove it, "
                    "or give another --output"
                )
        return to_do

    def open(self, reference_weight: float) -> None:
        """Make the folder, and record the settings and the ``reference_weight``."""
        self.folder.mkdir(parents=True, exist_ok=True)
        record = {"settings": self.settings, "reference": reference_weight}
        write_file(self.folder / SETTINGS_FILE, json.dumps(record, indent=1))
