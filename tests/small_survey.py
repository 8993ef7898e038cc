"""One small survey, and both statistics of it with any column or option changed."""

import numpy as np
import pytest
from nbodykit.lab import FKPCatalog
from surveys import COSMO, catalog, cone, sky_columns

from beyondyamamoto import PairwiseFFT2PCF, PairwiseFFTPower

BOX = {"Nmesh": 16, "BoxSize": 330, "BoxCenter": [160, -80, 160]}


def table(seed, count):
    """Columns that any numeric dtype holds exactly."""
    position = np.round(cone(seed, count, 200, 280, 50)[0])
    columns = {
        name: values.astype("f4").astype(float)
        for name, values in sky_columns((position, position[:, 0])).items()
    }
    return {
        **columns,
        "Position": position,
        "Weight": np.arange(count) % 3 + 1.0,
        "NZ": np.full(count, 2.0**-10),
    }


DATA = table(0, 300)
RANDOMS = table(1, 1500)


def power(data=DATA, randoms=RANDOMS, mesh=(), **options):
    mesh = FKPCatalog(catalog(**data), catalog(**randoms)).to_mesh(**{**BOX, **dict(mesh)})
    return PairwiseFFTPower(mesh, **{"poles": [0, 2], "kmin": 0.02, **options})


def correlation(data=DATA, randoms=RANDOMS, **options):
    options = {
        "mode": "1d",
        "edges": [20, 48, 70],
        "cosmo": COSMO,
        "cellsize": 12,
        "tolerance": 0.01,
        "poles": [0, 2],
        **options,
    }
    return PairwiseFFT2PCF(data1=catalog(**data), randoms1=catalog(**randoms), **options)


def quadrupole(result):
    return result.poles["power_2" if "power_2" in result.poles else "corr_2"]


both = pytest.mark.parametrize("measure", [power, correlation])


def spoiled(columns, name, value):
    values = columns[name].copy()
    values[-1] = value  # on the last rank only
    return {**columns, name: values}
