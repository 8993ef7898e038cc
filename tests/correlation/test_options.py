"""Modes, cosmologies, bins and a given R1R2."""

import astropy.cosmology
import numpy as np
import pytest
from nbodykit.lab import SurveyData2PCF, SurveyDataPairCount
from small_survey import DATA, RANDOMS, correlation, quadrupole, table
from surveys import COSMO, assert_close, catalog

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")


def test_an_astropy_cosmology(folder):
    result = correlation(cosmo=astropy.cosmology.Planck15, count_below=0, cellsize=5)
    assert_close(quadrupole(result), quadrupole(correlation(count_below=0, cellsize=5)), 0.01)
    result.save(folder / "xi.json")
    assert "Planck15" in PairwiseFFT2PCF.load(folder / "xi.json").attrs["cosmo"]


def test_R1R2_is_reused_even_from_a_file(folder):
    correlation().save(folder / "first.json")
    given = PairwiseFFT2PCF.load(folder / "first.json").R1R2
    other = table(2, 300)
    expected = correlation(other)
    assert_close(quadrupole(correlation(other, R1R2=given)), quadrupole(expected), 1e-12)
    for sums in given.attrs["window"]["sums"].values():
        sums["multipoles"] *= 2
    doubled = correlation(other, R1R2=given).poles["window_0"]
    assert_close(doubled, 2 * expected.poles["window_0"], 1e-12)
    with pytest.raises(ValueError, match="R1R2 was measured with randoms checksum"):
        correlation(other, table(3, 1500), R1R2=given)
    with pytest.raises(ValueError, match="R1R2 was measured with los = midpoint"):
        correlation(other, los="bisector", R1R2=given)
    with pytest.warns(AccuracyWarning, match="measured again"):
        counted = correlation(
            other,
            R1R2=SurveyDataPairCount("1d", catalog(**RANDOMS), np.array([20.0, 48, 70]), COSMO),
        )
    assert_close(quadrupole(counted), quadrupole(expected), 1e-12)


@pytest.mark.parametrize("options", [{"mode": "projected", "pimax": 3}, {"mode": "angular"}])
def test_other_modes_go_to_the_parent(options, caplog, folder):
    options.update({"edges": np.array([2.0, 4, 8]), "cosmo": COSMO})
    with caplog.at_level("INFO"):
        ours = correlation(**options)
    parents = SurveyData2PCF(data1=catalog(**DATA), randoms1=catalog(**RANDOMS), **options)
    ours.save(folder / "xi.json")
    np.testing.assert_array_equal(
        PairwiseFFT2PCF.load(folder / "xi.json").corr["corr"], parents.corr["corr"]
    )
    assert ours.comm.bcast("nbodykit's pair counter" in caplog.text)


def test_bins_that_the_mesh_smooths_come_with_a_warning():
    with pytest.warns(AccuracyWarning, match="5 Mpc/h wide, less than cellsize=6"):
        correlation(edges=[60, 65, 70], cellsize=6)
    with pytest.warns(AccuracyWarning, match="Bins below 48 Mpc/h are biased"):
        correlation(count_below=0)
    with pytest.warns(AccuracyWarning, match="1 bin.* no pairs of randoms"):
        result = correlation(edges=[48, 400, 500], los="bisector")
    assert np.isfinite(result.corr["corr"]).tolist() == [True, False]
    with pytest.warns(AccuracyWarning, match="1 bin.* no pairs of randoms"):
        assert np.isnan(correlation(edges=[400, 500], los="bisector").poles["corr_2"]).all()
