"""The manual's examples run."""

import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest

from beyondyamamoto.cli.main import parser

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")
def test_the_usage_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(
        r"\.\. code:: python\n((?:\n|    .*\n)+)", (ROOT / "docs/usage.rst").read_text()
    ):
        exec(textwrap.dedent(block), names)
    window = names["window"]
    volume = 4 * np.pi / 3 * np.diff(names["s_edges"] ** 3)
    # Over all separations, the window's monopole holds every pair of randoms.
    assert window["window_0"] @ volume * names["power"].attrs["norm"] == pytest.approx(
        names["data"].csize ** 2, rel=1e-3
    )
    assert np.all(names["convolved"][0] > 0) and (tmp_path / "power.png").exists()


@pytest.mark.parametrize("path, count", [("docs/command.rst", 6), ("scripts/mocks.slurm", 1)])
def test_the_example_commands_parse(path, count):
    text = (ROOT / path).read_text().replace("\\\n", "")
    lines = re.findall(r"^ *(?:mpirun -n \d+ |srun \S+ )?beyondyamamoto (.*)", text, re.MULTILINE)
    assert len([parser().parse_args(shlex.split(line, comments=True)) for line in lines]) == count
