"""Joins, wider bins, cuts, files and matrices, in any order, give a direct measurement."""

import pickle
import tempfile
from functools import lru_cache, partial
from pathlib import Path

import caps
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from surveys import assert_close

import beyondyamamoto as by
from beyondyamamoto import results

pytestmark = pytest.mark.filterwarnings(caps.QUIET, "ignore:.*(wedges|too few directions)")
SAVED = Path(__file__).with_name("saved")
KINDS = {
    "series": (caps.power, np.arange(0, 0.121, 0.02)),
    "exact": (partial(caps.power, order="exact", tolerance=1e-6), np.arange(0, 0.121, 0.02)),
    "xi": (caps.correlation, np.arange(30, 127, 4.0)),
}
STEPS = ["join", "matrix", "rebin", "edges", "cut", "slice", "save", "read", "pickle"]


@lru_cache(maxsize=None)
def catalogs():
    return [caps.cap(caps.NORTH), caps.cap(caps.SOUTH, seed=1)]


@lru_cache(maxsize=None)
def measured(kind):
    return [KINDS[kind][0](each) for each in catalogs()]


def edges_of(thing):
    return (
        thing.edges
        if isinstance(thing, by.WindowMatrix)
        else thing.poles.edges[thing.poles.dims[0]]
    )


def through_a_file(thing, opener):
    with tempfile.TemporaryDirectory() as folder:
        thing.save(f"{folder}/thing.json")
        return opener(f"{folder}/thing.json")


def after(step, thing, choice):
    """One step on a result or a matrix. ``choice`` is from 1 to 3."""
    edges = edges_of(thing)
    first = min(choice, len(edges) - 2)
    if step == "rebin":
        return thing.rebin(min(choice, len(edges) - 1))
    if step == "edges":
        return thing.rebin(edges=np.delete(edges, [first] if first else []) * (1 + 1e-8))
    if step == "slice" and isinstance(thing, (by.PairwiseFFTPower, by.PairwiseFFT2PCF)):
        thing = thing.rebin(1)
        thing.poles = thing.poles[first:]  # as nbodykit's users do
        return thing
    if step in ("cut", "slice"):
        return thing.cut(edges[first] - 1e-4 * edges[-1] if first else None)
    if step == "pickle":
        return pickle.loads(pickle.dumps(thing))
    is_matrix = isinstance(thing, by.WindowMatrix)
    plain = by.WindowMatrix.load if is_matrix else results.read
    return through_a_file(thing, by.load if step == "save" else plain)


def matrix_of(result, originals, theory):
    """The pair sums are slow, so a result borrows those of the caps that it came from."""
    if isinstance(result, results.PlainResult):
        result = through_a_file(result, by.load)
    if "parts" in result.attrs:
        result._joined_results = originals
    else:
        originals[0].window_matrix(theory, [0])
        result._from_randoms = originals[0]._from_randoms
    return result.window_matrix(theory, [0])


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(order=st.permutations(STEPS), choices=st.lists(st.integers(1, 3), min_size=9, max_size=9))
def test_any_order_gives_the_direct_measurement(kind, order, choices):
    measure, theory = KINDS[kind]
    things, matrices = measured(kind), None
    for step, choice in zip(order, choices):
        if step == "join":
            things = [by.join(things)]
            matrices = matrices and [by.join(matrices)]
        elif step == "matrix":
            sources = [measured(kind)] if len(things) == 1 else [[each] for each in measured(kind)]
            matrices = [matrix_of(each, own, theory) for each, own in zip(things, sources)]
        else:
            things = [after(step, each, choice) for each in things]
            matrices = matrices and [after(step, each, choice) for each in matrices]
    (result,), (matrix,) = things, matrices

    parts = [measure(each, edges_of(result)) for each in catalogs()]
    direct = by.join(parts)
    within = 1e-4 if kind == "exact" else 1e-8  # an exact spectrum's grid depends on its bins
    for name in direct.poles.variables:
        assert_close(
            result.poles[name], direct.poles[name], within, np.nanmax(abs(direct.poles[name])) or 1
        )
    if kind != "xi":
        norms = [part.attrs["norm"] for part in parts]
        by_hand = np.average([part.poles["power_2"] for part in parts], 0, norms)
        assert_close(result.poles["power_2"], by_hand, within)
    assert result.attrs["zeff"] == pytest.approx(direct.attrs["zeff"])
    assert_close(matrix.matrix, matrix_of(direct, measured(kind), theory).matrix, 3e-4)
    assert_close(matrix.observable.values, list(results.multipoles(direct).values.values()), within)


@pytest.mark.parametrize("kind", ["series", "xi"])
def test_a_saved_join_makes_its_matrix_from_each_parts_randoms(kind):
    theory = KINDS[kind][1]
    randoms = [randoms for _, randoms in catalogs()]
    loaded = through_a_file(by.join(measured(kind)), by.load).rebin(3)
    with pytest.raises(ValueError, match="2 part.*randoms= has 1"):
        loaded.window_matrix(theory, [0], randoms=randoms[0])
    narrow = by.join([part.window_matrix(theory, [0]) for part in measured(kind)])
    wide = loaded.window_matrix(theory, [0], randoms=randoms)
    assert_close(narrow.rebin(3).matrix, wide.matrix, 3e-4)


def test_a_join_names_the_bins_that_one_part_lacks_and_wider_bins_fill_them():
    with pytest.warns(by.AccuracyWarning, match=r"NaN in \d bin.*k = 0.004 to .*one of the joined"):
        joined = by.join(measured("series"))
    assert "# empty, and so NaN" in results.table(joined)
    assert np.isfinite(joined.rebin(6).poles["power_2"]).all()


def test_edits_follow_a_spectrum_and_are_named_for_a_correlation_function():
    joined = by.join(measured("series"))
    expected = joined.rebin(6).poles["power_0"] - 100
    joined.poles["power_0"] = joined.poles["power_0"] - 100
    assert_close(joined.rebin(6).poles["power_0"], expected, 1e-12)
    xi = measured("xi")[0].rebin(1)
    xi.poles["corr_0"] = 2 * xi.poles["corr_0"]
    with pytest.warns(by.AccuracyWarning, match="corr_0 of poles has been edited"):
        xi.rebin(2)


def test_slices_that_are_no_bins_are_refused_and_a_sliced_corr_is_saved():
    result = measured("series")[0].rebin(1)
    result.poles = result.poles.take(k=np.arange(12) != 8)
    with pytest.raises(ValueError, match="cannot be followed.*rebin and cut"):
        result.rebin(2)
    assert through_a_file(result, by.load).poles.shape == (11,)
    xi = measured("xi")[0].rebin(1)
    xi.corr = xi.corr[2:5]
    assert_close(through_a_file(xi, by.load).poles["corr_2"], xi.poles["corr_2"][2:5], 1e-12)
    xi.corr = xi.corr[:, :1]
    assert through_a_file(xi, by.load).corr.shape == (3, 2)


def test_bins_that_cannot_be_made_are_refused():
    result = measured("series")[0]
    for change, message in [
        (lambda: result.rebin(edges=[0, 0.005, 0.008]), "edges= has 0.005"),
        (lambda: result.cut(0.005, 0.009), "no whole bin lies between"),
        (lambda: result.rebin(13), "factor=13 must be an integer from 1 to 12"),
        (lambda: caps.power(catalogs()[0], dk=0.01), "edges= takes the place of"),
    ]:
        with pytest.raises(ValueError, match=message):
            change()


@pytest.mark.parametrize("name", ["joined_power_v1", "joined_window_v1"])
def test_a_join_from_release_0_1_is_cut_but_says_why_it_cannot_be_rebinned(name):
    old = by.load(SAVED / f"{name}.json")
    assert len(edges_of(old.cut(high=0.05))) == 4
    with pytest.raises(ValueError, match="joined by release 0.1.*join the parts again"):
        old.rebin(2)


def test_a_matrix_of_xi_from_release_0_1_is_rebinned_and_weighs_as_its_galaxies():
    old = by.load(SAVED / "correlation_window_v1.json")
    assert_close(old.rebin(2).matrix.sum(axis=1), [1, 1, 0, 0], 1e-9)
    assert old.observable.norm == pytest.approx(400 * 399, rel=0.03)


def test_matrices_of_format_1_are_rebinned_as_they_were_then(folder):
    """The parts of these joined series have different modes. The old release made all the files."""
    expected = np.load(SAVED / "rebinned_by_v1.npz")
    for name in ("window", "covariance"):
        by.load(SAVED / f"{name}_of_parts_v1.json").save(folder / "again.json")
        for path in (SAVED / f"{name}_of_parts_v1.json", folder / "again.json"):
            assert_close(by.load(path).rebin(2).matrix, expected[name], 1e-12)
    window = by.load(SAVED / "window_of_parts_v1.json")
    assert_close(window.rebin(2).offset, expected["offset"], 1e-12)
