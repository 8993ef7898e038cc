"""Saved results: nbodykit's JSON with more fields, written atomically."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any, Callable, Dict, Union

import numpy as np

FORMAT_VERSION = 1  # of a result
MATRIX_FORMAT_VERSION = 2
# Their entries may lead to a plain file that the shell has opened, and is still writing to.
_STREAM_FOLDERS = (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))

PathLike = Union[str, "os.PathLike[str]"]
State = Dict[str, Any]


def encode(value: Any) -> Any:
    """A numpy or complex ``value`` in the form that nbodykit gives it in JSON."""
    if isinstance(value, np.ndarray):
        dtype = value.dtype.descr if value.dtype.names else value.dtype.str
        return {"__dtype__": dtype, "__shape__": value.shape, "__data__": value.tolist()}
    if isinstance(value, complex):
        return {"__complex__": [value.real, value.imag]}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot be saved as JSON")


def decode(entry: dict[str, Any]) -> Any:
    """The inverse of `encode`. An ``entry`` for a cosmology or a quantity stays a dictionary."""
    if "__complex__" in entry:
        return complex(*entry["__complex__"])
    if "__dtype__" not in entry or "__unit__" in entry:
        return entry
    dtype = entry["__dtype__"]
    if isinstance(dtype, str):
        return np.array(entry["__data__"], dtype)
    records = entry["__data__"]
    for _ in entry["__shape__"][1:]:
        records = [record for row in records for record in row]
    fields = [tuple(field) for field in dtype]
    return np.array([tuple(record) for record in records], fields).reshape(entry["__shape__"])


def write_file(path: PathLike, content: str | bytes) -> None:
    """Put ``content`` at ``path`` in one step: whatever happens, it holds the old or the new.

    A pipe or a device, such as /dev/stdout, cannot be replaced, and is simply written to.
    """
    data = content.encode() if isinstance(content, str) else content
    given = Path(path).absolute()
    names_a_stream = given.parent in _STREAM_FOLDERS
    if names_a_stream or (given.exists() and not given.is_file()):
        with open(path, "ab") as stream:
            stream.write(data)
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_state(path: PathLike, state: State, encoder: Callable[[Any], Any] = encode) -> None:
    """Save a result.

    Parameters
    ----------
    path : path
        The file.
    state : dict
        What the result's ``__getstate__`` gives.
    encoder : callable, optional
        Converts what JSON cannot hold.
    """
    write_file(path, json.dumps(state, default=encoder))


def read_state(path: PathLike, decoder: Callable[[dict[str, Any]], Any] = decode) -> State:
    """Read a saved state. One with no format version is nbodykit's own.

    Parameters
    ----------
    path : path
        The file.
    decoder : callable, optional
        Converts each JSON object.
    """
    try:
        state = json.loads(Path(path).read_text(), object_hook=decoder)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not a saved result ({error}). Measure it again"
        ) from None
    if not isinstance(state, dict) or "attrs" not in state:
        raise ValueError(f"{path} is JSON, but not a saved result")
    version = state.get("format_version", 0)
    latest = MATRIX_FORMAT_VERSION if "matrix" in state else FORMAT_VERSION
    if not isinstance(version, int) or version > latest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to "
            f"{latest}. Upgrade beyondyamamoto"
        )
    return state


def encode_leniently(value: Any) -> Any:
    """As `encode`, but a cosmology is stored as nbodykit stores it, and anything else as text."""
    if isinstance(getattr(value, "pars", None), dict):
        return {"__cosmo__": value.pars}
    try:
        return encode(value)
    except TypeError:
        return str(value)


def detached(value: Any) -> Any:
    """A ``value`` whose arrays, lists and dictionaries are copies. A cosmology is not copied."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is dict:
        return {name: detached(each) for name, each in value.items()}
    return list(map(detached, value)) if type(value) is list else value


def plain(attrs: dict[str, Any]) -> dict[str, Any]:
    """A copy of ``attrs`` that can be opened without nbodykit."""
    return json.loads(json.dumps(attrs, default=encode_leniently), object_hook=decode)
