"""The options of a correlation function, checked before any work starts.

Modes 'projected' and 'angular' have no multipoles, and go to nbodykit's pair counter.
"""

from __future__ import annotations

import difflib
import inspect
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Mapping

import numpy as np
from Corrfunc.mocks import DDsmu_mocks
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.cosmology import Cosmology
from numpy.typing import NDArray

from ..checks import check_bin_count, checked_edges, checked_poles, non_negative, positive
from ..files.coordinates import comoving_distance
from ..mesh.assignment import MassAssignment
from ..messages import named, option
from ..method import Method
from ..results.bins import structured
from ..survey.adapters import SkyColumns

RESAMPLERS = ("tsc", "pcs", "cic", "nnb")
_FIXED = {"mu_max": 1, "is_comoving_dist": True}  # Corrfunc's other options only tune its speed

PARENT_MODES = ("projected", "angular")
_PARENT_ATTRS = ("mode", "edges", "Nmu", "pimax", *SkyColumns._fields, "show_progress", "config")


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


def parent_attrs(attrs: dict[str, Any]) -> dict[str, Any]:
    """Those of our ``attrs`` that ``SurveyData2PCF.run`` takes, with distances in Mpc/h."""
    line_of_sight = Method.from_attrs(attrs).line_of_sight
    cosmo = attrs["cosmo"]
    if attrs["mode"] == "projected":
        if not line_of_sight.used_by_corrfunc:
            raise ValueError(
                "mode='projected' is counted by Corrfunc, which has no "
                f"{option('los', line_of_sight.name)}; omit {option('los')}"
            )
        if not isinstance(cosmo, Cosmology):
            cosmo = SimpleNamespace(comoving_distance=comoving_distance(cosmo))
    return {"cosmo": cosmo, **{name: attrs[name] for name in _PARENT_ATTRS}}


def as_pair_count(R1R2: Any) -> Any:
    """The user's ``R1R2`` as the parent takes it. It may be an earlier result, or its table."""
    table = getattr(R1R2, "R1R2", R1R2)
    if not isinstance(table, BinnedStatistic):
        return table
    if "total_wnpairs" not in table.attrs:
        raise ValueError("R1R2 does not record the total weight of its pairs; omit R1R2=")
    return SimpleNamespace(pairs=table, attrs=table.attrs)


def sign_npairs(table: BinnedStatistic) -> None:
    """Make the unsigned ``npairs`` of a ``table`` signed, as ours are, so that DD - DR
    cannot wrap.
    """
    columns = {name: table[name] for name in table.variables}
    table.data = structured({**columns, "npairs": table["npairs"].astype(np.int64)})
