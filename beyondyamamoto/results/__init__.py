"""Plain results: reading them, tables and covariances. Neither MPI nor nbodykit is imported.

Every function here takes a measurement of either class, or the `PlainResult` that `read` gives.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .binned import BinnedTable
from .curves import describe, is_power, multipoles, real_part
from .ensemble import SETTINGS_FILE, Ensemble, combine
from .plain import PlainResult, Result, read
from .text import as_text, table

__all__ = [
    "SETTINGS_FILE",
    "BinnedTable",
    "Ensemble",
    "PlainResult",
    "Result",
    "as_text",
    "combine",
    "describe",
    "is_power",
    "multipoles",
    "read",
    "real_part",
    "table",
]


def __getattr__(name: str) -> Any:
    # Scripts know beyondyamamoto.load by this name too. It starts MPI, so it is fetched on use.
    if name == "load":
        return import_module("beyondyamamoto").load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
