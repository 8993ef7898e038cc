"""The default mesh keeps an acoustic peak, and is used only where it is quicker than counting."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc
from surveys import COSMO, block, sky

from beyondyamamoto import PairwiseFFT2PCF
from beyondyamamoto.correlation.options import CorrelationOptions
from beyondyamamoto.correlation.plan import (
    accurate_meshes,
    counted_bins,
    plan_from_randoms,
    resolution_problems,
)
from beyondyamamoto.files.coordinates import comoving_distance
from beyondyamamoto.maths.lines_of_sight import LINES_OF_SIGHT
from beyondyamamoto.method import Method
from beyondyamamoto.survey.adapters import SkyColumns, sky_catalog

FIELD = {"ra": (160, 180), "dec": (-10, 10), "r": (850, 1150)}


@pytest.mark.filterwarnings("ignore:.*outside the footprint")
@pytest.mark.parametrize("step, start, cell", [(1, 60, 5), (10, 60, 6), (10, 55, 6)])
def test_pair_counts_across_an_acoustic_peak(step, start, cell):
    centres = block(0, 24, ra=(169, 171), dec=(-1, 1), r=(990, 1010))
    u = qmc.Halton(3, seed=0).random(24 * 8000)
    z = 2 * u[:, 1] - 1
    turn = np.sqrt(1 - z**2) * np.exp(2j * np.pi * u[:, 2])
    steps = (100 + 7 * ndtri(u[:, :1])) * np.column_stack([turn.real, turn.imag, z])
    around = (np.repeat(centres[0], 8000, axis=0) + steps, np.ones(len(u)))
    edges = np.arange(start, 141.0, step)
    randoms = sky(block(1, 60000, **FIELD))
    result = PairwiseFFT2PCF(
        "1d", sky(centres), randoms, edges, COSMO, data2=sky(around), poles=[0]
    )
    assert result.attrs["resolution"] == cell and set(result.attrs["bin_source"]) == {"mesh"}
    counted = np.histogram(cdist(centres[0], around[0]), edges)[0]
    for width, limit in (
        [(1, 0.01), (2, 0.005), (4, 0.005), (10, 0.005)] if step == 1 else [(1, 0.005)]
    ):
        ours, true = (c.reshape(-1, width).sum(axis=1) for c in (result.D1D2["wnpairs"], counted))
        assert abs(ours - true).max() < limit * true.max(), width


def default_plan(randoms, edges, Nmu=None):
    method = Method(LINES_OF_SIGHT["midpoint"], "exact")
    catalog = sky_catalog(sky(randoms), "randoms", SkyColumns(), comoving_distance(COSMO))
    return plan_from_randoms(CorrelationOptions(method, (0, 2, 4), edges, Nmu), catalog)


def test_fine_bins_do_not_force_fine_cells():
    tracemalloc.start()
    plan = default_plan(block(0, 200000), np.arange(0.0, 201), Nmu=200)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (plan.cell, plan.bins.counted) == (5, 20)
    assert peak < 3e8  # though the plans that were costed have cells down to 1e-4 Mpc/h


@pytest.mark.parametrize("edges", [np.arange(20.0, 200, 4), np.arange(10.0, 200, 10), [1, 9, 80]])
def test_no_default_plan_warns_when_it_is_given_by_hand(edges):
    method = Method(LINES_OF_SIGHT["midpoint"], "exact")
    options = CorrelationOptions(method, (0, 2, 4), np.array(edges, float), None)
    plans = list(accurate_meshes(options, extent=2000, has_data=True))
    assert len(plans) > 3
    for cell, counted in plans:
        by_hand = replace(options, count_below=edges[counted])
        assert counted_bins(by_hand, cell) == counted
        assert not list(resolution_problems(by_hand, cell, counted))
    assert list(resolution_problems(options, 12.0, 0))


def test_few_pairs_are_counted():
    plan = default_plan(
        block(0, 20000, ra=(110, 260), dec=(0, 60), r=(600, 1300)), np.arange(0.0, 201)
    )
    assert not plan.bins.on_mesh.any() and plan.cost(ranks=1).memory == 0
