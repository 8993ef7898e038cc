"""What the package says to a user: warnings, errors and progress, and how it spells an option.

An option is a Python argument in a script, and a flag in the command. So the library never writes
an option's name into a message itself. It asks `option` or `named`.
"""

from __future__ import annotations

import inspect
import math
import os
import pickle
import shutil
import sys
import warnings
from contextlib import contextmanager, suppress
from typing import Any, Callable, Iterable, Iterator, TextIO

import psutil

CLEAR_LINE = "\r\x1b[K"
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "orted", "prterun", "prted")


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message gives the cause and a remedy."""


class ConvergenceWarning(AccuracyWarning):
    """A series has not converged to well within the statistical error."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's own line.

    Call it on every rank, so that a filter that turns warnings into errors leaves none waiting.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    category : type, default AccuracyWarning
        The class of the warning.
    """
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("beyondyamamoto."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


class OptionError(ValueError):
    """A refusal that the option ``option`` can put right, so a front end can say more about it."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


class Spelling:
    """Python's. Another front end has a subclass."""

    def option(self, name: str, value: Any, shown: str) -> str:
        """The option ``name`` as it is given, with a ``value`` that Python prints as ``shown``."""
        return f"{name}={shown}"

    def named(self, name: str) -> str:
        """An option, a catalogue or a function, as a noun in a sentence."""
        return name


_in_use = [Spelling()]


@contextmanager
def spelled(spelling: Spelling) -> Iterator[None]:
    """Use another ``spelling`` for the messages that are made in this block."""
    _in_use.append(spelling)
    try:
        yield
    finally:
        _in_use.pop()


def option(name: str, value: Any = ..., style: str = "") -> str:
    """The option ``name`` as the user would give it, with any ``value`` in a format ``style``."""
    shown = "" if value is ... else repr(value) if isinstance(value, str) else format(value, style)
    return _in_use[-1].option(name, value, shown)


def named(name: str) -> str:
    """The user's word for the option, catalogue or function ``name``."""
    return _in_use[-1].named(name)


def rounded_up(value: float, digits: int = 2) -> float:
    """A positive ``value`` to so many ``digits``, for a remedy that must reach at least that."""
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.ceil(round(value / unit, 9)) * unit:.{digits}g}")


def portable(error: Exception) -> Exception:
    """The ``error``, or its text if it cannot be sent to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def on_root(comm: Any, function: Callable[[], Any]) -> Any:
    """Call ``function``, on rank 0 alone if there is a ``comm``. All get its result or error."""
    result, error = None, None
    if comm is None or comm.rank == 0:
        try:
            result = function()
        except Exception as own:
            error = own
    shared = (result, error) if comm is None else comm.bcast((result, error and portable(error)))
    if shared[1] is not None:
        raise error or shared[1]
    return shared[0]


def on_terminal(stream: TextIO) -> bool:
    """Whether a ``stream`` is one. Open MPI gives each rank a terminal in any case, so ask it."""
    if not stream.isatty():
        return False
    with suppress(OSError, psutil.Error):
        for process in psutil.Process().parents():
            if process.name().startswith(_LAUNCHERS):
                output = os.readlink(f"/proc/{process.pid}/fd/1")
                return output.startswith(("/dev/pts/", "/dev/tty"))
        return True
    return False


def bar(share: float, words: str) -> str:
    """A line that shows what ``share`` of some work is done, with a few ``words``."""
    width = shutil.get_terminal_size().columns // 3
    return f"[{'#' * int(width * share):{width}}] {words}"


def progress(comm: Any, words: str, steps: Iterable[Any]) -> Iterator[Any]:
    """Go through some ``steps``. On a terminal, the first rank of ``comm`` shows a bar meanwhile.

    ``words`` say what is being done. The bar is wiped at the end.
    """
    steps = list(steps)
    shown = comm.rank == 0 and on_terminal(sys.stdout)
    try:
        for done, step in enumerate(steps):
            if shown:
                print(CLEAR_LINE + bar(done / len(steps), words), end="", flush=True)
            yield step
    finally:
        if shown:
            print(CLEAR_LINE, end="", flush=True)
