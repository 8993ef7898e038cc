"""Constraints and evolution as users meet them: offsets, regions, warnings and the helper."""

import h5py
import numpy as np
import oracle
import pytest
from surveys import COSMO, WORLD, assert_close, block, catalog, fkp, sky, sky_columns

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog

pytestmark = pytest.mark.filterwarnings("ignore:.*(converged|so sparse|range of redshift|box is)")
K_EDGES = np.arange(0, 0.2001, 0.01)
SOUTH = {"ra": (0, 30), "dec": (-20, 10)}


def power(data, randoms, **columns):
    source = FKPCatalog(
        *(
            catalog(
                Position=p,
                Weight=w,
                NZ=np.ones(len(w)),
                Redshift=sky_columns((p, w))["Redshift"],
                **more,
            )
            for (p, w), more in [(data, {}), (randoms, columns)]
        )
    )
    bins = {"Nmesh": 16, "edges": [0.002, 0.01, 0.02, 0.03, 0.04], "tolerance": 0.01}
    return by.PairwiseFFTPower(source, [0, 2], order="exact", norm=1, **bins)


def shuffled(data, randoms):
    r = np.random.default_rng(0).choice(np.linalg.norm(data[0], axis=1), len(randoms[1]))
    return oracle.unit(randoms[0]) * r[:, None], randoms[1]


@pytest.mark.parametrize("decimals", [12, 1, 0])
def test_shuffled_randoms_are_recognised_and_rounded_ones_are_not(decimals):
    def rounded(points):
        r = np.linalg.norm(points[0], axis=1, keepdims=True)
        return points[0] / r * r.round(decimals), points[1]

    data, randoms = rounded(block(0, 600)), rounded(block(1, 3000))
    for own, expected in [(randoms, False), (shuffled(data, randoms), True)]:
        single = [(position.astype("f4"), weight) for position, weight in (data, own)]
        result = by.PairwiseFFTPower(fkp(*single), [0], Nmesh=8, norm=1)
        assert result.attrs["inputs"]["shuffled_randoms"] is expected


def test_a_matrix_that_leaves_out_the_catalogues_constraint_says_so(folder, rough):
    data = block(0, 300)
    randoms = sky(shuffled(data, block(1, 600)))
    by.PairwiseFFT2PCF("1d", sky(data), randoms, [20, 60], COSMO, count_below=99, norm=1).save(
        folder / "xi.json"
    )
    loaded = by.load(folder / "xi.json")
    with pytest.warns(by.AccuracyWarning, match="data's redshifts.*integral_constraint='radial'"):
        loaded.window_matrix([0, 100], randoms=randoms)
    assert loaded.window_matrix([0, 100, 1000], [0], "radial").offset[0] < 0


def test_the_offset_of_xi_is_what_unclustered_galaxies_give():
    """Landy and Szalay's estimator of 60 galaxies, whose randoms have every one's distance."""
    rng = np.random.default_rng(0)
    sky_points = oracle.unit(block(1, 1200)[0])
    edges = np.array([40.0, 120, 240])
    data = block(0, 60)[0], np.ones(60)
    smooth = block(2, 8000)[0], np.ones(8000)
    result = by.PairwiseFFT2PCF(
        "1d", sky(data), sky(smooth), edges, COSMO, poles=[0], count_below=999, norm=1
    )
    matrix = result.window_matrix([0, 240, 1000], [0], "radial")

    # Pairs of different galaxies' distances count alike in DD, DR and RR. Pairs at one galaxy's
    # distance are missing from DD, and are 1 / N of the others.
    r = np.linalg.norm(smooth[0], axis=1)
    ends = sky_points[rng.integers(1200, size=(2, 10**6))]
    r1, r2 = rng.choice(r, (2, 10**6, 1))
    level, apart = (
        np.histogram(np.linalg.norm(r1 * ends[0] - other * ends[1], axis=1), edges)[0]
        for other in (r1, r2)
    )
    weights = matrix.weights[:, 0]  # the edge correction, undone
    offsets = matrix._whole()[:, -1].reshape(-1, len(edges) - 1).T
    found = (weights * offsets).sum(axis=1) / weights[:, 0]
    assert_close(found, (1 - level / apart) / 60, 0.04)


def test_the_offset_goes_through_joins_wider_bins_files_and_exports(folder, rough):
    parts = [power(block(s, 300, **at), block(s + 1, 900, **at)) for s, at in [(0, {}), (2, SOUTH)]]
    matrices = [part.window_matrix(K_EDGES, [0], "radial") for part in parts]
    assert all(-1 < m.offset[0] / p.attrs["shotnoise"] < -0.05 for m, p in zip(matrices, parts))
    joined = by.join(matrices)
    assert_close(joined.offset, (matrices[0].offset + matrices[1].offset) / 2, 1e-12)
    wide = joined.rebin(2)
    direct = by.join(parts).rebin(2).window_matrix(K_EDGES, [0], "radial")
    assert_close(wide.offset, direct.offset, 1e-4)
    assert_close(wide.matrix, direct.matrix, 1e-4)
    wide.save(folder / "wide.json")
    np.testing.assert_array_equal(by.load(folder / "wide.json").offset, wide.offset)
    with pytest.raises(ValueError, match="part 2 has integral_constraint = global"):
        by.join([matrices[0], parts[1].window_matrix(K_EDGES, [0], True)])

    with pytest.warns(by.AccuracyWarning, match="offset, so it is subtracted"):
        by.export(joined, folder / "window.h5")
    measured = np.concatenate(list(by.results.multipoles(by.join(parts)).values.values()))
    with h5py.File(folder / "window.h5") as file:
        exported = np.concatenate([file[f"observable/{ell}/value"] for ell in (0, 2)])
    assert_close(exported, measured - joined.offset, 1e-12)


def test_bad_constraints_and_regions_are_refused(rough):
    position, weight = block(1, 900)
    columns = {
        "SIDE": np.where(position[:, 2] > 100, "N", "S"),
        "HOLE": np.where(position[:, 2] > 100, 1, np.nan),
        "ROW": np.arange(900),
    }
    result = power(block(0, 300), (position, weight), **columns)
    for options, message in [
        ({"integral_constraint": "local"}, "must be False, 'global' or 'radial'"),
        ({"integral_constraint": False, "regions": "SIDE"}, "needs integral_constraint="),
        ({"regions": "CHUNK"}, "no column 'CHUNK'"),
        ({"regions": "HOLE"}, "'HOLE' of randoms holds nan"),
        ({"regions": "ROW"}, "more than 32 different values"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.window_matrix(K_EDGES, **{"integral_constraint": "radial", **options})
    columns["SIDE"][:50] = "E"
    result = power(block(0, 300), (position, weight * (columns["SIDE"] != "E")), **columns)
    with pytest.raises(ValueError, match="region E of column 'SIDE' is empty"):
        result.linear_matrix(K_EDGES, 1, 1, integral_constraint="global", regions="SIDE")
    for options, message in [
        ({"growth": lambda r: np.where(r < 500, 1, np.nan)}, r"growth\(5.*not finite"),
        ({"scale_dependent_bias": (1, np.ones(3))}, "each of the 20 bins"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.linear_matrix(K_EDGES, 1, 1, **options)


def test_the_helper_and_new_amplitudes_on_one_rank(rough):
    position, weight = block(1, 100000)
    r = np.linalg.norm(position, axis=1)
    randoms = catalog(Position=position, Weight=weight * np.exp(-r / 200))
    theory = by.LinearTheory(COSMO.clone(P_k_max=0.3), randoms, np.geomspace(1e-4, 0.2, 30))
    r = np.array([380.0, 450, 520])
    z = theory.redshift(r)
    assert_close(COSMO.comoving_distance(z), r, 1e-6)
    assert_close(theory.alpha(r), 2 - r / 200, 0.15, 1)
    assert_close(theory.growth_rate(r), COSMO.Om(z) ** 0.55, 0.01)
    # On the largest scales T = 1, and D / a was 1.27 times today's value in the matter era.
    amplitude, shape = theory.local_bias(bias=3, f_nl=10, p=1.6)
    transfer = 2 * (2997.9 * theory.k[0]) ** 2 / (3 * COSMO.Om0 * 1.27) * theory.growth(r)
    assert_close(amplitude(r) * shape[0], 2 * 1.686 * 1.4 * 10 / transfer, 0.015)

    result = power(block(0, 300), block(1, 900))

    def matrix(b, f_nl, rate):
        arguments = theory.arguments(lambda r: b / theory.growth(r), f_nl, rate_factor=rate)
        return result.linear_matrix(**arguments, integral_constraint="global").matrix

    first = matrix(1, 0, 1)
    if WORLD.rank == 0:  # would hang if it communicated
        assert_close(matrix(2, 0, 2), 4 * first, 1e-5)
        low, middle, high, higher = (matrix(2.5, f_nl, 1) for f_nl in (-10, 0, 10, 20))
        assert_close(higher, low - 3 * middle + 3 * high, 1e-9)  # it is quadratic in f_NL
        assert abs(high[0, 10] / middle[0, 10] - 1) > 0.1
