"""Keeping the work that depends only on the randoms, for many data catalogues."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from ..checks import positive
from ..messages import option
from ..parallel.collective import Comm
from .catalog import Catalog


class RandomsCache:
    """Keeps what depends only on the randoms, so that further data catalogues skip that work.

    Pass the same object as ``cache=`` to each `PairwiseFFTPower` or `PairwiseFFT2PCF`. The first
    use for each statistic fills it. A later use with other randoms, other weights on them,
    another mesh or another communicator raises ``ValueError``.

    Parameters
    ----------
    tracers : int, default 1
        So many sets of randoms may be measured on their own. With 2, one cache serves two tracers
        and their cross spectrum, in any order.
    """

    def __init__(self, tracers: int = 1) -> None:
        self._tracers = int(positive("tracers", tracers))
        self._entries: dict[str, dict[Any, Any]] = {}
        self._comm: Comm | None = None

    def __repr__(self) -> str:
        return f"RandomsCache({sorted(self._entries)})"

    def adopt(self, randoms: Catalog, statistic: str, settings: dict[str, Any]) -> None:
        """Give some randoms all that has been made from them. For the estimators' own use.

        Parameters
        ----------
        randoms : Catalog
            They are read again only if their columns may have changed.
        statistic : str
            Each has its own entries.
        settings : dict
            The options that must not change between uses, by name.
        """
        comm = randoms.comm
        relation = MPI.IDENT if self._comm is None else Comm.Compare(self._comm, comm)
        if not comm.allreduce(relation in (MPI.IDENT, MPI.CONGRUENT), MPI.LAND):
            raise ValueError(
                "cache= was filled on another communicator; give each its own RandomsCache"
            )
        self._comm = comm
        marks = randoms.reader.tokens()
        if "position" not in randoms.columns:  # then a few objects tell two cosmologies apart
            marks += (randoms.first_positions(3).tobytes(),)
        slot = self._slot(randoms, statistic, marks)
        if "totals" not in self._entries.get(slot, {}):
            self._entries[slot] = {**randoms.kept, "settings": {}, "marks": marks}
        kept = self._entries[slot]
        for name in settings:
            value = kept["settings"].setdefault(name, settings[name])
            if value != settings[name]:
                raise ValueError(
                    f"cache= holds randoms painted with {option(name, value)}, not "
                    f"{settings[name]}. Use the same mesh and settings, or a new RandomsCache"
                )
        if comm.allreduce(kept["marks"] == marks, MPI.LAND):
            randoms.totals = kept.get("totals")
        elif randoms.summary.checksum != kept["totals"][0].checksum:
            raise ValueError(
                "cache= holds other randoms: the positions, weights or selection differ. "
                "Use the same randoms, weights and cosmology, or a new RandomsCache. For two "
                "tracers, make it with tracers=2"
            )
        randoms.kept, randoms.in_cache = kept, True

    def _slot(self, randoms: Catalog, statistic: str, marks: tuple) -> str:
        """That which holds some ``randoms`` with these ``marks``, or else the one for them."""
        filled = {
            slot: kept
            for slot, kept in self._entries.items()
            if slot.startswith(statistic) and "totals" in kept
        }
        for slot, kept in filled.items():
            if randoms.comm.allreduce(kept["marks"] == marks, MPI.LAND):
                return slot
        for slot, kept in filled.items():
            if randoms.summary.checksum == kept["totals"][0].checksum:
                return slot
        slots = [f"{statistic}, {randoms.label}" + "'" * n for n in range(self._tracers)]
        return next((slot for slot in slots if slot not in filled), slots[0])


def checked_cache(cache: Any) -> RandomsCache | None:
    """The user's ``cache`` option."""
    if cache is not None and not isinstance(cache, RandomsCache):
        raise TypeError(f"cache={cache!r} must be a RandomsCache")
    return cache
