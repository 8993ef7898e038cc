"""The lines of sight. The engines ask these objects, and never test a name."""

from __future__ import annotations

from typing import Any

from .base import LineOfSight, SeparableTerms
from .bisector import Bisector
from .endpoint import Endpoint
from .midpoint import Midpoint

__all__ = ["LINES_OF_SIGHT", "LineOfSight", "SeparableTerms", "line_of_sight_named"]

LINES_OF_SIGHT = {choice.name: choice for choice in (Bisector(), Midpoint(), Endpoint())}


def line_of_sight_named(los: Any) -> LineOfSight:
    """The object for the user's ``los`` option."""
    if not isinstance(los, str) or los not in LINES_OF_SIGHT:
        *others, last = map(repr, LINES_OF_SIGHT)
        raise ValueError(f"los={los!r} is unknown; choose {', '.join(others)} or {last}")
    return LINES_OF_SIGHT[los]
