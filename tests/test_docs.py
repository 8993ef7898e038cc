"""The manual's examples run."""

import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest

from beyondyamamoto.cli.options import parser

ROOT = Path(__file__).parents[1]


def run_page(name):
    names = {}
    text = (ROOT / "docs" / name).read_text()
    for block in re.findall(r"\.\. code:: python\n((?:\n|    .*\n)+)", text):
        exec(textwrap.dedent(block), names)
    return names


@pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")
def test_the_usage_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("usage.rst")
    assert names["both"].attrs["data.N"] == names["data"].csize
    assert (tmp_path / "power.png").exists()


def test_the_likelihood_page_recovers_the_mocks_parameters(mpirun, tmp_path, monkeypatch):
    mpirun(2, ROOT / "scripts/linear_mocks.py", tmp_path, 30, 200000)
    monkeypatch.chdir(tmp_path)
    names = run_page("likelihood.rst")
    errors = np.sqrt(np.diag(names["spread"]))
    # So few mocks understate the errors by about half.
    assert np.all(abs(names["best"] - [1.2, 0.8]) < 5 * errors) and errors[0] < 0.15
    assert (tmp_path / "power.h5").exists()


@pytest.mark.parametrize(
    "path, count", [("docs/command.rst", 7), ("docs/clusters.rst", 1), ("scripts/mocks.slurm", 1)]
)
def test_the_example_commands_parse(path, count):
    text = (ROOT / path).read_text().replace("\\\n", "")
    lines = re.findall(
        r"^ *(?:mpirun -n \d+ |srun (?:-n \d+|\S+) )?beyondyamamoto (.*)", text, re.MULTILINE
    )
    assert len([parser().parse_args(shlex.split(line, comments=True)) for line in lines]) == count
