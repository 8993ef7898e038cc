"""The series in separable form: which weighted fields to transform, and how to pair them.

By the addition theorem (eq. A5), each row of a table is one multipole of one term::

    (2l+1) L_l(k.n) = 4 pi sum_m Y_lm(k) sum_ab C_mab u_a(r1) u_b(r2),    u = r^power Y_JM
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Iterator, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import NEGLIGIBLE
from .harmonics import real_gaunt
from .lines_of_sight import LineOfSight, SeparableTerms
from .series import BipolarSum, bipolar_norm


class Harmonic(NamedTuple):
    """The weight r^power Y_{degree, m}, with Y a real harmonic."""

    power: int
    degree: int
    m: int


class FieldWeights(NamedTuple):
    """One of the two fields of a power spectrum, and some weights for it that have one power."""

    is_second: bool
    harmonics: list[Harmonic]


class Coupling(NamedTuple):
    """Where one coefficient C_mab belongs: two transforms, a row of the table, and l + m."""

    a: int
    b: int
    row: int
    m_index: int


class RealTerm(NamedTuple):
    """``value`` Y_{j1 m1} Y_{j2 m2}, as a part of 4 pi Y_lm with l + m = ``m_index``."""

    m_index: int
    j1: int
    m1: int
    j2: int
    m2: int
    value: float


class CouplingTable(NamedTuple):
    """A sparse C, sorted so that each product of two transforms is formed once.

    Each row has one slot for each m, which gathers the products that multiply Y_lm(k).

    Attributes
    ----------
    ells : ndarray, (rows,)
        The multipole of each row.
    first_slots : ndarray, (rows + 1,)
        The first slot of each row.
    a, b, is_odd, ends : ndarray, (products,)
        The two transforms of each product, whether it serves an odd l, and where its
        entries end.
    slots, values : ndarray, (entries,)
        The slot that each entry adds to, and its C.
    """

    ells: NDArray
    first_slots: NDArray
    a: NDArray
    b: NDArray
    is_odd: NDArray
    ends: NDArray
    slots: NDArray
    values: NDArray


def coupling_table(ells: list[int], coefficients: dict[Coupling, float]) -> CouplingTable:
    """Sort coefficients into a table.

    Parameters
    ----------
    ells : list of int
        The multipole of each row.
    coefficients : dict
        The value of each C_mab.
    """
    first_slots = np.cumsum([0] + [2 * ell + 1 for ell in ells])
    by_product = defaultdict(list)
    for (a, b, row, m_index), value in coefficients.items():
        if abs(value) > NEGLIGIBLE:
            by_product[a, b, ells[row] % 2].append((first_slots[row] + m_index, value))
    products = sorted(by_product)
    entries = [entry for product in products for entry in sorted(by_product[product])]
    a_column, b_column, is_odd = np.array(products, dtype=int).reshape(-1, 3).T.copy()
    return CouplingTable(
        ells=np.array(ells, dtype=int),
        first_slots=first_slots,
        a=a_column,
        b=b_column,
        is_odd=is_odd,
        ends=np.cumsum([len(by_product[product]) for product in products], dtype=int),
        slots=np.array([slot for slot, _ in entries], dtype=int),
        values=np.array([value for _, value in entries], dtype=float),
    )


@dataclass(frozen=True)
class TransformGroup:
    """Transforms that must be in memory together, and what they add to the result.

    Attributes
    ----------
    fields : list of FieldWeights
        What to transform, weight by weight.
    table : CouplingTable
        How to pair the transforms.
    mixing : ndarray, (terms, poles, rows)
        The share of each row of the table in each term of each multipole.
    """

    fields: list[FieldWeights]
    table: CouplingTable
    mixing: NDArray


def in_real_harmonics(ell: int, bipolar_sum: BipolarSum) -> Iterator[RealTerm]:
    """The terms of 4 pi times a ``bipolar_sum`` of degree ``ell``."""
    for (j1, j2), c in bipolar_sum.items():
        table = real_gaunt(ell, j1, j2) * (4 * np.pi * c / bipolar_norm(ell, j1, j2))
        for m_index, first, second in np.argwhere(table).tolist():
            value = float(table[m_index, first, second])
            yield RealTerm(m_index, j1, first - j1, j2, second - j2, value)


def _transform_group(terms: SeparableTerms, symmetric: bool, cross: bool) -> TransformGroup:
    products = []  # the two transforms, the row and l + m, and the coefficient
    for row, (ell, bipolar_sum) in enumerate(terms.rows):
        if ell % 2 and symmetric and not cross:
            continue  # a symmetric line of sight gives one field no odd multipoles
        for term in in_real_harmonics(ell, bipolar_sum):
            near = Harmonic(-terms.power, term.j2, term.m2)
            far = Harmonic(terms.power, term.j1, term.m1)
            orders = [(near, far), (far, near)] if symmetric else [(near, far)]
            for first, second in orders:
                ends = [(False, first), (cross, second)]
                products.append((ends, row, term.m_index, term.value / len(orders)))

    transforms = sorted({end for ends, *_ in products for end in ends})
    numbers = {transform: number for number, transform in enumerate(transforms)}
    coefficients: dict[Coupling, float] = defaultdict(float)
    ells = [ell for ell, _ in terms.rows]
    for ends, row, m_index, value in products:
        a, b = (numbers[end] for end in ends)
        sign = (-1) ** ells[row] if a > b else 1  # swapping two transforms conjugates them
        coefficients[Coupling(min(a, b), max(a, b), row, m_index)] += sign * value
    fields = [
        FieldWeights(is_second, [harmonic for _, harmonic in run])
        for (is_second, _), run in groupby(transforms, lambda end: (end[0], end[1].power))
    ]
    return TransformGroup(fields, coupling_table(ells, coefficients), terms.mixing)


@lru_cache(maxsize=None)
def transform_groups(
    line_of_sight: LineOfSight, order: int, poles: tuple[int, ...], cross: bool
) -> list[TransformGroup]:
    """The transforms that give a power spectrum's series on the user's own mesh.

    Parameters
    ----------
    line_of_sight : LineOfSight
        Whose series it is.
    order : int
        The last term.
    poles : tuple of int
        The multipoles, all above 0.
    cross : bool
        Whether the two fields differ.
    """
    groups = [
        _transform_group(terms, line_of_sight.symmetric, cross)
        for terms in line_of_sight.separable_terms(poles, order)
    ]
    return [group for group in groups if group.fields]
