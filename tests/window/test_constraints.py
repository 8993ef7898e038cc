"""Integral constraints and evolution against dense traces, to 0.3% of P_0 in every bin."""

import numpy as np
import oracle
import pair_integrals as truth
import pytest
from dense_traces import Nodes, Traces
from node_surveys import (
    CONE,
    DEEP,
    GALAXIES,
    HOLES,
    K_EDGES,
    POLES,
    RANDOMS,
    SLICE,
    correlation,
    distance,
    measure,
    measure_xi,
    multipole_correlation,
    multipole_power,
)
from scipy.spatial.distance import cdist
from surveys import assert_close

# Quasi-random points lack close pairs, which looks like sparseness.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(converged|box .*is smaller|sparse|fingers of God)"
)
KINDS = ["global", "radial"]
POTENTIALS = {45.0: 1.0, 110.0: 1.0}  # Gaussians for linear theory: widths in Mpc/h, and amplitudes


def deep_correlation():
    return correlation(Traces(DEEP, DEEP, "midpoint"))


def fields(traces):
    """xi with no constraint and with each, and then the shot noise that each leaves."""
    xi = correlation(traces)
    of_randoms = traces.lost_noise("global", RANDOMS)
    of_randoms += traces.constrained(traces.noise(GALAXIES) + traces.noise(RANDOMS), None)
    noise = [traces.lost_noise(kind, GALAXIES) + of_randoms for kind in KINDS]
    return [traces.constrained(xi, kind) for kind in [None, *KINDS]] + noise


def assert_constrained(result, expected, tolerance, kinds=KINDS, change_only=False, **options):
    free = expected[0, 0]
    for kind in kinds:
        power, offset = expected[1 + KINDS.index(kind) :: 2]
        matrix = result.window_matrix(K_EDGES, integral_constraint=kind, **options)
        theory = np.concatenate([multipole_power(ell, matrix.theory_x) for ell in POLES])
        found = matrix.matrix @ theory
        if change_only:
            found += expected[0].ravel() - result.window_matrix(K_EDGES).matrix @ theory
        assert_close(found.reshape(power.shape), power, tolerance, free)
        noise = matrix.offset.reshape(power.shape).copy()
        noise[0] += result.attrs["shotnoise"]
        assert_close(noise, offset, tolerance, result.attrs["shotnoise"])
        assert np.max(abs(power - expected[0]) / free) > 0.05


def exact_spectrum(nodes, los, stored):
    """A result, and what is expected of it."""

    def dense(edges):
        traces = Traces(nodes, nodes, los)
        return [traces.power(fields(traces), edges, POLES).real]

    result, pairs = measure(nodes, los=los)
    return result, pairs * stored(dense, result.edges)[0]


def test_both_constraints_of_an_exact_spectrum_slice(stored):
    assert_constrained(*exact_spectrum(SLICE, "midpoint", stored), 3e-3)


def test_both_constraints_of_an_exact_spectrum_holes(stored, light):
    assert_constrained(*exact_spectrum(HOLES, "bisector", stored), 3e-3 * light, regions="PHOTSYS")


@pytest.mark.parametrize("los", ["bisector", "midpoint"])
def test_a_series_follows_its_own_modes(los, light, stored):
    poles = POLES if los == "bisector" else [0, 2]

    def dense(box, edges):
        traces = Traces(CONE, CONE, los)
        modes = oracle.mesh_modes(box, [16] * 3, edges)
        each = fields(traces)
        if los == "bisector":
            on_modes = traces.power_on_modes(each, *modes, order=1)
        else:
            on_modes = traces.midpoint_power_on_modes(each, *modes)
        return on_modes, traces.power(each, edges, poles).real

    result, pairs = measure(CONE, poles, los=los, order=1, Nmesh=16, kmin=0.012, kmax=0.037)
    expected, smooth = pairs * np.array(stored(dense, result.attrs["BoxSize"], result.edges))
    assert_constrained(result, expected, 3e-3 * light, ["radial"], change_only=True)
    assert np.max(abs(expected[2] - expected[0] - smooth[2] + smooth[0]) / expected[0, 0]) > 0.02


def linear_correlation(traces, ends):
    """By differences of Gaussian potentials. Each end has b, f, alpha, D and a further bias.

    The further bias multiplies (30 k)^2.
    """

    def stencil(position, b, f, alpha, growth, further):
        r, h = distance(position), 0.5
        outwards = position / r[:, None]
        D = growth(r)
        yield position, D * -2 * f(r) / h**2, D * b(r), D * further(r)
        for side in (-1, 1):
            yield (
                position + side * h * outwards,
                D * f(r) * (1 + side * alpha * h / r / 2) / h**2,
                0 * r,
                0 * r,
            )

    def laplacian(polynomial, w):
        """Of that polynomial in s^2 times the Gaussian of width ``w``, in the same form."""
        x = np.polynomial.Polynomial([0, 1])
        slope = polynomial.deriv() - polynomial / (2 * w**2)
        return 6 * slope + 4 * x * (slope.deriv() - slope / (2 * w**2))

    total = 0
    scales = [1, 1, -(30**2)]
    for w, amplitude in POTENTIALS.items():
        derivatives = [np.polynomial.Polynomial([amplitude * w / (2 * np.pi) ** 1.5])]
        while len(derivatives) < 5:
            derivatives.append(laplacian(derivatives[-1], w))
        for x1, *c1 in stencil(traces.first.position, *ends[0]):
            for x2, *c2 in stencil(traces.second.position, *ends[1]):
                square = cdist(x1, x2, "sqeuclidean")
                terms = sum(
                    np.outer(scales[i] * c1[i], scales[j] * c2[j]) * derivatives[i + j](square)
                    for i in range(3)
                    for j in range(3)
                    if c1[i].any() and c2[j].any()
                )
                total = total + terms * np.exp(-square / (2 * w**2))
    return total.ravel()


def test_two_evolving_tracers_with_a_scale_dependent_bias(stored, light):
    inner = Nodes([((150, 215), (-10, 40), 12, 10, 0)], (230, 380), 9)
    result, pairs = measure(inner, [0, 1, 2], second=CONE, los="endpoint")

    def line(start, slope=0):
        return lambda r: start + slope * r / 1000

    ends = [
        (line(1, 3), line(0.9, -0.5), 2.0, line(1.3, -1), line(0, 1)),
        (line(1), line(0.7), 1.0, line(1.3, -1), line(0)),
    ]

    def dense(edges):
        traces = Traces(inner, CONE, "endpoint")
        xi = linear_correlation(traces, ends)
        return traces.power([traces.constrained(xi, k) for k in (None, "radial")], edges, [0, 1, 2])

    free, expected = pairs * np.array(stored(dense, result.edges))
    k = 0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)
    b, f, alpha, growth, further = zip(*ends)
    matrix = result.linear_matrix(
        K_EDGES,
        b,
        f,
        alpha,
        growth=growth,
        scale_dependent_bias=(further, (30 * k) ** 2),
        integral_constraint="radial",
    )
    power = sum(a * (w * k) ** 4 * np.exp(-((w * k) ** 2) / 2) for w, a in POTENTIALS.items())
    found = matrix.matrix @ power
    assert_close(found.reshape(3, -1), expected, 3e-3 * light, abs(free[0]))
    assert not matrix.offset.any() and np.max(abs(expected[1] - free[1]) / abs(free[0])) > 0.01


def test_the_radial_constraint_of_a_correlation_function(light, stored):
    edges = np.array([40.0, 80, 120, 160])
    result = measure_xi(CONE, edges, cellsize=10)
    matrix = result.window_matrix(np.arange(0, 800, 2.0), integral_constraint="radial")
    free = result.window_matrix(matrix.theory_edges)
    theory = np.concatenate([multipole_correlation(ell, matrix.theory_x) for ell in POLES])

    def dense(edges):
        # The nodes' pairs cannot resolve a bin's edges. But the change in xi is made of smooth
        # means, which can be interpolated to any pair.
        pairs = truth.Pairs(truth.Block(*CONE.tiles[0][:2], CONE.r), reach=edges[-1], bits=18)
        values = DEEP.radial_change(deep_correlation(), pairs.r1, pairs.r2)
        return [truth.expected_correlation(pairs, values, edges).ravel()]

    (expected,) = stored(dense, edges)
    scale = abs(free.matrix @ theory).max()
    assert_close((matrix.matrix - free.matrix) @ theory, expected, 3e-3 * light, scale)
    assert abs(expected).max() > 0.1 * scale


def test_a_cut_on_angles_takes_the_constrained_pairs(light, stored):
    cut, weight = measure(CONE, los="midpoint", theta_cut=3)
    whole, left = (
        each.window_matrix(K_EDGES, integral_constraint="radial") for each in (cut.uncut(), cut)
    )
    theory = np.concatenate([multipole_power(ell, whole.theory_x) for ell in POLES])

    def integral(edges):
        pairs = truth.Pairs(truth.Block(*CONE.tiles[0][:2], CONE.r), reach=205, bits=21)
        close = ~pairs.apart(3)
        pairs.r1, pairs.r2, pairs.s, pairs.weight = (
            each[close] for each in (pairs.r1, pairs.r2, pairs.s, pairs.weight)
        )
        xi = sum(
            multipole_correlation(ell, pairs.s) * oracle.legendre(ell, pairs.mu("midpoint"))
            for ell in POLES
        )
        change = DEEP.radial_change(deep_correlation(), pairs.r1, pairs.r2)
        return [pairs.exact_power(x, edges, "midpoint", POLES).real for x in (xi + change, change)]

    expected, of_change = weight / CONE.number.sum() * np.array(stored(integral, cut.edges))
    scale = (cut.uncut().window_matrix(K_EDGES).matrix @ theory)[:3]
    assert_close(((whole.matrix - left.matrix) @ theory).reshape(3, -1), expected, 3e-3, scale)
    assert np.max(abs(of_change) / scale) > 3 * 3e-3
