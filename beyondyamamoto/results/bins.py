"""Tables of bins, and how to make fewer or wider bins from them."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any, Sequence, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import SINGLE_ROUNDING, checked_edges, is_integer, non_negative
from ..messages import option
from .storage import State

_NOT_GIVEN: Any = inspect.Parameter.empty

Self = TypeVar("Self", bound="Binned")


def same_edges(first: NDArray, second: NDArray) -> bool:
    """Whether two sets of bin edges differ at most by rounding."""
    return first.shape == second.shape and bool(_close(first, second).all())


def _close(first: NDArray, second: NDArray) -> NDArray:
    near_zero = SINGLE_ROUNDING**2 * np.max(second)
    return np.abs(first - second) <= near_zero + SINGLE_ROUNDING * np.abs(second)


def bin_means(edges: NDArray) -> NDArray:
    """The mean k or r of each bin, with weight k^2 or r^2."""
    return 3 / 4 * np.diff(edges**4) / np.diff(edges**3)


def shell_volumes(edges: NDArray) -> NDArray:
    """The volume between each two ``edges`` of separation or of k."""
    return 4 * np.pi / 3 * np.diff(edges**3)


def describe_edges(edges: NDArray) -> str:
    """The number of bins and their ``edges``, for a message."""
    return f"{len(edges) - 1} with edges {np.array2string(edges, threshold=8, precision=6)}"


def describe_bins(name: str, edges: NDArray, chosen: NDArray) -> str:
    """The ranges of the coordinate ``name`` that the ``chosen`` bins cover, for a message."""
    changes = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    ranges = [f"{low:.4g} to {high:.4g}" for low, high in edges[changes].reshape(-1, 2)]
    return f"{chosen.sum()} bin(s), at {name} = {', '.join(ranges)}"


@dataclass(frozen=True)
class Regrouping:
    """New bins, each made of one or more neighbouring old ones.

    Arrays that are regrouped have the bins along their last axis.

    Parameters
    ----------
    places : ndarray of int, (new bins + 1,)
        Where each new edge stands among the old edges.
    """

    places: NDArray

    @classmethod
    def by_factor(cls, old: NDArray, factor: Any) -> Regrouping:
        """Each ``factor`` bins between the ``old`` edges as one. Any left over are dropped."""
        bins = len(old) - 1
        if not is_integer(factor) or not 1 <= factor <= bins:
            raise ValueError(
                f"{option('factor', factor)} must be an integer from 1 to {bins}, the number of "
                "bins"
            )
        return cls(np.arange(0, bins + 1, factor))

    @classmethod
    def to_edges(cls, old: NDArray, edges: ArrayLike) -> Regrouping:
        """The bins between ``edges``, which must be some of the ``old`` ones."""
        new = checked_edges("edges", edges)
        places = abs(new[:, None] - old).argmin(axis=1)
        found = _close(old[places], new) & (np.diff(places, prepend=-1) > 0)
        if not found.all():
            raise ValueError(
                f"{option('edges')} has {new[~found][0]:g}, but bins can only be merged, so each "
                f"new edge must be an old one. The old bins are {describe_edges(old)}"
            )
        return cls(places)

    @classmethod
    def within(cls, old: NDArray, low: float | None, high: float | None) -> Regrouping:
        """The bins between the ``old`` edges that lie wholly between ``low`` and ``high``."""
        least = 0 if low is None else non_negative("low", low)
        most = np.inf if high in (None, np.inf) else non_negative("high", high)
        inside = (old >= least * (1 - SINGLE_ROUNDING)) & (old <= most * (1 + SINGLE_ROUNDING))
        if inside.sum() < 2:
            raise ValueError(
                f"no whole bin lies between {least:g} and {most:g}. "
                f"The bins are {describe_edges(old)}"
            )
        return cls(np.flatnonzero(inside))

    @property
    def merges(self) -> bool:
        """Whether any bins are merged, and not only dropped."""
        return bool(np.any(np.diff(self.places) > 1))

    def _reduced(self, operation: Any, values: NDArray) -> NDArray:
        return operation.reduceat(values[..., : self.places[-1]], self.places[:-1], axis=-1)

    def sum(self, values: NDArray) -> NDArray:
        """The sum of the ``values`` in each new bin."""
        return self._reduced(np.add, values)

    def max(self, values: NDArray) -> NDArray:
        """The largest of the ``values`` in each new bin, leaving out NaN."""
        return self._reduced(np.fmax, values)

    def mean(self, values: NDArray, weights: NDArray) -> NDArray:
        """The mean of the ``values`` in each new bin, or NaN if all its ``weights`` are 0."""
        if not self.merges:
            return values[..., self.places[:-1]]
        with np.errstate(invalid="ignore"):
            return self.sum(np.where(weights != 0, values * weights, 0)) / self.sum(weights)


class Binned:
    """The methods that results, matrices and ensembles share for changing their bins."""

    def _bin_edges(self) -> NDArray:
        raise NotImplementedError

    def _regrouped(self: Self, regrouping: Regrouping) -> Self:
        raise NotImplementedError

    def rebin(self: Self, factor: int = _NOT_GIVEN, *, edges: ArrayLike | None = None) -> Self:
        """What a measurement in wider bins would have given. The original is left as it is.

        Parameters
        ----------
        factor : int
            How many bins of k or r make one. Any left over at the end are dropped.
        edges : array_like, optional
            In place of ``factor``, the new edges, which must be some of the present ones.
        """
        if (factor is _NOT_GIVEN) == (edges is None):
            raise TypeError(f"rebin takes either a factor or {option('edges')}")
        old = self._bin_edges()
        if edges is None:
            return self._regrouped(Regrouping.by_factor(old, factor))
        return self._regrouped(Regrouping.to_edges(old, edges))

    def cut(self: Self, low: float | None = None, high: float | None = None) -> Self:
        """The bins that lie wholly within a range. The original is left as it is.

        Parameters
        ----------
        low, high : float, optional
            The range of k in h/Mpc, or of r in Mpc/h. By default, no limit.
        """
        return self._regrouped(Regrouping.within(self._bin_edges(), low, high))


def structured(columns: dict[str, NDArray]) -> NDArray:
    """``columns`` of one shape as the fields of one array."""
    shape = next(iter(columns.values())).shape
    data = np.empty(shape, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        data[name] = values
    return data


class BinnedTable:
    """What nbodykit's ``BinnedStatistic`` holds, under the same names. ``table[name]`` is a column.

    Parameters
    ----------
    dims : sequence of str
        The name of each axis.
    edges : sequence of ndarray
        The bin edges along each.
    data : ndarray
        A structured array with one entry for each bin.
    coords : sequence of ndarray, optional
        Where each bin is plotted. By default, at its middle.
    attrs : dict, optional
        Anything else.
    """

    def __init__(
        self,
        dims: Sequence[str],
        edges: Sequence[NDArray],
        data: NDArray,
        coords: Sequence[NDArray] | None = None,
        attrs: dict[str, Any] | None = None,
    ) -> None:
        if coords is None:
            coords = [(axis[1:] + axis[:-1]) / 2 for axis in edges]
        self.dims = list(dims)
        self.edges = dict(zip(dims, edges))
        self.coords = dict(zip(dims, coords))
        self.data = data
        self.attrs = attrs or {}

    @classmethod
    def of(cls, table: Any) -> BinnedTable:
        """The contents of a ``table`` of this class or of nbodykit's."""
        edges, coords = ([axis[dim] for dim in table.dims] for axis in (table.edges, table.coords))
        return cls(table.dims, edges, table.data, coords)

    @property
    def variables(self) -> list[str]:
        """The names of the columns."""
        return list(self.data.dtype.names or ())

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> NDArray:
        if name not in self:
            raise KeyError(f"there is no column {name!r}; there are {self.variables}")
        return self.data[name]

    def __repr__(self) -> str:
        return f"<BinnedTable over {dict(zip(self.dims, self.data.shape))}: {self.variables}>"

    def state(self) -> State:
        """The table as ``BinnedStatistic`` saves it, which is also this class's arguments."""
        return {
            "dims": self.dims,
            "edges": list(self.edges.values()),
            "coords": list(self.coords.values()),
            "data": self.data,
            "attrs": self.attrs,
        }

    def by_order(self, columns: dict[str, NDArray]) -> BinnedTable:
        """A table over this one's bins and the order, of ``columns`` of shape (terms, bins)."""
        (x,) = self.dims
        terms = len(next(iter(columns.values())))
        data = structured({x: np.tile(self[x], (terms, 1)), **columns}).T
        edges = [self.edges[x], np.arange(terms + 1) - 0.5]
        return BinnedTable([x, "order"], edges, data, [self.coords[x], np.arange(terms)])
