"""Unlike things are refused or warned of, by name, and alike ones pass in silence."""

import caps
import numpy as np
import pytest
from astropy.cosmology import Planck15 as ASTROPY_PLANCK15
from nbodykit.lab import cosmology, transform
from surveys import COSMO, assert_close, block, block_volume, catalog, sky_columns

import beyondyamamoto as by

pytestmark = pytest.mark.filterwarnings(caps.QUIET, "ignore:.*(wedges|too few directions)")
EDGES = [0.02, 0.03, 0.05]
BOX = {"BoxSize": 700, "Nmesh": 16}


def power(seed, limits=caps.NORTH, cosmo=None, mesh=(), edges=EDGES, **options):
    catalogs = caps.cap(limits, seed)
    for each in catalogs if cosmo else ():
        each["Position"] = transform.SkyToCartesian(
            each["RA"], each["DEC"], each["Redshift"], cosmo
        )
    return caps.power(catalogs, edges, {**BOX, **dict(mesh)}, **options)


def xi(seed, limits=caps.NORTH, **options):
    return caps.correlation(caps.cap(limits, seed), **{"edges": [40, 70, 100], **options})


REFUSED, WARNED = "refused", "warned"
DIFFERENCES = [
    (power, {"cosmo": cosmology.WMAP5}, "cosmology = one that puts z", REFUSED, REFUSED),
    (xi, {"cosmo": cosmology.WMAP5}, r"cosmology = \(.*Omega_cdm", REFUSED, REFUSED),
    (power, {"los": "midpoint"}, "los = midpoint", REFUSED, REFUSED),
    (power, {"cell_offset": 0.5}, "cell_offset = 0.5", REFUSED, REFUSED),
    (power, {"edges": [0.02, 0.0301, 0.05]}, "bins = 2 with edges", REFUSED, REFUSED),
    (power, {"norm": "mesh"}, "kind of norm = mesh", WARNED, REFUSED),
    (power, {"mesh": {"resampler": "cic"}}, "resampler = cic", WARNED, REFUSED),
    (xi, {"resampler": "pcs"}, "resampler = pcs", WARNED, REFUSED),
    (power, {"P0": 1e4}, "P0 = 10000", WARNED, WARNED),
    (xi, {"limits": {**caps.NORTH, "r": (300, 500)}}, "range of redshift", WARNED, WARNED),
]


@pytest.mark.parametrize("measure, options, name, in_join, in_mocks", DIFFERENCES)
def test_each_difference_is_named(measure, options, name, in_join, in_mocks):
    results = [measure(1), measure(2, **options)]
    for gather, outcome in [(by.join, in_join), (by.combine, in_mocks)]:
        if outcome == REFUSED:
            with pytest.raises(ValueError, match=f"2 has {name}"):
                gather(results)
        else:
            with pytest.warns(by.AccuracyWarning) as caught:
                gather(results)
            assert any(f"2 has {name}" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:.*same volume")
def test_rounding_and_another_library_for_one_cosmology_are_no_difference():
    rounded = np.array([40.1, 70.1, 100.1], "f4")
    results = [xi(1, edges=[40.1, 70.1, 100.1]), xi(2, edges=rounded, cosmo=ASTROPY_PLANCK15)]
    assert len(by.combine(results).values) == 2 and len(by.join(results).attrs["parts"]) == 2


def test_the_same_galaxies_are_never_counted_twice():
    north, south = power(1), power(2, caps.SOUTH)
    for parts in ([north, north], [by.join([north, south]), north]):
        with pytest.raises(ValueError, match="counted twice"):
            by.join(parts)
    with pytest.raises(ValueError, match="mock 1 and mock 3 are the same result"):
        by.combine([north, power(3), power(1)])
    other_randoms = caps.power(caps.cap(seed=1, randoms_seed=5), EDGES, BOX)
    with pytest.warns(by.AccuracyWarning, match="same galaxies, so they are not independent"):
        by.combine([north, other_randoms])
    data, randoms = caps.cap(seed=1)
    with pytest.warns(by.AccuracyWarning, match=r"About [3-7]\d% of the galaxies .* are in both"):
        by.join([xi(1), caps.correlation([data[::2], randoms], [40, 70, 100])])


@pytest.mark.filterwarnings("ignore:The first bin holds only")
def test_mocks_are_rebinned_and_cut_as_each_is():
    mocks = [power(seed, edges=np.arange(0, 0.0481, 0.004)) for seed in (1, 2, 3)]
    with pytest.warns(by.AccuracyWarning, match="mocks' mean.* is NaN in 1 bin.*0.004 to 0.008"):
        ensemble = by.combine(mocks)
    direct = by.combine([power(seed, edges=[0.016, 0.032, 0.048]) for seed in (1, 2, 3)])
    assert_close(ensemble.rebin(4).cut(0.01).covariance, direct.covariance, 1e-10)


def test_a_joint_covariance_pairs_each_mock_with_itself(tmp_path):
    for name, measure in {"P": power, "xi": xi}.items():
        (tmp_path / name).mkdir()
        for seed in (8, 9, 10):
            measure(seed).save(tmp_path / name / f"{name}_z1_{seed}.json")
    joint = by.combine({"P": tmp_path / "P", "xi": tmp_path / "xi"})
    vectors = [
        [*(p.poles["power_0"].real - p.attrs["shotnoise"]), *p.poles["power_2"].real]
        + [*x.poles["corr_0"], *x.poles["corr_2"]]
        for p, x in ((power(seed), xi(seed)) for seed in (8, 9, 10))
    ]
    np.testing.assert_allclose(joint.covariance, np.cov(np.transpose(vectors)), rtol=1e-8)
    files = {name: sorted((tmp_path / name).iterdir()) for name in ("P", "xi")}
    with pytest.raises(ValueError, match="mock 1 of P and xi is not of the same galaxies"):
        by.combine({"P": files["P"], "xi": files["xi"][::-1]})
    files["xi"][0].unlink()
    with pytest.raises(ValueError, match="xi lacks"):
        by.combine({"P": tmp_path / "P", "xi": tmp_path / "xi"})


@pytest.mark.parametrize("route", ["n(z)", "mesh", "xi", "two tracers"])
def test_the_effective_redshift_is_its_defining_integral(route):
    def weight(r):
        return (r / 450) ** 2

    def objects(seed, count):
        position, _ = block(seed, count)
        columns = sky_columns((position, weight(np.linalg.norm(position, axis=1))))
        if route != "mesh":
            columns["NZ"] = np.full(count, 2000 / block_volume())
        return catalog(
            Position=position, FKPWeight=columns["Weight"], W=columns.pop("Weight"), **columns
        )

    catalogs = [objects(0, 2000), objects(1, 60000)]
    if route == "xi":
        result = caps.correlation(catalogs, [1, 3], weight="W", poles=[0], Nmu=1)
    elif route == "two tracers":
        second = caps.FKPCatalog(objects(2, 2000), objects(3, 60000))
        result = caps.power(catalogs, EDGES, second=second, Nmesh=14, norm=1)
    else:
        result = caps.power(catalogs, EDGES, norm="mesh" if route == "mesh" else None)
    z = np.linspace(0.09, 0.23, 4000)
    r = COSMO.comoving_distance(z)
    integrand = (r > 300) * (r < 600) * weight(r) ** 2 * r**2 * np.gradient(r)
    assert result.attrs["zeff"] == pytest.approx(np.average(z, weights=integrand), abs=3e-4)


def test_a_cartesian_column_called_z_is_no_redshift():
    def objects(seed, count):
        position, _ = block(seed, count)
        return catalog(Position=position, Z=position[:, 2] / 1000)

    assert "zeff" not in caps.power([objects(0, 300), objects(1, 900)], EDGES, norm=1).attrs
