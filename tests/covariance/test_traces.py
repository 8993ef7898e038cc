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
from surveys import assert_close

from beyondyamamoto.results.views import measurement_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|box .*is smaller|sparse)")
CONE = Nodes([((130, 230), (-20, 40), 19, 12, 0)], (200, 400), 8)
K = 0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)
AMPLITUDE = 4e4  # as high as leaves the slice's total power positive
THEORY = AMPLITUDE * np.array([multipole_power(ell, K) for ell in POLES])


@pytest.fixture(autouse=True)
def fewer_nodes(monkeypatch):
    monkeypatch.setattr("beyondyamamoto.covariance.assemble._MOST_NODES", 1000)


def assert_traces(result, traces, kernels, kinds, scale=1, **options):
    xi = AMPLITUDE * correlation(traces)
    each = list(traces.covariance(kernels, xi, [GALAXIES, RANDOMS], kinds))
    for kind, expected in zip(kinds, each):
        found = result.gaussian_covariance(K_EDGES, THEORY, integral_constraint=kind, **options)
        errors = np.sqrt(np.diag(expected))
        assert_close(found.error.ravel(), scale * errors, 0.03, scale * errors)
        correlations = found.matrix / np.outer(found.error, found.error)
        assert_close(correlations, expected / np.outer(errors, errors), 0.03, 1)
        assert np.array_equal(found.matrix, found.matrix.T)
        np.linalg.cholesky(found.matrix)
    return np.sqrt([np.diag(expected) for expected in each])


def test_an_exact_spectrum_on_a_cone_with_each_constraint():
    result, pairs = measure(CONE, kmin=0.002, kmax=0.0321, dk=0.01)
    traces = Traces(CONE, CONE, "bisector")
    kernels = list(traces.power_kernels(result.edges, POLES))
    free, one_mean, radial = assert_traces(
        result, traces, kernels, [False, "global", "radial"], pairs
    )
    assert one_mean[0] < 0.8 * free[0] and radial[-1] < 0.9 * one_mean[-1]


def test_a_series_on_a_slice_has_its_own_modes():
    bins = {"kmin": 0.004, "kmax": 0.0311, "dk": 0.009}
    result, pairs = measure(SLICE, order=2, **bins)
    traces = Traces(SLICE, SLICE, "bisector")
    modes = oracle.mesh_modes(result.attrs["BoxSize"], [20] * 3, result.edges)
    (own,) = assert_traces(result, traces, traces.kernels_on_modes(*modes, 2), ["radial"], pairs)
    over_directions = list(traces.power_kernels(result.edges, [4]))
    (other,) = traces.covariance(
        over_directions, AMPLITUDE * correlation(traces), [GALAXIES], ["radial"]
    )
    assert np.max(abs(np.sqrt(np.diag(other)) / own[-3:] - 1)) > 0.3


def test_weights_holes_regions_and_the_endpoints_dipole():
    result, pairs = measure(HOLES, [0, 1, 2], los="endpoint", kmax=0.029)
    traces = Traces(HOLES, HOLES, "endpoint")
    kernels = list(traces.power_kernels(result.edges, [0, 1, 2]))
    assert_traces(result, traces, kernels, ["radial"], pairs, regions="PHOTSYS")


def test_a_bin_that_is_too_wide_for_the_nodes(monkeypatch):
    monkeypatch.setattr("beyondyamamoto.covariance.assemble._MOST_NODES", 250)
    result, pairs = measure(CONE, [0, 2], kmin=0, kmax=0.051, dk=0.05)
    traces = Traces(CONE, CONE, "bisector")
    kernels = list(traces.power_kernels(result.edges, [0, 2]))
    assert_traces(result, traces, kernels, ["global"], pairs)


def test_a_correlation_function():
    edges = np.array([60.0, 120, 180])
    nodes = CONE.scattered(2500, 16)
    traces = Traces(nodes, nodes, "midpoint")
    result = measure_xi(CONE, edges, cellsize=5)  # which smooths the edges, as the traces do not
    kernels = traces.correlation_kernels(edges, measurement_of(result).bins.poles)
    free, radial = assert_traces(result, traces, kernels[:3], [False, "radial"])
    assert np.max(radial / free) < 0.95
