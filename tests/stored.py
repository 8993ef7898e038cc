"""The values of slow oracles, kept in tests/oracles. scripts/oracles makes them again."""

import re
from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent / "oracles"


class Stored:
    """What the fixture ``stored`` is, for the test of some ``name``."""

    def __init__(self, name, make):
        self.name = re.sub(r"\W+", "_", name).strip("_")
        self.make = make

    def __call__(self, oracle, *inputs):
        """The arrays that ``oracle(*inputs)`` gives.

        The inputs are all that it takes from the package's result, such as its bins. They are
        stored too, so that values for others are never used.
        """
        path = FOLDER / f"{self.name}.npz"
        given = np.concatenate([np.empty(0), *map(np.ravel, inputs)])
        if self.make:
            np.savez_compressed(path, *oracle(*inputs), inputs=given)
        with np.load(path) as file:
            message = "the oracle's inputs have changed: run scripts/oracles"
            np.testing.assert_allclose(given, file["inputs"], rtol=1e-9, err_msg=message)
            return [file[f"arr_{number}"] for number in range(len(file.files) - 1)]
