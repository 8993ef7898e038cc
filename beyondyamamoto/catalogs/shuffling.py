"""Recognising randoms that were given the redshifts of their data."""

from __future__ import annotations

import numpy as np

from .summary import CatalogSummary

_SAME_DISTANCE = 2e-7  # relatively: positions may have been kept in single precision
_TRIAL_RANDOMS = 20000
_SIGMAS = 5


def repeats_distances(data: CatalogSummary, randoms: CatalogSummary) -> bool:
    """Whether most of the ``randoms`` lie at the very distance of one of the ``data``.

    Some do so by chance, and all of them do if redshifts were rounded. But then a galaxy has other
    galaxies at its distance just as often. A shuffled random has one more: the one that it copies.
    """
    if data is randoms or not data.r_max - data.r_min > _SAME_DISTANCE * data.r_max:
        return False
    galaxies = np.sort(np.linalg.norm(data.sample.position, axis=1))
    trial = np.sort(np.linalg.norm(randoms.sample.thinned(_TRIAL_RANDOMS).position, axis=1))
    at_randoms, at_galaxies = (
        np.searchsorted(galaxies, r * (1 + _SAME_DISTANCE))
        - np.searchsorted(galaxies, r * (1 - _SAME_DISTANCE))
        for r in (trial, galaxies)
    )
    excess = at_randoms.mean() - (at_galaxies.mean() - 1)
    error = np.sqrt(at_randoms.var() / len(trial) + 2 * at_galaxies.var() / len(galaxies))
    sampled = len(galaxies) / (data.count - data.weightless)  # how often the original is at hand
    return bool(excess > max(sampled / 2, _SIGMAS * error))
