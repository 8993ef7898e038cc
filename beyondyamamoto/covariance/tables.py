"""The estimator's weight and the theory's xi, as tables in the separation of a pair."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Callable, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import spherical_jn

from ..maths.lines_of_sight import LineOfSight

_STEPS = 8192  # of a table, at least,
_STEP_RADIANS = 0.25  # and enough that its quickest wave turns by no more in one
# A theory's steps, and its end, make xi ring at every separation. Waves that turn by more than
# this over a pair are damped, which smooths the theory over about 3% in k.
_LONGEST_PHASE = 60.0
_SHORTEST_PHASE = 0.01
_LOG_STEP = 0.005  # of k and of the separation
_RINGING = 30  # radians of a filter's cut-off, after which its ringing has died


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
        steps = max(_STEPS, int(2 * k * reach / _STEP_RADIANS))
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

    def first_bins(self, bins: int) -> Table:
        """So many first ``bins`` of a table (steps, poles, bins)."""
        return Table(np.ascontiguousarray(self.values[:, :, :bins]), self.reach)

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


def either_order(
    line_of_sight: LineOfSight,
    function: Callable[..., NDArray],
    r1: NDArray,
    r2: NDArray,
    separation: NDArray,
) -> NDArray:
    """The mean of a ``function`` of triangles over both orders of a pair, as one tracer has.

    Only a ``line_of_sight`` at one end tells the distances ``r1`` and ``r2`` apart. ``separation``
    is the third side.
    """
    values = function(r1, r2, separation)
    return values if line_of_sight.symmetric else (values + function(r2, r1, separation)) / 2


class Theory(NamedTuple):
    """Power spectrum multipoles that are constant within bins, and 0 outside them.

    Attributes
    ----------
    edges : ndarray, (bins + 1,)
        In h/Mpc.
    poles : tuple of int
        All of them even.
    multipoles : ndarray, (poles, bins)
        Without shot noise, in (Mpc/h)^3.
    """

    edges: NDArray
    poles: tuple[int, ...]
    multipoles: NDArray

    def correlation(self, reach: float, k_cut: float = np.inf) -> Table:
        """xi_l up to a separation ``reach``, of the waves below ``k_cut``: (steps, poles)."""
        top = self.edges[-1]

        def log_steps(high: float, low: float) -> NDArray:
            return high * np.exp(-np.arange(0, np.log(high / low), _LOG_STEP))

        # Both run downwards, so the integral over k is a correlation of two sequences.
        k_edges = log_steps(top, _SHORTEST_PHASE / reach)
        k = np.sqrt(k_edges[1:] * k_edges[:-1])
        s = log_steps(reach, _SHORTEST_PHASE / top)
        phase = k[0] * s[0] * np.exp(-_LOG_STEP * np.arange(len(k) + len(s) - 1))
        damping = np.exp(-((phase / _LONGEST_PHASE) ** 4))
        rows = []
        for ell, power in zip(self.poles, self.multipoles):
            below = np.append(0, np.cumsum(power * np.diff(self.edges**3))) / (6 * np.pi**2)
            variances = -np.diff(np.interp(k_edges**3, self.edges**3, below)) * low_pass(k, k_cut)
            waves = (-1) ** (ell // 2) * spherical_jn(ell, phase) * damping
            rows.append(np.correlate(waves, variances, "valid")[::-1])
        return Table.of(lambda x: np.transpose([np.interp(x, s[::-1], row) for row in rows]), reach)
