"""The lowest bins against dense traces: each error bar to 3%, and each correlation to 0.03."""

import numpy as np
import oracle
import pytest
from dense_traces import Nodes, Traces
from node_surveys import (
    GALAXIES,
    HOLES,
    K_EDGES,
    POLES,
    RANDOMS,
    SLICE,
    correlation,
    measure,
    measure_xi,
    multipole_power,
)
from surveys import assert_covariance

from beyondyamamoto.accuracy import Accuracy

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|box .*is smaller|sparse)")
CONE = Nodes([((130, 230), (-20, 40), 19, 12, 0)], (200, 400), 8)
K = 0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)
AMPLITUDE = 4e4  # as high as leaves the slice's total power positive
THEORY = AMPLITUDE * np.array([multipole_power(ell, K) for ell in POLES])


@pytest.fixture(autouse=True)
def smaller_samples(accuracy):
    accuracy(nodes=1000, pairs=2e6, overlap_pairs=2e6)


def dense(traces, kernels, kinds):
    return list(
        traces.covariance(kernels, AMPLITUDE * correlation(traces), [GALAXIES, RANDOMS], kinds)
    )


def over_directions(nodes, los, poles, kinds):
    def oracle_of(edges):
        traces = Traces(nodes, nodes, los)
        return dense(traces, list(traces.power_kernels(edges, poles)), kinds)

    return oracle_of


def assert_traces(result, each, kinds, scale=1, **options):
    for kind, expected in zip(kinds, each):
        found = result.gaussian_covariance(K_EDGES, THEORY, integral_constraint=kind, **options)
        assert_covariance(found.matrix, scale**2 * expected)
    return np.sqrt([np.diag(expected) for expected in each])


def test_an_exact_spectrum_on_a_cone_with_each_constraint(stored):
    result, pairs = measure(CONE, kmin=0.002, kmax=0.0321, dk=0.01)
    kinds = [False, "global", "radial"]
    each = stored(over_directions(CONE, "bisector", POLES, kinds), result.edges)
    free, one_mean, radial = assert_traces(result, each, kinds, pairs)
    assert one_mean[0] < 0.8 * free[0] and radial[-1] < 0.9 * one_mean[-1]


def test_a_series_on_a_slice_has_its_own_modes(stored, accuracy):
    accuracy(nodes=Accuracy.nodes)

    def on_modes(box, edges):
        traces = Traces(SLICE, SLICE, "bisector")
        kernels = traces.kernels_on_modes(*oracle.mesh_modes(box, [20] * 3, edges), 2)
        return dense(traces, kernels, ["radial"]) + over_directions(
            SLICE, "bisector", [4], ["radial"]
        )(edges)

    result, pairs = measure(SLICE, order=2, kmin=0.004, kmax=0.0311, dk=0.009)
    expected, other = stored(on_modes, result.attrs["BoxSize"], result.edges)
    (own,) = assert_traces(result, [expected], ["radial"], pairs)
    assert np.max(abs(np.sqrt(np.diag(other)) / own[-3:] - 1)) > 0.3


def test_weights_holes_regions_and_the_endpoints_dipole(stored):
    result, pairs = measure(HOLES, [0, 1, 2], los="endpoint", kmax=0.029)
    each = stored(over_directions(HOLES, "endpoint", [0, 1, 2], ["radial"]), result.edges)
    assert_traces(result, each, ["radial"], pairs, regions="PHOTSYS")


def test_a_bin_that_is_too_wide_for_the_nodes(accuracy, stored):
    accuracy(nodes=250)
    result, pairs = measure(CONE, [0, 2], kmin=0, kmax=0.051, dk=0.05)
    each = stored(over_directions(CONE, "bisector", [0, 2], ["global"]), result.edges)
    assert_traces(result, each, ["global"], pairs)


def test_a_correlation_function(accuracy, stored):
    # With half the nodes, the radial errors are 2% too small. The usual sampling leaves noise of
    # 0.015 in one correlation, which is too much to test it to 0.03.
    accuracy(nodes=Accuracy.nodes, variance_noise=0.006)

    def scattered(edges, solved):
        nodes = CONE.scattered(2500, 16)
        traces = Traces(nodes, nodes, "midpoint")
        return dense(traces, traces.correlation_kernels(edges, solved)[:3], [False, "radial"])

    edges = np.array([60.0, 120, 180])
    result = measure_xi(CONE, edges, cellsize=5)  # which smooths the edges, as the traces do not
    each = stored(scattered, edges, result.attrs["solved_poles"])
    free, radial = assert_traces(result, each, [False, "radial"])
    assert np.max(radial / free) < 0.95
