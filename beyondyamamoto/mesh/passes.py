"""How many transforms are shared between ranks, and cut into passes that bound their memory."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..parallel.memory import FLOAT_BYTES
from ..parallel.threads import thread_count

# What stays in cache: the rows taken along z at a time, the planes along y, and the ky along x.
ROWS = 32
PLANES = 4
TILE = 16
# The transforms along z are held for one range of kz at a time, in the space of this many
# meshes. Each range repeats those transforms, so there are few.
_MESHES_HELD = 6
_MOST_RANGES = 4
_SMALL_BYTES = 8e8  # on all the ranks together: less is not worth a pass


@dataclass(frozen=True)
class KzShares:
    """Which rank works on which kz. If the ranks outnumber them, several share each, by its ky.

    Parameters
    ----------
    count, ranks : int
        The numbers of kz, from 0, and of ranks.
    """

    count: int
    ranks: int

    @property
    def sharing(self) -> int:
        """The number of ranks that have each kz."""
        return max(self.ranks // self.count, 1)

    @property
    def most(self) -> int:
        """The number of kz on the busiest rank."""
        return ceil(self.count / self.ranks)

    def of(self, rank: int) -> NDArray:
        """The kz of one ``rank``."""
        return np.arange(rank // self.sharing, self.count, self.ranks)


@dataclass(frozen=True)
class StreamSize:
    """The size of some transforms, from which their passes and their memory follow.

    Parameters
    ----------
    nodes, shape : tuple of int
        The shape of the fields, and that to which they are padded.
    kz_count : int
        The number of kz that are wanted, from 0.
    z_functions, fields : int
        The numbers of transforms along z, and along y and x.
    dtype : dtype
        The real type in which they are done.
    """

    nodes: tuple[int, ...]
    shape: tuple[int, ...]
    kz_count: int
    z_functions: int
    fields: int
    dtype: Any

    @property
    def _complex_bytes(self) -> float:
        return 2.0 * np.dtype(self.dtype).itemsize

    @property
    def _kz_bytes(self) -> float:
        """Of the transforms along z, for one kz."""
        return self._complex_bytes * self.z_functions * self.nodes[0] * self.nodes[1]

    def allowance(self, thrift: int) -> float:
        """The bytes on all the ranks that one pass aims at, when ``thrift`` times less is used."""
        mesh = FLOAT_BYTES * np.prod(self.nodes, dtype=float)
        whole = self._kz_bytes * self.kz_count
        return max(_MESHES_HELD * mesh, whole / _MOST_RANGES, _SMALL_BYTES) / thrift

    def kz_at_once(self, ranks: int, thrift: int) -> int:
        """How many kz each of the ``ranks`` takes in one pass, with this ``thrift``."""
        passes = ceil(self._kz_bytes * self.kz_count / self.allowance(thrift))
        return ceil(KzShares(self.kz_count, ranks).most / passes)

    def bytes(self, ranks: int, thrift: int, of_thread: float = 0.0) -> float:
        """What each of the ``ranks`` needs with this ``thrift``.

        ``of_thread`` is what the caller needs in each thread, for its work on one kz.
        """
        nx, ny, nz = self.shape
        at_once = self.kz_at_once(ranks, thrift)
        plane = self.nodes[1] * min(at_once * ranks, self.kz_count)
        along_z = self.z_functions * (plane + ROWS * nz)
        own_ky = ny / KzShares(self.kz_count, ranks).sharing + TILE
        along_y_and_x = self.fields * (self.nodes[0] * own_ky + 2 * (PLANES * ny + TILE * nx))
        work = max(self._complex_bytes * along_z, self._complex_bytes * along_y_and_x + of_thread)
        return at_once * self._kz_bytes + (thread_count() if ranks == 1 else 1) * work
