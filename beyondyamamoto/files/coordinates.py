"""From angles and redshifts to comoving positions in Mpc/h, and back.

A power spectrum is given only positions. If its randoms also have a column of redshifts, the two
together show which cosmology was used, and give the effective redshift.
"""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, Callable

import astropy.cosmology
import astropy.units
import numpy as np
from nbodykit import cosmology
from numpy.polynomial import Chebyshev
from numpy.typing import ArrayLike, NDArray
from scipy import constants
from scipy.interpolate import CubicSpline

from ..checks import NOTICEABLE
from ..maths.points import TABLE_POINTS, TRIAL_OBJECTS
from ..messages import option
from ..parallel.collective import Comm
from ..parallel.machine import thread_map, thread_slices
from ..results.record import DistanceRelation
from .columns import Column, ColumnReader

RA_RANGE = (-360, 720)  # degrees; catalogues that straddle 0 go a turn either way
DEC_RANGE = (-90, 90)
REDSHIFT_RANGE = (0, 20.0)  # anything beyond is a velocity or a placeholder
REDSHIFTS = np.expm1(np.linspace(0, np.log1p(max(REDSHIFT_RANGE)), TABLE_POINTS))  # for splines
_TABLE_STEP = 1e-5  # of redshift

Distance = Callable[[NDArray], NDArray]

REDSHIFT_COLUMNS = ("Redshift", "REDSHIFT", "redshift", "Z", "z")  # in order of preference

_DEGREE = 7  # which follows a distance to about 1e-6 over any one survey
_MOST_SCATTER = 0.05  # a column that follows the distance less well than this is something else


class _DistanceTable:
    """A distance to better than 1e-9 Mpc/h, by parabolas, far quicker than CLASS gives it.

    The table grows to the redshifts that it meets.
    """

    def __init__(self, distance: Distance) -> None:
        self._distance = distance
        self._table = np.empty(0)

    def __call__(self, z: NDArray) -> NDArray:
        steps = z / _TABLE_STEP
        index = steps.astype(int)
        needed = index.max(initial=0) + 3
        if needed > len(self._table):
            more = self._distance(_TABLE_STEP * np.arange(len(self._table), needed))
            self._table = np.append(self._table, more)
        t = steps - index
        a, b, c = (self._table[i:][index] for i in range(3))
        return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a))


def comoving_distance(cosmo: Any) -> Distance:
    """The comoving distance in Mpc/h, as a function of an array of redshifts.

    Parameters
    ----------
    cosmo : Cosmology
        nbodykit's or astropy's, or any object whose ``comoving_distance(z)`` is in Mpc/h.
    """
    if isinstance(cosmo, astropy.cosmology.FLRW):
        hubble_distance = constants.c / 1000 / 100  # c / H0, in Mpc/h
        integrand = CubicSpline(REDSHIFTS, hubble_distance * cosmo.inv_efunc(REDSHIFTS))
        return _DistanceTable(integrand.antiderivative())
    if isinstance(cosmo, cosmology.Cosmology):
        return _class_distance(cosmo)
    if callable(getattr(cosmo, "comoving_distance", None)):
        return partial(_users_distance, cosmo)
    raise ValueError(
        f"cosmo={cosmo!r} cannot turn redshifts into distances. "
        "Pass a cosmology of nbodykit's, such as cosmology.Planck15, or of astropy's"
    )


@lru_cache(maxsize=2)
def _class_distance(cosmo: cosmology.Cosmology) -> Distance:
    """nbodykit's cosmologies cannot be changed, so one table serves all of a job's mocks."""
    return _DistanceTable(cosmo.comoving_distance)


def redshift_range(distance: Distance) -> tuple[float, float]:
    """The values that a ``distance`` takes. A user's own may take anything, such as a velocity."""
    return REDSHIFT_RANGE if isinstance(distance, _DistanceTable) else (-np.inf, np.inf)


def _users_distance(cosmo: Any, z: NDArray) -> NDArray:
    """It is asked only at the catalogue's redshifts, beyond which it may not be defined."""
    distance = cosmo.comoving_distance(z) if len(z) else z
    if isinstance(distance, astropy.units.Quantity):
        if not hasattr(cosmo, "h"):
            raise ValueError(
                f"cosmo gives distances in {distance.unit}, and has no h to turn them into Mpc/h; "
                "make its comoving_distance return plain numbers in Mpc/h"
            )
        distance = distance.to_value(astropy.units.Mpc) * cosmo.h
    distance = np.asarray(distance, dtype=float)
    if distance.shape != z.shape or not np.all(np.isfinite(distance) & (distance >= 0)):
        raise ValueError(
            "cosmo.comoving_distance must give a finite distance of at least 0 for each redshift, "
            f"and does not between {z.min():g} and {z.max():g}"
        )
    return distance


def to_position(ra: NDArray, dec: NDArray, distance: NDArray) -> NDArray:
    """Cartesian positions (n, 3), with nbodykit's axes.

    Parameters
    ----------
    ra, dec : ndarray, (n,)
        In degrees.
    distance : ndarray, (n,)
        In Mpc/h.
    """
    position = np.empty((len(ra), 3))

    def fill(part: slice) -> None:
        longitude = np.deg2rad(ra[part])
        latitude = np.deg2rad(dec[part])
        across = distance[part] * np.cos(latitude)
        position[part, 0] = across * np.cos(longitude)
        position[part, 1] = across * np.sin(longitude)
        position[part, 2] = distance[part] * np.sin(latitude)

    thread_map(fill, thread_slices(len(ra)))
    return position


def redshift_at(distance: Distance, r: NDArray) -> NDArray:
    """The redshift at which the function ``distance`` is each of ``r``, in Mpc/h."""
    farthest = r[~np.isnan(r)].max(initial=0)
    for z in (REDSHIFTS[: TABLE_POINTS // part] for part in (8, 4, 2, 1)):  # no further than needed
        table = distance(z)
        if table[-1] >= farthest:
            return np.maximum(CubicSpline(table, z)(r), 0)
    raise ValueError(
        f"an object lies {farthest:.4g} Mpc/h from the observer, beyond redshift "
        f"{max(REDSHIFT_RANGE):g}; {option('position')} must be in Mpc/h"
    )


def to_angles(x: NDArray, y: NDArray, z: NDArray) -> tuple[NDArray, NDArray]:
    """The right ascension and declination in degrees of positions ``x``, ``y`` and ``z``."""
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def redshift_column(catalog: Any, label: str, *preferred: str) -> list[Column]:
    """A ``catalog``'s column of redshifts, if it has one, under a ``preferred`` or a usual name.

    The positions do not come from it, so it may hold anything. ``label`` names the catalogue.
    """
    for name in (*preferred, *REDSHIFT_COLUMNS):
        if name in catalog:
            with suppress(ValueError):  # a column that is not numbers is no redshift
                return ColumnReader(
                    catalog, label, [Column(name, "redshift", checked=False)]
                ).columns
    return []


class RedshiftSample:
    """Collects the redshifts and distances of a few of a catalogue's ``count`` objects."""

    def __init__(self, count: int) -> None:
        self._stride = count // TRIAL_OBJECTS + 1
        self._rows = [np.empty((0, 2))]

    def add(self, z: NDArray, position: NDArray) -> None:
        """Take in a chunk's redshifts ``z`` and its ``position`` (n, 3)."""
        r = np.linalg.norm(position[:: self._stride], axis=1)
        self._rows.append(np.column_stack([z[:: self._stride], r]))

    def relation(self, comm: Comm) -> DistanceRelation | None:
        """The curve through the objects of all ranks of ``comm``, or None if there is none."""
        rows = np.concatenate(comm.allgather(np.concatenate(self._rows)))
        z, r = rows[np.isfinite(rows[:, 0])].T
        distinct = len(np.unique(z))
        if distinct < 2 or z.min() < min(REDSHIFT_RANGE) or z.max() > max(REDSHIFT_RANGE):
            return None
        low, high = np.quantile(z, (NOTICEABLE, 1 - NOTICEABLE))  # a fit may stray in the tails
        inside = (z >= low) & (z <= high)
        if len(np.unique(z[inside])) <= 2 * _DEGREE:
            return None
        curve = Chebyshev.fit(z[inside], r[inside], _DEGREE)
        nodes = np.linspace(low, high, 4 * (_DEGREE + 1))
        distances = curve(nodes)
        scatter = abs(curve(z[inside]) - r[inside]).max() / r.max()
        if not (np.all(np.diff(distances) > 0) and scatter < _MOST_SCATTER):
            return None
        return DistanceRelation(nodes.tolist(), distances.tolist(), float(scatter))


def velocity_from_log_distance(ratio: ArrayLike, redshift: ArrayLike, cosmo: Any) -> NDArray:
    """Radial velocities in km/s, to first order, from what distance surveys publish.

    They are ln(10) η r aH, which is linear in η, so its errors stay Gaussian. Convert those alike.

    Parameters
    ----------
    ratio : array_like
        η = log₁₀ of the comoving distance at a galaxy's redshift, over its true one.
    redshift : array_like
        The observed one, in the frame of the microwave background.
    cosmo : Cosmology
        nbodykit's.

    Returns
    -------
    ndarray
    """
    z = np.asarray(redshift, float)
    speed = comoving_distance(cosmo)(z) * 100 * CubicSpline(REDSHIFTS, cosmo.efunc(REDSHIFTS))(z)
    return np.log(10) * np.asarray(ratio) * speed / (1 + z)
