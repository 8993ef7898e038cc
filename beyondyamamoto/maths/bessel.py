"""From sums over separation to bins of k."""

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn


def bessel_sum(ell: int, edges: NDArray, radii: NDArray, values: NDArray) -> NDArray:
    """sum(values * j_ell(k radii)), averaged with weight k^2 over each bin of ``edges``."""
    filled = (radii > 0) & (values != 0)
    at_zero = values[radii == 0].sum() if ell == 0 else 0.0
    radii, values = radii[filled], values[filled]
    x = np.concatenate([[0], np.geomspace(1e-6, 1, 700)[:-1], np.arange(1, edges[-1] * radii.max(initial=0) + 2, 0.025)])
    integral = CubicSpline(x, x**2 * spherical_jn(ell, x)).antiderivative()
    within = np.array([integral(k * radii) @ (values / radii**3) for k in edges])
    return 3 * np.diff(within) / np.diff(edges**3) + at_zero
