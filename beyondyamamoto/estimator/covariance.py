"""The method that gives a result of either statistic its error bars."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from ..checks import checked_edges, checked_theory_edges, ordered_poles
from ..covariance.assemble import covariance_roots
from ..covariance.survey import Survey
from ..messages import named, option
from ..parallel.collective import on_root
from ..results import GaussianCovariance, WindowMatrix, is_power
from ..results.measurement import Measurement
from ..results.views import measurement_of
from ..survey.overlap import overlap
from ..survey.regions import checked_constraint
from ..theory.fitted import check_total_power, checked_theory, default_edges, fitted_theory
from ..theory.multipoles import FourierBins, LegendreShapes
from .matrices import MatrixMethods, joined_like, multipole_matrix, prepare
from .parts import Part

_EFFORT = 0.1  # of a window matrix's samples, which leaves a noise of about 1%
_WIDEST_PHASE = 25  # k r across the theory's first bin: beyond, its edges must be separations
_USE_MOCKS = "Take the covariance from mocks"


class CovarianceMethods(MatrixMethods):
    """A result that has a covariance without mocks."""

    def gaussian_covariance(
        self,
        k_edges: ArrayLike | None = None,
        theory: ArrayLike | None = None,
        poles: Any = (0, 2, 4),
        integral_constraint: bool | str = False,
        *,
        regions: str | None = None,
        shared_regions: Any = False,
        randoms: Any = None,
    ) -> GaussianCovariance:
        """The covariance of this measurement, if the field is Gaussian. Every rank takes part.

        It has the result's own window, weights, shot noise, bins, line of sight and cut on angles.
        It is for one tracer, without reconstruction.

        Parameters
        ----------
        k_edges : array_like, (theory bins + 1,), optional
            The edges of the theory's bins in h/Mpc, for either statistic. They should run from 0
            to well past the measurement's own. A fitted theory has its own by default.
        theory : array_like, (poles × theory bins,) or (poles, theory bins), optional
            P_ℓ without shot noise, about the result's line of sight. It is 0 outside its bins.
            By default, a smooth one is fitted to the measurement.
        poles : sequence of int, default (0, 2, 4)
            The theory's multipoles: 0 and any other even ones, in the order of ``theory``.
        integral_constraint, regions, shared_regions, randoms : optional
            As for `window_matrix`. Parts that share a region are correlated, which only the
            covariance of their join can hold.

        Returns
        -------
        GaussianCovariance
        """
        if k_edges is None and theory is not None:
            raise ValueError(f"{option('theory')} needs the edges of its bins, {option('k_edges')}")
        if theory is None:
            edges = default_edges() if k_edges is None else checked_theory_edges(k_edges)
        else:
            edges = checked_edges("k_edges", k_edges)
        poles = ordered_poles(poles)
        if 0 not in poles or any(ell % 2 for ell in poles):
            raise ValueError(f"{option('poles', poles)} must be 0 and any other even multipoles")
        constraint = checked_constraint(integral_constraint, regions, shared_regions)
        field = None if theory is None else checked_theory(edges, poles, theory)
        measurement = measurement_of(self)
        refuse_unserved(measurement)
        if (
            not is_power(self)
            and len(edges) > 2
            and edges[1] * self._bin_edges()[-1] > _WIDEST_PHASE
        ):
            raise ValueError(
                f"the first bin of {named('k_edges')} ends at {edges[1]:g} h/Mpc, far too high "
                "for xi. The covariance takes P(k) for either statistic, and not separations"
            )

        parts = self._parts(measurement, constraint, randoms, None)
        for part in parts:
            part.observation.effort = _EFFORT
        prepare(parts, FourierBins(edges, ()))
        noises, volumes = np.transpose([_noise_and_volume(part) for part in parts])
        if field is None:
            window = multipole_matrix(measurement, parts, edges, tuple(sorted(poles)), in_k=True)
            noise = np.average(noises, weights=volumes)
            field = on_root(self.comm, lambda: fitted_theory(window, noise, volumes.sum()))
        else:
            check_total_power(field, noises.min())

        shapes = LegendreShapes(measurement.method.line_of_sight, field.poles)
        surveys = [
            Survey(part.observation, part.ends[0], part.pair_means(shapes), field, part.constraint)
            for part in parts
        ]
        with threadpool_limits(1):
            roots = covariance_roots(surveys, constraint.across_parts)
        attrs = {"theory": "multipoles", "fitted": theory is None}
        matrices = (_as_matrix(*each, attrs) for each in zip(parts, surveys, roots))
        multipoles = field.multipoles[[field.poles.index(ell) for ell in poles]]
        root = joined_like(measurement, matrices)
        return GaussianCovariance.from_root(root, (edges, poles, multipoles)).checked()


def _noise_and_volume(part: Part) -> tuple[float, float]:
    """The shot noise of a ``part`` and its effective volume, both in (Mpc/h)^3. Collective."""
    summary = part.ends[0].summary
    pairs = overlap(part.observation.comm, summary, summary, rough=True).value
    if not pairs:
        raise ValueError(f"{named('randoms')} are too few to give a covariance")
    volume = summary.weight**2 / pairs
    return sum(part.observation.self_pairs(part.ends)) * volume, volume


def _as_matrix(part: Part, survey: Survey, root: NDArray, attrs: dict[str, Any]) -> WindowMatrix:
    """The ``root`` for a ``part`` and its ``survey``, normalised as its result is."""
    root = root.reshape(len(survey.poles), survey.bins, 1, -1)
    response = part.observation.normalised(part.ends, survey.means, root, np.zeros(root.shape[:2]))
    return part.as_matrix(response, np.real, np.arange(root.shape[-1] + 1.0), (0,), attrs)


def refuse_unserved(measurement: Measurement) -> None:
    """Say so if a ``measurement`` can have no Gaussian covariance."""
    for record in measurement.records:
        if record.tracers == 2:
            raise ValueError(f"a Gaussian covariance does not serve two tracers. {_USE_MOCKS}")
        if record.reconstructed:
            raise ValueError(
                "a Gaussian covariance does not serve a field after reconstruction, whose shifted "
                f"objects have another window and another shot noise. {_USE_MOCKS}"
            )
        if record.window_only:
            raise ValueError(
                "this result was measured without data, so it has no shot noise and no covariance"
            )
    odd = [ell for ell in measurement.observable.poles if ell % 2]
    if odd and measurement.method.line_of_sight.symmetric:
        raise ValueError(
            f"one tracer's odd multipoles are exactly 0 about this line of sight, so {odd} have no "
            "scatter and the covariance no inverse. Measure the even ones alone"
        )
