"""What a result records of the catalogues that it was measured from."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np

from ..options.checks import ROUNDING
from ..results.footprint import FOOTPRINT_OBJECTS, packed_directions
from ..results.record import Fingerprint, Inputs, versions
from .shuffling import shuffled_share
from .summary import CatalogSummary

_FINGERPRINT_OBJECTS = 20  # enough to show two catalogues that share a tenth of their galaxies


def input_attrs(
    data: Sequence[CatalogSummary],
    randoms: Sequence[CatalogSummary],
    norm: float | str,
    weight_columns: Sequence[str],
    known: dict[str, Any],
) -> dict[str, Any]:
    """The attrs ``inputs`` and ``versions``.

    Parameters
    ----------
    data : sequence of CatalogSummary
        Of each tracer's galaxies.
    randoms : sequence of CatalogSummary
        Of each tracer's randoms.
    norm : float or str
        The user's number, or the name of the method that measured it.
    weight_columns : sequence of str
        The columns that weighted the data.
    known : dict
        Any of ``cosmology``, ``cuts``, ``P0``, and the formulas ``weight`` and ``fkp_weight``.
    """
    formulas = [known[name] for name in ("weight", "fkp_weight") if name in known]
    P0 = known.get("P0")
    sums = [data[0].weight, data[0].weight_squared]
    unweighted = np.allclose(sums, data[0].count, rtol=ROUNDING, atol=0)
    shuffled = list(map(shuffled_share, data, randoms))
    inputs = Inputs(
        data=[_fingerprint(summary) for summary in data],
        norm=norm if isinstance(norm, str) else "given",
        cosmology=known.get("cosmology"),
        relation=randoms[0].relation,
        distances=[randoms[0].r_min, randoms[0].r_max],
        cuts=known.get("cuts"),
        weight_formula=" times ".join(formulas) if "weight" in known else None,
        weight_columns="none" if unweighted else " times ".join(weight_columns),
        P0=None if P0 is None else float(f"{P0:.3g}"),  # it may have been fitted to the weights
        shuffled_randoms=any(shuffled),
        shuffled_share=round(shuffled[0], 3),
        footprint=packed_directions(randoms[0].sample.thinned(FOOTPRINT_OBJECTS).position),
    )
    return {"inputs": inputs.state(), "versions": dict(versions())}


def _fingerprint(summary: CatalogSummary) -> Fingerprint:
    keys = summary.sample.thinned(_FINGERPRINT_OBJECTS).key
    return Fingerprint(f"{summary.checksum:016x}", [f"{key:016x}" for key in keys.tolist()])
