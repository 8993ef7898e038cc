"""The integral constraints, with no expansion in angle.

The survey is cut into sets g of objects whose mean density is taken from the data: each region
('global'), or each thin shell of each region ('radial'). The field is then delta less its mean in
g, and an estimator that weights a pair by K(x1, x2) expects a change of::

    - sum over x1 and g of w(x1) K(x1, g) <xi(x1, g)>  -  the same with the ends swapped
    + sum over g and g' of K(g, g') <xi(g, g')>

Here K(., g) is summed over g with the full weights w, and <xi> is averaged over g with the
completeness weights (de Mattia & Ruhlmann-Kleider 2019). Both depend only on a pair's triangle. So
for each centre x1, all that is needed of g is its share in each ring around the centre.

Where a region reaches beyond the survey, `regions` says how much of each mean is removed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import SINGLE_ROUNDING
from ..maths.quadrature import SeparationRule
from ..pairs.on_sky import chord_of
from ..parallel.collective import shared_errors, sum_over_ranks
from ..survey.regions import GLOBAL, Constraint, RemovedMeans
from ..survey.selection import Randoms
from ..window.mode_directions import ModeDirections
from ..window.observation import Observation, TheoryBins, over_theory
from ..window.pair_means import EstimatorWeights, PairMeans, survey_diameter
from .strata import SHELLS, Rings, Selection, Stratum
from .stratum_terms import Centres, StratumTerms
from .triangles import Separations, Triangles

_STEP = 0.5  # Mpc/h, of the radial profiles,
_STEPS_PER_SHELL = 10  # unless a shell would then have fewer than this


def constrained_sums(
    constraint: Constraint,
    observation: Observation,
    ends: tuple[Randoms, Randoms],
    means: PairMeans,
    shapes: Any,
    theory: TheoryBins,
) -> tuple[NDArray, NDArray]:
    """`Observation.kept_sums` under a constraint, and the shot noise's share. Collective.

    Parameters
    ----------
    constraint : Constraint
        Global or radial.
    observation : Observation
        The measurement.
    ends : tuple of Randoms
        The first and the second.
    means : PairMeans
        Of their pairs.
    shapes, theory
        The theory's shapes and bins.

    Returns
    -------
    sums : ndarray, (poles, bins, shapes, theory bins)
    offset : ndarray, (poles, bins)
    """
    theory = replace(theory, with_constant=True)
    sums = observation.kept_sums(means, theory)
    depths = [max(np.ptp(_limits([end])), SINGLE_ROUNDING * end.summary.r_max) for end in ends]
    step = min(_STEP, max(depths) / SHELLS / _STEPS_PER_SHELL)
    first = Selection(ends[0], step)
    second = first if ends[1] is ends[0] else Selection(ends[1], step)
    diameter = survey_diameter(ends)
    depth = float(np.ptp(_limits(ends)))
    separations = Separations(step, observation.widest_cell, depth, diameter)

    def rule_with(breaks: NDArray, wavenumber: float) -> SeparationRule:
        every = np.concatenate([separations.nodes, breaks])
        return SeparationRule(np.unique(every.clip(0, separations.nodes[-1])), wavenumber)

    rule = rule_with(observation.kernel_breaks, observation.wavenumber)
    kernel = separations.fitted(rule, observation.kernel(rule.separations))
    rule = rule_with(theory.steps, 0)
    correlations = [separations.fitted(rule, each) for each in theory.correlations(rule)]

    # Half of the change has its centres at each end of the pairs. The halves may be mirror images.
    weights = EstimatorWeights(observation.method, observation.poles)
    mirrored = second is first and weights.symmetric
    offset = np.zeros(sums.shape[:2])
    for swapped in [False] if mirrored else [False, True]:
        own, other = (second, first) if swapped else (first, second)
        half = _Half(constraint, observation, own, other, swapped, separations, kernel)
        half.add_strata(shapes, mirrored)
        sums += over_theory(half.response(), correlations)
        if ends[0].region_names == ends[1].region_names:  # or the tracers share no objects
            offset += half.offset(ends) / (1 if mirrored else 2)

    rule = SeparationRule(np.union1d(means.knots, theory.steps.clip(0, means.knots[-1])), 0)
    pairs = means.density(rule.separations)[:, 0] * rule.volumes[:, None]
    pairs /= pairs[:, 0].sum()
    correlations = theory.correlations(rule)
    observation.check_mean(theory, over_theory(pairs, correlations)[0, :-1].sum(), diameter)
    pairs[np.cumsum(pairs[:, 0]) < 1 / 2] = 0
    sums = _less_constant(sums, over_theory(pairs / pairs[:, 0].sum(), correlations)[:, :-1])
    return observation.comm.bcast((sums, offset))  # so that the ranks agree to the last digit


def _less_constant(sums: NDArray, when_wide: NDArray) -> NDArray:
    """Some ``sums`` without their last column, which is for a constant xi, and without its error.

    A constant must leave nothing. What it does leave is the error of the two sums over wide pairs.
    Each column has that too, in proportion to its own xi at those separations, ``when_wide``.
    """
    return sums[..., :-1] - np.multiply.outer(sums[:, :, 0, -1], when_wide)


def _limits(ends: Any) -> list[float]:
    return [r for end in ends for r in (end.summary.r_min, end.summary.r_max)]


class _Half:
    """The half of a constraint's terms whose centres are at one end of the pairs.

    An axis 'rows' runs over the observation's poles and bins together.

    Parameters
    ----------
    constraint : Constraint
        Global or radial.
    observation : Observation
        The measurement.
    own, other : Selection
        Of the centres and of their neighbours.
    swapped : bool
        Whether the centres are the second ends.
    separations : Separations
        The nodes.
    kernel : ndarray, (nodes, poles, bins)
        The estimator's weight, less its factor L_l(mu).
    """

    def __init__(
        self,
        constraint: Constraint,
        observation: Observation,
        own: Selection,
        other: Selection,
        swapped: bool,
        separations: Separations,
        kernel: NDArray,
    ) -> None:
        self.constraint = constraint
        self.own_means, self.other_means = (
            RemovedMeans(constraint, end.randoms) for end in (own, other)
        )
        # The means of the shells alone serve a radial constraint that shares no region.
        self._has_region_means = bool(
            self.own_means.of_regions.any() or self.other_means.of_regions.any()
        )
        self.observation = observation
        self.own = own
        self.other = other
        self.swapped = swapped
        self.separations = separations
        self.kernel = kernel
        self.rings = Rings(own, other, chord_of(observation.theta_cut))
        self.modes = ModeDirections(observation, other, separations.nodes[-1])
        self._row_shape = kernel.shape[1:]

    def add_strata(self, shapes: Any, mirrored: bool) -> None:
        """Sum over the centres, for the theory's ``shapes``. Collective.

        If ``mirrored``, the other half is added too, as the same pairs the other way round.
        """
        nodes, rows = len(self.kernel), self.kernel[0].size
        regions = (self.own.regions, self.other.regions)
        self._response = np.zeros((shapes.count, nodes, rows))
        self._mean_xi = np.zeros((regions[0], shapes.count, nodes, regions[1]))  # <xi(g, g')>
        self._sum_k = np.zeros((*regions, rows))  # K(g, g')
        self._noise_k = np.zeros((*regions, rows))  # K(x1, g') for x1 in g, weighted as noise is
        self._shell_noise = np.zeros(rows)  # the shot noise that the means in shells remove
        comm = self.observation.comm
        with shared_errors(comm):
            strata = self.own.strata(self.observation.effort)
            for number, stratum in list(enumerate(strata))[comm.rank :: comm.size]:
                self._add(number, stratum, shapes, mirrored)
        for name in ("_response", "_mean_xi", "_sum_k", "_noise_k", "_shell_noise"):
            setattr(self, name, sum_over_ranks(comm, getattr(self, name)))

    def _add(self, number: int, stratum: Stratum, shapes: Any, mirrored: bool) -> None:
        own, other, observation = self.own, self.other, self.observation
        reach = 0 if self._has_region_means else observation.kernel_breaks.max(initial=0)
        triangles = Triangles(
            stratum, own, other, self.separations, self.rings.chords, reach or np.inf
        )
        cells, rings = len(triangles.level), len(self.rings.chords) - 1
        if not cells:
            return
        pairs = triangles.pairs.swapped() if self.swapped else triangles.pairs
        legendre = EstimatorWeights(observation.method, observation.poles).of_triangles(
            pairs.r1, pairs.r2, pairs.separation
        )
        by_pole = [triangles.ring_means(row) @ self.kernel[:, i] for i, row in enumerate(legendre)]
        ring_k = np.stack(by_pole, axis=1).reshape(cells, rings, -1)
        ring_k[:, : self.rings.cut] = 0

        centres = Centres(number, stratum, own, other, self.rings)
        excess = self.modes.excess(own.objects.position[stratum.centres], self.swapped, number)
        terms = StratumTerms(centres, triangles, ring_k, self._row_shape, list(excess))
        region = stratum.region
        of_shell = self.own_means.of_shells[region]
        covariance = self.own_means.covariance(self.other_means)[region]
        coupled = np.zeros(ring_k.shape)
        if self.constraint.kind != GLOBAL:
            coupled += terms.radially(of_shell, self.other_means, covariance)
        if self._has_region_means:
            with_shell = covariance * (self.constraint.kind != GLOBAL)
            coupled += terms.globally(of_shell, self.other_means, with_shell, other)

        weight, count, squares, noise = (
            profile[stratum.region, stratum.steps].sum()
            for profile in (own.weight, own.number, own.squares, own.noise)
        )
        self._sum_k[stratum.region] += weight * terms.sum_k[0]
        if own.regions == other.regions:
            per_number = own.mean_fkp[region] / other.weight[region].sum()
            self._noise_k[region] += noise * per_number * terms.sum_k[1]
            level_k = 2 * terms.level_k[1, region] - terms.level_k[0, region]
            self._shell_noise += of_shell * squares * level_k
        values = shapes(pairs) + shapes(pairs.swapped()) if mirrored else shapes(pairs)
        for shape in range(shapes.count):
            to_nodes = triangles.ring_means(values[:, shape]).T
            self._response[shape] += weight * (to_nodes @ coupled.reshape(cells * rings, -1))
            if self._has_region_means:
                share = count / own.number[stratum.region].sum()
                self._mean_xi[stratum.region, shape] += share * (to_nodes @ terms.mean_shares)

    def response(self) -> NDArray:
        """The weight of each shape's xi at each node: (nodes, poles, bins, shapes)."""
        between = self.own_means.between(self.other_means, self._sum_k)
        total = self._response + np.einsum("atnb,abr->tnr", self._mean_xi, between) / 2
        return np.moveaxis(total, 0, -1).reshape(*self.kernel.shape, -1)

    def offset(self, ends: tuple[Randoms, Randoms]) -> NDArray:
        """The shot noise that the constraint removes, with the randoms at these ``ends``."""
        own, other = self.own, self.other
        restored = self.observation.restores_mean_noise
        if restored and self.constraint.kind == GLOBAL and own.regions == 1:
            return np.zeros(self._row_shape)
        data, randoms = self.observation.self_pairs(ends)
        weights = own.weight.sum(axis=1) * other.weight.sum(axis=1)
        both_means = own.number_noise * own.mean_fkp**2 / weights

        def by_region(constraint: Constraint) -> NDArray:
            one, two = (RemovedMeans(constraint, end.randoms) for end in (own, other))
            with_objects = np.einsum("ba,abr->r", two.of_regions, self._noise_k)
            return 2 * with_objects - both_means @ np.einsum(
                "aar->ar", one.between(two, self._sum_k)
            )

        removed = data * (self._shell_noise + by_region(self.constraint))
        # Shuffled randoms have the data's number in each region, but not in each shell.
        removed += randoms * by_region(replace(self.constraint, kind=GLOBAL))
        if restored:
            removed -= (data + randoms) * self._sum_k.sum(axis=(0, 1))
        return -removed.reshape(self._row_shape)
