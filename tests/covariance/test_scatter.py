"""Every bin against the scatter of Gaussian mocks, to well past the waves that nodes resolve."""

import numpy as np
import pytest
from gaussian_mocks import KAISER, Cells
from surveys import assert_close, fkp

from beyondyamamoto import PairwiseFFTPower

pytestmark = pytest.mark.filterwarnings("ignore:.*(Nyquist|own modes in only)")
CONE = Cells(
    (130, 230), (-20, 60), (50, 200), (-210, -160, -80), (10, 10, 10), (20, 32, 27), (2, 2, 2)
)
SLICE = Cells((165, 195), (0, 2), (300, 600), (-608, -160, -2), (8, 8, 4), (40, 40, 6), (2, 2, 16))
K_EDGES = np.arange(0, 0.4, 0.002)
VOLUME_PER_GALAXY = 1500


def power(k):
    return 2e4 * (k / 0.02) / (1 + (k / 0.02) ** 2) ** 1.3 * np.exp(-((k / 0.3) ** 8))


@pytest.mark.parametrize(
    "cells, mocks, constraint, tabulated",
    [(CONE, 2400, "global", 300), (SLICE, 4096, "radial", 10000)],
    ids=["cone", "slice"],
)
def test_the_scatter_of_mocks(cells, mocks, constraint, tabulated, accuracy, stored):
    # The cone's higher bins then take the route that those of a large survey take.
    accuracy(few_modes=tabulated)
    count, box = int(cells.volume / VOLUME_PER_GALAXY), cells.shape * cells.cell
    mesh = fkp(cells.draw(0, count), cells.draw(1, 200000)).to_mesh(
        cells.shape, BoxSize=box, BoxCenter=cells.corner + box / 2
    )
    edges = np.append(1e-4, np.arange(0.04, 0.241, 0.04))
    result = PairwiseFFTPower(
        mesh, [0, 2, 4], los="endpoint", edges=edges, norm=count**2 / cells.volume
    )
    theory = np.outer(KAISER, power(0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)))
    found = result.gaussian_covariance(K_EDGES, theory, integral_constraint=constraint)

    def scatter(shotnoise, edges):
        values = np.array(
            list(cells.multipoles(cells.fields(power, shotnoise, mocks), edges, constraint))
        )
        squares = (values - values.mean(axis=0)) ** 2
        return values.std(axis=0, ddof=1), squares.std(axis=0), np.corrcoef(values.T)

    errors, spread, correlations = stored(scatter, result.attrs["shotnoise"], edges)
    ratio = found.error.ravel() / errors
    # The targets are 5% and 0.05. To those, add twice the mocks' own noise.
    noise = spread / errors**2 / (2 * np.sqrt(mocks))
    assert_close(ratio, np.ones_like(ratio), 1, 0.05 + 2 * noise)
    assert abs(ratio.mean() - 1) < 0.03
    difference = found.matrix / np.outer(found.error, found.error) - correlations
    assert abs(difference).max() < 0.05 + 2 / np.sqrt(mocks)
    assert difference.std() < 1.3 / np.sqrt(mocks)
