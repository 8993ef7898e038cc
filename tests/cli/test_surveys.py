"""The manual's commands for each survey, on small files with its published names and columns."""

import re
import subprocess
import textwrap
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from astropy.table import Table
from ducc0.healpix import Healpix_Base
from surveys import COSMO, assert_close

from beyondyamamoto import load, read_catalog
from beyondyamamoto.cli.main import main

PAGE = (Path(__file__).parents[2] / "docs/surveys.rst").read_text()
# The shell expands each command, and this process runs them, which saves starting MPI for each.
RECORD = 'mpirun() { "${@:3}"; }; beyondyamamoto() { printf "%s\\t" "$@"; echo; }\n'


def section(title):
    return re.search(rf"\n{title}\n-+\n(.*?)(\n[^\n]+\n---|$)", PAGE, re.DOTALL)[1]


def run_example(title):
    code = re.search(r"\.\. code:: python\n((?:\n|    .*\n?)+)", section(title))[1]
    exec(textwrap.dedent(code), {})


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
def test_from_published_files_to_a_likelihoods(survey, title, tmp_path, monkeypatch, rough):
    monkeypatch.chdir(tmp_path)
    survey()
    script = "".join(re.findall(r"^    .*\n", section(title), re.MULTILINE)).replace(
        "--group-size 64", ""
    )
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
            assert window.attrs["theta_cut"] == 0.05 and window.attrs["shared_regions"] == "True"
            assert np.isclose(window["theory/0/k_edges"][-1, -1], 10)
        assert main(["rebin", str(joined), "--uncut", "--output", "uncut.json"]) == 0
        cut, whole = load(joined).poles, load("uncut.json").poles
        assert cut["removed_2"].any()
        assert_close(whole["power_2"], cut["power_2"] + cut["removed_2"], 1e-6)
        run_example("The same files in a script")


def test_desis_correlation_function(tmp_path, monkeypatch, rough):
    monkeypatch.chdir(tmp_path)
    rng, ones = np.random.default_rng(0), {"WEIGHT_SYS": 1, "WEIGHT_ZFAIL": 1}
    kinds = [
        "recon/LRG_{}_clustering.dat",
        "recon/LRG_{}_0_clustering.ran",
        "LRG_{}_0_clustering.ran",
    ]
    names = [kind.format(cap) for cap in ("NGC", "SGC") for kind in kinds]
    for seed, name in enumerate(
        [*names, "LRG_NGC_clustering.dat", "LRG_full.dat", "LRG_fibred.dat"]
    ):
        write(f"{name}.fits", seed, 1500, (0.4, 0.45), "NX", **ones)
        rows, seen = Table.read(f"{name}.fits"), rng.random((1500, 128)) < 0.8
        rows["PHOTSYS"], rows["PROB_OBS"] = "S", seen.mean(axis=1)
        rows["BITWEIGHTS"] = np.packbits(seen, axis=1).view("i8")
        rows.write(f"{name}.fits", overwrite=True)
    script = "".join(re.findall(r"^    .*\n", section("DESI's correlation function"), re.MULTILINE))
    script = script.replace("--bins 200 --nmu 100", "--bins 50 --nmu 2").replace("fe 60", "fe 4")
    for line in subprocess.check_output(["bash", "-ec", RECORD + script], text=True).splitlines():
        assert main(line.split("\t")[:-1]) == 0, line
    with h5py.File("counts_SGC.h5") as counts, h5py.File("bao.h5") as likelihood:
        assert counts["SS/ji-3/norm"].shape == (50, 4)
        assert likelihood["covariance/value"].shape == (12, 12)
    assert load("covariance.json").attrs["shot_noise_factor"] != 1
    weights = load("small_scales/LRG_NGC_clustering.dat.json").attrs["pair_weights"]
    assert_close(weights["angular"][1], np.loadtxt("angular.txt")[:, 2], 1e-9)

    assert main(["jackknife", "bao.json", "--output", "jackknife.json"]) == 0
    assert_close(
        load("jackknife.json").matrix, load("bao.json").jackknife_covariance().matrix, 1e-12
    )
    assert main(["window", "bao.json", "--from-power", "--output", "from_power.h5"]) == 0
    with h5py.File("from_power.h5") as window:
        assert window["theory/2/k_edges"][-1, -1] == 3


def test_the_quasars_third_region(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("QSO_SGC_0_clustering.ran.fits", 0, 1500, (0.8, 1), "NX")
    rows = Table.read("QSO_SGC_0_clustering.ran.fits")
    rows["PHOTSYS"] = np.where(rows["DEC"] > 1, "N", "S")
    rows.write("QSO_SGC_0_clustering.ran.fits", overwrite=True)
    colatitude = Healpix_Base(256, "NEST").pix2ang(np.arange(12 * 256**2))[:, 0]
    np.save("des.npy", colatitude > np.radians(92))
    run_example("DESI's quasars")
    randoms = read_catalog("labelled/QSO_SGC_0_clustering.ran.fits", randoms=True, regions="REGION")
    region, dec = np.asarray(randoms["REGION"]).astype(str), np.asarray(randoms["DEC"])
    for name, low, high in [("DES", -4, -2.2), ("S", -1.8, 1), ("N", 1, 4)]:
        assert set(np.char.strip(region[(dec > low) & (dec < high)])) == {name}


def test_slim_randoms_are_named_and_filled_in(tmp_path, monkeypatch):
    def save(name, **columns):
        with h5py.File(name, "w") as file:
            for key, values in columns.items():
                file.create_dataset(f"LSS/{key}", data=values, **hdf5plugin.Blosc())

    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    galaxy, parent = rng.permutation(200), 2**60 + rng.permutation(900)
    z, ra = 0.4 + galaxy / 1000, (parent - 2**60) / 10
    save(
        "dark_0_full_noveto.ran.h5", TARGETID=parent, RA=ra, DEC=ra / 9, PHOTSYS=np.full(900, b"S")
    )
    for number, cap in enumerate(["NGC", "SGC"]):
        save(f"LRG_{cap}_clustering.dat.h5", TARGETID=galaxy[number::2], Z=z[number::2])
        chosen, donors = rng.choice(900, 300, replace=False), rng.choice(200, 300)
        ids = {"TARGETID": parent[chosen], "TARGETID_DATA": galaxy[donors]}
        save(f"LRG_{cap}_0_clustering.ran.h5", **ids, WEIGHT=np.ones(300), NX=np.full(300, 1e-4))
    with pytest.raises(ValueError, match="DESI's slim randoms"):
        read_catalog("LRG_SGC_0_clustering.ran.h5", randoms=True)
    run_example("The slim randoms of DESI's DR2 mocks")
    randoms = read_catalog("LRG_SGC_0_randoms.npz", randoms=True, P0=1e4, regions="PHOTSYS")
    for name, expected in {"RA": ra[chosen], "Redshift": z[donors], "FKPWeight": 0.5}.items():
        assert_close(randoms[name].compute(), expected, 1e-12)
