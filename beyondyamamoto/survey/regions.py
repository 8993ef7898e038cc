"""Which mean densities a survey took from its own galaxies: the options of a constraint.

A region may reach beyond the part of the survey that was measured, as DESI's southern imaging does
over both galactic caps. If the part holds a share s of the region's galaxies, the mean that it
loses is s times its own, plus 1 - s times that of the rest. We take the rest as independent of the
part, with a variance that goes as 1 over its size. The field then has the same correlations as if
its own mean were removed with probability s, independently in each region. Last, scaling the
randoms to the data removes whatever mean the whole part still has.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..files.columns import label_text
from ..messages import option
from .selection import WHOLE, Selection

GLOBAL = "global"
RADIAL = "radial"


@dataclass(frozen=True)
class Constraint:
    """The checked options ``integral_constraint``, ``regions`` and ``shared_regions``.

    Parameters
    ----------
    kind : {'global', 'radial'} or None
        Whether the mean of each region is removed, or that of each of its shells, or none.
    regions : str or None
        The column of the randoms that names them.
    shares : tuple of (str, float)
        For each region that reaches beyond this part, the part's share of its galaxies.
    across_parts : bool
        Whether those shares are yet to be found, from the parts of a join.
    """

    kind: str | None = None
    regions: str | None = None
    shares: tuple[tuple[str, float], ...] = ()
    across_parts: bool = False

    def attrs(self) -> dict[str, Any]:
        """What a matrix records of it."""
        return {
            "integral_constraint": self.kind or False,
            "regions": self.regions,
            "shared_regions": dict(self.shares) or False,
        }

    def with_shares(self, shares: Mapping[str, float]) -> Constraint:
        """The same for a part that has these ``shares``."""
        shared = tuple(sorted(shares.items())) if min(shares.values(), default=1) < 1 else ()
        return replace(self, shares=shared, across_parts=False)

    def shares_in(self, selection: Selection) -> NDArray:
        """The part's share of each region of a ``selection``, or 0 if it loses no mean."""
        if selection.velocity:
            return np.zeros(len(selection.region_names))
        shares = {canonical(name): share for name, share in self.shares}
        return np.array([shares.get(canonical(name), 1.0) for name in selection.region_names])

    def check_names(self, ends: Sequence[Selection]) -> None:
        """Refuse a share for a region that the randoms at neither of the ``ends`` have."""
        known = sorted({name for end in ends for name in end.region_names})
        for name, _ in self.shares:
            if canonical(name) not in map(canonical, known):
                raise ValueError(
                    f"{option('shared_regions')} names the region {name!r}, but column "
                    f"{self.regions!r} of the randoms has only {known}"
                )


def canonical(name: str) -> Any:
    """A region's ``name``, as a number if it is one. A column may have 1.0, and the user 1."""
    try:
        return float(name) if name[-1:].isdigit() else name
    except ValueError:
        return name


def checked_constraint(kind: Any, regions: Any, shared_regions: Any = False) -> Constraint:
    """The constraint of a user's ``kind``, ``regions`` and ``shared_regions``."""
    if isinstance(kind, (bool, np.bool_, int, type(None))):
        kind = GLOBAL if kind else None
    elif not isinstance(kind, str) or kind not in (GLOBAL, RADIAL):
        raise ValueError(
            f"{option('integral_constraint', kind)} must be False, '{GLOBAL}' or '{RADIAL}'"
        )
    if regions is not None and not isinstance(regions, str):
        raise TypeError(f"{option('regions')} must be the name of a column of the randoms")
    if isinstance(shared_regions, (bool, np.bool_, type(None))):
        constraint = Constraint(kind, regions, across_parts=bool(shared_regions))
    else:
        constraint = Constraint(kind, regions).with_shares(_checked_shares(shared_regions, regions))
    if kind is None and (regions is not None or shared_regions):
        given = option("shared_regions") if regions is None else option("regions", regions)
        raise ValueError(
            f"{given} says where mean densities were taken, so it needs "
            f"{option('integral_constraint')}"
        )
    return constraint


def _checked_shares(given: Any, regions: str | None) -> dict[str, float]:
    shares = given if isinstance(given, Mapping) else {WHOLE: given}
    if not all(isinstance(share, Real) and 0 <= float(share) <= 1 for share in shares.values()):
        raise ValueError(
            f"{option('shared_regions', given)} must give, for each region that reaches beyond "
            "this result, the result's share of its galaxies, from 0 to 1"
        )
    if shares and (regions is None) != (set(shares) == {WHOLE}):
        raise ValueError(
            f"{option('shared_regions', given)} must be one number if the whole result is one "
            f"region, and a share for each name if {option('regions')} gives a column of names"
        )
    return {label_text(name): float(share) for name, share in shares.items()}


def shares_of_parts(galaxies: Sequence[Mapping[str, float]]) -> list[dict[str, float]]:
    """Each part's share of each of its regions, from its weight of ``galaxies`` in each."""
    totals: dict[Any, float] = {}
    for part in galaxies:
        for name, weight in part.items():
            totals[canonical(name)] = totals.get(canonical(name), 0.0) + weight
    return [
        {name: weight / totals[canonical(name)] for name, weight in part.items()}
        for part in galaxies
    ]


def same_regions(first: Sequence[str], second: Sequence[str]) -> NDArray:
    """Whether each of the ``first`` names is of the same region as each of the ``second``."""
    return np.array([[canonical(one) == canonical(two) for two in second] for one in first])


class RemovedMeans:
    """What a constraint takes from one tracer's field, in terms of its regions' own means.

    Let b be 1 with the probability ``shares``, and otherwise 0. A region of a radial constraint
    loses b times its mean in each shell. Besides, region h loses U[h, g] times the mean of region
    g, where U = ``of_regions`` + (b - ``shares``) ``slope``.

    Parameters
    ----------
    constraint : Constraint
        Which has the shares.
    selection : Selection
        The tracer's.
    """

    def __init__(self, constraint: Constraint, selection: Selection) -> None:
        self.names = selection.region_names
        self.shares = constraint.shares_in(selection)
        self.of_shells = self.shares * (constraint.kind == RADIAL)
        count = len(self.shares)
        numbers = np.divide(selection.region_numbers, sum(selection.region_numbers))
        of_whole = np.tile(numbers * (not selection.velocity), (count, 1))
        # A region that has lost its own mean no longer adds to that of the whole part.
        self.slope = np.eye(count) * (constraint.kind == GLOBAL) - of_whole
        self.of_regions = of_whole + self.shares * self.slope

    def covariance(self, other: RemovedMeans) -> NDArray:
        """That of each region's b with each of an ``other`` tracer's."""
        variance = self.shares * (1 - self.shares) * other.shares.any()
        return same_regions(self.names, other.names) * variance[:, None]

    def between(self, other: RemovedMeans, sums: NDArray) -> NDArray:
        """The weight of xi between two regions' means, from the ``sums`` of K over two regions.

        Both are (regions, regions of the ``other`` tracer, rows).
        """
        steady, varying = (
            np.einsum("ag,abr,bh->ghr", first, sums, second, optimize=True)
            for first, second in [(self.of_regions, other.of_regions), (self.slope, other.slope)]
        )
        return steady + self.covariance(other)[..., None] * varying
