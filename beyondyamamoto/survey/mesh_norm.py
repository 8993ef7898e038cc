"""DESI's normalisation, which needs no n(z): data times randoms on cells of 10 Mpc/h."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..checks import positive
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field, Lattice
from ..mesh.paint import paint, painting_bytes
from ..messages import option
from ..parallel.collective import sum_over_ranks
from ..parallel.memory import require_memory, slab_bytes
from .catalog import Catalog, remembered
from .tracer import Tracer, distinct

MESH_NORM = "mesh"  # the value of the option
_CELL = 10.0  # Mpc/h
_CIC = MassAssignment("cic")


def checked_norm(norm: Any) -> float | str | None:
    """The user's ``norm`` option."""
    if isinstance(norm, str) and norm != MESH_NORM:
        raise ValueError(f"{option('norm', norm)} is unknown; give a number above 0, or 'mesh'")
    return norm if norm is None or isinstance(norm, str) else positive("norm", norm)


def _painted(catalog: Catalog) -> Field:
    """A ``catalog`` by CIC, not compensated, on nodes that all catalogues share."""
    comm, summary = catalog.comm, catalog.summary
    lattice = Lattice((0, 0, 0), (_CELL,) * 3).around(summary.low, summary.high, 1)
    needed = 2 * slab_bytes(lattice.shape, comm.size) + painting_bytes(lattice, _CIC, comm.size)
    require_memory(comm, needed, f"give {option('norm')} a number in place of 'mesh'")
    return paint(comm, catalog.chunks(), summary.count, lattice, _CIC)


def mesh_norm(first: Tracer, second: Tracer) -> float:
    """The mean of alpha sum(D R) / dV, with D of the ``first`` and R of the ``second``, and the
    reverse. Collective.
    """
    products = []
    for one, other in distinct((first, second), (second, first)):
        if other.randoms is None or not one.has_data:
            raise ValueError(
                f"{option('norm', 'mesh')} needs {'randoms' if one.has_data else 'data'}; pass a "
                f"number as {option('norm')}, or omit it"
            )
        randoms = remembered(other.randoms.kept, MESH_NORM, partial(_painted, other.randoms))
        data = _painted(one.data).moved_to(randoms.lattice)
        products.append(other.alpha * np.vdot(data.values, randoms.values))
    norm = float(sum_over_ranks(first.data.comm, np.mean(products))) / _CELL**3
    if not norm > 0:
        raise ValueError(
            f"the data do not overlap the randoms, so {option('norm', 'mesh')} is not above 0; "
            f"pass your own as {option('norm')}"
        )
    return norm
