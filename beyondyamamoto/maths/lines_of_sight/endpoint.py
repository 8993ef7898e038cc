"""Yamamoto's line of sight: the direction of the pair's second end (eqs. 2.8 and 2.13)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..jit import compiled
from ..points import unit_vectors
from .base import LineOfSight, SeparableTerms


@compiled
def endpoint_mu(r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
    """mu = (r2^2 - r1^2 + Delta^2) / (2 r2 Delta), for sides given as arrays (n,)."""
    mu = np.empty(len(separation))
    for i in range(len(separation)):
        squares = (r2[i] - r1[i]) * (r2[i] + r1[i]) + separation[i] ** 2
        mu[i] = squares / (2 * r2[i] * separation[i])
    return mu


class Endpoint(LineOfSight):
    """The direction of r2. It separates as it stands, so its series has one term."""

    name = "endpoint"
    symmetric = False
    has_series = False
    used_by_nbodykit_power = True

    def mu(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        return endpoint_mu(r1, r2, separation)

    def direction(self, first: NDArray, second: NDArray) -> NDArray:
        return unit_vectors(second)

    def legendre_terms(
        self, poles: tuple[int, ...], order: int, r1: NDArray, r2: NDArray, separation: NDArray
    ) -> NDArray:
        return self.legendre(poles, r1, r2, separation)

    def separable_terms(self, poles: tuple[int, ...], order: int) -> list[SeparableTerms]:
        identity = np.eye(len(poles))
        return [
            SeparableTerms(rows=[(ell, {(ell, 0): 1.0})], power=0, mixing=identity[None, :, [i]])
            for i, ell in enumerate(poles)
        ]

    def radial_powers(self, ell_max: int) -> list[int]:
        return [ell_max, 0]  # L_l(mu) is a polynomial over r2^l

    def is_smooth(self, ell: int) -> bool:
        return True

    def turns_abruptly(self, reaches_observer: bool) -> bool:
        return False

    def describe_series(self, order: int, series: str) -> str:
        return "endpoint (Yamamoto)"
