"""Several results as one data vector: bins, joins, files, plots and export."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from nbodykit import CurrentMPIComm
from scipy.linalg import block_diag
from surveys import assert_close, block, catalog

import beyondyamamoto as by
from beyondyamamoto import plots
from beyondyamamoto.lab import FKPCatalog
from beyondyamamoto.results.bins import bin_means

pytestmark = pytest.mark.filterwarnings("ignore:.*(sparse|effective redshift|sampling noise)")
EDGES = np.linspace(0.01, 0.05, 5)
K_EDGES = np.linspace(0, 0.3, 31)
THEORY = np.outer([1, 0.5, 0.1], 3e4 * np.exp(-bin_means(K_EDGES) / 0.05))
ROUGH = by.Accuracy(pairs=2e5, overlap_pairs=5e5, variance_noise=0.1, trial_pairs=500)


def spectra(ra, count, comm=MPI.COMM_WORLD):
    def objects(seed, count):
        return catalog(comm=comm, Position=block(seed, count, ra=ra)[0], NZ=np.ones(count))

    randoms = objects(0, 8000)
    one, two = (FKPCatalog(objects(seed, count), randoms).to_mesh(12) for seed in (1, 2))
    options = {"edges": EDGES, "order": "exact", "norm": count / 50, "tolerance": 0.01}
    return by.stack(
        {
            "red": by.PairwiseFFTPower(one, [0, 2], **options),
            "blue": by.PairwiseFFTPower(two, [0, 2], **options),
            "cross": by.PairwiseFFTPower(one, [0, 1], two, **options),
        }
    )


def covariance(results):
    return by.gaussian_covariance(results, K_EDGES, [THEORY] * 3, accuracy=ROUGH)


@pytest.fixture(scope="module")
def caps():
    return [spectra((150, 190), 600), spectra((0, 50), 900)]


@pytest.fixture(scope="module")
def covariances(caps):
    return list(map(covariance, caps))


def test_rows_go_result_by_result_and_cuts_pick_them(caps, covariances):
    data, joint = caps[0], covariances[0]
    assert_close(data.values[20:], data["cross"].poles["power_1"].imag, 1e-12)
    assert_close(joint.matrix[8:16, 8:16], joint["blue"].matrix, 1e-12)
    kept = np.ones((3, 2, 4), bool)
    kept[:, :, 0] = kept[2, :, 3] = False
    limits, kept = {"low": 0.02, "high": {"cross": 0.04}}, kept.ravel()
    assert_close(data.cut(**limits).values, data.values[kept], 1e-12)
    assert_close(joint.cut(**limits).matrix, joint.matrix[np.ix_(kept, kept)], 1e-12)


def test_wider_bins_and_joins_act_on_the_covariance_as_on_the_data(caps, covariances):
    volumes = np.diff(EDGES**3).reshape(2, 2)
    merging = np.kron(np.eye(6), block_diag(*(volumes / volumes.sum(axis=1, keepdims=True))))
    joining = np.hstack([0.4 * np.eye(24), 0.6 * np.eye(24)])
    data = np.concatenate([each.values for each in caps])
    assert_close(by.join(caps).rebin(2).values, merging @ joining @ data, 1e-9)
    expected = joining @ block_diag(*(each.matrix for each in covariances)) @ joining.T
    given = [by.GaussianCovariance.from_matrix(*each) for each in zip(caps, covariances)]
    for joined in (by.join(covariances), by.join(given), covariance(by.join(caps))):
        assert_close(joined.matrix, expected, 1e-6)
        assert_close(joined.rebin(edges=EDGES[::2]).matrix, merging @ expected @ merging.T, 1e-6)


def test_files_plots_and_one_likelihood(caps, covariances, tmp_path):
    data, joint = caps[0], covariances[0]
    poles = [(0, 2), (0, 2), (0, 1, 2)]
    windows = by.stack(
        {
            name: data[name].window_matrix(K_EDGES, own, accuracy=ROUGH)
            for name, own in zip(data.members, poles)
        }
    )
    for number, thing in enumerate([data, windows, joint]):
        thing.save(tmp_path / f"{number}.json")
    for load in (by.load, by.Stack.load):
        loaded = [load(tmp_path / f"{number}.json").cut(high=0.04) for number in range(3)]
        by.export(loaded[0], tmp_path / "all.h5", window=loaded[1], covariance=loaded[2])
        with h5py.File(tmp_path / "all.h5") as file:
            assert_close(file["covariance/value"][...], joint.cut(high=0.04).matrix, 1e-12)
            assert_close(file["window/value"][...], windows.cut(high=0.04).matrix, 1e-12)
            dipole = file["observable/cross/1/value"][...]
            assert_close(dipole, data.values[20:23] - windows.offset[20:23], 1e-12)
    model = windows.matrix @ np.concatenate([*THEORY[[0, 1, 0, 1, 0]], 0 * THEORY[0], THEORY[1]])
    figure = plots.plot_model(data, model, joint)
    figure.savefig(tmp_path / "model.png")
    assert len(figure.axes) == 12
    figure = plots.plot_covariance(joint)
    figure.savefig(tmp_path / "covariance.png")
    assert_close(figure.axes[0].collections[0].get_array().max(), 1, 1e-12)


def test_a_null_test_has_the_covariance_of_the_difference(caps, covariances):
    difference = np.hstack([np.eye(8), -np.eye(8), np.zeros((8, 8))])
    values = difference @ caps[0].values
    matrix = difference @ covariances[0].matrix @ difference.T
    found = covariances[0].null_test("red", "blue")
    assert_close(found.chi2, values @ np.linalg.solve(matrix, values), 1e-9)
    assert found.degrees == 8 and covariances[0].null_test(expected=values).chance == 1
    with pytest.raises(ValueError, match="same statistic, poles and bins"):
        covariances[0].null_test("red", "cross")


@pytest.mark.parametrize(
    "matrix, words",
    [
        (np.eye(7), "shape"),
        (np.triu(np.ones((8, 8))), "not symmetric"),
        (2 * np.ones((8, 8)) - np.eye(8), "negative variance"),
        (np.full((8, 8), np.nan), "finite"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(caps, matrix, words):
    with pytest.raises(ValueError, match=words):
        by.GaussianCovariance.from_matrix(caps[0]["red"], matrix)


def test_a_matrix_from_mocks_exports_their_number(caps, tmp_path):
    by.export(by.GaussianCovariance.from_matrix(caps[0][0], np.eye(8), mocks=99), tmp_path / "c.h5")
    with h5py.File(tmp_path / "c.h5") as file:
        assert file.attrs["nobs"] == 99


def test_results_that_cannot_share_a_covariance_are_refused(caps, tmp_path):
    red, blue, cross = caps[0]
    with pytest.raises(ValueError, match="give the three theories"):
        cross.gaussian_covariance(K_EDGES, THEORY)
    with pytest.raises(ValueError, match="an entry for each of the 2 results"):
        by.gaussian_covariance([red, blue], K_EDGES, [THEORY])
    with pytest.raises(ValueError, match=r"2 part\(s\), but result 1 has 1"):
        by.gaussian_covariance([red, by.join(caps)["blue"]])


def test_any_ranks_give_one_covariance_and_other_ranks_are_refused(rough):
    def made(comm):
        with CurrentMPIComm.enter(comm):
            results = spectra((150, 190), 600, comm)
        return results, by.gaussian_covariance(results, K_EDGES, [THEORY] * 3, "radial").matrix

    (together, found), (alone, expected) = map(made, (MPI.COMM_WORLD, MPI.COMM_SELF))
    assert_close(found, expected, 1e-3)
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="different communicators"):
            by.gaussian_covariance([together[0], alone[1]])
