"""The catalogues that the scripts measure: the Mr19 mock, and surveys with the shape of the
BOSS north cap.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, Dict

import Corrfunc
import numpy as np
from Corrfunc.io import read_catalog
from mpi4py import MPI
from nbodykit.lab import ArrayCatalog, cosmology
from numpy.typing import NDArray

COMM = MPI.COMM_WORLD
COSMO = cosmology.Planck15
RA = (110.0, 260.0)
DEC = (-2.0, 60.0)
REDSHIFT = (0.2, 0.5)
BOSS_MESH = [126, 230, 130]
BOSS_BINS: dict[str, Any] = {"kmin": 0.01, "kmax": 0.2501, "dk": 0.01}
NEAR, FAR = COSMO.comoving_distance(np.array(REDSHIFT))
BOSS_VOLUME = (
    np.radians(RA[1] - RA[0]) * np.diff(np.sin(np.radians(DEC)))[0] * (FAR**3 - NEAR**3) / 3
)
Columns = Dict[str, NDArray]


def say(*words: Any) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(*words, flush=True)


def kaiser(b: Any, f: Any) -> list[Any]:
    """P_0, P_2 and P_4 over the real-space spectrum, for a bias ``b`` and a growth rate ``f``."""
    return [b**2 + 2 * b * f / 3 + f**2 / 5, 4 * b * f / 3 + 4 * f**2 / 7, 8 * f**2 / 35]


def directions(ra: NDArray, dec: NDArray) -> NDArray:
    ra = np.radians(ra)
    dec = np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def sky_columns(position: NDArray) -> Columns:
    """RA, DEC and Redshift of positions."""
    (x, y, z) = position.T
    grid = np.linspace(0, 4, 40001)
    redshift = np.interp(np.sqrt(x**2 + y**2 + z**2), COSMO.comoving_distance(grid), grid)
    return {
        "RA": np.degrees(np.arctan2(y, x)) % 360,
        "DEC": np.degrees(np.arctan2(z, np.hypot(x, y))),
        "Redshift": redshift,
    }


def as_catalog(position: NDArray, nbar: float, sky: bool = False) -> Any:
    """This rank's positions as a catalogue with a constant n(z)."""
    return ArrayCatalog(
        {
            "Position": position,
            "NZ": np.full(len(position), nbar),
            **(sky_columns(position) if sky else {}),
        }
    )


def boss_points(count: int, seed: int) -> NDArray:
    """This rank's share of uniform points in the BOSS-like footprint, the same on any
    number of ranks.
    """
    blocks = np.array_split(np.arange(240), COMM.size)[COMM.rank]
    parts = [np.empty((0, 3))]
    for block in blocks:
        rng = np.random.default_rng([seed, block])
        size = count // 240
        dec = np.degrees(
            np.arcsin(rng.uniform(np.sin(np.radians(DEC[0])), np.sin(np.radians(DEC[1])), size))
        )
        parts.append(
            directions(rng.uniform(*RA, size), dec)
            * np.cbrt(rng.uniform(NEAR**3, FAR**3, (size, 1)))
        )
    return np.concatenate(parts)


def mr19() -> tuple[Any, Any]:
    """The galaxies and randoms of the LasDamas SDSS Mr19 mock, read from where Corrfunc
    installs them.
    """
    tables = []
    for name in ("mock", "randoms"):
        path = (
            Path(Corrfunc.__file__).parents[1] / f"mocks/tests/data/Mr19_{name}_northonly.rdcz.ff"
        )
        ra, dec, cz = (np.asarray(column, dtype=float) for column in read_catalog(str(path)))
        tables.append({"RA": ra, "DEC": dec, "Redshift": cz / 299792.458})
    # The sample is volume-limited. Its area is that of the equal-area pixels that hold randoms.
    filled = np.histogram2d(ra, np.sin(np.radians(dec)), (720, 230), [(0, 360), (-1, 1)])[0]
    area = 4 * np.pi / filled.size * len(ra) / np.median(filled[filled > 0])
    near, far = COSMO.comoving_distance(np.array([cz.min(), cz.max()]) / 299792.458)
    nbar = len(tables[0]["RA"]) / (area * (far**3 - near**3) / 3)
    for table in tables:
        table["Position"] = (
            directions(table["RA"], table["DEC"])
            * COSMO.comoving_distance(table["Redshift"])[:, None]
        )
        table["NZ"] = np.full(len(table["RA"]), nbar)
    data, randoms = (
        {name: np.array_split(values, COMM.size)[COMM.rank] for name, values in t.items()}
        for t in tables
    )
    return ArrayCatalog(data), ArrayCatalog(randoms)
