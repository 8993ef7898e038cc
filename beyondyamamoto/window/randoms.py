"""The randoms behind a result: checked to be the same ones, and held on every rank."""

from __future__ import annotations

from typing import Any, Iterable, NamedTuple

import numpy as np

from ..catalogs.summary import CatalogSummary, position_keys
from ..grids.collective import Comm
from ..grids.paint import Points
from ..options.checks import SINGLE_ROUNDING
from ..options.exceptions import OptionError
from ..options.spelling import option
from ..results.comparing import SAME_COSMOLOGY
from ..results.record import DistanceRelation

_MOST_OBJECTS = 2_000_000  # more would add nothing to the pairs that can be afforded


class Randoms(NamedTuple):
    """A catalogue's summary, and a fair sample of its objects in a pseudo-random order."""

    summary: CatalogSummary
    objects: Points


def gather_randoms(
    comm: Comm, summary: CatalogSummary, chunks: Iterable[Points], most: float = _MOST_OBJECTS
) -> Randoms:
    """The same objects on every rank, however many ranks there are.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    summary : CatalogSummary
        Of the catalogue.
    chunks : iterable of Points
        This rank's share of it.
    most : float, optional
        About how many objects to keep.
    """
    kept_share = most / (summary.count - summary.weightless)
    parts = []
    for position, weight in chunks:
        keys = position_keys(position)
        keep = (keys <= kept_share * np.iinfo(keys.dtype).max) & (weight != 0)
        keep = np.flatnonzero(keep)
        keep = keep[position[keep].any(axis=1)]  # an object on the observer has no line of sight
        parts.append((position[keep], weight[keep], keys[keep]))
    mine = [np.concatenate(columns) for columns in zip(*parts)]
    position, weight, keys = (np.concatenate(comm.allgather(column)) for column in mine)
    order = np.argsort(keys)
    return Randoms(summary, Points(position[order], weight[order]))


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
