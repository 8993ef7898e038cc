"""Saved results."""

import json
import resource
from pathlib import Path

import numpy as np
import pytest
from nbodykit.lab import ConvolvedFFTPower, SurveyData2PCF
from nbodykit.utils import JSONDecoder
from surveys import COSMO, WORLD, cone, fkp, sky

import beyondyamamoto as by
from beyondyamamoto.messages import on_root

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
SETS = cone(0, 300, 200, 280, 50), cone(1, 1500, 200, 280, 50)
PARENTS = {"power": ConvolvedFFTPower, "correlation": SurveyData2PCF}
TABLES = {
    "power": ["poles", "terms"],
    "correlation": ["poles", "terms", "corr", "D1D2", "D1R2", "D2R1", "R1R2"],
}


def measure(kind, cls=None, **options):
    if kind == "power":
        return (cls or by.PairwiseFFTPower)(fkp(*SETS), [0, 1, 2], Nmesh=16, **options)
    return (cls or by.PairwiseFFT2PCF)(
        "2d", *map(sky, SETS), np.array([20.0, 48, 70]), COSMO, Nmu=3, **options
    )


@pytest.fixture(scope="module", params=["power", "correlation"])
def measured(request):
    return request.param, measure(
        request.param, order=2, **({"cellsize": 12} if request.param == "correlation" else {})
    )


def assert_tables(one, two, names):
    for name in names:
        a = getattr(one, name)
        b = getattr(two, name)
        assert a.variables == b.variables and a.dims == b.dims
        for column in a.variables:
            np.testing.assert_array_equal(a[column], b[column])


def test_a_result_opens_whole_with_our_load_and_with_nbodykits(measured, folder):
    kind, result = measured
    result.save(folder / "result.json")
    for loaded in (by.load(folder / "result.json"), type(result).load(str(folder / "result.json"))):
        assert type(loaded) is type(result) and loaded.attrs.keys() == result.attrs.keys()
        assert_tables(loaded, result, TABLES[kind])
    assert_tables(
        PARENTS[kind].load(str(folder / "result.json")),
        result,
        ["poles"] if kind == "power" else ["corr", "D1D2"],
    )
    if kind == "correlation":
        np.testing.assert_array_equal(loaded.corr.to_poles([2])["corr_2"], result.poles["corr_2"])


def test_format_version_1_still_opens(measured):
    kind, result = measured
    path = Path(__file__).with_name("saved") / f"{kind}_v1.json"
    saved = json.loads(path.read_text(), cls=JSONDecoder)
    loaded = by.load(path)
    assert (
        saved["format_version"] == 1
        and type(loaded) is type(result)
        and loaded.attrs.keys() == saved["attrs"].keys()
    )
    for name in TABLES[kind]:
        data = saved[name]["data"] if isinstance(saved[name], dict) else saved[name]
        assert set(getattr(loaded, name).variables) == set(data.dtype.names)
        assert set(data.dtype.names) <= set(getattr(result, name).variables)
        assert getattr(loaded, name).data.tobytes() == data.tobytes()


@pytest.mark.parametrize("kind", PARENTS)
def test_nbodykits_own_files_open(kind, folder):
    parents = measure(kind, PARENTS[kind])
    parents.save(str(folder / "result.json"))
    assert_tables(
        by.load(folder / "result.json"), parents, ["poles" if kind == "power" else "corr"]
    )


def test_damaged_newer_and_foreign_files_are_refused(measured, folder):
    kind, result = measured
    result.save(folder / "result.json")
    text = (folder / "result.json").read_text()
    faults = {
        "cut short": text[:-200],
        "version 2.*Upgrade": text.replace('"format_version": 1', '"format_version": 2'),
        "not a saved result": "[1]",
    }
    for message, content in faults.items():
        on_root(WORLD, lambda content=content: (folder / "bad.json").write_text(content))
        with pytest.raises(ValueError, match=f"bad.json .*{message}"):
            type(result).load(folder / "bad.json")
    with pytest.raises(ValueError, match="is not a whole Pairwise"):
        (by.PairwiseFFT2PCF if kind == "power" else by.PairwiseFFTPower).load(
            folder / "result.json"
        )


def test_a_failed_save_leaves_the_earlier_file_whole(measured, folder):
    result = measured[1]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    result.save(folder / "result.json")
    before = (folder / "result.json").read_text()
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))  # as when the disk fills part-way
    try:
        with pytest.raises(OSError, match="too large"):
            result.save(folder / "result.json")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (folder / "result.json").read_text() == before and len(list(folder.iterdir())) == 1
    with pytest.raises(FileNotFoundError, match="folder .* does not exist"):
        result.save(folder / "absent" / "result.json")
