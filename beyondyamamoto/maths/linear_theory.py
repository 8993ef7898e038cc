"""The linear correlation function in redshift space, at any opening angle.

Each end's field is b delta + f (d^2/dr^2 + (alpha/r) d/dr) nabla^-2 delta. Then::

    xi = sum of amplitude * shape(r1, r2, Delta) * int dk k^(2-n) P(k) j_L(k Delta) / (2 pi^2)

Each shape depends only on the pair's triangle, and each amplitude is a product of the ends'
parameters, so one pass over a survey's pairs serves every b, f and alpha.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .jit import compiled


class Term(NamedTuple):
    """What each end gives a term's amplitude, and the term's L and n.

    'bias' stands for b, 'growth' for f, and 'doppler' for f alpha.
    """

    first: str
    second: str
    L: int
    n: int


# In the order of the rows of term_shapes.
TERMS = (
    Term("bias", "bias", L=0, n=0),
    Term("growth", "bias", L=0, n=0),
    Term("growth", "bias", L=2, n=0),
    Term("bias", "growth", L=0, n=0),
    Term("bias", "growth", L=2, n=0),
    Term("growth", "growth", L=0, n=0),
    Term("growth", "growth", L=2, n=0),
    Term("growth", "growth", L=4, n=0),
    Term("doppler", "bias", L=1, n=1),
    Term("bias", "doppler", L=1, n=1),
    Term("doppler", "growth", L=1, n=1),
    Term("doppler", "growth", L=3, n=1),
    Term("growth", "doppler", L=1, n=1),
    Term("growth", "doppler", L=3, n=1),
    Term("doppler", "doppler", L=0, n=2),
    Term("doppler", "doppler", L=2, n=2),
)
_TERM_COUNT = len(TERMS)


@compiled
def term_shapes(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """The shape of each of `TERMS`, for triangles with the sides ``r1``, ``r2``, ``separation``.

    Returns
    -------
    ndarray, (n, terms)
    """
    shapes = np.empty((len(r1), _TERM_COUNT))
    for i in range(len(r1)):
        # The cosines between the separation and each end, and between the ends.
        squares = (r2[i] - r1[i]) * (r2[i] + r1[i])
        m1 = (squares - separation[i] ** 2) / (2 * r1[i] * separation[i])
        m2 = (squares + separation[i] ** 2) / (2 * r2[i] * separation[i])
        c = (r1[i] ** 2 + r2[i] ** 2 - separation[i] ** 2) / (2 * r1[i] * r2[i])
        g1 = 1 / r1[i]
        g2 = 1 / r2[i]
        p = 1 + 2 * c * c
        q = m1 * m1 + m2 * m2 + 4 * c * m1 * m2
        t1 = (m1 + 2 * c * m2) / 5
        t2 = (m2 + 2 * c * m1) / 5
        row = (
            1.0,
            1 / 3,
            1 / 3 - m1 * m1,
            1 / 3,
            1 / 3 - m2 * m2,
            p / 15,
            2 * p / 21 - q / 7,
            p / 35 - q / 7 + m1 * m1 * m2 * m2,
            -g1 * m1,
            g2 * m2,
            -g1 * t1,
            -g1 * (t1 - m1 * m2 * m2),
            g2 * t2,
            g2 * (t2 - m1 * m1 * m2),
            g1 * g2 * c / 3,
            g1 * g2 * (c / 3 - m1 * m2),
        )
        for term in range(_TERM_COUNT):
            shapes[i, term] = row[term]
    return shapes
