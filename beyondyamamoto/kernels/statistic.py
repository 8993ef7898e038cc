"""What a result is a measurement of: a kernel, between the selections of two tracers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from numpy.typing import NDArray

from ..accuracy import Accuracy
from ..parallel.collective import Comm
from ..results.correlation import Correlation
from ..survey.catalog import remembered
from ..survey.regions import Constraint
from ..survey.selection import Selection
from ..survey.tracer import ShotNoise
from ..theory.multipoles import Theory
from ..window.pair_density import PairDensity, survey_diameter
from .correlation import CorrelationKernel
from .kernel import Kernel
from .power import ModeKernel, PowerKernel
from .tables import KernelTable


@dataclass(frozen=True)
class Statistic:
    """One part of a survey, as the model needs it. Its properties are collective the first time.

    Parameters
    ----------
    kernel : Kernel
        The estimator.
    first, second : Selection
        At the two ends of a pair. For one tracer they are one.
    constraint : Constraint
        Which mean densities were taken from the data.
    kept : dict
        What has been made from these randoms. It is the result's one cache, and nothing leaves it,
        so that a rank which asks for something again never has to wait for the others.
    """

    kernel: Kernel
    first: Selection
    second: Selection
    constraint: Constraint
    kept: dict[Any, Any]

    @property
    def comm(self) -> Comm:
        """The ranks."""
        return self.kernel.comm

    @property
    def accuracy(self) -> Accuracy:
        """The sizes of the samples."""
        return self.kernel.accuracy

    @cached_property
    def diameter(self) -> float:
        """A separation that no pair exceeds, in Mpc/h."""
        return survey_diameter(self.first, self.second)

    @cached_property
    def noise(self) -> ShotNoise:
        """The share of all pairs that are an object with itself."""
        return self.kernel.shot_noise(self.first, self.second)

    @property
    def density(self) -> PairDensity:
        """That of all the pairs."""
        accuracy = self.accuracy
        measure = partial(PairDensity.of, self.comm, self.first, self.second, accuracy)
        return remembered(self.kept, ("pairs", accuracy), measure)

    @property
    def removed(self) -> PairDensity | None:
        """That of the pairs which a cut on small angles removes, if there is one."""
        degrees = self.kernel.record.theta_cut
        if not degrees:
            return None
        measure = partial(self.density.within, self.comm, degrees, self.accuracy)
        return remembered(self.density.kept, ("within", degrees), measure)

    def table(self, bins: int | None = None) -> KernelTable:
        """The kernel in so many first ``bins``, or in all, as closely as a table can follow it."""
        bins = bins or self.kernel.bins
        oriented = min(self.kernel.oriented_bins(self.accuracy.few_modes), bins)
        make = partial(self.kernel.table, self.diameter, bins, oriented)
        return remembered(vars(self).setdefault("_tables", {}), bins, make)

    def pair_sums(self, theory: Theory) -> NDArray:
        """`PairDensity.integrate` for a ``theory``, over the pairs that any cut leaves."""
        sums = self.density.integrate(self.kernel, theory)
        self.kernel.check_sums(theory, sums, self.density)
        if self.removed is None:
            return sums
        return sums - self.removed.integrate(self.kernel.of_close_pairs(), theory)

    @cached_property
    def _normalisation(self) -> tuple[NDArray, NDArray]:
        return self.kernel.normalisation(self.density, self.removed)

    @property
    def join_weights(self) -> NDArray:
        """With which this part's rows are averaged with another's: (bins, poles, poles)."""
        return self._normalisation[1]

    def normalise(self, sums: NDArray) -> NDArray:
        """From ``sums`` (rows, ...), which are means over all pairs, to the measurement."""
        by_pole = sums.reshape(len(self.kernel.poles), self.kernel.bins, -1).swapaxes(0, 1)
        return (self._normalisation[0] @ by_pole).swapaxes(0, 1).reshape(sums.shape)


def kernel_of(measurement: Any, comm: Comm, accuracy: Accuracy) -> Kernel:
    """The kernel of a ``measurement``, on the ranks of ``comm`` and with some ``accuracy``."""
    if isinstance(measurement, Correlation):
        return CorrelationKernel(measurement, comm, accuracy)
    return (PowerKernel if measurement.method.exact else ModeKernel)(measurement, comm, accuracy)
