"""What is done with a covariance, where its theory comes from, and what is refused."""

import caps
import h5py
import numpy as np
import pytest
import small_survey
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from surveys import WORLD, assert_close, block, block_volume, fkp, sky

import beyondyamamoto as by
from beyondyamamoto import plots, results
from beyondyamamoto.maths.lines_of_sight import LINES_OF_SIGHT
from beyondyamamoto.maths.quadrature import Table
from beyondyamamoto.method import Legendre, Method
from beyondyamamoto.parts import Parts
from beyondyamamoto.results.bins import bin_means
from beyondyamamoto.survey.regions import Constraint
from beyondyamamoto.theory.fitted import default_edges, fitted_theory
from beyondyamamoto.theory.multipoles import PowerBins, PowerMultipoles

pytestmark = [pytest.mark.filterwarnings(caps.QUIET), pytest.mark.usefixtures("rough")]
K_EDGES = np.arange(0, 1.2, 0.01)
THEORY = np.outer([1, 0.5, 0.1], 4e4 * np.exp(-bin_means(K_EDGES) / 0.05))
BINS = {caps.power: np.arange(0.012, 0.061, 0.012), caps.correlation: np.arange(30, 111, 20.0)}


def made(measure, limits=caps.NORTH, **options):
    result = measure(caps.cap(limits, **options), BINS[measure])
    return result, result.gaussian_covariance(K_EDGES, THEORY, integral_constraint=True)


@pytest.mark.parametrize("measure", BINS)
def test_joins_and_wider_bins_follow_the_results_own(measure, tmp_path):
    (north, one), (south, two) = made(measure), made(measure, caps.SOUTH, seed=1)
    both = by.join([one, two])
    of_join = by.join([north, south]).gaussian_covariance(K_EDGES, THEORY, integral_constraint=True)
    assert_close(both.matrix, of_join.matrix, 1e-9)
    assert np.all(both.error[0] < two.error[0]) and np.array_equal(both.theory, THEORY)
    if measure is caps.power:
        a, b = (each.attrs["norm"] for each in (north, south))
        assert_close(both.matrix, (a**2 * one.matrix + b**2 * two.matrix) / (a + b) ** 2, 1e-9)
        modes = north.poles["modes"].reshape(2, 2)
        merging = np.kron(np.eye(4), [1, 1]) * np.tile((modes.T / modes.sum(1)).T.ravel(), 2)
        assert_close(one.rebin(2).matrix, merging @ one.matrix @ merging.T, 1e-9)
    else:
        direct = north.rebin(2).gaussian_covariance(K_EDGES, THEORY, integral_constraint=True)
        assert_close(one.rebin(2).error, direct.error, 0.15, direct.error)  # both are rough

    both.save(tmp_path / "covariance.json")
    loaded = by.load(tmp_path / "covariance.json")
    assert np.array_equal(loaded.matrix, both.matrix) and loaded.attrs["fitted"] is False
    assert_close(loaded.rebin(2).matrix, by.join([one.rebin(2), two.rebin(2)]).matrix, 1e-9)
    kept = [1, 2, 3, 5, 6, 7]
    assert_close(loaded.cut(low=loaded.edges[1]).matrix, both.matrix[np.ix_(kept, kept)], 1e-9)
    for reader, remedy in {
        results.read: "Covariance.load",
        by.WindowMatrix.load: "load opens",
    }.items():
        with pytest.raises(ValueError, match=remedy):
            reader(tmp_path / "covariance.json")


def test_a_likelihoods_file_and_the_plots(tmp_path):
    result, covariance = made(caps.power)
    window = result.window_matrix(K_EDGES, integral_constraint=True)
    by.export(result, tmp_path / "all.h5", window=window, covariance=covariance)
    with h5py.File(tmp_path / "all.h5") as file:
        assert np.array_equal(file["covariance/value"], covariance.matrix)
        assert "nobs" not in file["covariance"].attrs
        assert file["window/theory/2/meta/z"][()] == result.attrs["zeff"]
    with pytest.warns(by.AccuracyWarning, match="covariance has integral_constraint='global'"):
        by.export(
            result, tmp_path / "a.h5", window=result.window_matrix(K_EDGES), covariance=covariance
        )
    with pytest.raises(ValueError, match="the covariance has bins"):
        by.export(result, tmp_path / "a.h5", window=window, covariance=covariance.rebin(2))
    by.export({"P": result}, tmp_path / "a.h5", window={"P": window}, covariance={"P": covariance})
    with h5py.File(tmp_path / "a.h5") as file:
        assert np.array_equal(file["covariance/value"], covariance.matrix)
    with pytest.raises(ValueError, match="of one statistic"):
        by.export({"P": covariance, "Q": covariance}, tmp_path / "a.h5")
    with pytest.raises(ValueError, match="some are covariances"):
        by.join([window, covariance])

    (bars,) = plots.plot_multipoles(result, covariance=covariance).axes[1].collections
    lengths = [np.ptp(segment[:, 1]) / 2 for segment in bars.get_segments()]
    assert_close(lengths, result.poles["k"] * covariance.error[1], 1e-6)
    (image,) = plots.plot_covariance(covariance).axes[0].collections
    assert_close(np.ravel(image.get_array())[::5], np.ones(4), 1e-9)


def test_any_number_of_ranks_gives_the_same_fit_and_matrix():
    found = []
    for comm in (WORLD, MPI.COMM_SELF):
        result = caps.power(caps.cap(comm=comm), [0.012, 0.03, 0.06, 0.09], mesh={"Nmesh": 20})
        found.append(result.gaussian_covariance(K_EDGES[:31], integral_constraint="radial"))
    assert found[0].attrs["fitted"] and found[0].theory.shape == (3, 30)
    assert_close(found[0].theory, found[1].theory, 1e-4)
    assert_close(found[0].matrix, found[1].matrix, 1e-3)


def test_a_cut_on_angles_leaves_xi_the_noise_of_fewer_pairs(accuracy):
    """With no clustering, a bin's variance is 1 over its pairs of galaxies and randoms."""
    accuracy(variance_noise=0.01, trial_pairs=1000, pairs=1e6)
    data, randoms = block(0, 1000), block(1, 10000)
    options = {"poles": [0], "count_below": np.inf, "theta_cut": 3, "cosmo": caps.COSMO}
    cut = by.PairwiseFFT2PCF("1d", sky(data), sky(randoms), [25, 35, 50], **options)
    errors = []
    for result in (cut, cut.uncut()):
        pairs = result.R1R2["npairs"] / 10**2
        errors.append(result.gaussian_covariance(K_EDGES, 0 * THEORY).error[0])
        assert np.all(errors[-1] > 0.98 * 1.1 * np.sqrt(2 / pairs))
    assert_close(errors[1], 1.1 * np.sqrt(2 / pairs), 0.03, errors[1])
    assert errors[0][0] > 1.2 * errors[1][0]


def test_evenly_spread_randoms_give_the_errors_of_any_others(accuracy):
    """Such randoms lack the close neighbours that carry a quarter of the power here."""
    accuracy(variance_noise=0.015)
    theory = 3e5 * np.exp(-((bin_means(K_EDGES) * 6) ** 2) / 2)
    errors = []
    for even in (False, True):
        survey = fkp(block(0, 4000), block(1, 16384, even=even))
        result = by.PairwiseFFTPower(survey, [0], Nmesh=12, edges=[0.02, 0.04], order="exact")
        errors.append(result.gaussian_covariance(K_EDGES, theory, poles=[0]).error)
    assert_close(errors[1], errors[0], 0.03)


@pytest.mark.parametrize("in_k", [True, False])
def test_the_fit_finds_a_smooth_theory_from_either_statistic(in_k):
    measure = caps.power if in_k else caps.correlation
    bins = np.arange(0.01, 0.2, 0.02) if in_k else np.arange(8, 100, 8.0)
    result = measure(caps.cap(), bins, **({"mesh": {"Nmesh": 48}, "order": 0} if in_k else {}))
    edges = default_edges()
    model = Parts(result, Constraint(), None, None, None)
    theory = PowerBins(model.kernels[0].theory_shapes((0, 2, 4)), edges)
    window = model.multipole_matrix(model.read(), theory, (0, 2, 4))
    k = bin_means(edges)
    truth = np.outer([1.4, 0.85, 0.06], 5e4 * k / 0.015 / (1 + (k / 0.015) ** 2) ** 1.2)
    window.observable.values[:] = (window.matrix @ truth.ravel()).reshape(
        2, -1
    ) + window.real_offset()
    found = fitted_theory(window, 100, 1e10)
    seen = (k > 0.03) & (k < 0.15)
    assert_close(found[:2, seen], truth[:2, seen], 0.1, truth[0, seen])


def test_empty_bins_are_nan_until_they_are_merged():
    result = caps.power(caps.cap(caps.SOUTH), np.arange(0.004, 0.049, 0.004))
    covariance = result.gaussian_covariance(K_EDGES, THEORY, integral_constraint="radial")
    assert np.array_equal(np.isnan(covariance.error[0]), result.poles["modes"] == 0)
    np.linalg.cholesky(covariance.rebin(edges=[0.004, 0.04, 0.048]).matrix)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((K_EDGES, THEORY[:2]), "take 357 numbers"),
        ((K_EDGES, THEORY.T), "pole by pole"),
        ((K_EDGES, np.nan * THEORY), "finite"),
        ((K_EDGES, -100 * THEORY), "negative total power"),
        ((K_EDGES, THEORY * [[1], [1000], [1]]), "negative total power"),
        ((None, THEORY), "needs the edges"),
        ((K_EDGES, THEORY, (0, 1, 2)), "even multipoles"),
        ((K_EDGES, THEORY[1:], (2, 4)), "must be 0 and"),
        ((K_EDGES[:3], THEORY[:, :2]), "do not cover"),
    ],
)
def test_a_bad_theory_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        small_survey.power().gaussian_covariance(*arguments)


def test_bins_of_few_modes_beyond_the_table_are_named(accuracy):
    accuracy(table_rows=12)
    with pytest.warns(by.AccuracyWarning, match="only the first 2 bins"):
        made(caps.power)


def test_separations_are_not_taken_for_wavenumbers():
    with pytest.raises(ValueError, match="not separations"):
        small_survey.correlation().gaussian_covariance(np.arange(201), np.ones(600))


def test_what_it_does_not_serve_is_named():
    survey = fkp(block(0, 200), block(1, 400), nbar=200 / block_volume())
    other = fkp(block(2, 200), block(3, 400), nbar=200 / block_volume())
    box = {"Nmesh": 12, "BoxSize": 600, "BoxCenter": [-430, 80, 150]}
    data, randoms = caps.cap()
    for message, result in {
        "theory of the first field .* is missing": by.PairwiseFFTPower(
            survey.to_mesh(**box), [0], other.to_mesh(**box), norm=1
        ),
        "without data": caps.correlation([None, randoms]),
        "odd multipoles": small_survey.power(poles=[0, 1]),
    }.items():
        with pytest.raises(ValueError, match=message):
            result.gaussian_covariance()


@given(st.floats(3, 40), st.sampled_from([0, 2, 4]))
def test_the_correlation_of_a_gaussian_spectrum(width, ell):
    edges = np.linspace(0, 8 / width, 2000)
    x = bin_means(edges) * width
    shapes = Legendre(Method(LINES_OF_SIGHT["bisector"], "exact"), (ell,))
    table = PowerMultipoles(shapes, edges, np.array([x**ell * np.exp(-(x**2) / 2)])).correlation(
        500
    )
    s = np.linspace(0.1, 5, 20)
    expected = (-1) ** (ell // 2) * s**ell * np.exp(-(s**2) / 2) / (2 * np.pi * width**2) ** 1.5
    assert_close(table(s * width)[:, 0], expected, 5e-3)


@settings(max_examples=6)
@given(st.floats(0.01, 0.06), st.sampled_from([0, 2]))
def test_a_filter_keeps_long_waves_and_drops_short_ones(k, ell):
    def packet(s):
        return (s * k) ** ell * np.exp(-((s * k) ** 2) / 2)

    table = Table.of(lambda s: packet(s)[:, None, None], 6 / k)
    s = np.linspace(0, 4 / k, 20)
    assert_close(table.long_waves((ell,), 10 * k, 6 / k)(s)[:, 0, 0], packet(s), 5e-3)
    assert abs(table.long_waves((ell,), k / 5, 6 / k)(s)).max() < 0.01
