"""What the engines ask of a line of sight."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..legendre import legendre_rows
from ..series import BipolarSum


class SeparableTerms(NamedTuple):
    """Parts of the series for Y_lm(line of sight) that share their Fourier transforms.

    Attributes
    ----------
    rows : list of (int, BipolarSum)
        Each is a degree l and the function (r2/r1)^power sum c S^{J1 J2}(r2, r1).
    power : int
        The power of r2/r1.
    mixing : ndarray, (terms, poles, rows)
        The share of each row in each term of each multipole.
    """

    rows: list[tuple[int, BipolarSum]]
    power: int
    mixing: NDArray


class LineOfSight(ABC):
    """A rule that gives each pair of galaxies a direction.

    A pair is described by the sides of its triangle with the observer: the distances r1 and
    r2 and the separation, as arrays (n,) in Mpc/h. mu is the cosine between r2 - r1 and the
    line of sight. A pair whose line of sight has no length takes mu = 0.

    Attributes
    ----------
    name : str
        The value of the ``los`` option.
    symmetric : bool
        Whether swapping the ends leaves the direction as it is. If so, L_l(mu) changes by
        (-1)^l, and one field has no odd multipoles.
    has_series : bool
        Whether an integer ``order`` leaves terms out.
    has_doubled_box : bool
        Whether the series can be computed by the paper's route through a doubled box.
    used_by_corrfunc : bool
        Whether nbodykit's pair counter measures about it.
    used_by_nbodykit_power : bool
        Whether ``ConvolvedFFTPower`` measures about it.
    """

    name: str
    symmetric = True
    has_series = True
    has_doubled_box = False
    used_by_corrfunc = False
    used_by_nbodykit_power = False

    @abstractmethod
    def mu(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """mu, continued smoothly some way past the triangles that exist, for interpolation."""

    @abstractmethod
    def direction(self, first: NDArray, second: NDArray) -> NDArray:
        """The unit vectors (n, 3) for pairs with the ends ``first`` and ``second``."""

    def legendre(
        self, poles: tuple[int, ...], r1: NDArray, r2: NDArray, separation: NDArray
    ) -> NDArray:
        """L_l(mu) for each of ``poles``: (poles, n)."""
        mu = self.mu(r1, r2, separation)
        return legendre_rows(max(poles), mu, mu * mu)[list(poles)]

    def series_directions(
        self, poles: tuple[int, ...], weights: NDArray, first: NDArray, second: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The series for L_l(k.n), about any axis k, as a sum of c L_l(k.e) over a few directions.

        Parameters
        ----------
        poles : tuple of int
            The multipoles.
        weights : ndarray, (terms,)
            Of the series' terms.
        first, second : ndarray, (n, 3)
            The pairs' ends.

        Returns
        -------
        e : ndarray, (directions, n, 3)
        c : ndarray, (directions, poles, n)
        """
        return self.direction(first, second)[None], np.ones((1, len(poles), len(first)))

    @abstractmethod
    def legendre_terms(
        self, poles: tuple[int, ...], order: int, r1: NDArray, r2: NDArray, separation: NDArray
    ) -> NDArray:
        """Terms 0 to ``order`` of the series for L_l(mu): (terms * poles, n), term by term."""

    @abstractmethod
    def separable_terms(self, poles: tuple[int, ...], order: int) -> list[SeparableTerms]:
        """Terms 0 to ``order`` of the series for Y_lm, as products of harmonics of the ends."""

    @abstractmethod
    def radial_powers(self, ell_max: int) -> list[int]:
        """The powers of 1/r worth trying as the envelope of a fit up to ``ell_max``."""

    @abstractmethod
    def turns_abruptly(self, reaches_observer: bool) -> bool:
        """Whether pairs on nearly opposite sides of the observer are what limits a fit.

        Parameters
        ----------
        reaches_observer : bool
            Whether the survey comes so near the observer that this may limit it instead.
        """

    def is_smooth(self, ell: int) -> bool:
        """Whether j_l L_l for this ``ell`` has no kink, even for pairs around the observer."""
        return ell == 0

    def series_used(self, series: str) -> str:
        """How the terms are summed when the user asks for ``series``. By default, plainly."""
        return "taylor"

    def tail_factor(self, order: int) -> float:
        """The error left after ``order``, over the last step, in a survey around the observer."""
        return 0.0

    def convergence_remedy(self, series: str) -> str:
        """What to try, short of the exact estimator, when ``series`` has not converged."""
        return "a higher order"

    def describe_series(self, order: int, series: str) -> str:
        """A few words for a plot's legend."""
        return f"{self.name}, order {order}"
