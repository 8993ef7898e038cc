"""The manual's commands for each survey, on small files with its published names and columns."""

import re
import subprocess
import textwrap
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table
from surveys import COSMO, assert_close

from beyondyamamoto import load
from beyondyamamoto.cli.main import main

PAGE = (Path(__file__).parents[2] / "docs/surveys.rst").read_text()
# The shell expands each command, and this process runs them, which saves starting MPI for each.
RECORD = 'mpirun() { "${@:3}"; }; beyondyamamoto() { printf "%s\\t" "$@"; echo; }\n'


def write(name, seed, count, z_range, density, **columns):
    rng = np.random.default_rng(seed)
    grid = np.linspace(*z_range, 100)
    volume = COSMO.comoving_distance(grid) ** 3
    rows = {"RA": rng.uniform(150, 158, count), "DEC": rng.uniform(-4, 4, count)}
    rows["Z"] = np.interp(rng.uniform(volume[0], volume[-1], count), volume, grid)
    nbar = 1500 / (np.radians(8) ** 2 * (volume[-1] - volume[0]) / 3)
    columns.update({density: nbar, "WEIGHT_FKP": 1 / (1 + 1e4 * nbar)})
    Path(name).parent.mkdir(exist_ok=True)
    Table({**rows, **{key: np.full(count, value, "f4") for key, value in columns.items()}}).write(
        name
    )


def boss():
    weights = {"WEIGHT_SYSTOT": 1.01, "WEIGHT_NOZ": 1, "WEIGHT_CP": 1}
    for seed, cap in enumerate(["North", "South"]):
        write(f"galaxy_DR12v5_CMASSLOWZTOT_{cap}.fits.gz", seed, 1500, (0.2, 0.5), "NZ", **weights)
        write(f"random0_DR12v5_CMASSLOWZTOT_{cap}.fits.gz", seed + 2, 2500, (0.2, 0.5), "NZ")


def eboss():
    weights = {"WEIGHT_SYSTOT": 1.01, "WEIGHT_NOZ": 1, "WEIGHT_CP": 1}
    for seed, name in enumerate(["data-NGC", "data-SGC", "random-NGC", "random-SGC"]):
        write(f"eBOSS_QSO_clustering_{name}-vDR16.fits", seed, 1500, (0.8, 1), "NZ", **weights)


def desi():
    seeds = iter(range(100))
    for folder in (".", "mock0", "mock1"):
        for cap in ("NGC", "SGC"):
            for kind in ("clustering.dat", "0_clustering.ran", "1_clustering.ran"):
                name = f"{folder}/LRG_{cap}_{kind}.fits"
                write(name, next(seeds), 1500, (0.4, 0.45), "NX", WEIGHT=1.01)
                rows = Table.read(name)
                rows["PHOTSYS"] = np.where(rows["DEC"] > 1, "N", "S")
                rows.write(name, overwrite=True)


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
@pytest.mark.parametrize(
    "survey, title", [(boss, "BOSS DR12"), (eboss, "eBOSS DR16"), (desi, "DESI")]
)
def test_from_published_files_to_a_likelihoods(
    survey, title, tmp_path, monkeypatch, rough_constraints
):
    monkeypatch.chdir(tmp_path)
    survey()
    section = re.search(rf"\n{title}\n-+\n(.*?)\n[^\n]+\n---", PAGE, re.DOTALL)[1]
    script = "".join(re.findall(r"^    .*\n", section, re.MULTILINE)).replace("--group-size 64", "")
    for line in subprocess.check_output(["bash", "-ec", RECORD + script], text=True).splitlines():
        assert main(line.split("\t")[:-1]) == 0, line
    name = survey.__name__
    (joined,) = Path(name).glob("*.json")
    assert all(part["job"]["settings"]["zmin"] > 0 for part in load(joined).attrs["parts"])
    with h5py.File(f"{name}_window.h5") as window:
        assert len(window["value"]) == 3 * len(window["observable/0/value"])
        assert window.attrs["integral_constraint"] == "radial"
        assert (
            np.isfinite(window["value"]).all() and np.isfinite(window["observable/0/value"]).all()
        )
    if survey is desi:
        assert Path("desi_covariance.h5").exists()
        with h5py.File("desi_window.h5") as window:
            assert window.attrs["theta_cut"] == 0.05
            assert np.isclose(window["theory/0/k_edges"][-1, -1], 10)
        assert main(["rebin", str(joined), "--uncut", "--output", "uncut.json"]) == 0
        cut, whole = load(joined).poles, load("uncut.json").poles
        assert cut["removed_2"].any()
        assert_close(whole["power_2"], cut["power_2"] + cut["removed_2"], 1e-6)
        exec(textwrap.dedent(PAGE.split(".. code:: python")[1]), {})
