"""The power spectrum against brute-force sums over pairs."""

import numpy as np
import oracle
import pytest
from surveys import assert_close, cone, fkp, minus, snapped

from beyondyamamoto import PairwiseFFTPower

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")
POLES = [0, 1, 2, 3, 4]


class OnNodes:
    """Two tracers whose objects sit on the nodes of a mesh, where 'nnb' paints them exactly."""

    def __init__(self, counts, shell, shape, box, centre):
        self.shape = shape
        self.box = np.array(box, dtype=float)
        self.centre = np.array(centre, dtype=float)
        self.sets = [
            snapped(cone(seed, counts[seed % 2], *shell), self.box / shape, self.centre)
            for seed in range(4)
        ]

    def points(self, cross):
        return minus(*self.sets[:2]), minus(*self.sets[2:] if cross else self.sets[:2])

    def measure(self, cross, poles=POLES, dtype="c16", **options):
        first, second = (
            fkp(*pair).to_mesh(
                Nmesh=self.shape,
                BoxSize=self.box,
                BoxCenter=self.centre,
                resampler="nnb",
                dtype=dtype,
            )
            for pair in (self.sets[:2], self.sets[2:])
        )
        return PairwiseFFTPower(first, poles, second=second if cross else None, norm=1.0, **options)


SMALL = OnNodes((9, 14), (200, 300, 60), (12, 15, 14), (400, 420, 440), (160, -85, 170))
WIDE = OnNodes((100, 200), (80, 200, 152), (28, 30, 27), (430, 440, 420), (11, -7, 9))
BINS = {"kmin": 0.01, "kmax": 0.056, "dk": 0.011}


def table(statistic, poles=POLES):
    return np.array([statistic[f"power_{ell}"] for ell in poles])


def brute_terms(result, cross, los, order, poles=POLES):
    k, bins = oracle.mesh_modes(SMALL.box, SMALL.shape, result.edges)
    return np.array(
        [oracle.power_terms(*SMALL.points(cross), k, bins, los, ell, order) for ell in poles]
    )


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("los, top", [("endpoint", 0), ("bisector", 3), ("midpoint", 4)])
def test_each_series_equals_its_pair_sum(los, top, cross):
    result = SMALL.measure(cross, los=los, order=top, **BINS)
    terms = brute_terms(result, cross, los, top)
    assert_close(table(result.terms), terms.transpose(0, 2, 1), 1e-9)
    for series, order in [
        ("hermite", 0),
        ("hermite", 1),
        ("hermite", top),
        ("taylor", min(top, 2)),
        ("even", top),
    ]:
        weights = oracle.weights(los, series, order)
        result = SMALL.measure(cross, los=los, order=order, series=series, **BINS)
        assert_close(table(result.poles), weights @ terms[:, : len(weights)], 1e-9)
    assert_close(table(result.terms).sum(axis=-1), table(result.poles), 1e-12)


@pytest.mark.parametrize("los, ell", [("bisector", 11), ("midpoint", 12)])
def test_the_highest_pole_and_order(los, ell):
    cross = bool(ell % 2)
    result = SMALL.measure(cross, [ell], los=los, order=8, kmin=0.01, kmax=0.033, dk=0.011)
    expected = oracle.weights(los, "hermite", 8) @ brute_terms(result, cross, los, 8, [ell])
    assert_close(table(result.poles, [ell]), expected, 1e-6)


@pytest.mark.parametrize("cross", [False, True])
def test_the_doubled_box_equals_the_pair_sum(cross):
    result = SMALL.measure(cross, los="midpoint", order=2, doubled_box=True, **BINS)
    assert_close(
        table(result.terms), brute_terms(result, cross, "midpoint", 2).transpose(0, 2, 1), 1e-9
    )


@pytest.mark.parametrize("interlaced", [False, True])
def test_the_two_midpoint_routes_agree_off_the_nodes(interlaced):
    mesh = fkp(cone(0, 300, 60, 200, 170), cone(1, 900, 60, 200, 170)).to_mesh(
        Nmesh=10, resampler="tsc", interlaced=interlaced
    )
    own, doubled = (
        PairwiseFFTPower(mesh, [0, 2, 4], los="midpoint", order=3, doubled_box=d, norm=1)
        for d in (False, True)
    )
    assert_close(table(own.poles, [0, 2, 4]), table(doubled.poles, [0, 2, 4]), 1e-9)


@pytest.mark.parametrize("dtype", ["f4", "c8", "f8"])
def test_odd_poles_are_right_on_every_mesh_dtype(dtype):
    result = SMALL.measure(True, dtype=dtype, order=1, **BINS)
    assert_close(table(result.poles), brute_terms(result, True, "bisector", 1).sum(axis=1), 1e-6)


@pytest.mark.parametrize("los", ["endpoint", "bisector", "midpoint"])
def test_interlaced_tsc_equals_the_particle_sum(los, stored):
    data = cone(0, 8, 1000, 1300, 18)
    randoms = cone(1, 12, 1000, 1300, 18)
    box = np.full(3, 560.0)
    shape = (32, 32, 32)
    mesh = fkp(data, randoms).to_mesh(Nmesh=shape, BoxSize=box, resampler="tsc", interlaced=True)
    result = PairwiseFFTPower(
        mesh, [0, 2, 4], los=los, kmin=0.009, kmax=np.pi * 16 / 560, dk=0.02, norm=1.0
    )

    def particle_sum(edges):
        modes, points = oracle.mesh_modes(box, shape, edges), minus(data, randoms)
        terms = (oracle.power_terms(points, points, *modes, los, ell, 2) for ell in (0, 2, 4))
        return [oracle.weights(los, "hermite", 2) @ each for each in terms]

    expected = stored(particle_sum, result.edges)
    assert_close(table(result.poles, [0, 2, 4]), expected, 5e-3, scale=expected[0].real)


def assert_exact(survey, result, cross, los, tolerance=1e-4, poles=POLES):
    expected = [oracle.exact_power(*survey.points(cross), result.edges, los, ell) for ell in poles]
    assert_close(table(result.poles, poles), expected, tolerance)


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("los", ["endpoint", "bisector", "midpoint"])
def test_exact_equals_the_bessel_sum_on_a_wide_footprint(los, cross):
    result = WIDE.measure(
        cross, los=los, order="exact", kmin=0.0, kmax=0.19, dk=0.02, tolerance=1e-5
    )
    assert_exact(WIDE, result, cross, los)
    assert 0 < result.attrs["kernel_error"] <= result.attrs["tolerance"] and result.terms is None


def test_exact_at_high_poles():
    survey = OnNodes((100, 200), (200, 300, 60), (28, 30, 32), (420, 450, 480), (160, -85, 170))
    result = survey.measure(
        False, [0, 6, 12], order="exact", kmin=0.02, kmax=0.19, dk=0.02, tolerance=1e-3
    )
    assert_exact(survey, result, False, "bisector", 1e-3, [0, 6, 12])


@pytest.mark.parametrize("order", [2, "exact"])
@pytest.mark.parametrize("los", ["bisector", "midpoint"])
def test_swapping_the_tracers_flips_the_odd_poles(los, order):
    one, two = (
        fkp(cone(i, 200, 200, 300 + 20 * i, 60), cone(i + 1, 600, 195, 305 + 20 * i, 70))
        for i in (0, 2)
    )
    forth, back = (
        PairwiseFFTPower(a, POLES, second=b, Nmesh=16, los=los, order=order, norm=1)
        for a, b in [(one, two), (two, one)]
    )
    assert_close(
        table(forth.poles),
        table(back.poles) * (-1) ** np.array(POLES)[:, None],
        1e-4 if order == "exact" else 1e-10,
    )
    assert np.nanmax(abs(forth.poles["power_1"])) > 0.1 * np.nanmax(abs(forth.poles["power_0"]))
    assert forth.attrs["shotnoise"] == 0


def test_a_symmetric_cross_correlation_has_a_dipole_only_about_the_endpoint():
    # One tracer is the other's mirror image in a plane through the observer, so each pair has a
    # reversed twin.
    sets = [cone(seed, count, 100, 200, 80) for seed, count in [(0, 300), (1, 1000)]]
    box = {"Nmesh": 32, "BoxSize": 460, "BoxCenter": 0, "resampler": "tsc"}
    one, two = (fkp(*[(p * [1, side, 1], w) for p, w in sets]).to_mesh(**box) for side in (1, -1))
    for order in (2, "exact"):
        dipole = {
            los: abs(
                PairwiseFFTPower(
                    one, [1], two, kmax=0.15, dk=0.02, los=los, order=order, norm=1, tolerance=1e-7
                ).poles["power_1"]
            ).max()
            for los in ("endpoint", "bisector", "midpoint")
        }
        assert max(dipole["bisector"], dipole["midpoint"]) < 1e-6 * dipole["endpoint"]


def test_an_object_on_the_observer_counts_only_in_the_monopole():
    survey = OnNodes((9, 14), (50, 150, 360), (12, 12, 12), (400, 400, 400), (0, 0, 0))
    survey.sets[0][0][0] = 0
    result = survey.measure(False, [0, 2], los="bisector", **BINS)
    (k, bins) = oracle.mesh_modes(survey.box, survey.shape, result.edges)
    points = survey.points(False)[0]
    others = points[0][1:], points[1][1:]
    assert_close(
        result.poles["power_0"],
        oracle.power_terms(points, points, k, bins, "endpoint", 0, 0)[0],
        1e-9,
    )
    assert_close(
        result.poles["power_2"],
        oracle.power_terms(others, others, k, bins, "bisector", 2, 2).sum(axis=0),
        1e-9,
    )
    assert np.isfinite(survey.measure(False, [2], los="midpoint", **BINS).poles["power_2"]).all()
    exact = survey.measure(False, [0, 2], order="exact", **BINS)
    assert_close(
        exact.poles["power_0"], oracle.exact_power(points, points, exact.edges, "bisector", 0), 1e-4
    )
    assert np.isfinite(exact.poles["power_2"]).all()


@pytest.mark.parametrize("los, ell", [("endpoint", 40), ("bisector", 16), ("midpoint", 16)])
def test_multipoles_past_12(los, ell):
    result = SMALL.measure(False, [ell], los=los, order=1, kmin=0.01, kmax=0.033, dk=0.011)
    expected = oracle.weights(los, "hermite", 1) @ brute_terms(result, False, los, 1, [ell])
    assert_close(table(result.poles, [ell]), expected, 1e-6)
