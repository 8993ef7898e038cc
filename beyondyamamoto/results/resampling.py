"""The methods by which a result gives its jackknife."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..messages import option
from .covariance import GaussianCovariance
from .curves import is_power
from .views import View, measurement_of, result_like


class Resampled(View):
    """A result that may be a correlation function with a jackknife."""

    def _jackknife_samples(self) -> list[Any]:
        if is_power(self):
            raise ValueError(f"a power spectrum has no {option('jackknife')}; only xi does")
        return measurement_of(self).jackknife_samples()

    def jackknife(self) -> list[Any]:
        """The results with each region left out, in the regions' sorted order.

        A join has the regions of each of its parts in turn.
        """
        return [result_like(self, each, keep_catalogs=True) for each in self._jackknife_samples()]

    def jackknife_covariance(self) -> GaussianCovariance:
        """The covariance of ``corr_ℓ``: n − 1 times the variance of the n results of `jackknife`.

        Returns
        -------
        GaussianCovariance
            With ``matrix`` and ``error``. It saves and exports as any other. It has no inverse
            unless there are more regions than values.
        """
        values = [
            np.nan_to_num(each.observable.values).ravel() for each in self._jackknife_samples()
        ]
        matrix = (len(values) - 1) * np.atleast_2d(np.cov(values, rowvar=False, ddof=0))
        return GaussianCovariance.given(self, matrix, {"jackknife": len(values)})
