"""The table ``corr``, which knows the multipoles that were measured beside it."""

from __future__ import annotations

from typing import Any

from nbodykit.algorithms.paircount_tpcf.estimators import WedgeBinnedStatistic
from nbodykit.binned_statistic import BinnedStatistic

from ..results.binned import structured


class Wedges(WedgeBinnedStatistic):
    """``corr``, whose ``to_poles`` gives the measured multipoles and not a sum over its wedges."""

    measured: BinnedStatistic | None = None

    def to_poles(self, poles: Any) -> BinnedStatistic:
        """``corr_l`` for each of ``poles``.

        A slice or a rebinning of ``corr`` falls back on nbodykit's sum over wedges.
        """
        if self.measured is None:
            return super().to_poles(poles)
        names = ["r", *(f"corr_{ell}" for ell in poles)]
        if any(name not in self.measured for name in names):
            raise ValueError(
                f"not all of poles={poles} were measured; pass them as poles= to PairwiseFFT2PCF"
            )
        data = structured({name: self.measured[name] for name in names})
        return BinnedStatistic(["r"], [self.edges["r"]], data, poles=poles)

    def copy(self, cls: Any = None) -> BinnedStatistic:
        """A copy, of class ``cls`` if that is given, with the measured multipoles."""
        other = super().copy(cls)
        other.measured = self.measured
        return other
