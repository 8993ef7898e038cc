"""How a lag on a mesh is shared between bins of separation."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

_STEP_CELLS = 0.4  # the width of a bin's edge that best keeps an acoustic peak
EDGE_CELLS = 1.75  # further than this from an edge, the step is within 1e-4 of 0 or 1
BIN_EDGES = "step with no second moment"  # the name under which a stored R1R2 records the above


def lag_shares(separations: NDArray, edges: NDArray, cell: float) -> NDArray:
    """The share of each lag in each bin: (separations, bins). Lag 0 is in none.

    Giving each lag wholly to one bin is noisy, and a linear ramp smooths xi at second order in
    the cell. The step Phi(v) + v phi(v) / 2, of a Gaussian's integral and density, has no second
    moment, and does neither.

    Parameters
    ----------
    separations, edges : ndarray
        The lengths of the lags, and the bin edges, in Mpc/h.
    cell : float
        The side of a cell in Mpc/h.
    """
    cells = (separations[:, None] - edges) / cell
    v = cells / _STEP_CELLS
    step = ndtr(v) + v * np.exp(-(v**2) / 2) / np.sqrt(8 * np.pi)
    above = np.where(abs(cells) < EDGE_CELLS, step, cells > 0)
    return -np.diff(above, axis=1) * (separations[:, None] > 0)
