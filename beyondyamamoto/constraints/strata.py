"""A tracer's selection function in shells and patches, and the rings on the sky around a centre.

The survey is cut into shells of distance, and a few neighbouring shells make a slab. The part of a
slab in one region of the sky is a patch. Only within a patch is the selection taken to be a radial
profile times a mask, so the mask may change with distance, and the profile from region to region.
"""

from __future__ import annotations

from functools import cached_property
from typing import Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import golden

from ..accuracy import Accuracy
from ..checks import ROUNDING, SINGLE_ROUNDING
from ..kernels.tables import ModeTable
from ..maths.points import BLOCK, TRIAL_OBJECTS, Points, bins_of, bounds, counting_order
from ..pairs.samples import PairForecast, add_to_bins
from ..pairs.search import Ends, PairSearch
from ..survey.selection import Selection

SHELLS = 48
SLAB_OF_SHELL = np.arange(SHELLS) // 8
SLABS = int(SLAB_OF_SHELL[-1]) + 1

_GROUP = 16  # centres that draw their neighbours from the same objects


def even_fractions(count: int) -> NDArray:
    """So many numbers between 0 and 1, any run of which is spread more evenly than by chance."""
    return np.arange(1, count + 1) * golden % 1


class Stratum(NamedTuple):
    """The objects of one region in one shell.

    Attributes
    ----------
    region : int
        Its number.
    steps : ndarray of int
        Those of the selection's radial profile that it covers.
    centres : ndarray of int
        The rows of a sample of its objects. Any first few of them are spread evenly over the sky.
    """

    region: int
    steps: NDArray
    centres: NDArray


class Strata:
    """The shells, patches and radial profiles of a ``selection``, in steps of ``step`` Mpc/h.

    Attributes
    ----------
    objects : Members
        The randoms.
    direction : ndarray, (n, 3)
        Their unit vectors.
    shell, patch : ndarray of int, (n,)
        Where each lies. Patches are counted slab by slab within each region.
    sky_order : ndarray of int, (n,)
        Their rows, along one band of declination after another.
    first_step : int
        The distance at which the profiles start, over ``step``.
    shell_of_step : ndarray of int, (steps,)
        The shell that holds each step.
    weight, number : ndarray, (regions, steps)
        Profiles that each add up to 1: of the full weights w, and of the completeness weights c,
        by which the mean density is taken.
    squares, noise : ndarray, (regions, steps)
        Those of w^2 and of c w, both over the sum of w^2. They stand for the data's shot noise.
    mean_fkp : ndarray, (regions,)
        The sum of w over that of c.
    number_noise : ndarray, (regions,)
        The sum of c^2, over the whole survey's sum of w^2.
    """

    def __init__(self, selection: Selection, step: float) -> None:
        self.selection, self.objects, self.step = selection, selection.objects, step
        position, weight, completeness, region = self.objects
        region = region.astype(int)
        self.regions = len(selection.region_names)
        self.direction = position / selection.distance[:, None]
        steps = (selection.distance / step).astype(int)
        self.first_step = steps.min()
        steps -= self.first_step
        count = steps.max() + 1

        self.weight, self.number, self.squares, self.noise = selection.profiles(
            step * (self.first_step + np.arange(count + 1)),
            selection.shares,
            completeness / completeness.sum(),
            selection.noise_shares,
            weight * completeness / (weight @ weight),
        )
        self.mean_fkp = np.bincount(region, weight) / np.bincount(region, completeness)
        self.number_noise = np.bincount(region, completeness**2) / (weight @ weight)

        # The shells are halfway between equally wide and equally full.
        objects = np.bincount(steps) / len(steps)
        progress = (np.cumsum(objects) - objects / 2 + (np.arange(count) + 1 / 2) / count) / 2
        self.shell_of_step = (progress * SHELLS).astype(int)
        self.shell = self.shell_of_step[steps]
        self.patch = region * SLABS + SLAB_OF_SHELL[self.shell]
        x, y, z = self.direction.T
        bands = np.quantile(z[:TRIAL_OBJECTS], np.linspace(0, 1, 2 * _GROUP + 1))
        band = bins_of(z + 2, bands + 2)
        self.sky_order = np.argsort(2 * np.pi * band + np.arctan2(y, x))

    def strata(self, centres: int) -> Iterator[Stratum]:
        """Every stratum that holds any weight. Those of one shell share so many ``centres``."""
        centres = max(centres // self.regions, _GROUP)
        in_order, counts, _ = self._by_stratum
        for number, rows in enumerate(np.split(in_order, np.cumsum(counts)[:-1])):
            region, shell = divmod(number, SHELLS)
            rows = rows[np.argsort(even_fractions(len(rows)))[:centres]]
            steps = np.flatnonzero((self.shell_of_step == shell) & (self.weight[region] != 0))
            if len(steps) and self.objects.completeness[rows].sum():
                yield Stratum(region, steps, rows)

    @cached_property
    def _by_stratum(self) -> tuple[NDArray, NDArray, NDArray]:
        """The objects' rows by region and shell; the number in each; and 1 / their mean weight."""
        stratum = self.objects.region.astype(int) * SHELLS + self.shell
        rows = self.sky_order[counting_order(stratum[self.sky_order], self.regions * SHELLS)[0]]
        counts = np.bincount(stratum, minlength=self.regions * SHELLS)
        totals = np.bincount(stratum, self.objects.weight, len(counts))
        return rows, counts, counts / np.where(totals, totals, np.inf)

    def mean_excess(self, table: ModeTable, centres: NDArray, swapped: bool, seed: int) -> NDArray:
        """The mean of `ModeTable.excess` between each centre and each shell of each region.

        Parameters
        ----------
        table : ModeTable
            Of the bins whose few modes make K depend on how a pair lies in the box.
        centres : ndarray, (n, 3)
            Positions in Mpc/h.
        swapped : bool
            Whether they are the second ends of the pairs.
        seed : int
            Chooses the few neighbours that each centre has in each shell.

        Returns
        -------
        ndarray, (centres, regions, shells, rows of the table)
        """
        rows, counts, scales = self._by_stratum
        each = max(table.accuracy.shell_neighbours // self.regions, 2)
        rng = np.random.default_rng(seed)
        means = []
        for block in np.array_split(centres, len(centres) // BLOCK + 1):
            # One neighbour comes from each of a few equal parts of the shell's sky.
            fractions = (rng.random((len(block), len(counts), 1)) + np.arange(each)) / each
            chosen = rows[
                np.cumsum(counts)[:, None] - 1 - (fractions * counts[:, None]).astype(int)
            ]
            weight = (self.objects.weight[chosen] * scales[:, None] / each).ravel()
            ends = [
                np.repeat(block, len(counts) * each, 0),
                self.objects.position.take(chosen.ravel(), 0),
            ]
            pairs = Ends.between(*ends[:: -1 if swapped else 1])
            weight *= pairs.separation > SINGLE_ROUNDING * pairs.r1  # none is its own neighbour
            group = np.arange(len(weight)) // each
            means.append(table.excess(pairs, weight, group, len(weight) // each, rng))
        return np.concatenate(means).reshape(len(centres), self.regions, SHELLS, -1)


class Rings:
    """Rings on the sky, and how much of each patch of a selection lies in them.

    A constraint removes one of about 1 / share transverse modes, so it no longer matters at angles
    that hold only a small share of the pairs. The innermost ring holds all of those.

    Parameters
    ----------
    own, other : Strata
        That of the rings' centres, and that of their neighbours.
    cut : float
        The chord of a cut on small angles, which is made one of the edges; or 0.
    accuracy : Accuracy
        Which gives the widths of the rings.

    Attributes
    ----------
    chords : ndarray, (rings + 1,)
        The rings' edges, as 2 sin(angle / 2).
    cut : int
        How many of the rings lie within the cut.
    """

    def __init__(self, own: Strata, other: Strata, cut: float, accuracy: Accuracy) -> None:
        self._other, self._neighbours = other, accuracy.neighbours
        self._drawn = 8 * accuracy.centres  # objects, from which all of a stratum's neighbours come
        ends = [
            Points(each.direction[:TRIAL_OBJECTS], each.objects.weight) for each in (own, other)
        ]
        forecast = PairForecast(*ends)
        corners = [*bounds(own.direction), *bounds(other.direction)]
        widest = min(float(np.linalg.norm(np.ptp(corners, axis=0))), 2.0) + ROUNDING
        chords = [0.0, max(forecast.radius(accuracy.innermost_ring), ROUNDING)]
        while chords[-1] < widest:
            chords.append(chords[-1] + accuracy.ring_growth * min(chords[-1], widest / 4))
        self.chords = np.unique(np.minimum([*chords, cut], widest))
        self.cut = int(np.searchsorted(self.chords, cut))
        octaves = chords[1] * 2 ** np.arange(np.log2(widest / chords[1]))
        self._octaves = np.array([0, *octaves, widest])
        self._shares = forecast.share(self._octaves[1:]).clip(accuracy.innermost_ring)
        # Each kind of share has its half of the neighbours, their weights, and the patches' totals.
        self._pools = []
        for half, weights in enumerate([other.objects.weight, other.objects.completeness]):
            pool = np.arange(half, len(weights), 2)
            totals = np.bincount(other.patch[pool], weights[pool], other.regions * SLABS)
            self._pools.append((pool, weights, totals / len(pool)))

    def shares(self, centres: NDArray, by_number: bool, seed: int) -> NDArray:
        """The share of each patch in each ring around each centre: (centres, patches, rings).

        Parameters
        ----------
        centres : ndarray, (n, 3)
            Unit vectors.
        by_number : bool
            Whether the neighbours have their completeness weights, and not their full ones. The
            two kinds of share come from different halves of the randoms, so that the noise of one
            is independent of the other's, and drops out of their product.
        seed : int
            Chooses the neighbours.
        """
        other = self._other
        pool, weights, totals = self._pools[by_number]
        patches = other.regions * SLABS
        rings = len(self.chords) - 1
        sums = np.zeros(len(centres) * patches * rings)
        rng = np.random.default_rng(seed)
        for low, high, share in zip(self._octaves, self._octaves[1:], self._shares):
            per_group = min(int(self._neighbours / share), len(pool))
            groups = max(min(min(len(pool), self._drawn) // per_group, len(centres) // _GROUP), 1)
            rows = pool.take(rng.integers(len(pool)) + np.arange(groups * per_group), mode="wrap")
            neighbours = Points(other.direction.take(rows, 0), weights[rows] / per_group)
            search = PairSearch(
                Points(centres, np.ones(len(centres))), neighbours, low, high, groups
            )
            patch = other.patch[rows]
            for pairs in search.batches(search.parts):
                ring = bins_of(pairs.separation, self.chords[1:]).clip(max=rings - 1)
                place = (pairs.row1 * patches + patch[pairs.row2]) * rings + ring
                add_to_bins(place, pairs.weight, np.ones((1, len(ring))), sums[:, None])
        found = sums.reshape(len(centres), patches, rings) / np.where(totals, totals, 1)[:, None]
        # Every neighbour is in some ring. Making each centre's shares add up to 1 removes noise.
        typical = found.mean(axis=0)
        typical /= np.where(typical.any(axis=1), typical.sum(axis=1), 1)[:, None]
        return found + (1 - found.sum(axis=2, keepdims=True)) * typical
