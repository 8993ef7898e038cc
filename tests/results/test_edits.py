"""What is stored is what is used: edits are followed, and nothing is shared or stale."""

import caps
import numpy as np
import pytest
import small_survey
from surveys import WORLD, assert_close

import beyondyamamoto as by
from beyondyamamoto.results.bins import bin_means

pytestmark = [pytest.mark.filterwarnings(caps.QUIET), pytest.mark.usefixtures("rough")]
K_EDGES = np.arange(0, 1.2, 0.01)
THEORY = np.outer([1, 0.5, 0.1], 4e4 * np.exp(-bin_means(K_EDGES) / 0.05))
BINS = {caps.power: np.arange(0.012, 0.061, 0.012), caps.correlation: np.arange(30, 111, 20.0)}


def both_caps(measure=caps.power, **options):
    limits = (caps.NORTH, caps.SOUTH)
    return [
        measure(caps.cap(each, seed), BINS[measure], **options) for seed, each in enumerate(limits)
    ]


def reopened(thing, folder):
    thing.save(folder / "saved.json")
    return by.load(folder / "saved.json")


@pytest.mark.parametrize(
    "measure, options", [(caps.power, {}), (caps.correlation, {"poles": [0, 2, 4]})]
)
def test_an_edited_covariance_is_saved_cut_rebinned_and_joined(measure, options, folder):
    north, south = (
        each.gaussian_covariance(K_EDGES, THEORY) for each in both_caps(measure, **options)
    )
    wide, joined = north.rebin(2).matrix, by.join([north, south]).matrix
    north.matrix *= 3
    south.matrix = 3 * south.matrix
    north = reopened(north, folder)
    assert_close(north.rebin(2).matrix, 3 * wide, 1e-9)
    assert_close(by.join([north, south]).matrix, 3 * joined, 1e-9)
    north.matrix[1, 1] = 7.0
    assert north.cut(low=north.edges[1]).matrix[0, 0] == 7
    north.matrix = north.matrix[1:, 1:]
    with pytest.raises(ValueError, match="has been given the shape"):
        north.rebin(2)


def test_an_edit_to_the_window_of_joined_series_is_kept(folder):
    parts = [each.window_matrix(K_EDGES[:20], [0], True) for each in both_caps()]
    window = by.join(parts)
    before = window.rebin(2)
    parts[0].matrix[:] = 0  # which the join has taken already
    window.matrix += 5
    window.offset -= 7
    for each in (window, reopened(window, folder)):
        assert_close(each.rebin(2).matrix, before.matrix + 5, 1e-12)
        assert_close(each.rebin(2).offset, before.offset - 7, 1e-12)
        assert_close(each.cut(high=0.036).matrix[:2], window.matrix[:2], 1e-12)


def test_an_edit_to_the_values_of_mocks_is_kept():
    mocks = by.combine([caps.power(caps.cap(seed=seed), BINS[caps.power]) for seed in range(3)])
    before = mocks.rebin(2).values
    mocks.values[1] += 100
    assert_close(mocks.rebin(2).values - before, np.tile([[[0]], [[100]], [[0]]], (2, 2)), 1e-6)


@pytest.mark.parametrize("measure, column", [(caps.power, "power_0"), (caps.correlation, "corr_0")])
def test_a_later_edit_to_a_result_leaves_its_matrices_and_joins(measure, column):
    north, south = both_caps(measure)
    window = north.linear_matrix(K_EDGES, 1, 0)
    joined, wide = by.join([north, south]), north.rebin(1)

    def values():
        tables = [joined.rebin(2).poles[column], wide.poles[column]]
        return np.concatenate([*window.rebin(2).observable.values, window.observable.x, *tables])

    before = values()
    for table in (north.poles, getattr(north, "D1D2", north.terms)):
        for name in table.variables:
            table.data[name] *= 2
    north.attrs["shotnoise"] = 1e9
    np.testing.assert_array_equal(values(), before)


@pytest.mark.parametrize("join", [False, True])
def test_a_matrix_follows_a_changed_norm_and_shot_noise(join):
    """The field keeps its objects' noise, so the offset makes up for whatever is subtracted."""
    result = by.join(both_caps()) if join else both_caps()[0]
    first = result.window_matrix(K_EDGES[:20], [0], "radial")
    noise = result.attrs["shotnoise"] * np.repeat([1, 0], len(first.offset) // 2)
    result.attrs["norm"] *= 2
    result.attrs["shotnoise"] *= 3
    second = result.window_matrix(K_EDGES[:20], [0], "radial")
    assert_close(second.matrix, first.matrix / 2, 1e-9)
    assert_close(second.offset, (first.offset + noise) / 2 - 3 * noise, 1e-9)


def test_a_matrix_follows_a_replaced_column_of_regions():
    data, randoms = caps.cap()
    randoms["ZONE"] = 0 * randoms["DEC"]
    used, fresh = (caps.correlation([data, randoms]) for _ in range(2))
    options = {"poles": [0], "integral_constraint": True, "regions": "ZONE"}
    r_edges = np.linspace(0, 1000, 21)
    whole = used.window_matrix(r_edges, **options).matrix
    # The objects of all the ranks but the last keep their labels.
    randoms["ZONE"] = (randoms["DEC"] > 20) & (randoms.Index > 0.6 * randoms.csize)
    expected = fresh.window_matrix(r_edges, **options).matrix
    assert abs(expected - whole).max() > 1e-3 * abs(whole).max()
    assert_close(used.window_matrix(r_edges, **options).matrix, expected, 1e-9)


def test_no_number_of_other_matrices_makes_a_lone_rank_communicate(monkeypatch):
    result = both_caps()[0]
    first = result.linear_matrix(K_EDGES[:20], 1, 0.4)
    for top in range(14, 20):
        result.window_matrix(K_EDGES[:top], [0])
        result.linear_matrix(K_EDGES[:top], 1, 0.4)
    monkeypatch.setattr("beyondyamamoto.parts.response_of", pytest.fail)
    if WORLD.rank == 0:
        assert_close(result.linear_matrix(K_EDGES[:20], 2, 0.8).matrix, 4 * first.matrix, 1e-12)


@pytest.mark.filterwarnings("ignore:The cut on angles", "ignore:.*fingers of God")
def test_a_join_without_its_cut_has_the_matrix_of_one_that_never_had_it():
    cut, whole = (by.join(both_caps(theta_cut=each)) for each in (2, None))
    with_cut = cut.window_matrix(K_EDGES[:20], [0])
    found, expected = (each.window_matrix(K_EDGES[:20], [0]) for each in (cut.uncut(), whole))
    assert with_cut.attrs["theta_cut"] == 2
    assert not any(each["theta_cut"] for each in [found.attrs, *found.attrs["parts"]])
    assert_close(found.matrix, expected.matrix, 1e-9)


def test_a_second_run_has_the_plan_of_the_first_unless_it_is_asked_for_another():
    options = {"edges": [1, 4, 48, 70], "cellsize": None, "tolerance": 0.01, "norm": 1}
    result = small_survey.correlation(**options)
    first = {name: result.attrs[name] for name in ("cellsize", "bin_source", "mesh_from")}
    values = result.poles["corr_2"].copy()
    assert first["mesh_from"] == 70  # counting is quicker than the cell that it records
    result.run()
    assert {name: result.attrs[name] for name in first} == first
    np.testing.assert_array_equal(result.poles["corr_2"], values)
    result.attrs.update(edges=np.array([48.0, 70]), cellsize=12)
    for _ in range(2):
        result.run()
        assert result.attrs["bin_source"] == ["mesh"] and result.attrs["cellsize"] == 12

    power = small_survey.power(order="exact", tolerance=0.01)
    power.attrs["order"] = 2
    power.run()
    np.testing.assert_array_equal(power.poles["power_2"], small_survey.power().poles["power_2"])
    assert "kernel_error" not in power.attrs
