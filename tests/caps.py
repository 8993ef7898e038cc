"""Two small galactic caps, and both statistics of either."""

import numpy as np
from surveys import COSMO, WORLD, block, block_volume, catalog, sky_columns

import beyondyamamoto as by
from beyondyamamoto.lab import FKPCatalog

NORTH = {"ra": (140, 200), "dec": (0, 40), "r": (300, 600)}
SOUTH = {"ra": (330, 350), "dec": (-15, 0), "r": (300, 600)}
K_BINS = np.arange(0, 0.0481, 0.004)  # the south has no mode in some
R_BINS = np.arange(30, 126, 8.0)
QUIET = "ignore:.*(converged|so sparse|is NaN in|outside k_edges|box is smaller)"


def objects(seed, count, limits, nbar, comm=WORLD):
    points = block(seed, count, **limits)
    return catalog(comm, Position=points[0], NZ=np.full(count, nbar), **sky_columns(points))


def cap(limits=NORTH, seed=0, randoms_seed=100, comm=WORLD):
    count = 400 if limits is NORTH else 200
    nbar = count / block_volume(**limits)
    sizes = [(seed, count), (randoms_seed, 2 * count)]
    return [objects(seed, size, limits, nbar, comm) for seed, size in sizes]


def power(catalogs, edges=K_BINS, mesh=(), P0=None, **options):
    mesh = FKPCatalog(*catalogs, P0=P0).to_mesh(**{"Nmesh": 14, "resampler": "tsc", **dict(mesh)})
    options = {"order": 1, "tolerance": 0.01, **options}
    return by.PairwiseFFTPower(mesh, [0, 2], edges=edges, **options)


def correlation(catalogs, edges=R_BINS, cosmo=COSMO, **options):
    options = {"count_below": np.inf, "norm": 1, "Nmu": 2, "poles": [0, 2], **options}
    return by.PairwiseFFT2PCF("2d", *catalogs, edges, cosmo, **options)
