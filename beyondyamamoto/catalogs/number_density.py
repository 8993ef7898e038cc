"""The mean number density as a function of redshift, from the randoms and the area of sky."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..grids.collective import Comm, sum_over_ranks
from .coordinates import Distance

_REDSHIFT_BINS = 30
_SQUARE_DEGREE = np.radians(1) ** 2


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
        counts, edges = np.histogram(z, _REDSHIFT_BINS, (z_min, z_max), weights=weight)
        counts = sum_over_ranks(comm, counts.astype(float))
        volumes = _SQUARE_DEGREE * area * np.diff(distance(edges) ** 3) / 3
        return cls(edges, counts / counts.sum() / volumes)

    def __call__(self, z: NDArray) -> NDArray:
        """The density at each redshift ``z``. The end bins reach outwards without limit."""
        return self.density[np.searchsorted(self.edges[1:-1], z, side="right")]
