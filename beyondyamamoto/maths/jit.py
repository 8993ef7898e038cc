"""Compiled loops, cached on disk in a way that many processes can share."""

from __future__ import annotations

import fcntl
import os
from contextlib import contextmanager, suppress
from typing import Any, Callable, Iterator

import numba
from numba.core.caching import FunctionCache

# Optimisations that leave NaN and infinity their IEEE meaning.
_FAST_MATH = {"contract", "nsz", "arcp"}


class _LockedCache(FunctionCache):
    """numba's cache behind a file lock.

    numba writes its index and its machine code as two files, so processes that start
    together can pair one's index with another's code. Where the file system refuses the
    lock, the cache is not used and the loop is compiled in memory.
    """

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
