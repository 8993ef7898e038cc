"""Shifted randoms and DESI's normalisation, against direct sums."""

import numpy as np
import oracle
import pytest
from surveys import assert_close, block, catalog, cone, fkp, minus, snapped

from beyondyamamoto import PairwiseFFTPower, RandomsCache
from beyondyamamoto.lab import FKPCatalog

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")

CENTRE = np.array([160.0, -80, 160])
MESH = {"Nmesh": 12, "BoxSize": 360, "BoxCenter": CENTRE, "resampler": "nnb", "dtype": "f8"}
BINS = {"kmin": 0.02, "kmax": 0.0701, "dk": 0.025}
D1, R1, S1, D2, R2, S2 = (
    snapped(cone(seed, count, 200, 280, 50), 30, CENTRE)
    for seed, count in enumerate([25, 90, 60, 20, 70, 50])
)


def plain(points):
    return catalog(Position=points[0], Weight=points[1])


def direct(first, second, result):
    modes = oracle.mesh_modes([360] * 3, [12] * 3, result.edges)
    return oracle.power_terms(first, second, *modes, "bisector", 2, 2).sum(axis=0)


def test_the_shifted_randoms_are_subtracted_and_give_the_shot_noise():
    mesh = fkp(D1, R1).to_mesh(**MESH)
    cache = RandomsCache()
    unshifted = PairwiseFFTPower(mesh, [0, 2], **BINS, cache=cache)
    result = PairwiseFFTPower(mesh, [0, 2], **BINS, shifted=plain(S1), cache=cache)
    norm = result.attrs["norm"]
    field = minus(D1, S1)
    assert norm == pytest.approx(unshifted.attrs["norm"], rel=1e-12)
    assert_close(result.poles["power_2"] * norm, direct(field, field, result), 1e-9)
    assert result.attrs["shotnoise"] * norm == pytest.approx(field[1] @ field[1], rel=1e-12)


def test_each_tracer_has_its_own_shifted_randoms():
    one, two = (fkp(*pair).to_mesh(**MESH) for pair in [(D1, R1), (D2, R2)])
    shifted = {"shifted": plain(S1), "shifted2": plain(S2)}
    result = PairwiseFFTPower(one, [2], two, **BINS, norm=1, **shifted)
    assert_close(result.poles["power_2"], direct(minus(D1, S1), minus(D2, S2), result), 1e-9)
    with pytest.raises(ValueError, match="shifted2 is for a second tracer"):
        PairwiseFFTPower(one, [2], **BINS, **shifted)


def cic_overlap(first, second):
    """The sum over nodes 10 Mpc/h apart of the two painted weights, over a cell's volume."""

    def painted(points):
        cells = points[0] / 10 + 100
        mesh = np.zeros((200, 200, 200), "f4")
        for corner in np.ndindex(2, 2, 2):
            node = np.floor(cells).astype(int) + corner
            np.add.at(mesh, tuple(node.T), points[1] * (1 - abs(cells - node)).prod(axis=1))
        return mesh.astype(float)

    return np.vdot(painted(first), painted(second)) / 10**3


def test_the_mesh_norm_needs_no_density_column():
    d1, r1, d2, r2 = (block(seed, n, r=(300, 400)) for seed, n in enumerate([900, 5000, 700, 3000]))
    one, two = (FKPCatalog(plain(d), plain(r)) for d, r in [(d1, r1), (d2, r2)])
    auto = PairwiseFFTPower(one, [0], Nmesh=16, norm="mesh")
    assert auto.attrs["norm"] == pytest.approx(9 / 50 * cic_overlap(d1, r1), rel=1e-6)
    cross = PairwiseFFTPower(one, [0], two, Nmesh=16, norm="mesh")
    expected = (7 / 30 * cic_overlap(d1, r2) + 9 / 50 * cic_overlap(d2, r1)) / 2
    assert cross.attrs["norm"] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="no column 'NZ'"):
        PairwiseFFTPower(one, [0], Nmesh=16)
