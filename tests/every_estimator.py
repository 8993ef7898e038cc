"""Run on four ranks: measures every estimator on 1, 2, 3 and 4 of them, and saves the numbers."""

import gc
import sys
import time
import warnings

import numpy as np
from surveys import COSMO, WORLD, cone, fkp, sky

from beyondyamamoto import PairWeights, PairwiseFFT2PCF, PairwiseFFTPower


def measurements(comm):
    sets = [cone(seed, count, 200, 290, 60) for seed, count in enumerate([200, 900, 150, 600])]
    one, two = (
        fkp(*pair, comm).to_mesh(Nmesh=[14, 12, 15], resampler="tsc", interlaced=True)
        for pair in (sets[:2], sets[2:])
    )
    thin = fkp(*sets[:2], comm).to_mesh(Nmesh=[2, 16, 16], dtype="f8")  # fewer planes than ranks
    yield "thin", PairwiseFFTPower(thin, [0, 2], kmax=0.1)
    yield (
        "doubled",
        PairwiseFFTPower(one, [0, 1, 2], two, los="midpoint", order=1, doubled_box=True),
    )
    d1, r1, d2, r2 = (sky(points, comm) for points in sets)
    options = {"jackknife": 3, "pair_weights": PairWeights(None, 3, ([0, 2], [1.5]))}
    whole = PairwiseFFT2PCF(
        "1d", d1, r2, [4, 10, 48, 70], COSMO, cellsize=12, count_below=10, tolerance=0.01, **options
    )
    yield "xi without a region", whole.jackknife()[1]
    for los in ("endpoint", "bisector", "midpoint"):
        for order in (2, "exact"):
            options = {"poles": [0, 1, 2], "los": los, "order": order}
            if los != "bisector":  # one line of sight is enough for the norms and for tight fits
                options.update(norm=1, tolerance=0.01)
            yield (
                f"P {los} {order}",
                PairwiseFFTPower(one, second=two if order == 2 else None, **options),
            )
            options.update(
                {"data2": d2, "randoms2": r2} if (los, order) == ("bisector", "exact") else {}
            )
            yield (
                f"xi {los} {order}",
                PairwiseFFT2PCF(
                    "1d", d1, r1, [4, 10, 48, 70], COSMO, cellsize=12, count_below=10, **options
                ),
            )


if __name__ == "__main__":
    gc.freeze()  # as in conftest.py
    warnings.simplefilter("ignore")
    numbers = {}
    # In each round, the size of each rank's group. The groups of a round work at the same time.
    for sizes in ([1, 2, 2, 0], [3, 3, 3, 0], [4, 4, 4, 4]):
        size = sizes[WORLD.rank]
        comm = WORLD.Split(size)
        for name, result in measurements(comm) if size else ():
            for column in result.poles.variables if comm.rank == 0 else ():
                numbers[f"{size}/{name}/{column}"] = result.poles[column]
        finished = WORLD.Ibarrier()
        while not finished.Test():
            time.sleep(0.05)  # leave the cores to the ranks that work
    parts = WORLD.gather(numbers)
    if WORLD.rank == 0:
        np.savez(sys.argv[1], **{name: part[name] for part in parts for name in part})
