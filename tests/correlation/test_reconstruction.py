"""(DD - DS - SD + SS) / RR, against direct counts."""

import numpy as np
import oracle
import pytest
from surveys import COSMO, assert_close, cone, sky, snapped

import beyondyamamoto as by

pytestmark = pytest.mark.filterwarnings("ignore:.*(sparse|footprint)")

EDGES = np.array([50.0, 70, 90])
SETS = [cone(seed, n, 200, 280, 50) for seed, n in enumerate([150, 400, 300, 120, 350, 250])]


def counts(first, second, poles, cell):
    total = first[1].sum() * second[1].sum() - (first[1] @ first[1] if first is second else 0)
    sums = [oracle.binned(first, second, EDGES, "midpoint", ell, cell=cell)[0] for ell in poles]
    return (2 * np.array(poles)[:, None] + 1) * np.array(sums) / total


@pytest.mark.parametrize("cross, cell", [(False, None), (True, None), (False, 12)])
def test_the_estimate_with_shifted_randoms(folder, cross, cell):
    sets = SETS if cell is None else [snapped(points, cell, cell / 2) for points in SETS]
    d1, r1, s1 = sets[:3]
    d2, r2, s2 = sets[3:] if cross else sets[:3]
    options = {"cellsize": cell, "resampler": "nnb"} if cell else {"count_below": np.inf}
    if cross:
        options.update(data2=sky(d2), randoms2=sky(r2), shifted2=sky(s2))
    result = by.PairwiseFFT2PCF(
        "1d", sky(d1), sky(r1), EDGES, COSMO, shifted1=sky(s1), norm=1, tolerance=1e-6, **options
    )
    result.save(folder / "xi.json")
    result = by.load(folder / "xi.json")
    pairings = [(d1, d2), (d1, s2), (s1, d2), (s1, s2)]
    DD, DS, SD, SS = (counts(*pair, [0, 2, 4], cell) for pair in pairings)
    RR = counts(r1, r2, [0, 2, 4, 6, 8], cell)
    assert_close(result.corr["corr"], (DD - DS - SD + SS)[0] / RR[0], 1e-6, 1)
    assert_close(result.S1S2["wnpairs"] / SS[0] / result.S1S2.attrs["total_wnpairs"], 2, 1e-6)
    expected = oracle.edge_corrected(
        dict(zip([0, 2, 4], DD - DS - SD + SS)), dict(zip(range(0, 9, 2), RR))
    )
    for ell, values in expected.items():
        assert_close(result.poles[f"corr_{ell}"], values, 1e-5, 1)


def test_a_second_tracer_with_the_same_randoms_is_not_shifted():
    first, second, shifted, randoms, copy = (
        sky(cone(seed, 400, 200, 280, 50)) for seed in (0, 1, 2, 3, 3)
    )
    options = {
        "cosmo": COSMO,
        "data2": second,
        "shifted1": shifted,
        "count_below": np.inf,
        "norm": 1,
    }
    one, other = (
        by.PairwiseFFT2PCF("1d", first, randoms, [20, 60], randoms2=each, **options)
        for each in (randoms, copy)
    )
    assert_close(one.D1R2["wnpairs"], other.D1R2["wnpairs"], 1e-12)
