"""The picture of docs/spheres.rst:  .venv/bin/python scripts/spheres_figure.py"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from inputs import as_catalog
from numpy.typing import NDArray
from scipy.integrate import fixed_quad
from scipy.special import eval_legendre, spherical_jn

from beyondyamamoto.lab import ConvolvedFFTPower, FKPCatalog

NEAR, FAR, HALF_ANGLE = 80.0, 200.0, np.radians(60)
EDGES = np.linspace(0, 0.2, 11)


def cone(count: int) -> NDArray:
    """So many points, evenly spread around the z axis."""
    low, high = [NEAR**3, np.cos(HALF_ANGLE), 0], [FAR**3, 1, 2 * np.pi]
    cube, z, phi = np.random.default_rng(count).uniform(low, high, (count, 3)).T
    across = np.sqrt(1 - z**2)
    return np.transpose(np.cbrt(cube) * [across * np.cos(phi), across * np.sin(phi), z])


def direct_quadrupole(position: NDArray, weight: NDArray) -> NDArray:
    """About the bisector, by a sum over all pairs."""
    one, two = np.triu_indices(len(weight), 1)
    unit = position / np.linalg.norm(position, axis=1)[:, None]
    lag, sight = position[two] - position[one], unit[one] + unit[two]
    separation = np.linalg.norm(lag, axis=1)
    mu = np.sum(lag * sight, axis=1) / separation / np.linalg.norm(sight, axis=1)
    terms = -10 * weight[one] * weight[two] * eval_legendre(2, mu)

    def integrand(k: NDArray) -> NDArray:
        return k**2 * (spherical_jn(2, np.outer(k, separation)) @ terms)

    sums = [fixed_quad(integrand, *ends, n=12)[0] for ends in zip(EDGES, EDGES[1:])]
    return 3 * np.array(sums) / np.diff(EDGES**3)


def draw_shells(axes: plt.Axes, galaxies: NDArray) -> None:
    """A cut through the survey, with some shells and one pair's triangle."""
    angles = np.linspace(-HALF_ANGLE, HALF_ANGLE, 100)
    for r in np.linspace(NEAR, FAR, 13):
        axes.plot(r * np.sin(angles), r * np.cos(angles), color="0.8", linewidth=0.8)
    axes.plot(*galaxies[abs(galaxies[:, 1]) < 25][:, [0, 2]].T, ".", color="0.4", markersize=3)
    corners = np.array([[0, 0], [-55, 95.3], [108, 144], [0, 0]])
    axes.plot(*corners.T, "o-", color="C3")
    labels = {"$r_1$": (-46, 38), "$r_2$": (52, 50), r"$\Delta$": (15, 126), r"$\phi$": (-4, 20)}
    for label, place in labels.items():
        axes.text(*place, label, color="C3", fontsize=14)
    axes.text(8, -8, "observer")
    axes.set(aspect=1, xlabel="Mpc/h", title="A pair is two distances and an angle")


if __name__ == "__main__":
    galaxies, randoms = cone(300), cone(900)
    weight = np.repeat([1, -1 / 3], [len(galaxies), len(randoms)])
    direct = direct_quadrupole(np.concatenate([galaxies, randoms]), weight)
    mesh = FKPCatalog(as_catalog(galaxies, 1e-4), as_catalog(randoms, 1e-4)).to_mesh(Nmesh=8)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), constrained_layout=True)
    draw_shells(left, galaxies)
    for tolerance in (1e-2, 1e-4, 1e-6):
        options: dict[str, Any] = {
            "edges": EDGES,
            "order": "exact",
            "norm": 1,
            "tolerance": tolerance,
        }
        poles = ConvolvedFFTPower(mesh, [0, 2], **options).poles
        error = abs((poles["power_2"] - direct) / poles["power_0"])
        (line,) = right.semilogy(poles["k_shell"], error, "o-", label=f"tolerance {tolerance:.0e}")
        right.axhline(tolerance, color=line.get_color(), linestyle=":")
    right.set(xlabel="k [h/Mpc]", ylabel="error of $P_2$ over $P_0$", ylim=(1e-9, 1))
    right.set_title("Against a direct sum over pairs")
    right.legend(ncol=3, fontsize=8, loc="upper center")
    figure.savefig(Path(__file__).parents[1] / "docs/figures/spheres.png", dpi=100)
