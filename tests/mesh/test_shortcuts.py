"""What large meshes do differently, forced onto small ones."""

import numpy as np
import oracle
import pytest
from surveys import COSMO, WORLD, assert_close, catalog, cone, fkp, minus, mr19, sky, snapped

import beyondyamamoto as by
from beyondyamamoto.correlation import counts
from beyondyamamoto.mesh import stream, three_sides
from beyondyamamoto.mesh.stream import Stream
from beyondyamamoto.parallel import memory

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(converged|sparse|footprint|wedges|box is smaller)"
)
BINS = {"kmin": 0.01, "kmax": 0.056, "dk": 0.011}
SETS = [snapped(cone(seed, n, 90, 200, 90), 15, 0) for seed, n in enumerate([100, 200] * 2)]


def mesh(data, randoms):
    return fkp(data, randoms).to_mesh(30, 450, [0, 0, 0], resampler="nnb")


@pytest.mark.parametrize(
    "los, cross", [("bisector", False), ("midpoint", False), ("midpoint", True)]
)
def test_combined_products_equal_the_pair_sums(los, cross, accuracy):
    accuracy(mixed_nodes=1)
    sets = [snapped(points, 10, 5) for points in SETS]
    second = dict(zip(["data2", "randoms2"], map(sky, sets[2:]))) if cross else {}
    poles, edges = [1, 2] if cross else [2, 4], np.array([40.0, 60, 90])
    options = {"cellsize": 10, "resampler": "nnb", "norm": 1, "los": los, "poles": poles}
    result = by.PairwiseFFT2PCF("1d", *map(sky, sets[:2]), edges, COSMO, **second, **options)
    fit = next(reversed(three_sides._fits.values()))
    assert len(fit.mixing[1]) < fit.size * (fit.size + 1) / 2
    ends = minus(*sets[:2]), minus(*sets[2:] if cross else sets[:2])
    (pairs,) = oracle.binned(*((p, abs(w)) for p, w in ends), edges, los, 0, cell=10)
    for ell in poles:
        found = result.poles[f"windowed_{ell}"] * 4 * np.pi / 3 * np.diff(edges**3) / (2 * ell + 1)
        assert_close(found, oracle.binned(*ends, edges, los, ell, cell=10)[0], 1e-4, pairs)


def test_mocks_share_one_fit():
    randoms, fits = sky(cone(0, 30000, 200, 300, 60)), []
    for seed in (1, 2):
        data = sky(cone(seed, 500, 200, 300, 60))
        by.PairwiseFFT2PCF("1d", data, randoms, [60, 80], COSMO, cellsize=15, norm=1)
        fits.append(next(reversed(three_sides._fits.values())))
    assert fits[0] is fits[1]


@pytest.mark.parametrize("los, cross", [("bisector", False), ("midpoint", True)])
def test_a_series_in_single_precision_keeps_to_the_pair_sums(los, cross, monkeypatch, accuracy):
    accuracy(shortcut_nodes=1)
    types = []
    start = Stream.__init__
    monkeypatch.setattr(Stream, "__init__", lambda *args: types.append(args[-1]) or start(*args))
    sets = [snapped(cone(seed, n, 130, 210, 90), 15, 0) for seed, n in enumerate([20, 30] * 2)]
    sets[2:] = [(position, 1e-25 * weight) for position, weight in sets[2:]]
    second = mesh(*sets[2:]) if cross else None
    result = by.PairwiseFFTPower(mesh(*sets[:2]), [0, 2, 4], second, **BINS, los=los, norm=1)
    assert np.float32 in types and np.float64 in types
    ends = minus(*sets[:2]), minus(*sets[2:] if cross else sets[:2])
    scale = np.sqrt(np.prod([weight @ weight for _, weight in ends]))
    modes = oracle.mesh_modes([450] * 3, [30] * 3, result.edges)
    for ell in (0, 2, 4):
        expected = oracle.weights(los, "hermite", 2) @ oracle.power_terms(
            *ends, *modes, los, ell, 2
        )
        assert_close(result.poles[f"power_{ell}"], expected, 1e-5, scale)


def test_a_series_that_is_short_of_memory_takes_more_passes(monkeypatch):
    monkeypatch.setattr(stream, "_SMALL_BYTES", 0)
    taken = []
    one_pass = Stream._along_z
    monkeypatch.setattr(Stream, "_along_z", lambda *args: taken.append(1) or one_pass(*args))
    options = {"kmin": 0.01, "kmax": 0.2, "dk": 0.04, "norm": 1}
    roomy = by.PairwiseFFTPower(mesh(*SETS[:2]), [0, 2, 4], **options)
    few = len(taken)
    # The job fits in the machine, but the process has already used all of that.
    monkeypatch.setattr(memory, "machine_memory", lambda: 2.2e8 * WORLD.size)
    tight = by.PairwiseFFTPower(mesh(*SETS[:2]), [0, 2, 4], **options)
    assert len(taken) - few > few
    for ell in (0, 2, 4):
        assert_close(tight.poles[f"power_{ell}"], roomy.poles[f"power_{ell}"], 1e-7)


def test_the_smooth_sums_shortcuts_leave_a_clustered_survey_as_it_is(monkeypatch, accuracy):
    data, randoms = catalog(**mr19("mock"))[::2], catalog(**mr19("randoms"))[::4]
    sampled = []
    sample = counts.sampled_ratios
    monkeypatch.setattr(
        counts, "sampled_ratios", lambda *a: sampled.append(sample(*a)) or sampled[0]
    )
    results = []
    for nodes in (1, 1e30):
        accuracy(shortcut_nodes=nodes)
        edges = np.arange(20, 61, 10)
        results.append(by.PairwiseFFT2PCF("2d", data, randoms, edges, COSMO, Nmu=4, cellsize=4))
    short, whole = results
    assert len(sampled) == 1 and sampled[0] is not None
    for ell in (0, 2, 4):  # beside multipoles of 0.1, as the mesh's own error is
        assert_close(short.poles[f"corr_{ell}"], whole.poles[f"corr_{ell}"], 5e-4, 1)
    assert_close(short.D1R2["wnpairs"] / whole.D1R2["wnpairs"], 1, 5e-3)
