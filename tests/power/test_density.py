"""An n(z) that is not the weighted objects' own density brings a warning."""

import pytest
from surveys import block, block_volume, fkp

from beyondyamamoto import AccuracyWarning, PairwiseFFTPower

pytestmark = pytest.mark.filterwarnings("error:The n.z. given")
SHAPES = {"block": {}, "slice": {"ra": (150, 210), "dec": (0, 1), "r": (400, 900)}}


def measure(shape, factor, even=False, **options):
    limits = SHAPES[shape]
    catalogs = block(0, 3000, **limits), block(1, 40000, **limits, even=even)
    source = fkp(*catalogs, nbar=factor * 3000 / block_volume(**limits))
    return PairwiseFFTPower(source, [0], Nmesh=8, edges=[0.01, 0.03], **options)


@pytest.mark.parametrize("even", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_true_density_passes_and_a_complete_surveys_does_not(shape, even):
    measure(shape, 1.03, even)
    with pytest.warns(
        AccuracyWarning, match=r"is 1.[34]\d times the density.* (2[6-9]|3[0-2])% too low"
    ):
        measure(shape, 1.4, even)


def test_another_norm_does_not_use_it():
    assert measure("block", 1.4, norm=1).attrs["norm"] == 1
