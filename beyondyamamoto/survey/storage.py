"""Saved results: nbodykit's JSON with more fields, written atomically."""

import json
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nbodykit.utils import JSONDecoder, JSONEncoder

from ..grids.collective import Comm, on_root

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


class _Encoder(JSONEncoder):
    def default(self, obj: Any) -> Any:
        if isinstance(obj, np.bool_ | np.complexfloating):
            return obj.item()
        return super().default(obj)


def write_text(path: PathLike, text: str) -> None:
    """Replace a file in one step: whatever happens, it holds the old text or the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def save_state(comm: Comm, state: dict[str, Any], path: PathLike) -> None:
    on_root(comm, lambda: write_text(path, json.dumps(state, cls=_Encoder)))


def read_state(path: PathLike) -> dict[str, Any]:
    """A saved state. One with no format version is nbodykit's own."""
    try:
        state = json.loads(Path(path).read_text(), cls=JSONDecoder)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is cut short, damaged or not a saved result ({error}). Measure it again") from None
    if not isinstance(state, dict) or "attrs" not in state:
        raise ValueError(f"{path} is JSON, but not a saved result")
    version = state.get("format_version", 0)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade beyondyamamoto"
        )
    return state


def load_into(result: Any, path: PathLike, comm: Comm, restore: Callable[[dict[str, Any]], None]) -> Any:
    """Fill an empty ``result`` from a file, on every rank."""
    state = on_root(comm, lambda: read_state(path))
    try:
        restore(state)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a whole {type(result).__name__} result ({error!r}). beyondyamamoto.load opens either statistic"
        ) from None
    result.comm = comm
    return result
