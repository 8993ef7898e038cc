"""The three-sides sums on realistic fields, whose ringing reach every node, against pair sums."""

import numpy as np
import oracle
import pytest
from scipy.special import eval_legendre
from surveys import WORLD, assert_close, cone, mr19, positions

from beyondyamamoto.maths.kernel_fit import FitTarget, LegendreKernel
from beyondyamamoto.maths.lines_of_sight import LINES_OF_SIGHT
from beyondyamamoto.maths.points import Points
from beyondyamamoto.mesh.assignment import MassAssignment
from beyondyamamoto.mesh.field import Lattice
from beyondyamamoto.mesh.lags import LagShells
from beyondyamamoto.mesh.paint import paint, with_distances
from beyondyamamoto.mesh.three_sides import FieldPair, shell_sums
from beyondyamamoto.method import Method, truncation_attrs


def mr19_field(assignment, cell):
    """The compensated field, and a sample of its randoms."""
    data = positions(mr19("mock"))
    randoms = positions(mr19("randoms"))[::10].copy()
    alpha = len(data) / len(randoms)
    chunks = [Points(data, np.ones(len(data))), Points(randoms, np.full(len(randoms), -alpha))]
    r = np.linalg.norm(randoms, axis=1)
    lattice = Lattice((0, 0, 0), (cell,) * 3, (1.0, 2.0, 3.0))
    lattice = lattice.around(randoms.min(axis=0), randoms.max(axis=0), assignment.margin)
    field = with_distances(
        paint(WORLD, chunks, 0, lattice, assignment), r.min(), r.max(), assignment
    )
    return assignment.compensate(field), Points(randoms[::5], np.full(len(r[::5]), 5 / len(r)))


def node_sums(field, los, reach):
    """L_0, L_2 and L_4 over the pairs of nodes, ringing included, by their squared lag in cells."""
    nodes = np.stack(np.meshgrid(*map(field.lattice.axis, range(3)), indexing="ij"), axis=-1)
    sums = np.zeros((3, reach**2 + 1))
    for lag in np.array(list(np.ndindex(*[2 * reach + 1] * 3))) - reach:
        if 0 < lag @ lag <= reach**2:
            one, two = (
                tuple(slice(max(n, 0), n if n < 0 else None) for n in s * lag) for s in (-1, 1)
            )
            mu = oracle.line_of_sight(los, nodes[one], nodes[two]) @ oracle.unit(lag)
            weight = field.values[one] * field.values[two]
            sums[:, lag @ lag] += [np.sum(weight * eval_legendre(ell, mu)) for ell in (0, 2, 4)]
    return sums


@pytest.mark.parametrize("los", ["bisector", "midpoint"])
def test_the_truncation_estimate_is_fair_for_a_survey_around_the_observer(los):
    r1, r2 = (cone(seed, 20000, 60, 200, 360)[0] for seed in (0, 1))
    direction = oracle.unit(r2 - r1)
    terms = oracle.series_terms(los, 4, 2, direction, r1, r2)
    true = oracle.weights(los, "hermite", 2) @ terms - eval_legendre(
        4, (direction * oracle.line_of_sight(los, r1, r2)).sum(1)
    )
    attrs = truncation_attrs(
        Method(LINES_OF_SIGHT[los], 2), terms[:, None], np.full((1, 20000), 1e9)
    )
    assert 0.5 < np.linalg.norm(attrs["truncation_error_by_bin"]) / np.linalg.norm(true) < 2


@pytest.mark.parametrize("los", ["midpoint", "bisector"])
def test_ringing_outside_the_survey_does_no_harm(los):
    field, footprint = mr19_field(MassAssignment("tsc"), 15.0)
    target = FitTarget(LegendreKernel(LINES_OF_SIGHT[los], (2, 4)), 1e-3)
    shells = LagShells(field.lattice, 4 * 15.0)
    sums = shell_sums(
        shells, [field], [FieldPair(0, 0)], target, ordered=False, footprint=footprint
    )
    expected = node_sums(field, los, 4)
    assert_close(sums.rows[0], expected[1:], 5e-3, abs(expected[0]).max())
    assert sums.error.max() < 5e-3
