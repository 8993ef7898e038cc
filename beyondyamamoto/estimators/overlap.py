"""The integral of the product of two densities, measured without self-pairs."""

import numpy as np

from ..grids.field import Field
from ..grids.lags import Shells
from ..grids.transform import unweighted

_CELLS = 4  # the longest lag used


def overlap(first: Field, second: Field) -> float:
    """The integral of n1 n2 over space, from two compensated fields.

    Lag 0 holds each object paired with itself. The correlation at the next few lags falls
    almost linearly as pairs leave the survey, so it is extrapolated to 0 by a parabola.
    """
    cell = np.array(first.lattice.cell)
    reach = _CELLS * cell.max()
    shells = Shells(first.comm, first.lattice, reach)
    inputs = [(field, unweighted) for field in [first, second][: 1 + (second is not first)]]
    sums = shells.correlate(inputs, np.array([[0, len(inputs) - 1, 0, 0, 0]]))[0]
    used = (shells.radii > 1.2 * cell.min()) & (shells.counts > 0)
    d, counts = shells.radii[used] / reach, shells.counts[used]
    density = sums[used] / (counts * cell.prod())
    mean = float(np.average(density, weights=counts))
    at_zero = float(np.polynomial.polynomial.polyfit(d, density, 2, w=np.sqrt(counts))[0])
    # With very few objects the parabola follows noise, and the plain mean is the better estimate.
    return at_zero if 0.7 * mean < at_zero < 3 * mean else mean
