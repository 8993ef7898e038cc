"""Finding a power spectrum's randoms again, for its matrices."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
from nbodykit.algorithms.convpower.catalog import FKPCatalog
from nbodykit.algorithms.convpower.catalogmesh import FKPCatalogMesh
from nbodykit.base.catalog import CatalogSourceBase

from ..messages import option
from ..results.record import Inputs
from ..survey.selection import Randoms, gather_randoms, missing_randoms, require_same
from .field import Tracer
from .species import Species

_DEFAULT_COLUMNS = {
    "_uncentered_position": "Position",
    "comp_weight": "Weight",
    "fkp_weight": "FKPWeight",
    "value": "Value",
    "nbar": "NZ",
    "selection": "Selection",
}


def randoms_record(tracer: Tracer) -> dict[str, Any] | None:
    """What a result keeps of a ``tracer``'s randoms, to weight and to recognise them later."""
    if tracer.randoms is None:
        return None
    mesh = tracer.randoms.mesh
    return {
        "identity": tracer.randoms.summary.identity(),
        "columns": {name: getattr(mesh, name) for name in _DEFAULT_COLUMNS},
        "P0": tracer.randoms.totals.P0,
    }


def read_randoms(
    result: Any, randoms: Any, randoms2: Any, regions: str | None
) -> tuple[Randoms, Randoms]:
    """The randoms at both ends. Collective.

    Parameters
    ----------
    result : PairwiseFFTPower
        Measured or loaded.
    randoms, randoms2 : CatalogSource or FKPCatalog or FKPCatalogMesh, or None
        The user's. By default, those of the result's own meshes.
    regions : str or None
        The column that names each object's region.
    """
    attrs = result.attrs
    cross = "randoms.W" not in attrs
    if randoms2 is not None and not cross:
        raise ValueError(f"this result has one field, so it takes no {option('randoms2')}")
    records = attrs.get("randoms.records") or [
        _record_from_totals(attrs, prefix) for prefix in (["first.", "second."] if cross else [""])
    ]
    if None in records:
        raise ValueError("this result was measured without randoms, so it has no window")
    first = _read(result, "first", randoms, records[0], "randoms", regions)
    if not cross:
        return first, first
    if randoms2 is None and "second.alpha" not in attrs:  # one catalogue with two weights
        randoms2 = randoms
    return first, _read(result, "second", randoms2, records[1], "randoms2", regions)


def _record_from_totals(attrs: dict[str, Any], prefix: str) -> dict[str, Any] | None:
    """For a file from nbodykit or from an early build of 0.1, which has only these."""
    if not attrs[f"{prefix}randoms.W"]:
        return None
    identity = {
        "count": int(attrs[f"{prefix}randoms.N"]),
        # nbodykit 0.3.15 records a wrong sum of squares, so that is no guide.
        "sum of weights": float(attrs[f"{prefix}randoms.num_per_cell"] * np.prod(attrs["Nmesh"])),
    }
    return {"identity": identity, "columns": _DEFAULT_COLUMNS, "P0": None}


def _read(
    result: Any, side: str, given: Any, record: dict[str, Any], argument: str, regions: str | None
) -> Randoms:
    if given is None:
        given = getattr(result, side, None)
    if given is None:
        raise missing_randoms(argument)
    columns = SimpleNamespace(**record["columns"])
    if isinstance(given, FKPCatalogMesh):
        columns = given
        given = given.source
    catalog = given["randoms"] if isinstance(given, FKPCatalog) else given
    if not isinstance(catalog, CatalogSourceBase):
        raise TypeError(f"{argument} must be an nbodykit catalogue, not {type(catalog).__name__}")
    if catalog.comm != result.comm:
        raise ValueError(f"{argument} and the result have different communicators")

    if columns.fkp_weight not in catalog:  # which FKPCatalog would have made
        catalog = catalog.copy()
        P0 = record["P0"] if columns.nbar in catalog else None
        catalog[columns.fkp_weight] = 1 / (1 + P0 * catalog[columns.nbar]) if P0 else 1.0
    species = Species(
        columns, catalog, argument, columns.fkp_weight, with_nbar=False, with_redshift=True
    )
    relation = Inputs.from_attrs(result.attrs).relation if side == "first" else None
    require_same(record["identity"], species.summarise(), argument, relation)
    return gather_randoms(species.reader, species.summary, species.with_completeness(), regions)
