"""Recognising randoms that were given the redshifts of their data."""

from __future__ import annotations

import numpy as np

from .summary import CatalogSummary

_SAME_DISTANCE = 2e-7  # relatively: positions may have been kept in single precision
_TRIAL_RANDOMS = 20000
_SIGMAS = 5
_LEAST_SHARE = 0.03  # below which the constraint removes less than a matrix's own error


def shuffled_share(data: CatalogSummary, randoms: CatalogSummary) -> float:
    """The share of the ``randoms`` that have the very distance of one of the ``data``.

    It is below 1 if they also took redshifts from galaxies elsewhere, such as in the other cap.
    It is exactly 0, or 1, if it cannot be told from that.

    Some do so by chance, and all of them do if redshifts were rounded. But then a galaxy has other
    galaxies at its distance just as often. A shuffled random has one more: the one that it copies.
    """
    if data is randoms or not data.r_max - data.r_min > _SAME_DISTANCE * data.r_max:
        return 0.0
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
    if not excess > max(_LEAST_SHARE * sampled, _SIGMAS * error):
        return 0.0
    return float(excess / sampled) if sampled - excess > _SIGMAS * error else 1.0
