"""Keeping compiled loops on disk, safely, when many processes start at once.

numba's own cache has three faults for us. It writes its index and its machine code as two files,
so one process can pair its index with another's code. Every rank compiles the same loop. And it
misses a change in a function that the loop calls from another file. Mending these needs parts of
numba that are not public. If they are not as expected, `jit` does without this module.
"""

from __future__ import annotations

import fcntl
import hashlib
import os
import stat
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterator

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock

_FILES_LOCK = "kernels.lock"  # held while the cache's files are read or written
_COMPILER_LOCK = "compiler.lock"  # held by the one process that is compiling
_CONFIG: Any = numba.config


def keep_on_disk(loop: Any, function: Callable[..., Any]) -> None:
    """Give a ``loop``, which numba has made from a ``function``, our cache in place of none."""
    place = _cache_place()
    if place is None:
        return
    loop._cache.load_overload  # noqa: B018 (this fails if numba keeps its cache elsewhere)
    with suppress(RuntimeError), _numba_cache_in(place[0]):
        loop._cache, loop.compile = _LockedCache(function), _releasing_lock(loop.compile)


def folder() -> str | None:
    """Where the loops are kept, or None if no folder can hold them."""
    place = _cache_place()
    return place and place[1]


@lru_cache(maxsize=None)
def _cache_place() -> tuple[str, str] | None:
    """numba's setting CACHE_DIR, and the folder that it then uses for our loops.

    We take numba's own choice if that can be written to and locked, and otherwise a temporary
    folder on this machine.
    """
    for top in (lambda: _CONFIG.CACHE_DIR, _own_temporary_folder):
        with suppress(OSError, RuntimeError), _numba_cache_in(top()):
            path = FunctionCache(keep_on_disk).cache_path
            with _locked(path, _FILES_LOCK, fcntl.LOCK_SH):
                return top(), path
    return None


def _own_temporary_folder() -> str:
    path = Path(tempfile.gettempdir(), f"beyondyamamoto-{os.getuid()}")
    path.mkdir(stat.S_IRWXU, exist_ok=True)
    status = path.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o777 != stat.S_IRWXU:
        raise PermissionError(f"{path} is not private")  # machine code is loaded from it
    return str(path)


@contextmanager
def _numba_cache_in(top: str) -> Iterator[None]:
    users_setting = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = top
    try:
        yield
    finally:
        _CONFIG.CACHE_DIR = users_setting


@contextmanager
def _locked(path: str, name: str, mode: int) -> Iterator[None]:
    with open(os.path.join(path, name), "a+") as file:
        fcntl.flock(file, mode)
        yield


@lru_cache(maxsize=None)
def _source_hash() -> str:
    """A hash of every file of the package that holds a compiled loop."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source:
            digest.update(source)
    return digest.hexdigest()


class _LockedCache(FunctionCache):
    """numba's cache behind file locks. One process compiles a loop, while the others wait."""

    held_locks: ExitStack | None = None  # set while this process is inside a call to compile
    is_compiling = False  # whether it holds the lock on compiling

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _source_hash())

    def _load(self, *arguments: Any) -> Any:
        with suppress(OSError), _locked(self.cache_path, _FILES_LOCK, fcntl.LOCK_SH):
            return super().load_overload(*arguments)
        return None

    def load_overload(self, *arguments: Any) -> Any:
        found = self._load(*arguments)
        if found is not None or _LockedCache.is_compiling or _LockedCache.held_locks is None:
            return found
        with suppress(OSError):
            lock = _locked(str(folder()), _COMPILER_LOCK, fcntl.LOCK_EX)
            _LockedCache.held_locks.enter_context(lock)
            _LockedCache.is_compiling = True
        return self._load(*arguments)  # another process may have compiled it while we waited

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError), _locked(self.cache_path, _FILES_LOCK, fcntl.LOCK_EX):
            super().save_overload(*arguments)


def _releasing_lock(compile_loop: Callable[..., Any]) -> Callable[..., Any]:
    """Hold the lock on compiling until a loop, and all the loops that it calls, are compiled."""

    def compile_and_release(*arguments: Any) -> Any:
        with global_compiler_lock:
            if _LockedCache.held_locks is not None:  # this loop is called by another
                return compile_loop(*arguments)
            try:
                with ExitStack() as _LockedCache.held_locks:
                    return compile_loop(*arguments)
            finally:
                _LockedCache.held_locks = None
                _LockedCache.is_compiling = False

    return compile_and_release
