"""The table ``corr``, which knows the multipoles that were measured beside it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from nbodykit.algorithms.paircount_tpcf.estimators import WedgeBinnedStatistic
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray

from ..maths.legendre import wedge_means
from ..maths.lines_of_sight import line_of_sight_named
from ..messages import option, warn
from ..results.bins import structured
from ..results.landy_szalay import LEAST_SOLVED_POLE


class AsMeasured(NamedTuple):
    """The table of multipoles, and ``corr`` as it was before any edit."""

    poles: BinnedStatistic
    corr: NDArray


class Wedges(WedgeBinnedStatistic):
    """``corr``, whose ``to_poles`` starts from the measured multipoles."""

    measurement: AsMeasured | None = None

    def to_poles(self, poles: Any) -> BinnedStatistic:
        """``corr_l`` for each of ``poles``: as measured, plus the multipoles of any edit.

        A multipole that was not measured is projected from the wedges. A table that was rebinned,
        or cut in mu, falls back on nbodykit's sum over wedges.
        """
        rows = self._measured_rows()
        if self.measurement is None or rows is None:
            return super().to_poles(poles)
        table = self.measurement.poles
        measured = {
            int(name.split("_")[1]): table[name][rows]
            for name in table.variables
            if name.startswith("corr_")
        }
        now = self["corr"].reshape(len(rows), -1)
        before = self.measurement.corr[rows].reshape(now.shape)
        edit = np.where(np.isnan(before), 0, now - before)
        mu_edges = self.edges.get("mu", np.array([0.0, 1.0]))
        explained = np.transpose(list(measured.values())) @ wedge_means(list(measured), mu_edges)

        columns = {"r": table["r"][rows]}
        for ell in poles:
            projection = (2 * ell + 1) * wedge_means([ell], mu_edges)[0] * np.diff(mu_edges)
            if ell in measured:
                columns[f"corr_{ell}"] = measured[ell] + edit @ projection
            else:
                columns[f"corr_{ell}"] = (now - explained) @ projection
                _check_unmeasured(ell, table.attrs, rows, wedges=now.shape[1])
        return BinnedStatistic(["r"], [self.edges["r"]], structured(columns), poles=poles)

    def _measured_rows(self) -> NDArray | None:
        """Which of the measured bins these are, if they are some of them, with all their wedges."""
        if self.measurement is None or self.dims[0] != "r" or "corr" not in self:
            return None
        edges = self.measurement.poles.edges["r"]
        places = np.searchsorted(edges, self.edges["r"]).clip(max=len(edges) - 1)
        same_bins = np.array_equal(edges[places], self.edges["r"]) and np.all(np.diff(places) == 1)
        same_wedges = self.shape[1:] == self.measurement.corr.shape[1:]
        return places[:-1] if same_bins and same_wedges else None

    def __finalize__(self, data: NDArray, mask: NDArray, indices: Any) -> BinnedStatistic:
        other = super().__finalize__(data, mask, indices)
        other.measurement = self.measurement
        return other

    def copy(self, cls: Any = None) -> BinnedStatistic:
        """A copy, of class ``cls`` if that is given, with the measured multipoles."""
        other = super().copy(cls)
        other.measurement = self.measurement
        return other


def _check_unmeasured(ell: int, attrs: dict[str, Any], rows: NDArray, wedges: int) -> None:
    """Warn where the wedges cannot hold a multipole that was not measured."""
    remedy = f"Pass it in {option('poles')} to PairwiseFFT2PCF."
    if ell % 2:
        if attrs.get("cross", True) or not line_of_sight_named(attrs["los"]).symmetric:
            warn(f"corr_{ell} was not measured, and wedges in |mu| give 0 for it. {remedy}")
        return
    on_mesh = "mesh" in np.array(attrs["bin_source"])[rows]
    if on_mesh and ell > LEAST_SOLVED_POLE and ell > max(attrs["poles"]):
        warn(f"corr_{ell} was not measured, and the wedges of mesh bins give 0 for it. {remedy}")
    elif wedges <= 2 * ell or wedges == 1:
        warn(f"corr_{ell} was not measured, and {wedges} wedge(s) are too few to give it. {remedy}")
