"""The power spectrum beside nbodykit's own."""

import warnings
from functools import lru_cache

import numpy as np
import pytest
from nbodykit.algorithms.convpower import fkp
from nbodykit.lab import ConvolvedFFTPower, FKPCatalog
from surveys import assert_close, catalog, cone, trusted

from beyondyamamoto import AccuracyWarning, ConvergenceWarning, PairwiseFFTPower

YAMAMOTO = {"los": "endpoint", "cell_offset": 0.5}
REAL_YLM = lru_cache(maxsize=None)(fkp.get_real_Ylm)


# The surveys have values, which the parent leaves out of its shot noise.
pytestmark = [
    pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:.*leaves out the column 'Value'"),
]


def species(seed, count, shell=(150, 300, 100)):
    (position, weight) = cone(seed, count, *shell)
    rng = np.random.default_rng(seed)
    nbar = 1e-3 * 200 / np.linalg.norm(position, axis=1)
    columns = {
        "Other": 1 / (1 + 300 * nbar),
        "Keep": rng.random(count) < 0.7,
        "Value": rng.uniform(0.8, 1.2, count),
    }
    return catalog(Position=position, Weight=weight, NZ=nbar, **columns)


@pytest.fixture(scope="module")
def survey():
    return FKPCatalog(species(0, 2000), species(1, 8000), P0=2000)


@pytest.fixture(autouse=True)
def remembered_harmonics(monkeypatch):
    """The parent derives each Y_lm with sympy at every run, which takes most of its time."""
    monkeypatch.setattr(fkp, "get_real_Ylm", REAL_YLM)


def assert_same(ours, parents, tolerance=1e-6):
    """Parts that only the unpaired modes at the Nyquist frequency give the parent are left out."""
    np.testing.assert_array_equal(ours.poles["modes"], parents.poles["modes"])
    np.testing.assert_allclose(ours.poles["k"], parents.poles["k"], rtol=1e-6)
    np.testing.assert_allclose(ours.edges, parents.edges, rtol=1e-14)
    assert ours.poles.variables == parents.poles.variables
    for name in ours.poles.variables[1:-1]:
        part = np.imag if int(name[6:]) % 2 else np.real
        assert_close(
            part(ours.poles[name]),
            part(parents.poles[name]),
            tolerance,
            np.nanmax(abs(parents.poles["power_0"])),
        )


@pytest.mark.parametrize(
    "resampler, interlaced",
    [(name, each) for name in ("nnb", "cic", "tsc", "pcs", "lanczos2") for each in (False, True)]
    + [("nearest", True), ("linear", False), ("cubic", True), ("db6", False), ("sym6", True)],
)
def test_yamamoto_is_the_parents_for_every_resampler(survey, resampler, interlaced):
    mesh = survey.to_mesh(
        Nmesh=[20, 24, 18], dtype="f8", resampler=resampler, interlaced=interlaced
    )
    assert_same(PairwiseFFTPower(mesh, [0, 2], **YAMAMOTO), ConvolvedFFTPower(mesh, [0, 2]))


@pytest.mark.parametrize(
    "dtype, poles",
    [("f4", [0, 2, 4]), ("f8", [0, 2, 4]), ("c8", [0, 1, 2, 3]), ("c16", [0, 1, 2, 3])],
)
@pytest.mark.parametrize("bins", [{}, {"kmin": 0.02, "dk": 0.01, "kmax": 0.1}])
def test_yamamoto_is_the_parents_for_every_dtype_and_binning(survey, dtype, poles, bins):
    mesh = survey.to_mesh(Nmesh=24, BoxSize=530, dtype=dtype, selection="Keep")
    assert_same(
        PairwiseFFTPower(mesh, poles, **bins, **YAMAMOTO), ConvolvedFFTPower(mesh, poles, **bins)
    )


@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_a_bin_for_each_distinct_k(survey, dtype):
    ours, parents = (
        survey.to_mesh(Nmesh=24, BoxSize=530, dtype=d) for d in (dtype, "f8")
    )  # the parent fails on 'c16'
    bins = {"dk": 0.0, "kmax": 0.08}
    assert_same(
        PairwiseFFTPower(ours, [0, 2], **bins, **YAMAMOTO),
        ConvolvedFFTPower(parents, [0, 2], **bins),
    )


def test_yamamoto_is_the_parents_on_an_interlaced_complex_mesh(survey):
    mesh = survey.to_mesh(Nmesh=24, resampler="tsc", interlaced=True)
    assert_same(
        PairwiseFFTPower(mesh, [0, 1, 2, 4], **YAMAMOTO), ConvolvedFFTPower(mesh, [0, 1, 2, 4])
    )


def test_yamamoto_is_the_parents_at_high_poles(survey):
    mesh = survey.to_mesh(Nmesh=16)
    assert_same(
        PairwiseFFTPower(mesh, [0, 5, 6, 8], **YAMAMOTO), ConvolvedFFTPower(mesh, [0, 5, 6, 8])
    )


def test_yamamoto_is_the_parents_on_an_odd_mesh(survey):
    mesh = survey.to_mesh(Nmesh=[21, 25, 23], dtype="c16")
    assert_same(
        PairwiseFFTPower(mesh, [0, 2], kmax=0.11, **YAMAMOTO),
        ConvolvedFFTPower(mesh, [0, 2], kmax=0.11),
    )


@pytest.mark.parametrize("other", [None, "Other"])
def test_attrs_and_a_second_weight_are_the_parents(survey, other):
    first = survey.to_mesh(Nmesh=24)
    second = other and survey.to_mesh(Nmesh=24, fkp_weight=other, resampler="tsc")
    ours = PairwiseFFTPower(first, [0, 1, 2], second, **YAMAMOTO)
    parents = ConvolvedFFTPower(first, [0, 1, 2], second)
    assert_same(ours, parents)
    for name, value in trusted(parents.attrs).items():
        assert ours.attrs[name] == (
            value if value is None or isinstance(value, str) else pytest.approx(value, rel=1e-9)
        ), name
    mu = np.linspace(0, 1, 4)
    assert_close(ours.to_pkmu(mu, 2)["power"].real, parents.to_pkmu(mu, 2)["power"].real, 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"los": "endpoint"}, {}, {"los": "midpoint"}, {"los": "midpoint", "doubled_box": True}],
)
def test_the_monopole_is_the_parents_for_every_line_of_sight(survey, options):
    ours = PairwiseFFTPower(survey, [0, 2], Nmesh=16, **options)
    parents = ConvolvedFFTPower(survey, [0], Nmesh=16)
    ours.poles = ours.poles[["k", "power_0", "modes"]]
    assert_same(ours, parents)
    assert ours.attrs["shotnoise"] == pytest.approx(parents.attrs["shotnoise"], rel=1e-12)


def test_a_window_from_randoms_alone_is_the_parents():
    mesh = FKPCatalog(species(1, 4000), None).to_mesh(Nmesh=20)
    with np.errstate(all="ignore"):
        parents = ConvolvedFFTPower(mesh, [0, 2])
    assert_same(PairwiseFFTPower(mesh, [0, 2], **YAMAMOTO), parents)


def test_two_tracers_are_normalised_by_their_overlap():
    def tracer(seed, near, far):
        volume = 2 * np.pi / 3 * (1 - np.cos(np.radians(50))) * (far**3 - near**3)
        pair = [
            catalog(Position=cone(seed + i, n, near, far, 100)[0], NZ=np.full(n, 5000 / volume))
            for i, n in enumerate([5000, 10**5])
        ]
        return FKPCatalog(*pair), volume

    (one, v1) = tracer(0, 150, 260)
    (two, v2) = tracer(2, 200, 300)
    (_, shared) = tracer(4, 200, 260)
    result = PairwiseFFTPower(one, [0], second=two, Nmesh=64)
    assert result.attrs["norm"] == pytest.approx(5000**2 * shared / (v1 * v2), rel=0.02)
    with pytest.raises(ValueError, match="do not overlap.*norm="):
        PairwiseFFTPower(one, [0], second=tracer(6, 400, 450)[0], Nmesh=64)


@pytest.mark.filterwarnings("error::beyondyamamoto.ConvergenceWarning")
def test_the_truncation_error_covers_the_true_one_and_warns(survey):
    options = {"Nmesh": 24, "kmin": 0.02, "kmax": 0.1, "dk": 0.02}
    with pytest.warns(ConvergenceWarning, match="may not have converged.*order='exact'"):
        rough = PairwiseFFTPower(survey, [2, 4], los="midpoint", series="even", order=4, **options)
    assert rough.attrs["truncation_error"] > 0.25
    converged = PairwiseFFTPower(survey, [2, 4], order=8, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        usual = PairwiseFFTPower(survey, [2, 4], **options)
    true = np.array(
        [abs(usual.poles[name] - converged.poles[name]) for name in ("power_2", "power_4")]
    )
    assert 0.02 < true.max() / usual.attrs["truncation_error_by_bin"].max() < 1
    with pytest.warns(ConvergenceWarning, match="too few terms"):
        PairwiseFFTPower(survey, [2], order=0, **options)


@pytest.mark.filterwarnings("ignore:.*is NaN in")
def test_warnings_give_the_numbers(survey):
    with pytest.warns(
        AccuracyWarning, match=r"kmax=0.3 is above the mesh's Nyquist frequency, 0.08378"
    ):
        PairwiseFFTPower(survey.to_mesh(Nmesh=16, BoxSize=600), [0], kmax=0.3)
    mesh = survey.to_mesh(Nmesh=16, BoxSize=200, dtype="f8")
    with pytest.warns(AccuracyWarning, match=r"smaller than the survey.*200\..*objects need \[\d"):
        ours = PairwiseFFTPower(mesh, [0, 2], **YAMAMOTO)
    assert_same(ours, ConvolvedFFTPower(mesh, [0, 2]))


def test_the_users_mesh_and_catalogue_are_left_as_they_were(survey):
    first = survey.to_mesh(Nmesh=16, compensated=True, BoxSize=520)
    second = survey.to_mesh(Nmesh=16, BoxSize=600)
    columns = list(survey.columns)
    weights = survey["data"]["Weight"].compute().copy()
    result = PairwiseFFTPower(first, [0, 2], second)
    assert (
        first.compensated
        and len(first.actions) == 1
        and first.attrs["BoxSize"][0] == 520 != result.attrs["BoxSize"][0]
    )
    assert survey.columns == columns
    np.testing.assert_array_equal(survey["data"]["Weight"].compute(), weights)
