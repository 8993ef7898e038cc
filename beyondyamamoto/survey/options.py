"""The options that both classes share, checked before any work starts."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..maths.series import series_weights
from ..maths.triangles import LINES_OF_SIGHT, Kernel
from .notices import ConvergenceWarning, warn

MAX_POLE = 12
MAX_ORDER = 8
# The largest truncation error that passes without a warning. The Poisson error is only a part of the statistical one.
CONVERGED = {"statistical error": 0.25, "Poisson error": 2.0}


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def number(name: str, value: Any, zero: bool = False) -> float:
    """``value`` as a float, if it is finite and above 0, or with ``zero`` at least 0."""
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf or not (value or zero):
        raise ValueError(f"{name}={value!r} must be a finite number {'of at least' if zero else 'above'} 0")
    return float(value)


def checked_poles(poles: Any) -> tuple[int, ...]:
    """The multipoles in increasing order."""
    given: list[Any] = [poles] if np.isscalar(poles) or poles is None else list(poles)
    if not given or not all(_is_integer(ell) and ell >= 0 for ell in given):
        raise ValueError(f"poles={poles!r} must be one or more integers of at least 0, such as [0, 2, 4]")
    if len(set(given)) < len(given):
        raise ValueError(f"poles={poles!r} repeats a multipole; give each once")
    if max(given) > MAX_POLE:
        raise ValueError(f"poles={poles!r} goes past {MAX_POLE}, the highest multipole verified; leave out the higher ones")
    return tuple(sorted(int(ell) for ell in given))


@dataclass(frozen=True)
class Method:
    """A line of sight and the way it is computed."""

    los: str
    order: int | str
    series: str
    tolerance: float

    def __post_init__(self) -> None:
        if not isinstance(self.los, str) or self.los not in LINES_OF_SIGHT:
            raise ValueError(f"los={self.los!r} is unknown; choose 'bisector', 'midpoint' or 'endpoint'")
        if not self.exact and not (_is_integer(self.order) and int(self.order) >= 0):
            raise ValueError(f"order={self.order!r} must be an integer of at least 0, or 'exact'")
        if not self.exact and int(self.order) > MAX_ORDER:
            raise ValueError(f"order={self.order} is past {MAX_ORDER}, the highest verified; use order='exact'")
        series_weights(self.series, 0)
        if not 1e-8 <= number("tolerance", self.tolerance) <= 0.1:
            raise ValueError(f"tolerance={self.tolerance} must lie between 1e-8 and 0.1")

    @property
    def exact(self) -> bool:
        return isinstance(self.order, str) and self.order == "exact"

    @property
    def truncated(self) -> bool:
        """Whether terms are left out. The endpoint has only one."""
        return not self.exact and self.los != "endpoint"

    @property
    def last(self) -> int:
        """The order of the last term."""
        return int(self.order) if self.truncated else 0

    def kernel(self, poles: tuple[int, ...]) -> Kernel:
        return Kernel(self.los, tuple(ell for ell in poles if ell), self.last if self.truncated else None)

    def weights(self, last: int | None = None) -> NDArray:
        """The weight of each term in the sum that stops at ``last``."""
        last = self.last if last is None else last
        weights = series_weights(self.series if self.los == "midpoint" else "taylor", last)
        return np.pad(weights, (0, self.last - last))

    def own_factors(self) -> NDArray:
        """What turns the Taylor terms into the ``terms`` that are reported: Euler numbers for the even series."""
        return self.weights() if self.series == "even" else np.ones(self.last + 1)

    def truncation(self, terms: NDArray, sigma: NDArray, name: str) -> dict[str, Any]:
        """attrs for the error of stopping the series, given terms (terms, poles, bins) and the statistical error.

        The estimate is a multiple of the change made by the last step. The terms of the widest pairs fall
        slowly, and the multiple is about what they add up to in a survey that surrounds the observer.
        """
        step = 2 + self.last % 2 if (self.los, self.series) == ("midpoint", "even") else 1
        if not self.truncated or not terms[:, np.isfinite(sigma)].any():
            change, worst = np.zeros(sigma.shape), 0.0
        elif self.last < step:
            change, worst = np.full(sigma.shape, np.nan), np.nan
        else:
            tail = self.last + 1 if self.los == "bisector" else 2
            change = tail * abs(np.tensordot(self.weights() - self.weights(self.last - step), terms, 1))
            worst = float(np.max(change / sigma, where=sigma > 0, initial=0))
        if not worst <= CONVERGED[name]:
            finding = f"may not have converged: its error is estimated at up to {worst:.2g} times the {name}"
            if np.isnan(worst):
                finding = "has too few terms to tell whether it has converged"
            remedy = "a higher order" if self.los == "bisector" or self.series == "hermite" else "series='hermite'"
            warn(f"The {self.los} series at order={self.order} {finding}. Use order='exact', which has no series, "
                 f"or try {remedy}.", ConvergenceWarning)  # fmt: skip
        return {"truncation_error": worst, "truncation_error_by_bin": change}

    def check_error(self, errors: NDArray, separations: NDArray, inner: float, outer: float) -> None:
        """Warn if L_l(mu) missed the tolerance at any separation, in a survey from ``inner`` to ``outer``."""
        if errors.max() <= self.tolerance:
            return
        missed = separations[errors > self.tolerance]
        worst = separations[errors.argmax()]
        smooth = self.los == "endpoint" or (self.los == "bisector" and inner < outer / 8)
        if errors.max() > 1e-6 and worst > max(2 * inner, outer / 4) and not smooth:
            cause = "pairs on nearly opposite sides of the observer, whose line of sight turns abruptly"
            remedy = "use los='bisector' with order='exact' and even poles, or measure each galactic cap on its own"
        elif errors.max() > 1e-6 and inner < outer / 8:
            cause = f"objects painted within {inner:.3g} Mpc/h of the observer, in a survey that reaches {outer:.4g}"
            remedy = f"cut the objects nearer than {outer / 6:.3g} Mpc/h"
        else:
            cause = "rounding, and multipoles that vary quickly across the survey"
            remedy = "use fewer poles or a thinner range of redshift, or for a correlation function raise count_below="
        warn(f"At separations from {missed.min():.3g} to {missed.max():.3g} Mpc/h, L_l(mu) has an error of up to "
             f"{errors.max():.1e}, above tolerance={self.tolerance:g}. The cause is {cause}. To meet the tolerance, "
             f"{remedy}. To accept the error, pass tolerance={min(1.5 * errors.max(), 0.1):.1g}.")  # fmt: skip
