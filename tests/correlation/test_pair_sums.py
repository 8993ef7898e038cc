"""The correlation function against brute-force sums over pairs."""

import numpy as np
import oracle
import pytest
from surveys import COSMO, assert_close, cone, minus, sky, snapped

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")
POLES = [0, 1, 2, 3, 4]
CELL = 10.0
EDGES = np.array([40.0, 55, 72, 90])
ON_NODES = {"cosmo": COSMO, "resampler": "nnb", "cellsize": CELL, "norm": 1.0, "poles": POLES}


def tracers(shell, counts=(100, 250), snap=True):
    sets = [cone(seed, counts[seed % 2], *shell) for seed in range(4)]
    return [snapped(points, CELL, CELL / 2) for points in sets] if snap else sets


def measure(sets, cross, edges=EDGES, mode="1d", **options):
    d1, r1, d2, r2 = map(sky, sets)
    return PairwiseFFT2PCF(
        mode, d1, r1, edges, **({"data2": d2, "randoms2": r2} if cross else {}), **options
    )


def assert_sums(result, sets, cross, los, order, series="hermite", cell=CELL, tolerance=1e-4):
    """windowed_l and window_l are within the tolerance for each pair, and corr_l solves
    their equation.
    """
    (d1, r1) = sets[:2]
    (d2, r2) = sets[2:] if cross else sets[:2]
    edges = result.attrs["edges"]
    weights = [1] if order is None else oracle.weights(los, series, order)
    volume = 4 * np.pi / 3 * np.diff(edges**3)
    scaled = [(r[0], r[1] * d[1].sum() / r[1].sum()) for d, r in [(d1, r1), (d2, r2)]]
    for name, (first, second) in {
        "windowed": (minus(d1, r1), minus(d2, r2)),
        "window": scaled,
    }.items():
        pairs = oracle.binned(
            (first[0], abs(first[1])), (second[0], abs(second[1])), edges, los, 0, cell=cell
        )[0]
        for ell in (
            int(v.split("_")[1]) for v in result.poles.variables if v.startswith(f"{name}_")
        ):
            terms = oracle.binned(first, second, edges, los, ell, order, cell)
            assert_close(
                result.poles[f"{name}_{ell}"] * volume / (2 * ell + 1),
                weights @ terms,
                tolerance,
                pairs,
            )
            if order is not None and series != "even":
                assert_close(
                    result.terms[f"{name}_{ell}"].T * volume / (2 * ell + 1),
                    terms,
                    tolerance,
                    pairs,
                )


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("los", ["endpoint", "bisector", "midpoint"])
def test_exact_equals_the_lattice_pair_sum(los, cross):
    sets = tracers((80, 160, 160))
    result = measure(sets, cross, los=los, **ON_NODES)
    assert_sums(result, sets, cross, los, None)
    assert 0 < result.attrs["kernel_error"] <= 1e-4 and result.attrs["bin_source"] == ["mesh"] * 3


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("shared, los", [("randoms", "endpoint"), ("data", "bisector")])
def test_two_sides_that_share_a_catalogue(shared, counted, los):
    sets = tracers((150, 230, 70))
    edges = EDGES + 0.01  # no pair of nodes is on an edge
    d1, r1, d2, r2 = map(sky, sets)
    other = {"data2": d2} if shared == "randoms" else {"randoms2": r2}
    result = PairwiseFFT2PCF(
        "1d", d1, r1, edges, los=los, count_below=100 * counted, **other, **ON_NODES
    )
    sets[2:] = (sets[2], sets[1]) if shared == "randoms" else (sets[0], sets[3])
    assert_sums(result, sets, True, los, None, cell=None if counted else CELL)


def test_a_tighter_tolerance_is_met():
    sets = tracers((150, 230, 70))
    assert_sums(
        measure(sets, False, **ON_NODES, tolerance=1e-7),
        sets,
        False,
        "midpoint",
        None,
        tolerance=1e-7,
    )


@pytest.mark.parametrize(
    "los, series, order, cross",
    [
        ("midpoint", "hermite", 2, True),
        ("midpoint", "taylor", 3, False),
        ("midpoint", "even", 4, False),
        ("bisector", "hermite", 2, True),
        ("endpoint", "hermite", 2, False),
    ],
)
def test_each_series_equals_its_lattice_pair_sum(los, series, order, cross):
    sets = tracers((150, 230, 70), (60, 150))
    options = {**ON_NODES, "poles": POLES if los == "bisector" else [0, 1, 2]}
    assert_sums(
        measure(sets, cross, EDGES[:3], los=los, series=series, order=order, **options),
        sets,
        cross,
        los,
        order,
        series,
    )


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize(
    "los, order", [("endpoint", None), ("bisector", None), ("midpoint", None), ("midpoint", 2)]
)
def test_counted_bins_equal_the_pair_sum(los, order, cross):
    sets = tracers((100, 150, 60), snap=False)
    edges = np.array([8.0, 15, 22, 30])
    options = {"cosmo": COSMO, "norm": 1.0, "poles": POLES, "count_below": np.inf}
    result = measure(
        sets, cross, edges, los=los, order="exact" if order is None else order, **options
    )
    assert_sums(result, sets, cross, los, order, cell=None, tolerance=1e-8)
    ones = [(points, np.ones(len(points))) for points, _ in sets]
    np.testing.assert_array_equal(
        result.D1R2["npairs"], oracle.binned(ones[0], ones[3 if cross else 1], edges, los, 0)[0]
    )


@pytest.mark.parametrize("cross", [False, True])
def test_corr_is_the_edge_corrected_landy_szalay_estimate(cross):
    sets = tracers((150, 230, 70))
    result = measure(sets, cross, mode="2d", Nmu=1, **ON_NODES)
    (d1, r1) = sets[:2]
    (d2, r2) = sets[2:] if cross else sets[:2]

    def share(a, b, ell):
        total = (
            a[1].sum() * b[1].sum() - (a is b) * a[1] @ a[1] if a is b else a[1].sum() * b[1].sum()
        )
        return (2 * ell + 1) * oracle.binned(a, b, EDGES, "midpoint", ell, cell=CELL)[0] / total

    n = {
        ell: share(d1, d2, ell) - share(d1, r2, ell) - share(r1, d2, ell) + share(r1, r2, ell)
        for ell in POLES
    }
    window = {ell: share(r1, r2, ell) for ell in range(9)}
    for ell, expected in oracle.edge_corrected(n, window).items():
        assert_close(result.poles[f"corr_{ell}"], expected, 1e-4, 1)
    assert_close(result.corr["corr"][:, 0], n[0] / window[0], 1e-9, 1)
    assert_close(
        result.D1D2["wnpairs"][:, 0],
        oracle.binned(d1, d2, EDGES, "midpoint", 0, cell=CELL)[0],
        1e-4,
    )
    for table, pair in [(result.D1D2, (d1, d2)), (result.D1R2, (d1, r2)), (result.R1R2, (r1, r2))]:
        ones = [(position, np.ones(len(position))) for position, _ in pair]
        expected = oracle.binned(*ones, EDGES, "midpoint", 0, cell=CELL)[0]
        np.testing.assert_array_equal(table["npairs"][:, 0], np.rint(expected))


def test_swapping_the_tracers_flips_the_odd_poles():
    sets = tracers((150, 230, 70))
    forth = measure(sets, True, **ON_NODES)
    back = measure(sets[2:] + sets[:2], True, **ON_NODES)
    for ell in POLES:
        assert_close(forth.poles[f"corr_{ell}"], (-1) ** ell * back.poles[f"corr_{ell}"], 1e-4, 1)
    assert abs(forth.poles["corr_1"]).max() > 0.01


@pytest.mark.parametrize("los", ["bisector", "midpoint"])
@pytest.mark.parametrize("shape", ["from the observer", "two caps"])
def test_surveys_that_reach_or_surround_the_observer(shape, los):
    sets = tracers((0, 150, 120) if shape == "from the observer" else (70, 150, 120))
    if shape == "two caps":
        sets = [(p * np.where(np.arange(len(p)) % 2, 1, -1)[:, None], w) for p, w in sets]
    assert_sums(measure(sets, False, los=los, **ON_NODES), sets, False, los, None)


@pytest.mark.parametrize("los", ["bisector", "midpoint"])
def test_the_window_out_to_the_full_survey_from_randoms_alone(los):
    randoms = tracers((80, 160, 150))[1]
    edges = np.arange(40.0, 341, 30)
    result = PairwiseFFT2PCF(
        "1d", None, sky(randoms), edges, los=los, **{**ON_NODES, "poles": [0, 2, 4]}
    )
    expected = [
        (2 * ell + 1) * oracle.binned(randoms, randoms, edges, los, ell, cell=CELL)[0]
        for ell in (0, 2, 4)
    ]
    window = [result.poles[f"window_{ell}"] for ell in (0, 2, 4)]
    assert_close(window, expected / (4 * np.pi / 3 * np.diff(edges**3)), 1e-4)


def test_a_tolerance_that_cannot_be_met_is_reported():
    sets = tracers((20, 200, 100))
    with pytest.warns(AccuracyWarning, match="above tolerance=1e-08.*count_below="):
        result = measure(sets, False, [80, 90], **{**ON_NODES, "poles": [0, 2]}, tolerance=1e-8)
    assert_sums(result, sets, False, "midpoint", None, tolerance=result.attrs["kernel_error"])


@pytest.mark.filterwarnings("ignore:.*(too few directions|no pairs of randoms)")
def test_counted_bins_from_zero_at_the_highest_pole():
    sets = tracers((100, 150, 60), snap=False)
    options = {"cosmo": COSMO, "norm": 1.0, "poles": [0, 40], "count_below": np.inf}
    result = measure(sets, False, np.array([0.0, 15, 15.004, 22]), **options)
    assert_sums(result, sets, False, "midpoint", None, cell=None, tolerance=1e-7)


@pytest.mark.parametrize("los", ["bisector", "midpoint"])
def test_the_stated_error_of_a_series_covers_the_true_one_between_opposite_caps(los):
    sets = tracers((40, 70, 70), (300, 600), snap=False)
    sets = [(p * np.where(np.arange(len(p)) % 2, 1, -1)[:, None], w) for p, w in sets]
    options = {"cosmo": COSMO, "norm": 1.0, "poles": [2, 4], "count_below": np.inf, "los": los}
    edges = [20, 40, 110, 140]
    series, exact = (
        PairwiseFFT2PCF("1d", None, sky(sets[1]), edges, order=order, **options)
        for order in (2, "exact")
    )
    true = [series.poles[f"window_{ell}"] - exact.poles[f"window_{ell}"] for ell in (2, 4)]
    ratio = np.abs(true) / exact.poles["window_0"] / series.attrs["truncation_error_by_bin"]
    assert 0.1 < ratio.max() < 1
