"""Checks of single arguments. An error names the argument, its value and the remedy."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .messages import named, option

NEGLIGIBLE = 1e-13  # a coefficient or a share below this is 0, but for the rounding of one sum
LIGHT_SPEED = 299_792.458  # km/s
ROUNDING = 1e-9  # a share by which numbers that were meant to be equal may differ
SINGLE_ROUNDING = 1e-6  # the same, for numbers that may have been kept in single precision
NOTICEABLE = 0.01  # a share of a result, or of its shot noise, that is worth a warning
LEFT_OUT = 0.1  # the share of a window that may lie beyond a theory's bins without a warning
MATRIX_ERROR = 0.003  # of the monopole, to which the tests hold a matrix
LEAST_OBJECTS = 30  # with fewer, no check that rests on their statistics is made
SIGNIFICANT = 5  # standard deviations: a warning that rests on a count needs so many
USUAL_POLES = (0, 2, 4)
MAX_POLE = 40  # the highest that is verified against pair sums
MAX_BINS = 50_000  # a matrix of a large survey then takes several GB


def is_integer(value: Any) -> bool:
    """Whether ``value`` is an integer and not a boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_real(value: Any) -> bool:
    return isinstance(value[()] if isinstance(value, np.ndarray) else value, Real)


def positive(name: str, value: Any) -> float:
    """The ``value`` of the argument ``name`` as a float, if it is finite and above 0."""
    if not _is_real(value) or not 0 < float(value) < np.inf:
        raise ValueError(f"{option(name, value)} must be a finite number above 0")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    """The ``value`` of the argument ``name`` as a float, if it is finite and at least 0."""
    if not _is_real(value) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{option(name, value)} must be a finite number of at least 0")
    return float(value)


def checked_poles(poles: Any) -> tuple[int, ...]:
    """The user's ``poles`` in increasing order."""
    return tuple(sorted(ordered_poles(poles)))


def ordered_poles(poles: Any) -> tuple[int, ...]:
    """The multipoles in the order in which they were given.

    Parameters
    ----------
    poles : int or iterable of int
        What the user gave.
    """
    given: list[Any] = [poles] if np.isscalar(poles) or poles is None else list(poles)
    if not given or not all(is_integer(ell) and ell >= 0 for ell in given):
        raise ValueError(
            f"{option('poles', poles)} must be one or more integers of at least 0, such as [0, 2, "
            "4]"
        )
    if len(set(given)) < len(given):
        raise ValueError(f"{option('poles', poles)} repeats a multipole; give each once")
    if max(given) > MAX_POLE:
        raise ValueError(
            f"{option('poles', poles)} goes past {MAX_POLE}, the highest multipole verified; "
            "leave out the higher ones"
        )
    return tuple(map(int, sorted(given) if isinstance(poles, (set, frozenset)) else given))


def checked_edges(name: str, edges: Any) -> NDArray:
    """The bin ``edges`` in the argument ``name``, as a new array."""
    try:
        values = np.array(edges, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    shaped = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not (shaped and values[0] >= 0 and np.all(np.diff(values) > 0)):
        raise ValueError(
            f"{option(name, edges)} must be two or more finite numbers, at least 0 and increasing"
        )
    return values


def check_bin_count(count: float, source: str) -> None:
    """Refuse a ``count`` of bins that is too great. ``source`` names the options that give it."""
    if count > MAX_BINS:
        raise ValueError(
            f"{source} would make {count:.3g} bins, and the most is {MAX_BINS}. Bins much "
            "narrower than the survey can resolve add nothing: use wider ones, or ones that widen"
        )


def checked_theory_edges(k_edges: Any) -> NDArray:
    """The edges ``k_edges`` of a matrix's columns, as a new array."""
    edges = checked_edges("k_edges", k_edges)
    check_bin_count(len(edges) - 1, named("k_edges"))
    return edges


def checked_theta_cut(value: Any) -> float | None:
    """The ``value`` of the option theta_cut in degrees, or None if it cuts nothing."""
    if value is None:
        return None
    if isinstance(value, bool) or not _is_real(value) or not 0 <= float(value) < np.degrees(np.pi):
        raise ValueError(
            f"{option('theta_cut', value)} must be an angle in degrees, from 0 to below 180; "
            "DESI's is 0.05"
        )
    return float(value) or None
