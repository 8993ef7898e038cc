"""The output folder of a batch job: what is done, and with which settings."""

import json
import re
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import __version__
from ..results import SETTINGS_FILE
from ..survey.storage import read_state, write_text
from .files import fingerprint

_NOT_SETTINGS = ("data", "randoms", "output", "group_size", "dry_run")
Mocks = dict[str, list[Path]]


def versions() -> dict[str, str]:
    others = ("nbodykit", "pmesh", "mpi4py", "numpy", "scipy", "numba", "ducc0")
    return {"beyondyamamoto": __version__} | {name: version(name) for name in others}


def name_mocks(entries: list[str]) -> Mocks:
    """The files of each mock, under the name of its result. ``a+b`` joins two files."""
    mocks: Mocks = {}
    for entry in entries:
        paths = [Path(entry)] if Path(entry).exists() else [Path(part) for part in entry.split("+")]
        stems = (re.sub(r"(\.(fits?|h5|hdf5?|txt|dat|csv|tsv|bigfile))?(\.gz)?$", "", p.name, flags=re.I) for p in paths)
        name = "+".join(stems) + ".json"
        if name in mocks or name == SETTINGS_FILE:
            raise ValueError(
                f"the result of {entry} would be {name}, which is taken; rename it, or give it another --output"
            )
        mocks[name] = paths
    return mocks


class Ledger:
    """For rank 0 alone."""

    def __init__(self, args: Namespace) -> None:
        self.folder: Path = args.output
        settings = {name: value for name, value in vars(args).items() if name not in _NOT_SETTINGS}
        self.settings = json.loads(json.dumps(settings | {"randoms": fingerprint(args.randoms)}))
        self.reference = None
        path = self.folder / SETTINGS_FILE
        if path.exists():
            try:
                saved = json.loads(path.read_text())
                self.reference, settings = saved["reference"], saved["settings"]
            except (ValueError, KeyError, TypeError):
                raise ValueError(f"{path} is damaged or is not from this command; give another --output") from None
            self._compare(settings, path)

    def _compare(self, settings: dict[str, Any], path: Path) -> None:
        changed = [f"--{name.replace('_', '-')} was {settings.get(name)}, now {value}"
                   for name, value in self.settings.items() if settings.get(name) != value]  # fmt: skip
        if changed and any(file.name != SETTINGS_FILE for file in self.folder.glob("*.json")):
            raise ValueError(
                f"{path} was made with other settings: {'; '.join(changed)}. Restore them, or give another --output"
            )
        self.reference = None if changed else self.reference

    def remaining(self, mocks: Mocks) -> Mocks:
        """The mocks with no whole result."""
        todo = {}
        for name, paths in mocks.items():
            try:
                job = read_state(self.folder / name)["attrs"].get("job", {})
            except FileNotFoundError:
                todo[name] = paths
                continue
            self._compare(job.get("settings", {}), self.folder / name)
            if all(path.exists() for path in paths) and job["fingerprint"] != fingerprint(paths):
                raise ValueError(
                    f"{self.folder / name} is from other data than {paths[0]}; remove it, or give another --output"
                )
        return todo

    def open(self, reference: float) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        record = {"settings": self.settings, "reference": reference}
        write_text(self.folder / SETTINGS_FILE, json.dumps(record, indent=1))
