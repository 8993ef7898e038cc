"""Plain results: reading, joining, rebinning, tables, covariances and export.

Neither MPI nor nbodykit is imported.

Every function here takes a measurement of either class, or the `PlainResult` that `read` gives.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .bins import BinnedTable
from .covariance import GaussianCovariance
from .curves import Result, as_text, describe, is_power, multipoles, real_part, table
from .ensemble import SETTINGS_FILE, Ensemble, JointEnsemble, combine
from .joining import join
from .lsstypes import export
from .plain import PlainResult, read
from .stacking import JointCovariance, Stack, stack
from .views import rebin
from .window_matrix import WindowMatrix

__all__ = [
    "SETTINGS_FILE",
    "BinnedTable",
    "Ensemble",
    "GaussianCovariance",
    "JointCovariance",
    "JointEnsemble",
    "PlainResult",
    "Result",
    "Stack",
    "WindowMatrix",
    "as_text",
    "combine",
    "describe",
    "export",
    "is_power",
    "join",
    "multipoles",
    "read",
    "real_part",
    "rebin",
    "stack",
    "table",
]


def __getattr__(name: str) -> Any:
    # Scripts know beyondyamamoto.load by this name too. It starts MPI, so it is fetched on use.
    if name == "load":
        return import_module("beyondyamamoto").load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
