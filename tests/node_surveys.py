"""Surveys that Gauss's nodes describe exactly, and a theory that the nodes resolve."""

import numpy as np
import oracle
import pair_integrals as truth
from dense_traces import Nodes
from surveys import COSMO, catalog, sky_columns

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower
from beyondyamamoto.lab import FKPCatalog

K_EDGES = np.append(np.arange(0, 0.2, 0.001), 1)
POLES = [0, 2, 4]
GALAXIES = 3000
RANDOMS = 250000


def distance(position):
    return np.linalg.norm(position, axis=1)


def north(position):
    return position[:, 2] / distance(position)


CONE = Nodes([((130, 230), (-20, 40), 22, 13, 0)], (200, 400), 9)
DEEP = Nodes([(*CONE.tiles[0][:2], 18, 12, 0)], CONE.r, 12)  # interpolation takes more shells
SLICE = Nodes([((150, 210), (0, 1.5), 34, 2, 0)], (400, 900), 28)
# Two regions with holes, whose n(z) and completeness change over the sky.
HOLES = Nodes(
    [
        ((130 + 30 * i, 160 + 30 * i), (20 * j - 20, 20 * j), 6, 4, int(i == 2))
        for i in range(3)
        for j in range(3)
        if (i, j) not in [(1, 1), (0, 2)]
    ],
    (200, 400),
    11,
    density=lambda x: np.exp(-(((distance(x) - 300 + 80 * north(x)) / 130) ** 2)),
    fkp=lambda x: 1 / (1 + 3 * np.exp(-(((distance(x) - 300) / 100) ** 2))),
    completeness=lambda x: 1.3 + 0.3 * north(x),
)
WIDTHS = {32.0: 1.0, 70.0: 0.3}  # of some Gaussians in Mpc/h, and their amplitudes


def multipole_power(ell, k):
    shapes = (a * (k * w) ** ell * np.exp(-((k * w) ** 2) / 2) for w, a in WIDTHS.items())
    return truth.SHARES[ell] * sum(shapes)


def multipole_correlation(ell, s):
    shapes = (a * (s / w) ** ell * np.exp(-((s / w) ** 2) / 2) / w**3 for w, a in WIDTHS.items())
    return ((-1j) ** ell * truth.SHARES[ell]).real * sum(shapes) / (2 * np.pi) ** 1.5


def correlation(traces, poles=POLES):
    s = np.linspace(0, traces.s.max(), 10000)
    return sum(
        np.interp(traces.s, s, multipole_correlation(ell, s)) * oracle.legendre(ell, traces.mu)
        for ell in poles
    )


def survey(nodes, seed=0, share=1):
    def objects(seed, count):
        position, completeness, fkp, region = nodes.draw(seed, round(share * count))
        columns = {"Weight": completeness, "FKPWeight": fkp, "NZ": np.ones(count)}
        return catalog(Position=position, PHOTSYS=np.array([b"N", b"S"])[region], **columns)

    return FKPCatalog(objects(seed, GALAXIES), objects(seed + 1, RANDOMS))


def measure(nodes, poles=POLES, second=None, share=1, **options):
    """A result, and the weight of all its pairs, since its norm is 1.

    It has a ``share`` of the usual numbers of objects.
    """
    ends = [survey(nodes, share=share), *([survey(second, 2)] if second else [])]
    bins = {"Nmesh": 20, "kmin": 0.004, "kmax": 0.041, "dk": 0.012, "order": "exact", **options}
    result = PairwiseFFTPower(ends[0], poles, *ends[1:], norm=1, tolerance=0.1, **bins)
    totals = []
    for end in ends:
        data, randoms = end["data"], end["randoms"]
        mean_fkp = (randoms["Weight"] * randoms["FKPWeight"]).sum() / randoms["Weight"].sum()
        totals.append((data["Weight"].sum() * mean_fkp).compute())
    return result, totals[0] * totals[-1]


def measure_xi(nodes, edges, cellsize):
    def sky(seed, count):
        position, weight, *_ = nodes.draw(seed, count)
        return catalog(**sky_columns((position, weight)))

    return PairwiseFFT2PCF(
        "1d",
        sky(0, GALAXIES),
        sky(1, RANDOMS),
        edges,
        COSMO,
        tolerance=0.01,
        cellsize=cellsize,
    )
