"""Between our slabs and pmesh's distributed fields."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..parallel.collective import exchange, slab_edges
from .field import Field, wrap_block
from .lattice import Lattice


def from_real_field(real: Any, lattice: Lattice) -> Field:
    """The weight on each node. Collective.

    Parameters
    ----------
    real : pmesh.pm.RealField
        A density. On a complex mesh, its real part is taken.
    lattice : Lattice
        Its nodes, with its node 0 as the anchor.
    """
    comm = real.pm.comm
    first = tuple((real.start - np.array(lattice.first)).tolist())
    values = wrap_block(comm, np.asarray(real.value).real, first, lattice.shape)
    values *= np.prod(lattice.cell)
    return Field(lattice, comm, values)


def to_real_field(field: Field, pm: Any) -> Any:
    """The density, as a ``RealField``. Collective.

    Parameters
    ----------
    field : Field
        The weight on each node, on a lattice that starts at pmesh's node 0.
    pm : pmesh.pm.ParticleMesh
        The mesh.
    """
    comm = field.comm
    real = pm.create(type="real")
    first_plane = slab_edges(field.lattice.shape[0], comm.size)[comm.rank]
    pieces = []
    for start, shape in comm.allgather((real.start, real.shape)):
        low = np.subtract(start, [first_plane, 0, 0])
        block = tuple(slice(max(a, 0), max(a + n, 0)) for a, n in zip(low, shape))
        pieces.append(field.values[block].ravel())
    # Slabs arrive in order of rank, and so of x: together they are this rank's block.
    received = exchange(comm, np.concatenate(pieces), [len(piece) for piece in pieces])
    real[...] = received.reshape(real.shape) / np.prod(field.lattice.cell)
    return real
