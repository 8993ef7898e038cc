"""A tracer's selection function, as an integral constraint needs it.

The survey is cut into shells of distance, and a few neighbouring shells make a slab. The part of a
slab in one region of the sky is a patch. Only within a patch is the selection taken to be a radial
profile times a mask, so the mask may change with distance, and the profile from region to region.
"""

from __future__ import annotations

from typing import Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.constants import golden

from ..checks import ROUNDING
from ..maths.points import Points
from ..pairs.samples import TRIAL_OBJECTS, PairForecast, add_products
from ..pairs.search import PairSearch
from ..survey.selection import Randoms

SHELLS = 48
SLAB_OF_SHELL = np.arange(SHELLS) // 8
SLABS = int(SLAB_OF_SHELL[-1]) + 1
_BANDS = 32  # of declination, along which objects are put in order
_CENTRES = 2048  # from each stratum, shared between the regions: the noise is 1e-3 of the effect

# Around a centre, the sky is cut into rings. A constraint removes one of about 1 / share transverse
# modes, so it no longer matters at angles that hold only this share of the pairs.
_INNERMOST_SHARE = 3e-4
_RING_GROWTH = 0.09  # a ring's width over its radius,
_LEAST_RINGS = 48  # or the survey's width over this, if that is less
_NEIGHBOURS = 40  # of each centre, within the outer edge of each octave of angle
_GROUP = 16  # centres that draw their neighbours from the same objects
_DRAWN = 2**14  # objects, from which all the groups of a stratum draw theirs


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


class Selection:
    """The shells, patches and radial profiles of some ``randoms``, in steps of ``step`` Mpc/h.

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

    def __init__(self, randoms: Randoms, step: float) -> None:
        self.randoms = randoms
        self.objects = randoms.objects
        position, weight, completeness, region = self.objects
        region = region.astype(int)
        self.regions = len(randoms.region_names)
        self.step = step
        r = np.linalg.norm(position, axis=1)
        self.direction = position / r[:, None]
        steps = (r / step).astype(int)
        self.first_step = steps.min()
        steps -= self.first_step
        count = steps.max() + 1

        def profile(values: NDArray) -> NDArray:
            sums = np.bincount(region * count + steps, values, self.regions * count)
            return sums.reshape(self.regions, count)

        self.weight = profile(weight) / weight.sum()
        self.number = profile(completeness) / completeness.sum()
        self.squares, self.noise = (
            profile(weight * each) / (weight @ weight) for each in (weight, completeness)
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
        band = np.searchsorted(np.quantile(z, np.linspace(0, 1, _BANDS + 1)), z)
        self.sky_order = np.argsort(2 * np.pi * band + np.arctan2(y, x))

    def strata(self, effort: float) -> Iterator[Stratum]:
        """Every stratum that holds any weight, with the share ``effort`` of the usual centres."""
        centres = max(int(effort * _CENTRES) // self.regions, _GROUP)
        of_object = self.shell[self.sky_order]
        of_step = self.shell_of_step
        for region in range(self.regions):
            inside = self.objects.region[self.sky_order] == region
            for number in np.unique(of_step):
                rows = self.sky_order[inside & (of_object == number)]
                rows = rows[np.argsort(even_fractions(len(rows)))[:centres]]
                steps = np.flatnonzero((of_step == number) & (self.weight[region] != 0))
                if len(steps) and self.objects.completeness[rows].sum():
                    yield Stratum(region, steps, rows)


class Rings:
    """Rings on the sky, and how much of each patch of a selection lies in them.

    Parameters
    ----------
    own, other : Selection
        That of the rings' centres, and that of their neighbours.
    cut : float
        The chord of a cut on small angles, which is made one of the edges; or 0.

    Attributes
    ----------
    chords : ndarray, (rings + 1,)
        The rings' edges, as 2 sin(angle / 2).
    cut : int
        How many of the rings lie within the cut.
    """

    def __init__(self, own: Selection, other: Selection, cut: float) -> None:
        self._other = other
        ends = [
            Points(each.direction[:TRIAL_OBJECTS], each.objects.weight) for each in (own, other)
        ]
        forecast = PairForecast(*ends)
        corners = [
            bound(each.direction, axis=0) for each in (own, other) for bound in (np.min, np.max)
        ]
        widest = min(float(np.linalg.norm(np.ptp(corners, axis=0))), 2.0) + ROUNDING
        chords = [0.0, max(forecast.radius(_INNERMOST_SHARE), ROUNDING)]
        while chords[-1] < widest:
            chords.append(chords[-1] + min(_RING_GROWTH * chords[-1], widest / _LEAST_RINGS))
        self.chords = np.unique(np.minimum([*chords, cut], widest))
        self.cut = int(np.searchsorted(self.chords, cut))
        octaves = chords[1] * 2 ** np.arange(np.log2(widest / chords[1]))
        self._octaves = np.array([0, *octaves, widest])
        self._shares = forecast.share(self._octaves[1:]).clip(_INNERMOST_SHARE)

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
        pool = np.arange(int(by_number), len(other.patch), 2)
        weights = other.objects.completeness if by_number else other.objects.weight
        patches = other.regions * SLABS
        rings = len(self.chords) - 1
        sums = np.zeros((len(centres) * patches * rings, 1, 1))
        rng = np.random.default_rng(seed)
        for low, high, share in zip(self._octaves, self._octaves[1:], self._shares):
            per_group = min(int(_NEIGHBOURS / share), len(pool))
            groups = max(min(min(len(pool), _DRAWN) // per_group, len(centres) // _GROUP), 1)
            rows = pool.take(rng.integers(len(pool)) + np.arange(groups * per_group), mode="wrap")
            neighbours = Points(other.direction.take(rows, 0), weights[rows] / per_group)
            search = PairSearch(
                Points(centres, np.ones(len(centres))), neighbours, low, high, groups
            )
            patch = other.patch[rows]
            for pairs in search.batches(search.parts):
                ring = np.searchsorted(self.chords[1:-1], pairs.separation)
                place = (pairs.row1 * patches + patch[pairs.row2]) * rings + ring
                add_products(place, pairs.weight[None], np.ones((len(ring), 1)), sums)
        totals = np.bincount(other.patch[pool], weights[pool], patches) / len(pool)
        found = sums.reshape(len(centres), patches, rings) / np.where(totals, totals, 1)[:, None]
        # Every neighbour is in some ring. Making each centre's shares add up to 1 removes noise.
        typical = found.mean(axis=0)
        typical /= np.where(typical.any(axis=1), typical.sum(axis=1), 1)[:, None]
        return found + (1 - found.sum(axis=2, keepdims=True)) * typical
