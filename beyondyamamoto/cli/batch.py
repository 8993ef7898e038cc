"""Measuring many mocks, in groups of ranks, in a way that a queue may kill and restart."""

import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..grids.collective import Comm, on_root, together
from .catalogs import read
from .files import fingerprint
from .ledger import Ledger, Mocks, name_mocks, versions
from .measure import Measurer
from .progress import Progress

SOME_FAILED, REFUSED, ABORTED = 1, 2, 3  # exit statuses
_PATIENCE = 60  # seconds for the other ranks to meet the same error
_EXPECTED = (ValueError, OSError, MemoryError)


def _attempt(spare: Comm, action: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """The action's result, or its error if all the ranks met one. An error on only some ends the whole job."""
    try:
        return action(), None
    except Exception as error:
        meeting, deadline = spare.Ibarrier(), time.monotonic() + _PATIENCE
        while not meeting.Test():
            if time.monotonic() > deadline:
                traceback.print_exc()
                print(f"rank {MPI.COMM_WORLD.rank} failed alone, so the job stops. Finished results are kept.", flush=True)
                MPI.COMM_WORLD.Abort(ABORTED)
            time.sleep(0.01)
        return None, error


def _explain(error: Exception) -> str:
    return str(error) if isinstance(error, _EXPECTED) else "".join(traceback.format_exception(error))


def _reference(measurer: Measurer, mocks: Mocks) -> float:
    """The total weight of the first mock that can be read."""
    for paths in mocks.values() if measurer.profile else ():
        try:
            total = measurer.total(read(paths, measurer.args, measurer.comm, False)[0])
        except ValueError:
            continue  # it is reported when its turn comes
        if total > 0:
            return total
    return 1.0


def _describe(measurer: Measurer, ranks: int) -> list[str]:
    lattice, cost, more = measurer.plan(ranks)
    return [
        f"mesh: {' x '.join(map(str, lattice.shape))}, cells of {' x '.join(f'{c:.4g}' for c in lattice.cell)} Mpc/h",
        f"Nyquist frequency: {np.pi / max(lattice.cell):.4g} h/Mpc",
        *more,
        f"transforms per mock: {'about ' * (measurer.method.exact or bool(more))}{cost.transforms}",
        f"memory per rank: about {cost.memory / 1e9:.2f} GB on {ranks} rank(s), beside Python and the catalogues",
    ]


class Job:
    """The groups take one mock each, then all report to rank 0, and so on."""

    def __init__(self, args: Namespace, progress: Progress) -> None:
        self.args, self.progress, self.world = args, progress, MPI.COMM_WORLD
        self.size = self.world.size if args.group_size is None else args.group_size
        if self.size < 1 or (self.world.size % self.size and not args.dry_run):
            raise ValueError(f"--group-size {self.size} must divide the number of ranks, {self.world.size}")
        self.groups, self.group = max(self.world.size // self.size, 1), self.world.rank // self.size
        self.comm = self.world.Split(self.group)
        self.spare = self.comm.Dup()

    def _everywhere(self, action: Callable[[], Any]) -> Any:
        """Run in each group; an error in any is raised in all."""
        result, error = _attempt(self.spare, action)
        with together(self.world):
            if error is not None:
                raise error
        return result

    def run(self) -> int:
        args, world, say = self.args, self.world, self.progress.say
        mocks = on_root(world, lambda: name_mocks(args.data))
        ledger = on_root(world, lambda: Ledger(args))
        todo = on_root(world, lambda: ledger.remaining(mocks))
        say(f"{len(mocks)} mock(s): {len(mocks) - len(todo)} done already, {len(todo)} to do in {self.groups} group(s)")
        if not todo and not args.dry_run:
            return 0
        measurer = self._everywhere(lambda: Measurer(args, self.comm))
        say(f"randoms: {measurer.note}")
        if args.dry_run:
            say("\n".join(self._everywhere(lambda: _describe(measurer, self.size))))
            return 0
        reference = world.bcast(ledger.reference or self._everywhere(lambda: _reference(measurer, mocks)))
        self._everywhere(lambda: measurer.prepare(reference))
        on_root(world, lambda: ledger.open(reference))

        queue, failed = list(todo.items()), []
        self.progress.start(len(queue))
        for start in range(0, len(queue), self.groups):
            mine = queue[start : start + self.groups][self.group : self.group + 1]
            reports = [self._measure(measurer, ledger.settings, *mock) for mock in mine]
            reports = sum(world.allgather(reports if self.comm.rank == 0 else []), [])
            failed += [name for name, good, _ in reports if not good]
            self.progress.advance([line for *_, line in reports])
        say(f"{len(failed)} of {len(mocks)} failed: {' '.join(failed)}" if failed else f"all results are in {args.output}")
        return SOME_FAILED if failed else 0

    def _measure(self, measurer: Measurer, settings: dict[str, Any], name: str, paths: list[Path]) -> tuple[str, bool, str]:
        def measure() -> list[str]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                result, note = measurer(paths)
            notices = list(dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, UserWarning)))
            job = {"settings": settings, "data": [str(path) for path in paths], "versions": versions(), "warnings": notices}
            result.attrs["job"] = job | {"fingerprint": on_root(self.comm, lambda: fingerprint(paths))}
            result.save(self.args.output / name)
            return [f"{name}: {note}", *(f"  warning: {notice}" for notice in notices)]

        lines, error = _attempt(self.spare, measure)
        return str(paths[0]), error is None, "\n".join(lines) if error is None else f"FAILED {name}: {_explain(error)}"


def run(args: Namespace) -> int:
    """The exit status, which is the same on every rank."""
    world = MPI.COMM_WORLD
    warnings.simplefilter("ignore")  # each mock's warnings are reported once, with its result
    status, error = _attempt(world.Dup(), lambda: Job(args, Progress(sys.stdout if world.rank == 0 else None)).run())
    if error is not None and world.rank == 0:
        print(f"beyondyamamoto: {_explain(error)}", file=sys.stderr, flush=True)
    world.Barrier()
    return status if error is None else REFUSED
