"""The options and the mesh of a power spectrum, checked before any work starts."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any, Mapping

import numpy as np
from numpy.typing import NDArray

from ..checks import checked_edges, checked_poles, non_negative, positive
from ..mesh.assignment import MassAssignment
from ..mesh.field import Lattice
from ..messages import option
from ..method import Method
from ..parallel.memory import shortcuts_apply
from ..results.record import NBODYKIT_CELL_OFFSET


@dataclass(frozen=True)
class PowerOptions:
    """What to measure. The parameters are `PairwiseFFTPower`'s, with ``poles`` in order."""

    method: Method
    poles: tuple[int, ...]
    kmin: float = 0.0
    kmax: float | None = None
    dk: float | None = None
    doubled_box: bool = False
    cell_offset: float = 0.0
    edges: NDArray | None = None
    theta_cut: float | None = None

    def __post_init__(self) -> None:
        if self.edges is not None:
            checked_edges("edges", self.edges)
        non_negative("kmin", self.kmin)
        if self.kmax is not None:
            positive("kmax", self.kmax)
        if self.dk is not None:
            non_negative("dk", self.dk)
        if not isinstance(self.cell_offset, Real) or not abs(float(self.cell_offset)) <= 1:
            raise ValueError(
                f"cell_offset={self.cell_offset!r} must be a number of cells from -1 to 1"
            )

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> PowerOptions:
        """The options in a measurement's ``attrs``."""
        return cls(
            method=Method.from_attrs(attrs),
            poles=checked_poles(attrs["poles"]),
            kmin=attrs["kmin"],
            kmax=attrs["kmax"],
            dk=attrs["dk"],
            doubled_box=attrs["doubled_box"],
            cell_offset=attrs["cell_offset"],
            edges=attrs.get("k_edges"),
            theta_cut=attrs.get("theta_cut"),
        )

    @property
    def higher_poles(self) -> tuple[int, ...]:
        """The multipoles above 0, which need a line of sight."""
        return tuple(ell for ell in self.poles if ell)

    @property
    def uses_doubled_box(self) -> bool:
        """Whether the series takes the paper's route."""
        return self.doubled_box and self.method.line_of_sight.has_doubled_box

    @property
    def mimics_nbodykit(self) -> bool:
        """Whether the result is to be ``ConvolvedFFTPower``'s, in every detail."""
        same_sight = self.method.line_of_sight.used_by_nbodykit_power
        return same_sight and self.cell_offset == NBODYKIT_CELL_OFFSET


def given_edges(edges: Any, kmin: float, kmax: float | None, dk: float | None) -> NDArray:
    """The user's ``edges``, which leave no space for ``kmin``, ``kmax`` or ``dk``."""
    if kmin or kmax is not None or dk is not None:
        raise ValueError(
            f"{option('edges')} takes the place of {option('kmin')}, {option('kmax')} and "
            f"{option('dk')}; give one or the others"
        )
    return checked_edges("edges", edges)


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
