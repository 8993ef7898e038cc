"""Integrals over the separation of a pair, against a theory that may oscillate very quickly."""

from __future__ import annotations

from typing import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator

from .harmonics import gauss_legendre

# A polynomial through so many nodes follows a wave over so many radians to 5e-5.
_NODES = 8
_RADIANS = 4
_VALUES_AT_ONCE = 2**18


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
        step = max(_VALUES_AT_ONCE // sums.size, 1)
        for start in range(0, splits, step):
            pieces = np.arange(start, min(start + step, splits))[:, None]
            fine = (2 * pieces + 1 + x).ravel() / splits - 1
            shares = lagrange(fine).T * np.tile(weights, len(pieces)) / splits / weights[:, None]
            s = self._in_panels(fine)
            sums += shares @ (s[..., None] ** 2 * wave(k, s.ravel()).reshape(*s.shape, -1))
        return sums.reshape(-1, len(k)) / self.separations[:, None] ** 2
