"""Columns as they really come, and bad arguments: the right answer, or a clear error on every rank."""

import astropy.cosmology
import fitsio
import h5py
import nbodykit.lab
import numpy as np
import pytest
from nbodykit.lab import CSVCatalog, FKPCatalog, SurveyData2PCF, SurveyDataPairCount
from surveys import COSMO, WORLD, assert_close, catalog, cone, sky_columns

from beyondyamamoto import (
    AccuracyWarning,
    PairwiseFFT2PCF,
    PairwiseFFTPower,
    RandomsCache,
    lab,
    predict_memory,
    replace_data,
)
from beyondyamamoto.grids.collective import on_root
from beyondyamamoto.survey import columns as reading

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")]
BOX = {"Nmesh": 16, "BoxSize": 330, "BoxCenter": [160, -80, 160]}


def table(seed, count):
    """Columns that any numeric dtype holds exactly."""
    position = np.round(cone(seed, count, 200, 280, 50)[0])
    columns = {name: values.astype("f4").astype(float) for name, values in sky_columns((position, position[:, 0])).items()}
    return columns | {"Position": position, "Weight": np.arange(count) % 3 + 1.0, "NZ": np.full(count, 2.0**-10)}


DATA, RANDOMS = table(0, 300), table(1, 1500)


def power(data=DATA, randoms=RANDOMS, mesh=(), **options):
    mesh = FKPCatalog(catalog(**data), catalog(**randoms)).to_mesh(**{**BOX, **dict(mesh)})
    return PairwiseFFTPower(mesh, **{"poles": [0, 2], "kmin": 0.02, **options})


def correlation(data=DATA, randoms=RANDOMS, **options):
    options = {"mode": "1d", "edges": [20, 48, 70], "cosmo": COSMO, "cellsize": 12, "poles": [0, 2], **options}
    return PairwiseFFT2PCF(data1=catalog(**data), randoms1=catalog(**randoms), **options)


def quadrupole(result):
    return result.poles["power_2" if "power_2" in result.poles else "corr_2"]


both = pytest.mark.parametrize("measure", [power, correlation])


@both
def test_dtypes_byte_orders_chunks_and_zero_weights_change_nothing(measure, monkeypatch):
    expected = quadrupole(measure())
    types = {"Position": ">i4", "RA": ">f4", "DEC": "f4", "Redshift": ">f8", "Weight": "u1", "NZ": "f2"}
    data = {name: np.concatenate([values, values[:9]]).astype(types[name]) for name, values in DATA.items()}
    data["Weight"] = np.where(np.arange(309) < 300, data["Weight"], 0).astype("u1")[:, None]
    monkeypatch.setattr(reading, "CHUNK", 400)
    assert_close(quadrupole(measure(data)), expected, 1e-7)


def test_nbodykits_file_catalogues_of_several_files(folder):
    def write():
        for i, rows in enumerate([slice(0, 70), slice(70, None)]):
            np.savetxt(folder / f"data{i}.txt", np.column_stack([DATA[name][rows] for name in names]))
            fitsio.write(folder / f"randoms{i}.fits", {name: RANDOMS[name][rows] for name in names})

    names = ["RA", "DEC", "Redshift", "Weight"]
    on_root(WORLD, write)
    data, randoms = CSVCatalog(str(folder / "data*.txt"), names), lab.FITSCatalog(str(folder / "randoms*.fits"))
    result = PairwiseFFT2PCF("1d", data, randoms, [20, 48, 70], COSMO, cellsize=12, poles=[0, 2])
    assert_close(quadrupole(result), quadrupole(correlation()), 1e-7)


def test_a_saved_catalogue_opens_with_its_own_shapes(folder):
    catalog(**DATA).save(str(folder / "data"), ["Position", "RA"])
    opened = lab.BigFileCatalog(str(folder / "data"))
    for name in ("Position", "RA"):
        np.testing.assert_array_equal(np.concatenate(WORLD.allgather(opened[name].compute())), DATA[name], strict=True)


def test_big_endian_files_are_read_rightly_or_refused(folder):
    def write():
        fitsio.write(folder / "data.fits", DATA)
        np.array(DATA["Weight"], ">f8").tofile(folder / "data.bin")
        with h5py.File(folder / "data.h5", "w") as file:
            file["Weight"] = DATA["Weight"].astype(">f4")

    def measure(data):
        data["Weight"] = data["Weight"] * 2
        return PairwiseFFTPower(FKPCatalog(data[data.Index >= 0], catalog(**RANDOMS)).to_mesh(**BOX), [0, 2], kmin=0.02)

    on_root(WORLD, write)
    assert_close(quadrupole(measure(lab.FITSCatalog(str(folder / "data.fits")))), 2 * quadrupole(power()), 1e-7)
    for other in (lab.HDFCatalog(str(folder / "data.h5")), lab.BinaryCatalog(str(folder / "data.bin"), [("Weight", ">f8")])):
        np.testing.assert_array_equal(np.concatenate(WORLD.allgather(other["Weight"].compute())), DATA["Weight"])
    with pytest.raises(ValueError, match="'Position' of the data comes from a big-endian file.*beyondyamamoto.lab"):
        measure(nbodykit.lab.FITSCatalog(str(folder / "data.fits")))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_weights_of_any_scale(scale):
    data, randoms = DATA | {"Weight": DATA["Weight"] * scale}, RANDOMS | {"Weight": RANDOMS["Weight"] / scale}
    assert_close(quadrupole(correlation(data, randoms)), quadrupole(correlation()), 1e-7)
    assert_close(quadrupole(power(data, randoms, {"dtype": "f4"})) / scale, quadrupole(power()), 1e-5)


def test_a_bad_position_in_the_data_is_named_if_it_spoils_the_box():
    data = catalog(**spoiled(DATA, "Position", np.nan))
    with pytest.raises(ValueError, match="column 'Position' of the data"):
        PairwiseFFTPower(FKPCatalog(data, catalog(**RANDOMS)).to_mesh(8, BoxSize=330, bbox_from_species="data"), [0])


def test_a_selection_that_removes_most_objects_and_their_bad_values():
    keep = np.arange(300) < 20
    data = DATA | {"Selection": keep, "Weight": np.where(keep, DATA["Weight"], np.nan)}
    assert_close(quadrupole(power(data)), quadrupole(power({name: values[keep] for name, values in DATA.items()})), 1e-12)
    with pytest.raises(ValueError, match="the data has no objects.*'Selection'"):
        power(DATA | {"Selection": keep & False})
    with pytest.raises(ValueError, match="the randoms has no objects.*'Selection'"):
        PairwiseFFTPower(FKPCatalog(catalog(**DATA), catalog(**RANDOMS, Selection=np.zeros(1500, bool))), [0], Nmesh=8)


@pytest.mark.parametrize("options", [{"BoxPad": np.array([0.1, 0.2, 0.3])}, {"BoxSize": 400}])
def test_a_selection_that_leaves_some_ranks_without_randoms(options):
    keep = np.arange(1500) >= 900
    data, selected = catalog(**DATA), catalog(**RANDOMS, Selection=keep)
    mesh = FKPCatalog(data, catalog(**{name: values[keep] for name, values in RANDOMS.items()}), **options).to_mesh(16)
    expected = PairwiseFFTPower(mesh, [0, 2], kmin=0.02)
    for source in (FKPCatalog(data, selected, **options), lab.FKPCatalog(data, selected, **options).to_mesh(16)):
        result = PairwiseFFTPower(source, [0, 2], Nmesh=16, kmin=0.02)
        for name in ("BoxSize", "BoxCenter"):
            np.testing.assert_array_equal(result.attrs[name], expected.attrs[name])
        assert_close(quadrupole(result), quadrupole(expected), 1e-12)


def test_the_correlation_function_says_that_it_ignores_a_selection():
    with pytest.warns(AccuracyWarning, match="ignores the column 'Selection' of data1"):
        correlation(DATA | {"Selection": np.arange(300) < 299})


def test_two_tracers_with_the_same_randoms_come_with_a_warning():
    with pytest.warns(AccuracyWarning, match="the same randoms.*shot noise"):
        power(second=FKPCatalog(catalog(**table(2, 300)), catalog(**RANDOMS)).to_mesh(**BOX))


def spoiled(columns, name, value):
    values = columns[name].copy()
    values[-1] = value  # on the last rank only
    return columns | {name: values}


@pytest.mark.parametrize(
    "measure, name, value",
    [(power, "Position", np.nan), (power, "Weight", np.inf), (power, "NZ", -1), (correlation, "RA", np.nan),
     (correlation, "DEC", 91), (correlation, "Redshift", -0.01), (correlation, "Redshift", 3e4),
     (correlation, "Weight", np.nan)],
)  # fmt: skip
def test_a_bad_value_names_its_catalogue_and_column(measure, name, value):
    with pytest.raises(ValueError, match=f"column '{name}' of (the data|data1) holds {value:g}.*remove those objects"):
        measure(spoiled(DATA, name, value))
    with pytest.raises(ValueError, match=f"column '{name}' of (the randoms|randoms1) holds"):
        measure(DATA, spoiled(RANDOMS, name, value))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_position_is_named_before_it_spoils_the_box(value):
    with pytest.raises(ValueError, match="column 'Position' of the randoms"):
        PairwiseFFTPower(FKPCatalog(catalog(**DATA), catalog(**spoiled(RANDOMS, "Position", value))), [0], Nmesh=8)


@both
@pytest.mark.parametrize(
    "weight, message",
    [(np.ones((300, 2)), r"'Weight' of .*data.* has shape \(2,\)"), (np.zeros(300), "data.*'Weight'|'Weight' of data1"),
     (np.full(300, 1j), "'Weight' of .*data.* not real numbers")],
    ids=["vector", "all zero", "complex"],
)  # fmt: skip
def test_weights_that_cannot_be_used(measure, weight, message):
    with pytest.raises(ValueError, match=message):
        measure(DATA | {"Weight": weight})


def test_missing_columns_and_cosmologies():
    with pytest.raises(ValueError, match="randoms1 has no column 'Z'.*redshift="):
        correlation(redshift="Z")
    with pytest.raises(ValueError, match="Column `NZ` is not defined in `randoms`"):
        power(DATA, {name: RANDOMS[name] for name in ("Position", "Weight")})
    with pytest.raises(ValueError, match="must be above 0 and agree to 5%.*norm="):
        power(DATA, RANDOMS | {"NZ": 5 * RANDOMS["NZ"]})
    with pytest.raises(ValueError, match="cosmo=None.*Planck15"):
        correlation(cosmo=None)
    with pytest.raises(ValueError, match="data1 has 0 objects"):
        correlation({name: values[:0] for name, values in DATA.items()})


def test_an_astropy_cosmology(folder):
    result = correlation(cosmo=astropy.cosmology.Planck15, count_below=0, cellsize=5)
    assert_close(quadrupole(result), quadrupole(correlation(count_below=0, cellsize=5)), 0.01)
    result.save(folder / "xi.json")
    assert "Planck15" in PairwiseFFT2PCF.load(folder / "xi.json").attrs["cosmo"]


@both
@pytest.mark.parametrize(
    "options, message",
    [({"los": "middle"}, "los='middle' is unknown"), ({"order": -1}, "order=-1"), ({"order": 1.5}, "order=1.5"),
     ({"order": 9}, "past 8.*'exact'"), ({"series": "odd"}, "series='odd'"), ({"poles": [0, 2, 2]}, "repeats"),
     ({"poles": []}, "one or more"), ({"poles": [-2]}, "at least 0"), ({"poles": [14]}, "past 12"),
     ({"norm": 0}, "norm=0"), ({"tolerance": 0}, "tolerance=0")],
)  # fmt: skip
def test_nonsense_is_refused_before_any_column_is_read(measure, options, message):
    with pytest.raises(ValueError, match=message):
        measure(spoiled(DATA, "Weight", np.nan), **options)


@pytest.mark.parametrize(
    "measure, options, message",
    [(power, {"dk": -1}, "dk=-1"), (power, {"kmax": 0.01}, "leave no bin"), (power, {"cell_offset": np.nan}, "cell_offset"),
     (correlation, {"edges": [30, 20, 40]}, "increasing"), (correlation, {"edges": [0, 20]}, "above 0"),
     (correlation, {"mode": "2d"}, "Nmu=None"), (correlation, {"mode": "3d"}, "mode='3d'"),
     (correlation, {"cellsize": -2}, "cellsize=-2"), (correlation, {"cell_size": 2}, "cell_size.*cellsize")],
)  # fmt: skip
def test_nonsense_bins_are_refused(measure, options, message):
    with pytest.raises(ValueError, match=message):
        measure(spoiled(DATA, "Weight", np.nan), **options)


def test_predicted_memory_falls_with_ranks_and_grows_with_radial_functions():
    one, four = (predict_memory(512, 3000, ranks) for ranks in (1, 4))
    assert one > 8 * 512**3 and four == pytest.approx(one / 4, rel=0.2)
    few, many = (predict_memory(128, 3000, order="exact", radial_functions=count) for count in (8, 32))
    assert many > few


def test_a_job_too_large_for_the_machine_is_refused():
    with pytest.raises(MemoryError, match="GB on each of.*raise cellsize"):
        correlation(cellsize=0.01)


@both
def test_a_cache_gives_the_same_result_and_refuses_other_randoms(measure):
    cache, other = RandomsCache(), table(2, 300)
    measure(cache=cache)
    reordered = {name: values[::-1] for name, values in RANDOMS.items()}
    for randoms in (RANDOMS, reordered):
        assert_close(quadrupole(measure(other, randoms, cache=cache)), quadrupole(measure(other)), 1e-12)
    for randoms in (table(3, 1500), spoiled(RANDOMS, "Weight", 1.5)):
        with pytest.raises(ValueError, match="holds other randoms"):
            measure(other, randoms, cache=cache)


def test_a_cache_refuses_randoms_from_a_file_that_was_written_again(folder):
    def measure(randoms):
        on_root(WORLD, lambda: fitsio.write(folder / "randoms.fits", randoms, clobber=True))
        opened = lab.FITSCatalog(str(folder / "randoms.fits"))
        return quadrupole(PairwiseFFT2PCF("1d", catalog(**DATA), opened, [48, 70], COSMO, cellsize=12, cache=cache))

    cache = RandomsCache()
    np.testing.assert_array_equal(measure(RANDOMS), measure(RANDOMS))
    with pytest.raises(ValueError, match="holds other randoms"):
        measure(table(2, 1500))


def test_a_cache_refuses_another_mesh():
    cache = RandomsCache()
    power(cache=cache), correlation(cache=cache)
    for name, value in {"Nmesh": 18, "BoxSize": 340, "resampler": "tsc", "interlaced": True}.items():
        with pytest.raises(ValueError, match=f"painted with {name}="):
            power(mesh={name: value}, cache=cache)
    for name, value in {"cellsize": 10, "cosmo": COSMO.match(Omega0_m=0.25)}.items():
        with pytest.raises(ValueError, match=f"painted with {name}"):
            correlation(cache=cache, **{name: value})
    assert_close(quadrupole(power(cache=cache, order="exact")), quadrupole(power(order="exact")), 1e-12)


def test_cached_randoms_are_not_read_again():
    reads, cache, randoms = [], RandomsCache(), catalog(**RANDOMS)
    randoms["Weight"] = randoms["Weight"].map_blocks(lambda block: reads.append(1) or block, dtype=float)
    mesh = FKPCatalog(catalog(**DATA), randoms, P0=1000).to_mesh(**BOX)
    PairwiseFFTPower(mesh, [2], cache=cache)
    count, other = len(reads), catalog(**table(2, 300))
    result = PairwiseFFTPower(replace_data(mesh, other, P0=1000), [2], cache=cache)
    assert len(reads) == count and randoms.comm.allreduce(count) > 0
    assert_close(
        quadrupole(result), quadrupole(PairwiseFFTPower(FKPCatalog(other, randoms, P0=1000).to_mesh(**BOX), [2])), 1e-12
    )


def test_R1R2_is_reused_even_from_a_file(folder):
    correlation().save(folder / "first.json")
    given, other = PairwiseFFT2PCF.load(folder / "first.json").R1R2, table(2, 300)
    expected = correlation(other)
    assert_close(quadrupole(correlation(other, R1R2=given)), quadrupole(expected), 1e-12)
    given.attrs["window"]["overlap"] *= 2
    assert correlation(other, R1R2=given).attrs["norm"] == pytest.approx(2 * expected.attrs["norm"])
    with pytest.raises(ValueError, match="R1R2 was measured with randoms checksum"):
        correlation(other, table(3, 1500), R1R2=given)
    with pytest.raises(ValueError, match="R1R2 was measured with los = midpoint"):
        correlation(other, los="bisector", R1R2=given)
    with pytest.warns(AccuracyWarning, match="measured again"):
        counted = correlation(other, R1R2=SurveyDataPairCount("1d", catalog(**RANDOMS), np.array([20.0, 48, 70]), COSMO))
    assert_close(quadrupole(counted), quadrupole(expected), 1e-12)


@pytest.mark.parametrize("options", [{"mode": "projected", "pimax": 3}, {"mode": "angular"}])
def test_other_modes_go_to_the_parent(options, caplog, folder):
    options |= {"edges": np.array([2.0, 4, 8]), "cosmo": COSMO}
    with caplog.at_level("INFO"):
        ours = correlation(**options)
    parents = SurveyData2PCF(data1=catalog(**DATA), randoms1=catalog(**RANDOMS), **options)
    ours.save(folder / "xi.json")
    np.testing.assert_array_equal(PairwiseFFT2PCF.load(folder / "xi.json").corr["corr"], parents.corr["corr"])
    assert ours.comm.bcast("nbodykit's pair counter" in caplog.text)


def test_bins_that_the_mesh_smooths_come_with_a_warning():
    with pytest.warns(AccuracyWarning, match="5 Mpc/h wide, less than cellsize=6"):
        correlation(edges=[60, 65, 70], cellsize=6)
    with pytest.warns(AccuracyWarning, match="Bins below 48 Mpc/h are biased"):
        correlation(count_below=0)
    with pytest.warns(AccuracyWarning, match="1 bin.* no pairs of randoms"):
        result = correlation(edges=[48, 400, 500], los="bisector")
    assert np.isfinite(result.corr["corr"]).tolist() == [True, False]
    with pytest.warns(AccuracyWarning, match="1 bin.* no pairs of randoms"):
        assert np.isnan(correlation(edges=[400, 500], los="bisector").poles["corr_2"]).all()
