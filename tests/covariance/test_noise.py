"""The shot noise of the field as it was painted, and the bins in which little else is left."""

import numpy as np
import oracle
import pytest
from surveys import COSMO, assert_close, block, block_volume, catalog, sky, sky_columns

import beyondyamamoto as by
from beyondyamamoto.covariance import assemble
from beyondyamamoto.lab import FKPCatalog

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|so sparse|box is smaller|is NaN in)")
K_EDGES = np.append(0, np.geomspace(0.005, 1, 16))
NONE = np.zeros(16)
BEAM = {"ra": (10, 12), "dec": (0, 2), "r": (500, 1500)}
DATA, RANDOMS = block(0, 1000)[0], block(1, 3000)[0]


def objects(position, **columns):
    columns = {name: np.broadcast_to(each, len(position)) for name, each in columns.items()}
    return catalog(Position=position, **columns)


def power(data=DATA, randoms=RANDOMS, columns={}, mesh={}, **options):  # noqa: B006
    survey = FKPCatalog(objects(data, **columns), objects(randoms, **columns))
    options = {"edges": [0.015, 0.03, 0.045], "norm": 1, "order": 0, **options}
    mesh = survey.to_mesh(**{"Nmesh": 16, "resampler": "tsc", **mesh})
    return by.PairwiseFFTPower(mesh, [0, 2], **options)


def noise_and_errors(result, kind="radial"):
    """What is expected with no clustering, and its scatter."""
    offset = result.window_matrix(K_EDGES, [0], kind).real_offset()
    offset[0] += result.attrs["shotnoise"]
    return offset, result.gaussian_covariance(K_EDGES, NONE, [0], kind).error


def noise_shares(result):
    attrs = result.attrs
    return np.divide(attrs["inputs"]["self_pairs"], attrs["shotnoise"] * attrs["norm"])


@pytest.mark.filterwarnings("ignore:Some objects of randoms are listed twice")
@pytest.mark.usefixtures("rough")
def test_values_and_repeated_objects_have_the_noise_of_their_field():
    offset, errors = noise_and_errors(power())
    with pytest.warns(by.AccuracyWarning, match="leaves out the column 'Value'.* 4 times"):
        doubled = power(columns={"Value": 2.0})
    with pytest.warns(by.AccuracyWarning, match="the randoms are listed twice.* 2 times"):
        repeated = power(randoms=np.vstack([RANDOMS, RANDOMS]))
    for result, factor in [(doubled, 4), (repeated, 1)]:
        assert result.attrs["shotnoise"] < 0.9 * factor * (1000 + 1000 / 3)
        found = noise_and_errors(result)
        assert_close(found[0], factor * offset, 1e-3)
        assert_close(found[1], factor * errors, 1e-3)


@pytest.mark.usefixtures("rough")
def test_repeated_galaxies_raise_the_errors_of_a_correlation_function():
    def errors(data):
        options = {"position": "Position", "poles": [0], "count_below": np.inf, "norm": 1}
        result = by.PairwiseFFT2PCF("1d", objects(data), objects(RANDOMS), [30, 60], **options)
        return result.gaussian_covariance(K_EDGES, NONE, [0]).error

    with pytest.warns(by.AccuracyWarning, match="data1 are listed twice"):
        assert_close(errors(np.vstack([DATA, DATA])), errors(DATA), 1e-3)


def test_objects_that_share_the_nodes_of_a_grid_by_chance_are_not_repeats():
    on_nodes = [np.round(each / 30) * 30 for each in (DATA, RANDOMS)]
    assert len(np.unique(on_nodes[1], axis=0)) < 0.5 * len(RANDOMS)
    assert sum(noise_shares(power(*on_nodes))) == pytest.approx(1)


@pytest.mark.usefixtures("rough")
def test_the_offset_has_the_noise_of_the_shifted_randoms():
    """The radial constraint removes the galaxies' noise, however many randoms are subtracted."""

    def radial_part(result):
        radial, one_mean = (result.window_matrix(K_EDGES, [0], k) for k in ("radial", "global"))
        return radial.offset - one_mean.offset

    few = power(shifted=objects(block(2, 1000)[0]))
    assert noise_shares(few) == pytest.approx([0.5, 0.5])
    assert_close(radial_part(few), radial_part(power()), 1e-6)


def test_a_series_on_a_beam_expects_the_noise_that_leaks_through_its_modes(light):
    data, randoms = block(0, 1000, **BEAM)[0], block(1, 5000, **BEAM)[0]
    box = {"BoxSize": [1110.0, 270.0, 78.0], "Nmesh": [32, 8, 4]}
    result = power(data, randoms, mesh=box, edges=[0.005, 0.02, 0.04])
    k, bins = oracle.mesh_modes(box["BoxSize"], box["Nmesh"], result.edges)
    of_mode = 5 * oracle.legendre(2, oracle.unit(k) @ oracle.unit(randoms).T).mean(axis=1)
    expected = np.bincount(bins, of_mode) / np.bincount(bins)
    offset = result.window_matrix(K_EDGES, [0]).real_offset() / result.attrs["shotnoise"]
    assert_close(offset, [[0, 0], expected], 1e-6, 1)
    assert expected[0] > 4


def test_shuffled_randoms_keep_their_own_radial_noise_in_a_beam(light, stored, accuracy):
    accuracy(nodes=500)

    def mock(seed):
        data, randoms = block(seed, 1000, **BEAM)[0], block(10**6 + seed, 10000, **BEAM)[0]
        drawn = np.random.default_rng(seed).choice(np.linalg.norm(data, axis=1), len(randoms))
        return data, oracle.unit(randoms) * drawn[:, None]

    def scatter(box, edges):
        k, _ = oracle.mesh_modes(box, [32, 8, 4], edges)
        waves = ([np.exp(1j * each @ k.T).sum(axis=0) for each in mock(n)] for n in range(4000))
        return [np.std([np.mean(abs(data - randoms / 10) ** 2) for data, randoms in waves])]

    box = {"BoxSize": [1110.0, 270.0, 78.0], "Nmesh": [32, 8, 4]}
    result = power(*mock(0), mesh=box, edges=[0.005, 0.02])
    (expected,) = stored(scatter, result.attrs["BoxSize"], result.edges)
    found = result.gaussian_covariance(K_EDGES, NONE, [0], "radial").error[0, 0]
    assert found == pytest.approx(expected, rel=0.07)  # 3%, and twice the mocks' own noise


@pytest.mark.usefixtures("rough")
def test_a_bin_that_holds_only_the_mean_is_named_and_left_out_of_the_fit():
    options = {
        "mesh": {"BoxSize": 700},
        "edges": None,
        "kmax": 0.05,
        "norm": 1000**2 / block_volume(),
    }
    result = power(**options)
    assert result.poles["modes"][0] == 1
    with pytest.warns(by.AccuracyWarning, match="only the mode k = 0.*covariance is NaN") as caught:
        covariance = result.gaussian_covariance(integral_constraint=True)
    assert np.isnan(covariance.error[:, 0]).all()
    low = float(str(caught[-1].message).split("cut(low=")[1].split(")")[0])
    assert np.all(covariance.cut(low=low).error > 0) and np.all(covariance.rebin(2).error > 0)
    assert len(covariance.cut(low=low).edges) == len(result.edges) - 1
    with pytest.warns(by.AccuracyWarning, match="only the mode k = 0.*mocks' covariance"):
        by.combine([result, power(block(5, 1000)[0], **options)])


@pytest.mark.usefixtures("rough")
def test_a_bin_that_the_constraint_empties_is_named():
    result = power(edges=[0, 0.0005, 0.02], order="exact", tolerance=0.01)
    with pytest.warns(by.AccuracyWarning, match="under 1% of the scatter in 1 bin.* 0 to 0.0005"):
        result.gaussian_covariance(K_EDGES, NONE, [0], "global")


@pytest.mark.usefixtures("rough")
def test_a_variance_below_zero_is_refused_and_one_that_is_mended_is_named(monkeypatch):
    result = power()
    monkeypatch.setattr(assemble, "_unconstrained", lambda *_: np.diag([1.0, -1, 1, 1]))
    with pytest.raises(ValueError, match="below 0 in 1 bin.* 0.03 to 0.045"):
        result.gaussian_covariance(K_EDGES, NONE, [0])
    monkeypatch.setattr(assemble, "_unconstrained", lambda *_: 1.5 - np.eye(4) / 2)
    with pytest.warns(by.AccuracyWarning, match="raised the error bars by up to 32%"):
        result.gaussian_covariance(K_EDGES, NONE, [0], accuracy=by.Accuracy(pairs=1e6))


def weighted(position):
    return (np.linalg.norm(position, axis=1) / 450) ** 2


def test_shifted_randoms_without_the_weights_are_named_by_either_statistic():
    def both(shifted):
        data, randoms = (objects(each, Weight=weighted(each)) for each in (DATA, RANDOMS))
        options = {"position": "Position", "count_below": np.inf, "norm": 1}
        yield lambda: by.PairwiseFFT2PCF("1d", data, randoms, [30, 60], shifted1=shifted, **options)
        survey = FKPCatalog(data, randoms)
        yield lambda: by.PairwiseFFTPower(survey, [0], Nmesh=8, norm=1, shifted=shifted)

    moved = RANDOMS + np.random.default_rng(0).normal(0, 5, RANDOMS.shape)
    for measure in both(objects(moved)):
        with pytest.warns(by.AccuracyWarning, match="weights of .*shifted.* vary by 0%"):
            measure()
    many = block(3, 20000)[0]
    drawn_by_weight = many[np.random.default_rng(0).uniform(0, 2, len(many)) < weighted(many)]
    for shifted in (objects(moved, Weight=weighted(RANDOMS)), objects(drawn_by_weight)):
        for measure in both(shifted):
            measure()


def test_fkp_weights_or_values_on_one_catalogue_alone_are_named():
    for column in ("FKPWeight", "Value"):
        survey = FKPCatalog(objects(DATA), objects(RANDOMS, **{column: 0.8}))
        with pytest.warns(by.AccuracyWarning) as caught:
            by.PairwiseFFTPower(survey, [0], Nmesh=8, norm="mesh")
        assert "weight of the data is 1.25 times" in str(caught[0].message)


def test_a_correlation_function_takes_positions_and_says_if_it_ignores_them(folder, light):
    def on_sky(where, position=None):
        return objects(where if position is None else position, **sky_columns((where, 1.0)))

    def measure(data, shifted, **options):
        arguments = ("1d", data, on_sky(RANDOMS), [30, 60, 90], options.pop("cosmo", COSMO))
        return by.PairwiseFFT2PCF(*arguments, shifted1=shifted, count_below=99, norm=1, **options)

    moved = [each + 6 * np.sin(each[:, ::-1] / 40) for each in (DATA, RANDOMS)]
    stale = [on_sky(old, position=new) for old, new in zip((DATA, RANDOMS), moved)]
    with pytest.warns(by.AccuracyWarning, match="ignores it.*pass position='Position'"):
        measure(*stale)
    expected, found = measure(*map(on_sky, moved)), measure(*stale, position="Position", cosmo=None)
    assert_close(found.poles["corr_2"], expected.poles["corr_2"], 1e-6)
    assert found.attrs["zeff"] == pytest.approx(expected.attrs["zeff"])
    found.save(folder / "xi.json")
    window = by.load(folder / "xi.json").window_matrix([0, 50, 100], randoms=objects(RANDOMS))
    assert_close(window.matrix, expected.window_matrix([0, 50, 100]).matrix, 1e-3)
    # A simulation's own positions, in its box or without the displacement in redshift, are no sign.
    for elsewhere in (DATA + 500, 1.01 * DATA):
        measure(on_sky(DATA, position=elsewhere), None)
    with pytest.raises(ValueError, match="takes no position="):
        by.PairwiseFFT2PCF("angular", *stale, [1, 2], position="Position")


def test_after_reconstruction_the_noise_is_that_of_the_shifted_randoms_times_any_factor(accuracy):
    accuracy(variance_noise=0.05, pairs=1e6, overlap_pairs=2e6)
    data, randoms, shifted = (sky(block(seed, n)) for seed, n in enumerate([3000, 30_000, 3000]))
    edges, nothing = np.array([20.0, 30, 45, 60]), ([0, 1], [0], [0])
    options = {"poles": [0], "count_below": np.inf, "shifted1": shifted, "jackknife": 30}
    xi = by.PairwiseFFT2PCF("1d", data, randoms, edges, COSMO, **options)
    plain, tripled = (xi.gaussian_covariance(*nothing, shot_noise_factor=each) for each in (1, 3))

    # DD, 2 DS and SS each have Poisson noise. With as many objects in S as in D, that is 4 DD's.
    pairs = xi.R1R2["wnpairs"] / 100 / 2
    assert_close(plain.error[0] * np.sqrt(pairs), np.full(3, 2), 0.02)
    assert_close(tripled.matrix, 9 * plain.matrix, 1e-3)
    fitted = xi.gaussian_covariance(*nothing, shot_noise_factor=1.5**2 * plain.matrix)
    assert_close(fitted.attrs["shot_noise_factor"], 1.5, 1e-3)
    of_jackknife = xi.gaussian_covariance(*nothing, shot_noise_factor="jackknife")
    assert abs(of_jackknife.attrs["shot_noise_factor"] - 1) < 0.2  # 2.5 sigma, for 30 regions
    with pytest.warns(by.AccuracyWarning, match="stopped at its limit of 4"):
        xi.gaussian_covariance(*nothing, shot_noise_factor=100 * plain.matrix)
    for factor, message in [
        (0, "above 0"),
        ("mocks", "or 'jackknife'"),
        (np.eye(2), "of the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            xi.gaussian_covariance(*nothing, shot_noise_factor=factor)
