"""The units that files state, turned into degrees, redshifts and Mpc/h."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from scipy import constants


class Units(NamedTuple):
    """The unit that a quantity is wanted in, and the factor from each other that it may have.

    Keys are patterns for a unit without its spaces, brackets and capitals. A factor of NaN marks
    a unit that lacks h, and so cannot be told from a careless label.
    """

    name: str
    factors: dict[str, float]

    def factor(self, unit: str) -> float:
        """What turns values in ``unit`` into ours: 1 if it is not known."""
        plain = re.sub(r"[\s()\[\]{}^*.'$]|little", "", unit.lower())
        matches = (factor for form, factor in self.factors.items() if re.fullmatch(form, plain))
        return next(matches, 1.0)


def _per_h(length: str) -> str:
    return f"{length}/h|{length}h-1|h-1{length}"


ANGLE = Units(
    "degrees",
    {
        "rad(ian)?s?": float(np.degrees(1)),
        "mrad": float(np.degrees(1e-3)),
        "h|hr?s?|hours?|hourangle": 15.0,
        "arcmin(ute)?s?": 1 / 60,
        "arcsec(ond)?s?": 1 / 3600,
        "mas": 1 / 3.6e6,
    },
)
REDSHIFT = Units("redshift", {"km/s|kms-1": 1000 / constants.c, "m/s|ms-1": 1 / constants.c})
LENGTH = Units("Mpc/h", {_per_h("kpc"): 1e-3, _per_h("gpc"): 1e3, "[kmg]?pc": np.nan})
DENSITY = Units("(h/Mpc)^3", {"h3/gpc3|h3gpc-3|h/gpc3": 1e-9, "1?/[mg]pc3|[mg]pc-3": np.nan})
