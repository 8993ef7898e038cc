"""The bisector of the pair's opening angle (sections 5 and 6 of the paper)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..jit import compiled
from ..legendre import legendre_rows
from ..points import unit_vectors
from ..series import binomial, bisector_term
from .base import LineOfSight, SeparableTerms


@compiled
def _bisector_mu(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """mu = (r2 - r1) / Delta times the cosine of half the opening angle."""
    mu = np.empty(len(separation))
    for i in range(len(separation)):
        cos_squared = max((r1[i] + r2[i]) ** 2 - separation[i] ** 2, 0.0) / (4 * r1[i] * r2[i])
        mu[i] = (r2[i] - r1[i]) / separation[i] * np.sqrt(cos_squared)
    return mu


@compiled
def _bisector_mu_squared(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """A polynomial in 1/Delta^2, which is continued as one where no triangle exists."""
    return (r2 - r1) ** 2 * ((r1 + r2) ** 2 - separation**2) / (4 * r1 * r2 * separation**2)


def _term_factors(poles: tuple[int, ...], order: int, u: NDArray) -> NDArray:
    """Each term of the series over L_l itself: (terms, poles, n).

    With u the squared sine of half the opening angle, eq. F4 reads
    L_l = L_l (1 - u)^(l/2) sum_beta C(-l/2, beta) (-u)^beta.
    """
    cosine = np.sqrt(np.maximum(1 - u, 0))
    leading = np.array([(1 - u) ** (ell // 2) * cosine ** (ell % 2) for ell in poles])
    terms = []
    for beta in range(order + 1):
        coefficients = np.array([binomial(-ell / 2, beta) for ell in poles])
        terms.append(coefficients[:, None] * leading)
        leading = leading * -u
    return np.array(terms)


class Bisector(LineOfSight):
    """The direction of the sum of the two unit vectors."""

    name = "bisector"

    def mu(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        return _bisector_mu(r1, r2, separation)

    def legendre(
        self, poles: tuple[int, ...], r1: NDArray, r2: NDArray, separation: NDArray
    ) -> NDArray:
        mu_squared = _bisector_mu_squared(r1, r2, separation)
        mu = self.mu(r1, r2, separation) if any(ell % 2 for ell in poles) else mu_squared  # unused
        return legendre_rows(max(poles), mu, mu_squared)[list(poles)]

    def direction(self, first: NDArray, second: NDArray) -> NDArray:
        return unit_vectors(unit_vectors(first) + unit_vectors(second))

    def legendre_terms(
        self, poles: tuple[int, ...], order: int, r1: NDArray, r2: NDArray, separation: NDArray
    ) -> NDArray:
        # Summed over pairs, these terms are the estimator of eq. 6.4.
        terms = _term_factors(poles, order, (separation**2 - (r2 - r1) ** 2) / (4 * r1 * r2))
        return np.concatenate(terms * self.legendre(poles, r1, r2, separation))

    def series_directions(
        self, poles: tuple[int, ...], weights: NDArray, first: NDArray, second: NDArray
    ) -> tuple[NDArray, NDArray]:
        one, two = unit_vectors(first), unit_vectors(second)
        terms = _term_factors(poles, len(weights) - 1, (1 - np.einsum("ij,ij->i", one, two)) / 2)
        return unit_vectors(one + two)[None], np.tensordot(weights, terms, 1)[None]

    def separable_terms(self, poles: tuple[int, ...], order: int) -> list[SeparableTerms]:
        rows = [(ell, bisector_term(ell, beta)) for beta in range(order + 1) for ell in poles]
        mixing = np.eye(len(rows)).reshape(order + 1, len(poles), len(rows))
        return [SeparableTerms(rows, power=0, mixing=mixing)]

    def radial_powers(self, ell_max: int) -> list[int]:
        return [max(ell_max // 2, 1), 0]  # an even L_l(mu) is a polynomial over (r1 r2)^(l/2)

    def is_smooth(self, ell: int) -> bool:
        return ell % 2 == 0

    def turns_abruptly(self, reaches_observer: bool) -> bool:
        return not reaches_observer

    def tail_factor(self, order: int) -> float:
        return order + 1
