"""The Doppler and lensing terms against CLASS's number counts. It needs CLASS's module classy.

    .venv/bin/python scripts/against_class.py

Each term is isolated as a difference of angular spectra between two Gaussian shells of redshift.
"""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from classy import Class
from inputs import COSMO, as_catalog, boss_points
from numpy.typing import NDArray
from scipy.special import eval_legendre

from beyondyamamoto import LinearTheory, PairwiseFFTPower
from beyondyamamoto.lab import FKPCatalog

BIASES = (1.0, 2.0)
K_EDGES = np.append(0, np.geomspace(1e-4, 3, 1500))


def from_class(shells: Any, ells: list[int], terms: str, slopes: Any) -> NDArray:
    """The cross spectrum at some ``ells`` between two ``shells``, each (z, width)."""
    names = ("h", "n_s", "A_s", "N_ur", "N_ncdm")
    options = {name: getattr(COSMO, name) for name in names}
    options.update(Omega_b=COSMO.Omega0_b, Omega_cdm=COSMO.Omega0_cdm)
    lists = {"mean": [z for z, _ in shells], "width": [w for _, w in shells], "bias": BIASES}
    lists["magnification_bias"] = slopes
    options.update({f"selection_{name}": ",".join(map(str, each)) for name, each in lists.items()})
    options.update(m_ncdm=COSMO.m_ncdm[0], output="nCl", number_count_contributions=terms)
    code = Class()
    code.set({**options, "selection": "gaussian", "non_diagonal": 1, "l_max_lss": 2 * max(ells)})
    code.compute()
    return np.array(code.density_cl(max(ells))["dd"]["dens[1]-dens[2]"])[ells]


def from_correlation(shells: Any, ells: list[int], correlation: Callable[..., Any]) -> NDArray:
    """The same from a ``correlation`` of a triangle's sides."""
    x = np.linspace(-4, 4, 60)
    window = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    r1, r2 = np.meshgrid(*(COSMO.comoving_distance(z + w * x) for z, w in shells), indexing="ij")
    edges = np.pi * np.linspace(0, 1, 601) ** 2
    angles = (edges[1:] + edges[:-1]) / 2
    separations = (np.sqrt(r1**2 + r2**2 - 2 * r1 * r2 * np.cos(angle)) for angle in angles)
    on_sky = np.array([window @ correlation(r1, r2, each) @ window for each in separations])
    areas = -2 * np.pi * np.diff(np.cos(edges))
    return np.array([eval_legendre(ell, np.cos(angles)) @ (on_sky * areas) for ell in ells])


def report(label: str, ells: list[int], ours: NDArray, theirs: NDArray) -> None:
    print(f"{label} at l = {ells}: CLASS {theirs}, ours over it {(ours / theirs).round(3)}")


if __name__ == "__main__":
    data, randoms = (as_catalog(boss_points(count, count), 1e-6) for count in (1000, 20_000))
    theory = LinearTheory(COSMO, randoms, K_EDGES)
    mesh = FKPCatalog(data, randoms).to_mesh(8)
    result = PairwiseFFTPower(mesh, [0], edges=[0.001, 0.002], order="exact", norm=1)

    def with_doppler(slopes: Any) -> Callable[..., Any]:
        arguments = theory.arguments(BIASES, magnification=slopes, evolution=0)
        return result.linear_correlation(power=theory.power, **arguments)

    shells, ells, slopes = [(0.10, 0.01), (0.12, 0.01)], [2, 4, 8], (0.0, 1.0)
    ours, theirs = (
        np.diff([measure(each) for each in [(0.4, 0.4), slopes]], axis=0)[0]
        for measure in (
            lambda s: from_correlation(shells, ells, with_doppler(s)),
            lambda s: from_class(shells, ells, "density,rsd", s),
        )
    )
    report("the Doppler term's change with s", ells, ours, theirs)

    shells, ells = [(0.4, 0.04), (1.0, 0.04)], [10, 30, 60]
    both, density = (
        from_class(shells, ells, terms, slopes) for terms in ("density,lensing", "density")
    )
    ours = from_correlation(shells, ells, theory.lensing(BIASES, slopes))
    report("lensing", ells, ours, both - density)
