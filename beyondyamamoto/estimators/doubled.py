"""The midpoint power spectrum series by the paper's route, through lag space on a doubled box.

About r1, term alpha of Y_lm(R) is a sum of (Delta / 2 r1)^alpha Y_J1(Delta) Y_J2(r1). For
each Y_J2 the fields are correlated on a box twice as large, where no lag wraps. The result
is weighted by each Delta^alpha Y_J1 and folded onto the user's mesh, whose modes are every
second mode of the doubled box.
"""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from ..grids.field import Field, Lattice
from ..grids.modes import Modes
from ..grids.transform import Transform
from ..grids.weights import harmonic, weighted
from ..maths.bipolar import shift_term
from ..maths.couplings import Harmonic, Table, expand

Couplings = dict[Harmonic, dict[Harmonic, dict[tuple[int, int], float]]]


def couplings(alpha: int, poles: tuple[int, ...]) -> Couplings:
    """{weight of the pair's end: {weight of the lag: {(row, l + m): coefficient}}}."""
    table: Couplings = defaultdict(lambda: defaultdict(dict))
    for row, ell in enumerate(poles):
        for m, j1, m1, j2, m2, value in expand(ell, shift_term(ell, alpha)):
            table[Harmonic(-alpha, j2, m2)][Harmonic(alpha, j1, m1)][row, m] = value / 2**alpha
    return table


def doubled_terms(modes: Modes, first: Field, second: Field, order: int, poles: tuple[int, ...]) -> NDArray:
    """The same as ``separable.series_terms`` for the midpoint."""
    shape, comm = first.lattice.shape, first.comm
    lags = Lattice(tuple(2 * n for n in shape), first.lattice.cell, (0.0, 0.0, 0.0), tuple(-n for n in shape))
    transform, inverse = Transform(comm, shape[0], lags.shape), Transform(comm, lags.shape[0], lags.shape)
    # Alternating signs move lag 0 to the middle of the box.
    x, y, z = (1.0 - 2 * (np.array(index) % 2) for index in (range(lags.shape[0]), transform.ky, transform.kz))
    unit, inner = max(first.outer, second.outer), min(first.inner, second.inner)

    def both(weight: Harmonic, cut: float) -> tuple[NDArray, NDArray]:
        one = transform.forward(first, harmonic(first, weight, unit, cut))
        return one, one if second is first else transform.forward(second, harmonic(second, weight, unit, cut))

    terms = np.zeros((order + 1, len(poles), len(modes.count)))
    for alpha in range(order + 1):
        cut = inner if alpha else 0.0
        f1, f2 = both(Harmonic(0, 0, 0), cut)
        for end, by_lag in couplings(alpha, poles).items():
            u1, u2 = both(end, cut)
            product = u1.conj() * f2 + (-1) ** alpha * f1.conj() * u2  # the expansions about r1 and r2
            product *= (np.sqrt(np.pi) * x[:, None] * y)[..., None]  # their mean, without the Y_00 in f
            product *= z
            del u1, u2
            correlation = Field(lags, comm, inverse.inverse(product))
            del product
            spectra, entries = modes.allocate(len(by_lag) + 1), {}
            spectra[:, 0, 0] = 1 if alpha else 1 / np.sqrt(4 * np.pi)
            for slot, (weight, values) in enumerate(by_lag.items(), 1):
                field = weighted(correlation, harmonic(correlation, weight, unit)) if alpha else correlation
                modes.store(spectra, slot, field.folded(first.lattice))
                entries.update({(0, slot, *key): value for key, value in values.items()})
            terms[alpha] += modes.contract(spectra, Table.build(list(poles), entries))
    return terms
