"""Everything but the catalogues that decides the work of a power spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grids.assignment import MassAssignment
from ..grids.lattice import Lattice
from ..grids.replicas import with_replicas
from .options import PowerOptions


@dataclass(frozen=True)
class PowerPlan:
    """The options and the mesh.

    Parameters
    ----------
    options : PowerOptions
        What to measure.
    lattice : Lattice
        The user's mesh.
    assignment : MassAssignment
        How it is painted.
    dtype : dtype
        Its type, real or complex.
    cross : bool, default False
        Whether there are two fields.
    last_edge : float, optional
        Of the bins, in h/Mpc. By default, the Nyquist frequency.
    """

    options: PowerOptions
    lattice: Lattice
    assignment: MassAssignment
    dtype: Any
    cross: bool = False
    last_edge: float | None = None

    def on_ranks(self, ranks: int) -> PowerPlan:
        """The plan with the replicas that suit so many ``ranks``."""
        of_nyquist = min(self.kmax * self.lattice.cell[1] / np.pi, 1)
        mode_ratio = 2 if self.options.method.exact else of_nyquist
        return replace(self, lattice=with_replicas(self.lattice, ranks, mode_ratio))

    @property
    def real_dtype(self) -> np.dtype:
        """The type in which a series is transformed."""
        return np.finfo(self.dtype).dtype

    @property
    def kmax(self) -> float:
        """The highest k that is needed, in h/Mpc."""
        return self.last_edge or np.pi / max(self.lattice.cell)
