"""Bad arguments, and jobs that are too large, are refused before the work."""

import numpy as np
import pytest
from small_survey import DATA, both, correlation, power, spoiled
from surveys import assert_close, cone

from beyondyamamoto import predict_memory

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")


@both
@pytest.mark.parametrize(
    "options, message",
    [
        ({"los": "middle"}, "los='middle' is unknown"),
        ({"order": -1}, "order=-1"),
        ({"order": 1.5}, "order=1.5"),
        ({"order": 9}, "past 8.*'exact'"),
        ({"series": "odd"}, "series='odd'"),
        ({"poles": [0, 2, 2]}, "repeats"),
        ({"poles": []}, "one or more"),
        ({"poles": [-2]}, "at least 0"),
        ({"poles": [42]}, "past 40"),
        ({"norm": 0}, "norm=0"),
        ({"tolerance": 0}, "tolerance=0"),
    ],
)
def test_nonsense_is_refused_before_any_column_is_read(measure, options, message):
    with pytest.raises(ValueError, match=message):
        measure(spoiled(DATA, "Weight", np.nan), **options)


@pytest.mark.parametrize(
    "measure, options, message",
    [
        (power, {"dk": -1}, "dk=-1"),
        (power, {"kmax": 0.01}, "leave no bin"),
        (power, {"cell_offset": np.nan}, "cell_offset"),
        (correlation, {"edges": [30, 20, 40]}, "increasing"),
        (correlation, {"edges": [-1, 20]}, "at least 0"),
        (correlation, {"mode": "2d"}, "Nmu=None"),
        (correlation, {"mode": "3d"}, "mode='3d'"),
        (correlation, {"cellsize": -2}, "cellsize=-2"),
        (correlation, {"cell_size": 2}, "cell_size.*cellsize"),
    ],
)
def test_nonsense_bins_are_refused(measure, options, message):
    with pytest.raises(ValueError, match=message):
        measure(spoiled(DATA, "Weight", np.nan), **options)


@pytest.mark.parametrize("scale", [np.nan, 0, np.inf])
def test_the_tests_own_comparison_fails_on_a_scale_that_would_hide_any_difference(scale):
    with pytest.raises(AssertionError, match="the scale is"):
        assert_close([1.0, 2], [5.0, 6], 1e-3, scale)


def test_predicted_memory_falls_with_ranks_and_with_the_surveys_size():
    for order in (2, "exact"):
        one, four = (predict_memory(512, 3000, ranks, order=order) for ranks in (1, 4))
        assert one > 8 * 512**3 * (1 if order == 2 else 1 / 2) and one / 4 < four < one / (
            3.2 if order == 2 else 2.5
        )
    filled, part = (predict_memory(512, 3000, order="exact", extent=side) for side in (3000, 1500))
    assert part < filled / 3
    assert predict_memory(512, 3000, order="exact", radial_functions=8) == filled
    beam, wide = (cone(0, 500, 1000, 1500, degrees)[0] for degrees in (2, 160))
    beam, wide = (predict_memory(512, 3000, order="exact", positions=each) for each in (beam, wide))
    assert beam < wide / 4


def test_a_job_too_large_for_the_machine_is_refused():
    with pytest.raises(MemoryError, match="GB on each of.*raise cellsize"):
        correlation(cellsize=0.01)
