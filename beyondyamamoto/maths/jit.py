"""Compiled loops, cached on disk in a way that many processes can share."""

from __future__ import annotations

import fcntl
import hashlib
import os
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterator

import numba
from numba.core.caching import FunctionCache

# Optimisations that leave NaN and infinity their IEEE meaning.
_FAST_MATH = {"contract", "nsz", "arcp"}


@lru_cache(maxsize=None)
def _source_stamp() -> str:
    """A hash of every file of the package that holds a compiled loop."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"@compiled" in source:
            digest.update(source)
    return digest.hexdigest()


class _LockedCache(FunctionCache):
    """numba's cache behind a file lock.

    numba writes its index and its machine code as two files, so processes that start
    together can pair one's index with another's code. Where the file system refuses the
    lock, the cache is not used and the loop is compiled in memory.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only the function's own file, and so misses a change in what it calls.
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _source_stamp())

    @contextmanager
    def _lock(self, mode: int) -> Iterator[None]:
        with open(os.path.join(self.cache_path, "kernels.lock"), "a+") as file:
            fcntl.flock(file, mode)
            yield

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError), self._lock(fcntl.LOCK_SH):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._lock(fcntl.LOCK_EX):
            super().save_overload(sig, data)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function on first use.

    Parameters
    ----------
    function : callable
        A function that numba can compile without the interpreter.
    """
    loop: Any = numba.njit(fastmath=_FAST_MATH, error_model="numpy")(function)
    with suppress(RuntimeError):  # no writable cache directory
        loop._cache = _LockedCache(function)
    return loop
