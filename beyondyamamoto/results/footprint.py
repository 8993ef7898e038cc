"""Whether two results are of one volume, from the directions of a few of their randoms."""

from __future__ import annotations

import base64

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from .record import Inputs

FOOTPRINT_OBJECTS = 200  # which give the share of a footprint that lies in another to 7%
_PACKED = np.dtype("<i2")  # which holds a direction to 6 arcseconds
_MOSTLY = 0.7  # of a footprint, or of a range of distance: neighbours that only touch have less
_COARSEST = 4  # times a footprint's own spacing: a sparser sample cannot tell inside from beside


def packed_directions(position: NDArray) -> str:
    """The directions of some objects at a ``position`` (n, 3), as a short text."""
    length = np.linalg.norm(position, axis=1, keepdims=True)
    scaled = position / np.where(length > 0, length, 1) * np.iinfo(_PACKED).max
    return base64.b64encode(np.rint(scaled).astype(_PACKED).tobytes()).decode()


def _unpacked(text: str) -> NDArray:
    return np.frombuffer(base64.b64decode(text), _PACKED).reshape(-1, 3).astype(float)


def share_one_volume(first: Inputs, second: Inputs) -> bool:
    """Whether the randoms of the ``first`` or of the ``second`` lie mostly among the other's."""
    if not (first.footprint and second.footprint and first.distances and second.distances):
        return False
    near, far = np.transpose([first.distances, second.distances])
    if far.min() - near.max() <= _MOSTLY * (far - near).min():
        return False
    samples = [_unpacked(each.footprint or "") for each in (first, second)]
    if min(map(len, samples)) < FOOTPRINT_OBJECTS:
        return False
    spacings = [np.median(np.sort(cdist(each, each), axis=1)[:, 1]) for each in samples]
    between = cdist(*samples)
    for own, other in [(0, 1), (1, 0)]:
        # Half of the directions inside a footprint are within its median spacing of one of its own.
        inside = 2 * np.mean(between.min(axis=other) <= spacings[other])
        if inside > _MOSTLY and spacings[other] <= _COARSEST * spacings[own]:
            return True
    return False
