"""What files say about their columns: scales, nulls, units, links and rows of totals."""

import fcntl
import gzip

import h5py
import hdf5plugin
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from surveys import COSMO, WORLD, assert_close

from beyondyamamoto import AccuracyWarning, read_catalog
from beyondyamamoto.files.formats import fits as fits_format
from beyondyamamoto.messages import on_root

RA, DEC, Z = np.sort(
    np.random.default_rng(0).uniform([100, -10, 0.1], [200, 50, 0.4], (500, 3)), 0
).T
WEIGHT = 1 + np.arange(500) % 7 / 4


def table(**columns):
    return Table({"RA": RA, "DEC": DEC, "Z": Z, "WEIGHT": WEIGHT, **columns})


def opened(path, write, **options):
    on_root(WORLD, lambda: write(path) and None)
    catalog = read_catalog(path, COSMO, **options)
    columns = {n: np.concatenate(WORLD.allgather(catalog[n].compute())) for n in catalog.columns}
    return {name: values[np.argsort(columns["RA"])] for name, values in columns.items()}


def assert_clean(columns, tolerance=1e-13):
    for name, expected in {"RA": RA, "DEC": DEC, "Redshift": Z, "Weight": WEIGHT}.items():
        assert_close(columns[name], expected, tolerance)


def scaled_fits(path):
    table(WEIGHT=(4 * (WEIGHT - 1)).astype("i2")).write(path)
    with fits.open(path, "update") as file:
        file[1].header.update(TSCAL4=0.25, TZERO4=1.0, TNULL4=99)


def in_radians():
    rows = table(RA=np.radians(RA), DEC=DEC * 60, Z=Z * 299792.458)
    for name, unit in {"RA": "rad", "DEC": "arcmin", "Z": "km/s"}.items():
        rows[name].unit = unit
    return rows


def ascii_fits(path):
    columns = [fits.Column(name, "D25.17", array=table()[name]) for name in table().colnames]
    fits.TableHDU.from_columns(columns).writeto(path)


def behind_an_image(path):
    hdus = [fits.PrimaryHDU(np.ones((50, 50))), fits.table_to_hdu(Table({"a": [1]}))]
    with gzip.open(path, "wb") as file:
        fits.HDUList([*hdus, fits.table_to_hdu(table(NAME=["x"] * 500))]).writeto(file)


def linked_hdf5(path):
    with h5py.File(path.with_name("other.h5"), "w") as file:
        file["z"] = Z
    with h5py.File(path, "w") as file:
        file.update({"hidden/total": WEIGHT, "LSS/RA": np.radians(RA), "a/dec": DEC})
        file["LSS/RA"].attrs["units"] = "radians"
        file["LSS/DEC"] = file["a/dec"]
        file["LSS/WEIGHT"] = h5py.SoftLink("/hidden/total")
        file["LSS/Z"] = h5py.ExternalLink("other.h5", "/z")
        file["LSS/up"] = h5py.SoftLink("/")
        file["same"] = h5py.SoftLink("/LSS")


def parquet(path, **columns):
    rows = pyarrow.table({"RA": RA, "DEC": DEC, "Z": Z, "WEIGHT": WEIGHT, **columns})
    pyarrow.parquet.write_table(rows, path, row_group_size=70)


WRITERS = {
    "scaled.fits": scaled_fits,
    "ascii.fits": ascii_fits,
    "behind.fits.gz": behind_an_image,
    "radians[1]$HOME.fits": lambda path: in_radians().write(path),
    "radians.ecsv": lambda path: in_radians().write(path),
    "radians.h5": lambda path: in_radians().write(str(path), path="t", serialize_meta=True),
    "linked.h5": linked_hdf5,
    "a.parquet": parquet,
    "a.npy": lambda path: np.save(path, table().as_array()),
    "a.npz": lambda path: np.savez(path, **table()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_file_gives_the_physical_values(folder, name, monkeypatch):
    monkeypatch.setattr(fits_format, "BLOCK_BYTES", 1000)
    assert_clean(opened(folder / name, WRITERS[name]))


@pytest.mark.parametrize("rows", [np.transpose, np.array])
def test_a_plain_array_takes_names(folder, rows):
    array = rows([RA, DEC, Z, WEIGHT])
    names = ["ra", "dec", "z", "weight"]
    assert_clean(opened(folder / "a.npy", lambda path: np.save(path, array), names=names))


def masked():
    return table(WEIGHT=MaskedColumn(np.ones(500, "i2"), mask=Z == Z[-1]))


def null_in_fits(path):
    masked().filled(-1).write(path)
    fits.setval(path, "TNULL4", value=-1, ext=1)


NULLS = {
    "a.fits": null_in_fits,
    "a.h5": lambda path: masked().write(str(path), path="t", serialize_meta=True),
    "a.parquet": lambda path: parquet(path, WEIGHT=[1] * 499 + [None]),
}


@pytest.mark.parametrize("name", NULLS)
def test_a_null_is_refused_unless_its_row_is_cut(folder, name):
    with pytest.raises(ValueError, match="'weight' of the data holds nan.*null"):
        opened(folder / name, NULLS[name])
    assert read_catalog(folder / name, zmax=Z[-1]).csize == 499


def test_doubts_about_units_are_warnings(folder):
    with pytest.warns(AccuracyWarning, match="is in rad. Arithmetic takes the numbers as"):
        columns = opened(folder / "a.fits", in_radians().write, ra=f"RA * {180 / np.pi!r}")
    assert_clean(columns)
    with pytest.warns(AccuracyWarning, match="small enough to be radians"):
        opened(folder / "b.fits", table(RA=np.radians(RA), DEC=np.radians(DEC)).write)


def test_hdf5_is_read_while_another_holds_its_lock(folder):
    on_root(WORLD, lambda: table().write(str(folder / "a.h5"), path="t"))
    with open(folder / "a.h5") as file:
        on_root(WORLD, lambda: fcntl.flock(file, fcntl.LOCK_EX))
        assert_clean(opened(folder / "a.h5", lambda path: None))


def text_with(*foot):
    rows = [f"g,{ra:.6f},{dec:.6f},{z:.6f},{w}" for ra, dec, z, w in table()]
    return lambda path: path.write_text("\n".join(["id,RA,DEC,Z,WEIGHT", *rows, *foot, ""]))


FEET = [
    f"g,{RA.sum():.1f},{DEC.sum():.1f},{Z.sum():.2f},{WEIGHT.sum()}",
    f"g,0,0,0,{WEIGHT.sum():.0f}",
    f"g,{RA.mean():.3f},{DEC.mean():.3f},{Z.mean():.4f},{WEIGHT.mean():.3f}",
    "Total,1,1,1,1",
]


@pytest.mark.parametrize("foot", FEET)
def test_a_row_of_totals_is_refused_with_its_line(folder, foot):
    with pytest.raises(ValueError, match="line 503 holds the totals or means"):
        opened(folder / "a.csv", text_with("", foot, "# made by hand"), zmax=1)


def test_a_last_row_near_the_middle_is_an_object(folder):
    assert len(opened(folder / "a.csv", text_with("g,150.01,20.02,0.251,1.75"))["RA"]) == 501


def test_cartesian_columns_give_the_same_sky(folder):
    position = opened(folder / "a.fits", table().write)["Position"]
    rows = Table({"X": position[:, 0], "Y": position[:, 1], "Z": position[:, 2], "WEIGHT": WEIGHT})
    assert_clean(opened(folder / "b.fits", rows.write, position=["X", "Y", "Z"]), 1e-8)
    vectors = Table({"pos": position})
    kept = opened(folder / "c.fits", vectors.write, position=["pos"], zmin=0.2)
    np.testing.assert_array_equal(kept["Position"], position[Z >= 0.2])


@pytest.mark.parametrize(
    "rows, expected",
    [
        ("0.5 4e-4\n0 0\n", 8e-4 * Z),
        (
            "# zmid zlow zhigh n(z) N\n.1 0 .2 1e-4 5\n.3 .2 .4 3e-4 6\n",
            np.where(Z < 0.2, 1e-4, 3e-4),
        ),
    ],
)
def test_n_of_z_from_a_table(folder, rows, expected):
    on_root(WORLD, lambda: (folder / "nz.txt").write_text(rows))
    columns = opened(folder / "a.fits", table().write, nbar_table=folder / "nz.txt", P0=1e4)
    assert_close(columns["TotalWeight"], WEIGHT / (1 + 1e4 * expected), 1e-13)
    with pytest.raises(ValueError, match="covers redshifts from"):
        opened(folder / "b.fits", table(Z=Z + 1).write, nbar_table=folder / "nz.txt")


def test_desis_density_is_taken_as_it_stands(folder):
    assert_close(opened(folder / "a.fits", table(NX=Z / 1e3).write)["NZ"], Z / 1e3, 1e-15)


def test_hdf5_that_is_compressed_with_blosc(folder):
    def write(path):
        with h5py.File(path, "w") as file:
            for name in table().colnames:
                file.create_dataset(f"LSS/{name}", data=table()[name], **hdf5plugin.Blosc("zstd"))

    assert_clean(opened(folder / "desi.h5", write))


def test_a_folder_of_parquet_files(folder):
    def write(path):
        for number, rows in enumerate([slice(0, 120), slice(120, 120), slice(120, 500)]):
            (path / f"healpix={number}").mkdir(parents=True)
            columns = {
                name: table()[name][rows].data for name in table().colnames[:: (-1) ** number]
            }
            part = path / f"healpix={number}/part.parquet"
            pyarrow.parquet.write_table(pyarrow.table(columns), part, row_group_size=50)
        (path / "_SUCCESS").touch()
        (path / "_metadata").write_bytes(part.read_bytes())

    assert_clean(opened(folder / "survey.parquet", write))
    with pytest.raises(ValueError, match="its part last.parquet is empty or damaged"):
        opened(folder / "survey.parquet", lambda path: (path / "last.parquet").touch())
