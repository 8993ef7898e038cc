"""Seeded lognormal mocks of the BOSS north cap at 0.2 < z < 0.5. They are not the Patchy mocks."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from inputs import BOSS_VOLUME, COSMO, DEC, FAR, NEAR, RA, as_catalog, boss_points, directions
from nbodykit.lab import LogNormalCatalog, cosmology
from numpy.typing import NDArray

NBAR = 480_000 / BOSS_VOLUME
_CORNER = np.array([-1360.0, -1360, -100])
_SIDE = 2720.0  # a cube that holds the footprint twice along x and along z
_OUTWARDS = directions(np.array([185.0]), np.array([29.0]))[0]  # the middle of the footprint


@lru_cache(maxsize=1)
def _cube(seed: int) -> list[NDArray]:
    power = cosmology.LinearPower(COSMO, 0.38, transfer="EisensteinHu")
    box = LogNormalCatalog(power, NBAR, BoxSize=_SIDE, Nmesh=256, bias=2.0, seed=seed + 1)
    return list(box.compute(box["Position"], box["VelocityOffset"]))


def galaxies(number: int, shift: float = 0.0) -> Any:
    """Galaxies of bias 2 at z = 0.38, each displaced along its own line of sight.

    The survey is moved ``shift`` Mpc/h further out. Each cube gives four mocks that do not overlap.
    """
    position, offset = _cube(number // 4)
    position = (position + np.array([number % 2, 0, number // 2 % 2]) * _SIDE / 2) % _SIDE + _CORNER
    sight = position + shift * _OUTWARDS
    position += sight * ((offset * sight).sum(axis=1) / (sight**2).sum(axis=1))[:, None]
    r = np.linalg.norm(position, axis=1)
    ra = np.degrees(np.arctan2(position[:, 1], position[:, 0])) % 360
    dec = np.degrees(np.arcsin(position[:, 2] / r))
    inside = (NEAR < r) & (r < FAR) & (RA[0] < ra) & (ra < RA[1]) & (DEC[0] < dec) & (dec < DEC[1])
    return as_catalog(position[inside] + shift * _OUTWARDS, NBAR, sky=True)


def randoms(count: int, shift: float = 0.0) -> Any:
    return as_catalog(boss_points(count, 0) + shift * _OUTWARDS, NBAR, sky=True)
