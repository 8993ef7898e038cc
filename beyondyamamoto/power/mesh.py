"""The FKP mesh of ``lab``, and copies of any FKP mesh."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from nbodykit.algorithms.convpower import catalogmesh
from numpy.typing import NDArray

from ..mesh.pmesh_fields import to_real_field
from ..survey.adapters import FKPColumns
from .box import Box, lattice_of
from .field import paint_tracer, reported_totals, tracer_of

_OPTIONS = (*FKPColumns._fields[1:], "dtype", "interlaced", "compensated", "resampler")


class FKPCatalogMesh(catalogmesh.FKPCatalogMesh):
    """nbodykit's FKP mesh, with the same field from a faster painter."""

    def to_real_field(self) -> Any:
        """The density of data minus α times randoms, as a distributed pmesh ``RealField``."""
        lattice = replace(lattice_of(self, cell_offset=0), first=(0, 0, 0))
        tracer = tracer_of(self, self)
        real = to_real_field(paint_tracer(tracer, self, lattice).field, self.pm)
        real.attrs = {**reported_totals(tracer, self.attrs["Nmesh"]), "alpha": tracer.alpha}
        # nbodykit also leaves the data's totals under their bare names.
        sums = tracer.data.sums
        real.attrs.update(
            {name: real.attrs[f"data.{name}"] for name in ("N", "W2", "num_per_cell")}
        )
        real.attrs["W"] = sums.weight
        with np.errstate(divide="ignore"):
            share = np.divide(sums.weight_squared, sums.weight**2)
        real.attrs["shotnoise"] = np.prod(self.pm.BoxSize) * share
        return real


def paints_itself(mesh: Any) -> bool:
    """Whether a ``mesh`` may give another field than its columns say, being the user's own kind."""
    if type(mesh) not in (FKPCatalogMesh, catalogmesh.FKPCatalogMesh):
        return True
    return any(callable(value) and hasattr(type(mesh), name) for name, value in vars(mesh).items())


def mesh_like(mesh: Any, source: Any, box: Box, shape: NDArray) -> Any:
    """A mesh of the same class and settings.

    Parameters
    ----------
    mesh : FKPCatalogMesh
        The model, which is left as it is.
    source : FKPCatalog
        The objects.
    box : Box
        The new box.
    shape : ndarray, (3,)
        The new ``Nmesh``.
    """
    options = {name: getattr(mesh, name) for name in _OPTIONS}
    other = copy.copy(mesh)  # which keeps whatever a subclass has added
    other._attrs = {}
    catalogmesh.FKPCatalogMesh.__init__(
        other, source, box.size, box.centre, shape, position=mesh._uncentered_position, **options
    )
    return other
