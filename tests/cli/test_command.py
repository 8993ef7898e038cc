"""The command under mpirun, as a batch job."""

import json
import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout, suppress

import bigfile
import fitsio
import h5py
import numpy as np
import psutil
import pytest
from nbodykit.lab import FKPCatalog
from surveys import COSMO, assert_close, catalog, cone, fkp, mr19, positions, sky_columns

import beyondyamamoto as by
from beyondyamamoto import PairwiseFFTPower
from beyondyamamoto.cli.main import main
from beyondyamamoto.cli.messages import Progress

COMMAND = ("-m", "beyondyamamoto")
POWER = ["--nmesh", "32", "--kmin", "0.02", "--kmax", "0.2", "--dk", "0.03"]
pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")


def write(path, columns):
    table = np.rec.fromarrays(list(columns.values()), names=list(columns))
    if path.suffix == ".fits":
        fitsio.write(path, table)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_group("survey").update(columns)
    elif path.suffix == ".bigfile":
        with bigfile.File(str(path), create=True) as file:
            for name, values in columns.items():
                file.create_from_array(name, values)
    else:
        np.savetxt(path, table, "%.17g", header=" ".join(columns))
    return path


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Mr19 with BOSS's weight columns, in each format."""
    folder = tmp_path_factory.mktemp("mr19")
    rng = np.random.default_rng(0)
    data = mr19("mock")
    randoms = {name: values[::3] for name, values in mr19("randoms").items()}
    size = len(data["RA"])
    data.update(
        WEIGHT_SYSTOT=rng.uniform(0.9, 1.1, size),
        WEIGHT_NOZ=np.ones(size),
        WEIGHT_CP=1 + (rng.random(size) < 0.05),
    )
    for table in (data, randoms):
        table["NZ"] = 0.01 + 0.05 * table["Redshift"]
    files = [
        write(folder / f"mock_{kind}.{kind}", data) for kind in ("fits", "h5", "bigfile", "txt")
    ]
    data["Weight"] = data["WEIGHT_SYSTOT"] * (data["WEIGHT_NOZ"] + data["WEIGHT_CP"] - 1)
    cut = [
        {name: values[t["Redshift"] >= 0.03] for name, values in t.items()} for t in (data, randoms)
    ]
    options = [
        "--data",
        *files,
        "--randoms",
        write(folder / "randoms.fits", randoms),
        "--zmin",
        "0.03",
        "--p0",
        "100",
    ]
    return [*options, "--weight", "WEIGHT_SYSTOT * (WEIGHT_NOZ + WEIGHT_CP - 1)"], [
        catalog(Position=positions(t), **t) for t in cut
    ]


def assert_results(folder, count, expected):
    paths = sorted(folder.glob("mock*.json"))
    assert len(paths) == count
    for path in paths:
        for name in expected.poles.variables:
            assert_close(by.load(path).poles[name], expected.poles[name], 1e-8)


def test_each_format_gives_the_classs_power_and_a_bad_file_costs_only_itself(
    survey, mpirun, tmp_path
):
    options, (data, randoms) = survey
    bad, out = (
        [tmp_path / f"{name}.fits" for name in ("noise", "short", "absent")],
        tmp_path / "out",
    )
    bad[0].write_bytes(np.random.default_rng(0).bytes(5000))
    bad[1].write_bytes(options[1].read_bytes()[:-100_000])  # only the last rank's rows are missing
    files = ["--data", bad[0], options[1], *bad[1:], *options[2:]]
    output = mpirun(3, *COMMAND, "power", *files, *POWER, "-o", out, status=1)
    assert all(output.count(f"cannot use {path}") == 1 for path in bad)
    assert "3 of 7 failed" in output and len(list(out.iterdir())) == 4 + 1  # with the settings

    mesh = FKPCatalog(data, randoms, P0=100).to_mesh(Nmesh=32, resampler="tsc", dtype="f8")
    assert_results(out, 4, by.PairwiseFFTPower(mesh, [0, 2, 4], kmin=0.02, kmax=0.2, dk=0.03))
    assert output.count("progress: 7/7, about 0:00:00 left") == 1 and "\r" not in output
    job = by.load(out / "mock_h5.json").attrs["job"]
    assert job["versions"]["beyondyamamoto"] == by.__version__ and job["settings"]["zmin"] == 0.03


def test_the_correlation_function_of_each_format_is_the_classs(survey, mpirun, tmp_path):
    options, (data, randoms) = survey
    bins = ["--rmin", 24, "--rmax", 48, "--bins", 3, "--cellsize", 6, "--tolerance", 0.01]
    mpirun(2, *COMMAND, "correlation", *options, *bins, "--group-size", 1, "-o", tmp_path)
    for source in (data, randoms):
        source["Total"] = source["Weight"] / (1 + 100 * source["NZ"])
    assert_results(
        tmp_path,
        4,
        by.PairwiseFFT2PCF(
            "1d", data, randoms, [24, 32, 40, 48], COSMO, weight="Total", cellsize=6, tolerance=0.01
        ),
    )


def table_of(seed, count):
    columns = sky_columns(cone(seed, count, 300, 500, 60))
    return {"RA": columns["RA"], "DEC": columns["DEC"], "Z": columns["Redshift"]}


AREA = 2 * np.pi * (1 - np.cos(np.radians(30))) * np.degrees(1) ** 2


@pytest.fixture(scope="module")
def mocks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mocks")
    files = [
        write(folder / f"mock{seed:02}.fits", table_of(seed, 2000 + 10 * seed))
        for seed in range(10)
    ]
    randoms = write(folder / "randoms.fits", table_of(99, 40000))
    options = [
        "--randoms",
        randoms,
        "--area",
        AREA,
        "--p0",
        5000,
        "--cellsize",
        15,
        "--boxpad",
        0.1,
        "--dk",
        0.04,
    ]
    return files, ["power", *options, "--kmin", 0.02, "--kmax", 0.2]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def test_a_killed_job_resumes_to_the_same_results(mocks, mpirun, tmp_path):
    files, options = mocks
    assert run(*options, "--data", *files, "-o", tmp_path / "unbroken") == 0
    job = mpirun.start(2, *COMMAND, *options, "--data", *files, "-o", tmp_path / "killed")
    while not (tmp_path / "killed/mock02.json").exists():
        assert job.poll() is None, job.stdout.read()
        time.sleep(0.005)
    for process in psutil.Process(job.pid).children():
        os.kill(process.pid, signal.SIGKILL)
    job.communicate()
    done = {path: path.stat().st_mtime_ns for path in (tmp_path / "killed").glob("mock*.json")}
    assert 3 <= len(done) < len(files)

    output = mpirun(
        4, *COMMAND, *options, "--data", *files[::-1], "--group-size", 2, "-o", tmp_path / "killed"
    )
    assert f"{len(done)} done already" in output and all(
        path.stat().st_mtime_ns == when for path, when in done.items()
    )
    unbroken = by.combine(tmp_path / "unbroken")
    resumed = by.combine(tmp_path / "killed")
    assert_close(resumed.values, unbroken.values, 1e-10)


def test_a_rank_that_fails_alone_ends_the_job(mocks, mpirun, tmp_path):
    program = """if True:
        from mpi4py import MPI
        from beyondyamamoto.cli import groups, main
        from beyondyamamoto.grids import paint
        groups._PATIENCE = 1
        if MPI.COMM_WORLD.rank == 1:
            paint.Painter.finish = lambda self: bytearray(2**60)
        main.main()"""
    output = mpirun(2, "-c", program, *mocks[1], "--data", mocks[0][0], "-o", tmp_path, status=3)
    assert "MemoryError" in output and "rank 1 failed alone" in output


def test_progress_is_a_bar_on_a_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "90")  # of which the bar takes a third
    screen, device = os.openpty()
    with open(device, "w") as terminal:
        progress = Progress(terminal)
        progress.start(3)
        progress.advance(["a mock"])
        assert re.search(
            r"\[#{10} {20}\] 1/3, about 0:00:0\d left", progress.bar
        ) and b"a mock" in os.read(screen, 1000)
    os.close(screen)


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
def test_matrices_show_progress_on_a_terminal_alone(rough, capsys):
    def model():
        survey = fkp(*(cone(seed, count, 100, 300, 80) for seed, count in enumerate([500, 2000])))
        power = PairwiseFFTPower(survey.to_mesh(8), [0], edges=[0.02, 0.05], order="exact", norm=1)
        power.window_matrix(np.linspace(0, 0.1, 5), integral_constraint="radial")
        power.gaussian_covariance([0, 1], [[1e3]], poles=[0])

    model()
    assert not capsys.readouterr().out
    screen, device = os.openpty()
    with open(device, "w") as terminal, ThreadPoolExecutor() as pool:
        shown = []

        def watch():
            with suppress(OSError):  # which ends the reading, once the terminal is closed
                while True:
                    shown.append(os.read(screen, 2**16).decode())

        pool.submit(watch)
        with redirect_stdout(terminal), terminal:
            model()
    os.close(screen)
    shown = "".join(shown)
    assert re.search(r"\[#+ +\] integral constraint.*\[#+ +\] covariance", shown, re.DOTALL)
    assert shown.endswith("\r\x1b[K")


def test_other_settings_or_other_data_are_refused(mocks, tmp_path, capsys):
    files, options = mocks
    assert run(*options, "--data", files[0], "-o", tmp_path) == 0
    before = (tmp_path / "mock00.json").read_text()
    assert run(*options, "--data", *files[:2], "-o", tmp_path, "--order", 3) == 2
    assert "--order was 2, now 3" in capsys.readouterr().err
    assert run(*options[:2], files[5], *options[3:], "--data", *files[:2], "-o", tmp_path) == 2
    assert "--randoms was" in capsys.readouterr().err
    assert (
        run(*options, "--data", write(tmp_path / "mock00.fits", table_of(7, 2000)), "-o", tmp_path)
        == 2
    )
    assert "is from other data" in capsys.readouterr().err
    assert (tmp_path / "mock00.json").read_text() == before and not (
        tmp_path / "mock01.json"
    ).exists()


def test_nbar_from_the_area_is_each_mocks_own(mocks, tmp_path):
    files, options = mocks
    assert run(*options, "--p0", 0, "--data", files[0], files[9], "-o", tmp_path) == 0
    volume = AREA * np.radians(1) ** 2 * (500**3 - 300**3) / 3
    for name, count in [("mock00.json", 2000), ("mock09.json", 2090)]:
        assert by.load(tmp_path / name).attrs["norm"] == pytest.approx(count**2 / volume, rel=0.003)


def test_patchy_columns_and_several_files_for_one_catalogue(mocks, tmp_path):
    files, options = mocks
    data = table_of(0, 2000)
    randoms = table_of(99, 40000)
    for name, table, extra in [("data", data, 1), ("randoms", randoms, 0)]:
        rows = np.column_stack(
            [*table.values(), *[table["Z"]] * extra, np.ones((len(table["Z"]), 2))]
        )
        vetoed = rows[:50] * ([1] * (3 + extra) + [0, 1])
        np.savetxt(tmp_path / f"{name}1.dat", rows[:700])
        np.savetxt(tmp_path / f"{name}2.dat.gz", np.vstack([rows[700:], vetoed]))
    patchy = [
        "--names",
        "ra,dec,z,mass,veto,fibre",
        "--randoms-names",
        "ra,dec,z,veto,fibre",
        "--weight",
        "veto*fibre",
    ]
    pieces = [
        "--data",
        f"{tmp_path}/data1.dat+{tmp_path}/data2.dat.gz",
        "--randoms",
        *tmp_path.glob("randoms*"),
    ]
    assert (
        run("power", *options[3:], *patchy, *pieces, "-o", tmp_path / "a")
        == run(*options, "--data", files[0], "-o", tmp_path / "b")
        == 0
    )
    joined = by.load(tmp_path / "a/data1+data2.json")
    whole = by.load(tmp_path / "b/mock00.json")
    assert_close(joined.poles["power_2"], whole.poles["power_2"], 1e-9)


@pytest.mark.parametrize("statistic", [["power", "--cellsize", 10], ["correlation"]])
def test_a_dry_run_prints_the_plan_and_writes_nothing(mocks, tmp_path, capsys, statistic):
    files, options = mocks
    assert (
        run(
            *statistic,
            *options[1:5],
            "--data",
            *files,
            "-o",
            tmp_path / "out",
            "--dry-run",
            "--group-size",
            8,
        )
        == 0
    )
    output = capsys.readouterr().out
    assert all(
        words in output
        for words in ("mesh: ", "Nyquist frequency: 0.", "transforms per mock: ", "GB on 8 rank(s)")
    )
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "extra, message",
    [
        (["--weight", "__import__('os').getcwd()"], "neither a column nor arithmetic"),
        (["--ra", "alpha"], "no column 'alpha'.*--ra"),
        (["--redshift", "Z * 299792"], "between 0 and 20.*--redshift"),
        (["--dec", "RA"], "between -90 and 90.*--dec"),
        (["--order", "-1"], "--order -1 must"),
        (["--zmin", 3], "no objects with redshifts"),
        (["--group-size", 2], "must divide the number of ranks"),
        (["--cellsize", 0.01], "GB on each of"),
        (["--kmax", 0.01], "leave no bin"),
    ],
)
def test_bad_options_are_refused_before_any_mock(mocks, tmp_path, capsys, extra, message):
    assert run(*mocks[1], "--data", mocks[0][0], "-o", tmp_path / "out", *extra) == 2
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "out").exists()


def test_plots_tables_and_the_covariance(mocks, tmp_path, capsys):
    files, options = mocks
    assert run(*options, "--data", *files[:4], "-o", tmp_path / "out") == 0
    paths = sorted((tmp_path / "out").glob("mock*"))
    saved = [by.load(path) for path in paths]
    assert (
        run("plot", *paths[:2], "-o", tmp_path / "a.png")
        == run("plot", paths[0], "--terms", "-o", tmp_path / "b.pdf")
        == 0
    )
    assert (tmp_path / "a.png").read_bytes()[1:4] == b"PNG" and (tmp_path / "b.pdf").read_bytes()[
        1:4
    ] == b"PDF"
    assert (
        run("table", paths[0], "-o", tmp_path / "table.txt")
        == run("covariance", tmp_path / "out", "-o", tmp_path)
        == 0
    )
    assert_close(np.loadtxt(tmp_path / "table.txt")[:, 4], saved[0].poles["power_2"].real, 1e-8)
    rows = [
        np.r_[
            r.poles["power_0"] - r.attrs["shotnoise"], r.poles["power_2"], r.poles["power_4"]
        ].real
        for r in saved
    ]
    assert_close(np.loadtxt(tmp_path / "covariance.txt"), np.cov(np.transpose(rows)), 1e-12)
    assert_close(np.loadtxt(tmp_path / "mean.txt")[:, 1::2].T.ravel(), np.mean(rows, axis=0), 1e-8)

    state = json.loads(paths[0].read_text())
    state["attrs"]["los"] = "midpoint"
    paths[0].write_text(json.dumps(state))
    assert run("covariance", tmp_path / "out", "-o", tmp_path) == 2
    assert "cannot be combined" in capsys.readouterr().err
