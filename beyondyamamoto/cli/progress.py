"""Progress: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from datetime import timedelta
from typing import TextIO

import psutil

_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "orted", "prterun", "prted")
_CLEAR_LINE = "\r\x1b[K"
_BAR_WIDTH = 30


def _on_terminal(stream: TextIO) -> bool:
    """Open MPI gives each rank a terminal even when its own output goes to a file, so ask it."""
    if not stream.isatty():
        return False
    with suppress(OSError, psutil.Error):
        for process in psutil.Process().parents():
            if process.name().startswith(_LAUNCHERS):
                output = os.readlink(f"/proc/{process.pid}/fd/1")
                return output.startswith(("/dev/pts/", "/dev/tty"))
        return True
    return False


class Progress:
    """Reports on ``stream``, or nowhere if that is None, as on every rank but the first."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream
        self.bar = ""
        self.start(0)

    def start(self, total: int) -> None:
        """Start the clock on ``total`` mocks."""
        self.total = total
        self.done = 0
        self.started = time.monotonic()

    def say(self, line: str) -> None:
        """Print a ``line`` above the bar."""
        if self.stream is not None:
            self.stream.write(f"{_CLEAR_LINE if self.bar else ''}{line}\n{self.bar}")
            self.stream.flush()

    def advance(self, lines: list[str]) -> None:
        """Count some mocks as finished, with one of ``lines`` about each."""
        self.done += len(lines)
        per_mock = (time.monotonic() - self.started) / self.done
        left = timedelta(seconds=round(per_mock * (self.total - self.done)))
        status = f"{self.done}/{self.total}, about {left} left"
        for line in lines:
            self.say(line)
        if self.stream is None or not _on_terminal(self.stream):
            self.say(f"progress: {status}")
            return
        filled = "#" * (_BAR_WIDTH * self.done // self.total)
        self.bar = f"[{filled:{_BAR_WIDTH}}] {status}" if self.done < self.total else ""
        self.stream.write(_CLEAR_LINE + self.bar)
        self.stream.flush()
