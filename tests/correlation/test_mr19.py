"""The correlation function of a real survey mock, against pair counts."""

import numpy as np
import oracle
import pytest
from Corrfunc.mocks import DDsmu_mocks
from nbodykit.lab import SurveyData2PCF
from numba import njit
from scipy.special import eval_legendre
from surveys import COSMO, assert_close, catalog, mr19, positions

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF

EDGES = np.arange(12.0, 61, 6)
MU_BINS = 100
# Counting every pair of randoms would take minutes. Both sides of each comparison use the same part
# of them.
DATA = mr19("mock")
RANDOMS = {name: values[::12] for name, values in mr19("randoms").items()}


def midpoint_counts(first, second):
    """Corrfunc's ordered pairs in (r, mu)."""
    one, two = (
        (t["RA"], t["DEC"], COSMO.comoving_distance(t["Redshift"])) for t in (first, second)
    )
    other = {} if first is second else dict(zip(["RA2", "DEC2", "CZ2"], two))
    counts = DDsmu_mocks(
        first is second, 1, 1, 1.0, MU_BINS, EDGES, *one, **other, is_comoving_dist=True
    )
    return counts["npairs"].reshape(-1, MU_BINS).astype(float)


@njit(fastmath=True, error_model="numpy")
def _bisector_counts(first, second, unit1, unit2, starts):
    """``second`` is sorted by bands 10 Mpc/h wide in x, which begin at ``starts``, and then
    by y.
    """
    counts = np.zeros((len(EDGES) + 1) * (MU_BINS + 1))
    slot = np.empty(second.shape[1], np.uint32)
    reach = np.float32(EDGES[-1])
    for i in range(first.shape[1]):
        (x, y, z) = first[:, i]
        (a, b, c) = unit1[:, i]
        for band in range(int((x - reach + 400) / 10), int((x + reach + 400) / 10) + 1):
            low = starts[band]
            high = starts[band + 1]
            start = low + np.searchsorted(second[1, low:high], y - reach)
            stop = low + np.searchsorted(second[1, low:high], y + reach)
            xs = second[0, start:stop]
            ys = second[1, start:stop]
            zs = second[2, start:stop]
            us = unit2[0, start:stop]
            vs = unit2[1, start:stop]
            ws = unit2[2, start:stop]
            for j in range(stop - start):
                dx = xs[j] - x
                dy = ys[j] - y
                dz = zs[j] - z
                u = us[j] + a
                v = vs[j] + b
                w = ws[j] + c
                d = np.sqrt(dx * dx + dy * dy + dz * dz) + np.float32(1e-9)
                mu = abs(dx * u + dy * v + dz * w) / (d * np.sqrt(u * u + v * v + w * w))
                row = min(max(np.int32(d / np.float32(6)) - 1, 0), len(EDGES))
                slot[j] = row * (MU_BINS + 1) + np.int32(mu * np.float32(MU_BINS))
            for j in range(stop - start):
                counts[slot[j]] += 1
    return counts.reshape(-1, MU_BINS + 1)[1:-1, :-1]


def bisector_counts(first, second):
    one = positions(first)
    two = positions(second)
    one, two = (p[np.lexsort((p[:, 1], p[:, 0] // 10))] for p in (one, two))
    starts = np.searchsorted(two[:, 0] // 10, np.arange(-40, 40))
    return _bisector_counts(
        *(p.T.astype("f4", order="C") for p in (one, two, oracle.unit(one), oracle.unit(two))),
        starts,
    )


@pytest.mark.parametrize("los, order", [("midpoint", "exact"), ("bisector", 3)])
def test_the_multipoles_agree_with_pair_counts(los, order, stored):
    count = {"midpoint": midpoint_counts, "bisector": bisector_counts}[los]
    dd, dr, rr = stored(lambda: [count(DATA, DATA), count(DATA, RANDOMS), count(RANDOMS, RANDOMS)])
    result = PairwiseFFT2PCF(
        "2d",
        catalog(**DATA),
        catalog(**RANDOMS),
        EDGES,
        COSMO,
        Nmu=1,
        los=los,
        order=order,
        cellsize=2,
    )
    assert result.attrs["bin_source"] == ["mesh"] * 8
    alpha = len(DATA["RA"]) / len(RANDOMS["RA"])
    mu = (np.arange(MU_BINS) + 0.5) / MU_BINS
    numerator = dd - 2 * alpha * dr + alpha**2 * rr
    scale = result.attrs["norm"] * 4 * np.pi / 3 * np.diff(EDGES**3)
    for ell in (0, 2, 4):
        legendre = (2 * ell + 1) * eval_legendre(ell, mu)
        assert_close(
            result.poles[f"corr_{ell}"], numerator / (alpha**2 * rr) @ legendre / MU_BINS, 5e-3, 1
        )
        assert_close(result.poles[f"windowed_{ell}"], numerator @ legendre / scale, 5e-3, 1)
        assert_close(result.poles[f"window_{ell}"], alpha**2 * rr @ legendre / scale, 5e-3, 1)
        np.testing.assert_array_equal(
            result.corr.to_poles([ell])[f"corr_{ell}"], result.poles[f"corr_{ell}"]
        )
    for table, counts in [(result.D1D2, dd), (result.D1R2, dr), (result.R1R2, rr)]:
        np.testing.assert_allclose(table["npairs"][:, 0], counts.sum(axis=1), rtol=3e-3)


def test_the_window_tends_to_one():
    result = PairwiseFFT2PCF(
        "1d", None, catalog(**mr19("randoms")), [0.5, 1.5, 2.5], COSMO, poles=[0]
    )
    (near, far) = result.poles["window_0"]
    r = result.poles["r"]
    assert near + (near - far) * r[0] / (r[1] - r[0]) == pytest.approx(1, abs=0.01)


def test_logarithmic_bins_from_small_scales_agree_with_the_parent(stored):
    edges = np.geomspace(0.5, 30, 9)
    data = catalog(**DATA)
    randoms = catalog(**{k: v[::6] for k, v in mr19("randoms").items()})

    def parents(edges):
        result = SurveyData2PCF("1d", data, randoms, edges, cosmo=COSMO)
        return result.corr["corr"], result.corr["r"], result.D1D2["npairs"]

    corr, r, npairs = stored(parents, edges)
    ours = PairwiseFFT2PCF("1d", data, randoms, edges, cosmo=COSMO)
    np.testing.assert_allclose(ours.corr["corr"], corr, rtol=0.02)
    np.testing.assert_allclose(ours.corr["r"], r, rtol=0.005)
    counted = np.array(ours.attrs["bin_source"]) == "pairs"
    assert counted[0] and not counted[-1]
    np.testing.assert_array_equal(ours.D1D2["npairs"][counted], npairs[counted])


def test_many_wedges_are_right_or_come_with_a_warning(stored):
    arguments = "2d", catalog(**DATA), catalog(**RANDOMS), [5, 7, 9], COSMO, 20
    with pytest.warns(AccuracyWarning, match="cannot describe 20 wedges.*count_below=9"):
        PairwiseFFT2PCF(*arguments, cellsize=1.25, tolerance=0.1)
    (parents,) = stored(lambda: [SurveyData2PCF(*arguments).corr["corr"]])
    assert_close(PairwiseFFT2PCF(*arguments, count_below=9).corr["corr"], parents, 1e-6)
