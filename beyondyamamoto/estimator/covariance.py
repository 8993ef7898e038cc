"""The method that gives a result of either statistic its error bars."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..catalogs.overlap import overlap
from ..covariance.assemble import covariance_root
from ..covariance.smooth_theory import (
    check_total_power,
    checked_theory,
    default_edges,
    fitted_theory,
)
from ..covariance.survey import Survey
from ..grids.collective import on_root
from ..options.checks import checked_edges, checked_poles
from ..options.spelling import named, option
from ..results import GaussianCovariance, is_power
from ..results.measurement import Measurement
from ..results.views import measurement_of
from ..window.constraint import checked_constraint
from ..window.theory import FourierBins, LegendreShapes
from .matrices import MatrixMethods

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
            The theory's multipoles: 0, and any other even ones.
        integral_constraint, regions, randoms : optional
            As for `window_matrix`.

        Returns
        -------
        GaussianCovariance
        """
        if k_edges is None and theory is not None:
            raise ValueError(f"{option('theory')} needs the edges of its bins, {option('k_edges')}")
        edges = default_edges() if k_edges is None else checked_edges("k_edges", k_edges)
        given_poles, poles = poles, checked_poles(poles)
        if (
            poles[0]
            or any(ell % 2 for ell in poles)
            or list(poles) != np.ravel(given_poles).tolist()
        ):
            raise ValueError(
                f"{option('poles', given_poles)} must be 0 and any other even multipoles, in order"
            )
        constraint = checked_constraint(integral_constraint, regions)
        field = None if theory is None else checked_theory(edges, poles, theory)
        refuse_unserved(measurement_of(self))
        if (
            not is_power(self)
            and len(edges) > 2
            and edges[1] * self._bin_edges()[-1] > _WIDEST_PHASE
        ):
            raise ValueError(
                f"the first bin of {named('k_edges')} ends at {edges[1]:g} h/Mpc, far too high "
                "for xi. The covariance takes P(k) for either statistic, and not separations"
            )

        def noise_of(part: MatrixMethods, measurement: Measurement, *given: Any) -> list[Any]:
            """The shot noise and the effective volume."""
            observation = part._checked_observation(measurement, FourierBins(edges, ()), constraint)
            ends = part._ends(regions, *given)
            summary = ends[0].summary
            pairs = overlap(part.comm, summary, summary, rough=True).value
            if not pairs:
                raise ValueError(f"{named('randoms')} are too few to give a covariance")
            volume = summary.weight**2 / pairs
            return [(sum(observation.self_pairs(ends)) * volume, volume)]

        noises, volumes = np.transpose(
            self._by_part(noise_of, lambda parts, _: sum(parts, []), randoms, None)
        )
        if field is None:
            window = self._multipole_matrix(
                edges, poles, True, constraint, regions, None, None, _EFFORT
            )
            noise = np.average(noises, weights=volumes)
            field = on_root(self.comm, lambda: fitted_theory(window, noise, volumes.sum()))
        else:
            check_total_power(field, noises.min())
        attrs = {
            "theory": "multipoles",
            "fitted": theory is None,
            "integral_constraint": constraint or False,
            "regions": regions,
        }

        def of_part(part: MatrixMethods, measurement: Any, *_: Any) -> GaussianCovariance:
            observation = part._observation(measurement)
            observation.effort = _EFFORT
            ends = part._ends(regions, None, None)
            shapes = LegendreShapes(observation.method.line_of_sight, poles)
            means = part._pair_means(observation, ends, shapes)
            with threadpool_limits(1):
                root = covariance_root(Survey(observation, ends[0], means, field), constraint)
            root = root.reshape(len(observation.poles), -1, 1, len(root))
            response = observation.normalised(ends, means, root, np.zeros(root.shape[:2]))
            columns = np.arange(root.shape[-1] + 1.0)
            matrix = part._as_matrix(measurement, response, np.real, columns, (0,), attrs)
            return GaussianCovariance.from_root(matrix, field)

        return self._by_part(of_part, GaussianCovariance.joined, None, None).checked()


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
