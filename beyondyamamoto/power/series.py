"""The power spectrum's series, averaged over the modes of the user's own mesh.

One engine serves every line of sight: each term is a sum of products of two forward transforms,
as in eq. 5.8.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..grids.collective import sum_over_ranks
from ..grids.field import Field
from ..grids.modes import BinnedModes
from ..grids.weights import harmonic_weighting
from ..maths.couplings import Coupling, coupling_table, transform_groups
from ..options.convergence import (
    NOISE_SIGMAS,
    STATISTICAL_ERROR,
    check_truncation,
    truncation_attrs,
)
from .doubled_box import doubled_box_terms
from .field import Tracer
from .options import PowerOptions
from .wide_pairs import wide_pair_variance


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
    modes: BinnedModes, one: Tracer, two: Tracer, options: PowerOptions, norm: float
) -> tuple[NDArray, dict[str, Any]]:
    """Measure each Taylor term of each multipole. Collective.

    Parameters
    ----------
    modes : BinnedModes
        The modes in the bins.
    one, two : Tracer
        The fields at the two ends of a pair.
    options : PowerOptions
        The multipoles and the method.
    norm : float
        The normalisation A.

    Returns
    -------
    terms : ndarray, (terms, poles, bins)
        In (Mpc/h)^3. Odd multipoles hold the imaginary part.
    attrs : dict
        The estimate of the truncation error.
    """
    first = one.field.shifted(options.cell_offset)
    second = first if two is one else two.field.shifted(options.cell_offset)
    terms, monopoles = series_terms(modes, first, second, options, norm)

    box_size = np.multiply(first.lattice.shape, first.lattice.cell)
    volume = min(one.effective_volume, two.effective_volume, float(box_size.prod()))
    sigma = _gaussian_error(modes, monopoles, options.poles, volume)
    samples = (one.footprint.sample, two.footprint.sample)
    variance = monopoles.squared * wide_pair_variance(options, *samples, box_size, modes.edges)
    least = NOISE_SIGMAS * np.sqrt(variance)
    attrs = truncation_attrs(options.method, terms, sigma, least)
    check_truncation(options.method, attrs["truncation_error"], STATISTICAL_ERROR)
    return terms, attrs


def series_terms(
    modes: BinnedModes, first: Field, second: Field, options: PowerOptions, norm: float = 1.0
) -> tuple[NDArray, Monopoles]:
    """The terms of `measure_series` for the fields ``first`` and ``second``, and their
    monopoles.
    """
    cross = second is not first
    first, first_scale = _at_unit_scale(first, modes.dtype)
    second, second_scale = _at_unit_scale(second, modes.dtype) if cross else (first, first_scale)
    scale = first_scale * second_scale / norm

    monopoles = Monopoles(*(scale * _monopoles(modes, first, second)))
    terms = np.zeros((options.method.last_term + 1, len(options.poles), len(modes.count)))
    terms[..., modes.count == 0] = np.nan
    if 0 in options.poles:
        terms[0, 0] = monopoles.cross
    if options.higher_poles:
        estimator = doubled_box_terms if options.uses_doubled_box else separable_terms
        terms[:, -len(options.higher_poles) :] = scale * estimator(modes, first, second, options)
    return terms, monopoles


def separable_terms(
    modes: BinnedModes, first: Field, second: Field, options: PowerOptions
) -> NDArray:
    """(2l+1) times the mean over each bin's modes of sum w1 w2 exp(i k.(r2 - r1)) T(k, r1, r2).

    Parameters
    ----------
    modes : BinnedModes
        The modes in the bins.
    first, second : Field
        The fields, not compensated.
    options : PowerOptions
        T is each term of the series for L_l(k.n), for each multipole above 0.

    Returns
    -------
    ndarray, (terms, poles above 0, bins)
    """
    method = options.method
    groups = transform_groups(
        method.line_of_sight, method.last_term, options.higher_poles, second is not first
    )
    spectra = modes.allocate(max(len(group.transforms) for group in groups))
    unit = max(first.r_max, second.r_max)
    r_min = min(first.r_min, second.r_min)
    terms = np.zeros((method.last_term + 1, len(options.higher_poles), len(modes.count)))
    for group in groups:
        for slot, (is_second, weight) in enumerate(group.transforms):
            field = second if is_second else first
            # Inverse powers of r would blow up the ringing that interlacing leaves near r = 0.
            cut = r_min if weight.power else 0.0
            modes.store(spectra, slot, field, harmonic_weighting(field, weight, unit, cut))
        terms += group.mixing @ modes.contract(spectra, group.table)
    return terms


def _monopoles(modes: BinnedModes, first: Field, second: Field) -> NDArray:
    """The fields of `Monopoles`, as rows."""
    fields = [first] if second is first else [first, second]
    spectra = modes.allocate(len(fields))
    for slot, field in enumerate(fields):
        modes.store(spectra, slot, field)
    last = len(fields) - 1
    products = [(0, last), (0, 0), (last, last)]
    over_y00 = np.sqrt(4 * np.pi)
    couplings = {Coupling(a, b, row, 0): over_y00 for row, (a, b) in enumerate(products)}
    return modes.contract(spectra, coupling_table([0] * len(products), couplings))


def _gaussian_error(
    modes: BinnedModes, monopoles: Monopoles, poles: tuple[int, ...], volume: float
) -> NDArray:
    """From the independent modes that the volume holds in each bin. NaN for the monopole."""
    width = np.maximum(np.diff(modes.edges), 2 * np.pi / np.cbrt(volume))
    independent = volume * modes.k**2 * width / (2 * np.pi**2)
    variance = monopoles.squared / np.maximum(independent, 1)
    return np.sqrt([(2 * ell + 1 if ell else np.nan) * variance for ell in poles])


def _at_unit_scale(field: Field, dtype: Any) -> tuple[Field, float]:
    """A field that single precision can square whatever its weights, and the factor taken out."""
    if dtype == np.float64:
        return field, 1.0
    scale = float(np.sqrt(sum_over_ranks(field.comm, np.vdot(field.values, field.values)))) or 1.0
    return replace(field, values=field.values / scale), scale
