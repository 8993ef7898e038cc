"""Data and randoms that do not cover the same survey bring a warning, and no others do."""

import numpy as np
import pytest
from nbodykit.lab import ArrayCatalog, FKPCatalog
from surveys import COSMO, WORLD, block, block_volume, fkp, mr19, positions, sky, subset, together

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF, PairwiseFFTPower

pytestmark = pytest.mark.filterwarnings("ignore:.*(box is smaller|no pairs of randoms)")
SOUTH = {"ra": (330, 370), "dec": (-30, 0)}
DATA = block(0, 3000)
RANDOMS = block(1, 20000)


def power(data, randoms):
    return PairwiseFFTPower(fkp(data, randoms), [0], Nmesh=4, edges=[0, 0.001], norm=1)


def correlation(data, randoms):
    return PairwiseFFT2PCF("1d", sky(data), sky(randoms), [2, 6], COSMO, poles=[0])


def projected(data, randoms):
    edges = np.array([2.0, 9])
    return PairwiseFFT2PCF("projected", sky(data), sky(randoms), edges, COSMO, pimax=2)


def distance(points):
    return np.linalg.norm(points[0], axis=1)


def in_hole(points):
    centre = np.array([np.cos(np.radians(170)), np.sin(np.radians(170)), 0.27])
    return points[0] @ centre / distance(points) > np.linalg.norm(centre) * np.cos(np.radians(7))


def in_gap(points):
    return abs(distance(points) - 450) < 12


def in_corner(points):
    return (distance(points) > 480) & (points[0][:, 2] > 0.3 * distance(points))


OUTSIDE = "data.? lie outside the footprint of .*randoms.?, "
UNCOVERED = "randoms.? lie outside the footprint of .*data.?, "
MISMATCHES = {
    "a field without randoms": (
        together(DATA, block(2, 60, ra=(200, 204))),
        RANDOMS,
        OUTSIDE + "on the sky",
    ),
    "a veto on the randoms": (DATA, subset(RANDOMS, ~in_hole(RANDOMS)), OUTSIDE + "on the sky"),
    "randoms cut in redshift": (
        DATA,
        subset(RANDOMS, distance(RANDOMS) < 595),
        OUTSIDE + "in redshift",
    ),
    "a gap in the randoms": (DATA, subset(RANDOMS, ~in_gap(RANDOMS)), OUTSIDE + "in redshift"),
    "a veto on the data": (subset(DATA, ~in_hole(DATA)), RANDOMS, UNCOVERED + "on the sky"),
    "data cut in redshift": (
        subset(DATA, distance(DATA) > 330),
        RANDOMS,
        UNCOVERED + "in redshift",
    ),
    "a gap in the data": (subset(DATA, ~in_gap(DATA)), RANDOMS, UNCOVERED + "in redshift"),
    "shallow data in one part": (
        subset(DATA, ~in_corner(DATA)),
        RANDOMS,
        UNCOVERED + "at some redshifts",
    ),
    "caps with other ratios": (
        together(DATA, block(2, 3000, **SOUTH)),
        together(RANDOMS, block(3, 25000, **SOUTH)),
        r"separate caps.* is (1.2|0.8|0.79)\d* times.*join",
    ),
}


@pytest.mark.parametrize("name", MISMATCHES)
def test_each_mismatch_is_named(name):
    data, randoms, message = MISMATCHES[name]
    with pytest.warns(AccuracyWarning, match=message):
        power(data, randoms)


@pytest.mark.parametrize("measure", [power, correlation, projected])
def test_each_statistic_and_rank_warns(measure):
    data, randoms, message = MISMATCHES["a field without randoms"]
    with pytest.warns(AccuracyWarning, match=message):
        measure(data, randoms)


def test_a_clustered_survey_and_its_parts_match(recwarn):
    data, randoms = (positions(mr19(name)) for name in ("mock", "randoms"))
    cuts = [
        lambda p: slice(None),
        lambda p: abs(np.linalg.norm(p, axis=1) - 130) < 8,  # a shell that voids go right through
        lambda p: abs(p[:, 2] / np.linalg.norm(p, axis=1) - 0.3) < 0.05,  # a slice
        lambda p: abs(p[:, 1]) > 0.3 * np.linalg.norm(p, axis=1),  # two caps
    ]
    for cut in cuts:
        power(*((p[cut(p)], np.ones(len(p))[cut(p)]) for p in (data, randoms)))
    assert not [
        w.message
        for w in recwarn
        if issubclass(w.category, AccuracyWarning) and "box" not in str(w.message)
    ]


def test_every_rank_holding_the_whole_catalogue(recwarn):
    whole = [ArrayCatalog({"Position": p, "NZ": w}) for p, w in (DATA, RANDOMS)]
    PairwiseFFTPower(FKPCatalog(*whole), [0], Nmesh=4)
    said = [w for w in recwarn if "Several ranks hold the same objects" in str(w.message)]
    assert len(said) == (2 if WORLD.size > 1 else 0)


def test_randoms_that_reuse_their_directions_or_sit_on_a_grid_cover_the_survey():
    directions = np.tile(block(2, 7000)[0], (3, 1))
    scale = distance(block(3, 21000)) / np.linalg.norm(directions, axis=1)
    reused = directions * scale[:, None], np.ones(21000)
    power(DATA, reused)
    with pytest.warns(AccuracyWarning, match=OUTSIDE + "on the sky"):
        power(DATA, subset(reused, ~in_hole(reused)))
    many = block(4, 100000)
    power(DATA, (np.round(many[0] / 8) * 8, many[1]))


@pytest.mark.parametrize("randoms_factor, passes", [(1, True), (0.7, False)])
def test_the_datas_own_densities_may_differ_if_the_randoms_bear_theirs_out(randoms_factor, passes):
    """As in the 6dF Galaxy Survey, whose column is 15% below the density of its mask."""
    density = randoms_factor * len(DATA[1]) / block_volume()
    data, randoms = (
        ArrayCatalog({"Position": points[0], "NZ": np.full(len(points[1]), factor * density)})
        for points, factor in [(DATA, 0.85), (RANDOMS, 1)]
    )
    options = {"Nmesh": 4, "edges": [0, 0.001]}
    if passes:
        result = PairwiseFFTPower(FKPCatalog(data, randoms), [0], **options)
        assert result.attrs["norm"] == pytest.approx(len(DATA[1]) * density)
    else:
        with pytest.raises(ValueError, match="agree to 5%"):
            PairwiseFFTPower(FKPCatalog(data, randoms), [0], **options)
