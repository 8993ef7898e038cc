"""Several fields against dense traces: each error bar to 5%, and each correlation to 0.05."""

import numpy as np
import potential_field
import pytest
from dense_traces import Nodes, Traces
from joint_traces import Field, joint_covariance
from node_surveys import K_EDGES, correlation, distance, multipole_power
from surveys import COSMO, assert_close, catalog, sky_columns

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|box .*is smaller|sparse)")
TILES = [((130 + 30 * n, 160 + 30 * n), (-20, 40), 6, 11, 0) for n in range(3)]
CONE = Nodes(TILES, (200, 400), 8)
EDGES = np.array([0.002, 0.014, 0.026])
K = 0.75 * np.diff(K_EDGES**4) / np.diff(K_EDGES**3)
GALAXIES, RANDOMS = 3000, 120_000
EVEN = 4e4 * np.array([multipole_power(ell, K) for ell in (0, 2)])


@pytest.fixture(autouse=True)
def smaller_samples(accuracy):
    accuracy(nodes=1000, pairs=2e6, overlap_pairs=2e6, variance_noise=0.02)


def objects(nodes, seed, count, **columns):
    position = nodes.draw(seed, count)[0]
    columns = {name: column(position) for name, column in columns.items()}
    return catalog(Position=position, NZ=np.ones(count), **columns)


def survey(nodes, seed=0, **columns):
    sizes = enumerate([GALAXIES, RANDOMS], start=seed)
    return FKPCatalog(*(objects(nodes, *each, **columns) for each in sizes))


def spectrum(first, second=None, poles=(0, 2), order="exact", **options):
    """A result whose norm is the weight of all its pairs, as the traces have it."""
    ends = [first] if second is None else [first, second]
    ends = [each if hasattr(each, "pm") else each.to_mesh(16) for each in ends]
    totals = [
        end.source["data"].csize * end.source["randoms"][end.fkp_weight].mean().compute()
        for end in ends
    ]
    options.update(edges=EDGES, order=order, tolerance=0.1, norm=totals[0] * totals[-1])
    return by.PairwiseFFTPower(ends[0], poles, *ends[1:], **options)


def expected_galaxies(nodes, share=1):
    return GALAXIES * nodes.number * share / np.sum(nodes.number * share)


def noise_of(galaxies):
    return galaxies, galaxies * GALAXIES / RANDOMS


def assert_joint(found, expected):
    errors, own = (np.sqrt(np.diag(each)) for each in (expected, found.matrix))
    assert_close(own, errors, 0.05, errors)
    correlations = expected / np.outer(errors, errors)
    assert_close(found.matrix / np.outer(own, own), correlations, 0.05, 1)
    return correlations


def test_two_tracers_with_their_own_randoms_and_a_dipole(stored):
    def fading(position):
        return np.exp(-distance(position) / 150)

    kinds, bias, dipole = [False, "global", "radial"], [1.0, 0.6], 0.5

    def dense():
        traces = Traces(CONE, CONE, "bisector")
        even, odd = 4e4 * correlation(traces, [0, 2]), dipole * 4e4 * correlation(traces, [1])
        fields = [Field(expected_galaxies(CONE, n), 1) for n in (1, fading(CONE.position))]
        estimators = [
            (a, b, list(traces.power_kernels(EDGES, poles)))
            for a, b, poles in [(0, 0, [0, 2]), (1, 1, [0, 2]), (0, 1, [0, 1, 2])]
        ]
        for kind in kinds:
            yield joint_covariance(
                CONE,
                fields,
                estimators,
                lambda a, b: bias[a] * bias[b] * even + (b - a) * odd,
                lambda a, b: noise_of(fields[a].galaxies * (a == b)),
                kind,
            )

    one, two = survey(CONE), survey(Nodes(TILES, CONE.r, 8, density=fading), seed=2)
    results = [spectrum(one), spectrum(two), spectrum(one, two, [0, 1, 2])]
    cross = [0.6 * EVEN[0], dipole * 4e4 * multipole_power(1, K), 0.6 * EVEN[1]]
    theories = [EVEN, 0.36 * EVEN, cross]
    each = stored(dense)
    for kind, expected in zip(kinds[1:], each[1:]):
        found = by.gaussian_covariance(results, K_EDGES, theories, kind, poles=[0, 1, 2])
        assert assert_joint(found, expected)[1, 9] > 0.5
    alone = results[2].gaussian_covariance(K_EDGES, theories, [0, 1, 2])
    assert_joint(alone, each[0][8:, 8:])


def test_one_tracer_under_three_weightings_needs_no_other_theory(stored):
    weights = {
        "rising": lambda x: distance(x) / 100 - 1.5,
        "falling": lambda x: (300 / distance(x)) ** 2,
        "even": lambda x: np.ones(len(x)),
    }

    def dense():
        traces, galaxies = Traces(CONE, CONE, "bisector"), expected_galaxies(CONE)
        fields = [Field(galaxies, weight(CONE.position)) for weight in weights.values()]
        estimators = [(0, 1 + n, list(traces.power_kernels(EDGES, [2 * n]))) for n in (0, 1)]
        xi = 4e4 * correlation(traces, [0, 2])
        arguments = (lambda a, b: xi, lambda a, b: noise_of(galaxies), "radial")
        return [joint_covariance(CONE, fields, estimators, *arguments)]

    both = survey(CONE, **weights)
    rising, falling, even = (both.to_mesh(16, fkp_weight=name) for name in weights)
    results = [spectrum(rising, falling, [0]), spectrum(rising, even, [2])]
    found = by.gaussian_covariance(results, K_EDGES, [EVEN, EVEN], "radial", poles=[0, 2])
    assert_joint(found, *stored(dense))


@pytest.mark.parametrize("same_randoms", [True, False])
def test_samples_that_overlap(stored, same_randoms):
    def inside(position, number):
        ra = np.degrees(np.arctan2(position[:, 1], position[:, 0])) % 360
        return ra > 160 if number else ra < 190

    def dense():
        traces, galaxies = Traces(CONE, CONE, "bisector"), expected_galaxies(CONE)
        fields = [Field(galaxies * inside(CONE.position, n), 1) for n in (0, 1)]
        kernels, xi = list(traces.power_kernels(EDGES, [0])), 1e4 * correlation(traces, [0, 2])

        def shared(a, b):
            common, of_randoms = noise_of(np.minimum(fields[a].galaxies, fields[b].galaxies))
            return common, of_randoms * (same_randoms or a == b)

        estimators = [(a, b, kernels) for a, b in [(0, 0), (1, 1), (0, 1)]]
        return [joint_covariance(CONE, fields, estimators, lambda a, b: xi, shared, "global")]

    samples = []
    for number in (0, 1):
        whole = [
            objects(CONE, 0, GALAXIES),
            objects(CONE, 1 + number * (not same_randoms), RANDOMS),
        ]
        samples.append(FKPCatalog(*(c[inside(c["Position"].compute(), number)] for c in whole)))
    results = [spectrum(*ends, poles=[0]) for ends in [samples[:1], samples[1:], samples]]
    found = by.gaussian_covariance(results, K_EDGES, [EVEN / 4] * 3, "global", poles=[0, 2])
    assert assert_joint(found, *stored(dense))[1, 3] > 0.2
    with pytest.raises(ValueError, match="theory between result 1 and result 2, and it is missing"):
        by.gaussian_covariance(results[:2])


def test_a_spectrum_with_a_correlation_function_from_the_sky(stored, accuracy):
    accuracy(nodes=1400)
    edges = np.array([60.0, 120, 180])

    def dense(solved):
        nodes = CONE.scattered(2500, 16)
        traces, galaxies = Traces(nodes, nodes, "midpoint"), expected_galaxies(nodes)
        estimators = [
            (0, 0, list(traces.power_kernels(EDGES, [0, 2]))),
            (0, 0, traces.correlation_kernels(edges, solved)[:2]),
        ]
        xi = 4e4 * correlation(traces, [0, 2])
        arguments = (lambda a, b: xi, lambda a, b: noise_of(galaxies), "radial")
        return [joint_covariance(nodes, [Field(galaxies, 1)], estimators, *arguments)]

    sets = [CONE.draw(*each)[:2] for each in enumerate([GALAXIES, RANDOMS])]
    on_sky = [catalog(**sky_columns(each)) for each in sets]
    xi = by.PairwiseFFT2PCF("1d", *on_sky, edges, COSMO, poles=[0, 2], tolerance=0.01, cellsize=8)
    results = [spectrum(survey(CONE), los="midpoint"), xi]
    found = by.gaussian_covariance(results, K_EDGES, [EVEN, EVEN], "radial", poles=[0, 2])
    correlations = assert_joint(found, *stored(dense, xi.attrs["solved_poles"]))
    assert abs(correlations[:4, 4:]).max() > 0.5


def test_density_and_velocities_on_the_whole_sky(stored):
    sky = Nodes([((0, 360), (-90, 90), 24, 13, 0)], (30, 150), 7)

    def error(position):
        return 3 * distance(position)

    def weight(position):
        return 1 / (1 + (distance(position) / 120) ** 2)

    def dense():
        traces, galaxies = Traces(sky, sky, "bisector"), expected_galaxies(sky)
        fields = [Field(galaxies, 1), Field(galaxies, weight(sky.position), velocity=True)]
        estimators = [
            (a, b, list(traces.power_kernels(EDGES, poles)))
            for a, b, poles in [(0, 0, [0]), (1, 1, [0, 2]), (0, 1, [1])]
        ]

        def shared(a, b):
            of_velocity = (galaxies * error(sky.position) ** 2 * (a == b), 0 * galaxies)
            return of_velocity if a or b else noise_of(galaxies)

        def xi(a, b):
            return potential_field.correlation(traces.r1, traces.r2, (a, b))

        return [joint_covariance(sky, fields, estimators, xi, shared, "global")]

    def velocity(position):
        return error(position) * np.random.default_rng(0).choice([-1, 1], len(position))

    both = survey(sky, speed=velocity, of_speed=weight)
    density, momentum = both.to_mesh(16), both.to_mesh(16, velocity="speed", fkp_weight="of_speed")
    results = [spectrum(density, None, [0]), spectrum(momentum), spectrum(density, momentum, [1])]
    linear = (K_EDGES, potential_field.power(K), potential_field.BIAS)
    theories = [
        result.linear_correlation(*linear, rates, hubble=potential_field.HUBBLE)
        for result, rates in zip(results, [0, potential_field.RATE, (0, potential_field.RATE)])
    ]
    found = by.gaussian_covariance(results, theory=theories, integral_constraint="global")
    assert abs(assert_joint(found, *stored(dense))[1, 7]) > 0.2


def test_two_weightings_that_are_equal_have_one_tracers_covariance_on_a_meshs_modes(accuracy):
    accuracy(table_rows=6)  # so that the second bin has the mesh's images in place of its modes
    both = survey(CONE, same=lambda x: np.ones(len(x)))
    ends = [both.to_mesh(16), both.to_mesh(16, fkp_weight="same")]
    results = [spectrum(ends[0], order=1, theta_cut=1), spectrum(*ends, order=1, theta_cut=1)]
    with pytest.warns(by.AccuracyWarning, match="mesh's own modes in only the first 1 bins"):
        found = by.gaussian_covariance(results, K_EDGES, [EVEN, EVEN], poles=[0, 2])
        alone = results[0].gaussian_covariance(K_EDGES, EVEN, [0, 2])
    assert_joint(found, np.kron(np.ones((2, 2)), alone.matrix))
