"""One process that runs alone uses the cores that it is allowed. Ranks use one each."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Callable, Sequence

from mpi4py import MPI

from .machine import allowed_cores, launched_tasks

# Each thread holds its own work space, and more than this many mostly wait for the interpreter.
_MOST_THREADS = 8


def thread_count() -> int:
    """1 under a launcher that started several tasks. OMP_NUM_THREADS sets a limit."""
    if MPI.COMM_WORLD.size > 1 or launched_tasks() > 1:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return max(min(allowed_cores(), int(limit) if limit.isdigit() else _MOST_THREADS), 1)


def in_threads(function: Callable[[Sequence[Any]], Any], items: Sequence[Any]) -> list[Any]:
    """Deal ``items`` out to the threads, and call ``function`` once on each one's share.

    With several ranks there is one thread, so the function may communicate.
    """
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [function(items)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, [items[number::threads] for number in range(threads)]))


def thread_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """``map(function, items)``, shared between the threads."""
    shares = in_threads(lambda share: [function(item) for item in share], items)
    return [shares[i % len(shares)][i // len(shares)] for i in range(len(items))]


def thread_slices(count: int, least: int = 20000) -> list[slice]:
    """``count`` objects cut into a run for each thread, of about ``least`` or more."""
    runs = max(min(thread_count(), count // least), 1)
    return [slice(count * run // runs, count * (run + 1) // runs) for run in range(runs)]
