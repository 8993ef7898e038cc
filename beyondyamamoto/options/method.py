"""A line of sight and the way it is computed: the options that both statistics share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Mapping

import numpy as np
from numpy.typing import NDArray

from ..maths.kernel import LegendreKernel
from ..maths.lines_of_sight import LineOfSight, line_of_sight_named
from ..maths.series import series_weights
from .checks import is_integer, positive
from .spelling import option

MAX_ORDER = 8  # the highest that is verified against pair sums
MIN_TOLERANCE = 1e-8
MAX_TOLERANCE = 0.1
DEFAULT_TOLERANCE = 1e-4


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

    @classmethod
    def of_result(cls, attrs: Mapping[str, Any]) -> Method:
        """The same for a result's ``attrs``, which name none if it is nbodykit's own."""
        yamamoto = {"los": "endpoint", "order": 0, "series": "hermite"}
        return cls.from_attrs({**yamamoto, "tolerance": DEFAULT_TOLERANCE, **attrs})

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
