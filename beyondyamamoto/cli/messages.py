"""The library's messages, in the command's words."""

from __future__ import annotations

import re
import traceback

_EXPECTED_ERRORS = (ValueError, OSError, MemoryError)  # which need no traceback
_ARGUMENTS = (
    "table",
    "names",
    "ra",
    "dec",
    "redshift",
    "weight",
    "randoms_weight",
    "nbar",
    "fkp_weight",
    "zmin",
    "zmax",
    "area",
)
_ARGUMENT = re.compile(rf"\b({'|'.join(_ARGUMENTS)})=")


def flag(argument: str) -> str:
    """The flag that sets a Python ``argument``."""
    return "--" + argument.replace("_", "-")


def with_flags(message: str) -> str:
    """The ``message``, with each Python argument that it names replaced by its flag."""
    return _ARGUMENT.sub(lambda match: flag(match[1]), message)


def explain(error: Exception) -> str:
    """What to tell the user about an ``error``."""
    if isinstance(error, _EXPECTED_ERRORS):
        return with_flags(str(error))
    return "".join(traceback.format_exception(type(error), error, error.__traceback__))
