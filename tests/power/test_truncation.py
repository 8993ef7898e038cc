"""The stated error of a series, against the exact result on the same modes."""

import numpy as np
import oracle
import pytest
from surveys import block, block_volume, cone, fkp, minus, snapped, together

from beyondyamamoto import ConvergenceWarning, PairwiseFFTPower

FOOTPRINTS = {
    "narrow": lambda seed, n: cone(seed, n, 300, 500, 50),
    "wide": lambda seed, n: cone(seed, n, 100, 300, 160),
    "whole sky": lambda seed, n: cone(seed, n, 100, 200, 360),
    "opposite caps": lambda seed, n: together(
        block(seed, n // 2), block(seed + 9, n // 2, ra=(330, 370), dec=(-30, 0))
    ),
    "distant fields": lambda seed, n: together(
        block(seed, n // 2), block(seed + 9, n // 2, ra=(270, 310))
    ),
}


@pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")
@pytest.mark.parametrize("name", FOOTPRINTS)
def test_the_stated_error_covers_the_true_one(name, stored):
    sets = [FOOTPRINTS[name](seed, count) for seed, count in enumerate([50, 70])]
    low, high = (f(together(*sets)[0], axis=0) for f in (np.min, np.max))
    shape = np.ceil((high - low) / 25).astype(int) + 2
    box = {"Nmesh": shape, "BoxSize": 25.0 * shape, "BoxCenter": (low + high) / 2}
    sets = [snapped(points, 25.0, box["BoxCenter"]) for points in sets]
    mesh = fkp(*sets).to_mesh(**box, resampler="nnb")
    edges = np.arange(0.0201, 0.061, 0.01)
    k, bins = oracle.mesh_modes(box["BoxSize"], shape, edges)
    half = k @ [1, np.pi, np.e] > 0  # the other half gives the same
    lines_of_sight = ("bisector", "midpoint")

    def on_modes():
        return [
            oracle.power_on_modes(minus(*sets), k[half], bins[half], los, [2, 4])
            for los in lines_of_sight
        ]

    for los, exact in zip(lines_of_sight, stored(on_modes)):
        result = PairwiseFFTPower(mesh, [2, 4], kmin=edges[0], kmax=0.061, dk=0.01, los=los, norm=1)
        true = abs([result.poles["power_2"].real, result.poles["power_4"].real] - exact)
        ratio = true / result.attrs["truncation_error_by_bin"]
        assert (0.05 if name == "narrow" else 0.2) < ratio.max() < 1, (los, ratio)


def test_opposite_caps_bring_a_warning():
    caps = [FOOTPRINTS["opposite caps"](seed, count) for seed, count in enumerate([4000, 30000])]
    with pytest.warns(ConvergenceWarning, match="order='exact'"):
        PairwiseFFTPower(
            fkp(*caps, nbar=2000 / block_volume()),
            [0, 2],
            Nmesh=[64, 32, 32],
            kmin=0.02,
            kmax=0.11,
            dk=0.02,
        )
