"""What the command tells its user: the library's messages in its own words, and its exit status."""

from __future__ import annotations

import traceback
import warnings
from contextlib import contextmanager
from typing import Any, Iterator

import numpy as np

from ..messages import AccuracyWarning, Spelling

_EXPECTED_ERRORS = (ValueError, OSError, MemoryError)  # which need no traceback
_FLAG_OF = {"k_edges": "edges", "shifted1": "shifted", "comp_weight": "weight"}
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

DONE = 0
SOME_FAILED = 1
REFUSED = 2
ABORTED = 3

MEANINGS = (
    f"Exit status: {DONE} all done, {SOME_FAILED} some mocks failed, "
    f"{REFUSED} refused before starting, {ABORTED} one rank failed alone."
)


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
