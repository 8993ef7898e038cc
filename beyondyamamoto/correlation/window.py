"""The randoms' own pairs, which many data catalogues can share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

from ..messages import warn
from ..results.pair_counts import PairSums

# Settings that the user may not have chosen. If one differs, the pairs are measured again.
_AUTOMATIC = ("bin edges", "window poles", "cellsize", "counted bins")


@dataclass(frozen=True)
class RandomPairs:
    """RR.

    Attributes
    ----------
    by_source : dict
        The `PairSums` under 'pairs' and under 'mesh', for those that fill any bin.
    """

    by_source: dict[str, PairSums]

    @property
    def sums(self) -> PairSums:
        """RR in all the bins."""
        return reduce(PairSums.followed_by, self.by_source.values())

    def record(self, settings: dict[str, Any]) -> dict[str, Any]:
        """What ``R1R2.attrs['window']`` holds, with the ``settings`` that it was measured with."""
        sums = {source: part.arrays() for source, part in self.by_source.items()}
        return {"settings": settings, "sums": sums}


def given_pairs(R1R2: Any, settings: dict[str, Any]) -> RandomPairs | None:
    """The sums in the user's argument, if it has them.

    Parameters
    ----------
    R1R2 : BinnedStatistic or PairwiseFFT2PCF or None
        The argument.
    settings : dict
        What they must have been measured with.
    """
    table = getattr(R1R2, "R1R2", R1R2)
    if table is None:
        return None
    record = getattr(table, "attrs", {}).get("window")
    if record is None:
        warn(
            "R1R2 holds no window multipoles, so the randoms' pairs are measured again. "
            "To save that time, pass the R1R2 of an earlier PairwiseFFT2PCF."
        )
        return None
    saved = record["settings"]
    differing = [name for name in settings if saved.get(name) != settings[name]]
    for name in differing:
        if name not in _AUTOMATIC:
            raise ValueError(
                f"R1R2 was measured with {name} = {saved[name]}, not {settings[name]}. "
                "Use the same randoms, cosmology and settings, or omit R1R2="
            )
    if differing:
        if "bin edges" in differing:
            cause = "is from an earlier release, which shared lags between bins by a linear ramp"
        else:
            name = differing[0]
            cause = f"was measured with {name} = {saved[name]}, not {settings[name]}"
        warn(
            f"R1R2 {cause}, so the randoms' pairs are measured again. "
            "To save that time, pass the R1R2 of this result."
        )
        return None
    by_source = {source: PairSums(**arrays) for source, arrays in record["sums"].items()}
    return RandomPairs(by_source)
