"""The options of a correlation function, checked before any work starts."""

from __future__ import annotations

import difflib
import inspect
from dataclasses import dataclass
from typing import Any, Mapping

import numpy as np
from Corrfunc.mocks import DDsmu_mocks
from numpy.typing import NDArray

from ..checks import check_bin_count, checked_edges, checked_poles, non_negative, positive
from ..mesh.assignment import MassAssignment
from ..messages import named, option
from ..method import Method

RESAMPLERS = ("tsc", "pcs", "cic", "nnb")
_FIXED = {"mu_max": 1, "is_comoving_dist": True}  # Corrfunc's other options only tune its speed


@dataclass(frozen=True)
class CorrelationOptions:
    """What to measure. The parameters are `PairwiseFFT2PCF`'s, with ``poles`` in order."""

    method: Method
    poles: tuple[int, ...]
    edges: NDArray
    Nmu: int | None = None
    cellsize: float | None = None
    count_below: float | None = None
    resampler: str = "tsc"
    theta_cut: float | None = None

    def __post_init__(self) -> None:
        check_bin_count(len(checked_edges("edges", self.edges)) - 1, named("edges"))
        if self.Nmu is not None and positive("Nmu", self.Nmu) != int(self.Nmu):
            raise ValueError(f"{option('Nmu', self.Nmu)} must be a whole number of wedges")
        if self.resampler not in RESAMPLERS:
            raise ValueError(
                f"{option('resampler', self.resampler)} is unknown; choose 'tsc', 'pcs', 'cic' or "
                "'nnb'"
            )
        if self.cellsize is not None:
            positive("cellsize", self.cellsize)
        if self.count_below not in (None, np.inf):
            non_negative("count_below", self.count_below)

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> CorrelationOptions:
        """The options in the ``attrs`` of a measurement in mode '1d' or '2d'."""
        _check_mode(attrs)
        _check_config(attrs)
        return cls(
            method=Method.from_attrs(attrs),
            poles=checked_poles(attrs["poles"]),
            edges=np.asarray(attrs["edges"], dtype=float),
            Nmu=attrs["Nmu"],
            cellsize=attrs["cellsize"],
            count_below=attrs["count_below"],
            resampler=attrs["resampler"],
            theta_cut=attrs.get("theta_cut"),
        )

    @property
    def assignment(self) -> MassAssignment:
        """How the objects are painted."""
        return MassAssignment(self.resampler)


def _check_mode(attrs: Mapping[str, Any]) -> None:
    mode = attrs["mode"]
    if mode not in ("1d", "2d"):
        raise ValueError(f"mode={mode!r} is unknown; choose '1d', '2d', 'projected' or 'angular'")
    if (mode == "2d") != (attrs["Nmu"] is not None):
        raise ValueError(
            f"{option('Nmu', attrs['Nmu'])} does not fit mode={mode!r}: '2d' needs a whole number "
            "of wedges, and '1d' none"
        )
    if attrs["pimax"] is not None:
        raise ValueError("pimax is only for mode='projected'; omit it")


def _check_config(attrs: Mapping[str, Any]) -> None:
    """The parent hands further keywords to Corrfunc. Any other is a misspelling."""
    for name in attrs["config"]:
        if name in _FIXED and attrs["config"][name] != _FIXED[name]:
            raise ValueError(f"{option(name)} would change what Corrfunc measures; omit it")
        if name not in ("domain_factor", *inspect.signature(DDsmu_mocks).parameters):
            similar = difflib.get_close_matches(name, attrs, 1)
            hint = f"; did you mean {similar[0]}=?" if similar else ""
            raise ValueError(f"{option(name)} is not an option{hint}")
