"""Window and linear matrices against an independent integral over pairs, to 0.3% of P_0."""

from functools import lru_cache

import numpy as np
import oracle
import pair_integrals as truth
import pytest
from scipy.special import eval_legendre
from surveys import COSMO, assert_close, block, fkp, sky

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower, load

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|is NaN in|box .*is smaller)")
CONE = truth.Block(ra=(130, 230), dec=(-40, 50), r=(100, 330))
SLICE = truth.Block(ra=(150, 210), dec=(0, 1.5), r=(400, 900))
K_EDGES = np.arange(0, 0.6, 0.001)
POLES = [0, 2, 4]
COARSE_ENDPOINT = {"los": "endpoint", "order": "exact", "tolerance": 0.1}


@lru_cache(maxsize=None)
def pairs_of(shape):
    return truth.Pairs(shape, reach=450, bits=23 if shape is SLICE else 20)


@lru_cache(maxsize=None)
def survey(shape, even=False, seed=0):
    """The matrices depend on the data only through their number."""
    randoms = block(seed + 1, 250000, **shape.limits, even=even)
    return fkp(block(seed, 2000, **shape.limits), randoms, nbar=2000 / shape.volume)


def measure(shape, poles=POLES, even=False, Nmesh=12, kmax=0.141, dk=0.02, **options):
    # The mesh is far too coarse for these bins, and the measurement itself is not looked at.
    with pytest.warns(match="Nyquist"):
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


def theory_and_xi(pairs, los, poles=POLES):
    k = 0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)
    xi = sum(
        truth.multipole_correlation(ell, pairs.s) * eval_legendre(ell, pairs.mu(los))
        for ell in poles
    )
    return np.concatenate([truth.multipole_power(ell, k) for ell in poles]), xi


def assert_expected(matrix, theory, expected):
    assert_close((matrix.matrix @ theory).reshape(expected.shape), expected, 3e-3, abs(expected[0]))


def test_the_window_matrix_of_an_exact_spectrum_with_even_randoms_and_a_cut():
    pairs, los = pairs_of(CONE), "endpoint"
    result = measure(CONE, even=True, los=los, order="exact", theta_cut=1.5)
    theory, xi = theory_and_xi(pairs, los)
    expected = pairs.exact_power(xi, result.edges, los, POLES)
    assert_expected(result.uncut().window_matrix(K_EDGES), theory, expected)

    with pytest.warns(match="cut on angles is about 5.6 Mpc/h wide.* k = 0.71"):
        matrix = result.window_matrix(K_EDGES)
    with_cut = pairs.exact_power(xi * pairs.apart(1.5), result.edges, los, POLES)
    assert_close((matrix.matrix @ theory).reshape(3, -1), with_cut, 3e-3, abs(expected[0]))
    assert np.max(abs(with_cut - expected) / expected[0]) > 0.05


def test_a_cell_offset_and_a_second_field_of_the_same_randoms():
    near = truth.Block(ra=(150, 210), dec=(0, 50), r=(60, 200))
    pairs = truth.Pairs(near, reach=260)
    options = {"second": survey.__wrapped__(near), "norm": 2000**2 / near.volume}
    result = measure(near, Nmesh=8, los="endpoint", order="exact", cell_offset=1, **options)
    theory, xi = theory_and_xi(pairs, "endpoint")
    unmoved = pairs.exact_power(xi, result.edges, "endpoint", POLES)
    pairs.cosines.clear()
    shift = result.attrs["BoxSize"] / result.attrs["Nmesh"]
    pairs.r1, pairs.r2 = pairs.r1 + shift, pairs.r2 + shift
    expected = pairs.exact_power(xi, result.edges, "endpoint", POLES)
    assert_expected(result.window_matrix(K_EDGES), theory, expected)
    assert np.max(abs(unmoved - expected) / expected[0]) > 0.01


def on_modes(shape, kmin, **options):
    """A series in three bins, and the modes that fall in them."""
    result = PairwiseFFTPower(
        survey(shape), POLES, Nmesh=20, kmin=kmin, kmax=kmin + 0.046, dk=0.015, order=6, **options
    )
    return result, oracle.mesh_modes(result.attrs["BoxSize"], [20] * 3, result.edges)


def assert_follows_modes(matrix, result, modes, pairs):
    theory, xi = theory_and_xi(pairs, "bisector")
    expected = pairs.power_on_modes(xi, *modes, "bisector", POLES)
    assert_expected(matrix, theory, expected)
    all_directions = pairs.exact_power(xi, result.edges, "bisector", POLES)
    assert np.max(abs(all_directions - expected) / expected[0]) > 0.05


def test_the_window_matrix_follows_the_modes_of_a_slices_mesh_and_its_cut(folder):
    pairs = pairs_of(SLICE)
    result, modes = on_modes(SLICE, kmin=0.01, theta_cut=0.3)
    whole = result.uncut().window_matrix(K_EDGES)
    assert_follows_modes(whole, result, modes, pairs)

    theory, xi = theory_and_xi(pairs, "bisector")
    k_edges = np.append(K_EDGES, 10)
    theory = np.pad(theory.reshape(3, -1), [(0, 0), (0, 1)]).ravel()
    matrix = result.window_matrix(k_edges)
    uncut = result.uncut().window_matrix(k_edges).matrix @ theory
    removed = pairs.exact_power(xi * ~pairs.apart(0.3), result.edges, "bisector", POLES)
    assert_expected(matrix, theory, uncut.reshape(3, -1) - removed)
    assert np.max(abs(removed) / uncut[:3]) > 0.01

    matrix.save(folder / "matrix.json")
    wide = load(folder / "matrix.json").rebin(3)
    assert_close(wide.matrix @ theory, result.rebin(3).window_matrix(k_edges).matrix @ theory, 1e-4)


def test_two_tracers_with_odd_poles():
    inner = truth.Block(ra=(150, 215), dec=(-20, 40), r=(120, 280))
    pairs = truth.Pairs(inner, CONE, reach=450)
    poles = [0, 1, 2]
    # With this norm a pair of uniform tracers gives the theory itself.
    options = {"second": survey(CONE, seed=2), "norm": 2000**2 / CONE.volume, "order": "exact"}
    result = measure(inner, poles, **options)
    theory, xi = theory_and_xi(pairs, "bisector", poles)
    expected = pairs.exact_power(xi, result.edges, "bisector", poles)
    assert_expected(result.window_matrix(K_EDGES, poles), theory, expected)


@lru_cache(maxsize=None)
def linear_pairs(pairs=None):
    pairs = pairs or truth.Pairs(CONE, reach=550, bits=19)
    end = (1.5, 0.9, lambda r: 2.0)
    return pairs, truth.linear_correlation(pairs.r1, pairs.r2, end, end)


def test_the_linear_matrix_on_a_cones_modes():
    result, modes = on_modes(CONE, kmin=0.015)
    pairs, xi = linear_pairs()
    expected = pairs.power_on_modes(xi, *modes, "bisector", POLES)
    matrix = result.linear_matrix(K_EDGES, bias=1.5, growth_rate=0.9, alpha=2)
    power = truth.linear_power(matrix.theory_x)
    assert_expected(matrix, power, expected)


def test_the_samplers_noise_in_an_endpoint_linear_matrix():
    """Its terms in alpha are odd in the pair's two ends, and are the noisiest that there are."""
    with pytest.warns(match="Nyquist"):
        result = PairwiseFFTPower(
            survey(CONE), [0, 2], Nmesh=12, edges=[0.08, 0.1, 0.12], **COARSE_ENDPOINT
        )
    pairs, xi = linear_pairs()
    expected = pairs.exact_power(xi, result.edges, "endpoint", [0, 2])
    matrix = result.linear_matrix(K_EDGES, bias=1.5, growth_rate=0.9, alpha=2)
    found = (matrix.matrix @ truth.linear_power(matrix.theory_x)).reshape(expected.shape)
    assert_close(found, expected, 1.5e-3, abs(expected[0]))


def test_both_matrices_of_a_correlation_function():
    edges = np.arange(20.0, 121, 20)
    data, randoms = (
        sky(block(seed, n, **CONE.limits, even=True)) for seed, n in enumerate([500, 250000])
    )
    cut = PairwiseFFT2PCF(
        "1d", data, randoms, edges, COSMO, cellsize=5, tolerance=0.01, theta_cut=1
    )
    result = cut.uncut()
    pairs = truth.Pairs(CONE, reach=edges[-1], bits=23)
    matrix = result.window_matrix(np.arange(10, 130.1, 0.5), poles=[0, 2, 4, 6])
    values = {
        ell: truth.multipole_correlation(min(ell, 4), matrix.theory_x) for ell in (0, 2, 4, 6)
    }
    xi = sum(
        truth.multipole_correlation(min(ell, 4), pairs.s) * eval_legendre(ell, pairs.mu("midpoint"))
        for ell in values
    )
    expected = truth.expected_correlation(pairs, xi, edges)
    theory = np.concatenate(list(values.values()))
    assert_close(matrix.matrix @ theory, expected.ravel(), 3e-3)
    with_cut = truth.expected_correlation(pairs, xi, edges, kept=pairs.apart(1))
    matrix = cut.window_matrix(matrix.theory_edges, poles=[0, 2, 4, 6])
    assert_close(matrix.matrix @ theory, with_cut.ravel(), 3e-3)
    assert abs(with_cut - expected).max() > 0.01 * abs(expected).max()

    matrix = result.linear_matrix(np.append(K_EDGES, 5), 1.5, 0.9, alpha=2)
    expected = truth.expected_correlation(
        *linear_pairs(truth.Pairs(CONE, reach=edges[-1], bits=21)), edges
    )
    assert_close(matrix.matrix @ truth.linear_power(matrix.theory_x), expected.ravel(), 3e-3)
