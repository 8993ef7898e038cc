"""Measuring many mocks, in a way that a queue may kill and restart."""

from __future__ import annotations

import math
from argparse import Namespace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

from ..messages import on_root
from ..parallel.collective import parallel_map
from .groups import Groups, run_on_all_ranks
from .jobs import Job, jobs_of
from .ledger import Ledger
from .messages import Progress, Status, collected_warnings, explain
from .statistics import STATISTICS, Command, flags_of_tracers

_TRIED_RANDOMS = 3  # if so many sets in a table fail before any works, the options are at fault


class _Report(NamedTuple):
    """How one mock went."""

    data: str
    succeeded: bool
    text: str
    notes: list[str]


def run(args: Namespace) -> int:
    """Measure what ``args`` asks for. The exit status is the same on every rank."""
    return run_on_all_ranks(lambda progress: _Batch(args, progress).run())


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
        self.statistic: Command = STATISTICS[args.command](args, self.groups.comm)
        self.jobs: list[Job] = on_root(self.world, lambda: jobs_of(args))
        self.ledger: Ledger = on_root(self.world, lambda: Ledger(args, self.jobs))
        self.references: dict[Any, list[float]] = {}  # for each set of randoms
        self.loaded: Any = None  # the randoms that the statistic holds
        self.notes: list[str] = []  # which are printed once each

    def run(self) -> int:
        args = self.args
        say = self.progress.say
        to_do = self._remaining()
        say(
            f"{len(self.jobs)} mock(s): {len(self.jobs) - len(to_do)} done already, "
            f"{len(to_do)} to do in {self.groups.count} group(s)"
        )
        if not to_do and not args.dry_run:
            return Status.DONE
        first = self._start(to_do or self.jobs)
        if args.dry_run:
            return Status.DONE
        on_root(self.world, lambda: self.ledger.open(self.references[first.randoms]))
        failed = self._measure_all(to_do)
        if failed:
            say(f"{len(failed)} of {len(self.jobs)} failed: {' '.join(failed)}")
            return Status.SOME_FAILED
        say(f"all results are in {args.output}")
        return Status.DONE

    def _remaining(self) -> list[Job]:
        """The jobs that have no result, with those that share randoms together."""
        by_randoms: dict[Any, list[Job]] = {}
        doubts = []
        for job, done in zip(self.jobs, parallel_map(self.world, self.ledger.finished, self.jobs)):
            if done is None:
                by_randoms.setdefault(job.randoms, []).append(job)
                continue
            if self.statistic.edges is None:
                self.statistic.edges = done.edges
            if done.references:
                self.references[job.randoms] = done.references
            elif done.doubt:
                doubts.append(done.doubt)
        if doubts:
            self.progress.say(f"warning, for {len(doubts)} result(s): {doubts[0]}")
        if self.ledger.references:
            self.references[self.jobs[0].randoms] = self.ledger.references
        return [job for jobs in by_randoms.values() for job in jobs]

    def _start(self, jobs: list[Job]) -> Job:
        """Try the options on one set of randoms, before any mock. Returns the job that has them."""
        errors = []
        for job in list({job.randoms: job for job in jobs[::-1]}.values())[::-1][:_TRIED_RANDOMS]:
            try:
                lines = self.groups.in_each(partial(self._load, job))
            except (ValueError, OSError) as error:
                errors.append(error)
                continue
            self.progress.say("\n".join(lines))
            self._say_once(self.statistic.take_notes())
            return job
        raise errors[0]

    def _load(self, job: Job) -> list[str]:
        """Set up the randoms of a job. Returns lines for the log."""
        statistic = self.statistic
        self.loaded = None
        with collected_warnings() as notices:
            lines = statistic.read_randoms(job.randoms)
            if self.args.dry_run:
                lines += statistic.describe(self.group_size)
            else:
                if job.randoms not in self.references:
                    mocks = (other.files for other in self.jobs if other.randoms == job.randoms)
                    self.references[job.randoms] = statistic.first_weights(mocks)
                statistic.prepare(self.references[job.randoms])
        self.loaded = job.randoms
        return lines + [f"  warning: {notice}" for notice in notices]

    def _say_once(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                self.progress.say(f"note: {note}")

    def _measure_all(self, jobs: list[Job]) -> list[str]:
        """Returns the data of the mocks that failed."""
        groups = self.groups
        # Each group takes a run of the queue, so that few of them paint any one set of randoms.
        rounds = math.ceil(len(jobs) / groups.count)
        start, stop = (len(jobs) * (groups.number + end) // groups.count for end in (0, 1))
        mine = jobs[start:stop]
        failed = []
        self.progress.start(len(jobs))
        for step in range(rounds):
            reports = groups.gather([self._report(job) for job in mine[step : step + 1]])
            failed += [report.data for report in reports if not report.succeeded]
            self._say_once([note for report in reports for note in report.notes])
            self.progress.advance([report.text for report in reports])
        return failed

    def _report(self, job: Job) -> _Report:
        text, error = self.groups.attempt(lambda: self._measure(job))
        if error is not None:
            text = f"FAILED {job.name}: {explain(error)}"
        return _Report(str(job.files["data"][0]), error is None, text, self.statistic.take_notes())

    def _measure(self, job: Job) -> str:
        # The files are hashed first: one that changes while it is read must not pass for current.
        record = on_root(self.groups.comm, lambda: self.ledger.record(job))
        lines = [] if job.randoms == self.loaded else self._load(job)
        with collected_warnings() as notices:
            (result, *autos), about = self.statistic.measure(job.files)
        references = self.references[job.randoms]
        result.attrs["job"] = {**record, "warnings": notices, "references": references}
        for number, (auto, name) in enumerate(zip(autos, ("first", "second"))):
            auto.attrs["job"] = _of_one_tracer(result.attrs["job"], number)
            folder = self.args.output / name
            on_root(self.groups.comm, partial(folder.mkdir, exist_ok=True))
            auto.save(folder / job.name)
        result.save(self.args.output / job.name)  # last, since it marks the job as done
        lines.append(f"{job.name}: {about}")
        return "\n".join(lines + [f"  warning: {notice}" for notice in notices])


def _of_one_tracer(job: dict[str, Any], number: int) -> dict[str, Any]:
    """The record of a ``job`` of two tracers, as if it had only that of this ``number``."""
    own = flags_of_tracers(Namespace(**job["settings"]), 2)[number]
    settings = {**vars(own), "data2": None, "fkp_weight2": None, "autos": None}
    files = {role: job["files"].get(role + "2" * number) for role in ("data", "randoms", "shifted")}
    files["randoms"] = files["randoms"] or job["files"]["randoms"]
    files = {role: record for role, record in files.items() if record}
    return {**job, "settings": settings, "files": files, "references": job["references"][number:]}
