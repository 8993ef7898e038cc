"""The physical values of a FITS table's columns: scaled, and with nulls as NaN."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray


def needs_decoding(column: Any) -> bool:
    """Whether astropy's ``column`` has a TSCAL, a TZERO or a TNULL that changes its values."""
    scaled = column.bscale not in (None, "", 1) or column.bzero not in (None, "", 0)
    return column.dtype.base.kind in "iuf" and (scaled or _null(column) is not None)


def _null(column: Any) -> int | None:
    return column.null if isinstance(column.null, int) and column.dtype.base.kind != "f" else None


def is_unsigned(column: Any) -> bool:
    """Whether TZERO only marks the ``column`` as unsigned integers, which FITS lacks."""
    stored = column.dtype.base
    shifted = stored.kind == "i" and column.bzero == -np.iinfo(stored).min
    return shifted and column.bscale in (None, "", 1)


def decoded(column: Any, stored: NDArray) -> NDArray:
    """TZERO + TSCAL times the ``stored`` numbers of a ``column``, as float64."""
    values = stored.astype(float) * (column.bscale or 1) + (column.bzero or 0)
    if _null(column) is not None:
        values[stored == column.null] = np.nan
    return values
