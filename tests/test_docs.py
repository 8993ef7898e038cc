"""The manual's examples run."""

import re
import shlex
import textwrap
import warnings
from pathlib import Path

import numpy as np
import pytest
from surveys import assert_close, cone, fkp, minus, snapped

from beyondyamamoto import PairwiseFFTPower, combine
from beyondyamamoto.cli.options import parser
from beyondyamamoto.lab import FKPCatalog

ROOT = Path(__file__).parents[1]
STEPS = 0.01 * np.eye(2)


def run_page(name, **names):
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


def test_the_method_pages_eq_5_8_equals_the_package():
    plain = run_page("method.rst")["bisector_power"]
    shape, box = (12, 12, 12), 480.0
    sets = [snapped(cone(seed, 200, 200, 400, 60), box / 12, 0) for seed in (0, 1)]
    centre = np.rint(sets[0][0].mean(axis=0) / 40) * 40
    mesh = fkp(*sets).to_mesh(Nmesh=shape, BoxSize=box, BoxCenter=centre, resampler="nnb")
    result = PairwiseFFTPower(mesh, [0, 2, 4], kmin=0.01, kmax=0.071, dk=0.02, order=1, norm=1)
    position, weight = minus(*sets)
    corner = centre - box / 2
    field = np.zeros(shape)
    np.add.at(field, tuple(np.rint((position - corner) / 40).astype(int).T), weight)
    for ell in (0, 2, 4):
        expected = plain(field, corner, 40.0, result.edges, ell, order=1)
        assert_close(result.poles[f"power_{ell}"], expected, 1e-9)


def test_the_likelihood_page_recovers_the_mocks_parameters(mpirun, tmp_path, monkeypatch):
    mpirun(2, ROOT / "scripts/linear_mocks.py", tmp_path, 30, 200000)
    monkeypatch.chdir(tmp_path)
    names = run_page("likelihood.rst")
    assert np.sqrt(names["spread"][0, 0]) < 0.15
    # The page's model is fitted to the mean of the mocks, whose error is a fifth of one mock's.
    mocks, model, truth = combine("mocks"), names["model"], np.array([1.2, 0.8])
    errors = np.sqrt(np.diag(mocks.covariance))
    slopes = np.array([model(None, *truth + step) - model(None, *truth - step) for step in STEPS])
    fit = np.linalg.pinv(slopes.T / (2 * STEPS.max()) / errors[:, None]) / errors
    shift = fit @ (np.ravel(mocks.mean) - model(None, *truth))
    assert np.all(abs(shift) < 3 * np.sqrt(np.diag(fit @ mocks.covariance @ fit.T) / 30))
    assert (tmp_path / "power.h5").exists()

    warnings.filterwarnings("ignore", ".*(sparse|outside the footprint)")
    few = names["randoms"][:4000]
    mesh = FKPCatalog(names["data"], few, BoxPad=0.2).to_mesh(Nmesh=20)
    power = PairwiseFFTPower(mesh, [0], kmin=0.01, kmax=0.051, dk=0.02, norm=1, order="exact")
    later = run_page("largest_scales.rst", **{**names, "power": power, "randoms": few})
    gain = later["model"](None, 2, 1, 100) / later["model"](None, 2, 1, 0)
    assert gain[0] > gain[1] > 1  # f_NL adds power, and more of it on larger scales


@pytest.mark.parametrize(
    "path, count", [("docs/command.rst", 8), ("docs/clusters.rst", 1), ("scripts/mocks.slurm", 1)]
)
def test_the_example_commands_parse(path, count):
    text = (ROOT / path).read_text().replace("\\\n", "")
    lines = re.findall(
        r"^ *(?:mpirun -n \d+ |srun (?:-n \d+|\S+) )?beyondyamamoto (.*)", text, re.MULTILINE
    )
    assert len([parser().parse_args(shlex.split(line, comments=True)) for line in lines]) == count
