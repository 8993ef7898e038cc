"""A tracer's selection function, as its randoms sample it. Every rank holds the same sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.points import lengths
from ..messages import OptionError, option
from ..parallel.collective import gathered
from ..results.comparing import SAME_COSMOLOGY
from ..results.record import DistanceRelation
from .catalog import Catalog
from .summary import CatalogSummary, merged_by_key, position_keys

WHOLE = ""  # the name of the one region of randoms that are not divided
_MOST_REGIONS = 32  # beyond, each has too few of the centres that a constraint can afford
_LEAST_IN_REGION = 100


class Members(NamedTuple):
    """Some randoms: their positions, full weights, completeness weights and regions' numbers."""

    position: NDArray
    weight: NDArray
    completeness: NDArray
    region: NDArray


@dataclass(frozen=True, eq=False)
class Selection:
    """What the model knows of a tracer: where its galaxies are expected, and with what weights.

    Parameters
    ----------
    summary : CatalogSummary
        Of all the randoms.
    objects : Members
        A fair sample of them, in a pseudo-random order that does not depend on the ranks.
    region_names : tuple of str
        Of the regions, in the order of their numbers.
    velocity : bool, default False
        Whether the field is the galaxies' velocity, which no constraint touches.
    """

    summary: CatalogSummary
    objects: Members
    region_names: tuple[str, ...]
    velocity: bool = False

    @classmethod
    def of(cls, randoms: Catalog, most: float, regions: str | None = None) -> Selection:
        """Gather about the ``most`` of some ``randoms``, whose column ``regions`` has labels.

        Objects at one position become one, with the sum of their weights. Collective.
        """
        names: tuple[str, ...] = (WHOLE,)
        labels = np.zeros(randoms.reader.size, np.int8)
        if regions is not None:
            names, labels = randoms.reader.labels(regions, "regions", most=_MOST_REGIONS)
        kept_share = most / (randoms.summary.count - randoms.summary.weightless)
        parts = []
        for (position, weight), completeness in randoms.with_completeness():
            region, labels = np.split(labels, [len(weight)])
            keys = position_keys(position)
            keep = np.flatnonzero((keys <= kept_share * np.iinfo(keys.dtype).max) & (weight != 0))
            keep = keep[
                lengths(position.take(keep, 0)) > 0
            ]  # one on the observer has no line of sight
            parts.append(
                [column.take(keep, 0) for column in (position, weight, completeness, region, keys)]
            )
        *columns, keys = (gathered(randoms.comm, np.concatenate(each)) for each in zip(*parts))
        objects = merged_by_key(Members(*columns), keys)

        counts = np.bincount(objects.region, minlength=len(names))
        if regions is not None and counts.min() < _LEAST_IN_REGION:
            raise ValueError(
                f"region {names[counts.argmin()]} of column {regions!r} is empty or nearly so: it "
                f"has {counts.min()} of the {len(objects.region)} weighted randoms that are used, "
                f"and needs {_LEAST_IN_REGION}. Merge it with a neighbour, or cut it from the "
                "catalogues"
            )
        return cls(randoms.summary, objects, names)

    @cached_property
    def region_numbers(self) -> tuple[float, ...]:
        """The sum of the completeness weights of all the randoms in each region."""
        _, weight, completeness, region = self.objects
        return tuple(
            (np.bincount(region, completeness) * self.summary.weight / weight.sum()).tolist()
        )

    @cached_property
    def distance(self) -> NDArray:
        """That of each object, in Mpc/h."""
        return lengths(self.objects.position)

    @cached_property
    def shares(self) -> NDArray:
        """Each object's share p of the total weight."""
        return self.objects.weight / self.objects.weight.sum()

    @cached_property
    def noise_shares(self) -> NDArray:
        """Each object's share of the shot noise."""
        return self.shares**2 / (self.shares @ self.shares)

    def profiles(self, edges: NDArray, *values: NDArray) -> NDArray:
        """Some ``values`` of the objects, summed between ``edges``: (values, regions, shells).

        The edges are equally spaced distances that hold all the objects.
        """
        shape = (len(self.region_names), len(edges) - 1)
        shell = ((self.distance - edges[0]) / (edges[1] - edges[0])).astype(int)
        place = np.ravel_multi_index((self.objects.region, shell), shape, mode="clip")
        return np.array(
            [np.bincount(place, each, np.prod(shape)).reshape(shape) for each in values]
        )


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
