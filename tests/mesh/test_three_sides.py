"""The three-sides sums on realistic fields, whose ringing reach every node, against pair sums."""

import numpy as np
import oracle
import pytest
from scipy.special import eval_legendre, spherical_jn
from surveys import WORLD, assert_close, cone, mr19, positions

from beyondyamamoto.maths.kernel import LegendreKernel
from beyondyamamoto.maths.lines_of_sight import LINES_OF_SIGHT
from beyondyamamoto.maths.points import Points
from beyondyamamoto.mesh.assignment import MassAssignment
from beyondyamamoto.mesh.field import Lattice
from beyondyamamoto.mesh.paint import paint, with_distances
from beyondyamamoto.method import Method, truncation_attrs
from beyondyamamoto.power.exact import bessel_multipoles
from beyondyamamoto.survey.summary import RunningSummary

EDGES = np.array([0.02, 0.04, 0.06, 0.08])


def mr19_field(assignment, cell):
    data = positions(mr19("mock"))
    randoms = positions(mr19("randoms"))
    alpha = len(data) / len(randoms)
    chunks = [Points(data, np.ones(len(data))), Points(randoms, np.full(len(randoms), -alpha))]
    running = RunningSummary()
    for chunk in chunks:
        running.add(chunk)
    summary = running.finish(WORLD)
    lattice = Lattice((0, 0, 0), cell, (1.0, 2.0, 3.0)).around(summary.low, summary.high, 4)
    field = paint(WORLD, chunks, 0, lattice, assignment)
    field = with_distances(field, summary.r_min, summary.r_max, assignment)
    return assignment.compensate(field).tapered_at_faces()


def node_sums(field, los):
    """P_2 and P_4 from every pair of nodes, ringing included."""
    nodes = np.stack(
        np.meshgrid(*map(field.lattice.axis, range(3)), indexing="ij"), axis=-1
    ).reshape(-1, 3)
    w = field.values.ravel()
    step = 0.02
    sums = np.zeros((2, 40000))
    ends = (nodes if los == "midpoint" else oracle.unit(nodes)).T.copy()
    nodes = nodes.T.copy()
    for i in range(len(w) - 1):
        lag = nodes[:, i + 1 :] - nodes[:, i, None]
        sight = ends[:, i + 1 :] + ends[:, i, None]
        length = np.sqrt((lag * lag).sum(axis=0))
        mu = (lag * sight).sum(axis=0) / length / np.sqrt((sight * sight).sum(axis=0))
        shell = np.rint(length / step).astype(int)
        square = mu * mu
        for row, legendre in enumerate(
            [(3 * square - 1) / 2, ((35 * square - 30) * square + 3) / 8]
        ):
            sums[row] += np.bincount(shell, 2 * w[i] * w[i + 1 :] * legendre, sums.shape[1])
    k = (
        EDGES[:-1, None]
        + np.diff(EDGES)[:, None] * (np.polynomial.legendre.leggauss(12)[0] + 1) / 2
    )
    weight = np.polynomial.legendre.leggauss(12)[1] * k**2
    d = step * np.arange(sums.shape[1])
    return [
        c * (spherical_jn(ell, k[..., None] * d) @ s * weight).sum(1) / weight.sum(1)
        for ell, c, s in zip((2, 4), (-5, 9), sums)
    ]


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


@pytest.mark.parametrize(
    "los, interlaced", [("midpoint", True), ("midpoint", False), ("bisector", True)]
)
def test_ringing_outside_the_survey_does_no_harm(los, interlaced):
    field = mr19_field(MassAssignment("tsc", interlaced), (19.0, 21.0, 20.0))
    (power,), sums = bessel_multipoles(
        field, field, LegendreKernel(LINES_OF_SIGHT[los], (2, 4)), EDGES, 1e-3
    )
    # The allowance is for painting: as for the series, 0.5% of the monopole. The ringing that are
    # cut off use part of it.
    assert_close(power[1:], node_sums(field, los), 5e-3, power[0])
    assert sums.error.max() < 5e-3
