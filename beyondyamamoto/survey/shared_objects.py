"""The objects that two catalogues have in common, which give a cross spectrum shot noise."""

from __future__ import annotations

from typing import Iterable

import numpy as np
from numpy.typing import NDArray

from ..maths.points import Points
from ..parallel.collective import Comm, send_to
from .summary import CatalogSummary, position_keys


def may_share_objects(first: CatalogSummary, second: CatalogSummary) -> bool:
    """Whether the samples of ``first`` and ``second`` show any.

    A sample is a whole catalogue, or so large that a share it misses is negligible.
    """
    return bool(np.isin(first.sample.key, second.sample.key).any())


def shared_weight(comm: Comm, first: Iterable[Points], second: Iterable[Points]) -> float:
    """The sum of w1 w2 over the objects whose positions are equal in single precision.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks, which all take part.
    first, second : iterable of Points
        This rank's chunks of each catalogue.
    """
    keys1, weights1 = _by_key(comm, first)
    keys2, weights2 = _by_key(comm, second)
    _, in_first, in_second = np.intersect1d(keys1, keys2, assume_unique=True, return_indices=True)
    return comm.allreduce(float(weights1[in_first] @ weights2[in_second]))


def _by_key(comm: Comm, chunks: Iterable[Points]) -> tuple[NDArray, NDArray]:
    """The distinct keys that fall to this rank, and the total weight at each."""
    keys = []
    weights = []
    for points in chunks:
        chunk_keys = position_keys(points.position)
        owners = (chunk_keys % np.uint64(comm.size)).astype(int)
        keys.append(send_to(comm, chunk_keys, owners))
        weights.append(send_to(comm, points.weight, owners))
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    return distinct, np.bincount(places, np.concatenate(weights), len(distinct))
