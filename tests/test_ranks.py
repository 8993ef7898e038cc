"""The same numbers, and the same errors, on any number of ranks."""

import re
from pathlib import Path

import numpy as np
import pytest
from surveys import assert_close

HERE = Path(__file__).parent
# These test how rows and planes are shared out, which three ranks do unevenly. Two are quicker.
SHARED_OUT = ["tests/grids", "tests/catalogs/test_files.py", "tests/power/test_pair_sums.py"]


def test_one_to_four_ranks_and_sub_communicators_give_the_same_numbers(mpirun, tmp_path):
    mpirun(4, "-m", "mpi4py", HERE / "every_estimator.py", tmp_path / "numbers.npz", cwd=HERE)
    numbers = np.load(tmp_path / "numbers.npz")
    names = [name[2:] for name in numbers if name.startswith("1/")]
    assert len({name.split("/")[0] for name in names}) == 14
    for name in names:
        expected = numbers[f"1/{name}"]
        # The order of the sums changes the rounding, which cancellation multiplies by
        # (depth / separation)^l. Above l = 5 that shows in the window, whose unit is window_0 = 1.
        # It stays far inside kernel_error.
        high = re.search(r"window_[6-8]$", name)
        tolerance, scale = (1e-5, 1) if high else (1e-7, np.nanmax(abs(expected)) or 1)
        for size in (2, 3, 4):
            assert_close(numbers[f"{size}/{name}"], expected, tolerance, scale)


@pytest.mark.parametrize(
    "ranks, selection",
    [(3, SHARED_OUT), (2, [f"--ignore={path}" for path in SHARED_OUT])],
    ids=["three", "two"],
)
def test_the_marked_tests_pass_on_several_ranks(mpirun, ranks, selection):
    options = ["-m", "ranks", "-xq", "--color=no", "-p", "no:cacheprovider", *selection]
    output = mpirun(ranks, "-m", "mpi4py", "-m", "pytest", *options, cwd=HERE.parent)
    assert output.count(" passed") == ranks
