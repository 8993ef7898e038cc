"""Small seeded surveys for the tests."""

from pathlib import Path

import Corrfunc
import nbodykit
import numpy as np
from Corrfunc.io import read_catalog
from mpi4py import MPI
from nbodykit.lab import ArrayCatalog, cosmology
from scipy.interpolate import CubicSpline
from scipy.linalg import eigvalsh
from scipy.stats import qmc

from beyondyamamoto.lab import FKPCatalog

COSMO = cosmology.Planck15
WORLD = MPI.COMM_WORLD
_REDSHIFTS = np.linspace(0, 1, 4001)
_redshift_at = CubicSpline(COSMO.comoving_distance(_REDSHIFTS), _REDSHIFTS)


def catalog(comm=WORLD, **columns):
    """The rows dealt out in uneven blocks. With three ranks or more, rank 1 gets none."""
    size = len(next(iter(columns.values())))
    shares = np.cumsum(
        [0] + [0 if rank == 1 and comm.size > 2 else rank + 1 for rank in range(comm.size)]
    )
    start, stop = shares[comm.rank : comm.rank + 2] * size // shares[-1]
    return ArrayCatalog(
        {name: np.asarray(values)[start:stop] for name, values in columns.items()}, comm=comm
    )


def cone(seed, count, near, far, degrees):
    """Uniform points in a cone that is ``degrees`` wide, about a skew axis, and weights."""
    rng = np.random.default_rng(seed)
    r = np.cbrt(rng.uniform(near**3, far**3, count))
    z = rng.uniform(np.cos(np.radians(degrees / 2)), 1, count)
    phi = rng.uniform(0, 2 * np.pi, count)
    turn = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3
    position = (
        np.column_stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z])
        @ turn.T
    )
    return r[:, None] * position, rng.uniform(0.5, 1.5, count)


def snapped(points, cell, anchor):
    return anchor + np.round((points[0] - anchor) / cell) * cell, points[1]


def minus(data, randoms):
    """Data minus alpha randoms, as one set of points."""
    return np.vstack([data[0], randoms[0]]), np.append(
        data[1], -data[1].sum() / randoms[1].sum() * randoms[1]
    )


def fkp(data, randoms, comm=WORLD, nbar=1e-3):
    return FKPCatalog(
        *(catalog(comm, Position=p, Weight=w, NZ=np.full(len(w), nbar)) for p, w in (data, randoms))
    )


def sky_columns(points):
    """RA, DEC, Redshift and Weight of (positions, weights)."""
    (x, y, z) = points[0].T
    r = np.linalg.norm(points[0], axis=1)
    redshift = _redshift_at(r).clip(0)
    ra = np.degrees(np.arctan2(y, x)) % 360
    dec = np.degrees(np.arctan2(z, np.hypot(x, y)))
    return {"RA": ra, "DEC": dec, "Redshift": redshift, "Weight": points[1]}


def sky(points, comm=WORLD):
    return catalog(comm, **sky_columns(points))


def mr19(name):
    """RA, DEC and Redshift of the 'mock' or the 'randoms' that Corrfunc installs."""
    path = Path(Corrfunc.__file__).parents[1] / f"mocks/tests/data/Mr19_{name}_northonly.rdcz.ff"
    ra, dec, cz = (np.asarray(column, dtype=float) for column in read_catalog(str(path)))
    return {"RA": ra, "DEC": dec, "Redshift": cz / 299792.458}


def positions(columns):
    ra = np.radians(columns["RA"])
    dec = np.radians(columns["DEC"])
    direction = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return COSMO.comoving_distance(columns["Redshift"])[:, None] * direction


def assert_close(actual, expected, tolerance, scale=None):
    """Equal to within ``tolerance`` times ``scale``, which is by default the largest
    expected value.
    """
    scale = np.nanmax(np.abs(expected)) if scale is None else scale
    # Over a scale of NaN or 0 both sides would be NaN, and equal. Only an empty bin may have one.
    is_number = np.isfinite(expected)
    assert np.any(is_number), "nothing but NaN is expected"
    assert np.all(~is_number | (np.isfinite(scale) & (np.abs(scale) > 0))), f"the scale is {scale}"
    scale = np.where(is_number, scale, 1)
    np.testing.assert_allclose(
        np.asarray(actual) / scale, np.asarray(expected) / scale, rtol=0, atol=tolerance
    )


def assert_covariance(found, expected):
    """Each error bar to 3%, each correlation to 0.03, and the variance of what a fit leans on."""
    errors, own = np.sqrt(np.diag(expected)), np.sqrt(np.diag(found))
    assert_close(own, errors, 0.03, errors)
    correlations = expected / np.outer(errors, errors)
    assert_close(found / np.outer(own, own), correlations, 0.03, 1)
    # Any R R^T is symmetric and positive. But a combination of bins that has too little variance
    # would rule chi^2, so each must have its own, down to the noise of the correlations.
    floor = 0.03 * np.eye(len(errors))
    ratios = eigvalsh(found / np.outer(errors, errors) + floor, correlations + floor)
    assert ratios.min() > 0.75 and ratios.max() < 1 / 0.75, ratios


def block(seed, count, ra=(150, 190), dec=(0, 30), r=(300, 600), even=False):
    """Uniform points of weight 1 in a block of sky. ``even`` spreads them with little noise."""
    if even:
        u = qmc.Sobol(3, seed=seed).random_base2(int(np.ceil(np.log2(count))))[:count]
    else:
        u = np.random.default_rng(seed).random((count, 3))
    low, high = np.array([np.radians(ra), np.sin(np.radians(dec)), np.power(r, 3.0)]).T
    phi, z, cube = (low + u * (high - low)).T
    across = np.sqrt(1 - z**2)
    direction = np.column_stack([across * np.cos(phi), across * np.sin(phi), z])
    return np.cbrt(cube)[:, None] * direction, np.ones(count)


def block_volume(ra=(150, 190), dec=(0, 30), r=(300, 600)):
    return np.ptp(np.radians(ra)) * np.ptp(np.sin(np.radians(dec))) * (r[1] ** 3 - r[0] ** 3) / 3


def together(*sets):
    """Several (positions, weights) as one."""
    return tuple(np.concatenate(parts) for parts in zip(*sets))


def subset(points, keep):
    return points[0][keep], points[1][keep]


def trusted(attrs):
    """nbodykit's attrs, less the sums of squares that release 0.3.15 fills with the plain sums."""
    wrong = ("W2",) if nbodykit.__version__ == "0.3.15" else ()
    return {name: value for name, value in attrs.items() if not name.endswith(wrong)}
