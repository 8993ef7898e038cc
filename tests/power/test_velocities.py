"""The momentum spectrum and its cross with the density, and what is expected of them."""

import numpy as np
import oracle
import potential_field
import pytest
from dense_traces import Nodes, Traces
from joint_traces import Field
from surveys import assert_close, catalog, cone, minus

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog
from beyondyamamoto.results.bins import bin_means

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|sparse)")
EDGES = np.array([0.01, 0.03, 0.05])
K_EDGES = np.linspace(0, 0.2, 201)
LINEAR = {"bias": potential_field.BIAS, "hubble": potential_field.HUBBLE}


def moving(sets, speed, **mesh):
    (position, weight), randoms = sets
    data = catalog(Position=position, Weight=weight, NZ=np.ones(len(weight)), v=speed)
    randoms = catalog(Position=randoms[0], Weight=randoms[1], NZ=np.ones(len(randoms[1])))
    both = FKPCatalog(data, randoms)
    return both.to_mesh(**mesh), both.to_mesh(velocity="v", **mesh)


def small_survey():
    sets = [cone(seed, count, 20, 150, 360) for seed, count in enumerate([80, 160])]
    return sets, np.random.default_rng(0).normal(0, 300, 80)


@pytest.mark.parametrize("los", ["bisector", "endpoint"])
def test_both_spectra_are_direct_sums_with_no_randoms_in_the_velocities(los):
    sets, speed = small_survey()
    meshes = moving(sets, speed, Nmesh=8)
    density, momentum = minus(*sets), (sets[0][0], sets[0][1] * speed)
    options = {"edges": EDGES, "los": los, "order": "exact", "norm": 2.0}
    auto = by.PairwiseFFTPower(meshes[1], [0, 2], **options)
    cross = by.PairwiseFFTPower(meshes[0], [1 if los == "endpoint" else 0], meshes[1], **options)
    for result, first in [(auto, momentum), (cross, density)]:
        scale = np.sqrt(np.sum(first[1] ** 2) * np.sum(momentum[1] ** 2))
        for ell in result.attrs["poles"]:
            expected = oracle.exact_power(first, momentum, EDGES, los, ell)
            assert_close(2 * result.poles[f"power_{ell}"], expected, 3e-4, scale)
    assert_close(2 * auto.attrs["shotnoise"], np.sum(momentum[1] ** 2), 1e-12)
    assert_close(2 * cross.attrs["shotnoise"], sets[0][1] @ momentum[1], 1e-9)


def test_a_series_and_a_cut_and_a_cache_see_the_field_of_a_catalogue_without_randoms():
    sets, speed = small_survey()
    box = {"Nmesh": 10, "BoxSize": 400, "BoxCenter": 0}
    options = {"edges": EDGES, "norm": 1, "theta_cut": 20, "order": 0}
    alone = FKPCatalog(catalog(Position=sets[0][0], Weight=sets[0][1] * abs(speed)), None)
    expected = by.PairwiseFFTPower(alone.to_mesh(**box), [0, 2], **options)
    _, mesh = moving(sets, speed, **box)
    again = by.replace_data(mesh, moving(sets, abs(speed), **box)[0].source["data"])
    found = by.PairwiseFFTPower(again, [0, 2], cache=by.RandomsCache(), **options)
    for name in ("power_0", "power_2", "removed_2"):
        assert_close(found.poles[name], expected.poles[name], 1e-9)


def test_the_norm_is_the_densitys_and_survives_a_file(tmp_path):
    sets = [cone(seed, count, 20, 150, 360) for seed, count in enumerate([1000, 8000])]
    meshes = moving(sets, np.random.default_rng(0).normal(0, 300, 1000), Nmesh=8)
    options = {"edges": EDGES, "order": "exact", "norm": "mesh"}
    density, momentum = (by.PairwiseFFTPower(mesh, [0], **options) for mesh in meshes)
    assert_close(momentum.attrs["norm"], density.attrs["norm"], 1e-12)
    momentum.save(tmp_path / "v.json")
    with pytest.raises(ValueError, match="velocities at the two ends"):
        by.join([by.load(tmp_path / "v.json"), density])
    with pytest.raises(ValueError, match="no theory can be fitted to velocities"):
        momentum.gaussian_covariance()


def test_bad_velocities_are_refused():
    sets, speed = small_survey()
    mesh = moving(sets, np.where(speed > 500, np.nan, speed), Nmesh=8)[1]
    with pytest.raises(ValueError, match="'v'"):
        by.PairwiseFFTPower(mesh, [0], edges=EDGES, norm=1)
    with pytest.raises(ValueError, match="velocity='vel' must be the name of a column"):
        mesh.source.to_mesh(8, velocity="vel")
    with pytest.raises(ValueError, match="takes no shifted"):
        by.PairwiseFFTPower(mesh, [0], edges=EDGES, norm=1, shifted=mesh.source["randoms"])


@pytest.mark.parametrize("velocities", [(1, 1), (0, 1), (1, 0)])
def test_linear_theory_on_the_whole_sky(stored, light, accuracy, velocities):
    sky = Nodes([((0, 360), (-90, 90), 24, 13, 0)], (30, 150), 7)
    poles, kinds = [0, 2] if all(velocities) else [1, 3], [False, "radial"]

    def dense():
        traces, size = Traces(sky, sky, "bisector"), len(sky.number)
        one, two = (Field(sky.number, 1, each) for each in velocities)
        xi = potential_field.correlation(traces.r1, traces.r2, velocities).reshape(size, size)
        fields = [
            (two.less_means(one.less_means(xi, sky, kind).T, sky, kind).T * traces.weight).ravel()
            for kind in kinds
        ]
        return traces.power(fields, EDGES, poles).reshape(len(kinds), -1)

    accuracy(centres=256)
    sets = [sky.draw(seed, count)[:2] for seed, count in enumerate([1000, 60_000])]
    meshes = moving(sets, np.ones(1000), Nmesh=8)
    first, second = (meshes[each] for each in velocities)
    options = {"edges": EDGES, "order": "exact", "norm": 1000**2, "tolerance": 0.1}
    result = by.PairwiseFFTPower(first, poles, second, **options)
    power = potential_field.power(bin_means(K_EDGES))
    rates = [potential_field.RATE * each for each in velocities]
    correlation = result.linear_correlation(K_EDGES, power, growth_rate=rates, **LINEAR)
    for kind, expected in zip(kinds, stored(dense)):
        matrix = result.linear_matrix(
            K_EDGES, growth_rate=rates, integral_constraint=kind, **LINEAR
        )
        assert_close(matrix.matrix @ power, expected, 5e-3)
        if velocities != (1, 0):  # which is the mirror image of (0, 1)
            assert_close(result.expected(correlation, kind), expected, 5e-3)
    if not all(velocities):  # with the density first, the dipole is negative
        assert np.all(expected[:2].imag * (velocities[1] - velocities[0]) < 0)
