"""Pairwise inverse probabilities and angular weights, against sums over pairs."""

import h5py
import numpy as np
import oracle
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from nbodykit.lab import FKPCatalog
from scipy.stats import hypergeom
from surveys import COSMO, WORLD, assert_close, catalog, cone, sky, sky_columns

import beyondyamamoto as by
from beyondyamamoto import lab
from beyondyamamoto.pairs import on_sky
from beyondyamamoto.survey.pair_weights import _numerators

pytestmark = pytest.mark.filterwarnings(
    "error::beyondyamamoto.AccuracyWarning",
    "ignore:.*(bin from|converged|sparse|footprint|wedges|box is smaller|directions|same volume)",
)
WITHIN = 12.0
ANGULAR = ([1, 3, 8], [1.5, 0.8])
RANDOMS = cone(9, 500, 200, 330, 50)


class Galaxies:
    """Some whose chances of a fibre run from 3% to 100%, in 128 reruns."""

    def __init__(self, seed, count=200):
        rng = np.random.default_rng(seed)
        self.position, other_weights = cone(seed, count, 200, 330, 50)
        self.seen = rng.random((count, 128)) < np.geomspace(0.03, 1, count)[:, None]
        self.weight = other_weights * 129 / (1 + self.seen.sum(axis=1))
        self.bits = np.packbits(self.seen, axis=1).view("i8")
        self.columns = {**sky_columns((self.position, self.weight)), "BITS": self.bits}

    def catalog(self, **changes):
        ones = np.ones(len(self.weight))
        return catalog(**{**self.columns, "Position": self.position, "NZ": ones, **changes})

    def mesh(self, **changes):
        randoms = catalog(Position=RANDOMS[0], Weight=RANDOMS[1], NZ=np.ones(500))
        survey = FKPCatalog(self.catalog(**changes), randoms)
        return survey.to_mesh(Nmesh=16, BoxSize=400, BoxCenter=[170, -85, 170])


ONE, TWO = Galaxies(0), Galaxies(1)


def independent_mean(c1, c2, reruns=128):
    """Of N / c_12, over the ways in which two galaxies with those counts could share reruns."""
    shared = np.arange(reruns + 1)
    chances = hypergeom.pmf(
        shared, reruns, np.asarray(c1)[..., None] - 1, np.asarray(c2)[..., None] - 1
    )
    return chances @ ((reruns + 1) / (1 + shared))


def gains(first, second, angular=None, counter=False, beyond=0):
    """r1, r2 and what the weights add to w1 w2, for the ordered pairs of distinct galaxies."""
    r1, r2, weight = oracle.all_pairs(*((each.position, each.weight) for each in (first, second)))
    c1, c2 = np.meshgrid(*(1 + each.seen.sum(axis=1) for each in (first, second)), indexing="ij")
    shared = 1 + first.seen.astype(int) @ second.seen.T
    angle = np.degrees(np.arccos((oracle.unit(r1) * oracle.unit(r2)).sum(axis=1).clip(max=1)))
    close = (angle < WITHIN) & (angle > beyond) & np.any(r1 != r2, axis=1)
    c1, c2, shared, angle = (each.ravel()[close] for each in (c1, c2, shared, angle))
    factor = 129 / shared / (independent_mean(c1, c2) if counter else 129**2 / (c1 * c2))
    if angular:
        factor *= np.array([1, *angular[1], 1])[np.digitize(angle, angular[0])]
    return r1[close], r2[close], weight[close] * (factor - 1)


def power(*meshes, **options):
    options = {"edges": [0.01, 0.03, 0.06], "norm": 2.0, "tolerance": 0.01, **options}
    return by.PairwiseFFTPower(meshes[0], [0, 1, 2, 4], *meshes[1:], **options)


def xi(data, **options):
    options = {"Nmu": 4, "count_below": np.inf, "norm": 1, **options}
    return by.PairwiseFFT2PCF("2d", data, sky(RANDOMS), [25.0, 50, 75], COSMO, **options)


@pytest.fixture(autouse=True)
def many_bands(monkeypatch):
    monkeypatch.setattr(on_sky, "_BAND_OBJECTS", 25)


@pytest.mark.parametrize(
    "los, order, second, angular, counter, cut",
    [
        ("bisector", 2, ONE, None, False, None),
        ("midpoint", "exact", TWO, ANGULAR, True, None),
        ("endpoint", "exact", ONE, ANGULAR, False, 4),
    ],
    ids=["series", "cross", "cut"],
)
def test_the_power_gains_a_sum_over_pairs(los, order, second, angular, counter, cut):
    weights = by.PairWeights("BITS", WITHIN, angular, "counter" if counter else "total")
    meshes = [each.mesh() for each in dict.fromkeys([ONE, second])]
    found, plain = (
        power(*meshes, los=los, order=order, theta_cut=cut, pair_weights=each)
        for each in (weights, None)
    )
    modes = None if order == "exact" else oracle.mesh_modes([400] * 3, [16] * 3, found.edges)
    for one, two, beyond in [(found, plain, cut or 0), (found.uncut(), plain.uncut(), 0)]:
        pairs = gains(ONE, second, angular, counter, beyond)
        expected = [
            oracle.bessel_sum(*pairs, found.edges, los, ell, modes) / 2 for ell in (0, 1, 2, 4)
        ]
        gained = [one.poles[f"power_{ell}"] - two.poles[f"power_{ell}"] for ell in (0, 1, 2, 4)]
        assert_close(gained, expected, 1e-3)
    assert found.attrs["shotnoise"] == plain.attrs["shotnoise"]


@pytest.mark.parametrize(
    "second, options",
    [
        (ONE, {}),
        (TWO, {"theta_cut": 4}),
        (ONE, {"count_below": 0, "cellsize": 12, "tolerance": 0.01}),
    ],
    ids=["counted", "cross", "mesh"],
)
def test_only_the_galaxies_pairs_gain_in_xi(second, options, folder):
    options = {**options, "data2": None if second is ONE else second.catalog()}
    weights = by.PairWeights("BITS", WITHIN, ANGULAR, "counter")
    found, plain = (xi(ONE.catalog(), pair_weights=each, **options) for each in (weights, None))
    r1, r2, weight = gains(ONE, second, ANGULAR, True, options.get("theta_cut", 0))
    mu = abs((oracle.unit(r2 - r1) * oracle.unit(r1 + r2)).sum(axis=1))
    bins = [[25, 50, 75], np.linspace(0, 1, 5)]
    expected, *_ = np.histogram2d(np.linalg.norm(r2 - r1, axis=1), mu, bins, weights=weight)
    assert_close(found.D1D2["wnpairs"] - plain.D1D2["wnpairs"], expected, 1e-6)
    assert_close(found.D1D2["npairs"], plain.D1D2["npairs"], 1e-12)
    assert_close(found.D1R2["wnpairs"], plain.D1R2["wnpairs"], 1e-12)

    found.save(folder / "xi.json")
    opened = by.load(folder / "xi.json")
    assert by.PairWeights(**opened.rebin(2).attrs["pair_weights"]) == weights
    with pytest.raises(ValueError, match="pair weights within = 0.0, but .* has 12.0"):
        by.combine([opened, plain])


@given(st.integers(1, 40), st.data())
def test_the_counter_weights_average_1_for_independent_galaxies(reruns, data):
    c1, c2 = (data.draw(st.integers(1, reruns + 1)) for _ in range(2))
    numerator = _numerators(reruns + 1, "counter")[c1 - 1, c2 - 1]
    assert np.isclose(numerator * independent_mean(c1, c2, reruns), reruns + 1)


def test_angular_factors_are_a_ratio_of_pair_counts_and_may_be_interpolated():
    parent, edges = cone(5, 300, 1, 1, 50), np.array([0, 2, 5, 9.0])

    def shares(r1, r2, weight):
        angle = np.degrees(np.arccos((oracle.unit(r1) * oracle.unit(r2)).sum(axis=1).clip(max=1)))
        return np.histogram(angle, edges, weights=weight * np.any(r1 != r2, axis=1))[0]

    fibred = (ONE.position, ONE.weight)
    wanted, found = (shares(*oracle.all_pairs(each, each)) for each in (parent, fibred))
    totals = [w.sum() ** 2 - w @ w for _, w in (parent, fibred)]
    expected = wanted / (found + shares(*gains(ONE, ONE))) * totals[1] / totals[0]
    _, factors = by.angular_factors(
        sky(parent), ONE.catalog(), edges, by.PairWeights("BITS", WITHIN)
    )
    assert_close(factors, expected, 1e-9)

    # pycorr's form is the limit of narrow bins.
    fine = np.linspace(2, 9, 2001)
    cosines = np.cos(np.radians([9, 5, 2, *(fine[1:] + fine[:-1]) / 2]))
    forms = [([2, 5, 9], [3, 1, 2]), (fine, np.interp(cosines[3:], cosines[:3], [2, 1, 3]))]
    results = [xi(ONE.catalog(), pair_weights=by.PairWeights(None, WITHIN, each)) for each in forms]
    assert_close(*(each.D1D2["wnpairs"] for each in results), 1e-4)


@pytest.mark.parametrize("kind", ["fits", "unsigned.fits", "h5"])
def test_files_keep_every_bit(kind, folder):
    path, bits = folder / f"data.{kind}", ONE.bits.view("u8" if "unsigned" in kind else "i8")
    columns = {"RA": "RA", "DEC": "DEC", "Z": "Redshift", "WEIGHT": "Weight"}
    columns = {**{name: ONE.columns[own] for name, own in columns.items()}, "BITWEIGHTS": bits}
    if WORLD.rank == 0 and kind == "h5":
        with h5py.File(path, "w") as file:
            file.create_group("LSS").update(columns)
    elif WORLD.rank == 0:
        Table(columns).write(path)
    WORLD.Barrier()
    own = lab.HDFCatalog(str(path), dataset="LSS") if kind == "h5" else lab.FITSCatalog(str(path))
    expected = xi(ONE.catalog(), pair_weights=by.PairWeights("BITS", WITHIN))
    own["Redshift"], own["Weight"] = own["Z"], own["WEIGHT"]
    for data in (by.read_catalog(path, bits_column="BITWEIGHTS"), own):
        found = xi(data, pair_weights=by.PairWeights("BITWEIGHTS", WITHIN))
        assert_close(found.D1D2["wnpairs"], expected.D1D2["wnpairs"], 1e-9)


@pytest.mark.parametrize(
    "changes, kind, message",
    [
        ({"BITS": ONE.bits.astype(float)}, ValueError, "'BITS' of .* holds float64, but bits must"),
        ({"Weight": np.ones(200)}, by.AccuracyWarning, "contradict the bits .* power -?0.00"),
        ({"Weight": ONE.weight**2}, by.AccuracyWarning, "contradict the bits"),
        (
            {"BITS": np.hstack([ONE.bits, 0 * ONE.bits[:, :1]])},
            by.AccuracyWarning,
            "realizations=129",
        ),
    ],
    ids=["floats", "no weights", "twice", "unused"],
)
def test_bits_that_cannot_be_right_are_named(changes, kind, message):
    weights = by.PairWeights("BITS", WITHIN)
    with pytest.raises(kind, match=message):
        xi(ONE.catalog(**changes), pair_weights=weights)
    with pytest.raises(kind, match=message):
        power(ONE.mesh(**changes), pair_weights=weights)


def test_bad_options_are_refused():
    for arguments, message in [
        ({"within": 0}, "within=0 must"),
        ({"angular": ([0, 1, 2], [1])}, "2 bin.* of angle"),
        ({"normalization": "brute"}, "must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            by.PairWeights("BITS", **arguments)
    with pytest.raises(TypeError, match="must be a beyondyamamoto.PairWeights"):
        xi(ONE.catalog(), pair_weights="BITS")
    for weights, second, message in [
        (by.PairWeights("BITS"), sky(RANDOMS), "has no column 'BITS'"),
        (by.PairWeights("BITS", realizations=65), None, "uses 128 bits, too many"),
    ]:
        with pytest.raises(ValueError, match=message):
            xi(ONE.catalog(), data2=second, pair_weights=weights)
    with pytest.raises(ValueError, match="takes no pair_weights"):
        by.PairwiseFFT2PCF("angular", ONE.catalog(), sky(RANDOMS), [1, 2], pair_weights=weights)
