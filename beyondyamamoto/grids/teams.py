"""Sharing a mesh evenly between more ranks than it has planes.

The ranks then form equal teams. Each team holds the whole field in slabs, which is only a plane
or two on a rank, and computes its own range of kz. So the modes are cut into pencils, along ky and
kz, without the second exchange that pencils usually take.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from math import ceil

from mpi4py import MPI

from .collective import Comm
from .lattice import Lattice

# The shares of a transform's time. Every team repeats the first.
_ALONG_Z = 0.15
_ALONG_Y = 0.35
_ALONG_X = 0.5
_MOST_PLANES = 4  # or sheets on a rank of a team, which bounds its memory


def with_teams(lattice: Lattice, ranks: int, mode_ratio: float = 1.0) -> Lattice:
    """The lattice, with the number of teams that leaves the busiest rank the least work.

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

    def work(teams: int) -> float:
        size = ranks // teams
        slab = ceil(planes / size) / planes
        of_modes = _ALONG_Y * slab + _ALONG_X * ceil(ky / size) / ky
        return _ALONG_Z * slab + of_modes * ceil(kz / teams) / kz

    filled = min(planes, ky)  # the ranks that one team could keep busy
    most = 1 if ranks <= filled else min(kz, _MOST_PLANES * ranks // filled)
    choices = [teams for teams in range(1, most + 1) if ranks % teams == 0]
    return replace(lattice, teams=min(choices, key=work))


@lru_cache(maxsize=None)
def _attribute_key() -> int:
    return MPI.Comm.Create_keyval()


def split_into_teams(comm: Comm, teams: int) -> tuple[Comm, Comm]:
    """This rank's team, and the ranks that hold the same planes in all the ``teams`` of ``comm``.

    They are made once, and kept with ``comm``. Collective.
    """
    if teams == 1:
        return comm, MPI.COMM_SELF
    if comm.Get_attr(_attribute_key()) is None:
        comm.Set_attr(_attribute_key(), {})
    made = comm.Get_attr(_attribute_key())
    if teams not in made:  # type: ignore[operator]
        team, place = divmod(comm.rank, comm.size // teams)
        made[teams] = comm.Split(team), comm.Split(place)  # type: ignore[index]
    return made[teams]  # type: ignore[index]


def own_share(count: int, team: Comm, everyone: Comm) -> range:
    """Which of ``count`` values of kz fall to this rank's ``team``, of those in ``everyone``."""
    teams = everyone.size // team.size
    number = everyone.rank // team.size
    return range(count * number // teams, count * (number + 1) // teams)
