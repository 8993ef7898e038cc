"""Everything but the catalogues that decides the work of a power spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grids.assignment import MassAssignment
from ..grids.cost import shortcuts_apply
from ..grids.lattice import Lattice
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

    @property
    def series_dtype(self) -> Any:
        """The real type in which a series takes the multipoles above 0."""
        if shortcuts_apply(self.lattice.shape, self.options.method.tolerance):
            return np.float32
        return np.finfo(self.dtype).dtype.type

    @property
    def kmax(self) -> float:
        """The highest k that is needed, in h/Mpc."""
        return self.last_edge or np.pi / max(self.lattice.cell)
