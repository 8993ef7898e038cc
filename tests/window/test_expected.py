"""`expected` and `Accuracy`. test_pair_integrals.py holds the first to an integral over pairs."""

import caps
import numpy as np
import pytest
from surveys import COSMO, assert_close, block, sky

import beyondyamamoto as by

pytestmark = pytest.mark.filterwarnings(caps.QUIET, "ignore:.*(fingers of God|cut on angles is)")
WIDTH = 40.0  # of a Gaussian xi, whose transform is known
EDGES = np.array([0.012, 0.028, 0.044])


def gaussian(r1, r2, separation):
    return np.exp(-((separation / WIDTH) ** 2) / 2)


def both_caps(measure, **options):
    parts = [caps.cap(caps.NORTH), caps.cap(caps.SOUTH, seed=1, randoms_seed=101)]
    return by.join([measure(part, **options) for part in parts])


@pytest.mark.parametrize("constraint", [False, "radial"])
def test_a_joined_and_cut_spectrum_expects_what_its_window_does(constraint, rough):
    result = both_caps(caps.power, edges=EDGES, theta_cut=1.0)
    options = {"integral_constraint": constraint}
    window = result.window_matrix(np.arange(0, 0.15, 0.0005), [0], **options)
    power = (2 * np.pi) ** 1.5 * WIDTH**3 * np.exp(-((window.theory_x * WIDTH) ** 2) / 2)
    assert_close(result.expected(gaussian, **options), window.matrix @ power, 1e-3)


def test_a_loaded_correlation_function_expects_what_its_window_does(folder, rough):
    catalogs = caps.cap()
    caps.correlation(catalogs).rebin(2).save(folder / "xi.json")
    result = by.load(folder / "xi.json")
    options = {"integral_constraint": "global", "randoms": catalogs[1]}
    window = result.window_matrix(np.arange(0, 900, 0.5), [0], **options)
    expected = window.matrix @ gaussian(0, 0, window.theory_x)
    assert_close(result.expected(gaussian, **options), expected, 1e-3)


@pytest.mark.parametrize(
    "function, error, message",
    [
        ([1.0, 2.0], TypeError, "must be a function"),
        (lambda r1, r2, s: np.ones(3), ValueError, "a real number for each pair"),
        (lambda r1, r2, s: 1j * s, ValueError, "a real number for each pair"),
        (lambda r1, r2, s: np.where(s < 100, 1, np.nan), ValueError, "is not finite"),
    ],
)
def test_a_bad_function_is_refused(function, error, message, rough):
    with pytest.raises(error, match=message):
        caps.power(caps.cap(), EDGES).expected(function)


def test_an_accuracy_is_an_argument_or_a_block_and_is_checked():
    def matrix(**options):
        return caps.power(caps.cap(), EDGES).window_matrix([0, 0.03, 0.1], [0], **options).matrix

    few = by.Accuracy(pairs=2e4)
    with few:
        in_block = matrix()
    np.testing.assert_array_equal(in_block, matrix(accuracy=few))
    assert not np.array_equal(in_block, matrix())
    assert_close(in_block, matrix(), 0.05)
    with pytest.raises(ValueError, match="pairs=0 must be"):
        by.Accuracy(pairs=0)
    with pytest.raises(TypeError, match="must be a beyondyamamoto.Accuracy"):
        matrix(accuracy=0.01)


def test_the_matrix_from_power_to_a_correlation_function_is_a_hankel_transform(light, folder):
    data, randoms, other = (sky(block(seed, 2000)) for seed in range(3))
    options = {"data2": other, "poles": [0, 1, 2], "count_below": np.inf, "norm": 1}
    xi = by.PairwiseFFT2PCF("1d", data, randoms, [20, 35, 50, 80], COSMO, **options)
    width, poles = 20.0, [2, 0, 1]
    from_power = xi.window_matrix(np.linspace(0, 0.7, 701), poles, from_power=True)
    from_xi = xi.window_matrix(np.arange(0, 100, 0.25), poles)

    # (k w)^l exp(-k^2 w^2 / 2) and (s / w)^l exp(-s^2 / 2 w^2) are a pair, but for (-i)^l.
    k, s = from_power.theory_x * width, from_xi.theory_x / width
    power = [(2 * np.pi * width**2) ** 1.5 * k**ell * np.exp(-(k**2) / 2) for ell in poles]
    correlation = [(-1) ** (ell // 2) * s**ell * np.exp(-(s**2) / 2) for ell in poles]
    from_power.save(folder / "matrix.json")
    opened = by.load(folder / "matrix.json")
    assert opened.theory_is_power and not from_xi.theory_is_power
    assert_close(opened.matrix @ np.ravel(power), from_xi.matrix @ np.ravel(correlation), 1e-3)
