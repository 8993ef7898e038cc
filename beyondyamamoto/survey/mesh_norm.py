"""DESI's normalisation, which needs no n(z): data times randoms on cells of 10 Mpc/h."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable, Iterable, NamedTuple

import numpy as np

from ..checks import positive
from ..maths.points import Points
from ..mesh.assignment import MassAssignment
from ..mesh.field import Field
from ..mesh.lattice import Lattice
from ..mesh.paint import paint, painting_bytes
from ..messages import option
from ..parallel.collective import Comm, sum_over_ranks
from ..parallel.memory import require_memory, slab_bytes
from .cache import CacheEntry
from .summary import CatalogSummary

MESH_NORM = "mesh"  # the value of the option
_CELL = 10.0  # Mpc/h
_CIC = MassAssignment("cic")


class Objects(NamedTuple):
    """A catalogue's summary, and a function that gives its chunks."""

    summary: CatalogSummary
    chunks: Callable[[], Iterable[Points]]


class Pairing(NamedTuple):
    """One tracer's data, and the other's randoms with their alpha and their entry in a cache."""

    data: Objects
    randoms: Objects
    alpha: float
    kept: CacheEntry


def checked_norm(norm: Any) -> float | str | None:
    """The user's ``norm`` option."""
    if isinstance(norm, str) and norm != MESH_NORM:
        raise ValueError(f"{option('norm', norm)} is unknown; give a number above 0, or 'mesh'")
    return norm if norm is None or isinstance(norm, str) else positive("norm", norm)


def _painted(comm: Comm, objects: Objects) -> Field:
    """The ``objects`` by CIC, not compensated, on nodes that all catalogues share."""
    lattice = Lattice((0, 0, 0), (_CELL,) * 3).around(objects.summary.low, objects.summary.high, 1)
    needed = 2 * slab_bytes(lattice.shape, comm.size) + painting_bytes(lattice, _CIC, comm.size)
    require_memory(comm, needed, f"give {option('norm')} a number in place of 'mesh'")
    return paint(comm, objects.chunks(), objects.summary.count, lattice, _CIC)


def mesh_norm(comm: Comm, pairings: Iterable[Pairing]) -> float:
    """The mean over some ``pairings`` of alpha sum(D R) / dV. Collective over ``comm``."""
    products = []
    for data, randoms, alpha, kept in pairings:
        field = kept.get(MESH_NORM, partial(_painted, comm, randoms))
        products.append(
            alpha * np.vdot(_painted(comm, data).moved_to(field.lattice).values, field.values)
        )
    norm = float(sum_over_ranks(comm, np.mean(products))) / _CELL**3
    if not norm > 0:
        raise ValueError(
            f"the data do not overlap the randoms, so {option('norm', 'mesh')} is not above 0; "
            f"pass your own as {option('norm')}"
        )
    return norm
