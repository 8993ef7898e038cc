"""Keeping the work that depends only on the randoms, for many data catalogues."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Callable, TypeVar

from mpi4py import MPI

from ..messages import option
from ..parallel.collective import Comm
from .summary import CatalogSummary

T = TypeVar("T")


@dataclass
class CacheEntry:
    """What is kept about one set of randoms on one mesh.

    Parameters
    ----------
    settings : dict
        What must not change between uses, by name.
    tokens : tuple
        The marks of this rank's columns. If they match, the randoms need not be read.
    checksum : int
        Of the randoms' positions and weights.
    kept : dict, optional
        The work done so far.
    """

    settings: dict[str, Any]
    tokens: tuple[Any, ...]
    checksum: int
    kept: dict[Any, Any] = field(default_factory=dict)

    def get(self, key: Any, make: Callable[[], T]) -> T:
        """What ``make`` gave the first time that this ``key`` was asked for."""
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]


class RandomsCache:
    """Keeps what depends only on the randoms, so that further data catalogues skip that work.

    Pass the same object as ``cache=`` to each `PairwiseFFTPower` or `PairwiseFFT2PCF`. The first
    use for each statistic fills it. A later use with other randoms, other weights on them,
    another mesh or another communicator raises ``ValueError``.
    """

    def __init__(self) -> None:
        self._entries: dict[str, CacheEntry] = {}
        self._comm: Comm | None = None

    def __repr__(self) -> str:
        return f"RandomsCache({sorted(self._entries)})"

    def find(
        self,
        comm: Comm,
        slot: str,
        settings: dict[str, Any],
        tokens: tuple[Any, ...],
        summarise: Callable[[], CatalogSummary],
    ) -> CacheEntry | None:
        """The entry for some randoms, if there is one. For the estimators' own use.

        Parameters
        ----------
        comm : MPI.Comm
            The ranks.
        slot : str
            The statistic, and the randoms' part in it.
        settings, tokens
            As in the entry.
        summarise : callable
            Reads the randoms, to compare them. It is called only if the tokens differ.
        """
        same_ranks = self._comm is None or Comm.Compare(self._comm, comm) in (
            MPI.IDENT,
            MPI.CONGRUENT,
        )
        if not comm.allreduce(same_ranks, MPI.LAND):
            raise ValueError(
                "cache= was filled on another communicator; give each its own RandomsCache"
            )
        entry = self._entries.get(slot)
        if entry is None:
            return None
        for name, value in settings.items():
            if entry.settings[name] != value:
                raise ValueError(
                    f"cache= holds randoms painted with {option(name, entry.settings[name])}, not "
                    f"{value}. Use the same mesh and settings, or a new RandomsCache"
                )
        same_columns = comm.allreduce(entry.tokens == tokens, MPI.LAND)
        if not same_columns and summarise().checksum != entry.checksum:
            raise ValueError(
                "cache= holds other randoms: the positions, weights or selection differ. "
                "Use the same randoms, weights and cosmology, or a new RandomsCache"
            )
        return entry

    def fill(self, comm: Comm, slot: str, entry: CacheEntry) -> CacheEntry:
        """Keep ``entry``, made on ``comm``, in ``slot``. For the estimators' own use."""
        self._comm = comm
        self._entries[slot] = entry
        return entry


def checked_cache(cache: Any) -> RandomsCache | None:
    """The user's ``cache`` option."""
    if cache is not None and not isinstance(cache, RandomsCache):
        raise TypeError(f"cache={cache!r} must be a RandomsCache")
    return cache
