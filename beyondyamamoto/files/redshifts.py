"""The relation between a catalogue's redshifts and its distances, found as it is read.

A power spectrum is given only positions. If its randoms also have a column of redshifts, the two
together show which cosmology was used, and give the effective redshift.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray

from ..parallel.collective import Comm
from ..results.record import DistanceRelation
from .columns import Column, ColumnReader
from .coordinates import REDSHIFT_RANGE

REDSHIFT_COLUMNS = ("Redshift", "REDSHIFT", "redshift", "Z", "z")  # in order of preference

_OBJECTS = 2000  # in all, through which the curve is fitted
_DEGREE = 7  # which follows a distance to about 1e-6 over any one survey
_WELL_SAMPLED = (0.01, 0.99)  # quantiles of redshift: in the sparse tails a fit may go astray
_NODES = 32
_MOST_SCATTER = 0.05  # a column that follows the distance less well than this is something else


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
        self._stride = count // _OBJECTS + 1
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
        low, high = np.quantile(z, _WELL_SAMPLED)
        inside = (z >= low) & (z <= high)
        if len(np.unique(z[inside])) <= 2 * _DEGREE:
            return None
        curve = Chebyshev.fit(z[inside], r[inside], _DEGREE)
        nodes = np.linspace(low, high, _NODES)
        distances = curve(nodes)
        scatter = abs(curve(z[inside]) - r[inside]).max() / r.max()
        if not (np.all(np.diff(distances) > 0) and scatter < _MOST_SCATTER):
            return None
        return DistanceRelation(nodes.tolist(), distances.tolist(), float(scatter))
