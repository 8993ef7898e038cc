"""Multipoles of a ratio, and wedges from multipoles."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import Legendre
from numpy.typing import NDArray

from .harmonics import three_j_squared


def coupling(ells: Sequence[int], window_ells: Sequence[int], window: NDArray) -> NDArray:
    """M (bins, l, l') such that N(mu) = xi(mu) R(mu) reads N_l = sum M xi_l', given R_l as (window_ells, bins)."""
    table = [[[(2 * a + 1) * three_j_squared(a, b, c) for c in window_ells] for b in ells] for a in ells]
    return np.einsum("abc,cn->nab", table, window)


def wedge_means(ells: Sequence[int], edges: NDArray) -> NDArray:
    """The mean of each L_l over each bin of |mu|, both signs of mu taken together: (ells, wedges)."""
    return np.array([np.diff(Legendre.basis(ell).integ()(edges)) / np.diff(edges) * (ell % 2 == 0) for ell in ells])
