"""Compiled loops, cached on disk in a way that many processes can share."""

from __future__ import annotations

import fcntl
import hashlib
import os
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterator

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

# Optimisations that leave NaN and infinity their IEEE meaning.
_FAST_MATH = {"contract", "nsz", "arcp"}
_FILES_LOCK = "kernels.lock"
_COMPILER_LOCK = "compiler.lock"
_PRIVATE = 0o700
_CONFIG: Any = numba.config


@lru_cache(maxsize=None)
def _source_stamp() -> str:
    """A hash of every file of the package that holds a compiled loop."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source:
            digest.update(source)
    return digest.hexdigest()


@contextmanager
def _locked(folder: str, name: str, mode: int) -> Iterator[None]:
    with open(os.path.join(folder, name), "a+") as file:
        fcntl.flock(file, mode)
        yield


@contextmanager
def _numba_cache_in(top: str) -> Iterator[None]:
    users = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = top
    try:
        yield
    finally:
        _CONFIG.CACHE_DIR = users


def _own_temporary_folder() -> str:
    folder = Path(tempfile.gettempdir(), f"beyondyamamoto-{os.getuid()}")
    folder.mkdir(_PRIVATE, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o777 != _PRIVATE:
        raise PermissionError(f"{folder} is not private")  # machine code is loaded from it
    return str(folder)


@lru_cache(maxsize=None)
def _cache_place() -> tuple[str, str] | None:
    """numba's setting for its cache, and the folder that this file's loops then have.

    That is numba's own choice if it can be written to and locked, and else one on this machine.
    """
    for top in (lambda: _CONFIG.CACHE_DIR, _own_temporary_folder):
        with suppress(OSError, RuntimeError), _numba_cache_in(top()):
            folder = FunctionCache(compiled).cache_path
            with _locked(folder, _FILES_LOCK, fcntl.LOCK_SH):
                return top(), folder
    return None


def cache_folder() -> str | None:
    """Where compiled loops are kept, or None if there is no place that can hold them."""
    place = _cache_place()
    return place and place[1]


class _LockedCache(FunctionCache):
    """numba's cache behind file locks.

    numba writes its index and its machine code as two files, so processes that start together
    can pair one's index with another's code. They would also all compile the same loop: here one
    does, while the others wait for it.
    """

    turn: ExitStack | None = None  # holds this process's turn to compile, once it has one
    has_turn = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only the function's own file, and so misses a change in what it calls.
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _source_stamp())

    def _load(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError), _locked(self.cache_path, _FILES_LOCK, fcntl.LOCK_SH):
            return super().load_overload(sig, target_context)
        return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = self._load(sig, target_context)
        if found is not None or _LockedCache.has_turn or _LockedCache.turn is None:
            return found
        with suppress(OSError):
            lock = _locked(str(cache_folder()), _COMPILER_LOCK, fcntl.LOCK_EX)
            _LockedCache.turn.enter_context(lock)
            _LockedCache.has_turn = True
        return self._load(sig, target_context)  # another process may have just compiled it

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), _locked(self.cache_path, _FILES_LOCK, fcntl.LOCK_EX):
            super().save_overload(sig, data)


def _in_turn(compile_loop: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A turn lasts until the outermost loop, and all that it calls, has compiled or failed."""

    def compile_in_turn(sig: Any) -> Any:
        with global_compiler_lock:
            if _LockedCache.turn is not None:
                return compile_loop(sig)
            try:
                with ExitStack() as _LockedCache.turn:
                    return compile_loop(sig)
            finally:
                _LockedCache.turn = None
                _LockedCache.has_turn = False

    return compile_in_turn


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use.

    Parameters
    ----------
    function : callable
        A function that numba can compile without the interpreter.
    """
    loop: Any = numba.njit(fastmath=_FAST_MATH, error_model="numpy", nogil=True)(function)
    place = None if _CONFIG.DISABLE_JIT else _cache_place()
    if place is not None:
        with suppress(RuntimeError), _numba_cache_in(place[0]):
            loop._cache = _LockedCache(function)
            loop.compile = _in_turn(loop.compile)
    return loop
