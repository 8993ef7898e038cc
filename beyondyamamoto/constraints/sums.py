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
from ..kernels.statistic import Statistic
from ..maths.quadrature import SeparationRule
from ..messages import progress
from ..pairs.on_sky import chord_of
from ..parallel.collective import shared_errors, sum_over_ranks
from ..survey.regions import GLOBAL, Constraint, RemovedMeans
from ..survey.tracer import distinct
from ..theory.multipoles import Theory
from ..window.pair_density import with_constant
from .strata import SHELLS, SLAB_OF_SHELL, SLABS, Rings, Strata, Stratum
from .triangles import RingTriangles, Separations

_INTO_SLABS = np.eye(SLABS)[SLAB_OF_SHELL]  # (shells, slabs)


class Centres:
    """A stratum's sample of centres, and the shares of the other selection around them.

    Attributes
    ----------
    weights : ndarray, (2, centres)
        Their full weights w, and their weights c w in the shot noise, where c is the completeness
        weight. A mean over the centres that has a first axis of 2 is taken with each in turn.
    of_k, of_xi : ndarray, (centres, regions, slabs, rings)
        The shares by full weight, with which K is summed, and by number, with which xi is averaged.
    mean_of_k : ndarray, (2, regions, slabs, rings)
        The mean of the first over the centres.
    mean_of_xi : ndarray, (regions, slabs, rings)
        The mean of the second, by number.
    """

    def __init__(
        self, seed: int, stratum: Stratum, own: Strata, other: Strata, rings: Rings
    ) -> None:
        weight = own.objects.weight[stratum.centres]
        number = own.objects.completeness[stratum.centres]
        self.weights = np.array([weight, number * weight])
        self.of_k, self.of_xi = (
            rings.shares(own.direction[stratum.centres], by_number, seed).reshape(
                len(weight), other.regions, SLABS, -1
            )
            for by_number in (False, True)
        )
        self.mean_of_k = self.mean(self.of_k)
        self.mean_of_xi = np.tensordot(number / number.sum(), self.of_xi, 1)

    def weighted(self, values: NDArray) -> NDArray:
        """Some ``values`` of the centres, times weights that add up to 1."""
        return (values.T * _normalised(self.weights[0])).T

    def mean(self, values: NDArray) -> NDArray:
        """The two means of some ``values`` of the centres."""
        return np.tensordot(_normalised(self.weights), values, 1)


class StratumTerms:
    """One stratum's part of the constraint, per unit of its weight.

    Parameters
    ----------
    centres : Centres
        Its sample.
    triangles : RingTriangles
        Its quadrature.
    ring_k : ndarray, (cells, rings, rows)
        The mean K in each ring of each cell.
    oriented : ndarray of int
        The rows in which K depends on how a pair lies in space. There may be none.
    excess : ndarray, (centres, regions, shells, oriented rows)
        What that adds to the mean K between each centre and each shell.

    Attributes
    ----------
    sum_k, level_k : ndarray, (2, regions, rows)
        K summed over each region, and its mean over those pairs there whose distances are equal.
    mean_shares : ndarray, (cells × rings, regions)
        After `globally`, the share of each region in each ring, by number.
    """

    def __init__(
        self,
        centres: Centres,
        triangles: RingTriangles,
        ring_k: NDArray,
        oriented: NDArray,
        excess: NDArray,
    ) -> None:
        self.centres = centres
        self.triangles = triangles
        self.ring_k = ring_k
        self.oriented = oriented
        self.excess = centres.weighted(excess)
        self.weight = triangles.weight @ _INTO_SLABS  # (cells, regions, slabs)
        in_rings = np.einsum("dgs,wgsa->wgda", self.weight, centres.mean_of_k)
        self.sum_k = np.tensordot(in_rings, ring_k, 2)
        level = triangles.level
        self.level_shells = _normalised(triangles.weight[level].sum(axis=0))
        level_rings = np.einsum("gs,wgsa->wga", self.level_shells @ _INTO_SLABS, centres.mean_of_k)
        self.level_k = level_rings @ ring_k[level].sum(axis=0)
        mean = centres.mean(excess)
        self.sum_k[..., oriented] += np.einsum("gh,wghl->wgl", triangles.weight.sum(axis=0), mean)
        self.level_k[..., oriented] += np.einsum("gh,wghl->wgl", self.level_shells, mean)

    def radially(self, of_shell: float, removed: RemovedMeans, covariance: NDArray) -> NDArray:
        """The weight of the mean xi in each ring of each cell, from the means of shells.

        Parameters
        ----------
        of_shell : float
            How much of their own shell's mean the centres lose.
        removed : RemovedMeans
            What their neighbours lose.
        covariance : ndarray, (regions,)
            Between the first and each region of the second.

        Returns
        -------
        ndarray, (cells, rings, rows)
        """
        centres = self.centres
        # The term with both means is half in each half, so it only shifts the shares.
        one, both = removed.of_shells, of_shell * removed.of_shells + covariance
        of_xi = both[:, None, None] * centres.mean_of_xi / 2 - one[:, None, None] * centres.of_xi
        of_k = centres.weighted(centres.of_k)
        coupling = np.moveaxis(of_xi, 0, -1) @ np.moveaxis(of_k, 0, -2)
        coupled = np.tensordot(self.weight, coupling, 2) @ self.ring_k
        if len(self.oriented):
            by_slab = self.excess.reshape(*self.excess.shape[:2], SLABS, -1)
            products = np.moveaxis(by_slab, 0, -1) @ np.moveaxis(of_xi, 0, -2)
            products = products.reshape(*self.excess.shape[1:], -1).swapaxes(2, 3)
            coupled[:, :, self.oriented] += np.tensordot(self.triangles.weight, products, 2)
        return coupled

    def globally(
        self, of_shell: float, removed: RemovedMeans, covariance: NDArray, other: Strata
    ) -> NDArray:
        """The same from the means of whole regions. The term with two of those is added at the end.

        ``of_shell``, ``removed`` and ``covariance`` are as for `radially`, and ``other`` is the
        selection of the neighbours.
        """
        centres = self.centres
        patch_k = np.tensordot(self.weight, self.ring_k, (0, 0))  # (regions, slabs, rings, rows)
        of_k = centres.weighted(centres.of_k)
        centre_k = np.stack(  # K(x1, g), weighted: (centres, regions, rows)
            [np.tensordot(of_k[:, g], patch_k[g], 2) for g in range(other.regions)], axis=1
        )
        by_shell = self.triangles.weight.sum(axis=0)
        centre_k[:, :, self.oriented] += np.einsum("gh,cghl->cgl", by_shell, self.excess)
        of_mean = removed.of_regions.T @ centre_k  # the weight of xi with each region's mean
        coupling = np.array(
            [np.tensordot(centres.of_xi[:, g], of_mean[:, g], (0, 0)) for g in range(other.regions)]
        )
        # The same xi, but from the mean of the centres' shell, which they have lost.
        lost = of_shell * removed.of_regions + covariance * removed.slope
        with_shell = lost.T @ centre_k.sum(axis=0)
        coupling -= centres.mean_of_xi[..., None] * with_shell[:, None, None]
        shares = self.triangles.number @ _INTO_SLABS / other.number.sum(axis=1)[:, None]
        in_rings = np.einsum("dgs,gsa->dag", shares, centres.mean_of_xi)
        self.mean_shares = in_rings.reshape(-1, other.regions)
        return -np.tensordot(shares, coupling, 2)


def _normalised(rows: NDArray) -> NDArray:
    """Each of some ``rows`` over its sum. One that is all 0 stays so."""
    sums = rows.sum(axis=-1, keepdims=True)
    return rows / np.where(sums, sums, 1)


def constrained_sums(
    statistic: Statistic, theory: Theory, free: NDArray
) -> tuple[NDArray, NDArray]:
    """The mean of K times xi under a ``statistic``'s constraint, for a ``theory``. Collective.

    ``free`` is that mean with no constraint, as `PairDensity.integrate` gives it.

    Returns
    -------
    sums : ndarray, (rows, shapes, theory bins)
    offset : ndarray, (rows,)
        The change of the shot noise.
    """
    # Cut both selections into shells, and put K and xi on common nodes of separation.
    kernel, density, ends = statistic.kernel, statistic.density, (statistic.first, statistic.second)
    ranges = np.array([(end.summary.r_min, end.summary.r_max) for end in ends])
    deepest = max(np.diff(ranges).max(), SINGLE_ROUNDING * ranges.max())
    step = min(statistic.accuracy.radial_step, deepest / SHELLS / 10)  # ten or more to a shell
    strata = [Strata(end, step) for end in distinct(*ends)]
    depth, growth = float(np.ptp(ranges)), statistic.accuracy.cell_growth
    separations = Separations(step, kernel.widest_cell, depth, statistic.diameter, growth)

    def rule_with(knots: NDArray, breaks: NDArray, wavenumber: float = 0) -> SeparationRule:
        return SeparationRule(np.union1d(knots, breaks.clip(0, knots[-1])), wavenumber)

    rule = rule_with(separations.nodes, kernel.breaks, kernel.k_max)
    radial = separations.fitted(rule, kernel.radial(rule.separations))
    rule = rule_with(separations.nodes, theory.steps)
    correlations = [
        separations.fitted(rule, with_constant(xi)) for xi in theory.radial(rule, density)
    ]

    # Half of the change has its centres at each end of the pairs. The halves may be mirror images.
    mirrored = len(strata) == 1 and kernel.legendre.symmetric
    sums, offset = free.copy(), np.zeros(kernel.rows)
    for swapped in [False] if mirrored else [False, True]:
        own, other = (strata[-1], strata[0]) if swapped else (strata[0], strata[-1])
        half = _Half(statistic, own, other, swapped, separations, radial)
        half.add_strata(theory.shapes, mirrored)
        for shape, weights in enumerate(half.response()):
            sums[:, shape] += weights.T @ correlations[shape]
        # Otherwise the two fields share no objects, or no shot noise on average.
        if ends[0].region_names == ends[1].region_names and not any(end.velocity for end in ends):
            offset += half.offset() / (1 if mirrored else 2)

    # Take each column's mean xi over all the pairs, and over the wider half of them.
    rule = rule_with(density.knots, theory.steps)
    pairs = density.means(None, theory.shapes)(rule.separations)[:, 0] * rule.volumes[:, None]
    pairs /= pairs[:, 0].sum()
    correlations = theory.radial(rule, density)
    kernel.check_mean(theory, pairs[:, 0] @ correlations[0].sum(axis=1), statistic.diameter)
    pairs[np.cumsum(pairs[:, 0]) < 1 / 2] = 0
    when_wide = np.array([row @ xi for row, xi in zip(pairs.T / pairs[:, 0].sum(), correlations)])
    # The result is sent from one rank, so that all agree to the last digit.
    return statistic.comm.bcast((_less_residual(sums, when_wide), offset))


def _less_residual(sums: NDArray, when_wide: NDArray) -> NDArray:
    """Some ``sums`` without their last column, which is for a constant xi, and without its error.

    The constraint removes a constant xi exactly, so what is left of it is the numerical error of
    the sums over wide pairs. Each column has that error too, in proportion to its own xi at those
    separations, ``when_wide``.
    """
    return sums[..., :-1] - np.multiply.outer(sums[:, 0, -1], when_wide)


class _Half:
    """The half of a constraint's terms whose centres are at one end of the pairs.

    Parameters
    ----------
    statistic : Statistic
        Which has the kernel and the constraint.
    own, other : Strata
        Of the centres and of their neighbours.
    swapped : bool
        Whether the centres are the second ends.
    separations : Separations
        The nodes.
    radial : ndarray, (nodes, rows)
        K less its factor L_l(mu).
    """

    def __init__(
        self,
        statistic: Statistic,
        own: Strata,
        other: Strata,
        swapped: bool,
        separations: Separations,
        radial: NDArray,
    ) -> None:
        self.statistic, self.own, self.other, self.swapped = statistic, own, other, swapped
        self.separations, self.radial = separations, radial
        self.kernel, self.constraint = kernel, constraint = statistic.kernel, statistic.constraint
        self.own_means, self.other_means = (
            RemovedMeans(constraint, end.selection) for end in (own, other)
        )
        # The means of the shells alone serve a radial constraint that shares no region.
        self._has_region_means = (
            self.own_means.of_regions.any() or self.other_means.of_regions.any()
        )
        self.rings = Rings(own, other, chord_of(kernel.record.theta_cut), kernel.accuracy)
        bins = kernel.oriented_bins(kernel.accuracy.few_modes / 3)
        self._oriented = np.flatnonzero(kernel.bin_of_row < bins)
        self._table: Any = bins and kernel.table(statistic.diameter, bins, oriented=bins)

    def add_strata(self, shapes: Any, mirrored: bool) -> None:
        """Sum over the centres, for the theory's ``shapes``. Collective.

        If ``mirrored``, the other half is added too, as the same pairs the other way round.
        """
        nodes, rows = self.radial.shape
        regions = (self.own.regions, self.other.regions)
        self._response = np.zeros((shapes.count, nodes, rows))
        self._mean_xi = np.zeros((regions[0], shapes.count, nodes, regions[1]))  # <xi(g, g')>
        self._sum_k = np.zeros((*regions, rows))  # K(g, g')
        self._noise_k = np.zeros((*regions, rows))  # K(x1, g') for x1 in g, weighted as noise is
        self._shell_noise = np.zeros(rows)  # the shot noise that the means in shells remove
        comm = self.statistic.comm
        with shared_errors(comm):
            strata = self.own.strata(self.statistic.accuracy.centres)
            own = list(enumerate(strata))[comm.rank :: comm.size]
            for number, stratum in progress(comm, "integral constraint", own):
                self._add(number, stratum, shapes, mirrored)
        for name in ("_response", "_mean_xi", "_sum_k", "_noise_k", "_shell_noise"):
            setattr(self, name, sum_over_ranks(comm, getattr(self, name)))

    def _add(self, number: int, stratum: Stratum, shapes: Any, mirrored: bool) -> None:
        # Average K over each ring around a centre, for each difference of distance.
        own, other, region = self.own, self.other, stratum.region
        reach = np.inf if self._has_region_means else self.kernel.reach
        triangles = RingTriangles(stratum, own, other, self.separations, self.rings.chords, reach)
        cells, rings = len(triangles.level), len(self.rings.chords) - 1
        if not cells:
            return
        pairs = triangles.pairs.swapped() if self.swapped else triangles.pairs
        by_pole = zip(
            self.kernel.legendre(*pairs.sides), np.hsplit(self.radial, len(self.kernel.poles))
        )
        ring_k = np.hstack(
            [triangles.ring_means(legendre) @ radial for legendre, radial in by_pole]
        )
        ring_k = ring_k.reshape(cells, rings, -1)
        ring_k[:, : self.rings.cut] = 0

        # Count the neighbours in those rings, and find the weight that each ring's xi gets.
        centres = Centres(number, stratum, own, other, self.rings)
        excess = np.zeros((len(stratum.centres), other.regions, SHELLS, 0))
        if self._table:
            position = own.objects.position[stratum.centres]
            excess = other.mean_excess(self._table, position, self.swapped, number)
        terms = StratumTerms(centres, triangles, ring_k, self._oriented, excess)
        of_shell = self.own_means.of_shells[region]
        covariance = self.own_means.covariance(self.other_means)[region]
        coupled = np.zeros(ring_k.shape)
        if self.constraint.kind != GLOBAL:
            coupled += terms.radially(of_shell, self.other_means, covariance)
        if self._has_region_means:
            with_shell = covariance * (self.constraint.kind != GLOBAL)
            coupled += terms.globally(of_shell, self.other_means, with_shell, other)

        # Add that to the nodes for each shape, and to the sums that the shot noise needs.
        weight, count, squares, noise = (
            profile[region, stratum.steps].sum()
            for profile in (own.weight, own.number, own.squares, own.noise)
        )
        self._sum_k[region] += weight * terms.sum_k[0]
        if own.regions == other.regions:
            per_number = own.mean_fkp[region] / other.weight[region].sum()
            self._noise_k[region] += noise * per_number * terms.sum_k[1]
            level_k = 2 * terms.level_k[1, region] - terms.level_k[0, region]
            self._shell_noise += of_shell * squares * level_k
        values = shapes(*pairs.sides) + (shapes(*pairs.swapped().sides) if mirrored else 0)
        for shape in range(shapes.count):
            to_nodes = triangles.ring_means(values[shape]).T
            self._response[shape] += weight * (to_nodes @ coupled.reshape(cells * rings, -1))
            if self._has_region_means:
                share = count / own.number[region].sum()
                self._mean_xi[region, shape] += share * (to_nodes @ terms.mean_shares)

    def response(self) -> NDArray:
        """The weight of each shape's xi at each node: (shapes, nodes, rows)."""
        between = self.own_means.between(self.other_means, self._sum_k)
        return self._response + np.einsum("atnb,abr->tnr", self._mean_xi, between) / 2

    def offset(self) -> NDArray:
        """The change of the shot noise in each row."""
        own, other = self.own, self.other
        noise, restored = self.statistic.noise, self.kernel.restored_noise()
        one_mean = self.constraint.kind == GLOBAL and own.regions == 1
        if one_mean and np.isclose(restored, noise.total, atol=0):
            return np.zeros(self.kernel.rows)
        weights = own.weight.sum(axis=1) * other.weight.sum(axis=1)
        both_means = own.number_noise * own.mean_fkp**2 / weights

        def by_region(constraint: Constraint) -> NDArray:
            one, two = (RemovedMeans(constraint, end.selection) for end in (own, other))
            with_objects = np.einsum("ba,abr->r", two.of_regions, self._noise_k)
            with_itself = np.einsum("aar->ar", one.between(two, self._sum_k))
            return 2 * with_objects - both_means @ with_itself

        removed = noise.data * (self._shell_noise + by_region(self.constraint))
        # Shuffled randoms have the data's number in each region, but not in each shell.
        removed += noise.randoms * by_region(replace(self.constraint, kind=GLOBAL))
        return restored * self._sum_k.sum(axis=(0, 1)) - removed
