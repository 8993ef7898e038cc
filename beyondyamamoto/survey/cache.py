"""Painting the randoms once for many data catalogues."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from mpi4py import MPI

from ..grids.collective import Comm
from ..grids.tally import Summary

T = TypeVar("T")


@dataclass
class Entry:
    """What is kept about one set of randoms on one mesh."""

    settings: dict[str, Any]
    tokens: tuple[Any, ...]
    checksum: int
    kept: dict[Any, Any] = field(default_factory=dict)

    def get(self, key: Any, make: Callable[[], T]) -> T:
        """What ``make`` gave the first time for this key."""
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]


class RandomsCache:
    """Keeps what depends only on the randoms, so that further data catalogues skip that work.

    Pass the same object as ``cache=`` to each ``PairwiseFFTPower`` or ``PairwiseFFT2PCF``. The
    first use for each statistic fills it. A later use with other randoms, other weights on them,
    another mesh or another communicator raises ``ValueError``.
    """

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}
        self._comm: Comm | None = None

    def __repr__(self) -> str:
        return f"RandomsCache({sorted(self._entries)})"

    def find(
        self, comm: Comm, slot: str, settings: dict[str, Any], tokens: tuple[Any, ...], summarise: Callable[[], Summary]
    ) -> Entry | None:
        """The entry for ``slot``, if it is filled. Unless their tokens match, ``summarise`` reads the randoms to compare."""
        other = self._comm is not None and self._comm.Compare(comm) not in (MPI.IDENT, MPI.CONGRUENT)
        if comm.allreduce(other, MPI.LOR):
            raise ValueError("cache= was filled on another communicator; give each its own RandomsCache")
        entry = self._entries.get(slot)
        if entry is None:
            return None
        for name, value in settings.items():
            if entry.settings[name] != value:
                raise ValueError(
                    f"cache= holds randoms painted with {name}={entry.settings[name]}, not {value}. "
                    "Use the same mesh and settings, or a new RandomsCache"
                )
        if not comm.allreduce(entry.tokens == tokens, MPI.LAND) and summarise().checksum != entry.checksum:
            raise ValueError(
                "cache= holds other randoms: the positions, weights or selection differ. "
                "Use the same randoms with the same weights, or a new RandomsCache"
            )
        return entry

    def fill(self, comm: Comm, slot: str, entry: Entry) -> Entry:
        """Keep ``entry`` for ``slot``."""
        self._comm, self._entries[slot] = comm, entry
        return entry


def checked_cache(cache: Any) -> RandomsCache | None:
    if cache is not None and not isinstance(cache, RandomsCache):
        raise TypeError(f"cache={cache!r} must be a RandomsCache")
    return cache
