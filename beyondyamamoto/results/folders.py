"""The results in a folder, and those of the same mocks in several folders."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Iterable, Sequence

SETTINGS_FILE = "settings.json"  # what a batch job leaves beside its results

_MATRIX_STARTS = (b'{"matrix"', b'{"members"')  # a stack counts as one
_CAP = re.compile(r"[-_.]?(NGC|SGC|North|South)", re.IGNORECASE)


def result_files(paths: Iterable[Path], with_matrices: bool = False) -> list[Path]:
    """The results among ``paths`` and in those of them that are folders.

    Matrices are left out, unless they are named and ``with_matrices`` is set.
    """
    files = []
    for path in paths:
        if path.is_dir():
            files += [file for file in sorted(path.glob("*.json")) if not _is_matrix(file)]
        elif with_matrices or not _is_matrix(path):
            files.append(path)
    return [file for file in files if file.name != SETTINGS_FILE]


def _is_matrix(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(max(map(len, _MATRIX_STARTS))).startswith(_MATRIX_STARTS)


def matched_files(folders: Sequence[Path]) -> dict[str, list[Path]]:
    """For each mock, a name and its result in each of the ``folders``.

    The files of one mock may differ in the name of their galactic cap, or in any words and numbers
    that all the files of a folder share, as LRG1_mock7 and LRG2_mock7 do.
    """
    files = [result_files([folder]) for folder in folders]
    names = [[path.name for path in paths] for paths in files]
    capless = [[_CAP.sub("", name).lstrip("-_") for name in each] for each in names]
    for keys in (names, capless, list(map(_telling_parts, capless))):
        by_key = [dict(zip(each, paths)) for each, paths in zip(keys, files)]
        distinct = list(map(len, by_key)) == list(map(len, files))
        if files[0] and distinct and all(each.keys() == by_key[0].keys() for each in by_key):
            shown = names[0] if keys is names else capless[0]
            return {name: [each[key] for each in by_key] for name, key in zip(shown, keys[0])}
    everything = set().union(*capless)
    folder, own = min(zip(folders, capless), key=lambda pair: len(set(pair[1])))
    missing = sorted(everything - set(own))
    raise ValueError(
        f"{folder} lacks {len(missing) or 'all the'} result(s) that the other folders have: "
        f"{' '.join(missing[:5])}. Measure those first"
    )


def _telling_parts(names: list[str]) -> list[str]:
    """The ``names`` without the words and numbers that stand at one place in them all."""
    words = [re.findall(r"\d+|[^\W\d_]+", name) for name in names]
    if len(names) < 2 or len(set(map(len, words))) > 1:
        return names
    varying = [column for column in zip(*words) if len(set(column)) > 1]
    return [" ".join(row) for row in zip(*varying)]
