"""nbodykit's installed tests, with our classes in the parents' place."""

import importlib
import logging

import nbodykit.lab
import pytest
from surveys import WORLD

import beyondyamamoto.lab
from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower

# These tests use a few thousand objects, which the accuracy warnings rightly object to.
pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")


def installed(name):
    level = logging.root.level
    handlers = logging.root.handlers[:]
    module = importlib.import_module(f"nbodykit.algorithms.{name}")
    logging.root.level = level
    logging.root.handlers = handlers  # importing one turns on debug logging
    module.ConvolvedFFTPower = PairwiseFFTPower
    module.SurveyData2PCF = PairwiseFFT2PCF
    return module


POWER = installed("tests.test_conv_power")
SURVEY = [
    installed(f"paircount_tpcf.tests.test_{mode}") for mode in ("1d", "2d", "angular", "projected")
]
TESTS = [
    (POWER, name)
    for name in vars(POWER)
    if name.startswith("test_") and name != "test_true_cross_corr_fail"
]
TESTS += [
    (module, name)
    for module in SURVEY
    for name in vars(module)
    if name.startswith(("test_survey", "test_xil"))
]


@pytest.mark.parametrize(
    "module, name", TESTS, ids=[f"{m.__name__.rsplit('.')[-1]}.{name}" for m, name in TESTS]
)
def test_the_parents_test_passes(module, name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    getattr(module, name)(WORLD)


def test_the_only_difference_is_that_two_tracers_are_accepted():
    assert len(TESTS) == 13 + 6
    with pytest.raises(pytest.fail.Exception, match="DID NOT RAISE"):
        POWER.test_true_cross_corr_fail(WORLD)


def test_lab_is_nbodykits_with_the_classes_replaced():
    ours = vars(beyondyamamoto.lab)
    theirs = vars(nbodykit.lab)
    changed = {
        name: ours[name]
        for name in theirs
        if not name.startswith("_") and ours[name] is not theirs[name]
    }
    for name in ("FKPCatalog", "FITSCatalog", "HDFCatalog", "BinaryCatalog", "BigFileCatalog"):
        assert issubclass(changed.pop(name), theirs[name])
    assert changed == {
        "ConvolvedFFTPower": PairwiseFFTPower,
        "FKPPower": PairwiseFFTPower,
        "SurveyData2PCF": PairwiseFFT2PCF,
    }
