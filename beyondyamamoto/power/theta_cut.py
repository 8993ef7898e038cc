"""What the pairs that are close on the sky add to a power spectrum (Pinon et al. 2024)."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..kernels.modes import MeshModes
from ..maths.bessel import bessel_sum, multipole_factors
from ..method import Legendre
from ..pairs.on_sky import SkySearch, chord_of
from ..parallel.collective import parallel_map
from ..survey.catalog import Catalog
from ..survey.theta_cut import ClosePairs
from ..survey.tracer import Tracer
from .exact import separation_step, sums_by_separation
from .options import PowerOptions


def removed_power(
    first: Tracer, second: Tracer, options: PowerOptions, k_edges: NDArray, modes: MeshModes | None
) -> NDArray:
    """(2l+1) i^l sum w1 w2 j_l(k Delta) L_l(mu), over the distinct pairs that the cut removes.

    j_l is averaged over each bin as the estimator averages it: with weight k^2 if that is exact,
    and otherwise over the lengths of the mesh's modes. Collective.

    Parameters
    ----------
    first, second : Tracer
        The fields at the two ends of a pair.
    options : PowerOptions
        The multipoles, the line of sight and the cut.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.
    modes : MeshModes or None
        Those of a series.

    Returns
    -------
    ndarray, (poles, bins)
        Odd multipoles hold the imaginary part.
    """
    assert options.theta_cut is not None
    comm, poles, line_of_sight = first.data.comm, options.poles, options.method.line_of_sight
    legendre = Legendre(options.method, poles).exact
    step = separation_step(options.method, k_edges[-1])

    def by_separation(search: SkySearch, one: Catalog, two: Catalog) -> NDArray:
        longest = one.summary.merged(two.summary).r_max * max(chord_of(options.theta_cut or 0), 1)

        sums = sums_by_separation(comm, search, legendre, second is first, step, longest)
        return 2 * sums if two is one else sums

    # The field's pairs are DD - alpha DR - alpha RD + alpha^2 RR, in narrow steps of separation.
    name = (line_of_sight, poles, step, second is first)
    counts = ClosePairs(options.theta_cut, first, second, by_separation, name).counts()
    a1, a2 = (-tracer.subtracted_alpha if tracer.subtracted else 0 for tracer in (first, second))
    terms = [counts.DD, a2 * counts.DR, a1 * counts.RD, a1 * a2 * counts.RR]
    sums = np.zeros((len(poles), max(np.size(term) for term in terms) // len(poles)))
    for term in filter(np.ndim, terms):
        sums[:, : term.shape[1]] += term
    separations = step * np.arange(sums.shape[1])

    if modes is None:
        in_bins = partial(bessel_sum, k_edges=k_edges, separations=separations)
    else:
        shells = modes.shells(separations[-1])
        in_bins = partial(shells.bessel_sum, separations=separations)
    by_pole = parallel_map(
        comm, lambda row: in_bins(poles[row], values=sums[row]), range(len(poles))
    )
    return multipole_factors(poles)[:, None] * by_pole
