"""Warnings about results that may be less accurate than they look."""

import warnings


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks. The message gives the cause and a remedy."""


class ConvergenceWarning(AccuracyWarning):
    """A series has not converged to well within the statistical error."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn on every rank, so that a filter that turns warnings into errors leaves no rank waiting."""
    warnings.warn(message, category, stacklevel=2)
