"""Brute-force sums over pairs, written from the definitions. Nothing here imports the package."""

from math import comb, factorial

import numpy as np
from scipy.special import eval_legendre, poch, spherical_jn
from scipy.stats import norm

EULER = [1, 0, -1, 0, 5, 0, -61, 0, 1385]


def unit(v):
    length = np.sqrt(np.einsum("...i,...i", v, v))[..., None]
    return v / np.where(length == 0, 1, length)


def line_of_sight(los, r1, r2):
    if los == "bisector":
        return unit(unit(r1) + unit(r2))
    return unit({"endpoint": r2, "midpoint": r1 + r2}[los])


def legendre(ell, x):
    return np.polynomial.legendre.Legendre.basis(ell)(x)


def taylor_terms(ell, order, direction, start, step):
    """The Taylor terms in t of L_l(direction . unit(start + t step)), by Cauchy's integral."""
    radius = 0.2 * np.linalg.norm(start, axis=-1) / np.maximum(np.linalg.norm(step, axis=-1), 1e-3)
    along = (direction * start).sum(-1)
    towards = (direction * step).sum(-1)
    terms = np.zeros((order + 1, *along.shape))
    for turn in np.exp(1j * np.pi * (np.arange(10) + 0.5) / 10):
        t = radius * turn
        value = legendre(
            ell, (along + t * towards) / np.sqrt(((start + t[..., None] * step) ** 2).sum(-1))
        )
        for alpha in range(order + 1):
            terms[alpha] += (value / t**alpha).real / 10
    return terms


def series_terms(los, ell, order, direction, r1, r2):
    """Each term of L_l(direction . line of sight)."""
    if los == "midpoint":
        half = (r2 - r1) / 2
        return (
            taylor_terms(ell, order, direction, r1, half)
            + taylor_terms(ell, order, direction, r2, -half)
        ) / 2
    exact = legendre(ell, (direction * line_of_sight(los, r1, r2)).sum(-1))
    if los == "endpoint":
        return exact[None]
    u = np.minimum((1 - (unit(r1) * unit(r2)).sum(-1)) / 2, 1)
    return np.array(
        [
            exact * (1 - u) ** (ell / 2) * poch(ell / 2, b) / factorial(b) * u**b
            for b in range(order + 1)
        ]
    )


def weights(los, series, order):
    if los == "endpoint":
        return np.ones(1)
    if los == "bisector" or series == "taylor":
        return np.ones(order + 1)
    if series == "even":
        return np.array(EULER[: order + 1], dtype=float)
    return np.array(
        [
            sum(comb(order + j, j) / 2 ** (order + j) for j in range(order - a + 1))
            for a in range(order + 1)
        ]
    )


def all_pairs(first, second):
    """r1, r2 and w1 w2 for every ordered pair of two (positions, weights), self-pairs included."""
    i, j = (index.ravel() for index in np.indices((len(first[1]), len(second[1]))))
    return first[0][i], second[0][j], first[1][i] * second[1][j]


def mesh_modes(box, shape, edges):
    """The wavevectors of a mesh that fall in the bins, and each one's bin."""
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for side, n in zip(box, shape)]
    k = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    bins = np.digitize(np.linalg.norm(k, axis=1), edges) - 1
    inside = (bins >= 0) & (bins < len(edges) - 1)
    return k[inside], bins[inside]


def power_terms(first, second, k, bins, los, ell, order):
    """(2l+1) times the mean over modes of the sum of w1 w2 exp(i k.(r2 - r1)) times each
    term: (terms, bins).
    """
    r1, r2, weight = all_pairs(first, second)
    terms = series_terms(los, ell, order, unit(k)[:, None], r1, r2)
    sums = (terms * np.exp(1j * k @ (r2 - r1).T)) @ weight
    return (2 * ell + 1) * np.stack(
        [sums[:, bins == i].mean(axis=1) for i in range(bins.max() + 1)], axis=1
    )


def power_on_modes(points, k, bins, los, ells):
    """The same for one field, with L_l itself in place of its terms: (ells, bins)."""
    r1, r2, weight = all_pairs(points, points)
    mu = unit(k) @ line_of_sight(los, r1, r2).T
    waves = np.cos(k @ (r2 - r1).T)
    sums = [(2 * ell + 1) * (legendre(ell, mu) * waves) @ weight for ell in ells]
    return np.array([np.bincount(bins, row) / np.bincount(bins) for row in sums])


def exact_power(first, second, edges, los, ell):
    """(2l+1) i^l times the sum of w1 w2 j_l(k Delta) L_l(mu), averaged over each bin with
    weight k^2.
    """
    return bessel_sum(*all_pairs(first, second), edges, los, ell)


def bessel_sum(r1, r2, weight, edges, los, ell, modes=None):
    """The same over any pairs. With some `mesh_modes`, the mean is over their lengths."""
    values = weight * eval_legendre(ell, (unit(r2 - r1) * line_of_sight(los, r1, r2)).sum(-1))
    d, shell = np.unique(np.linalg.norm(r2 - r1, axis=1).round(9), return_inverse=True)
    if modes is not None:
        k, bins = np.linalg.norm(modes[0], axis=1), modes[1]
        sums = spherical_jn(ell, k[:, None] * d) @ np.bincount(shell, values)
        return (2 * ell + 1) * 1j**ell * np.bincount(bins, sums) / np.bincount(bins)
    # Gauss's rule needs one node for every two radians that j_l turns by in a bin, and a few more.
    x, w = np.polynomial.legendre.leggauss(6 + int(np.diff(edges).max() * d.max(initial=0) / 2))
    k = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2
    sums = spherical_jn(ell, k[..., None] * d) @ np.bincount(shell, values)
    return (2 * ell + 1) * 1j**ell * (sums * w * k**2).sum(1) / (w * k**2).sum(1)


def binned(first, second, edges, los, ell, order=None, cell=None):
    """The sum of w1 w2 L_l(mu), or of each term, in bins: (terms, bins).

    With ``cell``, each pair is shared between bins as the docs describe for a lattice.
    """
    r1, r2, weight = all_pairs(first, second)
    d = np.linalg.norm(r2 - r1, axis=1)
    near = (d > 0) & (d < edges[-1] + 2 * (cell or 0))
    r1 = r1[near]
    r2 = r2[near]
    weight = weight[near]
    d = d[near]
    if order is None:
        terms = eval_legendre(ell, (unit(r2 - r1) * line_of_sight(los, r1, r2)).sum(-1))[None]
    else:
        terms = series_terms(los, ell, order, unit(r2 - r1), r1, r2)
    if cell is None:
        return (terms * weight) @ ((d[:, None] >= edges[:-1]) & (d[:, None] < edges[1:]))

    def share(d):
        # The second derivative of the blurred step cancels its second moment.
        v = (d[:, None] - edges) / (0.4 * cell)
        above = norm.cdf(v) + v * norm.pdf(v) / 2
        above[v >= 1.75 / 0.4], above[v <= -1.75 / 0.4] = 1, 0
        return above[:, :-1] - above[:, 1:]

    n = int(edges[-1] / cell) + 3
    lags = np.bincount(np.sum((np.indices((2 * n + 1,) * 3) - n) ** 2, axis=0).ravel())
    on_lattice = lags[1:] @ share(cell * np.sqrt(np.arange(1, len(lags)))) * cell**3
    distinct, shell = np.unique(d.round(9), return_inverse=True)
    sums = np.array([np.bincount(shell, row, len(distinct)) for row in terms * weight])
    return sums @ share(distinct) * 4 * np.pi / 3 * np.diff(edges**3) / on_lattice


def edge_corrected(numerator, window):
    """Solve N(mu) = xi(mu) R(mu) for xi's multipoles, given {l: (2l+1) sum of L_l} for N
    and for R.
    """
    mu, w = np.polynomial.legendre.leggauss(24)
    r = sum(np.multiply.outer(values, eval_legendre(ell, mu)) for ell, values in window.items())
    basis = np.array([eval_legendre(ell, mu) for ell in numerator])
    matrix = np.einsum(
        "am,bm,nm->nab", basis * w * (np.array(list(numerator))[:, None] + 0.5), basis, r
    )
    solution = np.linalg.solve(matrix, np.array(list(numerator.values())).T[..., None])[..., 0]
    return dict(zip(numerator, solution.T))
