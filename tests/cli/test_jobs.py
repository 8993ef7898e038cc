"""What the command does with many files: names, restarts, tables, windows, joins and exports."""

import json
import os
import re
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from astropy.table import Table
from nbodykit.cosmology import WMAP5
from nbodykit.lab import FKPCatalog
from surveys import COSMO, assert_close, cone, sky_columns

import beyondyamamoto as by
from beyondyamamoto import lab, plots, results
from beyondyamamoto.cli.main import main
from beyondyamamoto.cli.options import parser
from beyondyamamoto.mesh import paint

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
POWER = "power --nmesh 16 --boxsize 600 --kmin 0.02 --kmax 0.07 --dk 0.02 --poles 0 2 --norm 0.1"
XI = "correlation --edges 20 40 60 --count-below 100"


def write(name, seed, count, **columns):
    os.makedirs(os.path.dirname(name) or ".", exist_ok=True)
    sky = sky_columns(cone(seed, count, 300, 500, 60))
    rows = Table({"RA": sky["RA"], "DEC": sky["DEC"], "Z": sky["Redshift"], **columns})
    rows.write(name, **({"path": "t"} if name.endswith(".h5") else {}))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["a", "b", "r", "s", "t"]):
        write(f"{name}.fits", seed, 500 if name < "r" else 1500)

    def run(line, status=0):
        found = main(line.split())
        output = "".join(capsys.readouterr())
        assert found == status, output
        return output

    return run


def test_repeated_options_and_awkward_names(run):
    write("x+y[1].fits", 7, 200)
    run(f"{POWER} --data a.fits --data x+y[1].fits+b.fits --randoms r.fits --randoms s.fits -o out")
    counts = [by.load(f"out/{name}.json").attrs for name in ("a", "x+y[1]+b")]
    assert [(attrs["data.N"], attrs["randoms.N"]) for attrs in counts] == [(500, 3000), (700, 3000)]
    assert "given twice" in run(f"{POWER} --data a.fits --randoms r.fits r.fits -o other", 2)


def test_mocks_of_one_name_are_each_measured_once(run):
    for seed in (1, 2, 3):
        write(f"mock{seed}/z=0.5/LRG.fits", seed, 500)
    for mocks, done in [("1", 0), ("123", 1), ("3", 1)]:
        files = " ".join(f"mock{seed}/z=0.5/LRG.fits" for seed in mocks)
        assert f"{done} done already" in run(f"{POWER} --data {files} --randoms r.fits -o out")
    names = ["LRG.json", "mock2_z=0.5_LRG.json", "mock3_z=0.5_LRG.json", "settings.json"]
    assert sorted(os.listdir("out")) == names


@pytest.mark.parametrize(
    "files", ["--data big.h5 --randoms r.fits", "--data a.fits --randoms big.h5"]
)
def test_a_restart_sees_a_change_in_the_middle_of_a_file(run, files):
    write("big.h5", 9, 40000, WEIGHT=np.ones(40000))
    run(f"{POWER} {files} -o out")
    os.utime("big.h5")
    assert "1 done already" in run(f"{POWER} {files} -o out")
    with h5py.File("big.h5", "a") as file:
        file["t"][20000, "WEIGHT"] = 2
    assert re.search("other data|contents of --randoms", run(f"{POWER} {files} -o out", 2))


def test_unused_weights_are_named_once_with_their_option(run):
    for name in ("c.fits", "d.fits"):
        write(name, 1, 500, WEIGHT_CP=np.ones(500), WEIGHT_FKP=np.ones(500))
    output = run(f"{POWER} --data c.fits d.fits --randoms r.fits -o out")
    assert output.count("have WEIGHT_CP, not used here; --weight would") == 1
    assert "have WEIGHT_FKP, not used here; --fkp-weight would" in output


TABLE = """name data randoms shifted data2 randoms2
one a.fits r.fits - - -
cross a.fits r.fits t.fits b.fits s.fits
other a.fits [st].fits - - -
lost a.fits gone.fits - - -
two b.fits r.fits - - -
"""


@pytest.mark.parametrize("command", [POWER, XI])
def test_each_row_of_a_table_is_the_librarys_result(run, command, tmp_path):
    (tmp_path / "jobs").write_text(TABLE if command is POWER else TABLE.replace(" ", ","))
    output = run(f"{command} --jobs jobs -o out", 1)
    assert output.count("randoms: 1500 objects") == 4 and "FAILED lost.json: cannot use" in output
    assert "4 done already" in run(f"{command} --jobs jobs -o out", 2)
    a, b, r, s, t = (by.read_catalog(f"{name}.fits") for name in "abrst")
    for name, data in {"two": b, "cross": a}.items():
        saved = by.load(f"out/{name}.json")
        if command is XI:
            more = {"data2": b, "randoms2": s, "shifted1": t} if name == "cross" else {}
            expected = by.PairwiseFFT2PCF(
                "1d", data, r, [20, 40, 60], COSMO, count_below=100, **more
            )
            assert_close(saved.poles["corr_2"], expected.poles["corr_2"], 1e-10)
            continue
        box = {"BoxSize": 600, "BoxCenter": saved.attrs["BoxCenter"], "dtype": "f8"}
        for catalog in (a, b, r, s):
            catalog["NZ"] = 1.0
        first, second = (
            FKPCatalog(*tracer).to_mesh(16, resampler="tsc", **box)
            for tracer in [(data, r), (b, s)]
        )
        more = {"second": second, "shifted": t} if name == "cross" else {}
        expected = by.PairwiseFFTPower(
            first, [0, 2], kmin=0.02, kmax=0.07, dk=0.02, norm=0.1, **more
        )
        assert_close(saved.poles["power_2"], expected.poles["power_2"], 1e-10)


def test_rows_that_share_randoms_paint_them_once(run, tmp_path, monkeypatch):
    painted = []
    add = paint.Painter.add
    monkeypatch.setattr(
        paint.Painter, "add", lambda *a: painted.append(len(a[1].weight)) or add(*a)
    )
    rows = "name data randoms\n1 a.fits r.fits\n2 a.fits s.fits\n3 b.fits r.fits\n"
    (tmp_path / "jobs").write_text(rows)
    run(f"{POWER} --jobs jobs -o out")
    assert sorted(painted) == [500] * 3 + [1500] * 2


@pytest.mark.parametrize(
    "table, message",
    [
        ("name data random\nx a.fits r.fits", "has no header"),
        ("name data randoms\nx a.fits", "line 2 of jobs has 2 fields"),
        ("name data randoms\nx a.fits r.fits\nx b.fits r.fits", "x.json, which is taken"),
        ("name data randoms\n../x a.fits r.fits", "plain file name"),
    ],
)
def test_a_bad_table_is_refused(run, tmp_path, table, message):
    (tmp_path / "jobs").write_text(table)
    assert message in run(f"{POWER} --jobs jobs -o out", 2) and not os.path.exists("out")


def test_a_window_from_the_recorded_randoms_is_the_librarys(run, tmp_path, rough):
    run(f"{POWER} --order exact --area 2763 --p0 1e4 --data a.fits --randoms r.fits -o out")
    run("window out/a.json -o out/window.json --poles 0 --step 0.01")
    os.rename("r.fits", "moved.fits")
    assert "no longer at" in run("window out/a.json -o w.json", 2)
    assert "not the randoms" in run("window out/a.json -o w.json --randoms s.fits", 2)
    assert "replace its own input" in run("window out/a.json -o out/a.json", 2)
    run("window out/a.json -o w.h5 --poles 0 --step 0.01 --randoms moved.fits")
    matrix = by.WindowMatrix.load("out/window.json")
    with h5py.File("w.h5") as file:
        np.testing.assert_array_equal(file["value"], matrix.matrix)
    result = by.load("out/a.json")
    # A flat spectrum comes through as the integral of n^2 w^2 over the norm that was given.
    nbar = 500 / (2763 * np.radians(1) ** 2 * (500**3 - 300**3) / 3)
    expected = 500 * nbar / (1 + 1e4 * nbar) ** 2 / result.attrs["norm"]
    assert matrix.matrix[0].sum() == pytest.approx(expected, rel=0.1)
    run("plot out/window.json -o window.png")
    run("plot out/a.json out/settings.json out/window.json -o a.png")


def test_a_gaussian_covariance_goes_from_a_join_to_a_likelihood(run, rough):
    for data, randoms in ["ar", "bs"]:
        run(f"{POWER} --data {data}.fits --randoms {randoms}.fits -o {data}")
    run("join a/a.json b/b.json -o P.json")
    k = np.linspace(0.001, 0.3, 50)
    np.savetxt(
        "theory.txt", np.transpose([k, 0 * k + 1e4, 0 * k + 5e3]), header="k P0 P2", comments=""
    )
    np.savetxt("short.txt", np.transpose([k / 10, 0 * k]), header="k P0")
    given = "--theory theory.txt --poles 0 2 --integral-constraint"
    for name, path in {"A": "a/a", "B": "b/b", "C": "P"}.items():
        run(f"gaussian-covariance {given} {path}.json -o {name}.json")
    run("join A.json B.json -o joined.json")
    covariance = by.load("C.json")
    assert_close(by.load("joined.json").matrix, covariance.matrix, 1e-9)
    assert np.all(covariance.theory[:, -1] == [1e4, 5e3]) and covariance.theory_edges[-1] == 0.3

    run("window P.json --step 0.02 --poles 0 --integral-constraint -o W.json")
    run("export P.json --window W.json --covariance C.json -o all.h5")
    with h5py.File("all.h5") as file:
        assert np.array_equal(file["covariance/value"], covariance.matrix)
    run("rebin C.json --factor 2 -o wide.json")
    run("plot C.json -o C.png")
    run("plot P.json --covariance C.json -o P.png")
    assert "a smooth fit" in run("gaussian-covariance a/a.json -o fitted.h5")
    for line, message in {
        "plot P.json --covariance wide.json -o P.png": "the covariance has bins = 1",
        "plot P.json --covariance W.json -o P.png": "holds no covariance",
        "gaussian-covariance P.json --theory theory.txt --poles 0 4 -o x.json": "has no P4",
        "gaussian-covariance P.json --theory short.txt -o x.json": "let the table of --theory run",
        "window P.json --step 1e-9 -o x.json": "--step and --max would make",
        "window P.json --shared-regions -o x.json": "needs --integral-constraint",
        "window a/a.json --shared-regions S -o x.json": "such as S=0.45",
        "gaussian-covariance C.json -o x.json": "holds a matrix already",
        "covariance P.json -o folder": "by beyondyamamoto gaussian-covariance",
    }.items():
        assert message in run(line, 2)


def test_no_command_writes_over_an_input(run):
    run(f"{POWER} --data a.fits b.fits --randoms r.fits -o out")
    np.savetxt("theory.txt", [[0, 1], [1, 1]], header="k P0")
    shutil.copy("r.fits", "moved.fits")
    os.link("r.fits", "linked.h5")
    os.mkdir("links")
    os.symlink(os.path.abspath("out/a.json"), "links/a.json")
    for line in [
        "window out/a.json -o r.fits",
        "window out/a.json -o linked.h5",
        "window out/a.json -o a.fits",
        "window out/a.json --randoms moved.fits -o moved.fits",
        "window out/a.json --nbar-table theory.txt -o theory.txt",
        "gaussian-covariance out/a.json --theory theory.txt -o theory.txt",
        "export out -o out/b.json",
        "rebin links --factor 2 -o out",
    ]:
        assert "would replace its own input" in run(line, 2)


def test_folders_are_joined_rebinned_and_exported_as_a_likelihood(run, rough):
    for seed, name in enumerate(["south/a", "south/b"], start=7):
        write(f"{name}.fits", seed, 500)
    run(f"{POWER} --data a.fits b.fits --randoms r.fits -o north")
    run(f"{POWER} --data south/a.fits --randoms s.fits -o south")
    assert re.search("south lacks 1 result.*: b.json", run("join north south -o both", 2))
    run(f"{POWER} --data south/b.fits --randoms s.fits -o south")
    run("join north south -o both")
    parts = [results.read(f"{cap}/b.json").poles["power_2"] for cap in ("north", "south")]
    assert_close(by.load("both/b.json").poles["power_2"], np.mean(parts, axis=0), 1e-12)

    run("rebin both --factor 2 -o wide")
    run("window both/a.json --step 0.02 --poles 0 -o narrow.json")
    run("rebin narrow.json --edges 0.02 0.06 -o window.json")
    shutil.rmtree("north")  # a join holds its parts
    run("window wide/a.json --step 0.02 --poles 0 --randoms r.fits s.fits -o direct.json")
    assert_close(by.load("window.json").matrix, by.load("direct.json").matrix, 3e-4)
    likelihood = "export wide/a.json --covariance wide -o all.h5 --window"
    assert "the window has bins = 2" in run(f"{likelihood} narrow.json", 2)
    run(f"{likelihood} window.json")
    with h5py.File("all.h5") as file:
        np.testing.assert_array_equal(file["covariance/value"], by.combine("wide").covariance)
    run("covariance both south --joint -o summary")
    assert np.loadtxt("summary/covariance.txt").shape == (8, 8)


@pytest.mark.parametrize(
    "flags, status, message",
    [
        ("--omega-m 0.2", 2, "part 2 has cosmology = "),
        ("--zmax 0.165", 0, r"warning: .*zmax\) = \[-inf, 0.165\]"),
        ("--weight 2", 0, "warning: .*weights = 2"),
    ],
)
def test_a_join_names_a_difference_in_flags(run, flags, status, message):
    run(f"{POWER} --data a.fits --randoms r.fits -o out")
    run(f"{POWER} --data b.fits --randoms s.fits -o other {flags}")
    assert re.search(message, run("join out/a.json other/b.json -o both.json", status))


def test_mocks_with_their_own_boxes_get_one_set_of_bins_even_after_a_restart(run, tmp_path):
    rows = ["name data randoms", "1 a.fits r.fits", "2 b.fits s.fits", "3 t.fits b.fits"]
    for lines in (3, 4):
        (tmp_path / "jobs").write_text("\n".join(rows[:lines]))
        run("power --nmesh 8 --norm 1 --poles 0 --jobs jobs -o out")
    assert len({str(by.load(f"out/{n}.json").attrs["BoxSize"]) for n in "123"}) == 3
    assert len(by.combine("out").values) == 3


def test_a_scripts_cosmology_and_missing_densities_are_named(run, rough):
    data, randoms = (by.read_catalog(f"{name}.fits", WMAP5) for name in "ar")
    by.PairwiseFFTPower(lab.FKPCatalog(data, randoms), [0], Nmesh=8, norm=1).save("script.json")
    window = "window script.json --step 0.05 --poles 0 -o w.json --randoms r.fits"
    assert re.search("in another cosmology.*Planck15; choose with --cosmology", run(window, 2))
    run(f"{window} --cosmology WMAP5")
    for name, count in (("c.fits", 500), ("q.fits", 1500)):
        write(name, count, count, NZ=np.full(count, 1e-4))
    output = run(f"{POWER} --p0 1e4 --data c.fits --randoms q.fits --shifted s.fits -o out", 1)
    assert "the shifted randoms need n(z)" in output


@pytest.mark.parametrize("subtract", [False, True])
def test_table_and_plot_agree_on_the_shot_noise(run, subtract):
    run(f"{POWER} --data a.fits --randoms r.fits -o out")
    text = run("table out/a.json" + " --subtract-shot-noise" * subtract)
    result = results.read("out/a.json")
    axis = plots.plot_multipoles(result, subtract_shot_noise=subtract).axes[0]
    k, plotted = axis.lines[-1].get_data()
    expected = result.poles["power_0"].real - subtract * result.attrs["shotnoise"]
    assert_close([plotted / k, np.loadtxt(text.splitlines())[:, 3]], [expected] * 2, 1e-8)
    assert ("not subtracted" in text) == ("not subtracted" in axis.get_title()) != subtract


def test_messages_name_flags_and_leave_files_alone(run):
    write("order=2/kmax=x.fits", 7, 200, WEIGHT=np.full(200, np.nan))
    files = "--randoms r.fits -o out --data"
    assert "order=2/kmax=x.fits" in run(f"{POWER} --weight WEIGHT {files} order=2/kmax=x.fits", 1)
    refusal = run(f"{POWER.replace('0.07', '0.03')} {files} a.fits -o other", 2)
    assert "--kmin 0.02, --kmax 0.03 and --dk 0.02 leave no bin; raise --kmax" in refusal


def test_every_option_has_help_and_its_default():
    (commands,) = parser()._subparsers._group_actions
    for command in commands.choices.values():
        for action in command._actions[1:]:
            assert action.help and (
                re.search("default|required", action.help) or not action.option_strings
            )


def test_tasks_that_are_each_alone_stop(run):
    command = [sys.executable, "-m", "beyondyamamoto", *f"{POWER} --data a.fits -o out".split()]
    task = {**os.environ, "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = subprocess.run(command, env=task, capture_output=True, text=True)
    assert done.returncode == 2 and re.search("started 4 tasks.*--mpi", done.stderr)


def test_a_folder_from_the_first_release_resumes(run, tmp_path):
    run(f"{POWER[:-11]} --area 2763 --data a.fits --randoms r.fits -o out")
    for name in ("settings.json", "a.json"):
        state = json.loads((tmp_path / "out" / name).read_text())
        record = state["attrs"]["job"] if name == "a.json" else state
        for key in ("files", "references", "further references"):
            record.pop(key, None)
        for key in ("norm", "position", "nbar_table", "shifted", "data2", "randoms_contents"):
            del record["settings"][key]
        (tmp_path / "out" / name).write_text(json.dumps(state))
    output = run(f"{POWER[:-11]} --area 2763 --data a.fits b.fits --randoms r.fits -o out")
    assert "1 done already, 1 to do" in output


def test_check_passes_and_names_the_ranks(mpirun):
    output = mpirun(2, "-m", "beyondyamamoto", "check")
    assert "2 rank(s): 2 on" in output and "MPI library" in output and "passed" in output


def test_a_linear_matrix_with_a_constraint_in_regions(run, rough):
    os.remove("r.fits")
    write("r.fits", 2, 1500, SIDE=np.where(np.arange(1500) % 3, "north", "south"))
    run(f"{POWER} --data a.fits --randoms r.fits -o out")
    window = "window --step 0.02 --max 0.2 -o matrix.json"
    linear = "--bias 1+z --growth auto --alpha auto --f-nl 20 --p 1.6"
    run(f"{window} out/a.json {linear} --integral-constraint radial --regions side")
    found = by.load("matrix.json")
    randoms = lab.read_catalog("r.fits", randoms=True, regions="SIDE")
    theory = lab.LinearTheory(lab.cosmology.Planck15, randoms, found.theory_edges)
    expected = by.load("out/a.json").linear_matrix(
        **theory.arguments(lambda r: 1 + theory.redshift(r), f_nl=20, p=1.6),
        integral_constraint="radial",
        regions="SIDE",
        randoms=randoms,
    )
    np.testing.assert_allclose(found.matrix, expected.matrix, rtol=1e-6)
    np.testing.assert_allclose(found.offset, expected.offset, rtol=1e-6)

    alone = parser().parse_args(f"{window} --integral-constraint out/a.json".split())
    assert (alone.integral_constraint, alone.result.name) == ("global", "a.json")
    for flags, message in [
        ("--f-nl 5", "needs --bias"),
        ("--bias 1+x", "arithmetic on z"),
        ("--bias 1/(z-z)", "not finite"),
        ("--regions SIDE", "needs --integral-constraint"),
        ("--integral-constraint --regions CHUNK", "no column(s) 'CHUNK'"),
    ]:
        assert message in run(f"{window} out/a.json {flags}", 2)


def test_density_and_velocities_from_files_to_one_likelihood(run, rough):
    speed = np.random.default_rng(0).normal(0, 300, 500)
    write("v.fits", 0, 500, V=speed, ETA=speed / 1e5, W=np.full(500, 0.5))
    write("rv.fits", 2, 1500, W=np.full(1500, 0.5))
    exact = POWER.replace("--poles 0 2", "--order exact --randoms rv.fits --data v.fits")
    run(f"{exact} --poles 0 -o dd")
    run(f"{exact} --poles 0 --velocity V --fkp-weight W -o vv")
    run(f"{exact} --poles 1 --data2 v.fits --velocity V --fkp-weight2 W -o dv")
    run(f"{exact} --poles 0 --log-distance ETA -o eta")
    names = ["dd", "vv", "dv"]
    for name in names:
        os.rename(f"{name}/v.json", f"{name}.json")
        run(f"window {name}.json --bias 1.5 --magnification 0.2 --step 0.01 -o W{name}.json")
    assert_close(by.load("vv.json").attrs["shotnoise"], np.sum((speed / 2) ** 2) / 0.1, 1e-9)
    z = Table.read("v.fits")["Z"]
    converted = by.velocity_from_log_distance(speed / 1e5, z, COSMO)
    assert_close(by.load("eta/v.json").attrs["shotnoise"], np.sum(converted**2) / 0.1, 1e-9)
    assert by.load("Wdv.json").real_matrix().sum() < 0  # the density's dipole with the velocity

    k = np.geomspace(1e-3, 1, 30)
    for name, power, dipole in zip(names, [1e4, 1e8, 0], [0, 0, -1e5]):
        columns = np.transpose([k, power * np.exp(-k / 0.05), dipole * np.exp(-k / 0.05)])
        np.savetxt(f"{name}.txt", columns, header="k P0 P1")
    theories = " ".join(f"--theory {name}.txt" for name in names)
    run(f"gaussian-covariance dd.json --together-with vv.json dv.json {theories} -o C.json")
    run(f"gaussian-covariance dv.json {theories} -o alone.json")
    assert_close(by.load("C.json")["dv"].error, by.load("alone.json").error, 0.2)
    files = "dd.json vv.json dv.json --window Wdd.json Wvv.json Wdv.json --covariance C.json"
    run(f"export --joint {files} -o all.h5")
    run("rebin C.json --factor 2 -o wide.json")
    run("plot wide.json -o wide.png")
    with h5py.File("all.h5") as file:
        assert_close(file["covariance/value"][...], by.load("C.json").matrix, 1e-12)
    assert by.load("wide.json").matrix.shape == (3, 3)

    linear = "--bias 2 --growth 0.5"

    # One run gives all three, which record their own weights. Their theory may be the linear one.
    run(f"{exact} --poles 0 --data2 v.fits --velocity V --fkp-weight2 W --autos -o all")
    for name, folder in [("dd", "first"), ("vv", "second")]:
        alone, both = by.load(f"{name}.json"), by.load(f"all/{folder}/v.json")
        assert_close(both.poles["power_0"], alone.poles["power_0"], 1e-6)
        os.replace(f"all/{folder}/v.json", f"{name}.json")
    run(f"gaussian-covariance dd.json --together-with vv.json dv.json {linear} -o L.json")
    run("gaussian-covariance dd.json --bias 4 --growth 0.25 --growth-rate 0 -o real.json")
    ratio = by.load("L.json")["dd"].error / by.load("real.json").error
    assert np.all((ratio > 0.9) & (ratio < 1.4))  # Kaiser's factor, on a part of the variance
    assert by.load("L.json")["vv"].attrs["theory"] == "function"
