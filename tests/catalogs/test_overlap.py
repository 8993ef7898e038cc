"""The integral of n1 n2, for shapes that no mesh would resolve."""

import numpy as np
import pytest
from surveys import COSMO, WORLD, block, block_volume, fkp, sky, together

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF, PairwiseFFTPower

SHAPES = {
    "thick": {},
    "slice": {"ra": (150, 210), "dec": (0, 1.5), "r": (400, 900)},
    "small field": {"ra": (150, 151), "dec": (0, 1), "r": (800, 1600)},
    "thin shell": {"r": (440, 450)},
}


def window_norm(points):
    options = {"cellsize": 200, "count_below": np.inf, "poles": [0]}
    return PairwiseFFT2PCF("1d", None, sky(points), [1, 2], COSMO, **options).attrs["norm"]


@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("name", SHAPES)
def test_the_windows_norm_is_right_whatever_the_shape_and_cells(name, even):
    norm = window_norm(block(0, 60000, **SHAPES[name], even=even))
    assert norm == pytest.approx(60000**2 / block_volume(**SHAPES[name]), rel=0.03)


def test_a_weighted_catalogue_larger_than_its_sample():
    position, _ = block(0, 150000)
    weight = np.exp(-(((np.linalg.norm(position, axis=1) - 450) / 60) ** 2))
    expected = 150000 / block_volume() * weight @ weight
    assert window_norm((position, weight)) == pytest.approx(expected, rel=0.02)


def test_randoms_too_sparse_for_their_shape_bring_a_warning():
    with pytest.warns(AccuracyWarning, match="normalisation.*norm="):
        window_norm(block(0, 1500, ra=(100, 250), dec=(0, 0.3)))


def tracer(seed, r, nbar=3e-4):
    count = int(nbar * block_volume(r=r))
    return fkp(block(seed, count, r=r), block(seed + 1, 20 * count, r=r), nbar=nbar)


def test_a_cross_spectrum_with_a_thin_tracer():
    result = PairwiseFFTPower(tracer(0, (300, 600)), [0], tracer(2, (440, 460)), Nmesh=8)
    assert result.attrs["norm"] == pytest.approx(9e-8 * block_volume(r=(440, 460)), rel=0.03)


def test_tracers_that_only_touch_have_no_norm():
    with pytest.raises(ValueError, match="only touch.*norm="):
        PairwiseFFTPower(tracer(0, (400, 450)), [0], tracer(2, (450, 500)), Nmesh=8)


@pytest.mark.parametrize("shared_randoms", [False, True])
@pytest.mark.filterwarnings("ignore:The box")
def test_objects_in_both_tracers_have_shot_noise(shared_randoms):
    position, _ = block(0, 900)
    w1, w2 = np.random.default_rng(0).uniform(0.5, 1.5, (2, 900))
    # The second has a third of the first's galaxies, in another order and in single precision.
    common = (position[::-3].astype("f4"), w2[::-3])
    data = [(position, w1), together(block(1, 200), common)]
    randoms = [block(2, 4000), block(2 if shared_randoms else 3, 4000)]
    one, two = (fkp(*pair, WORLD) for pair in zip(data, randoms))
    result = PairwiseFFTPower(one, [0], two, Nmesh=8, norm=2.0)
    of_randoms = shared_randoms * w1.sum() * data[1][1].sum() / 4000
    assert result.attrs["shotnoise"] == pytest.approx((w1[::-3] @ w2[::-3] + of_randoms) / 2)
