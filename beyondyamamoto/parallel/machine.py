"""The memory and the cores that a job may use, its threads, and how it was launched."""

from __future__ import annotations

import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, ContextManager, Sequence

import psutil
from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from ..messages import warn

ALONE_VARIABLE = "BEYONDYAMAMOTO_ALONE"  # if set, tasks that are each alone are meant to be
# How launchers tell a task that it is one of several. SLURM_NTASKS alone does not: a batch script
# has it too.
_TASK_COUNTS = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PALS_LOCAL_SIZE")
_TASK_NUMBERS = ("SLURM_PROCID", "PMIX_RANK", "PMI_RANK")

_whole_job = {"ranks on this machine": 0}

# Each thread holds its own work space, and more than this many mostly wait for the interpreter.
_MOST_THREADS = 8


def machine_memory(root: Path = Path("/")) -> float:
    """The bytes of this machine, or of the container or job if that is limited to fewer.

    Parameters
    ----------
    root : Path, optional
        The top of the file system, where control groups of either version are looked for.
    """
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top = root / "sys/fs/cgroup" / controllers
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            # In a container the top folder is the container's own group.
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                with suppress(OSError, ValueError):
                    limits.append(int((top / folder / name).read_text()))
    return float(min(limits))


@lru_cache(maxsize=None)
def _core_quota() -> float:
    """The cores' worth of time that a container has, or infinity."""
    top = Path("/sys/fs/cgroup")
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join((top / name).read_text() for name in names).split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def allowed_cores() -> int:
    """The number of cores that this process may use."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(bound or 1, _core_quota()))


def ranks_on_machine(comm: MPI.Comm) -> int:
    """How many ranks of ``comm``, or of the job after `count_whole_job`, are here. Collective."""
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = machine.size
    machine.Free()
    return max(ranks, _whole_job["ranks on this machine"])


def count_whole_job() -> None:
    """From now on, take every rank of the job to work at once, in whichever group.

    Every rank of the job calls this.
    """
    _whole_job["ranks on this machine"] = ranks_on_machine(MPI.COMM_WORLD)


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def launched_tasks() -> int:
    """At least how many tasks the launcher says that it started."""
    if "SLURM_PTY_PORT" in os.environ and not _number("SLURM_PROCID"):
        # srun --pty gives a terminal to its first task alone, which is the user's own shell.
        # Only a launcher that was started from that shell counts. SLURM's own sets PMI_JOBID.
        names = ["OMPI_COMM_WORLD_SIZE"] + ([] if "PMI_JOBID" in os.environ else ["PMI_SIZE"])
        return max(1, *map(_number, names))
    counts = [_number(name) for name in _TASK_COUNTS]
    counts += [_number(name) + 1 for name in _TASK_NUMBERS]
    if _number("SLURM_PROCID") or "SLURM_SRUN_COMM_PORT" in os.environ:
        counts.append(_number("SLURM_STEP_NUM_TASKS") or _number("SLURM_NTASKS"))
    return max(counts)


def warn_of_lone_tasks() -> None:
    """A script may mean its tasks to be separate, so there `lone_task_message` is a warning."""
    problem = lone_task_message()
    if problem is not None:
        warn(problem[0].upper() + problem[1:], RuntimeWarning)


def lone_task_message() -> str | None:
    """The cause and the remedy, if this is one of several tasks but MPI sees no other."""
    if MPI.COMM_WORLD.size > 1 or launched_tasks() == 1 or os.environ.get(ALONE_VARIABLE):
        return None
    library = " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split())
    return (
        f"the launcher started {launched_tasks()} tasks, but MPI sees each one alone, so all would "
        f"do the same work and write the same files. The launcher does not match mpi4py's MPI "
        f"({library}). Use that MPI's own mpirun, or give srun the right --mpi: pmix for Open MPI "
        f"and pmi2 for MPICH (see srun --mpi=list). If the tasks are meant to be separate, set "
        f"{ALONE_VARIABLE}=1."
    )


def thread_count() -> int:
    """1 under a launcher that started several tasks. OMP_NUM_THREADS sets a limit."""
    if MPI.COMM_WORLD.size > 1 or launched_tasks() > 1:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return max(min(allowed_cores(), int(limit) if limit.isdigit() else _MOST_THREADS), 1)


def one_blas_thread() -> ContextManager[Any]:
    """A block in which BLAS and OpenMP start no threads to compete with ours or with the ranks."""
    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(imported_modules: int) -> ThreadpoolController:
    """Finding the loaded libraries is slow, so it is repeated only after a further import."""
    return ThreadpoolController()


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
