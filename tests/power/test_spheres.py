"""The exact power spectrum against direct sums, for objects at any positions."""

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from surveys import assert_close, block, catalog, cone, fkp, minus

import beyondyamamoto as by
from beyondyamamoto.spheres import shells
from beyondyamamoto.spheres.plan import Resolution, Spheres, radial_rule

pytestmark = pytest.mark.filterwarnings("ignore:.*(footprint|separate caps)")
EDGES = np.array([0, 0.01, 0.04, 0.05, 0.1, 0.12])
SHAPES = {
    "cone": lambda seed, count: cone(seed, count, 80, 200, 152),
    "slice": lambda seed, count: block(seed, count, (100, 220), (0, 1.5), (60, 300)),
    "beam": lambda seed, count: cone(seed, count, 2300, 2700, 2),
    "shell": lambda seed, count: cone(seed, count, 195, 200, 150),
    "sky": lambda seed, count: cone(seed, count, 0, 200, 360),
}


def sets_of(shape):
    return [SHAPES[shape](seed, count) for seed, count in enumerate([25, 45, 20, 40])]


def mesh(data, randoms):
    return fkp(data, randoms).to_mesh(Nmesh=4, BoxSize=100)  # which has no effect


def measure(first, poles, second=None, **options):
    return by.PairwiseFFTPower(first, poles, second, edges=EDGES, order="exact", norm=1, **options)


def error_of(result, first, second):
    """The largest in any bin and multipole, over the two fields' own monopoles there."""
    own = [oracle.exact_power(each, each, EDGES, "bisector", 0) for each in (first, second)]
    errors = [
        result.poles[f"power_{ell}"]
        - oracle.exact_power(first, second, EDGES, result.attrs["los"], ell)
        for ell in result.attrs["poles"]
    ]
    return np.max(np.abs(errors) / np.sqrt(abs(own[0] * own[1])))


@pytest.mark.parametrize("los", ["bisector", "midpoint", "endpoint"])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_bin_is_within_three_tolerances_of_the_direct_sum(shape, los):
    sets = sets_of(shape)
    one, two = minus(*sets[:2]), minus(*sets[2:])
    poles = [0] if (shape, los) == ("sky", "midpoint") else [0, 1, 2, 3, 4]  # see the next test
    assert error_of(measure(mesh(*sets[:2]), poles[::2], los=los), one, one) < 3e-4
    assert error_of(measure(mesh(*sets[:2]), poles, mesh(*sets[2:]), los=los), one, two) < 3e-4


def test_the_midpoint_of_opposite_pairs_says_how_far_off_it_is():
    sets = [SHAPES["sky"](seed, 150) for seed in (0, 1)]
    with pytest.warns(by.AccuracyWarning, match="opposite sides.*los='bisector'"):
        result = measure(mesh(*sets), [0, 2, 4], los="midpoint")
    assert 1 / 4 < error_of(result, minus(*sets), minus(*sets)) / result.attrs["kernel_error"] < 4


@pytest.mark.parametrize("tolerance", [0.1, 1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize(
    "shape, los", [("cone", "midpoint"), ("sky", "bisector"), ("beam", "endpoint")]
)
def test_the_error_follows_the_tolerance(shape, los, tolerance):
    sets = sets_of(shape)[:2]
    result = measure(mesh(*sets), [0, 2, 4], los=los, tolerance=tolerance)
    assert error_of(result, minus(*sets), minus(*sets)) < 3 * tolerance


def test_a_cache_in_single_precision_serves_mocks_that_reach_further(accuracy, monkeypatch):
    accuracy(shortcut_nodes=1)
    calls, harmonics = [], shells._harmonics
    monkeypatch.setattr(
        shells, "_harmonics", lambda *args: calls.append(args[1]) or harmonics(*args)
    )
    position, weight = cone(0, 80, 100, 200, 80)
    randoms, cache = (position, 1e-30 * weight), by.RandomsCache()
    model = mesh(randoms, randoms)
    for seed, far, transforms in [(1, 180, 2), (2, 180, 1), (3, 260, 2)]:
        data = cone(seed, 20, 120, far, 50)
        calls.clear()
        mock = by.replace_data(model, catalog(Position=data[0], Weight=data[1]))
        result = measure(mock, [0, 2, 4], cache=cache)
        assert error_of(result, minus(data, randoms), minus(data, randoms)) < 3e-4
        assert [spheres.dtype for spheres in calls] == [np.float32] * transforms


def test_what_would_not_fit_in_memory_is_refused():
    with pytest.raises(MemoryError, match="GB on each of.*lower kmax"):
        by.PairwiseFFTPower(mesh(*sets_of("cone")[:2]), [0], edges=[0, 200], order="exact", norm=1)


@given(turn=st.tuples(*[st.floats(-3, 3)] * 3), degrees=st.floats(1, 360))
def test_turning_the_sky_changes_nothing(turn, degrees):
    sets = [cone(seed, 20, 30, 90, degrees) for seed in (0, 1)]
    turned = [(Rotation.from_rotvec(turn).apply(position), weight) for position, weight in sets]
    before, after = (measure(mesh(*each), [0, 2]).poles for each in (sets, turned))
    scale = before["power_0"].real.max()
    assert_close(after["power_2"], before["power_2"], 3e-4, scale)


@given(
    near=st.floats(0, 2000), depth=st.floats(0, 400), digits=st.floats(1, 8), share=st.floats(0, 1)
)
def test_the_nodes_give_any_resolved_wave_with_small_weights(near, depth, digits, share):
    r = np.linspace(near, near + depth + 1e-3, 50)
    spheres = Spheres.around(np.outer(r, [0, 0, 1]), Resolution(0.2, 4, True, 10**-digits))
    nodes, to_nodes = radial_rule(spheres)
    weights = spheres.bump(r[:, None] / spheres.step - np.array(spheres.shells)) @ to_nodes.T
    assert_close(weights @ np.exp(0.2j * share * nodes), np.exp(0.2j * share * r), 20 * 10**-digits)
    assert abs(weights).max() < 3
