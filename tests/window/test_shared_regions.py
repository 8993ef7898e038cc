"""Regions that reach over two caps, as DESI's do, against dense traces of both caps together."""

from functools import lru_cache
from itertools import product

import caps
import numpy as np
import pytest
from dense_traces import Nodes, Traces
from node_surveys import GALAXIES, K_EDGES, RANDOMS, correlation, measure, multipole_power
from surveys import assert_close, assert_covariance, block, catalog

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog
from beyondyamamoto.results.bins import bin_means

pytestmark = pytest.mark.filterwarnings("ignore:.*(box .*is smaller|sparse|converged|is NaN in)")
TILES = [
    ((130, 190), (20, 50), 11, 7, 0),
    ((130, 190), (-10, 20), 12, 7, 1),
    ((310, 370), (-20, 20), 12, 9, 1),
]
NORTH, SOUTH, BOTH = (Nodes(tiles, (200, 400), 9) for tiles in (TILES[:2], TILES[2:], TILES))
IN_NORTH = BOTH.position[:, 0] < 0
POLES = [0, 2]
BINS = {"kmin": 0.002, "kmax": 0.0321, "dk": 0.01}
THEORY = np.array([multipole_power(ell, bin_means(K_EDGES)) for ell in POLES])
AMPLITUDE = 4e4
REGIONS = {"regions": "PHOTSYS"}


@lru_cache(maxsize=None)
def joined():
    """Both caps at one density, and the weight of the whole survey's pairs."""
    shares = [cap.number.sum() / BOTH.number.sum() for cap in (NORTH, SOUTH)]
    parts = [measure(cap, POLES, share=s, **BINS)[0] for cap, s in zip((NORTH, SOUTH), shares)]
    return by.join(parts), parts, GALAXIES**2 / 2


def as_desi(field, kind):
    """Each region loses its means over both caps, and then each cap its own mean."""
    for _ in range(2):
        field = BOTH.less_means(field, kind)
        for cap in (IN_NORTH, ~IN_NORTH):
            field = field - np.outer(cap, BOTH.number[cap] @ field[cap] / BOTH.number[cap].sum())
        field = field.T
    return field


def test_the_shares_are_those_of_the_galaxies():
    north, south = joined()[0].region_shares("PHOTSYS")
    expected = NORTH.number[NORTH.region == 1].sum() / BOTH.number[BOTH.region == 1].sum()
    assert north == pytest.approx({"N": 1, "S": expected}, abs=2e-3)
    assert south == pytest.approx({"S": 1 - expected}, abs=2e-3)


@pytest.mark.parametrize("kind", ["radial", "global"])
def test_a_part_loses_each_regions_means_with_the_probability_of_its_share(kind, stored, light):
    shares = {"N": 0.8, "S": 0.4}

    def dense(edges):
        traces = Traces(NORTH, NORTH, "bisector")

        def mean_over_choices(field, kind):
            total = 0
            for lost in product([0, 1], repeat=2):
                left = field
                for _ in range(2):
                    means = left - NORTH.less_means(left, kind)
                    left = left - np.take(lost, NORTH.region)[:, None] * means
                    left = NORTH.less_means(left, "global", by_region=False).T
                chances = [s if each else 1 - s for each, s in zip(lost, shares.values())]
                total = total + np.prod(chances) * traces.constrained(left, None)
            return total

        xi = correlation(traces, POLES).reshape(traces.weight.shape)
        noise = mean_over_choices(traces.noise(count), kind)
        noise += mean_over_choices(traces.noise(count * RANDOMS / GALAXIES), "global")
        fields = [traces.constrained(xi, None), mean_over_choices(xi, kind), noise]
        return count**2 * traces.power(fields, edges, POLES).real

    north = joined()[1][0]
    count = north.attrs["data.N"]
    free, expected, noise = stored(dense, north.edges)
    matrix = north.window_matrix(K_EDGES, POLES, kind, **REGIONS, shared_regions=shares)
    assert_close((matrix.matrix @ THEORY.ravel()).reshape(2, -1), expected, 3e-3 * light, free[0])
    noise[0] -= north.attrs["shotnoise"]
    assert_close(matrix.real_offset(), noise, 3e-3 * light, north.attrs["shotnoise"])
    assert matrix.attrs["shared_regions"] == shares


def test_the_join_of_two_caps_whose_redshifts_were_drawn_together(stored, light):
    def dense(edges):
        traces = Traces(BOTH, BOTH, "bisector")
        within_caps = (IN_NORTH == IN_NORTH[:, None]).ravel()
        xi = correlation(traces, POLES).reshape(traces.weight.shape)
        noise = as_desi(traces.noise(GALAXIES), "radial") + as_desi(traces.noise(RANDOMS), "global")
        fields = [traces.constrained(each, None) for each in (xi, as_desi(xi, "radial"), noise)]
        kernels = [each * within_caps for each in traces.power_kernels(edges, POLES)]
        covariance = traces.trace(kernels, AMPLITUDE * fields[1] + fields[2])
        return *traces.power(np.multiply(fields, within_caps), edges, POLES).real, covariance

    result, parts, pairs = joined()
    free, signal, noise, covariance = stored(dense, result.edges)
    options = {"integral_constraint": "radial", **REGIONS}
    shared, apart = (
        result.window_matrix(K_EDGES, POLES, **options, shared_regions=each)
        for each in (True, False)
    )
    noise[0] -= result.attrs["shotnoise"] / pairs
    assert_close(shared.real_offset(), pairs * noise, 3e-3 * light, result.attrs["shotnoise"])
    errors = [
        abs((each.matrix @ THEORY.ravel()).reshape(2, -1) / pairs - signal) / free[0]
        for each in (shared, apart)
    ]
    assert errors[0].max() < 3e-3 * light and errors[1].max() > 0.15

    theory = (K_EDGES, AMPLITUDE * THEORY, POLES)
    found = result.gaussian_covariance(*theory, **options, shared_regions=True)
    assert_covariance(found.matrix, pairs**2 * covariance)
    # Joined afterwards, the caps' own covariances lack what the shared means add.
    alone = [
        part.gaussian_covariance(*theory, **options, shared_regions=shares)
        for part, shares in zip(parts, result.region_shares("PHOTSYS"))
    ]
    with pytest.warns(by.AccuracyWarning, match="share regions.*Join the results"):
        assert np.min(by.join(alone).error / found.error) < 0.96


def desi_like(seed=0):
    """Two caps of one region, whose randoms take their distances from the galaxies of both."""
    limits = (caps.NORTH, {**caps.NORTH, "ra": (320, 380)})
    data = [block(seed + n, 1500, **each)[0] for n, each in enumerate(limits)]
    distances = np.linalg.norm(np.vstack(data), axis=1)
    for galaxies, each in zip(data, limits):
        randoms = block(seed + 2, 6000, **each)[0]
        drawn = np.random.default_rng(seed).choice(distances, len(randoms))
        randoms *= (drawn / np.linalg.norm(randoms, axis=1))[:, None]
        survey = FKPCatalog(
            *(catalog(Position=xyz, ZONE=np.ones(len(xyz))) for xyz in (galaxies, randoms))
        )
        yield by.PairwiseFFTPower(
            survey, POLES, Nmesh=16, order=1, norm=1, edges=[0.01, 0.02, 0.03]
        )


@pytest.mark.usefixtures("rough")
def test_shared_redshifts_are_noticed_and_their_matrices_go_through_every_step(folder):
    north, south = desi_like()
    assert north.attrs["inputs"]["shuffled_share"] == pytest.approx(0.5, abs=0.03)
    k_edges = np.arange(0, 0.121, 0.01)
    with pytest.warns(by.AccuracyWarning, match="About 5.% of the randoms.*shared_regions=True"):
        whole = north.window_matrix(k_edges, [0], "radial")
    with pytest.warns(by.AccuracyWarning, match="give integral_constraint='radial'"):
        one_mean = north.window_matrix(k_edges, [0], "global")
    half = north.window_matrix(k_edges, [0], "radial", shared_regions=0.5)
    assert_close(half.offset, (whole.offset + one_mean.offset) / 2, 1e-6)
    named = north.window_matrix(k_edges, [0], "radial", regions="ZONE", shared_regions={1: 0.5})
    assert_close(named.matrix, half.matrix, 1e-9)

    both = by.join([north, south])
    both.attrs["zeff"] = 0.16
    options = {"integral_constraint": "radial", "shared_regions": True}
    window = both.window_matrix(k_edges, [0], **options)
    apart = by.join([half, south.window_matrix(k_edges, [0], "radial", shared_regions=0.5)])
    assert_close(window.matrix, apart.matrix, 1e-6)
    assert_close(both.linear_matrix(k_edges, 1, 0, **options).matrix, window.matrix, 1e-5)

    both.save(folder / "both.json")
    randoms = [each.first for each in (north, south)]
    loaded = by.load(folder / "both.json")
    covariance = loaded.gaussian_covariance(k_edges, [1e3] * 12, [0], **options, randoms=randoms)
    covariance.save(folder / "covariance.json")
    wide = by.load(folder / "covariance.json").rebin(2)
    assert wide.attrs["shared_regions"] is True
    by.export(both.rebin(2), folder / "all.h5", window=window.rebin(2), covariance=wide)
    with pytest.warns(by.AccuracyWarning, match="About 5.% of the randoms"):
        unshared = both.window_matrix(k_edges, [0], "radial")
    with pytest.warns(by.AccuracyWarning, match="window has shared_regions=False"):
        by.export(both, folder / "all.h5", window=unshared, covariance=covariance)


def test_shares_that_make_no_sense_are_refused():
    north, south = desi_like()
    for result, options, message in [
        (north, {"shared_regions": True}, "is for a join"),
        (north, {"shared_regions": 1.5}, "from 0 to 1"),
        (north, {"shared_regions": {"S": 0.5}}, "one number if the whole result is one region"),
        (north, {"shared_regions": 0.5, "regions": "ZONE"}, "a share for each name"),
        (north, {"shared_regions": {"S": 0.5}, "regions": "ZONE"}, r"'S'.* only \['1.0'\]"),
        (north, {"shared_regions": 0.5, "integral_constraint": False}, "needs integral_constraint"),
        (by.join([north, south]), {"shared_regions": 0.5}, "give shared_regions=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.window_matrix(K_EDGES, **{"integral_constraint": "radial", **options})
