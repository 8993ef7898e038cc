"""Warning if the randoms that are subtracted from the data are not weighted as they should be."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..options.exceptions import warn
from .summary import CatalogSummary, Sample

_SIGMAS = 5
# Clustering moves the data's mean FKP weight from the randoms' by a percent or two.
_SAME_TOTAL = 0.05
_SAME_SPREAD = 0.1  # of the larger spread of the weights,
_LEAST_SPREAD = 0.005  # and of their mean: less than this changes no result


def _spread(sample: Sample) -> tuple[float, float]:
    """The standard deviation of a ``sample``'s weights over their mean size, and its noise."""
    scaled = sample.weight / abs(sample.weight).mean()
    squares = (scaled - scaled.mean()) ** 2
    spread = np.sqrt(squares.mean())
    return spread, squares.std() / np.sqrt(len(squares)) / (2 * spread or 1)


def check_totals(
    data: CatalogSummary, randoms: CatalogSummary, alpha: float, data_label: str, randoms_label: str
) -> None:
    """Warn if data less alpha times randoms is far from adding up to 0.

    Parameters
    ----------
    data, randoms : CatalogSummary
        With their full weights.
    alpha : float
        The ratio of their completeness weights, which leave out the FKP weights and any values.
    data_label, randoms_label : str
        Their names in messages.
    """
    expected = alpha * randoms.weight
    noise = np.hypot(*(_spread(each.sample)[0] / np.sqrt(each.count) for each in (data, randoms)))
    size = abs(data.sample.weight).mean() * (data.count - data.weightless)
    if expected and abs(data.weight - expected) > max(_SAME_TOTAL, _SIGMAS * noise) * size:
        warn(
            f"With FKP weights and values, the total weight of {data_label} is "
            f"{data.weight / expected:.3g} times what is subtracted for {randoms_label}. The field "
            "then has a mean, which is measured as false power on large scales. Give both "
            "catalogues the same FKP weights, from one n(z), and the same values."
        )


def _moments(sample: Sample, weighted: bool) -> NDArray:
    """The mean position and distance of a ``sample``, with its weights if ``weighted``."""
    places = np.column_stack([sample.position, np.linalg.norm(sample.position, axis=1)])
    return np.average(places, axis=0, weights=abs(sample.weight) if weighted else None)


def check_shifted(shifted: CatalogSummary, randoms: CatalogSummary, label: str) -> None:
    """Warn if some ``shifted`` randoms, under this ``label``, are not weighted as the ``randoms``.

    A displacement leaves the spread of the weights as it is.
    """
    samples = (shifted.sample, randoms.sample)
    spreads, noises = np.transpose([_spread(sample) for sample in samples])
    allowed = max(_SAME_SPREAD * spreads.max(), _LEAST_SPREAD, _SIGMAS * np.hypot(*noises))
    if np.ptp(spreads) <= allowed:
        return
    with_weights, without = (
        np.linalg.norm(_moments(samples[0], weighted) - _moments(samples[1], weighted))
        for weighted in (True, False)
    )
    if with_weights < without / 2:
        return  # one catalogue has in its density what the other has in its weights
    warn(
        f"The weights of {label} vary by {spreads[0]:.0%}, and those of the unshifted randoms by "
        f"{spreads[1]:.0%}. The shifted randoms are what is subtracted from the data, so any "
        "weight that they lack is measured as clustering. Give them all the randoms' weights."
    )
