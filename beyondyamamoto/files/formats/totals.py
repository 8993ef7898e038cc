"""Telling a spreadsheet's row of totals or means, at the foot of a table, from an object."""

from __future__ import annotations

import re

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...parallel.collective import Comm, sum_over_ranks

FOOT_ROWS = 3  # the last ones, which are examined

_LABEL = re.compile(r"(grand |sub-?)?(total|sum|mean|average|avg|median)s?:?", re.IGNORECASE)
_ROUNDED_SUM = 2e-3  # a total may be printed to three figures
_STANDS_OUT = 2  # times every other value in its column, for a sum to be no coincidence
_ROUNDED_MEAN = 2e-3  # of a column's range, at most: a coincidence is then 1 in 10^7
_COLUMNS_FOR_MEAN = 3  # that vary, and must all agree
_ROWS_FOR_MEAN = 30
_PRINTED_ROWS = 1e-4  # of a column's range: the rows that were averaged are rounded too


def is_label(fields: list[str]) -> bool:
    """Whether any of a row's ``fields`` is a word such as 'Total'."""
    return any(_LABEL.fullmatch(field) for field in fields)


def summary_row(comm: Comm, body: NDArray, foot: NDArray, rounding: NDArray) -> int | None:
    """Which row of the foot, if any, sums or averages all those above it. Collective.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    body : ndarray, (rows, columns)
        This rank's share of the rows above the foot.
    foot, rounding : ndarray, (rows, columns)
        The last rows, and half a unit of the last digit that is printed of each number.
    """
    count = comm.allreduce(len(body))
    total = sum_over_ranks(comm, body.sum(axis=0))
    low = body.min(axis=0, initial=np.inf)
    high = body.max(axis=0, initial=-np.inf)
    comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    for number, (row, slack) in enumerate(zip(foot, rounding)):
        if count:
            large = abs(total) > _STANDS_OUT * np.maximum(abs(low), abs(high))
            if np.any(large & (abs(row - total) <= _ROUNDED_SUM * abs(total))):
                return number
            allowed = np.minimum(slack + _PRINTED_ROWS * (high - low), _ROUNDED_MEAN * (high - low))
            is_mean = (abs(row - total / count) <= allowed)[high > low]
            if count >= _ROWS_FOR_MEAN and len(is_mean) >= _COLUMNS_FOR_MEAN and is_mean.all():
                return number
        count += 1
        total = total + row
        low = np.minimum(low, row)
        high = np.maximum(high, row)
    return None
