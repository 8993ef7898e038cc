"""Painting and transforms against pmesh's own."""

import numpy as np
import pytest
from mpi4py import MPI
from pmesh.pm import ParticleMesh
from surveys import WORLD, assert_close

from beyondyamamoto.maths.kernel_fit import RadialBasis
from beyondyamamoto.maths.points import Points
from beyondyamamoto.mesh import correlate as correlating
from beyondyamamoto.mesh import stream
from beyondyamamoto.mesh.assignment import MassAssignment
from beyondyamamoto.mesh.correlate import Product, correlate
from beyondyamamoto.mesh.field import Field, Lattice
from beyondyamamoto.mesh.lags import LagShells
from beyondyamamoto.mesh.paint import paint
from beyondyamamoto.mesh.transform import Transform
from beyondyamamoto.mesh.weights import RadialFields, WeightedField

# The last leaves some ranks no slab, and has too few kz for each to have its own.
SHAPES = [(8, 10, 6), (7, 5, 9), (2, 40, 1)]


def lattice_of(shape, cell=(1.0, 2.0, 1.5)):
    return Lattice(shape, cell, (0, 0, 0), (0, 0, 0))


def field_of(values):
    lattice = lattice_of(values.shape)
    return Field(lattice, WORLD, values[lattice.slab(WORLD)])


def serial_mesh(lattice):
    return ParticleMesh(
        lattice.shape, np.multiply(lattice.shape, lattice.cell), comm=MPI.COMM_SELF, dtype="f8"
    )


@pytest.mark.parametrize("objects", [0, 10**6], ids=["objects exchanged", "private meshes"])
@pytest.mark.parametrize("resampler", ["nnb", "cic", "tsc", "pcs", "lanczos3", "db12"])
@pytest.mark.parametrize("shape", SHAPES)
def test_painting_equals_pmeshs(shape, resampler, objects):
    lattice = lattice_of(shape)
    rng = np.random.default_rng(0)
    position = rng.uniform(-20, 30, (200, 3))
    weight = rng.normal(size=200)
    chunks = [
        Points(position[i :: 2 * WORLD.size].copy(), weight[i :: 2 * WORLD.size].copy())
        for i in (WORLD.rank, WORLD.rank + WORLD.size)
    ]
    painted = np.concatenate(
        WORLD.allgather(paint(WORLD, chunks, objects, lattice, MassAssignment(resampler)).values)
    )
    assert_close(
        painted, serial_mesh(lattice).paint(position, mass=weight, resampler=resampler).value, 1e-12
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_transforms_equal_pmeshs(shape):
    values = np.random.default_rng(0).normal(size=shape)
    field = field_of(values)
    transform = Transform(WORLD, shape)
    expected = serial_mesh(field.lattice).create("real", value=values).r2c().value * values.size
    spectrum = transform.forward(field.values)
    assert_close(spectrum, expected[:, transform.ky], 1e-13, abs(expected).max())
    assert_close(transform.inverse(spectrum), field.values, 1e-13, 1)


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {(stream, "_SMALL_BYTES"): 1, (stream, "_MESHES_HELD"): 0, (stream, "_MOST_RANGES"): 50},
        {(correlating, "_MATRIX_LAGS"): 0, (correlating, "VALUES_AT_ONCE"): 20},
    ],
    ids=["whole", "in batches", "DCT"],
)
@pytest.mark.parametrize("shape", SHAPES)
def test_shell_sums_equal_pair_sums_by_the_routes_of_large_meshes_too(shape, limits, monkeypatch):
    for target, value in limits.items():
        monkeypatch.setattr(*target, value)
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    shells = LagShells(lattice_of(shape, (1.5,) * 3), 9.0)
    products = [Product(0, 1), Product(0, 0, 1, 1, sign=-1)]
    sums = correlate(shells, [WeightedField(field_of(v)) for v in (a, b)], products)
    nodes = np.indices(shape).reshape(3, -1).T * 1.5
    d = np.linalg.norm(nodes[:, None] - nodes, axis=-1)
    kernel = np.cos(d) * (d <= 9)
    a = a.ravel()
    b = b.ravel()
    assert_close(
        sums @ np.cos(shells.separations), [a @ kernel @ b, a @ kernel @ a - b @ kernel @ b], 1e-12
    )


def test_more_transforms_than_the_machine_holds_are_refused():
    field = field_of(np.ones((100, 100, 100)))
    with pytest.raises(MemoryError, match="GB on each of .* larger cells"):
        correlate(
            LagShells(field.lattice, 9.0),
            [RadialFields(field, RadialBasis(1, 2, 0), 10**7, 1)],
            [Product(0, 0)],
        )
