"""The arguments of a linear matrix, from a cosmology and a survey's randoms."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, Callable

import numpy as np
from mpi4py import MPI
from nbodykit import cosmology
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline, CubicSpline, make_lsq_spline

from ..checks import LIGHT_SPEED, SINGLE_ROUNDING, checked_theory_edges
from ..files.columns import Column, ColumnReader
from ..files.coordinates import (
    REDSHIFT_COLUMNS,
    REDSHIFT_RANGE,
    REDSHIFTS,
    RedshiftSample,
    comoving_distance,
    redshift_column,
)
from ..files.number_density import REDSHIFT_BINS
from ..maths.harmonics import gauss_legendre
from ..maths.points import TABLE_POINTS
from ..maths.quadrature import CUBIC
from ..messages import option, warn
from ..parallel.collective import Comm, sum_over_ranks
from ..results.bins import bin_means
from ..results.comparing import SAME_COSMOLOGY
from ..results.record import DistanceRelation
from .fitted import default_edges
from .linear import LONGEST_PAIR, for_each_end
from .multipoles import bessel_transform

CRITICAL_DENSITY = 1.686  # delta_c, of spherical collapse

_LENSES = 12  # nodes along the line of sight
_MOST_PARAMETERS = 10
# The fall in chi^2 that one more parameter must bring. It is high because long waves, which a
# parameter follows, have more power than those that the scatter between bins measures.
_EVIDENCE = 16
# Strays must not set the range. So this share of the objects is left out at each end, or so many.
_TAIL_SHARE, _TAIL_OBJECTS = 1e-3, 5


class LinearTheory:
    """What ``linear_matrix`` needs for a fit of the bias, the growth rate and local f_NL.

    It also gives the relativistic terms, for one tracer or two, and the optimal weights for f_NL.

    Every rank takes part in making it. Its methods do not communicate.

    Parameters
    ----------
    cosmo : Cosmology
        nbodykit's, from which the catalogue has its distances. CLASS gives the rest.
    randoms : CatalogSource
        With a column Position, or else Redshift or Z. With both, ``cosmo`` is checked.
    k_edges : array_like, (theory bins + 1,)
        The edges of the theory's bins in h/Mpc. The bias of f_NL goes as 1 / k², so let the first
        few be much narrower than the survey's fundamental frequency.
    weight : str, default 'Weight'
        The randoms' completeness weight, without any FKP weight.
    randoms2 : CatalogSource, optional
        Those of a second tracer, if it has its own n(z).

    Attributes
    ----------
    k : ndarray, (theory bins,)
        The mean k of each bin.
    """

    def __init__(
        self,
        cosmo: Any,
        randoms: Any,
        k_edges: ArrayLike,
        weight: str = "Weight",
        *,
        randoms2: Any = None,
    ) -> None:
        if not isinstance(cosmo, cosmology.Cosmology):
            raise TypeError(
                "cosmo must be one of nbodykit's, such as cosmology.Planck15 or "
                f"Cosmology.from_astropy(...), not {type(cosmo).__name__}"
            )
        self.k_edges = checked_theory_edges(k_edges)
        self.k = bin_means(self.k_edges)
        self._cosmo = cosmo
        z = REDSHIFTS
        r = cosmo.comoving_distance(z)
        self._redshift = CubicSpline(r, z)
        growth = cosmo.scale_independent_growth_factor(z)
        self._growth = CubicSpline(r, growth / growth[0])
        self._rate = CubicSpline(r, cosmo.scale_independent_growth_rate(z))
        self._hubble = CubicSpline(r, 100 * cosmo.efunc(z) / (1 + z))
        self._log_densities = [
            log_density(each.comm, *_distances(each, weight, cosmo))
            for each in ([randoms] if randoms2 is None else [randoms, randoms2])
        ]

    @cached_property
    def power(self) -> NDArray:
        """The linear P(k) at z = 0 in each bin, in (Mpc/h)³."""
        return _linear_power(self._cosmo, self.k)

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

    def hubble(self, r: NDArray) -> NDArray:
        """aH, in km/s per Mpc/h.

        Parameters
        ----------
        r : ndarray
            Distances in Mpc/h.
        """
        return self._hubble(r)

    def alpha(
        self, r: NDArray, magnification: Any = None, evolution: Any = None, tracer: int = 0
    ) -> NDArray:
        """The Doppler term's α. By default, d ln(r² n̄) / d ln r of the randoms, smoothed.

        With either bias it is 2 − 5s + rℋ (ℋ′/ℋ² + 5s − b_e), where ℋ = aH / c.

        Parameters
        ----------
        r : ndarray
            Distances in Mpc/h.
        magnification : float or callable, optional
            s = d log₁₀ N(< m) / dm, or a function of distance that gives it. By default 0.
        evolution : float or callable, optional
            Likewise b_e = ∂ ln n̄ / ∂ ln a, at a fixed luminosity. By default it is what the
            randoms' n(z) implies, for a sample with a limit in flux and no K-correction.
        tracer : {0, 1}, default 0
            Whose randoms.
        """
        log_n = self._log_densities[-tracer]
        inside = np.clip(r, *log_n.t[[0, -1]])
        slope = inside * log_n(inside, 1)  # d ln n / d ln r
        if magnification is None and evolution is None:
            return 2 + slope
        s, r_hubble = _at(magnification or 0, r), r * self.hubble(r) / LIGHT_SPEED
        slowing = -r * self._hubble(r, 1) / self.hubble(r)  # r H times H' / H^2
        implied = -slope - 5 * s * (1 + r_hubble)  # r H times b_e
        evolving = implied if evolution is None else r_hubble * _at(evolution, r)
        return 2 - 5 * s + slowing + 5 * s * r_hubble - evolving

    def lensing(self, bias: Any, magnification: Any) -> Callable[..., NDArray]:
        """What lensing adds to ξ, in Limber's approximation, as a function for ``expected``.

        The counts change by (5s − 2) κ. This holds κ with the density, and κ with itself.

        Parameters
        ----------
        bias, magnification : float or callable, or two of those
            b and s, as for `alpha`.

        Returns
        -------
        callable
            ``correlation(r1, r2, separation)``, for arrays in Mpc/h.
        """
        biases, slopes = for_each_end("bias", bias), for_each_end("magnification", magnification)
        strength = 3 / 2 * self._cosmo.Om0 * (100 / LIGHT_SPEED) ** 2
        return partial(self._lensing, biases, slopes, strength)

    @cached_property
    def _projected(self) -> Callable[[NDArray], Any]:
        """Today's linear xi, integrated along a line that passes at some distance."""
        edges = default_edges()
        power = _linear_power(self._cosmo, bin_means(edges))
        s, xi = bessel_transform(edges, power, 0, 0, LONGEST_PAIR)
        # Along the line, the separation is the distance across times cosh t.
        across, (t, step) = s[::4], np.linspace(0, np.log(s[-1] / s[0]), TABLE_POINTS, retstep=True)
        along = np.outer(across, np.cosh(t + step / 2))
        sums = 2 * step * np.sum(along * np.interp(along, s, xi, right=0), axis=1)
        return partial(np.interp, xp=across, fp=sums)

    def _lensing(
        self, biases: Any, slopes: Any, strength: float, r1: Any, r2: Any, separation: Any
    ) -> NDArray:
        chord = np.sqrt(np.maximum(separation**2 - (r2 - r1) ** 2, 0) / (r1 * r2))
        factors = [(5 * _at(s, r) - 2) * strength / r for s, r in zip(slopes, (r1, r2))]
        near = np.minimum(r1, r2)

        def lens(r: NDArray) -> NDArray:
            return r * (1 + self.redshift(r)) * self.growth(r)

        # The nearer galaxy lies in the matter that lenses the further one.
        both = np.where(r1 < r2, _at(biases[0], r1) * factors[1], _at(biases[1], r2) * factors[0])
        total = both * abs(r2 - r1) * self.growth(near) * lens(near) * self._projected(near * chord)
        # Both are lensed by the matter in front of them.
        for x, weight in zip(*gauss_legendre(_LENSES)):
            r = near * (x + 1) / 2
            efficiencies = factors[0] * (r1 - r) * factors[1] * (r2 - r) * lens(r) ** 2
            total = total + weight * near / 2 * efficiencies * self._projected(r * chord)
        return total

    def optimal_weights(self, r: NDArray, bias: Any, p: float = 1.0) -> dict[Any, NDArray]:
        """Factors on the FKP weights that are best for local f_NL, as DESI uses them.

        Each multipole is then a result of its own, between the field with the weights ``'first'``
        and that with its own (Castorina et al. 2019, arXiv:1904.08859).

        Parameters
        ----------
        r : ndarray
            The objects' distances in Mpc/h.
        bias, p
            As for `local_bias`.

        Returns
        -------
        dict
            b − p under ``'first'``, D (b + f / 3) under 0, and ⅔ D f under 2.
        """
        b, growth, rate = _at(bias, r), self.growth(r), self.growth_rate(r)
        return {"first": b - p, 0: growth * (b + rate / 3), 2: 2 / 3 * growth * rate}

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
            return (_at(bias, r) - p) / self.growth(r)

        return amplitude, 2 * CRITICAL_DENSITY * f_nl * np.sqrt(potential / self.power)

    def arguments(
        self,
        bias: Any,
        f_nl: float = 0.0,
        p: Any = 1.0,
        rate_factor: float = 1.0,
        *,
        magnification: Any = None,
        evolution: Any = None,
    ) -> dict[str, Any]:
        """Those of ``linear_matrix`` and ``linear_correlation``. A matrix then multiplies `power`.

        For two tracers, each of ``bias``, ``p`` and the last two may be a list of two.

        Parameters
        ----------
        bias, f_nl, p
            As for `local_bias`.
        rate_factor : float, default 1
            The growth rate over that of the cosmology.
        magnification, evolution : optional
            As for `alpha`.
        """
        slopes, evolutions = (
            [None, None] if value is None else for_each_end(name, value)
            for name, value in [("magnification", magnification), ("evolution", evolution)]
        )
        alphas = [
            partial(self.alpha, magnification=slopes[n], evolution=evolutions[n], tracer=n)
            for n in (0, 1)
        ]
        ends = zip(for_each_end("bias", bias), p if np.ndim(p) else [p, p])
        amplitudes, shapes = zip(*(self.local_bias(b, f_nl, own) for b, own in ends))
        return {
            "k_edges": self.k_edges,
            "bias": bias,
            "growth_rate": lambda r: rate_factor * self.growth_rate(r),
            "alpha": alphas,
            "growth": self.growth,
            "scale_dependent_bias": (amplitudes, shapes[0]),
            "hubble": self.hubble,
        }


def _linear_power(cosmo: Any, k: NDArray) -> NDArray:
    """CLASS's P(``k``) today for a ``cosmo``, which Eisenstein and Hu's continues past P_k_max.

    nbodykit's ``LinearPower`` scales it to CLASS's sigma8, which is far off if P_k_max is low.
    """
    inside = np.minimum(k, cosmo.P_k_max * (1 - 10 * SINGLE_ROUNDING))
    transfer = cosmology.power.transfers.EisensteinHu(cosmo, 0)
    beyond = (k / inside) ** cosmo.n_s * (transfer(k) / transfer(inside)) ** 2
    return cosmo.get_pklin(inside, 0) * beyond


def _at(value: Any, r: NDArray) -> NDArray:
    """A number, or a function of distance, at the distances ``r``."""
    return (value(r) if callable(value) else value) * np.ones(np.shape(r))


def _distances(randoms: Any, weight: str, cosmo: Any) -> tuple[NDArray, NDArray]:
    """The distances and weights of this rank's ``randoms``, checked by ``cosmo``. Collective."""
    named = [name for name in ("Position", *REDSHIFT_COLUMNS) if name in randoms]
    if not named:
        raise ValueError(f"the randoms need a column Position, or one of {list(REDSHIFT_COLUMNS)}")
    by_position = named[0] == "Position"
    places = [Column(named[0], "redshift", *REDSHIFT_RANGE)]
    if by_position:
        places = [
            Column(named[0], "position", shape=(3,)),
            *redshift_column(randoms, "the randoms"),
        ]
    reader = ColumnReader(randoms, "the randoms", [Column(weight, "weight"), *places], "Selection")
    distance, redshifts = comoving_distance(cosmo), RedshiftSample(randoms.csize)

    def with_distance(weights: NDArray, place: NDArray, *z: NDArray) -> tuple[NDArray, NDArray]:
        if z:
            redshifts.add(z[0], place)
        return np.linalg.norm(place, axis=1) if by_position else distance(place), weights

    r, weights = map(np.concatenate, zip((np.empty(0),) * 2, *reader.chunks(with_distance)))
    own = redshifts.relation(reader.comm)
    mismatch = own and own.mismatch(DistanceRelation(own.z, distance(np.array(own.z)).tolist(), 0))
    if mismatch and mismatch > 10 * SAME_COSMOLOGY:  # less changes the growth by under 0.1%
        warn(
            "The randoms' positions and redshifts follow another cosmology than the one given, "
            f"whose distances differ by {mismatch:.1%}. The redshift, the growth and its rate are "
            "then taken at the wrong distances. Give the cosmology that made the positions."
        )
    return r[weights > 0], weights[weights > 0]


def log_density(comm: Comm, r: NDArray, weights: NDArray) -> BSpline:
    """ln n against distance, but for a constant. The Doppler term needs its slope. Collective.

    Randoms that have their data's redshifts also have its noise and its clustering, and a slope
    magnifies those by r over the survey's depth. So the curve gets only as many parameters as
    stand clearly above the scatter about the most flexible one.

    Parameters
    ----------
    comm : MPI.Comm
        The ranks.
    r, weights : ndarray, (n,)
        The distances in Mpc/h of this rank's objects, and their weights, all above 0.
    """
    near, far = _without_tails(comm, r)
    counts, edges = np.histogram(r, REDSHIFT_BINS, (near, far), weights=weights)
    counts = sum_over_ranks(comm, counts.astype(float))
    filled = counts > 0
    most = min(_MOST_PARAMETERS, filled.sum() // 2)
    if most < 2:
        raise ValueError("the randoms lie at too few distances to give the slope of n(z)")
    middles = bin_means(edges)[filled]
    values = np.log(counts[filled] / np.diff(edges**3)[filled])

    def curve(parameters: int) -> BSpline:
        degree = min(parameters - 1, CUBIC)
        inner = np.quantile(middles, np.linspace(0, 1, parameters - degree + 1)[1:-1])
        knots = np.concatenate([[near] * (degree + 1), inner, [far] * (degree + 1)])
        return make_lsq_spline(middles, values, knots, degree, w=np.sqrt(counts[filled]))

    sizes = np.arange(2, most + 1)
    curves = [curve(size) for size in sizes]
    squares = np.array([counts[filled] @ (each(middles) - values) ** 2 for each in curves])
    variance = squares[-1] / (len(middles) - most)
    return curves[np.argmin(squares + _EVIDENCE * variance * sizes)]


def _without_tails(comm: Comm, r: NDArray) -> tuple[float, float]:
    """The range of all but the few nearest and farthest of the distances ``r``."""
    near = comm.allreduce(r.min(initial=np.inf), MPI.MIN)
    far = comm.allreduce(r.max(initial=0), MPI.MAX)
    if near < far:
        counts, edges = np.histogram(r, 16 * TABLE_POINTS, (near, far))
        below = np.cumsum(sum_over_ranks(comm, counts))
        tail = max(_TAIL_SHARE * below[-1], _TAIL_OBJECTS)
        near, far = edges[np.searchsorted(below, [tail, below[-1] - tail])]
    if not near < far:
        raise ValueError("the weighted randoms cover no range of distance, so they have no n(z)")
    return near, far
