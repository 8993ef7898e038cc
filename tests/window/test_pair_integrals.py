"""Window and linear matrices against an independent integral over pairs, to 0.3% of P_0."""

from contextlib import nullcontext
from functools import lru_cache

import numpy as np
import oracle
import pair_integrals as truth
import pytest
from scipy.special import eval_legendre
from surveys import COSMO, assert_close, block, fkp, sky

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower, load

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(converged|is NaN in|box .*is smaller|fingers of God)"
)
CONE = truth.Block(ra=(130, 230), dec=(-40, 50), r=(100, 330))
SLICE = truth.Block(ra=(150, 210), dec=(0, 1.5), r=(400, 900))
K_EDGES = np.arange(0, 0.6, 0.001)
POLES = [0, 2, 4]
COARSE_ENDPOINT = {"los": "endpoint", "order": "exact", "tolerance": 0.1}


def pairs_of(shape):
    return truth.Pairs(shape, reach=450, bits=23 if shape is SLICE else 20)


@lru_cache(maxsize=None)
def survey(shape, even=False, seed=0):
    """The matrices depend on the data only through their number."""
    randoms = block(seed + 1, 250000, **shape.limits, even=even)
    return fkp(block(seed, 2000, **shape.limits), randoms, nbar=2000 / shape.volume)


def measure(shape, poles=POLES, even=False, Nmesh=12, kmax=0.141, dk=0.02, **options):
    # The mesh is far too coarse for a series in these bins, but the measurement is not looked at.
    with nullcontext() if options.get("order") == "exact" else pytest.warns(match="Nyquist"):
        return PairwiseFFTPower(
            survey(shape, even),
            poles,
            Nmesh=Nmesh,
            kmin=0.02,
            kmax=kmax,
            dk=dk,
            tolerance=0.1,
            **options,
        )


def multipoles(poles=POLES):
    k = 0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)
    return np.concatenate([truth.multipole_power(ell, k) for ell in poles])


def correlation(pairs, los, poles=POLES):
    return sum(
        truth.multipole_correlation(min(ell, 4), pairs.s) * eval_legendre(ell, pairs.mu(los))
        for ell in poles
    )


def assert_expected(matrix, theory, expected, noise=1):
    found = (matrix.matrix @ theory).reshape(expected.shape)
    assert_close(found, expected, 3e-3 * noise, abs(expected[0]))


def assert_any_function(result, poles, expected, noise):
    """The same theory of multipoles about the bisector, as a function of a pair's triangle."""

    def xi(r1, r2, s):
        mu = (r2 - r1) / s * np.sqrt(((r1 + r2) ** 2 - s**2).clip(0) / (4 * r1 * r2))
        return sum(truth.multipole_correlation(ell, s) * eval_legendre(ell, mu) for ell in poles)

    assert_close(
        result.expected(xi).reshape(expected.shape), expected, 3e-3 * noise, abs(expected[0])
    )


def test_the_window_matrix_of_an_exact_spectrum_with_even_randoms_and_a_cut(stored, light):
    def integrals(edges):
        pairs = pairs_of(CONE)
        xi = correlation(pairs, "endpoint")
        return [pairs.exact_power(x, edges, "endpoint", POLES) for x in (xi, xi * pairs.apart(1.5))]

    result = measure(CONE, even=True, los="endpoint", order="exact", theta_cut=1.5)
    expected, with_cut = stored(integrals, result.edges)
    assert_expected(result.uncut().window_matrix(K_EDGES), multipoles(), expected, light)

    with pytest.warns(match="cut on angles is about 5.6 Mpc/h wide.* k = 0.72"):
        matrix = result.window_matrix(K_EDGES)
    assert_close(
        (matrix.matrix @ multipoles()).reshape(3, -1), with_cut, 3e-3 * light, abs(expected[0])
    )
    assert np.max(abs(with_cut - expected) / expected[0]) > 0.05


def test_a_cell_offset_and_a_second_field_of_the_same_randoms(stored, light):
    near = truth.Block(ra=(150, 210), dec=(0, 50), r=(60, 200))

    def integrals(edges, shift):
        pairs = truth.Pairs(near, reach=260)
        xi = correlation(pairs, "endpoint")
        unmoved = pairs.exact_power(xi, edges, "endpoint", POLES)
        pairs.cosines.clear()
        pairs.r1, pairs.r2 = pairs.r1 + shift, pairs.r2 + shift
        return unmoved, pairs.exact_power(xi, edges, "endpoint", POLES)

    options = {"second": survey.__wrapped__(near), "norm": 2000**2 / near.volume}
    result = measure(near, Nmesh=8, los="endpoint", order="exact", cell_offset=1, **options)
    shift = result.attrs["BoxSize"] / result.attrs["Nmesh"]
    unmoved, expected = stored(integrals, result.edges, shift)
    assert_expected(result.window_matrix(K_EDGES), multipoles(), expected)
    assert np.max(abs(unmoved - expected) / expected[0]) > 0.01


def on_modes(shape, kmin, **options):
    """A series in three bins."""
    return PairwiseFFTPower(
        survey(shape), POLES, Nmesh=20, kmin=kmin, kmax=kmin + 0.046, dk=0.015, order=6, **options
    )


@pytest.mark.light
def test_the_window_matrix_follows_the_modes_of_a_slices_mesh_and_its_cut(folder, stored, request):
    def integrals(box, edges):
        pairs = pairs_of(SLICE)
        xi = correlation(pairs, "bisector")
        own = pairs.power_on_modes(xi, *oracle.mesh_modes(box, [20] * 3, edges), "bisector", POLES)
        return own, *(
            pairs.exact_power(x, edges, "bisector", POLES) for x in (xi, xi * ~pairs.apart(0.3))
        )

    result = on_modes(SLICE, kmin=0.01, theta_cut=0.3)
    expected, all_directions, removed = stored(integrals, result.attrs["BoxSize"], result.edges)
    k_edges = np.append(K_EDGES, 10)
    theory = np.pad(multipoles().reshape(3, -1), [(0, 0), (0, 1)]).ravel()
    whole = result.uncut().window_matrix(k_edges)
    assert_expected(whole, theory, expected)
    assert np.max(abs(all_directions - expected) / expected[0]) > 0.05

    matrix = result.window_matrix(k_edges)
    uncut = whole.matrix @ theory
    assert_expected(matrix, theory, uncut.reshape(3, -1) - removed)
    assert np.max(abs(removed) / uncut[:3]) > 0.01

    matrix.save(folder / "matrix.json")
    wide = load(folder / "matrix.json").rebin(3)
    assert_close(wide.matrix @ theory, result.rebin(3).window_matrix(k_edges).matrix @ theory, 1e-4)

    assert_any_function(result.uncut(), POLES, expected, request.getfixturevalue("light"))


def test_two_tracers_with_odd_poles_in_any_order(stored, light):
    inner = truth.Block(ra=(150, 215), dec=(-20, 40), r=(120, 280))
    poles = [0, 1, 2]

    def integral(edges):
        pairs = truth.Pairs(inner, CONE, reach=450)
        return [pairs.exact_power(correlation(pairs, "bisector", poles), edges, "bisector", poles)]

    # With this norm a pair of uniform tracers gives the theory itself.
    options = {"second": survey(CONE, seed=2), "norm": 2000**2 / CONE.volume, "order": "exact"}
    result = measure(inner, poles, **options)
    (expected,) = stored(integral, result.edges)
    for order in [(0, 1, 2), (2, 0, 1)]:
        matrix = result.window_matrix(K_EDGES, order)
        assert matrix.theory_poles == order
        assert_expected(matrix, multipoles(order), expected, light)
    assert_any_function(result, poles, expected, light)


def linear_pairs(reach=550, bits=19):
    pairs = truth.Pairs(CONE, reach=reach, bits=bits)
    end = (1.5, 0.9, lambda r: 2.0)
    return pairs, truth.linear_correlation(pairs.r1, pairs.r2, end, end)


def linear_function(r1, r2, s):
    """The same xi, with the first end on the x axis and the second in the plane z = 0."""
    x, end = (r1**2 + r2**2 - s**2) / (2 * r1), (1.5, 0.9, lambda r: 2.0)
    second = np.column_stack([x, np.sqrt((r2**2 - x**2).clip(0)), 0 * x])
    return truth.linear_correlation(np.outer(r1, [1, 0, 0]), second, end, end)


@pytest.mark.light
def test_the_linear_matrix_on_a_cones_modes(stored, request):
    def integral(box, edges):
        pairs, xi = linear_pairs()
        return [
            pairs.power_on_modes(xi, *oracle.mesh_modes(box, [20] * 3, edges), "bisector", POLES)
        ]

    result = on_modes(CONE, kmin=0.015)
    (expected,) = stored(integral, result.attrs["BoxSize"], result.edges)
    matrix = result.linear_matrix(K_EDGES, bias=1.5, growth_rate=0.9, alpha=2)
    assert_expected(matrix, truth.linear_power(matrix.theory_x), expected)
    tolerance = 3e-3 * request.getfixturevalue("light")
    assert_close(result.expected(linear_function).reshape(3, -1), expected, tolerance, expected[0])


def test_the_samplers_noise_in_an_endpoint_linear_matrix(stored):
    """Its terms in alpha are odd in the pair's two ends, and are the noisiest that there are."""

    def integral(edges):
        pairs, xi = linear_pairs()
        return [pairs.exact_power(xi, edges, "endpoint", [0, 2])]

    result = PairwiseFFTPower(
        survey(CONE), [0, 2], Nmesh=12, edges=[0.08, 0.1, 0.12], **COARSE_ENDPOINT
    )
    (expected,) = stored(integral, result.edges)
    matrix = result.linear_matrix(K_EDGES, bias=1.5, growth_rate=0.9, alpha=2)
    found = (matrix.matrix @ truth.linear_power(matrix.theory_x)).reshape(expected.shape)
    assert_close(found, expected, 1.5e-3, abs(expected[0]))


def test_both_matrices_of_a_correlation_function(stored, light):
    poles = [0, 2, 4, 6]

    def integrals(edges):
        pairs = truth.Pairs(CONE, reach=edges[-1], bits=23)
        xi = correlation(pairs, "midpoint", poles)
        return [
            truth.expected_correlation(pairs, xi, edges),
            truth.expected_correlation(pairs, xi, edges, kept=pairs.apart(1)),
            truth.expected_correlation(*linear_pairs(edges[-1], bits=21), edges),
        ]

    edges = np.arange(20.0, 121, 20)
    expected, with_cut, linear = stored(integrals, edges)
    data, randoms = (
        sky(block(seed, n, **CONE.limits, even=True)) for seed, n in enumerate([500, 250000])
    )
    cut = PairwiseFFT2PCF(
        "1d", data, randoms, edges, COSMO, cellsize=5, tolerance=0.01, theta_cut=1, norm=1
    )
    result = cut.uncut()
    matrix = result.window_matrix(np.arange(10, 130.1, 0.5), poles)
    theory = np.ravel([truth.multipole_correlation(min(ell, 4), matrix.theory_x) for ell in poles])
    assert_close(matrix.matrix @ theory, expected.ravel(), 3e-3 * light)
    matrix = cut.window_matrix(matrix.theory_edges, poles)
    assert_close(matrix.matrix @ theory, with_cut.ravel(), 3e-3 * light)
    assert abs(with_cut - expected).max() > 0.01 * abs(expected).max()

    matrix = result.linear_matrix(np.append(K_EDGES, 5), 1.5, 0.9, alpha=2)
    assert_close(matrix.matrix @ truth.linear_power(matrix.theory_x), linear.ravel(), 3e-3 * light)
    assert_close(result.expected(linear_function), linear.ravel(), 3e-3 * light)
