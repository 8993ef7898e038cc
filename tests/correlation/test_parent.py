"""What nbodykit's class takes and answers rightly, ours does too."""

import json
from pathlib import Path

import astropy.cosmology
import astropy.units
import numpy as np
import pytest
from nbodykit.lab import SurveyData2PCF
from scipy.special import eval_legendre
from small_survey import DATA, RANDOMS, correlation, quadrupole, spoiled, table
from surveys import COSMO, assert_close, catalog

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF, load

EDGES = np.array([10.0, 20, 40])
PROJECTED = {"mode": "projected", "pimax": 20, "edges": EDGES}


@pytest.fixture(scope="module")
def wedges():
    return correlation(mode="2d", Nmu=20, edges=[30, 48, 60, 72], poles=[0, 2, 4])


def test_to_poles_follows_an_edit_through_a_slice_and_a_save(wedges, folder):
    mu = wedges.corr.coords["mu"]
    edited = PairwiseFFT2PCF.__new__(PairwiseFFT2PCF)
    edited.__setstate__(wedges.__getstate__())
    edited.comm = wedges.comm
    edited.corr["corr"] = edited.corr["corr"] + 1 + 0.5 * eval_legendre(2, mu)
    edited.save(folder / "edited.json")
    for corr, rows in [
        (load(folder / "edited.json").corr, slice(None)),
        (edited.corr[1:], slice(1, None)),
    ]:
        poles = corr.to_poles([0, 2, 4])
        for ell, added in {0: 1, 2: 0.5, 4: 0}.items():
            assert_close(poles[f"corr_{ell}"], wedges.poles[f"corr_{ell}"][rows] + added, 0.01, 1)


def test_to_poles_gives_odd_and_further_poles(wedges):
    assert not wedges.corr.to_poles([0, 1, 3])["corr_3"].any()
    with pytest.warns(AccuracyWarning, match="corr_6 was not measured.*mesh bins"):
        wedges.corr.to_poles([6])
    options = {"mode": "2d", "Nmu": 40, "edges": [20, 48], "count_below": np.inf}
    projected = correlation(**options).corr.to_poles([6])["corr_6"]
    assert_close(projected, correlation(**options, poles=[6]).poles["corr_6"], 0.01, 1)


class InMegaparsecs:
    h = COSMO.h

    def comoving_distance(self, z):
        assert z.max() < 0.1  # as for a table that covers only the survey
        return COSMO.comoving_distance(z) / self.h * astropy.units.Mpc


class Plain:
    comoving_distance = staticmethod(COSMO.comoving_distance)


@pytest.mark.parametrize("options", [{}, PROJECTED], ids=["1d", "projected"])
def test_every_kind_of_cosmology_gives_mpc_over_h(options):
    expected = correlation(**options).R1R2["wnpairs"].sum()
    kinds = [(Plain(), 1e-8), (InMegaparsecs(), 1e-8), (astropy.cosmology.Planck15, 1e-3)]
    for cosmo, tolerance in kinds:
        assert_close(correlation(cosmo=cosmo, **options).R1R2["wnpairs"].sum(), expected, tolerance)


@pytest.mark.parametrize("options", [PROJECTED, {"mode": "angular", "edges": [1, 2]}])
def test_the_parents_modes_check_their_input_and_reuse_R1R2(options):
    with pytest.raises(ValueError, match="column 'DEC' of data1 holds 91"):
        correlation(spoiled(DATA, "DEC", 91), **options)
    # The domains set the order of the sums, so both runs must have the same.
    first = correlation(**options, domain_factor=2)
    second = correlation(**options, domain_factor=2, R1R2=first.R1R2)
    np.testing.assert_array_equal(second.corr["corr"], first.corr["corr"])


def test_tuning_options_change_nothing_and_others_are_refused():
    tuned = correlation(domain_factor=2, nthreads=1, show_progress=True)
    np.testing.assert_array_equal(quadrupole(tuned), quadrupole(correlation()))
    with pytest.raises(ValueError, match="mu_max= would change"):
        correlation(mu_max=0.5)


@pytest.mark.parametrize(
    "weights", [DATA["Weight"] - 1.5, -DATA["Weight"]], ids=["mixed", "negative"]
)
def test_signed_weights(weights):
    data = {**DATA, "Weight": weights}
    parents = SurveyData2PCF("1d", catalog(**data), catalog(**RANDOMS), EDGES, COSMO)
    assert_close(correlation(data, edges=EDGES).corr["corr"], parents.corr["corr"], 1e-9, 1)


def test_one_object_against_a_catalogue():
    one = {name: values[:1] for name, values in DATA.items()}
    result = correlation(one, data2=catalog(**DATA), edges=EDGES)
    separation = np.linalg.norm(DATA["Position"] - DATA["Position"][0], axis=1)
    np.testing.assert_array_equal(result.D1D2["npairs"], np.histogram(separation, EDGES)[0])


def test_npairs_on_a_mesh_counts_objects_of_no_weight_too():
    far = np.linalg.norm(DATA["Position"], axis=1) > 279
    result = correlation({**DATA, "Weight": np.where(far, 0, DATA["Weight"])})
    plain = correlation({**DATA, "Weight": np.ones(300)}, {**RANDOMS, "Weight": np.ones(1500)})
    for name in ("D1D2", "D1R2", "R1R2"):
        np.testing.assert_array_equal(
            getattr(result, name)["npairs"], getattr(plain, name)["npairs"]
        )


def test_an_auto_R1R2_serves_a_cross_correlation():
    other = {"data2": catalog(**table(2, 300))}
    given = correlation(R1R2=correlation().R1R2, **other)
    assert_close(quadrupole(given), quadrupole(correlation(**other)), 1e-12)


def test_an_R1R2_from_the_linear_ramp_is_measured_again():
    saved = Path(__file__).parents[1] / "results/saved/correlation_v1.json"
    old = json.loads(saved.read_text())["count_attrs"]["R1R2"]["window"]["settings"]
    given = correlation().R1R2
    record = given.attrs["window"]
    record["settings"] = {name: value for name, value in record["settings"].items() if name in old}
    record["sums"]["mesh"]["multipoles"] *= 2
    with pytest.warns(AccuracyWarning, match="linear ramp.*measured again"):
        result = correlation(R1R2=given)
    np.testing.assert_array_equal(quadrupole(result), quadrupole(correlation()))
