"""What the pairs that are close on the sky add to a power spectrum (Pinon et al. 2024)."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..kernels.modes import MeshModes
from ..maths.bessel import bessel_sum, multipole_factors
from ..method import Legendre
from ..pairs.on_sky import SkySearch
from ..parallel.collective import parallel_map
from ..survey.catalog import Catalog
from ..survey.close_pairs import ClosePairs
from ..survey.pair_weights import PairFactors
from ..survey.tracer import Tracer
from .exact import separation_step, sums_by_separation
from .options import PowerOptions


def close_pairs_power(
    first: Tracer,
    second: Tracer,
    options: PowerOptions,
    factors: PairFactors | None,
    k_edges: NDArray,
    modes: MeshModes | None,
) -> tuple[NDArray, NDArray]:
    """(2l+1) i^l sum w1 w2 j_l(k Delta) L_l(mu), over distinct pairs that are close on the sky.

    j_l is averaged over each bin as the estimator averages it: with weight k^2 if that is exact,
    and otherwise over the lengths of the mesh's modes. Collective.

    Parameters
    ----------
    first, second : Tracer
        The fields at the two ends of a pair.
    options : PowerOptions
        The multipoles, the line of sight and any cut.
    factors : PairFactors or None
        Any pair weights.
    k_edges : ndarray, (bins + 1,)
        In h/Mpc.
    modes : MeshModes or None
        Those of a series.

    Returns
    -------
    gained, removed : ndarray, (poles, bins)
        What the pair weights add, and what the cut then takes away. Odd multipoles hold the
        imaginary part.
    """
    comm, poles, line_of_sight = first.data.comm, options.poles, options.method.line_of_sight
    legendre = Legendre(options.method, poles).exact
    step = separation_step(options.method, k_edges[-1])

    def by_separation(search: SkySearch, one: Catalog, two: Catalog) -> NDArray:
        longest = one.summary.merged(two.summary).r_max * max(search.first.bands.chord, 1)
        longest *= np.sqrt(2)  # a pair may be both deep and wide
        sums = sums_by_separation(comm, search, legendre, second is first, step, longest)
        return 2 * sums if two is one else sums

    def in_bins(terms: list[NDArray]) -> NDArray:
        """The power of some ``terms``, each in narrow steps of separation, or 0."""
        sums = np.zeros((len(poles), max(np.size(term) for term in terms) // len(poles)))
        for term in filter(np.ndim, terms):
            sums[:, : term.shape[1]] += term
        sums = sums[:, : np.flatnonzero(sums.any(axis=0)).max(initial=1) + 1]
        separations = step * np.arange(sums.shape[1])
        if modes is None:
            of_pole = partial(bessel_sum, k_edges=k_edges, separations=separations)
        else:
            of_pole = partial(modes.shells(separations[-1]).bessel_sum, separations=separations)
        rows = parallel_map(comm, lambda n: of_pole(poles[n], values=sums[n]), range(len(poles)))
        return multipole_factors(poles)[:, None] * rows

    gained = removed = np.zeros((len(poles), len(k_edges) - 1))
    if factors is not None:
        gained = in_bins([factors.gain(by_separation)])
    if options.theta_cut:  # the field's pairs are DD - alpha DR - alpha RD + alpha^2 RR
        name = (line_of_sight, poles, step, second is first)
        counts = ClosePairs(options.theta_cut, first, second, by_separation, name, factors).counts()
        a1, a2 = (-each.subtracted_alpha if each.subtracted else 0 for each in (first, second))
        removed = in_bins([counts.DD, a2 * counts.DR, a1 * counts.RD, a1 * a2 * counts.RR])
    return gained, removed
