"""A line of sight and its series, which both statistics share, and the errors that they leave."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Mapping, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .checks import SINGLE_ROUNDING, is_integer, positive
from .maths.geometry import NEAR_OBSERVER
from .maths.kernel_fit import LegendreKernel
from .maths.lines_of_sight import LineOfSight, line_of_sight_named
from .maths.series import series_weights
from .messages import ConvergenceWarning, option, rounded_up, warn

MAX_ORDER = 8  # the highest that is verified against pair sums
MIN_TOLERANCE = 1e-8
MAX_TOLERANCE = 0.1
DEFAULT_TOLERANCE = 1e-4

NOISE_SIGMAS = 3  # an error that is noise is stated as this many standard deviations


@dataclass(frozen=True)
class Method:
    """The checked options ``los``, ``order``, ``series`` and ``tolerance``.

    Parameters
    ----------
    line_of_sight : LineOfSight
        What mu is measured from.
    order : int or 'exact'
        The last term of the series.
    series : {'hermite', 'taylor', 'even'}, default 'hermite'
        How the terms are summed, where the line of sight offers a choice.
    tolerance : float, default 1e-4
        The mean error allowed in L_l(mu) for one pair.
    """

    line_of_sight: LineOfSight
    order: int | str
    series: str = "hermite"
    tolerance: float = DEFAULT_TOLERANCE

    def __post_init__(self) -> None:
        if not self.exact and not (is_integer(self.order) and int(self.order) >= 0):
            raise ValueError(
                f"{option('order', self.order)} must be an integer of at least 0, or 'exact'"
            )
        if not self.exact and int(self.order) > MAX_ORDER:
            raise ValueError(
                f"{option('order', self.order)} is past {MAX_ORDER}, the highest verified; use "
                f"{option('order', 'exact')}"
            )
        series_weights(self.series, 0)  # refuses an unknown name
        if not MIN_TOLERANCE <= positive("tolerance", self.tolerance) <= MAX_TOLERANCE:
            raise ValueError(f"{option('tolerance', self.tolerance)} must lie between 1e-8 and 0.1")

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> Method:
        """The method that ``attrs`` names under the four options' keys."""
        line_of_sight = line_of_sight_named(attrs["los"])
        return cls(line_of_sight, attrs["order"], attrs["series"], attrs["tolerance"])

    def attrs(self) -> dict[str, Any]:
        """The four options, as the user gives them."""
        return {
            "los": self.line_of_sight.name,
            "order": self.order,
            "series": self.series,
            "tolerance": self.tolerance,
        }

    @property
    def exact(self) -> bool:
        """Whether the three-sides sums take the place of a series."""
        return isinstance(self.order, str) and self.order == "exact"

    @property
    def truncated(self) -> bool:
        """Whether terms are left out."""
        return not self.exact and self.line_of_sight.has_series

    @property
    def last_term(self) -> int:
        """The order of the last term. Without a series there is only term 0."""
        return int(self.order) if self.truncated else 0

    @property
    def parity_even(self) -> bool:
        """Whether the terms are summed as the paper's parity-even series."""
        return self.line_of_sight.series_used(self.series) == "even"

    def kernel(self, poles: tuple[int, ...]) -> LegendreKernel:
        """What to sum over pairs for ``poles``, of which the monopole is left out."""
        above_zero = tuple(ell for ell in poles if ell)
        order = self.last_term if self.truncated else None
        return LegendreKernel(self.line_of_sight, above_zero, order)

    def weights(self, stop_at: int | None = None) -> NDArray:
        """The weight of each Taylor term in the sum: (terms,).

        Parameters
        ----------
        stop_at : int, optional
            Give the weights of the series of this lower order, padded with zeros.
        """
        order = self.last_term if stop_at is None else stop_at
        weights = series_weights(self.line_of_sight.series_used(self.series), order)
        return np.pad(weights, (0, self.last_term - order))

    def reported_factors(self) -> NDArray:
        """What turns the Taylor terms into ``terms``: 1, or the even series' Euler numbers."""
        return self.weights() if self.parity_even else np.ones(self.last_term + 1)


@dataclass(frozen=True)
class Legendre:
    """L_l(mu) as a ``method`` has it, for some increasing ``poles``. A series gives its sum.

    A pair is given by the sides of its triangle with the observer, as arrays (n,) in Mpc/h: the
    distances ``r1`` and ``r2``, and the ``separation``.
    """

    method: Method
    poles: tuple[int, ...]

    @property
    def count(self) -> int:
        """The number of multipoles."""
        return len(self.poles)

    @property
    def symmetric(self) -> bool:
        """Whether swapping a pair's ends changes none of them."""
        return self.method.line_of_sight.symmetric and not any(ell % 2 for ell in self.poles)

    @cached_property
    def exact(self) -> Legendre:
        """The same with no series."""
        return Legendre(Method(self.method.line_of_sight, "exact"), self.poles)

    def terms(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """Each term of the series: (terms, poles, n)."""
        kernel = self.method.kernel(self.poles)
        terms = kernel.with_monopole(np.ones(len(r1)), kernel(r1, r2, separation))
        return terms[:, -self.count :]

    def __call__(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """The values: (poles, n)."""
        if not self.method.truncated:
            return self.method.line_of_sight.legendre(self.poles, r1, r2, separation)
        return np.tensordot(self.method.weights(), self.terms(r1, r2, separation), 1)

    def in_either_order(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """Their mean over both orders of a pair, which is what one tracer has."""
        values = self(r1, r2, separation)
        return values if self.symmetric else (values + self(r2, r1, separation)) / 2


class Yardstick(NamedTuple):
    """What a truncation error is measured against, and the most that passes without a warning."""

    name: str
    limit: float


STATISTICAL_ERROR = Yardstick("statistical error", 0.25)
POISSON_ERROR = Yardstick("Poisson error", 2.0)  # only a part of the statistical error


def truncation_attrs(
    method: Method, terms: NDArray, sigma: NDArray, least: Any = 0.0
) -> dict[str, Any]:
    """Estimate the error of stopping the series.

    The estimate is a multiple of the change made by the last step. The terms of the widest
    pairs fall slowly, and the multiple is about what they add up to in a survey that surrounds
    the observer. Where they dominate it is too small, and ``least`` takes its place.

    Parameters
    ----------
    method : Method
        The series.
    terms : ndarray, (terms, poles, bins)
        Its Taylor terms.
    sigma : ndarray, (poles, bins)
        The error to compare with. NaN where there is none.
    least : ndarray, (poles, bins), optional
        The error that `kernels.wide_pairs` predicts for this survey's own pairs.

    Returns
    -------
    dict
        ``truncation_error`` in units of ``sigma``, and ``truncation_error_by_bin`` in those
        of the terms.
    """
    last = method.last_term
    step = 2 + last % 2 if method.parity_even else 1
    if not method.truncated or not terms[:, np.isfinite(sigma)].any():
        error = np.zeros(sigma.shape)
        worst = 0.0
    elif last < step:
        error = np.full(sigma.shape, np.nan)
        worst = np.nan
    else:
        last_change = np.tensordot(method.weights() - method.weights(last - step), terms, 1)
        error = np.maximum(method.line_of_sight.tail_factor(last) * abs(last_change), least)
        worst = float(np.max(error / sigma, where=sigma > 0, initial=0))
    return {"truncation_error": worst, "truncation_error_by_bin": error}


def check_truncation(method: Method, worst: float, yardstick: Yardstick) -> None:
    """Warn if the ``worst`` error of a ``method``'s series, in a ``yardstick``, is not small."""
    if worst <= yardstick.limit:
        return
    if np.isnan(worst):
        finding = "has too few terms to tell whether it has converged"
    else:
        finding = (
            "may not have converged: its error is estimated at up to "
            f"{worst:.2g} times the {yardstick.name}"
        )
    remedy = method.line_of_sight.convergence_remedy(method.series)
    warn(
        f"The {method.line_of_sight.name} series at {option('order', method.order)} {finding}. "
        f"Use {option('order', 'exact')}, which has no series, or try {remedy}.",
        ConvergenceWarning,
    )


def check_kernel_error(
    method: Method,
    poles: tuple[int, ...],
    errors: NDArray,
    separations: NDArray,
    r_min: float,
    r_max: float,
) -> None:
    """Warn, with the likely cause, if L_l(mu) missed the tolerance at any separation.

    Parameters
    ----------
    method : Method
        The line of sight and the tolerance.
    poles : tuple of int
        The multipoles.
    errors, separations : ndarray, (n,)
        The mean error for one pair, at separations in Mpc/h.
    r_min, r_max : float
        The survey's range of distance in Mpc/h.
    """
    largest = errors.max()
    if largest <= method.tolerance:
        return
    reaches_observer = r_min < NEAR_OBSERVER * r_max
    at_wide_angle = separations[errors.argmax()] > max(2 * r_min, 2 * NEAR_OBSERVER * r_max)
    turns_abruptly = at_wide_angle and method.line_of_sight.turns_abruptly(reaches_observer)
    if largest > SINGLE_ROUNDING and turns_abruptly:
        cause = "pairs on nearly opposite sides of the observer, whose line of sight turns abruptly"
        # The exact bisector has no error at any angle in its even multipoles.
        changes = {
            option("los", "bisector"): method.line_of_sight.name != "bisector",
            option("order", "exact"): not method.exact,
            "only even poles": any(ell % 2 for ell in poles),
        }
        needed = " with ".join(change for change in changes if changes[change])
        remedy = "measure narrower parts of the sky, such as each galactic cap, and join them"
        remedy = f"use {needed}, or {remedy}" if needed else remedy
    elif largest > SINGLE_ROUNDING and reaches_observer:
        cause = (
            f"objects painted within {r_min:.3g} Mpc/h of the observer, "
            f"in a survey that reaches {r_max:.4g}"
        )
        remedy = f"cut the objects nearer than {4 / 3 * NEAR_OBSERVER * r_max:.3g} Mpc/h"
    else:
        cause = "rounding, and multipoles that vary quickly across the survey"
        remedy = (
            "use fewer poles or a thinner range of redshift, "
            f"or for a correlation function raise {option('count_below')}"
        )
    suggested = min(rounded_up(1.5 * largest, 1), MAX_TOLERANCE)  # with some room to spare
    accepted = f" To accept the error, pass {option('tolerance', suggested, 'g')}."
    missed = separations[errors > method.tolerance]
    warn(
        f"At separations from {missed.min():.3g} to {missed.max():.3g} Mpc/h, L_l(mu) has an "
        f"error of up to {largest:.1e}, above {option('tolerance', method.tolerance, 'g')}. The "
        f"cause is {cause}. To meet the tolerance, {remedy}."
        + (accepted if largest <= MAX_TOLERANCE else "")
    )
