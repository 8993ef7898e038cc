"""The one description of an estimator: the weight K that it gives a pair, in each of its rows.

A measurement is a normalised sum over pairs of w1 w2 K. Averaged over the ways in which a pair can
lie, K is a function of its separation times L_l(mu). There are three kinds: P over all directions
of k, P over a mesh's modes, and xi. The model asks a kernel what to do, and never which it is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..maths.quadrature import SeparationRule, Table
from ..messages import option, warn
from ..method import Legendre
from ..parallel.collective import Comm
from ..results.bins import describe_bins
from ..results.upgrade import older_self_pairs
from ..survey.selection import Selection
from ..survey.tracer import ShotNoise
from ..theory.multipoles import Theory
from ..window.pair_density import PairDensity
from .tables import KernelTable

CUT_POLE = 24  # to which mocks with strong fingers of God need their theory under a cut on angles


class Kernel(ABC):
    """The estimator of one part of a survey. Its methods are collective.

    Parameters
    ----------
    measurement : Measurement
        Which is no join.
    poles : tuple of int
        The multipoles that it solves for, from 0. They include those that it reports.
    comm : MPI.Comm
        The ranks.
    accuracy : Accuracy
        For any sums of its own.

    Attributes
    ----------
    pole_of_row, bin_of_row : ndarray of int, (rows,)
        The rows are one flat list, pole by pole. These give each one's place in ``poles``, and its
        bin.
    legendre : Legendre
        The part of K that depends on mu.
    breaks : ndarray
        The separations in Mpc/h between which K is smooth.
    reach : float
        The separation beyond which it is 0, or infinity.
    k_max : float
        The highest wavenumber at which it oscillates, in h/Mpc.
    k_range : ndarray, (2, bins)
        The least and the greatest wavenumber that each bin responds to.
    finest_scale, widest_cell : float
        The shortest length over which K changes, and a step that resolves K times xi, in Mpc/h.
    most_shells : int
        Into how many shells of distance a covariance needs to cut the survey, at most.
    """

    breaks = np.empty(0)
    reach = np.inf
    k_max = 0.0
    k_range: NDArray
    finest_scale: float
    widest_cell: float
    most_shells: int

    def __init__(
        self, measurement: Any, poles: tuple[int, ...], comm: Comm, accuracy: Accuracy
    ) -> None:
        self.measurement, self.poles, self.comm, self.accuracy = measurement, poles, comm, accuracy
        (self.record,) = measurement.records
        self.edges = measurement.edges
        self.bins = len(self.edges) - 1
        self.rows = len(poles) * self.bins
        self.pole_of_row, self.bin_of_row = np.divmod(np.arange(self.rows), self.bins)
        self.legendre = Legendre(measurement.method, poles)

    # What K is.

    @abstractmethod
    def radial(self, separations: NDArray) -> NDArray:
        """K less its L_l(mu), at some ``separations`` in Mpc/h: (n, rows)."""

    def mean_radial(self, separations: NDArray) -> NDArray:
        """The same to the last detail of the bins, where `radial` may be a smooth stand-in."""
        return self.radial(separations)

    def __call__(self, r1: NDArray, r2: NDArray, separation: NDArray) -> NDArray:
        """K for triangles with the sides ``r1``, ``r2`` and ``separation``: (n, rows)."""
        return self.radial(separation) * self.legendre(r1, r2, separation)[self.pole_of_row].T

    def of_close_pairs(self) -> Kernel:
        """The kernel with which the pairs that a cut on angles removes were summed."""
        return self

    def rule(self, knots: NDArray, steps: NDArray) -> SeparationRule:
        """For K times a density that has some ``knots``, times a xi that has some ``steps``."""
        breaks = np.concatenate([knots, self.breaks, steps])
        start = min(self.breaks, default=0)
        return SeparationRule(
            np.unique(breaks[breaks <= knots[-1]].clip(start, self.reach)), self.k_max
        )

    def table(self, diameter: float, bins: int | None = None, oriented: int = 0) -> KernelTable:
        """K for sums over many pairs, in a survey of this ``diameter``.

        It has so many first ``bins``, or all. So many first ones are ``oriented``, as
        `oriented_bins` allows.
        """
        radial = Table.of(self.radial, min(self.reach, diameter), self.k_max)
        values = radial.values.reshape(len(radial.values), len(self.poles), -1)[:, :, :bins]
        radial = Table(np.ascontiguousarray(values), radial.reach)
        return KernelTable(self.legendre, radial, self.one_field)

    # Where K depends on how a pair lies in space, and not only on its triangle.

    def oriented_bins(self, few_modes: float) -> int:
        """In how many first bins it does so strongly, because they have under ``few_modes``."""
        return 0

    def beyond_triangles(
        self, density: PairDensity, shapes: Any, separations: NDArray
    ) -> Callable[[int], Any]:
        """What that adds to a ``density``'s mean of K times each of some ``shapes``.

        The function takes the shape's number, and gives an array (``separations``, rows).
        """
        return lambda shape: 0.0

    def white_variance(self, ends: Sequence[Selection], oriented: int) -> NDArray | None:
        """What it adds to the covariance of white noise between two ``ends``, if anything.

        So many first bins are ``oriented``, and have a sum of their own.
        """
        return None

    # The shot noise and the normalisation.

    @abstractmethod
    def pair_weight(self, first: Selection, second: Selection) -> float:
        """The weight that all pairs of galaxies between ``first`` and ``second`` should have."""

    def shot_noise(self, first: Selection, second: Selection) -> ShotNoise:
        """The share of those pairs that are an object with itself."""
        own = self.record.inputs.self_pairs
        own = own or older_self_pairs(self.measurement, first.summary, second.summary)
        return ShotNoise(*np.divide(own, self.pair_weight(first, second)).tolist())

    def restored_noise(self) -> float:
        """The share of all pairs by which the normalisation makes up for the noise's lost mean."""
        return 0.0

    def self_pair_sums(self, first: Selection, second: Selection) -> NDArray:
        """What objects paired with themselves add to each row, less what has been subtracted."""
        return np.zeros(self.rows)

    @abstractmethod
    def normalisation(
        self, density: PairDensity, removed: PairDensity | None
    ) -> tuple[NDArray, NDArray]:
        """How means over the pairs of a ``density``, less any ``removed``, become a measurement.

        Returns
        -------
        factors, weights : ndarray, (bins, poles, poles)
            The matrix that does so in each bin, and the weight of this part in a join.
        """

    @abstractmethod
    def reported(self, values: NDArray, theory_poles: tuple[int, ...]) -> NDArray:
        """Some ``values`` (rows, columns) as a matrix holds them, for those ``theory_poles``."""

    # The theory.

    @abstractmethod
    def multipoles(self, edges: NDArray, poles: tuple[int, ...]) -> Theory:
        """The theory of a window matrix: this statistic's own ``poles``, between some ``edges``."""

    def theory_shapes(self, poles: tuple[int, ...]) -> Legendre:
        """Those of a theory with these ``poles``, about the estimator's own line of sight."""
        return Legendre(self.legendre.method, tuple(sorted({0, *poles}))).exact

    def seen(self, theory: Theory) -> Theory:
        """A ``theory`` as it is summed over this kernel's pairs."""
        return theory

    @abstractmethod
    def check_theory(self, theory: Theory) -> None:
        """Refuse or warn of a ``theory`` whose bins leave out what the result's own respond to."""

    def check_covariance_theory(self, k_edges: NDArray) -> None:  # noqa: B027
        """Refuse ``k_edges`` that cannot have been meant as those of a covariance's P(k)."""

    def check_sums(self, theory: Theory, sums: NDArray, density: PairDensity) -> None:  # noqa: B027
        """Warn if the ``sums`` over a ``density`` show that a ``theory``'s bins are too few."""

    def check_mean(self, theory: Theory, covered: float, diameter: float) -> None:  # noqa: B027
        """Warn if a constraint's mean over a survey of this ``diameter`` will be wrong.

        ``covered`` is that mean for a monopole of 1 in all the bins of the ``theory``.
        """

    def name_omissions(self) -> None:  # noqa: B027
        """Warn of anything about the measurement that the model cannot describe."""

    def feels_cut(self) -> bool:
        """Whether a cut on angles removes enough from some bin for its model to matter."""
        return bool(self.record.theta_cut)

    def check_theory_poles(self, poles: tuple[int, ...]) -> None:
        """Warn if a theory with these ``poles`` lacks some that the measured ones need."""
        odd = [ell for ell in self.measurement.observable.poles if ell % 2]
        if odd and self.two_tracers and not any(ell % 2 for ell in poles):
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

    @property
    def two_tracers(self) -> bool:
        """Whether the two ends of a pair are different galaxies."""
        return self.record.tracers == 2

    @property
    def one_field(self) -> bool:
        """Whether both ends of a pair are the same field, with the same weights."""
        return self.record.tracers != 2

    @property
    def key(self) -> tuple:
        """All of the measurement that its model depends on."""
        noise = tuple(self.record.inputs.self_pairs or ())
        return self.legendre, self.edges.tobytes(), self.record.theta_cut, noise, self.accuracy

    def describe(self, rows: NDArray) -> str:
        """Words for the bins that hold any of the chosen ``rows``, if they measure anything."""
        observable = self.measurement.observable
        chosen = rows.reshape(-1, self.bins).any(axis=0) & observable.informative
        name = "k" if observable.is_power else "r"
        return describe_bins(name, self.edges, chosen) if chosen.any() else ""
