"""What the command tells its user: messages in its own words, progress, and its exit status."""

from __future__ import annotations

import time
import traceback
import warnings
from contextlib import contextmanager
from datetime import timedelta
from enum import IntEnum
from typing import Any, Iterator, TextIO

import numpy as np

from ..messages import CLEAR_LINE, AccuracyWarning, Spelling, bar, on_terminal

_EXPECTED_ERRORS = (ValueError, OSError, MemoryError)  # which need no traceback
_FLAG_OF = {
    "k_edges": "edges",
    "shifted1": "shifted",
    "comp_weight": "weight",
    "bits_column": "pair_weights",
}
_FLAG_OF["theta_edges"] = "edges"
_WORDS = {
    "data1": "the data",
    "randoms1": "the randoms",
    "shifted1": "the shifted randoms",
    "data2": "the data of the second tracer",
    "randoms2": "the randoms of the second tracer",
    "shifted2": "the shifted randoms of the second tracer",
    "first": "the first tracer",
    "second": "the second tracer",
    "randoms": "the randoms",
    "beyondyamamoto.join": "beyondyamamoto join",
    "window_matrix": "beyondyamamoto window",
    "BoxCenter": "centre",
}
_WORDS_OF_COMMAND = {"gaussian-covariance": {"k_edges": "the table of --theory"}}


MEANINGS = "Exit status: 0 all done, 1 some mocks failed, 2 refused at once, 3 a rank failed alone."


class Status(IntEnum):
    """What the command exits with."""

    DONE, SOME_FAILED, REFUSED, ABORTED = range(4)


def flag(argument: str) -> str:
    """The flag that sets a Python ``argument``."""
    return "--" + _FLAG_OF.get(argument, argument).lower().replace("_", "-")


class Flags(Spelling):
    """Spells options as they are typed after a ``command``."""

    def __init__(self, command: str = "") -> None:
        self._words = {**_WORDS, **_WORDS_OF_COMMAND.get(command, {})}

    def option(self, name: str, value: Any, shown: str) -> str:
        if isinstance(value, (list, tuple, np.ndarray)):
            shown = " ".join(map(str, value))
        elif isinstance(value, dict):
            shown = " ".join(f"{key}={each}".lstrip("=") for key, each in value.items())
        elif isinstance(value, bool):
            return flag(name) if value else f"no {flag(name)}"
        return f"{flag(name)} {value if isinstance(value, str) else shown}".strip()

    def named(self, name: str) -> str:
        return self._words.get(name, flag(name))


def explain(error: Exception) -> str:
    """What to tell the user about an ``error``."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"cannot use {error.filename}: {error.strerror}"
    if isinstance(error, _EXPECTED_ERRORS):
        return str(error)
    return "".join(traceback.format_exception(type(error), error, error.__traceback__))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """A list that gets this package's warnings, once each, as the block ends."""
    notices: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield notices
    ours = (str(entry.message) for entry in caught if issubclass(entry.category, AccuracyWarning))
    notices += dict.fromkeys(ours)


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
            self.stream.write(f"{CLEAR_LINE if self.bar else ''}{line}\n{self.bar}")
            self.stream.flush()

    def advance(self, lines: list[str]) -> None:
        """Count some mocks as finished, with one of ``lines`` about each."""
        self.done += len(lines)
        per_mock = (time.monotonic() - self.started) / self.done
        left = timedelta(seconds=round(per_mock * (self.total - self.done)))
        status = f"{self.done}/{self.total}, about {left} left"
        for line in lines:
            self.say(line)
        if self.stream is None or not on_terminal(self.stream):
            self.say(f"progress: {status}")
            return
        self.bar = bar(self.done / self.total, status) if self.done < self.total else ""
        self.stream.write(CLEAR_LINE + self.bar)
        self.stream.flush()
