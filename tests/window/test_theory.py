"""Theory as people bring it, and warnings whose remedies work."""

import re
from types import SimpleNamespace

import caps
import numpy as np
import pytest
import small_survey
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from nbodykit.cosmology import LinearPower
from surveys import COSMO, WORLD, assert_close, block, catalog, cone, fkp, sky, sky_columns

import beyondyamamoto as by
from beyondyamamoto import LinearTheory, velocity_from_log_distance
from beyondyamamoto.cli.gaussian_covariance import read_theory
from beyondyamamoto.files.number_density import DensityTable
from beyondyamamoto.lab import FKPCatalog
from beyondyamamoto.messages import rounded_up
from beyondyamamoto.results.bins import bin_means
from beyondyamamoto.survey.adapters import FKPColumns, fkp_catalog
from beyondyamamoto.survey.overlap import overlap
from beyondyamamoto.survey.selection import Selection
from beyondyamamoto.theory.cosmology import log_density
from beyondyamamoto.window.sampling import closest_pairs

pytestmark = [pytest.mark.filterwarnings(caps.QUIET), pytest.mark.usefixtures("rough")]
K_EDGES = np.arange(0, 0.2, 0.01)
K = np.geomspace(1e-3, 1, 60)
COLUMNS = {"k": K, "0": 1e4 / (1 + K), "2": 5e3 / (1 + K), "4": 1e3 + K, "x": -K}
BINS = SimpleNamespace(edges=np.array([0.02, 0.1]), is_power=True)


@pytest.mark.parametrize(
    "order, header",
    [
        ("k024", ""),
        ("k024", "made by CAMB"),
        ("k042", "k P0 P4 P2"),
        ("0x2k4", "P_0, err, P_2, k, P_4"),
        ("k420", "k [h/Mpc] P4 [(Mpc/h)^3] P2 [(Mpc/h)^3] P0 [(Mpc/h)^3]"),
        ("k204", "z = 0.5\ncolumns: k quadrupole monopole hexadecapole"),
        ("k402", "1:k 2:P4(k) 3:P0(k) 4:P2(k)"),
    ],
)
def test_a_theory_table_is_read_by_its_header(order, header, tmp_path):
    np.savetxt(tmp_path / "P.txt", np.transpose([COLUMNS[c] for c in order])[::-1], header=header)
    table = read_theory(tmp_path / "P.txt", None, BINS)
    k = bin_means(table.edges)
    assert table.poles == (0, 2, 4) and table.edges[-1] == 1
    expected = [np.interp(k, K, COLUMNS[ell]) for ell in "024"]
    assert_close(table.multipoles[:, k > K[0]], np.array(expected)[:, k > K[0]], 1e-9)


def test_a_theory_table_that_lacks_a_pole_or_the_longest_waves(tmp_path):
    np.savetxt(
        tmp_path / "P.txt", np.transpose([COLUMNS[c][K > 0.05] for c in "k02"]), header="k P0 P2"
    )
    with pytest.raises(ValueError, match="has no P4, which --poles asks for"):
        read_theory(tmp_path / "P.txt", [0, 2, 4], BINS)
    with pytest.warns(by.AccuracyWarning, match="starts at k = 0.05"):
        assert read_theory(tmp_path / "P.txt", None, BINS).poles == (0, 2)


@pytest.mark.parametrize("header", ["nbar z", "N z wfkp n(z)", "zhigh zlow nbar zcen"])
def test_a_table_of_densities_is_read_by_its_header(header, tmp_path):
    z = np.arange(0.105, 0.3, 0.01)
    known = {"z": z, "zcen": z, "zlow": z - 0.005, "zhigh": z + 0.005, "N": 1e3 * z, "wfkp": 1 - z}
    columns = [known.get(name, 1e-3 * z) for name in header.split()]
    np.savetxt(tmp_path / "nz.txt", np.transpose(columns), header=header)
    assert_close(DensityTable.read(tmp_path / "nz.txt", MPI.COMM_SELF)(z), 1e-3 * z, 1e-9)


def test_a_covariance_takes_its_poles_in_any_order():
    result, theory = caps.power(caps.cap(), [0.02, 0.04]), np.outer([3e4, 1e4], np.ones(19))
    usual = result.gaussian_covariance(K_EDGES, theory, (0, 2))
    other = result.gaussian_covariance(K_EDGES, theory[::-1], (2, 0))
    assert np.array_equal(other.matrix, usual.matrix)
    assert other.theory_poles == (2, 0) and np.array_equal(other.theory, theory[::-1])


def test_two_tracers_with_a_dipole_need_one_in_the_theory():
    data, randoms = caps.cap()
    options = {"data2": caps.cap(seed=1)[0], "poles": [0, 1]}
    result = caps.correlation([data, randoms], [30, 60], **options)
    with pytest.warns(by.AccuracyWarning, match=r"odd multipoles.*poles=\[0, 1, 2, 4\]"):
        result.window_matrix([0, 100])
    # Whatever the window, Landy and Szalay's estimator measures a constant dipole as itself.
    assert_close(result.window_matrix([0, 100], [1, 0]).matrix, [[0, 1], [1, 0]], 1e-6)


def test_a_cut_on_angles_needs_high_multipoles():
    k_edges = np.append(K_EDGES, 10)
    result = caps.power(caps.cap(), [0.02, 0.04], theta_cut=0.5, order="exact")
    with pytest.warns(by.AccuracyWarning, match="above 8 are taken as 0.*up to 24"):
        result.window_matrix(k_edges, range(0, 9, 2))
    result.window_matrix(k_edges, range(0, 25, 2))
    caps.correlation(caps.cap(), [60, 90], theta_cut=0.5).window_matrix([0, 100])  # hardly cut


def test_many_randoms_of_a_magnitude_limited_survey_are_not_called_sparse(recwarn, accuracy):
    """Most of their close pairs are nearby, where FKP weights are small."""
    accuracy(overlap_pairs=by.Accuracy.overlap_pairs)
    position = block(0, 6_000_000, ra=(0, 360), dec=(-90, 0), r=(3, 300))[0]
    r = np.linalg.norm(position, axis=1)
    density = np.minimum(np.exp(-(r - 60) / 45), 1)
    kept = np.random.default_rng(1).random(len(r)) < density
    randoms = catalog(Position=position[kept], NZ=0.03 * density[kept])
    survey = FKPCatalog(randoms[::20], randoms, P0=1600)
    selection = Selection.of(fkp_catalog(survey["randoms"], "", FKPColumns()), most=2e6)
    assert overlap(WORLD, selection.summary, selection.summary).uncertainty > 0.015
    assert closest_pairs(WORLD, selection, selection, by.Accuracy()).uncertainty < 0.015
    assert not any("sparse" in str(each.message) for each in recwarn)


def test_a_million_bins_are_refused_at_once():
    edges = np.linspace(0, 1, 10**6)
    result = small_survey.power()
    for make in (
        lambda: result.window_matrix(edges),
        lambda: result.linear_matrix(edges, 1, 1),
        lambda: result.gaussian_covariance(edges),
        lambda: small_survey.power(dk=1e-9),
        lambda: small_survey.correlation(edges=100 * edges),
    ):
        with pytest.raises(ValueError, match="bins, and the most is 50000"):
            make()


@given(st.floats(1e-6, 1e6), st.integers(1, 4))
def test_a_number_in_a_remedy_is_enough(value, digits):
    shown = float(f"{rounded_up(value, digits):g}")
    assert value * (1 - 1e-9) <= shown <= value * (1 + 10 ** (1 - digits))


def test_the_wavenumber_that_a_warning_asks_for_silences_it():
    result = caps.correlation(caps.cap(), [60, 64])
    with pytest.warns(by.AccuracyWarning, match="ringing") as caught:
        result.linear_matrix([0, 1.2], 1, 0)
    asked = re.search(r"k_edges to (\S+) or more", " ".join(str(w.message) for w in caught))
    result.linear_matrix([0, float(asked[1])], 1, 0)


def slope(r, at):
    curve = log_density(MPI.COMM_SELF, r, np.ones(len(r)))
    return 2 + at * curve(at, 1)


def test_alpha_in_a_narrow_bin_with_shuffled_randoms():
    """200,000 galaxies from z = 0.4 to 0.6, whose mean in shells 40 Mpc/h thick varies by 0.7%."""
    at, errors = np.linspace(1090, 1530, 23), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        r = np.cbrt(rng.uniform(1080**3, 1540**3, 300_000))
        waves = np.interp(r, np.arange(1040, 1600, 40), rng.normal(0, 0.007, 14))
        galaxies = r[rng.uniform(0, 1.5, len(r)) < np.exp(-(r - 1310) / 1000) * (1 + waves)]
        errors.append(slope(rng.choice(galaxies, 10**6), at) - (2 - at / 1000))
    assert np.sqrt(np.mean(np.square(errors))) < 0.08


def test_alpha_follows_a_curved_density_and_ignores_strays():
    r = np.cbrt(np.random.default_rng(0).uniform(0, 600**3, 4 * 10**6))
    r = r[np.random.default_rng(1).random(len(r)) < np.exp(-((r / 300) ** 2))]
    at = np.linspace(100, 550, 10)
    for strays in ([], [3000.0], [0.0, 5000, 7000]):
        assert_close(slope(np.append(r, strays), at), 2 - 2 * (at / 300) ** 2, 0.05, 1)


def test_linear_theory_notices_randoms_of_another_cosmology():
    points = block(0, 3000, r=(2000, 2300))
    randoms = catalog(Position=points[0], Redshift=sky_columns(points)["Redshift"])
    by.LinearTheory(COSMO, randoms, K_EDGES)
    with pytest.warns(by.AccuracyWarning, match="another cosmology.*differ by 3"):
        by.LinearTheory(COSMO.match(Omega0_m=0.25), randoms, K_EDGES)


def test_the_linear_power_is_nbodykits_however_soon_class_stops():
    randoms, edges = catalog(Position=block(0, 3000)[0]), np.geomspace(1e-5, 30, 40)
    usual, short = (
        by.LinearTheory(cosmo, randoms, edges) for cosmo in (COSMO, COSMO.clone(P_k_max=0.3))
    )
    assert_close(usual.power / LinearPower(COSMO, 0)(usual.k), 1, 1e-3)
    ratio = short.power / usual.power
    assert_close(ratio[usual.k < 0.3], 1, 1e-3)
    assert_close(ratio, 1, 0.04)


def test_any_object_with_a_distance_takes_its_own_kind_of_redshift():
    points = block(0, 300), block(1, 900)
    options = {"edges": [30, 60], "count_below": np.inf, "norm": 1}
    expected = by.PairwiseFFT2PCF("1d", *map(sky, points), cosmo=COSMO, **options)
    velocities = [catalog(**sky_columns(p), CZ=100 * np.linalg.norm(p[0], axis=1)) for p in points]
    hubble = SimpleNamespace(comoving_distance=lambda cz: cz / 100)
    found = by.PairwiseFFT2PCF("1d", *velocities, cosmo=hubble, redshift="CZ", **options)
    assert_close(found.poles["corr_2"], expected.poles["corr_2"], 1e-6)


@pytest.mark.parametrize(
    "other, same",
    [
        ({}, True),
        ({"ra": (160, 180), "r": (350, 500)}, True),
        ({"ra": (190, 230)}, False),
        ({"r": (600, 900)}, False),
        ({"dec": (30, 31)}, False),
    ],
)
@pytest.mark.filterwarnings("ignore:.*range of redshift")
def test_a_join_of_two_tracers_of_one_volume_is_named(other, same, recwarn):
    parts = [
        by.PairwiseFFTPower(
            fkp(block(seed, 100, **at), block(seed + 1, 400, **at)),
            [0],
            Nmesh=8,
            norm=1,
            edges=[0.01, 0.03],
        )
        for seed, at in [(0, {}), (2, other)]
    ]
    by.join(parts)
    assert any("much the same volume" in str(each.message) for each in recwarn) == same


def test_the_relativistic_doppler_term_and_the_optimal_weights():
    position = cone(0, 20_000, 200, 900, 60)[0]
    theory = LinearTheory(COSMO, catalog(Position=position), [0, 0.1])
    z = np.array([0.1, 0.25])
    r, r_hubble = COSMO.comoving_distance(z), COSMO.efunc(z) / (1 + z) / 2997.92458
    r_hubble *= r
    slowing = 1 - 3 / 2 * COSMO.Omega_m(z)  # H' / H^2, in conformal time
    arguments = theory.arguments([1, 2], magnification=[0.2, 1], evolution=[1.5, -2])
    for alpha, s, evolution in zip(arguments["alpha"], [0.2, 1], [1.5, -2]):
        assert_close(alpha(r), 2 - 5 * s + r_hubble * (slowing + 5 * s - evolution), 2e-3)
    # The density is constant, though the limit in flux cuts ever more, so the true one must grow.
    implied = theory.alpha(r, 0.4, -2 * (1 + 1 / r_hubble)[0])[0]
    assert_close(theory.alpha(r, magnification=0.4)[0], implied, 0.05)
    assert_close(theory.hubble(r) * r * np.log(10), velocity_from_log_distance(1, z, COSMO), 1e-4)

    weights, growth = theory.optimal_weights(r, 2, p=1.6), COSMO.scale_independent_growth_factor(z)
    rate = COSMO.scale_independent_growth_rate(z)
    expected = [[0.4, 0.4], growth * (2 + rate / 3), 2 / 3 * growth * rate]
    assert_close([weights[name] for name in ("first", 0, 2)], expected, 1e-3)
