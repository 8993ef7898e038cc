"""Compiling our inner loops with numba."""

from __future__ import annotations

import logging
from functools import lru_cache
from typing import Any, Callable

import numba

# Optimisations that leave NaN and infinity their IEEE meaning.
_FAST_MATH = {"contract", "nsz", "arcp"}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a ``function`` on first use, and keep the machine code on disk if possible."""
    loop = numba.njit(fastmath=_FAST_MATH, error_model="numpy", nogil=True)(function)
    if loop is not function:  # which it is under NUMBA_DISABLE_JIT=1
        _with_disk_cache(lambda cache: cache.keep_on_disk(loop, function))
    return loop


def cache_folder() -> str | None:
    """Where compiled loops are kept, or None if every process must compile its own."""
    return _with_disk_cache(lambda cache: cache.folder())


def _with_disk_cache(action: Callable[[Any], Any]) -> Any:
    """The disk cache uses parts of numba that are not public, so a new numba may break it."""
    try:
        from . import disk_cache

        return action(disk_cache)
    except (ImportError, AttributeError, TypeError):
        _say_uncached()
        return None


@lru_cache(maxsize=None)
def _say_uncached() -> None:
    logging.getLogger("beyondyamamoto").warning(
        "Compiled loops cannot be kept on disk with numba %s, so each job spends about half a "
        "minute compiling them. The results are the same.",
        numba.__version__,
    )
