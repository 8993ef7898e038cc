"""The jackknife: against sums over pairs, and through all that follows a measurement."""

import h5py
import numpy as np
import oracle
import pytest
from surveys import COSMO, assert_close, block, catalog, cone, sky, sky_columns

import beyondyamamoto as by
from beyondyamamoto.correlation.region_sums import RegionCounter

pytestmark = pytest.mark.filterwarnings(
    "error::beyondyamamoto.AccuracyWarning",
    "ignore:.*(bin from|converged|sparse|footprint|wedges|directions|same volume)",
)
EDGES = [25.0, 40, 55, 70, 85]
DATA, RANDOMS, OTHER, SHIFTED = (
    cone(seed, n, 200, 330, 50) for seed, n in enumerate([150, 350] * 2)
)
NAMES = [2, 7, 10, 11]


def labels(points):
    x, y, z = points[0].T
    return np.array(NAMES)[2 * (x > z) + (y > -(x + z) / 4)]


def labelled(points, **columns):
    return catalog(**sky_columns(points), Patch=labels(points), **columns)


def xi(data=DATA, randoms=RANDOMS, edges=EDGES, **options):
    options = {"Nmu": 3, "jackknife": "Patch", "count_below": np.inf, "norm": 1, **options}
    data, randoms = (labelled(x) if isinstance(x, tuple) else x for x in (data, randoms))
    return by.PairwiseFFT2PCF("2d", data, randoms, edges, COSMO, **options)


def left_out(first, second, name, los, cut, boost):
    """The share of all pairs in each wedge, and with each (2l+1) L_l, without one region."""
    r1, r2, weight = oracle.all_pairs(first, second)
    ends = np.add.outer(*(1 * (labels(each) == name) for each in (first, second))).ravel()
    weight = (
        weight * np.array([1, 1 - 4 / (2 + 3 * np.sqrt(2)), 0])[ends] * np.any(r1 != r2, axis=1)
    )
    angle = np.degrees(np.arccos((oracle.unit(r1) * oracle.unit(r2)).sum(axis=1).clip(max=1)))
    weight = weight / weight.sum() * (angle >= cut) * np.where(angle < 9, boost, 1)
    mu = (oracle.unit(r2 - r1) * oracle.line_of_sight(los, r1, r2)).sum(axis=1)
    s = np.linalg.norm(r2 - r1, axis=1)
    wedges = np.histogram2d(s, abs(mu), [EDGES, np.linspace(0, 1, 4)], weights=weight)[0]
    poles = [(2 * ell + 1) * weight * oracle.legendre(ell, mu) for ell in range(0, 9, 2)]
    return wedges, np.array([np.histogram(s, EDGES, weights=each)[0] for each in poles])


@pytest.mark.parametrize(
    "los, kind, cut, boost",
    [("midpoint", "auto", 0, 1), ("endpoint", "cross", 0, 1), ("bisector", "shifted", 4, 1.5)],
    ids=["auto", "cross", "shifted"],
)
def test_counted_samples_equal_sums_over_pairs(los, kind, cut, boost):
    options, first, second = {}, (DATA, RANDOMS), (DATA, RANDOMS)
    if kind == "cross":
        options, second = (
            {"data2": labelled(OTHER), "randoms2": labelled(SHIFTED)},
            (OTHER, SHIFTED),
        )
    window = (RANDOMS, second[1])
    if kind == "shifted":
        options, first, second = {"shifted1": labelled(SHIFTED)}, (DATA, SHIFTED), (DATA, SHIFTED)
        options["pair_weights"] = by.PairWeights(None, 9, ([0, 9], [boost]))
    result = xi(los=los, theta_cut=cut, **options)
    assert result.attrs["jackknife.regions"] == NAMES
    for measured, angle in [(result, cut), (result.uncut(), 0)][: 1 + bool(cut)]:
        values = []
        for name, sample in zip(NAMES, measured.jackknife()):
            counts = [
                left_out(a, b, name, los, angle, boost if a is b is DATA else 1)
                for a in first
                for b in second
            ]
            wedges, poles = (dd - dr - rd + rr for dd, dr, rd, rr in zip(*counts))
            RR = left_out(*window, name, los, angle, 1)
            assert_close(sample.corr["corr"], wedges / RR[0], 1e-6)
            solved = oracle.edge_corrected(
                dict(zip([0, 2, 4], poles)), dict(zip(range(0, 9, 2), RR[1]))
            )
            values.append(np.ravel(list(solved.values())))
            assert_close(by.results.multipoles(sample).values[2], solved[2], 1e-6)
        assert_close(
            measured.jackknife_covariance().matrix, 3 * np.cov(np.transpose(values), ddof=0), 1e-6
        )
    assert_close(
        result.jackknife()[1].uncut().corr["corr"], measured.jackknife()[1].corr["corr"], 1e-9
    )


def clumps(seed, count, **limits):
    """Galaxies in a block of sky, in clumps that give them about the nP of a real survey."""
    centres = block(seed, count // 10, **limits)[0].repeat(10, axis=0)
    return centres + np.random.default_rng(seed).normal(0, 5, centres.shape), np.ones(count)


@pytest.mark.parametrize("kind", ["auto", "cross and shifted"])
def test_samples_on_the_mesh_follow_the_counted_ones(kind):
    limits = {"ra": (150, 180), "dec": (0, 20), "r": (400, 520)}
    data, randoms = sky(clumps(0, 3000, **limits)), sky(block(1, 9000, **limits))
    options = {"jackknife": 6, "edges": [12, 24, 36, 48, 60], "tolerance": 0.01}
    if kind != "auto":
        options.update(data2=sky(clumps(2, 3000, **limits)), shifted1=sky(block(3, 9000, **limits)))
    counted, on_mesh = (
        xi(data, randoms, **options, **own) for own in ({}, {"count_below": None, "cellsize": 4})
    )
    assert on_mesh.attrs["bin_source"] == ["pairs", "mesh", "mesh", "mesh"]
    expected, found = (
        np.array([list(by.results.multipoles(each).values.values()) for each in result.jackknife()])
        for result in (counted, on_mesh)
    )
    differences = (found - found.mean(axis=0) - expected + expected.mean(axis=0)) / expected.std(
        axis=0
    )
    assert np.sqrt(np.mean(differences[..., 1:] ** 2)) < 0.15

    # The regions that we make are alike in size, and each object is in the nearest.
    nearest = np.argmax(block(1, 9000, **limits)[0] @ counted.attrs["jackknife.centres"].T, axis=1)
    assert np.all(abs(np.bincount(nearest) / 1500 - 1) < 0.2)


def test_it_holds_through_files_wider_bins_and_joins(folder):
    far = [(-position, weight) for position, weight in (OTHER, SHIFTED)]
    caps, wide = [xi(), xi(*far)], [xi(edges=EDGES[::2]), xi(*far, edges=EDGES[::2])]
    by.join(caps).save(folder / "joined.json")
    for opened in (by.load(folder / "joined.json"), by.results.read(folder / "joined.json")):
        samples = opened.rebin(2).jackknife()
        assert len(samples) == 8
        assert_close(
            opened.rebin(2).jackknife_covariance().matrix,
            by.join(wide).jackknife_covariance().matrix,
            1e-9,
        )

    # Every count of a join's sample lacks that region's pairs, with the weight that the join gives.
    crossing, DD = 8 / (2 + 7 * np.sqrt(2)), by.join(wide).D1D2["wnpairs"]
    r1, r2, weight = oracle.all_pairs(far[0], far[0])
    ends = np.add.outer(*[1 * (labels(far[0]) == NAMES[2])] * 2).ravel()
    lost = np.histogram(
        np.linalg.norm(r2 - r1, axis=1),
        EDGES[::2],
        weights=weight * np.array([0, crossing, 1])[ends],
    )
    assert_close((DD - samples[6].D1D2["wnpairs"]).sum(axis=1), lost[0], 1e-6)
    assert_close(
        caps[0].cut(40).jackknife()[0].corr["corr"], caps[0].jackknife()[0].corr["corr"][1:], 1e-9
    )
    with pytest.warns(by.AccuracyWarning, match="so the join has none"):
        lacking = by.join([caps[0], xi(*far, jackknife=None)])
    with pytest.raises(ValueError, match="has no jackknife"):
        lacking.jackknife()


def test_a_cache_keeps_the_randoms_pairs_but_not_for_other_regions(monkeypatch):
    cache, randoms = by.RandomsCache(), labelled(RANDOMS)
    fresh = [xi(OTHER, jackknife=each, theta_cut=2) for each in ("Patch", 3)]
    xi(DATA, randoms, cache=cache, theta_cut=2)
    counts, count = [], RegionCounter._counted
    monkeypatch.setattr(RegionCounter, "_counted", lambda *a: counts.append(1) or count(*a))
    for each, expected, total in zip(("Patch", 3), fresh, (2, 5)):
        found = xi(OTHER, randoms, jackknife=each, cache=cache, theta_cut=2)
        assert_close(
            found.jackknife_covariance().matrix, expected.jackknife_covariance().matrix, 1e-9
        )
        assert len(counts) == total  # DD and DR, and then RR too


def test_the_exported_counts_give_the_same_samples(folder):
    result = xi(count_below=50, cellsize=12, tolerance=0.01, shifted1=labelled(SHIFTED))
    by.export(result, folder / "counts.h5")
    by.export(result, folder / "poles.h5", counts=False)
    with h5py.File(folder / "counts.h5", "r") as file, h5py.File(folder / "poles.h5", "r") as poles:
        assert poles["name"][()] == b"count2_correlation_poles"
        assert file["name"][()] == b"count2_jackknife_correlation"
        assert list(file["labels_values"]) == [b"DD", b"RR", b"DS", b"SD", b"SS"]
        assert file["RR/ii-10/mu_edges"][0, 0] == -1
        for name, table in {"DD": "D1D2", "RR": "R1R2", "DS": "D1R2", "SS": "S1S2"}.items():
            leaves = [[file[f"{name}/{kind}-{n}"] for n in NAMES] for kind in ("ii", "ij", "ji")]
            norm, shares = (
                np.array([[each[key] for each in row] for row in leaves])
                for key in ("norm", "normalized_counts")
            )
            ii, ij, ji = 2 * (shares * norm)[..., 3:]
            whole = getattr(result, table)
            for crossing in (ij, ji):
                assert_close((ii + crossing).sum(axis=0), whole["wnpairs"], 1e-9)
            assert_close(norm[:2].sum(axis=(0, 1)), 2 * whole.attrs["total_wnpairs"], 1e-9)
            left = whole["wnpairs"] - ii[1] - 4 / (2 + 3 * np.sqrt(2)) * (ij + ji)[1]
            assert_close(left, getattr(result.jackknife()[1], table)["wnpairs"], 1e-9)


def test_regions_that_cannot_serve_are_named():
    stray = catalog(**sky_columns(DATA), Patch=np.where(np.arange(150) == 149, 5, labels(DATA)))
    for options, message in [
        ({"data": stray}, "region 5 of jackknife='Patch' holds some of .* but none of"),
        ({"data": sky(DATA)}, "has no column 'Patch'"),
        ({"jackknife": 1}, "from 2 to"),
        ({"jackknife": 2.5}, "from 2 to"),
        ({"jackknife": 300}, "a region with no randoms"),
        (
            {
                "jackknife": "Weight",
                "data": sky((DATA[0], np.ones(150))),
                "randoms": sky((RANDOMS[0], np.ones(350))),
            },
            "names one region",
        ),
        ({"data": None}, "needs galaxies"),
    ]:
        with pytest.raises(ValueError, match=message):
            xi(**options)
    with pytest.raises(by.AccuracyWarning, match="much smaller than the largest separation"):
        xi(jackknife=30, edges=[100, 200])
