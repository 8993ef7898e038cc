"""The expected measurement in a block of sky, as a quasi-Monte Carlo integral over its pairs.

Nothing here imports the package, or uses its randoms.
"""

import numpy as np
import oracle
from scipy.special import eval_legendre, spherical_jn
from scipy.stats import qmc


class Block:
    """A uniform survey between limits in right ascension, declination and distance."""

    def __init__(self, ra, dec, r):
        self.limits = {"ra": ra, "dec": dec, "r": r}
        self.low, self.high = np.array(
            [np.radians(ra), np.sin(np.radians(dec)), np.power(r, 3.0)]
        ).T
        self.volume = np.prod(self.high - self.low) / 3

    def points(self, u):
        phi, z, cube = (self.low + u * (self.high - self.low)).T
        across = np.sqrt(1 - z**2)
        return np.cbrt(cube)[:, None] * np.column_stack(
            [across * np.cos(phi), across * np.sin(phi), z]
        )

    def holds(self, position):
        r = np.linalg.norm(position, axis=1)
        phi = np.arctan2(position[:, 1], position[:, 0]) % (2 * np.pi)
        coordinates = np.column_stack([phi, position[:, 2] / r, r**3])
        return np.all((coordinates > self.low) & (coordinates < self.high), axis=1)


class Pairs:
    """Pairs up to ``reach`` apart, whose weights sum over d^3 Delta and average over r1."""

    def __init__(self, first, second=None, reach=400, bits=20):
        u = qmc.Sobol(6, seed=0).random_base2(bits)
        s = reach * u[:, 0] ** 2
        z = 2 * u[:, 1] - 1
        turn = np.sqrt(1 - z**2) * np.exp(2j * np.pi * u[:, 2])
        r1 = first.points(u[:, 3:])
        r2 = r1 + s[:, None] * np.column_stack([turn.real, turn.imag, z])
        inside = (second or first).holds(r2)
        self.r1, self.r2, self.s = r1[inside], r2[inside], s[inside]
        self.weight = (4 * np.pi * s**2 * 2 * reach * u[:, 0] / len(u))[inside]
        self.cosines = {}

    def apart(self, degrees):
        """Whether each pair is wider on the sky than a cut."""
        return (oracle.unit(self.r1) * oracle.unit(self.r2)).sum(1) < np.cos(np.radians(degrees))

    def mu(self, los):
        if los not in self.cosines:
            sight = oracle.line_of_sight(los, self.r1, self.r2)
            self.cosines[los] = (oracle.unit(self.r2 - self.r1) * sight).sum(1)
        return self.cosines[los]

    def exact_power(self, xi, edges, los, poles):
        """(poles, bins), averaged over each bin with weight k^2."""
        x, w = np.polynomial.legendre.leggauss(6)
        k = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2
        steps = np.rint(self.s / 0.05).astype(int)
        rows = []
        for ell in poles:
            sums = np.bincount(steps, self.weight * xi * eval_legendre(ell, self.mu(los)))
            power = spherical_jn(ell, k[..., None] * 0.05 * np.arange(len(sums))) @ sums
            rows.append((2 * ell + 1) * 1j**ell * (power * w * k**2).sum(1) / (w * k**2).sum(1))
        return np.array(rows)

    def power_on_modes(self, xi, k, bins, los, poles):
        """(poles, bins) for even poles, averaged over the wavevectors ``k`` in each bin."""
        half = k @ [1, np.pi, np.e] > 0
        sight = oracle.line_of_sight(los, self.r1, self.r2).astype("f4", order="F")
        lag = (self.r2 - self.r1).astype("f4", order="F")
        weighted = (self.weight * xi).astype("f4")
        sums = []
        for vector in k[half].astype("f4"):
            waves = weighted * np.cos(lag @ vector)
            square = (sight @ oracle.unit(vector)) ** 2
            moments = [waves.sum(), np.sum(waves * square), np.sum(waves * square**2)]
            series = (
                np.polynomial.legendre.leg2poly([0] * ell + [2 * ell + 1])[::2] for ell in poles
            )
            sums.append([c @ moments[: len(c)] for c in series])
        return np.array(
            [np.bincount(bins[half], row) / np.bincount(bins[half]) for row in np.transpose(sums)]
        )


def expected_correlation(pairs, xi, edges, kept=1):
    def sums(values, poles):
        mu, weight = pairs.mu("midpoint"), pairs.weight * kept * values
        return {
            ell: (2 * ell + 1) * np.bincount(bins, weight * eval_legendre(ell, mu))[1 : len(edges)]
            for ell in poles
        }

    bins = np.digitize(pairs.s, edges)

    return np.array(
        list(oracle.edge_corrected(sums(xi, [0, 2, 4]), sums(1, range(0, 9, 2))).values())
    )


WIDTHS = {9.0: 0.3, 22.0: 0.8, 55.0: 1.0}  # of some Gaussians in Mpc/h, and their amplitudes
SHARES = {0: 1.0, 1: 0.3j, 2: 0.5, 4: 0.1}


def multipole_power(ell, k):
    return sum(
        SHARES[ell] * a * (k * w) ** ell * np.exp(-((k * w) ** 2) / 2) for w, a in WIDTHS.items()
    )


def multipole_correlation(ell, s):
    """(-i)^l times the Hankel transform of the above."""
    shape = sum(a * (s / w) ** ell * np.exp(-((s / w) ** 2) / 2) / w**3 for w, a in WIDTHS.items())
    return ((-1j) ** ell * SHARES[ell]).real * shape / (2 * np.pi) ** 1.5


POTENTIALS = {14.0: 0.4, 32.0: 0.8, 75.0: 1.0}


def linear_power(k):
    return sum(a * (k * w) ** 4 * np.exp(-((k * w) ** 2) / 2) for w, a in POTENTIALS.items())


def linear_correlation(r1, r2, first, second):
    """b laplacian + f (d2/dr2 + alpha/r d/dr) at each end, by differences of the potential's own.

    Each end's parameters are (b, f, alpha), where alpha is a function of distance.
    """

    def stencil(position, parameters, h=0.3):
        b, f, alpha = parameters
        r = np.linalg.norm(position, axis=1)
        outwards = position / r[:, None]
        yield position, -(6 * b + 2 * f) / h**2
        for side in (-1, 1):
            yield position + side * h * outwards, f / h**2 + side * f * alpha(r) / (2 * h * r)
            for axis in np.eye(3):
                yield position + side * h * axis, b / h**2

    total = 0
    others = list(stencil(r2, second))
    for one, c1 in stencil(r1, first):
        for two, c2 in others:
            lag = one - two
            square = np.einsum("ij,ij->i", lag, lag)
            total += (
                c1 * c2 * sum(a * w * np.exp(-square / (2 * w**2)) for w, a in POTENTIALS.items())
            )
    return total / (2 * np.pi) ** 1.5
