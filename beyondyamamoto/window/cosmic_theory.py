"""The arguments of a linear matrix, from a cosmology and a survey's randoms."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Callable

import numpy as np
from mpi4py import MPI
from nbodykit import cosmology
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline, make_lsq_spline

from ..catalogs.columns import Column, ColumnReader
from ..catalogs.coordinates import REDSHIFT_RANGE, comoving_distance
from ..catalogs.redshifts import REDSHIFT_COLUMNS
from ..grids.collective import sum_over_ranks
from ..options.checks import checked_edges
from ..options.spelling import option
from ..results.bins import bin_means

CRITICAL_DENSITY = 1.686  # delta_c, of spherical collapse
_TABLE_POINTS = 2000  # equally spaced in ln(1 + z)
_HISTOGRAM_BINS = 100  # of the randoms' distances,
_SPLINE_PIECES = 5  # through whose logarithm a cubic spline of so many pieces is fitted
_CUBIC = 3


class LinearTheory:
    """What ``linear_matrix`` needs for a fit of the bias, the growth rate and local f_NL.

    Every rank takes part in making it. Its methods do not communicate.

    Parameters
    ----------
    cosmo : Cosmology
        nbodykit's, from which the catalogue has its distances. CLASS gives the rest.
    randoms : CatalogSource
        With a column Position, or else Redshift or Z.
    k_edges : array_like, (theory bins + 1,)
        The edges of the theory's bins in h/Mpc. The bias of f_NL goes as 1 / k², so let the first
        few be much narrower than the survey's fundamental frequency.
    weight : str, default 'Weight'
        The randoms' completeness weight, without any FKP weight.

    Attributes
    ----------
    k : ndarray, (theory bins,)
        The mean k of each bin.
    """

    def __init__(
        self, cosmo: Any, randoms: Any, k_edges: ArrayLike, weight: str = "Weight"
    ) -> None:
        if not isinstance(cosmo, cosmology.Cosmology):
            raise TypeError(
                "cosmo must be one of nbodykit's, such as cosmology.Planck15 or "
                f"Cosmology.from_astropy(...), not {type(cosmo).__name__}"
            )
        self.k_edges = checked_edges("k_edges", k_edges)
        self.k = bin_means(self.k_edges)
        self._cosmo = cosmo
        z = np.expm1(np.linspace(0, np.log1p(max(REDSHIFT_RANGE)), _TABLE_POINTS))
        r = cosmo.comoving_distance(z)
        self._redshift = CubicSpline(r, z)
        growth = cosmo.scale_independent_growth_factor(z)
        self._growth = CubicSpline(r, growth / growth[0])
        self._rate = CubicSpline(r, cosmo.scale_independent_growth_rate(z))
        self._log_density = _log_density(randoms, weight, comoving_distance(cosmo))

    @cached_property
    def power(self) -> NDArray:
        """The linear P(k) at z = 0 in each bin, in (Mpc/h)³."""
        return cosmology.LinearPower(self._cosmo, 0, transfer="CLASS")(self.k)

    def redshift(self, r: NDArray) -> NDArray:
        """The redshift.

        Parameters
        ----------
        r : ndarray
            Distances in Mpc/h.
        """
        return self._redshift(r)

    def growth(self, r: NDArray) -> NDArray:
        """The growth factor D, which is 1 today.

        Parameters
        ----------
        r : ndarray
            Distances in Mpc/h.
        """
        return self._growth(r)

    def growth_rate(self, r: NDArray) -> NDArray:
        """The growth rate f = d ln D / d ln a.

        Parameters
        ----------
        r : ndarray
            Distances in Mpc/h.
        """
        return self._rate(r)

    def alpha(self, r: NDArray) -> NDArray:
        """d ln(r² n̄) / d ln r, from a smooth fit to the randoms.

        Parameters
        ----------
        r : ndarray
            Distances in Mpc/h.
        """
        inside = np.clip(r, *self._log_density.t[[0, -1]])
        return 2 + inside * self._log_density(inside, 1)

    def local_bias(self, bias: Any, f_nl: float, p: float = 1.0) -> tuple[Callable, NDArray]:
        """``scale_dependent_bias`` for local f_NL: 2 δ_c (b − p) f_NL / (M(k) D).

        M(k) D is the ratio of the density to the primordial potential, in the convention of the
        microwave background.

        Parameters
        ----------
        bias : float or callable
            The linear bias b, or a function of distance that gives it.
        f_nl : float
            The amplitude of the non-Gaussianity.
        p : float, default 1
            1 for a universal mass function, and about 1.6 for recent mergers, such as quasars.
        """
        if not np.isfinite([f_nl, p]).all():
            raise ValueError(f"{option('f_nl', f_nl)} and {option('p', p)} must be finite numbers")
        cosmo = self._cosmo
        tilt = (self.k / cosmo.k_pivot) ** (cosmo.n_s - 1)  # nbodykit gives the pivot in h/Mpc
        potential = (3 / 5) ** 2 * 2 * np.pi**2 * cosmo.A_s * tilt / self.k**3

        def amplitude(r: NDArray) -> NDArray:
            return ((bias(r) if callable(bias) else bias) - p) / self.growth(r)

        return amplitude, 2 * CRITICAL_DENSITY * f_nl * np.sqrt(potential / self.power)

    def arguments(
        self, bias: Any, f_nl: float = 0.0, p: float = 1.0, rate_factor: float = 1.0
    ) -> dict[str, Any]:
        """Those of ``linear_matrix`` for one tracer. Its matrix then multiplies `power`.

        Parameters
        ----------
        bias, f_nl, p
            As for `local_bias`.
        rate_factor : float, default 1
            The growth rate over that of the cosmology.
        """
        return {
            "k_edges": self.k_edges,
            "bias": bias,
            "growth_rate": lambda r: rate_factor * self.growth_rate(r),
            "alpha": self.alpha,
            "growth": self.growth,
            "scale_dependent_bias": self.local_bias(bias, f_nl, p),
        }


def _log_density(randoms: Any, weight: str, distance: Callable[[NDArray], NDArray]) -> Any:
    """A spline of ln n̄ against distance, but for a constant. Collective."""
    named = [name for name in ("Position", *REDSHIFT_COLUMNS) if name in randoms]
    if not named:
        raise ValueError(f"the randoms need a column Position, or one of {list(REDSHIFT_COLUMNS)}")
    by_position = named[0] == "Position"
    place = (
        Column(named[0], "position", shape=(3,))
        if by_position
        else Column(named[0], "redshift", *REDSHIFT_RANGE)
    )
    reader = ColumnReader(randoms, "the randoms", [place, Column(weight, "weight")], "Selection")

    def with_distance(values: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
        return np.linalg.norm(values, axis=1) if by_position else distance(values), weights

    r, weights = map(np.concatenate, zip((np.empty(0),) * 2, *reader.chunks(with_distance)))
    near = reader.comm.allreduce(r[weights > 0].min(initial=np.inf), MPI.MIN)
    far = reader.comm.allreduce(r[weights > 0].max(initial=0), MPI.MAX)
    if not near < far:
        raise ValueError("the weighted randoms cover no range of distance, so they have no n(z)")
    counts, edges = np.histogram(r, _HISTOGRAM_BINS, (near, far), weights=weights)
    counts = sum_over_ranks(reader.comm, counts)
    filled = counts > 0
    middles = bin_means(edges)[filled]
    pieces = min(_SPLINE_PIECES, len(middles) - _CUBIC)
    if pieces < 1:
        raise ValueError("the randoms lie at too few distances to give the slope of n(z)")
    inner = np.quantile(middles, np.linspace(0, 1, pieces + 1)[1:-1])
    knots = np.concatenate([[near] * (_CUBIC + 1), inner, [far] * (_CUBIC + 1)])
    density = counts[filled] / np.diff(edges**3)[filled]
    return make_lsq_spline(middles, np.log(density), knots, w=np.sqrt(counts[filled]))
