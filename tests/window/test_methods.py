"""Matrices on any ranks: saved, made again from a loaded result, joined, and refused."""

import tracemalloc

import numpy as np
import pytest
from surveys import COSMO, WORLD, assert_close, block, block_volume, catalog, fkp, sky

import beyondyamamoto as by
from beyondyamamoto import plots

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(converged|so sparse|range of redshift|box is smaller)"
)

K_EDGES = np.arange(0, 0.2001, 0.01)
R_EDGES = np.append(np.arange(0, 100.1, 5), 1000)
NORTH = {"ra": (150, 190), "dec": (0, 30), "r": (300, 600)}
SOUTH = {"ra": (0, 30), "dec": (-20, 10), "r": (300, 500)}
DATA = block(0, 300)
RANDOMS = block(1, 500)


def power(data=DATA, randoms=RANDOMS, comm=WORLD, limits=NORTH, **options):
    source = fkp(data, randoms, comm, nbar=len(data[1]) / block_volume(**limits))
    options = {"Nmesh": 16, "kmin": 0.02, "kmax": 0.081, "dk": 0.015, "order": 1, **options}
    return by.PairwiseFFTPower(source, [0, 2], **options)


def correlation(data=DATA, randoms=RANDOMS, comm=WORLD, limits=NORTH):
    edges = [20, 40, 60, 80, 100]
    data, randoms = sky(data, comm), sky(randoms, comm)
    return by.PairwiseFFT2PCF("1d", data, randoms, edges, COSMO, count_below=np.inf, norm=1)


def as_catalog(points):
    return catalog(Position=points[0], Weight=points[1])


both = pytest.mark.parametrize(
    "measure, edges, opened", [(power, K_EDGES, as_catalog), (correlation, R_EDGES, sky)]
)


@both
def test_a_loaded_result_needs_its_own_randoms_and_any_ranks_agree(
    folder, measure, edges, opened, rough
):
    alone = measure(comm=WORLD.Split(WORLD.rank))
    expected = alone.window_matrix(edges, integral_constraint=True)
    measure().save(folder / "result.json")
    loaded = by.load(folder / "result.json")
    with pytest.raises(ValueError, match="no longer has its randoms.*randoms="):
        loaded.window_matrix(edges)
    for others in (block(2, 500), (RANDOMS[0], RANDOMS[1] * 1.01)):
        with pytest.raises(ValueError, match="not the randoms that the result was measured with"):
            loaded.window_matrix(edges, randoms=opened(others))
    with pytest.raises(ValueError, match="do not cover the result's bins"):
        loaded.window_matrix(edges[:6], randoms=opened(RANDOMS))
    reordered = tuple(column[::-1] for column in RANDOMS)
    matrix = loaded.window_matrix(edges, integral_constraint=True, randoms=opened(reordered))
    assert_close(matrix.matrix, expected.matrix, 1e-5)
    matrix.save(folder / "matrix.json")
    for again in (by.load(folder / "matrix.json"), by.WindowMatrix.load(folder / "matrix.json")):
        np.testing.assert_array_equal(again.matrix, matrix.matrix)
        np.testing.assert_array_equal(again.k_edges, edges)
        assert again.poles == matrix.poles and again.theory_poles == (0, 2, 4)
    assert len(plots.plot_window(again).axes) == 3 * len(matrix.poles) + 1


@both
def test_matrices_join_and_rebin_as_their_results_do(measure, edges, opened, rough):
    parts = [measure(), measure(block(3, 200, **SOUTH), block(4, 400, **SOUTH), limits=SOUTH)]
    matrices = [part.window_matrix(edges, poles=[0]) for part in parts]
    joined = by.join(parts).window_matrix(edges, poles=[0])
    bins = len(joined.edges) - 1
    if measure is power:
        norms = [part.attrs["norm"] for part in parts]
        assert_close(joined.matrix, np.average([m.matrix for m in matrices], 0, norms), 1e-12)
        modes = parts[0].poles["modes"].reshape(-1, 2, 1)
        narrow = matrices[0].matrix.reshape(2, bins // 2, 2, -1)
        wide = parts[0].rebin(2).window_matrix(edges, poles=[0]).matrix
        assert_close(wide.ravel(), ((narrow * modes).sum(2) / modes.sum(1)).ravel(), 1e-3)
    else:  # whatever the window, a constant xi is measured as itself
        assert_close(joined.matrix.sum(axis=1), np.repeat([1, 0, 0], bins), 1e-9)
        # If only the north has it, the join has the north's share of the expected pairs.
        matrices[1].matrix[:] = 0
        pairs = [
            p.R1R2["wnpairs"] * p.D1D2.attrs["total_wnpairs"] / p.R1R2.attrs["total_wnpairs"]
            for p in parts
        ]
        assert_close(by.join(matrices).matrix.sum(axis=1)[:bins], pairs[0] / sum(pairs), 0.02, 1)
    with pytest.raises(ValueError, match="part 2 has theory poles"):
        by.join([matrices[0], parts[1].window_matrix(edges, poles=[0, 2])])


@pytest.mark.parametrize("order, constraint", [("exact", True), (2, "radial")])
def test_the_integral_constraint_removes_a_field_that_is_the_same_everywhere(
    order, constraint, monkeypatch, light
):
    """A matrix is made to leave nothing of a constant. So the sums are taken before that step."""
    monkeypatch.setattr("beyondyamamoto.constraints.sums._less_residual", lambda s, _: s[..., :-1])
    options = {"order": order, "kmin": 0, "kmax": 0.021, "dk": 0.01, "tolerance": 0.01}
    result = power(randoms=block(1, 30000), **options)
    edges = np.append([0, 1e-5], K_EDGES[1:])
    free, left = (
        result.window_matrix(edges, [0], kind).matrix[:, 0] for kind in (False, constraint)
    )
    assert_close(left, 0, 0.01 * light, abs(free).max())


def test_a_constant_correlation_is_removed_by_the_integral_constraint(monkeypatch, light):
    monkeypatch.setattr("beyondyamamoto.constraints.sums._less_residual", lambda s, _: s[..., :-1])
    edges = np.arange(0, 1001, 20.0)
    matrix = correlation(randoms=block(1, 8000)).window_matrix(edges, [0], integral_constraint=True)
    assert_close(matrix.matrix.sum(axis=1), 0, 0.03 * light, 1)


def test_further_linear_matrices_are_made_by_one_rank_alone(rough):
    result = power()
    first = result.linear_matrix(K_EDGES, bias=1, growth_rate=0.4, alpha=2)
    if WORLD.rank == 0:  # would hang if it communicated
        doubled = result.linear_matrix(K_EDGES, bias=2, growth_rate=0.8, alpha=2)
        assert_close(doubled.matrix, 4 * first.matrix, 1e-12)
    profile = result.linear_matrix(K_EDGES, 1, 0.4, alpha=lambda r: 2 + 0 * r)
    assert_close(profile.matrix, first.matrix, 1e-6)
    # With no velocities, the two kinds of matrix are one model, to the modes' single precision.
    still = result.linear_matrix(K_EDGES, bias=2, growth_rate=0, alpha=5).matrix
    assert_close(still, 4 * result.window_matrix(K_EDGES, [0]).matrix, 1e-6)
    for options, message in [
        ({"bias": np.nan}, "bias=nan must be a finite number"),
        ({"growth_rate": [1, 2, 3]}, "one for each of two tracers"),
        ({"alpha": lambda r: np.where(r < 500, 2, np.nan)}, r"alpha\(5.*not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.linear_matrix(K_EDGES, **{"bias": 1, "growth_rate": 1, **options})


def test_a_model_is_plotted_with_its_residuals():
    result = power()
    model = np.arange(8.0)
    figure = plots.plot_model(result, {"a model": model}, np.diag(np.full(8, 25.0)))
    residuals = figure.axes[3].lines[-1].get_ydata()
    assert_close(residuals, (result.poles["power_2"].real - model[4:]) / 5, 1e-12)
    with pytest.raises(ValueError, match="2 multipole.* in 4 bins"):
        plots.plot_model(result, model[1:])


def test_a_window_without_data_has_the_matrix_of_any_data(rough):
    alone = by.PairwiseFFT2PCF(
        "1d", None, sky(RANDOMS), [20, 40, 60, 80, 100], COSMO, count_below=np.inf, norm=1
    )
    assert_close(
        alone.window_matrix(R_EDGES).matrix, correlation().window_matrix(R_EDGES).matrix, 1e-9
    )


def test_theory_to_any_k_changes_no_other_column_and_adds_up_to_white_noise(light):
    result = power(order="exact", tolerance=0.01)
    high = np.append(K_EDGES, np.geomspace(0.25, 30, 12))
    tracemalloc.start()
    matrix = result.window_matrix(high, [0]).matrix
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5e8
    assert_close(matrix[:, :20], result.window_matrix(K_EDGES, [0]).matrix, 1e-6)
    white = matrix[:4].sum(axis=1)  # the density of pairs at separation 0, whatever the bin
    assert np.ptp(white) < 1e-3 and abs(white[0] - 1) < 0.15


@pytest.mark.parametrize(
    "make, message",
    [
        (
            lambda: correlation().linear_matrix(K_EDGES, 2, 0.8),
            "stops at k = 0.2 .*k_edges to 0.55",
        ),
        (lambda: correlation().linear_matrix([0.02, 1], 2, 0.8), "starts at k = 0.02"),
        (lambda: correlation().window_matrix(R_EDGES[:-1], [0], True), "beyond the theory's last"),
        (lambda: power(shifted=as_catalog(block(5, 500))).linear_matrix(K_EDGES, 2, 0.8), "RecSym"),
    ],
)
def test_what_a_matrix_leaves_out_is_named(make, message, rough):
    with pytest.warns(by.AccuracyWarning, match=message):
        make()
