"""The public coefficients against the functions they expand, and against the paper."""

from collections import Counter
from math import pi, sqrt

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.special import eval_legendre

from beyondyamamoto import coefficients as c

directions = st.builds(
    lambda seed: oracle.unit(np.random.default_rng(seed).normal(size=3)), st.integers(0, 10**6)
)
harmonics = st.integers(0, 6).flatmap(lambda ell: st.tuples(st.just(ell), st.integers(-ell, ell)))


def Y(ell, m, v):
    polar, azimuth = np.arccos(v[2] / np.linalg.norm(v)), np.arctan2(v[1], v[0])
    if hasattr(special, "sph_harm_y"):
        return special.sph_harm_y(ell, m, polar, azimuth)
    return special.sph_harm(m, ell, azimuth, polar) if abs(m) <= ell else 0.0


def harmonic_sum(terms, m, a, b):
    return sum(value * Y(j1, M, a) * Y(j2, m - M, b) for (j1, j2, M), value in terms.items())


def legendre_sum(terms, ell, mu):
    return sum(
        (2 * J + 1) / (2 * ell + 1) * value * eval_legendre(J, mu) for J, value in terms.items()
    )


@given(harmonics, st.integers(0, 3), directions, directions)
def test_the_shift_theorems_sum_to_the_shifted_harmonic(lm, power, a, b):
    (ell, m) = lm
    t = 0.02
    truth = Y(ell, m, t * a + b) / np.linalg.norm(t * a + b) ** power
    assert sum(
        t**n * harmonic_sum(c.omega(n, ell, m, power), m, a, b) for n in range(9)
    ) == pytest.approx(truth, abs=1e-10)
    assert c.phi(3, ell, m) == c.omega(3, ell, m, 0)


@given(st.integers(0, 6), st.integers(0, 3), directions, directions)
def test_the_legendre_shift_theorems_sum_to_the_shifted_polynomial(ell, power, a, b):
    t = 0.02
    truth = eval_legendre(ell, a @ oracle.unit(t * a + b)) / np.linalg.norm(t * a + b) ** power
    assert sum(
        t**n * legendre_sum(c.h(n, power, ell), ell, a @ b) for n in range(9)
    ) == pytest.approx(truth, abs=1e-10)


@given(directions, directions)
def test_the_generalised_theorem_sums_to_its_product(a, b):
    t = 0.02
    (alpha, J1, J2, m, M) = (2, 2, 3, 1, -1)
    truth = (t / np.linalg.norm(t * a + b)) ** alpha * Y(J1, M, a) * Y(J2, m - M, t * a + b)
    total = sum(
        t ** (alpha + n) * harmonic_sum(c.Omega(n, alpha, J1, J2, m, M), m, a, b) for n in range(8)
    )
    assert total == pytest.approx(truth, abs=1e-13)


@given(harmonics, directions, directions)
def test_the_bisector_series_sums_to_the_harmonic(lm, a, step):
    (ell, m) = lm
    b = oracle.unit(a + 0.2 * step)
    assert sum(harmonic_sum(c.B(n, ell, m), m, a, b) for n in range(7)) == pytest.approx(
        Y(ell, m, a + b), abs=1e-10
    )


@given(st.integers(1, 8), st.integers(0, 12))
def test_the_sum_rule(alpha, ell):
    terms = [(2 * J + 1) * value for J, value in c.f(alpha, ell).items()]
    assert abs(sum(terms)) <= 1e-11 * sum(map(abs, terms))


def error(series, order, theta):
    """The errors of Y_4^1 and, for the midpoint, of L_4, for a pair with Delta / 2R = theta."""
    R = oracle.unit(np.array([0.3, -0.5, 0.8]))
    direction = oracle.unit(np.array([0.9, 0.1, 0.2]))
    r1 = R - theta * direction
    r2 = R + theta * direction
    if series == "bisector":
        total = sum(harmonic_sum(c.B(n, 4, 1), 1, r1, r2) for n in range(order + 1))
        return np.array([abs(total - Y(4, 1, oracle.unit(r1) + oracle.unit(r2)))])
    weights = c.hermite_weights(order) if series == "hermite" else np.ones(order + 1)
    harmonic, legendre = (c.Phi, c.F) if series == "even" else (c.phi, c.f)
    total = np.zeros(2, complex)
    for r, d in [(r1, direction), (r2, -direction)]:
        for n, w in enumerate(weights):
            terms = (
                harmonic_sum(harmonic(n, 4, 1), 1, d, r),
                legendre_sum(legendre(n, 4), 4, d @ oracle.unit(r)),
            )
            total += w / 2 * (theta / np.linalg.norm(r)) ** n * np.array(terms)
    return abs(total - [Y(4, 1, R), eval_legendre(4, direction @ R)])


@pytest.mark.parametrize(
    "series, order, rate",
    [
        ("taylor", 0, 2),
        ("taylor", 2, 4),
        ("taylor", 4, 6),
        ("even", 2, 4),
        ("even", 4, 6),
        ("hermite", 1, 4),
        ("hermite", 2, 6),
        ("hermite", 3, 8),
        ("bisector", 0, 2),
        ("bisector", 1, 4),
        ("bisector", 2, 6),
    ],
)
def test_the_rate_at_which_the_error_falls(series, order, rate):
    assert np.log2(error(series, order, 0.04) / error(series, order, 0.02)) == pytest.approx(
        rate, abs=0.15
    )


def scaled(factor, terms):
    return pytest.approx({key: factor * value for key, value in terms.items()})


def test_the_papers_midpoint_example():
    first = {
        (1, 1, 1): 3 * sqrt(7),
        (1, 3, 1): 2 * sqrt(3),
        (1, 1, 0): 3 * sqrt(7),
        (1, 3, 0): -4 * sqrt(2),
        (1, 3, -1): 2 * sqrt(10),
    }
    second = {
        (2, 0, 1): 21,
        (2, 2, 1): -6 * sqrt(5),
        (2, 4, 1): -32,
        (0, 2, 0): -105,
        (2, 2, 0): -6 * sqrt(5),
        (2, 2, 2): 6 * sqrt(30),
        (2, 2, -1): 6 * sqrt(30),
        (2, 4, 2): 8 * sqrt(5),
        (2, 4, 0): 8 * sqrt(30),
        (2, 4, -1): -16 * sqrt(10),
        (2, 4, -2): 8 * sqrt(35),
    }
    assert c.phi(0, 2, 1) == pytest.approx({(0, 2, 0): sqrt(4 * pi)})
    assert c.phi(1, 2, 1) == scaled(sqrt(4 * pi / 105), first)
    assert c.phi(2, 2, 1) == scaled(sqrt(4 * pi) / 105, second)
    assert c.Phi(2, 2, 1) == scaled(-sqrt(4 * pi) / 105, second)


def test_the_papers_bisector_example():
    def with_mirror(terms):
        return {**terms, **{(j2, j1, 1 - M): value for (j1, j2, M), value in terms.items()}}

    first = {
        (2, 0, 1): 35,
        (3, 1, 2): 5 * sqrt(42),
        (1, 1, 1): 21 * sqrt(15),
        (3, 1, 1): -2 * sqrt(210),
        (3, 1, 0): 3 * sqrt(35),
        (2, 2, 2): 7 * sqrt(30),
        (2, 2, 1): -7 * sqrt(5),
    }
    assert c.B(0, 2, 1) == scaled(sqrt(pi) / 6, with_mirror({(2, 0, 1): 3, (1, 1, 1): sqrt(15)}))
    assert c.B(1, 2, 1) == scaled(sqrt(pi) / 420, with_mirror(first))


@pytest.mark.parametrize(
    "function, alpha, ell, factor, terms",
    [
        (c.f, 1, 2, 6 / 5, {1: 1, 3: -1}),
        (c.f, 2, 2, 1 / 35, {0: 7, 2: -55, 4: 48}),
        (c.f, 3, 2, -4 / 105, {1: 9, 3: -49, 5: 40}),
        (c.f, 4, 2, 1 / 385, {0: 11, 2: 165, 4: -816, 6: 640}),
        (c.F, 4, 2, 1 / 77, {0: 11, 2: 165, 4: -816, 6: 640}),
        (c.F, 2, 4, -10 / 77, {2: 11, 4: -39, 6: 28}),
        (c.F, 4, 4, -5 / 9009, {0: 143, 2: 4420, 4: -52083, 6: 110240, 8: -62720}),
    ],
)
def test_the_papers_legendre_examples(function, alpha, ell, factor, terms):
    assert {
        J: value * (2 * J + 1) / (2 * ell + 1) for J, value in function(alpha, ell).items()
    } == scaled(factor, terms)


@pytest.mark.parametrize("ell, m", [(2, 1), (4, -3), (4, 0)])
def test_euler_numbers_solve_the_papers_recursion(ell, m):
    harmonic = {}
    legendre = {}
    for alpha in (2, 4, 6):
        harmonic[alpha] = Counter({key: -value for key, value in c.phi(alpha, ell, m).items()})
        legendre[alpha] = Counter({J: -value for J, value in c.f(alpha, ell).items()})
        for lower in range(2, alpha, 2):
            for (J1, J2, M), value in harmonic[lower].items():
                harmonic[alpha].subtract(
                    {
                        key: value * x
                        for key, x in c.Omega(alpha - lower, lower, J1, J2, m, M).items()
                    }
                )
            for S, value in legendre[lower].items():
                legendre[alpha].subtract(
                    {J: value * x for J, x in c.h(alpha - lower, lower, S).items()}
                )
        for recursion, closed in [
            (harmonic[alpha], c.Phi(alpha, ell, m)),
            (legendre[alpha], c.F(alpha, ell)),
        ]:
            assert {
                key: value for key, value in recursion.items() if abs(value) > 1e-8
            } == pytest.approx(closed)


@given(st.integers(0, 8), st.integers(0, 10**6))
def test_hermite_weights_give_the_midpoint_of_any_polynomial_of_twice_the_order(order, seed):
    p = np.polynomial.Polynomial(np.random.default_rng(seed).normal(size=2 * order + 2))
    terms = (p(np.polynomial.Polynomial([-1, 1])) + p(np.polynomial.Polynomial([1, -1]))).coef / 2
    assert c.hermite_weights(order) @ terms[: order + 1] == pytest.approx(p(0), abs=1e-9)


def test_bad_indices_are_refused():
    with pytest.raises(ValueError, match="m=3"):
        c.phi(1, 2, 3)
    with pytest.raises(ValueError, match="alpha=-1"):
        c.f(-1, 2)
