"""What a matrix needs to know of a measurement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple, Union

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import Comm
from ..options.method import Method
from .pair_means import PairMeans
from .randoms import Randoms
from .theory import FourierBins, SeparationBins

TheoryBins = Union[FourierBins, SeparationBins]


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
    """

    rows: NDArray
    poles: tuple[int, ...]
    weights: NDArray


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
    pair_poles : tuple of int
        The multipoles, from 0, in which the randoms' pairs must be summed.
    on_modes : bool
        Whether the result is a mean over a mesh's modes.
    shift : ndarray, (3,)
        What the estimator adds to each position before it takes a line of sight, in Mpc/h.
    """

    comm: Comm
    edges: NDArray
    method: Method
    pair_poles: tuple[int, ...]
    on_modes = False
    shift = np.zeros(3)

    def name_omissions(self) -> None:  # noqa: B027
        """Warn of anything about the measurement that a matrix cannot describe."""

    @abstractmethod
    def check_coverage(self, theory: TheoryBins) -> None:
        """Refuse bins of ``theory`` that leave out some of the result's own."""

    @abstractmethod
    def response(
        self,
        ends: tuple[Randoms, Randoms],
        means: PairMeans,
        theory: TheoryBins,
        integral_constraint: bool,
    ) -> Response:
        """Integrate over the separation.

        Parameters
        ----------
        ends : tuple of Randoms
            The first and the second.
        means : PairMeans
            Of their pairs.
        theory : FourierBins or SeparationBins
            The columns.
        integral_constraint : bool
            Whether to allow for the mean density's being taken from the data.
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
