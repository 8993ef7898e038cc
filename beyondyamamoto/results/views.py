"""The classes that users hold are views of a `Measurement`, with nbodykit's tables as attributes.

A view keeps the state that it was made from. The user may then slice or edit its tables, as in
nbodykit, and `measurement_of` brings the two together.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from numpy.typing import NDArray

from .bins import Binned, BinnedTable, Regrouping, same_edges
from .correlation import BY_REGION, Correlation
from .curves import is_power, require_multipoles
from .measurement import Measurement
from .spectrum import Spectrum
from .storage import State, detached
from .upgrade import upgraded


def measurement_from_state(state: State) -> Measurement:
    """The measurement of either statistic that was stored as ``state``."""
    return (Correlation if "corr" in state else Spectrum).from_state(upgraded(state))


def measurement_of(result: Any) -> Any:
    """The `Measurement` that a ``result`` now shows. It may be one of nbodykit's own.

    It shares no table with the result, so a later edit to that leaves it as it is.
    """
    require_multipoles(result)
    stored = getattr(result, "_stored", None) or result.__getstate__()
    measured: Any = measurement_from_state(detached({**stored, "attrs": result.attrs}))
    table = BinnedTable(**detached(BinnedTable.of(result.poles).state()))
    try:
        if is_power(result):
            return measured.as_shown(table)
        return measured.as_shown(table, result.corr.edges["r"])
    except ValueError as error:
        raise ValueError(
            f"this result's tables have been changed in a way that cannot be followed: {error}. "
            "Change its bins with its methods rebin and cut"
        ) from None


def result_like(source: Any, measurement: Measurement, keep_catalogs: bool) -> Any:
    """A view of a measurement.

    Parameters
    ----------
    source : Result
        Whose class and communicator it takes.
    measurement : Measurement
        Its contents.
    keep_catalogs : bool
        Whether it also keeps the source's catalogues, and all that was measured from them.
    """
    result = object.__new__(type(source))
    if keep_catalogs:
        vars(result).update(vars(source))
    elif hasattr(source, "comm"):
        result.comm = source.comm
    result.__setstate__(detached(measurement.state()))
    return result


def parts_of(result: Any) -> list[Any]:
    """The results that a joined ``result`` was made from, in its present bins."""
    return [result_like(result, part, keep_catalogs=False) for part in measurement_of(result).parts]


def regrouped(result: Any, regrouping: Regrouping) -> Any:
    """A ``result`` in the bins of a ``regrouping``."""
    measurement = measurement_of(result).regrouped(regrouping)
    measurement.check()
    return result_like(result, measurement, keep_catalogs=True)


def rebin(result: Any, factor: int) -> Any:
    """The same as ``result.rebin(factor)``, for nbodykit's own power spectra too."""
    return regrouped(result, Regrouping.by_factor(measurement_of(result).edges, factor))


class View(Binned):
    """What the three classes of result share."""

    attrs: dict[str, Any]
    poles: Any
    terms: Any
    _stored: State

    def _bin_edges(self) -> NDArray:
        return measurement_of(self).edges

    def _regrouped(self, regrouping: Regrouping) -> Any:
        return regrouped(self, regrouping)

    def uncut(self) -> Any:
        """The result that ``theta_cut=None`` would have given. The original is left as it is."""
        return result_like(self, measurement_of(self).uncut(), keep_catalogs=True)

    def _whole_state(self, tables: State) -> State:
        """The state to save, given that of the ``tables`` as they now are.

        If the user has sliced one table, the others are cut to match. Wedges are all kept.
        """
        stored = getattr(self, "_stored", None)
        if not stored or not stored.get("poles"):
            return tables
        before = stored["poles"]["edges"][0]
        now = [tables["poles"]["edges"][0], *tables.get("edges", [])[:1]]
        if "corr" in tables and tables["corr"].shape != stored["corr"].shape:
            edited = tables["corr"]  # a file holds one set of bins for corr and the pair counts
            tables = {**tables, **{name: stored[name] for name in ("corr", "dims", "edges")}}
            tables.pop("unedited_corr", None)
        else:
            edited = None
        if all(same_edges(edges, before) for edges in now):
            return {
                **tables,
                **{name: stored[name] for name in ("parts", BY_REGION) if name in stored},
            }
        with suppress(ValueError):  # the tables are then saved as they are, so that none is lost
            whole = measurement_of(self).state()
            if edited is not None and edited.shape == whole["corr"].shape:
                return {**whole, "corr": edited, "unedited_corr": whole["corr"]}
            return whole
        return tables
