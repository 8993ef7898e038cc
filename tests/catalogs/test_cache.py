"""Work on the randoms that is kept, and never used for other randoms."""

import fitsio
import numpy as np
import pytest
from nbodykit.lab import FKPCatalog
from small_survey import BOX, DATA, RANDOMS, both, correlation, power, quadrupole, spoiled, table
from surveys import COSMO, WORLD, assert_close, catalog, cone, fkp, sky_columns

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower, RandomsCache, lab, replace_data
from beyondyamamoto.messages import on_root
from beyondyamamoto.survey.catalog import Catalog

pytestmark = pytest.mark.filterwarnings("ignore::beyondyamamoto.ConvergenceWarning")


@both
def test_a_cache_gives_the_same_result_and_refuses_other_randoms(measure):
    cache = RandomsCache()
    other = table(2, 300)
    measure(cache=cache)
    reordered = {name: values[::-1] for name, values in RANDOMS.items()}
    for randoms in (RANDOMS, reordered):
        assert_close(
            quadrupole(measure(other, randoms, cache=cache)), quadrupole(measure(other)), 1e-12
        )
    for randoms in (table(3, 1500), spoiled(RANDOMS, "Weight", 1.5)):
        with pytest.raises(ValueError, match="holds other randoms"):
            measure(other, randoms, cache=cache)


def test_a_cache_refuses_randoms_from_a_file_that_was_written_again(folder):
    def measure(randoms):
        on_root(WORLD, lambda: fitsio.write(folder / "randoms.fits", randoms, clobber=True))
        opened = lab.FITSCatalog(str(folder / "randoms.fits"))
        return quadrupole(
            PairwiseFFT2PCF(
                "1d", catalog(**DATA), opened, [48, 70], COSMO, cellsize=12, cache=cache
            )
        )

    cache = RandomsCache()
    np.testing.assert_array_equal(measure(RANDOMS), measure(RANDOMS))
    with pytest.raises(ValueError, match="holds other randoms"):
        measure(table(2, 1500))


@pytest.mark.filterwarnings("ignore:The normalisation")
def test_a_cache_refuses_another_mesh():
    cache = RandomsCache()
    power(cache=cache), correlation(cache=cache)
    for name, value in {
        "Nmesh": 18,
        "BoxSize": 340,
        "resampler": "tsc",
        "interlaced": True,
    }.items():
        with pytest.raises(ValueError, match=f"painted with {name}="):
            power(mesh={name: value}, cache=cache)
    with pytest.raises(ValueError, match="painted with cellsize"):
        correlation(cache=cache, cellsize=10)
    with pytest.raises(ValueError, match="same randoms, weights and cosmology"):
        correlation(cache=cache, cosmo=COSMO.match(Omega0_m=0.25))
    assert_close(
        quadrupole(power(cache=cache, order="exact")), quadrupole(power(order="exact")), 1e-12
    )


def test_cached_randoms_are_not_read_again():
    reads = []
    cache = RandomsCache()
    randoms = catalog(**RANDOMS)
    randoms["Weight"] = randoms["Weight"].map_blocks(
        lambda block: reads.append(1) or block, dtype=float
    )
    mesh = FKPCatalog(catalog(**DATA), randoms, P0=1000).to_mesh(**BOX)
    PairwiseFFTPower(mesh, [2], cache=cache)
    count = len(reads)
    other = catalog(**table(2, 300))
    result = PairwiseFFTPower(replace_data(mesh, other, P0=1000), [2], cache=cache)
    assert len(reads) == count and randoms.comm.allreduce(count) > 0
    assert_close(
        quadrupole(result),
        quadrupole(PairwiseFFTPower(FKPCatalog(other, randoms, P0=1000).to_mesh(**BOX), [2])),
        1e-12,
    )


def test_further_mocks_do_not_read_the_randoms_again(monkeypatch):
    mesh = lab.FKPCatalog(catalog(**DATA), catalog(**RANDOMS), P0=100).to_mesh(**BOX)
    cache = RandomsCache()
    PairwiseFFTPower(mesh, [0], cache=cache)
    passes, read = [], Catalog._with_totals
    monkeypatch.setattr(
        Catalog, "_with_totals", lambda self: passes.append(self.label) or read(self)
    )
    for P0 in (None, 100):
        again = PairwiseFFTPower(replace_data(mesh, catalog(**DATA), P0), [0], cache=cache)
        assert again.attrs["randoms.N"] == len(RANDOMS["NZ"])
    assert passes == ["the data"] * 2


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
@pytest.mark.parametrize("order", [0, "exact", "xi"])
def test_one_cache_serves_two_tracers_and_their_cross_spectrum(order):
    tracers = [
        [cone(2 * n + i, count, 100, 300, 60) for i, count in enumerate([200, 600])] for n in (0, 1)
    ]

    def measure(ends, cache):
        if order == "xi":
            data, randoms, *others = (catalog(**sky_columns(each)) for end in ends for each in end)
            others = dict(zip(["data2", "randoms2"], others))
            options = {"cellsize": 15, "cache": cache, **others}
            return PairwiseFFT2PCF("1d", data, randoms, [60, 90], COSMO, **options)
        first, *second = (fkp(*end).to_mesh(12, 800, [0, 0, 0]) for end in ends)
        options = {"edges": [0.01, 0.04], "order": order, "norm": 1, "cache": cache}
        return PairwiseFFTPower(first, [0, 2], *second, **options)

    cache = RandomsCache(tracers=2)
    for ends in [tracers[:1], tracers[1:], tracers, tracers[::-1], tracers[:1]]:
        assert_close(quadrupole(measure(ends, cache)), quadrupole(measure(ends, None)), 1e-3)
    assert len(cache._entries) == 2
