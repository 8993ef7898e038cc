"""L_l(mu), and each term of its series, from the three sides of the pair's triangle.

The sides are the two distances from the observer, r1 and r2, and the separation d.
mu is the cosine between r2 - r1 and the line of sight. A pair whose line of sight has
zero length (opposite sides of the observer) takes mu = 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .bipolar import binomial, legendre_term
from .jit import compiled

LINES_OF_SIGHT = ("bisector", "midpoint", "endpoint")
_BISECTOR, _MIDPOINT, _ENDPOINT = range(3)


@compiled
def _cosine(los: int, r1: NDArray, r2: NDArray, d: NDArray) -> NDArray:
    """mu, continued smoothly for some way past the triangles that exist, as interpolation in d needs."""
    mu = np.empty(len(d))
    if los == _BISECTOR:
        for i in range(len(d)):
            mu[i] = (r2[i] - r1[i]) / d[i] * np.sqrt(max((r1[i] + r2[i]) ** 2 - d[i] ** 2, 0.0) / (4 * r1[i] * r2[i]))
    elif los == _MIDPOINT:
        for i in range(len(d)):
            gap, total = r2[i] - r1[i], r2[i] + r1[i]
            mu[i] = gap * total / (d[i] * np.sqrt(max(total**2 - d[i] ** 2, 0.0) + gap**2 + 1e-14 * total**2))
    else:
        for i in range(len(d)):
            mu[i] = ((r2[i] - r1[i]) * (r2[i] + r1[i]) + d[i] ** 2) / (2 * r2[i] * d[i])
    return mu


@compiled
def _legendre(top: int, mu: NDArray, square: NDArray) -> NDArray:
    """L_0 .. L_top of mu, as rows. The even ones depend only on ``square``, which is mu^2."""
    rows = np.empty((top + 2, len(mu)))
    for i in range(len(mu)):
        rows[0, i], rows[1, i] = 1.0, 1.0
    for j in range(2, top + 1):
        a, b = (2 * j - 1) / j, (j - 1) / j
        new, last, before = rows[j], rows[j - 1], rows[j - 2]
        for i in range(len(mu)):
            new[i] = a * (1.0 if j % 2 else square[i]) * last[i] - b * before[i]
    for j in range(1, top + 1, 2):
        odd = rows[j]
        for i in range(len(mu)):
            odd[i] *= mu[i]
    return rows[: top + 1]


@dataclass(frozen=True)
class Kernel:
    """Functions of a triangle: a row for each of ``poles``, for each term up to ``order``.

    ``order=None`` gives L_l(mu) itself, as a single term.
    """

    los: str
    poles: tuple[int, ...]
    order: int | None = None

    @property
    def terms(self) -> int:
        return 1 if self.order is None else self.order + 1

    @property
    def ells(self) -> NDArray:
        """The multipole of each row."""
        return np.tile(np.array(self.poles, dtype=int), self.terms)

    def cosine(self, r1: NDArray, r2: NDArray, d: NDArray) -> NDArray:
        """mu for this line of sight."""
        return _cosine(LINES_OF_SIGHT.index(self.los), r1, r2, d)

    def __call__(self, r1: NDArray, r2: NDArray, d: NDArray) -> NDArray:
        """The rows, (terms * poles, n), for sides given as arrays (n,)."""
        if not self.poles:
            return np.empty((0, len(d)))
        if self.order is not None and self.los == "midpoint":
            return self._about_end(r1, r2, d) + (-1.0) ** self.ells[:, None] * self._about_end(r2, r1, d)
        mu = self.cosine(r1, r2, d)
        # The bisector's mu^2 is a polynomial in d^2, so it is continued as one where no triangle exists.
        square = (r2 - r1) ** 2 * ((r1 + r2) ** 2 - d**2) / (4 * r1 * r2 * d**2) if self.los == "bisector" else mu * mu
        exact = _legendre(max(self.poles), mu, square)[list(self.poles)]
        if self.order is None:
            return exact
        # L_l = L_l (1 - u)^(l/2) sum_beta C(-l/2, beta) (-u)^beta, with u = sin^2 of half the opening angle.
        u = (d**2 - (r2 - r1) ** 2) / (4 * r1 * r2)
        exact *= np.array([(1 - u) ** (ell // 2) * np.sqrt(np.maximum(1 - u, 0)) ** (ell % 2) for ell in self.poles])
        factors = np.array([[binomial(-ell / 2, beta) for ell in self.poles] for beta in range(self.terms)])
        return np.concatenate([row[:, None] * (-u) ** beta * exact for beta, row in enumerate(factors)])

    def part(self, sign: int, r1: NDArray, r2: NDArray, d: NDArray) -> NDArray:
        """The part of each row that is even (``sign`` 1) or odd (-1) when the two ends are swapped."""
        rows = self(r1, r2, d)
        if self.los == "endpoint":
            return (rows + sign * self(r2, r1, d)) / 2
        rows[(-1) ** self.ells != sign] = 0
        return rows

    def has_part(self, sign: int) -> bool:
        """Whether any row has such a part."""
        return self.los == "endpoint" or any((-1) ** ell == sign for ell in self.poles)

    @cached_property
    def _shift_series(self) -> NDArray:
        """The Legendre shift theorem as a matrix (terms, poles, J)."""
        matrix = np.zeros((self.terms, len(self.poles), max(self.poles) + self.terms))
        for alpha in range(self.terms):
            for i, ell in enumerate(self.poles):
                matrix[alpha, i, : ell + alpha + 1] = legendre_term(ell, alpha)
        return matrix

    def _about_end(self, r1: NDArray, r2: NDArray, d: NDArray) -> NDArray:
        """Half of each midpoint term, expanded about r1."""
        mu = -_cosine(_ENDPOINT, r2, r1, d)
        legendre = _legendre(self._shift_series.shape[2] - 1, mu, mu * mu)
        return np.concatenate([(d / (2 * r1)) ** alpha / 2 * (m @ legendre) for alpha, m in enumerate(self._shift_series)])
