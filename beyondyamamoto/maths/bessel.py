"""From sums over separation to bins of k."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline, PPoly
from scipy.special import spherical_jn

# x^2 j_l(x) is tabulated logarithmically below x = 1, where it is a power law, and linearly
# above, with 250 points to an oscillation.
_SMALLEST_ARGUMENT = 1e-6
_LOGARITHMIC_POINTS = 700
_LINEAR_STEP = 0.025


def bessel_sum(ell: int, k_edges: NDArray, separations: NDArray, values: NDArray) -> NDArray:
    """The sum of ``values * j_l(k separations)``, averaged over each bin with weight k^2.

    Parameters
    ----------
    ell : int
        The order of the spherical Bessel function.
    k_edges : ndarray, (bins + 1,)
        The bin edges in h/Mpc.
    separations, values : ndarray, (n,)
        Separations in Mpc/h, and the pair sum at each.

    Returns
    -------
    ndarray, (bins,)
    """
    at_zero = values[separations == 0].sum() if ell == 0 else 0.0
    filled = (separations > 0) & (values != 0)
    separations = separations[filled]
    values = values[filled]

    integral = _antiderivative(ell, 2, k_edges[-1] * separations.max(initial=0))
    below_edge = [integral(k * separations) @ (values / separations**3) for k in k_edges]
    return 3 * np.diff(below_edge) / np.diff(k_edges**3) + at_zero


def bessel_integrals(ell: int, power: int, k_edges: NDArray, separations: NDArray) -> NDArray:
    """The integral of k^power j_l(k s) over each bin of k: (separations, bins).

    Parameters
    ----------
    ell, power : int
        The order of the spherical Bessel function, and a power of at least 0.
    k_edges : ndarray, (bins + 1,)
        The bin edges in h/Mpc.
    separations : ndarray, (n,)
        Values of s above 0, in Mpc/h.
    """
    integral = _antiderivative(ell, power, k_edges[-1] * separations.max(initial=0))
    s = separations[:, None]
    return np.diff(integral(s * k_edges), axis=1) / s ** (power + 1)


def _antiderivative(ell: int, power: int, largest: float) -> PPoly:
    """The integral of x^power j_l(x) from 0, for x up to ``largest``."""
    below_one = np.geomspace(_SMALLEST_ARGUMENT, 1, _LOGARITHMIC_POINTS)[:-1]
    x = np.concatenate([[0], below_one, np.arange(1, largest + 2, _LINEAR_STEP)])
    return CubicSpline(x, x**power * spherical_jn(ell, x)).antiderivative()
