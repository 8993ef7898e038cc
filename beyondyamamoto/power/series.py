"""The power spectrum's series, averaged over the modes of the user's own mesh.

One engine serves every line of sight: each term is a sum of products of two forward transforms,
as in eq. 5.8.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.wide_pairs import power_variance
from ..maths.couplings import Coupling, coupling_table, transform_groups
from ..maths.harmonics import Y00
from ..mesh.field import Field
from ..mesh.modes import BinnedModes
from ..mesh.weights import HarmonicFields, WeightedField
from ..method import NOISE_SIGMAS, STATISTICAL_ERROR, Legendre, check_truncation, truncation_attrs
from .doubled_box import doubled_box_terms
from .field import Painted
from .normalisation import effective_volume
from .options import PowerPlan


class Monopoles(NamedTuple):
    """The mean in each bin of F1 conj(F2), abs(F1)^2 and abs(F2)^2."""

    cross: NDArray
    first: NDArray
    second: NDArray

    @property
    def squared(self) -> NDArray:
        """P_11 P_22 + P_12^2, the Gaussian variance of one mode."""
        return self.first * self.second + self.cross**2


def measure_series(
    modes: BinnedModes, one: Painted, two: Painted, plan: PowerPlan, norm: float
) -> tuple[NDArray, dict[str, Any]]:
    """Measure each Taylor term of each multipole. Collective.

    Parameters
    ----------
    modes : BinnedModes
        The modes in the bins.
    one, two : Painted
        The fields at the two ends of a pair.
    plan : PowerPlan
        The multipoles, the method and the mesh.
    norm : float
        The normalisation A.

    Returns
    -------
    terms : ndarray, (terms, poles, bins)
        In (Mpc/h)^3. Odd multipoles hold the imaginary part.
    attrs : dict
        The estimate of the truncation error.
    """
    options = plan.options
    first = one.field.shifted(options.cell_offset)
    second = first if two is one else two.field.shifted(options.cell_offset)
    monopoles = Monopoles(*(_monopoles(modes, first, second) / norm))
    terms = np.zeros((options.method.last_term + 1, len(options.poles), len(modes.count)))
    terms[..., modes.count == 0] = np.nan
    if 0 in options.poles:
        terms[0, 0] = monopoles.cross
    if options.higher_poles:
        estimator = doubled_box_terms if options.uses_doubled_box else separable_terms
        terms[:, -len(options.higher_poles) :] = estimator(modes, first, second, plan) / norm

    box_size = np.multiply(first.lattice.shape, first.lattice.cell)
    volume = min(effective_volume(one.tracer), effective_volume(two.tracer), float(box_size.prod()))
    sigma = _gaussian_error(modes, monopoles, options.poles, volume)
    legendre = Legendre(options.method, options.poles)
    wide = power_variance(legendre, one.tracer, two.tracer, box_size, modes.edges)
    variance = monopoles.squared * wide
    least = NOISE_SIGMAS * np.sqrt(variance)
    attrs = truncation_attrs(options.method, terms, sigma, least)
    check_truncation(options.method, attrs["truncation_error"], STATISTICAL_ERROR)
    return terms, attrs


def separable_terms(modes: BinnedModes, first: Field, second: Field, plan: PowerPlan) -> NDArray:
    """(2l+1) times the mean over each bin's modes of sum w1 w2 exp(i k.(r2 - r1)) T(k, r1, r2).

    Parameters
    ----------
    modes : BinnedModes
        The modes in the bins.
    first, second : Field
        The fields, not compensated.
    plan : PowerPlan
        T is each term of the series for L_l(k.n), for each multipole above 0.

    Returns
    -------
    ndarray, (terms, poles above 0, bins)
    """
    options = plan.options
    method = options.method
    groups = transform_groups(
        method.line_of_sight, method.last_term, options.higher_poles, second is not first
    )
    unit = max(first.r_max, second.r_max)
    r_min = min(first.r_min, second.r_min)
    terms = np.zeros((method.last_term + 1, len(options.higher_poles), len(modes.count)))
    for group in groups:
        fields = [
            # Inverse powers of r would blow up the ringing that interlacing leaves near r = 0.
            HarmonicFields(
                second if is_second else first, harmonics, unit, r_min * bool(harmonics[0].power)
            )
            for is_second, harmonics in group.fields
        ]
        terms += group.mixing @ modes.contract(fields, group.table, plan.series_dtype)
    return terms


def _monopoles(modes: BinnedModes, first: Field, second: Field) -> NDArray:
    """The fields of `Monopoles`, as rows."""
    fields = [first] if second is first else [first, second]
    last = len(fields) - 1
    products = [(0, last), (0, 0), (last, last)]
    couplings = {Coupling(a, b, row, 0): 1 / Y00 for row, (a, b) in enumerate(products)}
    table = coupling_table([0] * len(products), couplings)
    return modes.contract([WeightedField(field) for field in fields], table)


def _gaussian_error(
    modes: BinnedModes, monopoles: Monopoles, poles: tuple[int, ...], volume: float
) -> NDArray:
    """From the independent modes that the volume holds in each bin. NaN for the monopole."""
    width = np.maximum(np.diff(modes.edges), 2 * np.pi / np.cbrt(volume))
    independent = volume * modes.k**2 * width / (2 * np.pi**2)
    variance = monopoles.squared / np.maximum(independent, 1)
    return np.sqrt([(2 * ell + 1 if ell else np.nan) * variance for ell in poles])
