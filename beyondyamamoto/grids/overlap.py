"""The integral of the product of two densities, measured without self-pairs."""

from __future__ import annotations

import numpy as np

from .correlate import Product, WeightedField, correlate
from .field import Field
from .lags import LagShells
from .weights import unweighted

_LONGEST_CELLS = 4
_SHORTEST_CELLS = 1.2  # the nearest lags hold what the compensation leaves of the self-pairs
_PLAUSIBLE = (0.7, 3)  # times the mean over the lags


def overlap(first: Field, second: Field) -> float:
    """The integral of n1 n2 over space, from the compensated fields ``first`` and ``second``.

    Lag 0 holds each object paired with itself. The correlation at the next few lags falls
    almost linearly as pairs leave the survey, so it is extrapolated to 0 by a parabola.
    """
    cell = np.array(first.lattice.cell)
    reach = _LONGEST_CELLS * cell.max()
    shells = LagShells(first.comm, first.lattice, reach)
    fields = [first] if second is first else [first, second]
    inputs = [WeightedField(field, unweighted) for field in fields]
    (sums,) = correlate(shells, inputs, [Product(0, len(fields) - 1)])

    used = (shells.separations > _SHORTEST_CELLS * cell.min()) & (shells.counts > 0)
    counts = shells.counts[used]
    density = sums[used] / (counts * cell.prod())
    mean = float(np.average(density, weights=counts))
    lags = shells.separations[used] / reach
    at_zero = float(np.polynomial.polynomial.polyfit(lags, density, 2, w=np.sqrt(counts))[0])
    # With very few objects the parabola follows noise, and the plain mean is the better estimate.
    low, high = _PLAUSIBLE
    return at_zero if low * mean < at_zero < high * mean else mean
