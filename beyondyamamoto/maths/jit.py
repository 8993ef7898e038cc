"""Compiled loops, cached on disk in a way that many processes can share."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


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
    """Compile ``function`` on first use. NaN and infinity keep their IEEE meaning."""
    loop: Any = numba.njit(fastmath={"contract", "nsz", "arcp"}, error_model="numpy")(function)
    with suppress(RuntimeError):  # no writable cache directory
        loop._cache = _LockedCache(function)
    return loop
