"""Programs and pickles that name a module of an earlier release."""

import pickle
from importlib import import_module

import pytest

import beyondyamamoto as by
from beyondyamamoto import lab, moved


@pytest.mark.parametrize(
    "old, name, today",
    [
        ("survey.power", "PairwiseFFTPower", by.PairwiseFFTPower),
        ("survey.correlation", "PairwiseFFT2PCF", by.PairwiseFFT2PCF),
        ("survey.box", "FKPCatalog", lab.FKPCatalog),
        ("exceptions", "AccuracyWarning", by.AccuracyWarning),
        ("options.exceptions", "ConvergenceWarning", by.ConvergenceWarning),
        ("either.loading", "load", by.load),
        ("either.sizing", "predict_memory", by.predict_memory),
        ("catalogs.cache", "RandomsCache", by.RandomsCache),
        ("catalogs.nbodykit_files", "FITSCatalog", lab.FITSCatalog),
        ("catalogs.survey_files", "read_catalog", by.read_catalog),
        ("window.cosmic_theory", "LinearTheory", by.LinearTheory),
        ("results.binned", "BinnedTable", by.results.BinnedTable),
    ],
)
def test_a_pickle_finds_what_has_moved(old, name, today):
    assert pickle.loads(f"cbeyondyamamoto.{old}\n{name}\n.".encode()) is today


def test_every_old_name_imports_as_its_new_module():
    for new, names in moved.OLD_NAMES.items():
        for old in names.split():
            assert import_module(f"beyondyamamoto.{old}") is import_module(f"beyondyamamoto.{new}")


@pytest.mark.parametrize("name", ["nothing", "grids.nothing", "options.plots.nothing"])
def test_a_module_that_never_was_is_not_found(name):
    with pytest.raises(ModuleNotFoundError):
        import_module(f"beyondyamamoto.{name}")
