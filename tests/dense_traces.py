"""The expected measurement under a constraint, as the trace of dense matrices on Gauss's nodes.

A constraint is a projection of the correlation matrix, and shot noise is a diagonal. Nothing here
imports the package, or uses its randoms.
"""

from copy import copy

import numpy as np
import oracle
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import BarycentricInterpolator
from scipy.special import spherical_jn
from scipy.stats import qmc


def gauss(limits, count):
    x, w = leggauss(count)
    return np.mean(limits) + np.ptp(limits) * x / 2, np.ptp(limits) * w / 2


def one(position):
    return np.ones(len(position))


class Nodes:
    """A survey made of ``tiles``, each (ra, dec, nodes in ra, nodes in dec, region).

    ``density``, ``fkp`` and ``completeness`` are functions of position: the density of the weighted
    objects, and their two weights.
    """

    def __init__(self, tiles, r, shells, density=one, fkp=one, completeness=one):
        self.tiles, self.r = tiles, r
        self.density, self.fkp, self.completeness = density, fkp, completeness
        directions, areas, regions = [], [], []
        for ra, dec, across, up, region in tiles:
            (phi, w1), (z, w2) = gauss(np.radians(ra), across), gauss(np.sin(np.radians(dec)), up)
            directions.append(self.unit(*(x.ravel() for x in np.meshgrid(phi, z, indexing="ij"))))
            areas.append(np.outer(w1, w2).ravel())
            regions.append(np.full(across * up, region))
        direction, area, region = map(np.concatenate, (directions, areas, regions))
        distance, depth = gauss(r, shells)
        self.position = (distance[:, None, None] * direction).reshape(-1, 3)
        self.number = np.outer(depth * distance**2, area).ravel() * density(self.position)
        self.weight = self.number * fkp(self.position)
        self.region = np.tile(region, shells)
        self.shell = np.repeat(np.arange(shells), len(area))

    @staticmethod
    def unit(phi, z):
        return np.column_stack(
            [np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z]
        )

    def draw(self, seed, count):
        """Quasi-random objects: their positions, completeness weights, FKP weights and regions."""
        u = qmc.Halton(5, seed=seed).random(count if self.density is one else 4 * count)
        limits = np.array([[np.radians(t[0]), np.sin(np.radians(t[1]))] for t in self.tiles])
        areas = np.diff(limits).prod(axis=(1, 2))
        tile = np.searchsorted(np.cumsum(areas) / areas.sum(), u[:, 3])
        phi, z = (limits[tile, :, 0] + u[:, :2] * np.diff(limits)[tile, :, 0]).T
        low, high = np.power(self.r, 3.0)
        position = self.unit(phi, z) * np.cbrt(low + u[:, 2:3] * (high - low))
        rate = self.density(position) / self.completeness(position)
        kept = np.flatnonzero(u[:, 4] * rate.max() < rate)[:count]
        assert len(kept) == count
        position, regions = position[kept], np.array([t[4] for t in self.tiles])[tile[kept]]
        return position, self.completeness(position), self.fkp(position), regions

    def scattered(self, count, shells):
        """Equal, quasi-random nodes in so many ``shells``, whose pairs resolve a bin's edges."""
        nodes = copy(self)
        nodes.position, _, fkp, nodes.region = self.draw(2, count)
        nodes.number = np.full(count, self.number.sum() / count)
        nodes.weight = nodes.number * fkp
        depth = (np.linalg.norm(nodes.position, axis=1) - self.r[0]) / np.ptp(self.r)
        nodes.shell = (shells * depth).astype(int)
        return nodes

    def less_means(self, matrix, constraint, by_region=True):
        """Each column of a ``matrix`` on the nodes, less its means by number."""
        if not constraint:
            return matrix
        sets = self.region * by_region + (self.region.max() + 1) * self.shell * (
            constraint == "radial"
        )
        members = (sets == np.unique(sets)[:, None]) * 1.0
        means = (members * self.number) @ matrix / (members @ self.number)[:, None]
        return matrix - members.T @ means

    def radial_change(self, xi, first, second):
        """What the radial constraint adds to a symmetric ``xi``, at any pairs in a single tile."""
        ((ra, dec, across, up, _),) = self.tiles
        shells = self.shell.max() + 1
        members = (self.shell == np.arange(shells)[:, None]) * self.number
        members /= members.sum(axis=1, keepdims=True)
        with_shell = xi.reshape(len(self.number), -1) @ members.T

        def polynomials(position):
            r = np.linalg.norm(position, axis=1)
            phi = np.arctan2(position[:, 1], position[:, 0]) % (2 * np.pi)
            axes = [(self.r, shells), (np.radians(ra), across), (np.sin(np.radians(dec)), up)]
            return [
                BarycentricInterpolator(gauss(*axis)[0], np.eye(axis[1]))(x)
                for axis, x in zip(axes, (r, phi, position[:, 2] / r))
            ]

        one, two = polynomials(first), polynomials(second)
        total = np.sum(one[0] @ (members @ with_shell) * two[0], axis=1)
        for own, other in [(one, two), (two, one)]:
            on_sky = (own[1][:, :, None] * own[2][:, None]).reshape(len(first), -1)
            for shell, table in enumerate(with_shell.reshape(shells, -1, shells)):
                total -= own[0][:, shell] * np.sum(on_sky @ table * other[0], axis=1)
        return total


class Traces:
    """Of the pairs between the nodes ``first`` and ``second``, about a line of sight ``los``."""

    def __init__(self, first, second, los):
        self.first, self.second = first, second
        self.r1, self.r2, _ = oracle.all_pairs(*((n.position, n.weight) for n in (first, second)))
        self.lag = self.r2 - self.r1
        self.s = np.linalg.norm(self.lag, axis=1)
        self.sight = oracle.line_of_sight(los, self.r1, self.r2)
        self.mu = (self.lag * self.sight).sum(axis=1) / np.maximum(self.s, 1e-9)
        self.weight = (
            np.outer(first.weight, second.weight) / first.weight.sum() / second.weight.sum()
        )

    def constrained(self, xi, constraint, by_region=True):
        """The pairs' shares of the weight, times xi after the projection."""
        xi = self.first.less_means(xi.reshape(self.weight.shape), constraint, by_region)
        return (self.second.less_means(xi.T, constraint, by_region).T * self.weight).ravel()

    def noise(self, count):
        """The shot noise of ``count`` objects, as a diagonal xi."""
        nodes = self.first
        completeness = nodes.completeness(nodes.position)
        return np.diag(completeness / nodes.number) * np.sum(nodes.number / completeness) / count

    def lost_noise(self, constraint, count, by_region=True):
        """What the projection adds to that, in the form that `constrained` gives."""
        noise = self.noise(count)
        return self.constrained(noise, constraint, by_region) - self.constrained(noise, None)

    def power(self, fields, edges, poles):
        """(fields, poles, bins): the mean over all directions, and over each bin by volume."""
        k, w = np.transpose([gauss(limits, 8) for limits in zip(edges, edges[1:])], (1, 0, 2))
        steps = np.rint(self.s / 0.02).astype(int)
        s = 0.02 * np.arange(steps.max() + 1)
        rows = []
        for ell in poles:
            bessel = np.einsum("bns,bn->bs", spherical_jn(ell, k[..., None] * s), w * k**2)
            bessel /= (w * k**2).sum(axis=1, keepdims=True)
            legendre = oracle.legendre(ell, self.mu)
            sums = np.array([np.bincount(steps, field * legendre) for field in fields])
            rows.append((2 * ell + 1) * 1j**ell * sums @ bessel.T)
        return np.stack(rows, axis=1)

    def power_on_modes(self, fields, k, bins, order):
        """The same for l = 0, 2 and 4, as the mean over the wavevectors ``k`` in each bin.

        The line of sight is the bisector, and its series stops at this ``order``.
        """
        half = k @ [1, np.pi, np.e] > 0
        lag, sight = self.lag.astype("f4"), self.sight.astype("f4")
        weighted = [
            (np.array(fields) * terms.sum(axis=0)).astype("f4")
            for ell in (0, 2, 4)
            for terms in [oracle.series_terms("bisector", ell, order, self.sight, self.r1, self.r2)]
        ]
        sums = np.zeros((len(fields), 3, bins.max() + 1))
        for vector, number in zip(k[half].astype("f4"), bins[half]):
            wave, square = np.cos(lag @ vector), (sight @ oracle.unit(vector)) ** 2
            legendre = [1, 5 * (3 * square - 1) / 2, 9 * ((35 * square - 30) * square + 3) / 8]
            poles = [each @ (wave * values) for each, values in zip(weighted, legendre)]
            sums[..., number] += np.transpose(poles) / np.sum(bins[half] == number)
        return sums

    def midpoint_power_on_modes(self, fields, k, bins):
        """The same for l = 0 and 2 about the midpoint, by Hermite's series to first order.

        That is the mean over the two ends of L_2 and half of its first Taylor term.
        """
        half = k @ [1, np.pi, np.e] > 0
        tensor = 0  # whose product with two directions of k gives the series for (k.n)^2
        for r, step in [(self.r1, self.lag / 2), (self.r2, -self.lag / 2)]:
            n = oracle.unit(r)
            turn = step - n * (n * step).sum(axis=1, keepdims=True)
            turn /= np.linalg.norm(r, axis=1, keepdims=True)
            tensor = tensor + (n[:, :, None] * (n + turn)[:, None]).astype("f4").reshape(-1, 9) / 2
        lag, fields = self.lag.astype("f4"), np.array(fields, "f4")
        sums = np.zeros((len(fields), 2, bins.max() + 1))
        for vector, number in zip(k[half].astype("f4"), bins[half]):
            wave = np.cos(lag @ vector)
            square = tensor @ np.outer(vector, vector).ravel() / (vector @ vector)
            poles = [fields @ wave, fields @ (wave * 5 * (3 * square - 1) / 2)]
            sums[..., number] += np.transpose(poles) / np.sum(bins[half] == number)
        return sums

    def covariance(self, kernels, xi, counts, constraints):
        """2 tr(K C K' C) under each of some ``constraints``, with the noise of so many objects."""
        xi = xi.reshape(self.weight.shape)
        galaxies, randoms = (xi + xi.T) / 2 + self.noise(counts[0]), self.noise(counts[1])
        for constraint in constraints:
            # Randoms have the galaxies' number in each region, but draw their distances by chance.
            weighted = self.constrained(galaxies, constraint)
            weighted += self.constrained(randoms, constraint and "global")
            yield self.trace(kernels, weighted)

    def trace(self, kernels, weighted):
        """2 tr(K C K' C), where C is already ``weighted``."""
        kernels = np.asarray(kernels, "f4").reshape(-1, *self.weight.shape)
        products = (
            (kernels + kernels.swapaxes(1, 2))
            / 2
            @ weighted.reshape(self.weight.shape).astype("f4")
        )
        flat = products.reshape(len(kernels), -1)
        return 2 * np.array([flat @ each.T.ravel() for each in products], float)

    def power_kernels(self, edges, poles):
        """The weight of each pair in `power`, pole by pole. Odd ones are imaginary parts."""
        k, w = np.transpose([gauss(limits, 8) for limits in zip(edges, edges[1:])], (1, 0, 2))
        steps = np.rint(self.s / 0.02).astype(int)
        s = 0.02 * np.arange(steps.max() + 1)
        for ell in poles:
            bessel = np.einsum("bns,bn->bs", spherical_jn(ell, k[..., None] * s), w * k**2)
            bessel *= (2 * ell + 1) * (-1) ** (ell // 2) / (w * k**2).sum(axis=1, keepdims=True)
            yield from bessel.astype("f4")[:, steps] * oracle.legendre(ell, self.mu).astype("f4")

    def correlation_kernels(self, edges, poles):
        """The weight of each pair in Landy and Szalay's multipoles: (poles, bins, pairs)."""
        legendre = np.array([oracle.legendre(ell, self.mu) for ell in poles], "f4")
        kernels = np.zeros((len(poles), len(edges) - 1, len(self.s)), "f4")
        for number, (low, high) in enumerate(zip(edges, edges[1:])):
            inside = np.flatnonzero((self.s >= low) & (self.s < high))
            rows = legendre[:, inside]
            window = rows * self.weight.ravel()[inside] @ rows.T
            kernels[:, number, inside] = np.linalg.solve(window, rows)
        return kernels

    def kernels_on_modes(self, k, bins, order):
        """The weight of each pair in `power_on_modes`: (poles, bins, pairs)."""
        half = k @ [1, np.pi, np.e] > 0
        sight = self.sight.astype("f4")
        sums = np.zeros((3, bins.max() + 1, len(sight)), "f4")
        for vector, number in zip(k[half], bins[half]):
            phase = self.first.position @ vector
            both = np.array([np.cos(phase), np.sin(phase)], "f4")
            wave = (both.T @ both).ravel() / np.float32(np.sum(bins[half] == number))
            square = (sight @ oracle.unit(vector).astype("f4")) ** 2
            for total in sums[:, number]:
                total += wave
                wave *= square
        sums = np.tensordot([[1, 0, 0], [-5 / 2, 15 / 2, 0], [27 / 8, -270 / 8, 315 / 8]], sums, 1)
        for total, ell in zip(sums, (0, 2, 4)):
            total *= oracle.series_terms("bisector", ell, order, self.sight, self.r1, self.r2).sum(
                0
            )
        return sums
