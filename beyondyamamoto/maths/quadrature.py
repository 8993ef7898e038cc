"""Functions of the separation of a pair: their integrals, and tables of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator
from scipy.special import spherical_jn

from .harmonics import gauss_legendre
from .jit import compiled
from .points import TABLE_POINTS, VALUES_AT_ONCE

CUBIC = 3  # the degree of a spline
# A polynomial through so many nodes follows a wave over so many radians to 5e-5.
_NODES = 8
_RADIANS = 4
_STEP_RADIANS = 0.25  # by which a table's quickest wave turns in one step, at most
_RINGING = 30  # radians of a filter's cut-off, after which its ringing has died


class SeparationRule:
    """Gauss's rule on panels, within each of which the window is close to a polynomial.

    Parameters
    ----------
    breaks : ndarray
        Increasing separations in Mpc/h, between which the window is smooth.
    wavenumber : float
        The highest at which the estimator's weight oscillates, in h/Mpc.

    Attributes
    ----------
    separations, volumes : ndarray, (nodes,)
        The nodes in Mpc/h, and the volume that each stands for.
    """

    def __init__(self, breaks: NDArray, wavenumber: float) -> None:
        counts = np.maximum(np.ceil(np.diff(breaks) * wavenumber / _RADIANS), 1).astype(int)
        self._widths = np.repeat(np.diff(breaks) / counts, counts)[:, None]
        self._ends = breaks[0] + np.cumsum(self._widths, axis=0)
        x, weights = gauss_legendre(_NODES)
        self.separations = self._in_panels(x).ravel()
        self.volumes = 2 * np.pi * self.separations**2 * (self._widths * weights).ravel()

    def _in_panels(self, x: NDArray) -> NDArray:
        """The separations at the places ``x``, from -1 to 1, of every panel: (panels, places)."""
        return self._ends + self._widths * (x - 1) / 2

    def waves(self, wave: Callable[[NDArray, NDArray], NDArray], k: NDArray) -> NDArray:
        """Values at the nodes that integrate as some waves do: (nodes, waves).

        A wave that the nodes resolve is simply evaluated there. A quicker one is integrated on
        finer nodes against the polynomial through the window's values (Filon's method), so the
        number of nodes, and the memory, do not depend on the theory.

        Parameters
        ----------
        wave : callable
            ``wave(k, separations)`` gives an array (separations, waves).
        k : ndarray, (waves,)
            The wavenumbers in h/Mpc.
        """
        phases = k * self._widths.max() / (2 * _RADIANS)  # Gauss's rule has twice the degree
        splits = 2 ** np.ceil(np.log2(np.maximum(phases, 1))).astype(int)
        values = np.empty((len(self.separations), len(k)))
        for count in np.unique(splits):
            values[:, splits == count] = self._projected(wave, k[splits == count], count)
        return values

    def _projected(self, wave: Callable, k: NDArray, splits: int) -> NDArray:
        if splits == 1:
            return wave(k, self.separations)
        x, weights = gauss_legendre(_NODES)
        lagrange = BarycentricInterpolator(x, np.eye(_NODES))
        sums = np.zeros((len(self._widths), _NODES, len(k)))
        step = max(VALUES_AT_ONCE // sums.size, 1)
        for start in range(0, splits, step):
            pieces = np.arange(start, min(start + step, splits))[:, None]
            fine = (2 * pieces + 1 + x).ravel() / splits - 1
            shares = lagrange(fine).T * np.tile(weights, len(pieces)) / splits / weights[:, None]
            s = self._in_panels(fine)
            sums += shares @ (s[..., None] ** 2 * wave(k, s.ravel()).reshape(*s.shape, -1))
        return sums.reshape(-1, len(k)) / self.separations[:, None] ** 2


@dataclass(frozen=True)
class Table:
    """Functions of the separation that are constant in each of many steps, which widen.

    Parameters
    ----------
    values : ndarray, (steps + 1, ...)
        In single precision. The last row is 0, and holds beyond ``reach``.
    reach : float
        In Mpc/h.
    """

    values: NDArray
    reach: float

    @classmethod
    def of(cls, function: Callable[[NDArray], NDArray], reach: float, k: float = 0.0) -> Table:
        """Tabulate a ``function`` of separations up to ``reach``, which has waves up to ``k``."""
        steps = max(2 * TABLE_POINTS, int(2 * k * reach / _STEP_RADIANS))
        values = function(reach * ((np.arange(steps) + 1 / 2) / steps) ** 2)
        return cls(np.concatenate([values, 0 * values[:1]]).astype(np.float32), reach)

    @property
    def edges(self) -> NDArray:
        """Of the steps, in Mpc/h."""
        return self.reach * np.linspace(0, 1, len(self.values)) ** 2

    def places(self, separations: NDArray) -> NDArray:
        """The row of ``values`` for each of some ``separations``."""
        steps = len(self.values) - 1
        return np.minimum(np.sqrt(separations * (steps**2 / self.reach)), steps).astype(np.int32)

    def __call__(self, separations: NDArray) -> NDArray:
        """The values at some ``separations``."""
        return self.values.take(self.places(separations), axis=0)

    def dot(self, separations: NDArray, factors: NDArray) -> NDArray:
        """The sum of the functions at some ``separations``, times ``factors`` (functions, n)."""
        return _dot(self.values, self.places(separations), factors)

    def means(self, edges: NDArray) -> NDArray:
        """The means by volume between some ``edges``: (bins, ...)."""
        cubes = self.edges**3
        rows = self.values[:-1].reshape(len(cubes) - 1, -1).T * np.diff(cubes)
        below = [np.interp(edges**3, cubes, np.append(0, np.cumsum(row))) for row in rows]
        return (np.diff(below) / np.diff(edges**3)).T.reshape(-1, *self.values.shape[1:])

    def long_waves(self, poles: tuple[int, ...], k_cut: float, diameter: float) -> Table:
        """A table (steps, ``poles``, bins) without its waves above ``k_cut``, in h/Mpc.

        It is needed only up to the survey's ``diameter``.
        """
        reach = min(self.reach + _RINGING / k_cut, diameter)
        k, dk = np.linspace(0, 1.5 * k_cut, int(k_cut * (reach + self.reach)) + 2, retstep=True)
        k = k + dk / 2
        s = (self.edges[1:] + self.edges[:-1]) / 2
        volumes = np.diff(self.edges**3) / 3
        passed = 2 / np.pi * k**2 * dk * low_pass(k, k_cut)

        def filtered(separations: NDArray) -> NDArray:
            by_pole = []
            for ell, values in zip(poles, self.values[:-1].swapaxes(0, 1)):
                spectrum = spherical_jn(ell, np.outer(k, s)) * volumes @ values
                by_pole.append(spherical_jn(ell, np.outer(separations, k)) * passed @ spectrum)
            return np.stack(by_pole, axis=1)

        return Table.of(filtered, reach)


def low_pass(k: NDArray, k_cut: float) -> NDArray:
    """1 up to 0.7 of ``k_cut``, and 0 from 1.3."""
    return np.exp(-((k / k_cut) ** 8))


@compiled
def _dot(values: NDArray, places: NDArray, factors: NDArray) -> NDArray:
    sums = np.zeros(len(places))
    for column in range(len(factors)):
        for n in range(len(places)):
            sums[n] += values[np.uint64(places[n]), column] * factors[column, n]
    return sums
