"""DESI's normalisation, which needs no n(z): data times randoms on cells of 10 Mpc/h."""

from __future__ import annotations

from typing import Any, Callable, Iterable, NamedTuple

import numpy as np

from ..arguments import positive
from ..grids.assignment import MassAssignment
from ..grids.collective import Comm, sum_over_ranks
from ..grids.field import Field
from ..grids.lattice import Lattice
from ..grids.memory import require_memory, slab_bytes
from ..grids.paint import Points, paint
from .summary import CatalogSummary

MESH_NORM = "mesh"  # the value of the option
_CELL = 10.0  # Mpc/h
_CIC = MassAssignment("cic")
_SLABS = 5  # two fields, and the blocks on which one is painted


class Objects(NamedTuple):
    """A catalogue's summary, and a function that gives its chunks."""

    summary: CatalogSummary
    chunks: Callable[[], Iterable[Points]]


def checked_norm(norm: Any) -> float | str | None:
    """The user's ``norm`` option."""
    if isinstance(norm, str) and norm != MESH_NORM:
        raise ValueError(f"norm={norm!r} is unknown; give a number above 0, or 'mesh'")
    return norm if norm is None or isinstance(norm, str) else positive("norm", norm)


def painted_coarsely(comm: Comm, objects: Objects) -> Field:
    """The ``objects`` by CIC, not compensated, on nodes that all catalogues share."""
    lattice = Lattice((0, 0, 0), (_CELL,) * 3).around(objects.summary.low, objects.summary.high, 1)
    needed = _SLABS * slab_bytes(lattice.shape, comm.size)
    require_memory(comm, needed, "give norm= a number in place of 'mesh'")
    return paint(comm, objects.chunks(), objects.summary.count, lattice, _CIC)


def density_product(data: Field, randoms: Field) -> float:
    """The sum of ``data`` times ``randoms`` over the cells, over a cell's volume. Collective."""
    product = np.vdot(data.moved_to(randoms.lattice).values, randoms.values)
    return float(sum_over_ranks(data.comm, product)) / _CELL**3


def mesh_norm(products: list[float]) -> float:
    """The mean of the ``products``, one for each tracer's data and the other's scaled randoms."""
    norm = float(np.mean(products))
    if not norm > 0:
        raise ValueError(
            "the data do not overlap the randoms, so norm='mesh' is not above 0; "
            "pass your own as norm="
        )
    return norm
