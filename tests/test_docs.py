"""The manual's examples run."""

import pydoc
import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest
from surveys import assert_close, catalog, cone, fkp, minus, sky_columns, snapped

from beyondyamamoto import PairwiseFFTPower, lab
from beyondyamamoto.cli.options import parser
from beyondyamamoto.results.curves import multipoles

ROOT = Path(__file__).parents[1]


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


@pytest.mark.filterwarnings("error::beyondyamamoto.AccuracyWarning")
def test_the_readmes_example_finds_no_clustering(rough, accuracy):
    accuracy(variance_noise=0.1)
    names = run_page("../README.rst")
    assert np.all(abs(multipoles(names["power"]).values[0]) < 3 * names["errors"][0])


def test_the_map_of_the_papers_equations_names_real_functions():
    names = re.findall(r"``(\w+(?:\.\w+)+)``", (ROOT / "docs/equations.rst").read_text())
    assert len(names) > 20
    for name in names:
        assert callable(pydoc.locate(f"beyondyamamoto.{name}"))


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


@pytest.mark.filterwarnings("ignore:.*sparse")
def test_the_pages_on_matrices(rough):
    survey = fkp(*(cone(seed, count, 100, 300, 80) for seed, count in enumerate([1000, 4000])))
    bins = {"kmin": 0.01, "kmax": 0.051, "dk": 0.02}
    power = PairwiseFFTPower(survey.to_mesh(Nmesh=20), [0], norm=1, order="exact", **bins)
    names = {**vars(lab), "np": np, "power": power, "randoms": survey["randoms"]}
    first = run_page("likelihood.rst", **names)
    # For the monopole the two differ only by wide-angle terms.
    b, f, flat = 1.2, 0.8, np.ones(200)
    kaiser = [b**2 + 2 * b * f / 3 + f**2 / 5, 4 * b * f / 3 + 4 * f**2 / 7, 8 * f**2 / 35]
    assert_close(first["window"].matrix @ np.kron(kaiser, flat), first["linear"].matrix @ flat, 0.2)

    later = run_page("largest_scales.rst", **names)
    gain = later["model"](None, 2, 1, 100) / later["model"](None, 2, 1, 0)
    assert gain[0] > gain[1] > 1  # f_NL adds power, and more of it on larger scales


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
def test_the_page_on_several_fields(rough, accuracy):
    def objects(seed, count):
        sky = sky_columns(cone(seed, count, 60, 200, 120))
        position = cone(seed, count, 60, 200, 120)[0]
        eta = np.random.default_rng(seed).normal(0, 0.08, count)
        return catalog(
            Position=position, Redshift=sky["Redshift"], NZ=np.full(count, 2e-4), eta=eta
        )

    accuracy(knot_growth=0.4)
    names = run_page("several_fields.rst", data=objects(0, 1600), randoms=objects(1, 10_000))
    for name in ("f_nl_fit", "dipole_fit", "growth_fit"):
        best, errors = names[name]
        assert np.isfinite(best).all() and np.all(errors > 0)
    assert abs(names["growth_fit"][0][0]) < 1  # points with no clustering have no bias


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
def test_the_pages_on_desis_correlation_function(rough):
    def objects(seed, count, side=1):
        points = cone(seed, count, 300, 500, 50)
        bits = np.random.default_rng(seed).integers(2**63, size=(count, 2))
        columns = {**sky_columns(points), "NZ": np.full(count, 4e-5)}
        return catalog(**columns, Position=side * points[0], BITWEIGHTS=bits)

    names = {**vars(lab), "np": np, "data": objects(0, 500), "randoms": objects(1, 1500)}
    assert len(run_page("jackknife.rst", **names)["samples"]) == 8
    weighted = run_page("pair_weights.rst", **names, parent=objects(2, 500), fibred=objects(3, 500))
    assert weighted["xi"].attrs["pair_weights"]["angular"]

    caps = [[objects(seed + side, 800, side) for seed in (1, 4, 7)] for side in (1, -1)]
    bao = run_page("bao.rst", caps=caps)
    truth = [1.02, 0.97, 2.1, 0.7]
    values = bao["window"].matrix @ bao["template"](*truth, 3, 6) + bao["window"].offset
    best, errors, chi2 = bao["fit"](values, bao["covariance"].matrix)
    assert_close(best, truth, 0.01, errors)


@pytest.mark.parametrize(
    "path, count", [("docs/command.rst", 12), ("docs/clusters.rst", 1), ("scripts/mocks.slurm", 1)]
)
def test_the_example_commands_parse(path, count):
    text = (ROOT / path).read_text().replace("\\\n", "")
    lines = re.findall(
        r"^ *(?:mpirun -n \d+ |srun (?:-n \d+|\S+) )?beyondyamamoto (.*)", text, re.MULTILINE
    )
    assert len([parser().parse_args(shlex.split(line, comments=True)) for line in lines]) == count
