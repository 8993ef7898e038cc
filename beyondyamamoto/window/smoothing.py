"""From a histogram of pairs to smooth functions of the separation, down to 0."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.interpolate import BSpline

from ..survey.overlap import Overlap
from ..survey.selection import Randoms

_CUBIC = 3
_KNOT_GROWTH = 0.2  # each interval is this share of its separation,
_LEAST_INTERVALS = 50  # or the survey's diameter over this if that is less
# Evenly spread randoms, such as a Halton sequence, keep their distance. That hole is no part
# of the survey's shape, so if it is found, the fit leaves it out. Lengths are in mean spacings.
_HOLE_TEST_RADIUS = 0.5
_HOLE_TEST_SHARE = 0.75  # of the pairs that Poisson points would have
_HOLE_RADIUS = 2.0
_HOLE_SHARPNESS = 8
_FIRST_KNOT_BEYOND_HOLE = 5.0


class PairHistogram(NamedTuple):
    """Sums over pairs in narrow steps of separation.

    Attributes
    ----------
    separation, volume : ndarray, (steps,)
        Of each step's shell.
    exposure : ndarray, (steps,)
        How many pairs, at any separation, it was drawn from.
    sums : ndarray, (steps, poles, shapes)
        As shares of all the pairs.
    """

    separation: NDArray
    volume: NDArray
    exposure: NDArray
    sums: NDArray


def smooth_density(
    histogram: PairHistogram,
    closest: Overlap,
    shortest: float,
    diameter: float,
    spacing: float,
) -> BSpline:
    """The least-squares cubic spline through the sums per unit volume.

    Up to its first knot, within which the overlap found the density of pairs to be straight, it
    is a parabola. That carries it to 0, where there are no pairs to measure it by.

    Parameters
    ----------
    histogram : PairHistogram
        The sums.
    closest : Overlap
        Their density at separation 0.
    shortest : float
        A first knot for randoms that do not overlap, in Mpc/h.
    diameter : float
        The last knot, in Mpc/h.
    spacing : float
        From `spacing_if_even`.
    """
    weight = histogram.volume * histogram.exposure
    first_knot = closest.radius if closest.uncertainty < 1 else shortest / 2
    if spacing:
        beyond_hole = (histogram.separation / (_HOLE_RADIUS * spacing)) ** _HOLE_SHARPNESS
        weight = weight * beyond_hole / (1 + beyond_hole)
        first_knot = max(first_knot, _FIRST_KNOT_BEYOND_HOLE * spacing)

    knots = [0.0, min(first_knot, diameter / 2)]
    while knots[-1] < diameter:
        knots.append(knots[-1] + min(_KNOT_GROWTH * knots[-1], diameter / _LEAST_INTERVALS))
    padded = np.pad([*knots[:-2], diameter], _CUBIC, mode="edge")
    basis = BSpline(padded, np.eye(len(padded) - _CUBIC - 1), _CUBIC)
    starts_as_parabola = scipy.linalg.null_space(basis([0.0], nu=_CUBIC))

    root_weight = np.sqrt(weight)[:, None]
    density = histogram.sums.reshape(len(weight), -1) / histogram.volume[:, None]
    design = root_weight * basis(histogram.separation) @ starts_as_parabola
    solution, *_ = np.linalg.lstsq(design, root_weight * density, rcond=None)
    coefficients = (starts_as_parabola @ solution).reshape(-1, *histogram.sums.shape[1:])
    return BSpline(padded, coefficients, _CUBIC)


def spacing_if_even(
    histogram: PairHistogram, ends: tuple[Randoms, Randoms], closest: Overlap
) -> float:
    """The mean spacing of the randoms at some ``ends`` if they lack close pairs, or else 0.

    ``histogram`` and ``closest`` are as for `smooth_density`.
    """
    first, second = (end.summary for end in ends)
    if not closest.uncertainty < 1:
        return 0.0
    density = closest.value / first.weight / second.weight
    spacing = float(np.cbrt(1 / (density * max(first.count, second.count))))
    close = histogram.separation < _HOLE_TEST_RADIUS * spacing
    expected = density * histogram.volume[close].sum()
    return spacing if histogram.sums[close, 0, 0].sum() < _HOLE_TEST_SHARE * expected else 0.0
