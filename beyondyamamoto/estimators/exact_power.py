"""The power spectrum as its defining sum over pairs of j_l(k Delta) L_l(mu)."""

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import spread
from ..grids.field import Field
from ..grids.lags import Shells
from ..maths.bessel import bessel_sum
from ..maths.triangles import Kernel
from .three_sides import LagSums, Request, lag_sums, with_monopole


def exact_power(
    first: Field, second: Field, los: str, poles: tuple[int, ...], edges: NDArray, tolerance: float, order: int | None = None
) -> tuple[NDArray, LagSums]:
    """(2l+1) i^l sum w1 w2 j_l(k Delta) L_l(mu), averaged over each bin with weight k^2: (terms, poles, bins).

    The fields are already compensated. Odd l hold the imaginary part. There is one term,
    unless ``order`` asks for those of the series in place of L_l(mu).
    """
    cross, kernel = second is not first, Kernel(los, tuple(ell for ell in poles if ell), order)
    shells, request = Shells(first.comm, first.lattice, np.inf), Request(kernel, cross, 0.0, tolerance, tuple(edges))
    sums = lag_sums(shells, [first, second][: 1 + cross], [(0, int(cross))], request)
    values = with_monopole(kernel, sums.monopole[0], sums.rows[0])[:, -len(poles) :]

    def multipole(index: tuple[int, ...]) -> NDArray:
        ell = poles[index[1]]
        return (2 * ell + 1) * (-1) ** (ell // 2) * bessel_sum(ell, edges, shells.radii, values[index])

    return np.reshape(spread(first.comm, multipole, list(np.ndindex(values.shape[:2]))), (*values.shape[:2], -1)), sums
