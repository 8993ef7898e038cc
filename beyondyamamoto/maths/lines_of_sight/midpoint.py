"""The direction of the pair's midpoint (sections 3 and 4 of the paper)."""

from __future__ import annotations

from functools import lru_cache
from math import comb

import numpy as np
from numpy.typing import NDArray

from ...checks import NEGLIGIBLE
from ..jit import compiled
from ..legendre import legendre_rows
from ..points import unit_vectors
from ..series import binomial, legendre_shift_term, shift_term
from .base import LineOfSight, SeparableTerms
from .endpoint import endpoint_mu


@compiled
def _midpoint_mu(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """mu = (r2^2 - r1^2) / (Delta sqrt(2 r1^2 + 2 r2^2 - Delta^2))."""
    mu = np.empty(len(separation))
    for i in range(len(separation)):
        gap = r2[i] - r1[i]
        total = r2[i] + r1[i]
        # The last term makes mu 0, and not 0/0, when the midpoint is on the observer.
        length_squared = max(total**2 - separation[i] ** 2, 0.0) + gap**2 + NEGLIGIBLE * total**2
        mu[i] = gap * total / (separation[i] * np.sqrt(length_squared))
    return mu


@lru_cache(maxsize=None)
def _shift_theorem(poles: tuple[int, ...], order: int) -> NDArray:
    """The Legendre shift theorem (eq. 4.1) as a matrix (terms, poles, J)."""
    matrix = np.zeros((order + 1, len(poles), max(poles) + order + 1))
    for alpha in range(order + 1):
        for i, ell in enumerate(poles):
            matrix[alpha, i, : ell + alpha + 1] = legendre_shift_term(ell, alpha)
    return matrix


def _terms_about(
    poles: tuple[int, ...], order: int, end: NDArray, other_end: NDArray, separation: NDArray
) -> NDArray:
    """The Taylor terms about one end, for a separation that points away from it."""
    mu = -endpoint_mu(other_end, end, separation)
    legendre = legendre_rows(max(poles) + order, mu, mu * mu)
    epsilon = separation / (2 * end)
    theorem = _shift_theorem(poles, order)
    return np.concatenate([epsilon**alpha * (f @ legendre) for alpha, f in enumerate(theorem)])


def _share_in_term(alpha: int, j: int) -> float:
    """The coefficient of S_j in T_alpha = 2^-alpha sum_j C(alpha-1, j-1) S_j, with T_0 = S_0."""
    if alpha == 0 or j == 0:
        return float(alpha == j)
    return comb(alpha - 1, j - 1) / 2**alpha


def _phase_series(m: int, weights: NDArray, end: NDArray, other_end: NDArray) -> NDArray:
    """The series about one end for exp(i m phi), with the ends as complex numbers in their plane.

    With z half the separation over that end, exp(i m phi) gains ((1 + z) / (1 + z*))^(m / 2).
    """
    z = (other_end - end) / (2 * end)
    powers = [np.ones_like(z)]
    while len(powers) < len(weights):
        powers.append(powers[-1] * z)
    total = np.zeros_like(z)
    for alpha, weight in enumerate(weights):
        for a in range(alpha + 1):
            factor = weight * binomial(m / 2, a) * binomial(-m / 2, alpha - a)
            if factor:
                total += factor * powers[a] * powers[alpha - a].conj()
    return total * (end / abs(end)) ** m


class Midpoint(LineOfSight):
    """The direction of r1 + r2. Each term is the mean of the expansions about the two ends."""

    name = "midpoint"
    has_doubled_box = True
    used_by_corrfunc = True

    def mu(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        return _midpoint_mu(r1, r2, separation)

    def direction(self, first: NDArray, second: NDArray) -> NDArray:
        return unit_vectors(first + second)

    def legendre_terms(
        self, poles: tuple[int, ...], order: int, r1: NDArray, r2: NDArray, separation: NDArray
    ) -> NDArray:
        parity = (-1.0) ** np.tile(poles, order + 1)[:, None]
        about_first = _terms_about(poles, order, r1, r2, separation)
        about_second = _terms_about(poles, order, r2, r1, separation)
        return (about_first + parity * about_second) / 2  # eq. 4.2; summed over pairs, eq. 4.7

    def series_directions(
        self, poles: tuple[int, ...], weights: NDArray, first: NDArray, second: NDArray
    ) -> tuple[NDArray, NDArray]:
        # n stays in the plane of the triangle, at an angle phi from the first end. L_l(k.n) holds
        # exp(i m phi) for m up to l, so its values at l + 1 angles give it, and its series.
        along = unit_vectors(first)
        x = np.einsum("ij,ij->i", second, along)
        across = second - x[:, None] * along
        one = np.einsum("ij,ij->i", first, along)
        two = x + 1j * np.sqrt(np.einsum("ij,ij->i", across, across))
        angles = np.pi * np.arange(max(poles) + 1) / (max(poles) + 1)
        axes = np.array([along, unit_vectors(across)])
        directions = np.tensordot(np.column_stack([np.cos(angles), np.sin(angles)]), axes, 1)

        factors = np.zeros((len(angles), len(poles), len(first)))
        for m in {m for ell in poles for m in range(ell % 2, ell + 1, 2)}:
            series = (_phase_series(m, weights, one, two) + _phase_series(m, weights, two, one)) / 2
            share = np.outer(np.cos(m * angles), series.real)
            share += np.outer(np.sin(m * angles), series.imag)
            for i, ell in enumerate(poles):
                if ell >= m and (ell - m) % 2 == 0:
                    factors[:, i] += (2 if m else 1) * share / len(angles)
        return directions, factors

    def separable_terms(self, poles: tuple[int, ...], order: int) -> list[SeparableTerms]:
        groups = []
        for j in range(order + 1):  # each S_j has transforms of its own
            shares = [_share_in_term(alpha, j) for alpha in range(order + 1)]
            rows = [(ell, shift_term(ell, j)) for ell in poles]
            mixing = np.multiply.outer(shares, np.eye(len(poles)))
            groups.append(SeparableTerms(rows, power=j, mixing=mixing))
        return groups

    def radial_powers(self, ell_max: int) -> list[int]:
        return [0]

    def turns_abruptly(self, reaches_observer: bool) -> bool:
        return True

    def series_used(self, series: str) -> str:
        return series

    def tail_factor(self, order: int) -> float:
        return 2

    def convergence_remedy(self, series: str) -> str:
        return "a higher order" if series == "hermite" else "the hermite series"

    def describe_series(self, order: int, series: str) -> str:
        return f"midpoint, {series} order {order}"
