"""The cut on small angles: against sums over pairs, and through all that follows a measurement."""

import caps
import numpy as np
import oracle
import pytest
from surveys import COSMO, WORLD, assert_close, block, catalog, cone, fkp, minus, sky, together

import beyondyamamoto as by
from beyondyamamoto.pairs import on_sky

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(converged|sparse|footprint|wedges|box is smaller|directions)",
    "ignore:.*(same volume|fingers of God|listed twice)",
)
CUT = 6.0
BINS = {"kmin": 0.01, "kmax": 0.071, "dk": 0.015}
DATA, RANDOMS, OTHER, SHIFTED = (
    cone(seed, n, 200, 330, 50) for seed, n in enumerate([150, 350] * 2)
)
# Some galaxies are in exactly one direction, and one is listed twice.
DATA = together(
    DATA,
    (DATA[0][:3] * [[1.0], [0.5 + 0.5 * 270 / np.linalg.norm(DATA[0][1])], [1.01]], DATA[1][:3]),
)


@pytest.fixture(autouse=True)
def many_bands(monkeypatch):
    monkeypatch.setattr(on_sky, "_BAND_OBJECTS", 25)


def close_pairs(first, second, cut=CUT):
    """r1, r2 and w1 w2 of the ordered pairs of distinct objects that are close on the sky."""
    r1, r2, weight = oracle.all_pairs(first, second)
    close = (oracle.unit(r1) * oracle.unit(r2)).sum(axis=1) > np.cos(np.radians(cut))
    if second is first:
        close &= np.eye(len(first[1])).ravel() == 0
    return r1[close], r2[close], weight[close]


def mesh(data=DATA, randoms=RANDOMS):
    return fkp(data, randoms).to_mesh(Nmesh=16, BoxSize=400, BoxCenter=[170, -85, 170])


def power(*meshes, **options):
    options = {**BINS, "theta_cut": CUT, "norm": 2.0, "tolerance": 0.01, **options}
    return by.PairwiseFFTPower(meshes[0], [0, 1, 2, 4], *meshes[1:], **options)


def xi(data=DATA, randoms=RANDOMS, **options):
    options = {"Nmu": 8, "theta_cut": CUT, "count_below": np.inf, "norm": 1, **options}
    return by.PairwiseFFT2PCF(
        "2d", sky(data), sky(randoms), [25.0, 40, 55, 70, 85], COSMO, **options
    )


@pytest.mark.parametrize(
    "los, order, kind",
    [
        ("bisector", 2, "auto"),
        ("midpoint", "exact", "cross"),
        ("endpoint", 0, "auto"),
        ("endpoint", "exact", "cross"),
        ("midpoint", 1, "shifted"),
    ],
)
def test_the_removed_power_is_a_sum_over_pairs(los, order, kind):
    meshes = [mesh(), mesh(OTHER, SHIFTED)][: 1 + (kind == "cross")]
    options = {"los": los, "order": order}
    if kind == "shifted":
        options["shifted"] = catalog(Position=SHIFTED[0], Weight=SHIFTED[1])
    result, whole = (power(*meshes, **options, theta_cut=cut) for cut in (CUT, None))
    first = minus(DATA, SHIFTED if kind == "shifted" else RANDOMS)
    pairs = close_pairs(first, minus(OTHER, SHIFTED) if kind == "cross" else first)
    modes = None if order == "exact" else oracle.mesh_modes([400] * 3, [16] * 3, result.edges)
    for ell in (0, 1, 2, 4):
        expected = oracle.bessel_sum(*pairs, result.edges, los, ell, modes) / 2
        assert_close(result.poles[f"removed_{ell}"], expected, 2e-4, max(abs(expected).max(), 1e-6))
        scale = abs(whole.poles["power_0"]).max()
        assert_close(
            result.poles[f"power_{ell}"] + expected, whole.poles[f"power_{ell}"], 2e-4, scale
        )
    assert result.attrs["shotnoise"] == whole.attrs["shotnoise"]
    assert_same(result.uncut(), whole)


def test_objects_in_both_tracers_keep_their_shot_noise():
    auto, cross = power(mesh(OTHER)), power(mesh(OTHER), mesh(OTHER))
    assert_close(cross.poles["removed_0"], auto.poles["removed_0"], 1e-9)


@pytest.mark.parametrize(
    "los, kind", [("midpoint", "auto"), ("endpoint", "cross"), ("bisector", "shifted")]
)
def test_the_pairs_leave_every_count(los, kind):
    second = (
        (OTHER, SHIFTED) if kind == "cross" else (DATA, SHIFTED if kind == "shifted" else RANDOMS)
    )
    options = {
        "cross": {"data2": sky(OTHER), "randoms2": sky(SHIFTED)},
        "shifted": {"shifted1": sky(SHIFTED)},
    }
    result, whole = (xi(los=los, **options.get(kind, {}), theta_cut=cut) for cut in (CUT, None))
    subtracted = SHIFTED if kind == "shifted" else RANDOMS
    ends = {
        "D1D2": (DATA, second[0]),
        "D1R2": (DATA, second[1]),
        "D2R1": (subtracted, second[0]),
        "R1R2": (RANDOMS, SHIFTED if kind == "cross" else RANDOMS),
        **({"S1S2": (SHIFTED, SHIFTED)} if kind == "shifted" else {}),
    }
    for name, pair in ends.items():
        r1, r2, weight = close_pairs(*pair)
        mu = abs((oracle.unit(r2 - r1) * oracle.line_of_sight(los, r1, r2)).sum(axis=1)).clip(max=1)
        bins = [result.poles.edges["r"], np.linspace(0, 1, 9)]
        expected, *_ = np.histogram2d(np.linalg.norm(r2 - r1, axis=1), mu, bins, weights=weight)
        assert_close(
            getattr(whole, name)["wnpairs"] - getattr(result, name)["wnpairs"], expected, 1e-6
        )
    emptied = result.R1R2["npairs"] == 0
    assert emptied[0, -1] and not emptied[:, :4].any()
    assert np.array_equal(np.isnan(result.corr["corr"]), emptied)
    assert_same(result.uncut(), whole)


def test_a_mesh_loses_the_same_pairs_and_marks_the_same_wedges():
    data, randoms = block(0, 2000, r=(500, 600)), block(1, 8000, r=(500, 600))
    counted, on_mesh = (
        xi(data, randoms, theta_cut=1, Nmu=100, **options)
        for options in ({}, {"count_below": None, "cellsize": 6.25, "tolerance": 1e-3})
    )
    assert on_mesh.attrs["bin_source"] == ["pairs", "mesh", "mesh", "mesh"]
    assert_close(on_mesh.poles["window_2"][1:], counted.poles["window_2"][1:], 0.01)
    assert_close(on_mesh.poles["corr_0"][1:], counted.poles["corr_0"][1:], 0.005, 1)
    assert (
        np.isnan(on_mesh.corr["corr"][1, -1]) and np.isfinite(on_mesh.corr["corr"][1:, :-3]).all()
    )


def assert_same(found, expected):
    assert found.attrs["theta_cut"] == expected.attrs["theta_cut"]
    for name in ("poles", "terms", "corr", "R1R2"):
        tables = [getattr(each, name, None) for each in (found, expected)]
        if tables[1] is not None:
            assert set(tables[0].variables) == set(tables[1].variables)
            for column in tables[1].variables:
                scale = max(np.nanmax(abs(tables[1][column])), 1e-3)
                assert_close(tables[0][column], tables[1][column], 1e-4, scale)


def test_the_cut_holds_through_joins_wider_bins_and_files(folder):
    caps = [(DATA, RANDOMS), (OTHER, SHIFTED)]
    wide = {**BINS, "dk": 0.03}
    for fine, direct, whole in [
        (
            [power(mesh(*cap)) for cap in caps],
            [power(mesh(*cap), **wide) for cap in caps],
            [power(mesh(*cap), **wide, theta_cut=None) for cap in caps],
        ),
        (
            [xi(*cap) for cap in caps],
            [xi(*cap).rebin(2) for cap in caps],
            [xi(*cap, theta_cut=0).rebin(2) for cap in caps],
        ),
    ]:
        by.join(fine).save(folder / "joined.json")
        for opened in (by.load(folder / "joined.json"), by.results.read(folder / "joined.json")):
            assert_same(opened.rebin(2), by.join(direct))
            assert_same(opened.rebin(2).uncut(), by.join(whole))
            assert_same(opened.uncut().rebin(2), by.join(whole))
        for together_ in (by.join, by.combine):
            with pytest.raises(ValueError, match="theta_cut = 0.0, but .* has 6.0"):
                together_([direct[0], whole[1]])


def test_a_cache_keeps_the_randoms_pairs(monkeypatch):
    cache, model, randoms = by.RandomsCache(), mesh(), sky(RANDOMS)
    other = by.replace_data(model, catalog(Position=OTHER[0], Weight=OTHER[1], NZ=np.ones(150)))

    def measure(source, data, cache):
        options = {"theta_cut": CUT, "count_below": np.inf, "norm": 1, "cache": cache}
        return power(source, cache=cache), by.PairwiseFFT2PCF(
            "1d", sky(data), randoms, [30, 60], COSMO, **options
        )

    expected = measure(other, OTHER, None)
    measure(model, DATA, cache)
    searches = []
    start = on_sky.SkySearch.__init__
    monkeypatch.setattr(on_sky.SkySearch, "__init__", lambda *a: searches.append(1) or start(*a))
    for found, fresh in zip(measure(other, OTHER, cache), expected):
        assert_same(found, fresh)
    assert len(searches) == 4  # DD and DR of each statistic


@pytest.mark.parametrize("measure", [lambda **o: power(mesh(), **o), xi])
@pytest.mark.parametrize("cut", [-0.05, np.nan, 180, "0.05", True])
def test_a_cut_that_is_no_angle_is_refused(measure, cut):
    with pytest.raises(ValueError, match="theta_cut=.* in degrees"):
        measure(theta_cut=cut)


def test_a_cut_that_would_take_hours_is_refused():
    many = block(WORLD.size, 900_000 * WORLD.size)
    with pytest.raises(ValueError, match=r"about \S+ pairs.* hours.* in degrees"):
        by.PairwiseFFTPower(fkp(block(0, 500), many), [0], Nmesh=8, theta_cut=50, norm=1)
    with pytest.raises(ValueError, match="takes no theta_cut"):
        by.PairwiseFFT2PCF("angular", sky(DATA), sky(RANDOMS), [1, 2], theta_cut=0.05)


@pytest.mark.filterwarnings(caps.QUIET, "ignore:The cut on angles")
def test_a_series_window_keeps_what_is_cut_from_its_empty_bins(rough):
    k_edges, wide = np.arange(0, 0.2, 0.02), [0.004, 0.048]
    narrow, direct = (
        caps.power(caps.cap(caps.SOUTH), edges, theta_cut=2) for edges in (caps.K_BINS[1:], wide)
    )
    assert not narrow.poles["modes"].all()
    merged = narrow.window_matrix(k_edges).rebin(edges=wide)
    assert_close(merged.matrix, direct.window_matrix(k_edges).matrix, 3e-4)
