"""The steps of a set-up: one line each on the screen, and everything else in a log."""

from __future__ import annotations

import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

LOG = Path(__file__).resolve().parents[2] / "build/setup.log"
_QUOTED_LINES = 12  # of a failed command
_CAUSE = re.compile(r"error|fatal|not found|no such file|denied|no space", re.IGNORECASE)


class SetupError(Exception):
    """Why the set-up stopped, in words for the user."""


def run(*command: str | Path) -> str:
    """Run a command, and add its output to the log. Returns that output."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        )
    except OSError as error:
        raise SetupError(f"cannot run {words[0]}: {error.strerror}") from None
    with open(LOG, "a") as log:
        log.write(f"$ {' '.join(words)}\n{done.stdout}\n")
    if done.returncode:
        lines = done.stdout.splitlines()
        causes = [line for line in lines if _CAUSE.search(line) and "-Wno-error" not in line]
        raise SetupError("\n    ".join([" ".join(words), *(causes or lines)[-_QUOTED_LINES:]]))
    return done.stdout


def succeeds(*command: str | Path) -> bool:
    """Whether a command runs without failing."""
    try:
        run(*command)
    except SetupError:
        return False
    return True


@contextmanager
def step(title: str, expected: str) -> Iterator[None]:
    """Announce a step and its expected time. A failure ends the program with its cause."""
    print(f"{title} ({expected}) ... ", end="", flush=True)
    start = time.monotonic()
    try:
        yield
    except SetupError as error:
        print("failed", flush=True)
        sys.exit(f"{error}\nThe whole log is in {LOG}. Run this again to resume.")
    except KeyboardInterrupt:
        sys.exit("interrupted. Run this again to resume.")
    print(f"{time.monotonic() - start:.0f} s", flush=True)
