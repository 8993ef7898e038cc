"""A smooth theory that is fitted to the measurement itself, and the check of a user's own."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from ..maths.harmonics import gauss_legendre
from ..messages import named, option
from ..results import WindowMatrix
from ..results.bins import bin_means, shell_volumes
from .multipoles import THEORY_K_MAX, PowerMultipoles

_ANGLES = 32  # values of mu
TURNOVER = 0.022  # h/Mpc, where the matter's spectrum peaks
_K_BINS = 300
_MODEL_ERROR = 0.03  # of the monopole: no bin is taken as better known than a smooth curve can be


class _Prior:
    """The fit starts from a broken power law like the matter's, and bends it with a spline."""

    slope = -1.7  # beyond the turnover
    knots = (0.003, 3, 11)  # the first and the last in h/Mpc, and their number
    bend = 0.3  # the expected change of the spline's logarithm from one knot to the next
    distortion = (0.4, 1.0)  # the expected beta = f / b, and its spread
    dispersion = (2.0, 5.0)  # the same for that of the velocities, in Mpc/h
    log_amplitude = 10.0  # a spread that only keeps the fit finite if there is no clustering


def default_edges() -> NDArray:
    """Bins of k that serve any measurement, in h/Mpc: even at first, and then logarithmic."""
    return TURNOVER * np.sinh(np.linspace(0, np.arcsinh(THEORY_K_MAX / TURNOVER), _K_BINS + 1))


def checked_theory(
    edges: NDArray, poles: tuple[int, ...], values: Any, name: str = "theory"
) -> NDArray:
    """The user's ``values`` for some ``poles`` between ``edges``: (increasing poles, bins).

    Odd ones may be imaginary, and become real. ``name`` is that of the option.
    """
    shape = (len(poles), len(edges) - 1)
    try:
        multipoles = np.array(values, dtype=complex)
    except (TypeError, ValueError):
        multipoles = np.empty(0)
    if multipoles.shape not in [shape, (np.prod(shape),)]:
        subject = f"{option('poles', poles)} in " * (name == "theory")
        raise ValueError(
            f"{option(name)} has the shape {multipoles.shape}, but {subject}the {shape[1]} bins "
            f"of {named('k_edges')} take {np.prod(shape)} numbers, pole by pole"
        )
    multipoles = multipoles.reshape(shape)
    multipoles[(np.array(poles) % 2 == 1) & multipoles.imag.any(axis=1)] /= 1j
    if not np.isfinite(multipoles).all() or multipoles.imag.any():
        raise ValueError(f"{option(name)} must hold finite, real numbers")
    return multipoles.real[np.argsort(poles)]


def check_total_power(theory: PowerMultipoles, shot_noise: float) -> None:
    """Refuse a ``theory`` that is negative at any k and mu, even with the ``shot_noise``."""
    mu, poles = np.linspace(0, 1, _ANGLES), theory.shapes.poles
    total = legvander(mu, max(poles))[:, poles] @ theory.multipoles + shot_noise
    angle, number = np.unravel_index(total.argmin(), total.shape)
    if total[angle, number] < 0:
        raise ValueError(
            f"{option('theory')} has a negative total power: P(k, mu) with the shot noise of "
            f"{shot_noise:.4g} is {total[angle, number]:.4g} at k = "
            f"{bin_means(theory.edges)[number]:.3g} h/Mpc and mu = {mu[angle]:.2g}. No field has "
            f"that. Check that it goes pole by pole, as {option('poles', poles)}"
        )


def fitted_theory(window: WindowMatrix, shot_noise: float, volume: float) -> NDArray:
    """Kaiser's formula with a velocity dispersion and a smooth P(k), fitted through the window.

    Parameters
    ----------
    window : WindowMatrix
        From multipoles in bins of k. It holds the measurement too.
    shot_noise, volume : float
        Both in (Mpc/h)^3. They give the rough errors by which the bins are weighted.

    Returns
    -------
    ndarray, (poles, bins)
        In the window's columns.
    """
    edges, poles = window.theory_edges, window.theory_poles
    k = bin_means(edges)
    mu, weights = gauss_legendre(_ANGLES)
    degrees = 2 * np.array(poles)[:, None] + 1
    projection = degrees / 2 * weights * legvander(mu, max(poles))[:, poles].T
    template = k / TURNOVER * (1 + (k / TURNOVER) ** 2) ** ((_Prior.slope - 1) / 2)
    knots = np.log(np.geomspace(*_Prior.knots))
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    bends = spline(np.log(k).clip(*knots[[0, -1]]))

    def multipoles(parameters: NDArray) -> NDArray:
        beta, dispersion, *logarithms = parameters
        shape = (1 + beta * mu[:, None] ** 2) ** 2 / (1 + (np.outer(mu, k) * dispersion) ** 2 / 2)
        return projection @ shape * template * np.exp(bends @ logarithms)

    # Weight the measured bins by rough Gaussian errors, and fit under the priors.
    measured = (window.observable.values - window.real_offset()).ravel()
    filled = np.tile(window.observable.informative, len(window.poles)) & np.isfinite(
        window.matrix[:, 0]
    )
    matrix, measured = window.real_matrix()[filled], measured[filled]
    modes = volume * shell_volumes(edges) / (2 * np.pi) ** 3

    def errors(monopole: NDArray) -> NDArray:
        variances = 2 * degrees * (monopole + shot_noise) ** 2 / modes
        size = matrix @ np.tile(monopole, len(poles))
        return np.sqrt(matrix**2 @ variances.ravel() + (_MODEL_ERROR * size) ** 2)

    def residuals(parameters: NDArray, sigma: NDArray) -> NDArray:
        means, spreads = np.transpose([_Prior.distortion, _Prior.dispersion])
        amplitude = (parameters[2:].mean() - np.log(shot_noise)) / _Prior.log_amplitude
        priors = [
            *(parameters[:2] - means) / spreads,
            *np.diff(parameters[2:]) / _Prior.bend,
            amplitude,
        ]
        return np.append((matrix @ multipoles(parameters).ravel() - measured) / sigma, priors)

    best = np.array([_Prior.distortion[0], _Prior.dispersion[0], *np.zeros(len(knots))])
    unit = matrix @ multipoles(best).ravel()
    best[2:] = np.log(max(abs(measured).sum() / abs(unit).sum(), shot_noise / 100))
    for _ in range(3):  # each round takes its errors from the last one's theory
        best = least_squares(residuals, best, args=(errors(multipoles(best)[0]),)).x
    return multipoles(best)
