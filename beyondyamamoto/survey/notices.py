"""Warnings about results that may be less accurate than they look."""

import inspect
import warnings


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message gives the cause and a remedy."""


class ConvergenceWarning(AccuracyWarning):
    """A series has not converged to well within the statistical error."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn on every rank, so that a filter that turns warnings into errors leaves no rank waiting."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("beyondyamamoto."):
        frame, level = frame.f_back, level + 1  # point at the user's own line
    warnings.warn(message, category, stacklevel=level)
