"""Midpoint and bisector lines of sight for nbodykit's survey power spectrum and correlation function."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that the mathematics and the command's help do not start MPI.
_HOMES = {
    "AccuracyWarning": ".survey.notices",
    "ConvergenceWarning": ".survey.notices",
    "PairwiseFFT2PCF": ".survey.correlation",
    "PairwiseFFTPower": ".survey.power",
    "RandomsCache": ".survey.cache",
    "combine": ".results",
    "load": ".results",
    "predict_memory": ".survey.memory",
    "replace_data": ".survey.box",
}
__all__ = [
    "AccuracyWarning", "ConvergenceWarning", "PairwiseFFT2PCF", "PairwiseFFTPower", "RandomsCache",
    "combine", "load", "predict_memory", "replace_data",
]  # fmt: skip

if TYPE_CHECKING:
    from .results import combine, load
    from .survey.box import replace_data
    from .survey.cache import RandomsCache
    from .survey.correlation import PairwiseFFT2PCF
    from .survey.memory import predict_memory
    from .survey.notices import AccuracyWarning, ConvergenceWarning
    from .survey.power import PairwiseFFTPower


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
