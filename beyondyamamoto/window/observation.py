"""What a matrix needs to know of a measurement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Sequence, Union

import numpy as np
from numpy.typing import NDArray

from ..messages import option, warn
from ..method import Method
from ..parallel.collective import Comm
from ..survey.selection import Randoms
from ..theory.multipoles import FourierBins, SeparationBins
from .mesh_modes import OctantModes
from .pair_means import PairMeans

TheoryBins = Union[FourierBins, SeparationBins]

CUT_POLE = 24  # to which mocks with strong fingers of God need their theory under a cut on angles


class Response(NamedTuple):
    """The expected measurement per unit of each shape's theory in each of its bins.

    Attributes
    ----------
    rows : ndarray, (poles, bins, shapes, theory bins)
        For the multipoles ``poles``. An odd one of a power spectrum is its imaginary part.
    poles : tuple of int
        Those that the estimator solves for, which include those that it reports.
    weights : ndarray, (bins, poles, poles)
        With which the parts of a survey are averaged when they are joined.
    offset : ndarray, (poles, bins)
        What is expected with no theory at all.
    removed : ndarray or None
        What a cut on small angles has taken from the rows, if wider bins weight that otherwise.
    """

    rows: NDArray
    poles: tuple[int, ...]
    weights: NDArray
    offset: NDArray
    removed: NDArray | None = None


class Observation(ABC):
    """A result's bins, method and normalisation. Every method is collective.

    Attributes
    ----------
    comm : MPI.Comm
        The ranks.
    edges : ndarray
        Those of the result's bins.
    method : Method
        The estimator.
    poles, pair_poles : tuple of int
        The multipoles, from 0, that it solves for, and in which the randoms' pairs must be summed.
    theta_cut : float
        The cut on small angles in degrees, or 0.
    tracers : int or None
        1 or 2, if that is known. One catalogue under two weights is one tracer.
    on_modes : bool
        Whether the result is a mean over a mesh's modes.
    shift : ndarray, (3,)
        What the estimator adds to each position before it takes a line of sight, in Mpc/h.
    kernel_breaks : ndarray
        The separations between which `kernel` is smooth. If there are any, it is 0 past the last.
    wavenumber : float
        The highest at which `kernel` oscillates, in h/Mpc.
    widest_cell : float
        The step in separation that resolves `kernel`, in Mpc/h.
    finest_scale : float
        The shortest length over which `kernel` changes, in Mpc/h.
    box, mode_counts : ndarray
        For a mean over a mesh's modes: the sides of its box in Mpc/h, and the modes in each bin.
    informative : ndarray of bool, (bins,)
        Whether each bin measures anything: it is not empty, and holds more than k = 0.
    effort : float
        The share of their usual size that the samples of the randoms have.
    restores_mean_noise : bool
        Whether the normalisation makes up for the loss of the shot noise's overall mean.
    """

    comm: Comm
    edges: NDArray
    method: Method
    poles: tuple[int, ...]
    pair_poles: tuple[int, ...]
    theta_cut: float
    tracers: int | None
    on_modes = False
    shift = np.zeros(3)
    kernel_breaks = np.empty(0)
    wavenumber = 0.0
    widest_cell: float
    finest_scale: float
    box: NDArray
    mode_counts = np.empty(0)
    informative: NDArray
    effort = 1.0
    restores_mean_noise = False

    def octant_modes(self, bins: Sequence[int]) -> OctantModes:
        """The mesh's modes in some ``bins``, if the result is a mean over those."""
        raise NotImplementedError

    def name_omissions(self) -> None:  # noqa: B027
        """Warn of anything about the measurement that a matrix cannot describe."""

    @abstractmethod
    def identity(self, ends: tuple[Randoms, Randoms]) -> tuple:
        """All of the measurement that a response depends on, with the randoms at these ``ends``."""

    def _estimator(self) -> tuple:
        """The part of that which both statistics have."""
        poles = (self.poles, self.pair_poles)
        return self.method, poles, self.edges.tobytes(), self.theta_cut, self.effort

    def check_theory_poles(self, poles: tuple[int, ...], measured: tuple[int, ...]) -> None:
        """Warn if a theory with these ``poles`` lacks some that the ``measured`` ones need."""
        odd = [ell for ell in measured if ell % 2]
        if odd and self.tracers == 2 and not any(ell % 2 for ell in poles):
            warn(
                f"Two tracers have odd multipoles of their own, and this result measures {odd}. "
                "The theory has none, so its model of those is only what the window leaks from "
                f"the even ones. Give {option('poles', sorted({*poles, *odd}))}."
            )
        if self.feels_cut() and max(poles) < CUT_POLE:
            warn(
                "The pairs that the cut on angles removes lie along the line of sight, where all "
                f"the theory's multipoles add up, and those above {max(poles)} are taken as 0. "
                "With fingers of God that makes the model wrong by a few percent of the monopole. "
                f"Give {option('poles')} every even multipole up to {CUT_POLE}."
            )

    def feels_cut(self) -> bool:
        """Whether a cut on angles removes enough from some bin for its model to matter."""
        return bool(self.theta_cut)

    def unsubtracted_noise(self, ends: tuple[Randoms, Randoms]) -> NDArray:
        """What objects paired with themselves add, beyond the shot noise that is subtracted.

        It is a share of all the pairs of the randoms at these ``ends``: (poles, bins).
        """
        return np.zeros((len(self.poles), len(self.edges) - 1))

    @abstractmethod
    def check_coverage(self, theory: TheoryBins) -> None:
        """Refuse bins of ``theory`` that leave out some of the result's own."""

    def check_mean(self, theory: TheoryBins, covered: float, diameter: float) -> None:  # noqa: B027
        """Warn if the ``theory`` is not enough for a mean of xi over a survey of this ``diameter``.

        ``covered`` is that mean for a monopole of 1 in all of the theory's bins.
        """

    @abstractmethod
    def kernel(self, separations: NDArray) -> NDArray:
        """The weight of a pair at some ``separations``, less its L_l(mu): (n, poles, bins)."""

    @abstractmethod
    def self_pairs(self, ends: tuple[Randoms, Randoms]) -> tuple[float, float]:
        """The share of the data's pairs, and of the randoms', that pair an object with itself.

        This is the shot noise. ``ends`` are the measurement's randoms.
        """

    @abstractmethod
    def sums(self, means: PairMeans, theory: TheoryBins) -> NDArray:
        """The mean over pairs of the estimator's weight times xi, from the randoms' ``means``.

        Returns
        -------
        ndarray, (poles, bins, shapes, bins of ``theory``)
        """

    @abstractmethod
    def removed_sums(self, removed: PairMeans, theory: TheoryBins) -> NDArray:
        """What a cut on small angles takes from those: the pairs ``removed``, for a ``theory``."""

    def kept_sums(self, means: PairMeans, theory: TheoryBins) -> NDArray:
        """`sums`, less the pairs that a cut on small angles removes."""
        sums = self.sums(means, theory)
        return sums if means.removed is None else sums - self.removed_sums(means.removed, theory)

    @abstractmethod
    def normalised(
        self, ends: tuple[Randoms, Randoms], means: PairMeans, sums: NDArray, offset: NDArray
    ) -> Response:
        """Normalise as the estimator does.

        Parameters
        ----------
        ends : tuple of Randoms
            The first and the second.
        means : PairMeans
            Of their pairs.
        sums, offset : ndarray
            What `kept_sums` gives, and any part (poles, bins) that does not depend on the theory.
        """


def over_theory(integrands: NDArray, correlations: list[NDArray]) -> NDArray:
    """Sum ``integrands`` (separations, ..., shapes) against each shape's ``correlations``.

    Returns
    -------
    ndarray, (..., shapes, theory bins)
    """
    by_shape = [
        np.tensordot(integrands[..., shape], correlation, axes=(0, 0))
        for shape, correlation in enumerate(correlations)
    ]
    return np.stack(by_shape, axis=-2)
