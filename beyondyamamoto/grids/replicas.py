"""Sharing a mesh evenly between more ranks than it has planes.

The ranks are then split into equal groups, each with its own copy of the whole field. We call such
a group a replica. It holds its copy in slabs, a plane or two on each rank, and computes only its
own range of kz. So the modes are cut into pencils, along ky and kz, without the second exchange
that a pencil decomposition usually needs.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from math import ceil

from mpi4py import MPI

from .collective import Comm
from .lattice import Lattice

# The shares of a transform's time. Every replica repeats the first.
_ALONG_Z = 0.15
_ALONG_Y = 0.35
_ALONG_X = 0.5
_MOST_PLANES = 4  # or ky slices on a rank of a replica, which bounds its memory


def with_replicas(lattice: Lattice, ranks: int, mode_ratio: float = 1.0) -> Lattice:
    """The lattice, with the number of replicas that leaves the busiest rank the least work.

    Parameters
    ----------
    lattice : Lattice
        The nodes.
    ranks : int
        How many share them.
    mode_ratio : float, default 1
        The modes that are computed along an axis, over its nodes: 2 for a doubled mesh.
    """
    planes = lattice.shape[0]
    ky, kz = (int(count * mode_ratio) // 2 + 1 for count in lattice.shape[1:])

    def work(replicas: int) -> float:
        size = ranks // replicas
        slab = ceil(planes / size) / planes
        of_modes = _ALONG_Y * slab + _ALONG_X * ceil(ky / size) / ky
        return _ALONG_Z * slab + of_modes * ceil(kz / replicas) / kz

    filled = min(planes, ky)  # the ranks that one replica could keep busy
    most = 1 if ranks <= filled else min(kz, _MOST_PLANES * ranks // filled)
    choices = [replicas for replicas in range(1, most + 1) if ranks % replicas == 0]
    return replace(lattice, replicas=min(choices, key=work))


@lru_cache(maxsize=None)
def _attribute_key() -> int:
    return MPI.Comm.Create_keyval()


def split_into_replicas(comm: Comm, replicas: int) -> tuple[Comm, Comm]:
    """This rank's replica, and its counterparts in all the ``replicas`` of ``comm``.

    They are made once, and kept with ``comm``. Collective.
    """
    if replicas == 1:
        return comm, MPI.COMM_SELF
    if comm.Get_attr(_attribute_key()) is None:
        comm.Set_attr(_attribute_key(), {})
    made = comm.Get_attr(_attribute_key())
    if replicas not in made:  # type: ignore[operator]
        replica, place = divmod(comm.rank, comm.size // replicas)
        made[replicas] = comm.Split(replica), comm.Split(place)  # type: ignore[index]
    return made[replicas]  # type: ignore[index]


def own_share(count: int, replica: Comm, everyone: Comm) -> range:
    """Which of ``count`` values of kz fall to this rank's ``replica``, of those in ``everyone``."""
    replicas = everyone.size // replica.size
    number = everyone.rank // replica.size
    return range(count * number // replicas, count * (number + 1) // replicas)
