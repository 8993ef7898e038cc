"""Measuring many mocks, in a way that a queue may kill and restart."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from ..grids.collective import on_root
from .groups import Groups, attempt
from .ledger import Ledger, Mocks, fingerprint, name_mocks, versions
from .messages import explain, with_flags
from .progress import Progress
from .statistics import STATISTICS, Statistic
from .status import DONE, REFUSED, SOME_FAILED


class _Report(NamedTuple):
    """How one mock went."""

    data: str
    succeeded: bool
    text: str


def run(args: Namespace) -> int:
    """Measure what ``args`` asks for. The exit status is the same on every rank."""
    world = MPI.COMM_WORLD
    warnings.simplefilter("ignore")  # each mock's warnings are reported once, with its result
    progress = Progress(sys.stdout if world.rank == 0 else None)
    outcome = attempt(world.Dup(), lambda: _Batch(args, progress).run())
    if outcome.error is not None and world.rank == 0:
        print(f"beyondyamamoto: {explain(outcome.error)}", file=sys.stderr, flush=True)
    world.Barrier()
    return outcome.value if outcome.error is None else REFUSED


class _Batch:
    """The groups take one mock each, then all report to rank 0, and so on."""

    def __init__(self, args: Namespace, progress: Progress) -> None:
        self.args = args
        self.progress = progress
        self.world = MPI.COMM_WORLD
        self.group_size = self.world.size if args.group_size is None else args.group_size
        if self.group_size < 1 or (self.world.size % self.group_size and not args.dry_run):
            raise ValueError(
                f"--group-size {self.group_size} must divide the number of ranks, {self.world.size}"
            )
        self.groups = Groups(self.group_size)

    def run(self) -> int:
        args = self.args
        groups = self.groups
        say = self.progress.say
        mocks = on_root(self.world, lambda: name_mocks(args.data))
        ledger = on_root(self.world, lambda: Ledger(args))
        to_do = on_root(self.world, lambda: ledger.remaining(mocks))
        say(
            f"{len(mocks)} mock(s): {len(mocks) - len(to_do)} done already, "
            f"{len(to_do)} to do in {groups.count} group(s)"
        )
        if not to_do and not args.dry_run:
            return DONE

        statistic = groups.in_each(lambda: STATISTICS[args.command](args, groups.comm))
        survey = statistic.survey
        say(f"randoms: {survey.describe(survey.randoms)}")
        if args.dry_run:
            say("\n".join(groups.in_each(lambda: statistic.describe(self.group_size))))
            return DONE
        reference = ledger.reference_weight or groups.in_each(
            lambda: _first_weight(statistic, mocks)
        )
        survey.reference_weight = self.world.bcast(reference)
        groups.in_each(statistic.prepare)
        on_root(self.world, lambda: ledger.open(survey.reference_weight))

        failed = self._measure_all(statistic, ledger, to_do)
        if failed:
            say(f"{len(failed)} of {len(mocks)} failed: {' '.join(failed)}")
            return SOME_FAILED
        say(f"all results are in {args.output}")
        return DONE

    def _measure_all(self, statistic: Statistic, ledger: Ledger, mocks: Mocks) -> list[str]:
        """Returns the data of the mocks that failed."""
        groups = self.groups
        queue = list(mocks.items())
        failed = []
        self.progress.start(len(queue))
        for start in range(0, len(queue), groups.count):
            mine = queue[start + groups.number : start + groups.number + 1]
            reports = groups.gather([self._report(statistic, ledger, *mock) for mock in mine])
            failed += [report.data for report in reports if not report.succeeded]
            self.progress.advance([report.text for report in reports])
        return failed

    def _report(
        self, statistic: Statistic, ledger: Ledger, name: str, paths: list[Path]
    ) -> _Report:
        text, error = self.groups.attempt(lambda: self._measure(statistic, ledger, name, paths))
        if error is not None:
            text = f"FAILED {name}: {explain(error)}"
        return _Report(str(paths[0]), error is None, text)

    def _measure(self, statistic: Statistic, ledger: Ledger, name: str, paths: list[Path]) -> str:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            data = statistic.survey.read_data(paths)
            result = statistic.measure(data)
        messages = (
            str(entry.message) for entry in caught if issubclass(entry.category, UserWarning)
        )
        notices = [with_flags(message) for message in dict.fromkeys(messages)]
        result.attrs["job"] = {
            "settings": ledger.settings,
            "data": [str(path) for path in paths],
            "versions": versions(),
            "warnings": notices,
            "fingerprint": on_root(self.groups.comm, lambda: fingerprint(paths)),
        }
        result.save(self.args.output / name)
        lines = [f"{name}: {statistic.survey.describe(data)}"]
        return "\n".join(lines + [f"  warning: {notice}" for notice in notices])


def _first_weight(statistic: Statistic, mocks: Mocks) -> float:
    """The total weight of the first mock that can be read, if n(z) depends on it."""
    survey = statistic.survey
    for paths in mocks.values() if survey.distribution else ():
        try:
            total = survey.total_weight(survey.read_data(paths))
        except ValueError:
            continue  # it is reported when its turn comes
        if total > 0:
            return total
    return 1.0
