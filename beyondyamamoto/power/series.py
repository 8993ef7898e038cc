"""The power spectrum's series, averaged over the modes of the user's own mesh, and its cost.

One engine serves every line of sight: each term is a sum of products of two forward transforms,
as in eq. 5.8. The midpoint's can also take the paper's route, on a doubled box (eq. 3.11).
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import Any, Dict, NamedTuple, Tuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.wide_pairs import power_variance
from ..maths.couplings import (
    Coupling,
    Harmonic,
    coupling_table,
    in_real_harmonics,
    transform_groups,
)
from ..maths.harmonics import Y00
from ..maths.series import shift_term
from ..mesh.field import Field, Lattice
from ..mesh.modes import BinnedModes
from ..mesh.paint import painting_bytes
from ..mesh.stream import StreamSize
from ..mesh.transform import Transform
from ..mesh.weights import HarmonicFields, WeightedField
from ..method import NOISE_SIGMAS, STATISTICAL_ERROR, Legendre, check_truncation, truncation_attrs
from ..parallel.memory import LIBRARY_BYTES, Cost, slab_bytes
from .field import Painted
from .normalisation import effective_volume
from .options import PowerPlan

ByLagWeight = Dict[Harmonic, Dict[Tuple[int, int], float]]

_DOUBLED_SLABS = 8  # of the doubled box, and two more for a second field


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


def lag_couplings(alpha: int, poles: tuple[int, ...]) -> dict[Harmonic, ByLagWeight]:
    """The coefficients of term ``alpha`` of each of ``poles``.

    Returns
    -------
    dict
        ``{weight of the pair's end: {weight of the lag: {(row, l + m): coefficient}}}``
    """
    table: dict[Harmonic, ByLagWeight] = defaultdict(lambda: defaultdict(dict))
    for row, ell in enumerate(poles):
        for term in in_real_harmonics(ell, shift_term(ell, alpha)):
            of_end = Harmonic(-alpha, term.j2, term.m2)
            of_lag = Harmonic(alpha, term.j1, term.m1)
            table[of_end][of_lag][row, term.m_index] = term.value / 2**alpha
    return table


def doubled_box_terms(modes: BinnedModes, first: Field, second: Field, plan: PowerPlan) -> NDArray:
    """The same as `separable_terms`, with the same parameters, for the midpoint (eq. 3.11).

    About r1, term alpha of Y_lm(R) is a sum of (Delta / 2 r1)^alpha Y_J1(Delta) Y_J2(r1) (eq. 3.4).
    For each Y_J2 the fields are correlated on a box twice as large, where no lag wraps (eq. 3.10).
    The result is weighted by each Delta^alpha Y_J1 and folded onto the user's mesh, whose modes are
    every second mode of the doubled box.
    """
    poles = plan.options.higher_poles
    box = _DoubledBox(first, second)
    # The contraction takes products, so each transform is paired with that of a single node.
    node = np.zeros_like(first.values)
    node[first.lattice.slab(first.comm) == 0, 0, 0] = 1
    terms = np.zeros((plan.options.method.last_term + 1, len(poles), len(modes.count)))
    for alpha, term in enumerate(terms):
        plain = box.transforms(Harmonic(power=0, degree=0, m=0), alpha)
        for of_end, by_lag in lag_couplings(alpha, poles).items():
            correlation = box.correlation(plain, of_end, alpha)
            fields = [replace(first, values=node * (1 if alpha else Y00))]
            couplings = {}
            for slot, (of_lag, coefficients) in enumerate(by_lag.items(), start=1):
                field = correlation
                if alpha:  # at order 0 the weight is Y_00, at lag 0 too
                    field = HarmonicFields(field, [of_lag], box.unit).in_space()
                fields.append(field.folded(first.lattice))
                for (row, m_index), value in coefficients.items():
                    couplings[Coupling(0, slot, row, m_index)] = value
            table = coupling_table(list(poles), couplings)
            term += modes.contract([WeightedField(field) for field in fields], table)
    return terms


class _DoubledBox:
    """Correlations of two fields at every lag, with lag 0 in the middle of the box."""

    def __init__(self, first: Field, second: Field) -> None:
        self.first = first
        self.second = second
        self.unit = max(first.r_max, second.r_max)
        shape = first.lattice.shape
        doubled = tuple(2 * count for count in shape)
        self.lags = Lattice(doubled, first.lattice.cell, first=tuple(-count for count in shape))
        self.transform = Transform(first.comm, doubled)

    def transforms(self, weight: Harmonic, alpha: int) -> tuple[NDArray, NDArray]:
        """Those of the first and the second field, with a weight."""
        r_min = min(self.first.r_min, self.second.r_min) if alpha else 0.0

        def of(field: Field) -> NDArray:
            weighted = HarmonicFields(field, [weight], self.unit, r_min).in_space()
            doubled = replace(field.lattice, shape=self.lags.shape)
            return self.transform.forward(weighted.moved_to(doubled).values)

        first = of(self.first)
        return first, first if self.second is self.first else of(self.second)

    def correlation(self, plain: tuple[NDArray, NDArray], weight: Harmonic, alpha: int) -> Field:
        """The mean of the correlations with the weight on the first end and on the second."""
        f1, f2 = plain
        u1, u2 = self.transforms(weight, alpha)
        product = u1.conj() * f2 + (-1) ** alpha * f1.conj() * u2
        del u1, u2
        # Alternating signs move lag 0 to the middle of the box.
        indices = (range(self.lags.shape[0]), self.transform.ky, range(product.shape[2]))
        x, y, z = (1.0 - 2 * (np.array(index) % 2) for index in indices)
        product *= (x[:, None] * y / (2 * Y00))[..., None]  # the plain transforms hold Y_00
        product *= z
        return Field(self.lags, self.first.comm, self.transform.inverse(product))


def power_cost(plan: PowerPlan, ranks: int, pass_factor: int = 1) -> Cost:
    """The cost of a series.

    Parameters
    ----------
    plan : PowerPlan
        The options and the mesh.
    ranks : int
        How many share the work.
    pass_factor : int, default 1
        By what factor the memory of the transforms is cut, by more passes.
    """
    stages = _series_stages(plan, ranks, pass_factor)
    slab = slab_bytes(plan.lattice.shape, ranks)
    painting = painting_bytes(plan.lattice, plan.assignment, ranks) - slab
    measuring = max(stage.memory for stage in stages)
    memory = LIBRARY_BYTES + (2 if plan.cross else 1) * slab + max(measuring, painting)
    return Cost(sum(stage.transforms for stage in stages), memory)


def _series_stages(plan: PowerPlan, ranks: int, pass_factor: int) -> list[Cost]:
    options = plan.options
    method = options.method
    shape = plan.lattice.shape
    kz_count = int(min(plan.kmax * plan.lattice.cell[2] / np.pi, 1) * shape[2] / 2) + 1

    def stage(z_functions: int, fields: int, dtype: type, besides: float = 0.0) -> Cost:
        size = StreamSize(shape, shape, kz_count, z_functions, fields, dtype)
        return Cost(fields, besides + size.bytes(ranks, pass_factor))

    tracers = 2 if plan.cross else 1
    stages = [stage(tracers, tracers, np.float64)]
    if options.uses_doubled_box:
        slab = slab_bytes(shape, ranks)
        lag_space = 2**3 * slab * (_DOUBLED_SLABS + 2 * (tracers - 1))
        for alpha in range(method.last_term + 1):
            for by_lag in lag_couplings(alpha, options.higher_poles).values():
                count = len(by_lag) + 1
                stages.append(stage(count, count, np.float64, lag_space + count * slab))
    elif options.higher_poles:
        poles = options.higher_poles
        for group in transform_groups(method.line_of_sight, method.last_term, poles, plan.cross):
            degrees = [[harmonic.degree for harmonic in each.harmonics] for each in group.fields]
            z_functions = sum(2 * max(each) + 1 for each in degrees)
            stages.append(stage(z_functions, sum(map(len, degrees)), plan.series_dtype))
    return stages
