"""Packing arrays as nbodykit's BinnedStatistic."""

import numpy as np
from nbodykit.binned_statistic import BinnedStatistic
from numpy.typing import NDArray


def structured(columns: dict[str, NDArray]) -> NDArray:
    """Arrays of one shape as the fields of one array."""
    data = np.empty(next(iter(columns.values())).shape, [(name, values.dtype) for name, values in columns.items()])
    for name, values in columns.items():
        data[name] = values
    return data


def by_order(poles: BinnedStatistic, columns: dict[str, NDArray]) -> BinnedStatistic:
    """Columns of shape (terms, bins), over the bins of ``poles`` and the order."""
    (x,), count = poles.dims, len(next(iter(columns.values())))
    data = structured({x: np.tile(poles[x], (count, 1)), **columns}).T
    edges, coords = [poles.edges[x], np.arange(count + 1) - 0.5], [poles.coords[x], np.arange(count)]
    return BinnedStatistic([x, "order"], edges, data, coords=coords)
