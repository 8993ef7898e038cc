"""What large meshes and many ranks do differently, forced onto small ones."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from surveys import COSMO, WORLD, assert_close, catalog, cone, fkp, minus, mr19, sky, snapped

import beyondyamamoto as by
from beyondyamamoto.correlation import cost, counts
from beyondyamamoto.correlation import plan as correlation_plan
from beyondyamamoto.grids import fitting
from beyondyamamoto.power import plan as power_plan

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(converged|sparse|footprint|wedges|box is smaller)"
)
BINS = {"kmin": 0.01, "kmax": 0.056, "dk": 0.011}
SETS = [snapped(cone(seed, n, 90, 200, 90), 15, 0) for seed, n in enumerate([100, 200] * 2)]


def mesh(data, randoms):
    return fkp(data, randoms).to_mesh(30, 450, [0, 0, 0], resampler="nnb")


@pytest.mark.parametrize(
    "los, cross", [("bisector", False), ("midpoint", False), ("midpoint", True)]
)
def test_combined_products_equal_the_pair_sums(los, cross, monkeypatch):
    monkeypatch.setattr(fitting, "_MIXED_NODES", 1)
    poles = [1, 2] if cross else [2, 4]
    second = mesh(*SETS[2:]) if cross else None
    result = by.PairwiseFFTPower(
        mesh(*SETS[:2]), poles, second, **BINS, los=los, order="exact", norm=1
    )
    fit = next(reversed(fitting._fits.values()))
    assert len(fit.mixing[1]) < fit.size * (fit.size + 1) / 2
    ends = minus(*SETS[:2]), minus(*SETS[2:] if cross else SETS[:2])
    scale = abs(oracle.exact_power(ends[0], ends[0], result.edges, los, 0)).max()
    for ell in poles:
        expected = oracle.exact_power(*ends, result.edges, los, ell)
        assert_close(result.poles[f"power_{ell}"], expected, 1e-4, scale)


def test_mocks_share_one_fit():
    randoms = cone(0, 30000, 200, 300, 60)
    model = fkp(cone(1, 500, 200, 300, 60), randoms).to_mesh(Nmesh=16, BoxSize=400)
    by.PairwiseFFTPower(model, [2], **BINS, order="exact", norm=1)
    fit = next(reversed(fitting._fits.values()))
    other = catalog(Position=cone(2, 500, 200, 300, 60)[0])
    by.PairwiseFFTPower(by.replace_data(model, other), [2], **BINS, order="exact", norm=1)
    assert next(reversed(fitting._fits.values())) is fit


@pytest.mark.ranks
def test_replicas_of_one_rank_give_the_same_numbers(monkeypatch):
    data, randoms = cone(0, 300, 200, 290, 60), cone(1, 3000, 200, 290, 60)

    def measure():
        source = fkp(data, randoms).to_mesh(Nmesh=12, resampler="tsc", interlaced=True)
        methods = [{}, {"order": "exact"}, {"los": "midpoint", "order": 1, "doubled_box": True}]
        tables = [by.PairwiseFFTPower(source, [0, 2], dk=0.03, **m).poles for m in methods]
        xi = by.PairwiseFFT2PCF("1d", sky(data), sky(randoms), [60, 80], COSMO, cellsize=15)
        return [table[name] for table in (*tables, xi.poles) for name in table.variables]

    expected = measure()
    for module in (power_plan, correlation_plan):
        monkeypatch.setattr(
            module, "with_replicas", lambda lattice, *_: replace(lattice, replicas=WORLD.size)
        )
    for found, values in zip(measure(), expected):
        assert_close(found, values, 1e-7)


def test_the_smooth_sums_shortcuts_leave_a_clustered_survey_as_it_is(monkeypatch):
    data, randoms = catalog(**mr19("mock"))[::2], catalog(**mr19("randoms"))[::4]
    sampled = []
    sample = counts.sampled_ratios
    monkeypatch.setattr(
        counts, "sampled_ratios", lambda *a: sampled.append(sample(*a)) or sampled[0]
    )
    results = []
    for nodes in (0, np.inf):
        monkeypatch.setattr(cost, "_SHORTCUT_NODES", nodes)
        edges = np.arange(20, 61, 10)
        results.append(by.PairwiseFFT2PCF("2d", data, randoms, edges, COSMO, Nmu=4, cellsize=4))
    short, whole = results
    assert len(sampled) == 1 and sampled[0] is not None
    for ell in (0, 2, 4):  # beside multipoles of 0.1, as the mesh's own error is
        assert_close(short.poles[f"corr_{ell}"], whole.poles[f"corr_{ell}"], 5e-4, 1)
    assert_close(short.D1R2["wnpairs"] / whole.D1R2["wnpairs"], 1, 5e-3)
