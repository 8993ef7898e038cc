"""Columns as they really come: the right answer, or a clear error on every rank."""

import fitsio
import h5py
import nbodykit.lab
import numpy as np
import pytest
from astropy.io import fits
from nbodykit.lab import CSVCatalog, FKPCatalog
from small_survey import BOX, DATA, RANDOMS, both, correlation, power, quadrupole, spoiled
from surveys import COSMO, WORLD, assert_close, catalog

from beyondyamamoto import AccuracyWarning, PairwiseFFT2PCF, PairwiseFFTPower, lab
from beyondyamamoto.files import columns as reading
from beyondyamamoto.messages import on_root

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")


@both
def test_dtypes_byte_orders_chunks_and_zero_weights_change_nothing(measure, monkeypatch):
    expected = quadrupole(measure())
    types = {
        "Position": ">i4",
        "RA": ">f4",
        "DEC": "f4",
        "Redshift": ">f8",
        "Weight": "u1",
        "NZ": "f2",
    }
    data = {
        name: np.concatenate([values, values[:9]]).astype(types[name])
        for name, values in DATA.items()
    }
    data["Weight"] = np.where(np.arange(309) < 300, data["Weight"], 0).astype("u1")[:, None]
    monkeypatch.setattr(reading, "CHUNK", 400)
    assert_close(quadrupole(measure(data)), expected, 1e-7)


def test_nbodykits_file_catalogues_of_several_files(folder):
    def write():
        for i, rows in enumerate([slice(0, 70), slice(70, None)]):
            np.savetxt(
                folder / f"data{i}.txt", np.column_stack([DATA[name][rows] for name in names])
            )
            fitsio.write(folder / f"randoms{i}.fits", {name: RANDOMS[name][rows] for name in names})

    names = ["RA", "DEC", "Redshift", "Weight"]
    on_root(WORLD, write)
    data = CSVCatalog(str(folder / "data*.txt"), names)
    randoms = lab.FITSCatalog(str(folder / "randoms*.fits"))
    result = PairwiseFFT2PCF("1d", data, randoms, [20, 48, 70], COSMO, cellsize=12, poles=[0, 2])
    assert_close(quadrupole(result), quadrupole(correlation(tolerance=1e-4)), 1e-7)


def test_a_saved_catalogue_opens_with_its_own_shapes(folder):
    catalog(**DATA).save(str(folder / "data"), ["Position", "RA"])
    opened = lab.BigFileCatalog(str(folder / "data"))
    for name in ("Position", "RA"):
        values = np.concatenate(WORLD.allgather(opened[name].compute()))
        assert np.array_equal(values, DATA[name]) and values.dtype == DATA[name].dtype


def test_big_endian_files_are_read_rightly_or_refused(folder):
    def write():
        fitsio.write(folder / "data.fits", DATA)
        np.array(DATA["Weight"], ">f8").tofile(folder / "data.bin")
        with h5py.File(folder / "data.h5", "w") as file:
            file["Weight"] = DATA["Weight"].astype(">f4")

    def measure(data):
        data["Weight"] = data["Weight"] * 2
        return PairwiseFFTPower(
            FKPCatalog(data[data.Index >= 0], catalog(**RANDOMS)).to_mesh(**BOX), [0, 2], kmin=0.02
        )

    on_root(WORLD, write)
    assert_close(
        quadrupole(measure(lab.FITSCatalog(str(folder / "data.fits")))),
        2 * quadrupole(power()),
        1e-7,
    )
    for other in (
        lab.HDFCatalog(str(folder / "data.h5")),
        lab.BinaryCatalog(str(folder / "data.bin"), [("Weight", ">f8")]),
    ):
        np.testing.assert_array_equal(
            np.concatenate(WORLD.allgather(other["Weight"].compute())), DATA["Weight"]
        )
    with pytest.raises(
        ValueError, match="'Position' of the data comes from a big-endian file.*beyondyamamoto.lab"
    ):
        measure(nbodykit.lab.FITSCatalog(str(folder / "data.fits")))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_weights_of_any_scale(scale):
    data = {**DATA, "Weight": DATA["Weight"] * scale}
    randoms = {**RANDOMS, "Weight": RANDOMS["Weight"] / scale}
    assert_close(quadrupole(correlation(data, randoms)), quadrupole(correlation()), 1e-7)
    assert_close(
        quadrupole(power(data, randoms, {"dtype": "f4"})) / scale, quadrupole(power()), 1e-5
    )


def test_a_bad_position_in_the_data_is_named_if_it_spoils_the_box():
    data = catalog(**spoiled(DATA, "Position", np.nan))
    with pytest.raises(ValueError, match="column 'Position' of the data"):
        PairwiseFFTPower(
            FKPCatalog(data, catalog(**RANDOMS)).to_mesh(8, BoxSize=330, bbox_from_species="data"),
            [0],
        )


def test_a_selection_that_removes_most_objects_and_their_bad_values():
    keep = np.arange(300) < 20
    data = {**DATA, "Selection": keep, "Weight": np.where(keep, DATA["Weight"], np.nan)}
    assert_close(
        quadrupole(power(data)),
        quadrupole(power({name: values[keep] for name, values in DATA.items()})),
        1e-12,
    )
    with pytest.raises(ValueError, match="the data has no objects.*'Selection'"):
        power({**DATA, "Selection": keep & False})
    with pytest.raises(ValueError, match="the randoms has no objects.*'Selection'"):
        PairwiseFFTPower(
            FKPCatalog(catalog(**DATA), catalog(**RANDOMS, Selection=np.zeros(1500, bool))),
            [0],
            Nmesh=8,
        )


@pytest.mark.parametrize("options", [{"BoxPad": np.array([0.1, 0.2, 0.3])}, {"BoxSize": 400}])
def test_a_selection_that_leaves_some_ranks_without_randoms(options):
    keep = np.arange(1500) >= 900
    data = catalog(**DATA)
    selected = catalog(**RANDOMS, Selection=keep)
    mesh = FKPCatalog(
        data, catalog(**{name: values[keep] for name, values in RANDOMS.items()}), **options
    ).to_mesh(16)
    expected = PairwiseFFTPower(mesh, [0, 2], kmin=0.02)
    for source in (
        FKPCatalog(data, selected, **options),
        lab.FKPCatalog(data, selected, **options).to_mesh(16),
    ):
        result = PairwiseFFTPower(source, [0, 2], Nmesh=16, kmin=0.02)
        for name in ("BoxSize", "BoxCenter"):
            np.testing.assert_array_equal(result.attrs[name], expected.attrs[name])
        assert_close(quadrupole(result), quadrupole(expected), 1e-12)


def test_the_correlation_function_says_that_it_ignores_a_selection():
    with pytest.warns(AccuracyWarning, match="ignores the column 'Selection' of data1"):
        correlation({**DATA, "Selection": np.arange(300) < 299})


@pytest.mark.parametrize(
    "measure, name, value",
    [
        (power, "Position", np.nan),
        (power, "Weight", np.inf),
        (power, "NZ", -1),
        (correlation, "RA", np.nan),
        (correlation, "DEC", 91),
        (correlation, "Redshift", -0.01),
        (correlation, "Redshift", 3e4),
        (correlation, "Weight", np.nan),
    ],
)
def test_a_bad_value_names_its_catalogue_and_column(measure, name, value):
    with pytest.raises(
        ValueError,
        match=f"column '{name}' of (the data|data1) holds {value:g}.*remove those objects",
    ):
        measure(spoiled(DATA, name, value))
    with pytest.raises(ValueError, match=f"column '{name}' of (the randoms|randoms1) holds"):
        measure(DATA, spoiled(RANDOMS, name, value))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_position_is_named_before_it_spoils_the_box(value):
    with pytest.raises(ValueError, match="column 'Position' of the randoms"):
        PairwiseFFTPower(
            FKPCatalog(catalog(**DATA), catalog(**spoiled(RANDOMS, "Position", value))),
            [0],
            Nmesh=8,
        )


@both
@pytest.mark.parametrize(
    "weight, message",
    [
        (np.ones((300, 2)), r"'Weight' of .*data.* has shape \(2,\)"),
        (np.zeros(300), "data.*'Weight'|'Weight' of data1"),
        (np.full(300, 1j), "'Weight' of .*data.* not real numbers"),
    ],
    ids=["vector", "all zero", "complex"],
)
def test_weights_that_cannot_be_used(measure, weight, message):
    with pytest.raises(ValueError, match=message):
        measure({**DATA, "Weight": weight})


def test_missing_columns_and_cosmologies():
    with pytest.raises(ValueError, match="randoms1 has no column 'Z'.*redshift="):
        correlation(redshift="Z")
    with pytest.raises(ValueError, match="Column `NZ` is not defined in `randoms`"):
        power(DATA, {name: RANDOMS[name] for name in ("Position", "Weight")})
    with pytest.raises(ValueError, match="must be above 0 and agree to 5%.*norm="):
        power(DATA, {**RANDOMS, "NZ": 5 * RANDOMS["NZ"]})
    with pytest.raises(ValueError, match="cosmo=None.*Planck15"):
        correlation(cosmo=None)
    with pytest.raises(ValueError, match="data1 has no objects"):
        correlation({name: values[:0] for name, values in DATA.items()})


def gathered(column):
    return np.concatenate(WORLD.allgather(column.compute()))


def test_files_whose_columns_differ_in_type_and_order(folder):
    def write():
        fitsio.write(folder / "0.fits", {"A": np.full(50, 2, "f4"), "B": np.full(50, 3, "i2")})
        fitsio.write(folder / "1.fits", {"B": np.full(70, 2**40), "A": np.full(70, 0.1)})
        for i, kind in enumerate(["f4", "f8"]):
            with h5py.File(folder / f"{i}.h5", "w") as file:
                file["Weight"] = np.full(10, 2, kind)

    on_root(WORLD, write)
    opened = lab.FITSCatalog(str(folder / "*.fits"))
    np.testing.assert_array_equal(gathered(opened["A"]), [2] * 50 + [0.1] * 70)
    np.testing.assert_array_equal(gathered(opened["B"]), [3] * 50 + [2**40] * 70)
    np.testing.assert_array_equal(
        gathered(lab.HDFCatalog(str(folder / "*.h5"))["Weight"]), [2] * 20
    )
    with pytest.raises(ValueError, match="files whose types differ"):
        mixed = nbodykit.lab.HDFCatalog(str(folder / "*.h5"))
        reading.ColumnReader(mixed, "the data", [reading.Column("Weight", "weight")])


def test_scaled_unsigned_and_null_fits_columns(folder):
    bits = 32 if fitsio.__version__ == "1.2.1" else 64  # which that release cannot open
    half = 2 ** (bits - 1)

    def write():
        stored = np.array([250, -1, 500], "i2")
        unsigned = np.array([1 - half, 2 - half, half - 1], f"i{bits // 8}")  # as FITS stores them
        columns = {"S": stored, "N": stored, "F": stored.astype("f4"), "ID": np.full(3, 2**60 + 1)}
        fitsio.write(folder / "a.fits", {**columns, "U": unsigned})
        with fitsio.FITS(folder / "a.fits", "rw") as file:
            cards = {"TSCAL1": 0.001, "TZERO1": 1.0, "TNULL2": -1, "TZERO3": 0.5, "TNULL4": -1}
            file[1].write_keys(cards, clean=False)
        fits.setval(folder / "a.fits", "TZERO5", value=half, ext=1)

    on_root(WORLD, write)
    opened = lab.FITSCatalog(str(folder / "a.fits"))
    expected = {"S": [1.25, 0.999, 1.5], "N": [250, np.nan, 500], "F": [250.5, -0.5, 500.5]}
    for name, values in expected.items():
        np.testing.assert_allclose(gathered(opened[name]), values)
    assert gathered(opened["ID"]).tolist() == [2**60 + 1] * 3
    assert gathered(opened["U"]).tolist() == [1, 2, 2**bits - 1]
