"""Progress: a bar on a terminal, plain lines in a log."""

import os
import time
from contextlib import suppress
from datetime import timedelta
from typing import TextIO

import psutil

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "orted", "prterun", "prted")


def _on_terminal(stream: TextIO) -> bool:
    """Open MPI gives each rank a terminal even when its own output goes to a file, so ask where that goes."""
    with suppress(OSError, psutil.Error):
        for process in psutil.Process().parents() if stream.isatty() else ():
            if process.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{process.pid}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
        return stream.isatty()
    return False


class Progress:
    """Reports on ``stream``, or nowhere if that is None, as on every rank but the first."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream, self.bar = stream, ""
        self.start(0)

    def start(self, total: int) -> None:
        self.total, self.done, self.started = total, 0, time.monotonic()

    def say(self, line: str) -> None:
        if self.stream is not None:
            self.stream.write(("\r\x1b[K" if self.bar else "") + f"{line}\n{self.bar}")
            self.stream.flush()

    def advance(self, lines: list[str]) -> None:
        """Count some mocks as finished, with a line about each."""
        self.done += len(lines)
        left = timedelta(seconds=round((time.monotonic() - self.started) / self.done * (self.total - self.done)))
        status = f"{self.done}/{self.total}, about {left} left"
        for line in lines:
            self.say(line)
        if self.stream is not None and _on_terminal(self.stream):
            self.bar = f"[{'#' * (30 * self.done // self.total):30}] {status}" if self.done < self.total else ""
            self.stream.write(f"\r\x1b[K{self.bar}")
            self.stream.flush()
        else:
            self.say(f"progress: {status}")
