"""Joined and rebinned results."""

import numpy as np
import pytest
from surveys import COSMO, assert_close, block, fkp, sky, together

import beyondyamamoto as by
from beyondyamamoto import results

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|so sparse|range of redshift)")

SOUTH = {"ra": (0, 30), "dec": (-20, 10), "r": (300, 500)}
NORTH_CAP = (block(0, 900), block(1, 1800))
SOUTH_CAP = (block(2, 500, **SOUTH), block(3, 1000, **SOUTH))


def power(cap=NORTH_CAP, **options):
    options = {"poles": [0, 2], "Nmesh": 16, "kmin": 0.02, "kmax": 0.081, "dk": 0.01, **options}
    return by.PairwiseFFTPower(fkp(*cap), **options)


def correlation(cap=NORTH_CAP, edges=range(30, 91, 10), **options):
    options = {"count_below": np.inf, "norm": 1, "Nmu": 3, **options}
    return by.PairwiseFFT2PCF("2d", *map(sky, cap), np.array(edges), COSMO, **options)


def assert_same(actual, expected, tolerance):
    for name in expected.variables:
        assert_close(actual[name], expected[name], tolerance)


def test_spectra_are_joined_by_their_norms(folder):
    parts = [power(), power(SOUTH_CAP)]
    by.join(parts).save(folder / "joined.json")
    joined = by.load(folder / "joined.json")
    norms = np.array([900, 500]) * 1e-3
    for name in ("power_0", "power_2"):
        assert_close(joined.poles[name], norms @ [p.poles[name] for p in parts] / 1.4, 1e-12)
    assert joined.attrs["shotnoise"] == pytest.approx(1.5e3)
    assert joined.attrs["norm"] == pytest.approx(1.4)


def test_joined_counts_are_those_of_one_catalogue_whatever_each_part_s_randoms():

    whole = correlation(tuple(map(together, NORTH_CAP, SOUTH_CAP)))
    heavier = (SOUTH_CAP[0], (SOUTH_CAP[1][0], 7 * SOUTH_CAP[1][1]))
    joined, other = (by.join([correlation(), correlation(cap)]) for cap in (SOUTH_CAP, heavier))
    assert_same(other.corr, joined.corr, 1e-9)
    assert_close(joined.D1D2["wnpairs"], whole.D1D2["wnpairs"], 1e-12)
    # They differ only by the self-pairs in each total, one part in the number of objects.
    for ell in (0, 2, 4):
        assert_close(joined.poles[f"corr_{ell}"], whole.poles[f"corr_{ell}"], 1 / 500, 1)


@pytest.mark.parametrize(
    "options, name",
    [({"dk": 0.02}, "bins"), ({"los": "midpoint"}, "los"), ({"order": 1}, "order")],
)
def test_parts_that_differ_are_refused(options, name):
    with pytest.raises(ValueError, match=f"part 2 has {name} = "):
        by.join([power(), power(SOUTH_CAP, **options)])


@pytest.mark.parametrize("order", [2, "exact"])
def test_a_rebinned_spectrum_is_the_one_measured_in_wide_bins(order):
    rebinned = power(order=order).rebin(2)
    wide = power(order=order, dk=0.02)
    assert_same(rebinned.poles, wide.poles, 1e-9)
    if order == 2:
        assert_same(rebinned.terms, wide.terms, 1e-9)
    with pytest.raises(ValueError, match="factor=4 must be an integer from 1 to 3"):
        wide.rebin(4)


def test_a_rebinned_correlation_function_is_the_one_measured_in_wide_bins(folder):
    correlation().save(folder / "narrow.json")
    wide = correlation(edges=[30, 60, 90])
    for narrow in (by.load(folder / "narrow.json"), results.read(folder / "narrow.json")):
        rebinned = narrow.rebin(3)
        for name in ("poles", "corr", "D1R2", "R1R2"):
            assert_same(getattr(rebinned, name), getattr(wide, name), 1e-9)
