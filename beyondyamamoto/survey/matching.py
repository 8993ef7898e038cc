"""Warning if data and their randoms do not cover the same survey.

A mismatch looks like a huge overdensity or void, and so gives false power on large scales. We
count both catalogues in cells of sky, of distance and of space, and look for three faults:

1. galaxies in cells that have no randoms;
2. randoms in large cells that have no galaxies;
3. separate caps, in which the ratio of galaxies to randoms is not the same.

Real clustering and shot noise must never set off a warning, so the thresholds are well above both.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..checks import LEAST_OBJECTS, NOTICEABLE, SIGNIFICANT, SINGLE_ROUNDING
from ..messages import named, warn
from .catalog import remembered
from .summary import (
    CELL_OBJECTS,
    SLOTS,
    CatalogSummary,
    Sample,
    cell_side,
    cell_slots,
    merged_by_key,
    position_keys,
)

# Fault 1. Some cells have no randoms by chance, so we compare with how often that happens.
_RANDOMS_PER_CELL = 15
_EXCESS = 4  # times as many galaxies as chance would put in such cells
# Fault 2. An empty cell counts only if it should hold many galaxies and is larger than any void.
_DATA_PER_CELL = 40
_VOID_VOLUME = 45.0**3  # (Mpc/h)^3
# Fault 3.
_LEAST_GAP = 0.03  # radians between two patches of sky, for them to be separate caps
_SCATTER_CELLS = 100  # cells on the sky, whose scatter estimates the cosmic variance

_SAME_CUTS = "Give both the same footprint, veto masks and range of redshift."

# Clustering moves the data's mean FKP weight from the randoms' by a percent or two.
_SAME_TOTAL = 0.05
_SAME_SPREAD = 0.1  # of the larger spread of two catalogues' weights


class _Objects:
    """A sample, with weights that add up to 1 in absolute value."""

    def __init__(self, sample: Sample) -> None:
        self.position = sample.position
        self.signed_weight = sample.weight / abs(sample.weight).sum()
        self.weight = abs(self.signed_weight)
        self.r = np.sqrt(np.einsum("ij,ij->i", self.position, self.position))
        self.direction = self.position / np.where(self.r > 0, self.r, 1)[:, None]
        self.effective_count = 1 / (self.weight @ self.weight)
        self._sample = sample

    @cached_property
    def few(self) -> _Objects:
        return _Objects(self._sample.thinned(CELL_OBJECTS))

    @cached_property
    def distinct_places(self) -> list[_Objects]:
        """`distinct` for the directions, the distances and the positions."""
        by_distance = np.outer(self.r, [1, 0, 0])
        return list(map(self.distinct, (self.direction, by_distance, self.position)))

    def distinct(self, coordinates: NDArray) -> _Objects:
        """One object for each value of their ``coordinates`` (n, 3), with the weight of them all.

        Randoms may reuse their directions or their distances, or sit on a grid. It is the distinct
        values that decide how often a cell is empty by chance.
        """
        keys = position_keys(
            np.rint(coordinates / (abs(coordinates).max() or 1) / (10 * SINGLE_ROUNDING))
        )
        return _Objects(merged_by_key(self._sample._replace(weight=self.weight), keys))

    def sky_side(self, share: float) -> float:
        return cell_side(self.few.direction, share, dimensions=2)

    def space_side(self, share: float) -> float:
        return cell_side(self.few.position, share, dimensions=3)


class _Cells(NamedTuple):
    """One way to cut the survey into cells.

    Attributes
    ----------
    where : str
        How a warning describes a mismatch in these cells, such as "on the sky".
    least_share : float
        Of the weight, that must be mismatched for a warning. Published masks differ a little at
        their edges: 0.3% of the Mr19 mock is outside its randoms' mask.
    data, randoms : ndarray of int
        The cell of each object.
    """

    where: str
    least_share: float
    data: NDArray
    randoms: NDArray


def check_match(
    data: CatalogSummary,
    randoms: CatalogSummary,
    data_label: str,
    randoms_label: str,
    kept: dict[Any, Any],
) -> None:
    """Warn if the two do not cover the same survey, or are not in one ratio in separate caps.

    Every rank has the same samples, and so gives the same warnings.

    Parameters
    ----------
    data, randoms : CatalogSummary
        The catalogues.
    data_label, randoms_label : str
        Their names in messages.
    kept : dict
        What has been made from the randoms, for further mocks.
    """
    if min(len(data.sample.key), len(randoms.sample.key)) < LEAST_OBJECTS:
        return
    galaxies = _Objects(data.sample)
    mask = remembered(kept, "as a mask", lambda: _Objects(randoms.sample))
    on_sky, in_depth, in_space = mask.distinct_places

    # Look for galaxies in cells that have no randoms.
    for partition, places in zip(_PARTITIONS, (on_sky, in_depth, in_space)):
        cells = partition(galaxies, places, _RANDOMS_PER_CELL / len(places.r), randoms)
        outside = cells and _data_outside(galaxies, places, cells)
        if cells and outside:
            warn(
                f"About {outside:.1%} of {data_label} lie outside the footprint of "
                f"{randoms_label}, {cells.where}, where they are measured as a huge overdensity. "
                f"{_SAME_CUTS}"
            )
            return

    # Look for randoms in cells that are larger than any void, and have no galaxies.
    share = _RANDOMS_PER_CELL / len(in_space.r)
    void_share = _VOID_VOLUME * share / max(in_space.space_side(share) ** 3, np.finfo(float).tiny)
    share = max(_DATA_PER_CELL / galaxies.effective_count, 2 * void_share)
    least = max(_DATA_PER_CELL / 2 / galaxies.effective_count, void_share)
    for partition in _PARTITIONS if share < 1 else ():
        cells = partition(galaxies, mask, share, data)
        uncovered = cells and _randoms_uncovered(mask, cells, least)
        if cells and uncovered:
            warn(
                f"At least {uncovered:.1%} of {randoms_label} lie outside the footprint of "
                f"{data_label}, {cells.where}. If the data were cut there, the gap is measured as "
                f"a huge void. {_SAME_CUTS}"
            )
            return

    # Compare the ratio of galaxies to randoms between separate caps.
    imbalance = _cap_imbalance(galaxies, mask, on_sky)
    if imbalance:
        warn(
            f"The survey has separate caps or fields, and in one of them the ratio of {data_label} "
            f"to {randoms_label} is {imbalance:.3g} times that in the rest. One alpha for all of "
            "them makes that into false large-scale power. Measure each with its own randoms and "
            f"combine the results with {named('beyondyamamoto.join')}, or scale the randoms' "
            "weights in each."
        )


def _sky_cells(data: _Objects, randoms: _Objects, share: float, _: Any) -> _Cells | None:
    """Cells on the sky that each hold about a ``share`` of the randoms, if there are such."""
    side = randoms.sky_side(share)
    slots = (cell_slots(objects.direction, side) for objects in (data, randoms))
    return _Cells("on the sky", NOTICEABLE, *slots) if side > 0 else None


def _shells(
    data: _Objects, randoms: _Objects, share: float, covering: CatalogSummary
) -> _Cells | None:
    """The same in distance. They divide the range of the ``covering`` catalogue.

    One more holds everything that is nearer, and another everything that is farther.
    """
    if not _has_depth(covering):
        return None
    steps = np.ceil(1 / share)

    def shell(r: NDArray) -> NDArray:
        place = (r - covering.r_min) / (covering.r_max - covering.r_min)
        step = np.floor(place * (1 - SINGLE_ROUNDING) * steps + SINGLE_ROUNDING)
        return np.clip(step, -1, steps).astype(int) + 1

    return _Cells("in redshift", NOTICEABLE / 3, shell(data.r), shell(randoms.r))


def _space_cells(
    data: _Objects, randoms: _Objects, share: float, covering: CatalogSummary
) -> _Cells | None:
    """The same in space."""
    side = randoms.space_side(share) if _has_depth(covering) else 0
    slots = (cell_slots(objects.position, side) for objects in (data, randoms))
    where = "at some redshifts in a part of the sky"
    return _Cells(where, NOTICEABLE, *slots) if side > 0 else None


_PARTITIONS = (_sky_cells, _shells, _space_cells)


def _has_depth(objects: CatalogSummary) -> bool:
    return objects.r_max - objects.r_min > SINGLE_ROUNDING * objects.r_max


def _data_outside(data: _Objects, randoms: _Objects, cells: _Cells) -> float:
    """The share of the data in cells without randoms, or 0 if chance explains it."""
    counts = np.bincount(cells.randoms, minlength=SLOTS)
    outside = counts[cells.data] == 0
    share = data.weight @ outside
    # A galaxy lands in an empty cell by chance about as often as a random is alone in its cell.
    by_chance = randoms.weight @ (counts[cells.randoms] == 1) + 2 / randoms.effective_count
    significant = outside.sum() >= LEAST_OBJECTS / 3 and share > _EXCESS * by_chance
    return float(share) if significant and share > cells.least_share else 0.0


def _randoms_uncovered(randoms: _Objects, cells: _Cells, least: float) -> float:
    """The share of the randoms in cells that hold ``least`` or more of them and no data."""
    shares = np.bincount(cells.randoms, randoms.weight, SLOTS)
    counts = np.bincount(cells.randoms, minlength=SLOTS)
    shares[cells.data] = 0
    share = shares[(shares >= least) & (counts >= LEAST_OBJECTS / 3)].sum()
    return float(share) if share > cells.least_share else 0.0


def _cap_imbalance(data: _Objects, randoms: _Objects, directions: _Objects) -> float:
    """The ratio of data to randoms in one cap over that in the rest, or 0 if none stands out.

    ``directions`` are the distinct ones of the ``randoms``.
    """
    gap = max(directions.sky_side(_RANDOMS_PER_CELL / len(directions.r)), _LEAST_GAP)
    data_caps, randoms_caps = _caps(data, randoms, gap)
    count = randoms_caps.max() + 1
    expected = np.bincount(randoms_caps, randoms.signed_weight, count) / randoms.signed_weight.sum()
    caps = np.flatnonzero((expected > 2 * NOTICEABLE) & (expected < 1 - 2 * NOTICEABLE))
    if not len(caps) or np.any(data.signed_weight * data.signed_weight.sum() < 0):
        return 0.0  # signed weights do not trace a density
    found = np.bincount(data_caps, data.weight, count)
    poisson = 1 / data.effective_count + 1 / randoms.effective_count

    # The variance of the ratio includes clustering. We estimate it from how far the galaxies in
    # each cell of sky are from what their own cap's ratio predicts.
    side = max(randoms.sky_side(1 / _SCATTER_CELLS), np.finfo(float).eps)
    ratios = found / np.where(expected > 0, expected, np.inf)
    in_cells = np.bincount(cell_slots(data.direction, side), data.weight, SLOTS)
    scaled = randoms.weight * ratios[randoms_caps]
    predicted = np.bincount(cell_slots(randoms.direction, side), scaled, SLOTS)
    variance = max(np.sum((in_cells - predicted) ** 2), poisson)

    for cap in caps:
        difference = abs(found[cap] - expected[cap])
        spread = expected[cap] * (1 - expected[cap])
        if difference > max(SIGNIFICANT * np.sqrt(variance * spread), 2 * NOTICEABLE * spread):
            with np.errstate(divide="ignore"):
                return float(ratios[cap] * (1 - expected[cap]) / (1 - found[cap])) or np.inf
    return 0.0


def _caps(data: _Objects, randoms: _Objects, side: float) -> tuple[NDArray, NDArray]:
    """The number of the connected patch of randoms that each object is in, or 0.

    Patches are connected through cells of this ``side``, in radians.
    """
    shape = (int(2 / side) + 2,) * 3

    def nodes(objects: _Objects) -> NDArray:
        return np.ravel_multi_index(tuple(((objects.direction + 1) / side).astype(int).T), shape)

    randoms_nodes = nodes(randoms)
    occupied = np.zeros(shape, bool)
    occupied.flat[randoms_nodes] = True
    labels, _ = ndimage.label(occupied, structure=np.ones((3, 3, 3)))
    return labels.ravel()[nodes(data)], labels.ravel()[randoms_nodes]


def _spread(sample: Sample) -> tuple[float, float]:
    """The standard deviation of a ``sample``'s weights over their mean size, and its noise."""
    scaled = sample.weight / abs(sample.weight).mean()
    squares = (scaled - scaled.mean()) ** 2
    spread = np.sqrt(squares.mean())
    return spread, squares.std() / np.sqrt(len(squares)) / (2 * spread or 1)


def check_totals(
    data: CatalogSummary, randoms: CatalogSummary, alpha: float, data_label: str, randoms_label: str
) -> None:
    """Warn if data less alpha times randoms is far from adding up to 0.

    Parameters
    ----------
    data, randoms : CatalogSummary
        With their full weights.
    alpha : float
        The ratio of their completeness weights, which leave out the FKP weights and any values.
    data_label, randoms_label : str
        Their names in messages.
    """
    expected = alpha * randoms.weight
    noise = np.hypot(*(_spread(each.sample)[0] / np.sqrt(each.count) for each in (data, randoms)))
    size = abs(data.sample.weight).mean() * (data.count - data.weightless)
    if expected and abs(data.weight - expected) > max(_SAME_TOTAL, SIGNIFICANT * noise) * size:
        warn(
            f"With FKP weights and values, the total weight of {data_label} is "
            f"{data.weight / expected:.3g} times what is subtracted for {randoms_label}. The field "
            "then has a mean, which is measured as false power on large scales. Give both "
            "catalogues the same FKP weights, from one n(z), and the same values."
        )


def _moments(sample: Sample, weighted: bool) -> NDArray:
    """The mean position and distance of a ``sample``, with its weights if ``weighted``."""
    places = np.column_stack([sample.position, np.linalg.norm(sample.position, axis=1)])
    return np.average(places, axis=0, weights=abs(sample.weight) if weighted else None)


def check_shifted(shifted: CatalogSummary, randoms: CatalogSummary, label: str) -> None:
    """Warn if some ``shifted`` randoms, under this ``label``, are not weighted as the ``randoms``.

    A displacement leaves the spread of the weights as it is.
    """
    samples = (shifted.sample, randoms.sample)
    spreads, noises = np.transpose([_spread(sample) for sample in samples])
    allowed = max(_SAME_SPREAD * spreads.max(), NOTICEABLE / 2, SIGNIFICANT * np.hypot(*noises))
    if np.ptp(spreads) <= allowed:
        return
    with_weights, without = (
        np.linalg.norm(_moments(samples[0], weighted) - _moments(samples[1], weighted))
        for weighted in (True, False)
    )
    if with_weights < without / 2:
        return  # one catalogue has in its density what the other has in its weights
    warn(
        f"The weights of {label} vary by {spreads[0]:.0%}, and those of the unshifted randoms by "
        f"{spreads[1]:.0%}. The shifted randoms are what is subtracted from the data, so any "
        "weight that they lack is measured as clustering. Give them all the randoms' weights."
    )
