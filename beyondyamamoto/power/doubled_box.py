"""The midpoint's series by the paper's route, through lag space on a doubled box (eq. 3.11).

About r1, term alpha of Y_lm(R) is a sum of (Delta / 2 r1)^alpha Y_J1(Delta) Y_J2(r1) (eq. 3.4).
For each Y_J2 the fields are correlated on a box twice as large, where no lag wraps (eq. 3.10).
The result is weighted by each Delta^alpha Y_J1 and folded onto the user's mesh, whose modes are
every second mode of the doubled box.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Dict, Tuple

import numpy as np
from numpy.typing import NDArray

from ..maths.couplings import Coupling, Harmonic, coupling_table, in_real_harmonics
from ..maths.harmonics import Y00
from ..maths.series import shift_term
from ..mesh.field import Field, Lattice
from ..mesh.modes import BinnedModes
from ..mesh.transform import Transform
from ..mesh.weights import HarmonicFields, WeightedField
from .options import PowerPlan

ByLagWeight = Dict[Harmonic, Dict[Tuple[int, int], float]]


def lag_couplings(alpha: int, poles: tuple[int, ...]) -> dict[Harmonic, ByLagWeight]:
    """The coefficients of term ``alpha`` of each of ``poles``.

    Returns
    -------
    dict
        ``{weight of the pair's end: {weight of the lag: {(row, l + m): coefficient}}}``
    """
    table: dict[Harmonic, ByLagWeight] = defaultdict(lambda: defaultdict(dict))
    for row, ell in enumerate(poles):
        for term in in_real_harmonics(ell, shift_term(ell, alpha)):
            of_end = Harmonic(-alpha, term.j2, term.m2)
            of_lag = Harmonic(alpha, term.j1, term.m1)
            table[of_end][of_lag][row, term.m_index] = term.value / 2**alpha
    return table


def doubled_box_terms(modes: BinnedModes, first: Field, second: Field, plan: PowerPlan) -> NDArray:
    """The same as ``series.separable_terms``, with the same parameters, for the midpoint."""
    poles = plan.options.higher_poles
    box = _DoubledBox(first, second)
    # The contraction takes products, so each transform is paired with that of a single node.
    node = np.zeros_like(first.values)
    node[first.lattice.slab(first.comm) == 0, 0, 0] = 1
    terms = np.zeros((plan.options.method.last_term + 1, len(poles), len(modes.count)))
    for alpha, term in enumerate(terms):
        plain = box.transforms(Harmonic(power=0, degree=0, m=0), alpha)
        for of_end, by_lag in lag_couplings(alpha, poles).items():
            correlation = box.correlation(plain, of_end, alpha)
            fields = [replace(first, values=node * (1 if alpha else Y00))]
            couplings = {}
            for slot, (of_lag, coefficients) in enumerate(by_lag.items(), start=1):
                field = correlation
                if alpha:  # at order 0 the weight is Y_00, at lag 0 too
                    field = HarmonicFields(field, [of_lag], box.unit).in_space()
                fields.append(field.folded(first.lattice))
                for (row, m_index), value in coefficients.items():
                    couplings[Coupling(0, slot, row, m_index)] = value
            table = coupling_table(list(poles), couplings)
            term += modes.contract([WeightedField(field) for field in fields], table)
    return terms


class _DoubledBox:
    """Correlations of two fields at every lag, with lag 0 in the middle of the box."""

    def __init__(self, first: Field, second: Field) -> None:
        self.first = first
        self.second = second
        self.unit = max(first.r_max, second.r_max)
        shape = first.lattice.shape
        doubled = tuple(2 * count for count in shape)
        self.lags = Lattice(doubled, first.lattice.cell, first=tuple(-count for count in shape))
        self.transform = Transform(first.comm, doubled)

    def transforms(self, weight: Harmonic, alpha: int) -> tuple[NDArray, NDArray]:
        """Those of the first and the second field, with a weight."""
        r_min = min(self.first.r_min, self.second.r_min) if alpha else 0.0

        def of(field: Field) -> NDArray:
            weighted = HarmonicFields(field, [weight], self.unit, r_min).in_space()
            doubled = replace(field.lattice, shape=self.lags.shape)
            return self.transform.forward(weighted.moved_to(doubled).values)

        first = of(self.first)
        return first, first if self.second is self.first else of(self.second)

    def correlation(self, plain: tuple[NDArray, NDArray], weight: Harmonic, alpha: int) -> Field:
        """The mean of the correlations with the weight on the first end and on the second."""
        f1, f2 = plain
        u1, u2 = self.transforms(weight, alpha)
        product = u1.conj() * f2 + (-1) ** alpha * f1.conj() * u2
        del u1, u2
        # Alternating signs move lag 0 to the middle of the box.
        indices = (range(self.lags.shape[0]), self.transform.ky, range(product.shape[2]))
        x, y, z = (1.0 - 2 * (np.array(index) % 2) for index in indices)
        product *= (x[:, None] * y / (2 * Y00))[..., None]  # the plain transforms hold Y_00
        product *= z
        return Field(self.lags, self.first.comm, self.transform.inverse(product))
