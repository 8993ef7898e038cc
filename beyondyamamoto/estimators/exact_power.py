"""The power spectrum as its defining sum over pairs of j_l(k Delta) L_l(mu)."""

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import spread
from ..grids.field import Field
from ..grids.lags import Shells
from ..maths.bessel import bessel_sum
from ..maths.triangles import Kernel
from .three_sides import LagSums, Request, lag_sums


def exact_power(
    first: Field, second: Field, los: str, poles: tuple[int, ...], edges: NDArray, tolerance: float
) -> tuple[NDArray, LagSums]:
    """(2l+1) i^l sum w1 w2 j_l(k Delta) L_l(mu), averaged over each bin with weight k^2: (poles, bins).

    The fields are already compensated. Odd l hold the imaginary part.
    """
    cross, higher = second is not first, tuple(ell for ell in poles if ell)
    shells = Shells(first.comm, first.lattice, np.inf)
    request = Request(Kernel(los, higher), cross, 0.0, tolerance, tuple(edges))
    sums = lag_sums(shells, [first, second][: 1 + cross], [(0, int(cross))], request)

    def multipole(ell: int) -> NDArray:
        values = sums.rows[0, higher.index(ell)] if ell else sums.monopole[0]
        return (2 * ell + 1) * (-1) ** (ell // 2) * bessel_sum(ell, edges, shells.radii, values)

    return np.array(spread(first.comm, multipole, poles)), sums
