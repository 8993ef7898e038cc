"""The mean number density as a function of redshift, from a table or from the randoms."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..messages import on_root, option
from ..parallel.collective import Comm, sum_over_ranks
from .columns import LEAST_NBAR
from .coordinates import Distance
from .formats.text import read_curves

REDSHIFT_BINS = 30  # wide enough that their scatter shows clustering, and not only shot noise
# The names that the columns of a table of n(z) may have.
_REDSHIFTS = ("z", "zcen", "zmid", "z_mid", "zmean", "redshift")
_LOWER_EDGES = ("zlow", "z_low", "zlo", "zmin", "z_min")
_UPPER_EDGES = ("zhigh", "z_high", "zhi", "zmax", "z_max")
_DENSITIES = ("nbar", "nz", "n_z", "density")


@dataclass(frozen=True)
class RedshiftDistribution:
    """The number density of a catalogue of total weight 1, in steps of redshift.

    Attributes
    ----------
    edges : ndarray, (bins + 1,)
        In redshift.
    density : ndarray, (bins,)
        In (h/Mpc)^3.
    """

    edges: NDArray
    density: NDArray

    @classmethod
    def from_randoms(
        cls, z: NDArray, weight: NDArray, area: float, distance: Distance, comm: Comm
    ) -> RedshiftDistribution:
        """Measure it. Collective.

        Parameters
        ----------
        z, weight : ndarray, (n,)
            This rank's randoms.
        area : float
            The footprint in square degrees.
        distance : callable
            The comoving distance in Mpc/h at each redshift.
        comm : MPI.Comm
            The ranks.
        """
        z_min = comm.allreduce(z.min(initial=np.inf), MPI.MIN)
        z_max = comm.allreduce(z.max(initial=0), MPI.MAX)
        counts, edges = np.histogram(z, REDSHIFT_BINS, (z_min, z_max), weights=weight)
        counts = sum_over_ranks(comm, counts.astype(float))
        volumes = np.radians(1) ** 2 * area * np.diff(distance(edges) ** 3) / 3
        return cls(edges, counts / counts.sum() / volumes)

    def __call__(self, z: NDArray) -> NDArray:
        """The density at each redshift ``z``. The end bins reach outwards without limit."""
        return self.density[np.searchsorted(self.edges[1:-1], z, side="right")]


@dataclass(frozen=True)
class DensityTable:
    """n(z) from a text file.

    A header says which column is which. Otherwise two columns are z and n, which is interpolated
    linearly, and four or more are the middle and the edges of each bin and then its n, as BOSS and
    DESI publish them.

    Attributes
    ----------
    z, density : ndarray, (rows,)
        The table, with n in (h/Mpc)^3.
    edges : ndarray
        Those of the bins, or else only the two ends of the range that is covered.
    """

    z: NDArray
    density: NDArray
    edges: NDArray

    @classmethod
    def read(cls, path: Path, comm: Comm) -> DensityTable:
        """Read the file at ``path`` on rank 0 of ``comm``."""
        try:
            return on_root(comm, lambda: cls._read(path))
        except (ValueError, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            raise ValueError(f"cannot use {path} for {option('nbar_table')}: {reason}") from None

    @classmethod
    def _read(cls, path: Path) -> DensityTable:
        z, *others = _in_usual_order(read_curves(path, _REDSHIFTS))
        if len(z) < 2 or not np.all(np.diff(z) > 0):
            raise ValueError("it must have two or more rows, at different redshifts")
        if len(others) == 1:  # the rows may be the middles of bins
            edges = np.array([z[0] - (z[1] - z[0]) / 2, z[-1] + (z[-1] - z[-2]) / 2])
            density = others[0]
        elif len(others) > 2 and np.all((others[0] < z) & (z < others[1])):
            edges = np.append(others[0], others[1][-1])
            density = others[2]
        else:
            raise ValueError(
                f"it has {len(others) + 1} columns, which must be z and n, or start with the "
                "middle, lower edge, upper edge and n of each bin"
            )
        if not np.all(np.isfinite(density) & (density >= LEAST_NBAR)):
            raise ValueError("its densities must be finite and at least 0")
        return cls(z, density, edges)

    def __call__(self, z: NDArray) -> NDArray:
        """The density at each redshift ``z``, which the table must cover."""
        low, high = self.edges[[0, -1]]
        outside = z[(z < low - SINGLE_ROUNDING) | (z > high + SINGLE_ROUNDING)]
        if len(outside):
            raise ValueError(
                f"{option('nbar_table')} covers redshifts from {low:g} to {high:g}, but an object "
                f"has {outside[0]:g}; extend it, or set {option('zmin')} and {option('zmax')}"
            )
        if len(self.edges) == 2:
            return np.interp(z, self.z, self.density)
        return self.density[np.searchsorted(self.edges[1:-1], z, side="right")]


def _in_usual_order(table: dict[str, NDArray]) -> NDArray:
    """The columns of a ``table``, as z, any edges of its bins, and n; in order of redshift."""
    z, low, high, density = (
        next((name for name in names if name in table), None)
        for names in (_REDSHIFTS, _LOWER_EDGES, _UPPER_EDGES, _DENSITIES)
    )
    names = sorted(table, key=lambda name: name != z)
    if z and density and low and high:
        names = [z, low, high, density]
    elif z and density:
        first_row = [table[name][0] for name in names]
        in_bins = names.index(density) == 3 and first_row[1] < first_row[0] < first_row[2]
        names = names if in_bins else [z, density]
    columns = np.array([table[name] for name in names])
    return columns[:, np.argsort(columns[0])]
