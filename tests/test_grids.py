"""Painting and transforms against pmesh's own."""

import numpy as np
import pytest
from mpi4py import MPI
from pmesh.pm import ParticleMesh
from surveys import WORLD, assert_close

from beyondyamamoto.grids import lags
from beyondyamamoto.grids.field import Field, Lattice
from beyondyamamoto.grids.filters import Brush
from beyondyamamoto.grids.painter import paint
from beyondyamamoto.grids.transform import Transform, unweighted

pytestmark = pytest.mark.ranks
SHAPES = [(8, 10, 6), (7, 5, 9), (2, 3, 4)]  # the last leaves some ranks no slab


def lattice_of(shape):
    return Lattice(shape, (1.0, 2.0, 1.5), (0, 0, 0), (0, 0, 0))


def field_of(values):
    lattice = lattice_of(values.shape)
    return Field(lattice, WORLD, values[lattice.slab(WORLD)])


def serial_mesh(lattice):
    return ParticleMesh(lattice.shape, np.multiply(lattice.shape, lattice.cell), comm=MPI.COMM_SELF, dtype="f8")


@pytest.mark.parametrize("objects", [0, 10**6], ids=["objects exchanged", "private meshes"])
@pytest.mark.parametrize("resampler", ["nnb", "cic", "tsc", "pcs", "lanczos3", "db12"])
@pytest.mark.parametrize("shape", SHAPES)
def test_painting_equals_pmeshs(shape, resampler, objects):
    lattice, rng = lattice_of(shape), np.random.default_rng(0)
    position, weight = rng.uniform(-20, 30, (200, 3)), rng.normal(size=200)
    chunks = [
        (position[i :: 2 * WORLD.size].copy(), weight[i :: 2 * WORLD.size].copy())
        for i in (WORLD.rank, WORLD.rank + WORLD.size)
    ]
    painted = np.concatenate(WORLD.allgather(paint(WORLD, chunks, objects, lattice, Brush(resampler)).values))
    assert_close(painted, serial_mesh(lattice).paint(position, mass=weight, resampler=resampler).value, 1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_transforms_equal_pmeshs(shape):
    values = np.random.default_rng(0).normal(size=shape)
    field, transform = field_of(values), Transform(WORLD, shape[0], shape)
    expected = serial_mesh(field.lattice).create("real", value=values).r2c().value * values.size
    spectrum = transform.forward(field)
    assert_close(spectrum, expected[:, transform.ky], 1e-13, abs(expected).max())
    assert_close(transform.inverse(spectrum), field.values, 1e-13, 1)


@pytest.mark.parametrize(
    "limits", [{}, {"_BUDGET": 1, "_MATRIX_LAGS": 0}, {"_MATRIX_LAGS": 0}], ids=["whole", "in batches", "DCT"]
)
@pytest.mark.parametrize("shape", SHAPES)
def test_shell_sums_equal_pair_sums_by_the_routes_of_large_meshes_too(shape, limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(lags, name, value)
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    shells = lags.Shells(WORLD, lattice_of(shape), 9.0)
    products = np.array([[0, 1, 0, 0, 0], [0, 0, 1, 1, -1]])
    sums = shells.correlate([(field_of(a), unweighted), (field_of(b), unweighted)], products)
    nodes = np.indices(shape).reshape(3, -1).T * lattice_of(shape).cell
    d = np.linalg.norm(nodes[:, None] - nodes, axis=-1)
    kernel, a, b = np.cos(d) * (d <= 9), a.ravel(), b.ravel()
    assert_close(sums @ np.cos(shells.radii), [a @ kernel @ b, a @ kernel @ a - b @ kernel @ b], 1e-12)


def test_more_transforms_than_the_machine_holds_are_refused():
    field = field_of(np.ones((100, 100, 100)))
    with pytest.raises(MemoryError, match="GB on each of .* larger cells"):
        lags.Shells(WORLD, field.lattice, 9.0).correlate([(field, unweighted)] * 10**7, np.zeros((1, 5), int))
