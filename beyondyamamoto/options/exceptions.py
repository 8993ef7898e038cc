"""Warnings about results that may be less accurate than they look."""

from __future__ import annotations

import inspect
import warnings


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
