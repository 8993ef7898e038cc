"""Results without MPI or nbodykit."""

import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surveys import WORLD

import beyondyamamoto as by
from beyondyamamoto import results

SAVED = Path(__file__).with_name("saved")
TABLES = ["poles", "terms", "corr", "D1D2", "D1R2", "D2R1", "R1R2"]
kinds = pytest.mark.parametrize("kind", ["power", "correlation"])


@kinds
def test_a_plain_result_has_the_numbers_of_the_full_one_and_saves_them(kind, tmp_path):
    path = SAVED / f"{kind}_v1.json"
    full = by.load(path)
    plain = results.read(path)
    plain.save(tmp_path / "again.json")
    for other in (plain, by.load(tmp_path / "again.json"), pickle.loads(pickle.dumps(plain))):
        assert other.attrs.keys() == full.attrs.keys()
        assert results.table(other) == results.table(full)
        for name in (name for name in TABLES if hasattr(full, name)):
            assert getattr(other, name).data.tobytes() == getattr(full, name).data.tobytes()
            assert getattr(other, name).dims == getattr(full, name).dims


def other_mock(kind, folder):
    result = results.read(SAVED / f"{kind}_v1.json")
    result.poles.data[result.poles.variables[1]] *= 2
    result.save(folder / "other.json")
    return folder / "other.json"


@kinds
def test_the_reports_import_neither_mpi_nor_nbodykit(kind, tmp_path):
    program = """if True:
        import sys
        from beyondyamamoto.cli.main import main
        path = sys.argv[1]
        assert main(["table", path, "-o", "table.txt"]) == 0
        assert main(["plot", path, "-o", "plot.png"]) == 0
        assert main(["covariance", path, sys.argv[2], "-o", "."]) == 0
        print(sorted({"mpi4py", "nbodykit", "pmesh"} & set(sys.modules)))"""
    command = [sys.executable, "-c", program, SAVED / f"{kind}_v1.json", other_mock(kind, tmp_path)]
    assert subprocess.check_output(command, cwd=tmp_path, text=True).endswith("[]\n")
    assert {path.name for path in tmp_path.iterdir()} >= {"table.txt", "plot.png", "mean.txt"}


def test_combine_on_a_communicator_shares_its_result_and_its_errors(tmp_path):
    paths = [SAVED / "power_v1.json", other_mock("power", tmp_path)]
    np.testing.assert_array_equal(by.combine(paths, comm=WORLD).values, by.combine(paths).values)
    with pytest.raises(ValueError, match="cannot be combined"):
        by.combine([SAVED / "power_v1.json", SAVED / "correlation_v1.json"], comm=WORLD)


@kinds
def test_a_pickle_that_names_the_first_releases_modules_opens(kind):
    result = results.load(SAVED / f"{kind}_v1.json")
    text = pickle.dumps(result, protocol=0)  # in which module names are plain lines
    old = text.replace(f"{kind}.algorithm".encode(), f"survey.{kind}".encode())
    assert old != text
    assert results.table(pickle.loads(old)) == results.table(result)


def test_a_pipe_and_standard_output_are_written_to_and_not_replaced(tmp_path):
    result = results.read(SAVED / "power_v1.json")
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen(["cat", tmp_path / "pipe"], stdout=subprocess.PIPE) as reader:
        result.save(tmp_path / "pipe")
        assert json.load(reader.stdout)["format_version"] == 1
    assert (tmp_path / "pipe").is_fifo()

    with open(tmp_path / "log", "a") as log:
        print("before", file=log, flush=True)
        result.save(f"/dev/fd/{log.fileno()}")
        print("after", file=log)
    text = (tmp_path / "log").read_text()
    assert text.startswith('before\n{"poles"') and text.endswith("}after\n")
