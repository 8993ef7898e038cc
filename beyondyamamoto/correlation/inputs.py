"""The catalogues that a correlation function was given, as weighted positions."""

from __future__ import annotations

from typing import Any

from ..files.coordinates import comoving_distance
from ..messages import named, option
from ..results.record import Inputs
from ..survey.selection import Randoms, gather_randoms, missing_randoms, require_same
from ..survey.sky import SkyCatalog, SkyColumns
from .plan import Catalogs


def _first_given(*catalogs: Any) -> Any:
    return next((catalog for catalog in catalogs if catalog is not None), None)


def _open(result: Any, given: dict[str, Any]) -> dict[str, SkyCatalog]:
    """Each catalogue under its argument's name. One that is given twice is one object."""
    attrs = result.attrs
    position = attrs.get("position")
    distance = None
    if position is None and attrs["mode"] != "angular":
        if isinstance(attrs["cosmo"], str):
            raise ValueError(
                "this result's cosmology was saved as text; set result.attrs['cosmo'] to it again"
            )
        distance = comoving_distance(attrs["cosmo"])
    columns = SkyColumns(*(attrs[name] for name in SkyColumns._fields))
    distinct = {}
    for name, catalog in given.items():
        if getattr(catalog, "comm", result.comm) != result.comm:
            raise ValueError(
                f"{name} and {named('data1')} have different communicators; create both with the "
                "same comm="
            )
        if id(catalog) not in distinct:
            distinct[id(catalog)] = SkyCatalog(catalog, named(name), columns, distance, position)
    return {name: distinct[id(catalog)] for name, catalog in given.items()}


def sky_catalogs(result: Any) -> tuple[Catalogs, Catalogs]:
    """The catalogues of a ``result``, and the same with the randoms that are subtracted."""
    one_tracer = _first_given(result.data2, result.data1) is result.data1
    own_randoms2 = None if one_tracer and result.randoms2 is result.randoms1 else result.randoms2
    opened = _open(
        result,
        {
            "randoms1": result.randoms1,
            "randoms2": _first_given(result.randoms2, result.randoms1),
            "data1": result.data1,
            "data2": _first_given(result.data2, result.data1),
            "shifted1": _first_given(result.shifted1, result.randoms1),
            "shifted2": _first_given(
                result.shifted2,
                own_randoms2,
                result.shifted1,
                result.randoms1,
            ),
        },
    )
    catalogs = Catalogs(*(opened[name] for name in Catalogs._fields))
    return catalogs, catalogs._replace(randoms1=opened["shifted1"], randoms2=opened["shifted2"])


def read_randoms(
    result: Any, randoms: Any, randoms2: Any, regions: str | None
) -> tuple[Randoms, Randoms]:
    """The randoms at both ends, for a matrix. Collective.

    Parameters
    ----------
    result : PairwiseFFT2PCF
        Measured or loaded.
    randoms, randoms2 : CatalogSource or None
        The user's. By default, the result's own.
    regions : str or None
        The column that names each object's region.
    """
    records = result.attrs.get("randoms.records")
    if records is None:  # early builds of 0.1 kept an exact checksum
        checksums = result.R1R2.attrs["window"]["settings"]["randoms checksum"]
        records = [{"checksum": checksum} for checksum in dict.fromkeys(checksums)]
    given = {"randoms": _first_given(randoms, getattr(result, "randoms1", None))}
    if len(records) > 1:
        given["randoms2"] = _first_given(randoms2, getattr(result, "randoms2", None))
    elif randoms2 is not None and randoms2 is not randoms:
        raise ValueError(f"this result has one set of randoms, so it takes no {option('randoms2')}")
    for name, catalog in given.items():
        if catalog is None:
            raise missing_randoms(name)

    ends = []
    for (name, catalog), record in zip(_open(result, given).items(), records):
        relation = Inputs.from_attrs(result.attrs).relation if name == "randoms" else None
        require_same(record, catalog.summary, name, relation)
        # Landy and Szalay's estimator takes its mean density with the full weights.
        chunks = ((points, points.weight) for points in catalog.chunks())
        ends.append(gather_randoms(catalog.reader, catalog.summary, chunks, regions))
    return ends[0], ends[-1]
