"""The error of each expansion against its order:  .venv/bin/python scripts/paper_convergence.py"""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import eval_legendre, sph_harm_y

from beyondyamamoto import coefficients

M = 1
PAIRS = 200
ORDERS = {"taylor": range(9), "even": range(0, 9, 2), "hermite": range(9), "bisector": range(7)}


def unit(v: NDArray) -> NDArray:
    return v / np.linalg.norm(v, axis=0)


def harmonic(ell: int, m: int, v: NDArray) -> NDArray:
    return sph_harm_y(ell, m, np.arccos(unit(v)[2]), np.arctan2(v[1], v[0]))


def harmonic_sum(terms: coefficients.Harmonics, a: NDArray, b: NDArray) -> NDArray:
    return np.sum(
        [
            value * harmonic(j1, m, a) * harmonic(j2, M - m, b)
            for (j1, j2, m), value in terms.items()
        ],
        axis=0,
    )


def legendre_sum(alpha: int, ell: int, mu: NDArray) -> NDArray:
    return np.sum(
        [
            (2 * J + 1) / (2 * ell + 1) * f * eval_legendre(J, mu)
            for J, f in coefficients.f(alpha, ell).items()
        ],
        axis=0,
    )


def expansions(ell: int, theta: float) -> dict[str, tuple[NDArray, NDArray]]:
    """The true values and the terms, for random pairs whose separation is theta times the
    distance of their midpoint.
    """
    middle, along = (unit(v) for v in np.random.default_rng(0).normal(size=(2, 3, PAIRS)))
    r1 = middle - theta / 2 * along
    r2 = middle + theta / 2 * along
    ends = [(r, d, theta / 2 / np.linalg.norm(r, axis=0)) for r, d in [(r1, along), (r2, -along)]]
    in_y = [
        [e**n * harmonic_sum(coefficients.phi(n, ell, M), d, r) for r, d, e in ends]
        for n in range(9)
    ]
    in_l = [
        [e**n * legendre_sum(n, ell, (d * unit(r)).sum(axis=0)) for r, d, e in ends]
        for n in range(9)
    ]
    bisector = [harmonic_sum(coefficients.B(n, ell, M), r1, r2) for n in range(7)]
    return {
        f"$Y_{ell}^{M}$, midpoint": (harmonic(ell, M, middle), np.mean(in_y, axis=1)),
        f"$L_{ell}$, midpoint": (
            eval_legendre(ell, (along * middle).sum(axis=0)),
            np.mean(in_l, axis=1),
        ),
        f"$Y_{ell}^{M}$, bisector": (harmonic(ell, M, unit(r1) + unit(r2)), np.array(bisector)),
    }


if __name__ == "__main__":
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    axes = figure.subplots(2, 3, sharey=True)
    for ell, row in zip((2, 4), axes):
        for theta, style in [(0.1, "o-"), (0.2, "s--")]:
            for (title, (truth, terms)), axis in zip(expansions(ell, theta).items(), row):
                for series in (
                    ["bisector"] if "bisector" in title else ["taylor", "even", "hermite"]
                ):
                    weights = [
                        coefficients.series_weights(series.replace("bisector", "taylor"), n)
                        for n in ORDERS[series]
                    ]
                    errors = [
                        np.linalg.norm(w @ terms[: len(w)] - truth) / np.linalg.norm(truth)
                        for w in weights
                    ]
                    colour = f"C{list(ORDERS).index(series)}"
                    axis.semilogy(
                        ORDERS[series],
                        errors,
                        style,
                        color=colour,
                        markersize=4,
                        label=f"{series}, θ = {theta}",
                    )
                    print(title, theta, series, *(f"{error:.0e}" for error in errors))
                axis.set(title=title, xlabel="β" if "bisector" in title else "α")
        row[0].set_ylabel("fractional error (root mean square)")
    figure.legend(
        handles=[
            *axes[0, 0].lines[::3],
            *axes[0, 0].lines[1::3],
            *axes[0, 0].lines[2::3],
            *axes[0, 2].lines,
        ],
        loc="outside lower center",
        ncols=4,
    )
    figure.savefig("docs/figures/convergence.png", dpi=80)
