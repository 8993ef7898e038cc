"""The randoms behind a result: checked to be the same ones, and held on every rank."""

from __future__ import annotations

from typing import Any, Iterable, Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..files.columns import ColumnReader
from ..maths.points import Points
from ..messages import OptionError, option
from ..parallel.collective import Comm
from ..results.comparing import SAME_COSMOLOGY
from ..results.record import DistanceRelation
from .summary import CatalogSummary, merged_by_key, position_keys

WHOLE = ""  # the name of the one region of randoms that are not divided
MOST_OBJECTS = 2_000_000  # more would add nothing to the pairs that can be afforded
_MOST_REGIONS = 32  # beyond, each has too few of the centres that a constraint can afford
_LEAST_IN_REGION = 100


class Members(NamedTuple):
    """Some randoms: their positions, full weights, completeness weights and regions' numbers."""

    position: NDArray
    weight: NDArray
    completeness: NDArray
    region: NDArray


class Randoms(NamedTuple):
    """What a matrix knows of a catalogue of randoms.

    Attributes
    ----------
    summary : CatalogSummary
        Of the whole.
    objects : Members
        A fair sample of it, in a pseudo-random order.
    region_names, region_numbers : tuple
        For each region, its name and the whole catalogue's sum of completeness weights.
    """

    summary: CatalogSummary
    objects: Members
    region_names: tuple[str, ...]
    region_numbers: tuple[float, ...]


def gather_objects(
    comm: Comm, summary: CatalogSummary, chunks: Iterable[Any], most: float = MOST_OBJECTS
) -> Any:
    """The same objects on every rank, in the same order, however many ranks there are.

    Those at one position become one, with the sum of their weights.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    summary : CatalogSummary
        Of the catalogue.
    chunks : iterable of named tuples
        This rank's share of it, with the columns ``position`` and ``weight`` and any others.
    most : float, optional
        About how many objects to keep.
    """
    kept_share = most / (summary.count - summary.weightless)
    parts = []
    for chunk in chunks:
        keys = position_keys(chunk.position)
        keep = (keys <= kept_share * np.iinfo(keys.dtype).max) & (chunk.weight != 0)
        keep = np.flatnonzero(keep)
        keep = keep[chunk.position[keep].any(axis=1)]  # one on the observer has no line of sight
        parts.append([column[keep] for column in (*chunk, keys)])
    *columns, keys = (np.concatenate(comm.allgather(np.concatenate(each))) for each in zip(*parts))
    return merged_by_key(type(chunk)(*columns), keys)


def gather_randoms(
    reader: ColumnReader,
    summary: CatalogSummary,
    chunks: Iterable[tuple[Points, NDArray]],
    regions: str | None,
) -> Randoms:
    """What a matrix needs of some randoms. Collective.

    Parameters
    ----------
    reader : ColumnReader
        Of the catalogue.
    summary : CatalogSummary
        Of the same.
    chunks : iterable of (Points, ndarray)
        The reader's chunks, each with its completeness weights.
    regions : str or None
        The column that names each object's region.
    """
    names: tuple[str, ...] = (WHOLE,)
    numbers = np.zeros(reader.size, np.int8)
    if regions is not None:
        names, numbers = reader.labels(regions, "regions", most=_MOST_REGIONS)

    def members() -> Iterator[Members]:
        start = 0
        for points, completeness in chunks:
            yield Members(*points, completeness, numbers[start : start + len(completeness)])
            start += len(completeness)

    objects = gather_objects(reader.comm, summary, members())
    counts = np.bincount(objects.region, minlength=len(names))
    if regions is not None and counts.min() < _LEAST_IN_REGION:
        raise ValueError(
            f"region {names[counts.argmin()]} of column {regions!r} is empty or nearly so: it has "
            f"{counts.min()} of the {len(objects.region)} weighted randoms that are used, and "
            f"needs {_LEAST_IN_REGION}. Merge it with a neighbour, or cut it from the catalogues"
        )
    numbers = (
        np.bincount(objects.region, objects.completeness) * summary.weight / objects.weight.sum()
    )
    return Randoms(summary, objects, names, tuple(numbers.tolist()))


def _differences(recorded: dict[str, Any], summary: CatalogSummary) -> list[str]:
    """In what the catalogue of a ``summary`` is not the one whose identity is ``recorded``."""
    found = {**summary.identity(), "checksum": str(summary.checksum)}

    def same(name: str) -> bool:
        if isinstance(recorded[name], float):
            return bool(np.isclose(found[name], recorded[name], rtol=SINGLE_ROUNDING, atol=0))
        return found[name] == recorded[name]

    return [f"{name} {found[name]}, not {recorded[name]}" for name in recorded if not same(name)]


def require_same(
    recorded: dict[str, Any],
    summary: CatalogSummary,
    argument: str,
    relation: DistanceRelation | None,
) -> None:
    """Refuse randoms that a result was not measured with.

    Parameters
    ----------
    recorded : dict
        What the result knows of its randoms.
    summary : CatalogSummary
        Of those at hand.
    argument : str
        The option through which they come.
    relation : DistanceRelation or None
        Between the redshifts and distances of the result's randoms.
    """
    different = _differences(recorded, summary)
    mismatch = relation.mismatch(summary.relation) if relation and summary.relation else None
    other_cosmology = mismatch is not None and mismatch > SAME_COSMOLOGY
    only_moved = len(different) == 1 and different[0].startswith("hash")
    if different and (other_cosmology or only_moved):
        cause = "have the same number and weights but other positions, as in another cosmology"
        if other_cosmology:
            cause = f"are in another cosmology, whose distances differ by {mismatch:.2%}"
        raise OptionError(
            f"these are not the randoms that the result was measured with: they {cause}. Pass the "
            f"same objects as {option(argument)}, with distances from the measurement's own "
            "cosmology",
            "cosmo",
        )
    if different:
        raise ValueError(
            f"these are not the randoms that the result was measured with: they have "
            f"{'; '.join(different)}. Pass the same objects, with the same weights and cuts, as "
            f"{option(argument)}"
        )


def missing_randoms(argument: str) -> ValueError:
    """The error for a result that needs its randoms again, as ``argument``."""
    return ValueError(
        "this result was loaded from a file, and so no longer has its randoms; "
        f"pass the same ones as {option(argument)}"
    )
