"""Modes 'projected' and 'angular', which have no multipoles and go to nbodykit's pair counter."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from nbodykit.binned_statistic import BinnedStatistic
from nbodykit.cosmology import Cosmology

from ..files.coordinates import comoving_distance
from ..messages import option
from ..method import Method
from ..results.bins import structured
from ..survey.adapters import SkyColumns

PARENT_MODES = ("projected", "angular")
_PARENT_ATTRS = ("mode", "edges", "Nmu", "pimax", *SkyColumns._fields, "show_progress", "config")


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
