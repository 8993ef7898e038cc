"""Midpoint and bisector lines of sight for nbodykit's survey power spectrum and 2PCF."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .moved import MovedModules

__version__ = "0.2.0"

sys.meta_path.insert(0, MovedModules())

# Imported on first use, so that the mathematics, plain results and the command's help do not
# start MPI.
_HOMES = {
    "Accuracy": ".accuracy",
    "AccuracyWarning": ".messages",
    "ConvergenceWarning": ".messages",
    "FileOptions": ".files.file_options",
    "GaussianCovariance": ".results",
    "JointCovariance": ".results",
    "LinearTheory": ".theory.cosmology",
    "PairWeights": ".survey.pair_weights",
    "PairwiseFFT2PCF": ".correlation.algorithm",
    "PairwiseFFTPower": ".power.algorithm",
    "RandomsCache": ".survey.cache",
    "Stack": ".results",
    "WindowMatrix": ".results",
    "angular_factors": ".survey.pair_weights",
    "combine": ".results",
    "export": ".results",
    "gaussian_covariance": ".error_bars",
    "join": ".results",
    "load": ".loading",
    "predict_memory": ".sizing",
    "read_catalog": ".files.survey_files",
    "replace_data": ".power.catalog",
    "stack": ".results",
    "velocity_from_log_distance": ".files.coordinates",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from .accuracy import Accuracy  # noqa: F401
    from .correlation.algorithm import PairwiseFFT2PCF  # noqa: F401
    from .error_bars import gaussian_covariance  # noqa: F401
    from .files.coordinates import velocity_from_log_distance  # noqa: F401
    from .files.file_options import FileOptions  # noqa: F401
    from .files.survey_files import read_catalog  # noqa: F401
    from .loading import load  # noqa: F401
    from .messages import AccuracyWarning, ConvergenceWarning  # noqa: F401
    from .power.algorithm import PairwiseFFTPower  # noqa: F401
    from .power.catalog import replace_data  # noqa: F401
    from .results import GaussianCovariance, WindowMatrix, combine, export, join  # noqa: F401
    from .results.stacking import JointCovariance, Stack, stack  # noqa: F401
    from .sizing import predict_memory  # noqa: F401
    from .survey.cache import RandomsCache  # noqa: F401
    from .survey.pair_weights import PairWeights, angular_factors  # noqa: F401
    from .theory.cosmology import LinearTheory  # noqa: F401


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
