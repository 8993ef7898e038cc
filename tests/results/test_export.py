"""What lsstypes and desilike will read from our files."""

import json
from functools import lru_cache

import caps
import h5py
import numpy as np
import pytest
from surveys import WORLD, assert_close

import beyondyamamoto as by

pytestmark = pytest.mark.filterwarnings(caps.QUIET, "ignore:.*(wedges|inverted|few directions)")
K_EDGES, R_EDGES = [0.02, 0.03, 0.05], [40, 70, 100]
THEORY = {"P": np.arange(0, 0.121, 0.02), "xi": np.arange(40, 101, 10)}


@lru_cache(maxsize=None)
def measured(name, seed=0):
    catalogs = caps.cap(seed=seed)
    return caps.power(catalogs, K_EDGES) if name == "P" else caps.correlation(catalogs, R_EDGES)


def window(name):
    return measured(name).window_matrix(THEORY[name])


def mocks(name):
    return [measured(name, seed) for seed in (1, 2, 3)]


@pytest.fixture
def exported(folder):
    def contents(thing, **options):
        by.export(thing, folder / "thing.h5", **options)
        tree = {}
        with open(folder / "thing.h5", "rb") as stream, h5py.File(stream) as file:
            names = ["/"]
            file.visit(names.append)
            for name in names:
                item = file[name]
                tree[name] = item[()] if isinstance(item, h5py.Dataset) else dict(item.attrs)
        WORLD.Barrier()
        return tree

    return contents


def test_a_spectrum_has_no_shot_noise_and_says_what_it_is(exported):
    result = measured("P")
    tree = exported(result)
    assert tree["name"] == b"mesh2_spectrum_poles" and list(tree["labels_values"]) == [b"0", b"2"]
    noise = tree["0/num_shotnoise"] / tree["0/norm"]
    assert_close(tree["0/value"] + noise, result.poles["power_0"].real, 1e-12)
    assert_close(noise, 1.5 * 400 / result.attrs["norm"], 1e-12)
    assert_close(tree["2/k_edges"][:, 1], K_EDGES[1:], 1e-12)
    for attrs in (tree["/"], tree["2"]):
        assert attrs["zeff"] == result.attrs["zeff"] and attrs["los"] == "bisector"
        assert json.loads(attrs["versions"])["beyondyamamoto"] == by.__version__
    with pytest.raises(TypeError, match="export takes a result"):
        exported(np.eye(2))


def test_xi_weighs_as_its_galaxies_and_names_its_cosmology(exported):
    result = measured("xi")
    tree = exported(result)
    assert_close(tree["2/value"], result.poles["corr_2"], 1e-12)
    assert_close(tree["0/norm"], 400 * 399, 1e-12)
    assert_close(tree["0/RR0"], result.R1R2["wnpairs"].sum(axis=1) / (800 * 799), 1e-12)
    assert "Omega_cdm" in tree["/"]["cosmology"]


@pytest.mark.filterwarnings("ignore:lsstypes has no place")  # for what a series leaks
def test_a_linear_matrix_has_no_multipoles_among_its_columns(exported):
    assert exported(window("P"))["theory/labels_names"] == b"ells"
    tree = exported(measured("P").linear_matrix(THEORY["P"], 2, 0.8))
    assert tree["theory/labels_names"] == b"theories" and tree["/"]["theory"] == "linear"


def test_one_file_holds_a_likelihood(exported):
    ensemble = by.combine(mocks("P"))
    tree = exported(measured("P"), window=window("P"), covariance=ensemble)
    assert tree["name"] == b"gaussian_likelihood" and tree["covariance"]["nobs"] == 3
    assert_close(tree["window/value"], window("P").matrix, 1e-12)
    assert_close(tree["covariance/value"], ensemble.covariance, 1e-12)
    for options, message in [
        ({"window": window("P").rebin(2)}, "the window has bins = 1 with"),
        ({"window": window("xi")}, "the window has statistic = correlation function"),
        ({"covariance": ensemble.cut(0.03)}, "the covariance has bins = 1 with"),
        ({"covariance": None}, "needs both"),
    ]:
        with pytest.raises(ValueError, match=message):
            exported(measured("P"), **{"window": window("P"), "covariance": ensemble, **options})
    both = by.join([measured("P"), caps.power(caps.cap(caps.SOUTH), K_EDGES)])
    with pytest.raises(ValueError, match="the window has joined parts = 1, but the result has 2"):
        exported(both, window=window("P"), covariance=ensemble)


def test_a_joint_likelihood_follows_the_order_of_its_results(exported):
    joint = by.combine({name: mocks(name) for name in ("P", "xi")})
    assert list(exported(joint)["observable/labels_values"]) == [b"P", b"xi"]
    names = ("xi", "P")
    windows = {name: window(name) for name in ("P", "xi")}
    tree = exported({name: measured(name) for name in names}, window=windows, covariance=joint)
    assert tree["observable/labels_names"] == b"observables"
    assert_close(tree["covariance/value"][:4, :4], joint.statistics["xi"].covariance, 1e-12)
    assert_close(tree["window/value"][4:, 18:], window("P").matrix, 1e-12)
    with pytest.raises(ValueError, match="cannot take 'z1-z2'"):
        exported({"z1-z2": measured("P")})


def test_a_missing_redshift_is_named(exported):
    result = measured("P").rebin(1)
    del result.attrs["zeff"]
    with pytest.warns(by.AccuracyWarning, match="no effective redshift"):
        assert "zeff" not in exported(result)["/"]
