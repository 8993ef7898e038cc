"""All that a covariance is computed from."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from ..survey.regions import Constraint, RemovedMeans
from ..survey.selection import Randoms
from ..window.observation import Observation
from ..window.pair_means import EstimatorWeights, PairMeans, survey_diameter
from .tables import Table, Theory, either_order


class Survey:
    """One tracer's measurement, and the Gaussian field that it is of.

    The measurement is taken as a sum over pairs of p1 p2 K delta1 delta2, where p is an object's
    share of the weight. K is `kernel` times `legendre`, and has a row for each pole and bin.

    Parameters
    ----------
    observation : Observation
        The measurement.
    randoms : Randoms
        Its randoms.
    means : PairMeans
        Of their pairs.
    theory : Theory
        About the measurement's own line of sight.
    constraint : Constraint
        Which mean densities were taken from the data.

    Attributes
    ----------
    shares : ndarray, (objects,)
        p for each of the randoms.
    noise : ndarray, (objects,)
        The part of the shot noise that each stands for.
    randoms_noise : float
        The share of that which is the randoms' own.
    removed : RemovedMeans
        What the constraint takes from the field.
    """

    def __init__(
        self,
        observation: Observation,
        randoms: Randoms,
        means: PairMeans,
        theory: Theory,
        constraint: Constraint,
    ) -> None:
        self.observation = observation
        self.comm = observation.comm
        self.randoms = randoms
        self.objects = randoms.objects
        self.constraint = constraint
        self.removed = RemovedMeans(constraint, randoms)
        self.means = means
        self.theory = theory
        self.poles = observation.poles
        self.bins = len(observation.edges) - 1
        self.line_of_sight = observation.method.line_of_sight
        self.diameter = survey_diameter((randoms, randoms))
        weight = self.objects.weight
        self.shares = weight / weight.sum()
        of_data, of_randoms = observation.self_pairs((randoms, randoms))
        self.noise = (of_data + of_randoms) * weight**2 / (weight @ weight)
        self.randoms_noise = of_randoms / (of_data + of_randoms or 1)

    @property
    def rows(self) -> int:
        """The number of poles times that of bins."""
        return len(self.poles) * self.bins

    def rows_of(self, bins: int) -> NDArray:
        """The rows of so many first ``bins``, pole by pole."""
        return np.arange(self.rows).reshape(-1, self.bins)[:, :bins].ravel()

    @cached_property
    def kernel(self) -> Table:
        """The weight of a pair, less its L_l(mu): (steps, poles, bins)."""
        observation = self.observation
        reach = min(observation.kernel_breaks.max(initial=0) or np.inf, self.diameter)
        return Table.of(observation.kernel, reach, observation.wavenumber)

    def legendre(self, *sides: NDArray) -> NDArray:
        """L_l(mu) for triangles with these ``sides``: (poles, n)."""
        legendre = partial(self.line_of_sight.legendre, self.poles)
        return either_order(self.line_of_sight, legendre, *sides)

    def series(self, *sides: NDArray) -> NDArray:
        """The same as the estimator has it, which may be a few terms of a series."""
        weights = EstimatorWeights(self.observation.method, self.poles)
        return either_order(self.line_of_sight, weights.of_triangles, *sides)

    def xi(self, multipoles: Table, *sides: NDArray) -> NDArray:
        """xi between the ends of triangles with these ``sides``, from its ``multipoles``."""
        legendre = partial(self.line_of_sight.legendre, self.theory.poles)
        shapes = either_order(self.line_of_sight, legendre, *sides)
        return np.einsum("nl,ln->n", multipoles(sides[2]), shapes)
