"""Groups of ranks that each take a mock, and whose errors never leave a rank waiting."""

from __future__ import annotations

import sys
import time
import traceback
import warnings
from typing import Any, Callable, NamedTuple

from mpi4py import MPI

from ..parallel.collective import Comm, shared_errors
from ..parallel.machine import count_whole_job, lone_task_message
from .messages import Progress, Status, explain

_PATIENCE = 60  # seconds for the other ranks to meet the same error


class Outcome(NamedTuple):
    """What an action returned, or the error that every rank met."""

    value: Any = None
    error: Exception | None = None


def attempt(spare: Comm, action: Callable[[], Any]) -> Outcome:
    """Run a collective action. An error on only some of its ranks ends the whole job.

    Parameters
    ----------
    spare : MPI.Comm
        A copy of the action's communicator, on which the ranks that fail can meet.
    action : callable
        What to run.
    """
    try:
        return Outcome(value=action())
    except Exception as error:
        meeting = spare.Ibarrier()
        deadline = time.monotonic() + _PATIENCE
        while not meeting.Test():
            if time.monotonic() > deadline:
                traceback.print_exc()
                print(
                    f"rank {MPI.COMM_WORLD.rank} failed alone, so the job stops. "
                    "Finished results are kept.",
                    flush=True,
                )
                MPI.COMM_WORLD.Abort(Status.ABORTED)
            time.sleep(0.01)
        return Outcome(error=error)


def run_on_all_ranks(command: Callable[[Progress], int]) -> int:
    """Run a ``command`` that prints through rank 0. Every rank gets the same exit status."""
    world = MPI.COMM_WORLD
    problem = lone_task_message()
    if problem is not None:
        print(f"beyondyamamoto: {problem}", file=sys.stderr, flush=True)
        return Status.REFUSED
    count_whole_job()
    progress = Progress(sys.stdout if world.rank == 0 else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the command collects its own, and reports them once
        outcome = attempt(world.Dup(), lambda: command(progress))
    if outcome.error is not None and world.rank == 0:
        print(f"beyondyamamoto: {explain(outcome.error)}", file=sys.stderr, flush=True)
    world.Barrier()
    return outcome.value if outcome.error is None else Status.REFUSED


class Groups:
    """All the ranks, split into equal groups.

    Parameters
    ----------
    size : int
        The number of ranks in each.

    Attributes
    ----------
    count, number : int
        How many groups there are, and which this rank is in.
    comm : MPI.Comm
        This rank's group.
    """

    def __init__(self, size: int) -> None:
        self.world = MPI.COMM_WORLD
        self.count = max(self.world.size // size, 1)
        self.number = self.world.rank // size
        self.comm = self.world.Split(self.number)
        self._spare = self.comm.Dup()

    def attempt(self, action: Callable[[], Any]) -> Outcome:
        """Run an ``action`` in this group."""
        return attempt(self._spare, action)

    def in_each(self, action: Callable[[], Any]) -> Any:
        """Run an ``action`` in every group. An error in any is raised in all."""
        outcome = self.attempt(action)
        with shared_errors(self.world):
            if outcome.error is not None:
                raise outcome.error
        return outcome.value

    def gather(self, items: list[Any]) -> list[Any]:
        """The ``items`` of every group, on every rank."""
        by_rank = self.world.allgather(items if self.comm.rank == 0 else [])
        return [item for part in by_rank for item in part]
