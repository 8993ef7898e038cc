"""The density of a survey's pairs, as weighted triangles.

A pair makes a triangle with the observer, whose sides are r1, r2 and the separation Delta. An
estimator's weight K and a theory's xi depend on nothing else. So the expected measurement::

    sum over pairs of w1 w2 K(r1, r2, Delta) xi(r1, r2, Delta)

needs only the weight that the randoms give to each triangle. That is measured once. It changes
slowly with Delta, where K and xi may oscillate, so the sum over the triangles at one separation is
done first, and is then smoothed in Delta.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline, make_interp_spline

from ..accuracy import Accuracy
from ..checks import ROUNDING
from ..messages import progress
from ..pairs.on_sky import chord_of
from ..pairs.samples import PairForecast, PairSample
from ..parallel.collective import Comm
from ..survey.catalog import remembered
from ..survey.selection import Selection
from ..survey.summary import CatalogSummary
from .close_pairs import close_triangles
from .sampling import (
    Triangles,
    closest_pairs,
    sampled_steps,
    smoothing_spline,
    spacing_if_even,
    step_edges,
)

if TYPE_CHECKING:
    from ..kernels.kernel import Kernel
    from ..theory.multipoles import Theory


@dataclass(frozen=True, eq=False)
class PairDensity:
    """The share of all pairs, per unit volume of separation, in each of many triangles.

    Parameters
    ----------
    first, second : Selection
        At the two ends of a pair.
    separations : ndarray, (steps,)
        In Mpc/h.
    triangles : list of Triangles
        Those at about each of the ``separations``.
    smoothing : BSpline
        At any separation, the weight of each step: (steps,).
    spacing : float
        That of the randoms in Mpc/h, if they are spread more evenly than by chance. Otherwise 0.
    octaves : list of float, optional
        The edges of the ranges of separation in which pairs were sampled.
    """

    first: Selection
    second: Selection
    separations: NDArray
    triangles: list[Triangles]
    smoothing: BSpline
    spacing: float
    octaves: Sequence[float] = ()
    kept: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, comm: Comm, first: Selection, second: Selection, accuracy: Accuracy) -> PairDensity:
        """Sample the pairs between the selections ``first`` and ``second``. Collective.

        The ranks of ``comm`` share them, and ``accuracy`` says how many there are.
        """
        forecast = PairForecast(first.objects, second.objects)
        diameter = survey_diameter(first, second)
        # Each octave has a sample of its own. In the last, down to 0, every pair is taken.
        tops = [diameter]
        while forecast.share(tops[-1]) * forecast.all_pairs() > 2 * accuracy.pairs:
            tops.append(tops[-1] / 2)
        octaves = [ROUNDING * diameter, *reversed(tops)]
        steps = []
        for low, high in progress(comm, "pairs of randoms", zip(octaves, octaves[1:])):
            sample = PairSample(forecast, low, high, accuracy.pairs)
            edges = step_edges(low, high, diameter, accuracy.knot_growth)
            steps += sampled_steps(comm, sample, edges, accuracy.cells)

        closest = closest_pairs(comm, first, second, accuracy)
        spacing = spacing_if_even(steps, first, second, closest)
        smoothing = smoothing_spline(
            steps, closest, tops[-1], diameter, spacing, accuracy.knot_growth
        )
        separations = np.array([step.separation for step in steps])
        triangles = [step.triangles for step in steps]
        return cls(first, second, separations, triangles, smoothing, spacing, octaves)

    def within(self, comm: Comm, degrees: float, accuracy: Accuracy) -> PairDensity:
        """The density of the pairs that are closer on the sky than so many ``degrees``.

        ``comm`` and ``accuracy`` are as for `of`. Collective.
        """
        ends = (self.first, self.second)
        separations, triangles = close_triangles(
            comm, *ends, chord_of(degrees), self.spacing > 0, accuracy
        )
        smoothing = make_interp_spline(np.append(0, separations[1:]), np.eye(len(separations)))
        return PairDensity(*ends, separations, triangles, smoothing, self.spacing)

    @property
    def knots(self) -> NDArray:
        """Separations from 0 to beyond the longest pair, between which the density is smooth."""
        return np.unique(self.smoothing.t)

    def means(self, left: Any = None, right: Any = None) -> BSpline:
        """The density times the pairs' mean of some products, as a function of the separation.

        ``left`` and ``right`` each give some functions of a triangle, as `Legendre` does, or by
        default the one function 1. At each separation, the result is an array (left, right).
        """

        def summed(triangles: Triangles) -> NDArray:
            one = np.ones((1, len(triangles.weight)))
            rows, columns = (each(*triangles.sides) if each else one for each in (left, right))
            return rows * triangles.weight @ columns.T

        def make() -> BSpline:
            by_step = list(map(summed, self.triangles))
            return BSpline(
                self.smoothing.t, np.tensordot(self.smoothing.c, by_step, 1), self.smoothing.k
            )

        return remembered(self.kept, (left, right), make)

    def integrate(self, kernel: Kernel, theory: Theory) -> NDArray:
        """The mean over all pairs of a ``kernel`` times the xi of a ``theory``. Collective.

        After the theory's own bins comes one in which xi_t is 1 at every separation.

        Returns
        -------
        ndarray, (rows of the kernel, shapes of the theory, bins of the theory + 1)
        """
        rule = kernel.rule(self.knots, theory.steps)
        pairs = self.means(kernel.legendre, theory.shapes)(rule.separations)
        radial = kernel.mean_radial(rule.separations) * rule.volumes[:, None]
        oriented = kernel.beyond_triangles(self, theory.shapes, rule.separations)
        sums = []
        for shape, xi in enumerate(kernel.seen(theory).radial(rule, self)):
            integrand = radial * pairs[:, kernel.pole_of_row, shape]
            sums.append((integrand + rule.volumes[:, None] * oriented(shape)).T @ with_constant(xi))
        return np.stack(sums, axis=1)

    def triangles_at(self, separation: float) -> Triangles:
        """Those of the nearest step that has many, moved to this very ``separation`` in Mpc/h."""
        sizes = np.array([len(each.weight) for each in self.triangles])
        usable = np.flatnonzero(sizes >= np.median(sizes[sizes > 0]) / 4)
        nearest = usable[abs(np.log(self.separations[usable] / separation)).argmin()]
        r1, r2, old, weight = self.triangles[nearest]
        # The mean distance and the angle stay as they are, as far as the survey's depth allows.
        middle, half = np.maximum(r1 + r2, separation) / 2, (r2 - r1) * separation / old / 2
        r1 = (middle - half).clip(self.first.summary.r_min + ROUNDING, self.first.summary.r_max)
        r2 = (middle + half).clip(self.second.summary.r_min + ROUNDING, self.second.summary.r_max)
        return Triangles(r1, r2, np.clip(separation, abs(r2 - r1), r1 + r2), weight)


def survey_diameter(*selections: Selection) -> float:
    """A separation in Mpc/h that no pair among some ``selections`` exceeds."""
    both = reduce(CatalogSummary.merged, [each.summary for each in selections])
    return min(float(np.linalg.norm(both.high - both.low)), 2 * both.r_max)


def with_constant(xi: NDArray) -> NDArray:
    """The columns of ``xi`` (separations, bins), and then one that is 1 throughout."""
    return np.column_stack([xi, np.ones(len(xi))])
