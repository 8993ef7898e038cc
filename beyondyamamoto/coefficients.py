"""The expansion coefficients of Philcox & Slepian (2021), at any order and multipole.

They are computed on demand, without starting MPI. With t = a/A and **s** = **a** + **A**:

- Harmonic coefficients come as ``{(J1, J2, M): value}``, to multiply the complex
  Y_J1^M(**a**) Y_J2^(m−M)(**A**), with the Condon-Shortley sign.
- Legendre coefficients come as ``{J: value}``, to multiply (2J+1)/(2ℓ+1) L_J of the cosine
  between **a** and **A**.

Entries that vanish are left out.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Dict, Tuple

from .checks import NEGLIGIBLE
from .maths.harmonics import gaunt
from .maths.series import (
    BipolarSum,
    bipolar_norm,
    bisector_term,
    euler_number,
    hermite_weights,
    legendre_shift_term,
    series_weights,
    shift_term,
)

__all__ = [
    "phi",
    "omega",
    "Omega",
    "Phi",
    "B",
    "f",
    "h",
    "F",
    "hermite_weights",
    "series_weights",
    "euler_number",
]

Harmonics = Dict[Tuple[int, int, int], float]


def _check_indices(ell: int, m: int, **orders: int) -> None:
    for name, value in {"ell": ell, **orders}.items():
        if value < 0 or value != int(value):
            raise ValueError(f"{name}={value} must be an integer >= 0")
    if abs(m) > ell:
        raise ValueError(f"m={m} must lie between -ell and ell={ell}")


def _in_complex_harmonics(ell: int, m: int, bipolar_sum: BipolarSum) -> Harmonics:
    coefficients = {}
    for (J1, J2), c in bipolar_sum.items():
        for M in range(-J1, J1 + 1):
            coupling = gaunt(ell, J1, M, J2, m - M)
            if coupling:
                coefficients[J1, J2, M] = c * coupling / bipolar_norm(ell, J1, J2)
    return coefficients


def phi(alpha: int, ell: int, m: int) -> Harmonics:
    """φ of the shift theorem (eqs. 3.2 and B8): the t^α term of Y_ℓ^m(**s**).

    Parameters
    ----------
    alpha : int
        The order of the term.
    ell, m : int
        The degree and order of the harmonic.

    Returns
    -------
    dict
        ``{(J1, J2, M): value}``
    """
    _check_indices(ell, m, alpha=alpha)
    return omega(alpha, ell, m, 0)


def omega(beta: int, ell: int, m: int, alpha: int) -> Harmonics:
    """ω of eq. C2: the t^β term of (A/s)^α Y_ℓ^m(**s**).

    Parameters
    ----------
    beta : int
        The order of the term.
    ell, m : int
        The degree and order of the harmonic.
    alpha : int
        The power of A/s.

    Returns
    -------
    dict
        ``{(J1, J2, M): value}``
    """
    _check_indices(ell, m, alpha=alpha, beta=beta)
    return _in_complex_harmonics(ell, m, shift_term(ell, beta, alpha))


def Omega(beta: int, alpha: int, J1: int, J2: int, m: int, M: int) -> Harmonics:
    """Ω of eqs. 3.16 and C3: the t^(α+β) term of (a/s)^α Y_J1^M(**a**) Y_J2^(m−M)(**s**).

    Parameters
    ----------
    beta : int
        The order of the term, beyond α.
    alpha : int
        The power of a/s.
    J1, J2 : int
        The degrees of the two harmonics.
    m, M : int
        The sum of their orders, and the order of the first.

    Returns
    -------
    dict
        ``{(S1, S2, T): value}``
    """
    _check_indices(J1, M)
    total: Harmonics = defaultdict(float)
    for (j, S2, shift), value in omega(beta, J2, m - M, alpha).items():
        for S1 in range(abs(J1 - j), J1 + j + 1, 2):
            total[S1, S2, M + shift] += value * gaunt(S1, J1, M, j, shift)
    return {indices: value for indices, value in total.items() if abs(value) > NEGLIGIBLE}


def Phi(alpha: int, ell: int, m: int) -> Harmonics:
    """Φ of the parity-even series (eqs. 3.20 and 3.21): `phi` times the Euler number E_α.

    Parameters
    ----------
    alpha : int
        The order of the term. Odd orders have no entries.
    ell, m : int
        The degree and order of the harmonic.

    Returns
    -------
    dict
        ``{(J1, J2, M): value}``
    """
    all_parity = phi(alpha, ell, m)
    if alpha % 2:
        return {}
    return {indices: euler_number(alpha) * value for indices, value in all_parity.items()}


def B(beta: int, ell: int, m: int) -> Harmonics:
    """B of eqs. 5.3 and F8: term β of Y_ℓ^m of the bisector, in harmonics of the two ends.

    Parameters
    ----------
    beta : int
        The power of 1 − cos φ, with φ the opening angle.
    ell, m : int
        The degree and order of the harmonic.

    Returns
    -------
    dict
        ``{(J1, J2, M): value}``
    """
    _check_indices(ell, m, beta=beta)
    return _in_complex_harmonics(ell, m, bisector_term(ell, beta))


def f(alpha: int, ell: int) -> dict[int, float]:
    """f of the Legendre shift theorem (eq. 4.1): the t^α term of L_ℓ(**â**·**ŝ**).

    Parameters
    ----------
    alpha : int
        The order of the term.
    ell : int
        The degree of the polynomial.

    Returns
    -------
    dict
        ``{J: value}``
    """
    _check_indices(ell, 0, alpha=alpha)
    return h(alpha, 0, ell)


def h(beta: int, alpha: int, ell: int) -> dict[int, float]:
    """h of appendix E2: the t^β term of (A/s)^α L_ℓ(**â**·**ŝ**).

    Parameters
    ----------
    beta : int
        The order of the term.
    alpha : int
        The power of A/s.
    ell : int
        The degree of the polynomial.

    Returns
    -------
    dict
        ``{J: value}``
    """
    _check_indices(ell, 0, alpha=alpha, beta=beta)
    series = legendre_shift_term(ell, beta, alpha).tolist()
    return {J: c * (2 * ell + 1) / (2 * J + 1) for J, c in enumerate(series) if abs(c) > NEGLIGIBLE}


def F(alpha: int, ell: int) -> dict[int, float]:
    """F of the parity-even Legendre series (eq. 4.9): `f` times the Euler number E_α.

    Parameters
    ----------
    alpha : int
        The order of the term. Odd orders have no entries.
    ell : int
        The degree of the polynomial.

    Returns
    -------
    dict
        ``{J: value}``
    """
    all_parity = f(alpha, ell)
    if alpha % 2:
        return {}
    return {J: euler_number(alpha) * value for J, value in all_parity.items()}
