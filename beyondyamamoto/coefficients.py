"""The expansion coefficients of Philcox & Slepian (2021), computed on demand.

Harmonic coefficients use the paper's complex Y_l^m, with the Condon-Shortley sign, and
come as ``{(J1, J2, M): value}``, to multiply Y_J1^M(a) Y_J2^(m-M)(b). Legendre
coefficients come as ``{J: value}``. Entries that vanish are left out.
"""

from collections import defaultdict

from .maths.bipolar import Reduced, bipolar_norm, bisector_term, legendre_term, shift_term
from .maths.harmonics import gaunt
from .maths.series import euler_number, hermite_weights, series_weights

__all__ = ["B", "F", "Omega", "Phi", "euler_number", "f", "h", "hermite_weights", "omega", "phi", "series_weights"]

Harmonics = dict[tuple[int, int, int], float]


def _check(ell: int, m: int, **orders: int) -> None:
    for name, value in {"ell": ell, **orders}.items():
        if value < 0 or value != int(value):
            raise ValueError(f"{name}={value} must be an integer >= 0")
    if abs(m) > ell:
        raise ValueError(f"m={m} must lie between -ell and ell={ell}")


def _couple(ell: int, m: int, reduced: Reduced) -> Harmonics:
    return {
        (j1, j2, M): c * coupling / bipolar_norm(ell, j1, j2)
        for (j1, j2), c in reduced.items()
        for M in range(-j1, j1 + 1)
        if (coupling := gaunt(ell, j1, M, j2, m - M))
    }


def omega(beta: int, ell: int, m: int, alpha: int) -> Harmonics:
    """The (a/A)^beta term of (A / |a + A|)^alpha Y_l^m(a + A), in harmonics of a and A."""
    _check(ell, m, alpha=alpha, beta=beta)
    return _couple(ell, m, shift_term(ell, beta, alpha))


def phi(alpha: int, ell: int, m: int) -> Harmonics:
    """The shift theorem: the (a/A)^alpha term of Y_l^m(a + A), in harmonics of a and A."""
    _check(ell, m, alpha=alpha)
    return omega(alpha, ell, m, 0)


def Omega(beta: int, alpha: int, J1: int, J2: int, m: int, M: int) -> Harmonics:
    """The (a/A)^(alpha+beta) term of (a / |a + A|)^alpha Y_J1^M(a) Y_J2^(m-M)(a + A), by (S1, S2, T)."""
    _check(J1, M)
    total: Harmonics = defaultdict(float)
    for (j, S2, shift), value in omega(beta, J2, m - M, alpha).items():
        for S1 in range(abs(J1 - j), J1 + j + 1, 2):
            total[S1, S2, M + shift] += value * gaunt(S1, J1, M, j, shift)
    return {key: value for key, value in total.items() if abs(value) > 1e-13}


def Phi(alpha: int, ell: int, m: int) -> Harmonics:
    """The parity-even form of ``phi``: the Euler number E_alpha times it."""
    return {key: euler_number(alpha) * value for key, value in phi(alpha, ell, m).items() if alpha % 2 == 0}


def B(beta: int, ell: int, m: int) -> Harmonics:
    """The (1 - cos)^beta term of Y_l^m(bisector), in harmonics of r1 and r2."""
    _check(ell, m, beta=beta)
    return _couple(ell, m, bisector_term(ell, beta))


def h(beta: int, alpha: int, ell: int) -> dict[int, float]:
    """(2J+1)/(2l+1) h_J L_J(a.A) is the (a/A)^beta term of (A / |a + A|)^alpha L_l(a.(a + A))."""
    _check(ell, 0, alpha=alpha, beta=beta)
    series = legendre_term(ell, beta, alpha).tolist()
    return {J: c * (2 * ell + 1) / (2 * J + 1) for J, c in enumerate(series) if abs(c) > 1e-13}


def f(alpha: int, ell: int) -> dict[int, float]:
    """The Legendre shift theorem: (2J+1)/(2l+1) f_J L_J(a.A) is the (a/A)^alpha term of L_l(a.(a + A))."""
    _check(ell, 0, alpha=alpha)
    return h(alpha, 0, ell)


def F(alpha: int, ell: int) -> dict[int, float]:
    """The parity-even form of ``f``: the Euler number E_alpha times it."""
    return {J: euler_number(alpha) * value for J, value in f(alpha, ell).items() if alpha % 2 == 0}
